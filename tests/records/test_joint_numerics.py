"""The minimiser, the banded algebra, the noise model and the beam, against independent answers."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pytest
from recorded import fit, task
from scipy.linalg import lapack
from scipy.optimize import least_squares

from kpde.library.beam import beam_search
from kpde.numerics.linalg import solve_banded
from kpde.numerics.minimiser import Stateless, Status, minimise
from kpde.numerics.noise import effective_count, estimate_noise, neighbour_correlation
from kpde.numerics.outliers import isolated
from kpde.spaces.elements import POINTS, TimeMesh

T = np.linspace(0, 3, 40)


@dataclass
class Decay:
    readings: np.ndarray

    def misses(self, theta):
        return (theta[0] * np.exp(-theta[1] * T) - self.readings) / 0.01

    def cost(self, states, theta):
        return float(np.sum(self.misses(theta) ** 2))

    def linearise(self, states, theta):
        slopes = np.exp(-theta[1] * T)[:, None] * np.c_[np.ones(len(T)), -theta[0] * T] / 0.01
        return Stateless(np.c_[slopes, -self.misses(theta)])


@pytest.mark.parametrize("ceiling", [np.inf, 1.2])
@pytest.mark.parametrize("seed", range(3))
def test_the_minimiser_agrees_with_scipy(seed, ceiling):
    objective = Decay(2 * np.exp(-1.5 * T) + 0.01 * np.random.default_rng(seed).standard_normal(len(T)))
    bounds, start = np.array([[-np.inf, 0], [np.inf, ceiling]]), np.array([-20.0, 0.1])
    found = minimise(objective, None, start, np.full(2, np.inf), bounds, gain=1e-9, slack=1e-9)
    peer = least_squares(objective.misses, [1, 1], bounds=bounds)
    assert found.status is Status.CONVERGED
    assert found.theta == pytest.approx(peer.x, rel=1e-5)
    assert found.covariance_root() @ found.covariance_root().T == pytest.approx(
        np.linalg.inv(peer.jac.T @ peer.jac), rel=1e-3
    )


@pytest.mark.parametrize(("reach", "size"), [(5, 50), (40, 120), (40, 333), (64, 65)])
def test_a_banded_solve_is_the_dense_one(reach, size):
    rng = np.random.default_rng(size)
    band, columns = rng.standard_normal((reach + 1, size)), rng.standard_normal((size, 10))
    band[0] = 3 * reach
    lower = sum(np.diag(band[k, : size - k], -k) for k in range(reach + 1))
    found = solve_banded(lapack.dpbtrf(band, lower=1)[0], columns)
    np.testing.assert_allclose(found, np.linalg.solve(lower + np.tril(lower, -1).T, columns), atol=1e-13)


@pytest.mark.parametrize("order", [1, 2])
def test_elements_converge_at_their_order(order):
    def error(count):
        mesh, t = TimeMesh.of((order,), [np.linspace(0, 6, count + 1)]), np.linspace(0, 6, 501)
        states = mesh.interpolate(lambda record, field, times, k: np.sin(times + k * np.pi / 2))
        return abs(mesh.path(states)(0, 0, t, 0) - np.sin(t)).max()

    assert np.log2(error(4) / error(8)) > POINTS + 0.5


@pytest.mark.parametrize("seed", range(4))
def test_the_beam_finds_what_trying_every_subset_finds(seed):
    rng = np.random.default_rng(seed)
    columns = rng.standard_normal((60, 4)) @ rng.standard_normal((4, 11)) + 0.1 * rng.standard_normal(
        (60, 11)
    )
    target, penalties = (
        columns[:, [1, 5, 7]] @ [1, -1, 0.5] + 0.03 * rng.standard_normal(60),
        rng.uniform(3, 5, 11),
    )

    def cost(subset):
        squares = np.linalg.lstsq(columns[:, subset], target)[1][0]
        return 30 * np.log(squares) + np.sum(penalties[subset])

    best = min((list(subset) for size in range(1, 6) for subset in combinations(range(11), size)), key=cost)
    assert list(beam_search(np.c_[columns, target], 60, penalties)[0].columns) == best


def test_noise_that_grows_with_the_value_is_told_from_plain_noise():
    values, draws = np.geomspace(0.01, 10, 2000), np.random.default_rng(0).standard_normal(2000)
    plain, growing = estimate_noise(values, 0.2 * draws), estimate_noise(values, 0.05 * values * draws)
    assert (plain.constant, plain.relative) == pytest.approx((0.2, 0), rel=0.05)
    assert growing.deviations(values[[500, -1]]) == pytest.approx(0.05 * values[[500, -1]], rel=0.1)
    smooth, white = (neighbour_correlation([own]) for own in (np.sin(np.arange(2000) / 50), draws))
    assert effective_count(2000, smooth) < 40 < effective_count(2000, white) == 2000


@pytest.mark.parametrize("by_run", [True, False])
def test_noise_in_proportion_to_each_run_is_told_from_plain_noise(by_run):
    """Weighted by its own size, the small run fixes the frequency as well as the large one would."""
    t, sizes = np.linspace(0, 10, 100), np.array([[0.05], [1], [20]])
    u = sizes * np.cos(2 * t) + 0.02 * (sizes if by_run else 1) * np.random.default_rng(0).standard_normal(
        (3, 100)
    )
    model = fit(
        task(["u_tt = -k*u"], "u", ["u = data at t = min", "u_t = data at t = min"], constants={"k": 3.5}),
        t=t,
        u=u,
    )
    information = np.sum((t * np.sin(2 * t) / 4 / 0.02) ** 2) * (3 if by_run else np.sum(sizes**2))
    # A free phase takes up three quarters of what the times tell.
    assert model.coefficients()["std"][0] == pytest.approx(2 / information**0.5, rel=0.25)


def test_a_spike_is_an_outlier_and_a_burst_of_model_error_is_not():
    residuals = np.random.default_rng(0).standard_normal(400)
    residuals[50], residuals[200:230] = 30, 30
    assert np.flatnonzero(isolated([residuals])[0]).tolist() == [50]


@pytest.mark.parametrize("fault", ["fill", "stuck", "spike"])
def test_faulty_readings_are_set_aside(fault):
    t = np.linspace(0, 10, 300)
    readings = np.sin(t) + 0.01 * np.random.default_rng(0).standard_normal(300)
    where = slice(80, 81 if fault == "spike" else 105)
    readings[where] = {"fill": -9999, "stuck": readings[79], "spike": 4}[fault]
    model = fit(task(["u_t = a*cos(t)"], "u", constants=["a"]), t=t, u=readings)
    faulty = np.flatnonzero(
        abs(readings - np.sin(t)) > 0.06
    )  # A stuck sensor is still nearly right at first.
    assert set(faulty) <= set(np.flatnonzero(model.comparison.set_aside[0]["u"])) <= set(range(300)[where])
    assert model.coefficients()["value"][0] == pytest.approx(1, abs=0.003)
