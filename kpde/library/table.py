"""The data of step (ii): an unknown function's arguments and values at the smoothed pairs' points."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from kpde.errors import InputError
from kpde.law import Factor, Law
from kpde.law.sites import Residual
from kpde.library.base import Projection
from kpde.numerics.linalg import r_factor, rms, spaced
from kpde.numerics.noise import effective_count
from kpde.numerics.regression import FOLDS, Regression, Ridge, best_amplitude
from kpde.problem import Problem
from kpde.problem.expression import Expr, variable
from kpde.problem.holes import argument_orders

_PRECISION = 1e-6
"""No smoothed derivative is better than this."""
_SCREENED_ROWS = 600


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of multiplier · P(arguments) ≈ target, with the `pair` that each came from and its weight.

    `fixed` marks the arguments that depend on the axes alone. They are `still`, and the others `moving`.
    `ends` has the range of each argument that is an axis, which the rows may fall short of. Some of those
    are `periodic`.
    """

    unknown: str
    labels: tuple[Expr, ...]
    fixed: list[bool]
    arguments: np.ndarray
    multiplier: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    pair: np.ndarray
    ends: Mapping[int, tuple[float, float]] = field(default_factory=dict, kw_only=True)
    periodic: Collection[int] = field(default=(), kw_only=True)

    @classmethod
    def of(
        cls,
        problem: Problem,
        unknown: str,
        law: Law,
        lines: Iterable[tuple[Residual, np.ndarray, np.ndarray]],
        ends: Mapping[int, tuple[float, float]],
    ) -> "Table":
        """From residuals under `law`, each with its points' weights and pairs.

        `ends` has each axis's range.
        """
        columns = []
        for residual, weight, pair in lines:
            for call in (call for call in residual.calls if call.name == unknown):
                target = call.multiplier * law.evaluate(unknown, call.arguments)[0] - residual.value
                columns.append(
                    np.array(np.broadcast_arrays(*call.arguments, call.multiplier, target, weight, pair))
                )
        data = np.hstack(columns)
        data = data[:, np.isfinite(data).all(axis=0)]
        if not data.size:
            raise InputError(
                f"{problem.source}: the line with {unknown} is nowhere finite on the data. Check it."
            )
        multiplier, target, weight, pair = data[-4:]
        weight, labels = weight / (rms(weight * target) or 1.0), problem.unknowns[unknown]
        calls = [call for relation in problem.relations for call in relation.calls if call.name == unknown]
        fixed = [
            all(set(call.args[a].names()) <= problem.axes.keys() for call in calls)
            for a in range(len(labels))
        ]
        ranges = {variable(axis): ends[a] for a, axis in enumerate(problem.axes)}
        axis_ends = {a: ranges[label] for a, label in enumerate(labels) if label in ranges and fixed[a]}
        periodic = [a for a in axis_ends if list(ranges).index(labels[a]) in problem.periodic]
        return cls(
            unknown,
            labels,
            fixed,
            data[:-4],
            multiplier,
            target,
            weight,
            pair.astype(int),
            ends=axis_ends,
            periodic=periodic,
        )

    @property
    def still(self) -> list[int]:
        return [a for a, fixed in enumerate(self.fixed) if fixed]

    @property
    def moving(self) -> list[int]:
        return [a for a, fixed in enumerate(self.fixed) if not fixed]

    @cached_property
    def size(self) -> float:
        """The typical size of the function's values."""
        return (rms(self.target) or 1.0) / (rms(self.multiplier) or 1.0)

    @cached_property
    def powers(self) -> tuple[Factor, ...]:
        """Each argument's monomials. They are about zero unless the data lies far from it."""
        factors = []
        for s in self.arguments:
            far = abs(s.mean()) > 4 * s.std() > 0 and abs(s).min() > np.ptp(s)
            centre = round(s.mean(), -int(np.floor(np.log10(s.std())))) if far else 0.0
            factors.append(Factor("power", float(centre), rms(s - centre) or 1.0))
        return tuple(factors)

    def standard(self, a: int, kind: str, length: float = 1.0) -> Factor:
        """A family of functions of argument a, centred and scaled to its data."""
        s = self.arguments[a]
        if kind in ("chebyshev", "fourier"):
            low, high = self.ends.get(a, (float(s.min()), float(s.max())))
            return Factor(kind, (low + high) / 2, (high - low) / 2 or 1.0)
        return Factor(kind, float(s.mean()), float(max(s.std(), np.ptp(s) / 7)) or 1.0, length)

    def thinned(self, most: int) -> "Table":
        return self._rows(spaced(len(self.target), most))

    def with_weight(self) -> "Table":
        """Without the rows that have none."""
        return self._rows(np.flatnonzero(self.weight))

    def _rows(self, keep: np.ndarray) -> "Table":
        rows = {name: getattr(self, name)[keep] for name in ("multiplier", "target", "weight", "pair")}
        return replace(self, arguments=self.arguments[:, keep], **rows)

    def regression(self, law: Law) -> Regression:
        """The weighted rows for the features of `law`."""
        features = law.features(self.unknown, list(self.arguments)) * self.multiplier[:, None]
        if not np.isfinite(features).all():
            raise InputError(
                f"A term of {self.unknown} is not finite on the training data. Remove or shift it."
            )
        rows = np.column_stack([features, self.target]) * self.weight[:, None]
        return Regression(
            tuple(rows[self.pair % FOLDS == k] for k in range(min(FOLDS, self.pair.max() + 1))), len(rows)
        )

    def robust(self, law: Law) -> "Table":
        """The table with Cauchy weights against the rows that the features of `law` fit worst.

        Derivatives are poor where the points miss a layer or a corner, and those rows would bias the rest.
        """
        rows = np.column_stack(
            [law.features(self.unknown, list(self.arguments)) * self.multiplier[:, None], self.target]
        )
        rows *= self.weight[:, None]
        damping, few = np.ones(len(rows)), spaced(len(rows), 8 * rows.shape[1] + 300)
        _, amplitude, noise = best_amplitude(r_factor(rows[few]), law.prior, len(few))
        for _ in range(3):
            theta = Ridge(rows[few] * damping[few, None], amplitude * law.prior, noise).theta
            residual = abs(rows[:, -1] - rows[:, :-1] @ theta)
            noise = 1.5 * float(np.median(residual)) + 1e-14
            damping = 1 / np.sqrt(1 + (residual / (2 * noise)) ** 2)
        return replace(self, weight=self.weight * damping)


