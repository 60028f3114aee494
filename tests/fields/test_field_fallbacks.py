"""Inputs on which a stepper, or the fit of a field, needs its second way."""

import numpy as np
import pytest
from evolving import distance, evolving, noisy, terms
from numpy import cos, exp, pi, sin
from scipy.special import softmax

import kpde
from kpde.fitting import identification

X, T = np.arange(48) * pi / 24, np.linspace(0, 2, 21)
GROWING = noisy(sum(exp(0.02 * k * k * T) * sin(k * (X[:, None] - 0.7 * T)) for k in (1, 2, 3)), 0.01)
"""Waves of u_t = -0.02 u_xx - 0.7 u_x. That law runs diffusion backwards, so no mesh can solve it."""
RING, WALLS = ["periodic in x"], ["u = 0 at x = 0", "u = 0 at x = pi"]
PLACES, TIMES = np.linspace(0, pi, 41), np.linspace(0, 1, 6)
ONE_RATE = ["u_t + v_t = 2*u_xx", "u_t + v_t = 2*v_xx + u - v"]
ALIKE = ["u = sin(2*x) at t = 0", "v = sin(2*x) at t = 0"]


def fitted_to_growing(equation, constants="", **settings):
    conditions, axes = [*RING, "u = data at t = 0"], {"x": [0, 2 * pi], "t": [0, 2]}
    task = evolving([equation], conditions, axes, constants=dict.fromkeys(constants))
    return kpde.fit(
        task, kpde.make_pairs(task, x=X, t=T, u=GROWING), solver=kpde.Solver(scheme="stepping"), **settings
    )


def solved(equations, conditions, fields="u", scheme="stepping", tolerance=None):
    task = evolving(equations, conditions, {"x": [0, pi], "t": [0, 1]}, fields)
    return kpde.fit(task, solver=kpde.Solver(scheme=scheme, tolerance=tolerance)).solve(x=PLACES, t=TIMES)


def test_a_simpler_law_stands_in_for_one_that_cannot_be_solved():
    model = fitted_to_growing("u_t = P(u, u_x, u_xx)", refine=False)
    assert terms(model) == pytest.approx({"u_x": -0.7}, rel=0.01)
    assert "misfit" in model.verdict.causes


def test_the_weak_forms_law_comes_with_a_warning_if_no_law_can_be_solved():
    model = fitted_to_growing("u_t = d*u_xx - c*u_x", "cd")
    assert terms(model) == pytest.approx({"c": 0.7, "d": -0.02}, rel=0.03)
    assert "no_solution" in model.verdict.causes


def test_a_law_that_collocation_fits_and_no_solve_can_follow_is_not_good():
    conditions, axes = [*RING, "u = data at t = 0"], {"x": [0, 2 * pi], "t": [0, 2]}
    task = evolving(["u_t = d*u_xx - c*u_x"], conditions, axes, constants=["c", "d"])
    assert "free_run" in kpde.fit(task, kpde.make_pairs(task, x=X, t=T, u=GROWING)).verdict.causes


def test_the_fit_outlives_a_refit_that_ends_at_an_unsolvable_law(monkeypatch):
    """It starts from diffusion that runs forwards, and every refit takes that through zero."""
    monkeypatch.setattr(identification, "linear_starts", lambda plain, *_: [plain.at(abs(plain.law.theta))])
    assert terms(fitted_to_growing("u_t = d*u_xx - c*u_x", "cd"))["c"] == pytest.approx(0.7, rel=0.01)


def test_planned_steps_follow_a_jacobian_that_grows_a_hundredfold():
    x, t = np.linspace(0, pi, 36), np.linspace(0, 1, 21)
    u = sum(sin(k * x[:, None]) * exp(-0.02 * k * k * (exp(5 * t) - 1) / 5) for k in (1, 3))
    conditions, axes = [*WALLS, "u = data at t = 0"], {"x": [0, pi], "t": [0, 1]}
    task = evolving(["u_t = d*exp(5*t)*u_xx"], conditions, axes, constants={"d": None})
    model = kpde.fit(task, kpde.make_pairs(task, x=x, t=t, u=noisy(u, 0.01)))
    assert terms(model) == pytest.approx({"d": 0.02}, rel=0.01) and model.verdict.grade == "good"


def test_a_shock_that_ends_the_march_on_a_coarse_mesh_is_resolved_on_a_finer_one():
    """The truth is Cole and Hopf's integral."""
    result = solved(["u_t + u*u_x = 0.02*u_xx"], [*WALLS, "u = 3*sin(2*x) at t = 0"], tolerance=1e-3)
    y = np.linspace(-pi, 2 * pi, 2001)[:, None, None]
    speeds = (PLACES[:, None] - y) / TIMES[1:]
    weights = softmax((1.5 * cos(2 * y) - speeds**2 * TIMES[1:] / 2) / 0.04, axis=0)
    assert result["converged"] and distance(result["u"][:, 1:], np.sum(weights * speeds, axis=0)) < 1e-3


def test_a_starting_condition_that_is_flat_at_zero():
    result = solved(["u_t = u_xx"], [*RING, "u**3 = (2 + sin(2*x))**3 at t = 0"])
    assert distance(result["u"], 2 + np.outer(sin(2 * PLACES), exp(-4 * TIMES))) < 1e-6


def test_a_front_too_steep_for_collocation_goes_to_the_stepper():
    conditions = ["u = 1.2 at x = 0", "u = -0.8 at x = pi", "u = 0.2 - tanh(25*(x - 1)) at t = 0"]
    result = solved(["u_t + u*u_x = 0.02*u_xx"], conditions, scheme="auto", tolerance=1e-3)
    true = 0.2 - np.tanh(25 * (PLACES[:, None] - 1 - 0.2 * TIMES))
    assert result["converged"] and distance(result["u"], true) < 1e-3


@pytest.mark.parametrize("scheme", ["stepping", "collocation"])
def test_rates_that_cannot_be_told_apart_give_no_growth_rates_and_are_solved(scheme):
    result = solved(ONE_RATE, [*WALLS, "v = 0 at x = 0", "v = 0 at x = pi", *ALIKE], "uv", scheme)
    assert distance(result["v"], np.outer(sin(2 * PLACES), exp(-4 * TIMES))) < 1e-5


@pytest.mark.parametrize(
    ("equations", "conditions", "fields"),
    [
        (["u*u_t = u**2*u_xx + 1"], [*WALLS, "u = 0 at t = 0"], "u"),
        (["u_t + v_t = u_xx", "u_t + v_t = v_xx"], [*RING, ALIKE[0], "v = 0 at t = 0"], "uv"),
    ],
    ids=["splines", "fourier"],
)
def test_a_singular_step_is_a_failed_solve(equations, conditions, fields):
    with pytest.warns(UserWarning):
        result = solved(equations, conditions, fields)
    assert not result["converged"] and np.isfinite(result["u"]).all()
