"""‖(readings − solutions(starts, θ)) / σ‖². Each run's free starts are eliminated by themselves.

A run depends on its own effects alone, so a solve carries one column for each constant, and the cost is
linear in the runs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from kpde.fitting.noise import Misfit, NoiseModel
from kpde.fitting.observations import Observations, Portion
from kpde.fitting.transcriptions.base import JointObjective, SensitivityRegressor
from kpde.fitting.transcriptions.trajectories.lanes import Lanes, Solutions
from kpde.law import Effects, Law
from kpde.numerics.linalg import r_factor, r_factors
from kpde.numerics.minimiser import Minimum

_STEPS = 2000
_COLUMNS = 60
"""For each unknown function."""


def without_effects(law: Law) -> Law:
    return Law(tuple(part for part in law.parts if not isinstance(part.block, Effects)))


def solved_runs(
    lanes: Lanes, law: Law, starts: np.ndarray, features: Law | None, tolerance: float
) -> Solutions:
    """A lane for each run, with its own values of the constants."""
    runs = np.arange(len(starts))
    constants = {name: law.in_runs(name, runs)[0] for name in law.effects}
    return lanes.solve(
        law, runs, constants, starts, features and without_effects(features), tolerance, _STEPS
    )


def by_parameter(law: Law, features: Law, run: int, columns: np.ndarray) -> np.ndarray:
    """From a run's columns for the `features` without their effects, to those for all of them."""
    kept = np.array([not isinstance(p.block, Effects) for p in features.parts for _ in p.theta], dtype=bool)
    wide = np.zeros((*columns.shape[:-1], len(kept)))
    wide[..., kept] = columns
    for name, (_, span) in features.effects.items():
        _, by_centre, by_effect = law.in_runs(name, np.array(run))
        wide[..., span.start + run] = wide[..., features.constants[name]] * by_effect
        wide[..., features.constants[name]] *= by_centre
    return wide


@dataclass(eq=False)
class TrajectoryObjective(JointObjective[np.ndarray]):
    """`places` has the row of the observations for each (run, time, field), or −1."""

    observations: Observations
    lanes: Lanes
    places: np.ndarray
    law: Law
    responses: np.ndarray
    weights: np.ndarray
    tolerance: float
    _last: tuple[np.ndarray, np.ndarray, Solutions] | None = field(default=None, init=False)

    def with_law(self, law: Law) -> Self:
        return replace(self, law=law)

    def solutions(self, states: np.ndarray, theta: np.ndarray) -> Solutions:
        """With their sensitivities, which cost little and are mostly wanted next."""
        if not (self._last and self._last[0] is states and np.array_equal(self._last[1], theta)):
            law = self.law.with_theta(theta)
            self._last = states, theta, solved_runs(self.lanes, law, states, law, self.tolerance)
        return self._last[2]

    def predicted(self, states: np.ndarray, theta: np.ndarray) -> np.ndarray:
        found, values, seen = (
            self.solutions(states, theta),
            np.full(len(self.weights), np.nan),
            self.places >= 0,
        )
        values[self.places[seen]] = np.where(found.solved[:, None, None], found.values, np.nan)[seen]
        return values

    def weighted(self, found: Solutions) -> np.ndarray:
        """[sensitivities, residual] of shape (runs, rows, columns)."""
        weights = np.where(self.places >= 0, self.weights[self.places], 0.0)[..., None]
        residuals = np.nan_to_num(self.responses)[self.places] - found.values
        rows = np.where(
            weights > 0, weights * np.concatenate([found.changes, residuals[..., None]], axis=-1), 0.0
        )
        return rows.reshape(len(rows), -1, rows.shape[-1])

    def cost(self, states: np.ndarray, theta: np.ndarray) -> float:
        found = self.solutions(states, theta)
        return float(np.sum(self.weighted(found)[..., -1] ** 2)) if found.solved.all() else np.inf

    def linearise(
        self, states: np.ndarray, theta: np.ndarray, features: Law | None = None
    ) -> "StartsEliminated":
        law = self.law.with_theta(theta)
        found = (
            solved_runs(self.lanes, law, states, features, self.tolerance)
            if features
            else self.solutions(states, theta)
        )
        return StartsEliminated(self.weighted(found), states, law, features or law)

    def misfit(self, minimum: Minimum[np.ndarray]) -> Misfit:
        """The starts take their leverages from the degrees of freedom."""
        predicted, count = self.predicted(minimum.states, minimum.theta), minimum.states.shape[1]
        by_start = self.weighted(self.solutions(minimum.states, minimum.theta))[..., -1 - count : -1]
        leverages, seen = np.zeros(len(predicted)), self.places >= 0
        hat = (
            np.einsum("rns,rsn->rn", by_start, np.linalg.pinv(np.nan_to_num(by_start), 1e-13))
            if count
            else 0 * seen
        )
        leverages[self.places[seen]] = np.reshape(hat, seen.shape)[seen]
        residuals, fields = (
            np.nan_to_num(self.responses - predicted) * self.weights,
            self.observations.fields,
        )
        squares = {name: float(np.sum(residuals[rows] ** 2)) for name, rows in fields.items()}
        counted = (self.weights > 0) & ~self.observations.absent
        freedom = {n: max(float(np.sum((counted * (1 - leverages))[r])), 1e-6) for n, r in fields.items()}
        return Misfit(predicted, squares, freedom, max(10 * self.tolerance, 1e-8), 0.0, counted)

    def regressors(
        self, states: np.ndarray, noise: NoiseModel, misfit: Misfit, share: float
    ) -> list[SensitivityRegressor]:
        def rows(features: Law) -> np.ndarray:
            return self.linearise(states, self.law.theta, features).rows(0.0)

        return [SensitivityRegressor(self, rows, noise, misfit, share, _COLUMNS, _COLUMNS)]

    def rows(self, states: np.ndarray, portion: Portion) -> np.ndarray:
        held = portion.holds(self.observations.runs, self.observations.times)
        some = replace(self, weights=np.where(held, self.weights, 0.0))
        rows = some.weighted(self.solutions(states, self.law.theta))
        return StartsEliminated(rows, states, self.law, self.law, portion.runs).rows(0.0)


