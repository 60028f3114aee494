"""Step (i) without the wild readings, which would bend the smoother and every derivative with it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kpde.fitting.base import Training
from kpde.numerics.noise import wild
from kpde.pairs.data import Pairs, Samples
from kpde.pairs.geometry import asked_points
from kpde.smoothing.cases import TrainingCase, training_cases

_PASSES = 5
"""A large wild value hides smaller ones, which show in a later pass."""
_GROSS = 0.02
"""The least relative spread against which the smoother's misses are judged. Refinement finds the rest."""

Marks = list[dict[str, np.ndarray]]
"""For each pair and measured field, a mask over its values."""


def outliers(misses: np.ndarray, values: np.ndarray, sizes: np.ndarray, least: float) -> np.ndarray:
    """The misses that are wild whether the noise is even, follows a pair's size, or grows with the value."""
    scales = (np.full(len(sizes), np.median(sizes)), sizes, np.hypot(values, 0.1 * sizes))
    return np.all([wild(misses / scale, least) for scale in scales], axis=0)


def screened(training: Training) -> tuple[list[TrainingCase], Marks]:
    """The cases, and the readings that they lack.

    Each pass judges all readings anew, so one that was only a wild value's neighbour comes back.
    """
    problem, given = training.problem, training.pairs
    marks = [{name: _fills(pair.fields[name].values) for name in problem.measured} for pair in given]
    for left in reversed(range(_PASSES)):
        cases = training_cases(problem, _without(given, marks), training.domains, training.smoother)
        found = _marked(training, cases) if left else marks
        if all(np.array_equal(new[name], old[name]) for new, old in zip(found, marks) for name in old):
            break
        marks = found
    return cases, marks


def _fills(values: np.ndarray) -> np.ndarray:
    """A number that stands for "no reading", far beyond all others. The smoother would follow a run of it."""
    seen = np.isfinite(values)
    far = np.where(seen, abs(values - np.median(values[seen])) if seen.any() else 0.0, 0.0)
    extreme = far == far.max()
    others = far[seen & ~extreme]
    return extreme & (len(others) > 8 and far.max() > 30 * others.max() > 0)


def _without(pairs: Pairs, marks: Marks) -> Pairs:
    def cleared(samples: Samples, mark: np.ndarray) -> Samples:
        return Samples(samples.points, np.where(mark, np.nan, samples.values))

    fields = ({n: cleared(pair.fields[n], m) for n, m in mark.items()} for pair, mark in zip(pairs, marks))
    return Pairs(tuple(replace(p, fields={**p.fields, **own}) for p, own in zip(pairs, fields)), pairs.source)


def _marked(training: Training, cases: Sequence[TrainingCase]) -> Marks:
    problem, marks = training.problem, [dict[str, np.ndarray]() for _ in cases]
    for name in problem.measured:
        columns = []
        for pair, case in zip(training.pairs, cases):
            given, smoothed = pair.fields[name], case.smoothed[name]
            points = asked_points(problem, name, given.points)
            values = smoothed.at(points, [0] * len(problem.axes))
            misses = np.where(case.domain.holds(points), given.values - values, np.nan)
            columns.append([misses, values, np.full(len(values), smoothed.size or 1.0)])
        misses, values, sizes = np.hstack(columns)
        seen = np.isfinite(misses)
        seen[seen] = outliers(misses[seen], values[seen], sizes[seen], _GROSS)
        ends = np.cumsum([len(own[0]) for own in columns])[:-1]
        for mark, pair, own in zip(marks, training.pairs, np.split(seen, ends)):
            # A sensor that drops out repeats one number, and the smoother misses only the ends of that run.
            runs = np.cumsum(np.r_[True, np.diff(pair.fields[name].values) != 0])
            mark[name] = np.isin(runs, runs[own])
    return marks
