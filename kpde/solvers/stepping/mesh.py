"""The state's basis in space: Fourier modes, or piecewise polynomials on elements of any size."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from math import prod

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import SuperLU, splu

from kpde.law.law import spans
from kpde.law.sites import Site
from kpde.pairs.data import Points
from kpde.solvers.stepping.cloud import CloudMesh
from kpde.solvers.stepping.evolution import Evolution
from kpde.spaces.knots import Knots, Matrix, across, along

_GROWTH = 1.25
"""A refined mesh has at least this many times the points, or its answer would be no check on the last."""
_RESOLVED = 5 / 6
"""The share of the Fourier modes that a field may fill. The size of the others is its roughness."""


@dataclass(frozen=True, eq=False)
class Waves:
    """Trigonometric interpolation, with the values at `size` even points as its coefficients."""

    lower: float
    period: float
    size: int

    @cached_property
    def nodes(self) -> np.ndarray:
        return self.lower + self.period * np.arange(self.size) / self.size

    def matrix(self, x: np.ndarray) -> np.ndarray:
        phases = np.outer((x - self.lower) / self.period, np.arange(self.size // 2 + 1))
        return fft.irfft(np.exp(-2j * np.pi * phases), self.size)

    def interpolate(self, values: np.ndarray, axis: int, transposed: bool = False) -> np.ndarray:
        return values

    def roughness(self, lines: np.ndarray) -> np.ndarray:
        """The size of the top modes, (cases, 1), for coefficients (cases, lines, size)."""
        tail = fft.rfft(lines, norm="forward")[..., int(_RESOLVED * self.size / 2) :]
        return np.sqrt(2 * np.sum(abs(tail) ** 2, axis=2).mean(axis=1, keepdims=True))

    def refined(self, excess: np.ndarray) -> "Waves":
        growth = np.clip(excess[0] ** 0.12, _GROWTH, 2.0)
        return replace(self, size=2 * fft.next_fast_len(int(np.ceil(self.size * growth / 2)), real=True))


@dataclass(frozen=True, eq=False)
class Splines:
    """Splines for collocation at `count` Gauss points in each element (de Boor and Swartz, 1973).

    They have `order` − 1 continuous derivatives, which leaves just `order` coefficients for the conditions.
    """

    edges: np.ndarray
    count: int
    order: int
    periodic: bool

    @cached_property
    def knots(self) -> Knots:
        degree, edges = self.count + self.order - 1, self.edges
        if self.periodic:
            return Knots.wrapped(np.repeat(edges[:-1], self.count), edges[-1] - edges[0], degree)
        return Knots.clamped(edges[0], edges[-1], np.repeat(edges[1:-1], self.count), degree)

    @property
    def size(self) -> int:
        return self.knots.size

    @cached_property
    def gauss(self) -> np.ndarray:
        unit = (np.polynomial.legendre.leggauss(self.count)[0] + 1) / 2
        return (self.edges[:-1, None] + np.diff(self.edges)[:, None] * unit).ravel()

    @cached_property
    def nodes(self) -> np.ndarray:
        return self.knots.centres if self.order else self.gauss

    def matrix(self, x: np.ndarray) -> Matrix:
        return self.knots.matrix(x)

    @cached_property
    def _interpolation(self) -> SuperLU:
        return splu(self.knots.matrix(self.nodes).tocsc())

    def interpolate(self, values: np.ndarray, axis: int, transposed: bool = False) -> np.ndarray:
        moved = np.moveaxis(values, axis, 0)
        solved = self._interpolation.solve(moved.reshape(self.size, -1), "T" if transposed else "N")
        return np.moveaxis(solved.reshape(moved.shape), 0, axis)

    def roughness(self, lines: np.ndarray) -> np.ndarray:
        """What each element's last Legendre coefficient adds to the root mean square, (cases, elements)."""
        degree, widths = self.knots.degree, np.diff(self.edges)
        top = along(self.knots.matrix(self.edges[:-1] + widths / 2, degree), lines, 2)
        last = top * (widths / 2) ** degree / prod(range(1, 2 * degree, 2))
        return np.sqrt(np.mean(last**2, axis=1) * widths / widths.sum() / (2 * degree + 1))

    def refined(self, excess: np.ndarray) -> "Splines":
        """New edges that share the roughness out evenly."""
        pieces = np.clip(excess ** (1 / (self.count + 1)), 0.5, 4.0)
        padded = np.pad(pieces, 1, "wrap" if self.periodic else "edge")
        total = np.r_[0, np.cumsum(np.maximum(pieces, (padded[:-2] + padded[2:]) / 2))]
        count = int(np.ceil(np.clip(total[-1], _GROWTH * len(pieces), 2 * len(pieces))))
        return replace(self, edges=np.interp(np.linspace(0, total[-1], count + 1), total, self.edges))


