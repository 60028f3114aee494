"""What every route keeps of its training data."""

import numpy as np

from kpde.numerics.linalg import rms, spaced


def level_of(values: np.ndarray) -> tuple[float, float]:
    """A field's mean where it stays far from zero, and its size."""
    return float(values.mean()) if abs(values.mean()) > 2 * values.std() else 0.0, rms(values) or 1.0


def sample_of(arguments: np.ndarray, most: int = 200) -> np.ndarray:
    """Some of the points (arguments, points), with the extremes of each argument among them."""
    return arguments[
        :, [*spaced(arguments.shape[1], most), *arguments.argmin(axis=1), *arguments.argmax(axis=1)]
    ]
