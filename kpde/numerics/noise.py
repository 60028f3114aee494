"""What a field's readings may differ by from the model's values.

reading = value + white noise of variance a² + c |value| + b² value² + smooth model error
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kpde.numerics.linalg import rms

_SHARES = np.array([1.0, 0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-4])
"""The sizes of a that are tried, relative to b times the field's size."""
UNEVEN = 4.0
"""The negative log prior of a variance that is not the same for all readings."""
PATTERNED = 1 / 3
"""Residuals with this correlation are worth half their number, and show a pattern to the eye."""
FEWEST = 24
"""The least effective sample size. With less, no law could beat another where the residual is smooth."""
SMALL_MISFIT = 0.02
"""Below this share of a field's spread, a misfit cannot be seen in a plot."""
NUMERICAL = 4.0
"""The effective sample size of a field's misfit that may be a simulation's own error.

Any term absorbs some of such an error, and a true term removes nearly all of the misfit that it causes. With
this size, a term must cut the misfit to less than half, and an unusual one to a tenth.
"""


@dataclass(frozen=True)
class Noise:
    """a is `constant`, b is `relative`, and c is `counting`, which is 1 for counts.

    `correlation` is the share of the variance that is smooth.
    """

    constant: float
    relative: float = 0.0
    correlation: float = 0.0
    counting: float = 0.0

    def deviations(self, values: np.ndarray | float) -> np.ndarray:
        deviations = np.hypot(self.constant, self.relative * values)
        return np.sqrt(deviations**2 + self.counting * np.abs(values)) if self.counting else deviations

    def white(self) -> "Noise":
        """The part that is not smooth, and so may be the sensor's."""
        share = 1 - self.correlation
        return Noise(self.constant * share**0.5, self.relative * share**0.5, 0.0, self.counting * share)


def effective_count(count: float, correlation: float) -> float:
    """The effective sample size n (1 − ρ) / (1 + ρ) of a first-order autoregression."""
    return min(max(count * (1 - correlation) / (1 + correlation), FEWEST), count)


def may_be_numerical(misfit: float, noise: float, small: float = SMALL_MISFIT) -> bool:
    """Whether a relative misfit is `small`, and yet far above the readings' white noise.

    Time steps or single precision leave such a misfit in simulated data.
    """
    return 20 * noise < misfit < small


def beyond_numerical(ratio: float) -> float:
    """What a misfit of `ratio` times the largest numerical one costs, beside its cost at `NUMERICAL`."""
    return FEWEST * float(np.log(max(ratio, 1.0)))


def bartlett_count(residuals: np.ndarray) -> float:
    """The effective sample size n / Σₖ ρₖ² of a series with any autocorrelation ρ (Bartlett, 1946).

    The lags reach a quarter of the series either way, and chance adds about 1/n to each of their squares.
    """
    count = len(residuals)
    covariances = np.fft.irfft(abs(np.fft.rfft(residuals, 2 * count)) ** 2)[: count // 4 + 1]
    squares = 1 + 2 * np.sum((covariances[1:] / (covariances[0] or 1.0)) ** 2)
    return float(min(count * (1 + 7 / 16) / squares, count))


def independent_readings(values: np.ndarray) -> float:
    """What a signal's readings are worth. Each independent stretch of it has a level and a rate."""
    seen = values[np.isfinite(values)]
    return min(2 * bartlett_count(seen - seen.mean()), len(seen)) if len(seen) else 0.0


def estimate_noise(
    values: np.ndarray, residuals: np.ndarray, least: float = 0.0, smooth: float = 0.0
) -> Noise:
    """The likeliest a and b for these residuals of the model's `values`, whose correlation is `smooth`.

    No deviation is below `least`.
    """
    size, count = rms(values) or 1.0, len(values)
    least = max(least, 1e-14 * size)
    shapes = np.vstack([np.ones(count), (_SHARES[:, None] * size) ** 2 + values**2])
    levels = np.mean((residuals**2 + least**2) / shapes, axis=1)
    costs = np.log(levels) + np.log(shapes).mean(axis=1)
    costs[1:] += 2 * UNEVEN / effective_count(count, smooth)
    best = int(np.argmin(costs))
    level = float(levels[best]) ** 0.5
    if not best:
        return Noise(level, 0.0, smooth)
    return Noise(max(level * _SHARES[best - 1] * size, least), level, smooth)


def neighbour_correlation(grids: Sequence[np.ndarray]) -> float:
    """The correlation of neighbouring residuals as a mean over the axes, or zero where chance explains it.

    Each grid holds one run's residuals, with NaN where there is none.
    """
    found = []
    for axis in range(max(grid.ndim for grid in grids)):
        line = np.concatenate([np.moveaxis(grid, axis % grid.ndim, -1).ravel() for grid in grids])
        line = line[np.isfinite(line)]
        correlation = float(line[1:] @ line[:-1]) / (float(line @ line) or 1.0)
        found.append(min(correlation, 0.9999) if correlation > 2.5 / max(len(line), 1) ** 0.5 else 0.0)
    return float(np.mean(found))
