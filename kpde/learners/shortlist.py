"""The few formulas of the grammar that are worth a place on `auto`'s menu, beside its monomials and groups.

On the menu a formula is one feature, with its inner constants as they stand. The joint fit then moves those.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from kpde.law import Dictionary, Flux, Law, Part, Product, Term
from kpde.learners.candidate import Candidate, values_of
from kpde.learners.formulas import Rows, search_formulas
from kpde.learners.grammar import extensions
from kpde.learners.groups import Item
from kpde.learners.menu import WIDE, Choice, Terms
from kpde.learners.table import Table
from kpde.numerics.linalg import beside, orthonormal, rms
from kpde.problem.expression import Expr, variable

_SUMS = 4
"""The best sums whose formulas are listed."""
_AS_GOOD = 10.0
"""A sum that leaves this many times the present squares would stand beside a kernel, and not in its place."""


@dataclass(frozen=True, eq=False)
class Contest(Rows):
    """Rows of which the present law has `left` this sum of squares."""

    left: float = 0.0


@dataclass(frozen=True, eq=False)
class FormulaTerm(Terms):
    term: Candidate

    @classmethod
    def of(cls, table: Table, key: Item, inner: Sequence[float]) -> "FormulaTerm":
        """Each inner constant pays Schwarz's price, since the search does not see it."""
        assert key.formula
        term = key.formula.with_inner(inner)
        numbers = {variable(f"_p{k}"): Expr("number", number=value) for k, value in enumerate(term.inner, 1)}
        size = rms(np.nan_to_num(term.columns(list(table.arguments))[:, 0], posinf=0, neginf=0)) or 1.0
        prior, price = WIDE * table.size / size, term.price + len(inner) * np.log(len(table.target)) / 2
        block = Dictionary((term.shape.replace(numbers),))
        return cls(table.unknown, block, [key], np.array([prior]), np.array([price]), term)

    def parts(self, theta: np.ndarray, prior: np.ndarray) -> tuple[Part, ...]:
        inner = self.term.inner
        block, priors = Term(self.term.shape, len(inner)), np.r_[prior, np.full(len(inner), np.inf)]
        return (Part(self.unknown, block, np.r_[theta, inner], priors),) if prior.any() else ()


def _listed(table: Table, terms: Sequence[Candidate]) -> Choice:
    """A formula's key is the same for all values of its inner constants, which are its setting."""
    found: Choice = {}
    for term in terms:
        powers = tuple(term.factors.count(a) for a in range(len(table.labels)))
        inside = tuple(a for a in range(len(powers)) if any(f"_{a}" in t.shape().names() for t in term.atoms))
        key = Item(table.unknown, "formula", powers, inside, formula=term.with_inner([0.0] * len(term.inner)))
        found.setdefault(key, (term.inner, 1.0))
    return found


def as_fitted(choice: Choice, law: Law) -> Choice:
    """The choice with the inner constants that its formulas have in `law`."""
    inner = {(p.unknown, p.block.shape): p.theta[1:] for p in law.parts if isinstance(p.block, Term)}
    return choice | {
        key: (tuple(inner[key.unknown, key.formula.shape].tolist()), 1.0)
        for key in choice
        if isinstance(key, Item) and key.formula and (key.unknown, key.formula.shape) in inner
    }


def shortlist(table: Table, rows: Contest, offered: Sequence[Candidate], choice: Choice) -> Choice:
    """The formulas in the sums that best explain the rows."""
    keys = [key for key in choice if isinstance(key, Item)]
    present = [key.formula.with_inner(choice[key][0]) for key in keys if key.formula]
    grown = [more for term in present for more in extensions(term, offered)]
    plain = {tuple(np.repeat(range(len(key.powers)), key.powers)) for key in keys if key.kind == "term"}
    present += [term for term in offered if not term.atoms and term.factors in plain]
    found = []
    for option in search_formulas(rows, [*offered, *grown], present)[:_SUMS]:
        values = values_of(option.terms, rows.arguments[table.unknown]) @ option.coefficients
        miss = rows.target - rows.project(table.unknown, values[:, None])[:, 0]
        if miss @ miss < _AS_GOOD * (rows.left + rows.floor):
            found += [term for term in option.terms if term.atoms]
    return _listed(table, found)


def _staying(law: Law, unknown: str) -> np.ndarray:
    """Which parameters stay beside the formulas of `unknown`: the others', and coefficients that vary."""

    def stays(part: Part) -> bool:
        block = part.block
        varies = isinstance(block, Product) and any(factor.kind == "chebyshev" for factor in block.factors)
        return part.unknown != unknown or varies or isinstance(block, Flux)

    return np.repeat(np.array([stays(p) for p in law.parts], dtype=bool), [p.block.size for p in law.parts])


def contest(
    law: Law,
    unknown: str,
    arguments: np.ndarray,
    project: Callable[[np.ndarray], np.ndarray],
    columns: np.ndarray,
    miss: np.ndarray,
    count: float,
    floor: float,
) -> Contest:
    """The regression for one function of a `law` that has these `columns`, and leaves this `miss`."""
    spanned = orthonormal(np.nan_to_num(columns[:, _staying(law, unknown)]))
    target = beside(spanned, miss + project(law.evaluate(unknown, list(arguments))[0][:, None])[:, 0])
    return Contest(
        {unknown: list(arguments)},
        lambda _, v: beside(spanned, project(v)),
        target,
        count,
        floor,
        miss @ miss,
    )
