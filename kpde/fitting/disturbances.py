"""Process noise for an ODE whose problem does not say whether it has any.

Smooth residuals mean that the state was disturbed, or that the law is not exact. In the first case a filter
leaves white innovations and explains the errors of free runs, and its likelihood gives the law and the
standard errors. In the second, one-step errors may favour the fast dynamics over the slow. The filter's law
is then taken only if its free runs are about as good, and either way the band is calibrated on held-out data.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kpde.fitting.assessment import Assessed, assessed, is_flexible, segment_squares
from kpde.fitting.calibration import calibrated, is_too_narrow
from kpde.fitting.candidates import validated
from kpde.fitting.differences import runs_differ
from kpde.fitting.estimate import Estimate, Fit, converge
from kpde.fitting.identification import finds_no_law, improved
from kpde.fitting.matching import matched
from kpde.fitting.noise import FOLLOWS
from kpde.fitting.result import Result
from kpde.fitting.transcriptions.elements.transcription import Elements
from kpde.fitting.transcriptions.filtering.noise import InnovationNoise
from kpde.fitting.transcriptions.filtering.transcription import Filter
from kpde.fitting.transcriptions.filtering.whiteness import tested
from kpde.fitting.transcriptions.trajectories.transcription import Trajectories
from kpde.law import Variance
from kpde.learners import Auto
from kpde.library.polynomials import polynomial
from kpde.library.prior import bic_penalty
from kpde.library.structure import Structure
from kpde.numerics.choice import READINGS_EACH, is_about_as_good
from kpde.numerics.noise import UNEVEN
from kpde.progress import StatusLine
from kpde.trust.innovations import are_nearly_white, are_white

_LOG = logging.getLogger(__name__)
_STEPS = 15
"""Of Fisher scoring. It takes about five where the model is right, and creeps where it is not."""


def with_process_noise(done: Assessed, found: Result, status: StatusLine) -> Iterator[Assessed]:
    """Better models than the one that is `done`, whose law is in doubt. `found` is the search's law."""
    result, training = done.result, found.training
    problem, free = training.problem, result.transcription
    stated = problem.process_noise is not None or problem.noise or problem.per_run
    if stated or problem.why_no_process_noise or training.solver.collocates or not training.refine:
        return
    if not (result.fit and isinstance(free, Elements | Trajectories)) or finds_no_law(result.fit):
        return
    status.stage("fitting process noise")
    records = free.records if isinstance(free, Trajectories) else free.excerpts[-1]
    if disturbed := _disturbed(result, found, Filter.of(records, result.noise), status):
        *_, filtered = validated(disturbed)
        if are_white(filtered.forecasts.innovations) and not is_too_narrow(filtered):
            yield filtered
            return
        if not runs_differ(result.fit) and _forecasts_as_well(assessed(filtered.result, thorough=True), done):
            # Neither law is exact, so those that forecast about as well stay in the band.
            others = done.model.alternatives or filtered.model.alternatives
            yield (done := replace(filtered, model=replace(filtered.model, alternatives=others)))
    yield calibrated(done)


def _disturbed(result: Result, found: Result, transcription: Filter, status: StatusLine) -> Result | None:
    """The fit with process noise, if the evidence asks for some."""
    assert result.fit
    problem, noise = result.training.problem, InnovationNoise.of(result.noise)
    if problem.unknowns and not isinstance(result.training.learner, Auto):
        return None
    starts = [transcription.with_disturbances(start, _kinds(result)) for start in _starts(result, found)]
    # With few readings, no test could tell a disturbance from a wrong law.
    starts = [s for s in starts if READINGS_EACH * (s.size + len(noise.fields) + 1) <= result.fit.count]
    fits = [Estimate(*transcription.initial(s.law, noise), s, noise).minimised(_STEPS) for s in starts]
    if not (fits := [fit for fit in fits if not fit.failed]):
        return None
    fit = min(fits, key=lambda fit: fit.score(fits[0].standard))
    if problem.unknowns and not _may_choose_terms(fit, result.fit):
        return None
    if not (fit := _pruned(converge(fit.estimate, _STEPS))).structure.law.disturbed:
        return None
    if runs_differ(fit):  # That is then the better account of the residuals.
        return None
    first = replace(result, by_size=(), searched=None, optima=None).with_fit(fit, alternatives=())
    *_, last = improved(first, [fit], transcription, noise, status)
    assert last.fit
    if problem.unknowns:  # The terms that it has found may have been all of the disturbance.
        last = last.with_fit(_pruned(last.fit))
    return last if last.best.structure.law.disturbed and not is_flexible(last) else None


