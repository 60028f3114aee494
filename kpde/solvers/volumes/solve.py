"""Finite volumes, behind the solvers' interface.

The stated error is a distance between two grids' solutions.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kpde.errors import InputError
from kpde.law import Law
from kpde.law.sites import Site, sites_of
from kpde.numerics.linalg import rms, spaced
from kpde.pairs.data import Pair, Points
from kpde.pairs.geometry import CLOSE, Domain, asked_points
from kpde.settings import one_each
from kpde.solvers.base import Answer, Question, Setup
from kpde.solvers.settings import Solver
from kpde.solvers.stepping.evolution import Evolution, Frames, Sources, switching_times
from kpde.solvers.stepping.solve import merged_times, nearest
from kpde.solvers.volumes.conservation import Conservation
from kpde.solvers.volumes.inputs import interpolation, pixel_line, volume_sources
from kpde.solvers.volumes.steady import SteadyState, SteadySystem
from kpde.solvers.volumes.suitability import why_no_volumes
from kpde.trust.posedness import NO_SOLUTION

MAX_UNKNOWNS = {1: 4_200_000, 2: 1_100_000, 3: 120_000, 4: 20_000}
"""Of a steady problem, by its axes. Their factors take about 2 GiB."""
_NODES = {1: 1024, 2: 64, 3: 24, 4: 8}
"""The fewest cells along an axis of a steady problem."""
_CELLS = {1: 128, 2: 32, 3: 16}
"""Those of an evolution's first grid."""
_BUDGET = 1.5e7
"""The work of an evolution's finest grid, in cells times steps. It takes a few seconds."""
_PATIENCE = 20
"""Times that budget, for a grid that is needed."""
_FINEST = 1e-4
_MEANINGLESS = 0.2
_DIRECTIONS = 6
"""Of θ, each of which costs a solve of an evolution on its first grid."""

Fields = dict[str, np.ndarray]


def solve_by_volumes(setup: Setup, question: Question) -> Iterator[Answer]:
    return (answer for answer, _ in answers_by_volumes(setup, question))


def answers_by_volumes(setup: Setup, question: Question) -> Iterator[tuple[Answer, bool]]:
    """Each with whether it is an evolution that stays smooth."""
    problem, steady = setup.problem, None
    for number, (pair, domain) in enumerate(zip(question.pairs, question.domains), 1):
        if reason := why_no_volumes(problem, domain):
            raise InputError(f"{problem.source} cannot take finite volumes: {reason}. Set solver=auto.")
        where = f"{question.pairs.source}: pair {number}"
        if problem.start_axis is None:
            if not (steady and np.array_equal([domain.lower, domain.upper], steady.corners)):
                steady = _Steady(setup, domain)
            sites = steady.sites
        else:
            sites = (evolution := Evolution(problem, domain)).sites
        sources = volume_sources(sites, domain, pair, question.formulas, setup.smoother, where)
        with np.errstate(all="ignore"):
            found = (
                (steady.answer(sources, pair), False)
                if steady
                else _evolving(setup, evolution, sources, pair)
            )
        yield found


