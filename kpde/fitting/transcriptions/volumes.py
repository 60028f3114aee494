"""Steady problems with rough coefficients, behind the fit's interface: the states are solutions by finite
volumes, so nothing but the law is unknown."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from kpde.fitting.noise import Misfit, NoiseModel
from kpde.fitting.observations import Observations, Portion
from kpde.fitting.training import Training
from kpde.fitting.transcriptions.base import (
    MOST_TRIALS,
    JointObjective,
    Report,
    SensitivityRegressor,
    Transcription,
)
from kpde.fitting.transcriptions.smoothed.weak import Weak
from kpde.law import Law
from kpde.law.sites import sites_of
from kpde.library.base import finite_columns
from kpde.numerics.linalg import r_factor, rms, spaced
from kpde.numerics.minimiser import Minimum, Stateless
from kpde.pairs.geometry import asked_points
from kpde.solvers.volumes.inputs import interpolation, volume_sources
from kpde.solvers.volumes.solve import coarser, solved_steady, steady_errors, steady_lines
from kpde.solvers.volumes.steady import SteadyState, SteadySystem

_VALUES = 2e7
"""The most sensitivities at the nodes that are held at once."""
_COLUMNS = 150
_GRID_ERRORS = 10
"""The independent values of the grid's own error in one run. It is smooth, and a term could absorb it."""
_FINEST = 1e-5
"""No grid of second order is trusted beyond this relative error."""
_CHEAP = 40_000
"""Unknowns, in all runs together, up to which the laws of other sizes are fitted jointly too."""


@dataclass(frozen=True, eq=False)
class _Run:
    """`readers` take each measured field's nodes to its readings."""

    system: SteadySystem
    coarse: SteadySystem
    readers: Mapping[str, csr_array]

    def read(self, states: np.ndarray) -> np.ndarray:
        return np.concatenate([read @ self.system.field(states, name) for name, read in self.readers.items()])


@dataclass(eq=False)
class VolumesObjective(JointObjective[None]):
    observations: Observations
    runs: Sequence[_Run]
    levels: Mapping[str, tuple[float, float]]
    law: Law
    responses: np.ndarray
    weights: np.ndarray
    precision: float
    _last: tuple[np.ndarray, list[SteadyState]] | None = field(default=None, init=False)

    def with_law(self, law: Law) -> Self:
        return replace(self, law=law)

    def solutions(self, theta: np.ndarray) -> list[SteadyState]:
        if not (self._last and np.array_equal(self._last[0], theta)):
            law = self.law.with_theta(theta)
            self._last = theta, [solved_steady(run.system, law, self.levels) for run in self.runs]
        return self._last[1]

    def _rows_of(self, number: int) -> np.ndarray:
        return np.concatenate(
            [
                np.arange(by_run[number].start, by_run[number].stop)
                for by_run in self.observations.rows.values()
            ]
        )

    def predicted(self, theta: np.ndarray) -> np.ndarray:
        values = np.full(len(self.weights), np.nan)
        for k, (run, found) in enumerate(zip(self.runs, self.solutions(theta))):
            if found.converged and found.is_elliptic:
                values[self._rows_of(k)] = run.read(found.state)
        return values

    def _residuals(self, theta: np.ndarray) -> np.ndarray:
        return (np.nan_to_num(self.responses) - self.predicted(theta)) * self.weights

    def cost(self, states: None, theta: np.ndarray) -> float:
        return float(np.sum(self._residuals(theta) ** 2))

    def folds(self, theta: np.ndarray, features: Law, numbers: Sequence[int]) -> list[np.ndarray]:
        """For each of these runs, the R factor of [∂readings/∂θ, residuals] in the parameters of
        `features`."""
        residuals, solutions, found = self._residuals(theta), self.solutions(theta), []
        for k in numbers:
            jacobian, rows = self.runs[k].read(solutions[k].sensitivities(features)), self._rows_of(k)
            found.append(
                r_factor(
                    np.column_stack([finite_columns(jacobian) * self.weights[rows, None], residuals[rows]])
                )
            )
        return found

    def linearise(self, states: None, theta: np.ndarray) -> Stateless:
        return Stateless(np.vstack(self.folds(theta, self.law.with_theta(theta), range(len(self.runs)))))

    def rows(self, states: None, portion: Portion) -> np.ndarray:
        return np.vstack(self.folds(self.law.theta, self.law, portion.runs))

    def misfit(self, minimum: Minimum[None]) -> Misfit:
        residuals, fields = self._residuals(minimum.theta), self.observations.fields
        squares = {name: float(np.sum(residuals[rows] ** 2)) for name, rows in fields.items()}
        freedom = {name: max(float(np.count_nonzero(self.weights[rows])), 1) for name, rows in fields.items()}
        return Misfit(self.predicted(minimum.theta), squares, freedom, self.precision, 0.0)

    def regressors(
        self, states: None, noise: NoiseModel, misfit: Misfit, share: float
    ) -> list[SensitivityRegressor]:
        def rows(features: Law) -> np.ndarray:
            return np.vstack(self.folds(self.law.theta, features, range(len(self.runs))))

        largest, functions = (
            max(run.system.size for run in self.runs),
            len(self.observations.problem.unknowns),
        )
        width = int(min(_COLUMNS, _VALUES / largest / 2) / max(functions, 1))
        return [SensitivityRegressor(self, rows, noise, misfit, share, width, width)]


