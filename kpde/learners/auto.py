"""The default learner: the simplest sum of terms that explains the data."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from kpde.errors import InputError
from kpde.law import Product
from kpde.learners.base import Learner, Proposal
from kpde.learners.features import Powers, monomials
from kpde.learners.grammar import FAMILIES, Arguments, Candidate, candidates
from kpde.learners.groups import Item, is_located, smooth_group, smooth_keys, varying_group
from kpde.learners.own_terms import check_terms, own_candidates
from kpde.learners.selection import Choice, Group, Menu, Search, Terms, features_of
from kpde.learners.table import Table
from kpde.numerics.linalg import rms
from kpde.problem import Problem
from kpde.settings import check_choice, check_flag, check_given, check_number

_WIDE = 10.0  # A term's prior allows it this many times the size of the whole function.
_MAX_MONOMIALS = 150
_MAX_PRUNED = 60
_EXACT = 1e-4
_HOPEFUL = 0.05


@dataclass(frozen=True)
class Auto(Learner):
    """Chooses among monomials, coefficients that vary along the axes, and ARD terms, by evidence.

    Attributes:
        degree: The highest degree of a monomial.
        varying: Whether coefficients may be smooth functions of the axes among the arguments.
        ard: Whether terms that are not polynomial are allowed.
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
        axes = [
            a
            for a, label in enumerate(problem.unknowns[unknown])
            if set(label.names()) <= problem.axes.keys()
        ]
        return [
            *own_candidates(self.terms, problem, unknown, arguments),
            *candidates(unknown, arguments, degree=self.degree, families=families, axes=axes, most=most),
        ]

    def propose(self, table: Table, problem: Problem) -> list[Proposal]:
        """The models that step (ii) supports, and the linear one, which is the safer start with noise.

        One search grows the linear model. The other prunes a cubic one, and so finds terms that explain
        the data only together, as u and u³ may.
        """
        linear, cubic = (
            self._terms(table, monomials(table, table.moving, degree))
            for degree in (1, _affordable(table, min(self.degree, 3), _MAX_PRUNED))
        )
        plain = Proposal.of(table, linear.block, linear.prior, choice=_all_of(linear))
        found = [self._select(table, problem, plain, plain.choice)]
        pruned = _searched(table, [cubic], _all_of(cubic)).choice
        if pruned.keys() - plain.choice.keys() - found[0].choice.keys():
            found.append(self._select(table, problem, plain, pruned))
        if _EXACT < (best := min(found, key=lambda search: search.noise)).noise < _HOPEFUL:
            # Two missing terms may each explain too little to enter. Lower the bar, and see where it leads.
            bold = _searched(table, self.menu(table, problem, plain, best.choice), best.choice, lenient=True)
            if bold.noise < best.noise / 10:
                found.append(self._select(table, problem, plain, bold.choice))
        # A law that fits the derivatives almost exactly is no fit to noise, even if a held-out solve fails.
        exact = [search for search in found if search.noise < _EXACT]
        distinct = {frozenset(s.choice): Proposal(s.law.pruned(), choice=s.choice) for s in exact or found}
        proposals = sorted((p for p in distinct.values() if p.choice), key=lambda p: len(p.law.theta))
        proposals += [] if exact and proposals else [plain]
        return [replace(p, hyperparameters=self.describe(table, p, p.choice)) for p in proposals]

    def _select(self, table: Table, problem: Problem, plain: Proposal, choice: Choice) -> Search:
        for _ in range(3):
            search = _searched(table, self.menu(table, problem, plain, choice), choice)
            choice = search.choice
            if len(features_of(self.menu(table, problem, plain, choice)).theta) <= len(search.law.theta):
                break
        return search

    def menu(self, table: Table, problem: Problem, start: Proposal, choice: Choice) -> Menu:
        """The present model, and what would extend it by one step."""
        keys = [key for key in choice if isinstance(key, Item)]
        present = {tuple(p * (not fixed) for p, fixed in zip(key.powers, table.fixed)) for key in keys}
        top = _affordable(table, min(self.degree, max([3, *(sum(p) + 2 for p in present)])), _MAX_MONOMIALS)
        carriers = sorted({*monomials(table, table.moving, 1), *present})
        powers = [*monomials(table, table.moving, top), *(key.powers for key in keys if key.kind == "term")]
        menu: list[Terms | Group] = []
        if self.varying and table.still:
            powers += [
                tuple(np.add(p, q).tolist()) for p in carriers for q in monomials(table, table.still, 2)
            ]
            coefficients = [Item(table.unknown, "varying", p) for p in carriers]
            coefficients += [
                Item(table.unknown, "flux", carriers[0], (k,))
                for k in range(len(problem.solution))
                if self.flux
            ]
            menu += filter(None, (varying_group(table, problem, key, choice) for key in coefficients))
        if self.kernel:
            menu += [smooth_group(table, key) for key in dict.fromkeys(smooth_keys(table, problem, keys))]
        return [self._terms(table, list(dict.fromkeys(powers))), *menu]

    def _terms(self, table: Table, powers: list[Powers]) -> Terms:
        block = Product(table.powers, np.array(powers))
        sizes = np.array([rms(column) or 1.0 for column in block.features(list(table.arguments)).T])
        keys = [Item(table.unknown, "term", p) for p in powers]
        return Terms(table.unknown, block, keys, _WIDE * table.size / sizes, 1.0 * block.index.sum(axis=1))

    def describe(self, table: Table, start: Proposal, choice: Choice) -> dict[str, Any]:
        keys = [key for key in choice if isinstance(key, Item)]
        degree = max([1, *(sum(key.powers[a] for a in table.moving) for key in keys)])
        kind = (
            "ard" if any(key.kind == "smooth" for key in keys) else "polynomial" if degree > 1 else "linear"
        )
        if any(is_located(table, key) for key in keys):
            kind += " with varying coefficients"
        return {"model": kind, "degree": degree, "terms": len(keys)}


def _all_of(terms: Terms) -> Choice:
    return dict.fromkeys(terms.keys, ((), 1.0))


def _searched(table: Table, menu: Menu, start: Choice, lenient: bool = False) -> Search:
    # Errors in smoothed derivatives are themselves smooth, so none of the residual counts as random.
    regression = replace(
        table.regression(features_of(menu)),
        correlation=2.0,
        least_noise=1e-7,
        systematic=1e-12 * len(table.target),
    )
    return Search(menu, regression.lenient() if lenient else regression, start).run()


def _affordable(table: Table, degree: int, most: int) -> int:
    """The degree, lowered until it has no more than `most` monomials or is two."""
    while degree > 2 and len(monomials(table, table.moving, degree)) > most:
        degree -= 1
    return degree
