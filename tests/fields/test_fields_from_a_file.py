"""`discover` on fields: derivatives on two axes, coefficients that vary, and a simulation's own errors."""

import numpy as np
import pytest
from evolving import distance, first, noisy, on_circle, terms
from numpy import cos, pi, sin

import kpde
from kpde.discovery.ansatzes import Screen
from kpde.discovery.search import inferred, wishes_in
from kpde.discovery.writing import Ansatz, problem_text
from kpde.fitting.pipeline import prepared
from kpde.law import Factor
from kpde.pairs.options import parse_options

X = np.arange(64) * 2 * pi / 64
LINE = X[::2]
KX, KY = np.fft.fftfreq(32, 1 / 32)[:, None], np.fft.rfftfreq(32, 1 / 32)


def plane_start(seed=0, highest=4):
    white = np.fft.rfft2(np.random.default_rng(seed).standard_normal((32, 32)))
    return 4 * white * (np.hypot(KX, KY) <= highest) * (np.hypot(KX, KY) > 0)


def linear_plane(symbol, t):
    return np.fft.irfft2(plane_start()[..., None] * np.exp(symbol[..., None] * t), axes=(0, 1))


def runge_kutta(rate, state, t, steps):
    states, h = [state], t[1] / steps
    for done in range(1, steps * (len(t) - 1) + 1):
        a = rate(state)
        b = rate(state + h / 2 * a)
        c = rate(state + h / 2 * b)
        state = state + h / 6 * (a + 2 * b + 2 * c + rate(state + h * c))
        states += [] if done % steps else [state]
    return np.moveaxis(states, 0, -1)


def screened(**arrays):
    outline, pairs, *_ = inferred(arrays, wishes_in({}), parse_options({}))
    problem = kpde.parse_problem(problem_text(outline, Ansatz()))
    training = prepared(problem, pairs, *kpde.api.Steps.of()).training
    return Screen(outline, training, kpde.Auto()).likeliest(1)


def test_the_laplacian_and_its_square_are_printed_whole():
    t, square = np.linspace(0, 1, 21), KX**2 + KY**2
    model = kpde.discover(
        {"x": LINE, "y": LINE, "t": t, "u": linear_plane(0.2 * square - 0.02 * square**2, t)}
    )
    assert "u_t = -0.2*(u_xx + u_yy) - 0.02*(u_xxxx + 2*u_xxyy + u_yyyy)" in str(model)


def test_mixed_derivatives_where_the_laplacian_leaves_a_misfit():
    t, symbol = np.linspace(0, 1, 21), -0.1 * KX**2 - 0.08 * KX * KY - 0.05 * KY**2 - 0.03j * KX**2 * KY
    model = kpde.discover({"x": LINE, "y": LINE, "t": t, "u": linear_plane(symbol, t)})
    assert terms(model) == pytest.approx({"u_xx": 0.1, "u_xy": 0.08, "u_yy": 0.05, "u_xxy": 0.03}, rel=1e-3)


def test_a_stirred_vorticity_gets_a_stream_function_and_a_source():
    square, t, source = KX**2 + KY**2, np.linspace(0, 1, 21), np.fft.rfft2(cos(2 * LINE) + 0 * LINE[:, None])

    def rate(w):
        stream = w / np.where(square, square, 1)
        u, v, a, b = np.fft.irfft2(1j * np.array([KY * stream, -KX * stream, KX * w, KY * w]))
        return source - np.fft.rfft2(u * a + v * b) - 0.1 * square * w

    w = np.fft.irfft2(runge_kutta(rate, 2 * plane_start(highest=3), t, 4), axes=(0, 1))
    assert screened(x=LINE, y=LINE, t=t, w=w) == Ansatz(derivatives="stream", varying=("y",))


def start(seed):
    return sin(X + seed) + 0.5 * cos(2 * X + 3 * seed) + 0.2 * sin(3 * X)


