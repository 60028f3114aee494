"""The one minimiser: Levenberg–Marquardt on states c and parameters θ together.

    minimise  ‖residuals(c)‖² + ‖penalty · equations(c, θ)‖² + ‖θ / τ‖²

An objective owns the first two terms, and eliminates its states in whatever way suits their structure.
The minimiser owns the prior τ, the bounds on θ, and every decision about a step.
"""

from dataclasses import dataclass
from enum import Enum
from typing import Generic, Protocol, TypeVar

import numpy as np
from scipy.linalg import lapack

from kpde.budget import checkpoint
from kpde.numerics.linalg import column_norms, covariance_root, r_factor, robust_svd

States = TypeVar("States")

_FIRST_DAMPING = 1e-3
"""The damping after an undamped step has failed. Below a millionth of it, steps are undamped again."""
_REJECTIONS = 9
"""Failed steps in a row, over which the damping grows by 2⁴⁵: nothing is left to gain."""
_OPEN = 1e-7
"""Below this relative singular value, a direction is followed only for a gain that is no chance."""
_CORRECTIONS = 3
"""Chord steps that bring a trial back to the equations, which a tight penalty would otherwise reject."""


class Status(Enum):
    """How a minimisation ended. The value completes "The minimisation …"."""

    CONVERGED = "converged"
    STALLED = "found no step that lowers its cost"
    STEP_LIMIT = "ran out of steps"
    NOT_FINITE = "met values that are not finite"


class Linearisation(Protocol[States]):
    """An objective linearised at one point."""

    def rows(self, damping: float) -> np.ndarray:
        """[A y], with ‖A δ − y‖² the cost after a change δ in θ and the best damped change in the states."""

    def states(self, change: np.ndarray, damping: float) -> States:
        """The states that go with this change in θ. It follows a call of `rows` with the same damping."""

    def corrected(self, states: States, theta: np.ndarray) -> States | None:
        """One more step in the states alone with the same factors, or None if there is no such step."""


@dataclass(frozen=True, eq=False)
class Stateless:
    """The linearisation [A y] of an objective that has no states."""

    matrix: np.ndarray

    def rows(self, damping: float) -> np.ndarray:
        return self.matrix

    def states(self, change: np.ndarray, damping: float) -> None:
        return None

    def corrected(self, states: None, theta: np.ndarray) -> None:
        return None


class Objective(Protocol[States]):
    def cost(self, states: States, theta: np.ndarray) -> float:
        """The sum of squares, in units of the noise's variance. It may be infinite or NaN."""

    def linearise(self, states: States, theta: np.ndarray) -> Linearisation[States]: ...


@dataclass(frozen=True, eq=False)
class Minimum(Generic[States]):
    """Where the minimiser stopped. `cost` leaves out the prior, and `linear` is the last linearisation."""

    states: States
    theta: np.ndarray
    cost: float
    status: Status
    linear: Linearisation[States] | None
    prior: np.ndarray

    def covariance_root(self) -> np.ndarray:
        """L, with L Lᵀ the covariance of θ. The status must not be `NOT_FINITE`."""
        assert self.linear
        return covariance_root(self.linear.rows(0.0)[:, :-1], self.prior)


