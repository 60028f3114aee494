"""The held-out error: that of free runs, through the solver, on data that the law was not fitted to.

With several runs, each fold of them is held out in turn. With one, its last quarter is, or each quarter in
turn. The law is fitted again without that data by one Gauss–Newton step, as in approximate leave-one-out
(Rad and Maleki, 2020), and is then solved as it would be for a user. Its terms stay those that were chosen
on all of the data.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from kpde.budget import checkpoint
from kpde.errors import InputError
from kpde.fitting.estimate import Fit
from kpde.fitting.noise import NoiseModel
from kpde.fitting.observations import Observations, Portion
from kpde.fitting.result import Estimated
from kpde.law import Law
from kpde.law.sites import memory_of
from kpde.model.fitted import Fitted
from kpde.model.prediction import solved
from kpde.numerics.linalg import rms
from kpde.numerics.minimiser import step, with_prior
from kpde.numerics.regression import FOLDS
from kpde.pairs.data import Pair, Pairs, Points, Samples
from kpde.pairs.geometry import Domain, embedded, observed
from kpde.pairs.stretches import stretch, within
from kpde.problem import Problem
from kpde.problem.expression import variable
from kpde.problem.structure import DATA
from kpde.smoothing.signals import Signal
from kpde.solvers.base import Question, Setup
from kpde.solvers.ode.readings import start_readings
from kpde.trust.misfit import FreeRun

_SOLVED = (12, 4)
"""The most runs that are solved: on one axis, and on several."""
_BLOWN_UP = 4.0
"""A relative error that no chaos explains, since the solution has left the range of the data."""
_LEAST_IN_A_PROFILE = 4
"""Sensors along an axis of space: as many as a cubic needs."""
HORIZON = 2000
"""The most instants in a single run's forecasts. They fix its error to a few percent."""

Signals = Sequence[Mapping[str, Signal]]