@pytest.mark.parametrize(
    ("slope", "axes"),
    [
        (lambda u, d, t: 0.1 * d(u, 2) - u * d(u, 1), ()),
        (lambda u, d, t: 0.1 * d(u, 2) + 0.5 * cos(X) * u, ("x",)),
        (lambda u, d, t: 0.1 * d(u, 2) - np.exp(sin(2 * t)) * d(u, 1), ("t",)),
    ],
)
def test_a_coefficient_varies_only_along_the_axis_that_needs_it(slope, axes):
    t = np.linspace(0, 2, 60)
    assert screened(x=X, t=t, u=noisy(on_circle(slope, start(0), 2 * pi, t)[0], 0.01)).varying == axes


def test_a_product_whose_coefficient_varies_in_time_forecasts_another_start():
    def slope(u, d, t):
        return 0.15 * d(u, 2) - (1 + 0.6 * cos(2.5 * t)) * u * d(u, 1)

    t = np.linspace(0, 2, 60)
    train, test = (on_circle(slope, start(seed), 2 * pi, t)[0] for seed in range(2))
    model = kpde.discover({"x": X, "t": t, "u": noisy(train, 0.01)})
    assert distance(model.solve(x=X, t=t, u=first(test))["u"], test) < 0.01


def test_terms_that_only_absorb_a_simulations_time_steps_are_left_to_the_candidates():
    """Heun's method takes one step for each frame, and the frames are in single precision."""
    k, t, frames = np.arange(33), np.arange(50) / 16, [0.5 + 0.25 * start(0)]

    def rate(u):
        return 0.02 * np.fft.irfft(-(k**2) * np.fft.rfft(u)) + 2 * u * (1 - u)

    for _ in t[1:]:
        u = frames[-1]
        frames.append(u + t[1] / 2 * (rate(u) + rate(u + t[1] * rate(u))))
    model = kpde.discover({"x": X, "t": t, "u": np.float32(frames).T})
    assert terms(model) == pytest.approx({"u": 2, "u**2": -2, "u_xx": 0.02}, rel=1e-2)
    assert model.verdict.grade == "good" and model.candidates()["size"].max() > 3


def test_a_simulation_that_is_not_resolved_is_forecast_on_its_own_grid(tmp_path):
    k, t = np.arange(17), np.linspace(0, 1.5, 76)
    kept = 1.0 * (k <= 10)

    def rate(modes):
        u, slope = np.fft.irfft([modes, 1j * k * modes])
        return -kept * np.fft.rfft(u * slope) - 0.08 * k**2 * modes

    train, test = (
        np.fft.irfft(runge_kutta(rate, np.fft.rfft(start(seed)[::2]), t, 4), axis=0) for seed in range(2)
    )
    model = kpde.discover({"x": LINE, "t": t, "u": train})
    assert terms(model) == pytest.approx({"u_xx": 0.08, "u*u_x": -1}, rel=1e-3)
    assert any("solver.cutoff=0.625" in note for note in model.notes)
    model.save(tmp_path / "model.npz")
    model = kpde.load_model(tmp_path / "model.npz")
    own_grid, resolved = (
        distance(each.solve(x=LINE, t=t, u=first(test))["u"], test)
        for each in (model, model.with_solver(cutoff=None, points=None))
    )
    assert own_grid < 1e-3 < 5e-3 < resolved


@pytest.mark.parametrize("count", [1, 4, 7])
def test_the_slopes_of_a_fourier_series(count):
    factor, s = Factor("fourier", 1.0, 2.0), np.array([-0.7, 0.3, 2.9])
    np.testing.assert_allclose(factor.values(s + 4, count), factor.values(s, count), atol=1e-12)
    differences = (factor.values(s + 1e-6, count) - factor.values(s - 1e-6, count)) / 2e-6
    np.testing.assert_allclose(factor.slopes(s, factor.values(s, count)), differences, atol=1e-8)
