"""The Korteweg-de Vries equation u_t = -speed · u u_x - u_xxx, from three solitons that overtake."""

from math import ceil

import numpy as np

from kpde.data_gen.fourier import Torus
from kpde.data_gen.reference import Fields


def solve(draws: np.ndarray, grid: Fields, level: int, speed: float) -> Fields:
    space = Torus([grid["x"]], (128 * level,))
    [x], [period] = space.offsets, space.periods
    velocities = np.array([3.0, 1.5, 0.5]) + np.array([1.0, 1.0, 0.5]) * draws[:, :3]
    places = period * (np.array([0.15, 0.3, 0.45]) + 0.1 * draws[:, 3:6])
    start = sum(
        soliton(x - copy * period, velocities[:, [i]], places[:, [i]], speed)
        for i in range(3)
        for copy in range(-2, 3)
    )
    return {"u": evolve(space, np.asarray(start), grid["t"], level, speed)}


def soliton(x: np.ndarray, velocity: np.ndarray, place: np.ndarray, speed: float) -> np.ndarray:
    return 3 * velocity / speed / np.cosh(np.sqrt(velocity) * (x - place) / 2) ** 2


def evolve(space: Torus, start: np.ndarray, t: np.ndarray, level: int, speed: float) -> np.ndarray:
    [slope] = space.slopes
    factor = -speed / 2 * slope

    def advection(modes: np.ndarray) -> np.ndarray:
        return factor * space.modes(space.values(modes) ** 2)

    return space.march(-(slope**3), advection, start, t, ceil(300 * level * (t[1] - t[0])))
