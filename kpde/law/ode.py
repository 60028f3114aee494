"""An initial-value problem's equations and conditions, as sites."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from kpde.law.sites import Site
from kpde.problem import Problem
from kpde.problem.structure import Slot


def orders_of(problem: Problem) -> tuple[int, ...]:
    return tuple(order for (order,) in problem.orders.values())


class OdeSystem:
    """The `known` conditions do not leave their value to the data. If it is `free`, all conditions do."""

    def __init__(self, problem: Problem, free: bool = False) -> None:
        self.problem, self.orders = problem, orders_of(problem)
        self.fields = {name: k for k, name in enumerate(problem.solution)}
        self.equations = [Site(problem, equation) for equation in problem.equations]
        self.conditions = [Site(problem, condition, ((0, 0.0),)) for condition in problem.conditions]
        self.known = [site for site in self.conditions if not (free or site.takes_data)]
        self.feedback: Mapping[str, Slot] = {
            n: s for n, s in problem.delays.items() if s.field in self.fields
        }

    @cached_property
    def free_slots(self) -> list[Slot]:
        """What each `= data` condition sets, or the first of those if it names several."""
        return [next(iter(site.variables.values())) for site in self.conditions if site.takes_data]

    @cached_property
    def owners(self) -> list[int]:
        """The field that each equation is paired with: the one whose highest derivative it holds."""
        return np.argsort(self.problem.pairing[0]).tolist()
