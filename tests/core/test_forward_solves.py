"""Step (iii) on equations with no unknown, against closed forms and manufactured solutions."""

import warnings

import numpy as np
import pytest
from manufactured import Waves, problem, relative_error
from numpy import cos, exp, pi, sin

import kpde

X = np.r_[0, np.sort(np.random.default_rng(0).random(30)), 1]
ENDS = ["u = 0 at boundary"]
SQUARE = {"x": [0, 1], "y": [0, 1]}
CUBIC = problem(["-u_xx + u**3 = f"], ENDS)
BRATU = problem(["u_xx + g*exp(u) = 0"], ENDS, forcing={"g": []})


def cubic_error(**settings):
    """The largest error in u = 2 sin(2 pi x)."""
    model = kpde.fit(CUBIC, solver=kpde.Solver(**settings))
    result = model.solve(x=X, f=lambda x: 8 * pi**2 * sin(2 * pi * x) + 8 * sin(2 * pi * x) ** 3)
    assert result["converged"]
    return abs(result["u"] - 2 * sin(2 * pi * X)).max()


def bratu(theta):
    """The strength g, and the lower solution for it."""
    return theta**2 / 2 / np.cosh(theta / 4) ** 2, 2 * np.log(
        np.cosh(theta / 4) / np.cosh((X - 0.5) * theta / 2)
    )


@pytest.mark.parametrize(
    ("equation", "conditions", "exact"),
    [
        ("u_x = -u**2", ["u = 1 at x = min"], 1 / (1 + X)),
        ("u_x = 2*x*u", ["u = 1 at x = 0.5"], exp(X**2 - 0.25)),
        ("u_xx = -25*u", ["u = 0 at x = 0", "u_x = 5 at x = 0"], sin(5 * X)),
        ("u_xx = u", ["u_x = 1 at x = 0", "u_x + 2*u = 3*exp(1) at x = max"], exp(X)),
        ("u_xx = 0", ["u = 0 at x = 0", "u_x + u**3 = 10 at x = 1"], 2 * X),
        ("u_xxxx = 24", [*ENDS, "u_x = 0 at boundary"], X**2 * (1 - X) ** 2),
        ("u - u_xx = cos(2*pi*x + 1)", ["periodic in x"], cos(2 * pi * X + 1) / (1 + 4 * pi**2)),
        ("u_xx = 200*u_x", ["u = x at boundary"], np.expm1(200 * X) / np.expm1(200)),
    ],
    ids=["riccati", "interior", "initial", "robin", "radiation", "beam", "periodic", "layer"],
)
def test_closed_forms_on_a_line(equation, conditions, exact):
    result = kpde.fit(problem([equation], conditions, forcing={})).solve(x=X)
    assert result["converged"]
    np.testing.assert_allclose(result["u"], exact, atol=1e-8)


def test_system():
    task = problem(["u_x = v", "v_x = -4*u"], ["u = 0 at x = 0", "v = 2 at x = 0"], None, "uv", {})
    result = kpde.fit(task).solve(x=X)
    np.testing.assert_allclose([result["u"], result["v"]], [sin(2 * X), 2 * cos(2 * X)], atol=1e-9)


def test_heat_equation_away_from_the_unit_box():
    conditions = ["u = 0 at x = min", "u = 0 at x = max", "u = sin(x) at t = 5"]
    task = problem(["u_t = 0.5*u_xx"], conditions, {"x": ["-pi", "pi"], "t": [5, 7]}, forcing={})
    x, t = pi * (2 * X - 1), np.linspace(5, 7, 4)
    expected = np.outer(sin(x), exp(-(t - 5) / 2))
    np.testing.assert_allclose(kpde.fit(task).solve(x=x, t=t)["u"], expected, atol=1e-8)


def test_three_axes():
    task = problem(
        ["u_xx + u_yy + u_zz = 0"], ["u = x*y*z + x**2 - z**2 at boundary"], SQUARE | {"z": [0, 2]}, "u", {}
    )
    x, y, z = np.ix_(X[::9], X[::7], 2 * X[::5])
    result = kpde.fit(task).solve(x=x.ravel(), y=y.ravel(), z=z.ravel())
    np.testing.assert_allclose(result["u"], x * y * z + x**2 - z**2, atol=1e-8)


def test_axis_takes_each_pairs_own_extent():
    task = problem(["-u_xx = g"], ENDS, {"x": "data"}, forcing={"g": []})
    x, g = np.array([X, 2 + 3 * X]), np.array([2.0, -1.0])
    expected = g[:, None] * (x - x[:, :1]) * (x[:, -1:] - x) / 2
    np.testing.assert_allclose(kpde.fit(task).solve(x=x, g=g)["u"], expected, atol=1e-9)


def test_annulus_given_as_a_cloud():
    radius, angle = (a.ravel() for a in np.meshgrid(np.linspace(1, 2, 10), np.arange(48) * pi / 24))
    x, y, rim = radius * cos(angle), radius * sin(angle), np.isin(radius, [1, 2])
    task = problem(["u_xx + u_yy = 0"], ["u = data at boundary"], {"x": "data", "y": "data"}, forcing={})
    exact = exp(x / 2) * sin(y / 2)
    result = kpde.fit(task).solve(x=x, y=y, u=np.where(rim, exact, np.nan), boundary=rim)
    np.testing.assert_allclose(result["u"], exact, atol=1e-5)


