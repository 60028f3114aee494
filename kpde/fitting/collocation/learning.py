"""Steps (i) and (ii) together: their hyperparameters are judged by solving training pairs.

Each step's own fit is a poor guide. Marginal likelihood picks the smoothing that best predicts values,
not derivatives, and the law that best fits noisy derivatives may have no solution at all.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import block_diag

from kpde.fitting.collocation.constants import constants_of, fitted_pointwise, guesses, is_coupled
from kpde.fitting.collocation.validation import solve_error
from kpde.law import Law, Part, Product
from kpde.learners import Proposal, Table
from kpde.learners.features import monomials, varying
from kpde.learners.lines import lines
from kpde.learners.menu import WIDE
from kpde.learners.table import tabulate
from kpde.numerics.linalg import triangle
from kpde.numerics.regression import Ridge, best_amplitude
from kpde.problem import Problem
from kpde.progress import progress
from kpde.smoothing import Smoother, smooth_field
from kpde.smoothing.cases import TrainingCase
from kpde.smoothing.design import Smoothed
from kpde.solvers.collocation import Discretisation

JUDGED_PAIRS = 12
"""Three solves for each fold rank the proposals as more would."""
_STRETCHES = (1.0, 1.5, 2.25, 3.4)
"""Multiples of the likeliest length. Derivatives want longer ones than values do."""
_MARGINS = (0.1, 1e-3)
"""The share of each axis, at either end, whose one-sided derivatives are left out."""
_GOOD_ENOUGH = 1e-6
"""An error that no other smoothing would improve on enough to matter."""
_CLEARLY_BETTER = 0.98
"""The earlier, plainer candidate wins a near tie."""


@dataclass(frozen=True)
class Derivatives:
    """What step (i) hands on: the `cases` as smoothed for it, and a table for each unknown function.

    Where unknowns are coupled, the tables take the others from `known`.
    """

    cases: Sequence[TrainingCase]
    margin: float
    tables: list[Table]
    known: Law


@dataclass(frozen=True)
class Learned:
    """What step (ii) hands on. `factor` is a square root of θ's covariance, and `error` is held out."""

    law: Law
    factor: np.ndarray
    proposals: list[Proposal]
    error: float | None


def _derivatives(cases: Sequence[TrainingCase], margin: float, robust: bool) -> Derivatives:
    problem, known = cases[0].sites[0].problem, Law()
    if is_coupled(problem):
        starts = list(guesses(problem))
        parts = tuple(part for table in tabulate(cases, margin, starts[0]) for part in _wide(table).parts)
        known = fitted_pointwise(problem, lines(cases, margin), [Law(parts + s.parts) for s in starts])[0]
    tables = tabulate(cases, margin, known)
    return Derivatives(cases, margin, [t.robust(_pilot(t, True)) if robust else t for t in tables], known)


def _wide(table: Table) -> Law:
    law = _pilot(table, True)
    return law.with_prior(law.prior * WIDE * table.size)


