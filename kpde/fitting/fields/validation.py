"""The error on held-out recordings."""

from collections.abc import Sequence

import numpy as np

from kpde.fitting.fields.integrals import Integrals
from kpde.fitting.fields.refining import Solved
from kpde.fitting.fields.terms import regress
from kpde.fitting.fields.windows import solution
from kpde.learners.weak import Record, WeakForm
from kpde.numerics.linalg import rms
from kpde.numerics.regression import FOLDS
from kpde.problem import Problem


def held_out_error(
    problem: Problem, records: Sequence[Record], paces: Sequence[np.ndarray], width: int, solved: Solved
) -> float | None:
    """The mean relative error of one pair in each fold, in its windows. One recording has none.

    θ is moved as far as leaving that fold out moves the weak form's. A failed solve counts as one.
    """
    if len(records) < 2:
        return None
    law, weighing, folds = solved.estimate.law, solved.weighing, range(min(FOLDS, len(records)))
    forms = [Integrals(WeakForm(problem, records[k::FOLDS], paces[k::FOLDS]), law, width) for k in folds]
    forms[0].reweigh(law.theta)
    for form in forms:
        form.scales = forms[0].scales
    rows = [form.linearise(None, law.theta).matrix for form in forms]

    def change(without: int | None) -> np.ndarray:
        kept = np.vstack([own for k, own in enumerate(rows) if k != without])
        return regress(kept, range(len(law.theta)), law.prior)[0]

    errors, whole = [], change(None)
    for k in folds:
        shots, modes = zip(*(both for both in zip(solved.shots, solved.modes) if both[0].window.pair == k))
        with np.errstate(all="ignore"):
            moved = law.with_theta(law.theta + change(k) - whole)
            fields = solution(shots, moved, modes, weighing.sizes)[k]
        given, fitted, aside, values = (
            np.concatenate([own[name] for name in problem.measured])
            for own in (
                {name: samples.values for name, samples in weighing.pairs[k].fields.items()},
                weighing.values[k],
                weighing.aside[k],
                fields,
            )
        )
        seen = np.isfinite(given + fitted) & ~aside
        error = rms((values - given)[seen]) / (rms(given[seen]) or 1.0)
        errors.append(error if np.isfinite(error) else 1.0)
    return float(np.mean(errors))