class TableRegressor:
    """Errors in smoothed derivatives are themselves smooth, so none of the residual counts as random."""

    width, room, thorough, exact = 1500, 1500, False, True

    def __init__(self, table: Table, problem: Problem) -> None:
        self.names, self._table, self._problem = [table.unknown], table, problem

    def regression(self, features: Law) -> Regression:
        regression = self._table.regression(features)
        floor, count = _PRECISION**2 * regression.count, effective_count(regression.count, 1.0)
        return replace(regression, floor=floor, correlation=1.0, effective_count=count)

    def projection(self) -> Projection:
        name, few = self._table.unknown, self._table.thinned(_SCREENED_ROWS)
        gains, target = (few.weight * few.multiplier)[:, None], few.weight * few.target
        return Projection(
            {name: list(few.arguments)},
            lambda _, values: gains * values,
            target,
            effective_count(len(target), 1.0),
            _PRECISION**2 * float(target @ target),
            {name: with_rest(self._problem, name, self._table.arguments)},
        )


def with_rest(problem: Problem, unknown: str, arguments: np.ndarray) -> list[np.ndarray]:
    """The arguments with a point at which every derivative is zero, since a solve sets out from there."""
    return [np.r_[s, 0.0] if order else s for s, order in zip(arguments, argument_orders(problem, unknown))]
