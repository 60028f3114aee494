"""The one noise model: what a field's readings may differ by from the model's values.

reading = value + white noise of variance a² + b² value² + smooth model error, or else a wild value
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from kpde.numerics.linalg import rms

_SHARES = np.array([1.0, 0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-4])
"""The sizes of a that are tried, relative to b times the field's size."""
_PRICE = 4.0
"""The log evidence that a growing variance must gain, so that plain noise stays plain."""
_FALSE_ALARM = 1e-3
"""The chance that any reading of a record with normal noise is taken for wild."""
_NEIGHBOURS = 10
"""Readings on each side of one, among which a few may be wild too without hiding it."""
_FEWEST = 24
"""Smooth model error is worth this many independent readings at least, or no law could beat another."""


@dataclass(frozen=True)
class Noise:
    """a is `constant` and b is `relative`. `correlation` is the share of the variance that is smooth."""

    constant: float
    relative: float = 0.0
    correlation: float = 0.0

    def deviations(self, values: np.ndarray) -> np.ndarray:
        return np.hypot(self.constant, self.relative * values)

    def worth(self, count: int) -> float:
        """What one of `count` readings tells, as a share of what an independent one would."""
        return min(max((1 - self.correlation) / (1 + self.correlation), _FEWEST / max(count, 1)), 1.0)


def estimate_noise(values: np.ndarray, misses: np.ndarray, least: float = 0.0, freedom: float = 1.0) -> Noise:
    """The likeliest noise for these `misses` of the model's `values`, which are in order along a record.

    No deviation is below `least`. `freedom` is the share of the degrees of freedom that the fit has left.
    """
    size = rms(values) or 1.0
    least = max(least, 1e-14 * size)
    squares = misses**2 / freedom + least**2
    shapes = np.vstack([np.ones(len(values)), (_SHARES[:, None] * size) ** 2 + values**2])
    levels = np.mean(squares / shapes, axis=1)
    costs = len(values) * np.log(levels) + np.log(shapes).sum(axis=1)
    scaled = misses / np.sqrt(shapes[np.argmin(costs)])
    smooth = correlation(scaled) * min((rms(misses) / least) ** 2, 1.0)
    costs[1:] += 2 * _PRICE / Noise(1.0, 0.0, smooth).worth(len(values))
    best = int(np.argmin(costs))
    level = float(levels[best]) ** 0.5
    return (
        Noise(max(level * _SHARES[best - 1] * size, least), level, smooth)
        if best
        else Noise(level, 0, smooth)
    )


def is_apiece(misses: np.ndarray, deviations: np.ndarray, shares: np.ndarray) -> bool:
    """Whether deviations in proportion to each record's size, its `shares`, are the likelier ones."""
    before, after = (np.log(rms(misses / d) + 1e-300) + np.log(d).mean() for d in (deviations, shares))
    return bool(np.ptp(shares) and len(misses) * (before - after) > _PRICE)


def correlation(misses: np.ndarray) -> float:
    """The correlation of neighbours, or zero where chance explains it."""
    found = float(misses[1:] @ misses[:-1]) / (float(misses @ misses) or 1.0)
    return min(found, 0.9999) if found > 2.5 / max(len(misses), 1) ** 0.5 else 0.0


def wild(scaled: np.ndarray, least: float = 0.0) -> np.ndarray:
    """Which misses, in units of their deviations, the bulk of the others cannot account for.

    Leaving these out is the maximum-likelihood answer under a mixture of normal noise and a flat tail.
    """
    spread = max(float(np.quantile(abs(scaled), 0.7)) / 1.036, least) if len(scaled) else 1.0
    # Student's quantile, since few misses give their spread only roughly.
    count = max(len(scaled), 3)
    return abs(scaled) > -stdtrit(count / 3, _FALSE_ALARM / 2 / count) * spread


def pooled_worth(noises: Sequence[Noise], counts: Sequence[int]) -> float:
    """`Noise.worth` over several fields."""
    return float(np.average([noise.worth(n) for noise, n in zip(noises, counts)], weights=counts))


def isolated(scaled: np.ndarray) -> np.ndarray:
    """The `wild` misses that their neighbours along the record do not share, as they would model error."""
    if len(scaled) < 2 * _NEIGHBOURS:
        return np.zeros(len(scaled), dtype=bool)
    found = wild(scaled)
    near = np.lib.stride_tricks.sliding_window_view(
        np.pad(abs(scaled), _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1
    )
    found[found] = abs(scaled[found]) > 6 * np.median(near[found], axis=1)
    return found
