"""−2 log L = Σ e²/S + log S, over the filter's innovations e and their variances S (Schweppe, 1965).

Fisher scoring maximises this as Gauss–Newton does a sum of squares. With z = e / √S, each reading gives

    ∂forecast / √S  ≈  z        and        ∂ log S / √2  ≈  (z² − 1) / √2,

two rows whose normal equations have the exact gradient and the expected information. The noises' variances
are part of θ. The states are the means of the runs' vague priors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from kpde.fitting.noise import Misfit, NoiseModel
from kpde.fitting.observations import Portion
from kpde.fitting.transcriptions.base import JointObjective, SensitivityRegressor
from kpde.fitting.transcriptions.trajectories.objective import COLUMNS, Shots, StartsEliminated, simulate_runs
from kpde.law import Dictionary, Law, Part
from kpde.library.base import Projection
from kpde.numerics.linalg import orthonormal, project_out, r_factor
from kpde.numerics.minimiser import Minimum
from kpde.problem.expression import number
from kpde.simulation.filter import FilteredSystem, forecast_of, weighted_variance_of
from kpde.simulation.simulate import Solutions

_FINEST = 1e-12
"""Of a field's spread. Each S is taken relative to its square, which keeps the cost positive."""


class Innovations(NamedTuple):
    """Each has the shape (runs, times, measured fields), and the slopes a last axis of parameters.

    Where there is no reading the `variances` are 1, and the `scores` z and the slopes are 0.
    """

    forecasts: np.ndarray
    variances: np.ndarray
    scores: np.ndarray
    forecast_slopes: np.ndarray
    variance_slopes: np.ndarray

    def rows(self) -> np.ndarray:
        """Of Fisher scoring, as (runs, rows, columns)."""
        of_means = np.concatenate([self.forecast_slopes, self.scores[..., None]], axis=-1)
        excess = np.where(self.scores != 0, self.scores**2 - 1, 0.0)
        of_variances = np.concatenate([self.variance_slopes, excess[..., None]], axis=-1) / 2**0.5
        return np.stack([of_means, of_variances], axis=1).reshape(len(of_means), -1, of_means.shape[-1])


@dataclass(eq=False)
class InnovationObjective(JointObjective[np.ndarray]):
    """The runs of the `shots` carry the readings.

    `responses` and `precisions` are what those events are given, in the shape of the shots' places. Of the
    `weights` it matters only which are zero.
    """

    shots: Shots
    law: Law
    responses: np.ndarray
    precisions: np.ndarray
    weights: np.ndarray
    spreads: np.ndarray
    _last: tuple[np.ndarray, np.ndarray, Innovations] | None = field(default=None, init=False)

    def with_law(self, law: Law) -> Self:
        return replace(self, law=law)

    def filtered(self, states: np.ndarray, fields: Sequence[str] | None = None) -> Solutions:
        """By default each field's mean after the readings at each time, and then its variance."""
        shots, problem = self.shots, self.shots.observations.problem
        return simulate_runs(problem, self.law, shots.runs, states, shots.accuracy, fields, FilteredSystem)

    def innovations(self, states: np.ndarray, theta: np.ndarray) -> Innovations:
        """The scores are NaN if the filter has failed."""
        if self._last and self._last[0] is states and np.array_equal(self._last[1], theta):
            return self._last[2]
        names, used = self.shots.observations.names, self.precisions > 0
        outputs = [*map(forecast_of, names), *map(weighted_variance_of, names)]
        found = self.with_law(self.law.with_theta(theta)).filtered(states, outputs)
        forecasts, weighted = np.split(found.values, 2, axis=2)
        by_forecast, by_weighted = np.split(found.sensitivities, 2, axis=2)
        variances = np.divide(weighted, self.precisions, out=np.ones(used.shape), where=used)
        deviations = np.sqrt(variances)
        innovations = Innovations(
            forecasts,
            variances,
            np.where(used, (self.responses - forecasts) / deviations, 0.0)
            * (1 if found.solved.all() else np.nan),
            np.where(used[..., None], by_forecast / deviations[..., None], 0.0),
            np.where(used[..., None], by_weighted / weighted[..., None], 0.0),
        )
        self._last = states, theta, innovations
        return innovations

    def cost(self, states: np.ndarray, theta: np.ndarray) -> float:
        found = self.innovations(states, theta)
        logs = np.log(found.variances / (_FINEST * self.spreads) ** 2)[self.precisions > 0]
        return float(np.sum(found.scores**2) + logs.sum())

    def linearise(self, states: np.ndarray, theta: np.ndarray) -> "_Scoring":
        rows = self.innovations(states, theta).rows()
        return _Scoring(rows, states, self.law.with_theta(theta), self.cost(states, theta))

    def misfit(self, minimum: Minimum[np.ndarray]) -> Misfit:
        """The `rest` has the variances in place of the weights, so the evidence is the likelihood."""
        found, observations = self.innovations(minimum.states, minimum.theta), self.shots.observations
        predicted, seen = np.full(len(self.weights), np.nan), self.shots.places >= 0
        predicted[self.shots.places[seen]] = found.forecasts[seen]
        counts = np.count_nonzero(self.precisions, axis=(0, 1))
        freedom = np.maximum(counts * (1 - minimum.states.size / counts.sum()), 1e-6)
        return Misfit(
            predicted,
            dict(zip(observations.names, np.sum(found.scores**2, axis=(0, 1)).tolist())),
            dict(zip(observations.names, freedom.tolist())),
            self.shots.accuracy.tolerance,
            float(np.log(found.variances).sum() / 2 + np.log(self.weights[self.weights > 0]).sum()),
        )

    def regressors(
        self, states: np.ndarray, noise: NoiseModel, misfit: Misfit, share: float
    ) -> list[SensitivityRegressor]:
        return [_Regressor(self, states, noise, misfit, share)]

    def rows(self, states: np.ndarray, portion: Portion) -> np.ndarray:
        observations, found = self.shots.observations, self.innovations(states, self.law.theta)
        held = portion.holds(observations.runs, observations.times)[self.shots.places]
        kept = np.stack([held, held], axis=1).reshape(len(held), -1, 1)
        return StartsEliminated(found.rows() * kept, states, self.law, portion.runs).rows(0.0)


