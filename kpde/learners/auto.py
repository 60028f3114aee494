"""The default learner: the simplest sum of terms that explains the data."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from kpde.errors import InputError
from kpde.learners import offers
from kpde.learners.base import Learner, Proposal
from kpde.learners.candidate import Arguments, Candidate
from kpde.learners.grammar import FAMILIES, candidates
from kpde.learners.menu import Choice, Menu
from kpde.learners.own_terms import check_terms, own_candidates
from kpde.learners.shortlist import Contest
from kpde.learners.table import Table
from kpde.problem import Problem
from kpde.problem.holes import fixed_arguments
from kpde.settings import check_choice, check_flag, check_given, check_number


@dataclass(frozen=True)
class Auto(Learner):
    """Chooses among monomials, formulas, coefficients that vary along the axes, and ARD terms, by evidence.

    Attributes:
        degree: The highest degree of a monomial.
        varying: Whether coefficients may be smooth functions of the axes among the arguments.
        ard: Whether formulas and the ARD term are allowed, or only polynomials and `terms`.
        flux: Whether a varying coefficient may stand in divergence form, as in div(c grad u).
        terms: More terms to choose from, in the arguments' names. c1 and c2 are constants to be fitted.
        forbid: The families of formulas to leave out, and "kernel" for the ARD term.
    """

    refines: ClassVar[bool] = True
    degree: int = 5
    varying: bool = True
    ard: bool = True
    flux: bool = True
    terms: Sequence[str] = ()
    forbid: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_given("learner", degree=self.degree)
        check_number("learner.degree", self.degree, 1, 9, whole=True)
        check_flag("learner.varying", self.varying)
        check_flag("learner.ard", self.ard)
        check_flag("learner.flux", self.flux)
        for name in ("terms", "forbid"):
            given = getattr(self, name)
            texts = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
            if not all(isinstance(text, str) for text in texts):
                raise InputError(f"learner.{name} is {given!r}. Give a list of texts.")
            object.__setattr__(self, name, texts)
        for family in self.forbid:
            check_choice("learner.forbid", family, (*FAMILIES, "kernel"))

    @property
    def kernel(self) -> bool:
        """Whether an ARD term is allowed."""
        return self.ard and "kernel" not in self.forbid

    def prepare(self, problem: Problem) -> Problem:
        check_terms(self.terms, problem)
        return problem

    def candidates(self, problem: Problem, unknown: str, arguments: Arguments, most: int) -> list[Candidate]:
        """The user's terms, and the `most` cheapest of the grammar."""
        families = [family for family in FAMILIES if self.ard and family not in self.forbid]
        axes = [a for a, fixed in enumerate(fixed_arguments(problem, unknown)) if fixed]
        orders = [
            max((sum(problem.slots[n].orders) for n in label.names() if n in problem.slots), default=0)
            for label in problem.unknowns[unknown]
        ]
        return [
            *own_candidates(self.terms, problem, unknown, arguments),
            *candidates(
                unknown, arguments, degree=self.degree, families=families, axes=axes, orders=orders, most=most
            ),
        ]

    def propose(self, table: Table, problem: Problem) -> list[Proposal]:
        return offers.proposals(self, table, problem)

    def menu(self, table: Table, problem: Problem, start: Proposal, choice: Choice) -> Menu:
        return offers.menu(self, table, problem, choice)

    def suggest(
        self, table: Table, problem: Problem, choice: Choice, rows: Callable[[], Contest], misfit: float
    ) -> Choice:
        return offers.suggestions(self, table, problem, choice, rows, misfit)

    def describe(self, table: Table, start: Proposal, choice: Choice) -> dict[str, Any]:
        return offers.described(table, choice)
