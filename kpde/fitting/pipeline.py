"""The fit, from top to bottom: prepare the data, identify the law, validate it, and judge it."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kpde.budget import early_stops, until
from kpde.errors import InputError
from kpde.fitting import memory
from kpde.fitting.assessment import Assessed
from kpde.fitting.breakpoints import with_soft_breakpoints
from kpde.fitting.candidates import validated
from kpde.fitting.fluxes import Restated, in_conservation_form
from kpde.fitting.identification import identify
from kpde.fitting.lags import check_lags, with_lags_bounded
from kpde.fitting.likelihood import likelihood_of
from kpde.fitting.noise import FOLLOWS
from kpde.fitting.population import MAX_EFFECTS, with_run_numbers
from kpde.fitting.result import Result, model_of
from kpde.fitting.scale import with_scale_fixed
from kpde.fitting.training import Training
from kpde.fitting.transcriptions.choice import builders
from kpde.law.sites import anchored
from kpde.learners import Auto, Learner
from kpde.model.fitted import Fitted
from kpde.model.judging import judged
from kpde.model.runs import summarised
from kpde.pairs.data import Pair, Pairs
from kpde.pairs.geometry import Domain
from kpde.pairs.hidden import without_hidden
from kpde.problem import Problem
from kpde.progress import StatusLine
from kpde.smoothing import Smoother
from kpde.smoothing.cases import domains_of
from kpde.solvers import Solver
from kpde.trust.readings import roughness
from kpde.trust.verdict import Finding, Verdict

_SHARES = (0.75, 0.92, 1.0)
"""Of a budget, by which the search, the validation and the verdict must end."""
_AFTER_INTERRUPT = 3.0
"""Seconds that the verdict may take after Ctrl-C."""
_STRAYS = 1.3
"""A run from the first readings that misses by this many times the fit's misfit is another solution."""
_UNRESOLVED = 2e-3
"""A discretisation's relative error that is worth a second fit by another."""
_ROUGHER = 2.0
"""Residuals of this many times the readings' own roughness are not their noise."""


class Prepared(NamedTuple):
    """What is fitted, and what its model takes over: the `problem` as the next pairs need it, how that was
    `restated`, and `notes` and `doubts` on the data."""

    training: Training
    protocol: str
    problem: Problem
    pairs: Pairs
    restated: Restated
    notes: tuple[str, ...]
    doubts: tuple[str, ...]


def prepared(
    problem: Problem,
    pairs: Pairs,
    learner: Learner,
    smoother: Smoother,
    solver: Solver,
    refine: bool,
    protocol: str,
) -> Prepared:
    problem = replace(problem, time_unit=problem.time_unit or pairs.time_unit)
    notes, doubts = pairs.notes, pairs.doubts
    pairs, ignored = without_hidden(problem, pairs if problem.per_run else distinct(pairs))
    domains = domains_of(problem, pairs)
    restated: Restated = {}
    fluxes = isinstance(learner, Auto) and learner.flux and not learner.terms
    if fluxes and not solver.collocates and protocol == "kpde":
        problem, restated = in_conservation_form(problem, pairs, domains)
    notes += tuple(f"The data jumps, so {name} is sought as {form['as']}." for name, form in restated.items())
    training, held = training_for(problem, pairs, domains, learner, smoother, solver, refine)
    return Prepared(training, protocol, problem, pairs, restated, (*notes, *ignored, *held), doubts)


