"""Fitting one model structure: states, θ, noise and mesh together, under a penalty that tightens."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kpde.fitting.lags import unknown_past
from kpde.fitting.noise import Misfit, NoiseModel
from kpde.fitting.observations import Portion
from kpde.fitting.population import pooled, population_spreads, with_spreads
from kpde.fitting.transcriptions.base import JointObjective, Transcription
from kpde.law import Law
from kpde.library.prior import NUMERICAL_FEATURE, kernel_penalty, precision_penalty
from kpde.library.structure import Structure
from kpde.numerics.linalg import covariance_root, rms
from kpde.numerics.minimiser import Minimum, Status, minimise, tied
from kpde.numerics.noise import NUMERICAL, SMALL_MISFIT, beyond_numerical

_UPDATES = 6
"""Of the noise and the mesh at one level. Each is a fixed-point iteration that settles in two or three."""
_PRECISE = (1e-10, 1e-8)
_SETTLED = 2e-4
"""The gain and the slack of a plain likelihood's minimisation, and the change of its weights that ends it."""
_TIE = 3.0
"""The log evidence within which the tighter of two penalties is taken."""
VISIBLE = 1e-3
"""A smooth misfit below this share of a field's spread may be a simulation's own error."""
_CONTRADICTED = 10.0
"""The log evidence that free starts must gain over known conditions, beyond one for each condition."""


class Standard(NamedTuple):
    """How a fit's residuals bear on the choice of terms.

    Attributes:
        share: What a reading is worth, as a share of an independent one.
        correlation: The share of the residuals that is smooth.
        occam: What each parameter of a term pays beyond the BIC.
        of_starts: If the states are solutions, the Occam factor of their initial values. Like the BIC it is
            then the same for all laws, or a term would gain by making the start matter less.
        numerical: If the residuals may be a simulation's own error, the misfit below which no term gains.
    """

    share: float = 1.0
    correlation: float = 0.0
    occam: float = 0.0
    of_starts: float | None = None
    numerical: float | None = None


@dataclass(frozen=True, eq=False)
class Estimate:
    """A point from which to minimise. If the law is `known`, only the states and the mesh are fitted."""

    transcription: Transcription
    states: Any
    structure: Structure
    noise: NoiseModel
    known: Law | None = None

    @property
    def law(self) -> Law:
        return self.known or self.structure.law

    def minimised(self, steps: int = 25) -> "Fit":
        objective = self.transcription.objective(self.states, self.law, self.noise)
        return _minimised(self, objective, self.noise, steps)


