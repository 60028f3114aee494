"""Records from random starts, against closed forms and against solvers of other kinds."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from kpde.data_gen.evolving import kdv
from kpde.data_gen.fourier import Torus
from kpde.errors import InputError


def arrays(pair):
    fields = [samples.values.reshape(samples.points.shape) for samples in pair.fields.values()]
    return *next(iter(pair.fields.values())).points.columns, *fields


def relative(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def short(draw, name, duration, grid, **options):
    benchmark = {"duration": duration, "test_duration": duration / 10}
    return draw(name, benchmark=benchmark, grid=grid, **{"n_train": 1, "n_test": 1} | options)


def test_kdv_gives_the_closed_form_of_two_solitons():
    def exact(x, t):
        top = 3 + 4 * np.cosh(2 * x - 8 * t) + np.cosh(4 * x - 64 * t)
        return 12 * top / (3 * np.cosh(x - 28 * t) + np.cosh(3 * x - 36 * t)) ** 2

    x, t = np.linspace(-15, 15, 77, endpoint=False), np.linspace(-0.1, 0.1, 5)
    space = Torus([x], (512,))
    found = kdv.evolve(space, exact(space.offsets[0] - 15, t[0]), t, level=60, speed=6.0)
    assert relative(found, exact(x[:, None], t)) < 1e-7


def test_a_kdv_record_keeps_its_mass_and_energy(draw):
    _, _, u = arrays(short(draw, "kdv", 0.5, [256, 6])[0][0])
    assert relative(u[:, -1], u[:, 0]) > 0.3
    for invariant in (u.sum(axis=0), (u**2).sum(axis=0)):
        np.testing.assert_allclose(invariant, invariant[0], rtol=1e-7)


def test_kuramoto_agrees_with_an_implicit_method_on_dense_matrices(draw):
    x, t, u = arrays(short(draw, "kuramoto", 2.0, [192, 5])[0][0])
    gaps = np.subtract.outer(np.arange(len(x)), np.arange(len(x)))
    with np.errstate(divide="ignore"):
        slope = np.where(gaps, np.pi / 64 * (-1.0) ** gaps / np.tan(np.pi * gaps / len(x)), 0)
    linear = -slope @ slope - np.linalg.matrix_power(slope, 4)
    other = solve_ivp(
        lambda _, v: linear @ v - v * (slope @ v),
        t[[0, -1]],
        u[:, 0],
        "Radau",
        t,
        jac=lambda _, v: linear - v[:, None] * slope - np.diag(slope @ v),
        rtol=1e-9,
        atol=1e-10,
    )
    assert relative(u, other.y) < 1e-7


def test_reaction_diffusion_agrees_with_runge_kutta_on_the_complex_field(draw):
    x, _, t, u, v = arrays(short(draw, "reaction_diffusion", 0.5, [64, 64, 3])[0][0])
    k = 2 * np.pi * np.fft.fftfreq(len(x), x[1] - x[0])

    def rate(_, w):
        laplacian = np.fft.ifft2(-(k[:, None] ** 2 + k**2) * np.fft.fft2(w.reshape(len(x), -1))).ravel()
        return 0.1 * laplacian + w - (1 + 1j) * abs(w) ** 2 * w

    w = (u + 1j * v).reshape(-1, len(t))
    assert relative(w, solve_ivp(rate, t[[0, -1]], w[:, 0], t_eval=t, rtol=1e-10, atol=1e-11).y) < 1e-7


def test_a_system_gives_its_closed_form(draw):
    for pair in draw("classic/gompertz")[0]:
        t, n = arrays(pair)
        assert 0.3 <= n[0] <= 1
        assert relative(n, 5 * (n[0] / 5) ** np.exp(-0.6 * t)) < 1e-9


def test_noise_reaches_the_training_records_alone_and_leaves_their_starts(draw):
    clean, noisy = (draw("classic/sir", noise=level) for level in (0, 0.2))
    assert relative(arrays(noisy[0][1])[1], arrays(clean[0][1])[1]) == pytest.approx(0.2, rel=0.15)
    np.testing.assert_array_equal(arrays(noisy[1][0]), arrays(clean[1][0]))
    assert len({arrays(pair)[1][0] for pairs in clean for pair in pairs}) == 7


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("kdv", {"beta": 0.5}, "data.beta describes a forcing"),
        ("kdv", {"benchmark": {"solver": "darcy"}}, "no reference solver 'darcy'"),
        ("kdv", {"benchmark": {"solver": "system"}}, "needs one axis"),
        ("kdv", {"benchmark": {"duration": 0}}, "benchmark.duration"),
        ("darcy", {"benchmark": {"duration": 1}}, "needs no forcing"),
        ("classic/sir", {"benchmark": {"start": {"s": [0, 1]}}}, "benchmark.start.i"),
        ("classic/gompertz", {"benchmark": {"truth": {"P": "m"}}}, "'m' is no solution field"),
        ("classic/gompertz", {"benchmark": {"truth": {"P": "n**2"}}}, "blows up"),
    ],
)
def test_bad_benchmarks_are_named(draw, name, changes, message):
    with pytest.raises(InputError, match=message):
        draw(name, **changes)


def test_a_disturbed_decay_has_the_increments_of_its_process(draw):
    (pair,), _ = draw("disturbed/decay", n_train=1, n_test=1)
    x = pair.fields["x"].values
    assert np.std(x[1:] - np.exp(-0.05) * x[:-1]) == pytest.approx(0.3 * (1 - np.exp(-0.1)) ** 0.5, rel=0.05)
