"""From the search's fits to models, each with its free runs on held-out data.

What the law misses is modelled as a drift on each output: a first-order process that white noise drives, as
in the Box–Jenkins structure (Ljung, 1999). First readings then set the drift and the states together, and
the band grows from the sensor's noise to the error on held-out data.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kpde.discovery.statespace.fitting import StateSpaceFit
from kpde.discovery.statespace.sampled import Sampled
from kpde.discovery.statespace.system import StateSpace
from kpde.discovery.statespace.writing import ModalForm
from kpde.discovery.writing import SOURCE, Outline, StatedEquations, problem_text
from kpde.fitting.assessment import COARSEST
from kpde.fitting.noise import NoiseModel, level_of
from kpde.fitting.observations import Observations
from kpde.fitting.training import Training
from kpde.fitting.transcriptions.filtering.noise import variance_part
from kpde.fitting.validation import FreeRuns, Validation
from kpde.law import Law, Variance, constant_parts
from kpde.model.fitted import Fitted
from kpde.model.judging import judged
from kpde.numerics.noise import Noise, neighbour_correlation
from kpde.pairs.data import Prediction
from kpde.pairs.hidden import with_hidden
from kpde.problem import parse_problem
from kpde.problem.structure import MAX_FILTERED
from kpde.trust.misfit import Forecasts
from kpde.trust.verdict import Finding

_REFIT_STEPS = 6


@dataclass(frozen=True, eq=False)
class StateSpaceModel:
    """`training` and `noise` are of any problem with the same measured fields and inputs."""

    fit: StateSpaceFit
    outline: Outline
    training: Training
    noise: NoiseModel

    @property
    def _data(self) -> Sampled:
        return self.fit.data

    @cached_property
    def _noises(self) -> dict[str, Noise]:
        found = zip(self.outline.solution, self.fit.residuals.T, self.fit.variances, self._data.output_levels)
        return {
            name: Noise(spread * variance**0.5, 0.0, neighbour_correlation([residuals]))
            for name, residuals, variance, (_, spread) in found
        }

    @cached_property
    def _drifts(self) -> dict[str, float]:
        """The time constant of each output whose residuals are smooth, if the filter has room for them."""
        if self.fit.system.order + self.fit.system.outputs > MAX_FILTERED:
            return {}
        interval = np.median(np.concatenate([np.diff(run.times) for run in self._data.runs]))
        decays = zip(self._noises.items(), self.fit.weighting.drifts[:, 0])
        return {name: -interval / np.log(decay) for (name, noise), decay in decays if noise.correlation}

    @cached_property
    def _form(self) -> ModalForm:
        return ModalForm(self.outline, self._data, self.fit.system, self._drifts, self.training.problem.held)

    @cached_property
    def equations(self) -> StatedEquations:
        return self._form.equations(self.fit.system)

    @cached_property
    def _observations(self) -> Observations:
        problem = parse_problem(problem_text(self.outline, self.equations), SOURCE)
        return Observations(problem, with_hidden(problem, self.training.pairs), self.training.domains)

    def _law(self, system: StateSpace, drifts: Sequence[float]) -> Law:
        """A drift with the time constant τ and the variance v has the process variance 2v/τ."""
        parts = constant_parts(self._form.equations(system).guesses)  # type: ignore[arg-type]
        kind = Variance(process=True, proportional=False, calibrated=True)
        drifting = zip(self.equations.disturbed, drifts, self._drifts.values())
        return Law((*parts, *(variance_part(name, kind, 2 * v / tau) for name, v, tau in drifting)))

    def _unvalidated(self, drifts: Sequence[float]) -> Fitted:
        """`drifts` are their variances."""
        fit, system, observations = self.fit, self.fit.system, self._observations
        states = fit.signals[:, : system.order] @ self._form.transform(system).T
        functions = fit.signals[:, system.of_functions]
        hidden = iter(observations.problem.hidden)
        paths = dict(
            zip([next(hidden) for _ in range(system.order + system.functions)], [*states.T, *functions.T])
        )
        starts = {name: (path.mean(), path.std()) for name, path in list(paths.items())[: system.order]}
        starts |= {name: (0.0, variance**0.5) for name, variance in zip(self.equations.disturbed, drifts)}
        levels = dict.fromkeys(observations.problem.hidden, (0.0, 1.0)) | self.noise.levels()
        levels |= {name: level_of(path) for name, path in paths.items()}
        levels |= {name: (0.0, starts[name][1]) for name in self.equations.disturbed}
        law = self._law(system, drifts)
        return Fitted(
            observations.problem,
            self.training.smoother,
            self.training.solver,
            law,
            np.zeros((len(law.theta), 0)),
            refined=True,
            levels=levels,
            means=self.training.means,
            noise=self._noises,
            accuracy=min(noise.constant / levels[name][1] for name, noise in self._noises.items()),
            hyperparameters={"pairs": len(observations.pairs), "order": system.order},
            starts={name: (float(mean), float(spread) or 1.0) for name, (mean, spread) in starts.items()},
        )

    @cached_property
    def _validation(self) -> Validation | None:
        noise = replace(self.noise, observations=self._observations)
        return Validation.of(noise, self.training.signals, every_quarter=True)

    @cached_property
    def _smooth_variances(self) -> list[float]:
        return [self._noises[name].constant ** 2 - self._sensor(name) for name in self._drifts]

    def _sensor(self, name: str) -> float:
        """The variance of an output's white noise."""
        return self._noises[name].white().constant ** 2

    @cached_property
    def held_out(self) -> FreeRuns:
        """By the simulator, each fold after a refit without the readings that it forecasts."""
        if not self._validation:
            return FreeRuns()
        fit, rows, laws = self.fit, np.vstack([run.rows for run in self._data.runs]), []
        folds = self._validation.fold_numbers()[rows]
        for fold in range(len(self._validation.folds)):
            weighting = fit.weighting._replace(weights=fit.weighting.weights * (folds != fold))
            laws.append(self._law(fit.improved(_REFIT_STEPS, weighting).system, self._smooth_variances))
        tolerance = min(0.03 * fit.variances.min() ** 0.5, COARSEST)
        return self._validation.free_runs(self._unvalidated(self._smooth_variances), laws, tolerance)

    @cached_property
    def model(self) -> Fitted:
        """Without its verdict."""
        drifts, predicted = self._smooth_variances, self.held_out.predicted
        if predicted is not None and not self.held_out.failed:
            squares = (predicted - self._observations.values) ** 2
            drifts = [
                np.fmax(np.nanmean(squares[self._observations.fields[name]]) - self._sensor(name), least)
                for name, least in zip(self._drifts, drifts)
            ]
        model = self._unvalidated(drifts)
        return replace(
            model, covariance_root=self._covariance_root(drifts), held_out_error=self.held_out.error
        )

    def _covariance_root(self, drifts: Sequence[float]) -> np.ndarray:
        """That of the fit, carried to the written constants by central differences."""
        system, step = self.fit.system, 1e-6

        def constants(change: np.ndarray) -> np.ndarray:
            return self._law(system.at(system.theta + change), drifts).theta

        changes = step * np.eye(len(system.theta))
        jacobian = np.transpose([constants(change) - constants(-change) for change in changes]) / (2 * step)
        left, singular, _ = np.linalg.svd(jacobian @ self.fit.covariance_root(), full_matrices=False)
        return left * singular * jacobian.any(axis=1)[:, None]

    def judged(self, failures: Sequence[Finding]) -> Fitted:
        observations, data = self._observations, self._data
        rows = np.vstack([run.rows for run in data.runs])
        values = np.full(len(observations.values), np.nan)
        fitted = (data.outputs - self.fit.residuals) * data.output_levels[:, 1] + data.output_levels[:, 0]
        values[rows[rows >= 0]] = fitted[rows >= 0]
        model = replace(
            self.model,
            states=Prediction(tuple(observations.by_run(values)), (True,) * len(observations.pairs)),
            set_aside=tuple(observations.by_run(self.noise.outliers)),
            cut_short=bool(failures),
        )
        predicted = self.held_out.predicted
        forecasts = Forecasts(
            () if predicted is None else observations.by_run(predicted),
            training_failed=self.held_out.failed,
            approximate=any(noise.correlation for noise in self._noises.values()),
            flexible=bool(self.fit.system.functions),
        )
        return judged(model, observations.pairs, observations.domains, failures, forecasts)
