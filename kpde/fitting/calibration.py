"""Process noise that stands for an approximate ODE's error, at the size that held-out data calls for.

A smooth error adds up faster than white noise does, so the likelihood of one-step errors makes it too small
for a long forecast. Here it is sized so that in each fold, nine in ten held-out readings lie within their
90% band. The next stretch of data is one more fold, and such errors differ much from one to the next.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from kpde.fitting.assessment import Assessed, tolerance_for
from kpde.fitting.transcriptions.filtering.noise import variance_part
from kpde.fitting.validation import FreeRuns, Validation
from kpde.law import Law, Variance
from kpde.law.sites import memory_of

_LOG = logging.getLogger(__name__)
_COVERED, _QUANTILE = 0.9, 1.645
_CHANCE = 1e-3
_PASSES = 3
"""The band is nearly proportional to the variances, but they also change how the first readings are used."""

Variances = Mapping[tuple[str, bool], float]
"""By field, and by whether the noise is proportional."""


def is_too_narrow(done: Assessed) -> bool:
    """Whether free runs miss held-out data by more than the law's own process noise explains, beyond chance.

    n errors whose neighbours have the correlation ρ have n (1 − ρ²) / (1 + ρ²) degrees of freedom.
    """
    result, validation = done.result, _every_quarter(done)
    if not validation:
        return False
    runs = validation.free_runs(
        done.model, validation.refitted(result.best), tolerance_for(result), by_paths=True
    )
    if runs.failed or runs.predicted is None or runs.scatter is None:
        return False
    every = (result.noise.observations.values - runs.predicted) / runs.scatter**0.5
    for rows in result.noise.observations.fields.values():
        scores = every[rows][np.isfinite(every[rows])]
        squares = float(scores @ scores)
        correlation = float(scores[1:] @ scores[:-1]) / (squares or 1.0)
        freedom = len(scores) * (1 - correlation**2) / (1 + correlation**2)
        if squares and chdtrc(freedom, freedom * squares / len(scores)) < _CHANCE:
            return True
    return False


def _every_quarter(done: Assessed) -> Validation | None:
    memory = memory_of(done.model.problem, done.model.law)
    return Validation.of(done.result.noise, done.result.training.signals, memory, every_quarter=True)


def calibrated(done: Assessed) -> Assessed:
    """With what the law's own process noise lacks, or as it is if nothing held out can be forecast.

    Each measured field's variance is scaled by its own errors, and a hidden field's by those of all.
    """
    model, result, validation = done.model, done.result, _every_quarter(done)
    if not validation or done.held_out.error is None or done.held_out.failed:
        return done
    law, laws = model.law, validation.refitted(result.best)
    fitted = {
        (n, block.proportional): float(law.theta[k])
        for k, (n, block) in law.variances.items()
        if block.process
    }
    totals = fitted or _first_variances(done)
    for _ in range(_PASSES):
        driven = [_topped_up(one, totals, fitted) for one in laws]
        runs = validation.free_runs(model, driven, tolerance_for(result))
        if runs.failed or not (factors := _shortfalls(done, validation, runs)):
            return done
        common = float(np.mean(list(factors.values())))
        totals = {
            key: max(total * factors.get(key[0], common), fitted.get(key, 0.0))
            for key, total in totals.items()
        }
    _LOG.debug("Held-out data calls for the process variances %s.", totals)
    wider = _topped_up(law, totals, fitted)
    root = np.pad(model.covariance_root, ((0, len(wider.theta) - len(law.theta)), (0, 0)))
    return replace(done, model=replace(model, law=wider, covariance_root=root))


def _first_variances(done: Assessed) -> Variances:
    """Each field that has a rate drifts by the misfit in a tenth of a run."""
    time = max(float(domain.widths[0]) for domain in done.result.training.domains) / 10
    return {
        (name, False): (done.result.residual * done.model.levels[name][1]) ** 2 / time ** (2 * order - 1)
        for name, (order,) in done.model.problem.orders.items()
        if order
    }


def _topped_up(law: Law, totals: Variances, fitted: Variances) -> Law:
    parts = [
        variance_part(name, Variance(process=True, proportional=proportional, calibrated=True), extra)
        for (name, proportional), total in totals.items()
        if (extra := total - fitted.get((name, proportional), 0.0)) > 0
    ]
    return Law((*law.parts, *parts))


def _shortfalls(done: Assessed, validation: Validation, runs: FreeRuns) -> dict[str, float]:
    """For each field, the factor on the disturbances' variance that its worst fold calls for."""
    if runs.predicted is None or runs.scatter is None:
        return {}
    observations, factors = done.result.noise.observations, {}
    folds = validation.fold_numbers()
    for name, rows in observations.fields.items():
        sensor = done.model.noise[name].white().deviations(runs.predicted[rows]) ** 2
        needed = ((observations.values - runs.predicted)[rows] / _QUANTILE) ** 2 - sensor
        ratios = needed / (runs.scatter[rows] - sensor)
        seen = np.isfinite(ratios)
        by_fold = [
            np.quantile(ratios[seen & (folds[rows] == k)], _COVERED) for k in np.unique(folds[rows][seen])
        ]
        if by_fold:
            factors[name] = float(np.clip(max(by_fold), 1e-2, 1e4))
    return factors
