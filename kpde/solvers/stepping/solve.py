"""The time steppers, behind the solvers' interface."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from kpde.errors import InputError
from kpde.law import Law
from kpde.law.sites import Site
from kpde.numerics.linalg import rms, spaced
from kpde.pairs.data import Points
from kpde.pairs.geometry import CLOSE, Domain
from kpde.problem.constraints import pressure_of
from kpde.settings import one_each
from kpde.smoothing.cases import Source
from kpde.smoothing.surface import Surface
from kpde.solvers.base import Answer, Question, Setup
from kpde.solvers.settings import Solver
from kpde.solvers.stepping.batches import batches
from kpde.solvers.stepping.cloud import CloudMesh
from kpde.solvers.stepping.control import Path, ResolvedPath, Scheme, marches, resolve
from kpde.solvers.stepping.evolution import (
    Evolution,
    Frames,
    Sources,
    obstacle,
    switching_times,
)
from kpde.solvers.stepping.exponential import suits
from kpde.solvers.stepping.growth import runs_away
from kpde.solvers.stepping.inputs import stepping_sources
from kpde.solvers.stepping.mesh import SpatialMesh
from kpde.solvers.stepping.start import LOOSEST_START, StatedStart
from kpde.trust.posedness import RUNS_AWAY

_TOLERANCE = 1e-6
"""The finest accuracy that is sought unless the user asks for one."""
_COARSEST = 3e-3
"""The coarsest, however wrong the law is."""
_BUDGET = 6e7
"""The work of one solve, beyond that of a few steps for each time asked for. It takes about half a minute."""
_MEANINGLESS = 0.2
"""Two meshes that differ by this much say nothing of the solution, and the solve counts as failed."""
_DRAWS = 12
"""Draws of the start's noise that are carried along for the variance."""


def solve_stepped(setup: Setup, question: Question) -> Iterator[Answer]:
    """A pair that its batch leaves unresolved is solved again alone."""
    for batch in batches(setup, question):
        for number, answer in zip(batch, _answers(setup, question, batch)):
            yield answer or cast(Answer, _answers(setup, question, [number])[0])


def first_scheme(
    evolution: Evolution,
    law: Law,
    sources: Sources,
    solver: Solver,
    usual: int | Sequence[int] = 32,
) -> Scheme:
    """Of the solver's `points`, the entry for time is not used."""
    counts = one_each("solver.points", solver.points or usual, evolution.problem.axes)
    if evolution.domain.cloud is not None:
        scheme = Scheme(CloudMesh.first(evolution), sources)
    else:
        sizes = [int(counts[a]) for a in evolution.space]
        mesh = SpatialMesh.first(evolution, suits(evolution, law), sizes)
        scheme = Scheme(replace(mesh, cutoff=solver.cutoff, cut=solver.cut), sources)
    if solver.cutoff and not scheme.mesh.spectral:
        raise InputError(
            f"{evolution.problem.source} has no Fourier modes to cut off. Set solver.cutoff=null."
        )
    if not (scheme.mesh.spectral or scheme.layout.square):
        raise InputError(
            f"{evolution.problem.source} cannot be stepped: its conditions do not go one to a field at each "
            "boundary. Set solver=collocation."
        )
    return scheme


def merged_times(domain: Domain, axis: int, start: float, wanted: np.ndarray) -> np.ndarray:
    """The start and the later times, without those that only rounding tells apart."""
    times = np.unique(np.r_[start, wanted[wanted > start]])
    return times[np.r_[True, np.diff(times) > 1e-5 * CLOSE * domain.widths[axis]]]


