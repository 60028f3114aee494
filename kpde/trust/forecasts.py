"""What free runs say of a law: whether it is sound, whether it looks exact, and how far off it will be."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from kpde.law import Law, Term
from kpde.numerics.choice import NO_SKILL, segment_means
from kpde.numerics.linalg import rms
from kpde.problem import Problem
from kpde.problem.expression import variable
from kpde.trust.misfit import POOR, SURE, Comparison, FieldMisfit, measure
from kpde.trust.texts import percent
from kpde.trust.verdict import Finding

_SIMPLER = "See model.candidates() for a simpler law."
_UNDECIDED = "The data does not show whether the law is exact."
_RUNAWAY = 3.0
"""In as long again, a constant acceleration from rest leaves the range of the data by this many times it."""
_EXPLOSIVE = 100.0
"""A term that grows by this factor within half a range of the data has a pole there, or as good as one."""
_USEFUL = (0.1, 0.5)
"""Of the spread: the errors of forecasts up to which a law may be good, and up to which it is of use."""


def flaws(
    problem: Problem, law: Law, arguments: Mapping[str, np.ndarray], comparison: Comparison
) -> list[Finding]:
    """What rules a law out, however well it fits."""
    reasons = [("free_run", reason) for reason in _of_free_runs(problem, comparison)][:1]
    if comparison.forecasts.approximate or comparison.forecasts.flexible:  # A true law may well have a pole.
        reasons += [("edge_term", reason) for reason in _explosive_terms(problem, law, arguments)][:1]
    return [Finding("doubtful", cause, reason, _SIMPLER) for cause, reason in reasons]


def _of_free_runs(problem: Problem, comparison: Comparison) -> Iterator[str]:
    forecasts, run = comparison.forecasts, comparison.forecasts.opening
    if forecasts.unsolvable:
        yield "A solve from the training data's own start fails within it or soon after, as when it blows up."
    # The solution of a law that looks exact has followed the data, and only its start is in doubt.
    if not (run and problem.is_initial_value and (forecasts.approximate or forecasts.flexible)):
        return
    if run.reach > _RUNAWAY:
        yield "A solve from the training data's own start runs far out of the data's range."
    for name in run.values:
        free, fitted = (
            measure(replace(comparison, values=v), name) for v in ([run.values], comparison.values[:1])
        )
        # Chaos defeats the right law too, and then the solve's own band shows it.
        doubt = (
            0.0 if forecasts.approximate else SURE * rms(np.nan_to_num(run.deviations[name])) / free.spread
        )
        if free.unexplained > max(POOR, 1.5 * fitted.total, doubt):
            yield (
                f"A solve from the training data's own start misses {name} by {percent(free.total)} of its "
                "spread, so the law does not reproduce its data."
            )


def _explosive_terms(problem: Problem, law: Law, arguments: Mapping[str, np.ndarray]) -> Iterator[str]:
    """A polynomial cannot be so steep, so only formulas are looked at."""
    for part in law.parts:
        if not isinstance(part.block, Term) or part.unknown not in arguments:
            continue
        sample, labels = arguments[part.unknown], problem.unknowns[part.unknown]
        with np.errstate(all="ignore"):
            inside, outside = (
                np.nanmax(abs(Law((part,)).evaluate(part.unknown, list(points))[0]), initial=0.0)
                for points in (sample, _within_reach(sample))
            )
        if outside > _EXPLOSIVE * inside:
            used = [
                str(label) for a, label in enumerate(labels) if variable(f"_{a}") in part.block.shape.walk()
            ]
            yield f"A term of {part.unknown} explodes just outside the range of {', '.join(used)}."


def _within_reach(sample: np.ndarray) -> np.ndarray:
    """The points (arguments, points), spread out to twice their range. No argument takes a new sign."""
    low, high = sample.min(axis=1, keepdims=True), sample.max(axis=1, keepdims=True)
    centre, tiny = (low + high) / 2, np.finfo(float).eps
    spread = np.hstack([centre + factor * (sample - centre) for factor in np.linspace(1, 2, 5)])
    return spread.clip(np.where(low >= 0, tiny * low, -np.inf), np.where(high <= 0, tiny * high, np.inf))


def forecast_errors(problem: Problem, comparison: Comparison) -> dict[str, FieldMisfit]:
    """Of the held-out runs, as they would be had the terms not been chosen on those too."""
    runs, errors = replace(comparison, values=comparison.forecasts.held_out), {}
    for name in (name for name in problem.measured if runs.values and name in runs.values[0]):
        error = measure(runs, name)
        beyond = comparison.forecasts.optimism * error.unexplained
        total = (error.total**2 + beyond**2 - error.unexplained**2) ** 0.5
        errors[name] = replace(error, total=total, unexplained=beyond)
    return errors


def worst_stretch(comparison: Comparison, name: str) -> float:
    """The held-out error of the worst run or stretch, over that of all.

    The next one is no worse than the worst of eight about nine times in ten, as a 90% band should be.
    """
    residuals = replace(comparison, values=comparison.forecasts.held_out).residuals(name)
    errors = np.concatenate([samples.values for samples in residuals])
    runs = np.repeat(range(len(residuals)), [len(samples.values) for samples in residuals])
    seen = np.flatnonzero(np.isfinite(errors))
    if not (size := rms(errors[seen])):
        return 1.0
    return max(float(segment_means(errors[seen] / size, runs[seen], seen).max()) ** 0.5, 1.0)


def outlook(
    errors: Mapping[str, FieldMisfit], misfits: Mapping[str, FieldMisfit], exact: bool, flexible: bool
) -> list[Finding]:
    """In plain words, what kind of law it is and what to expect of it.

    The grade follows the held-out `errors`. The words claim no more than those and the `misfits` both show.
    """
    if not errors:
        return []
    name = _worst(errors)
    error, size = errors[name], _size(name, errors[name])
    forecasts_well = error.unexplained <= _USEFUL[0]
    if exact:
        reason = f"{_kind_of_fitting_law(misfits, flexible, forecasts_well)} "
        reason += f"Its forecasts of held-out data are off by {size}, noise included."
        if not forecasts_well:
            reason += " So they are sensitive to the start, as under chaos, or to the data that was left out."
        return [Finding("doubtful" if flexible and error.unexplained > POOR else "good", "forecast", reason)]
    if error.unexplained > _USEFUL[1]:
        reason = f"The law is too rough an approximation to forecast with: expect errors of {size}."
        return [Finding("poor", "forecast", reason if error.total < 10 else reason.partition(":")[0] + ".")]
    patterned = any(misfit.unexplained for misfit in misfits.values())
    kind = "The law is a useful approximation, and not exact." if patterned else _UNDECIDED
    reason = f"{kind} Expect its forecasts to be off by {size}, noise included."
    return [Finding("good" if forecasts_well else "doubtful", "forecast", reason)]


def _kind_of_fitting_law(misfits: Mapping[str, FieldMisfit], flexible: bool, forecasts_well: bool) -> str:
    if flexible:
        return _UNDECIDED
    if any(misfit.total > POOR for misfit in misfits.values()):
        return "So much noise could hide an error in the law."
    return "The law looks exact." if forecasts_well else "The law fits its training data."


def plain_outlook(errors: Mapping[str, FieldMisfit]) -> list[Finding]:
    """The error alone, where the rest of the verdict says what kind of law it is."""
    if not errors:
        return []
    name = _worst(errors)
    return [
        Finding("good", "forecast", f"Forecasts of held-out data are off by {_size(name, errors[name])}.")
    ]


def disturbed_outlook(errors: Mapping[str, FieldMisfit], white: bool) -> list[Finding]:
    """No free run can know the disturbances, so its error is no fault if the innovations are `white`."""
    if not errors:
        return []
    name = _worst(errors)
    if errors[name].total < NO_SKILL:
        reason = f"Free runs of held-out data are off by {_size(name, errors[name])}, disturbances included."
    else:
        reason = f"Free runs lose {name} on held-out data, so forecast it only a short way past its readings."
    return [Finding("good" if white or errors[name].total < _USEFUL[1] else "poor", "forecast", reason)]


def _worst(errors: Mapping[str, FieldMisfit]) -> str:
    return max(errors, key=lambda name: errors[name].total)


def _size(name: str, error: FieldMisfit) -> str:
    return f"about {error.total * error.spread:.2g} in {name}, or {percent(error.total)} of its spread"


def overfitted(held_out_error: float | None, training_error: float | None) -> list[Finding]:
    """A law whose free runs are far worse on data that it was not fitted to.

    Chaos or noise would spoil both.
    """
    if held_out_error is None or training_error is None or held_out_error < max(POOR, 2 * training_error):
        return []
    reason = (
        f"The error on held-out data is {percent(held_out_error)}, and {percent(training_error)} once the "
        "law is fitted to that data too."
    )
    return [Finding("doubtful", "held_out", reason, "Add data, or allow fewer terms.")]