@dataclass(frozen=True, eq=False)
class Volumes(Transcription[None]):
    """`precision` is the relative error of the grid, and `independent` what the readings are worth
    beside it."""

    training: Training
    weak: Weak
    runs: Sequence[_Run]
    precision: float = _FINEST
    independent: float = np.inf
    name = "volumes"
    level = top = 0

    @classmethod
    def of(cls, training: Training) -> tuple[Self, NoiseModel]:
        (weak, noise), problem, runs = Weak.of(training), training.problem, []
        for k, (pair, domain) in enumerate(zip(training.pairs, training.domains)):
            where = f"{training.pairs.source}: pair {k + 1}"
            smoothed = {name: weak.runs[k].given[name] for name in problem.measured}
            sites = sites_of(problem, domain)
            sources = volume_sources(sites, domain, pair, smoothed, training.smoother, where)
            system = SteadySystem(
                sites, sources, domain, steady_lines(sites, sources, domain, training.solver)
            )
            points = {name: asked_points(problem, name, pair.fields[name].points) for name in noise.fields}
            readers = {
                name: interpolation(system.lines, system.periods, field_points)
                for name, field_points in points.items()
            }
            runs.append(_Run(system, coarser(system, sites, sources, domain), readers))
        return cls(training, weak, runs), noise

    @property
    def is_whole(self) -> bool:
        return True

    def most_independent(self, noise: NoiseModel) -> float:
        return self.independent

    @property
    def trials(self) -> int:
        return MOST_TRIALS // 2 if sum(run.system.size for run in self.runs) <= _CHEAP else 0

    def smoothed(self, noise: NoiseModel) -> Weak:
        return self.weak

    def initial(self, law: Law, noise: NoiseModel, draw: int = 0) -> tuple[Self, None] | None:
        run = self.runs[0]
        fine, coarse = (solved_steady(system, law, noise.levels()) for system in (run.system, run.coarse))
        if not (fine.converged and fine.is_elliptic):
            return None
        errors = steady_errors(fine, coarse) if coarse.converged else {}
        sizes = {name: rms(run.system.field(fine.state, name)) or 1.0 for name in errors}
        precision = max(min((rms(errors[name]) / sizes[name] for name in errors), default=0.0), _FINEST)
        white, readings = min(map(noise.level, noise.fields)) ** 2, np.count_nonzero(noise.usable)
        mean_variance = white / readings + precision**2 / (_GRID_ERRORS * len(self.runs))
        return replace(self, precision=precision, independent=(white + precision**2) / mean_variance), None

    def objective(self, states: None, law: Law, noise: NoiseModel) -> VolumesObjective:
        observations, weights = self.training.observations, noise.weights(noise.smoothed)
        return VolumesObjective(
            observations, self.runs, noise.levels(), law, noise.responses, weights, self.precision
        )

    def adapted(
        self, objective: JointObjective[None], minimum: Minimum[None], noise: NoiseModel
    ) -> tuple[Self, None]:
        return self, None

    def enlarged(self, states: None, law: Law, noise: NoiseModel) -> None:
        return None

    def solve_error(self, laws: Sequence[Law], noise: NoiseModel, to_beat: float = np.inf) -> float:
        """On the first run."""
        objective = replace(self, runs=self.runs[:1]).objective(None, laws[0], noise)
        predicted, first = objective.predicted(laws[0].theta), self.training.observations.runs == 0
        error = rms((predicted - noise.smoothed)[first]) / (rms(noise.smoothed[first]) or 1.0)
        return error if np.isfinite(error) else np.inf

    def arguments(self, states: None, law: Law) -> dict[str, np.ndarray]:
        levels = dict.fromkeys(self.training.problem.solution, (0.0, 1.0))
        reached = [
            solved_steady(self.runs[k].system, law, levels).arguments() for k in spaced(len(self.runs), 6)
        ]
        return {name: np.hstack([in_run[name] for in_run in reached]) for name in reached[0]}

    def report(self, states: None) -> Report:
        points = [len(x) for x in self.runs[0].system.lines]
        return Report({"solver": {"space": "finite volumes", "points": points}}, scheme="volumes")
