"""The global search for named constants: Levenberg–Marquardt from many points side by side.

The best of a quasi-random design are improved for a few steps, and the best of those until they settle.
A constant that scales a term moves in its logarithm, so it keeps its sign and crosses decades. One inside
a function such as exp or sin moves as it is.
"""

from dataclasses import dataclass

import numpy as np

from kpde.fitting.noise import NoiseModel
from kpde.fitting.transcriptions.trajectories.lanes import Lanes
from kpde.law import Law
from kpde.numerics.linalg import r_factors
from kpde.problem.holes import inner_constants

_STAGES = ((40, 10), (12, 15), (6, 40))
"""The points that go on, and their steps."""
_TOLERANCES = (1e-5, 2e-4)
"""A solve is accurate to a hundredth of the noise, within these. The optima are refined afterwards."""
_STEPS = 100
_DECADE = np.log(10)
"""The longest step of a logarithm."""
_SETTLED = 0.01
"""A gain in the log likelihood that is not worth another step."""
_SAME = 10.0
"""Points whose linearised distance is below this, in squared standard errors, lie in one basin."""
_HOPELESS = 8.0
_LEVEL, _AGREEING = 0.1, 4
"""Costs this close are as good as each other, and so many of them confirm an optimum."""
_MOST_OPTIMA = 4


@dataclass(frozen=True, eq=False)
class _Points:
    """A row for each: the constants and then the runs' free starts, its cost, and [Jacobian, residuals]."""

    x: np.ndarray
    cost: np.ndarray
    rows: np.ndarray

    def __getitem__(self, which: np.ndarray) -> "_Points":
        return _Points(self.x[which], self.cost[which], self.rows[which])


