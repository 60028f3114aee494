"""The objective on elements, with its states eliminated, as a regression for some unknown functions."""

from functools import cached_property

import numpy as np

from kpde.fitting.noise import NoiseModel
from kpde.fitting.transcriptions.elements.banded import Banded
from kpde.law import Law
from kpde.library.base import Projection
from kpde.library.beam import RESOLVED
from kpde.numerics.linalg import orthonormal, project_out
from kpde.numerics.regression import Regression
from kpde.problem.expression import variable

PRECISION = 1e-8
"""The least noise, relative to a field's size. Simulated data is seldom better, and rounding shows below."""
WORK = 4e6
"""The most entries in a regression. Past it, an equation is searched by itself, and among fewer terms."""
_DENSE = 640
"""Up to this many readings, the regression is reduced to a row for each by one dense matrix."""
_COLUMNS = 128
"""Projected at a time, which keeps the work in the processor's cache."""


class ElementRegressor:
    """The states are `fitted` ones, or else smoothed. At least `fewest` terms are on offer."""

    thorough = True

    def __init__(
        self,
        linear: Banded,
        names: list[str],
        noise: NoiseModel,
        share: float,
        fitted: bool,
        exact: bool,
        fewest: int,
    ) -> None:
        self.names, self.exact, self._linear, self._noise, self._fitted = names, exact, linear, noise, fitted
        law, grid, self._lines = linear.point.law, linear.grid, [*linear.residuals, *linear.starts]
        self._calls = {
            name: [
                (k, call) for k, line in enumerate(self._lines) for call in line.calls if call.name == name
            ]
            for name in names
        }
        self._arguments = {
            name: list(np.hstack([np.array(call.arguments) for _, call in calls]))
            for name, calls in self._calls.items()
        }
        seen = [k for k in linear.fields if k in grid.rows]
        self._dense = sum(len(grid.rows[k]) for k in seen) <= _DENSE
        rows = linear.complement.T @ linear.undamped if self._dense else linear.undamped
        others = np.array([part.unknown not in names for part in law.parts for _ in part.theta], dtype=bool)
        self._spanned = orthonormal(rows[:, :-1][:, others & rows[:, :-1].any(axis=0)])
        self._operators: dict[str, np.ndarray] = {}
        residual = project_out(self._spanned, rows[:, -1])
        self._target = residual
        for name in names:
            self._target = (
                self._target
                + self._project(name, law.evaluate(name, self._arguments[name])[0][:, None])[:, 0]
            )

        weights = {grid.records.readings[k].name: linear.weights.readings[k] for k in seen}
        # Below this share of the present misfit the linearisation's own error shows, which terms would fit.
        reach = 1e-3 if fitted else 1e-2
        self._floor = reach**2 * residual @ residual + RESOLVED * self._target @ self._target
        self._floor += sum(
            np.sum((PRECISION * noise.sizes[name] * of_field) ** 2) for name, of_field in weights.items()
        )
        spent = linear.mesh.state * len(linear.mesh.records) + self._spanned.shape[1]
        self._count = max(sum(map(np.count_nonzero, weights.values())) - spent, 4)
        self._effective_count = max(share * self._count, 4.0)
        self._correlation = max((noise.fields[name].correlation for name in weights), default=0.0)
        self.width = self.room = int(np.clip(WORK / max(len(rows), 1) / len(names), fewest, 1500))

    def regression(self, features: Law) -> Regression:
        rows = np.column_stack([self._projection.columns(features), self._target])
        return Regression((rows,), self._count, self._floor, self._correlation, self._effective_count)

    def projection(self) -> Projection:
        return self._projection

    @cached_property
    def _projection(self) -> Projection:
        return Projection(
            self._arguments,
            self._project,
            self._target,
            self._effective_count,
            self._floor,
            {name: self._reach(name) for name in self.names},
            self.width,
            inner_constants=self._fitted,
        )

    def _reach(self, name: str) -> list[np.ndarray]:
        """The values of each argument at which a formula must be finite, and at which it may have a kink.

        No collocation point lies at a start, so those are added. The spline through an input that is never
        negative, such as rain, may undershoot, and that is no change of sign.
        """
        records = self._linear.grid.records
        problem, starts = records.system.problem, {variable(*records.system.problem.axes): records.ends[:, 0]}
        for readings in records.readings.values():
            firsts = np.concatenate([rows[:1] for rows in readings.rows])
            starts[variable(readings.name)] = records.observations.values[firsts[self._noise.usable[firsts]]]
        reach = []
        for label, values in zip(problem.unknowns[name], self._arguments[name]):
            slot = problem.slots.get(str(label))
            if slot and slot.field in problem.forcing and not any(slot.orders):
                pairs = records.observations.pairs
                if np.nanmin(np.concatenate([pair.fields[slot.field].values for pair in pairs])) >= 0:
                    values = np.maximum(values, 0.0)
            reach.append(np.r_[values, starts.get(label, [])])
        return reach

    def _project(self, name: str, values: np.ndarray) -> np.ndarray:
        linear = self._linear
        if self._dense:
            if name not in self._operators:
                calls = ((*linear.rows_of(k), call.multiplier) for k, call in self._calls[name])
                operator = np.hstack(
                    [linear.complement[rows].T * (weights * by) for rows, weights, by in calls]
                )
                self._operators[name] = project_out(self._spanned, operator)
            return self._operators[name] @ values
        columns = np.empty((len(linear.undamped), values.shape[1]), order="F")
        for first in range(0, values.shape[1], _COLUMNS):
            changes: list[np.ndarray | None] = [None] * len(self._lines)
            start, run = 0, slice(first, first + _COLUMNS)
            for k, call in self._calls[name]:
                change = (values[start : start + len(call.arguments[0]), run].T * call.multiplier).T
                changes[k] = change if (before := changes[k]) is None else before + change
                start += len(change)
            columns[:, run] = project_out(self._spanned, linear.project(changes))
        return columns
