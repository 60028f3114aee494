"""Solving many cases with shared matrices, at a resolution that grows as they need."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from math import prod

import numpy as np

from kpde.errors import InputError
from kpde.law import Law
from kpde.numerics.linalg import Householder, rms
from kpde.pairs.data import Points
from kpde.pairs.geometry import Domain, shifted
from kpde.problem import Problem
from kpde.settings import one_each
from kpde.smoothing.cases import Case
from kpde.solvers.collocation.factor import jacobian, row_weights
from kpde.solvers.collocation.gauss_newton import continuation, gauss_newton
from kpde.solvers.collocation.grid import Collocation
from kpde.solvers.collocation.spaces import Resolution, space_name
from kpde.solvers.collocation.system import Inputs, Solution, System
from kpde.solvers.settings import Solver
from kpde.spaces.tensor import kron_apply

MAX_UNKNOWNS = 5000
_FIRST = {1: (24,), 2: (12, 12), 3: (7, 7, 7)}
_KEPT_BYTES = 600e6

Field = Callable[[str, Points], np.ndarray]


class Engine:
    """Solves cases of one problem.

    `levels` gives the typical offset and size of each solution field, where training has shown them.
    """

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        levels: Mapping[str, Sequence[float]] | None = None,
        resolution: Resolution | None = None,
    ) -> None:
        self.problem, self.solver, self.levels = problem, solver, levels or {}
        self.resolution = resolution or _FIRST[len(problem.axes)]
        if solver.points is not None:
            self.resolution = tuple(int(n) for n in one_each("solver.points", solver.points, problem.axes))
        self._collocations: dict[tuple, Collocation] = {}
        self._inputs: dict[tuple[tuple, Case], Inputs] = {}
        self.settled_error: float | None = None
        self.settled_tolerance = 1.0

    def unknowns(self, domain: Domain, resolution: Resolution) -> int:
        """The most coefficients that a solve at this resolution has."""
        space = space_name(self.solver, domain)
        if space != "chebyshev":
            return len(self.problem.solution) * prod(resolution)
        return sum(prod(n + k for n, k in zip(resolution, orders)) for orders in self.problem.orders.values())

    def system(self, case: Case, law: Law, latent: np.ndarray | None = None) -> System:
        domain = case.domain
        cloud = (
            None
            if domain.cloud is None or domain.boundary is None
            else domain.cloud.tobytes() + domain.boundary.tobytes()
        )
        shape = [*domain.widths, *(x for site in case.sites for _, x in site.pins)]
        key = (self.resolution, cloud, *(f"{x:.10e}" for x in shape))
        if key not in self._collocations:
            self._make_room(domain)
            scales = {name: size for name, (_, size) in self.levels.items()}
            self._collocations[key] = Collocation(
                self.problem, case.sites, domain, self.solver, self.resolution, scales
            )
        inputs = self._inputs.get((key, case)) or Inputs(self._collocations[key], case)
        if case.observed:  # Only training cases are solved again and again.
            self._inputs[key, case] = inputs
        return System(inputs, law, latent)

    def _make_room(self, domain: Domain) -> None:
        if (count := self.unknowns(domain, self.resolution)) > MAX_UNKNOWNS:
            raise InputError(
                f"The solver would have {count:,} unknowns, and its limit is {MAX_UNKNOWNS:,}. "
                "Lower solver.points."
            )
        kept = {key: known for key, known in self._collocations.items() if key[0] == self.resolution}
        matrices = len(self.problem.slots) + 6
        while sum(8 * matrices * known.height * known.size for known in kept.values()) > _KEPT_BYTES:
            kept.popitem()
        self._collocations = kept
        self._inputs = {key: inputs for key, inputs in self._inputs.items() if key[0] in kept}

    def project(self, system: System, field: Field) -> np.ndarray:
        """The coefficients of the trial functions nearest to `field`."""
        collocation, domain = system.collocation, system.inputs.case.domain
        coefficients = np.zeros(collocation.size)
        for name, basis in collocation.bases.items():
            if collocation.space == "chebyshev":
                nodes = collocation.nodes(self.problem.orders[name])
                inverses = [np.linalg.inv(factor) for factor in basis.factors(nodes)]
                found = kron_apply(inverses, field(name, shifted(nodes, domain.lower))) / basis.scale
            else:
                nodes = (
                    collocation.rows[0].points
                    if domain.cloud is not None
                    else collocation.nodes([4] * len(basis.shape))
                )
                matrix = basis.matrix(nodes)
                ridge = 1e-8 * rms(matrix) * np.eye(basis.size)
                values = np.pad(field(name, shifted(nodes, domain.lower)), (0, basis.size))
                found = Householder(np.vstack([matrix, ridge])).solve(values)
            coefficients[collocation.columns[name]] = found
        return coefficients

    def solve(
        self,
        case: Case,
        law: Law,
        start: Solution | None = None,
        latent: np.ndarray | None = None,
        persist: bool = True,
    ) -> Solution:
        """Solve at the present resolution: from `start`, or from rest. `persist` tries harder on failure."""
        system = self.system(case, law, latent)
        with np.errstate(all="ignore"):
            if start is None:
                first = self._rest(system)
            elif start.system.collocation is system.collocation:
                first = start.coefficients
            else:
                first = self.project(system, start.at)
            if self.solver.method == "lbfgs":
                from kpde.solvers.collocation.lbfgs import lbfgs

                return lbfgs(system, first)
            solution = gauss_newton(system, first)
            if solution.converged or not persist:
                return solution
            for attempt in (gauss_newton, continuation):
                if (retry := attempt(system, self._lift(system))).converged:
                    return retry
            return solution

    def smoothed(self, case: Case, law: Law, latent: np.ndarray | None = None) -> Solution:
        """A training case's smoothed data, as a start."""
        system, orders = self.system(case, law, latent), [0] * len(self.resolution)
        return Solution(
            system, self.project(system, lambda name, points: case.smoothed[name].at(points, orders)), False
        )

    def keep(self, solution: Solution) -> Solution:
        """The solution to hold on to for one pair among many: without its factor, if that is large."""
        return solution if solution.system.collocation.size < 300 else replace(solution, factor=None)

    def _rest(self, system: System) -> np.ndarray:
        if not any(offset for offset, _ in self.levels.values()):
            return np.zeros(system.collocation.size)
        return self.project(system, lambda name, points: np.full(points.size, self.levels[name][0]))

    def _lift(self, system: System) -> np.ndarray:
        """The smoothest function that meets the conditions, linearised at rest."""
        collocation, rest = system.collocation, self._rest(system)
        residual, parts = system.residuals(rest)
        top = collocation.rows[len(self.problem.equations) - 1].span.stop
        weights = np.nan_to_num(row_weights(collocation, parts))
        matrix, miss = jacobian(collocation, parts, weights)[top:], (weights * residual)[top:]
        if not matrix.size or not np.isfinite(matrix).all() or not np.isfinite(miss).all():
            return rest
        return rest - np.linalg.lstsq(matrix, miss, rcond=1e-8)[0]
