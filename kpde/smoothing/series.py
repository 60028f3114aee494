"""Step (i) for series on one axis, in time linear in their length: Whittaker's smoother.

It is the posterior mean under a prior in which third differences are white. Differences are scaled by the
local spacing, so that log-spaced times are as smooth as even ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from kpde.numerics.linalg import rms
from kpde.numerics.noise import Noise

_ORDER = 3
_STIFFNESS = 10.0 ** np.arange(-2, 12)
"""From interpolation to a window of about 100 samples, beyond which the factorisation loses its digits."""
_KNEE = 1e-3
"""A series of one sign may be smoother in its logarithm, down to this share of its size."""


@dataclass(frozen=True, eq=False)
class Series:
    """Smoothed `values`, one series after another. `window` is the number of samples worth one of them.

    They were smoothed on the scale of the `knee`: see `straightened`.
    """

    values: np.ndarray
    noise: Noise
    window: float
    knee: float = np.inf


def smooth_series(times: Sequence[np.ndarray], values: Sequence[np.ndarray], outliers: np.ndarray) -> Series:
    """The series share their smoothness and their noise, which restricted maximum likelihood chooses."""
    readings, differences = np.concatenate(values), np.vstack([_differences(t) for t in times])
    kept = readings[~outliers]
    knees = [np.inf, _KNEE * (rms(kept) or 1.0)] if kept.min() * kept.max() >= 0 else [np.inf]
    return min((_smoothed(differences, readings, outliers, knee) for knee in knees), key=itemgetter(0))[1]


def _smoothed(
    differences: np.ndarray, readings: np.ndarray, outliers: np.ndarray, knee: float
) -> tuple[float, Series]:
    """Minus twice the log likelihood, and the series."""
    scaled = straightened(readings, knee)
    cost, smooth, level, stiffness = _smoothest(differences, scaled, np.where(outliers, 0.0, 1.0))
    cost += float(np.log1p((readings[~outliers] / knee) ** 2).sum())
    values, size = curved(smooth, knee), rms(readings[~outliers]) or 1.0
    # A smoother that interpolates has not seen the noise, which may then be as large as the differences.
    near = np.lib.stride_tricks.sliding_window_view(
        np.pad(np.where(outliers, smooth, scaled), (0, _ORDER)), _ORDER + 1
    )
    rough = abs(np.sum(differences * near, axis=1))[differences.any(axis=1)]
    level = max(level, 0.3 * float(np.median(rough)) if len(rough) else 0.1 * size, 1e-8 * size)
    window = max(3 * stiffness ** (1 / (2 * _ORDER)), 1.0)
    return cost, Series(values, Noise(level, level / knee), window, knee)


def straightened(values: np.ndarray, knee: float) -> np.ndarray:
    """On the scale that is linear below the knee, and logarithmic above it."""
    return values if np.isinf(knee) else knee * np.arcsinh(values / knee)


def curved(values: np.ndarray, knee: float) -> np.ndarray:
    return values if np.isinf(knee) else knee * np.sinh(np.clip(values / knee, -40, 40))


def _differences(t: np.ndarray) -> np.ndarray:
    """The weights of the difference that starts at each sample: none where the series ends too soon."""
    weights = np.zeros((len(t), _ORDER + 1))
    if len(t) > _ORDER:
        near = np.lib.stride_tricks.sliding_window_view(t, _ORDER + 1)
        gaps = (near[:, :, None] - near[:, None, :]) / (near[:, -1] - near[:, 0])[:, None, None]
        divided = 1 / np.prod(gaps + np.eye(_ORDER + 1), axis=2)
        weights[:-_ORDER] = divided * 2**_ORDER / abs(divided).sum(axis=1, keepdims=True)
    return weights


def _smoothest(
    differences: np.ndarray, readings: np.ndarray, weights: np.ndarray
) -> tuple[float, np.ndarray, float, float]:
    """Minus twice the log likelihood, the smoothed values, the noise's deviation, and the stiffness."""
    count, rank = len(readings), int(differences.any(axis=1).sum())
    band = np.zeros((_ORDER + 1, count + _ORDER))
    for a in range(_ORDER + 1):
        for b in range(a + 1):
            band[a - b, b : count + b] += differences[:, a] * differences[:, b]
    mean, weights = np.average(readings, weights=weights), weights + 1e-9
    centred = np.where(weights > 1e-9, readings - mean, 0.0)
    freedom = max(np.count_nonzero(weights > 1e-9) - (count - rank), 1)

    def tried(stiffness: float) -> tuple[float, float, float, np.ndarray]:
        matrix = stiffness * band[:, :count]
        matrix[0] += weights
        factor = cholesky_banded(matrix, lower=True, check_finite=False)
        smooth = cho_solve_banded((factor, True), weights * centred, check_finite=False)
        near = np.lib.stride_tricks.sliding_window_view(np.pad(smooth, (0, _ORDER)), _ORDER + 1)
        squares = weights @ (centred - smooth) ** 2 + stiffness * np.sum(
            np.sum(differences * near, axis=1) ** 2
        )
        cost = freedom * np.log(squares + 1e-300) + 2 * np.log(factor[0]).sum() - rank * np.log(stiffness)
        return cost, stiffness, float(squares / freedom) ** 0.5, smooth + mean

    coarse = min(map(tried, _STIFFNESS), key=lambda trial: trial[0])
    cost, stiffness, level, smooth = min(
        coarse, tried(coarse[1] * 3), tried(coarse[1] / 3), key=lambda trial: trial[0]
    )
    return cost, smooth, level, stiffness
