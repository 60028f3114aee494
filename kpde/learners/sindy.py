"""Sparse regression on a dictionary of terms, by PySINDy."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kpde.errors import InputError
from kpde.law import Dictionary
from kpde.learners.base import Learner, Proposal
from kpde.library.base import Library
from kpde.library.prior import USERS_TERM
from kpde.library.structure import Structure
from kpde.library.table import Table
from kpde.library.terms import Atom, Candidate
from kpde.numerics.linalg import rms
from kpde.problem import Problem, parse_problem
from kpde.problem.relations import in_arguments
from kpde.settings import check_given, check_number

_THRESHOLDS = np.logspace(-0.5, -5, 10)
"""From a third of the equation's size down to the error of good derivatives."""
_WIDE = 10.0
"""A term's prior allows it this many times the size of the whole function."""


@dataclass(frozen=True)
class SINDy(Learner):
    """Sequentially thresholded least squares (Brunton, Proctor and Kutz, 2016).

    Attributes:
        dictionary: The terms of each unknown function, by its name. None uses the problem's `dictionary`.
        threshold: The least share of the equation's size that a term may have. None uses cross-validation.
        alpha: The ridge weight while thresholding, for terms of unit size.
    """

    dictionary: Mapping[str, Sequence[str]] | None = None
    threshold: float | None = None
    alpha: float = 1e-12

    def __post_init__(self) -> None:
        check_number("learner.threshold", self.threshold, 0, 1)
        check_given("learner", alpha=self.alpha)
        check_number("learner.alpha", self.alpha, 0, 1e6)

    def prepare(self, problem: Problem) -> Problem:
        if self.dictionary is not None:
            problem = parse_problem(problem.as_dict() | {"dictionary": self.dictionary}, "learner.dictionary")
        problem = problem.with_exact()
        for name, arguments in problem.unknowns.items():
            if not problem.dictionary.get(name):
                terms = ", ".join(["1", *map(str, arguments)])
                raise InputError(
                    f"learner=sindy needs a dictionary of terms for {name}. "
                    f"Add 'dictionary: {{{name}: [{terms}]}}' "
                    "with the terms that you expect to the problem file, or set learner.dictionary. "
                    "learner=auto and learner=ard need none."
                )
        return problem

    def propose(self, table: Table, problem: Problem) -> list[Proposal]:
        from pysindy import STLSQ

        block, prior = _dictionary(table, problem)
        rows = table.regression(Proposal.of(table, block, prior).law).rows
        rows = rows / np.maximum(np.linalg.norm(rows, axis=0), 1e-300)
        supports: dict[tuple, float] = {}
        for threshold in _THRESHOLDS if self.threshold is None else [self.threshold]:
            with warnings.catch_warnings(action="ignore"):  # It warns when a threshold leaves no term.
                found = STLSQ(threshold=threshold, alpha=self.alpha).fit(rows[:, :-1], rows[:, -1:])
            supports.setdefault(tuple(np.flatnonzero(found.coef_[0])), float(threshold))
        if not any(supports):
            raise InputError(f"No term of {table.unknown} passes the threshold. Lower it, or add terms.")
        return [
            Proposal.of(
                table,
                block.subset(np.array(support)),
                prior[list(support)],
                hyperparameters={"threshold": threshold, "terms": len(support)},
            )
            for support, threshold in supports.items()
            if support
        ]

    def library(self, table: Table, problem: Problem, start: Proposal) -> Library:
        """The whole dictionary, since rough derivatives hide small terms."""
        atoms = (Atom(str(term), (), USERS_TERM) for term in _dictionary(table, problem)[0].terms)
        return Library([Candidate(table.unknown, (), (atom,), USERS_TERM) for atom in atoms])

    def describe(self, table: Table, start: Proposal, refined: Structure) -> dict:
        return start.hyperparameters | {"terms": len(refined.terms) or len(refined.law.theta)}


def _dictionary(table: Table, problem: Problem) -> tuple[Dictionary, np.ndarray]:
    block = Dictionary(tuple(in_arguments(term, table.labels) for term in problem.dictionary[table.unknown]))
    columns = block.features(list(table.arguments)).T
    for term, column in zip(problem.dictionary[table.unknown], columns):
        if not np.isfinite(column).all():
            raise InputError(f"The dictionary's term {term} is not finite on the data. Remove or shift it.")
    return block, np.array([_WIDE * table.size / (rms(column) or 1.0) for column in columns])
