"""The time steppers, behind the solvers' interface."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from kpde.errors import InputError
from kpde.law import Law
from kpde.law.sites import Site
from kpde.numerics.linalg import rms, spaced
from kpde.pairs.data import Pair, Points
from kpde.pairs.geometry import CLOSE, Domain
from kpde.problem.constraints import pressure_of
from kpde.settings import one_each
from kpde.smoothing.cases import Source
from kpde.smoothing.surface import Surface
from kpde.solvers.base import Answer, Question, Setup
from kpde.solvers.stepping.cloud import CloudMesh
from kpde.solvers.stepping.control import Path, ResolvedPath, Scheme, resolve
from kpde.solvers.stepping.evolution import (
    Component,
    Evolution,
    Frames,
    Sources,
    Station,
    obstacle,
    switching_times,
)
from kpde.solvers.stepping.exponential import suits
from kpde.solvers.stepping.growth import runs_away
from kpde.solvers.stepping.inputs import stepping_sources
from kpde.solvers.stepping.mesh import Mesh, SpatialMesh
from kpde.trust.posedness import RUNS_AWAY

_TOLERANCE = 1e-6
"""The finest accuracy that is sought unless the user asks for one."""
_BUDGET = 6e7
"""The work of one solve, beyond that of a few steps for each time asked for. It takes about half a minute."""
_MEANINGLESS = 0.2
"""Two meshes that differ by this much say nothing of the solution, and the solve counts as failed."""
_DRAWS = 12
"""Draws of the start's noise that are carried along for the variance."""


def solve_stepped(setup: Setup, question: Question) -> Iterator[Answer]:
    for number, (pair, domain) in enumerate(zip(question.pairs, question.domains), 1):
        if reason := obstacle(setup.problem, domain):
            remedy = "Give a periodic problem" if pressure_of(setup.problem) else "Set solver=collocation"
            raise InputError(f"{setup.problem.source} cannot be stepped: {reason}. {remedy}.")
        evolution = Evolution(setup.problem, domain)
        where = f"{question.pairs.source}: pair {number}"
        sources = stepping_sources(evolution, pair, question.formulas, setup.smoother, where)
        with np.errstate(all="ignore"):
            answer = _answer(setup, evolution, pair, sources)
        yield answer


def first_scheme(
    evolution: Evolution,
    law: Law,
    sources: Sources,
    points: int | Sequence[int] | None,
    usual: int | Sequence[int] = 32,
) -> Scheme:
    """`points` is the solver's setting, whose entry for time is not used."""
    counts = one_each("solver.points", usual if points is None else points, evolution.problem.axes)
    if evolution.domain.cloud is not None:
        scheme = Scheme(CloudMesh.first(evolution), sources)
    else:
        sizes = [int(counts[a]) for a in evolution.space]
        scheme = Scheme(SpatialMesh.first(evolution, suits(evolution, law), sizes), sources)
    if not (scheme.mesh.spectral or scheme.layout.square):
        raise InputError(
            f"{evolution.problem.source} cannot be stepped: its conditions do not go one to a field at each "
            "boundary. Set solver=collocation."
        )
    return scheme


def stated_start(
    mesh: Mesh, law: Law, sources: Sources, varied: Law, without: Collection[Component] = ()
) -> np.ndarray:
    """The state that the starting conditions give, then its derivative in each parameter of `varied`."""
    rows = np.zeros((1 + len(varied.theta), mesh.size))
    for component in mesh.evolution.starts.keys() - set(without):
        station = Station(
            mesh.evolution, mesh.evolution.starts[component], mesh.points(component[0]), sources
        )
        met = station.meet(law, varied, float(mesh.evolution.domain.lower[mesh.evolution.time]))
        rows[:, mesh.spans[component]] = mesh.interpolate(component[0], np.vstack(met))
    return rows


def merged_times(domain: Domain, axis: int, start: float, wanted: np.ndarray) -> np.ndarray:
    """The start and the later times, without those that only rounding tells apart."""
    times = np.unique(np.r_[start, wanted[wanted > start]])
    return times[np.r_[True, np.diff(times) > 1e-5 * CLOSE * domain.widths[axis]]]


