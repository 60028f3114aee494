"""The readings of a fit: their noise, which of them are wild, and so their weights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kpde.fitting.fields.spikes import SLIGHT, glaring, spikes
from kpde.learners.weak import Record
from kpde.numerics.linalg import rms
from kpde.numerics.noise import Noise, correlation, estimate_noise
from kpde.pairs.data import Pair, Pairs, Samples
from kpde.pairs.geometry import Domain, embedded, observed
from kpde.problem import Problem
from kpde.smoothing import Smoother
from kpde.smoothing.surface import Surface, smooth_surface

Fields = Sequence[Mapping[str, np.ndarray]]

FINEST = 1e-6
"""The stepper's relative error is never held below this."""
_COARSEST = 4e-3
"""Nor above this, however noisy the readings: their number averages noise away, but not that error."""
_PASSES = 4
"""Of smoothing without the spikes so far. Large spikes hide smaller ones."""
SYSTEMATIC = 24
"""An error that is not noise is worth this many independent readings."""
DOUBT = 1.5
"""A misfit counts as noise up to this many times the variance that the smoothing found."""


def _likeness(grids: Sequence[np.ndarray]) -> float:
    """The correlation of neighbouring misses, as a mean over the axes. A miss of zero is no reading."""
    lines = [
        np.concatenate([np.moveaxis(grid, a % grid.ndim, -1).ravel() for grid in grids])
        for a in range(max(grid.ndim for grid in grids))
    ]
    return float(np.mean([correlation(line[line != 0]) for line in lines]))


def smoothed(
    problem: Problem, name: str, given: Samples, domain: Domain, smoother: Smoother
) -> tuple[Surface, np.ndarray]:
    """The field's surface without its spikes, and where those are among its flat values."""
    samples, places = (
        embedded(problem, name, Samples(given.points, v))
        for v in (given.values, np.arange(given.values.size))
    )
    values, aside = samples.values.copy(), np.zeros(given.values.size, dtype=bool)
    if name not in problem.forcing:
        found, usual = (a.ravel() for a in glaring(values.reshape(samples.points.shape)))
        values[found], aside[places.values[found]] = usual[found], True
    for _ in range(_PASSES):
        surface = smooth_surface(problem, name, observed(Samples(samples.points, values)), domain, smoother)
        if name in problem.forcing or surface.dilution > 1:
            break
        fitted = surface.at(samples.points, [0] * len(problem.axes))
        found = spikes((values - fitted).reshape(samples.points.shape), SLIGHT * surface.spread).ravel()
        if np.sum((values - fitted)[found] ** 2) < 0.2 * np.nansum((values - fitted) ** 2):
            break
        values[found], aside[places.values[found]] = fitted[found], True
    return surface, aside


