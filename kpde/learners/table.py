"""The data of step (ii): an unknown function's arguments and values at the smoothed pairs' points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kpde.errors import InputError
from kpde.law import Factor, Law
from kpde.law.sites import Site
from kpde.numerics.linalg import rms, spaced, triangle
from kpde.numerics.regression import FOLDS, Regression, Ridge, best_amplitude
from kpde.pairs.data import Points
from kpde.pairs.geometry import scattered
from kpde.problem.expression import Expr
from kpde.smoothing.cases import Case

_MAX_ROWS = 3000


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of multiplier · P(arguments) ≈ target, with the `pair` that each came from and its weight.

    `fixed` marks the arguments that depend on the axes alone. They are `still`, and the others `moving`.
    """

    unknown: str
    labels: tuple[Expr, ...]
    fixed: list[bool]
    arguments: np.ndarray
    multiplier: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    pair: np.ndarray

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
            return Factor(kind, float(s.max() + s.min()) / 2, float(np.ptp(s)) / 2 or 1.0)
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
        damping = np.ones(len(rows))
        _, amplitude, noise = best_amplitude(triangle(rows), law.prior, len(rows))
        for _ in range(3):
            miss = abs(
                rows[:, -1]
                - rows[:, :-1] @ Ridge(rows * damping[:, None], amplitude * law.prior, noise).theta
            )
            noise = 1.5 * float(np.median(miss)) + 1e-14
            damping = 1 / np.sqrt(1 + (miss / (2 * noise)) ** 2)
        return replace(self, weight=self.weight * damping)


def tabulate(cases: Sequence[Case], margin: float = 0.0) -> list[Table]:
    """A table for each unknown function, leaving out the points within `margin` of a box's faces.

    Each pair is weighted by its own size, so that all count alike.
    """
    problem = cases[0].sites[0].problem
    tables = []
    for name, labels in problem.unknowns.items():
        columns, fixed = [], np.ones(len(labels), dtype=bool)
        for i, case in enumerate(cases):
            size = np.mean([case.smoothed[u].size / _typical(cases, u) for u in problem.solution])
            for site in case.sites:
                if site.relation.unknown and site.relation.unknown.name == name:
                    rows = _site_rows(case, site, margin)
                    rows = rows[:, spaced(rows.shape[1], max(_MAX_ROWS // len(cases), 20))]
                    columns.append(np.vstack([rows, np.outer([1 / (size + 0.1), i], np.ones(rows.shape[1]))]))
                    fixed &= site.fixed[0]
        data = np.hstack(columns)
        data = data[:, np.isfinite(data).all(axis=0)]
        if not data.size:
            raise InputError(
                f"{problem.source}: the line with {name} is nowhere finite on the data. Check it."
            )
        multiplier, target, weight, pair = data[-4:]
        weight = weight / (rms(weight * target) or 1.0)
        tables.append(
            Table(name, labels, fixed.tolist(), data[:-4], multiplier, target, weight, pair.astype(int))
        )
    return tables


def _typical(cases: Sequence[Case], name: str) -> float:
    return rms(np.array([case.smoothed[name].size for case in cases])) or 1.0


def _site_rows(case: Case, site: Site, margin: float) -> np.ndarray:
    domain, points = case.domain, max((s.points for s in case.observed.values()), key=lambda p: p.size)
    if site.pins and domain.cloud is not None:
        points = scattered(domain.cloud[domain.on(domain.cloud, site.pins)])
    elif site.pins:
        pinned = {a: np.full(1 if points.grid else points.size, domain.lower[a] + x) for a, x in site.pins}
        points = Points(tuple(pinned.get(a, column) for a, column in enumerate(points.columns)), points.grid)
    elif site.relation.place and domain.boundary is not None:
        points = scattered(domain.boundary)
    slots = site.variables | site.inputs
    values = {name: case.smoothed[slot.field].at(points, slot.orders) for name, slot in slots.items()}
    residual = site.residual(Law(), points.array, values)
    call = residual.calls[0]
    rows = np.vstack([*call.arguments, np.broadcast_to(call.multiplier, points.size), -residual.value])
    inner = np.all(abs((points.array - domain.lower) / domain.widths - 0.5) <= 0.5 - margin + 1e-9, axis=1)
    return rows[:, inner] if inner.any() and not site.relation.place else rows
