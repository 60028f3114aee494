"""An ill-posed problem is named as one, a well-posed one is not, and a solve states its error honestly."""

import numpy as np
import pytest
from manufactured import problem

import kpde

LINE = np.linspace(0, 1, 21)
LEFT, RIGHT = WALLS = ["u = 0 at x = 0", "u = 0 at x = 1"]
START, AT_REST = "u = sin(pi*x)**2 at t = 0", "u_t = 0 at t = 0"
NEUMANN = ["u_x = 0 at x = 0", "u_x = 0 at x = 1"]
ACOUSTICS = "u_t + v_x = 0; v_t + u_x = 0"


def predicted(axes, equations, conditions, points=12):
    lines = equations.split(";")
    task = problem(lines, conditions, {a: [0, 1] for a in axes}, "uv"[: len(lines)], {})
    solver = kpde.Solver(scheme="collocation", points=points if len(axes) > 1 else None)
    return kpde.fit(task, solver=solver).predict(kpde.make_pairs(task, **dict.fromkeys(axes, LINE)))


@pytest.mark.parametrize(
    ("axes", "equations", "conditions", "text"),
    [
        ("x", "u_xx = 1", NEUMANN, "has no solution"),
        ("x", "u_xx = 1", ["periodic in x"], "has no solution"),
        ("x", "u_xx + pi**2*u = sin(pi*x)", WALLS, "has no solution"),
        ("x", "u_xx = cos(pi*x)", NEUMANN, "many solutions"),
        ("x", "u_xx + pi**2*u = sin(2*pi*x)", WALLS, "many solutions"),
        ("xy", "u_xx + u_yy = cos(pi*x)", [*NEUMANN, "periodic in y"], "many solutions"),
        ("x", "u_x = 1", WALLS, "2 conditions along x where its derivatives can meet 1"),
        ("x", "-u_xx = 1", [*WALLS, "u_x = 0.45 at x = 0"], "3 conditions along x"),
        ("xy", "u_xx + u_yy = 1", ["u = 0 at boundary", "u_y = 0 at y = 0"], "3 conditions along y"),
        ("xt", "u_t + u_x = 0", [RIGHT, START], "flows out at x = 1"),
        ("xt", "u_t = (1 + x)*u_x", [*WALLS, START], "flows out at x = 0"),
        ("xt", "u_t + 0.01*u_xxx = 0", [*WALLS, NEUMANN[0], START], "flows out at x = 0"),
        ("xt", ACOUSTICS, [LEFT, "v = 0 at x = 0", START, "v = 0 at t = 0"], "flows out at x = 0"),
        ("xt", "u_t = -0.01*u_xx", [*WALLS, "u = sin(pi*x) at t = 0"], "run backwards"),
        ("xt", "u_tt = -u_xx", [*WALLS, START, AT_REST], "run backwards"),
    ],
)
def test_the_fault_is_named_and_no_finer_solver_is_advised(axes, equations, conditions, text):
    prediction = predicted(axes, equations, conditions)
    assert text in prediction.warnings[0]
    assert not any("solver.points" in warning for warning in prediction.warnings)
    assert not ("no solution" in text and prediction.converged[0])


@pytest.mark.parametrize(
    ("axes", "equations", "conditions"),
    [
        ("x", "-u_xx = 1", [*WALLS, "u_x = 0.5 at x = 0"]),
        ("x", "u_xx + 9.86*u = 1", WALLS),
        ("x", "1e-3*u_xx = u_x", ["u = x at boundary"]),
        ("xt", "u_t + u_x = 0", [LEFT, START]),
        ("xt", "u_t + u*u_x = 0", [RIGHT, "u = 0.1*sin(pi*x) at t = 0"]),
        ("xt", "u_t + u_x = 0.05*u_xx", [*WALLS, START]),
        ("xt", "u_t + 0.01*u_xxx = 0", [*WALLS, NEUMANN[1], START]),
        ("xt", ACOUSTICS, [*WALLS, START, "v = 0 at t = 0"]),
        ("xt", "u_tt = -0.01*u_xxxx", [*WALLS, *NEUMANN, START, AT_REST]),
        ("xt", "u_t = -0.1*u_xx - 0.01*u_xxxx", [*WALLS, *NEUMANN, START]),
    ],
)
def test_a_well_posed_problem_is_not_accused(axes, equations, conditions):
    prediction = predicted(axes, equations, conditions)
    assert prediction.converged == (True,)
    assert not any(warning.startswith("The problem") for warning in prediction.warnings)


X, Y = np.ix_(LINE, LINE)


@pytest.mark.parametrize(
    ("axes", "equation", "conditions", "points", "exact"),
    [
        ("x", "u_xx = abs(x - 0.5)", WALLS, None, abs(LINE - 0.5) ** 3 / 6 - 1 / 48),
        ("x", "u_x = 1.5*sqrt(x)", [RIGHT], None, LINE**1.5 - 1),
        (
            "xt",
            "u_t + 0.5*u_x = 0",
            ["periodic in x", "u = exp(3*cos(2*pi*x)) at t = 0"],
            16,
            np.exp(3 * np.cos(np.pi * (2 * X - Y))),
        ),
        (
            "xy",
            "u_xx + u_yy = 0",
            ["u = log((x + 0.05)**2 + y**2) at boundary"],
            12,
            np.log((X + 0.05) ** 2 + Y**2),
        ),
    ],
    ids=["kink", "root", "pulse", "near a pole"],
)
def test_the_stated_error_is_of_the_size_of_the_true_one(axes, equation, conditions, points, exact):
    prediction = predicted(axes, equation, conditions, points)
    true = np.linalg.norm(prediction.values[0]["u"] - exact.ravel())
    assert true / 3 < np.linalg.norm(prediction.std[0]["u"]) < 30 * true
