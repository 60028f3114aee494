"""The held-out error: that of free runs, through the solver, on data that the law was not fitted to.

With several runs, each fold of them is held out in turn. With one, its last quarter is. The law is fitted
again without that data by one Gauss–Newton step, as in approximate leave-one-out (Rad and Maleki, 2020),
and is then solved as it would be for a user. Its terms stay those that were chosen on all of the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kpde.errors import InputError
from kpde.fitting.estimate import Fit
from kpde.fitting.noise import NoiseModel
from kpde.fitting.observations import Portion, stretch, within
from kpde.fitting.result import Estimated
from kpde.law import Law
from kpde.model.fitted import Fitted
from kpde.model.prediction import solved
from kpde.numerics.linalg import rms
from kpde.numerics.minimiser import step, with_prior
from kpde.numerics.regression import FOLDS
from kpde.pairs.data import Pair, Pairs, Samples
from kpde.problem import Problem
from kpde.problem.expression import variable
from kpde.problem.structure import DATA
from kpde.solvers.base import Question, Setup
from kpde.solvers.marching.start import START_READINGS

_SOLVED = (12, 4)
"""The most runs that are solved: on one axis, and on several."""
_BLOWN_UP = 4.0
"""A relative error that no chaos explains, since the solution has left the range of the data."""
_HORIZON = 2000
"""The most instants in a single run's forecast. They fix its error to a few percent."""


class FreeRuns(NamedTuple):
    """The mean relative error of some solves, and whether any `failed` or blew up.

    It is None if they cannot be set up.
    """

    error: float | None = None
    failed: bool = False


