"""The one loop, from smoothed data to the best law. It yields a better result each time that it has one."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from kpde.fitting.estimate import Estimate, Fit, constrained, converge, settle, tighten
from kpde.fitting.first_law import first_laws
from kpde.fitting.lag_scan import scanned_starts
from kpde.fitting.matching import Match, matched_by_run
from kpde.fitting.multistart import (
    from_guesses,
    linear_starts,
    multistart,
    other_optima,
    plainest,
    start_from,
    with_flexible_terms,
)
from kpde.fitting.noise import NoiseModel
from kpde.fitting.outliers import is_outlier, rescreened, suspect
from kpde.fitting.population import with_effects
from kpde.fitting.result import Result
from kpde.fitting.search import search, with_shared_rates
from kpde.fitting.training import Training
from kpde.fitting.transcriptions.base import Transcription
from kpde.learners import Auto
from kpde.library.base import Library
from kpde.library.structure import Structure
from kpde.progress import StatusLine

_ASTRAY = 0.5
"""Solutions that miss by this share of the readings' spread, where loose states did not, have lost them."""
_AS_CLOSE = 0.02
"""In the log of the misfit. Of two optima that differ by less, the one next to the user's guess is meant."""
_NOTHING = 0.7
"""A law that leaves this share of a field's spread explains only half of its variance."""


def identify(
    training: Training,
    transcription: Transcription,
    noise: NoiseModel,
    status: StatusLine,
    earlier: Structure | None = None,
) -> Iterator[Result]:
    """`earlier` is another discretisation's law, from which to start if the sensors are too few to smooth."""
    problem, learner, noise = training.problem, training.learner, noise.as_stated()
    data = transcription.smoothed(noise)

    # Step (ii): laws that suit the smoothed data.
    status.stage("finding starting values")
    carried = earlier if data.lacks_states(problem) and not problem.is_initial_value else None
    plain = carried or plainest(problem, data, noise)
    result = Result(training, transcription, data, noise, Match(data, plain), data.tables(plain.law))
    yield result
    result, linear = (result, [carried]) if carried else _starting_values(result, plain)
    transcription = result.transcription
    status.stage("choosing a first law")
    result, starts = first_laws(result, linear)
    yield result
    stated = problem.noise or problem.process_noise or problem.per_run
    if not (training.refine or data.lacks_states(problem) or stated):
        return
    if not transcription.has_states and problem.per_run:
        result = replace(result, best=matched_by_run(result.data, result.best.structure), learned=None)
    precise = _relative_error(result) < transcription.finest and not problem.noise
    if precise or not transcription.has_states:
        yield replace(result, refined=True)
        return

    # States and law together, from the best of those.
    if transcription.name == "shooting" and problem.periodic:
        result = _on_own_grid(result, starts[0])
        transcription = result.transcription
    starts = [*scanned_starts(result, linear[0]), *starts]
    status.stage("fitting from the starts")
    fits, degree = list[Fit](), learner.degree if isinstance(learner, Auto) else 0
    for fits in multistart(transcription, data, starts, noise, degree):
        yield (result := result.with_fit(fits[0], alternatives=()))
    if not result.fit:
        yield replace(result, unsolved=True)
        return
    yield from improved(result.with_fit(constrained(result.fit)), fits, transcription, noise, status)


def improved(
    result: Result, fits: Sequence[Fit], transcription: Transcription, noise: NoiseModel, status: StatusLine
) -> Iterator[Result]:
    """From the best of the first `fits` to the last word: its terms, its penalty, and all of the data.

    The `transcription` and the `noise` are those that the fits set out from.
    """
    problem, fit = result.training.problem, _fit_of(result)
    libraries = {} if finds_no_law(fit) else libraries_of(result, fit)

    # The terms, on each excerpt that is small enough to search.
    status.stage("choosing terms")
    result = yield from _searched(result, fit, libraries)
    while (fit := _fit_of(result)).transcription.searches_further and (larger := _enlarged(fit)):
        result = yield from _searched(result, constrained(settle(larger)), libraries)

    # A term may show its worth only once the states are solutions.
    status.stage("tightening the penalty")
    if not fit.transcription.exact and not _is_astray(tight := tighten(fit), fit):
        futile = fit.structure.is_long and fit.is_patterned
        result = yield from _searched(result, tight, {} if futile else libraries, tight.transcription.level)

    if (shot := from_guesses(problem, transcription, noise)) and _is_likelier(
        shot := constrained(shot), _fit_of(result)
    ):
        result = result.with_fit(shot)
    if not problem.unknowns:
        result = result.with_fit(fit := _without_slips(_fit_of(result)))
        result = replace(result, alternatives=other_optima([fit, *fits, *filter(None, [shot])]))

    status.stage("fitting all of the data")
    yield from completed(result)


def _starting_values(result: Result, plain: Structure) -> tuple[Result, list[Structure]]:
    """Of the constants: by the global search for an ODE, and otherwise from the smoothed data."""
    problem, data, noise = plain.problem, result.data, result.noise
    if problem.constants.keys() & problem.holes:
        transcription, optima = result.transcription.explored(with_flexible_terms(plain, noise), noise)
        result = replace(result, transcription=transcription, optima=optima)
    if not result.optima:
        starts = linear_starts(plain, data, noise)
    elif result.transcription.is_global:
        starts = list(result.optima.structures)
    else:
        starts = [start_from(optimum, data) for optimum in result.optima.structures]
    runs = len(result.training.pairs)
    return result, [result.transcription.with_variances(with_effects(start, runs)) for start in starts]


