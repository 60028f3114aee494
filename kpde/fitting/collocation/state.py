"""One damped Gauss–Newton step on θ."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kpde.fitting.collocation.linearisation import Linearisation, Trial, attempt
from kpde.law import Law
from kpde.numerics.linalg import rms, spaced
from kpde.smoothing.cases import Case
from kpde.solvers.collocation import Engine
from kpde.solvers.collocation.resolution import resolve_all

_NEAR_ZERO = 0.1


@dataclass
class State:
    """A law, and the training pairs as `attempt` solves them with it."""

    engine: Engine
    law: Law
    trials: list[Trial]
    solver_error: float = 0.0
    attempt: Callable[..., Trial] = attempt

    @property
    def failures(self) -> int:
        return _failures(self.trials)

    @property
    def relative_miss(self) -> float:
        """The typical pair's misfit, relative to its size."""
        sizes = (rms(np.concatenate([seen.values for seen in t.case.observed.values()])) for t in self.trials)
        return float(np.median([rms(trial.miss) / (size or 1.0) for trial, size in zip(self.trials, sizes)]))

    def degenerates(self, law: Law) -> bool:
        """Whether, under `law`, the coefficient of a highest derivative comes close to zero somewhere.

        The equation changes its type there, and its solutions respond wildly to θ.
        """
        problem = self.engine.problem
        for i in spaced(len(self.trials), 3):
            solution = self.trials[i].solution
            residuals = replace(solution.system, law=law).residuals(solution.coefficients)[1]
            for site, residual in zip(self.trials[i].case.sites[: len(problem.equations)], residuals):
                for name, slot in site.variables.items():
                    slope = np.atleast_1d(residual.slopes[name])
                    highest = any(0 < k == top for k, top in zip(slot.orders, problem.orders[slot.field]))
                    typical = np.median(slope)
                    if highest and np.min(slope * typical) < _NEAR_ZERO * typical**2:
                        return True
        return False

    def under(self, law: Law) -> "State":
        """The same pairs solved with another law."""
        trials = [
            self.attempt(self.engine, trial.case, law, trial.solution, trial.latent) for trial in self.trials
        ]
        return replace(self, law=law, trials=trials)

    def solve(self, cases: Sequence[Case]) -> None:
        known = {trial.case: trial for trial in self.trials}
        starts = ((known[case].solution, known[case].latent) if case in known else () for case in cases)
        self.trials = [
            self.attempt(self.engine, case, self.law, *start) for case, start in zip(cases, starts)
        ]

    def resolve(self, noise: float) -> bool:
        """Raise the resolution until the solver's error is well below the misfit. Returns whether it rose."""
        before, tolerance = (
            self.engine.resolution,
            self.engine.solver.tolerance or np.clip(0.02 * noise, 1e-10, 1e-3),
        )
        solved = [trial.solution for trial in self.trials if trial.solution.converged]
        self.solver_error = resolve_all(self.engine, solved, tolerance) if solved else 0.0
        if self.engine.resolution != before:
            self.solve([trial.case for trial in self.trials])
        return self.engine.resolution != before

    def advance(self, linear: Linearisation, target: Law, factor: np.ndarray) -> tuple[float, bool]:
        """Move towards `target`, as far as the misfit behaves as forecast.

        A full step that misses is first corrected for the misfit's curvature, through the square root
        `factor` of (AᵀA + prior)⁻¹. Returns the fraction of the way, and whether the step mattered.
        """
        before = linear.misfit(self.trials)
        slight, theta, trials = 0.5 + 1e-3 * max(before, linear.regression.count), target.theta, None
        for length in (1.0, 1.0, 1.0, 0.5, 0.2, 0.05):
            expected, latents = linear.forecast(target.theta, length)
            if length < 1:
                law = _blend(self.law, target.pruned(), length)
            else:
                if trials:
                    theta = theta + factor @ (factor.T @ linear.surprise(target.theta, trials))
                elif trials is not None:
                    continue
                law = target.with_theta(theta).pruned()
            trials = self._attempts(law, latents)
            if (
                trials
                and (after := linear.misfit(trials)) <= expected + 0.8 * abs(before - expected) + slight
            ):
                self.law, self.trials = law, trials
                return length, max(abs(before - expected), abs(before - after)) > slight
        return 0.0, False

    def _attempts(self, law: Law, latents: Sequence[np.ndarray | None]) -> list[Trial]:
        """The pairs solved with another law; or none, once too many more of them fail."""
        trials: list[Trial] = []
        for trial, latent in zip(self.trials, latents):
            trials.append(self.attempt(self.engine, trial.case, law, trial.solution, latent))
            if _failures(trials) > self.failures + len(self.trials) // 4:
                return []
        return trials


def _failures(trials: Sequence[Trial]) -> int:
    return sum(not trial.solution.converged for trial in trials)


def _blend(old: Law, new: Law, length: float) -> Law:
    return Law(old.with_theta((1 - length) * old.theta).parts + new.with_theta(length * new.theta).parts)
