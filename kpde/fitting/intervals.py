"""Profile-likelihood intervals: a constant is held, and all else is fitted again (Bates and Watts, 1988)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri, stdtrit

from kpde.errors import InputError
from kpde.fitting.estimate import Fit, converge
from kpde.fitting.identification import on_all_data
from kpde.fitting.lags import with_held
from kpde.fitting.likelihood import likelihood_of, log_likelihood
from kpde.fitting.multistart import from_law
from kpde.fitting.pipeline import training_for
from kpde.fitting.population import with_effects
from kpde.fitting.transcriptions.choice import BUILDERS
from kpde.learners import Auto
from kpde.library.structure import Structure
from kpde.model.fitted import Fitted
from kpde.smoothing.cases import domains_of

_TRIES = 25
_CLOSE = 2e-3
"""Of the root of the deviance, which is in standard errors."""


def profile_intervals(fitted: Fitted, names: Sequence[str], level: float) -> list[tuple[float, float]]:
    """An end that the data does not fix is the constant's bound, or infinite."""
    with np.errstate(all="ignore"):
        best = _fitted_again(fitted)
        return [(_end(best, name, -1, level), _end(best, name, 1, level)) for name in names]


def _fitted_again(fitted: Fitted) -> Fit:
    """From the model's own law, by the discretisation that gave it, and on all of its data."""
    if fitted.cut_short:
        raise InputError("The fit was cut short, so its intervals are unknown. Give it more time.")
    if not fitted.comparison:
        raise InputError("A profile needs the training data, which a saved model lacks. Fit it again.")
    if not fitted.discretisation:
        raise InputError("The weak form alone has no likelihood to profile. Use the standard errors.")
    problem, pairs = fitted.problem, fitted.comparison.pairs
    training = training_for(
        problem, pairs, domains_of(problem, pairs), Auto(), fitted.smoother, fitted.solver, True
    )[0]
    transcription, noise = BUILDERS[fitted.discretisation](training)
    noise = replace(noise, outliers=training.observations.column(fitted.set_aside)).as_stated()
    law = fitted.law if fitted.discretisation == "filter" else fitted.law.without_variances()
    start = with_effects(Structure.of(training.problem, law), len(pairs))
    first = from_law(start, transcription.near(start, noise), noise)
    fits = [first, *on_all_data(first)] if first else []
    if not (fits and fits[-1].transcription.exact and fits[-1].transcription.is_whole):
        raise InputError("The fit could not be repeated for a profile. Use the standard errors.")
    return fits[-1]


def _critical(fit: Fit, level: float) -> float:
    """The root of the deviance at an end.

    With an unknown noise it gives Student's interval in a linear model. A population has no such exact
    form, and gets the limit for many readings.
    """
    if fit.spreads or all(map(fit.noise.is_known, fit.noise.fields)):
        return float(ndtri((1 + level) / 2))
    whole = likelihood_of(fit)
    freedom = max(whole.readings - whole.parameters + len(fit.noise.fields), 1)
    return float(whole.readings * np.log1p(stdtrit(freedom, (1 + level) / 2) ** 2 / freedom)) ** 0.5


def _end(best: Fit, name: str, side: int, level: float) -> float:
    """By the secant through the last point inside, which takes a step outwards until it has one outside."""
    structure, critical, top = best.structure, _critical(best, level), log_likelihood(best)
    place, known = structure.law.constants[name], structure.problem.constants[name]
    centre, bound = float(structure.law.theta[place]), known.high if side > 0 else known.low
    inside, outside, near = (centre, 0.0), None, best
    value = centre + side * min(
        critical * float(np.linalg.norm(best.covariance_root[place])), abs(centre) / 2 or np.inf
    )
    for _ in range(_TRIES):
        value = float(np.clip(value, known.low, known.high))
        theta = near.structure.law.theta.copy()
        theta[place] = value
        held = replace(near.structure.at(theta), problem=with_held(structure.problem, {name: value}))
        fit = converge(replace(near.estimate, structure=held))
        root = (
            np.inf
            if fit.failed
            else max(2 * best.noise.effective_share() * (top - log_likelihood(fit)), 0) ** 0.5
        )
        if abs(root - critical) < _CLOSE or (root < critical and value == bound):
            return value
        if root < critical:
            inside, near = (value, root), fit
        else:
            outside = value, root
        if outside:
            share = np.clip((critical - inside[1]) / (outside[1] - inside[1]), 0.05, 0.95)
            value = inside[0] + (outside[0] - inside[0]) * (share if np.isfinite(outside[1]) else 0.5)
        else:
            value = centre + (value - centre) * min(critical / max(root, 1e-9) * 1.02, 2.5)
    return value if outside else bound