def _on_own_grid(result: Result, structure: Structure) -> Result:
    from kpde.fitting.transcriptions.shooting.own_grid import Shooting, on_own_grid  # Only fields need it.

    assert isinstance(result.transcription, Shooting)
    shooting = on_own_grid(result.transcription, structure, result.noise)
    return replace(result, training=shooting.training, transcription=shooting)


def completed(result: Result) -> Iterator[Result]:
    """The same terms on all of the data, with any rates that they share, and under the known conditions."""
    yield (result := result.with_fit(with_shared_rates(_fit_of(result))))
    for fit in on_all_data(_fit_of(result)):
        yield result.with_fit(fit)


def on_all_data(fit: Fit) -> Iterator[Fit]:
    """On ever larger excerpts, and last under the known conditions."""
    while not fit.transcription.is_whole and (larger := _enlarged(fit)):
        larger = tighten(larger, np.inf if fit.transcription.exact else fit.transcription.level)
        if (
            not larger.failed
            and (cleaner := rescreened(larger.noise, larger.misfit.predicted)) is not larger.noise
        ):
            larger = converge(replace(larger.estimate, noise=cleaner))
        if larger.failed:
            break
        yield (fit := larger)
    if not (final := constrained(fit)).failed:
        yield final


def _searched(
    result: Result, fit: Fit, libraries: Mapping[str, Library], lowest: int = 0
) -> Generator[Result, None, Result]:
    if fit.failed:
        return result
    for outcome in search(fit, libraries, result.shortlist, lowest):
        by_size, shortlist = outcome.proposals.by_size or result.by_size, outcome.proposals.shortlist
        result = result.with_fit(
            outcome.best,
            alternatives=outcome.alternatives,
            by_size=by_size,
            searched=outcome.best,
            shortlist=shortlist,
        )
        yield result
    yield (result := replace(result, out_of_rounds=not outcome.settled))
    return result


def _without_slips(fit: Fit) -> Fit:
    """A short table has too few residuals to show an outlier, since the fit bends to it. So the worst
    reading is left out for a trial, which a true peak passes by being forecast."""
    while (row := suspect(fit.noise, fit.misfit.predicted)) is not None:
        outliers = fit.noise.outliers | (np.arange(len(fit.noise.outliers)) == row)
        trial = converge(replace(fit.estimate, noise=replace(fit.noise, outliers=outliers)))
        if trial.failed or not is_outlier(trial.noise, trial.misfit.predicted, row, trial.misfit.freedom):
            break
        fit = trial
    return fit


def _fit_of(result: Result) -> Fit:
    assert result.fit
    return result.fit


def libraries_of(result: Result, fit: Fit) -> dict[str, Library]:
    problem, learner = result.training.problem, result.training.learner
    tables = fit.transcription.tables(fit.estimate.states, fit.structure.law, fit.noise) or result.tables
    if isinstance(learner, Auto):
        return {table.unknown: learner.library(table, problem) for table in tables}
    return {
        t.unknown: learner.library(
            t, problem, result.proposals.get(t.unknown) or learner.propose(t, problem)[0]
        )
        for t in tables
    }


def _enlarged(fit: Fit) -> Fit | None:
    """The same law on more data. Loose states first follow it, or they would pull θ away."""
    law = fit.structure.law
    if not (found := fit.transcription.enlarged(fit.estimate.states, law, fit.noise)):
        return None
    estimate = Estimate(*found, fit.structure, fit.noise)
    if not estimate.transcription.exact:
        estimate = replace(converge(replace(estimate, known=law)).estimate, known=None)
    return None if (larger := converge(estimate)).failed else larger


def _relative_error(result: Result) -> float:
    """The largest relative standard error of a parameter."""
    theta = result.best.structure.law.theta
    if not (len(theta) and result.transcription.finest):
        return np.inf
    return float(np.max(np.linalg.norm(result.best.covariance_root, axis=1) / abs(theta)))


def finds_no_law(fit: Fit) -> bool:
    """Whether the readings look like pure noise, and the best start has explained little of any field."""
    return fit.noise.looks_like_noise and min(fit.misfits.values()) > _NOTHING


def _is_likelier(shot: Fit, fit: Fit) -> bool:
    """Whether a law's solutions are as close to the same readings as this fit's, if those are solutions.

    Or whether it has more evidence. An unstable law can follow any data backwards in time, and pays for that.
    """
    if shot.failed or not fit.transcription.exact:
        return not shot.failed and max(shot.misfits.values()) < _ASTRAY
    ratios = [shot.misfits[name] / (misfit or 1.0) + 1e-300 for name, misfit in fit.misfits.items()]
    same = shot.count == fit.count
    return bool(np.log(ratios).mean() < _AS_CLOSE or (same and shot.neg_log_evidence < fit.neg_log_evidence))


def _is_astray(tight: Fit, loose: Fit) -> bool:
    return tight.failed or any(
        m > max(_ASTRAY, 1.5 * loose.misfits[name]) for name, m in tight.misfits.items()
    )