@dataclass(frozen=True, eq=False)
class Weighing:
    """`values` is the model's solution at the pairs' points, or at first the readings themselves.

    `white` is each field's noise as the smoothing found it, which owes nothing to the law. The misfit's
    variance is `excess` times what that explains.
    """

    pairs: Pairs
    white: dict[str, float]
    excess: dict[str, float]
    noise: dict[str, Noise]
    spreads: dict[str, float]
    aside: Fields
    values: Fields

    @classmethod
    def first(cls, problem: Problem, pairs: Pairs, records: Sequence[Record], aside: Fields) -> "Weighing":
        surfaces = {name: [record.surfaces[name] for record in records] for name in problem.measured}
        spreads = {name: rms(np.array([s.spread for s in own])) or 1.0 for name, own in surfaces.items()}
        noise = {
            name: Noise(max(rms(np.array([s.noise for s in own])), 10 * FINEST * spreads[name]))
            for name, own in surfaces.items()
        }
        white = {name: own.constant for name, own in noise.items()}
        values = [{name: pair.fields[name].values for name in problem.solution} for pair in pairs]
        return cls(pairs, white, dict.fromkeys(white, 1.0), noise, spreads, aside, values)

    @cached_property
    def sizes(self) -> list[dict[str, int]]:
        return [{name: len(values) for name, values in own.items()} for own in self.values]

    @cached_property
    def readings(self) -> Fields:
        return [
            {name: np.nan_to_num(pair.fields[name].values) for name in own}
            for pair, own in zip(self.pairs, self.sizes)
        ]

    @cached_property
    def used(self) -> list[dict[str, np.ndarray]]:
        return [
            {name: np.isfinite(pair.fields[name].values + values[name]) & ~aside[name] for name in self.noise}
            for pair, values, aside in zip(self.pairs, self.values, self.aside)
        ]

    @cached_property
    def counts(self) -> dict[str, int]:
        return {name: sum(int(own[name].sum()) for own in self.used) for name in self.noise}

    @cached_property
    def worth(self) -> float:
        """The number of independent readings. However many there are, they repeat the law's own error."""
        count = max(sum(count * self.noise[name].worth(count) for name, count in self.counts.items()), 2)
        return min(
            count, SYSTEMATIC / max(max(noise.correlation for noise in self.noise.values()) ** 2, 1e-12)
        )

    @cached_property
    def trust(self) -> dict[str, float]:
        """What multiplies the weights at a window's start, where the law has had no time to err."""
        return {
            name: (self.excess[name] / noise.worth(self.counts[name])) ** 0.5
            for name, noise in self.noise.items()
        }

    @cached_property
    def weights(self) -> Fields:
        weights = [{name: np.zeros(size) for name, size in own.items()} for own in self.sizes]
        for own, used, values in zip(weights, self.used, self.values):
            for name, noise in self.noise.items():
                own[name][used[name]] = noise.worth(self.counts[name]) ** 0.5 / noise.deviations(
                    values[name][used[name]]
                )
        return weights

    @cached_property
    def level(self) -> float:
        """The noise of the cleanest field, relative to its spread."""
        return min(
            float(noise.deviations(np.array(self.spreads[n]))) / self.spreads[n]
            for n, noise in self.noise.items()
        )

    @property
    def tolerance(self) -> float:
        """The stepper's error that is too small to move the fit."""
        return float(np.clip(self.level / 50, FINEST, _COARSEST))

    def doubting(self, share: float) -> "Weighing":
        """For a law that is expected to miss by this share of the spread, and so needs no finer a solve."""
        noise = {n: Noise(max(own.constant, share * self.spreads[n])) for n, own in self.noise.items()}
        return replace(self, noise=noise)

    def after(self, values: Fields, unknowns: float, error: float) -> "Weighing":
        """The weighing for this solution, which has so many fitted unknowns and this relative error."""
        misses = [{n: p.fields[n].values - own[n] for n in self.noise} for p, own in zip(self.pairs, values)]
        aside = [
            {n: self._spikes(k, n, miss, values[k][n]) for n, miss in own.items()}
            for k, own in enumerate(misses)
        ]
        new = replace(self, aside=aside, values=values)
        freedom, noise = max(1 - unknowns / max(sum(new.counts.values()), 1), 0.3), dict(self.noise)
        excess = dict(self.excess)
        for name in (name for name in noise if new.counts[name]):
            fitted, missed = (
                np.concatenate([a[name][u[name]] for a, u in zip(side, new.used)])
                for side in (values, misses)
            )
            least = max(error, FINEST) * self.spreads[name]
            found = estimate_noise(fitted, missed, least, freedom)
            grids = [
                np.where(used[name], miss[name] / found.deviations(own[name]), 0).reshape(
                    pair.fields[name].points.shape
                )
                for pair, own, miss, used in zip(self.pairs, values, misses, new.used)
            ]
            noise[name] = replace(found, correlation=_likeness(grids) * min(rms(missed) / least, 1) ** 2)
            excess[name] = max(rms(missed) ** 2 / (DOUBT * self.white[name] ** 2 + least**2), 1.0)
        return replace(new, noise=noise, excess=excess)

    def _spikes(self, number: int, name: str, misses: np.ndarray, values: np.ndarray) -> np.ndarray:
        noise, spread = self.noise[name], self.spreads[name]
        least = SLIGHT * spread / float(noise.deviations(np.array(spread)))
        scaled = (misses / noise.deviations(values)).reshape(self.pairs[number].fields[name].points.shape)
        return spikes(scaled, least, self.aside[number][name].reshape(scaled.shape)).ravel()

    def tame(self, number: int) -> Pair:
        """That pair without the readings that are set aside."""
        fields = dict(self.pairs[number].fields)
        for name, aside in self.aside[number].items():
            fields[name] = Samples(fields[name].points, np.where(aside, np.nan, fields[name].values))
        return Pair(fields)

    def differs_from(self, other: "Weighing") -> bool:
        """Whether the weights have changed by enough to move the fit."""
        new, old = (
            np.concatenate([w for own in side.weights for w in own.values()]) for side in (self, other)
        )
        flagged = np.count_nonzero((new == 0) != (old == 0))
        shift = rms(new / (rms(new) or 1.0) - old / (rms(old) or 1.0))
        return bool(flagged > 2e-4 * len(new) or shift > 0.2 or not 1 / 3 < rms(new) / rms(old) < 3)
