"""The weak form on spline-smoothed fields, behind the fit's interface.

Wide test functions have the least noise, and narrow ones tell the terms apart. So all widths are used, each
weighted by the residual that the law leaves in it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from kpde.fitting.noise import NoiseModel
from kpde.fitting.outliers import screened
from kpde.fitting.training import Training
from kpde.fitting.transcriptions.base import FEWEST_POINTS, EquationRows, SmoothedData
from kpde.fitting.transcriptions.smoothed.integrals import WIDTHS, WeakForm
from kpde.fitting.transcriptions.smoothed.runs import SmoothedRun
from kpde.law import Law
from kpde.library.base import Projection, without_nuisance
from kpde.library.table import Table
from kpde.numerics.linalg import column_norms, orthonormal, project_out, r_factor, rms
from kpde.numerics.noise import FEWEST, NUMERICAL, Noise, may_be_numerical
from kpde.numerics.regression import FOLDS, Regression
from kpde.pairs.data import Samples
from kpde.pairs.geometry import Domain, asked_points, embedded, observed
from kpde.problem import Problem
from kpde.problem.calculus import has_diff
from kpde.problem.constraints import without_pressure
from kpde.problem.holes import coupled, holes_of
from kpde.problem.structure import Relation
from kpde.smoothing.cases import field_samples
from kpde.smoothing.pixels import as_pixels
from kpde.smoothing.surface import Surface, smooth_surface
from kpde.trust.texts import percent

NOISE_MARGIN = 1.5
"""A residual counts as noise up to this many times the variance that the smoothing found."""
_FLOOR = 1e-8
"""The share of a line's squares that the recording's own numerical error may have."""
_MISFIT = 0.05
"""A residual of this share of a line's largest term, beyond its noise, is a doubt."""
_WORK = 1e8
"""The most values of the features of groups, unless that leaves room for too few of them."""
_NOISIEST = 0.25
"""Narrow test functions whose rows are more noise than this are left out: their bias could not be undone."""


@dataclass(frozen=True, eq=False)
class Weak(SmoothedData):
    runs: Sequence[SmoothedRun]
    form: WeakForm

    @classmethod
    def of(cls, training: Training) -> tuple[Self, NoiseModel]:
        """Step (i) with splines, but for the fields that stay as they are."""
        problem, observations = training.problem, training.observations
        for name in problem.measured:
            field_samples(problem, training.pairs, name)

        def surface_of(name: str, samples: Samples, domain: Domain) -> Surface:
            if name in training.unsmoothed and samples.points.grid:
                return as_pixels(problem, name, samples, domain)
            return smooth_surface(problem, name, samples, domain, training.smoother)

        forcing = {
            name: [
                surface_of(name, samples, domain)
                for samples, domain in zip(field_samples(problem, training.pairs, name), training.domains)
            ]
            for name in problem.forcing
        }
        last = np.full(len(observations.values), np.nan)

        def smooth(outliers: np.ndarray) -> tuple[dict[str, list[Surface]], np.ndarray, dict[str, Noise]]:
            # The last pass's values stand in for the outliers, so that a grid stays whole.
            values, surfaces = np.where(outliers, last, observations.values), dict[str, list[Surface]]()
            for name in observations.names:
                for pair, domain, rows in zip(training.pairs, training.domains, observations.rows[name]):
                    points = pair.fields[name].points
                    samples = observed(embedded(problem, name, Samples(points, values[rows])))
                    surface = surface_of(name, samples, domain)
                    last[rows] = surface.at(asked_points(problem, name, points), [0] * len(problem.axes))
                    surfaces.setdefault(name, []).append(surface)
            levels = {n: [max(s.noise, 1e-5 * s.spread) for s in by_run] for n, by_run in surfaces.items()}
            return (
                surfaces,
                last.copy(),
                {n: Noise(rms(np.array(by_run)) or 1.0) for n, by_run in levels.items()},
            )

        surfaces, noise = screened(observations, smooth)
        runs = [
            SmoothedRun(
                problem, k, domain, {name: by_run[k] for name, by_run in (surfaces | forcing).items()}
            )
            for k, domain in enumerate(training.domains)
        ]
        return cls(runs, WeakForm(without_pressure(problem) or problem, runs)), noise

    def remarks(self, law: Law) -> tuple[list[str], list[str]]:
        """Of the relation whose residual is furthest above its noise, under the widest test functions."""
        shares = []
        for relation in self.form.relations:
            (rows,) = self.form.rows(relation, law, law, [0])
            largest = np.linalg.norm(rows.signal[:, :-1] * law.outer, axis=0).max(initial=0) or np.inf
            shares.append([np.linalg.norm(matrix[:, -1]) / largest for matrix in (rows.signal, rows.noise)])
        total, noise = max(shares, key=lambda pair: pair[0] ** 2 - NOISE_MARGIN * pair[1] ** 2)
        text = (
            f"The law was fitted in the weak form alone. Its residual there is {percent(total)} of its "
            f"largest term, and the noise explains {percent(min(noise, total))}."
        )
        return ([], [text]) if total**2 - NOISE_MARGIN * noise**2 > _MISFIT**2 else ([text], [])

    def lacks_states(self, problem: Problem) -> bool:
        """Between a few sensors, splines only guess."""
        space = [a for a in range(len(problem.axes)) if a != problem.start_axis]
        surfaces = (run.given[name] for run in self.runs for name in problem.measured)
        return any(surface.fits[a].matrix.shape[0] < FEWEST_POINTS for surface in surfaces for a in space)

    @property
    def settings(self) -> dict[str, Any]:
        return {"weak form": {"widths": list(WIDTHS)}}

    def tables(self, law: Law) -> list[Table]:
        return [WeakTable.on(self.form, name, law) for name in self.form.problem.unknowns]

    def regressors(self, law: Law) -> list["WeakRegressor"]:
        problem = self.form.problem
        return [
            WeakRegressor(
                self.form,
                [name for name in problem.unknowns if name in holes],
                relations,
                law.only_constants(),
            )
            for holes, relations in coupled(problem)
            if holes & problem.unknowns.keys()
        ]

    def equation_rows(self, law: Law, columns: Law, rough: bool = False) -> list[EquationRows]:
        form, widths = (self.form.coarse, [1]) if rough else (self.form, [0, 1])
        found = []
        for rows in (
            rows for relation in form.relations for rows in form.rows(relation, law, columns, widths)
        ):
            squares, noise = (np.sum(matrix[:, -1] ** 2) + 1e-300 for matrix in (rows.signal, rows.noise))
            found.append(
                EquationRows(rows.signal, rows.runs, rows.times, _effective(rows.count, squares, noise))
            )
        return found


