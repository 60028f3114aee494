"""The equations at the points of kernel-smoothed pairs: the paper's steps (i) and (ii).

Marginal likelihood picks the smoothing that best predicts values, and not derivatives. So its length, and
the margin that is left out, are judged by how well a simple law then solves training pairs.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from kpde.fitting.learning import ridge_law
from kpde.fitting.transcriptions.base import EquationRows, SmoothedData
from kpde.law import Law, Part, Product
from kpde.law.sites import Site
from kpde.library.features import monomials, varying
from kpde.library.table import Table, TableRegressor
from kpde.numerics.linalg import rms, spaced
from kpde.pairs.data import Points
from kpde.pairs.geometry import scattered
from kpde.problem import Problem
from kpde.problem.holes import holes_of
from kpde.smoothing import Smoother, smooth_field
from kpde.smoothing.cases import TrainingCase
from kpde.smoothing.design import Smoothed

_STRETCHES = (1.5, 2.25, 3.4)
"""Multiples of the likeliest length. Derivatives want longer ones than values do."""
_MARGINS = (0.1, 1e-3)
"""The share of each axis, at either end, whose one-sided derivatives are left out."""
_GOOD_ENOUGH = 1e-6
"""An error that no other smoothing would improve on enough to matter."""
_MAX_ROWS = 3000
"""Several for each feature of the largest kernel. Smoothed values at more points add little."""
_GRID = 12
"""Points along each axis of the grid that stands in where a box has fewer inner readings than this."""


@dataclass(frozen=True, eq=False)
class Line:
    """A site's variables and inputs at some points of all pairs, with each point's pair and its weight."""

    site: Site
    coordinates: np.ndarray
    values: dict[str, np.ndarray]
    pair: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True, eq=False)
class Pointwise(SmoothedData):
    """`solve_error` judges a law, given the error to beat. Longer lengths are tried if there is a `smoother`.

    If `robust`, the rows that a flexible law fits worst are weighted down.
    """

    cases: Sequence[TrainingCase]
    solve_error: Callable[[Law, float], float]
    smoother: Smoother | None
    robust: bool
    margin: float = _MARGINS[0]

    @property
    def problem(self) -> Problem:
        return self.cases[0].sites[0].problem

    @cached_property
    def _lines(self) -> list[Line]:
        return _lines(self.cases, self.margin)

    @cached_property
    def _tables(self) -> dict[Law, list[Table]]:
        return {}

    def tables(self, law: Law) -> list[Table]:
        if law not in self._tables:
            lines = [(n.site.residual(law, n.coordinates, n.values), n.weight, n.pair) for n in self._lines]
            corners = np.array([c for case in self.cases for c in (case.domain.lower, case.domain.upper)])
            ends = {a: (float(x.min()), float(x.max())) for a, x in enumerate(corners.T)}
            tables = [Table.of(self.problem, name, law, lines, ends) for name in self.problem.unknowns]
            self._tables[law] = (
                [t.robust(_pilot(t, flexible=True)) for t in tables] if self.robust else tables
            )
        return self._tables[law]

    def regressors(self, law: Law) -> list[TableRegressor]:
        return [TableRegressor(table, self.problem) for table in self.tables(law)]

    def equation_rows(self, law: Law, columns: Law, rough: bool = False) -> list[EquationRows]:
        found, axis = [], self.problem.start_axis
        for line in self._lines:
            residual = line.site.residual(law, line.coordinates, line.values)
            rows = np.column_stack([residual.law_change(columns), -residual.value]) * line.weight[:, None]
            times = np.zeros(len(rows)) if axis is None else line.coordinates[:, axis]
            found.append(EquationRows(rows, line.pair, times, len(rows)))
        return found

    def tuned(self, law: Law) -> Self:
        best, least = self, np.inf
        for cases in self._stretched() if self.problem.unknowns else ():
            for margin in _MARGINS if cases is self.cases else [best.margin]:
                trial = replace(self, cases=cases, margin=margin)
                for flexible in (True, False):
                    pilots = [ridge_law(table, _pilot(table, flexible)) for table in trial.tables(law)]
                    parts = tuple(part for source in (*pilots, law.only_constants()) for part in source.parts)
                    if (error := self.solve_error(Law(parts), least)) < 0.98 * least:
                        best, least = trial, error
            if least < _GOOD_ENOUGH or (least < 1 and best.cases is not cases):
                break
        return best

    def _stretched(self) -> Iterator[Sequence[TrainingCase]]:
        """The cases as they are, then with the solution smoothed over longer lengths."""
        yield self.cases
        if self.smoother is None or self.smoother.length is not None:
            return
        for stretch in _STRETCHES:
            fields: dict[str, list[Smoothed]] = {name: [] for name in self.problem.measured}
            for name in fields:
                for pool in [self.cases] if self.smoother.pooled else [[case] for case in self.cases]:
                    lengths = np.minimum(stretch * pool[0].smoothed[name].posterior.lengths, 1e30)
                    samples, domains = [c.observed[name] for c in pool], [c.domain for c in pool]
                    longer = replace(self.smoother, length=lengths.tolist())
                    fields[name] += smooth_field(self.problem, name, samples, domains, longer)
            yield [
                replace(
                    case, smoothed={**case.smoothed, **{name: by_case[i] for name, by_case in fields.items()}}
                )
                for i, case in enumerate(self.cases)
            ]

    @property
    def settings(self) -> dict[str, Any]:
        """The smoothing is the first pair's, where it is not pooled."""
        smoothed = self.cases[0].smoothed
        posteriors = {name: smoothed[name].posterior for name in smoothed if name not in self.problem.hidden}
        smoothing = {
            name: {
                "length": posterior.lengths[np.isfinite(posterior.lengths)].tolist(),
                "nugget": posterior.nugget,
            }
            for name, posterior in posteriors.items()
        }
        return {"smoother": smoothing | {"margin": self.margin}}


