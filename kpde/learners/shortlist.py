"""The few formulas of the grammar that are worth a place on `auto`'s menu, beside its monomials and groups.

On the menu a formula is one feature, with its inner constants as they stand. The joint fit then moves those.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from kpde.law import Dictionary, Flux, Law, Part, Product, Term
from kpde.learners.formulas import Rows, search_formulas
from kpde.learners.grammar import Candidate, extensions
from kpde.learners.groups import Item
from kpde.learners.menu import WIDE, Choice, Terms
from kpde.learners.table import Table
from kpde.numerics.linalg import orthonormal, rms
from kpde.problem.expression import Expr, variable

_SUMS = 4
"""The best sums whose formulas are listed."""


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


def listed(table: Table, terms: Sequence[Candidate]) -> Choice:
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


def shortlist(table: Table, rows: Rows, offered: Sequence[Candidate], choice: Choice) -> Choice:
    """The formulas in the sums that best explain the rows."""
    keys = [key for key in choice if isinstance(key, Item)]
    present = [key.formula.with_inner(choice[key][0]) for key in keys if key.formula]
    grown = [more for term in present for more in extensions(term, offered)]
    plain = {tuple(np.repeat(range(len(key.powers)), key.powers)) for key in keys if key.kind == "term"}
    present += [term for term in offered if not term.atoms and term.factors in plain]
    options = search_formulas(rows, [*offered, *grown], present)[:_SUMS]
    return listed(table, [term for option in options for term in option.terms if term.atoms])


def beside(law: Law, unknown: str) -> np.ndarray:
    """Which parameters stay beside the formulas of `unknown`: the others', and coefficients that vary."""

    def stays(part: Part) -> bool:
        block = part.block
        varies = isinstance(block, Product) and any(factor.kind == "chebyshev" for factor in block.factors)
        return part.unknown != unknown or varies or isinstance(block, Flux)

    return np.repeat(np.array([stays(p) for p in law.parts], dtype=bool), [p.block.size for p in law.parts])


def rows_beside(
    others: np.ndarray,
    unknown: str,
    arguments: np.ndarray,
    project: Callable[[np.ndarray], np.ndarray],
    target: np.ndarray,
    count: float,
    floor: float,
) -> Rows:
    """The regression that is left when the columns `others` take what they can."""
    spanned = orthonormal(np.nan_to_num(others))

    def rest(columns: np.ndarray) -> np.ndarray:
        return columns - spanned @ (spanned.T @ columns)

    return Rows(
        {unknown: list(arguments)}, lambda _, values: rest(project(values)), rest(target), count, floor
    )
