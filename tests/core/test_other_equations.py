"""The default learner on equations of every form, none of which is a benchmark."""

import numpy as np
import pytest
from manufactured import Waves, cubic, fit_and_score, problem, relative_error, split
from scipy.integrate import solve_ivp

import kpde

X = np.linspace(0, 1, 50)
LINE = np.linspace(0, 1, 16)
SQUARE = {"x": [0, 1], "y": [0, 1]}
DIRICHLET = ["u = data at boundary"]


def first_line(model):
    return str(model).splitlines()[0]


def test_exponential_reaction():
    w = Waves(1, 14)
    arrays = {"x": X, "u": w([X]), "f": np.exp(w([X])) - w([X], 2)}
    model, error = fit_and_score(problem(["P(u, u_x, u_xx) = f"], DIRICHLET), arrays, 10)
    assert error < 1e-5
    grid = np.c_[np.linspace(-1, 1, 9), np.zeros((9, 2))]
    np.testing.assert_allclose(model.evaluate("P", grid), np.exp(grid[:, 0]), rtol=1e-4)


def test_diffusivity_that_depends_on_the_solution():
    w = Waves(2, 12)
    u, ux, uxx = (0.5 * w([X], k) for k in range(3))
    arrays = {"x": X, "u": u, "f": -(1 + u**2) * uxx - 2 * u * ux**2}
    model, error = fit_and_score(problem(["P(u, u_x, u_xx) = f"], DIRICHLET), arrays, 8)
    assert error < 1e-7
    assert first_line(model) == "-u_xx - u^2*u_xx - 2*u*u_x^2 = f"


def test_coefficients_that_are_not_in_divergence_form():
    w = Waves(3, 12)
    arrays = {"x": X, "u": w([X]), "f": -(2 + np.sin(5 * X)) * w([X], 2) + 3 * X * w([X], 1)}
    model, error = fit_and_score(problem(["P(x, u, u_x, u_xx) = f"], DIRICHLET), arrays, 8)
    assert error < 1e-6
    curvature = np.c_[X, np.zeros((50, 2)), np.ones(50)]
    np.testing.assert_allclose(model.evaluate("P", curvature), -2 - np.sin(5 * X), rtol=1e-5)


def test_divergence_form_shows_its_coefficient():
    w = Waves(4, 6)
    arrays = {"x": X, "u": w([X]), "f": -np.exp(np.sin(2 * X)) * (w([X], 2) + 2 * np.cos(2 * X) * w([X], 1))}
    model, error = fit_and_score(problem(["P(x, u, u_x, u_xx) = f"], DIRICHLET), arrays, 4)
    assert error < 1e-7
    assert first_line(model) == "div(c1(x) grad u) = f"
    (curve,) = model.curves()
    np.testing.assert_allclose(curve.values, -np.exp(np.sin(2 * curve.grid[0])), rtol=1e-5)


def test_neumann_and_robin_conditions():
    w = Waves(5, 10)
    task = problem(
        ["P(u, u_xx) = f"], ["u_x = data at x = 0", "u_x + 2*u = g at x = 1"], forcing={"f": ["x"], "g": []}
    )
    arrays = {"x": X, "u": w([X]), "f": 3 * w([X]) - w([X], 2), "g": (w([X], 1) + 2 * w([X]))[:, -1]}
    assert fit_and_score(task, arrays, 6)[1] < 1e-7


def test_unknown_boundary_law():
    w = Waves(6, 24)
    task = problem(
        ["-u_xx + R(u) = f"], ["u = data at x = 0", "u_x + B(u) = g at x = 1"], forcing={"f": ["x"], "g": []}
    )
    arrays = {"x": X, "u": w([X]), "f": w([X]) - w([X], 2), "g": (w([X], 1) + 0.5 * w([X]) ** 3)[:, -1]}
    model, error = fit_and_score(task, arrays, 20)
    assert error < 1e-7
    assert "u_x + 0.5*u^3 = g at x = 1" in str(model)


