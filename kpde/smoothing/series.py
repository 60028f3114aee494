"""Step (i) for series on one axis, in time linear in their length: Whittaker's smoother.

It is the posterior mean under a prior in which third differences are white. Differences are scaled by the
local spacing, so that log-spaced times are as smooth as even ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from scipy.linalg import cho_solve_banded, cholesky_banded

from kpde.numerics.linalg import rms
from kpde.numerics.noise import Noise, isolated

_ORDER = 3
_STIFFNESS = 10.0 ** np.arange(-2, 12)
"""From interpolation to a window of about 100 samples, beyond which the factorisation loses its digits."""
_KNEE = 1e-3
"""A series of one sign may be smoother in its logarithm, down to this share of its size."""
_PLAIN = 0.05
"""Before a law is known, a reading is wild only if it is off by this share of the series' spread."""


@dataclass(frozen=True, eq=False)
class Series:
    """Smoothed `values`, one series after another. `window` is the number of samples worth one of them.

    They were smoothed on the scale of the `knee`: see `straightened`.
    """

    values: np.ndarray
    noise: Noise
    wild: np.ndarray
    window: float
    knee: float = np.inf


def smooth_series(times: Sequence[np.ndarray], values: Sequence[np.ndarray]) -> Series:
    """The series share their smoothness and their noise, which restricted maximum likelihood chooses."""
    readings, stuck = np.concatenate(values), np.concatenate([_stuck(series) for series in values])
    differences = np.vstack([_differences(t) for t in times])
    wild, sharp = stuck, np.zeros(len(readings), dtype=bool)
    for sweep in range(8):
        knee = _KNEE * (rms(readings[~wild]) or 1.0)
        one_sign = readings[~wild].min() * readings[~wild].max() >= 0
        series, scaled = min(
            (_smoothed(differences, readings, wild, k) for k in (np.inf, knee)[: 1 + one_sign]),
            key=lambda trial: trial[0],
        )[1:]
        size = float(np.std(readings[~wild]))
        found = stuck | (isolated(scaled) & (abs(readings - series.values) > _PLAIN * size))
        if sweep > 1:
            # A spike makes its neighbours miss only at first. What still misses in a row is a sharp feature.
            sharp |= scipy.ndimage.binary_dilation(
                scipy.ndimage.binary_erosion(found & ~stuck, np.ones(3)), np.ones(7)
            )
            found &= stuck | ~sharp
        if (found == wild).all() and (sweep > 1 or not found.any()):
            break
        wild = found
    return series


def _smoothed(
    differences: np.ndarray, readings: np.ndarray, wild: np.ndarray, knee: float
) -> tuple[float, Series, np.ndarray]:
    """Minus twice the log likelihood, the series, and the misses on the scale where they are alike."""
    scaled = straightened(readings, knee)
    cost, smooth, level, stiffness = _smoothest(differences, scaled, 1.0 * ~wild)
    cost += float(np.log1p((readings[~wild] / knee) ** 2).sum())
    values, size = curved(smooth, knee), rms(readings[~wild]) or 1.0
    # A smoother that interpolates has not seen the noise, which may then be as large as the differences.
    near = np.lib.stride_tricks.sliding_window_view(
        np.pad(np.where(wild, smooth, scaled), (0, _ORDER)), _ORDER + 1
    )
    rough = abs(np.sum(differences * near, axis=1))[differences.any(axis=1)]
    level = max(level, 0.3 * float(np.median(rough)) if len(rough) else 0.1 * size, 1e-8 * size)
    window = max(3 * stiffness ** (1 / (2 * _ORDER)), 1.0)
    return cost, Series(values, Noise(level, level / knee), wild, window, knee), scaled - smooth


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


def _stuck(values: np.ndarray) -> np.ndarray:
    """Runs of one value that the series leaps into or out of: fill values, dropouts and a stuck sensor."""
    stuck, steps = np.zeros(len(values), dtype=bool), np.diff(values)
    if 2 * np.count_nonzero(steps) <= len(steps):
        return stuck
    leap = 8 * np.quantile(abs(steps[steps != 0]), 0.75) if len(steps) else 0.0
    edges = np.flatnonzero(np.diff(np.r_[False, steps == 0, False])).reshape(-1, 2)
    for first, last in edges.tolist():
        leaps = [abs(steps[k]) > leap for k in (first - 1, last) if 0 <= k < len(steps)]
        if all(leaps):
            stuck |= values == values[first]
        elif any(leaps):
            stuck[first + 1 : last + 1] = True
    return stuck
