"""One standard deviation for the solutions of several laws."""

import numpy as np

_HELD, _REACH = 0.9, 1.645
"""The band that users read: its probability, and its half-width in standard deviations."""
_FARTHEST = 10.0
"""Beyond this many times the solution's size an alternative has blown up, and its distance means nothing."""


def mixed_variance(
    values: np.ndarray, variances: np.ndarray, weights: np.ndarray, scale: float
) -> np.ndarray:
    """About the first row of `values` (laws, points), under laws that have these `weights`.

    It is the mean of variance + distance². There a law is off by `scale` at most, or an unlikely one that
    runs away would set the band. The band is then widened until it reaches 90% of the weight.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        squares = (values - values[0]) ** 2
        ceiling = np.maximum(variances[0], scale**2)
        mean = weights @ np.fmin(squares + variances, ceiling)
        farthest = np.maximum(ceiling, (_FARTHEST * (scale + abs(values[0]).max(initial=0))) ** 2)
        needed = np.fmin(squares / _REACH**2 + variances, farthest)
    order = np.argsort(needed, axis=0)
    last = np.argmax(np.cumsum(weights[order], axis=0) >= _HELD, axis=0)
    points = np.arange(values.shape[1])
    return np.maximum(mean, needed[order[last, points], points])
