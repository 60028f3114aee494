"""A problem at one resolution, whose matrices all of its cases share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import prod

from kpde.errors import InputError
from kpde.law import Law
from kpde.pairs.geometry import Domain
from kpde.problem import Problem
from kpde.settings import one_each
from kpde.smoothing.cases import Case
from kpde.solvers.collocation.grid import Collocation
from kpde.solvers.collocation.spaces import Resolution, space_name
from kpde.solvers.collocation.system import Inputs, System
from kpde.solvers.collocation.tangent import Tangents
from kpde.solvers.settings import Solver

MAX_UNKNOWNS = 5000
"""A dense factorisation of this size takes seconds, and 200 MB for each matrix."""
_FIRST = {1: (24,), 2: (12, 12), 3: (7, 7, 7), 4: (6, 6, 6, 6)}
"""By the number of axes: coarse enough to cost little, and fine enough to show a tail."""
_KEPT_BYTES = 600e6
"""The memory for the matrices of domains that differ between pairs."""


@dataclass(frozen=True, eq=False)
class Discretisation:
    """`levels` gives the typical offset and size of each solution field, where training has shown them."""

    problem: Problem
    solver: Solver
    levels: Mapping[str, Sequence[float]]
    resolution: Resolution
    _shapes: dict[tuple, Tangents] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def first(
        cls,
        problem: Problem,
        solver: Solver,
        levels: Mapping[str, Sequence[float]] | None = None,
        guess: Resolution | None = None,
    ) -> "Discretisation":
        """At the user's number of points, or else at the `guess`, or else coarse."""
        if solver.points is not None:
            guess = tuple(int(n) for n in one_each("solver.points", solver.points, problem.axes))
        return cls(problem, solver, levels or {}, guess or _FIRST[len(problem.axes)])

    def at(self, resolution: Resolution) -> "Discretisation":
        return replace(self, resolution=resolution)

    def unknowns(self, domain: Domain) -> int:
        """The most coefficients that a solve has."""
        if space_name(self.solver, domain) != "chebyshev":
            return len(self.problem.solution) * prod(self.resolution)
        orders = self.problem.orders.values()
        return sum(prod(n + k for n, k in zip(self.resolution, field_orders)) for field_orders in orders)

    def system(self, case: Case, law: Law) -> System:
        tangents = self._shared(case)
        offsets = {name: offset for name, (offset, _) in self.levels.items()}
        return System(Inputs(tangents.collocation, case), tangents, offsets, law)

    def _shared(self, case: Case) -> Tangents:
        """The matrices of the case's shape of domain."""
        domain = case.domain
        clouds = [points.tobytes() for points in (domain.cloud, domain.boundary) if points is not None]
        shape = [*domain.widths, *(x for site in case.sites for _, x in site.pins)]
        key = (*clouds, *(f"{x:.10e}" for x in shape))
        if key not in self._shapes:
            if (count := self.unknowns(domain)) > MAX_UNKNOWNS:
                raise InputError(
                    f"The solver would have {count:,} unknowns, and its limit is {MAX_UNKNOWNS:,}. "
                    "Lower solver.points."
                )
            entry = 8 * (len(self.problem.slots) + 6)
            sizes = [entry * t.collocation.height * t.collocation.size for t in self._shapes.values()]
            if sum(sizes) > _KEPT_BYTES:
                self._shapes.popitem()
            scales = {name: size for name, (_, size) in self.levels.items()}
            self._shapes[key] = Tangents(
                Collocation(self.problem, case.sites, domain, self.solver, self.resolution, scales)
            )
        return self._shapes[key]