class Search:
    """On some of the `runs`, for a law of named constants alone."""

    def __init__(
        self, lanes: Lanes, places: np.ndarray, runs: np.ndarray, law: Law, noise: NoiseModel
    ) -> None:
        problem, observations = lanes.system.problem, noise.observations
        self._lanes, self._runs, self._law, self._count = lanes, runs, law, len(law.theta)
        places, free = places[runs], np.full(len(runs) * len(lanes.free), np.inf)
        self._readings = np.nan_to_num(noise.responses)[places]
        # Before there is a fit, the weights of an unstated noise would be the smoother's guess.
        weights = noise.weights(np.where(noise.usable, observations.values, np.nan))
        for name, rows in observations.fields.items():
            if name not in noise.stated:
                weights[rows] = noise.usable[rows] / (noise.level(name) * noise.sizes[name])
        self._weights = np.where(places >= 0, weights[places], 0.0)
        self._tolerance = float(np.clip(min(map(noise.level, noise.fields)) / 100, *_TOLERANCES))
        self._known = np.array([noise.is_known(name) for name in problem.solution])
        ranges, inner = [problem.constants[name] for name in law.constants], inner_constants(problem)
        self._low, self._high = np.r_[[r.low for r in ranges], -free], np.r_[[r.high for r in ranges], free]
        self._scales = np.r_[[name not in inner for name in law.constants], 0 * np.isinf(free)].astype(bool)

    def _at(self, x: np.ndarray, slopes: bool = True) -> _Points:
        """The cost is the negative log likelihood, with each field's noise at its best."""
        runs, count, free = len(self._runs), self._count, len(self._lanes.free)
        constants = {name: np.repeat(x[:, k], runs) for name, k in self._law.constants.items()}
        starts, features = x[:, count:].reshape(len(x) * runs, free), self._law if slopes else None
        found = self._lanes.solve(
            self._law, np.tile(self._runs, len(x)), constants, starts, features, self._tolerance, _STEPS
        )
        shape = (len(x), *self._weights.shape)
        residuals = (self._readings - found.values.reshape(shape)) * self._weights
        squares, counts = np.sum(residuals**2, axis=(1, 2)), np.count_nonzero(self._weights, axis=(0, 1))
        # The floor keeps one field from being fitted exactly at the others' expense.
        variances = np.where(self._known, 1.0, squares / np.maximum(counts, 1) + 0.01)
        cost = np.sum(np.where(self._known, squares, counts * np.log(variances)), axis=1) / 2
        rows = np.zeros((*shape, x.shape[1] + 1) if slopes else (*shape, 1))
        if slopes:
            changes = found.changes.reshape(*shape, -1) * self._weights[..., None]
            rows[..., :count] = changes[..., :count]
            for run in range(runs):
                rows[:, run, ..., count + run * free : count + (run + 1) * free] = changes[
                    :, run, ..., count:
                ]
        rows[..., -1] = residuals
        rows = (rows / np.sqrt(variances)[:, None, None, :, None]).reshape(len(x), -1, rows.shape[-1])
        sound = found.solved.reshape(len(x), runs).all(axis=1) & (abs(rows).max(axis=(1, 2)) < 1e100)
        return _Points(x, np.where(sound, cost, np.inf), r_factors(np.where(sound[:, None, None], rows, 0.0)))

    def _stepped(self, points: _Points, damping: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The next points, and their forecast gains. Logarithms are damped alike, as suits sloppy models
        (Transtrum and Sethna, 2012), and the others by their own columns."""
        x, logs = points.x, self._scales & (points.x != 0)
        jacobian, residuals = points.rows[..., :-1] * np.where(logs, x, 1.0)[:, None], points.rows[..., -1]
        descent = np.einsum("kij,ki->kj", points.rows[..., :-1], residuals)
        stuck = ((x <= self._low) & (descent < 0)) | ((x >= self._high) & (descent > 0))
        jacobian = np.where(stuck[:, None], 0.0, jacobian)
        norms = np.linalg.norm(jacobian, axis=1)
        norms = np.where(logs, np.max(norms * logs, axis=1, keepdims=True), norms) + 1e-150
        left, singular, rotation = np.linalg.svd(jacobian / norms[:, None], full_matrices=False)
        gains = np.einsum("kij,ki->kj", left, residuals)
        change = (
            np.einsum("kij,ki->kj", rotation, gains * singular / (singular**2 + damping[:, None])) / norms
        )
        change /= np.maximum(np.max(abs(change) * logs, axis=1, keepdims=True) / _DECADE, 1)
        moved = np.where(logs, x * np.exp(change * logs), x + change)
        # A bound is approached by decades, since a constant that sits on zero has lost its term.
        moved = np.clip(moved, np.where(self._low == 0, x / 10, self._low), self._high)
        return moved, np.sum(gains**2 * (singular > 1e-7), axis=1) / 2

    def _improved(self, points: _Points, damping: np.ndarray, steps: int) -> None:
        """In place."""
        moving = np.flatnonzero(np.isfinite(points.cost))
        for _ in range(steps):
            x, gains = self._stepped(points[moving], damping[moving])
            if not (worth := (gains > _SETTLED) & (damping[moving] < 1e4)).any():
                break
            moving, trial = moving[worth], self._at(x[worth])
            better = trial.cost < points.cost[moving]
            damping[moving] *= np.where(better, 0.15, 8)
            for mine, theirs in zip((points.x, points.cost, points.rows), (trial.x, trial.cost, trial.rows)):
                mine[moving[better]] = theirs[better]

    def optima(self, given: np.ndarray, drawn: np.ndarray) -> list[np.ndarray]:
        """The distinct ones that have any weight, the best first.

        The `given` points all set out. The first of them, which has the user's guesses, goes on to the end,
        and goes first among those that are as good. Once others confirm its optimum as the best, the points
        that are still far behind are given up.
        """
        order = np.argsort(self._at(drawn, slopes=False).cost, kind="stable") if len(drawn) else np.arange(0)
        points = self._at(np.vstack([given, drawn[order[: max(_STAGES[0][0] - len(given), 0)]]]))
        damping = np.full(len(points.x), 1e-2)
        for count, steps in _STAGES:
            kept = np.r_[0, 1 + np.argsort(points.cost[1:], kind="stable")[: count - 1]]
            points, damping = points[kept], damping[kept]
            self._improved(points, damping, steps)
            distinct, best = self._distinct(points), points.cost.min()
            confirmed = distinct[:1] == [0] and np.count_nonzero(points.cost < best + _LEVEL) >= _AGREEING
            points.cost[[k for k in range(len(kept)) if k not in distinct]] = np.inf
            if confirmed:
                points.cost[points.cost > best + _HOPELESS] = np.inf
        return [
            points.x[k] for k in self._distinct(points) if points.cost[k] < points.cost.min() + _HOPELESS
        ][:_MOST_OPTIMA]

    def _distinct(self, points: _Points) -> list[int]:
        found: list[int] = []
        for k in np.argsort(points.cost - _LEVEL * (np.arange(len(points.x)) == 0), kind="stable").tolist():
            gaps = (points.rows[j, :, :-1] @ (points.x[k] - points.x[j]) for j in found)
            if np.isfinite(points.cost[k]) and all(gap @ gap > _SAME for gap in gaps):
                found.append(k)
        return found
