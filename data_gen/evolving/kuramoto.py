"""The Kuramoto-Sivashinsky equation u_t = -u u_x - u_xx - viscosity · u_xxxx, from random long waves."""

from math import ceil

import numpy as np

from kpde.data_gen.fourier import Torus
from kpde.data_gen.reference import Fields

WAVES = 10


def solve(draws: np.ndarray, grid: Fields, level: int, viscosity: float) -> Fields:
    space, t = Torus([grid["x"]], (128 * level,)), grid["t"]
    [x], [period], [slope] = space.offsets, space.periods, space.slopes
    sizes, shifts = draws[:, :WAVES, None], draws[:, WAVES : 2 * WAVES, None]
    start = np.sum(sizes * np.cos(2 * np.pi * (np.outer(np.arange(1, WAVES + 1), x / period) + shifts)), 1)

    def advection(modes: np.ndarray) -> np.ndarray:
        return -slope / 2 * space.modes(space.values(modes) ** 2)

    linear = -(slope**2 + viscosity * slope**4).real
    return {"u": space.march(linear, advection, start, t, ceil(90 * level * (t[1] - t[0])))}
