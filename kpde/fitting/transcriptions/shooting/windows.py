"""A record cut into windows, each short enough that chaos does no harm, and a solve planned for each."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from kpde.fitting.observations import Observations
from kpde.fitting.transcriptions.shooting.initial_state import Placed, WindowStart
from kpde.fitting.transcriptions.shooting.mesh_start import MeshStart, PlacedOnMesh
from kpde.fitting.transcriptions.smoothed.runs import SmoothedRun
from kpde.law import Law
from kpde.law.sites import Site
from kpde.pairs.data import Pair, Points, Samples
from kpde.pairs.geometry import embedded
from kpde.smoothing import Smoother
from kpde.smoothing.surface import Surface, smooth_surface
from kpde.solvers.settings import Solver
from kpde.solvers.stepping.cloud import NodeProbe
from kpde.solvers.stepping.control import Path, Scheme, marches
from kpde.solvers.stepping.evolution import Evolution, Sources, switching_times
from kpde.solvers.stepping.growth import runs_away
from kpde.solvers.stepping.inputs import near
from kpde.solvers.stepping.mesh import Mesh, Probe
from kpde.solvers.stepping.solve import first_scheme, merged_times, nearest
from kpde.solvers.stepping.start import stated_start

_TURNS = 3.0
"""A window lasts while the fields turn through this many radians."""
_FEWEST_TIMES = 8
_FEWEST_READINGS = 400
"""A window has at least so many times and readings, or its own start could explain them all."""
_INSTANT = 0.04
"""Radians of the fields' turn between the times at which scattered readings are gathered."""
_UNSOLVED = 0.02
"""A law that cannot be solved to this relative error counts as having no solution."""
_OF_MISFIT = 0.1
_EFFORT = 200
"""A plan may take the work of this many steps for each time in its window, or in the shortest window."""
_DEARER = 30
"""A law whose solve takes this many times the work of the last one's is no solution of the same record."""