class _Scoring(StartsEliminated):
    """The rows of Fisher scoring, with a last residual that makes their sum of squares the `cost`."""

    def __init__(self, rows: np.ndarray, starts: np.ndarray, law: Law, cost: float) -> None:
        super().__init__(rows, starts, law)
        self._excess = cost - float(np.sum(rows[..., -1] ** 2))

    def rows(self, damping: float) -> np.ndarray:
        rows = super().rows(damping)
        square = r_factor(np.pad(rows, ((0, rows.shape[1]), (0, 0))))
        square[-1, -1] = max(square[-1, -1] ** 2 + self._excess, 0.0) ** 0.5
        return square


class _Regressor(SensitivityRegressor):
    """It screens formulas on the innovations, since the smoothed data of a rough path shows no drift."""

    def __init__(
        self,
        objective: InnovationObjective,
        states: np.ndarray,
        noise: NoiseModel,
        misfit: Misfit,
        share: float,
    ) -> None:
        def rows(features: Law) -> np.ndarray:
            found = objective.with_law(features).innovations(states, features.theta)
            return _Scoring(found.rows(), states, features, float(np.sum(found.scores**2))).rows(0.0)

        super().__init__(objective, rows, noise, misfit, share, COLUMNS, COLUMNS)
        self._objective, self._states = objective, states

    def projection(self) -> Projection | None:
        """A term moves a forecast about as a constant would that has the term's value at the last estimate.

        It is None if a function is called twice, as then no one constant stands for it.
        """
        objective, law = self._objective, self._objective.law
        filtered = objective.filtered(self._states)
        reached = np.isfinite(filtered.values[..., 0])
        if any(points.shape[1] != reached.sum() for points in filtered.arguments.values()):
            return None
        ones = [Part(name, Dictionary((number(1),)), np.zeros(1), np.full(1, np.inf)) for name in self.names]
        wider = Law((*ones, *law.parts))
        found = objective.with_law(wider).innovations(self._states, wider.theta)

        runs, times, fields = np.nonzero(objective.precisions[:, 1:])
        before = (np.cumsum(reached) - 1).reshape(reached.shape)[runs, times]
        arguments = {name: list(points[:, before]) for name, points in filtered.arguments.items()}
        slopes = found.forecast_slopes[runs, times + 1, fields]
        responses = dict(zip(self.names, slopes.T))
        named = orthonormal(slopes[:, list(wider.without_effects().constants.values())])
        present = sum(responses[name] * law.evaluate(name, at)[0] for name, at in arguments.items())
        return Projection(
            arguments,
            lambda name, values: project_out(named, responses[name][:, None] * values),
            project_out(named, found.scores[runs, times + 1, fields] + present),
            len(runs),
            0.0,
            arguments,
        )
