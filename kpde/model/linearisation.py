"""An ODE's linearisation about a steady state.

Its equations F(x, h, u) = 0 tie the states x and the inputs u to h, which has each field's highest
derivative, or the field itself if it has none. So δh = −(∂F/∂h)⁻¹ (∂F/∂x δx + ∂F/∂u δu).
"""

import warnings
from collections.abc import Mapping
from numbers import Real

import numpy as np
import scipy

from kpde.errors import InputError, suggest
from kpde.law.sites import Site
from kpde.model.fitted import Fitted

Derivative = tuple[str, int]
"""A field, and how often it is differentiated."""


def linearised(fitted: Fitted, inputs: Mapping[str, float]) -> "scipy.signal.StateSpace":
    problem = fitted.problem
    _check(fitted)
    point = _inputs(fitted, inputs)
    point |= _steady_state(fitted, point)
    orders = {name: order for name, (order,) in problem.orders.items()}
    states = [(name, k) for name, order in orders.items() for k in range(order)]
    given, highest = [*states, *((name, 0) for name in point if name not in orders)], list(orders.items())
    jacobian = _evaluated(fitted, point, [*highest, *given])[1]
    by_highest, by_given = np.split(jacobian, [len(highest)], axis=1)
    if not np.isfinite(jacobian).all() or np.linalg.matrix_rank(by_highest) < len(highest):
        raise InputError(f"{problem.source} cannot be solved for its rates there. Try other inputs.")
    rows = dict(zip(given, np.eye(len(given)))) | dict(zip(highest, -np.linalg.solve(by_highest, by_given)))
    rates = np.reshape([rows[name, k + 1] for name, k in states], (len(states), len(given)))
    outputs = np.array([rows[name, 0] for name in problem.measured])

    # A hidden state that only process noise drives is no part of the response to the inputs.
    drifts = [
        k
        for k, (name, _) in enumerate(states)
        if name in problem.hidden and name in fitted.law.disturbed and not np.delete(rates[k], k).any()
    ]
    rates, outputs = np.delete(np.delete(rates, drifts, 0), drifts, 1), np.delete(outputs, drifts, 1)
    if problem.delays:
        warnings.warn(f"The linearisation lacks the dead times of {', '.join(problem.delays)}.", stacklevel=3)
    return scipy.signal.StateSpace(*np.hsplit(rates, [len(rates)]), *np.hsplit(outputs, [len(rates)]))


def _check(fitted: Fitted) -> None:
    problem = fitted.problem
    if not problem.is_initial_value:
        raise InputError(
            f"{problem.source} is no ODE with its conditions at the start. Only those linearise."
        )
    for name in (name for equation in problem.equations for name in equation.names):
        slot = problem.slots.get(name)
        past = slot and slot.lag and slot.field in problem.solution
        if name in problem.axes or past or (slot and slot.field in problem.forcing and slot.orders[0]):
            raise InputError(
                f"{problem.source} has {name} in an equation, which a state-space model cannot hold. "
                "Write it as an input."
            )


def _inputs(fitted: Fitted, given: Mapping[str, float]) -> dict[str, float]:
    """Those that the equations name."""
    problem = fitted.problem
    used = {
        problem.slots[n].field for equation in problem.equations for n in equation.names if n in problem.slots
    }
    names = [name for name in problem.forcing if name in used]
    for name, value in given.items():
        if name not in names:
            raise InputError(f"'{name}' is no input. {suggest(name, names)}")
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(f"{name} is {value!r}. Give a finite number.")
    values = {**fitted.means, **given}
    for name in (name for name in names if name not in values):
        raise InputError(f"The model has no mean of {name}. Give its value, as in linearised({name}=0).")
    return {name: float(values[name]) for name in names}


def _steady_state(fitted: Fitted, inputs: Mapping[str, float]) -> dict[str, float]:
    """The one that Levenberg–Marquardt reaches from the fields' means in training, stable or not."""
    names = list(fitted.problem.solution)
    levels = [fitted.levels.get(name, (0.0, 1.0)) for name in names]
    means = {name: mean for name, (mean, _) in fitted.starts.items()} | fitted.means
    start = np.array([means.get(name, offset or size) for name, (offset, size) in zip(names, levels)])
    sizes = np.array([size for _, size in levels])

    def at(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _evaluated(fitted, {**inputs, **dict(zip(names, values))}, [(name, 0) for name in names])

    residuals, jacobian = at(start)
    scales = abs(jacobian) @ sizes + abs(residuals) + 1e-300
    if np.isfinite(scales).all():
        found = scipy.optimize.root(
            lambda values: at(values)[0] / scales,
            start,
            jac=lambda v: at(v)[1] / scales[:, None],
            method="lm",
        )
        if np.all(abs(found.fun) < 1e-7):
            return dict(zip(names, found.x))
    where = ", ".join(f"{name} = {value:g}" for name, value in inputs.items()) or "all"
    raise InputError(f"kpde found no steady state of {fitted.problem.source} at {where}. Try other inputs.")


def _evaluated(
    fitted: Fitted, point: Mapping[str, float], columns: list[Derivative]
) -> tuple[np.ndarray, np.ndarray]:
    """The equations' residuals where all rates are zero, and their Jacobian."""
    problem = fitted.problem
    residuals, jacobian = np.zeros(len(problem.equations)), np.zeros((len(problem.equations), len(columns)))
    for row, equation in enumerate(problem.equations):
        slots = {name: problem.slots[name] for name in equation.names if name in problem.slots}
        values = {
            name: np.array([0.0 if slot.orders[0] else point[slot.field]]) for name, slot in slots.items()
        }
        found = Site(problem, equation).residual(fitted.law, np.zeros((1, 1)), values)
        residuals[row] = found.value[0]
        for name, slot in slots.items():
            if (derivative := (slot.field, slot.orders[0])) in columns:
                jacobian[row, columns.index(derivative)] += np.sum(found.slopes.get(name, 0.0))
    return residuals, jacobian