@dataclass(frozen=True, eq=False)
class _Fold:
    """What is held out, as the solver is asked it, and for each of its pairs the readings to compare with."""

    question: Question
    readings: Sequence[dict[str, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Validation:
    """With several runs each of the `portions` is held out. With one, the single portion is what is kept."""

    problem: Problem
    portions: Sequence[Portion]
    folds: Sequence[_Fold]

    @classmethod
    def of(cls, noise: NoiseModel) -> "Validation | None":
        """None if nothing can be held out."""
        observations = noise.observations
        problem, pairs, count = (
            observations.problem,
            observations.without(noise.outliers),
            len(observations.pairs),
        )
        if count == 1:
            return _forecast(noise, pairs[0])
        portions = [Portion(tuple(range(k, count, FOLDS))) for k in range(min(FOLDS, count))]
        readings, folds = observations.by_run(np.where(noise.usable, observations.values, np.nan)), []
        for portion in portions:
            runs = [run for run in portion.runs if run < _SOLVED[len(problem.axes) > 1]]
            question = Question(pairs[runs], [observations.domains[run] for run in runs])
            folds.append(_Fold(question, [readings[run] for run in runs]))
        return cls(problem, portions, folds)

    @classmethod
    def from_start(cls, noise: NoiseModel) -> "Validation":
        """A single run from its own first readings, with nothing held out."""
        observations = noise.observations
        problem, pair = observations.problem, observations.without(noise.outliers)[0]
        domain, times = observations.domains[0], np.unique(observations.times)
        assert problem.start_axis is not None
        span = domain.lower[problem.start_axis], times[:_HORIZON][-1]
        pair, box = stretch(problem, pair, domain, span)
        readings = {name: pair.fields[name].values for name in observations.names}
        question = Question(Pairs((pair,), observations.pairs.source), [box])
        return cls(problem, [], [_Fold(question, [readings])])

    def refitted(self, estimated: Estimated) -> list[Law]:
        """For each fold, the law without it."""
        law, (low, high) = estimated.structure.law, estimated.structure.bounds

        def change(blocks: Sequence[np.ndarray]) -> np.ndarray:
            rows = with_prior(np.nan_to_num(np.vstack(blocks)), law.theta, law.prior)
            return step(rows, low - law.theta, high - law.theta)[0]

        # The step is measured from the one that all of the data gives, which is none at a fit's minimum.
        blocks = [estimated.rows(portion) for portion in self.portions]
        if len(blocks) == 1:
            changes = [change(blocks) - (0 if isinstance(estimated, Fit) else change([estimated.rows()]))]
        else:
            changes = [change([*blocks[:k], *blocks[k + 1 :]]) - change(blocks) for k in range(len(blocks))]
        return [law.with_theta(np.clip(law.theta + own, low, high)) for own in changes]

    def free_runs(
        self, model: Fitted, laws: Sequence[Law], tolerance: float, patient: bool = True
    ) -> FreeRuns:
        """Each fold is solved with its law.

        The error is `Model.score`'s, and at least one for a failed solve.
        """
        errors, failed = [], False
        for fold, law in zip(self.folds, laws):
            try:
                answers = list(
                    solved(replace(self._setup(model, law, tolerance), patient=patient), fold.question)
                )
            except InputError:  # The readings lack what a `= data` condition needs.
                return FreeRuns()
            for answer, readings in zip(answers, fold.readings):
                true = np.concatenate(list(readings.values()))
                predicted, seen = (
                    np.concatenate([answer.values[name] for name in readings]),
                    np.isfinite(true),
                )
                if rms(true[seen]):
                    error = rms((predicted - true)[seen]) / rms(true[seen])
                    errors.append(error if answer.converged else max(error, 1.0))
                    failed |= not answer.converged or error > _BLOWN_UP
        return FreeRuns(float(np.mean(errors)) if errors else None, failed)

    def _setup(self, model: Fitted, law: Law, tolerance: float) -> Setup:
        solver = replace(model.solver, tolerance=model.solver.tolerance or tolerance)
        bare = replace(
            model, problem=self.problem, law=law, covariance_root=np.zeros((len(law.theta), 0)), solver=solver
        )
        return replace(bare.setup(), glance=True)


def _forecast(noise: NoiseModel, pair: Pair) -> Validation | None:
    """The last quarter of a run, solved from the readings just before it."""
    observations = noise.observations
    problem, domain = observations.problem, observations.domains[0]
    if problem.start_axis is None or domain.cloud is not None:
        return None
    times, counts = np.unique(observations.times[noise.usable], return_counts=True)
    last = min(int(0.75 * len(times)), len(times) - 1) - 1
    if len(problem.axes) == 1:
        first = last - min(START_READINGS - 1, max(last // 5, 2 * sum(k for (k,) in problem.orders.values())))
    else:
        # A field sets out from a whole profile.
        first = last = int(np.flatnonzero(2 * counts[: last + 1] > counts.max()).max(initial=0))
    if min(first, last - 1) < 0:
        return None
    span = times[first], times[min(last + _HORIZON, len(times) - 1)]
    pair, box = stretch(problem, pair, domain, span)
    fields, readings = dict(pair.fields), {}
    for name in observations.names:
        later = ~within(problem, name, fields[name], (span[0], times[last]))
        readings[name] = np.where(later, fields[name].values, np.nan)
        if len(problem.axes) == 1:  # Elsewhere the solver reads only what its conditions name.
            fields[name] = Samples(fields[name].points, np.where(later, np.nan, fields[name].values))
    fold = _Fold(Question(Pairs((Pair(fields),), observations.pairs.source), [box]), [readings])
    return Validation(_restarted(problem), [Portion((0,), times[last])], [fold])


def _restarted(problem: Problem) -> Problem:
    """With `= data` for what each initial condition sets."""
    conditions = []
    for condition in problem.conditions:
        assert condition.place
        if problem.start_axis in dict(condition.place.pins):
            slots = {n: problem.slots[n] for n in condition.names if n in problem.slots}
            own = [name for name, slot in slots.items() if slot.field in problem.solution]
            name = max(own, key=lambda name: slots[name].orders[problem.start_axis or 0])
            condition = replace(condition, left=variable(name), right=variable(DATA))
        conditions.append(condition)
    return replace(problem, conditions=tuple(conditions))