def nearest(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.searchsorted((times[1:] + times[:-1]) / 2, wanted)


def _answer(setup: Setup, evolution: Evolution, pair: Pair, sources: Sources) -> Answer:
    law, domain = setup.law, evolution.domain
    frames = {name: evolution.frames(name, pair.fields[name].points) for name in setup.problem.solution}
    wanted = np.concatenate(
        [switching_times(evolution, sources), *(field_frames.times for field_frames in frames.values())]
    )
    times = merged_times(domain, evolution.time, domain.lower[evolution.time], wanted)
    scheme = first_scheme(evolution, law, sources, setup.solver.points)
    ill_posed = runs_away(scheme, law, stated_start(scheme.mesh, law, sources, Law())[0], times[0])
    noise = _input_noise(evolution, sources)
    resolved = resolve(
        scheme,
        law,
        lambda mesh: stated_start(mesh, law, sources, Law())[0],
        times,
        _tolerance(setup, noise),
        (0 if ill_posed else _BUDGET if setup.patient else _BUDGET / 50)
        + 100 * len(times) * scheme.step_work,
        setup.solver.points is not None or ill_posed,
        # A wave carries its inputs' noise along, and resolving that would take the whole budget.
        harmless=min(noise / 3, _MEANINGLESS / 10),
        glance=setup.glance,
    )
    converged = resolved.fine.complete and resolved.error < _MEANINGLESS and not ill_posed
    values = read(resolved.fine, frames, iter(resolved.fine.states))
    variance = {name: np.zeros(len(of_field)) for name, of_field in values.items()}
    if converged and not setup.glance:
        variance = _variance(setup, resolved, frames, values)
    arguments = reached_arguments(resolved.fine, law) if converged and not setup.glance else {}
    return Answer(values, variance, converged, min(resolved.error, 1.0), (RUNS_AWAY,) * ill_posed, arguments)


def _input_noise(evolution: Evolution, sources: Sources) -> float:
    """That of the noisiest input, relative to its spread."""
    surfaces = [s for site in evolution.sites for s in sources(site).values() if isinstance(s, Surface)]
    return max((s.noise / s.spread for s in surfaces if s.spread), default=0.0)


def _tolerance(setup: Setup, given: float) -> float:
    """No accuracy is sought that the `given` noise of the inputs, or the training data's, would swamp."""
    trained = [
        noise.constant / setup.levels[n][1] / 10 for n, noise in setup.noise.items() if n in setup.levels
    ]
    floor = min(0.1 * max([given, *trained]), 2e-4)
    return setup.solver.tolerance or max(setup.tolerance, _TOLERANCE, floor)


def read(path: Path, frames: Mapping[str, Frames], states: Iterator[np.ndarray]) -> dict[str, np.ndarray]:
    """The fields at the frames' points. Several rows in a state give their sum of squares instead.

    Times that the path did not reach get its last state.
    """
    values = {name: np.zeros(sum(map(len, field_frames.places))) for name, field_frames in frames.items()}
    due: list[list[tuple[str, Points, np.ndarray]]] = [[] for _ in path.states]
    for name, field_frames in frames.items():
        for k, points, places in zip(
            nearest(path.times, field_frames.times), field_frames.points, field_frames.places
        ):
            due[min(k, len(due) - 1)].append((name, points, places))
    for state, requests in zip(states, due):
        for name, points, places in requests:
            seen = path.scheme.mesh.probe(name, points)(state)
            values[name][places] = seen if state.ndim == 1 else np.sum(seen**2, axis=0)
    return {name: np.clip(np.nan_to_num(column), -1e100, 1e100) for name, column in values.items()}


def _variance(
    setup: Setup, resolved: ResolvedPath, frames: Mapping[str, Frames], values: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The solver's error, and the response to the law's directions and to the noise of the start."""
    path, law, directions = resolved.coarse.stabilised(setup.law), setup.law, setup.directions
    mesh, sources = path.scheme.mesh, path.scheme.sources
    start = stated_start(mesh, law, sources, law)
    draws = [stated_start(mesh, law, _disturbed(sources, k), Law())[0] - start[0] for k in range(_DRAWS)]
    draws = [draw / _DRAWS**0.5 for draw in draws if rms(draw) > 0.1 * resolved.error * rms(start[0])]
    changes = np.vstack([*draws, directions.T @ start[1:] if directions.size else start[:0]])

    def carried(changes: np.ndarray) -> Iterator[np.ndarray]:
        yield changes
        for _, tangent, arrived in path.tangents(law, start[0], lambda r: r.law_change(law) @ directions):
            changes = tangent.push(changes, bool(directions.size))
            if arrived:
                yield changes

    spread = read(path, frames, carried(changes)) if len(changes) else dict.fromkeys(values, 0.0)
    rough = read(path, frames, iter(path.states))
    return {
        name: spread[name]
        + (fine_values - rough[name]) ** 2
        + (resolved.fine.fine_drift * resolved.fine.sizes.get(name, rms(fine_values))) ** 2
        for name, fine_values in values.items()
    }


def _disturbed(sources: Sources, seed: int) -> Sources:
    def disturbed(site: Site) -> dict[str, Source]:
        return {
            name: replace(s, coefficients=s.coefficients + s.noise_replicate([seed, k]).coefficients)
            if isinstance(s, Surface) and site.takes_data
            else s
            for k, (name, s) in enumerate(sources(site).items())
        }

    return disturbed


def reached_arguments(path: Path, law: Law) -> dict[str, np.ndarray]:
    """For each unknown function, a sample (arguments, points) of where the path evaluated it."""
    found: dict[str, list[np.ndarray]] = {}
    if path.scheme.mesh.evolution.problem.unknowns:
        stepper = path.scheme.stepper(law, path.states[0], path.times[0], path.tolerance)
        for k in spaced(len(path.steps), 24):
            for residual in stepper.residuals(path.states[k], path.times[k], path.steps[k][0]):
                for call in residual.calls:
                    arguments = np.array(np.broadcast_arrays(*call.arguments))
                    found.setdefault(call.name, []).append(arguments[:, spaced(arguments.shape[1], 400)])
    return {name: np.hstack(parts) for name, parts in found.items()}