def nearest(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.searchsorted((times[1:] + times[:-1]) / 2, wanted)


def _answers(setup: Setup, question: Question, batch: Sequence[int]) -> list[Answer | None]:
    """For the pairs with these numbers. Of several, None for each that misses the tolerance."""
    law, domain, pairs = setup.law, question.domains[batch[0]], [question.pairs[k] for k in batch]
    if reason := obstacle(setup.problem, domain):
        remedy = "Give a periodic problem" if pressure_of(setup.problem) else "Set solver=collocation"
        raise InputError(f"{setup.problem.source} cannot be stepped: {reason}. {remedy}.")
    evolution, where = (
        Evolution(setup.problem, domain, len(batch)),
        f"{question.pairs.source}: pair {batch[0] + 1}",
    )
    sources = stepping_sources(evolution, pairs, question.formulas, setup, where)
    frames = {name: evolution.frames(name, pairs[0].fields[name].points) for name in setup.problem.solution}
    wanted = np.concatenate([switching_times(evolution, sources), *(each.times for each in frames.values())])
    times = merged_times(domain, evolution.time, domain.lower[evolution.time], wanted)
    noise = _input_noise(evolution, sources)
    # A wave carries its inputs' noise along, and resolving that would take the whole budget.
    tolerance, harmless = _tolerance(setup, noise), min(noise / 3, _MEANINGLESS / 10)

    with np.errstate(all="ignore"):
        scheme = first_scheme(evolution, law, sources, setup.solver)
        start = StatedStart(law, sources)
        if (ill_posed := runs_away(scheme, law, start(scheme.mesh), times[0])) and len(batch) > 1:
            return [None] * len(batch)
        budget = 0 if ill_posed else _BUDGET * len(batch) ** 0.5 / (1 if setup.patient else 50)
        budget += 100 * len(times) * scheme.step_work
        fixed = setup.solver.points is not None or ill_posed
        if not fixed:
            # Without a glance, finer meshes will check the first one.
            first_tolerance = tolerance if setup.glance else max(tolerance, LOOSEST_START)
            scheme = start.without_fading_detail(scheme, times, first_tolerance)
        # The half steps err by a sixteenth of what is checked, so each of a few steps may take more.
        leeway = max(16 / (len(times) - 1 or 1), 1)
        marched = marches(scheme, law, start, times, tolerance, budget, fixed, not start.detailed, leeway)
        resolved = resolve(marched, tolerance, budget, fixed, harmless, setup.glance)
        converged = (resolved.errors < _MEANINGLESS) & (resolved.fine.complete and not ill_posed)
        values = read(resolved.fine, frames, iter(resolved.fine.states))
        variance, arguments = {name: 0 * rows for name, rows in values.items()}, {}
        if converged.any() and not setup.glance:
            variance = _variance(setup, resolved, start, frames, values)
            arguments = reached_arguments(resolved.fine, law)
        if start.detailed:
            start.write_into(values, evolution, frames)

    kept = (len(batch) == 1) | converged & (fixed | (resolved.errors <= max(tolerance, harmless)))
    return [
        Answer(
            {name: rows[k] for name, rows in values.items()},
            {name: rows[k] for name, rows in variance.items()},
            bool(converged[k]),
            min(float(resolved.errors[k]), 1.0),
            (RUNS_AWAY,) if ill_posed else (),
            {name: reached[:, k] for name, reached in arguments.items()},
        )
        if kept[k]
        else None
        for k in range(len(batch))
    ]


def _input_noise(evolution: Evolution, sources: Sources) -> float:
    """That of the noisiest input, relative to its spread."""
    surfaces = [s for site in evolution.sites for s in sources(site).values() if isinstance(s, Surface)]
    return max((s.noise / s.spread for s in surfaces if s.spread), default=0.0)


def _tolerance(setup: Setup, given: float) -> float:
    """No accuracy is sought that the `given` noise of the inputs, or the training data's, would swamp.

    Nor is any that the law's own error would, which is the smooth part of the training residuals.
    """
    levels = {
        name: noise.constant / setup.levels[name][1]
        for name, noise in setup.noise.items()
        if name in setup.levels
    }
    floor = min(0.1 * max([given, *(level / 10 for level in levels.values())]), 2e-4)
    wrong = min((level * setup.noise[name].correlation ** 0.5 for name, level in levels.items()), default=0.0)
    return setup.solver.tolerance or max(setup.tolerance, _TOLERANCE, floor, min(wrong / 20, _COARSEST))


def read(path: Path, frames: Mapping[str, Frames], states: Iterator[np.ndarray]) -> dict[str, np.ndarray]:
    """The fields at the frames' points, with a row for each case.

    Several rows in a state give their sum of squares instead. Times that the path did not reach get its last
    state.
    """
    cases = path.scheme.mesh.evolution.cases
    values = {name: np.zeros((cases, sum(map(len, each.places)))) for name, each in frames.items()}
    due: list[list[tuple[str, Points, np.ndarray]]] = [[] for _ in path.states]
    for name, field_frames in frames.items():
        for k, points, places in zip(
            nearest(path.times, field_frames.times), field_frames.points, field_frames.places
        ):
            due[min(k, len(due) - 1)].append((name, points, places))
    for state, requests in zip(states, due):
        for name, points, places in requests:
            seen = path.scheme.mesh.probe(name, points)(state)
            values[name][:, places] = (seen if state.ndim == 1 else np.sum(seen**2, axis=0)).reshape(
                cases, -1
            )
    return {name: np.clip(np.nan_to_num(column), -1e100, 1e100) for name, column in values.items()}


def _variance(
    setup: Setup,
    resolved: ResolvedPath,
    stated: StatedStart,
    frames: Mapping[str, Frames],
    values: Mapping[str, np.ndarray],
) -> dict[str, np.ndarray]:
    """The solver's error, and the response to the law's directions and to the noise of the start.

    That response needs few digits, so it is carried along the roughest path.
    """
    path, law, directions = resolved.roughest.stabilised(), setup.law, setup.directions
    mesh, sources = path.scheme.mesh, path.scheme.sources
    start = stated.on(mesh, law)
    draws = [replace(stated, sources=_disturbed(sources, k))(mesh) - start[0] for k in range(_DRAWS)]
    draws = [draw / _DRAWS**0.5 for draw in draws if rms(draw) > 0.1 * resolved.errors.max() * rms(start[0])]
    changes = np.vstack([*draws, directions.T @ start[1:] if directions.size else start[:0]])

    def carried(changes: np.ndarray) -> Iterator[np.ndarray]:
        yield changes
        for _, tangent, arrived in path.tangents(law, start[0], lambda r: r.law_change(law) @ directions):
            changes = tangent.push(changes, bool(directions.size))
            if arrived:
                yield changes

    spread = read(path, frames, carried(changes)) if len(changes) else dict.fromkeys(values, 0.0)
    coarse, variance = read(resolved.coarse, frames, iter(resolved.coarse.states)), {}
    for name, fine in values.items():
        sizes = (
            resolved.fine.sizes[name] if name in resolved.fine.sizes else np.sqrt(np.mean(fine**2, axis=1))
        )
        drift = resolved.drift * sizes[:, None]
        variance[name] = spread[name] + (fine - coarse[name]) ** 2 + drift**2
    return variance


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
    """For each unknown function, a sample (arguments, cases, points) of where the path evaluated it."""
    found: dict[str, list[np.ndarray]] = {}
    evolution = path.scheme.mesh.evolution
    if evolution.problem.unknowns:
        stepper = path.scheme.stepper(law, path.states[0], path.times[0], path.tolerance)
        for k in spaced(len(path.steps), 24):
            for residual in stepper.residuals(path.states[k], path.times[k], path.steps[k][0]):
                for call in residual.calls:
                    arguments = np.array(np.broadcast_arrays(*call.arguments))
                    arguments = arguments.reshape(len(arguments), evolution.cases, -1)
                    found.setdefault(call.name, []).append(arguments[..., spaced(arguments.shape[2], 400)])
    return {name: np.concatenate(parts, axis=2) for name, parts in found.items()}
