"""The collocation solver, behind the solvers' interface."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kpde.numerics.linalg import rms
from kpde.pairs.data import Pair
from kpde.pairs.geometry import asked_points
from kpde.smoothing.cases import Case, TrainingCase, question_cases
from kpde.solvers.base import Answer, Question, Setup
from kpde.solvers.collocation.discretisation import Discretisation
from kpde.solvers.collocation.gauss_newton import continuation, iterate
from kpde.solvers.collocation.observing import narrowed, observed_solution
from kpde.solvers.collocation.posedness import faults
from kpde.solvers.collocation.resolution import Resolved, finer, resolve
from kpde.solvers.collocation.system import Solution
from kpde.trust.posedness import NONE_FOUND

_MEANINGLESS = 0.2
"""A solve whose own error estimate is above this has failed, even if its iteration converged."""


def solve_collocated(setup: Setup, question: Question) -> Iterator[Answer]:
    """Each pair sets out from the resolution and the tangent at which the last one succeeded."""
    first = Discretisation.first(setup.problem, setup.solver, setup.levels, setup.resolution)
    cases = question_cases(setup.problem, question.pairs, question.domains, setup.smoother, question.formulas)
    last = None
    for pair, case in zip(question.pairs, cases):
        resolved = _solved(setup, case, last.discretisation if last else first, last)
        sigma = None
        if isinstance(case, TrainingCase) and resolved.solution.converged:
            error = max(resolved.error, setup.tolerance)
            solution, sigma = observed_solution(resolved.solution, case, setup.noise, error)
            resolved = resolve(replace(resolved, solution=solution), setup.tolerance)
        with np.errstate(all="ignore"):
            answer = _answer(setup, pair, resolved, sigma)
        last = resolved if answer.converged else last
        yield answer


def _solved(setup: Setup, case: Case, present: Discretisation, last: Resolved | None) -> Resolved:
    """Newton's method may go astray from rest, and a coarse system may lack the equation's solution."""
    like = last.solution.tangent if last else None
    for _ in range(3):
        system = present.system(case, setup.law)
        solution = iterate(system, None, np.clip(setup.tolerance / 100, 1e-11, 1e-7), like)
        if not solution.converged and setup.patient and setup.solver.method != "lbfgs":
            solution = followed if (followed := continuation(system)).converged else solution
        if not setup.patient or (solution.converged and setup.glance):
            return Resolved(present, solution, 0.0)
        if solution.converged:
            error, gauge = (last.error, last.gauge) if last else (0.0, None)
            return resolve(Resolved(present, solution, error, gauge), setup.tolerance)
        if not (grown := finer(present, case.domain, np.ones(len(present.resolution)), 0, False)):
            break
        present = grown
    return Resolved(present, solution, 1.0)


def _answer(setup: Setup, pair: Pair, resolved: Resolved, sigma: np.ndarray | None) -> Answer:
    solution, error = resolved.solution, resolved.error
    spread = _spread(setup, solution, sigma)
    values, variance = {}, {}
    for name in setup.problem.solution:
        points = asked_points(setup.problem, name, pair.fields[name].points)
        values[name] = np.clip(np.nan_to_num(solution.at(name, points)), -1e100, 1e100)
        total = np.full(points.size, (error * rms(values[name])) ** 2)
        for k in range(0, spread.shape[1], 32):
            total += np.sum(solution.evaluate(spread[:, k : k + 32], name, points) ** 2, axis=1)
        variance[name] = np.nan_to_num(total)
    arguments = solution.arguments() if solution.converged else {}
    converged = bool(solution.converged and error < _MEANINGLESS)
    remarks = () if setup.glance else faults(solution, converged)
    if not (remarks or solution.converged) and setup.problem.start_axis is None:
        remarks = (NONE_FOUND,)
    return Answer(values, variance, converged, error, remarks, arguments)


def _spread(setup: Setup, solution: Solution, sigma: np.ndarray | None) -> np.ndarray:
    """The coefficients' response to each direction of θ, then to each of the uncertain inputs.

    `sigma` has the deviations of the readings, if the inputs were estimated from any.
    """
    if setup.glance or not (solution.converged and solution.tangent):
        return np.zeros((len(solution.coefficients), 0))
    changes = [solution.law_change(setup.law) @ setup.directions] if setup.directions.size else []
    spread = solution.tangent.responses(np.hstack([*changes, solution.input_change()]))
    split = spread.shape[1] - solution.system.inputs.rank
    return spread if sigma is None else narrowed(solution, sigma, spread[:, :split], spread[:, split:])
