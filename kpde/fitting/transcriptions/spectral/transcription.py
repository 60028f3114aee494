"""Collocation in one basis over the whole domain, behind the fit's interface."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Self

import numpy as np

from kpde.fitting.noise import NoiseModel
from kpde.fitting.outliers import screened
from kpde.fitting.training import Training
from kpde.fitting.transcriptions.base import MOST_TRIALS, JointObjective, Report, Transcription
from kpde.fitting.transcriptions.smoothed.pointwise import Pointwise
from kpde.fitting.transcriptions.spectral.elimination import (
    Eliminated,
    Response,
    States,
    Whitening,
    respond,
    smoothed_state,
)
from kpde.fitting.transcriptions.spectral.objective import Run, SpectralObjective, predicted_by
from kpde.law import Law
from kpde.numerics.linalg import rms, spaced
from kpde.numerics.minimiser import Minimum
from kpde.numerics.noise import Noise
from kpde.pairs.data import Samples
from kpde.pairs.geometry import asked_points, embedded, observed
from kpde.problem.holes import holes_of
from kpde.smoothing.cases import TrainingCase, training_cases
from kpde.solvers.collocation import Discretisation, Solution, iterate
from kpde.solvers.collocation.resolution import for_data, for_training
from kpde.solvers.collocation.spaces import space_name

_TRAINING_STEPS = 12
"""A candidate law whose solve needs more Gauss–Newton steps than this is not worth the wait."""
_JUDGED = 12
"""Pairs that are solved to rank first laws. Three for each fold rank them as more would."""
_SEARCHED = (2000, 6000)
"""The readings on which the law is chosen, without noise and with it."""
_PRECISION = (1e-3, 1e-9)
"""The least relative noise under the loose penalty, where the resolution follows the data no better, and
under the tight one, where rounding in the data begins to show."""
_FIXED = 1e-4
"""A reading that the law moves by less than this share of the most is fixed by a condition."""
_NEAR = 0.05
"""This near the data, in relative terms, a solution is about linear in the law, and the penalty is tight."""


@dataclass(frozen=True, eq=False)
class Spectral(Transcription[States]):
    """Level 0 gives the equations the likeliest slack, and level 1 none. `error` is the solver's."""

    training: Training
    cases: Sequence[TrainingCase]
    every: Sequence[Run]
    runs: Sequence[Run]
    discretisation: Discretisation
    error: float = 0.0
    level: int = 0
    name = "spectral"
    top = 1
    gain = 1e-3

    @classmethod
    def of(cls, training: Training, screen: bool = True) -> tuple[Self, NoiseModel]:
        """Step (i) with kernels. The states begin at a resolution that follows the data."""
        problem, observations = training.problem, training.observations

        def smooth(outliers: np.ndarray) -> tuple[list[TrainingCase], np.ndarray, dict[str, Noise]]:
            cases = training_cases(
                problem, observations.without(outliers), training.domains, training.smoother
            )
            orders, names = [0] * len(problem.axes), observations.names
            values = [
                {
                    n: case.smoothed[n].at(asked_points(problem, n, pair.fields[n].points), orders)
                    for n in names
                }
                for pair, case in zip(training.pairs, cases)
            ]
            noises = {
                n: [np.hypot(c.smoothed[n].noise, _PRECISION[0] * c.smoothed[n].size) for c in cases]
                for n in names
            }
            return (
                cases,
                observations.column(values),
                {n: Noise(rms(np.array(noises[n])) or 1.0) for n in names},
            )

        if screen:
            cases, noise = screened(observations, smooth)
        else:
            cases, values, fields = smooth(none := np.zeros(len(observations.values), dtype=bool))
            noise = NoiseModel(observations, values, fields, none)
        solver = replace(training.solver, max_steps=min(training.solver.max_steps, _TRAINING_STEPS))
        largest = max(cases, key=lambda case: min(field.size for field in case.smoothed.values()))
        first = Discretisation.first(problem, solver, noise.levels())
        discretisation = for_data(first, largest, {name: largest.smoothed[name] for name in problem.measured})
        runs = [_run(training, case, number) for number, case in enumerate(cases)]
        most = _SEARCHED[rms(np.concatenate([case.roughness / case.sizes for case in cases])) > 1e-3]
        count = sum(total <= most for total in accumulate(len(run.rows) for run in runs))
        few = [runs[i] for i in spaced(len(runs), int(np.clip(count, 6, 96)))]
        return cls(training, cases, runs, few, discretisation), noise

    @property
    def trials(self) -> int:
        work = sum(self.discretisation.unknowns(run.case.domain) ** 3 + 2e5 for run in self.runs)
        return min(int(1e7 / work), MOST_TRIALS)

    @property
    def is_whole(self) -> bool:
        return len(self.runs) == len(self.every)

    def smoothed(self, noise: NoiseModel, robust: bool = True) -> Pointwise:
        """A learner that chooses its terms anew in the joint fit needs only a fair start, and no
        longer lengths."""
        training = self.training
        smoother = None if training.refine and training.learner.refines else training.smoother
        return Pointwise(
            self.cases, lambda law, least: self._solve_error([law], _JUDGED // 2, least), smoother, robust
        )

    def initial(self, law: Law, noise: NoiseModel, draw: int = 0) -> tuple[Self, States] | None:
        states = tuple(smoothed_state(self.discretisation, run.case, law) for run in self.runs)
        if not all(np.isfinite(state.state[0]).all() for state in states):
            return None
        states = tuple(replace(state, tangent=state.linearised()) for state in states)
        responses = respond([run.case for run in self.runs], states, law, loose=False)
        return self.at_level(int(self._is_near(responses, noise))), states

    def at_level(self, level: int) -> Self:
        return replace(self, level=level)

    def loosened(self) -> Self:
        return self.at_level(0)

    def objective(self, states: States, law: Law, noise: NoiseModel) -> SpectralObjective:
        observations, precision = self.training.observations, max(self.error, _PRECISION[self.level])
        predicted = predicted_by(observations, self.runs, states)
        weights = noise.weights(predicted)
        tangents = [state.linearised() for state in states]
        states = tuple(replace(state, tangent=tangent) for state, tangent in zip(states, tangents))
        if self.exact:
            slacks = [_unseen_slack(run, state, weights) for run, state in zip(self.runs, states)]
        else:
            slacks = self._likeliest_slacks(states, weights, noise)
        informative = self._informative(states, abs(observations.values - predicted) * weights) & (
            weights > 0
        )
        runs = [run.with_responses(noise.responses) for run in self.runs] if noise.stated else self.runs
        return SpectralObjective(
            observations,
            runs,
            law,
            noise.responses,
            weights,
            tangents,
            slacks,
            not self.exact,
            precision,
            informative,
        )

    def _informative(self, states: States, residuals: np.ndarray) -> np.ndarray:
        """The readings that a change in the lines with holes moves.

        One that a condition fixes counts if it is noisy.
        """
        problem, reach, rng = self.training.problem, np.zeros(len(residuals)), np.random.default_rng(0)
        for run, state in zip(self.runs, states):
            assert state.tangent
            changes = np.zeros((state.system.collocation.height, 4))
            for site, block in zip(run.case.sites, state.system.collocation.rows):
                if holes_of(problem, site.relation):
                    changes[block.span] = 1 + rng.standard_normal(changes[block.span].shape)
            moved = state.read(run.case, state.tangent.step(state.tangent.defect(changes)))
            reach[run.rows] = np.linalg.norm(moved, axis=1)
        informative = np.zeros(len(residuals), dtype=bool)
        for rows in self.training.observations.fields.values():
            moved = reach[rows] > _FIXED * reach[rows].max()
            informative[rows] = moved | (
                residuals[rows] > 0.1 * np.nanmedian(np.r_[residuals[rows][moved], 0])
            )
        return informative

    def _likeliest_slacks(self, states: States, weights: np.ndarray, noise: NoiseModel) -> list[float]:
        """In proportion to each pair's size, with the most evidence for the linearised readings."""
        responses = respond([run.case for run in self.runs], states, Law(), loose=True)
        shares = np.mean(
            [sizes[[run.number for run in self.runs]] for sizes in noise.run_sizes.values()], axis=0
        )
        defects = [rms(r.tangent.defect(r.state.state[0], r.state.coefficients)) for r in responses]
        slacks, multiples = (rms(np.array(defects)) or 1e-13) * shares, np.logspace(-3, 3, 25)
        costs = np.zeros(len(multiples))
        for run, response, slack in zip(self.runs, responses, slacks):
            pair = Whitening(response, 1 / weights[run.rows], slack)
            spectrum = 1 + np.outer(multiples, pair.singular) ** 2
            costs += np.sum(
                (pair.left.T @ (response.residual / pair.sigma)) ** 2 / spectrum + np.log(spectrum), axis=1
            )
        return (slacks * multiples[np.argmin(costs)]).tolist()

    def _is_near(self, responses: Sequence[Response], noise: NoiseModel) -> bool:
        """Whether the law's exact solutions are near enough to the data, noise apart, for a tight penalty."""
        excess = []
        for run, response in zip(self.runs, responses):
            case, state, tangent, used = run.case, response.state, response.tangent, noise.usable[run.rows]
            rough, far = (
                rms((values / case.sizes)[used]) ** 2 for values in (case.roughness, response.residual)
            )
            inputs = rms(np.linalg.norm(response.by_inputs, axis=1) / case.sizes) ** 2
            step = tangent.step(tangent.defect(state.state[0], state.coefficients))
            moved = state.system.collocation.norm(step, state.coefficients)
            excess.append(max(far - rough - min(inputs, 3 * rough), (moved / 4) ** 2))
        return bool(np.mean(excess) < _NEAR**2)

    def adapted(
        self, objective: JointObjective[States], minimum: Minimum[States], noise: NoiseModel
    ) -> tuple[Self, States]:
        """The penalty is tight for good once exact solutions come near the data.

        The resolution then grows.
        """
        assert isinstance(minimum.linear, Eliminated)
        if not self.exact:
            near = self._is_near([pair.response for pair in minimum.linear.pairs], noise)
            return self.at_level(int(near)), minimum.states
        level = rms(np.array([noise.level(name) for name in noise.fields]))
        tolerance = self.training.solver.tolerance or float(np.clip(0.02 * level, 1e-10, 1e-3))
        finer, error = for_training(self.discretisation, minimum.states, tolerance)
        states = minimum.states
        if finer is not self.discretisation:
            states = tuple(_carried(finer, state) for state in states)
        return replace(self, discretisation=finer, error=error), states

    def enlarged(self, states: States, law: Law, noise: NoiseModel) -> tuple[Self, States]:
        known = dict(zip(self.runs, states))
        law = states[0].system.law
        every = (known.get(run) or smoothed_state(self.discretisation, run.case, law) for run in self.every)
        return replace(self, runs=self.every), tuple(every)

    def solve_error(self, laws: Sequence[Law], noise: NoiseModel, to_beat: float = np.inf) -> float:
        return self._solve_error(laws, _JUDGED, to_beat)

    def _solve_error(self, laws: Sequence[Law], count: int, to_beat: float) -> float:
        """The mean relative error on so many pairs, where a failed solve counts at least one.

        Solves set out from rest, as in prediction. An initial-value problem has only one solution, which
        prediction finds by the simulator, so here it may set out from the data.
        """
        problem, cases, total, like = self.training.problem, self.cases[:count], 0.0, None
        unique = problem.start_axis is not None and len(problem.axes) == 1
        for i, case in enumerate(cases):
            law = laws[i % len(laws)]
            start = smoothed_state(self.discretisation, case, law) if unique else None
            solution = iterate(
                start.system if start else self.discretisation.system(case, law), start, 1e-9, like
            )
            error = np.linalg.norm(solution.read(case) - case.readings) / (np.linalg.norm(case.readings) or 1)
            total += float(error if solution.converged else max(1.0, np.nan_to_num(error, posinf=1.0)))
            like = solution.tangent if solution.converged else None
            if total > to_beat * len(cases):
                return np.inf
        return total / len(cases)

    def arguments(self, states: States, law: Law) -> dict[str, np.ndarray]:
        calls = [call for state in states for residual in state.state[1] for call in residual.calls]
        names = self.training.problem.unknowns
        return {name: np.hstack([call.arguments for call in calls if call.name == name]) for name in names}

    def hidden_values(self, states: States, law: Law) -> list[dict[str, np.ndarray]]:
        problem = self.training.problem
        return [
            {
                name: state.at(name, asked_points(problem, name, pair.fields[name].points))
                for name in problem.hidden
            }
            for pair, state in zip(self.training.pairs, states)
        ]

    def report(self, states: States | None) -> Report:
        resolution = self.discretisation.resolution
        space = space_name(self.discretisation.solver, self.cases[0].domain)
        return Report({"solver": {"space": space, "points": list(resolution)}}, resolution=resolution)


def _run(training: Training, case: TrainingCase, number: int) -> Run:
    """The case was smoothed without the outliers. It gets them back, since the noise model may clear them."""
    problem, observations, seen, rows = training.problem, training.observations, {}, []
    for name in problem.measured:
        field_rows, points = observations.rows[name][number], training.pairs[number].fields[name].points
        places = np.where(
            np.isfinite(observations.values[field_rows]), np.arange(field_rows.start, field_rows.stop), np.nan
        )
        laid = observed(embedded(problem, name, Samples(points, places)))
        rows.append(laid.values.astype(int))
        same = laid.values.size == case.observed[name].values.size
        seen[name] = case.observed[name] if same else Samples(laid.points, observations.values[rows[-1]])
    return Run(replace(case, observed=seen), number, np.concatenate(rows))


def _unseen_slack(run: Run, state: Solution, weights: np.ndarray) -> float:
    """The slack at which a random defect moves all of a pair's readings by a third of one's deviation."""
    assert state.tangent
    probes = np.random.default_rng(0).standard_normal((len(state.coefficients), 4))
    moved = state.read(run.case, state.tangent.step(probes)) * weights[run.rows, None]
    return max(0.3 / (float(np.nan_to_num(np.linalg.norm(moved))) / 2 or 1.0), 1e-13)


def _carried(finer: Discretisation, state: Solution) -> Solution:
    system = replace(finer.system(state.system.inputs.case, state.system.law), latent=state.system.latent)
    return Solution(system, system.carried(state), False)
