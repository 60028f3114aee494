"""Collocation points and the matrices at them, built once and shared by every forcing on a domain."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import roots_legendre

from kpde.errors import InputError
from kpde.law.law import spans
from kpde.law.sites import Pins, Site
from kpde.numerics.linalg import rms, spaced
from kpde.pairs.data import Points
from kpde.pairs.geometry import Domain, scattered
from kpde.problem import Problem
from kpde.solvers.collocation.spaces import Resolution, space_name, trial_basis
from kpde.solvers.settings import Solver
from kpde.spaces.tensor import TensorBasis

_MAX_CLOUD_ROWS = 3500
"""With the rim's, about twice the most unknowns on a cloud."""
_MAX_RIM_SPOKES = 500
"""They add two rows each, and more would outweigh the inner points."""
_OVERSAMPLING = 1.35
"""A kernel's system needs more points than functions, or it oscillates between them."""


@dataclass(frozen=True, eq=False)
class Operator:
    """A derivative of one field at some points, as a linear map of that field's coefficients."""

    basis: TensorBasis
    columns: slice
    points: Points
    orders: tuple[int, ...]

    @cached_property
    def matrix(self) -> np.ndarray:
        return self.basis.matrix(self.points, self.orders)

    @cached_property
    def row_norm(self) -> float:
        return rms(self.matrix) * self.basis.size**0.5

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        if self.points.grid and len(self.points.columns) > 1 and self.points.size * self.basis.size > 100_000:
            return self.basis.apply(coefficients[self.columns], self.points, self.orders)
        return self.matrix @ coefficients[self.columns]


@dataclass(frozen=True, eq=False)
class Rows:
    """One site's points, measured from the domain's lower corner, and its variables there."""

    points: Points
    span: slice
    operators: dict[str, Operator]


class Collocation:
    """The discrete problem on one shape of domain.

    On a box the equations hold at Gauss points, and each condition adds the rows of a face, so that a
    well-posed problem in the Chebyshev space is square (rectangular collocation: Driscoll and Hale, 2016).
    On a cloud they hold at its own points. The last rows tie periodic ends together.
    """

    def __init__(
        self,
        problem: Problem,
        sites: Sequence[Site],
        domain: Domain,
        solver: Solver,
        resolution: Resolution,
        scales: Mapping[str, float],
    ) -> None:
        self.problem, self.solver, self.resolution = problem, solver, resolution
        self.space = space_name(solver, domain)
        self._domain = domain
        bases = {name: trial_basis(problem, name, solver, domain, resolution) for name in problem.solution}
        self.bases = {name: replace(b, scale=b.scale * scales.get(name, 1.0)) for name, b in bases.items()}
        self.columns = dict(zip(bases, spans([basis.size for basis in bases.values()])))
        self.size = sum(basis.size for basis in bases.values())
        layout = self._on_box(sites) if domain.cloud is None else [self._on_cloud(site) for site in sites]
        self.rows = [
            Rows(
                points, span, {n: self.operator(s.field, points, s.orders) for n, s in site.variables.items()}
            )
            for site, points, span in zip(sites, layout, spans([points.size for points in layout]))
        ]
        self.periodic = self._periodic_rows()
        self.height = self.rows[-1].span.stop + len(self.periodic)

    def operator(self, name: str, points: Points, orders: tuple[int, ...]) -> Operator:
        return Operator(self.bases[name], self.columns[name], points, orders)

    def nodes(self, extra: Sequence[int], pins: Pins = ()) -> Points:
        """A grid of Gauss points with `extra` more than the resolution on each axis, unless it is pinned."""
        pinned, density = dict(pins), 1 if self.space == "chebyshev" else _OVERSAMPLING
        axes = enumerate(zip([round(density * n) for n in self.resolution], extra, self._domain.widths))
        return Points(
            tuple(
                np.array([pinned[a]]) if a in pinned else (roots_legendre(n + more)[0] + 1) / 2 * width
                for a, (n, more, width) in axes
            )
        )

    def _face(self, name: str, pins: Pins) -> Points:
        # Where faces meet, the later axis's condition takes the edge.
        return self.nodes(
            [order * (a < pins[0][0]) for a, order in enumerate(self.problem.orders[name])], pins
        )

    def _on_box(self, sites: Sequence[Site]) -> list[Points]:
        inside = self.nodes([0] * len(self.resolution))
        open_slots = {name: list(orders) for name, orders in self.problem.orders.items()}
        layout = []
        for site in sites:
            if not site.pins:
                layout.append(inside)
                continue
            axis, named = site.pins[0][0], {slot.field for slot in site.variables.values()}
            owner = max(open_slots, key=lambda name: (open_slots[name][axis] > 0, name in named))
            open_slots[owner][axis] -= len(site.pins) == 1
            layout.append(self._face(owner, site.pins))
        return layout

    def _on_cloud(self, site: Site) -> Points:
        domain = self._domain
        assert domain.cloud is not None and domain.boundary is not None
        if site.relation.place and not site.pins:
            return scattered(domain.boundary - domain.lower)
        points = domain.cloud[domain.on(domain.cloud, site.pins)] if site.pins else domain.cloud
        if not len(points):
            raise InputError(f"No point of the cloud lies where '{site.relation}' holds. Add points there.")
        points = points[spaced(len(points), _MAX_CLOUD_ROWS)]
        return scattered((points if site.pins else np.vstack([points, _rim(domain)])) - domain.lower)

    def _periodic_rows(self) -> np.ndarray:
        blocks = [np.empty((0, self.size))]
        for axis in self.problem.periodic:
            for name, basis in self.bases.items():
                low, high = (self._face(name, ((axis, x),)) for x in (0.0, self._domain.widths[axis]))
                for order in range(self.problem.orders[name][axis]):
                    orders = [order * (a == axis) for a in range(len(self.resolution))]
                    jump = basis.matrix(high, orders) - basis.matrix(low, orders)
                    blocks.append(np.zeros((len(jump), self.size)))
                    blocks[-1][:, self.columns[name]] = jump / (rms(jump) * basis.size**0.5)
        return np.vstack(blocks)

    def gain(self, step: np.ndarray) -> float:
        """The size of a step in the solution, in units of each field's first trial function."""
        parts = (basis.norms / basis.norms[0] * step[self.columns[n]] for n, basis in self.bases.items())
        return float(np.linalg.norm(np.concatenate(list(parts))))

    def norm(self, step: np.ndarray, coefficients: np.ndarray) -> float:
        """The size of a step in the solution, each field measured against its size in `coefficients`."""
        fields = [(basis.norms, self.columns[name]) for name, basis in self.bases.items()]
        steps, sizes = (
            np.array([np.linalg.norm(norms * c[span]) / norms[0] for norms, span in fields])
            for c in (step, coefficients)
        )
        return float(np.linalg.norm(steps / (sizes + 1e-3 * sizes.max() + 1e-150)))


def _rim(domain: Domain) -> np.ndarray:
    """Points between the boundary and its nearest inner points, where a solution could hide a false layer."""
    from scipy.spatial import KDTree

    assert domain.cloud is not None and domain.boundary is not None
    inner = domain.cloud[KDTree(domain.boundary / domain.widths).query(domain.cloud / domain.widths)[0] > 0]
    if not len(inner):
        return inner
    edge = domain.boundary[spaced(len(domain.boundary), _MAX_RIM_SPOKES)]
    spokes = inner[KDTree(inner / domain.widths).query(edge / domain.widths)[1]] - edge
    return np.vstack([edge + fraction * spokes for fraction in (0.15, 0.5)])