def trained(
    data: Prepared,
    budget: float | None,
    text_of: Callable[[Fitted], str],
    search: Callable[[StatusLine], Iterator[Result]] | None = None,
) -> Fitted:
    """`budget` is in seconds. `text_of` writes a law for the status line. `search` replaces the usual one."""
    deadlines = [time.monotonic() + share * (np.inf if budget is None else budget) for share in _SHARES]
    pairs = data.pairs
    with closing(StatusLine()) as status, np.errstate(all="ignore"), until(np.inf):
        try:
            status.stage("smoothing")
            results, stop = search(status) if search else _results(data.training, data.protocol, status), None
            result = next(results)  # No model can be had sooner, whatever the budget.
            try:
                with until(deadlines[0]):
                    for result in results:
                        status.best(lambda result=result: text_of(summarised(model_of(result), pairs)))  # type: ignore[misc]
            except early_stops() as reason:
                stop = reason
            model = _finished(result, data.doubts, stop, deadlines, status)
        except MemoryError:
            raise InputError(f"{pairs.source}: the fit ran out of memory. {memory.REMEDY}.") from None
    # The next pairs may begin elsewhere, so the model keeps its conditions as they were given.
    model = summarised(model, pairs)
    chosen = model.hyperparameters | ({"restated": data.restated} if data.restated else {})
    return replace(model, problem=data.problem, hyperparameters=chosen, notes=(*data.notes, *model.notes))


def training_for(
    problem: Problem,
    pairs: Pairs,
    domains: Sequence[Domain],
    learner: Learner,
    smoother: Smoother,
    solver: Solver,
    refine: bool,
) -> tuple[Training, tuple[str, ...]]:
    """With the problem as the fit needs it, and notes on any constant that it holds."""
    if (effects := len(problem.per_run) * len(pairs)) > MAX_EFFECTS:
        raise InputError(
            f"{pairs.source}: the constants that differ between runs have {effects:,} values, and the limit "
            f"is {MAX_EFFECTS:,}. Fit fewer runs at a time."
        )
    check_lags(problem, domains)
    problem, held = with_scale_fixed(with_lags_bounded(anchored(problem, domains), pairs))
    problem, pairs = with_run_numbers(with_soft_breakpoints(problem, domains), pairs)
    training = Training(problem, pairs, domains, learner, smoother, solver, refine)
    _check_readings(training)
    return training, held


def _results(training: Training, protocol: str, status: StatusLine) -> Iterator[Result]:
    """Ever better ones. A second discretisation is tried where the first one's own error limits its fit."""
    if protocol != "kpde":
        from kpde.fitting.paper import as_in_paper

        yield as_in_paper(training, protocol)
        return
    best: Result | None = None
    for build in builders(training):
        for result in identify(training, *build(training), status, best.best.structure if best else None):
            if best is None:
                yield result
        if best is not None and _is_better(result, best):
            yield result
        best = result
        if not training.refine or _is_resolved(best):
            return


def _solves(result: Result) -> bool:
    return result.refined and not result.unsolved and result.transcription.exact


def _is_resolved(result: Result) -> bool:
    """Whether the discretisation's own error is small, and cannot be hiding in a smooth residual."""
    if result.transcription.name == "elements":  # Their mesh adapts, and nothing comes after them.
        return True
    if result.transcription.is_global:  # A run may be too long to shoot through, and then it is lost.
        return bool(result.fit and max(result.fit.smooth_misfits.values()) < FOLLOWS)
    if not _solves(result) or result.training.problem.held:
        return False
    precision = result.fit.misfit.precision if result.fit else 0.0
    return max(precision, *(_beyond_noise(result, name) for name in result.noise.fields)) < _UNRESOLVED


def _beyond_noise(result: Result, name: str) -> float:
    """The part of a field's relative residual that is smooth, or that its readings are too smooth to have."""
    noise = result.noise
    rough = roughness([pair.fields[name] for pair in result.training.pairs]).level / noise.sizes[name]
    level = noise.level(name)
    return level if 0 < _ROUGHER * rough < level else noise.fields[name].correlation ** 0.5 * level


def _is_better(second: Result, first: Result) -> bool:
    """A basis has had terms to spare for its own error, so the second need only come near its residual."""
    margin = 1.0 if first.transcription.is_global else 1.5
    return _solves(second) and (not _solves(first) or second.residual < margin * first.residual)


