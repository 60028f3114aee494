"""A window's unknown start on the nodes of a mesh, which has no waves: polynomials that are
orthonormal there."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import uniform_filter1d

from kpde.fitting.transcriptions.smoothed.runs import SmoothedRun
from kpde.pairs.geometry import scattered
from kpde.solvers.stepping.evolution import Component, Evolution
from kpde.solvers.stepping.mesh import Mesh

_MOST = 300
"""Polynomials for one component. What they miss of the smoothed record stays as it is."""
_BAND = 15
_CLEAR = 4.0
"""Times the noise's power."""


@dataclass(frozen=True, eq=False)
class MeshStart:
    """Each free component is its smoothed `values` plus Σ scale · c · mode, and c is standard normal."""

    evolution: Evolution
    record: SmoothedRun
    time: float
    values: dict[Component, np.ndarray]
    modes: np.ndarray
    scales: dict[Component, np.ndarray]
    precision: np.ndarray

    @classmethod
    def at(
        cls, evolution: Evolution, record: SmoothedRun, time: float, free: Sequence[Component]
    ) -> "MeshStart":
        nodes = evolution.nodes[0]
        modes, points = _polynomials(nodes), evolution.over(scattered(nodes), time)
        values, scales, precisions = {}, {}, [np.empty(0)]
        for part in free:
            surface, orders = record.surfaces[part[0]], evolution.orders(part)
            values[part] = surface.at(points, orders)
            # A rate is as much noisier as the record is quick.
            deviation = (
                max(surface.noise, 1e-7 * surface.spread) * record.frequencies[evolution.time] ** part[1]
            )
            noise = deviation**2 / len(nodes) + 1e-200
            power = uniform_filter1d((values[part] @ modes / len(nodes)) ** 2, _BAND)
            count = int(1.3 * np.flatnonzero(power > _CLEAR * noise).max(initial=0)) + _BAND
            scales[part] = 2 * np.sqrt(np.maximum(power, noise))[:count]
            precisions.append(1 + scales[part] ** 2 / noise)
        return cls(evolution, record, time, values, modes, scales, np.concatenate(precisions))

    @cached_property
    def guess(self) -> np.ndarray:
        return np.zeros(len(self.precision))

    @property
    def components(self) -> list[Component]:
        return list(self.scales)

    def placed(self, mesh: Mesh) -> "PlacedOnMesh":
        base, every = np.zeros(mesh.size), np.arange(mesh.size)
        for part, values in self.values.items():
            base[mesh.spans[part]] = values
        places = np.concatenate([every[:0], *(every[mesh.spans[part]] for part in self.scales)])
        blocks = [self.modes[:, : len(scale)] * scale for scale in self.scales.values()]
        return PlacedOnMesh(base, places, block_diag(np.zeros((0, 0)), *blocks))


@dataclass(frozen=True, eq=False)
class PlacedOnMesh:
    """state = base + expand(c), which changes these `places` of it by `matrix` c."""

    base: np.ndarray
    places: np.ndarray
    matrix: np.ndarray

    def expand(self, rows: np.ndarray) -> np.ndarray:
        states = np.zeros((len(rows), len(self.base)))
        states[:, self.places] = rows @ self.matrix.T
        return states

    def gather(self, states: np.ndarray) -> np.ndarray:
        return states[:, self.places] @ self.matrix


def _polynomials(nodes: np.ndarray) -> np.ndarray:
    """By rising degree, each with a mean square of one."""
    count, axes = min(_MOST, len(nodes) // 2), nodes.shape[1]
    top = int(np.ceil((count * np.prod(range(1, axes + 1))) ** (1 / axes)))
    degrees = np.array(sorted(product(range(top + 1), repeat=axes), key=sum)[:count])
    unit = 2 * (nodes - nodes.min(axis=0)) / np.ptp(nodes, axis=0) - 1
    factors = [
        np.polynomial.legendre.legvander(x, top)[:, axis_degrees]
        for x, axis_degrees in zip(unit.T, degrees.T)
    ]
    return np.linalg.qr(np.prod(factors, axis=0))[0] * len(nodes) ** 0.5
