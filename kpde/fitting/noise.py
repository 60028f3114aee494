"""The one noise model: each reading's weight, and how many independent readings they are all worth."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from kpde.fitting.observations import Observations
from kpde.fitting.stated import StatedReadings
from kpde.numerics.linalg import rms
from kpde.numerics.noise import (
    PATTERNED,
    UNEVEN,
    Noise,
    effective_count,
    estimate_noise,
    neighbour_correlation,
)
from kpde.numerics.outliers import POOLED

FOLLOWS = 0.3
"""Solutions that miss by less than this share of the readings' spread, noise aside, have not lost them."""
_MOST_PATTERNED = 400
"""The effective sample size of a field whose residuals have a pattern, however long the record. A term must
then explain a few percent of it, or enough data on any real system would support every term."""


@dataclass(frozen=True, eq=False)
class Misfit:
    """What a minimum says of the noise. Every discretisation reports it in this form.

    Attributes:
        predicted: The states at the observations. NaN where the discretisation does not reach.
        squares: For each field, the part of the cost that scales with its noise.
        freedom: For each field, the degrees of freedom that the states leave to those squares.
        precision: The relative size of the discretisation's error, below which no noise can be seen.
        rest: What the negative log evidence has beside the noise: half of the cost's other squares, and the
            log of the states' prior volume over their posterior's.
        informative: The rows that tell of the law or of the noise, if not all do.
        occam: That log of volumes alone, where the discretisation knows it.
    """

    predicted: np.ndarray
    squares: Mapping[str, float]
    freedom: Mapping[str, float]
    precision: float
    rest: float
    informative: np.ndarray | bool = True
    occam: float = 0.0


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The noise of each field, and the readings that are outliers.

    Attributes:
        smoothed: Step (i)'s values at the observations, which owe nothing to any law.
        by_run: The fields whose noise is in proportion to the size of each run.
        counts: For each field, the readings from which its noise was last estimated.
        stated: The readings of the fields whose noise the user has stated. Those get the plain likelihood.
        fitted: The last fit's values at the observations, about which that likelihood is linearised.
    """

    observations: Observations
    smoothed: np.ndarray
    fields: Mapping[str, Noise]
    outliers: np.ndarray
    by_run: frozenset[str] = frozenset()
    counts: Mapping[str, int] = field(default_factory=dict)
    stated: Mapping[str, StatedReadings] = field(default_factory=dict)
    fitted: np.ndarray | None = None
    of_innovations: ClassVar[bool] = False

    def as_stated(self) -> "NoiseModel":
        """With the problem's own statements in place of what the smoothing found."""
        names = [name for name in self.observations.problem.noise if name in self.fields]
        stated = {name: StatedReadings.of(self.observations, name) for name in names}
        fields = dict(self.fields)
        for name, readings in stated.items():
            fields[name] = readings.noise_at(
                self.level(name) * (1.0 if readings.is_relative else self.sizes[name])
            )
        return replace(self, fields=fields, stated=stated) if stated else self

    def is_known(self, name: str) -> bool:
        """Whether the size of a field's noise is given, and not only its shape."""
        return name in self.stated and self.stated[name].is_known

    def stated_level(self, name: str) -> float:
        """The standard deviation of a stated field's `errors`."""
        return self.stated[name].level_of(self.fields[name])

    @cached_property
    def _working(self) -> tuple[np.ndarray, np.ndarray]:
        """The working response of each row, and for the stated fields its deviation."""
        responses, size = self.observations.values.copy(), len(self.outliers)
        deviations = np.full(size, np.nan)
        for name, readings in self.stated.items():
            if self.fitted is None:
                working, precisions = readings.before_a_fit()
            else:
                fitted = np.where(np.isfinite(self.fitted), self.fitted, self.observations.values)
                working, precisions = readings.working(fitted)
            totals = np.bincount(readings.rows, precisions, size)
            read = np.flatnonzero(totals)
            responses[read] = np.bincount(readings.rows, precisions * working, size)[read] / totals[read]
            deviations[self.observations.fields[name]] = self.fields[name].constant
            deviations[read] = self.stated_level(name) / np.sqrt(totals[read])
        return responses, deviations

    @property
    def responses(self) -> np.ndarray:
        """What the states are fitted to under the `weights`: the readings, unless a noise is stated."""
        return self._working[0] if self.stated else self.observations.values

    def pooled_readings(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean, and its precision: Σ 1/bar² where a noise is stated, and otherwise 1."""
        means, precisions = self.observations.values.copy(), np.ones(len(self.outliers))
        for name, readings in self.stated.items():
            rows = self.observations.fields[name]
            totals = np.bincount(readings.rows, readings.bars**-2, len(means))[rows]
            sums = np.bincount(readings.rows, readings.values * readings.bars**-2, len(means))[rows]
            means[rows], precisions[rows] = sums / np.where(totals, totals, np.nan), totals
        return means, precisions

    def readings_in(self, mask: np.ndarray) -> int:
        """Their number in these rows, with each replicate of a stated field."""
        return sum(
            int(np.count_nonzero(mask[self.stated[name].rows if name in self.stated else rows]))
            for name, rows in self.observations.fields.items()
        )

    def with_each_reading(self, misfit: Misfit, weights: np.ndarray) -> Misfit:
        """A stated field's squares, freedom and density are its readings' own, and not their responses'."""
        used = (weights > 0) & misfit.informative
        squares, freedom, rest = dict(misfit.squares), dict(misfit.freedom), misfit.rest
        for name in (name for name in self.stated if name in squares):
            rows, level = self.observations.fields[name], self.stated_level(name)
            rows = rows.start + np.flatnonzero(used[rows])
            readings = self.stated[name].within(used)
            of_responses = np.sum(((self.responses - misfit.predicted)[rows] * weights[rows]) ** 2)
            of_readings = np.sum((readings.errors(misfit.predicted) / level) ** 2)
            squares[name] = float(max(squares[name] - of_responses, 0) + of_readings)
            freedom[name] = max(freedom[name] + len(readings.rows) - len(rows), 1e-6)
            rest += np.log(weights[rows]).sum() + np.log(level * readings.scales(misfit.predicted)).sum()
        return replace(misfit, squares=squares, freedom=freedom, rest=float(rest))

    @cached_property
    def usable(self) -> np.ndarray:
        return np.isfinite(self.observations.values) & ~self.outliers

    @cached_property
    def sizes(self) -> dict[str, float]:
        """The root mean square of each field."""
        return {name: self._size(rows) or 1.0 for name, rows in self.observations.fields.items()}

    @cached_property
    def spreads(self) -> dict[str, float]:
        """The standard deviation of each field's readings, or a thousandth of its size if that is more."""
        values = self.observations.values
        return {
            name: max(float(np.std(values[rows][self.usable[rows]])), 1e-3 * self.sizes[name])
            for name, rows in self.observations.fields.items()
        }

    @cached_property
    def run_sizes(self) -> dict[str, np.ndarray]:
        """For each field, each run's size over that of all."""
        return {
            name: np.array([self._size(rows) / self.sizes[name] or 1.0 for rows in runs]).clip(1e-2)
            for name, runs in self.observations.rows.items()
        }

    def _size(self, rows: slice) -> float:
        return rms(self.observations.values[rows][self.usable[rows]])

    def levels(self) -> dict[str, tuple[float, float]]:
        """Each solution field's offset and size, for the solvers. A hidden one takes the first field's."""
        values, fields = self.observations.values, self.observations.fields
        seen = {name: level_of(values[rows][self.usable[rows]]) for name, rows in fields.items()}
        return {
            name: seen.get(name, next(iter(seen.values()))) for name in self.observations.problem.solution
        }

    def run_scales(self, name: str) -> np.ndarray:
        """What multiplies a field's noise in each run."""
        return self.run_sizes[name] if name in self.by_run else np.ones(len(self.observations.pairs))

    def level(self, name: str) -> float:
        """A field's typical noise over its size."""
        return float(self.fields[name].deviations(self.sizes[name])) / self.sizes[name]

    def over_spread(self, name: str) -> float:
        """The same over the spread of its readings."""
        return self.level(name) * self.sizes[name] / self.spreads[name]

    def finest(self, name: str) -> float:
        """The least noise of a field's readings over its size, which a solver's error must stay below."""
        if name in self.stated and self.stated[name].is_relative:
            return self.stated_level(name) * self.stated[name].smallest / self.sizes[name]
        return self.level(name)

    def deviations(self, predicted: np.ndarray) -> np.ndarray:
        """The standard deviation of each reading, where the states have these values."""
        deviations = np.empty(len(predicted))
        for name, rows in self.observations.fields.items():
            if name in self.stated:
                deviations[rows] = self._working[1][rows]
            else:
                deviations[rows] = self.fields[name].deviations(predicted[rows])
            if name in self.by_run:
                deviations[rows] *= self.run_sizes[name][self.observations.runs[rows]]
        return deviations

    def weights(self, predicted: np.ndarray) -> np.ndarray:
        """1/σ for each reading. It is zero for a gap, for an outlier, and where nothing is predicted."""
        return np.where(self.usable & np.isfinite(predicted), 1 / self.deviations(predicted), 0.0)

    @cached_property
    def looks_like_noise(self) -> bool:
        """Whether neighbouring readings are unrelated in every field."""
        readings = np.where(self.usable, self.observations.values, np.nan)
        return all(
            neighbour_correlation(self.observations.grids(name, readings - np.nanmean(readings[rows])))
            < PATTERNED
            for name, rows in self.observations.fields.items()
        )

    @property
    def correlation(self) -> float:
        """The share of all residuals that is smooth."""
        return float(np.mean([noise.correlation for noise in self.fields.values()]))

    def effective_share(self, capped: bool = False) -> float:
        """The effective sample size over the number of readings.

        To choose a PDE's terms it is `capped`, since any number of readings repeat the law's own error.
        """
        total = 0.0
        for name, count in self.counts.items():
            correlation = self.fields[name].correlation
            most = (
                _MOST_PATTERNED * max(PATTERNED / correlation, 1) ** 2 if capped and correlation else np.inf
            )
            total += min(effective_count(count, correlation), most)
        return total / sum(self.counts.values()) if total else 1.0

    def updated(self, misfit: Misfit, weights: np.ndarray, parameters: float) -> "NoiseModel":
        """The noise that a minimum under these weights shows, for a law with so many free parameters.

        The residuals give its shape. States that follow the readings shrink them, so the level comes from
        MacKay's (1992) fixed point: at the most evidence, the squares equal their degrees of freedom.
        """
        observations, used = self.observations, (weights > 0) & misfit.informative
        residuals = np.where(used, observations.values - misfit.predicted, np.nan)
        left_to_noise = max(1 - parameters / max(self.readings_in(used), 1), 0.25)
        fields, stated, by_run, counts = dict(self.fields), dict(self.stated), set(), {}
        for name, rows in observations.fields.items():
            if not (kept := np.flatnonzero(used[rows]) + rows.start).size:
                continue
            least = misfit.precision * self.sizes[name]
            squares, floor = misfit.squares[name], self.floor(name, misfit, weights)
            counts[name] = len(kept)
            if readings := self.stated.get(name):
                stated[name] = readings = readings.reshaped(misfit.predicted, used)
                errors = readings.within(used).errors(misfit.predicted)
                level = (errors @ errors / (misfit.freedom[name] * left_to_noise)) ** 0.5
                fields[name] = readings.noise_at(
                    max(level, misfit.precision if readings.is_relative else least)
                )
                continue
            smooth = neighbour_correlation(observations.grids(name, residuals * weights))
            smooth *= min(squares / floor, 1.0)
            # Below the precision the residuals are rounding, whose shape means nothing.
            misses = residuals[kept] if squares > floor else np.full(len(kept), least)
            scales = self.run_sizes[name][observations.runs[kept]]
            shape, scaled = _likeliest_shape(misfit.predicted[kept], misses, scales, 1e-3 * least, smooth)
            variance = (squares + floor) / (misfit.freedom[name] * left_to_noise)
            gain = variance**0.5 / (rms(misses * weights[kept]) or 1.0)
            fields[name] = Noise(max(shape.constant * gain, least), shape.relative * gain, smooth)
            if scaled:
                by_run.add(name)
        few = [
            n
            for n, k in counts.items()
            if k < POOLED and not (n in by_run or n in self.stated or fields[n].relative)
        ]
        fields |= self._shared({name: fields[name] for name in few}, misfit.freedom)
        return replace(
            self,
            fields=fields,
            stated=stated,
            by_run=frozenset(by_run),
            counts=counts,
            fitted=misfit.predicted,
        )

    def _shared(self, fields: Mapping[str, Noise], freedom: Mapping[str, float]) -> dict[str, Noise]:
        """One noise for these fields, relative to their spreads, unless Bartlett's test tells them apart.

        A field of few readings that has its own would be fitted closely at the others' expense.
        """
        if len(fields) < 2:
            return {}
        variances = np.array([(level.constant / self.spreads[name]) ** 2 for name, level in fields.items()])
        counts = np.array([freedom[name] for name in fields])
        common = float(np.average(variances, weights=counts))
        if counts @ np.log(common / variances) / 2 > UNEVEN * (len(fields) - 1):
            return {}
        return {
            name: replace(level, constant=common**0.5 * self.spreads[name]) for name, level in fields.items()
        }

    def floor(self, name: str, misfit: Misfit, weights: np.ndarray) -> float:
        """The part of a field's squares that the discretisation's error would give by itself."""
        if name in self.stated and self.stated[name].is_relative:
            return misfit.freedom[name] * (misfit.precision / self.stated_level(name)) ** 2
        field_weights = weights[self.observations.fields[name]]
        return (
            misfit.freedom[name]
            * (misfit.precision * self.sizes[name] * (rms(field_weights[field_weights > 0]) or 1.0)) ** 2
        )


def level_of(values: np.ndarray) -> tuple[float, float]:
    """A field's mean where it stays far from zero, and its size."""
    return float(values.mean()) if abs(values.mean()) > 2 * values.std() else 0.0, rms(values) or 1.0


def _likeliest_shape(
    values: np.ndarray, residuals: np.ndarray, run_sizes: np.ndarray, least: float, smooth: float
) -> tuple[Noise, bool]:
    """Noise that is constant, grows with the value, or follows each run's size, and whether it is
    the last."""

    def cost(deviations: np.ndarray) -> float:
        return len(values) * float(np.log(rms(residuals / deviations) + 1e-300) + np.log(deviations).mean())

    noise = estimate_noise(values, residuals, least, smooth)
    if cost(run_sizes) + UNEVEN < cost(noise.deviations(values)):
        return Noise(max(rms(residuals / run_sizes), least)), True
    return noise, False
