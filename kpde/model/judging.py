"""The last step of every fit: its verdict."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from kpde.model.fitted import Fitted
from kpde.model.prediction import ROUGH
from kpde.model.replay import replay_tolerance, replayed
from kpde.model.runs import summarised
from kpde.numerics.choice import NO_SKILL
from kpde.pairs.data import Pairs
from kpde.pairs.geometry import Domain
from kpde.trust import misfit, openness
from kpde.trust.approximation import series_findings, truncated_series
from kpde.trust.conditions import contradictions
from kpde.trust.diagnostics import uncovered
from kpde.trust.forecasts import (
    disturbed_outlook,
    flaws,
    forecast_errors,
    outlook,
    overfitted,
    plain_outlook,
    worst_stretch,
)
from kpde.trust.innovations import are_nearly_white, innovation_findings
from kpde.trust.misfit import Comparison, FieldMisfit, Forecasts
from kpde.trust.recurrence import missing_state
from kpde.trust.texts import FREE_STARTS, UNSOLVED, set_aside_notes
from kpde.trust.verdict import Finding, Verdict

_NOT_SOLVED = "The training data cannot be solved for, so the readings were compared with the equation alone."
_ALWAYS = ("budget", "runs_differ")
"""The failures that count even if a filter's innovations are white."""


def judged(
    fitted: Fitted,
    pairs: Pairs,
    domains: Sequence[Domain],
    failures: Sequence[Finding] = (),
    forecasts: Forecasts | None = None,
) -> Fitted:
    """The model with its verdict. What the fit warned of becomes part of that.

    A misfit is put down to kpde's own `failures`, if there were any, and not to the equation or the data.
    """
    problem = fitted.problem
    solutions = fitted.states.values if fitted.states and UNSOLVED not in fitted.warnings else None
    forecasts = forecasts or Forecasts()
    comparison = Comparison(pairs, solutions or replayed(fitted, pairs, domains), fitted.set_aside, forecasts)
    misfits = {name: misfit.measure(comparison, name, fitted.noise.get(name)) for name in problem.measured}
    roughness = misfit.forcing_roughness(problem, pairs)

    causes = _contradicted(fitted, comparison, domains, misfits)
    warned = [text for text in fitted.warnings if not (causes and text == FREE_STARTS)]
    if forecasts.innovations:
        findings, too_noisy = innovation_findings(problem, forecasts.innovations), []
        findings += [failure for failure in failures if failure.cause in _ALWAYS]
        missed = any(finding.grade != "good" for finding in findings)
        findings += [*causes, *(failure for failure in failures if missed and failure.cause not in _ALWAYS)]
    else:
        too_noisy = misfit.against_stated_noise(problem, comparison)
        findings, missed = _of_residuals(
            fitted, comparison, misfits, roughness, causes, failures, bool(too_noisy)
        )
    findings += [_of_fit(text) for text in (*uncovered(problem, pairs, domains), *warned)]
    findings += flaws(problem, fitted.law, fitted.arguments, comparison)
    findings += misfit.too_many_outliers(comparison, problem.measured)
    series = list[Finding]()
    if not missed:  # The states of a law that misses the data say nothing of what the data leaves open.
        series = series_findings(truncated_series(fitted.law, fitted.covariance_root, fitted.arguments))
        findings += [*_left_open(fitted, comparison, domains, misfits), *series]
        findings += overfitted(fitted.held_out_error, forecasts.training_error)
    findings += openness.other_optima(problem, fitted.law, [(o.law, o.weight) for o in fitted.alternatives])
    findings += too_noisy
    held_out = forecast_errors(problem, comparison)
    exact = not (missed or forecasts.approximate)
    if forecasts.innovations:
        findings += disturbed_outlook(held_out, are_nearly_white(forecasts.innovations))
    elif fitted.refined and not (exact and any(finding.grade != "good" for finding in findings)):
        findings += outlook(held_out, misfits, exact, forecasts.flexible or bool(series))
    else:
        findings += plain_outlook(held_out)

    # A replay is solved roughly, so a misfit of that order may be the solver's.
    excused = max(roughness[0], 0.0 if solutions else 10 * replay_tolerance(fitted))
    errors = _model_errors(comparison, misfits, held_out)
    verdict = Verdict.of(
        findings,
        misfit={name: found.total for name, found in misfits.items()},
        noise={name: found.noise for name, found in misfits.items()},
        model_error={
            name: max(error**2 - excused**2, 0.0) ** 0.5 * (name not in problem.noise)
            for name, error in errors.items()
        },
        spread={name: found.spread for name, found in misfits.items()},
    )
    notes = (*fitted.notes, *set_aside_notes(problem, pairs, fitted.set_aside))
    return replace(fitted, verdict=verdict, warnings=verdict.warnings, notes=notes, comparison=comparison)


