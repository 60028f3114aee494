"""The fit to records: choose the terms on an excerpt, tighten the penalty on all, and report."""

from dataclasses import replace

import numpy as np

from kpde.errors import InputError
from kpde.fitting.base import Training
from kpde.fitting.trajectory.report import reported
from kpde.fitting.trajectory.search import Search, Trial
from kpde.fitting.trajectory.starts import first_law, with_constants
from kpde.learners import Auto
from kpde.model.fitted import Fitted
from kpde.paths.equations import Lines
from kpde.paths.estimate import Estimate, Solved, converge, settle, tighten
from kpde.paths.records import Records
from kpde.smoothing.signals import forcing_signals

_EXCERPT = 2000
"""The readings of a field on which the whole grammar is searched. The rest then judge a shortlist."""
_ASTRAY = 0.5
"""Solutions that miss by this share of the readings' spread, where loose states did not, have lost them."""


def fit_trajectories(training: Training) -> Fitted:
    problem, learner = training.problem, training.learner
    assert isinstance(learner, Auto)
    signals = forcing_signals(problem, training.pairs, training.domains, training.smoother)
    records = Records.of(Lines(problem), training.pairs, training.domains, signals)
    excerpt, search = records.excerpt(_EXCERPT), Search(learner)
    with np.errstate(all="ignore"):
        best, rivals = (
            search.improved(first_law(excerpt, search)) if problem.unknowns else (with_constants(excerpt), [])
        )
        if not np.isfinite(best.solved.cost):
            raise InputError(
                f"{problem.source}: the equations are not finite on {training.pairs.source}. "
                "Check them, or give the constants guesses."
            )
        if excerpt is not records:
            search = replace(
                search, shortlist=[term for trial in (best, *rivals) for term in trial.draft.terms]
            )
            best, rivals = Trial.of(best.draft, _extended(best.estimate, records)), []
        if excerpt is not records or best.estimate.rung < best.estimate.top:
            tight = tighten(best.solved)
            if np.isfinite(tight.cost) and not _is_astray(tight.estimate, best.estimate):
                best, search = Trial.of(best.draft, tight), replace(search, tight=True)
            if problem.unknowns and (search.tight or excerpt is not records):
                best, rivals = search.improved(best)
        return reported(training, best, rivals, search.worth(best.estimate))


def _extended(estimate: Estimate, records: Records) -> Solved:
    """The same law on all the records."""
    levels = [
        float(estimate.grid.mesh.values(estimate.states, k, 0).mean()) for k in range(len(estimate.noise))
    ]
    whole = Estimate.first(records, estimate.law, levels, estimate.bounds)
    whole = whole.with_noise({k: estimate.noise[k] for k in records.readings})
    return settle(replace(converge(replace(whole, known=True)).estimate, known=False))


def _is_astray(tight: Estimate, loose: Estimate) -> bool:
    before = loose.misfits()
    return any(misfit > max(_ASTRAY, 1.5 * before[k]) for k, misfit in tight.misfits().items())