def _forecasts_as_well(filtered: Assessed, done: Assessed) -> bool:
    """By free runs of the same held-out data. If those of either have failed, they show nothing."""
    new, old = filtered.held_out.predicted, done.held_out.predicted
    if new is None or old is None or filtered.held_out.failed or done.held_out.failed:
        return False
    shared = np.isfinite(new + old)
    squares, others = (
        segment_squares(done.result.noise, np.where(shared, one, np.nan)) for one in (new, old)
    )
    return is_about_as_good(squares, others)


def _may_choose_terms(filtered: Fit, free: Fit) -> bool:
    """Any term absorbs some of a pattern in the innovations, so free runs are the better judge of a law that
    leaves one. Only where those have lost the data is a faint pattern allowed."""
    tests = tested(filtered)
    _LOG.debug("With process noise, the innovations are: %s", tests)
    lost = not free.transcription.exact or max(free.misfits.values()) > FOLLOWS
    return are_nearly_white(tests) if lost else are_white(tests)


def _starts(result: Result, found: Result) -> list[Structure]:
    """Free runs may have led far astray, as in a closed loop. So the smoothed data gives a start too."""
    chosen, problem = result.best.structure, result.training.problem
    distinct = {structure.keys: structure for structure in (found.best.structure, chosen)}
    starts = [structure for structure in distinct.values() if not (structure.groups or structure.is_long)]
    linear = polynomial(Structure(chosen.problem, constants=chosen.constants), 1)
    if not (starts and result.data.lacks_states(problem)):
        starts.append(matched(result.data, linear, rough=True)[1])
    return starts


def _kinds(result: Result) -> list[tuple[str, bool]]:
    """Constant noise on each field that has a rate, and proportional noise on each that stays positive."""
    noise, orders = result.noise, result.training.problem.orders
    kinds = [(name, False) for name, (order,) in orders.items() if order]
    for name, rows in noise.observations.fields.items():
        if orders[name] == (1,) and np.nanmin(noise.smoothed[rows]) > 0:
            kinds.append((name, True))
    return kinds


def _pruned(fit: Fit) -> Fit:
    """Without each process noise that does not earn its BIC penalty, and with one kind at most for a field.

    The least certain goes first. A variance's Wald statistic is below its likelihood ratio's, so one that
    passes by the former needs no refit.
    """
    kept: set[tuple[str, Variance]] = set()
    while True:
        law, errors = fit.structure.law, np.linalg.norm(fit.covariance_root, axis=1)
        sizes = {place: kind for place, kind in law.variances.items() if kind[1].process}
        walds = {
            place: (law.theta[place] / errors[place]) ** 2 / 2 for place in sizes if sizes[place] not in kept
        }
        if not walds:
            return fit
        place = min(walds, key=lambda place: walds[place] - UNEVEN * sizes[place][1].proportional)
        name, block = sizes[place]
        twofold = sum(field == name for field, _ in sizes.values()) > 1
        penalty = bic_penalty(fit.count) + UNEVEN * (block.proportional or len(sizes) == 1)
        if twofold or walds[place] < penalty:
            others = [part for part in fit.structure.constants if (part.unknown, part.block) != (name, block)]
            without = replace(fit.structure, constants=tuple(others))
            trial = replace(fit.estimate, structure=without).minimised(_STEPS)
            if not trial.failed and (twofold or trial.neg_log_evidence < fit.neg_log_evidence + penalty):
                fit = trial
                continue
        kept.add(sizes[place])