Line = Waves | Splines


@dataclass(frozen=True, eq=False)
class SpatialMesh:
    """A state is one flat vector: for each component and case in turn, its coefficients in the `lines`.

    `cutoff` and `cut` are the solver's settings. With them the mesh is part of the model.
    """

    evolution: Evolution
    lines: dict[str, tuple[Line, ...]]
    cutoff: float | None = None
    cut: str = "factors"
    _probes: dict[str, "Probe"] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def first(cls, evolution: Evolution, spectral: bool, points: Sequence[int]) -> "SpatialMesh":
        """An even mesh with about so many points along each axis of space."""
        problem, domain = evolution.problem, evolution.domain
        count = 5 if len(evolution.space) == 1 else 4

        def line(name: str, a: int, size: int) -> Line:
            if spectral:
                return Waves(
                    float(domain.lower[a]),
                    float(domain.widths[a]),
                    2 * fft.next_fast_len(-(-size // 2), real=True),
                )
            edges = np.linspace(domain.lower[a], domain.upper[a], max(size // count, 2) + 1)
            return Splines(edges, count, problem.orders[name][a], a in problem.periodic)

        lines = {
            n: tuple(line(n, a, size) for a, size in zip(evolution.space, points)) for n in problem.solution
        }
        return cls(evolution, lines)

    @property
    def spectral(self) -> bool:
        return isinstance(next(iter(self.lines.values()))[0], Waves)

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(line.size for line in self.lines[name])

    def nodes(self, name: str) -> list[np.ndarray]:
        return [line.nodes for line in self.lines[name]]

    def points(self, name: str) -> Points:
        return Points(tuple(self.nodes(name)))

    def test_points(self, name: str) -> Points:
        """Even ones, at which to compare two meshes' solutions."""
        domain, bounds = self.evolution.domain, zip(self.evolution.space, self.shape(name))
        return Points(tuple(domain.lower[a] + domain.widths[a] * (np.arange(n) + 0.5) / n for a, n in bounds))

    def _splines(self, name: str) -> list[Splines]:
        return [line for line in self.lines[name] if isinstance(line, Splines)]

    def collocation(self, site: Site) -> Points:
        """Where a site holds. The boundaries across the first axis take the corners too, which makes the
        system square."""
        evolution, lines = self.evolution, self._splines(next(iter(site.variables.values())).field)
        if not site.pins:
            return Points(tuple(line.gauss for line in lines))
        ((axis, at),) = site.pins
        columns = [line.nodes if a > axis else line.gauss for a, line in zip(evolution.space, lines)]
        columns[evolution.space.index(axis)] = np.array([evolution.domain.lower[axis] + at])
        return Points(tuple(columns))

    def reader(self, site: Site, name: str, orders: Sequence[int]) -> sparse.csr_array:
        """From a field's coefficients to its derivative of these orders in space, at the site's points."""
        factors = zip(self._splines(name), self.collocation(site).columns, orders)
        return reduce(sparse.kron, (line.knots.matrix(x, order) for line, x, order in factors))

    @cached_property
    def spans(self) -> dict[tuple[str, int], slice]:
        components, cases = self.evolution.components, self.evolution.cases
        return dict(zip(components, spans([cases * prod(self.shape(name)) for name, _ in components])))

    @cached_property
    def size(self) -> int:
        return max(span.stop for span in self.spans.values())

    def interpolate(self, name: str, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The coefficients for flat values at the field's nodes. Leading axes are kept."""
        shaped = values.reshape(*values.shape[:-1], self.evolution.cases, *self.shape(name))
        for axis, line in enumerate(self.lines[name], -len(self.lines[name])):
            shaped = line.interpolate(shaped, axis, transposed) if shaped.size else shaped
        return shaped.reshape(values.shape)

    def probe(self, name: str, points: Points) -> "Probe":
        """Each field's last one is kept: a grid's times share it, and a cloud's would fill the memory."""
        if name not in self._probes or self._probes[name].points is not points:
            self._probes[name] = Probe(self, name, points)
        return self._probes[name]

    def resampled(self, states: np.ndarray, source: "SpatialMesh") -> np.ndarray:
        """States of the `source` on this mesh, by the Fourier modes that both have."""
        name = next(iter(self.lines))
        values = states.reshape(-1, *source.shape(name))
        for axis, size in enumerate(self.shape(name), 1):
            modes = fft.rfft(values, axis=axis, norm="forward")
            shared = np.arange(min(size, values.shape[axis]) // 2)
            values = fft.irfft(modes.take(shared, axis), size, axis, norm="forward")
        return values.reshape(*states.shape[:-1], self.size)

    def coarsened(
        self, state: np.ndarray, sizes: Mapping[str, np.ndarray], tolerance: float, least: "SpatialMesh"
    ) -> "SpatialMesh":
        """With the fewest Fourier modes, from the `least` up, that hold this state within the tolerance."""
        cases, first = self.evolution.cases, next(iter(self.lines))
        counts = []
        for axis, fewest in enumerate(least.shape(first)):
            count = fewest
            for name, size in sizes.items():
                values = state[self.spans[name, 0]].reshape(cases, *self.shape(name))
                lines = np.moveaxis(values, 1 + axis, -1).reshape(cases, -1, values.shape[1 + axis])
                powers = 2 * np.mean(abs(fft.rfft(lines, norm="forward")) ** 2, axis=1)
                beyond = np.cumsum(powers[:, ::-1], axis=1)
                needed = np.count_nonzero((beyond > (tolerance * size[:, None]) ** 2).any(axis=0))
                count = max(count, min(int(2 * needed / _RESOLVED), lines.shape[2]))
            counts.append(count)
        return SpatialMesh.first(self.evolution, True, counts)

    def refined(
        self, states: np.ndarray, sizes: Mapping[str, np.ndarray], tolerance: float
    ) -> tuple["SpatialMesh", float]:
        """A finer mesh for these states, and how many times the tolerance this one's roughness is.

        That is relative to each field's size in each case, and the worst counts.
        """
        lines, worst = {name: list(field_lines) for name, field_lines in self.lines.items()}, 0.0
        cases = self.evolution.cases
        for axis in range(len(self.evolution.space)):
            shares = []
            for name, size in sizes.items():
                line = self.lines[name][axis]
                shaped = states[:, self.spans[name, 0]].reshape(-1, cases, *self.shape(name))
                rows = np.moveaxis(shaped, (1, axis + 2), (0, -1)).reshape(cases, -1, line.size)
                shares += list(line.roughness(rows) / np.where(size > 0, size, 1.0)[:, None])
            excess = np.nan_to_num(np.max(shares, axis=0) / tolerance, nan=1e100, posinf=1e100)
            worst = max(worst, float(excess.max()))
            # The fields share their Gauss points, since they meet in the equations there.
            for finer in lines.values():
                finer[axis] = finer[axis].refined(excess)
        refined = {name: tuple(field_lines) for name, field_lines in lines.items()}
        return SpatialMesh(self.evolution, refined), 0.0 if self.cutoff else worst


Mesh = SpatialMesh | CloudMesh


class Probe:
    """Reads one field at points in space, for one case after another, from states with any leading axes."""

    def __init__(self, mesh: SpatialMesh, name: str, points: Points) -> None:
        self._size = mesh.evolution.cases * points.size
        self._span, self._shape, self.points = mesh.spans[name, 0], mesh.shape(name), points
        self._grid = points.grid or len(self._shape) == 1
        matrices = (line.matrix(x) for line, x in zip(mesh.lines[name], points.columns))
        self._matrices = [m if isinstance(m, np.ndarray) else m.toarray() for m in matrices]

    def __call__(self, states: np.ndarray) -> np.ndarray:
        shaped = states[..., self._span].reshape(-1, *self._shape)
        if len(self._shape) == 1:
            values = shaped @ self._matrices[0].T
        elif self._grid:
            values = across(self._matrices, shaped)
        else:
            partly = self._matrices[0] @ shaped.reshape(-1, self._shape[0], prod(self._shape[1:]))
            values = np.einsum("cpn,pn->cp", partly, self._others)
        return values.reshape(*states.shape[:-1], self._size)

    @cached_property
    def _others(self) -> np.ndarray:
        """For each scattered point, the weights along all axes but the first."""
        return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), self._matrices[1:])

    def add_transposed(self, values: np.ndarray, states: np.ndarray) -> None:
        if self._grid:
            shaped = across([m.T for m in self._matrices], values.reshape(-1, *self.points.shape))
        else:
            shaped = (self._matrices[0].T * values[:, None]) @ self._others
        states[:, self._span] += shaped.reshape(len(values), -1)