def test_condition_inside_the_domain():
    x, w = np.linspace(0, 1, 41), Waves(7, 8)
    task = problem(["P(u, u_x) = f"], ["u = data at x = 0.25"])
    model, error = fit_and_score(task, {"x": x, "u": w([x]), "f": w([x], 1) + 1.5 * w([x])}, 4)
    assert error < 1e-8
    assert first_line(model) == "1.5*u + u_x = f"


def test_fourth_order_beam():
    w = Waves(8, 10)
    task = problem(["P(u, u_xx, u_xxxx) = f"], [*DIRICHLET, "u_xx = data at boundary"])
    model, error = fit_and_score(
        task, {"x": X, "u": w([X]), "f": 0.1 * w([X], 4) - w([X], 2) + w([X]) ** 3}, 6
    )
    assert error < 1e-6
    assert first_line(model) == "-u_xx + 0.1*u_xxxx + u^3 = f"


def test_nonlinear_system_with_fields_of_different_sizes():
    a, b = Waves(9, 12), Waves(10, 12)
    u, v = a([X]), 1000 * b([X])
    arrays = {"x": X, "u": u, "v": v, "f": -a([X], 2) + 0.001 * u * v, "g": -1000 * b([X], 2) + 500 * u}
    task = problem(
        ["P(u, v, u_xx) = f", "Q(u, v, v_xx) = g"],
        [*DIRICHLET, "v = data at boundary"],
        solution="uv",
        forcing="fg",
    )
    model, error = fit_and_score(task, arrays, 8)
    assert error < 1e-7
    assert str(model).splitlines()[:2] == ["-u_xx + 0.001*u*v = f", "500*u - v_xx = g"]


def test_periodic_advection_and_dispersion():
    x, w = np.arange(24) / 24, Waves(11, 6, 2, periodic=[0])
    grid = [x[:, None], LINE]
    f = w(grid, 0, 1) + 0.3 * w(grid) * w(grid, 1, 0) + 0.002 * w(grid, 3, 0)
    task = problem(
        ["u_t = P(u, u_x, u_xxx) + f"], ["periodic in x", "u = data at t = 0"], {"x": [0, 1], "t": [0, 1]}
    )
    model, error = fit_and_score(task, {"x": x, "t": LINE, "u": w(grid), "f": f}, 4)
    assert error < 1e-4
    assert first_line(model) == "u_t = -0.002*u_xxx - 0.3*u*u_x + f"


def test_wave_equation():
    w, grid = Waves(12, 6, 2), [LINE[:, None], LINE]
    conditions = ["u = data at x = 0", "u = data at x = 1", "u = data at t = 0", "u_t = data at t = 0"]
    task = problem(["u_tt = P(u, u_t, u_xx) + f"], conditions, {"x": [0, 1], "t": [0, 1]})
    f = w(grid, 0, 2) - 0.5 * w(grid, 2, 0) + 0.2 * w(grid, 0, 1)
    model, error = fit_and_score(task, {"x": LINE, "t": LINE, "u": w(grid), "f": f}, 4)
    assert error < 1e-5
    assert first_line(model) == "u_tt = -0.2*u_t + 0.5*u_xx + f"


def test_mixed_derivative_and_a_field_with_its_axes_in_another_order():
    y, w = np.linspace(0, 1, 13), Waves(13, 6, 2)
    grid = [LINE[:, None], y]
    task = kpde.parse_problem(
        {
            "axes": SQUARE,
            "solution": {"u": ["y", "x"]},
            "forcing": {"f": ["x", "y"]},
            "equations": ["P(u_xx, u_xy, u_yy) = f"],
            "conditions": DIRICHLET,
        }
    )
    f = 2 * w(grid, 2, 0) + 0.5 * w(grid, 1, 1) + w(grid, 0, 2)
    model, error = fit_and_score(task, {"x": LINE, "y": y, "u": w(grid).transpose(0, 2, 1), "f": f}, 4)
    assert error < 1e-5
    assert first_line(model) == "2*u_xx + 0.5*u_xy + u_yy = f"


