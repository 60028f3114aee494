"""The Gaussian kernel exp(−r² / 2ℓ²), with derivatives in closed form."""

import numpy as np
from scipy.linalg import svd

from kpde.spaces.basis import Basis, cosine_rule


class GaussianBasis(Basis):
    """The kernel's eigenfunctions on [0, 1], each scaled by the root of its eigenvalue.

    They are found as combinations of the waves in the kernel's Fourier series, on a period so long and up
    to a frequency so high that both truncations are below rounding.
    """

    def __init__(self, length: float) -> None:
        spacing = 2 * np.pi / (1 + 9 * length)
        self._frequencies = spacing * (np.arange(int(11.5 / length / spacing) + 1) + 0.5)
        density = length / np.sqrt(2 * np.pi) * np.exp(-((self._frequencies * length) ** 2) / 2)
        self._amplitudes = np.sqrt(2 * spacing * density)
        nodes, weights = cosine_rule(2 * len(self._frequencies) + 16)
        waves = np.sqrt(weights)[:, None] * self._waves(nodes, 0)
        _, norms, rotation = svd(waves, full_matrices=False, lapack_driver="gesvd")
        keep = norms > 1e-14
        self._rotation = rotation[keep].T
        super().__init__(norms[keep])

    def _waves(self, x: np.ndarray, order: int) -> np.ndarray:
        phase = np.outer(x - 0.5, self._frequencies) + order * np.pi / 2
        size = self._amplitudes * self._frequencies**order
        return np.hstack([size * np.cos(phase), size * np.sin(phase)])

    def compute(self, x: np.ndarray, order: int) -> np.ndarray:
        return self._waves(x, order) @ self._rotation
