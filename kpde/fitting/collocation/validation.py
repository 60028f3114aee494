"""Judging a law by how well it solves training pairs."""

from collections.abc import Sequence

import numpy as np

from kpde.fitting.collocation.objective import smoothed_state
from kpde.law import Law
from kpde.smoothing.cases import TrainingCase
from kpde.solvers.collocation import Discretisation, iterate


def solve_error(
    present: Discretisation, cases: Sequence[TrainingCase], laws: Sequence[Law], to_beat: float = np.inf
) -> float:
    """The mean error when pair i is solved with law i, in rotation; infinite once it cannot be `to_beat`.

    A failed solve counts at least one. Solves set out from rest, as in prediction. An initial-value
    problem has only one solution, which prediction finds by marching, so here it may set out from the data.
    """
    problem, total, like = present.problem, 0.0, None
    unique = problem.start_axis is not None and len(problem.axes) == 1
    for i, case in enumerate(cases):
        law = laws[i % len(laws)]
        start = smoothed_state(present, case, law) if unique else None
        solution = iterate(start.system if start else present.system(case, law), start, 1e-9, like)
        with np.errstate(all="ignore"):
            error = np.linalg.norm(solution.read(case) - case.readings) / (np.linalg.norm(case.readings) or 1)
        total += float(error if solution.converged else max(1.0, np.nan_to_num(error, posinf=1.0)))
        like = solution.tangent if solution.converged else None
        if total > to_beat * len(cases):
            return np.inf
    return total / len(cases)
