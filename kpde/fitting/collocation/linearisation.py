"""The training solutions as a linear function of θ, with the noise in solution and inputs whitened out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kpde.law import Law
from kpde.numerics.linalg import rms, robust_svd, triangle
from kpde.numerics.regression import Regression, by_fold
from kpde.smoothing.cases import Case
from kpde.solvers.collocation import Engine, Solution

_LEAST_NOISE = 1e-11
_LEAST_EFFECT = 1e-9
"""No feature is chosen for a relative effect below this, where rounding in the data begins to show."""
_SOLVER_SHARE = 0.2
"""The noise is taken to be at least this share of the solver's estimated error."""
_MULTIPLES = np.logspace(-6, 1, 281)
_LINEARISATION_ERROR = 0.02
"""The share of the present misfit that a linearised step cannot be trusted to explain."""


@dataclass(frozen=True, eq=False)
class Trial:
    """One pair solved with a law and inputs c = `latent`. `miss` is observed minus solved.

    Where the solve fails, one Gauss–Newton step from the smoothed data stands in for it.
    """

    case: Case
    solution: Solution
    latent: np.ndarray | None
    miss: np.ndarray


def observe(solution: Solution, case: Case, coefficients: np.ndarray) -> np.ndarray:
    return np.concatenate(
        [solution.evaluate(coefficients, name, seen.points) for name, seen in case.observed.items()]
    )


def attempt(
    engine: Engine, case: Case, law: Law, start: Solution | None = None, latent: np.ndarray | None = None
) -> Trial:
    """Solve a training pair, from `start` or else from its smoothed data."""
    if start is None or not start.converged:
        start = engine.smoothed(case, law, latent)
    solution = engine.solve(case, law, start, latent, persist=False)
    if not solution.converged:
        return one_step(engine, case, law, None, latent)
    return Trial(case, engine.keep(solution), latent, _miss(solution, case, solution.coefficients))


def one_step(
    engine: Engine, case: Case, law: Law, start: Solution | None = None, latent: np.ndarray | None = None
) -> Trial:
    """One Gauss–Newton step from the smoothed data, whatever the `start`. It is nearly linear in θ."""
    solution = engine.smoothed(case, law, latent)
    with np.errstate(all="ignore"):
        step = solution.exact_factor.solve(solution.state[0], solution.coefficients)
        return Trial(case, engine.keep(solution), latent, _miss(solution, case, solution.coefficients + step))


def _miss(solution: Solution, case: Case, coefficients: np.ndarray) -> np.ndarray:
    observed = np.concatenate([seen.values for seen in case.observed.values()])
    return observed - observe(solution, case, coefficients)


class _Pair:
    """A pair's miss at c = 0 is H c + noise, with covariance H Hᵀ + diag(σ²)."""

    def __init__(self, trial: Trial, response: np.ndarray) -> None:
        self.response, self.sigma = response, np.empty(0)
        self.miss = self.at_zero(trial)
        self.fields = np.repeat(
            range(len(trial.case.observed)), [s.values.size for s in trial.case.observed.values()]
        )

    def at_zero(self, trial: Trial) -> np.ndarray:
        return trial.miss if trial.latent is None else trial.miss + self.response @ trial.latent

    def set_noise(self, sigma: np.ndarray) -> None:
        if len(sigma) == 1 and self.sigma.size:  # One field's noise only scales the SVD.
            self.rescale(sigma[0] / self.sigma[0])
            return
        self.sigma = sigma[self.fields]
        self.left, self.singular, self.right = robust_svd(self.response / self.sigma[:, None])

    def costs(self, multiples: np.ndarray) -> np.ndarray:
        """Twice the negative log likelihood, were σ each of these multiples of itself."""
        scaled = self.miss / self.sigma
        along = self.left.T @ scaled
        spectrum = self.singular**2 + multiples[:, None] ** 2
        across = np.sum((scaled - self.left @ along) ** 2) / multiples**2 + (
            len(scaled) - len(along)
        ) * 2 * np.log(multiples)
        return np.sum(along**2 / spectrum + np.log(spectrum), axis=1) + across + 2 * np.log(self.sigma).sum()

    def rescale(self, multiple: float) -> None:
        self.sigma, self.singular = self.sigma * multiple, self.singular / multiple

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        scaled = (columns.T / self.sigma).T
        return scaled - (self.left * (1 - 1 / np.sqrt(1 + self.singular**2))) @ (self.left.T @ scaled)

    def latent(self, miss: np.ndarray) -> np.ndarray:
        """The likeliest c."""
        return self.right.T @ (self.singular / (1 + self.singular**2) * (self.left.T @ (miss / self.sigma)))

    def evidence_of_noise(self) -> np.ndarray:
        """For each field, the squares left once c is fitted, in units of σ², and their degrees of freedom."""
        left_over = (self.miss - self.response @ self.latent(self.miss)) / self.sigma
        freedom = 1 - self.left**2 @ (self.singular**2 / (1 + self.singular**2))
        return np.stack([np.bincount(self.fields, left_over**2), np.bincount(self.fields, freedom)])


