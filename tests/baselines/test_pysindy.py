"""baseline=pysindy, on closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from kpde import make_pairs, parse_problem
from kpde.baselines import PySINDy
from kpde.baselines.sindy.forecast import Forecaster
from kpde.baselines.sindy.library import Candidate
from kpde.baselines.sindy.system import read_system
from kpde.errors import InputError

SMALL = PySINDy(windows=60, threshold=[0.003, 0.03])
GROWTH = {
    "axes": {"t": "data"},
    "solution": {"u": ["t"]},
    "equations": ["u_t = P(u)"],
    "conditions": ["u = data at t = min"],
}
FIELD = {
    "axes": {"x": [0, "2*pi"], "t": "data"},
    "solution": {"u": ["x", "t"]},
    "equations": ["u_t = P(u, u_x, u_xx)"],
    "conditions": ["periodic in x", "u = data at t = min"],
}
X, T = np.linspace(0, 2 * np.pi, 96, endpoint=False), np.linspace(0, 2, 81)


def burgers(shift):
    """The Cole-Hopf solution of u_t = 0.5 u_xx - u u_x from two modes of the heat equation."""
    x, one, two = X[:, None] + shift, np.exp(-0.5 * T), 0.3 * np.exp(-2 * T)
    return (one * np.sin(x) + 2 * two * np.sin(2 * x + 1)) / (2 + one * np.cos(x) + two * np.cos(2 * x + 1))


def start_of(values):
    return np.where(np.arange(values.shape[-1]) == 0, values, np.nan)


def test_it_finds_burgers_and_forecasts_from_the_start_alone():
    problem = parse_problem(FIELD)
    fitted = SMALL.fit(problem, make_pairs(problem, x=X, t=T, u=burgers(0)), 0)
    assert fitted.hyperparameters["u"]["terms"] == pytest.approx({"u_xx": 0.5, "u*u_x": -1}, rel=1e-3)
    assert fitted.equation == "u_t = 0.5*u_xx - 1*u*u_x"
    prediction = fitted.predict(make_pairs(problem, x=X, t=T, u=start_of(burgers(1))))
    assert prediction.converged == (True,)
    np.testing.assert_allclose(prediction.values[0]["u"], burgers(1).ravel(), atol=1e-4)


def test_it_finds_a_logarithm_and_leaves_the_global_generator_alone():
    problem, t = parse_problem(GROWTH), np.linspace(0, 6, 300)
    pairs, before = make_pairs(problem, t=t, u=0.1 ** np.exp(-t)), np.random.get_state()[1].copy()
    fitted = SMALL.fit(problem, pairs, 0)
    assert fitted.hyperparameters["u"]["terms"] == pytest.approx({"u*log(u)": -1}, rel=1e-4)
    assert fitted.hyperparameters == SMALL.fit(problem, pairs, 0).hyperparameters
    np.testing.assert_array_equal(np.random.get_state()[1], before)


def test_of_exact_laws_it_keeps_the_one_with_the_least_residual():
    problem, t = parse_problem(GROWTH), np.linspace(0, 6, 300)
    fitted = SMALL.fit(problem, make_pairs(problem, t=t, u=1 / (1 + 9 * np.exp(-t))), 0)
    assert fitted.hyperparameters["u"]["terms"] == pytest.approx({"u": 1, "u**2": -1}, rel=1e-10)


def test_it_takes_an_input_and_a_fixed_start():
    changes = {"forcing": {"f": ["t"]}, "equations": ["u_t = P(u, f)"], "conditions": ["u = 0 at t = min"]}
    problem, t = parse_problem(GROWTH | changes), np.linspace(0, 6, 300)
    u, f = np.sin([t, 2 * t]), np.sin([t, 2 * t]) + np.cos([t, 2 * t]) * [[1], [2]]
    fitted = SMALL.fit(problem, make_pairs(problem, t=t, u=u, f=f), 0)
    prediction = fitted.predict(make_pairs(problem, t=t, f=np.ones_like(t)))
    np.testing.assert_allclose(prediction.values[0]["u"], 1 - np.exp(-t), atol=1e-4)


@pytest.mark.parametrize(("document", "grid"), [(GROWTH, {"t": T}), (FIELD, {"x": X, "t": T})])
def test_a_forecast_that_blows_up_has_failed_and_stays_finite(document, grid):
    problem = parse_problem(document)
    square = Forecaster(read_system(problem), [{Candidate((2,)): 1.0}], 1.0, {})
    u = start_of(np.ones([len(axis) for axis in grid.values()]))
    prediction = square.predict(make_pairs(problem, u=u, **grid))
    path = prediction.values[0]["u"][: len(T)]
    assert prediction.converged == (False,)
    np.testing.assert_allclose(path, 1 / (1 - np.minimum(T, T[39])), rtol=1e-2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"conditions": ["u = 0 at x = 0", "u = 0 at x = max", "u = data at t = min"]}, "periodic"),
        ({"equations": ["P(u, u_t, u_xx) = u_x"]}, "such as u_t ="),
        ({"conditions": ["periodic in x", "u = sin(x) at t = min"]}, "needs a start"),
        ({}, "missing values"),
    ],
)
def test_what_it_cannot_do_is_refused(changes, message):
    problem = parse_problem(FIELD | changes)
    with pytest.raises(InputError, match=message):
        SMALL.fit(problem, make_pairs(problem, x=X, t=T, u=start_of(burgers(0))), 0)


def test_the_test_functions_power_is_searched_unless_it_is_given():
    problem = parse_problem(FIELD)
    noisy = burgers(0) + 0.02 * np.random.default_rng(0).standard_normal(burgers(0).shape)
    pairs = make_pairs(problem, x=X, t=T, u=noisy)
    searched, fixed = (replace(SMALL, p=p).fit(problem, pairs, 0).hyperparameters["u"] for p in (None, 6))
    assert searched["p"] in (4, 8, 16) and fixed["p"] == 6
    assert len(searched["tried"]) > len(fixed["tried"])


def test_it_gets_a_laplacian_where_a_learner_does():
    plane = {"axes": {"x": [0, "2*pi"], "y": [0, "2*pi"], "t": "data"}, "solution": {"u": ["x", "y", "t"]}}
    plane["conditions"] = ["periodic in x", "periodic in y", "u = data at t = min"]
    problem, line = parse_problem(plane | {"equations": ["u_t = P(u, u_xx + u_yy)"]}), X[::4]
    x, y, t = np.meshgrid(line, line, T[::2], indexing="ij")
    u = np.sin(x) * np.exp(-0.2 * t) + np.cos(x + 2 * y) * np.exp(-t)
    found = replace(SMALL, degree=1, p=4).fit(problem, make_pairs(problem, x=line, y=line, t=T[::2], u=u), 0)
    assert found.hyperparameters["u"]["terms"] == pytest.approx({"(u_xx + u_yy)": 0.2}, rel=0.02)
