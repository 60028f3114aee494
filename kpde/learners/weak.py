"""Rows for step (ii) that are integrals of a relation against bumps (after Messenger and Bortz, 2021).

A term is evaluated on the smoothed fields and then integrated, so it need not be in divergence form. One that
is comes out as if its derivatives had been moved onto the bump. For a term f, smoothed fields s, and what
the smoothing makes of a fresh draw of the noise, e:

    2 f(s) − [f(s + e) + f(s − e)] / 2    is free of the noise's bias, exactly so up to cubic terms;
    [f(s + e) − f(s − e)] / 2             is a draw of the noise that is left in the row.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np
from scipy.sparse import csr_array

from kpde.law import Law
from kpde.law.sites import Site, sites_of
from kpde.learners.table import Table
from kpde.numerics.linalg import rms, spaced, triangle
from kpde.numerics.regression import FOLDS, Regression
from kpde.pairs.data import Points
from kpde.pairs.geometry import Domain
from kpde.problem import Problem
from kpde.problem.structure import Relation
from kpde.smoothing.surface import Surface
from kpde.spaces.knots import along

WIDTHS = (1.7, 1.0, 0.55, 0.3)
"""The bumps' widths that are tried, relative to the one that the fields' own scale suggests."""
_POWER = 8
"""A bump is (1 − s²)⁸, which is close to a normal density whose deviation is a quarter of its reach."""
_OVERSAMPLING = 1.3
"""Points for each spline, so that the product of two noises does not alias onto the bumps."""
_NARROWEST = 6
"""The least reach of a bump, in points."""
_CHUNK = 1_000_000
_NEGLIGIBLE = 1e-7
_SAMPLE = 3000


@dataclass(frozen=True, eq=False)
class Record:
    """One pair with every field smoothed."""

    domain: Domain
    surfaces: Mapping[str, Surface]

    def span(self, names: Sequence[str], axis: int) -> tuple[float, float]:
        """The part of an axis that is not periodic on which all these fields are known."""
        bases = [basis for name in names if (basis := self.surfaces[name].bases[axis]).size > 1]
        lower, upper = self.domain.lower[axis], self.domain.upper[axis]
        return max([lower, *(b.knots[0] for b in bases)]), min([upper, *(b.knots[-1] for b in bases)])

    def line(self, problem: Problem, axis: int) -> np.ndarray:
        """Even points that resolve every field."""
        splines = max(surface.bases[axis].size for surface in self.surfaces.values())
        count = max(int(_OVERSAMPLING * splines), 64 if len(problem.axes) < 3 else 36)
        lower, upper = self.domain.lower[axis], self.domain.upper[axis]
        if axis not in problem.periodic:
            lower, upper = self.span(list(self.surfaces), axis)
        return lower + (upper - lower) * (np.arange(count) + 0.5) / count

    def paces(self, problem: Problem) -> np.ndarray:
        """Along each axis, the quickest field's slope over its spread, without what noise adds to those."""
        lines = [self.line(problem, a) for a in range(len(problem.axes))]
        inner = Points(tuple(x[len(x) // 20 : -(len(x) // 20)] for x in lines))
        paces = np.zeros(len(lines))
        for name in problem.measured:
            both = self.surfaces[name], self.surfaces[name].echo([0])
            signal, noise = (s.at(inner, [0] * len(lines)).var() for s in both)
            for a, orders in enumerate(np.eye(len(lines), dtype=int).tolist()):
                slope, jitter = (rms(s.at(inner, orders)) ** 2 for s in both)
                paces[a] = max(
                    paces[a], max(slope - jitter, slope / 20) / (max(signal - noise, signal / 20) or 1.0)
                )
        return np.sqrt(paces)


@dataclass(frozen=True, eq=False)
class Rows:
    """[A y] with A δ ≈ y for a change δ in θ, a draw of their noise, and their worth in number."""

    signal: np.ndarray
    noise: np.ndarray
    count: float


class _Patch:
    """One site of one record: its variables on an even grid, and the bumps of each width along each axis."""

    def __init__(self, site: Site, record: Record, paces: np.ndarray) -> None:
        problem, pins, domain = site.problem, dict(site.pins), record.domain
        self.site, axes = site, range(len(problem.axes))
        self.lines = [
            np.array([domain.lower[a] + pins[a]]) if a in pins else record.line(problem, a) for a in axes
        ]
        grid, slots = Points(tuple(self.lines)), site.variables | site.inputs
        self.values = {
            name: record.surfaces[slot.field].at(grid, slot.orders).reshape(grid.shape)
            for name, slot in slots.items()
        }
        echoes = {
            name: surface.echo([k])
            for k, (name, surface) in enumerate(record.surfaces.items())
            if surface.noise > _NEGLIGIBLE * surface.spread
        }
        self.echoes = {
            name: echoes[slot.field].at(grid, slot.orders).reshape(grid.shape)
            for name, slot in slots.items()
            if slot.field in echoes
        }
        self.bumps = [
            [
                _bumps(len(x), pace * np.ptp(x), width, a in problem.periodic)
                for a, (x, pace) in enumerate(zip(self.lines, paces))
            ]
            for width in WIDTHS
        ]

    def rows(self, law: Law, menu: Law, widths: Sequence[int]) -> list[Rows]:
        shape, columns = [len(x) for x in self.lines], len(menu.theta) + 1
        long = int(np.argmax(shape))
        run = max(_CHUNK * shape[long] // (prod(shape) * columns), 1)
        pieces: list[list[np.ndarray]] = [[] for _ in widths]
        for start in range(0, shape[long], run):
            cut = tuple(slice(start, start + run) if a == long else slice(None) for a in range(len(shape)))
            terms = self._terms(law, menu, cut)
            for own, width in zip(pieces, widths):
                own.append(terms)
                for a in reversed(range(len(shape))):
                    if a != long:
                        own[-1] = along(self.bumps[width][a].toarray(), own[-1], a + 2)
        found = []
        for own, width in zip(pieces, widths):
            both = along(self.bumps[width][long], np.concatenate(own, long + 2), long + 2)
            signal, *noise = both.reshape(len(both), columns, -1).swapaxes(1, 2)
            overlap = prod(2 if bumps.shape[0] > 1 else 1 for bumps in self.bumps[width])
            found.append(Rows(signal, noise[0] if noise else 0 * signal, max(len(signal) / overlap, 4)))
        return found

    def _terms(self, law: Law, menu: Law, cut: tuple[slice, ...]) -> np.ndarray:
        """Of shape (signal and noise, columns, *grid). Points at which a term is not finite are left out."""
        grid = Points(tuple(x[part] for x, part in zip(self.lines, cut)))
        draws = []
        for sign in (0, 1, -1) if self.echoes else (0,):
            values = {
                name: (
                    value[cut] + sign * self.echoes[name][cut] if name in self.echoes else value[cut]
                ).ravel()
                for name, value in self.values.items()
            }
            residual = self.site.residual(law, grid.array, values)
            draws.append(np.vstack([residual.law_change(menu).T, -residual.value]))
        if self.echoes:
            draws = [2 * draws[0] - (draws[1] + draws[2]) / 2, (draws[1] - draws[2]) / 2]
        terms = np.array(draws)
        terms[:, :, ~np.isfinite(terms[0].sum(axis=0))] = 0
        return terms.reshape(*terms.shape[:2], *grid.shape)

    def sample(self, law: Law, most: int) -> list[tuple[str, np.ndarray]]:
        """For each call, its arguments, its multiplier and the rest of the line, at some inner points."""
        shape = np.array([len(x) for x in self.lines])
        rim = shape // 20
        index = tuple(
            np.unravel_index(spaced(int(np.prod(shape - 2 * rim)), most), shape - 2 * rim) + rim[:, None]
        )
        coordinates = np.column_stack([x[k] for x, k in zip(self.lines, index)])
        residual = self.site.residual(
            law, coordinates, {name: value[index] for name, value in self.values.items()}
        )
        return [
            (call.name, np.array(np.broadcast_arrays(*call.arguments, call.multiplier, -residual.value)))
            for call in residual.calls
        ]


def _bumps(count: int, turns: float, width: float, periodic: bool) -> csr_array:
    """A row of unit norm for each bump. The fields turn through `turns` radians along the axis."""
    if count == 1:
        return csr_array(np.ones((1, 1)))
    reach = max(width * count * min(4 / max(turns, 1e-9), 0.25), _NARROWEST)
    first, last = (0.0, count - reach / 3) if periodic else (reach - 0.5, count - reach - 0.5)
    centres = np.linspace(first, last, int(3 * (last - first) / reach) + 2)
    index = np.round(centres).astype(int)[:, None] + np.arange(-int(reach) - 1, int(reach) + 2)
    heights = np.maximum(1 - ((index - centres[:, None]) / reach) ** 2, 0) ** _POWER
    heights /= np.linalg.norm(heights, axis=1, keepdims=True)
    starts = np.arange(len(centres) + 1) * index.shape[1]
    return csr_array((heights.ravel(), index.ravel() % count, starts), (len(centres), count))


class WeakForm:
    """The relations that have something to learn, over all records."""

    def __init__(self, problem: Problem, records: Sequence[Record], paces: Sequence[np.ndarray]) -> None:
        self.problem = problem
        self.relations = [r for r in problem.relations if holes_of(problem, r)]
        self._patches = [
            _Patch(site, record, pace)
            for record, pace in zip(records, paces)
            for site in sites_of(problem, record.domain)
            if site.relation in self.relations
        ]

    def rows(self, relation: Relation, law: Law, menu: Law, widths: Sequence[int]) -> list[Rows]:
        """The relation linearised about `law` in the parameters of `menu`, for each of these `WIDTHS`."""
        holes = holes_of(self.problem, relation)
        own = Law(tuple(part for part in menu.parts if part.unknown in holes))
        felt = [part.unknown in holes for part in menu.parts for _ in part.theta]
        with np.errstate(all="ignore"):
            found = [p.rows(law, own, widths) for p in self._patches if p.site.relation == relation]

        def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
            rows = np.zeros((sum(map(len, parts)), len(felt) + 1))
            rows[:, [*felt, True]] = np.vstack(parts)
            return rows

        return [
            Rows(
                joined([r.signal for r in rows]), joined([r.noise for r in rows]), sum(r.count for r in rows)
            )
            for rows in zip(*found)
        ]

    def tables(self, law: Law) -> list[Table]:
        """A pointwise sample for each unknown function, with `law` standing in for the others."""
        tables = []
        for name, labels in self.problem.unknowns.items():
            others = Law(tuple(part for part in law.parts if part.unknown != name))
            own = [p for p in self._patches if name in holes_of(self.problem, p.site.relation)]
            most = max(_SAMPLE // len(own), 20)
            data = np.hstack([rows for p in own for called, rows in p.sample(others, most) if called == name])
            data = data[:, np.isfinite(data).all(axis=0)]
            fixed = [set(label.names()) <= self.problem.axes.keys() for label in labels]
            weight, folds = (
                np.full(data.shape[1], 1 / (rms(data[-1]) or 1.0)),
                np.zeros(data.shape[1], dtype=int),
            )
            tables.append(Table(name, labels, fixed, data[:-2], data[-2], data[-1], weight, folds))
        return tables


def holes_of(problem: Problem, relation: Relation) -> set[str]:
    return {call.name for call in relation.calls} | (problem.constants.keys() & relation.names)


@dataclass(frozen=True, eq=False)
class WeakTable(Table):
    """A table whose regressions have weak rows. Its pointwise sample still gives the arguments' scales."""

    form: WeakForm
    others: Law
    width: int

    @classmethod
    def of(cls, table: Table, form: WeakForm, law: Law, width: int) -> "WeakTable":
        others = Law(tuple(part for part in law.parts if part.unknown != table.unknown))
        return cls(
            **{name: getattr(table, name) for name in Table.__dataclass_fields__},
            form=form,
            others=others,
            width=width,
        )

    def thinned(self, most: int) -> Table:
        """Searches that need many regressions get pointwise ones."""
        return Table(**{name: getattr(self, name) for name in Table.__dataclass_fields__}).thinned(most)

    def regression(self, law: Law) -> Regression:
        own = [r for r in self.form.relations if self.unknown in holes_of(self.form.problem, r)]
        found = [self.form.rows(relation, self.others, law, [self.width])[0] for relation in own]
        rows, count = np.vstack([r.signal for r in found]), sum(r.count for r in found)
        rows *= count**0.5 / (np.linalg.norm(rows[:, -1]) or 1.0)
        return Regression(tuple(triangle(fold) for fold in np.array_split(rows, FOLDS)), int(count))

    def robust(self, law: Law) -> Table:
        return replace(self)
