"""Fields that evolve from a given start, learned as a map from each frame to the next and then rolled out."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from kpde.baselines.layout import USE_A_LEARNER, Operator
from kpde.errors import InputError
from kpde.pairs.data import Pair, Pairs, Points, Prediction, Samples
from kpde.problem import Problem
from kpde.problem.structure import DATA

Frames = Mapping[str, Samples]


def evolves(problem: Problem) -> bool:
    """Whether the first frame of the measured fields, and forcing that is steady, decide all later ones."""
    *space, time = problem.axes
    given = [condition for condition in problem.conditions if DATA in condition.names]
    return (
        bool(space)
        and problem.start_axis == len(space)
        and all(c.place and [axis for axis, _ in c.place.pins] == [len(space)] for c in given)
        and {name for condition in given for name in condition.names} == {DATA, *problem.measured}
        and all(problem.solution[name] == tuple(problem.axes) for name in problem.measured)
        and all(time not in axes for axes in problem.forcing.values())
    )


@dataclass(frozen=True, eq=False)
class Steps:
    """The steps between frames as the pairs of a `problem` without time, record by record.

    A step's inputs are its frame and the forcing. Its output is the next frame, or its `increment` if those
    are the smaller in the training records.
    """

    problem: Problem
    interval: float
    increment: bool

    def pairs(self, records: Pairs) -> Pairs:
        steps = []
        for record in records:
            frames = self.frames(record, records.source)
            for now, then in pairwise(frames):
                outputs = {
                    name: Samples(own.points, own.values - now[name].values) if self.increment else own
                    for name, own in then.items()
                }
                steps.append(self.pair(record, now, outputs))
        return Pairs(tuple(steps), f"the steps of {records.source}")

    def pair(self, record: Pair, frame: Frames, outputs: Frames) -> Pair:
        forcing = {name: record.fields[name] for name in self.problem.forcing if name in record.fields}
        return Pair({**forcing, **{_before(name): own for name, own in frame.items()}, **outputs})

    def frames(self, record: Pair, source: str) -> list[Frames]:
        columns = {}
        for name in self.problem.solution:
            points, values = record.fields[name].points, record.fields[name].values
            if not points.grid or not np.allclose(np.diff(points.columns[-1]), self.interval, 1e-4, 0):
                raise InputError(
                    f"{source}: a network steps from frame to frame, so '{name}' must be on a grid whose "
                    f"times are all {self.interval:g} apart. Resample it, or use {USE_A_LEARNER}."
                )
            space = Points(points.columns[:-1])
            columns[name] = [Samples(space, frame) for frame in values.reshape(space.size, -1).T]
        return [dict(zip(columns, frame)) for frame in zip(*columns.values())]


def read_steps(problem: Problem, records: Pairs) -> Steps:
    *space, _ = problem.axes
    fields = dict.fromkeys(problem.measured, tuple(space))
    times = records[0].fields[problem.measured[0]].points.columns[-1]
    if len(times) < 2:
        raise InputError(f"{records.source}: a network needs two frames or more in each record.")
    arrays = [record.fields[name] for record in records for name in fields]
    frames = [own.values.reshape(-1, own.points.shape[-1]) for own in arrays]
    increment = sum(np.sum(np.diff(own) ** 2) - np.sum(own[:, 1:] ** 2) for own in frames) < 0
    stepping = Problem(
        axes={axis: problem.axes[axis] for axis in space},
        solution=fields,
        forcing={_before(name): axes for name, axes in fields.items()} | problem.forcing,
        periodic=problem.periodic,
    )
    return Steps(stepping, float(times[1] - times[0]), bool(increment))


@dataclass(frozen=True, eq=False)
class Rollout:
    """A trained step, applied again and again."""

    steps: Steps
    step: Operator

    @property
    def hyperparameters(self) -> dict[str, Any]:
        return self.step.hyperparameters | {"increment": self.steps.increment}

    def predict(self, pairs: Pairs) -> Prediction:
        """Of the solutions in `pairs`, only the first frame is read. A failed step repeats its frame."""
        frames = [self.steps.frames(record, pairs.source) for record in pairs]
        histories, finite = [[each[0]] for each in frames], [True] * len(pairs)
        for done in range(1, max(map(len, frames), default=0)):
            # The network steps all records at once, which is quicker than one by one.
            going = [k for k, each in enumerate(frames) if done < len(each)]
            asked = tuple(self.steps.pair(pairs[k], histories[k][-1], histories[k][-1]) for k in going)
            found = self.step.predict(Pairs(asked, pairs.source))
            for k, outputs, converged in zip(going, found.values, found.converged):
                now, finite[k] = histories[k][-1], finite[k] and converged
                then = {
                    name: Samples(
                        now[name].points, now[name].values + output if self.steps.increment else output
                    )
                    for name, output in outputs.items()
                }
                histories[k].append(then if finite[k] else now)
        values = tuple(
            {name: np.stack([frame[name].values for frame in history], axis=1).ravel() for name in history[0]}
            for history in histories
        )
        return Prediction(values, tuple(finite))


def _before(name: str) -> str:
    return f"{name} before the step"
