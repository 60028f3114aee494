"""The default learner: the simplest sum of terms that explains the data."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from kpde.errors import InputError
from kpde.law import Law
from kpde.learners.base import Learner, Proposal
from kpde.library.base import Library
from kpde.library.grammar import FAMILIES, candidates, monomial_terms
from kpde.library.groups import kernel_group, kernel_groups, varying_groups
from kpde.library.growth import grown
from kpde.library.own_terms import check_terms, own_candidates
from kpde.library.proposals import propose
from kpde.library.structure import Group, Structure, features_of
from kpde.library.table import Table, TableRegressor
from kpde.library.terms import Arguments, Candidate
from kpde.problem import Problem
from kpde.problem.holes import argument_orders
from kpde.settings import check_choice, check_flag, check_given, check_number

_MONOMIALS = 150
"""The most that are always on offer. Each is a column that the solver carries."""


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

    def library(self, table: Table, problem: Problem, start: Proposal | None = None) -> Library:
        name, orders = table.unknown, argument_orders(problem, table.unknown)
        families = [family for family in FAMILIES if self.ard and family not in self.forbid]

        def grammar(arguments: Arguments, most: int) -> list[Candidate]:
            written = own_candidates(self.terms, problem, name, arguments)
            composed = candidates(
                name,
                arguments,
                degree=self.degree,
                families=families,
                axes=table.still,
                periods={a: table.ends[a][1] - table.ends[a][0] for a in table.periodic},
                orders=orders,
                most=most,
                friction=len(problem.axes) == 1,
            )
            return [*written, *composed]

        def growth(parents: Sequence[Candidate], arguments: Arguments) -> list[Candidate]:
            return list(grown(parents, arguments, families, orders))

        def groups(present: Structure) -> list[Group]:
            chosen = [
                kernel_group(table, group.key) for group in present.groups if group.key.kind == "kernel"
            ]
            return chosen + (
                varying_groups(table, problem, present, self.flux) if self.varying and table.still else []
            )

        def kernels(present: Structure) -> list[Group]:
            return kernel_groups(table, problem, present) if self.kernel else []

        # High powers of derivatives are left to the screening of the grammar.
        terms = [
            term
            for term in monomial_terms(name, orders, self.degree, 10 * _MONOMIALS)
            if len(term.factors) <= 3 or not any(orders[a] for a in term.factors)
        ]
        terms = sorted(terms, key=lambda term: term.neg_log_prior)[:_MONOMIALS]
        written = {
            term.key: term for term in own_candidates(self.terms, problem, name, list(table.arguments))
        }
        return Library([*written.values(), *terms], groups, grammar, kernels, growth)

    def propose(self, table: Table, problem: Problem) -> list[Proposal]:
        """The features that the search chooses on this table alone."""
        libraries = {table.unknown: self.library(table, problem)}
        changes = propose([TableRegressor(table, problem)], libraries, Structure(problem)).changes
        best = (
            changes[0].structure
            if changes
            else Structure(problem, (Candidate(table.unknown, (), (), 0),), (1,))
        )
        parts = features_of(problem, best.terms, ()).parts
        prior = np.r_[10 * np.abs(best.coefficients), *(group.part.prior for group in best.groups)]
        law = Law((*parts, *(group.part for group in best.groups))).with_prior(prior)
        return [Proposal(law, self.describe(table, None, best))]

    def describe(self, table: Table, start: Proposal | None, refined: Structure) -> dict[str, Any]:
        kinds = {group.key.kind for group in refined.groups}
        powers = [term.powers(len(table.labels)) for term in refined.terms] + [
            g.key.powers for g in refined.groups if g.key.powers
        ]
        degree = max([1, *(sum(exponents[a] for a in table.moving) for exponents in powers)])
        if "kernel" in kinds:
            model = "ard"
        elif any(term.atoms for term in refined.terms):
            model = "formula"
        else:
            model = "polynomial" if degree > 1 else "linear"
        if kinds - {"kernel"} or any(exponents[a] for exponents in powers for a in table.still):
            model += " with varying coefficients"
        return {"model": model, "degree": degree, "terms": len(powers)}
