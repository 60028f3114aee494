"""The plain likelihood of a field whose noise is stated, in which each replicate is a reading of its own.

It is maximised by iteratively reweighted least squares (McCullagh and Nelder, 1989). At the fitted values m,
each reading y gets a working response z and a weight w such that w²(z − m) is the slope of its log likelihood
in m. The replicates at one point then act as their weighted mean.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from kpde.errors import InputError
from kpde.fitting.observations import Observations
from kpde.numerics.linalg import rms
from kpde.numerics.noise import Noise
from kpde.problem.structure import COUNT_NOISES, DATA, RELATIVE_NOISES

_LEAST = 1e-6
"""A fitted value counts as at least this share of the smallest reading, which keeps its error finite."""
_AWAY = 0.1
"""Away from the readings, a relative noise stops falling at this share of the smallest one's."""


@dataclass(frozen=True, eq=False)
class StatedReadings:
    """The readings of one field, whose `errors` are normal with a standard deviation called the level.

    Attributes:
        kind: What the problem says of the noise.
        rows: The row of the observations that each of the `values` belongs to.
        bars: Each one's stated standard deviation, or 1 where the level is to be fitted.
        left_out: The number of readings whose relative error has no meaning.
    """

    kind: str | float
    rows: np.ndarray
    values: np.ndarray
    bars: np.ndarray
    left_out: int = 0

    @classmethod
    def of(cls, observations: Observations, name: str) -> "StatedReadings":
        kind, source = observations.problem.noise[name], observations.pairs.source
        entries = [pair.fields[name].entries for pair in observations.pairs]
        rows = np.concatenate([run.start + e.places for run, e in zip(observations.rows[name], entries)])
        values = np.concatenate([e.values for e in entries])
        given = np.isfinite(values) & np.isfinite(observations.values[rows])
        bars = np.full(len(values), kind if isinstance(kind, float) else 1.0)
        if kind == DATA:
            bars = _error_bars(observations, name, given)
        left_out = 0
        if kind in RELATIVE_NOISES:
            given &= ~observations.absent[rows]
            if kind == "log" and np.any(values[given] <= 0):
                raise InputError(
                    f"{source}: the noise of {name} is 'log', but a reading is not positive. "
                    "Empty its cell, or state another noise."
                )
            given &= values != 0
            if not given.any():
                raise InputError(
                    f"{source}: {name} is zero throughout, so its noise cannot be '{kind}'. State another."
                )
            left_out = int(np.count_nonzero(np.isfinite(values) & ~given & ~observations.absent[rows]))
        if kind in COUNT_NOISES:
            counts = values[given]
            if len(wrong := counts[(counts < 0) | (abs(counts - counts.round()) > 1e-6 * (1 + counts))]):
                raise InputError(
                    f"{source}: the noise of {name} is '{kind}', but {wrong[0]:g} is no count. Give the "
                    "counts themselves and put any factor in the equation, or state the noise 'combined'."
                )
            return Counts(kind, rows[given], counts, bars[given])
        if kind == "combined":
            size = rms(values[given]) or 1.0
            return Combined(kind, rows[given], values[given], bars[given], knee=size / 10, size=size)
        return cls(kind, rows[given], values[given], bars[given], left_out)

    @property
    def is_known(self) -> bool:
        """Whether the size of the noise is given, and not only its shape."""
        return isinstance(self.kind, float) or self.kind == DATA

    @property
    def is_relative(self) -> bool:
        return self.kind in RELATIVE_NOISES

    @cached_property
    def smallest(self) -> float:
        return float(abs(self.values).min(initial=np.inf))

    def within(self, mask: np.ndarray) -> "StatedReadings":
        """Those of some rows of the observations."""
        kept = mask[self.rows]
        return replace(self, rows=self.rows[kept], values=self.values[kept], bars=self.bars[kept], left_out=0)

    @property
    def parameters(self) -> int:
        """Of the noise, which are fitted."""
        return int(not self.is_known)

    def reshaped(self, predicted: np.ndarray, mask: np.ndarray) -> "StatedReadings":
        """With the likeliest shape of the noise for the rows in the `mask`, if it has one to fit."""
        return self

    def noise_at(self, level: float) -> Noise:
        if self.is_known:
            return Noise(float(np.median(self.bars)))
        return Noise(_AWAY * level * self.smallest, level) if self.is_relative else Noise(level)

    def level_of(self, noise: Noise) -> float:
        """The inverse of `noise_at`."""
        if self.is_known:
            return 1.0
        return noise.relative if self.is_relative else noise.constant

    def scales(self, predicted: np.ndarray) -> np.ndarray:
        """The derivative of each reading in its error, by which its density is divided."""
        if self.kind == "log":
            return self.values
        return self._sizes(predicted) if self.kind == "proportional" else self.bars

    def errors(self, predicted: np.ndarray) -> np.ndarray:
        """The residuals in the form that the noise makes alike. Their standard deviation is the level."""
        if self.kind == "log":
            return np.log(self.values / self._sizes(predicted))
        return (self.values - predicted[self.rows]) / self.scales(predicted)

    def before_a_fit(self) -> tuple[np.ndarray, np.ndarray]:
        """The same as `working`, with each reading standing in for its own fitted value."""
        return self.values, (self.values if self.is_relative else self.bars) ** -2

    def working(self, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each reading's working response, and its squared weight for a level of 1.

        Under `log`, z = y and w² = log(r) / ((r − 1) m²) with r = y/m. Under `proportional` the variance
        tells of m too. Fisher scoring then has z = m + m (e + e² − s²) / (1 + 2s²) and w² = (1 + 2s²) / m²,
        for e = y/m − 1 and s² the mean of e².
        """
        if not self.is_relative:
            return self.values, self.bars**-2
        sizes = self._sizes(predicted)
        if self.kind == "log":
            return self.values, 1 / (sizes**2 * scipy.special.exprel(self.errors(predicted)))
        fitted = np.copysign(sizes, predicted[self.rows])
        errors = self.values / fitted - 1
        variance = np.mean(errors**2)
        information = 1 + 2 * variance
        return fitted * (1 + (errors + errors**2 - variance) / information), information / sizes**2

    def _sizes(self, predicted: np.ndarray) -> np.ndarray:
        return np.maximum(abs(predicted[self.rows]), _LEAST * self.smallest)


@dataclass(frozen=True, eq=False)
class Combined(StatedReadings):
    """The variance a² + b² m², as level² (1 + (m / knee)²) / (1 + (size / knee)²) with the knee a / b.

    So the level is the noise at the readings' typical `size`.
    """

    knee: float = 0.1
    size: float = 1.0

    @property
    def parameters(self) -> int:
        return 2

    def _scales_at(self, values: np.ndarray) -> np.ndarray:
        return np.hypot(self.knee, values) / np.hypot(self.knee, self.size)

    def scales(self, predicted: np.ndarray) -> np.ndarray:
        return self._scales_at(predicted[self.rows])

    def reshaped(self, predicted: np.ndarray, mask: np.ndarray) -> "Combined":
        def cost(log_knee: float) -> float:
            trial = replace(self, knee=self.size * np.exp(log_knee)).within(mask)
            return float(
                np.log(rms(trial.errors(predicted)) + 1e-300) + np.log(trial.scales(predicted)).mean()
            )

        return replace(self, knee=self.size * np.exp(_least(cost, -14, 7)))

    def noise_at(self, level: float) -> Noise:
        relative = level / float(np.hypot(self.knee, self.size))
        return Noise(relative * self.knee, relative)

    def level_of(self, noise: Noise) -> float:
        return float(noise.deviations(self.size))

    def before_a_fit(self) -> tuple[np.ndarray, np.ndarray]:
        return self.values, self._scales_at(self.values) ** -2

    def working(self, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the scale s, g = ∂ log s / ∂m and the level λ, the score is (e/s + g (e² − λ²)) / λ² for the
        error e, and the information is (1/s² + 2 g² λ²) / λ²."""
        fitted, scales, errors = predicted[self.rows], self.scales(predicted), self.errors(predicted)
        slopes, variance = fitted / (self.knee**2 + fitted**2), np.mean(errors**2)
        information = scales**-2 + 2 * slopes**2 * variance
        return fitted + (errors / scales + slopes * (errors**2 - variance)) / information, information


@dataclass(frozen=True, eq=False)
class Counts(StatedReadings):
    """Of the variance m + φ m², with the `dispersion` φ. It is zero for Poisson's distribution.

    The errors are the deviance residuals, whose squares sum to −2 log L but for a part that m leaves alone.
    """

    dispersion: float = 0.0

    @property
    def is_known(self) -> bool:
        return True

    @property
    def parameters(self) -> int:
        return int(self.kind == "negative_binomial")

    def _log_likelihoods(self, means: np.ndarray) -> np.ndarray:
        special, counts = scipy.special, self.values
        shared = special.xlogy(counts, means) - special.gammaln(counts + 1)
        if not self.dispersion:
            return shared - means
        shape = 1 / self.dispersion
        # This is log Γ(y + r) − log Γ(r), in a form that keeps its digits for a large shape r.
        rising = np.where(
            counts > 0, special.gammaln(counts.clip(1)) - special.betaln(counts.clip(1), shape), 0.0
        )
        return shared + rising - counts * np.log(shape) - (counts + shape) * np.log1p(means / shape)

    def _means(self, predicted: np.ndarray) -> np.ndarray:
        return np.maximum(predicted[self.rows], _LEAST)

    def scales(self, predicted: np.ndarray) -> np.ndarray:
        """Those that give a normal density of the errors the counts' own likelihood."""
        return np.exp(-self._log_likelihoods(self.values)) / np.sqrt(2 * np.pi)

    def errors(self, predicted: np.ndarray) -> np.ndarray:
        means = self._means(predicted)
        deviances = 2 * (self._log_likelihoods(self.values) - self._log_likelihoods(means))
        return np.sign(self.values - means) * np.sqrt(deviances.clip(0))

    def reshaped(self, predicted: np.ndarray, mask: np.ndarray) -> "Counts":
        def cost(log_dispersion: float) -> float:
            trial = replace(self, dispersion=np.exp(log_dispersion))
            return -float(trial._log_likelihoods(self._means(predicted))[mask[self.rows]].sum())

        return replace(self, dispersion=np.exp(_least(cost, -16, 5))) if self.parameters else self

    def noise_at(self, level: float) -> Noise:
        """A count of zero still leaves its mean open by about a half."""
        return Noise(0.5, self.dispersion**0.5, counting=1.0)

    def before_a_fit(self) -> tuple[np.ndarray, np.ndarray]:
        return self.values, 1 / (self.values + 0.5)

    def working(self, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means = self._means(predicted)
        return self.values, 1 / (means + self.dispersion * means**2)


def _least(cost: Callable[[float], float], low: float, high: float) -> float:
    """Where a cost is least between these bounds: on a grid first, since it is level towards its ends."""
    start = min(np.arange(low, high + 1.0).tolist(), key=cost)
    bounds = max(start - 1, low), min(start + 1, high)
    return float(scipy.optimize.minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-6}).x)


def _error_bars(observations: Observations, name: str, given: np.ndarray) -> np.ndarray:
    """One for each entry of the field. Those that are `given` must have one."""
    bar, found = observations.problem.error_bars[name], []
    for number, pair in enumerate(observations.pairs, 1):
        count = len(pair.fields[name].entries.values)
        needed, given = given[:count], given[count:]
        bars = pair.fields[bar].entries.values if bar in pair.fields else np.empty(0)
        if len(bars) != count or not np.all(bars[needed] > 0):
            raise InputError(
                f"{observations.pairs.source}: the noise of {name} is 'data', but pair {number} lacks a "
                f"positive {bar} for some of its readings. Give each reading one, or state another noise."
            )
        found.append(bars)
    return np.concatenate(found)
