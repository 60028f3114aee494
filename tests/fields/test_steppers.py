"""The time steppers against closed forms."""

import numpy as np
import pytest
from evolving import distance, evolving
from numpy import cos, exp, pi, sin

import kpde

STEPPING = kpde.Solver(scheme="stepping")
ROUND, WALLS = ["periodic in x"], ["u = 0 at x = 0", "u = 0 at x = pi"]
LINES = {
    "dispersion": ("u_t + u_xxx = 0", [*ROUND, "u = sin(4*x) at t = 0"], lambda x, t: sin(4 * x + 64 * t)),
    "mixed derivative": (
        "u_t - u_xxt + u_x = 0",
        [*ROUND, "u = sin(2*x) at t = 0"],
        lambda x, t: sin(2 * x - 0.4 * t),
    ),
    "wave on a ring": (
        "u_tt = 4*u_xx",
        [*ROUND, "u = sin(2*x) at t = 0", "u_t = 1 at t = 0"],
        lambda x, t: sin(2 * x) * cos(4 * t) + t,
    ),
    "forced, nonlinear": (
        "u_t = (2 + u)*u_xx + (4*(2 + cos(2*x + t))*cos(2*x + t) - sin(2*x + t))",
        [*ROUND, "u = cos(2*x) at t = 0"],
        lambda x, t: cos(2 * x + t),
    ),
    "varying capacity on a ring": (
        "(2 + cos(2*x))*u_t = u_xx + (2 - cos(2*x))*exp(-t)*sin(2*x)",
        [*ROUND, "u = sin(2*x) at t = 0"],
        lambda x, t: exp(-t) * sin(2 * x),
    ),
    "heat": ("u_t = u_xx", [*WALLS, "u = sin(x) at t = 0"], lambda x, t: exp(-t) * sin(x)),
    "Neumann and Robin": (
        "u_t = u_xx",
        ["u_x = 0 at x = 0", "u_x + u = -exp(-t) at x = pi", "u = cos(x) at t = 0"],
        lambda x, t: exp(-t) * cos(x),
    ),
    "a condition on the rate": (
        "u_t = u_xx",
        ["u_t + u = u_x at x = 0", "u**3 = -exp(-3*t) at x = pi", "u = cos(x) at t = 0"],
        lambda x, t: exp(-t) * cos(x),
    ),
    "inflow": (
        "u_t + 2*u_x = 0",
        ["u = -sin(2*t) at x = 0", "u = sin(x) at t = 0"],
        lambda x, t: sin(x - 2 * t),
    ),
    "string": (
        "u_tt = u_xx",
        [*WALLS, "u = 0 at t = 0", "u_t = 3*sin(3*x) at t = 0"],
        lambda x, t: sin(3 * x) * sin(3 * t),
    ),
    "beam": (
        "u_tt + u_xxxx = 0",
        [*WALLS, "u_xx = 0 at x = 0", "u_xx = 0 at x = pi", "u = sin(2*x) at t = 0", "u_t = 0 at t = 0"],
        lambda x, t: sin(2 * x) * cos(4 * t),
    ),
    "steep front": (
        "u_t + u*u_x = 0.005*u_xx",
        ["u = 1.2 at x = 0", "u = -0.8 at x = pi", "u = 0.2 - tanh(100*(x - 1)) at t = 0"],
        lambda x, t: 0.2 - np.tanh(100 * (x - 1 - 0.2 * t)),
    ),
}


@pytest.mark.parametrize("name", LINES)
def test_one_axis_of_space(name):
    equation, conditions, exact = LINES[name]
    x, t = np.linspace(0, pi, 201), np.linspace(0, 1, 6)
    tolerance = 1e-3 if name == "steep front" else 1e-6
    solver = kpde.Solver(scheme="stepping", tolerance=tolerance)
    result = kpde.fit(evolving([equation], conditions, {"x": [0, pi], "t": [0, 1]}), solver=solver).solve(
        x=x, t=t
    )
    true = exact(x[:, None], t)
    assert result["converged"] and distance(result["u"], true) < tolerance
    assert np.linalg.norm(result["u"] - true) < 3 * np.linalg.norm(result["u_std"]) + 1e-9


