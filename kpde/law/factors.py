"""Families of functions of one argument, from which features are multiplied together."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev


@dataclass(frozen=True)
class Factor:
    """Functions of z = (s − centre) / scale.

    power: zᵏ.
    chebyshev: Tₖ(z), held constant beyond ±1.
    fourier: 1, cos πz, sin πz, cos 2πz and so on.
    gaussian: the eigenfunctions of exp(−(z − z′)² / 2 length²) under a standard normal z (Rasmussen and
        Williams, section 4.3.1). With `deviations` as their prior they make up that kernel.
    """

    kind: str
    centre: float
    scale: float
    length: float = 1.0

    def values(self, s: np.ndarray, count: int) -> np.ndarray:
        """The first `count` functions, of shape (count, points)."""
        z = (s - self.centre) / self.scale
        if self.kind == "chebyshev":
            return chebyshev.chebvander(np.clip(z, -1, 1), count - 1).T
        if self.kind == "fourier":
            return self._waves(z, count)
        values = np.ones((count, len(z)))
        if self.kind == "power":
            for j in range(1, count):
                values[j] = values[j - 1] * z
            return values
        t = 2 * self.rate**0.5 * z
        values[0] = (4 * self.rate) ** 0.25 * np.exp((0.25 - self.rate) * z * z)
        for j in range(1, count):
            values[j] = (t * values[j - 1] - (j - 1) ** 0.5 * values[j - 2]) / j**0.5
        return values

    def slopes(self, s: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The derivatives in s of the functions that have these `values` at s."""
        z, k = (s - self.centre) / self.scale, np.arange(1, len(values))[:, None]
        slopes = np.zeros_like(values)
        if self.kind == "chebyshev" and len(values) > 1:
            slopes += chebyshev.chebder(np.eye(len(values))).T @ values[:-1] * (abs(z) <= 1 + 1e-9)
        elif self.kind == "fourier":
            waves = self._waves(z, len(values) + 1)
            slopes[1::2] = -np.pi * (k[::2] + 1) / 2 * waves[2::2]
            slopes[2::2] = np.pi * k[1::2] / 2 * values[1:-1:2]
        elif self.kind == "power":
            slopes[1:] = k * values[:-1]
        elif self.kind == "gaussian":
            slopes[1:] = 2 * np.sqrt(self.rate * k) * values[:-1]
            slopes += (0.5 - 2 * self.rate) * z * values
        return slopes / self.scale

    @staticmethod
    def _waves(z: np.ndarray, count: int) -> np.ndarray:
        waves, turn, power = np.ones((count + 1, len(z))), np.exp(1j * np.pi * z), np.ones(len(z), complex)
        for k in range(1, count, 2):
            power *= turn
            waves[k], waves[k + 1] = power.real, power.imag
        return waves[:count]

    @property
    def rate(self) -> float:
        return float(np.sqrt(1 + 4 / self.length**2) / 4)

    def deviations(self, count: int) -> np.ndarray:
        """The roots of the Gaussian kernel's first eigenvalues."""
        precision = 0.5 / self.length**2
        total = 0.25 + precision + self.rate
        return np.sqrt(0.5 / total * (precision / total) ** np.arange(count))