class StartsEliminated:
    """`rows` (runs, readings, columns) has the columns of the features, of the free starts, and the
    residual."""

    def __init__(
        self, rows: np.ndarray, starts: np.ndarray, law: Law, features: Law, runs: Sequence[int] | None = None
    ) -> None:
        self._starts, self._law, self._features = starts, law, features
        self._runs = range(len(rows)) if runs is None else runs
        finite = np.isfinite(rows).all(axis=(0, 1))
        factors = r_factors(np.where(finite, rows, 0.0)[list(self._runs)])
        own = np.s_[-1 - starts.shape[1] : -1]
        self._by_start, self._others = factors[..., own], np.delete(factors, own, axis=-1)
        self._responses: list[np.ndarray] = []

    def _wide(self, run: int, rows: np.ndarray) -> np.ndarray:
        return np.column_stack([by_parameter(self._law, self._features, run, rows[:, :-1]), rows[:, -1]])

    def rows(self, damping: float) -> np.ndarray:
        norms = np.linalg.norm(self._by_start, axis=1, keepdims=True) + 1e-300
        count = norms.shape[-1]
        damped = np.concatenate(
            [self._by_start / norms, np.tile(np.eye(count), (len(norms), 1, 1)) * (damping + 1e-20) ** 0.5],
            axis=1,
        )
        others = np.pad(self._others, ((0, 0), (0, count), (0, 0)))
        responses = np.linalg.pinv(damped, 1e-9) @ others if count else others[:, :0]
        self._responses = list(responses / norms.swapaxes(1, 2))
        return r_factor(
            np.vstack([self._wide(k, own) for k, own in zip(self._runs, others - damped @ responses)])
        )

    def states(self, change: np.ndarray, damping: float) -> np.ndarray:
        return self._starts + [
            self._wide(k, own) @ np.r_[-change, 1] for k, own in enumerate(self._responses)
        ]

    def corrected(self, states: np.ndarray, theta: np.ndarray) -> None:
        """The states solve the equations whatever they are."""


def arguments_of(found: Solutions) -> Mapping[str, np.ndarray]:
    return {name: np.hstack(parts) for name, parts in found.arguments.items()}
