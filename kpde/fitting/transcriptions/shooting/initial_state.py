"""A window's unknown start: the record's modes that stand above its noise, with its spectrum as prior."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter

from kpde.fitting.transcriptions.shooting.boundaries import dirichlet_ends, lift
from kpde.fitting.transcriptions.smoothed.runs import SmoothedRun
from kpde.law.law import spans
from kpde.solvers.stepping.evolution import Component, Evolution
from kpde.solvers.stepping.mesh import Mesh, SpatialMesh
from kpde.spaces.knots import across

_BAND = 9
"""Neighbouring modes over which the power is averaged."""
_CLEAR = 4.0
"""Times the noise's power. Noise alone reaches it in one band of 25,000."""
_BEYOND = 1.5
"""A whole window shows modes that its first instant hides, up to this many times the last clear one."""
_FINEST = 1e-7
"""The least noise of a mode, relative to the field."""


def _waves(evolution: Evolution, name: str, axis: int, x: np.ndarray, count: int) -> np.ndarray:
    """Waves with a mean square of one: zero at a boundary that fixes the field's value, and flat at
    any other."""
    unit, k = (x - evolution.domain.lower[axis]) / evolution.domain.widths[axis], np.arange(float(count))
    if axis in evolution.problem.periodic:
        angles = 2 * np.pi * np.outer(unit, (k + 1) // 2) - np.pi / 2 * (k % 2)
    else:
        boundaries = dirichlet_ends(evolution, name, axis)
        k += len(boundaries) / 2
        angles = np.pi * np.outer(unit, k) - np.pi / 2 * (0 in boundaries)
    return np.cos(angles) * np.where(k, 2**0.5, 1)


@dataclass(frozen=True, eq=False)
class WindowStart:
    """Each free component is its boundaries' lift plus Σ scale · c · mode, and c is standard normal.

    `seen` holds the smoothed record's modes, and `noise` their variance. If the modes do not reach down to
    the noise, the start is `rough`, and keeps all that they miss of the smoothed record. The values of
    a field that shows no noise are `exact`, and are not fitted.
    """

    evolution: Evolution
    record: SmoothedRun
    time: float
    seen: dict[Component, np.ndarray]
    scales: dict[Component, np.ndarray]
    noise: dict[Component, float]
    rough: bool
    exact: Sequence[Component]

    @classmethod
    def at(
        cls, evolution: Evolution, record: SmoothedRun, time: float, free: Sequence[Component]
    ) -> "WindowStart":
        domain, surfaces = evolution.domain, record.surfaces
        exact = [(name, depth) for name, depth in free if not depth and not surfaces[name].shows_noise]
        free = [part for part in free if part not in exact]
        fits = [[surfaces[name].fits[a] for name in evolution.problem.measured] for a in evolution.space]
        splines = [max(fit.knots.size for fit in axis_fits) for axis_fits in fits]
        counts = [
            min(int(_BEYOND * n), max(fit.matrix.shape[0] for fit in axis_fits))
            for n, axis_fits in zip(splines, fits)
        ]
        lines = [
            domain.lower[a] + domain.widths[a] * (np.arange(2 * n) + 0.5) / (2 * n)
            for a, n in zip(evolution.space, counts)
        ]
        grid, seen, powers, noise, last = evolution.grid(lines, [time]), {}, {}, {}, np.zeros(len(counts))
        for part in free:
            surface = surfaces[part[0]]
            analysis = [
                _waves(evolution, part[0], a, x, n).T / len(x)
                for a, x, n in zip(evolution.space, lines, counts)
            ]
            seen[part], replicate = (
                across(analysis, s.at(grid, evolution.orders(part)).reshape([len(x) for x in lines]) - known)
                for s, known in (
                    (surface, lift(evolution, record, time, part, lines)),
                    (surface.noise_replicate([1]), 0),
                )
            )
            varying = seen[part].copy()
            varying.flat[0] = 0
            powers[part] = np.maximum(uniform_filter(varying**2, _BAND), 0)
            noise[part] = max(
                float(np.mean(replicate[tuple(map(slice, splines))] ** 2)) * surface.dilution,
                _FINEST**2 * np.sum(varying**2),
                1e-200,
            )
            last = np.vstack([last, np.argwhere(powers[part] > _CLEAR * noise[part])]).max(axis=0)
        periodic = evolution.problem.periodic
        rough = any(k >= n - _BAND and a not in periodic for a, k, n in zip(evolution.space, last, counts))
        reach = _BEYOND * last + _BAND / 2
        box = tuple(slice(int(n)) for n in reach)
        scales = {part: 2 * np.sqrt(np.maximum(powers[part], noise[part]))[box] for part in free}
        for part in free:
            scales[part].flat[0] += 2 * abs(seen[part].flat[0])
        seen = {part: modes[box] for part, modes in seen.items()}
        return cls(evolution, record, time, seen, scales, noise, rough, exact)

    @property
    def components(self) -> list[Component]:
        """Those that it gives, and the conditions do not."""
        return [*self.scales, *self.exact]

    @cached_property
    def spans(self) -> dict[Component, slice]:
        return dict(zip(self.scales, spans([scale.size for scale in self.scales.values()])))

    @cached_property
    def guess(self) -> np.ndarray:
        """c by Wiener's filter."""
        shrunk = [
            (self.seen[part] / scale * np.maximum(1 - 4 * self.noise[part] / scale**2, 0)).ravel()
            for part, scale in self.scales.items()
        ]
        return np.concatenate([np.empty(0), *shrunk])

    @cached_property
    def precision(self) -> np.ndarray:
        """Roughly what the readings tell of each c."""
        return np.concatenate([1 + (s**2 / self.noise[part]).ravel() for part, s in self.scales.items()])

    def placed(self, mesh: Mesh) -> "Placed":
        assert isinstance(mesh, SpatialMesh)
        return Placed(self, mesh)


class Placed:
    """A start on a mesh: state = base + expand(c)."""

    def __init__(self, start: WindowStart, mesh: SpatialMesh) -> None:
        self._start, self._mesh, evolution = start, mesh, start.evolution
        self._matrices = {
            part: [
                _waves(evolution, part[0], a, x, n)
                for a, x, n in zip(evolution.space, mesh.nodes(part[0]), scale.shape)
            ]
            for part, scale in start.scales.items()
        }
        self.base = np.zeros(mesh.size)
        for part, span in mesh.spans.items():
            name = part[0]
            if part in start.scales and start.rough:
                modes = start.scales[part].shape
                values = lift(evolution, start.record, start.time, part, mesh.nodes(name), modes)
                values = values - across(self._matrices[part], start.seen[part])
            elif part in start.scales:
                values = lift(evolution, start.record, start.time, part, mesh.nodes(name))
            elif part in start.exact or (not evolution.depths[name] and name in start.record.surfaces):
                grid = evolution.grid(mesh.nodes(name), [start.time])
                values = start.record.surfaces[name].at(grid, evolution.orders(part))
            else:
                continue
            self.base[span] = mesh.interpolate(name, values.ravel())

    def expand(self, rows: np.ndarray) -> np.ndarray:
        states = np.zeros((len(rows), self._mesh.size))
        for part, scale in self._start.scales.items():
            values = across(
                self._matrices[part], rows[:, self._start.spans[part]].reshape(-1, *scale.shape) * scale
            )
            states[:, self._mesh.spans[part]] = self._mesh.interpolate(part[0], values.reshape(len(rows), -1))
        return states

    def gather(self, states: np.ndarray) -> np.ndarray:
        """The transpose of `expand`."""
        rows = []
        for part, scale in self._start.scales.items():
            values = self._mesh.interpolate(part[0], states[:, self._mesh.spans[part]], transposed=True)
            modes = across(
                [m.T for m in self._matrices[part]], values.reshape(-1, *self._mesh.shape(part[0]))
            )
            rows.append((modes * scale).reshape(len(states), -1))
        return np.hstack(rows)
