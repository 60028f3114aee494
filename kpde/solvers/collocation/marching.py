"""Solving an initial-value problem window by window, in time linear in its length."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kpde.law.sites import sites_of
from kpde.pairs.data import Pair, Points, Samples
from kpde.pairs.geometry import Domain, observed
from kpde.smoothing.cases import Case
from kpde.solvers.base import Setup
from kpde.solvers.collocation import Engine, Solution, windows
from kpde.solvers.collocation.gauss_newton import gauss_newton
from kpde.solvers.collocation.resolution import resolve

START_SAMPLES = 50
"""The most samples at the start of a long record from which its initial state is setup."""
_HALVINGS = 6
_UNRESOLVED = 1e-4


@dataclass(frozen=True)
class _State:
    """The previous window's solution, as the source of one field's initial values."""

    solution: Solution
    name: str

    def at(self, points: Points, orders: Sequence[int]) -> np.ndarray:
        return self.solution.at(self.name, points, tuple(orders))


class Marcher:
    """Solves the first window under the problem's own conditions, and each other from the one before."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._later = windows.continued(setup.problem)
        self._engines = {
            p: Engine(p, setup.solver, setup.levels, setup.resolution) for p in (setup.problem, self._later)
        }

    def march(self, cases: Sequence[Case], pair: Pair) -> Iterator[tuple[Solution, float]]:
        """Yield the windows' solutions and error estimates, up to and including one that fails."""
        previous = None
        pending = [(case, case.domain, _HALVINGS) for case in reversed(cases)]
        while pending:
            case, domain, halvings = pending.pop()
            solution, error = self._solve(case, domain, previous)
            fixed = self._setup.solver.points is not None
            if halvings and not (
                solution.converged and (fixed or error < max(_UNRESOLVED, self._setup.tolerance))
            ):
                middle = (domain.lower + domain.upper) / 2
                halves = (Domain(middle, domain.upper), Domain(domain.lower, middle))
                pending += [(case, half, halvings - 1) for half in halves]
                continue
            if previous is None and len(cases) > 1 and solution.converged:
                solution = _fit_start(solution, pair)
            yield solution, error
            if not solution.converged:
                return
            previous = solution

    def _solve(self, case: Case, domain: Domain, previous: Solution | None) -> tuple[Solution, float]:
        problem = self._later if previous else self._setup.problem
        sites = sites_of(problem, domain)
        sources = case.sources
        if previous:
            sources = [
                {**case.sources[0], **{name: _State(previous, name) for name in problem.solution}}
            ] * len(sites)
        local = Case(domain, sites, sources, smoothed=case.smoothed)
        return resolve(self._engines[problem], local, self._setup.law, self._setup.tolerance, patient=False)


def _fit_start(solution: Solution, pair: Pair) -> Solution:
    """Move the `= data` values so that the solution follows the record's first samples.

    The equation gives a derivative at the start far better than one-sided smoothing of noisy samples does.
    """
    system, case = solution.system, solution.system.inputs.case
    rows = [rows.span.start for site, rows in zip(case.sites, system.collocation.rows) if site.takes_data]
    given = {}
    for name in system.collocation.bases:
        (t,), values = pair.fields[name].points.columns, pair.fields[name].values
        first = Samples(Points((t[:START_SAMPLES],)), values[:START_SAMPLES])
        given[name] = observed(first, t[:START_SAMPLES] <= case.domain.upper[0])
    given = {name: seen for name, seen in given.items() if seen.values.size}
    if not rows or sum(seen.values.size for seen in given.values()) <= 2 * len(rows):
        return solution
    offset, units = np.zeros(system.collocation.height), np.eye(system.collocation.height)[:, rows]
    for _ in range(3):
        responses = solution.exact_factor.responses(-units)
        slopes = np.vstack([solution.evaluate(responses, name, seen.points) for name, seen in given.items()])
        miss = np.concatenate([seen.values - solution.at(name, seen.points) for name, seen in given.items()])
        sizes = np.linalg.norm(slopes, axis=0) + 1e-300
        offset[rows] += np.linalg.lstsq(slopes / sizes, miss, rcond=1e-6)[0] / sizes
        if not (moved := gauss_newton(system, solution.coefficients, offset)).converged:
            break
        solution = moved
    return solution