@pytest.mark.parametrize("method", ["gauss_newton", "lbfgs"])
@pytest.mark.parametrize(
    ("space", "tolerance"), [("chebyshev", 1e-7), ("gaussian", 1e-6), ("matern92", 1e-4)]
)
def test_each_space_with_each_method(space, tolerance, method):
    assert cubic_error(space=space, method=method) < tolerance


@pytest.mark.parametrize("space", ["chebyshev", "gaussian", "matern72"])
def test_error_falls_with_the_number_of_points(space):
    coarse, fine = (cubic_error(space=space, points=n) for n in (10, 40))
    assert fine < coarse / 100


@pytest.mark.parametrize("space", ["chebyshev", "gaussian"])
def test_gauss_newton_and_lbfgs_reach_the_same_solution_of_a_coarse_problem(space):
    task, w = problem(["-u_xx - u_yy + 5*u**3 = f"], ENDS, SQUARE), Waves(0, 1, 2, length=0.2)
    newton, lbfgs = (
        kpde.fit(task, solver=kpde.Solver(space, method, points=10)).solve(
            x=X, y=X, f=lambda x, y: 50 * w([x, y])[0]
        )
        for method in ("gauss_newton", "lbfgs")
    )
    assert newton["converged"] and lbfgs["converged"]
    assert relative_error([lbfgs["u"]], [newton["u"]]) < 1e-5


def test_sampled_forcing_and_scattered_points_to_predict_at():
    task, w = problem(["u_xx + u_yy - u = f"], ["u = x*y at boundary"], SQUARE), np.linspace(0, 1, 20)
    x, y = np.random.default_rng(1).random((2, 25))
    bump = np.outer(sin(pi * w), sin(pi * w))
    f = -(2 * pi**2 + 1) * bump - np.outer(w, w)
    result = kpde.fit(task).solve(x=x, y=y, u=np.full(25, np.nan), x_f=w, y_f=w, f=f)
    np.testing.assert_allclose(result["u"], sin(pi * x) * sin(pi * y) + x * y, atol=1e-7)


def test_singular_system_gives_one_of_its_solutions():
    task = problem(["u_xx = cos(pi*x)"], ["u_x = 0 at boundary"], forcing={})
    with pytest.warns(UserWarning, match="many solutions"):
        result = kpde.fit(task).solve(x=X)
    np.testing.assert_allclose(result["u"] - result["u"][0], (1 - cos(pi * X)) / pi**2, atol=1e-8)


@pytest.mark.parametrize(
    "settings", [{}, {"space": "gaussian"}, {"method": "lbfgs", "max_steps": 5}], ids=str
)
def test_a_failed_solve_is_reported_and_the_others_are_right(settings):
    """Bratu's equation has no solution for g above 3.52."""
    (g1, u1), (g2, u2) = bratu(1.0), bratu(3.0)
    model = kpde.fit(BRATU, solver=kpde.Solver(**settings))
    prediction = model.predict(kpde.make_pairs(BRATU, x=X, g=[g1, 10, g2]))
    first, failed, last = (values["u"] for values in prediction.values)
    assert prediction.converged == (True, False, True)
    assert "may have none for these inputs" in prediction.warnings[0]
    assert "1 of 3 solves did not converge" in prediction.warnings[1]
    assert np.isfinite(failed).all()
    np.testing.assert_allclose([first, last], [u1, u2], atol=1e-5)


def test_an_equation_that_is_undefined_at_rest_is_solved_by_continuation():
    task = problem(["u_xx = log(u) + exp(x) - x"], ["u = exp(x) at boundary"], forcing={})
    np.testing.assert_allclose(kpde.fit(task).solve(x=X)["u"], exp(X), atol=1e-8)


def test_a_solution_that_the_first_resolution_lacks_is_found_at_a_finer_one():
    task = problem(["0.001*u_xx = u*u_x"], ["u = 1 - x at boundary"], forcing={})
    np.testing.assert_allclose(kpde.fit(task).solve(x=X)["u"], np.tanh(500 * (1 - X)), atol=1e-6)


def test_too_many_points_are_refused():
    model = kpde.fit(problem(["u_xx + u_yy = f"], ENDS, SQUARE), solver=kpde.Solver(points=200))
    with pytest.raises(kpde.InputError, match=r"Lower solver\.points"):
        model.solve(x=X, y=X, f=np.hypot)


@pytest.mark.parametrize("points", [10, None])
def test_the_gaussian_space_states_its_error_at_a_singular_corner(points):
    """A uniform source against cold walls, whose sine series is the truth."""
    x, t = np.linspace(0, 1, 15), np.linspace(0, 1, 15)
    k = pi * np.arange(1, 2000, 2)[:, None, None]
    true = np.sum(4 / (0.01 * k**3) * (1 - exp(-0.01 * k**2 * t)) * sin(k * x[:, None]), axis=0)
    heat = problem(
        ["u_t = 0.01*u_xx + g"],
        ["u = 0 at boundary", "u = 0 at t = 0"],
        {"x": [0, 1], "t": [0, 1]},
        forcing={"g": []},
    )
    model = kpde.fit(heat, solver=kpde.Solver(space="gaussian", points=points, tolerance=5e-4))
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        result = model.solve(x=x, t=t, g=1.0)
    error, stated = np.linalg.norm(result["u"] - true), np.linalg.norm(result["u_std"])
    assert error / 2 < stated < (10 if points else 4) * error
    assert (error > 1e-3 * np.linalg.norm(true)) == bool(issued) == (points is not None)
