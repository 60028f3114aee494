"""The fit to records: choose the terms on an excerpt, tighten the penalty on all, and report."""

from dataclasses import replace

import numpy as np

from kpde.errors import InputError
from kpde.fitting.base import Training
from kpde.fitting.trajectory.conditions import released, restored
from kpde.fitting.trajectory.features import is_heap, proposed, with_kernels
from kpde.fitting.trajectory.report import reported, rivals_of
from kpde.fitting.trajectory.search import Search, Trial
from kpde.fitting.trajectory.size import check_size
from kpde.fitting.trajectory.starts import begun, first_law, with_constants
from kpde.learners import Auto, Proposal
from kpde.model.fitted import Fitted
from kpde.paths.equations import Lines
from kpde.paths.estimate import TOP, Estimate
from kpde.paths.ladder import converge, tighten
from kpde.paths.records import Records
from kpde.smoothing.signals import forcing_signals

_EXCERPTS = (2000, 8000)
"""The readings of a field on which the whole grammar is searched, and those that then judge a shortlist."""
_ASTRAY = 0.5
"""Solutions that miss by this share of the readings' spread, where loose states did not, have lost them."""


def fit_trajectories(training: Training) -> Fitted:
    problem, learner = training.problem, training.learner
    signals = forcing_signals(problem, training.pairs, training.domains, training.smoother)
    records = Records.of(Lines(problem), training.pairs, training.domains, signals)
    check_size(records, training.pairs.source)
    refining = training.refine or bool(problem.hidden) or not problem.unknowns
    small, large = records.without_gaps().excerpt(_EXCERPTS[0]), records.excerpt(_EXCERPTS[1])
    with np.errstate(all="ignore"):
        search = Search(learner if type(learner) is Auto else Auto())
        best, proposals = _first(training, small, search)
        choose = _chosen if refining and problem.unknowns and not proposals else _kept
        best, others = choose(best, search)
        if unjudged := small is not large:
            search = replace(search, shortlist=[t for trial in (best, *others) for t in trial.draft.terms])
            best, others = _extended(best, large, search), []
        # A term may show its worth only once the penalty is higher than the law without it can bear.
        for rung in (best.estimate.rung + 2, TOP) if refining else ():
            if best.estimate.rung < best.estimate.top:
                tight = tighten(best.solved, rung)
                if not np.isfinite(tight.cost) or _is_astray(tight.estimate, best.estimate):
                    break
                search, unjudged = replace(search, lowest=tight.estimate.rung), False
                best, others = choose(Trial.of(best.draft, tight), search)
        if unjudged:
            best, others = choose(best, search)
        rivals = rivals_of(best, others, search.worth(best.estimate))
        if large is not records:
            solved = best.estimate.rung >= best.estimate.top
            best = _extended(best, records, search)
            best = Trial.of(best.draft, tighten(best.solved, TOP * solved))
        return reported(training, restored(best, records.lines), rivals, refining, proposals)


def _first(training: Training, records: Records, search: Search) -> tuple[Trial, dict[str, Proposal]]:
    """A first law and, if it comes from a learner with features of its own, what that proposed."""
    problem, proposals = training.problem, dict[str, Proposal]()
    if not problem.unknowns:
        best = with_constants(records)
    elif search.learner is training.learner:
        best = first_law(records, search)
    else:
        best, proposals = proposed(*begun(records)[:2], training.learner)
    if not np.isfinite(best.solved.cost):
        raise InputError(
            f"{problem.source}: the equations are not finite on {training.pairs.source}. "
            "Check them, or give the constants guesses."
        )
    return restored(best, records.lines), proposals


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


def _extended(best: Trial, records: Records, search: Search) -> Trial:
    """The same law on more readings, from free starts. Its states are fitted first."""
    estimate = best.estimate
    levels = [
        float(estimate.grid.mesh.values(estimate.states, k, 0).mean()) for k in range(len(estimate.noise))
    ]
    whole = Estimate.first(released(records), estimate.law, levels, estimate.bounds)
    whole = replace(whole.with_noise({k: estimate.noise[k] for k in records.readings}), known=True)
    led = tighten(converge(whole), search.lowest).estimate
    return restored(Trial.of(best.draft, search.settled(replace(led, known=False))), records.lines)


def _is_astray(tight: Estimate, loose: Estimate) -> bool:
    before = loose.misfits()
    return any(misfit > max(_ASTRAY, 1.5 * before[k]) for k, misfit in tight.misfits().items())
