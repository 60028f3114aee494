"""Features of any stationary kernel, with derivatives from JAX."""

from collections.abc import Callable
from functools import cache

import jax
import numpy as np
from scipy.linalg import eigh

from kpde.spaces.basis import Basis

_CHUNK = 8192  # JAX compiles once for each shape, so every call has this one.


@cache
def _compiled(kernel: Callable, order: int) -> Callable:
    for _ in range(order):
        kernel = jax.grad(kernel)
    return jax.jit(jax.vmap(kernel))


def kernel_derivative(kernel: Callable, offsets: np.ndarray, order: int) -> np.ndarray:
    """The derivative of kernel(|r|) at each signed offset r, in float64."""
    distances = np.zeros(-(-offsets.size // _CHUNK) * _CHUNK)
    distances[: offsets.size] = np.abs(offsets).ravel()
    with jax.enable_x64(True):
        chunks = [np.asarray(_compiled(kernel, order)(chunk)) for chunk in distances.reshape(-1, _CHUNK)]
    return np.concatenate(chunks)[: offsets.size].reshape(offsets.shape) * np.sign(offsets) ** (order % 2)


class AutodiffBasis(Basis):
    """The kernel's scaled eigenfunctions on [0, 1], by Nyström's method on even nodes."""

    def __init__(self, kernel: Callable, length: float) -> None:
        self._kernel, self._length = kernel, length
        self._nodes = np.linspace(0, 1, int(np.clip(6 / length, 256, 1024)) + 1)
        values, vectors = eigh(self._sections(self._nodes, 0))
        keep = np.flatnonzero(values > 1e-15 * values[-1])[::-1]
        self._rotation = vectors[:, keep] / np.sqrt(values[keep])
        super().__init__(np.sqrt(values[keep] / len(self._nodes)))

    def _sections(self, x: np.ndarray, order: int) -> np.ndarray:
        offsets = (x[:, None] - self._nodes) / self._length
        return kernel_derivative(self._kernel, offsets, order) / self._length**order

    def compute(self, x: np.ndarray, order: int) -> np.ndarray:
        return self._sections(x, order) @ self._rotation
