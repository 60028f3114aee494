"""What free runs show of one law: on held-out data, and from the start of its training data."""

from dataclasses import dataclass, replace

import numpy as np

from kpde.fitting.estimate import VISIBLE
from kpde.fitting.noise import NoiseModel
from kpde.fitting.result import Result, model_of
from kpde.fitting.validation import HORIZON, FreeRuns, Validation, from_start
from kpde.law.sites import memory_of
from kpde.model.fitted import Fitted
from kpde.numerics.choice import NO_SKILL, PLAUSIBLE, READINGS_EACH, segment_means
from kpde.numerics.linalg import rms
from kpde.numerics.noise import effective_count, independent_readings, neighbour_correlation
from kpde.trust.forecasts import flaws
from kpde.trust.innovations import InnovationTest
from kpde.trust.misfit import POOR, Comparison, Forecasts
from kpde.trust.verdict import Finding

COARSEST = 3e-3
"""The tolerance of a free run. A simpler law is off by far more, and so are noisy readings."""
_FOLLOWS = 0.1


@dataclass(frozen=True, eq=False)
class Assessed:
    """A result's model. `held_out` is what its `validation` gave."""

    result: Result
    model: Fitted
    validation: Validation | None = None
    held_out: FreeRuns = FreeRuns()  # noqa: RUF009
    forecasts: Forecasts = Forecasts()  # noqa: RUF009

    @property
    def flaws(self) -> list[Finding]:
        model = self.model
        values = model.states.values if model.states else ()
        comparison = Comparison(self.result.training.pairs, values, model.set_aside, self.forecasts)
        return flaws(model.problem, model.law, model.arguments, comparison)

    @property
    def is_inexact(self) -> bool:
        """By its residuals. Where those are too few to show a pattern, by forecasts that miss by far more."""
        fit, predicted = self.result.fit, self.held_out.predicted
        if is_approximation(self.result):
            return True
        if not fit or predicted is None or fit.count >= READINGS_EACH * len(self.model.law.theta):
            return False
        errors = np.mean(segment_squares(fit.noise, predicted)) ** 0.5
        return bool(errors > max(PLAUSIBLE * rms(np.array([*fit.misfits.values()])), VISIBLE))

    @property
    def looks_chaotic(self) -> bool:
        """Whether a free run goes on moving in the range of a record that the fit follows, and
        still loses it."""
        run, fit = self.forecasts.opening, self.result.fit
        if (
            not (run and fit)
            or any(self.model.problem.forcing.values())
            or max(fit.misfits.values()) > _FOLLOWS
        ):
            return False
        later = {name: np.array_split(v[np.isfinite(v)], 2)[1] for name, v in run.values.items()}
        varies = all(values.std() > self.result.noise.spreads[name] / 2 for name, values in later.items())
        return run.converged and run.reach < 1 and varies and self.start_error > NO_SKILL

    @property
    def start_error(self) -> float:
        """The error of the run from the first readings.

        It is infinite if that fails, and zero if not known.
        """
        run, fields = self.forecasts.opening, self.result.training.pairs[0].fields
        if self.forecasts.unsolvable or not run:
            return np.inf if self.forecasts.unsolvable else 0.0
        errors = np.concatenate(
            [(v - fields[n].values) / self.result.noise.spreads[n] for n, v in run.values.items()]
        )
        return rms(errors[np.isfinite(errors)])


def is_approximation(result: Result) -> bool:
    """Whether the law leaves a smooth misfit, or could not be brought to follow the data at all."""
    return bool(result.fit and (result.fit.is_patterned or not result.fit.transcription.exact))


def is_flexible(result: Result) -> bool:
    """Whether the law has so much freedom that it could leave white residuals of any data.

    No freedom explains a misfit that is next to nothing.
    """
    if not result.fit or max(result.fit.misfits.values()) < VISIBLE:
        return False
    structure, problem = result.fit.structure, result.training.problem
    many = READINGS_EACH * structure.only(problem.unknowns).size > result.fit.count
    return any(group.key.kind == "kernel" for group in structure.groups) or (
        many and problem.is_initial_value
    )


def tolerance_for(result: Result) -> float:
    return COARSEST if result.unsolved else float(np.clip(0.03 * result.residual, 1e-11, COARSEST))


def assessed(result: Result, thorough: bool) -> Assessed:
    """If `thorough`, each quarter of a single run is held out in turn."""
    model, noise, several = model_of(result), result.noise, len(result.training.pairs) > 1
    innovations = _innovations(result)
    if not (
        validation := Validation.of(
            noise, result.training.signals, memory_of(model.problem, model.law), thorough
        )
    ):
        return Assessed(result, model, forecasts=Forecasts(innovations=innovations))
    laws = result.learned.without_folds if result.learned and several else validation.refitted(result.best)
    tolerance, approximate = tolerance_for(result), is_approximation(result)
    held_out, training = validation.free_runs(model, laws, tolerance, not result.unsolved), FreeRuns()
    # A disturbed system need not follow any free run, and one that a controller holds may be unstable.
    if held_out.error is not None and held_out.error > POOR and not innovations:
        training = validation.free_runs(model, [model.law] * len(validation.folds), tolerance)

    # A law may be unstable where a run begins, and nowhere else. On several axes that is dear to look for.
    suspect = not (several or training.failed) and (training.error is not None or noise.correlation)
    opening = None
    evolves = model.problem.is_initial_value or (suspect and model.problem.start_axis is not None)
    if result.fit and evolves and not innovations:
        opening = from_start(
            model,
            noise,
            result.training.signals,
            tolerance,
            HORIZON if approximate or model.problem.forcing else HORIZON // 4,
        )
    predicted = () if held_out.predicted is None else noise.observations.by_run(held_out.predicted)
    forecasts = Forecasts(
        predicted,
        opening,
        training.error,
        training.failed,
        approximate,
        is_flexible(result),
        innovations=innovations,
    )
    model = replace(model, held_out_error=held_out.error)
    if several and not result.refined:
        # Step (ii)'s covariance ignores the errors in derivatives, which whole runs show.
        model = replace(model, discrepancy=held_out.error or 0.0, accuracy=held_out.error)
    return Assessed(result, model, validation, held_out, forecasts)


def _innovations(result: Result) -> dict[str, InnovationTest]:
    if not (result.fit and result.is_filtered):
        return {}
    from kpde.fitting.transcriptions.filtering.whiteness import tested

    return tested(result.fit)


def segment_squares(noise: NoiseModel, predicted: np.ndarray) -> np.ndarray:
    """The mean squared error, in units of each field's spread, of each run or of equal stretches of each."""
    observations = noise.observations
    errors = predicted - observations.values
    for name, rows in observations.fields.items():
        errors[rows] /= noise.spreads[name]
    seen = np.isfinite(errors)
    return segment_means(errors[seen], observations.runs[seen], observations.times[seen])


def effective_readings(noise: NoiseModel, predicted: np.ndarray) -> float:
    """The effective sample size of these forecasts' errors.

    Under inputs, a law's error is a function of the state, and is worth no more than the readings are.
    """
    observations, errors, total = noise.observations, predicted - noise.observations.values, 0.0
    for name, rows in observations.fields.items():
        count = int(np.count_nonzero(np.isfinite(errors[rows])))
        correlation = neighbour_correlation(observations.grids(name, errors))
        worth = effective_count(count, correlation)
        if observations.problem.is_driven:
            worth = min(worth, independent_readings(observations.values[rows]))
        total += max(worth, 1)
    return total