def test_clouds_of_different_points_on_a_disc():
    rng, w = np.random.default_rng(0), Waves(14, 5, 2, length=0.8)
    radius = np.c_[np.sqrt(rng.uniform(0, 0.97, (5, 150))), np.ones((5, 40))]
    angle = 2 * np.pi * np.c_[rng.uniform(size=(5, 150)), np.tile(np.arange(40) / 40, (5, 1))]
    x, y = radius * np.cos(angle), radius * np.sin(angle)
    u, uxx, uyy = (np.einsum("ppn->pn", w([x, y], *orders)) for orders in ((0, 0), (2, 0), (0, 2)))
    arrays = {"x": x, "y": y, "u": u, "f": u**3 - uxx - uyy, "boundary": radius == 1}
    task = problem(["P(u, u_xx + u_yy) = f"], DIRICHLET, {"x": "data", "y": "data"})
    model = kpde.fit(task, kpde.make_pairs(task, **{name: a[:3] for name, a in arrays.items()}))
    asked = {name: a[3:] for name, a in arrays.items()} | {"u": np.where(radius == 1, u, np.nan)[3:]}
    assert relative_error(model.solve(**asked)["u"], u[3:]) < 1e-4


def test_pendulum_that_swings_over_the_top():
    t, w = np.linspace(0, 1, 40), Waves(15, 14, length=0.3)

    def motion(time, state):
        return np.r_[state[14:], 25 * w([np.array(time)]) - 10 * np.sin(state[:14])]

    u = solve_ivp(motion, (0, 1), np.zeros(28), "DOP853", t, rtol=1e-11, atol=1e-12).y[:14]
    assert abs(u).max() > 2 * np.pi
    task = problem(["P(u, u_t, u_tt) = f"], ["u = 0 at t = 0", "u_t = 0 at t = 0"], {"t": [0, 1]})
    model, error = fit_and_score(task, {"t": t, "u": u, "f": 25 * w([t])}, 10)
    assert error < 1e-4
    assert first_line(model) == "u_tt + 10*sin(u) = f"


def test_solution_far_from_zero():
    w = Waves(16, 10)
    arrays = {"x": X, "u": 300 + w([X]), "f": 4 * w([X]) + w([X]) ** 3 - w([X], 2)}
    model, error = fit_and_score(problem(["P(u, u_xx) = f"], DIRICHLET), arrays, 6)
    assert error < 1e-9
    assert model.evaluate("P", [[301.0, 0.0]]) == pytest.approx(5, rel=1e-5)


def test_missing_values_and_forcing_on_its_own_grid():
    task, arrays = cubic()
    fine, w = np.linspace(0, 1, 61), Waves(0, 8, length=0.25)
    arrays |= {"x_f": fine, "f": 2 * w([fine]) ** 3 - w([fine], 2)}
    holes = arrays | {"u": np.where(np.random.default_rng(0).random((8, 40)) < 0.25, np.nan, arrays["u"])}
    test = split(task, arrays, 5)[1]
    assert relative_error(kpde.fit(task, split(task, holes, 5)[0]).solve(**test)["u"], test["u"]) < 1e-6


@pytest.mark.parametrize("scales", [(1e-6, 1e6, 1e-6), (1e6, 1e-6, 1e6), (37.0, 1e-6, 1e-6)])
@pytest.mark.parametrize("learner", [kpde.Auto(), kpde.ARD(), kpde.Poly()], ids=lambda x: type(x).__name__)
def test_units_do_not_matter(scales, learner):
    task, arrays = cubic()
    expected = fit_and_score(task, arrays, 5, noise=0.01, learner=learner)[1]
    scaled = {name: arrays[name] * scale for name, scale in zip("xuf", scales)}
    task = problem(["P(u, u_x, u_xx) = f"], DIRICHLET, {"x": [0, scales[0]]})
    assert fit_and_score(task, scaled, 5, noise=0.01, learner=learner)[1] == pytest.approx(expected, rel=1e-2)