def _of_residuals(
    fitted: Fitted,
    comparison: Comparison,
    misfits: Mapping[str, FieldMisfit],
    roughness: tuple[float, list[str]],
    causes: Sequence[Finding],
    failures: Sequence[Finding],
    too_noisy: bool,
) -> tuple[list[Finding], bool]:
    """The misfit of a solution and what it is blamed on, and whether the law has missed the data."""
    problem, (forcing_noise, coarse) = fitted.problem, roughness
    grades = {name: misfit.grade_of(found, forcing_noise, fitted.refined) for name, found in misfits.items()}
    missed = any(grade != "good" or misfits[name].shapeless for name, grade in grades.items())
    causes = [*causes, *(failure for failure in failures if missed or too_noisy or failure.cause == "budget")]
    causes = causes or misfit.few_readings(problem, comparison, [n for n in grades if grades[n] != "good"])
    if missed and not causes and not any(found.shapeless for found in misfits.values()):
        readings = {name: comparison.readings(name) for name in problem.fields if name not in problem.hidden}
        causes = misfit.coarse_forcing(coarse) or missing_state(problem, readings)
    if not comparison.values:
        return [Finding("good", "misfit", _NOT_SOLVED), *causes], missed
    return [*misfit.misfit_findings(misfits, grades, "" if causes else _advice(fitted)), *causes], missed


def _readings(pairs: Pairs, name: str) -> int:
    return sum(int(np.isfinite(pair.fields[name].values).sum()) for pair in pairs)


def _model_errors(
    comparison: Comparison,
    misfits: Mapping[str, FieldMisfit],
    held_out: Mapping[str, FieldMisfit],
) -> dict[str, float]:
    """The unexplained misfits, or what an approximation's forecasts miss if that is more.

    A fit's own states may put the law's error down to noise in the forcing, which a free run shows. A run
    that is off by over ten times as much has been lost to chaos, which the solver's variance covers.
    """
    errors, forecasts = {name: found.unexplained for name, found in misfits.items()}, comparison.forecasts
    runs = []
    if forecasts.approximate or forecasts.flexible:
        runs += [
            (name, found.unexplained, worst_stretch(comparison, name)) for name, found in held_out.items()
        ]
    if (run := forecasts.opening) and max(errors.values()) > ROUGH:
        opening = replace(comparison, values=[run.values])
        runs += [(name, misfit.measure(opening, name).unexplained, 1.0) for name in run.values]
    for name, error, factor in runs:
        if error < 10 * misfits[name].total or (factor > 1 and error < NO_SKILL):
            errors[name] = max(errors[name], min(factor * error, 1.0))
    return errors


def _of_fit(warning: str) -> Finding:
    return Finding(
        "doubtful", {UNSOLVED: "no_solution", FREE_STARTS: "condition"}.get(warning, "other"), warning
    )


def _advice(fitted: Fitted) -> str:
    first = "" if fitted.refined else "Try refine=true. "
    return (
        first
        + "Look for a missing argument, derivative or input, or a wrong known term: "
        + "see docs/guides/verdict.md."
    )


def _contradicted(
    fitted: Fitted, comparison: Comparison, domains: Sequence[Domain], misfits: Mapping[str, FieldMisfit]
) -> list[Finding]:
    noise = {name: found.noise * found.spread for name, found in misfits.items()}
    sizes = {name: found.spread for name, found in misfits.items()}
    pairs = comparison.without_spikes()
    advice = "Correct it or write '= data' in it, and check the sensor's offset and where the axis starts."
    return [
        Finding("doubtful", "condition", found.sentence("readings", len(domains)), advice)
        for found in contradictions(fitted.problem, fitted.law, pairs, domains, noise, sizes)
    ]


def _left_open(
    fitted: Fitted, comparison: Comparison, domains: Sequence[Domain], misfits: Mapping[str, FieldMisfit]
) -> list[Finding]:
    pairs = comparison.pairs
    counts = {name: _readings(pairs, name) for name in misfits}
    resolution = {name: found.noise / max(counts[name], 1) ** 0.5 for name, found in misfits.items()}
    summary = summarised(fitted, pairs)
    by_run = {name: constant.values for name, constant in summary.by_run.items()}
    return [
        *openness.too_few(fitted.problem, fitted.law, pairs, domains),
        *openness.one_shape(fitted.problem, pairs),
        *openness.open_constants(summary.law, summary.covariance_root),
        *openness.open_runs(by_run, summary.runs),
        *(
            openness.tied_arguments(fitted.problem, fitted.arguments, resolution)
            or openness.one_profile(fitted.problem, {name: comparison.readings(name) for name in misfits})
            or openness.twin_laws(fitted.problem, fitted.law, fitted.arguments)
            or openness.alternative_laws(
                fitted.law, [(r.law, r.weight) for r in fitted.alternatives], fitted.arguments
            )
        ),
    ]