def _pilot(table: Table, flexible: bool) -> Law:
    """A linear law or, if `flexible`, a cubic one whose linear coefficients vary slowly."""
    degree = (3 if len(table.moving) < 6 else 2) if flexible else 1
    plain = Product(table.powers, np.array(monomials(table, table.moving, degree)))
    priors = [(plain, 0.1 ** np.maximum(plain.index.sum(axis=1) - 1.0, 0))]
    if flexible and table.still:
        for powers in monomials(table, table.moving, 1)[1:]:
            block = varying(table, powers, {1: 16, 2: 6}.get(len(table.still), 2))
            priors.append((block, 0.3 * 0.6 ** block.index[:, table.still].sum(axis=1)))
    return Law(tuple(Part(table.unknown, block, np.zeros(block.size), prior) for block, prior in priors))


def _lines(cases: Sequence[TrainingCase], margin: float) -> list[Line]:
    problem, found = cases[0].sites[0].problem, dict[tuple, list[Line]]()
    sizes = np.array([[case.smoothed[name].size for name in problem.measured] for case in cases])
    shares = np.mean(sizes / [rms(column) or 1.0 for column in sizes.T], axis=1)
    for i, case in enumerate(cases):
        for site in case.sites:
            if holes_of(problem, site.relation):
                points = _points(case, site)
                inner = _inner(case, points, margin) | bool(site.relation.place)
                rows = np.flatnonzero(inner | ~inner.any())
                rows = rows[spaced(len(rows), max(_MAX_ROWS // len(cases), 20))]
                slots = site.variables | site.inputs
                values = {n: case.smoothed[s.field].at(points, s.orders)[rows] for n, s in slots.items()}
                pair, weight = np.full(len(rows), i), np.full(len(rows), 1 / (shares[i] + 0.1))
                found.setdefault((site.relation,), []).append(
                    Line(site, points.array[rows], values, pair, weight)
                )
    return [
        Line(
            pieces[0].site,
            np.vstack([piece.coordinates for piece in pieces]),
            {name: np.concatenate([piece.values[name] for piece in pieces]) for name in pieces[0].values},
            np.concatenate([piece.pair for piece in pieces]),
            np.concatenate([piece.weight for piece in pieces]),
        )
        for pieces in found.values()
    ]


def _inner(case: TrainingCase, points: Points, margin: float) -> np.ndarray:
    domain = case.domain
    return np.all(abs((points.array - domain.lower) / domain.widths - 0.5) <= 0.5 - margin + 1e-9, axis=1)


def _points(case: TrainingCase, site: Site) -> Points:
    domain, points = case.domain, max((s.points for s in case.observed.values()), key=lambda p: p.size)
    if domain.cloud is not None and domain.boundary is not None:
        if site.pins:
            return scattered(domain.cloud[domain.on(domain.cloud, site.pins)])
        return scattered(domain.boundary) if site.relation.place else points
    if len(domain.widths) > 1 and np.count_nonzero(_inner(case, points, 1e-3)) < _GRID:
        points = Points(tuple(np.linspace(low, high, _GRID) for low, high in zip(domain.lower, domain.upper)))
    pinned = {a: np.full(1 if points.grid else points.size, domain.lower[a] + x) for a, x in site.pins}
    return Points(tuple(pinned.get(a, column) for a, column in enumerate(points.columns)), points.grid)
