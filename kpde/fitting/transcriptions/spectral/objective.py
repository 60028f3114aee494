"""The objective for states in a global basis, and the regression for terms that it gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from kpde.fitting.noise import Misfit, NoiseModel
from kpde.fitting.observations import Observations, Portion
from kpde.fitting.transcriptions.base import JointObjective
from kpde.fitting.transcriptions.spectral.elimination import Eliminated, States, Whitening, latent, respond
from kpde.law import Law
from kpde.law.law import spans
from kpde.library.base import Projection, finite_columns, without_nuisance
from kpde.library.table import with_rest
from kpde.numerics.linalg import orthonormal, project_out, r_factor, rms, spaced
from kpde.numerics.minimiser import Minimum
from kpde.numerics.regression import Regression, by_fold
from kpde.pairs.data import Samples
from kpde.smoothing.cases import TrainingCase
from kpde.solvers.collocation import Tangent

_MULTIPLES = np.logspace(-6, 10, 321)
"""Of the objective's noise, which may be off by many decades on clean data."""
_LINEARISATION_ERROR = 0.02
"""The share of the present misfit that a linearised step cannot be trusted to explain."""
_SCREENED_ROWS = 2400
"""Enough for a shortlist of formulas. The choice among them is made on all of the readings."""


@dataclass(frozen=True, eq=False)
class Run:
    """A smoothed pair, with its `number` and the `rows` of the observations that its case observes."""

    case: TrainingCase
    number: int
    rows: np.ndarray

    def with_responses(self, responses: np.ndarray) -> "Run":
        """With these rows of the observations in place of its readings."""
        observed = self.case.observed
        parts = spans([seen.points.size for seen in observed.values()])
        values = responses[self.rows]
        seen = {name: Samples(observed[name].points, values[part]) for name, part in zip(observed, parts)}
        return replace(self, case=replace(self.case, observed=seen))


def predicted_by(observations: Observations, runs: Sequence[Run], states: States) -> np.ndarray:
    predicted = np.full(len(observations.values), np.nan)
    for run, state in zip(runs, states):
        predicted[run.rows] = state.read(run.case)
    return predicted


