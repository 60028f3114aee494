"""Each stepper's order, and its step's Jacobian and adjoint against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from evolving import evolving

from kpde.law import Law, constant_parts
from kpde.law.sites import Site
from kpde.pairs.geometry import Domain
from kpde.problem.expression import parse
from kpde.solvers import Solver
from kpde.solvers.stepping.evolution import Evolution
from kpde.solvers.stepping.formula import Written
from kpde.solvers.stepping.solve import first_scheme
from kpde.solvers.stepping.start import stated_start

BOUNDARIES = {"exponential": ["periodic in x"], "implicit": ["u = 0 at x = 0", "u = 0 at x = 2*pi"]}
LAW = Law(constant_parts({"a": 0.05, "b": 0.7}))


def step(stepper, state, time, size):
    return next(stepper.steps(state, [(time, size)]))


@pytest.fixture(params=BOUNDARIES)
def stepped(request):
    """What makes a stepper for a law, and a start for Burgers' equation."""
    conditions, axes = [*BOUNDARIES[request.param], "u = sin(x) at t = 0"], {"x": [0, 2 * np.pi], "t": [0, 1]}
    problem = evolving(["u_t = a*u_xx - b*u*u_x"], conditions, axes, constants=["a", "b"])
    scheme = first_scheme(
        Evolution(problem, Domain(np.zeros(2), np.array([2 * np.pi, 1]))),
        LAW,
        lambda _: {},
        Solver(points=32),
    )
    start = stated_start(scheme.mesh, LAW, scheme.sources, Law())[0]
    assert type(scheme.stepper(LAW, start, 0, 1e-12)).__name__.lower() == request.param
    return lambda law: scheme.stepper(law, start, 0.0, 1e-12), start


def test_the_error_falls_at_the_stated_order(stepped):
    make, start = stepped

    def marched(steps):
        stepper, state = make(LAW), start
        for k in range(steps):
            state = step(stepper, state, 0.8 * k / steps, 0.8 / steps)
        return state

    errors = [np.linalg.norm(marched(steps) - marched(256)) for steps in (8, 16)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(make(LAW).order, abs=0.4)


def test_the_jacobian_in_the_state_and_in_the_law(stepped):
    make, start = stepped
    change, size = step(make(LAW), start, 0, 0.1) - start, 0.02
    ((_, jacobian),) = make(LAW).linear_steps(start, [(0, size)], lambda residual: residual.law_change(LAW))
    found = jacobian.push(np.array([change, 0 * change, 0 * change]), True)

    def moved(h, state, theta):
        return step(make(LAW.with_theta(LAW.theta + h * theta)), start + h * state, 0, size)

    for row, direction in zip(found, [(change, np.zeros(2)), *((0, unit) for unit in np.eye(2))]):
        difference = (moved(1e-4, *direction) - moved(-1e-4, *direction)) / 2e-4
        assert np.linalg.norm(row - difference) < 1e-3 * np.linalg.norm(difference)


def test_the_adjoint_gives_the_gradient_of_a_sum_of_the_state(stepped):
    make, start = stepped
    change, size = step(make(LAW), start, 0, 0.1) - start, 0.02
    weights = change + 0.1 * start
    ((_, jacobian),) = make(LAW).linear_steps(start, [(0, size)], lambda residual: residual.law_change(LAW))
    gradient = jacobian.pull(weights[None])[0]
    above, below = (weights @ step(make(LAW), start + h * change, 0, size) for h in (1e-4, -1e-4))
    assert gradient @ change == pytest.approx((above - below) / 2e-4, rel=1e-3)


def test_a_softened_sign_is_the_same_tanh_in_values_and_in_jacobians():
    problem = evolving(
        ["u_t = diff(sign(u), x) + sign(u)"],
        BOUNDARIES["exponential"] + ["u = 0 at t = 0"],
        {"x": [0, 1], "t": [0, 1]},
    )
    (equation,), sign = problem.equations, parse("sign(u)")
    site = Site(problem, replace(equation, right=equation.right.replace({sign: replace(sign, number=0.5)})))
    u = np.linspace(-1, 1, 9)
    values = {"u": u, "u_x": 0 * u + 3, "u_t": 0 * u}
    true = -6 / np.cosh(2 * u) ** 2 - np.tanh(2 * u)
    assert Written(site, Law()).whole(values) == pytest.approx(true)
    assert site.residual(Law(), np.zeros((9, 2)), values).value == pytest.approx(true)
