"""The state that a problem's starting conditions give, on any mesh."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from kpde.law import Law
from kpde.pairs.geometry import CLOSE
from kpde.solvers.stepping.control import Scheme, field_sizes, for_start
from kpde.solvers.stepping.evolution import Component, Evolution, Frames, Sources, Station
from kpde.solvers.stepping.exponential import Exponential
from kpde.solvers.stepping.mesh import Mesh, SpatialMesh

LOOSEST_START = 1e-3
"""A mesh that leaves more of a start than this may be unstable, by aliasing."""


def stated_start(
    mesh: Mesh, law: Law, sources: Sources, varied: Law, without: Collection[Component] = ()
) -> np.ndarray:
    """The state, then its derivative in each parameter of `varied`."""
    evolution, rows = mesh.evolution, np.zeros((1 + len(varied.theta), mesh.size))
    for component in evolution.starts.keys() - set(without):
        station = Station(evolution, evolution.starts[component], mesh.points(component[0]), sources)
        met = station.meet(law, varied, float(evolution.domain.lower[evolution.time]))
        rows[:, mesh.spans[component]] = mesh.interpolate(component[0], np.vstack(met))
    return rows


@dataclass(eq=False)
class StatedStart:
    """If there is a `detailed` mesh, a coarser one gets the leading Fourier modes of the start on that.

    Sampling the start on the coarser mesh would alias its fine detail, which fades, onto modes that last.
    """

    law: Law
    sources: Sources
    detailed: SpatialMesh | None = None
    _states: dict[Mesh, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def __call__(self, mesh: Mesh) -> np.ndarray:
        return self.on(mesh, Law())[0]

    def on(self, mesh: Mesh, varied: Law) -> np.ndarray:
        """As `stated_start`."""
        if self.detailed and isinstance(mesh, SpatialMesh) and mesh.size < self.detailed.size:
            return mesh.resampled(self.on(self.detailed, varied), self.detailed)
        if len(varied.theta):
            return stated_start(mesh, self.law, self.sources, varied)
        if mesh not in self._states:
            self._states[mesh] = stated_start(mesh, self.law, self.sources, varied)
        return self._states[mesh]

    def without_fading_detail(self, scheme: Scheme, times: np.ndarray, tolerance: float) -> Scheme:
        """On the fewest Fourier modes that hold what is left of the start at the second of the times.

        If those do not hold the start itself, the mesh that does becomes the `detailed` one.
        """
        least = scheme.mesh
        if not (least.spectral and len(times) > 1 and all(least.evolution.depths.values())):
            return scheme
        detailed = for_start(least, self, tolerance)
        assert isinstance(least, SpatialMesh) and isinstance(detailed, SpatialMesh)
        state = self(detailed)
        left = Exponential(detailed, self.law, self.sources).faded(state, times[1] - times[0])
        mesh = detailed.coarsened(left, field_sizes(detailed, state), min(tolerance, LOOSEST_START), least)
        if mesh.size == detailed.size:
            return Scheme(detailed, self.sources)
        self.detailed = detailed
        return Scheme(mesh, self.sources)

    def write_into(
        self, values: Mapping[str, np.ndarray], evolution: Evolution, frames: Mapping[str, Frames]
    ) -> None:
        """The fields at the first time with all of their detail, where those were asked for."""
        first, length = evolution.domain.lower[evolution.time], evolution.domain.widths[evolution.time]
        for name, asked in frames.items():
            if asked.times[0] <= first + 1e-5 * CLOSE * length:
                station = Station(evolution, evolution.starts[name, 0], asked.points[0], self.sources)
                start = station.meet(self.law, Law(), first)[0]
                values[name][:, asked.places[0]] = start.reshape(evolution.cases, -1)