@dataclass(eq=False)
class SpectralObjective(JointObjective[States]):
    """Each pair's defect is measured with the row weights of its entry in `tangents`, against its slack.

    Unless the penalty is `loose`, the slack is too small for the readings to see, and a step aims at no
    defect. The rows that are `informative` tell of the law or of the noise.
    """

    observations: Observations
    runs: Sequence[Run]
    law: Law
    responses: np.ndarray
    weights: np.ndarray
    tangents: Sequence[Tangent]
    slacks: Sequence[float]
    loose: bool
    precision: float
    informative: np.ndarray

    def with_law(self, law: Law) -> Self:
        return replace(self, law=law)

    def cost(self, states: States, theta: np.ndarray) -> float:
        states = self._under(states, theta)
        total = self._defects(states)
        for run, state in zip(self.runs, states):
            residuals = (run.case.readings - state.read(run.case)) * self.weights[run.rows]
            total += residuals @ residuals + latent(state) @ latent(state)
        return float(total)

    def _defects(self, states: States) -> float:
        defects = (s.tangent.defect(s.state[0], s.coefficients) for s in states if s.tangent)
        return sum(float(defect @ defect) / slack**2 for defect, slack in zip(defects, self.slacks))

    def linearise(self, states: States, theta: np.ndarray) -> Eliminated:
        states = self._under(states, theta)
        law = states[0].system.law
        return Eliminated(self.whitened(states, law), law, self.cost(states, theta))

    def whitened(self, states: States, features: Law) -> list[Whitening]:
        responses = respond([run.case for run in self.runs], states, features, self.loose)
        sigmas = (1 / self.weights[run.rows] for run in self.runs)
        return [Whitening(*pair) for pair in zip(responses, sigmas, self.slacks)]

    def _under(self, states: States, theta: np.ndarray) -> States:
        """The states with this objective's law at θ, and with tangents that have its row weights."""
        law, found = states[0].system.law, []
        blocks = [[part.block for part in either.parts] for either in (law, self.law)]
        if len(blocks[0]) != len(blocks[1]) or not np.array_equal(law.theta, theta) or blocks[0] != blocks[1]:
            law = self.law.with_theta(theta)
        for state, tangent in zip(states, self.tangents):
            if not (state.tangent and np.array_equal(state.tangent.weights, tangent.weights)):
                state = replace(state, tangent=tangent)
            found.append(
                state if state.system.law is law else replace(state, system=replace(state.system, law=law))
            )
        return tuple(found)

    def misfit(self, minimum: Minimum[States]) -> Misfit:
        """At the likeliest multiple m of the noise, on the last linearisation.

        With too small a noise the inputs absorb the whole residual, and MacKay's iteration would stay there.
        A pair's scaled residual r has the covariance m² I + U S² Uᵀ, so one SVD serves every m.
        """
        assert isinstance(minimum.linear, Eliminated)
        observations, pairs, change = (
            self.observations,
            minimum.linear.pairs,
            minimum.theta - minimum.linear.features.theta,
        )
        scaled = [(pair.response.residual - pair.response.by_law @ change) / pair.sigma for pair in pairs]
        informative = self.informative

        along = [pair.left.T @ run_residuals for pair, run_residuals in zip(pairs, scaled)]
        inside, spectrum = np.concatenate(along) ** 2, np.concatenate([pair.singular for pair in pairs]) ** 2
        outside = sum(
            np.sum((run_residuals - pair.left @ a) ** 2)
            for pair, run_residuals, a in zip(pairs, scaled, along)
        )
        least = self.precision * rms(np.nan_to_num(observations.values * self.weights)[informative])
        variances = np.maximum(_MULTIPLES, least)[:, None] ** 2
        costs = np.sum(inside / (variances + spectrum) + np.log1p(spectrum / variances), axis=1)
        costs += outside / variances[:, 0] + informative.sum() * np.log(variances[:, 0])
        variance = float(variances[np.argmin(costs), 0])

        left, leverages = np.full(len(self.weights), np.nan), np.zeros(len(self.weights))
        for run, pair, run_residuals, a in zip(self.runs, pairs, scaled, along):
            absorbed = pair.singular**2 / (variance + pair.singular**2)
            left[run.rows], leverages[run.rows] = (
                run_residuals - pair.left @ (absorbed * a),
                pair.left**2 @ absorbed,
            )
        squares, freedom = {}, {}
        for name, field in observations.fields.items():
            used = informative[field] if informative[field].any() else self.weights[field] > 0
            squares[name] = float(np.sum(left[field][used] ** 2))
            freedom[name] = max(float(np.sum(1 - leverages[field][used])), 1e-6)
        rest = costs.min() - sum(squares.values()) / variance - sum(freedom.values()) * np.log(variance)
        rest += 0.0 if self.loose else self._defects(self._under(minimum.states, minimum.theta))
        predicted = predicted_by(observations, self.runs, minimum.states)
        predicted = np.where(self.weights > 0, self.responses - left / self.weights, predicted)
        return Misfit(predicted, squares, freedom, self.precision, float(rest) / 2, informative)

    def regressors(
        self, states: States, noise: NoiseModel, misfit: Misfit, share: float
    ) -> list["SpectralRegressor"]:
        return [SpectralRegressor(self, self._under(states, self.law.theta), noise, misfit, share)]

    def rows(self, states: States, portion: Portion) -> np.ndarray:
        observations, kept = (
            self.observations,
            [i for i, run in enumerate(self.runs) if run.number in portion.runs],
        )
        if not kept:
            return np.zeros((1, len(self.law.theta) + 1))
        some = replace(
            self,
            weights=np.where(portion.holds(observations.runs, observations.times), self.weights, 0.0),
            runs=[self.runs[i] for i in kept],
            tangents=[self.tangents[i] for i in kept],
            slacks=[self.slacks[i] for i in kept],
        )
        return some.linearise(tuple(states[i] for i in kept), self.law.theta).rows(0.0)


