"""Which pairs are stepped together.

A step on a small mesh spends its time on calls, and not on arithmetic. A batch shares those calls, and the
mesh, the steps and their exponentials.
"""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from kpde.pairs.geometry import observed
from kpde.solvers.base import Question, Setup
from kpde.solvers.stepping.evolution import Evolution, obstacle
from kpde.solvers.stepping.exponential import suits

_STATE = 65_536
"""The most values in a batch at one time. A larger state would no longer fit the processor's cache."""
_PATH = 4_000_000
"""The most values in a batch at all times."""


def batches(setup: Setup, question: Question) -> Iterator[list[int]]:
    """The numbers of successive pairs that have Fourier modes, one domain, and values at the same points."""

    def layout(number: int) -> list[bytes]:
        domain, arrays = question.domains[number], []
        for samples in question.pairs[number].fields.values():
            arrays += [*samples.points.columns, np.isnan(samples.values)]
        return [array.tobytes() for array in (domain.lower, domain.upper, *arrays)]

    for _, alike in groupby(range(len(question.pairs)), layout):
        numbers = list(alike)
        most = _most_cases(setup, question, numbers[0]) if len(numbers) > 1 else 1
        yield from (part.tolist() for part in np.array_split(numbers, -(-len(numbers) // most)))


def _most_cases(setup: Setup, question: Question, number: int) -> int:
    problem, fields, domain = setup.problem, question.pairs[number].fields, question.domains[number]
    if obstacle(problem, domain) or not suits(evolution := Evolution(problem, domain), setup.law):
        return 1
    if not all(observed(samples).points.grid for samples in fields.values()):
        return 1
    asked = [evolution.frames(name, fields[name].points) for name in problem.solution]
    state = sum(len(frames.places[0]) for frames in asked)
    path = state * max(len(frames.times) for frames in asked)
    return max(min(_STATE // max(state, 256), _PATH // path), 1)
