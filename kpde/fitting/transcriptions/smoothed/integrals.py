"""Rows for step (ii): integrals of a relation against test functions (Messenger and Bortz, 2021).

A flux's derivative is moved onto the test function, so the fields may jump. Any other term is evaluated on
the smoothed fields and then integrated, so it need not be in divergence form. For a term f, smoothed fields
s, and what the smoothing makes of a fresh draw of the noise, e:

    2 f(s) − [f(s + e) + f(s − e)] / 2    is free of the noise's bias, exactly so up to cubic terms;
    [f(s + e) − f(s − e)] / 2             is a draw of the noise that is left in the row.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
from scipy.sparse import csr_array

from kpde.budget import checkpoint
from kpde.fitting.breakpoints import softened_over
from kpde.fitting.transcriptions.smoothed.runs import NARROWEST, SmoothedRun
from kpde.law import Law
from kpde.law.sites import Call, Residual, Site, sites_of
from kpde.library.table import Table
from kpde.numerics.linalg import spaced
from kpde.pairs.data import Points
from kpde.problem import Problem
from kpde.problem.holes import holes_of
from kpde.problem.structure import Relation
from kpde.smoothing.pixels import WIDTH, Pixels
from kpde.spaces.knots import across, along
from kpde.spaces.stencils import differences

WIDTHS = (1.7, 1.0, 0.55, 0.3)
"""The test functions' widths that are tried, relative to the one that the fields' own scale suggests."""
_POWER = 8
"""A test function is (1 − s²)⁸: close to a normal density whose deviation is a quarter of its reach."""
MOST_TESTS = {True: 30_000, False: 3000}
"""Of each width, with noise to average away and without, so that the rows do not grow with the recording."""
_COARSE_POINTS = 12_000
"""In all, for a search that evaluates hundreds of terms many times over."""
_CHUNK = 1_000_000
"""Values of terms that are held at once."""
_SAMPLE = 3000
"""Points that show the arguments' scales and ranges."""


@dataclass(frozen=True, eq=False)
class WeakRows:
    """[A y] with A δ ≈ y for a change δ in θ, a draw of their noise, and how many of them are independent.

    Each row has its run, and the last time that its test function reaches.
    """

    signal: np.ndarray
    noise: np.ndarray
    count: float
    runs: np.ndarray
    times: np.ndarray


@dataclass(frozen=True, eq=False)
class Integrand:
    """A source or a flux on one grid.

    `known` has its Jacobian in a law's parameters, then minus its value.
    """

    known: np.ndarray
    calls: list[Call]
    tests: list[np.ndarray]
    weights: np.ndarray | float
    is_flux: bool

    def integrals(self, columns: np.ndarray) -> np.ndarray:
        """From (points, columns) to (tests, columns). Points without a finite residual are left out."""
        columns = np.where(np.isfinite(self.known[:, -1]), columns.T, 0) * self.weights
        if self.is_flux:
            columns = columns - columns[:, :1]
        shaped = columns.reshape(len(columns), *(tests.shape[1] for tests in self.tests))
        return across(self.tests, shaped).reshape(len(columns), -1).T


