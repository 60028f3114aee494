"""Rows for step (ii) that are integrals of a relation against bumps (after Messenger and Bortz, 2021).

A term is evaluated on the smoothed fields and then integrated, so it need not be in divergence form. One that
is comes out as if its derivatives had been moved onto the bump. For a term f, smoothed fields s, and what
the smoothing makes of a fresh draw of the noise, e:

    2 f(s) − [f(s + e) + f(s − e)] / 2    is free of the noise's bias, exactly so up to cubic terms;
    [f(s + e) − f(s − e)] / 2             is a draw of the noise that is left in the row.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy.sparse import csr_array

from kpde.law import Law
from kpde.law.sites import Call, Site, sites_of
from kpde.learners.table import Table
from kpde.numerics.linalg import rms, spaced
from kpde.pairs.data import Points
from kpde.pairs.geometry import Domain
from kpde.problem import Problem
from kpde.problem.holes import fixed_arguments, holes_of
from kpde.problem.structure import Relation
from kpde.smoothing.surface import Surface
from kpde.spaces.knots import across, along

WIDTHS = (1.7, 1.0, 0.55, 0.3)
"""The bumps' widths that are tried, relative to the one that the fields' own scale suggests."""
_POWER = 8
"""A bump is (1 − s²)⁸, which is close to a normal density whose deviation is a quarter of its reach."""
_OVERSAMPLING = 1.3
"""Points for each spline, so that the product of two noises does not alias onto the bumps."""
_NARROWEST = 6
"""The least reach of a bump, in points."""
_MOST_BUMPS = 30_000
"""Of each width, so that the rows do not grow with the recording."""
_COARSE_POINTS = 12_000
"""In all, for a search that evaluates hundreds of terms many times over."""
_CHUNK = 1_000_000
"""Values of terms that are held at once."""
_NEGLIGIBLE = 1e-7
"""Noise below this share of a field's spread leaves a bias below rounding."""
_SAMPLE = 3000
"""Points that show the arguments' scales and ranges."""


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

    def line(self, problem: Problem, axis: int, share: float = 1.0) -> np.ndarray:
        """Even points that resolve every field, or this share of them."""
        splines = max(surface.bases[axis].size for surface in self.surfaces.values())
        count = max(int(_OVERSAMPLING * splines), 64 if len(problem.axes) < 3 else 36)
        count = max(int(share * count), 3 * _NARROWEST)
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


@dataclass(frozen=True, eq=False)
class Integrand:
    """A relation on one grid. `known` holds its slopes in a law's parameters, then minus its residual."""

    known: np.ndarray
    calls: list[Call]
    bumps: list[np.ndarray]

    def integrals(self, columns: np.ndarray) -> np.ndarray:
        """From (points, columns) to (bumps, columns). Points without a finite residual are left out."""
        columns = np.where(np.isfinite(self.known[:, -1]), columns.T, 0)
        shaped = columns.reshape(len(columns), *(bumps.shape[1] for bumps in self.bumps))
        return across(self.bumps, shaped).reshape(len(columns), -1).T


class _Patch:
    """One site of one record: its variables on an even grid, and the bumps of each width along each axis."""

    def __init__(self, site: Site, record: Record, paces: np.ndarray, points: float, bumps: int) -> None:
        """It has no more than about so many `points`, and so many `bumps` of one width."""
        problem, pins, domain = site.problem, dict(site.pins), record.domain
        self.site, axes = site, range(len(problem.axes))
        free = [len(record.line(problem, a)) for a in axes if a not in pins]
        share = min(points / prod(free), 1) ** (1 / max(len(free), 1))
        self.lines = [
            np.array([domain.lower[a] + pins[a]]) if a in pins else record.line(problem, a, share)
            for a in axes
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
        self.freedom = max(surface.coefficients.size for surface in record.surfaces.values())
        """All widths together hold no more independent rows than a smoothed field has coefficients."""
        self.bumps = [
            [
                _bumps(len(x), pace * np.ptp(x), width, a in problem.periodic)
                for a, (x, pace) in enumerate(zip(self.lines, paces))
            ]
            for width in WIDTHS
        ]
        for own in self.bumps:
            share = min(bumps / prod(b.shape[0] for b in own), 1) ** (1 / max(len(free), 1))
            own[:] = [b[spaced(b.shape[0], int(np.ceil(share * b.shape[0])))] for b in own]

    def rows(self, law: Law, menu: Law, widths: Sequence[int]) -> list[Rows]:
        shape, columns = [len(x) for x in self.lines], len(menu.theta) + 1
        long = int(np.argmax(shape))
        run = max(_CHUNK * shape[long] // (prod(shape) * columns), 1)
        totals = [
            np.zeros((1 + bool(self.echoes), columns, *(bumps.shape[0] for bumps in self.bumps[width])))
            for width in widths
        ]
        for start in range(0, shape[long], run):
            cut = tuple(slice(start, start + run) if a == long else slice(None) for a in range(len(shape)))
            terms = self._terms(law, menu, cut)
            for total, width in zip(totals, widths):
                part, own = terms, self.bumps[width][long][:, cut[long]]
                for a in reversed(range(len(shape))):
                    part = part if a == long else along(self.bumps[width][a].toarray(), part, a + 2)
                if len(met := np.flatnonzero(np.diff(own.indptr))):
                    total[(slice(None),) * (long + 2) + (met,)] += along(own[met], part, long + 2)
        found = []
        for both, width in zip(totals, widths):
            signal, *noise = both.reshape(len(both), columns, -1).swapaxes(1, 2)
            overlap = prod(2 if bumps.shape[0] > 1 else 1 for bumps in self.bumps[width])
            count = max(min(len(signal) / overlap, self.freedom / len(WIDTHS)), 4)
            found.append(Rows(signal, noise[0] if noise else 0 * signal, count))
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

    def integrand(self, law: Law, width: int) -> Integrand:
        values = {name: value.ravel() for name, value in self.values.items()}
        residual = self.site.residual(law, Points(tuple(self.lines)).array, values)
        known = np.column_stack([residual.law_change(law), -residual.value])
        return Integrand(known, residual.calls, [bumps.toarray() for bumps in self.bumps[width]])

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

    def __init__(
        self, problem: Problem, records: Sequence[Record], paces: Sequence[np.ndarray], points: float = np.inf
    ) -> None:
        self.problem, self._records = problem, list(zip(records, paces))
        self.relations = [r for r in problem.relations if holes_of(problem, r)]
        self._patches = [
            _Patch(site, record, pace, points / len(records), max(_MOST_BUMPS // len(records), 100))
            for record, pace in self._records
            for site in sites_of(problem, record.domain)
            if site.relation in self.relations
        ]

    @cached_property
    def coarse(self) -> "WeakForm":
        """The same on few points of a few records. A relation holds at each point, so that adds no bias."""
        records, paces = zip(*(self._records[k] for k in spaced(len(self._records), 4)))
        return WeakForm(self.problem, records, paces, _COARSE_POINTS)

    def integrands(self, relation: Relation, law: Law, width: int) -> list[Integrand]:
        return [patch.integrand(law, width) for patch in self._patches if patch.site.relation == relation]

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
            fixed = fixed_arguments(self.problem, name)
            weight, folds = (
                np.full(data.shape[1], 1 / (rms(data[-1]) or 1.0)),
                np.zeros(data.shape[1], dtype=int),
            )
            tables.append(Table(name, labels, fixed, data[:-2], data[-2], data[-1], weight, folds))
        return tables
