"""Levenberg–Marquardt from many points side by side.

A constant that scales a term moves in its logarithm, so it crosses decades in a few steps. If it may have
either sign it moves in arcsinh(x / knee), which is linear below its knee. All else moves as it is.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

_DECADE = np.log(10)
"""The longest step of a logarithm."""
_KNEE = 0.01
"""Of a constant's first value."""
_SETTLED = 0.01
"""A gain in the log likelihood that is not worth another step."""
_STEPS = 200
_PACE = 5
"""A descent is given up if, at the pace of so many steps, it would not reach the best one in `_STEPS`."""
HOPELESS = 8.0
"""A cost this far above the best has no weight beside it."""


@dataclass(frozen=True, eq=False)
class Iterates:
    """A row for each: its parameters, its cost, and the triangular factor of [Jacobian, residuals]."""

    x: np.ndarray
    cost: np.ndarray
    rows: np.ndarray

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, which: np.ndarray | list[int]) -> "Iterates":
        return Iterates(self.x[which], self.cost[which], self.rows[which])

    def joined(self, other: "Iterates") -> "Iterates":
        return Iterates(
            *(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self))
        )


@dataclass(frozen=True, eq=False)
class Space:
    """For each parameter, its bounds, and whether it is a scale."""

    low: np.ndarray
    high: np.ndarray
    scales: np.ndarray


def descended(
    evaluate: Callable[[np.ndarray], Iterates], space: Space, x: np.ndarray, to_beat: float
) -> Iterates:
    """Each row of `x` at its local optimum, unless it was given up on its way there."""
    points = evaluate(x)
    knees = np.where((space.low < 0) & (space.high > 0), _KNEE * abs(x), 0.0)
    damping, earlier = np.full(len(x), 1e-2), points.cost.copy()
    moving = np.flatnonzero(np.isfinite(points.cost))
    for step in range(1, _STEPS):
        trials, gains = _stepped(points[moving], space, knees[moving], damping[moving])
        worth = (gains > _SETTLED) & (damping[moving] < 1e4)
        if step % _PACE == 0:
            reachable = (points.cost - (earlier - points.cost) * _STEPS / _PACE)[moving]
            worth &= reachable < np.minimum(
                points.cost[moving] - _SETTLED, min(to_beat, points.cost.min()) + HOPELESS
            )
            earlier = points.cost.copy()
        if not worth.any():
            break
        moving, trial = moving[worth], evaluate(trials[worth])
        better = trial.cost < points.cost[moving]
        damping[moving] *= np.where(better, 0.15, 8)
        for field in fields(Iterates):
            getattr(points, field.name)[moving[better]] = getattr(trial, field.name)[better]
    return points


def _stepped(
    points: Iterates, space: Space, knees: np.ndarray, damping: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The next points, and the gains that undamped steps forecast.

    Logarithms are damped alike, as suits sloppy models (Transtrum and Sethna, 2012), and each of the others
    by the norm of its own column. One that hardly matters is damped by its size, or it would be thrown far.
    """
    x, residuals = points.x, points.rows[..., -1]
    logs = space.scales & ((x != 0) | (knees != 0))
    jacobian = points.rows[..., :-1] * np.where(logs, np.hypot(x, knees), 1.0)[:, None]
    downhill = np.einsum("kij,ki->kj", jacobian, residuals)
    stuck = ((x <= space.low) & (downhill <= 0)) | ((x >= space.high) & (downhill >= 0))
    jacobian = np.where(stuck[:, None], 0.0, jacobian)
    norms = np.linalg.norm(jacobian, axis=1)
    least = np.divide(1, abs(x), out=np.zeros(x.shape), where=x != 0)
    norms = np.where(logs, np.max(norms * logs, axis=1, keepdims=True), np.maximum(norms, least)) + 1e-150

    left, singular, rotation = np.linalg.svd(jacobian / norms[:, None], full_matrices=False)
    gains = np.einsum("kij,ki->kj", left, residuals)
    change = np.einsum("kij,ki->kj", rotation, gains * singular / (singular**2 + damping[:, None])) / norms
    change /= np.maximum(np.max(abs(change) * logs, axis=1, keepdims=True) / _DECADE, 1)

    # This is knee · sinh(arcsinh(x / knee) + change), and holds for a knee of zero too.
    scaled = x * np.cosh(change * logs) + np.hypot(x, knees) * np.sinh(change * logs)
    # A bound of zero is approached by decades, since a constant that sits on it has lost its term.
    low = np.where(space.low == 0, x / 10, space.low)
    return np.clip(np.where(logs, scaled, x + change), low, space.high), np.sum(
        gains**2 * (singular > 1e-7), 1
    ) / 2
