"""Any learner's own laws, on weak rows."""

from dataclasses import dataclass

import numpy as np

from kpde.fitting.fields.integrals import Integrals
from kpde.fitting.fields.quick import Estimate, Quick
from kpde.fitting.fields.terms import SHORTLIST, regress
from kpde.law import Law
from kpde.learners import Learner, Table
from kpde.learners.base import Proposal
from kpde.learners.weak import WIDTHS, WeakForm
from kpde.numerics.linalg import rms, triangle
from kpde.numerics.regression import FOLDS, Regression, Ridge, best_amplitude
from kpde.problem.holes import holes_of
from kpde.problem.structure import Relation

_NOISIEST = 0.1
"""Rows that are more noise than this are left out: noise in the columns shrinks θ by its square."""


@dataclass(frozen=True, eq=False)
class WeakTable(Table):
    """A table whose regressions have weak rows. Its pointwise sample still gives the arguments' scales.

    `others` stands in for the other functions. `weights` has an entry for each relation and width in use.
    """

    form: WeakForm
    others: Law
    weights: dict[Relation, dict[int, float]]

    @classmethod
    def of(cls, table: Table, form: WeakForm, law: Law, width: int) -> "WeakTable":
        """Each kind of row is weighted by the misfit that `law` leaves in it. This `width` is always used."""
        others = Law(tuple(part for part in law.parts if part.unknown != table.unknown))
        weights = {}
        for relation in (r for r in form.relations if table.unknown in holes_of(form.problem, r)):
            left, whole = (form.rows(relation, own, Law(), range(len(WIDTHS))) for own in (law, others))
            weights[relation] = {
                k: (a.count / len(a.signal)) ** 0.5 / (rms(a.signal) or 1.0)
                for k, (a, b) in enumerate(zip(left, whole))
                if k == width or rms(a.noise) < _NOISIEST * rms(b.signal)
            }
        return cls(**_fields(table), form=form, others=others, weights=weights)

    def thinned(self, most: int) -> Table:
        """Searches that need many regressions get pointwise ones."""
        return Table(**_fields(self)).thinned(most)

    def regression(self, law: Law) -> Regression:
        kinds = [
            (weight * rows.signal, rows.count)
            for relation, own in self.weights.items()
            for weight, rows in zip(own.values(), self.form.rows(relation, self.others, law, list(own)))
        ]
        count = sum(count for _, count in kinds)
        size = np.linalg.norm(np.concatenate([rows[:, -1] for rows, _ in kinds])) / count**0.5 or 1.0
        folds = zip(*(np.array_split(rows / size, FOLDS) for rows, _ in kinds))
        return Regression(tuple(triangle(np.vstack(fold)) for fold in folds), int(count))

    def robust(self, law: Law) -> Table:
        return self


def _fields(table: Table) -> dict:
    return {name: getattr(table, name) for name in Table.__dataclass_fields__}


def proposed(form: WeakForm, learner: Learner, quick: Quick) -> list[Estimate]:
    """The few laws that best predict held-out rows. The functions are learned one after another."""
    laws, chosen = [quick.best.law] * SHORTLIST, [dict[str, dict]() for _ in range(SHORTLIST)]
    for sample in quick.tables:
        table = WeakTable.of(sample, form, laws[0], quick.width)
        options = sorted(
            (_fitted(table, p) for p in learner.propose(table, form.problem)), key=lambda o: o[0]
        )
        for k in range(SHORTLIST):
            _, own, chosen[k][table.unknown] = options[min(k, len(options) - 1)]
            laws[k] = Law((*own.parts, *(part for part in laws[k].parts if part.unknown != table.unknown)))
    estimates = []
    for law, settings in {law.theta.tobytes(): (law, own) for law, own in zip(laws, chosen)}.values():
        objective = Integrals(form, law, quick.width)
        objective.reweigh(law.theta)
        rows = objective.linearise(None, law.theta).matrix
        estimates.append(Estimate(law, regress(rows, range(len(law.theta)), law.prior)[1], chosen=settings))
    return estimates


def is_flexible(estimate: Estimate) -> bool:
    """Whether `auto` has proposed more than monomials."""
    return any(own["model"] not in ("linear", "polynomial") for own in estimate.chosen.values())


def _fitted(table: Table, proposal: Proposal) -> tuple[float, Law, dict]:
    """The squares on held-out rows, the law, and its hyperparameters."""
    regression, shape = table.regression(proposal.law), proposal.law.prior
    _, amplitude, noise = best_amplitude(regression.rows, shape, regression.count)
    nugget = proposal.nugget_for(amplitude, noise)
    prior = shape * noise / np.sqrt(nugget)
    law = proposal.law.with_prior(prior).with_theta(Ridge(regression.rows, prior, noise).theta).pruned()
    return regression.held_out_squares(prior, noise).sum(), law, proposal.hyperparameters | {"nugget": nugget}
