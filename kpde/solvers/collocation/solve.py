"""The collocation solver, behind the solvers' interface."""

from collections.abc import Iterable, Iterator

import numpy as np

from kpde.numerics.linalg import rms
from kpde.pairs.data import Pair, Pairs, Points
from kpde.pairs.geometry import asked_points
from kpde.progress import progress
from kpde.smoothing.cases import Case, question_cases
from kpde.solvers.base import Answer, Question, Setup
from kpde.solvers.collocation import Engine, Solution, windows
from kpde.solvers.collocation.marching import Marcher
from kpde.solvers.collocation.resolution import resolve

_MEANINGLESS = 0.2
"""A solve whose own error estimate is above this has failed, even if its iteration converged."""

Pieces = Iterable[tuple[Solution, float]]


def solve_collocated(setup: Setup, question: Question) -> Iterator[Answer]:
    solve = _marched if windows.marches(setup.problem) else _whole
    for pair, pieces in zip(question.pairs, solve(setup, question)):
        yield _Sheet(setup, pair).filled(pieces)


def _whole(setup: Setup, question: Question) -> Iterator[Pieces]:
    engine = Engine(setup.problem, setup.solver, setup.levels, setup.resolution)
    for case in question_cases(
        setup.problem, question.pairs, question.domains, setup.smoother, question.formulas
    ):
        yield [resolve(engine, case, setup.law, setup.tolerance)]


def _marched(setup: Setup, question: Question) -> Iterator[Pieces]:
    pairs, domains, formulas = question.pairs, question.domains, question.formulas
    sampled = [name for name in setup.problem.forcing if name not in formulas]
    length = min(setup.length or np.inf, windows.length_scale(pairs, sampled))
    cuts = [windows.cut(pair, domain, length) for pair, domain in zip(pairs, domains)]
    pieces = Pairs(tuple(piece for cut in cuts for piece, _ in cut), pairs.source)
    starts = [k == 0 for cut in cuts for k in range(len(cut))]
    boxes = [box for cut in cuts for _, box in cut]
    cases: Iterator[Case] = iter(
        question_cases(setup.problem, pieces, boxes, setup.smoother, formulas, starts)
    )
    marcher = Marcher(setup)
    for pair, cut in zip(pairs, cuts):
        yield progress(marcher.march([next(cases) for _ in cut], pair), "marching")


class _Sheet:
    """One pair's answer, put together from the solutions on its pieces."""

    def __init__(self, setup: Setup, pair: Pair) -> None:
        self._law, self._directions = setup.law, setup.directions
        problem = setup.problem
        self._points = {
            name: asked_points(problem, name, pair.fields[name].points) for name in problem.solution
        }
        offsets = {name: offset for name, (offset, _) in setup.levels.items()}
        self.values = {name: np.full(p.size, offsets.get(name, 0.0)) for name, p in self._points.items()}
        self.std = {name: np.zeros(points.size) for name, points in self._points.items()}

    def filled(self, pieces: Pieces) -> Answer:
        previous, converged, worst = None, True, 0.0
        reach: dict[str, list[np.ndarray]] = {}
        for solution, error in pieces:
            converged &= solution.converged and error < _MEANINGLESS
            with np.errstate(all="ignore"):
                spread = self._spread(solution, previous)
                self._write(solution, spread, error)
            if solution.converged:
                worst = max(worst, error)
                for name, arguments in _arguments(solution):
                    reach.setdefault(name, []).append(arguments)
            previous = (solution, spread[:, : self._directions.shape[1]])
        variance = {name: std**2 for name, std in self.std.items()}
        return Answer(
            self.values, variance, converged, worst, (), {n: np.hstack(a) for n, a in reach.items()}
        )

    def _spread(self, solution: Solution, previous: tuple[Solution, np.ndarray] | None) -> np.ndarray:
        """The coefficients' response to each direction of θ, then to each of the uncertain inputs."""
        collocation, inputs = solution.system.collocation, solution.system.inputs
        if not (solution.converged and solution.factor):
            return np.zeros((collocation.size, self._directions.shape[1]))
        change = np.zeros((collocation.height, 0))
        if self._directions.size:
            change = solution.law_change(self._law) @ self._directions
        for site, rows, points in zip(inputs.case.sites, collocation.rows, inputs.points):
            if previous and site.takes_data and change.size:
                (slot,) = site.variables.values()
                change[rows.span] -= previous[0].evaluate(previous[1], slot.field, points, slot.orders)
        return solution.factor.responses(np.hstack([change, solution.input_change()]))

    def _write(self, solution: Solution, spread: np.ndarray, error: float) -> None:
        domain = solution.system.inputs.case.domain
        for name, points in self._points.items():
            rows = slice(None)
            if len(points.columns) == 1:
                slack = 1e-9 * domain.widths[0]
                rows = slice(
                    *np.searchsorted(points.columns[0], [domain.lower[0] - slack, domain.upper[0] + slack])
                )
                points = Points((points.columns[0][rows],))
            if points.size:
                values = np.clip(np.nan_to_num(solution.at(name, points)), -1e100, 1e100)
                runs = (spread[:, k : k + 32] for k in range(0, spread.shape[1], 32))
                variance = sum(np.sum(solution.evaluate(run, name, points) ** 2, axis=1) for run in runs)
                self.values[name][rows] = values
                self.std[name][rows] = np.nan_to_num(np.sqrt(variance + (error * rms(values)) ** 2))


def _arguments(solution: Solution) -> Iterator[tuple[str, np.ndarray]]:
    """The rim of the domain is left out, since derivatives may be unbounded at its corners."""
    inputs = solution.system.inputs
    domain = inputs.case.domain
    for points, residual in zip(inputs.points, solution.state[1]):
        for call in residual.calls:
            inner = np.all(abs((points.array - domain.lower) / domain.widths - 0.5) < 0.45, axis=1)
            yield call.name, np.array(call.arguments)[:, inner if inner.any() else ~inner]