Profiles = Mapping[Site, Mapping[str, Surface]]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One field of one pair at one time: its points in space, and their rows of the observations.

    `shift` is what the field gains from that time to the times of the readings themselves.
    """

    name: str
    points: Points
    rows: np.ndarray
    shift: np.ndarray | float


@dataclass(frozen=True, eq=False)
class Window:
    """`snapshots[i]` is what there is to read at `times[i]`.

    The first window may have a start that the conditions have `stated`, and those in `given` read
    the first profile alone.
    """

    pair: int
    start: WindowStart | MeshStart
    stated: bool
    times: np.ndarray
    snapshots: list[list[Snapshot]]
    given: Profiles

    @cached_property
    def sources(self) -> Sources:
        return lambda site: self.given.get(site, self.start.record.surfaces)


def cut(observations: Observations, record: SmoothedRun, smoother: Smoother | None) -> list[Window]:
    """With a `smoother` the run starts from its first profiles, as a solve does, and not from fitted ones."""
    problem, domain, number = observations.problem, record.domain, record.number
    evolution, pair = Evolution(problem, domain), observations.pairs[number]
    given = _first_profiles(evolution, pair, smoother) if smoother else {}
    frequency = record.frequencies[evolution.time]
    gathered = {name: _gathered(evolution, name, pair, record, frequency) for name in problem.measured}
    frames = {name: evolution.frames(name, points) for name, (points, _) in gathered.items()}
    switches, first = switching_times(evolution, lambda _: record.surfaces), domain.lower[evolution.time]
    wanted = np.concatenate([switches, *(field_frames.times for field_frames in frames.values())])
    times = merged_times(
        domain,
        evolution.time,
        first,
        wanted[wanted <= domain.upper[evolution.time] + 1e-7 * domain.widths[evolution.time]],
    )
    snapshots: list[list[Snapshot]] = [[] for _ in times]
    readings = np.zeros(len(times))
    for name, field_frames in frames.items():
        shifts = gathered[name][1]
        for k, time, points, places in zip(
            nearest(times, field_frames.times), field_frames.times, field_frames.points, field_frames.places
        ):
            if abs(time - times[k]) <= 1e-7 * domain.widths[evolution.time]:
                rows = observations.rows[name][number].start + places
                snapshots[k].append(Snapshot(name, points, rows, 0.0 if shifts is None else shifts[places]))
                readings[k] += np.isfinite(observations.values[rows]).sum()
    seen = np.flatnonzero(readings)
    most = min(
        frequency * np.ptp(times[seen]) / _TURNS + 0.5,
        len(seen) / _FEWEST_TIMES,
        readings.sum() / _FEWEST_READINGS,
    )
    count = max(int(most), 1)
    edges = [0, *seen[len(seen) * np.arange(1, count) // count], len(times)]
    rated = [part for part in evolution.components if evolution.depths[part[0]]]
    windows = []
    for begin, end in pairwise(edges):
        sites = {part: evolution.starts[part] for part in rated}
        free = [part for part, site in sites.items() if begin or (site.takes_data and site not in given)]
        begin = max(begin, seen[0]) if len(free) == len(rated) else begin
        start = (WindowStart if domain.cloud is None else MeshStart).at(
            evolution, record, float(times[begin]), free
        )
        windows.append(
            Window(number, start, len(free) < len(rated), times[begin:end], snapshots[begin:end], given)
        )
    return windows


def _gathered(
    evolution: Evolution, name: str, pair: Pair, record: SmoothedRun, frequency: float
) -> tuple[Points, np.ndarray | None]:
    """The field's points, and their shifts if they were moved.

    Scattered readings would cost a step each. They go to the nearest of some even times, and the smoothed
    record says how the field changes on the way.
    """
    points, time = pair.fields[name].points, evolution.time
    if points.grid or len(points.columns) < len(evolution.problem.axes):
        return points, None
    first, width = evolution.domain.lower[time], evolution.domain.widths[time]
    count, time_column = (
        np.ceil(max(frequency * width, _TURNS) / _INSTANT),
        evolution.problem.axes_of(name).index(time),
    )
    if len(np.unique(points.columns[time_column])) <= count:
        return points, None
    times = first + width * np.round((points.columns[time_column] - first) / width * count) / count
    moved = Points((*points.columns[:time_column], times, *points.columns[time_column + 1 :]), grid=False)
    before, after = (
        record.surfaces[name].at(
            embedded(evolution.problem, name, Samples(p, times)).points, [0] * len(p.columns)
        )
        for p in (moved, points)
    )
    return moved, after - before


def _first_profiles(evolution: Evolution, pair: Pair, smoother: Smoother) -> Profiles:
    """What a solve would start from, for each `= data` condition that has readings."""
    return {
        site: {name: smooth_surface(evolution.problem, name, samples, evolution.domain, smoother)}
        for (name, _), site in evolution.starts.items()
        if site.takes_data and (samples := near(evolution.domain, site, name, pair)).values.size
    }


class Shot:
    """A window on a mesh, with steps that stay as they are while the law and the start vary."""

    def __init__(self, window: Window, path: Path) -> None:
        self.window, self.path, self.error = window, path, np.inf
        self.placed = window.start.placed(path.scheme.mesh)

    def start(self, law: Law, modes: np.ndarray, features: Law) -> np.ndarray:
        """The state, then its derivative in each parameter of `features`."""
        return _start(self.window, self.placed, self.path.scheme.mesh, law, modes, features)

    def probe(self, snapshot: Snapshot) -> Probe | NodeProbe:
        return self.path.scheme.mesh.probe(snapshot.name, snapshot.points)

    def values(self, law: Law, modes: np.ndarray) -> Iterator[tuple[Snapshot, np.ndarray]]:
        return self.read(self.path.replay(law, self.start(law, modes, Law())[0]))

    def read(self, states: Iterable[np.ndarray]) -> Iterator[tuple[Snapshot, np.ndarray]]:
        for state, snapshots in zip(states, self.window.snapshots):
            yield from ((snapshot, self.probe(snapshot)(state) + snapshot.shift) for snapshot in snapshots)


def _start(
    window: Window, placed: Placed | PlacedOnMesh, mesh: Mesh, law: Law, modes: np.ndarray, features: Law
) -> np.ndarray:
    rows = np.zeros((1 + len(features.theta), mesh.size))
    if window.stated:
        rows = stated_start(mesh, law, window.sources, features, window.start.components)
    rows[0] += placed.base + placed.expand(modes[None])[0]
    return rows


def plan(
    windows: Sequence[Window],
    law: Law,
    modes: Sequence[np.ndarray],
    tolerance: float,
    solver: Solver,
    miss: Callable[[Shot], float],
    before: Sequence[Shot] = (),
) -> list[Shot] | None:
    """The first solves whose own signs of error are small enough, or None if the law cannot be solved.

    Small enough is the `tolerance`, or a small part of the relative error by which a solve would `miss` the
    data anyway.

    A window sets out from its mesh in the plan `before`, and may not take far more work than there.
    """
    most = _DEARER * max(
        (shot.path.work + 20 * shot.path.scheme.step_work for shot in before), default=np.inf
    )
    planned = {shot.window: shot.path.scheme for shot in before}
    shots, firsts = list[Shot](), dict[int, Scheme]()
    for window, window_modes in zip(windows, modes):
        evolution = window.start.evolution
        earlier = [shot.path.scheme for shot in shots if shot.window.pair == window.pair]
        if window in planned:
            scheme = planned[window]
        elif earlier and earlier[0].mesh.spectral:
            # The coarsest, since a mesh only grows: the last one would pass every refinement on to the end.
            scheme = min(earlier, key=lambda scheme: scheme.mesh.size)
        else:
            if window.pair not in firsts:
                usual = _first_points(window.start)
                firsts[window.pair] = first_scheme(evolution, law, window.sources, solver, usual)
            scheme = firsts[window.pair]

        def start(mesh: Mesh, window: Window = window, window_modes: np.ndarray = window_modes) -> np.ndarray:
            return _start(window, window.start.placed(mesh), mesh, law, window_modes, Law())[0]

        if runs_away(scheme, law, start(scheme.mesh), window.times[0]):
            return None
        budget = min(_EFFORT * max(len(window.times), 25) * scheme.step_work, most)
        best: Shot | None = None
        for path, roughness in marches(
            scheme, law, start, window.times, tolerance, budget, bool(solver.points)
        ):
            if not path.complete:
                continue
            shot = Shot(window, path)
            enough = max(tolerance, min(_OF_MISFIT * miss(shot), _UNSOLVED))
            # The steps' errors partly cancel or decay, and their sum overstates what they leave.
            drift = path.drift_within(3 * enough if roughness <= enough else np.inf)
            shot.error = max(roughness, min(drift, path.drift / 3))
            if shot.error < (best.error if best else max(_UNSOLVED, 2 * tolerance)):
                best = shot
            if shot.error <= enough:
                break
        if best is None:
            return None
        shots.append(best)
    return shots


def _first_points(start: WindowStart | MeshStart) -> list[int]:
    """A point for each spline of the record. Elements between boundaries need three to hold as much."""
    problem = start.evolution.problem
    splines = np.max([[b.size for b in start.record.surfaces[n].bases] for n in problem.measured], axis=0)
    splines *= [1 if a in problem.periodic else 3 for a in range(len(splines))]
    return np.clip(splines, 24, 96 if len(splines) == 2 else 32).tolist()
