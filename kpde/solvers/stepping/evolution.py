"""A problem read as an evolution: its state, where that starts, and what holds at the boundaries."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline

from kpde.law import Law
from kpde.law.sites import Site, sites_of
from kpde.pairs.data import Points, Samples
from kpde.pairs.geometry import CLOSE, Domain, embedded, scattered
from kpde.problem import Problem
from kpde.problem.constraints import pressure_of, time_orders
from kpde.smoothing.cases import Source
from kpde.smoothing.surface import Surface

_FEWEST_NODES = 150
"""A stencil then covers a small part of the region."""

Component = tuple[str, int]
"""A field, differentiated so many times in time."""
Times = Sequence[float] | np.ndarray


@dataclass(frozen=True, eq=False)
class Frames:
    """A field's points, time by time: `points[i]` in space, which are its values at `places[i]`."""

    times: np.ndarray
    points: list[Points]
    places: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Evolution:
    """A problem with a `start_axis`, on one domain.

    So many `cases`, each with its own inputs, are stepped together. An array of values at some points then
    has those of one case after another.
    """

    problem: Problem
    domain: Domain
    cases: int = 1

    @cached_property
    def time(self) -> int:
        assert self.problem.start_axis is not None
        return self.problem.start_axis

    @cached_property
    def space(self) -> list[int]:
        return [a for a in range(len(self.problem.axes)) if a != self.time]

    @cached_property
    def depths(self) -> dict[str, int]:
        """Each field's order in time."""
        return time_orders(self.problem)

    @cached_property
    def controlled(self) -> list[str]:
        """The fields whose errors set the steps and the mesh.

        A pressure follows from them, and may be zero.
        """
        return [name for name in self.depths if name != pressure_of(self.problem)]

    @cached_property
    def components(self) -> list[Component]:
        return [(name, k) for name, depth in self.depths.items() for k in range(max(depth, 1))]

    @cached_property
    def sites(self) -> list[Site]:
        return sites_of(self.problem, self.domain)

    @cached_property
    def equations(self) -> list[Site]:
        return self.sites[: len(self.problem.equations)]

    @cached_property
    def boundaries(self) -> list[Site]:
        conditions = self.sites[len(self.equations) :]
        return [site for site in conditions if not site.pins or site.pins[0][0] != self.time]

    @cached_property
    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """A cloud's distinct points in space, and which of them are marked as its boundary most of
        the time."""
        cloud, marks = self.domain.cloud, self.domain.boundary
        assert cloud is not None and marks is not None
        nodes, places = np.unique(np.vstack([cloud, marks])[:, self.space], axis=0, return_inverse=True)
        seen, marked = (
            np.bincount(indices, minlength=len(nodes)) for indices in np.split(places.ravel(), [len(cloud)])
        )
        return nodes, 2 * marked > seen

    @cached_property
    def starts(self) -> dict[Component, Site]:
        """The conditions that each give one component at the first time."""
        return {
            (slot.field, slot.orders[self.time]): site
            for site in self.sites
            if len(site.pins) == len(site.variables) == 1 and site.pins[0][0] == self.time
            for slot in site.variables.values()
            if sum(slot.orders) == slot.orders[self.time]
        }

    def orders(self, component: Component) -> list[int]:
        return [component[1] * (a == self.time) for a in range(len(self.problem.axes))]

    def grid(self, lines: Sequence[np.ndarray], times: Times) -> Points:
        """The grid over all axes, from the coordinates along each axis of space."""
        return Points((*lines[: self.time], np.asarray(times, dtype=float), *lines[self.time :]))

    def over(self, points: Points, time: float) -> Points:
        """Points in space, at one time."""
        if points.grid:
            return self.grid(points.columns, [time])
        return scattered(np.insert(points.array, self.time, time, axis=1))

    def frames(self, name: str, points: Points) -> Frames:
        numbered = embedded(self.problem, name, Samples(points, np.arange(points.size)))
        columns, places = numbered.points.columns, numbered.values
        if points.grid:
            times, shared = columns[self.time], Points(tuple(columns[a] for a in self.space))
            rows = np.moveaxis(places.reshape(numbered.points.shape), self.time, 0).reshape(len(times), -1)
            return Frames(times, [shared] * len(times), list(rows))
        order = np.argsort(columns[self.time], kind="stable")
        times, firsts = np.unique(columns[self.time][order], return_index=True)
        groups = np.split(order, firsts[1:])
        clouds = [Points(tuple(columns[a][rows] for a in self.space), grid=False) for rows in groups]
        return Frames(times, clouds, [places[rows] for rows in groups])