def best_derivatives(
    present: Discretisation, cases: Sequence[TrainingCase], smoother: Smoother, *, robust: bool, stretch: bool
) -> Derivatives:
    """Choose the smoothing's length and the margin by how well two simple laws then solve the pairs."""
    best: Derivatives | None = None
    least = np.inf
    for smoothed in progress(_stretched(cases, smoother) if stretch else [cases], "smoothing"):
        for margin in [best.margin] if best else _MARGINS:
            found = _derivatives(smoothed, margin, robust)
            for flexible in (True, False):
                pilots = [(table, _pilot(table, flexible)) for table in found.tables]
                laws = [_Fit(_Features(table, pilot), Proposal(pilot)).law for table, pilot in pilots]
                law = _joined([*laws, constants_of(found.known)])
                error = solve_error(present, cases[: JUDGED_PAIRS // 2], [law], least)
                if best is None or error < _CLEARLY_BETTER * least:
                    best, least = found, error
        assert best
        if least < _GOOD_ENOUGH or (least < 1 and best.cases is not smoothed):
            break
    assert best
    return best


def _stretched(cases: Sequence[TrainingCase], smoother: Smoother) -> Iterator[Sequence[TrainingCase]]:
    """The cases as they are, then with the solution smoothed over longer lengths."""
    yield cases
    if smoother.length is not None:
        return
    problem = cases[0].sites[0].problem
    for stretch in _STRETCHES[1:]:
        fields: dict[str, list[Smoothed]] = {}
        for name in problem.measured:
            fields[name] = []
            for pool in [cases] if smoother.pooled else [[case] for case in cases]:
                lengths = np.minimum(stretch * pool[0].smoothed[name].posterior.lengths, 1e30)
                samples, domains = [c.observed[name] for c in pool], [c.domain for c in pool]
                longer = replace(smoother, length=lengths.tolist())
                fields[name] += smooth_field(problem, name, samples, domains, longer)
        yield [
            replace(c, smoothed={**c.smoothed, **{n: f[i] for n, f in fields.items()}})
            for i, c in enumerate(cases)
        ]


def _pilot(table: Table, flexible: bool) -> Law:
    """A linear law or, if `flexible`, a cubic one whose linear coefficients vary slowly."""
    degree = (3 if len(table.moving) < 6 else 2) if flexible else 1
    plain = Product(table.powers, np.array(monomials(table, table.moving, degree)))
    priors = [(plain, 0.1 ** np.maximum(plain.index.sum(axis=1) - 1.0, 0))]
    if flexible and table.still:
        for powers in monomials(table, table.moving, 1)[1:]:
            block = varying(table, powers, {1: 16, 2: 6}.get(len(table.still), 2))
            priors.append((block, 0.3 * 0.6 ** block.index[:, table.still].sum(axis=1)))
    return Law(tuple(Part(table.unknown, block, np.zeros(block.size), prior) for block, prior in priors))


class _Features:
    """A law's regression on a table, with the prior's amplitude and the noise that have the most evidence."""

    def __init__(self, table: Table, law: Law) -> None:
        # The inner constants of formulas, which have no prior, stay as they are.
        self.free = np.isfinite(law.prior)
        self.shape, whole = np.where(self.free, law.prior, 0), table.regression(law)
        self.regression = replace(whole, folds=tuple(map(triangle, whole.folds)))
        _, self.amplitude, self.noise = best_amplitude(self.regression.rows, self.shape, whole.count)


class _Fit:
    """One proposal's regression. Proposals that differ only in their nugget share their `features`."""

    def __init__(self, features: _Features, proposal: Proposal) -> None:
        self.source, self.regression, self.noise = proposal, features.regression, features.noise
        self._inner = np.where(features.free, 0, proposal.law.theta)
        nugget = proposal.nugget_for(features.amplitude, self.noise)
        self._prior = features.shape * self.noise / np.sqrt(nugget)
        self._law = proposal.law.with_prior(np.where(features.free, self._prior, np.inf))
        self._chosen = proposal.hyperparameters | {"nugget": nugget}

    @cached_property
    def ridge(self) -> Ridge:
        return Ridge(self.regression.rows, self._prior, self.noise)

    @property
    def law(self) -> Law:
        return self._law.with_theta(self.ridge.theta + self._inner)

    @property
    def proposal(self) -> Proposal:
        return replace(self.source, law=self.law, hyperparameters=self._chosen)

    def held_out(self) -> list[Law]:
        thetas = self.regression.held_out(self._prior, self.noise)
        return [self._law.with_theta(theta + self._inner) for theta in thetas]


def _joined(laws: Sequence[Law]) -> Law:
    return Law(tuple(part for law in laws for part in law.parts))


def learn(
    present: Discretisation,
    cases: Sequence[TrainingCase],
    derivatives: Derivatives,
    propose: Callable[[Table, Problem], list[Proposal]],
) -> Learned:
    """Cross-validate the learner's proposals over whole pairs, for one unknown function after another."""
    problem, tables, constants = present.problem, derivatives.tables, constants_of(derivatives.known)

    features = lru_cache(1)(_Features)

    def judged(table: Table, proposal: Proposal) -> tuple[_Fit, list[Law]]:
        fit = _Fit(features(table, proposal.law), proposal)
        return fit, fit.held_out() or [fit.law]

    def error_of(fits: Sequence[tuple[_Fit, list[Law]]], to_beat: float) -> float:
        laws = [_joined([*fold, constants]) for fold in zip(*(folds for _, folds in fits))]
        return solve_error(present, cases[:JUDGED_PAIRS], laws or [constants], to_beat)

    options = [propose(table, problem) for table in tables]
    best = [judged(table, proposals[0]) for table, proposals in zip(tables, options)]
    least = error_of(best, np.inf)
    for k in [*range(len(tables)), *range(len(tables) - 1)]:
        for proposal in progress(options[k], f"learning {tables[k].unknown}"):
            if proposal is not best[k][0].source:
                trial = [*best[:k], judged(tables[k], proposal), *best[k + 1 :]]
                if (error := error_of(trial, least)) < _CLEARLY_BETTER * least:
                    best, least = trial, error
    fits = [fit for fit, _ in best]
    law = _joined([*(fit.law for fit in fits), constants])
    if is_coupled(problem):
        law, factor = fitted_pointwise(problem, lines(derivatives.cases, derivatives.margin), [law])
    else:
        factor = block_diag(*(fit.ridge.factor for fit in fits))
    return Learned(law, factor, [fit.proposal for fit in fits], least if len(cases) > 1 else None)
