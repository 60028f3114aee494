"""The last step of every fit: its verdict."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from kpde.model.fitted import Fitted
from kpde.model.prediction import ROUGH
from kpde.model.replay import free_run, replay_tolerance, replayed
from kpde.pairs.data import Pairs
from kpde.pairs.geometry import Domain
from kpde.trust import misfit, openness
from kpde.trust.approximation import series_findings, truncated_series
from kpde.trust.conditions import contradictions
from kpde.trust.diagnostics import uncovered
from kpde.trust.misfit import Comparison, FieldMisfit
from kpde.trust.recurrence import missing_state
from kpde.trust.texts import FREE_STARTS, UNSOLVED, set_aside_notes
from kpde.trust.verdict import Finding, Verdict

_UNSOLVABLE = Finding(
    "doubtful",
    "free_run",
    "A solve of the equation from the training data's own start fails, as when its solution blows up.",
    "See model.candidates() for a simpler law.",
)


def judged(
    fitted: Fitted,
    pairs: Pairs,
    domains: Sequence[Domain],
    failures: Sequence[Finding] = (),
    training_error: float | None = None,
    unsolvable: bool = False,
) -> Fitted:
    """The model with its verdict. What the fit warned of becomes part of that.

    A misfit is put down to kpde's own `failures`, if there were any, and not to the equation or the data.
    The `training_error` is that of the held-out runs under the law that was fitted to them too,
    which is `unsolvable` if one of those failed.
    """
    problem = fitted.problem
    solutions = fitted.states.values if fitted.states and UNSOLVED not in fitted.warnings else None
    comparison = Comparison(pairs, solutions or replayed(fitted, pairs, domains), fitted.set_aside)
    misfits = {name: misfit.measure(comparison, name, fitted.noise.get(name)) for name in problem.measured}
    forcing_noise, coarse = misfit.forcing_roughness(problem, pairs)
    grades = {name: misfit.grade_of(found, forcing_noise, fitted.refined) for name, found in misfits.items()}

    causes = _contradicted(fitted, comparison, domains, misfits)
    warned = [text for text in fitted.warnings if not (causes and text == FREE_STARTS)]
    missed = any(grade != "good" or misfits[name].shapeless for name, grade in grades.items())
    causes = [*causes, *(failure for failure in failures if missed or failure.cause == "budget")]
    causes = causes or misfit.few_readings(problem, comparison, [n for n in grades if grades[n] != "good"])
    if missed and not causes and not any(found.shapeless for found in misfits.values()):
        readings = {name: comparison.readings(name) for name in problem.fields if name not in problem.hidden}
        causes = misfit.coarse_forcing(coarse) or missing_state(problem, readings)
    findings = [*misfit.misfit_findings(misfits, grades, "" if causes else _advice(fitted)), *causes]
    findings += [_of_fit(text) for text in (*uncovered(problem, pairs, domains), *warned)]
    findings += [_UNSOLVABLE] if unsolvable else []
    findings += misfit.too_many_outliers(comparison, problem.measured)
    if not missed:  # The states of a law that misses the data say nothing of what the data leaves open.
        findings += _left_open(fitted, comparison, misfits)
        findings += series_findings(truncated_series(fitted.law, fitted.covariance_root, fitted.arguments))
        findings += misfit.overfitted(fitted.held_out_error, training_error)

    # A replay is solved roughly, so a misfit of that order may be the solver's.
    excused = max(forcing_noise, 0.0 if solutions else 10 * replay_tolerance(fitted))
    errors = _model_errors(fitted, comparison, domains, misfits, bool(solutions))
    verdict = Verdict.of(
        findings,
        misfit={name: found.total for name, found in misfits.items()},
        noise={name: found.noise for name, found in misfits.items()},
        model_error={name: max(error**2 - excused**2, 0.0) ** 0.5 for name, error in errors.items()},
        spread={name: found.spread for name, found in misfits.items()},
    )
    notes = (*fitted.notes, *set_aside_notes(problem, pairs, fitted.set_aside))
    return replace(fitted, verdict=verdict, warnings=verdict.warnings, notes=notes, comparison=comparison)


def _model_errors(
    fitted: Fitted,
    comparison: Comparison,
    domains: Sequence[Domain],
    misfits: Mapping[str, FieldMisfit],
    own: bool,
) -> dict[str, float]:
    """The unexplained misfits. A fit's `own` states of a forced record hide some, which a free run shows.

    They may put the law's error down to noise in the forcing. A run that is off by over ten times as much
    has been lost to chaos, which the solver's variance covers.
    """
    problem, errors = fitted.problem, {name: found.unexplained for name, found in misfits.items()}
    forced = problem.forcing and len(problem.axes) == 1 and problem.start_axis is not None
    if own and forced and max(errors.values()) > ROUGH:
        run = replace(comparison, values=free_run(fitted, comparison.pairs, domains))
        for name, error in errors.items():
            free = misfit.measure(run, name).unexplained
            errors[name] = free if error < free < 10 * misfits[name].total else error
    return errors


def _of_fit(warning: str) -> Finding:
    return Finding(
        "doubtful", {UNSOLVED: "no_solution", FREE_STARTS: "condition"}.get(warning, "other"), warning
    )


def _advice(fitted: Fitted) -> str:
    first = "" if fitted.refined else "Try refine=true. "
    return (
        first
        + "Look for a missing argument, derivative or input, or a wrong known term: see docs/poor-fit.md."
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


def _left_open(fitted: Fitted, comparison: Comparison, misfits: Mapping[str, FieldMisfit]) -> list[Finding]:
    pairs = comparison.pairs
    counts = {n: sum(int(np.isfinite(pair.fields[n].values).sum()) for pair in pairs) for n in misfits}
    resolution = {name: found.noise / max(counts[name], 1) ** 0.5 for name, found in misfits.items()}
    return [
        *openness.too_few(fitted.problem, fitted.law, pairs, sum(counts.values())),
        *openness.one_shape(fitted.problem, pairs),
        *openness.open_constants(fitted.law, fitted.covariance_root),
        *(
            openness.tied_arguments(fitted.problem, fitted.arguments, resolution)
            or openness.one_profile(fitted.problem, {name: comparison.readings(name) for name in misfits})
            or openness.twin_laws(fitted.problem, fitted.law, fitted.arguments)
            or openness.alternative_laws(
                fitted.law, [(r.law, r.weight) for r in fitted.alternatives], fitted.arguments
            )
        ),
    ]
