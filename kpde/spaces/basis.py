"""Bases of functions on the unit interval."""

from abc import ABC, abstractmethod
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

_CACHED_ENTRIES = 24
_CACHED_VALUES = 50_000


class Basis(ABC):
    """Functions on [0, 1] that are close to orthogonal, with root-mean-square sizes `norms`."""

    def __init__(self, norms: np.ndarray) -> None:
        self.norms = norms
        self._recent: dict[tuple[bytes, int], np.ndarray] = {}

    @abstractmethod
    def compute(self, x: np.ndarray, order: int) -> np.ndarray:
        """The derivatives of this order at x, of shape (points, functions)."""

    def __call__(self, x: np.ndarray, order: int = 0) -> np.ndarray:
        if len(x) * len(self.norms) > _CACHED_VALUES:
            return self.compute(x, order)
        key = (x.tobytes(), order)
        if key not in self._recent:
            if len(self._recent) >= _CACHED_ENTRIES:
                self._recent.clear()
            self._recent[key] = self.compute(x, order)
        return self._recent[key]


class ChebyshevBasis(Basis):
    """Tₖ(2x − 1) for k < size. Size one is the constant."""

    def __init__(self, size: int) -> None:
        super().__init__(np.ones(size))
        self._derivatives: dict[int, np.ndarray] = {}

    def compute(self, x: np.ndarray, order: int) -> np.ndarray:
        size = len(self.norms)
        values = np.cos(np.outer(np.arccos(np.clip(2 * x - 1, -1, 1)), np.arange(size)))
        if order == 0:
            return values
        if order not in self._derivatives:
            self._derivatives[order] = chebyshev.chebder(np.eye(size), order, scl=2)
        derivative = self._derivatives[order]
        return values[:, : len(derivative)] @ derivative


chebyshev_basis = lru_cache(maxsize=64)(ChebyshevBasis)


def cosine_rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [0, 1] that crowd towards the ends, and positive quadrature weights that sum to one."""
    angles = np.pi * (np.arange(size) + 0.5) / size
    return (1 - np.cos(angles)) / 2, np.sin(angles) / np.sin(angles).sum()
