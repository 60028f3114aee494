"""The λ-ω system w_t = diffusivity · Δw + w - (1 + i twist) |w|² w for w = u + i v, from four spirals."""

from math import ceil

import numpy as np

from kpde.data_gen.fourier import Torus
from kpde.data_gen.reference import Fields


def solve(draws: np.ndarray, grid: Fields, level: int, diffusivity: float, twist: float) -> Fields:
    space, t = Torus([grid["x"], grid["y"]], (32 * level,) * 2), grid["t"]
    x, y = (2 * np.pi * offset / period for offset, period in zip(space.offsets, space.periods))
    shifts, sizes = 2 * np.pi * draws.T[:4, :, None, None], 0.2 + 0.3 * draws.T[4:6, :, None, None]
    u = np.sin(x + shifts[0]) + sizes[0] * np.sin(2 * y + shifts[1])
    v = np.sin(y + shifts[2]) + sizes[1] * np.sin(2 * x + shifts[3])

    def reaction(modes: np.ndarray) -> np.ndarray:
        u, v = space.values(modes)
        return space.modes(-(u * u + v * v) * np.stack([u - twist * v, v + twist * u]))

    linear = 1 + diffusivity * (space.slopes[0] ** 2 + space.slopes[1] ** 2).real
    u, v = space.march(linear, reaction, np.stack([u, v]), t, ceil(10 * level**2 * (t[1] - t[0])))
    return {"u": u, "v": v}
