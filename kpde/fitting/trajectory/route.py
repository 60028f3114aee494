"""The fit to records: choose the terms on an excerpt, tighten the penalty on all, and report."""

from dataclasses import replace

import numpy as np

from kpde.errors import InputError
from kpde.fitting.base import Training
from kpde.fitting.trajectory.conditions import released, restored
from kpde.fitting.trajectory.features import is_heap, proposed, with_kernels
from kpde.fitting.trajectory.report import reported
from kpde.fitting.trajectory.search import Search, Trial
from kpde.fitting.trajectory.size import check_size
from kpde.fitting.trajectory.starts import begun, first_law, with_constants
from kpde.learners import Auto, Proposal
from kpde.model.fitted import Fitted
from kpde.paths.equations import Lines
from kpde.paths.estimate import TOP, Estimate, Solved, converge, settle, tighten
from kpde.paths.records import Records
from kpde.smoothing.signals import forcing_signals

_EXCERPT = 2000
"""The readings of a field on which the whole grammar is searched. The rest then judge a shortlist."""
_ASTRAY = 0.5
"""Solutions that miss by this share of the readings' spread, where loose states did not, have lost them."""


def fit_trajectories(training: Training) -> Fitted:
    problem, learner = training.problem, training.learner
    signals = forcing_signals(problem, training.pairs, training.domains, training.smoother)
    records = Records.of(Lines(problem), training.pairs, training.domains, signals)
    check_size(records, training.pairs.source)
    refining = training.refine or bool(problem.hidden) or not problem.unknowns
    with np.errstate(all="ignore"):
        excerpt, search = records.excerpt(_EXCERPT), Search(learner if type(learner) is Auto else Auto())
        proposals: dict[str, Proposal] = {}
        if not problem.unknowns:
            best = with_constants(excerpt)
        elif search.learner is learner:
            best = first_law(excerpt, search)
        else:
            best, proposals = proposed(*begun(excerpt)[:2], learner)
        if not np.isfinite(best.solved.cost):
            raise InputError(
                f"{problem.source}: the equations are not finite on {training.pairs.source}. "
                "Check them, or give the constants guesses."
            )
        choose = _chosen if refining and problem.unknowns and not proposals else _kept
        best = restored(best, excerpt.lines)
        if len(best.estimate.grid.records.lines.known) < len(excerpt.lines.known):
            records = released(records)
        best, rivals = choose(best, search)
        if extended := len(excerpt.ends) != len(records.ends) or excerpt.count < records.count:
            search = replace(search, shortlist=[t for trial in (best, *rivals) for t in trial.draft.terms])
            best, rivals = Trial.of(best.draft, _extended(best.estimate, records)), []
        # A term may show its worth only once the penalty is higher than the law without it can bear.
        for rung in (best.estimate.rung + 2, TOP) if refining else ():
            if best.estimate.rung < best.estimate.top:
                tight = tighten(best.solved, rung)
                if not np.isfinite(tight.cost) or _is_astray(tight.estimate, best.estimate):
                    break
                search, extended = replace(search, lowest=tight.estimate.rung), False
                best, rivals = choose(Trial.of(best.draft, tight), search)
        if extended:
            best, rivals = choose(best, search)
        best = restored(best, Lines(problem))
        return reported(training, best, rivals, search.worth(best.estimate), refining, proposals)


def _chosen(best: Trial, search: Search) -> tuple[Trial, list[Trial]]:
    """The best formulas and their rivals, or a kernel term where they leave a pattern or form a heap."""
    if np.isfinite(best.estimate.law.prior).any():
        return best, []
    best, rivals = search.improved(best)
    unexplained = best.estimate.rung >= best.estimate.top and best.estimate.worth < 0.5
    flexible = with_kernels(best, search) if unexplained or is_heap(best.draft.terms) else best
    return flexible, rivals if flexible is best else []


def _kept(best: Trial, search: Search) -> tuple[Trial, list[Trial]]:
    return best, []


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
