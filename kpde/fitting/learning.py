"""Step (ii) for a learner that proposes features: ridge regression, cross-validated by solving pairs.

The law that best fits noisy derivatives may have no solution at all, so its own misfit is a poor guide.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import block_diag

from kpde.budget import checkpoint
from kpde.law import Law
from kpde.learners import Proposal
from kpde.library.table import Table
from kpde.numerics.linalg import r_factor
from kpde.numerics.regression import Ridge, best_amplitude

_CLEARLY_BETTER = 0.98
"""The earlier, plainer candidate wins a near tie."""


@dataclass(frozen=True)
class Learned:
    """The functions, a root of their covariance, and the functions as fitted without each fold of pairs."""

    law: Law
    covariance_root: np.ndarray
    proposals: dict[str, Proposal]
    without_folds: list[Law]


class _Features:
    """A law's regression on a table, with the prior's amplitude and the noise that have the most evidence."""

    def __init__(self, table: Table, law: Law) -> None:
        checkpoint()
        whole = table.regression(law)
        self.regression = replace(whole, folds=tuple(map(r_factor, whole.folds)))
        _, self.amplitude, self.noise = best_amplitude(self.regression.rows, law.prior, whole.count)


class _RidgeFit:
    """One proposal's regression. Proposals that differ only in their nugget share their `features`."""

    def __init__(self, features: _Features, proposal: Proposal) -> None:
        self.source, self.regression, self.noise = proposal, features.regression, features.noise
        nugget = proposal.nugget_for(features.amplitude, self.noise)
        self._law = proposal.law.with_prior(proposal.law.prior * self.noise / np.sqrt(nugget))
        self._chosen = proposal.hyperparameters | {"nugget": nugget}

    @cached_property
    def ridge(self) -> Ridge:
        return Ridge(self.regression.rows, self._law.prior, self.noise)

    @property
    def law(self) -> Law:
        return self._law.with_theta(self.ridge.theta).pruned()

    @property
    def proposal(self) -> Proposal:
        return replace(self.source, law=self.law, hyperparameters=self._chosen)

    @cached_property
    def without_folds(self) -> list[Law]:
        thetas = self.regression.held_out(self._law.prior, self.noise)
        return [self._law.with_theta(theta).pruned() for theta in thetas] or [self.law]


def ridge_law(table: Table, features: Law) -> Law:
    return _RidgeFit(_Features(table, features), Proposal(features)).law


def learn(
    tables: Sequence[Table],
    options: Sequence[Sequence[Proposal]],
    constants: Law,
    solve_error: Callable[[Sequence[Law], float], float],
) -> Learned:
    """The best of each table's `options`, for one unknown function after another."""
    features = lru_cache(1)(_Features)

    def joined(laws: Sequence[Law]) -> Law:
        return Law(tuple(part for law in (*laws, constants) for part in law.parts))

    def folds(fits: Sequence[_RidgeFit]) -> list[Law]:
        return [joined(fold) for fold in zip(*(fit.without_folds for fit in fits))]

    best = [_RidgeFit(features(table, ranked[0].law), ranked[0]) for table, ranked in zip(tables, options)]
    least = solve_error(folds(best), np.inf)
    for k in [*range(len(tables)), *range(len(tables) - 1)]:
        for proposal in options[k]:
            if proposal is not best[k].source:
                trial = [*best[:k], _RidgeFit(features(tables[k], proposal.law), proposal), *best[k + 1 :]]
                if (error := solve_error(folds(trial), least)) < _CLEARLY_BETTER * least:
                    best, least = trial, error
    roots = [fit.ridge.covariance_root[np.flatnonzero(fit.source.law.prior)] for fit in best]
    proposals = {table.unknown: fit.proposal for table, fit in zip(tables, best)}
    return Learned(joined([fit.law for fit in best]), block_diag(*roots), proposals, folds(best))
