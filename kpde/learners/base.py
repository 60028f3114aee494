"""What a learner is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from kpde.law import Block, Law, Part
from kpde.learners.menu import KEPT, Choice, Group, Menu
from kpde.learners.shortlist import Contest
from kpde.learners.table import Table
from kpde.problem import Problem


@dataclass(frozen=True, eq=False)
class Proposal:
    """Features for one unknown function, with the shape of their prior.

    The nugget is the ratio of the noise's variance to the prior's. If None it is chosen by evidence, and
    then multiplied by `caution`. The user is told the `note` if this proposal wins.
    """

    law: Law
    hyperparameters: dict[str, Any] = field(default_factory=dict)
    nugget: float | None = None
    caution: float = 1.0
    choice: Choice = field(default_factory=dict)
    note: str = ""

    @classmethod
    def of(cls, table: Table, block: Block, prior: np.ndarray, **settings: Any) -> "Proposal":
        return cls(Law((Part(table.unknown, block, np.zeros(block.size), prior),)), **settings)

    def nugget_for(self, amplitude: float, noise: float) -> float:
        """Its own, or else the one that the likeliest amplitude and noise give."""
        return (noise / amplitude) ** 2 * self.caution if self.nugget is None else self.nugget

    def cross_validated(self, table: Table) -> list["Proposal"]:
        """With the nugget that best predicts held-out rows, and larger ones, which solve more surely."""
        if self.nugget is not None:
            return [self]
        nugget = table.regression(self.law).cross_validated(self.law.prior)[1]
        return [replace(self, nugget=nugget * caution) for caution in (1e2, 1.0, 1e4)]


class Learner(ABC):
    """Proposes features ψ, so that P̄ = ψ·θ. A subclass needs only `propose`."""

    refines: ClassVar[bool] = False
    """Whether refinement is on unless the user says otherwise."""

    def prepare(self, problem: Problem) -> Problem:
        """The problem to learn. This is the place to refuse one, before any work."""
        return problem

    @abstractmethod
    def propose(self, table: Table, problem: Problem) -> list[Proposal]:
        """A few candidates, the likeliest first. The one that best solves held-out training pairs wins."""

    def propose_as_in_paper(self, table: Table, problem: Problem) -> list[Proposal]:
        """The candidates under protocol=paper."""
        return self.propose(table, problem)

    def menu(self, table: Table, problem: Problem, start: Proposal, choice: Choice) -> Menu:
        """What refinement may choose from, given its present `choice`: here, the start's own features."""

        def kept(k: int, part: Part) -> Group:
            assert isinstance(part.block, Block)
            return Group(table.unknown, part.block, (table.unknown, k), lambda _: part.prior, [()], [], KEPT)

        return [kept(k, part) for k, part in enumerate(start.law.parts)]

    def suggest(
        self, table: Table, problem: Problem, choice: Choice, rows: Callable[[], Contest], misfit: float
    ) -> Choice:
        """More items for the menu, once refinement has settled on `choice` with this relative `misfit`."""
        return {}

    def describe(self, table: Table, start: Proposal, choice: Choice) -> dict[str, Any]:
        """The hyperparameters to report after refinement."""
        return start.hyperparameters