class SpectralRegressor:
    """For all unknown functions at once."""

    width, room, thorough = 1500, 1500, False

    def __init__(
        self, objective: SpectralObjective, states: States, noise: NoiseModel, misfit: Misfit, share: float
    ) -> None:
        self._problem = objective.observations.problem
        self.names, self.exact = list(self._problem.unknowns), not objective.loose
        self._objective, self._correlation, self._share = objective, noise.correlation, share
        self._states = tuple(
            replace(s, tangent=s.linearised(t.weights)) for s, t in zip(states, objective.tangents)
        )
        self._count = int(np.count_nonzero(misfit.informative))
        cost, spent = objective.cost(states, objective.law.theta), self._count - sum(misfit.freedom.values())
        # Nothing is gained by fitting the readings better than the solver's error, or than the
        # inputs are known.
        self._floor = sum(noise.floor(name, misfit, objective.weights) for name in misfit.freedom)
        self._floor += _LINEARISATION_ERROR**2 * cost + max(spent - cost, 0)

    def regression(self, features: Law) -> Regression:
        constants = self._objective.law.only_constants()
        pairs = self._objective.whitened(self._states, Law((*features.parts, *constants.parts)))
        blocks = [
            r_factor(
                finite_columns(
                    p(np.column_stack([p.response.by_law, p.response.residual + p.response.present]))
                )
            )
            for p in pairs
        ]
        rows = without_nuisance(np.vstack(blocks), len(constants.theta))
        folds = by_fold(np.split(rows, np.cumsum([len(block) for block in blocks])[:-1]))
        return Regression(folds, self._count, self._floor, self._correlation, self._share * self._count)

    def projection(self) -> Projection:
        return self._projection

    @cached_property
    def _projection(self) -> Projection:
        law, pairs = self._objective.law, self._objective.whitened(self._states, self._objective.law)
        arguments: dict[str, list[np.ndarray]] = {name: [] for name in self.names}
        operators: dict[str, list[np.ndarray]] = {name: [] for name in self.names}
        blocks = []
        for pair in pairs:
            response, state = pair.response, pair.response.state
            kept = spaced(len(pair.sigma), _SCREENED_ROWS // len(pairs))
            readings = np.vstack(
                [state.readings(name, s.points) for name, s in response.case.observed.items()]
            )
            jacobian = response.tangent.sensitivities(pair(readings)[kept])
            constants = response.by_law[:, law.named]
            blocks.append(pair(np.column_stack([constants, response.residual + response.present]))[kept])
            calls = [
                (c, rows.span)
                for rows, r in zip(state.system.collocation.rows, state.state[1])
                for c in r.calls
            ]
            for name in self.names:
                of_function = [(call, span) for call, span in calls if call.name == name]
                arguments[name].append(np.hstack([np.array(call.arguments) for call, _ in of_function]))
                operators[name].append(
                    np.hstack([jacobian[:, span] * call.multiplier for call, span in of_function])
                )
        rows = np.vstack(blocks)
        spanned, share = orthonormal(rows[:, :-1]), len(rows) / sum(len(pair.sigma) for pair in pairs)

        def project(name: str, values: np.ndarray) -> np.ndarray:
            ends = np.cumsum([operator.shape[1] for operator in operators[name]])[:-1]
            return project_out(
                spanned, np.vstack([m @ v for m, v in zip(operators[name], np.split(values, ends))])
            )

        every = {name: np.hstack(of_function) for name, of_function in arguments.items()}
        return Projection(
            {name: list(of_function) for name, of_function in every.items()},
            project,
            project_out(spanned, rows[:, -1]),
            min(self._share, share) * self._count,
            share * self._floor,
            {name: with_rest(self._problem, name, of_function) for name, of_function in every.items()},
        )