def minimise(
    objective: Objective[States],
    states: States,
    theta: np.ndarray,
    prior: np.ndarray,
    bounds: np.ndarray | None = None,
    *,
    gain: float = 1e-4,
    slack: float = 0.01,
    steps: int = 30,
    ties: np.ndarray | None = None,
    damping: float = 0.0,
) -> Minimum[States]:
    """Step until no more than `slack` + `gain` × cost is to be had.

    `prior` is τ, which is positive and may be infinite. `bounds` has the shape (2, parameters), and holds
    a parameter whose two are equal. `ties` has, for each parameter, the first one that it moves with.
    `damping` is that of the first step.
    """

    def total(at: States, parameters: np.ndarray) -> float:
        value = objective.cost(at, parameters) + np.sum((parameters / prior) ** 2)
        return float(value) if np.isfinite(value) else np.inf

    low, high = np.outer([-np.inf, np.inf], np.ones(len(theta))) if bounds is None else bounds
    linear, scale = None, np.zeros(len(theta))
    with np.errstate(all="ignore"):
        cost = total(states, theta)
        status = Status.STEP_LIMIT if np.isfinite(cost) else Status.NOT_FINITE
        for _ in range(steps):
            if status is not Status.STEP_LIMIT:
                break
            checkpoint()
            linear, enough = objective.linearise(states, theta), slack + gain * cost
            for rejected in range(_REJECTIONS):
                rows = linear.rows(damping)
                lower = forecast = np.inf
                if np.isfinite(rows).all():
                    rows = with_prior(rows, theta, prior)
                    scale = np.maximum(scale / 2, column_norms(rows[:, :-1]))
                    change, forecast = step(
                        rows, low - theta, high - theta, damping**0.5 * scale, slack, ties
                    )
                    trial, moved = linear.states(change, damping), theta + change
                    lower = total(trial, moved)
                    for _ in range(_CORRECTIONS):
                        if not (cost + 3 * forecast) / 4 + enough < lower < np.inf:
                            break
                        nearer = linear.corrected(trial, moved)
                        if nearer is None or not (again := total(nearer, moved)) < lower:
                            break
                        trial, lower = nearer, again
                if lower < cost or abs(cost - forecast) < enough:
                    break
                damping = max(damping * 2.0 ** (rejected + 1), _FIRST_DAMPING)
            if not np.isfinite(forecast):
                status = Status.NOT_FINITE
            elif max(cost - forecast, cost - lower) < enough:
                status = Status.CONVERGED
            elif not lower < cost:
                status = Status.STALLED
            if lower < cost:
                # Nielsen's rule, but quicker to trust a forecast that held.
                ratio = (cost - lower) / max(cost - forecast, 1e-300)
                damping *= max(0.1, 1 - (2 * min(ratio, 1) - 1) ** 3)
                damping = damping if damping > 1e-6 * _FIRST_DAMPING else 0.0
                states, theta, cost = trial, moved, lower
        return Minimum(
            states, theta, max(cost - float(np.sum((theta / prior) ** 2)), 0), status, linear, prior
        )


def with_prior(rows: np.ndarray, theta: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The rows [A y] for a change in θ, with those of ‖(θ + change) / prior‖² below them."""
    return np.vstack([rows, np.column_stack([np.diag(1 / prior), -theta / prior])])


def tied(jacobian: np.ndarray, ties: np.ndarray) -> np.ndarray:
    """Each parameter's column is added to that of the first one that it moves with, and is then zero."""
    return jacobian if (ties == np.arange(len(ties))).all() else jacobian @ np.eye(len(ties))[ties]


def step(
    rows: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    damping: np.ndarray | float = 0.0,
    slack: float = 0.01,
    ties: np.ndarray | None = None,
) -> tuple[np.ndarray, float]:
    """The damped least-squares change within its bounds, and the cost that it forecasts."""
    if ties is not None and not (leads := ties == np.arange(len(ties))).all():
        joined = np.column_stack([tied(rows[:, :-1], ties), rows[:, -1]])
        change, forecast = step(joined, np.where(leads, low, 0), np.where(leads, high, 0), damping, slack)
        return change[ties], forecast
    change, free = np.zeros(len(low)), np.flatnonzero(low < high)
    if len(free):
        damped = np.vstack([rows, np.column_stack([np.diag(damping + change), change])[free]])
        stacked = r_factor(damped[:, [*free, -1]])
        norms = column_norms(stacked[:, :-1])
        matrix, target = stacked[:, :-1] / norms, stacked[:, -1]
        if not np.isfinite(matrix).all():
            return change, np.inf
        change[free] = _least_squares(matrix, target, slack) / norms
        if np.any((change < low) | (change > high)):
            from scipy.optimize import lsq_linear

            bounds = low[free] * norms, high[free] * norms
            change[free] = lsq_linear(matrix, target, bounds, method="bvls").x / norms
            change = np.clip(change, low, high)
    return change, float(np.sum((rows[:, :-1] @ change - rows[:, -1]) ** 2))


def _least_squares(matrix: np.ndarray, target: np.ndarray, slack: float) -> np.ndarray:
    """For columns of an `r_factor`. Most are far from singular, and need no SVD."""
    count = matrix.shape[1]
    if not np.tril(matrix, -1).any() and lapack.dtrcon(matrix[:count])[0] > _OPEN:
        return lapack.dtrtrs(matrix[:count], target[:count])[0]
    left, singular, rotation = robust_svd(matrix)
    gains = left.T @ target
    # Along a direction that the data leaves open, rounding alone would carry θ far away.
    fixed = singular > np.where(gains**2 > 1e3 * slack, 1e-13, _OPEN) * singular[0]
    return rotation[fixed].T @ (gains[fixed] / singular[fixed])