@dataclass(frozen=True, eq=False)
class Fit:
    """A minimum of the `objective`. The estimate has its states and θ, and may have a later noise model
    than the one that the objective is `weighted_by`."""

    estimate: Estimate
    objective: JointObjective
    minimum: Minimum
    weighted_by: NoiseModel

    @property
    def transcription(self) -> Transcription:
        return self.estimate.transcription

    @property
    def structure(self) -> Structure:
        return self.estimate.structure

    @property
    def noise(self) -> NoiseModel:
        return self.estimate.noise

    @property
    def failed(self) -> bool:
        return not np.isfinite(self.neg_log_evidence)

    @property
    def is_filtered(self) -> bool:
        """Whether the law has process noise, so that its residuals are a filter's innovations."""
        return self.noise.of_innovations

    @property
    def is_numerical(self) -> bool:
        """Whether the residuals may be the numerical error of a simulation that made the data."""
        return self.transcription.numerical_error(self.noise) is not None

    def with_structure(self, structure: Structure, steps: int = 12) -> "Fit":
        """Another structure's minimum under the same weights, from these states."""
        transcription, objective = self.transcription.for_trial(
            self.objective, self.estimate.states, structure.law
        )
        estimate = replace(self.estimate, transcription=transcription, structure=structure)
        return _minimised(estimate, objective, self.weighted_by, steps)

    def rows(self, portion: Portion) -> np.ndarray:
        """[A y] for a change in θ, from the readings of this portion alone."""
        return self.objective.with_law(self.structure.law).rows(self.estimate.states, portion)

    @cached_property
    def misfit(self) -> Misfit:
        return self.weighted_by.with_each_reading(self.objective.misfit(self.minimum), self.objective.weights)

    @cached_property
    def _variances(self) -> dict[str, float]:
        """Each field's likeliest variance, over the one that the objective has."""
        misfit, weights = self.misfit, self.objective.weights
        return {
            n: 1.0
            if self.noise.is_known(n)
            else (misfit.squares[n] + self.noise.floor(n, misfit, weights)) / k
            for n, k in misfit.freedom.items()
        }

    @cached_property
    def neg_log_evidence(self) -> float:
        """At this θ, with the states integrated out by Laplace's method and each field's noise at its best.

        Were a field's variance v times the objective's, its squares s with k degrees of freedom would cost
        (s/v + k log v)/2 in place of s/2. That is least at v = s/k.
        """
        if self.minimum.status is Status.NOT_FINITE:
            return np.inf
        misfit, weights = self.misfit, self.objective.weights
        cost = misfit.rest - np.log(weights[weights > 0]).sum()
        for name, freedom in misfit.freedom.items():
            known = self.noise.is_known(name)
            cost += (misfit.squares[name] if known else freedom * (np.log(self._variances[name]) + 1)) / 2
        return float(cost) if np.isfinite(cost) else np.inf

    @cached_property
    def count(self) -> int:
        """The readings that tell of the law."""
        return self.noise.readings_in((self.objective.weights > 0) & self.misfit.informative)

    @cached_property
    def spreads(self) -> dict[str, tuple[float, float]]:
        """For each pooled constant, the spread that its effects show, and their effective number."""
        assert self.minimum.linear
        law = self.estimate.law
        return population_spreads(law, self.minimum.linear.rows(0.0)[:, :-1]) if pooled(law) else {}

    @property
    def parameters(self) -> float:
        """The effective number of those that have no prior, and of the pooled effects."""
        free = True if self.estimate.known else self.structure.bounds[0] < self.structure.bounds[1]
        count = np.count_nonzero(np.isinf(self.minimum.prior) & free)
        return count + self.effects

    @property
    def effects(self) -> float:
        """The effective number of the pooled effects."""
        return sum(number for _, number in self.spreads.values())

    @cached_property
    def standard(self) -> Standard:
        noise = self.noise
        most = self.transcription.most_independent(noise) * len(self.misfit.freedom)
        share = min(
            noise.effective_share(capped=not self.structure.problem.is_initial_value),
            most / max(self.count, 1),
        )
        occam = share * precision_penalty(max(map(noise.level, noise.fields)))
        of_starts = self.misfit.occam if self.transcription.exact else None
        return Standard(share, noise.correlation, occam, of_starts, self.transcription.numerical_error(noise))

    def score(self, standard: Standard) -> float:
        """The structure's negative log posterior, by the standard of the fit that it is compared with."""
        if self.failed:
            return np.inf
        prior, cost = self.structure.law.prior, self.neg_log_evidence
        kernel_freedom = group_freedom = 0.0
        if self.transcription.exact and standard.of_starts is not None:
            cost += standard.of_starts - self.misfit.occam
        if (bounded := np.isfinite(prior)).any():
            # Features under a Gaussian prior are integrated out too.
            posterior = self.minimum.covariance_root() / prior[:, None]
            cost += np.sum((self.minimum.theta / prior) ** 2) / 2
            cost -= np.log(np.linalg.svd(posterior[bounded], compute_uv=False).clip(1e-30, 1)).sum()
            freedoms = 1 - np.sum(posterior**2, axis=1)
            kernel_freedom, group_freedom = freedoms[self.structure.in_kernels].sum(), freedoms[bounded].sum()
        # Hurvich and Tsai's (1989) correction keeps a law from being rewarded for interpolating a
        # few readings.
        free = int(np.count_nonzero(~bounded))
        small_sample = free * (free + 1) / max(sum(self.misfit.freedom.values()) - free - 1, 0.01)
        count = standard.share * self.count
        penalty = self.structure.penalty(count, standard.correlation, standard.occam)
        penalty += kernel_penalty(kernel_freedom, count, standard.correlation)
        if standard.numerical is not None:
            penalty += NUMERICAL_FEATURE * group_freedom
            for misfit in self.misfits.values():
                penalty += beyond_numerical(misfit / SMALL_MISFIT)
                penalty += (
                    NUMERICAL / 2 * np.log1p((standard.numerical / max(misfit, self.misfit.precision)) ** 2)
                )
        # Each reading of an unknown past is a parameter. Without this, a lag would gain by a further period.
        if past := unknown_past(self.structure.problem, self.structure.law):
            length = np.mean([domain.widths[0] for domain in self.noise.observations.domains])
            penalty += count * past / length
        return float(standard.share * cost + penalty + small_sample)

    @cached_property
    def covariance_root(self) -> np.ndarray:
        """Of θ, at the likeliest noise and the effective sample size."""
        freedom, free = self.misfit.freedom, self.structure.bounds[0] < self.structure.bounds[1]
        variance = np.average(list(self._variances.values()), weights=list(freedom.values()))
        if not all(map(self.noise.is_known, freedom)):
            variance /= max(1 - self.parameters / sum(freedom.values()), 0.25)
        assert self.minimum.linear
        linear = self.minimum.linear
        if self.structure.law.effects:
            # The errors of a centre and of its effects cancel only if all belong to the same θ.
            linear = self.objective.linearise(self.minimum.states, self.minimum.theta)
        jacobian = linear.rows(0.0)[:, :-1] * (self.noise.effective_share() / variance) ** 0.5
        ties = self.structure.ties
        return covariance_root(
            tied(jacobian, ties), self.minimum.prior, free & (ties == np.arange(len(ties)))
        )[ties]

    @cached_property
    def misfits(self) -> dict[str, float]:
        """The root mean square of each field's residuals, relative to the spread of its readings."""
        observations, used = self.noise.observations, self.objective.weights > 0
        residuals = observations.values - self.misfit.predicted
        return {
            n: rms(residuals[rows][used[rows]]) / self.noise.spreads[n]
            for n, rows in observations.fields.items()
        }

    @property
    def smooth_misfits(self) -> dict[str, float]:
        """The part of each misfit that neighbouring readings share, which white noise does not explain."""
        return {
            name: self.noise.fields[name].correlation ** 0.5 * misfit for name, misfit in self.misfits.items()
        }

    @property
    def is_patterned(self) -> bool:
        """Whether some field's residuals have a smooth part that can be seen, and is not the solver's."""
        noise, precision = self.noise, self.misfit.precision
        return any(
            misfit > max(VISIBLE, precision * noise.sizes[name] / noise.spreads[name])
            for name, misfit in self.smooth_misfits.items()
        )