class _Patch:
    """One site of one record: its variables on a grid, and the test functions along each axis."""

    def __init__(self, site: Site, record: SmoothedRun, points: float, tests: int) -> None:
        """It has no more than about so many `points`, and so many `tests` of one width."""
        problem, pins, domain = site.problem, dict(site.pins), record.domain
        self.site, self.run, axes = site, record.number, range(len(problem.axes))
        free = [len(record.line(a)) for a in axes if a not in pins]
        share = min(points / prod(free), 1) ** (1 / max(len(free), 1))
        self.lines = [
            np.array([domain.lower[a] + pins[a]]) if a in pins else record.line(a, share) for a in axes
        ]
        grid = Points(tuple(self.lines))
        self._inside = np.broadcast_to(record.inside(grid), grid.shape) if domain.cloud is not None else None
        # A sum over the points would not feel a switch move between two of them.
        half_steps = [np.ptp(x) / max(len(x) - 1, 1) / 2 for x in self.lines]
        site = replace(site, relation=softened_over(problem, site.relation, half_steps))
        # The weight that keeps the test functions inside a cloud would have to be differentiated too.
        self._terms = site.fluxes if self._inside is None else {None: site}
        slots = {
            name: slot
            for term in self._terms.values()
            for name, slot in (term.variables | term.inputs).items()
        }
        self.values, self.replicates = (
            {
                n: fields[slot.field].at(grid, slot.orders).reshape(grid.shape)
                for n, slot in slots.items()
                if slot.field in fields
            }
            for fields in (record.surfaces, record.replicates)
        )
        self.freedom = max(surface.coefficients.size for surface in record.given.values())
        """All widths together hold no more independent rows than a smoothed field has coefficients."""
        self.tests = [
            [
                _test_functions(len(x), frequency * np.ptp(x), width, a in problem.periodic)
                for a, (x, frequency) in enumerate(zip(self.lines, record.frequencies))
            ]
            for width in WIDTHS
        ]
        for fields in self.tests:
            share = min(tests / prod(b.shape[0] for b in fields), 1) ** (1 / max(len(free), 1))
            fields[:] = [b[spaced(b.shape[0], int(np.ceil(share * b.shape[0])))] for b in fields]
        self._slopes = {
            a: differences(self.lines[a], 1, WIDTH, domain.widths[a] * (a in problem.periodic)).matrix()
            for a in self._terms
            if a is not None
        }

        shocked = [
            fields
            for n, fields in record.surfaces.items()
            if n in problem.measured and isinstance(fields, Pixels)
        ]
        self._jumps = sum((fields.jump_variance(grid) for fields in shocked), np.zeros(grid.size)).reshape(
            grid.shape
        )

    def _weights(self, width: int) -> np.ndarray:
        """The rows' inverse deviations, relative to that of a row whose test function meets no jump."""
        if not self._jumps.any():
            return np.ones(1)
        squares = [matrix.multiply(matrix).toarray() for matrix in self.tests[width]]
        means = across([matrix / matrix.sum(axis=1, keepdims=True) for matrix in squares], self._jumps[None])
        return (1 + means.ravel()) ** -0.5

    def _tests_for(self, flux: int | None, width: int) -> list[csr_array]:
        """∫ φ ∂f = −∫ f ∂φ, as a summation by parts."""
        return [
            matrix @ self._slopes[a] if a == flux else matrix for a, matrix in enumerate(self.tests[width])
        ]

    def rows(self, law: Law, features: Law, widths: Sequence[int]) -> list[WeakRows]:
        shape, columns = [len(x) for x in self.lines], len(features.theta) + 1
        long = int(np.argmax(shape))
        run = max(_CHUNK * shape[long] // (prod(shape) * columns), 1)
        totals = [
            np.zeros((1 + bool(self.replicates), columns, *(tests.shape[0] for tests in self.tests[width])))
            for width in widths
        ]
        for flux, site in self._terms.items():
            tests, corner = [self._tests_for(flux, width) for width in widths], None
            for start in range(0, shape[long], run):
                cut = tuple(
                    slice(start, start + run) if a == long else slice(None) for a in range(len(shape))
                )
                checkpoint()
                terms = self._draws(site, law, features, cut)
                if flux is not None:  # So a constant flux gives exactly nothing, and not its rounding.
                    first = terms.reshape(*terms.shape[:2], -1)[..., 0].reshape(
                        -1, columns, *[1] * len(shape)
                    )
                    corner = first if corner is None else corner
                    terms = terms - corner
                for total, matrices in zip(totals, tests):
                    part, in_cut = terms, matrices[long][:, cut[long]]
                    for a in reversed(range(len(shape))):
                        part = part if a == long else along(matrices[a].toarray(), part, a + 2)
                    if len(met := np.flatnonzero(np.diff(in_cut.indptr))):
                        total[(slice(None),) * (long + 2) + (met,)] += along(in_cut[met], part, long + 2)
        found = []
        for both, width in zip(totals, widths):
            signal, *noise = (both.reshape(len(both), columns, -1) * self._weights(width)).swapaxes(1, 2)
            overlap = prod(2 if tests.shape[0] > 1 else 1 for tests in self.tests[width])
            count = max(min(len(signal) / overlap, self.freedom / len(WIDTHS)), 4)
            runs = np.full(len(signal), self.run)
            found.append(
                WeakRows(signal, noise[0] if noise else 0 * signal, count, runs, self._last_times(width))
            )
        return found

    def _last_times(self, width: int) -> np.ndarray:
        axis, shape = self.site.problem.start_axis, [tests.shape[0] for tests in self.tests[width]]
        if axis is None:
            return np.zeros(prod(shape))
        matrix = self.tests[width][axis]
        times = self.lines[axis][np.maximum.reduceat(matrix.indices, matrix.indptr[:-1])]
        return np.broadcast_to(
            np.moveaxis(times.reshape(-1, *[1] * (len(shape) - 1)), 0, axis), shape
        ).ravel()

    def _draws(self, site: Site, law: Law, features: Law, cut: tuple[slice, ...]) -> np.ndarray:
        """Of shape (signal and noise, columns, *grid). Points at which a term is not finite are left out."""
        grid = Points(tuple(x[part] for x, part in zip(self.lines, cut)))
        draws = []
        for sign in (0, 1, -1) if self.replicates else (0,):
            values = {
                name: (
                    value[cut] + sign * self.replicates[name][cut] if name in self.replicates else value[cut]
                ).ravel()
                for name, value in self.values.items()
                if name in site.variables or name in site.inputs
            }
            residual = site.residual(law, grid.array, values)
            draws.append(np.vstack([residual.law_change(features).T, -residual.value]))
        if self.replicates:
            draws = [2 * draws[0] - (draws[1] + draws[2]) / 2, (draws[1] - draws[2]) / 2]
        terms = np.array(draws)
        terms[:, :, ~np.isfinite(terms[0].sum(axis=0))] = 0
        terms = terms.reshape(*terms.shape[:2], *grid.shape)
        return terms if self._inside is None else terms * self._inside[cut]

    def integrands(self, law: Law, width: int) -> list[Integrand]:
        values, found = {name: value.ravel() for name, value in self.values.items()}, []
        weights = 1.0 if self._inside is None else self._inside.ravel()
        for flux, site in self._terms.items():
            residual = site.residual(law, Points(tuple(self.lines)).array, values)
            known = np.column_stack([residual.law_change(law), -residual.value])
            tests = [matrix.toarray() for matrix in self._tests_for(flux, width)]
            found.append(Integrand(known, residual.calls, tests, weights, flux is not None))
        return found

    def samples(self, law: Law, most: int) -> list[Residual]:
        """The source and each flux at some inner points."""
        shape = np.array([len(x) for x in self.lines])
        rim = shape // 20
        index = tuple(
            np.unravel_index(spaced(int(np.prod(shape - 2 * rim)), most), shape - 2 * rim) + rim[:, None]
        )
        if self._inside is not None:
            index = tuple(k[self._inside[index] > 0] for k in index)
        coordinates = np.column_stack([x[k] for x, k in zip(self.lines, index)])
        values = {name: value[index] for name, value in self.values.items()}
        return [site.residual(law, coordinates, values) for site in self._terms.values()]


def _test_functions(count: int, turns: float, width: float, periodic: bool) -> csr_array:
    """A row of unit norm for each test function. The fields turn through `turns` radians along the axis."""
    if count == 1:
        return csr_array(np.ones((1, 1)))
    reach = max(width * count * min(4 / max(turns, 1e-9), 0.25), NARROWEST)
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
        self, problem: Problem, records: Sequence[SmoothedRun], points: float = np.inf, tests: int = 0
    ) -> None:
        """There are about so many `points` at most, and `tests` of each width."""
        tests = tests or MOST_TESTS[any(record.replicates for record in records)]
        self.problem, self._records = problem, records
        self.relations = [r for r in problem.relations if holes_of(problem, r)]
        self._patches = [
            _Patch(site, record, points / len(records), max(tests // len(records), 100))
            for record in records
            for site in sites_of(problem, record.domain)
            if site.relation in self.relations
        ]

    @property
    def step_error(self) -> float:
        return self._records[0].step_error

    @property
    def points(self) -> int:
        """At which a term of one relation is evaluated."""
        return sum(prod(map(len, patch.lines)) for patch in self._patches) // max(len(self.relations), 1)

    @cached_property
    def coarse(self) -> "WeakForm":
        """The same on few points of a few records. A relation holds at each point, so that adds no bias."""
        return WeakForm(
            self.problem, [self._records[k] for k in spaced(len(self._records), 4)], _COARSE_POINTS
        )

    def integrands(self, relation: Relation, law: Law, width: int) -> list[list[Integrand]]:
        """For each record, those whose integrals sum to its rows."""
        return [patch.integrands(law, width) for patch in self._patches if patch.site.relation == relation]

    def rows(self, relation: Relation, law: Law, features: Law, widths: Sequence[int]) -> list[WeakRows]:
        """The relation linearised about `law` in the parameters of `features`, for each of these `WIDTHS`."""
        holes = holes_of(self.problem, relation)
        in_relation = Law(tuple(part for part in features.parts if part.unknown in holes))
        felt = [part.unknown in holes for part in features.parts for _ in part.theta]
        with np.errstate(all="ignore"):
            found = [p.rows(law, in_relation, widths) for p in self._patches if p.site.relation == relation]

        def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
            rows = np.zeros((sum(map(len, parts)), len(felt) + 1))
            rows[:, [*felt, True]] = np.vstack(parts)
            return rows

        return [
            WeakRows(
                joined([r.signal for r in rows]),
                joined([r.noise for r in rows]),
                sum(r.count for r in rows),
                np.concatenate([r.runs for r in rows]),
                np.concatenate([r.times for r in rows]),
            )
            for rows in zip(*found)
        ]

    def table(self, name: str, law: Law) -> Table:
        """A pointwise sample of an unknown function, with `law` standing in for the others."""
        with_function = [
            patch for patch in self._patches if name in holes_of(self.problem, patch.site.relation)
        ]
        samples = [
            r for patch in with_function for r in patch.samples(law, max(_SAMPLE // len(with_function), 20))
        ]
        corners = np.array(
            [c for record in self._records for c in (record.domain.lower, record.domain.upper)]
        )
        ends = {a: (float(x.min()), float(x.max())) for a, x in enumerate(corners.T)}
        return Table.of(
            self.problem, name, law, [(residual, np.ones(1), np.zeros(1)) for residual in samples], ends
        )
