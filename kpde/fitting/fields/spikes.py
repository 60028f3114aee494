"""Readings of a field that are wild: fill values and glitches, as against a front that the fit misses."""

import numpy as np
from scipy.ndimage import median_filter

from kpde.numerics.noise import wild

_APART = 8.0
"""Times the scatter of its neighbours, by which a wild reading stands out from them."""
SLIGHT = 1e-4
"""Misses of this share of a field's spread are never wild, though all others be smaller still."""


def glaring(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The readings that differ from their neighbours by more than the field's range, and what those suggest.

    This needs no smoothing, which would bend to meet such a reading at an edge.
    """
    axes = [a for a, size in enumerate(values.shape) if size > 4]
    if not axes:
        return np.zeros(values.shape, dtype=bool), values
    padded = [np.pad(values, [(2 * (a == b),) * 2 for b in range(values.ndim)], "reflect") for a in axes]
    shifted = [p.take(np.arange(values.shape[a]) + k, a) for a, p in zip(axes, padded) for k in (0, 1, 3, 4)]
    ordered = np.sort(np.stack(shifted, -1))
    count = np.isfinite(ordered).sum(axis=-1, keepdims=True)
    ranks = count // 4, count // 2, count - 1 - count // 4
    low, middle, high = (np.take_along_axis(ordered, rank, -1)[..., 0] for rank in ranks)
    least = np.maximum(_APART * (high - low), np.ptp(np.nanquantile(values, [0.05, 0.95])))
    return (abs(values - middle) > least) & (count[..., 0] > 4), middle


def spikes(misses: np.ndarray, least: float, known: np.ndarray | bool = False) -> np.ndarray:
    """Which misses are wild both among all and among their neighbours. A front's misses come in company.

    `least` is a floor for their deviation. Those `known` to be wild need not be alone.
    """
    seen = np.isfinite(misses)
    found = np.zeros(misses.shape, dtype=bool)
    found[seen] = wild(misses[seen], least)
    if found.any():
        sizes = np.where(seen, abs(misses), 0)
        lines = [
            median_filter(sizes, 5, mode="mirror", axes=a) for a in range(misses.ndim) if misses.shape[a] > 4
        ]
        found &= known | (sizes > 5 * np.max([0 * sizes, *lines], axis=0))
    return found