def _finished(
    result: Result,
    doubts: Sequence[str],
    stop: BaseException | None,
    deadlines: list[float],
    status: StatusLine,
) -> Fitted:
    """The model with as much of its validation and verdict as there is time for."""
    done = Assessed(result, model_of(result))
    if not isinstance(stop, KeyboardInterrupt):
        try:
            with until(deadlines[1]):
                for done in _validations(result, status):  # noqa: B007
                    pass
        except early_stops() as reason:
            stop = reason if isinstance(reason, KeyboardInterrupt) else stop or reason
    training, model = result.training, replace(done.model, warnings=(*done.model.warnings, *doubts))
    forecasts = done.forecasts
    if (fit := done.result.fit) and fit.transcription.exact and training.problem.constants and not stop:
        model = replace(model, likelihood=likelihood_of(fit))
        objective = fit.objective.with_law(fit.structure.law)
        forecasts = replace(
            forecasts, paths=fit.transcription.paths(objective, fit.estimate.states, fit.covariance_root)
        )
    model = replace(model, cut_short=stop is not None)
    failures = done.result.failures() if stop is None else [cut_short(stop)]
    if isinstance(stop, KeyboardInterrupt):
        deadlines[2] = min(deadlines[2], time.monotonic() + _AFTER_INTERRUPT)
    status.stage("judging")
    try:
        with until(deadlines[2]):
            return judged(model, training.pairs, training.domains, failures, forecasts)
    except early_stops() as reason:
        verdict = Verdict.of([cut_short(stop or reason, judged=False)])
        return replace(model, verdict=verdict, warnings=verdict.warnings, cut_short=True)


def _validations(result: Result, status: StatusLine) -> Iterator[Assessed]:
    """Ever better ones. Last, an ODE that leaves a pattern is tried with process noise."""
    for done in _from_either_start(result, status):
        yield done
    if result.training.problem.is_initial_value and done.is_inexact:
        from kpde.fitting.disturbances import with_process_noise  # A PDE's fit need not load the simulator.

        yield from with_process_noise(done, result, status)


def _from_either_start(result: Result, status: StatusLine) -> Iterator[Assessed]:
    """Fitted initial states may keep clear of an instability that a solve from the first readings runs into.

    The law is then identified again, from the initial states that a solve takes.
    """
    status.stage("validating")
    for done in validated(result):
        yield done
    # A long record is lost to chaos from any start. Of a few profiles, the first is a good part of the data.
    short = done.validation and not done.validation.can_choose
    allowed = max(_STRAYS * max(result.fit.misfits.values()), 0.1) if short and result.fit else np.inf
    if result.fit and done.start_error >= allowed and (other := result.transcription.from_first_readings()):
        *_, result = identify(result.training, *other, status)
        status.stage("validating")
        *_, again = validated(result)
        if _solves(result) and again.start_error < done.start_error:
            yield again


def cut_short(stop: BaseException, judged: bool = True) -> Finding:
    why = "by Ctrl-C" if isinstance(stop, KeyboardInterrupt) else "by its budget"
    rest = "" if judged else ", and it was not compared with the readings"
    reason = f"The fit was cut short {why}. This is the best law so far{rest}."
    reason += " Its standard errors and its bands are unknown."
    return Finding("doubtful", "budget", reason, "Give it more time, or less data.")


def _check_readings(training: Training) -> None:
    values, source = training.observations.values, training.pairs.source
    if not np.isfinite(values).any():
        names = ", ".join(training.problem.measured)
        raise InputError(f"{source} has no value of {names} inside the problem's axes. Fill them in.")
    if not np.nan_to_num(values).any():
        raise InputError(f"{source}: the solution is zero everywhere. Give pairs in which it responds.")


def distinct(pairs: Pairs) -> Pairs:
    """A pair given twice would count double, and would be its own held-out test."""

    def content(pair: Pair) -> tuple[bytes, ...]:
        return tuple(
            a.tobytes() for samples in pair.fields.values() for a in (samples.values, *samples.points.columns)
        )

    return replace(pairs, items=tuple({content(pair): pair for pair in pairs}.values()))
