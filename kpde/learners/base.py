"""What a learner is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from kpde.law import Block, Law, Part
from kpde.library.base import Library
from kpde.library.structure import Group, GroupKey, Structure
from kpde.library.table import Table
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

    def library(self, table: Table, problem: Problem, start: Proposal) -> Library:
        """What refinement may choose from: here, the features of the proposal that it starts from."""

        def group(k: int, part: Part) -> Group:
            assert isinstance(part.block, Block)
            return Group(GroupKey(table.unknown, "own", of=(k,)), part.block, lambda _: part.prior)

        return Library(groups=lambda _: [group(k, part) for k, part in enumerate(start.law.parts)])

    def describe(self, table: Table, start: Proposal, refined: Structure) -> dict[str, Any]:
        """The hyperparameters to report of this function after refinement."""
        return start.hyperparameters
