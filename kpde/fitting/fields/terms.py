"""The terms on offer, and the choice among them on any rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kpde.fitting.collocation.constants import bounds_of
from kpde.law import Constant, Law, Part, Product, Term, constant_parts
from kpde.learners import Table
from kpde.learners.beam import Ranked, Subset, beam_search
from kpde.learners.candidate import Candidate
from kpde.learners.features import monomials
from kpde.numerics.linalg import Householder, rms, robust_svd, triangle
from kpde.problem import Problem

FLOOR = 1e-8
"""The share of a line's squares that the recording's own numerical error may have."""
SHORTLIST = 4
"""How many of a ranking's leaders go on: as rivals, to the menu, or to a solve, which is dear."""
_WIDE = 100.0
"""A term's prior allows it this many times the size of the whole function: stiff terms nearly cancel."""
_MOST_MONOMIALS = 150
"""For each function. Each is a slope to carry through the stepper when terms are chosen again."""
_SPARE = 10
"""How many terms more than its start a law may have."""
_INNER = 4.0
"""The price of an inner constant: Schwarz's for a few thousand readings. The grammar's formulas pay it once
more, for the luck that the field is measured in just their units."""


@dataclass(frozen=True, eq=False)
class Menu:
    """Every term as a column of `law`, at its price in log evidence. Named constants are always kept.

    `plain` marks the terms that are linear, or quadratic with at most one derivative in them.
    A formula's inner constants go with its coefficient, and their columns are changes from their values in
    `law`. `bounds` is for the values themselves.
    """

    law: Law
    prices: np.ndarray
    plain: np.ndarray
    bounds: np.ndarray

    @cached_property
    def kept(self) -> list[int]:
        return list(self.law.constants.values())

    @cached_property
    def owners(self) -> dict[int, int]:
        """For the column of each inner constant, that of its formula."""
        formulas = (
            span for part, span in zip(self.law.parts, self.law.spans) if isinstance(part.block, Term)
        )
        return {j: span.start for span in formulas for j in range(span.start + 1, span.stop)}

    @cached_property
    def free(self) -> list[int]:
        """The columns to choose from."""
        return [j for j in range(len(self.prices)) if j not in self.kept and j not in self.owners]

    @cached_property
    def inner(self) -> np.ndarray:
        return self.law.theta * np.isin(np.arange(len(self.prices)), list(self.owners))

    def columns(self, subset: Sequence[int]) -> list[int]:
        return sorted({*subset, *self.kept, *(j for j, owner in self.owners.items() if owner in subset)})

    def about(self, subset: Sequence[int], law: Law) -> "Menu":
        """With the parameters of `law`, which has these terms, and coefficients of zero for the others."""
        theta = self.inner.copy()
        theta[self.columns(subset)] = law.theta
        return replace(self, law=self.law.with_theta(theta))

    def chosen(self, subset: Sequence[int], theta: np.ndarray) -> Law:
        """The law with these terms, given a parameter for every column."""
        prior = np.zeros(len(theta))
        prior[self.columns(subset)] = self.law.prior[self.columns(subset)]
        return self.law.with_theta(np.clip(theta + self.inner, *self.bounds)).with_prior(prior).pruned()

    def regress(self, rows: np.ndarray, subset: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """As `regress`. An inner constant that the rows do not feel stays as it is."""
        columns = self.columns(subset)
        theta, factor = regress(rows, columns, self.law.prior)
        factor[[j in self.owners and not rows[:, j].any() for j in columns]] = 0
        return theta, factor

    def widened(self, rows: np.ndarray) -> "Menu":
        """With priors as wide as these rows warrant. At points, noise exaggerates a derivative's size."""
        sizes = np.linalg.norm(rows, axis=0)
        prior = _WIDE * sizes[-1] / np.where(sizes[:-1] > 0, sizes[:-1], np.inf)
        return replace(self, law=self.law.with_prior(np.maximum(self.law.prior, prior)))

    def with_formulas(self, terms: Sequence[Candidate], tables: Sequence[Table]) -> "Menu":
        menu, samples = self, {table.unknown: table for table in tables}
        for term in terms:
            table, inner = samples[term.unknown], np.array(term.inner)
            size = rms(np.nan_to_num(term.columns(list(table.arguments))[:, 0])) or 1.0
            prior = _WIDE * np.r_[table.size / size, np.where(inner, abs(inner), 1)]
            menu = Menu(
                Law(
                    (
                        *menu.law.parts,
                        Part(term.unknown, Term(term.shape, len(inner)), np.r_[0, inner], prior),
                    )
                ),
                np.r_[menu.prices, term.price + _INNER * (len(inner) + bool(term.atoms[0].of)), 0 * inner],
                np.r_[menu.plain, np.zeros(len(prior), dtype=bool)],
                np.c_[menu.bounds, np.transpose([(-np.inf, np.inf), *term.bounds])],
            )
        return menu

    def cost(self, subset: Sequence[int], squares: float, count: float) -> float:
        """Minus the log evidence, up to a constant, as the beam search reckons it."""
        fees = self.prices[list(subset)].sum() + len(subset) * np.log(count) / 2
        return float(count / 2 * np.log(max(squares, 1e-300)) + fees)

    def neighbours(self, rows: np.ndarray, count: float, subset: Subset) -> list[Ranked]:
        """The subset itself and those with one term more or less, the likeliest first."""
        found, whole = [], np.sum(rows[:, -1] ** 2) or 1.0
        for change in [set(), *({j} for j in self.free)]:
            other = tuple(sorted(set(subset) ^ change))
            theta = regress(rows, self.columns(other), self.law.prior)[0]
            share = float(np.sum((rows @ np.r_[theta, -1]) ** 2) / whole)
            found.append(Ranked(self.cost(other, share, count), other, share))
        return sorted(found, key=lambda rank: rank.cost)

    def _base(self, count: float) -> Subset:
        """The cheapest terms, to be pruned: some explain the data only together, as u and u³ may."""
        functions = len({part.unknown for part in self.law.parts})
        return tuple(sorted(self.free, key=self.prices.__getitem__)[: int(min(count / 3, 16 * functions))])

    def ranked(self, rows: np.ndarray, count: float, floor: float = 0.0, start: Subset = ()) -> list[Ranked]:
        """The likeliest subsets for the rows [A y]. A column of zeros is not on offer."""
        offered = [j for j in self.free if rows[:, j].any()]
        kept = [j for j in self.kept if rows[:, j].any()]
        rows = triangle(rows)
        whole, rest = np.sum(rows[:, -1] ** 2), Householder(rows[:, kept]).rotate(rows)[len(kept) :]
        left = float(np.sum(rest[:, -1] ** 2) / whole) if whole else 0.0
        if not (offered and left):
            return [Ranked(0.0, (), left)]
        found = beam_search(
            rest[:, [*offered, -1]],
            count,
            self.prices[offered],
            floor=floor / left,
            starts=[
                tuple(offered.index(j) for j in own if j in offered) for own in (start, self._base(count))
            ],
            most=len(start) + _SPARE,
        )
        return [replace(r, columns=tuple(offered[j] for j in r.columns), share=r.share * left) for r in found]


def first_guesses(problem: Problem) -> Law:
    """The named constants at the user's guess, or else inside their bounds."""
    known = problem.constants.items()
    return Law(constant_parts({name: k.inside(1.0) if k.guess is None else k.guess for name, k in known}))


def monomial_menu(problem: Problem, tables: Sequence[Table], constants: Law, degree: int) -> Menu:
    """Monomials up to cubic ones, and up to `degree` in the arguments that hold no derivative."""
    parts, prices, marks = [], [], []
    for table in tables:
        every = range(len(table.labels))
        plain = [a for a in table.moving if set(table.labels[a].names()) <= {*problem.fields, *problem.axes}]
        powers = monomials(table, every, 1)
        for among, top in [(every, 2), (every, 3), *((plain, top) for top in range(4, degree + 1))]:
            wider = list(dict.fromkeys([*powers, *monomials(table, among, min(top, degree))]))
            powers = wider if len(wider) <= _MOST_MONOMIALS else powers
        block = Product(table.powers, np.array(powers))
        sizes = np.array([rms(column) or 1.0 for column in block.features(list(table.arguments)).T])
        parts.append(Part(table.unknown, block, np.zeros(block.size), _WIDE * table.size / sizes))
        # Terms of a kind share its chance, which falls with the degree, and faster among derivatives.
        degrees = block.index.sum(axis=1)
        slopes = degrees - block.index[:, [*plain, *table.still]].sum(axis=1)
        shared = np.log([np.count_nonzero((degrees <= d) & (slopes <= s)) for d, s in zip(degrees, slopes)])
        prices.append(shared + np.maximum(degrees - 1, 0) * (1 + slopes))
        marks.append((degrees < 3) & (slopes < 2))
    own = [part for part in constants.parts if isinstance(part.block, Constant)]
    free = np.zeros(len(own))
    law = Law((*parts, *own))
    return Menu(
        law, np.concatenate([*prices, free]), np.concatenate([*marks, free == 0]), bounds_of(problem, law)
    )


def regress(rows: np.ndarray, columns: Sequence[int], prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """θ for every column, and a square root of the chosen ones' covariance, for rows with noise of one."""
    theta, columns = np.zeros(rows.shape[1] - 1), list(columns)
    if not len(columns):
        return theta, np.zeros((0, 0))
    matrix = np.vstack([rows[:, columns], np.diag(1 / prior[columns])])
    sizes = np.linalg.norm(matrix, axis=0)
    sizes[sizes == 0] = 1
    left, singular, rotation = robust_svd(matrix / sizes)
    factor = rotation.T / np.maximum(singular, 1e-13) / sizes[:, None]
    theta[columns] = factor @ (left[: len(rows)].T @ rows[:, -1])
    return theta, factor