def steady_lines(sites: list[Site], sources: Sources, domain: Domain, solver: Solver) -> list[np.ndarray]:
    """A rough coefficient's own samples, with the domain's ends.

    Few are divided, so that pixels stay whole.
    """
    problem, lines = sites[0].problem, []
    fewest = _NODES[len(problem.axes)]
    for a, count in enumerate(one_each("solver.points", solver.points or 0, problem.axes)):
        lower, upper, x = domain.lower[a], domain.upper[a], pixel_line(sites, sources, a)
        if count or not len(x):
            x = np.linspace(lower, upper, max(int(count), 5) if count else 2 * fewest + 1)
        else:
            x = np.r_[lower, x[abs(x - (lower + upper) / 2) < (0.5 - CLOSE) * (upper - lower)], upper]
            pieces = 2 * (fewest // (2 * len(x))) + 1
            x = np.interp(np.arange((len(x) - 1) * pieces + 1) / pieces, np.arange(len(x)), x)
        lines.append(x[:-1] if a in problem.periodic else x)
    if (size := len(problem.solution) * np.prod([len(x) for x in lines])) > MAX_UNKNOWNS[len(lines)]:
        raise InputError(
            f"{problem.source} would have {size:,} unknowns, and finite volumes take up to "
            f"{MAX_UNKNOWNS[len(lines)]:,} on {len(lines)} axes. Set fewer with solver.points."
        )
    return lines


def solved_steady(system: SteadySystem, law: Law, levels: Mapping[str, tuple[float, float]]) -> SteadyState:
    """From each field's offset; or from its size, since a conductivity such as u vanishes at rest."""
    for k in range(2):
        start = [levels.get(name, (0.0, 1.0))[k] for name in system.problem.solution]
        if (found := system.solve(law, np.repeat(start, system.nodes))).converged:
            break
    return found


def coarser(system: SteadySystem, sites: list[Site], sources: Sources, domain: Domain) -> SteadySystem:
    """On every third node, so that its cells are made of whole ones."""
    lines = [x[::3] if period else np.r_[x[:-2:3], x[-1]] for x, period in zip(system.lines, system.periods)]
    return SteadySystem(sites, sources, domain, lines)


def steady_errors(fine: SteadyState, coarse: SteadyState) -> Fields:
    """Each field's error at the nodes.

    A pixel's edge makes it of first order, which a third as many triple.
    """
    system, other = fine.system, coarse.system
    between = interpolation(system.lines, system.periods, other.grid)
    back = interpolation(other.lines, other.periods, system.grid)
    names = system.problem.solution
    return {
        n: back @ abs(between @ system.field(fine.state, n) - other.field(coarse.state, n)) / 2 for n in names
    }


class _Steady:
    """Solves one pair after another on one domain, and keeps the matrices of the last grid."""

    def __init__(self, setup: Setup, domain: Domain) -> None:
        self._setup, self._domain = setup, domain
        self.sites, self.corners = sites_of(setup.problem, domain), np.array([domain.lower, domain.upper])
        self._systems: list[SteadySystem] = []
        self._readers: dict[str, tuple[Points, sparse.csr_array]] = {}

    def _systems_for(self, sources: Sources) -> list[SteadySystem]:
        """That of the answer and, unless a glance will do, a coarser one for its error."""
        lines = steady_lines(self.sites, sources, self._domain, self._setup.solver)
        if not (self._systems and all(map(np.array_equal, lines, self._systems[0].lines))):
            fine, self._readers = SteadySystem(self.sites, sources, self._domain, lines), {}
            self._systems = (
                [fine] if self._setup.glance else [fine, coarser(fine, self.sites, sources, self._domain)]
            )
        return [system.with_sources(sources) for system in self._systems]

    def _reader(self, name: str, points: Points) -> sparse.csr_array:
        if name not in self._readers or self._readers[name][0] is not points:
            system, asked = self._systems[0], asked_points(self._setup.problem, name, points)
            self._readers[name] = points, interpolation(system.lines, system.periods, asked)
        return self._readers[name][1]

    def answer(self, sources: Sources, pair: Pair) -> Answer:
        setup, names, (system, *coarse) = (
            self._setup,
            self._setup.problem.solution,
            self._systems_for(sources),
        )
        found = solved_steady(system, setup.law, setup.levels)
        converged, state = (
            found.converged and found.is_elliptic,
            np.nan_to_num(found.state).clip(-1e100, 1e100),
        )
        errors, changes = {name: np.zeros(system.nodes) for name in names}, np.zeros((system.size, 0))
        if converged and coarse:
            errors = steady_errors(found, solved_steady(coarse[0], setup.law, setup.levels))
            changes = found.sensitivities(setup.law, setup.directions) if setup.directions.size else changes
        values, variance = {}, {}
        for name in names:
            read = self._reader(name, pair.fields[name].points)
            values[name] = read @ system.field(state, name)
            variance[name] = (read @ errors[name]) ** 2 + np.sum(
                (read @ system.field(changes, name)) ** 2, axis=1
            )
        error = max(rms(errors[name]) / (rms(system.field(state, name)) or 1.0) for name in errors)
        arguments = {name: at[:, spaced(at.shape[1], 2000)] for name, at in found.arguments().items()}
        remarks = (NO_SOLUTION,) if not (found.converged or found.factors) else ()
        return Answer(values, variance, converged, min(error, 1.0), remarks, arguments)


class _Run(NamedTuple):
    """On one grid. `steepest` is the greatest difference between two cells, relative to its field's range."""

    values: Fields
    complete: bool
    work: float
    steepest: float


def _evolving(setup: Setup, evolution: Evolution, sources: Sources, pair: Pair) -> tuple[Answer, bool]:
    """The cells are halved until two grids agree, or until the next would pass the budget."""
    problem, domain, law = setup.problem, evolution.domain, setup.law
    frames = {name: evolution.frames(name, pair.fields[name].points) for name in problem.solution}
    wanted = np.concatenate(
        [switching_times(evolution, sources), *(of_field.times for of_field in frames.values())]
    )
    times = merged_times(domain, evolution.time, domain.lower[evolution.time], wanted)
    counts = one_each("solver.points", setup.solver.points or 2 * _CELLS[len(evolution.space)], problem.axes)
    cells = np.array([max(int(counts[a]) // 2, 4) for a in evolution.space])
    budget = _BUDGET / (4 if setup.glance or not setup.patient else 1)

    def run(law: Law, cells: np.ndarray) -> _Run:
        scheme = Conservation(evolution, law, sources, cells.tolist())
        states = list(scheme.states(times, _PATIENCE * budget))
        complete, states = len(states) == len(times), states or [np.zeros((len(frames), *cells))]
        return _Run(_read(scheme, states, times, frames), complete, scheme.work, _steepest(states))

    runs, error = [run(law, cells)], 1.0
    while runs[-1].complete:
        enough = setup.solver.points or error <= max(setup.tolerance, _FINEST) or 3 * runs[-1].work > budget
        if len(runs) > 1 and enough:
            break
        runs.append(run(law, cells * 2 ** len(runs)))
        pairs = ((of_field, runs[-2].values[name]) for name, of_field in runs[-1].values.items())
        error = max(
            float(np.mean(abs(of_field - rough)) / (of_field.std() or 1.0)) for of_field, rough in pairs
        )
    first, coarse, fine = runs[0], runs[-2:][0], runs[-1]
    variance = {name: (of_field - coarse.values[name]) ** 2 for name, of_field in fine.values.items()}
    for direction in _leading(setup.directions) if fine.complete and not setup.glance else ():
        moved = run(law.with_theta(law.theta + direction), cells).values
        variance = {
            name: of_field + (moved[name] - first.values[name]) ** 2 for name, of_field in variance.items()
        }
    answer = Answer(fine.values, variance, fine.complete and error < _MEANINGLESS, min(error, 1.0))
    # Halving the cells halves the differences of a smooth solution, and leaves those of a shock.
    return answer, answer.converged and fine.steepest < 0.6 * coarse.steepest


def _steepest(states: Sequence[np.ndarray]) -> float:
    fields = np.array([states[k] for k in [*spaced(len(states), 16), -1]]).swapaxes(0, 1)
    steps = (
        abs(np.diff(values, axis=a)).max() / (np.ptp(values) or 1.0)
        for values in fields
        for a in range(1, values.ndim)
    )
    return float(max(steps))


def _leading(directions: np.ndarray) -> np.ndarray:
    """As rows: all of a few directions, or some random mixtures with the same covariance in expectation."""
    if directions.shape[1] <= _DIRECTIONS:
        return directions.T
    return (
        np.random.default_rng(0).standard_normal((_DIRECTIONS, directions.shape[1]))
        @ directions.T
        / _DIRECTIONS**0.5
    )


def _read(
    scheme: Conservation, states: Sequence[np.ndarray], times: np.ndarray, frames: Mapping[str, Frames]
) -> Fields:
    """Times that the solution did not reach get its last state."""
    values = {}
    for f, (name, field_frames) in enumerate(frames.items()):
        values[name], last = np.zeros(sum(map(len, field_frames.places))), None
        for k, points, places in zip(
            nearest(times, field_frames.times), field_frames.points, field_frames.places
        ):
            if points is not last:
                read, last = interpolation(scheme.lines, scheme.periods, points), points
            values[name][places] = read @ states[min(k, len(states) - 1)][f].ravel()
    return {name: field_frames.clip(-1e100, 1e100) for name, field_frames in values.items()}
