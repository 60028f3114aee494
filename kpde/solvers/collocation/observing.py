"""Estimating what a pair does not give, such as a hidden field's boundary values, from its readings.

minimise over the inputs z:  ‖(readings − solution(z)) / σ‖² + ‖z‖²
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from kpde.numerics.linalg import Householder, rms
from kpde.numerics.minimiser import Stateless, minimise
from kpde.numerics.noise import Noise
from kpde.smoothing.cases import TrainingCase
from kpde.solvers.collocation.gauss_newton import iterate
from kpde.solvers.collocation.system import Solution


@dataclass(eq=False)
class _Misfit:
    """`last` is the latest solution, from which the next sets out."""

    case: TrainingCase
    sigma: np.ndarray
    last: Solution

    def solved(self, latent: np.ndarray) -> Solution:
        solution = iterate(replace(self.last.system, latent=latent), self.last)
        self.last = solution if solution.converged else self.last
        return solution

    def cost(self, states: None, theta: np.ndarray) -> float:
        solution = self.solved(theta)
        residual = (self.case.readings - solution.read(self.case)) / self.sigma
        return float(residual @ residual) if solution.converged else np.inf

    def linearise(self, states: None, theta: np.ndarray) -> Stateless:
        solution = self.solved(theta)
        slopes = solution.read(self.case, solution.linearised().responses(solution.input_change()))
        return Stateless(
            np.column_stack([slopes, self.case.readings - solution.read(self.case)]) / self.sigma[:, None]
        )


def observed_solution(
    solution: Solution, case: TrainingCase, noise: Mapping[str, Noise], error: float
) -> tuple[Solution, np.ndarray]:
    """The solution nearest to the readings, and the deviations that it takes those to have.

    `error` is the solver's relative error, which the readings must not be trusted beyond.
    """
    sigma = np.concatenate(
        [
            np.maximum(noise.get(name, Noise(0.0)).deviations(seen.values), case.smoothed[name].noise)
            + error * (rms(seen.values) or 1.0)
            for name, seen in case.observed.items()
        ]
    )
    misfit, rank = _Misfit(case, sigma, solution), solution.system.inputs.rank
    found = minimise(misfit, None, np.zeros(rank), np.ones(rank))
    return misfit.solved(found.theta), sigma


def narrowed(solution: Solution, sigma: np.ndarray, by_law: np.ndarray, by_inputs: np.ndarray) -> np.ndarray:
    """The solution's responses once the inputs follow the readings, as they do again if the law changes."""
    case, rank = solution.system.inputs.case, by_inputs.shape[1]
    assert isinstance(case, TrainingCase)
    seen, moved = (solution.read(case, columns) / sigma[:, None] for columns in (by_inputs, by_law))
    posterior = Householder(np.vstack([seen, np.eye(rank)]))
    shifts = posterior.solve(np.pad(moved, ((0, rank), (0, 0))))
    return np.hstack([by_law - by_inputs @ shifts, by_inputs @ np.linalg.inv(posterior.r)])
