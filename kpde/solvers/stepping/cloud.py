"""A region of any shape, known by the nodes of a mesh: the state is the fields' values at those nodes.

Derivatives are finite differences from radial basis functions (Flyer, Fornberg, Bayona and Barnett, 2016).
They need no cells, and take any equation as it is written, where finite elements need its weak form.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import make_interp_spline

from kpde.law.law import spans
from kpde.law.sites import Site
from kpde.pairs.data import Points, Samples
from kpde.pairs.geometry import scattered
from kpde.solvers.stepping.evolution import Component, Evolution
from kpde.spaces.stencils import Stencils

_DEGREES = (4, 5)
"""Of the polynomials that the differences are exact for. The second is a check on the first."""


@dataclass(frozen=True, eq=False)
class CloudMesh:
    """It has what a stepper asks of a `SpatialMesh`."""

    evolution: Evolution
    stencils: Stencils
    _probes: dict[tuple[str, int], "NodeProbe"] = field(default_factory=dict, init=False, repr=False)
    spectral = False

    @classmethod
    def first(cls, evolution: Evolution) -> "CloudMesh":
        return cls(evolution, Stencils(evolution.nodes[0], _DEGREES[0]))

    def shape(self, name: str) -> tuple[int, ...]:
        return (len(self.stencils.nodes),)

    def points(self, name: str) -> Points:
        return scattered(self.stencils.nodes)

    @cached_property
    def spans(self) -> dict[Component, slice]:
        components = self.evolution.components
        return dict(zip(components, spans([len(self.stencils.nodes)] * len(components))))

    @property
    def size(self) -> int:
        return len(self.spans) * len(self.stencils.nodes)

    @cached_property
    def _rows(self) -> dict[Site, np.ndarray]:
        """The nodes of each site.

        A condition takes its field's equation's place at the nodes where it holds.
        """
        evolution, (nodes, marked) = self.evolution, self.evolution.nodes
        free = {name: np.ones(len(nodes), bool) for name in evolution.problem.solution}
        rows, everywhere = {}, np.insert(nodes, evolution.time, 0.0, axis=1)
        for site in sorted(evolution.boundaries, key=lambda site: not site.pins):
            unclaimed = free[next(iter(site.variables.values())).field]
            there = evolution.domain.on(everywhere, site.pins) if site.pins else marked
            rows[site] = np.flatnonzero(unclaimed & there)
            unclaimed[rows[site]] = False
        for site, name in zip(evolution.equations, evolution.problem.solution):
            rated = [slot.field for slot in site.variables.values() if slot.orders[evolution.time]]
            rows[site] = np.flatnonzero(free[name if name in rated or not rated else rated[0]])
        return rows

    def collocation(self, site: Site) -> Points:
        return scattered(self.stencils.nodes[self._rows[site]])

    def reader(self, site: Site, name: str, orders: Sequence[int]) -> sparse.csr_array:
        """From a field's values to its derivative of these orders in space, at the site's points."""
        return self.stencils.derivative(tuple(orders))[self._rows[site]]

    def interpolate(self, name: str, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        return values

    def probe(self, name: str, points: Points) -> "NodeProbe":
        if (key := (name, id(points))) not in self._probes:
            self._probes[key] = NodeProbe(
                self.spans[name, 0].start + self.stencils.nearest(points.array), points
            )
        return self._probes[key]

    def test_points(self, name: str) -> Points:
        return self.points(name)

    def refined(
        self, states: np.ndarray, sizes: Mapping[str, np.ndarray], tolerance: float
    ) -> tuple["CloudMesh", float]:
        """The nodes are the user's, so only the degree can rise, and the last mesh gives itself."""
        if self.stencils.degree == _DEGREES[-1]:
            return self, 0.0
        return replace(self, stencils=Stencils(self.stencils.nodes, _DEGREES[-1])), 0.0


@dataclass(frozen=True, eq=False)
class NodeProbe:
    """Reads one field at some nodes, from states with any leading axes."""

    places: np.ndarray
    points: Points

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return states[..., self.places]

    def add_transposed(self, values: np.ndarray, states: np.ndarray) -> None:
        states[:, self.places] += values


class AtNodes:
    """An input that has its samples at nodes of the mesh. It is read there alone, and is a spline in time."""

    def __init__(self, evolution: Evolution, times: np.ndarray, table: np.ndarray, nodes: np.ndarray) -> None:
        self._evolution, self._stencils = evolution, Stencils(nodes, _DEGREES[0])
        if len(times) == 1:
            times, table = times + np.arange(2), np.repeat(table, 2, axis=0)
        self._course = make_interp_spline(times, table, min(len(times) - 1, 3))

    @classmethod
    def of(cls, evolution: Evolution, samples: Samples, needed: Points) -> "AtNodes | None":
        """None unless the samples hold the `needed` points at each of their times."""
        coordinates = samples.points.array
        times, instants = np.unique(coordinates[:, evolution.time], return_inverse=True)
        nodes, places = np.unique(coordinates[:, evolution.space], axis=0, return_inverse=True)
        if len(times) * len(nodes) != len(coordinates):
            return None
        table = np.empty((len(times), len(nodes)))
        table[instants, places.ravel()] = samples.values
        found = cls(evolution, times, table, nodes)
        return found if np.array_equal(nodes[found._stencils.nearest(needed.array)], needed.array) else None

    def at(self, points: Points, orders: Sequence[int]) -> np.ndarray:
        """The points share one time."""
        evolution, coordinates = self._evolution, points.array
        values = self._course(coordinates[:1, evolution.time], orders[evolution.time]).ravel()
        if any(in_space := tuple(orders[a] for a in evolution.space)):
            values = self._stencils.derivative(in_space) @ values
        return values[self._stencils.nearest(coordinates[:, evolution.space])]