def _effective(count: Any, squares: Any, noise: Any) -> Any:
    """The effective sample size of rows with these squares, of which the `noise` is known."""
    return 1 / (1 / count + np.maximum(1 - NOISE_MARGIN * noise / squares, 0) ** 2 / FEWEST)


class WeakRegressor:
    """For the unknown functions of some `relations`."""

    width, thorough, exact = 1500, False, True

    def __init__(
        self, form: WeakForm, names: list[str], relations: Sequence[Relation], constants: Law
    ) -> None:
        self.names, self._form, self._relations, self._constants = names, form, relations, constants
        self.room = int(np.clip(_WORK / form.points, 300, 1500))

    def regression(self, features: Law) -> Regression:
        """The first has the widest test functions alone."""
        columns, count = Law((*features.parts, *self._constants.parts)), len(self._constants.theta)
        blocks = []
        for relation in self._relations:
            for width, rows in enumerate(
                self._form.rows(relation, self._constants, columns, range(len(WIDTHS)))
            ):
                size = np.linalg.norm(rows.signal[:, -1]) or 1.0
                blocks.append(
                    _Block(width, r_factor(rows.signal) / size, r_factor(rows.noise) / size, rows.count)
                )

        def reweighted(theta: np.ndarray) -> Regression:
            return _weighted(blocks, theta, count, self._form.step_error, reweighted)

        widest = [block for block in blocks if not block.width]
        signal, total = np.vstack([block.signal for block in widest]), sum(block.count for block in widest)
        return Regression(
            (without_nuisance(signal, count),),
            int(total),
            _FLOOR * len(widest),
            1.0,
            min(total, 4 * FEWEST),
            reweighted,
        )

    def projection(self) -> Projection:
        """On few points, with one width. Each record has the same weight."""
        records = [
            integrand
            for r in self._relations
            for integrand in self._form.coarse.integrands(r, self._constants, 1)
        ]
        known = [
            np.sum([integrand.integrals(integrand.known) for integrand in record], axis=0)
            for record in records
        ]
        weights = [len(rows) ** 0.5 / (np.linalg.norm(rows[:, -1]) or 1.0) for rows in known]
        stacked = np.vstack([weight * rows for weight, rows in zip(weights, known)])
        spanned = orthonormal(stacked[:, :-1])
        calls = [call for record in records for integrand in record for call in integrand.calls]
        arguments = {
            name: list(
                np.hstack([np.broadcast_arrays(*call.arguments) for call in calls if call.name == name])
            )
            for name in self.names
        }

        def project(name: str, values: np.ndarray) -> np.ndarray:
            parts, start = [], 0
            for record, rows, weight in zip(records, known, weights):
                parts.append(np.zeros((len(rows), values.shape[1])))
                for integrand, call in [
                    (one, call) for one in record for call in one.calls if call.name == name
                ]:
                    some, start = values[start : start + len(integrand.known)], start + len(integrand.known)
                    parts[-1] += weight * integrand.integrals(some * np.reshape(call.multiplier, (-1, 1)))
            return project_out(spanned, np.vstack(parts))

        target = project_out(spanned, stacked[:, -1])
        count = min(4 * FEWEST, len(target) / 4)
        return Projection(arguments, project, target, count, _FLOOR * len(target), arguments, most=600)


@dataclass(frozen=True, eq=False)
class _Block:
    """One relation's rows [A N y] at one width, scaled so that ‖y‖ = 1, and a replicate of their noise."""

    width: int
    signal: np.ndarray
    noise: np.ndarray
    count: float


