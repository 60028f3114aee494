"""Exponential Runge-Kutta time stepping of fourth order (Cox and Matthews, 2002)."""

from collections.abc import Callable

import numpy as np

from kpde.data_gen.chebyshev import Interval


def march(
    space: Interval,
    diffusivity: float,
    source: np.ndarray,
    reaction: Callable[[np.ndarray], np.ndarray],
    times: np.ndarray,
    substeps: int,
) -> np.ndarray:
    """Solve u_t = diffusivity · u_xx + reaction(u) + source, with u = 0 at the start and at both ends.

    `source` and the argument of `reaction` have the shape (functions, inner nodes). `times` are evenly
    spaced, with `substeps` steps between them. The result has the shape (functions, output points, times).
    """
    eigenvalues, vectors, inverse = space.modes
    step = (times[1] - times[0]) / substeps

    def rate(modes: np.ndarray) -> np.ndarray:
        return (reaction(modes @ vectors.T) + source) @ inverse.T

    advance, history = exponential_step(step * diffusivity * eigenvalues, step, rate), [np.zeros_like(source)]
    for _ in times[1:]:
        v = history[-1]
        for _ in range(substeps):
            v = advance(v)
        history.append(v)
    return space.to_output @ vectors @ np.stack(history, axis=-1)


def exponential_step(
    z: np.ndarray, step: float, rate: Callable[[np.ndarray], np.ndarray]
) -> Callable[[np.ndarray], np.ndarray]:
    """One step of v_t = (z / step) v + rate(v), whose linear part is diagonal and is taken exactly."""
    decay, half_decay = np.exp(z), np.exp(z / 2)
    half, first, middle, last = step * _weights(z)

    def advance(v: np.ndarray) -> np.ndarray:
        at_v = rate(v)
        a = half_decay * v + half * at_v
        at_a = rate(a)
        at_b = rate(half_decay * v + half * at_a)
        at_c = rate(half_decay * a + half * (2 * at_b - at_v))
        return decay * v + first * at_v + middle * (at_a + at_b) + last * at_c

    return advance


def _weights(z: np.ndarray) -> np.ndarray:
    """The scheme's weights, as means over a circle, which avoids cancellation near z = 0.

    For a real z the circle's halves are conjugate, so the upper one is enough.
    """
    real = np.isrealobj(z)
    w = z[..., None] + np.exp(1j * np.pi * (np.arange(16 if real else 32) + 0.5) / 16)
    grown = np.exp(w)
    weights = [
        (np.exp(w / 2) - 1) / w,
        (-4 - w + grown * (4 - 3 * w + w**2)) / w**3,
        2 * (2 + w + grown * (w - 2)) / w**3,
        (-4 - 3 * w - w**2 + grown * (4 - w)) / w**3,
    ]
    means = np.mean(weights, axis=-1)
    return means.real if real else means
