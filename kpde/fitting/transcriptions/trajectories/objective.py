"""‖(readings − solutions(starts, θ)) / σ‖². Each run's free starts are eliminated by themselves.

A run depends on its own effects alone, so a solve carries one column for each constant, and the cost is
linear in the runs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from kpde.fitting.noise import Misfit, NoiseModel
from kpde.fitting.observations import Observations, Portion
from kpde.fitting.transcriptions.base import JointObjective, SensitivityRegressor
from kpde.law import Law
from kpde.numerics.linalg import r_factor, r_factors
from kpde.numerics.minimiser import Minimum
from kpde.problem import Problem
from kpde.simulation.runs import Courses
from kpde.simulation.simulate import Accuracy, Solutions, simulate
from kpde.simulation.system import SemiExplicitSystem
from kpde.simulation.tape import program_for

COLUMNS = 60
"""For each unknown function."""


@dataclass(frozen=True, eq=False)
class Shots:
    """The runs of a fit. `places` has the row of the observations for each (run, time, field), or −1."""

    observations: Observations
    runs: Courses
    places: np.ndarray
    accuracy: Accuracy

    def solved(self, law: Law, starts: np.ndarray) -> Solutions:
        """The measured fields."""
        problem, fields = self.observations.problem, self.observations.names
        return simulate_runs(problem, law, self.runs, starts, self.accuracy, fields)


def simulate_runs(
    problem: Problem,
    law: Law,
    runs: Courses,
    starts: np.ndarray,
    accuracy: Accuracy,
    fields: Sequence[str] | None = None,
    kind: type[SemiExplicitSystem] = SemiExplicitSystem,
) -> Solutions:
    """Each run with its own values of the constants, and with sensitivities in those and in its starts."""
    plain = law.without_effects()
    theta = np.tile(plain.theta, (len(runs), 1))
    for name in law.effects:
        theta[:, plain.constants[name]] = law.in_runs(name, np.arange(len(runs)))[0]
    program = program_for(problem, plain, fields, kind=kind)
    return simulate(program, runs, np.hstack([theta, starts]), accuracy, sensitivities=True)


@dataclass(eq=False)
class TrajectoryObjective(JointObjective[np.ndarray]):
    shots: Shots
    law: Law
    responses: np.ndarray
    weights: np.ndarray
    _last: tuple[np.ndarray, np.ndarray, Solutions] | None = field(default=None, init=False)

    def with_law(self, law: Law) -> Self:
        return replace(self, law=law)

    def solutions(self, states: np.ndarray, theta: np.ndarray) -> Solutions:
        """With their sensitivities, which cost little and are mostly wanted next."""
        if not (self._last and self._last[0] is states and np.array_equal(self._last[1], theta)):
            self._last = states, theta, self.shots.solved(self.law.with_theta(theta), states)
        return self._last[2]

    def predicted(self, states: np.ndarray, theta: np.ndarray) -> np.ndarray:
        found, values, seen = (
            self.solutions(states, theta),
            np.full(len(self.weights), np.nan),
            self.shots.places >= 0,
        )
        values[self.shots.places[seen]] = np.where(found.solved[:, None, None], found.values, np.nan)[seen]
        return values

    def weighted(self, found: Solutions) -> np.ndarray:
        """[sensitivities, residual] of shape (runs, rows, columns)."""
        weights = np.where(self.shots.places >= 0, self.weights[self.shots.places], 0.0)[..., None]
        residuals = np.nan_to_num(self.responses)[self.shots.places] - found.values
        rows = np.where(
            weights > 0, weights * np.concatenate([found.sensitivities, residuals[..., None]], axis=-1), 0.0
        )
        return rows.reshape(len(rows), -1, rows.shape[-1])

    def cost(self, states: np.ndarray, theta: np.ndarray) -> float:
        found = self.solutions(states, theta)
        return float(np.sum(self.weighted(found)[..., -1] ** 2)) if found.solved.all() else np.inf

    def linearise(self, states: np.ndarray, theta: np.ndarray) -> "StartsEliminated":
        return StartsEliminated(
            self.weighted(self.solutions(states, theta)), states, self.law.with_theta(theta)
        )

    def misfit(self, minimum: Minimum[np.ndarray]) -> Misfit:
        """The starts take their leverages from the degrees of freedom."""
        predicted, count = self.predicted(minimum.states, minimum.theta), minimum.states.shape[1]
        by_start = self.weighted(self.solutions(minimum.states, minimum.theta))[..., -1 - count : -1]
        leverages, seen = np.zeros(len(predicted)), self.shots.places >= 0
        hat = (
            np.einsum("rns,rsn->rn", by_start, np.linalg.pinv(np.nan_to_num(by_start), 1e-13))
            if count
            else 0 * seen
        )
        leverages[self.shots.places[seen]] = np.reshape(hat, seen.shape)[seen]
        residuals, fields = (
            np.nan_to_num(self.responses - predicted) * self.weights,
            self.shots.observations.fields,
        )
        squares = {name: float(np.sum(residuals[rows] ** 2)) for name, rows in fields.items()}
        counted = (self.weights > 0) & ~self.shots.observations.absent
        freedom = {n: max(float(np.sum((counted * (1 - leverages))[r])), 1e-6) for n, r in fields.items()}
        return Misfit(
            predicted, squares, freedom, max(100 * self.shots.accuracy.tolerance, 1e-8), 0.0, counted
        )

    def regressors(
        self, states: np.ndarray, noise: NoiseModel, misfit: Misfit, share: float
    ) -> list[SensitivityRegressor]:
        def rows(features: Law) -> np.ndarray:
            """These are new terms at zero, and then the law's own parts."""
            return self.with_law(features).linearise(states, features.theta).rows(0.0)

        return [SensitivityRegressor(self, rows, noise, misfit, share, COLUMNS, COLUMNS)]

    def rows(self, states: np.ndarray, portion: Portion) -> np.ndarray:
        held = portion.holds(self.shots.observations.runs, self.shots.observations.times)
        some = replace(self, weights=np.where(held, self.weights, 0.0))
        rows = some.weighted(self.solutions(states, self.law.theta))
        return StartsEliminated(rows, states, self.law, portion.runs).rows(0.0)


class StartsEliminated:
    """`rows` (runs, readings, columns) has the columns of the law without its effects, then those of the
    free starts, and then the residual."""

    def __init__(
        self, rows: np.ndarray, starts: np.ndarray, law: Law, runs: Sequence[int] | None = None
    ) -> None:
        self._starts, self._law = starts, law
        self._runs = range(len(rows)) if runs is None else runs
        finite = np.isfinite(rows).all(axis=(0, 1))
        factors = r_factors(np.where(finite, rows, 0.0)[list(self._runs)])
        start_columns = np.s_[-1 - starts.shape[1] : -1]
        self._by_start, self._others = factors[..., start_columns], np.delete(factors, start_columns, axis=-1)
        self._responses: list[np.ndarray] = []

    def _wide(self, run: int, rows: np.ndarray) -> np.ndarray:
        if not self._law.effects:
            return rows
        return np.column_stack([rows[:, :-1] @ self._law.in_run(run)[1], rows[:, -1]])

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
            np.vstack(
                [self._wide(k, run_rows) for k, run_rows in zip(self._runs, others - damped @ responses)]
            )
        )

    def states(self, change: np.ndarray, damping: float) -> np.ndarray:
        return self._starts + [
            self._wide(k, response) @ np.r_[-change, 1] for k, response in enumerate(self._responses)
        ]

    def corrected(self, states: np.ndarray, theta: np.ndarray) -> None:
        """The states solve the equations whatever they are."""
