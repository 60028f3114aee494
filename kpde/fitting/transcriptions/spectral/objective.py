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
from kpde.library.base import Projection, finite_columns, without_nuisance
from kpde.library.table import with_rest
from kpde.numerics.linalg import orthonormal, project_out, r_factor, spaced
from kpde.numerics.minimiser import Minimum
from kpde.numerics.regression import Regression, by_fold
from kpde.smoothing.cases import TrainingCase
from kpde.solvers.collocation import Tangent

_FIXED = 1e-4
"""A reading that the law moves by less than this share of the most is fixed by a condition."""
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


def predicted_by(observations: Observations, runs: Sequence[Run], states: States) -> np.ndarray:
    predicted = np.full(len(observations.values), np.nan)
    for run, state in zip(runs, states):
        predicted[run.rows] = state.read(run.case)
    return predicted


@dataclass(eq=False)
class SpectralObjective(JointObjective[States]):
    """Each pair's defect is measured with the row weights of its entry in `tangents`, against its slack.

    Unless the penalty is `loose`, the slack is too small for the readings to see, and a step aims at no defect.
    """

    observations: Observations
    runs: Sequence[Run]
    law: Law
    weights: np.ndarray
    tangents: Sequence[Tangent]
    slacks: Sequence[float]
    loose: bool
    precision: float

    def with_law(self, law: Law) -> Self:
        return replace(self, law=law)

    def cost(self, states: States, theta: np.ndarray) -> float:
        total = 0.0
        for run, state, slack in zip(self.runs, self._under(states, theta), self.slacks):
            assert state.tangent
            defect, z = state.tangent.defect(state.state[0], state.coefficients), latent(state)
            residuals = (run.case.readings - state.read(run.case)) * self.weights[run.rows]
            total += residuals @ residuals + z @ z + defect @ defect / slack**2
        return float(total)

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
        blocks = [[part.block for part in own.parts] for own in (law, self.law)]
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
        assert isinstance(minimum.linear, Eliminated)
        observations, pairs = self.observations, minimum.linear.pairs
        predicted = predicted_by(observations, self.runs, minimum.states)
        residuals = np.nan_to_num(observations.values - predicted) * self.weights
        rows = np.concatenate([run.rows for run in self.runs])
        informative, leverages = np.zeros(len(predicted), dtype=bool), np.zeros(len(predicted))
        informative[rows] = _informative(pairs, residuals[rows]) & (self.weights[rows] > 0)
        leverages[rows] = np.concatenate([pair.leverages for pair in pairs])
        squares, freedom = {}, {}
        for name, own in observations.fields.items():
            if not informative[own].any():
                informative[own] = self.weights[own] > 0
            squares[name] = float(np.sum(residuals[own][informative[own]] ** 2))
            freedom[name] = max(float(np.sum(1 - leverages[own][informative[own]])), 1e-6)
        occam = sum(float(np.log1p(pair.singular**2).sum()) / 2 for pair in pairs)
        return Misfit(predicted, squares, freedom, self.precision, occam, informative)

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


def _informative(pairs: Sequence[Whitening], residuals: np.ndarray) -> np.ndarray:
    """The readings that the law moves. One that a condition fixes counts only if it is noisy."""
    reach = np.vstack([pair.response.by_law / pair.response.case.sizes[:, None] for pair in pairs])
    reach = np.linalg.norm(reach / (np.linalg.norm(reach, axis=0) + 1e-300), axis=1)
    moved = ~(reach < _FIXED * reach.max())
    return moved | (abs(residuals) > 0.1 * np.median(abs(residuals[moved])))


class SpectralRegressor:
    """For all unknown functions at once."""

    width = room = 1500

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
        # Nothing is gained by fitting the readings better than the solver's error, or than the inputs are known.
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
            constants = response.by_law[:, list(law.constants.values())]
            blocks.append(pair(np.column_stack([constants, response.residual + response.present]))[kept])
            calls = [
                (c, rows.span)
                for rows, r in zip(state.system.collocation.rows, state.state[1])
                for c in r.calls
            ]
            for name in self.names:
                own = [(call, span) for call, span in calls if call.name == name]
                arguments[name].append(np.hstack([np.array(call.arguments) for call, _ in own]))
                operators[name].append(np.hstack([jacobian[:, span] * call.multiplier for call, span in own]))
        rows = np.vstack(blocks)
        spanned, share = orthonormal(rows[:, :-1]), len(rows) / sum(len(pair.sigma) for pair in pairs)

        def project(name: str, values: np.ndarray) -> np.ndarray:
            ends = np.cumsum([operator.shape[1] for operator in operators[name]])[:-1]
            return project_out(
                spanned, np.vstack([m @ v for m, v in zip(operators[name], np.split(values, ends))])
            )

        every = {name: np.hstack(own) for name, own in arguments.items()}
        return Projection(
            {name: list(own) for name, own in every.items()},
            project,
            project_out(spanned, rows[:, -1]),
            min(self._share, share) * self._count,
            share * self._floor,
            {name: with_rest(self._problem, name, own) for name, own in every.items()},
        )