def _weighted(
    blocks: Sequence[_Block], theta: np.ndarray, constants: int, step_error: float, again: Any
) -> Regression:
    """Each block is weighted by its effective sample size over the squares that θ leaves in it."""
    stacked, first = np.vstack([block.signal for block in blocks if not block.width]), len(theta)
    nuisance, norms = stacked[:, first:-1], column_norms(stacked[:, first:-1])
    changes = np.linalg.lstsq(nuisance / norms, stacked[:, -1] - stacked[:, :first] @ theta)[0] / norms
    combination = np.r_[theta, changes, -1]
    squares = np.array([np.sum((block.signal @ combination) ** 2) for block in blocks]) + 1e-16
    noises = np.array([np.sum((block.noise @ combination) ** 2) for block in blocks])
    used = (noises < _NOISIEST) | np.array([not block.width for block in blocks])
    counts = np.where(used, [block.count for block in blocks], 0.0)
    effective = np.where(used, _effective(np.maximum(counts, 1), squares, noises), 0.0)
    weights = np.sqrt(effective / (squares + _FLOOR))
    signal = r_factor(np.vstack([weight * block.signal for weight, block in zip(weights, blocks)]))
    noise = np.vstack([weight * block.noise for weight, block in zip(weights, blocks)])

    # Noise in the columns biases θ, as in errors-in-variables. Its part of Aᵀ(Aθ − y) is moved into y.
    norms, residual = column_norms(signal[:, :-1]), noise @ combination
    shift = np.linalg.lstsq((signal[:, :-1] / norms).T, noise[:, :-1].T @ residual / norms, rcond=1e-7)[0]
    signal[:, -1] += shift * min(np.linalg.norm(residual) / (np.linalg.norm(shift) or 1.0), 1)
    smooth = np.average(np.maximum(1 - NOISE_MARGIN**2 * noises / squares, 0), weights=effective)
    floor = _FLOOR * float(np.sum(weights**2))
    rows = (without_nuisance(signal, constants),)
    regression = Regression(rows, int(counts.sum()), floor, smooth, effective.sum(), again)
    widest = [k for k, block in enumerate(blocks) if not block.width]
    worst = max(widest, key=squares.__getitem__)
    # Wide test functions average a missing term away as well, so the narrow ones must leave little too.
    is_small = squares[used].max() < _MISFIT**2
    if not (is_small and may_be_numerical(squares[worst] ** 0.5, noises[worst] ** 0.5, _MISFIT)):
        return regression
    # The pattern of such a residual calls for no formula.
    ceiling = effective.sum() * _MISFIT**2 / (squares[worst] + _FLOOR)
    floor += step_error**2 * float(np.sum(weights**2))
    return replace(
        regression, floor=floor, correlation=0.0, effective_count=NUMERICAL * len(widest), ceiling=ceiling
    )


@dataclass(frozen=True, eq=False)
class WeakTable(Table):
    """A table whose regressions have weak rows. Its pointwise sample still gives the arguments' scales."""

    form: WeakForm
    law: Law

    @classmethod
    def on(cls, form: WeakForm, name: str, law: Law) -> "WeakTable":
        return cls(**_fields(form.table(name, law)), form=form, law=law)

    @cached_property
    def _others(self) -> Law:
        return Law(tuple(part for part in self.law.parts if part.unknown != self.unknown))

    @cached_property
    def _weights(self) -> Mapping[Relation, Mapping[int, float]]:
        """For each relation and width in use. Noise in the columns shrinks θ by its square, so few are."""
        form, weights = self.form, {}
        for relation in (r for r in form.relations if self.unknown in holes_of(form.problem, r)):
            left, whole = (
                form.rows(relation, law, Law(), range(len(WIDTHS))) for law in (self.law, self._others)
            )
            weights[relation] = {
                k: (a.count / len(a.signal)) ** 0.5 / (rms(a.signal) or 1.0)
                for k, (a, b) in enumerate(zip(left, whole))
                if not k or rms(a.noise) < 0.1 * rms(b.signal)
            }
        return weights

    def thinned(self, most: int) -> Table:
        """Searches that need many regressions get pointwise ones, unless a flux's values mean
        nothing there."""
        if any(has_diff(relation.residual) for relation in self._weights):
            return self
        return Table(**_fields(self)).thinned(most)

    def regression(self, law: Law) -> Regression:
        blocks = [
            (weight * rows.signal, rows.count)
            for relation, by_width in self._weights.items()
            for weight, rows in zip(
                by_width.values(), self.form.rows(relation, self._others, law, list(by_width))
            )
        ]
        count = sum(count for _, count in blocks)
        size = np.linalg.norm(np.concatenate([rows[:, -1] for rows, _ in blocks])) / count**0.5 or 1.0
        folds = zip(*(np.array_split(rows / size, FOLDS) for rows, _ in blocks))
        return Regression(tuple(r_factor(np.vstack(fold)) for fold in folds), int(count))


def _fields(table: Table) -> dict[str, Any]:
    return {field.name: getattr(table, field.name) for field in fields(Table)}
