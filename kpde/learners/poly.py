"""Kernel regression with the polynomial kernel."""

from dataclasses import dataclass
from math import comb

import numpy as np
from scipy.special import factorial

from kpde.errors import InputError
from kpde.law import Product
from kpde.learners.base import Learner, Proposal
from kpde.library.base import Library
from kpde.library.features import monomials
from kpde.library.structure import Group, GroupKey, Structure
from kpde.library.table import Table
from kpde.numerics.regression import best_amplitude
from kpde.problem import Problem
from kpde.settings import check_number, plain_numbers

MAX_DEGREE = 5
_MAX_FEATURES = 800
"""A regression on more takes seconds for each fold."""
_OFFSETS = [1.0, 1e2, 1e4, 1e6]
"""From a kernel that weighs all degrees alike to one that is nearly linear."""
_PAPER_OFFSETS = [1e-2, 1.0, 1e2]
"""Under protocol=paper the kernel does not come near its linear limit."""


@dataclass(frozen=True)
class Poly(Learner):
    """The paper's kernel (s·s′ + c)ᵈ on scaled arguments, written out in monomials.

    Attributes:
        degree: d, up to 5. None uses cross-validation.
        offset: c. A larger one favours lower powers. None uses evidence.
        nugget: The paper's λ². None uses evidence.
    """

    degree: int | None = None
    offset: float | None = None
    nugget: float | None = None

    def __post_init__(self) -> None:
        plain_numbers(self)
        check_number("learner.degree", self.degree, 1, MAX_DEGREE, whole=True)
        check_number("learner.offset", self.offset, 1e-12, 1e12)
        check_number("learner.nugget", self.nugget, 1e-30, 1e6)

    def _degrees(self, table: Table) -> list[int]:
        fitting = [d for d in range(1, MAX_DEGREE + 1) if comb(len(table.labels) + d, d) <= _MAX_FEATURES]
        if self.degree is not None and self.degree not in fitting:
            raise InputError(
                f"learner.degree gives {table.unknown} over {_MAX_FEATURES} terms. Use {fitting[-1]}."
            )
        return fitting if self.degree is None else [self.degree]

    def propose(self, table: Table, problem: Problem) -> list[Proposal]:
        return [self._proposal(table, degree) for degree in self._degrees(table)]

    def propose_as_in_paper(self, table: Table, problem: Problem) -> list[Proposal]:
        """Degrees from two, each with the offset that predicts held-out pairs' rows best."""
        proposals = []
        for degree in self._degrees(table)[1:] or self._degrees(table):
            block = _block(table, degree)
            rows = table.regression(Proposal.of(table, block, np.ones(block.size)).law)
            offset = (
                self.offset or min((rows.cross_validated(_prior(block, c))[0], c) for c in _PAPER_OFFSETS)[1]
            )
            chosen = {"degree": degree, "offset": offset}
            kernel = Proposal.of(
                table, block, _prior(block, offset), hyperparameters=chosen, nugget=self.nugget
            )
            proposals += kernel.cross_validated(table)
        return proposals

    def _proposal(self, table: Table, degree: int) -> Proposal:
        block = _block(table, degree)
        regression = table.regression(Proposal.of(table, block, np.ones(block.size)).law)
        offsets = _OFFSETS if self.offset is None else [self.offset]
        offset = max(
            offsets, key=lambda c: best_amplitude(regression.rows, _prior(block, c), regression.count)[0]
        )
        chosen = {"degree": degree, "offset": offset}
        return Proposal.of(table, block, _prior(block, offset), hyperparameters=chosen, nugget=self.nugget)

    def library(self, table: Table, problem: Problem, start: Proposal) -> Library:
        """At least the cubic kernel, since rough derivatives hide small terms, with its offset free."""
        block = _block(table, min(max(start.hyperparameters["degree"], 3), self._degrees(table)[-1]))

        def shape(point: tuple[int, ...]) -> np.ndarray:
            return _prior(block, self.offset or 10.0 ** point[0])

        group = Group(GroupKey(table.unknown, "own", of=(0,)), block, shape, [(0,), (3,), (6,)], [(-2, 16)])
        return Library(groups=lambda _: [group])

    def describe(self, table: Table, start: Proposal, refined: Structure) -> dict:
        if not (point := next((group.point for group in refined.groups), None)):
            return start.hyperparameters
        degree = min(max(start.hyperparameters["degree"], 3), self._degrees(table)[-1])
        return {"degree": degree, "offset": self.offset or 10.0 ** point[0]}


def _block(table: Table, degree: int) -> Product:
    return Product(table.powers, np.array(monomials(table, range(len(table.labels)), degree)))


def _prior(block: Product, offset: float) -> np.ndarray:
    """The roots of the multinomial coefficients of (s·s′ + c)ᵈ."""
    degrees = block.index.sum(axis=1)
    rest = degrees.max() - degrees
    return np.sqrt(
        factorial(degrees.max()) / factorial(rest) / factorial(block.index).prod(axis=1) * offset**rest
    )
