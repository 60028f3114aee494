"""Judging a law by how well it solves training pairs."""

from collections.abc import Sequence

import numpy as np

from kpde.law import Law
from kpde.smoothing.cases import Case
from kpde.solvers.collocation import Engine, Solution
from kpde.solvers.collocation.engine import Field
from kpde.solvers.collocation.windows import marches


def _distance(field: Field, case: Case) -> float:
    """From the observed solution, relative to its size."""
    misses = [field(name, seen.points) - seen.values for name, seen in case.observed.items()]
    size = np.linalg.norm(np.concatenate([seen.values for seen in case.observed.values()]))
    return float(np.linalg.norm(np.concatenate(misses)) / (size or 1.0))


def roughness(case: Case) -> float:
    """The relative error of the smoothed solution, which is about the least that a law can reach."""
    return _distance(lambda name, points: case.smoothed[name].at(points, [0] * len(points.columns)), case)


def _relative_error(solution: Solution, case: Case) -> float:
    """A failed solve counts at least one."""
    error = _distance(solution.at, case)
    return error if solution.converged else max(1.0, np.nan_to_num(error, posinf=1.0))


def solve_error(engine: Engine, cases: Sequence[Case], laws: Sequence[Law], to_beat: float = np.inf) -> float:
    """The mean error when pair i is solved with law i, in rotation; infinite once it cannot be `to_beat`.

    Solves set out from rest, as in prediction. An initial-value problem has only one solution, which
    prediction finds by marching, so here it may set out from the data.
    """
    total, unique = 0.0, marches(engine.problem)
    for i, case in enumerate(cases):
        law = laws[i % len(laws)]
        start = engine.smoothed(case, law) if unique else None
        total += _relative_error(engine.solve(case, law, start, persist=False), case)
        if total > to_beat * len(cases):
            return np.inf
    return total / len(cases)