def obstacle(problem: Problem, domain: Domain) -> str | None:
    """Why the problem cannot be stepped through time, if it cannot."""
    if problem.start_axis is None:
        return "no axis has all of its conditions at its start"
    if len(problem.axes) == 1:
        return "it has no axis of space"
    if (pressure := pressure_of(problem)) and len(problem.periodic) < len(problem.axes) - 1:
        return f"{pressure} depends on the flow beyond the edges, which only a periodic region does not have"
    if any(problem.axes_of(name) != (problem.start_axis,) for name in problem.held):
        return "a forcing is held along an axis of space"
    evolution = Evolution(problem, domain)
    needed = {(name, k) for name, k in evolution.components if evolution.depths[name]}
    others = len(evolution.sites) - len(evolution.equations) - len(evolution.boundaries)
    if evolution.starts.keys() != needed or others != len(needed):
        return "its starting conditions do not give each field, and each of its rates, by itself"
    if domain.cloud is not None and (reason := _unmeshed(evolution)):
        return reason
    for site in evolution.boundaries if domain.cloud is None else ():
        (axis, at), width = site.pins[0], domain.widths[site.pins[0][0]]
        if len(site.pins) > 1 or axis in problem.periodic or CLOSE < at / width < 1 - CLOSE:
            return f"'{site.relation}' does not hold on a whole boundary"
    slots = (slot for site in evolution.sites for slot in site.variables.values())
    if any(slot.orders[evolution.time] > evolution.depths[slot.field] for slot in slots):
        return "a field's rate appears outside its own equation at a higher order than within it"
    return None


def _unmeshed(evolution: Evolution) -> str | None:
    (nodes, _), cloud = evolution.nodes, evolution.domain.cloud
    if cloud is None or len(evolution.space) < 2 or 2 * len(nodes) > len(cloud):
        return "its points are no mesh that stays the same through time"
    if len(nodes) < _FEWEST_NODES:
        return f"its mesh has fewer than {_FEWEST_NODES} nodes"
    if any(evolution.problem.orders[name][a] > 2 for name in evolution.depths for a in evolution.space):
        return "it has derivatives above the second, on a mesh"
    return None


Sources = Callable[[Site], Mapping[str, Source]]
"""The fields that a site reads."""


def switching_times(evolution: Evolution, sources: Sources) -> np.ndarray:
    """When a held forcing jumps, within the domain. No step may pass over one."""
    held = (
        source for site in evolution.sites for source in sources(site).values() if isinstance(source, Surface)
    )
    times = np.concatenate(
        [np.empty(0), *(source.jumps(evolution.time) for source in held if evolution.problem.held)]
    )
    return times[times < evolution.domain.upper[evolution.time]]


class Station:
    """A site at some points in space, with its coordinates and inputs at any time."""

    def __init__(self, evolution: Evolution, site: Site, points: Points, sources: Sources) -> None:
        self.site, self.points, self._evolution = site, points, evolution
        self._coordinates = np.tile(evolution.over(points, 0.0).array, (evolution.cases, 1))
        self.size = len(self._coordinates)
        self._inputs = {
            name: self._sampler(sources(site)[slot.field], slot.orders) for name, slot in site.inputs.items()
        }
        self._axes = [(n, a) for a, n in enumerate(evolution.problem.axes) if n in site.relation.names]

    def _sampler(self, source: Source, orders: Sequence[int]) -> Callable[[np.ndarray], np.ndarray]:
        """From times to the values at the points, for one time after another."""
        evolution, time = self._evolution, self._evolution.time
        if not isinstance(source, Surface):

            def at(instant: float) -> np.ndarray:
                return np.tile(source.at(evolution.over(self.points, instant), orders), evolution.cases)

            return lambda times: np.hstack([at(instant) for instant in times])
        table, clock = source.profiles(time, self.points, orders), source.bases[time]
        if orders[time] > clock.degree:
            return lambda times: np.zeros(len(times) * self.size)
        course = BSpline.construct_fast(clock.knots, np.ascontiguousarray(table), clock.degree)
        return lambda times: course(times, orders[time]).ravel()

    def coordinates(self, times: Times) -> np.ndarray:
        """Of the points at one time after another."""
        coordinates = np.tile(self._coordinates, (len(times), 1))
        coordinates[:, self._evolution.time] = np.repeat(times, self.size)
        return coordinates

    def inputs(self, times: Times) -> dict[str, np.ndarray]:
        return {name: at(np.asarray(times, float)) for name, at in self._inputs.items()}

    def known(self, times: Times) -> dict[str, np.ndarray]:
        """The inputs, and the axes that the relation names."""
        known = self.inputs(times)
        if self._axes:
            coordinates = self.coordinates(times)
            known |= {name: coordinates[:, a] for name, a in self._axes}
        return known

    def meet(self, law: Law, varied: Law, time: float) -> tuple[np.ndarray, np.ndarray]:
        """The values that meet a condition on one variable, and their derivatives in the parameters
        of `varied`."""
        (name,), times = self.site.variables, [time]
        values = np.zeros(self.size)
        coordinates, inputs = self.coordinates(times), self.inputs(times)
        for turn in range(30):
            residual = self.site.residual(law, coordinates, inputs | {name: values})
            change = residual.value / residual.slopes[name]
            # Zero is the guess that leaves a linear condition exact, but a nonlinear one may be flat there.
            values = values - change if turn or np.isfinite(change).all() else values + 1
            if abs(change).max() <= 1e-13 * abs(values).max():
                break
        return values, -residual.law_change(varied).T / residual.slopes[name]
