"""Many starts solved at once, with and without the band, against Cole and Hopf's solution."""

import numpy as np
import pytest
from evolving import distance, evolving, first, noisy
from numpy import pi

import kpde
from kpde.pairs.data import Points, Samples
from kpde.pairs.geometry import Domain
from kpde.smoothing.surface import smooth_surface, smooth_surfaces

X, RING = np.arange(128) * 2 * pi / 128, ["periodic in x", "u = data at t = 0"]
AXES = {"x": [0, 2 * pi], "t": "data"}


def burgers(count, t, highest=40):
    """u_t + u u_x = 0.1 u_xx from starts with detail up to this mode, of shape (count, x, t)."""
    k, rng = np.arange(65), np.random.default_rng(0)
    modes = (
        30
        * (rng.standard_normal((count, 65, 2)) @ [1, 1j])
        * (k > 0)
        * (k <= highest)
        / np.maximum(k, 1) ** 3
    )
    heat = np.fft.rfft(np.exp(np.fft.irfft(modes) / 0.2))[..., None] * np.exp(-0.1 * k[:, None] ** 2 * t)
    return -0.2 * np.fft.irfft(1j * k[:, None] * heat, axis=1) / np.fft.irfft(heat, axis=1)


@pytest.fixture(scope="module")
def model():
    return kpde.fit(evolving(["u_t + u*u_x = 0.1*u_xx"], RING, AXES))


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("band", [True, False])
def test_each_start_of_a_batch_meets_the_tolerance_and_keeps_its_first_frame(model, tolerance, band):
    t = np.array([0, 2.0])
    true = burgers(12, t)
    found = model.with_solver(tolerance=tolerance, band=band).solve(x=X, t=t, u=first(true))
    assert found["converged"].all() and ("u_std" in found) == band
    assert max(map(distance, found["u"][..., 1], true[..., 1])) < 2 * tolerance
    assert distance(found["u"][..., 0], true[..., 0]) < tolerance


def test_a_start_that_blows_up_fails_alone():
    model, t = kpde.fit(evolving(["u_t = u_xx + u**2"], RING, AXES)), np.array([0, 1.0])
    levels = np.array([0.5, 2.0, -1.0])
    start = first(np.broadcast_to(levels[:, None, None], (3, len(X), 2)))
    with pytest.warns(UserWarning, match="1 of 3 solves did not converge"):
        found = model.with_solver(band=False).solve(x=X, t=t, u=start)
    assert found["converged"].tolist() == [True, False, True]
    np.testing.assert_allclose(found["u"][::2, 0, 1], (levels / (1 - levels))[::2], rtol=1e-5)


def test_each_pair_of_a_batch_has_its_own_forcing_and_its_own_band():
    task = evolving(["u_t = u_xx + f"], RING, AXES, forcing={"f": ["x"]})
    t, sizes = np.array([0, 0.5]), np.array([1.0, -2.0])[:, None]
    start = first(np.stack([np.cos(X), noisy(np.cos(X), 0.05)])[..., None] + 0 * t)
    found = kpde.fit(task).solve(x=X, t=t, u=start, f=sizes * np.sin(2 * X))
    true = np.exp(-0.5) * np.cos(X) + sizes * np.sin(2 * X) * (1 - np.exp(-2)) / 4
    errors, bands = found["u"][..., 1] - true, found["u_std"][..., 1].mean(axis=1)
    assert abs(errors[0]).max() < 1e-5 and bands[0] < 1e-4
    assert 1 / 4 < errors[1].std() / bands[1] < 4


def test_a_pair_is_smoothed_in_a_batch_as_it_is_alone():
    task, domain = evolving(["u_t = u_xx"], RING, AXES), Domain(np.zeros(2), np.array([2 * pi, 1]))
    rows = np.array([noisy(np.exp(np.sin(X)), level) for level in (0, 0.01, 0.3)])
    grid = Points((X, np.zeros(1)))
    together = smooth_surfaces(task, "u", grid, rows, domain).at(grid, [0, 0])
    for row, found in zip(rows, together):
        alone = smooth_surface(task, "u", Samples(grid, row), domain, kpde.Smoother())
        np.testing.assert_allclose(found, alone.at(grid, [0, 0]), atol=1e-3 * max(alone.noise, 1e-3))


def test_with_solver_leaves_the_model_as_it_was_and_names_a_wrong_setting(model):
    model.with_solver(band=False)
    assert "u_std" in model.solve(x=X, t=[0, 0.1], u=lambda x, t: np.sin(x))
    with pytest.raises(kpde.InputError, match=r"no setting 'tolerence'.*tolerance"):
        model.with_solver(tolerence=1e-3)
    with pytest.raises(kpde.InputError, match=r"solver\.cutoff needs solver\.points"):
        model.with_solver(cutoff=2 / 3)


def test_an_ode_and_a_steady_problem_solve_without_a_band():
    t = np.linspace(0, 1, 9)
    decay = kpde.fit(evolving(["u_t = -u"], ["u = 1 at t = 0"], {"t": [0, 1]}))
    rod = kpde.fit(evolving(["u_xx = -2"], ["u = 0 at x = 0", "u = 0 at x = 1"], {"x": [0, 1]}))
    for model, axes, true in ((decay, {"t": t}, np.exp(-t)), (rod, {"x": t}, t * (1 - t))):
        found = model.with_solver(band=False).solve(**axes)
        assert set(found) == {"u", "converged"} and distance(found["u"], true) < 1e-6