@pytest.mark.parametrize(
    "sides",
    [
        ["periodic in x", "periodic in y"],
        ["periodic in x", "u_y = 0 at y = 0", "u_y = 0 at y = pi"],
        [*WALLS, "u_y = 0 at y = 0", "u = exp(-t)*sin(2*x) at y = pi"],
    ],
)
def test_two_axes_of_space(sides):
    start = "u = sin(2*x)*cos(2*y) at t = 0"
    task = evolving(["u_t = (u_xx + u_yy)/8"], [*sides, start], {"t": [0, 1], "x": [0, pi], "y": [0, pi]})
    t, x = np.linspace(0, 1, 3), np.linspace(0, pi, 12)
    result = kpde.fit(task, solver=STEPPING).solve(x=x, y=x, t=t)
    assert distance(result["u"], np.einsum("t,x,y->txy", exp(-t), sin(2 * x), cos(2 * x))) < 1e-6


def test_a_field_without_a_rate_of_its_own():
    conditions = ["v = 0 at x = 0", "v = 0 at x = pi", "u = sin(2*x) at t = 0"]
    task = evolving(["u_t = -v", "-v_xx = u"], conditions, {"x": [0, pi], "t": [0, 1]}, "uv")
    x, t = np.linspace(0, pi, 30), np.linspace(0, 1, 5)
    result = kpde.fit(task, solver=STEPPING).solve(x=x, t=t)
    assert distance(result["v"], np.outer(sin(2 * x), exp(-t / 4)) / 4) < 1e-6


def test_sampled_forcing_walls_and_rates():
    x, t = np.linspace(0, 1, 40), np.linspace(0, 1, 50)
    true = sin(3 * x[:, None] + 2 * t)
    given = true.copy()
    given[1:-1, 10:] = np.nan
    conditions = ["u = data at x = 0", "u = data at x = 1", "u = data at t = 0", "u_t = data at t = 0"]
    task = evolving(["u_tt = u_xx + f"], conditions, {"x": [0, 1], "t": [0, 1]}, forcing={"f": ["x", "t"]})
    assert distance(kpde.fit(task, solver=STEPPING).solve(x=x, t=t, u=given, f=5 * true)["u"], true) < 1e-6


def test_the_stated_error_covers_a_solitons():
    x, t = np.linspace(-20, 20, 200, endpoint=False), np.linspace(0, 2, 11)
    conditions = [*ROUND, "u = 2/cosh(x + 5)**2 at t = 0"]
    task = evolving(["u_t + 6*u*u_x + u_xxx = 0"], conditions, {"x": [-20, 20], "t": [0, 2]})
    result, true = kpde.fit(task, solver=STEPPING).solve(x=x, t=t), 2 / np.cosh(x[:, None] + 5 - 4 * t) ** 2
    assert distance(result["u"], true) < 1e-6
    assert np.linalg.norm(result["u"] - true) < np.linalg.norm(result["u_std"]) < 1e-5 * np.linalg.norm(true)


def test_a_solution_that_ceases_is_reported():
    task = evolving(["u_t = u_xx + u**2"], [*ROUND, "u = 2 + sin(2*x) at t = 0"], {"x": [0, pi], "t": [0, 1]})
    with pytest.warns(UserWarning):
        result = kpde.fit(task, solver=STEPPING).solve(x=np.linspace(0, pi, 9), t=np.linspace(0, 1, 5))
    assert not result["converged"] and np.isfinite(result["u"]).all()


def test_what_cannot_be_stepped_is_refused_with_its_reason():
    task = evolving(["u_xx + u_tt = 1"], ["u = 0 at boundary"], {"x": [0, 1], "t": [0, 1]})
    with pytest.raises(kpde.InputError, match=r"cannot be stepped: no axis.*solver=collocation"):
        kpde.fit(task, solver=STEPPING).solve(x=[0, 1], t=[0, 1])