class Linearisation:
    """A regression of the observed solutions on ∂S/∂θ for the features of `candidates`.

    `solver_error` is the solver's relative error, which no feature should be chosen to explain.
    """

    def __init__(self, trials: Sequence[Trial], law: Law, candidates: Law, solver_error: float) -> None:
        self.trials, self._solver_error = trials, solver_error
        self._least_noise = max(_LEAST_NOISE, _SOLVER_SHARE * solver_error)
        self._pairs, self._slopes, self._present = [], [], []
        respond = _Responder()
        for trial in trials:
            solution = trial.solution.factorised()
            present = solution.law_change(law) @ law.theta
            changes = (solution.law_change(candidates), present[:, None], solution.input_change())
            slopes, explained, response = respond(solution, trial.case, changes)
            self._pairs.append(_Pair(trial, response))
            self._slopes.append(slopes)
            self._present.append(explained[:, 0])
        self._sizes = np.array(
            [[trial.case.smoothed[name].size for name in trial.case.observed] for trial in trials]
        )
        self._estimate_noise()

    def _estimate_noise(self) -> None:
        """One level for each field, by likelihood: relative to each pair's size, or the same for all."""
        typical = np.sqrt(np.mean(self._sizes**2, axis=0))
        typical = np.where(typical > 0, typical, typical.max() or 1.0)
        misses = np.array(
            [np.sqrt(np.bincount(p.fields, p.miss**2) / np.bincount(p.fields)) for p in self._pairs]
        )
        options = []
        for sizes in (np.broadcast_to(typical, self._sizes.shape), np.maximum(self._sizes, 0.01 * typical)):
            sigmas = sizes * np.maximum(np.sqrt(np.mean((misses / sizes) ** 2, axis=0)), _LEAST_NOISE)
            options.append((self._fit_level(sigmas), self._sigmas))
        if (best := min(options, key=lambda option: option[0])[1]) is not self._sigmas:
            self._fit_level(best)
        for _ in range(3 if len(typical) > 1 else 0):
            squares, freedom = np.sum([pair.evidence_of_noise() for pair in self._pairs], axis=0)
            ratios = np.clip(np.sqrt(squares / np.maximum(freedom, 1)), 0.01, 100)
            if ratios.max() < 1.2 * ratios.min():
                break
            self._fit_level(self._sigmas * ratios)
        self.noise = np.sqrt(np.mean(self._sigmas**2, axis=0)) / typical

    def _fit_level(self, sigmas: np.ndarray) -> float:
        for pair, sigma in zip(self._pairs, sigmas):
            pair.set_noise(sigma)
        floor = self._least_noise * rms(self._sizes / sigmas)
        multiples = np.maximum(_MULTIPLES, floor)
        costs = np.sum([pair.costs(multiples) for pair in self._pairs], axis=0)
        multiple = float(multiples[np.argmin(costs)])
        for pair in self._pairs:
            pair.rescale(multiple)
        self._sigmas = sigmas * multiple
        return float(costs.min())

    @cached_property
    def regression(self) -> Regression:
        rows = [
            triangle(pair.whiten(np.column_stack([slopes, pair.miss + present])))
            for pair, slopes, present in zip(self._pairs, self._slopes, self._present)
        ]
        misses = np.concatenate([pair.whiten(pair.miss) for pair in self._pairs])
        squares, count = float(misses @ misses), len(misses)
        # The solver's error counts for no more than the misfit, since the tails may overstate it.
        unit = rms(self._sizes / self._sigmas)
        solver = (
            min(count * (self._solver_error * unit) ** 2, 0.5 * squares) + count * (_LEAST_EFFECT * unit) ** 2
        )
        correlation = float(misses[1:] @ misses[:-1]) / (squares or 1.0)
        correlation *= correlation > 2.5 / count**0.5
        white = (1 - correlation) * squares if correlation else np.inf
        least = max(self._least_noise * unit, _LINEARISATION_ERROR / 3)
        return Regression(
            by_fold(rows), count, solver + _LINEARISATION_ERROR**2 * squares, correlation, least, white
        )

    def misfit(self, trials: Sequence[Trial]) -> float:
        """The χ² of other trials of the same pairs, under this noise."""
        return self._squares([pair.at_zero(trial) for pair, trial in zip(self._pairs, trials)])

    def _squares(self, misses: Sequence[np.ndarray]) -> float:
        with np.errstate(all="ignore"):
            total = sum(float(np.sum(pair.whiten(miss) ** 2)) for pair, miss in zip(self._pairs, misses))
        return total if np.isfinite(total) else np.inf

    def forecast(self, theta: np.ndarray, length: float) -> tuple[float, list[np.ndarray | None]]:
        """The χ² and each pair's c that are expected this far along the way to the candidates' `theta`."""
        misses = self._expected(theta, length)
        latents = [
            pair.latent(miss) if pair.singular.size else None for pair, miss in zip(self._pairs, misses)
        ]
        return self._squares(misses), latents

    def _expected(self, theta: np.ndarray, length: float = 1.0) -> list[np.ndarray]:
        return [
            p.miss - length * (s @ theta - now) for p, s, now in zip(self._pairs, self._slopes, self._present)
        ]

    def surprise(self, theta: np.ndarray, trials: Sequence[Trial]) -> np.ndarray:
        """Aᵀ times the difference between these trials' misses and those forecast for `theta`."""
        gradient = np.zeros(len(theta))
        for pair, slopes, trial, expected in zip(self._pairs, self._slopes, trials, self._expected(theta)):
            once = pair.whiten(pair.at_zero(trial) - expected)
            gradient += slopes.T @ (pair.whiten(once * pair.sigma) / pair.sigma)
        return gradient


class _Responder:
    """Turns changes in the equations' residuals into changes in the observed values.

    Pairs of a linear equation on the same points share one matrix for this.
    """

    def __init__(self) -> None:
        self._last: tuple = ()
        self._matrix: np.ndarray | None = None

    def __call__(self, solution: Solution, case: Case, changes: Sequence[np.ndarray]) -> list[np.ndarray]:
        stacked, factor = np.hstack(changes), solution.exact_factor
        key = (factor, *(seen.points for seen in case.observed.values()))
        with np.errstate(all="ignore"):
            if key != self._last:
                self._last, self._matrix = key, None
            elif self._matrix is None and 4 * stacked.shape[1] > len(stacked):
                self._matrix = observe(solution, case, factor.responses(np.eye(len(stacked))))
            shared = self._matrix
            responses = (
                observe(solution, case, factor.responses(stacked)) if shared is None else shared @ stacked
            )
        ends = np.cumsum([change.shape[1] for change in changes])[:-1]
        return np.split(np.nan_to_num(responses, posinf=0.0, neginf=0.0), ends, axis=1)