def _is_plain(estimate: Estimate) -> bool:
    """Whether the numbers are to equal those of any other tool, which takes more digits than a
    search needs."""
    exact = estimate.transcription.exact and not estimate.known and not estimate.structure.problem.unknowns
    return exact and bool(estimate.noise.stated or pooled(estimate.law))


def _minimised(estimate: Estimate, objective: JointObjective, weighted_by: NoiseModel, steps: int) -> Fit:
    law, (gain, slack) = estimate.law, _PRECISE if _is_plain(estimate) else (estimate.transcription.gain, 0.1)
    bounds = np.array([law.theta, law.theta]) if estimate.known else estimate.structure.bounds
    ties = None if estimate.known else estimate.structure.ties
    minimum = minimise(
        objective,
        estimate.states,
        law.theta,
        law.prior,
        bounds,
        gain=gain,
        slack=slack,
        steps=steps,
        ties=ties,
    )
    structure = estimate.structure if estimate.known else estimate.structure.at(minimum.theta)
    return Fit(replace(estimate, states=minimum.states, structure=structure), objective, minimum, weighted_by)


def converge(estimate: Estimate, steps: int = 25) -> Fit:
    """Minimise at one penalty, until the noise and the mesh have stopped changing."""
    plain = _is_plain(estimate)
    for _ in range(_UPDATES * (8 if plain else 1)):
        fit = estimate.minimised(steps)
        if fit.failed:
            break
        noise, weights, predicted, moved = fit.noise, fit.objective.weights, fit.misfit.predicted, 0.0
        if not estimate.known:
            # A population's spread is that of maximum likelihood, and so must the noise be that it vies with.
            noise = noise.updated(fit.misfit, weights, fit.effects if fit.spreads else fit.parameters)
            structure, moved = with_spreads(fit.structure, {n: s for n, (s, _) in fit.spreads.items()})
            fit = _with(fit, noise=noise, structure=structure)
        if not (adapted := fit.transcription.adapted(fit.objective, fit.minimum, noise)):
            return replace(fit, minimum=replace(fit.minimum, status=Status.NOT_FINITE))
        transcription, states = adapted
        moved = max(moved, rms(np.log(noise.weights(predicted)[weights > 0] / weights[weights > 0])))
        same_noise = moved < (_SETTLED if plain else 0.2)
        if same_noise and states is fit.minimum.states and transcription.level == fit.transcription.level:
            return _with(fit, transcription=transcription)
        estimate = replace(fit.estimate, transcription=transcription, states=states)
    return fit


def _with(fit: Fit, **changes: Any) -> Fit:
    """With these changes to its estimate, which leave its misfit as it is."""
    changed = replace(fit, estimate=replace(fit.estimate, **changes))
    vars(changed)["misfit"] = fit.misfit
    return changed


def _at_level(fit: Fit, level: int) -> Fit:
    return converge(replace(fit.estimate, transcription=fit.transcription.at_level(level)))


def settle(best: Fit, lowest: int = 0) -> Fit:
    """Move to the level, from the `lowest` up, that has the most evidence."""
    first = best.transcription.level
    for step in (1, -1):
        while not best.failed:
            level = best.transcription.level + step
            if level < lowest or level not in best.transcription.levels:
                break
            trial = _at_level(best, level)
            if not trial.neg_log_evidence < best.neg_log_evidence + _TIE * step:
                break
            best = trial
        if best.transcription.level != first:
            break
    return best


def tighten(fit: Fit, level: float = np.inf) -> Fit:
    """Climb to this level or to the top, whatever the evidence says."""
    while not (fit.failed or fit.transcription.exact) and fit.transcription.level < level:
        fit = _at_level(fit, fit.transcription.level + 1)
    return fit


def constrained(fit: Fit) -> Fit:
    """Under the known conditions that were left free so far, unless the readings plainly contradict them."""
    if fit.failed or not (found := fit.transcription.with_conditions()):
        return fit
    transcription, conditions = found
    bound = replace(fit.estimate, transcription=transcription).minimised()
    # Below the floor of the noise, the squares are rounding and their ratio means nothing.
    before, after = (either.minimum.cost + 0.1 * fit.count for either in (bound, fit.estimate.minimised()))
    gain = fit.noise.effective_share() * fit.count / 2 * np.log(before / after)
    return converge(bound.estimate) if gain <= _CONTRADICTED + conditions or fit.noise.stated else fit
