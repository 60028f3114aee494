"""Which readings are outliers: first against step (i)'s smoother, and then against the fitted states."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np
import scipy

from kpde.fitting.noise import NoiseModel
from kpde.fitting.observations import Observations
from kpde.numerics.linalg import rms
from kpde.numerics.noise import Noise
from kpde.numerics.outliers import FALSE_ALARM, POOLED, gross, isolated

Smoothing = TypeVar("Smoothing")

_PASSES = 8
"""Of smoothing without the outliers so far. Large ones hide smaller ones."""
_PLAIN = 0.05
"""Before a law is known, an outlier must be off by this share of its field's spread."""
_FEWEST = 7
_SUSPECT = 2.5
"""Times the other residuals. A fit that bends to an outlier leaves it no further out than that."""
_HARMLESS = 1e-4
"""After that, by this share. Rounding errors have heavy tails."""


def screened(
    observations: Observations,
    smooth: Callable[[np.ndarray], tuple[Smoothing, np.ndarray, Mapping[str, Noise]]],
) -> tuple[Smoothing, NoiseModel]:
    """Step (i) without the outliers, which would bend the smoother and every derivative with it.

    `smooth` takes a mask of rows to leave out. It gives its result, its values at all rows, and the noise.
    Each pass judges all readings anew, so one that was only an outlier's neighbour comes back.
    """
    faults = _flagged(observations, observations.values, lambda grids: list(map(gross, grids)))
    outliers, sharp = faults, np.zeros(len(faults), dtype=bool)
    for sweep in range(_PASSES):
        smoothing, values, fields = smooth(outliers)
        noise = NoiseModel(observations, values, fields, outliers)
        found = _outlying(noise, values, _PLAIN) & ~faults
        if sweep > 1:
            # A spike's neighbours stand out only at first. Three in a row that still do are a sharp feature.
            sharp |= scipy.ndimage.binary_dilation(
                scipy.ndimage.binary_erosion(found, np.ones(3)), np.ones(7)
            )
            found &= ~sharp
        if np.array_equal(found | faults, outliers) and (sweep > 1 or not found.any()):
            break
        outliers = found | faults
    return smoothing, noise


def rescreened(noise: NoiseModel, predicted: np.ndarray) -> NoiseModel:
    """The noise model with its outliers chosen anew against the states, or itself if they stay the same."""
    values = noise.observations.values
    scaled = abs(values - predicted) / noise.deviations(predicted)
    found = noise.outliers & ~(scaled <= 6)
    if noise.of_innovations:
        found &= _not_followed(noise, values - predicted)
    else:
        # Where the smoother follows a reading, its residual is the law's or the solver's.
        rough = abs(values - noise.smoothed) > 0.3 * abs(values - predicted)
        found |= _outlying(noise, predicted, _HARMLESS) & rough & (scaled > 4)
    return noise if np.array_equal(found, noise.outliers) else replace(noise, outliers=found)


def _not_followed(noise: NoiseModel, innovations: np.ndarray) -> np.ndarray:
    """The outliers that are the sensor's. After a kick to the state, the next reading is off too.

    These are the two kinds of Fox (1972).
    """
    found, used = noise.outliers.copy(), np.flatnonzero(noise.usable)
    for row in np.flatnonzero(found & np.isfinite(innovations)):
        following = used[min(int(np.searchsorted(used, row)), len(used) - 1)]
        found[row] = not innovations[following] / innovations[row] > 0.5
    return found


def suspect(noise: NoiseModel, predicted: np.ndarray) -> int | None:
    """The reading that stands out most in a field with too few for `isolated`, if it does at all."""
    observations, worst, found = noise.observations, _SUSPECT, None
    for name, rows in observations.fields.items():
        usable = rows.start + np.flatnonzero((noise.usable & np.isfinite(predicted))[rows])
        if _FEWEST <= len(usable) < POOLED and name not in noise.stated:
            sizes = abs(observations.values - predicted)[usable]
            if (ratio := sizes.max() / (rms(np.sort(sizes)[:-1]) + _HARMLESS * noise.spreads[name])) > worst:
                worst, found = ratio, int(usable[sizes.argmax()])
    return found


def is_outlier(noise: NoiseModel, predicted: np.ndarray, row: int, freedom: Mapping[str, float]) -> bool:
    """By the externally studentised residual of a reading that the fit has left out, with Bonferroni's bound.

    The fit's own error there is taken to be as large as the noise.
    """
    observations = noise.observations
    name = next(name for name, rows in observations.fields.items() if rows.start <= row < rows.stop)
    error = abs(observations.values[row] - predicted[row])
    limit = -scipy.special.stdtrit(max(freedom[name], 1), FALSE_ALARM / 2 / np.count_nonzero(noise.usable))
    return bool(error > max(limit * 2**0.5 * noise.deviations(predicted)[row], _PLAIN * noise.spreads[name]))


def _outlying(noise: NoiseModel, predicted: np.ndarray, least: float) -> np.ndarray:
    """The isolated residuals that are above the share `least` of their field's spread."""
    observations = noise.observations
    residuals = observations.values - predicted
    found = _flagged(observations, residuals / noise.deviations(predicted), isolated)
    for name, rows in observations.fields.items():
        found[rows] &= abs(residuals[rows]) > least * noise.spreads[name]
    return found


def _flagged(
    observations: Observations, column: np.ndarray, test: Callable[[list[np.ndarray]], list[np.ndarray]]
) -> np.ndarray:
    """A field whose noise is stated has no outliers."""
    masks = (
        mask & (name not in observations.problem.noise)
        for name in observations.names
        for mask in test(observations.grids(name, column))
    )
    return np.concatenate([mask.ravel() for mask in masks])
