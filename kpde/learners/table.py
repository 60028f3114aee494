"""The data of step (ii): an unknown function's arguments and values at the smoothed pairs' points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from kpde.errors import InputError
from kpde.law import Factor, Law
from kpde.learners.lines import lines
from kpde.numerics.linalg import rms, spaced, triangle
from kpde.numerics.regression import FOLDS, Regression, Ridge, best_amplitude
from kpde.problem.expression import Expr, variable
from kpde.smoothing.cases import TrainingCase


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of multiplier · P(arguments) ≈ target, with the `pair` that each came from and its weight.

    `fixed` marks the arguments that depend on the axes alone. They are `still`, and the others `moving`.
    `ends` has the range of each argument that is an axis, which the rows may fall short of.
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
        if kind == "chebyshev":
            low, high = self.ends.get(a, (float(s.min()), float(s.max())))
            return Factor(kind, (low + high) / 2, (high - low) / 2 or 1.0)
        return Factor(kind, float(s.mean()), float(max(s.std(), np.ptp(s) / 7)) or 1.0, length)

    def thinned(self, most: int) -> "Table":
        keep = spaced(len(self.target), most)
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
        _, amplitude, noise = best_amplitude(triangle(rows[few]), law.prior, len(few))
        for _ in range(3):
            theta = Ridge(rows[few] * damping[few, None], amplitude * law.prior, noise).theta
            miss = abs(rows[:, -1] - rows[:, :-1] @ theta)
            noise = 1.5 * float(np.median(miss)) + 1e-14
            damping = 1 / np.sqrt(1 + (miss / (2 * noise)) ** 2)
        return replace(self, weight=self.weight * damping)


def tabulate(cases: Sequence[TrainingCase], margin: float = 0.0, known: Law | None = None) -> list[Table]:
    """A table for each unknown function, leaving out the points within `margin` of a box's faces.

    The constants, and the other functions on its line, are taken from `known`. Each pair is weighted by its
    own size, so that all count alike.
    """
    problem, law = cases[0].sites[0].problem, known or Law()
    columns: dict[str, list[np.ndarray]] = {name: [] for name in problem.unknowns}
    fixed = {name: np.ones(len(labels), dtype=bool) for name, labels in problem.unknowns.items()}
    for line in lines(cases, margin):
        residual = line.site.residual(law, line.coordinates, line.values)
        for call, still in zip(residual.calls, line.site.fixed):
            multiplier = np.broadcast_to(call.multiplier, len(line.pair))
            target = multiplier * law.evaluate(call.name, call.arguments)[0] - residual.value
            columns[call.name].append(
                np.vstack([*call.arguments, multiplier, target, line.weight, line.pair])
            )
            fixed[call.name] &= still
    corners = np.array([corner for case in cases for corner in (case.domain.lower, case.domain.upper)])
    ranges = {variable(axis): (float(x.min()), float(x.max())) for axis, x in zip(problem.axes, corners.T)}
    tables = []
    for name, labels in problem.unknowns.items():
        data = np.hstack(columns[name])
        data = data[:, np.isfinite(data).all(axis=0)]
        if not data.size:
            raise InputError(
                f"{problem.source}: the line with {name} is nowhere finite on the data. Check it."
            )
        multiplier, target, weight, pair = data[-4:]
        weight = weight / (rms(weight * target) or 1.0)
        ends = {a: ranges[label] for a, label in enumerate(labels) if label in ranges and fixed[name][a]}
        tables.append(
            Table(
                name,
                labels,
                fixed[name].tolist(),
                data[:-4],
                multiplier,
                target,
                weight,
                pair.astype(int),
                ends=ends,
            )
        )
    return tables