class FreeRuns(NamedTuple):
    """The mean relative error of some solves, whether any `failed` or blew up, and what they `predicted`.

    That has a value for each row of the observations, or NaN, and so has the answers' `scatter`. All is None
    if they cannot be set up.
    """

    error: float | None = None
    failed: bool = False
    predicted: np.ndarray | None = None
    scatter: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class _Fold:
    """What the law is fitted to, and what is held out, as the solver is asked it.

    `rows` has, for each pair of the question and each of its points, the observation to compare with, or −1.
    """

    kept: Sequence[Portion]
    question: Question
    rows: Sequence[Mapping[str, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Validation:
    problem: Problem
    noise: NoiseModel
    folds: Sequence[_Fold]

    @classmethod
    def of(
        cls, noise: NoiseModel, signals: Signals, memory: float = 0.0, every_quarter: bool = False
    ) -> "Validation | None":
        """None if nothing can be held out. `memory` is the past that a delayed field needs."""
        observations = noise.observations
        problem, pairs = observations.problem, observations.without(noise.outliers)
        if len(pairs) == 1:
            quarters = range(FOLDS) if every_quarter and len(problem.axes) == 1 else [FOLDS - 1]
            horizon, restart = HORIZON // len(quarters), _can_restart(problem, pairs[0])
            folds = [_quarter(noise, pairs[0], signals, k, memory, horizon, restart) for k in quarters]
            if not any(folds):
                return None
            return cls(_restarted(problem) if restart else problem, noise, list(filter(None, folds)))
        portions = [Portion(tuple(range(k, len(pairs), FOLDS))) for k in range(min(FOLDS, len(pairs)))]
        rows, by_runs = observations.by_run(np.arange(len(observations.values))), []
        tested = np.unique(observations.runs[noise.usable])[: _SOLVED[len(problem.axes) > 1]]
        for portion in portions:
            runs = [run for run in portion.runs if run in tested]
            question = Question(pairs, observations.domains, signals=signals).part(runs)
            kept = [other for other in portions if other != portion]
            by_runs.append(_Fold(kept, question, [rows[run] for run in runs]))
        return cls(problem, noise, by_runs)

    @property
    def can_choose(self) -> bool:
        """Whether there is enough to rank laws by: several runs, or a few instants in each quarter of one."""
        observations = self.noise.observations
        return (
            len(observations.pairs) > 1 or len(np.unique(observations.times[self.noise.usable])) >= 2 * FOLDS
        )

    def fold_numbers(self) -> np.ndarray:
        """For each row of the observations, the fold that holds it out, or −1."""
        numbers = np.full(len(self.noise.observations.values), -1)
        for number, fold in enumerate(self.folds):
            rows = np.concatenate([np.empty(0, int), *(r for pair in fold.rows for r in pair.values())])
            numbers[rows[rows >= 0]] = number
        return numbers

    def refitted(self, estimated: Estimated) -> list[Law]:
        """For each fold, the law without it."""
        structure, rows = estimated.structure, cache(estimated.rows)
        law, (low, high) = structure.law, structure.bounds.copy()
        for _, span in law.effects.values():  # A run's own constants are no part of what is tested.
            low[span] = high[span] = law.theta[span]

        def change(blocks: Sequence[np.ndarray]) -> np.ndarray:
            checkpoint()
            stacked = with_prior(np.nan_to_num(np.vstack(blocks)), law.theta, law.prior)
            return step(stacked, low - law.theta, high - law.theta, ties=structure.ties)[0]

        # The step is measured from the one that all of the data gives, which is none at a fit's minimum.
        whole: np.ndarray | float = 0.0
        if len(self.noise.observations.pairs) > 1:
            whole = change(
                [rows(part) for part in dict.fromkeys(p for fold in self.folds for p in fold.kept)]
            )
        elif not isinstance(estimated, Fit):
            whole = change([estimated.rows()])
        changes = (change([rows(portion) for portion in fold.kept]) - whole for fold in self.folds)
        return [law.with_theta(np.clip(law.theta + shift, low, high)) for shift in changes]

    def free_runs(
        self,
        model: Fitted,
        laws: Sequence[Law],
        tolerance: float,
        patient: bool = True,
        by_paths: bool = False,
    ) -> FreeRuns:
        """Each fold is solved with its law.

        The error is `Model.score`'s, and at least one for a failed solve.
        """
        readings = np.where(self.noise.usable, self.noise.observations.values, np.nan)
        errors, failed = [], False
        predicted, scatter = np.full((2, len(readings)), np.nan)
        for fold, law in zip(self.folds, laws):
            bare = replace(
                model, problem=self.problem, law=law, covariance_root=np.zeros((len(law.theta), 0))
            )
            try:
                answers = list(
                    solved(
                        replace(_setup(bare, tolerance), patient=patient, by_paths=by_paths), fold.question
                    )
                )
            except InputError:  # The readings lack what a `= data` condition needs.
                return FreeRuns()
            for answer, field_rows in zip(answers, fold.rows):
                rows = np.concatenate(list(field_rows.values()))
                values = np.concatenate([answer.values[name] for name in field_rows])
                seen = (rows >= 0) & np.isfinite(readings[rows])
                predicted[rows[seen]], true = values[seen], readings[rows[seen]]
                if answer.scatter:
                    scatter[rows[seen]] = np.concatenate([answer.scatter[name] for name in field_rows])[seen]
                if rms(true):
                    error = rms(values[seen] - true) / rms(true)
                    errors.append(error if answer.converged else max(error, 1.0))
                    failed |= not answer.converged or error > _BLOWN_UP
        return (
            FreeRuns(float(np.mean(errors)), failed, predicted, scatter)
            if errors
            else FreeRuns(failed=failed)
        )


def from_start(
    model: Fitted, noise: NoiseModel, signals: Signals, tolerance: float, horizon: int
) -> FreeRun | None:
    """The first run from its own first readings, for so many instants. None if those do not suffice.

    A whole run of an ordinary equation without inputs goes on for as long again.
    """
    observations, problem = noise.observations, model.problem
    assert problem.start_axis is not None
    whole, domain = observations.without(noise.outliers)[0], observations.domains[0]
    times = np.unique(observations.times[noise.usable & (observations.runs == 0)])
    if len(times) < 2:
        return None
    span = domain.lower[problem.start_axis], times[:horizon][-1]
    pair, box = stretch(problem, whole, domain, span)
    if ordinary := len(problem.axes) == 1:
        count = _given(problem, times, 0, memory_of(problem, model.law))
        pair = _withheld(problem, pair, (span[0], times[min(count, len(times) - 1) - 1]))
        if len(times) <= horizon and not any(problem.forcing.values()):
            pair, box = _doubled(problem, pair, box)
    else:
        model = replace(model, covariance_root=model.covariance_root[:, :0])
    try:
        setup = replace(_setup(model, tolerance), glance=not ordinary)
        answer = next(
            solved(setup, Question(Pairs((pair,), observations.pairs.source), [box], signals=signals[:1]))
        )
    except InputError:
        return None
    values, deviations, reach = {}, {}, 0.0
    for name in observations.names:
        rows = within(problem, name, whole.fields[name], span)
        values[name], deviations[name] = np.full((2, len(rows)), np.nan)
        values[name][rows] = answer.values[name][: rows.sum()]
        deviations[name][rows] = answer.variance[name][: rows.sum()] ** 0.5
        readings = observations.values[observations.fields[name]][noise.usable[observations.fields[name]]]
        beyond = max(readings.min() - answer.values[name].min(), answer.values[name].max() - readings.max())
        reach = max(reach, beyond / max(np.ptp(readings), noise.spreads[name]))
    return FreeRun(values, deviations, answer.converged, float(reach))


def _setup(model: Fitted, tolerance: float) -> Setup:
    solver = replace(model.solver, tolerance=model.solver.tolerance or tolerance)
    return replace(replace(model, solver=solver).setup(), glance=True)


def _given(problem: Problem, times: np.ndarray, first: int, memory: float) -> int:
    """How many instants, from the `first` on, a forecast is started from."""
    return start_readings(problem, len(times)) + int(np.searchsorted(times[first:], times[first] + memory))


def _withheld(problem: Problem, pair: Pair, given: tuple[float, float]) -> Pair:
    """Without the solution's values outside this span."""
    fields = dict(pair.fields)
    for name in problem.solution:
        kept = within(problem, name, fields[name], given)
        fields[name] = Samples(fields[name].points, np.where(kept, fields[name].values, np.nan))
    return Pair(fields)


def _doubled(problem: Problem, pair: Pair, box: Domain) -> tuple[Pair, Domain]:
    fields, later = dict(pair.fields), box.upper[0] + box.widths[0] * np.linspace(0, 1, 51)[1:]
    for name in problem.solution:
        times = np.r_[fields[name].points.columns[0], later]
        fields[name] = Samples(Points((times,)), np.r_[fields[name].values, np.nan * later])
    return Pair(fields), Domain(box.lower, later[-1:])


def _can_restart(problem: Problem, pair: Pair) -> bool:
    """Whether the readings at one instant give a state to set out from. A few sensors give no profile."""
    fields = [observed(embedded(problem, name, pair.fields[name])) for name in problem.measured]
    return all(
        len(np.unique(field.points.columns[axis])) >= _LEAST_IN_A_PROFILE
        for field in fields
        for axis in range(len(problem.axes))
        if axis != problem.start_axis
    )


def _quarter(
    noise: NoiseModel, pair: Pair, signals: Signals, k: int, memory: float, horizon: int, restart: bool
) -> _Fold | None:
    """A quarter of a run, solved from the readings just before it, or without `restart` from the run's start.

    The first quarter has only its own readings to start from.
    """
    observations = noise.observations
    problem, domain = observations.problem, observations.domains[0]
    if problem.start_axis is None:
        return None
    times, counts = np.unique(observations.times[noise.usable], return_counts=True)
    begin, end = (len(times) * edge // FOLDS for edge in (k, k + 1))
    if len(problem.axes) > 1:
        # A field sets out from a whole profile.
        first = last = int(np.flatnonzero(2 * counts[:begin] > counts.max()).max(initial=0))
    else:
        count = _given(problem, times, begin, memory)
        first = max(begin - count, 0)
        last = first + count - 1 if not k else begin - 1
    if last < 1 or last + 1 >= end:
        return None
    start = times[first] if restart else domain.lower[problem.start_axis]
    span = start, times[min(last + horizon, end - 1)]
    kept = [Portion((0,), until=times[min(last, begin - 1)])] * bool(k)
    kept += [Portion((0,), since=times[min(end, len(times) - 1)])] * (end < len(times))
    rows = {name: _rows(observations, name, span, times[last]) for name in observations.names}
    pair, box = stretch(problem, pair, domain, span)
    if len(problem.axes) == 1:  # Elsewhere the solver reads only what its conditions name.
        pair = _withheld(problem, pair, (span[0], times[last]))
    return _Fold(
        kept, Question(Pairs((pair,), observations.pairs.source), [box], signals=signals[:1]), [rows]
    )


def _rows(observations: Observations, name: str, span: tuple[float, float], after: float) -> np.ndarray:
    """A field's rows within a span of the only run, with −1 for those that are not after this time."""
    rows = np.arange(len(observations.values))[observations.fields[name]]
    times = observations.times[rows]
    return np.where(times > after, rows, -1)[(times >= span[0]) & (times <= span[1])]


def _restarted(problem: Problem) -> Problem:
    """With `= data` for what each initial condition sets. For an ODE, that is each of its states."""
    if problem.is_initial_value:
        (axis,) = problem.axes
        names = (
            f"{name}_{axis * k}" if k else name for name, (m,) in problem.orders.items() for k in range(m)
        )
        starts = (
            replace(c, left=variable(n), right=variable(DATA)) for c, n in zip(problem.conditions, names)
        )
        return replace(problem, conditions=tuple(starts))
    conditions = []
    for condition in problem.conditions:
        assert condition.place
        if problem.start_axis in dict(condition.place.pins):
            slots = {n: problem.slots[n] for n in condition.names if n in problem.slots}
            of_solution = [name for name, slot in slots.items() if slot.field in problem.solution]
            name = max(of_solution, key=lambda name: slots[name].orders[problem.start_axis or 0])
            condition = replace(condition, left=variable(name), right=variable(DATA))
        conditions.append(condition)
    return replace(problem, conditions=tuple(conditions))
