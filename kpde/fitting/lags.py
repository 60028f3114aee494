"""The lags that are to be fitted: their bounds, and the values that a search draws them from."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kpde.errors import InputError
from kpde.fitting.noise import NoiseModel
from kpde.law import Law
from kpde.law.sites import memory_of
from kpde.pairs.data import Pairs
from kpde.pairs.geometry import Domain
from kpde.problem import Problem
from kpde.problem.structure import Range, has_data_condition

_POINTS = 80
"""Of a lag's grid. They lie a sample apart at first, and then ever further."""
_LONGEST = 0.25
"""Of the longest run. More would leave too little data that has a past."""


def with_lags_bounded(problem: Problem, pairs: Pairs) -> Problem:
    """No lag is negative. A solution field's is not below the step between readings unless the user says so,
    since the data cannot tell a shorter one from a derivative."""
    bounded = {}
    for name in problem.lag_constants:
        known, least = problem.constants[name], 0.0
        if name in feedback_lags(problem):
            steps = (np.diff(pair.fields[n].points.columns[0]) for pair in pairs for n in problem.measured)
            least = min((float(np.median(run_steps)) for run_steps in steps if len(run_steps)), default=0.0)
            least = min(least, known.high / 2, (known.guess or np.inf) / 2)
        bounded[name] = replace(known, low=known.low if known.low > 0 else least)
    return replace(problem, constants=problem.constants | bounded) if bounded else problem


def check_lags(problem: Problem, domains: Sequence[Domain]) -> None:
    """After a start from the data, a field's past is unknown for one lag. Some run must outlast that."""
    if not has_data_condition(problem):
        return
    longest = max(float(domain.widths[0]) for domain in domains)
    for name, slot in problem.delays.items():
        if slot.lag and slot.field in problem.solution:
            shortest = problem.constants[slot.lag.name].low if slot.lag.name else slot.lag.number
            if shortest >= longest:
                raise InputError(
                    f"{problem.source}: {name} reaches back {shortest:g} or more, and the longest run lasts "
                    f"{longest:g}, so no reading tests the equation. Check the lag's unit, or record longer."
                )


def feedback_lags(problem: Problem) -> set[str]:
    return {slot.lag.name for slot in problem.delays.values() if slot.lag and slot.field in problem.solution}


def unknown_past(problem: Problem, law: Law) -> float:
    """The time after a start from the data in which the readings only show a delayed field's past."""
    return memory_of(problem, law) if has_data_condition(problem) else 0.0


def with_held(problem: Problem, values: dict[str, float]) -> Problem:
    held = {
        name: Range(value, value, value, problem.constants[name].per_run) for name, value in values.items()
    }
    return replace(problem, constants=problem.constants | held)


def with_feedback_near(problem: Problem, lags: dict[str, float]) -> Problem:
    """A solution field's lag stays above half of its value here, or a poor law would slide down to none."""
    names = lags.keys() & feedback_lags(problem)
    ranges = {n: replace(problem.constants[n], low=max(problem.constants[n].low, lags[n] / 2)) for n in names}
    return replace(problem, constants=problem.constants | ranges)


def lag_grid(known: Range, noise: NoiseModel) -> np.ndarray:
    observations = noise.observations
    span = max(float(domain.widths[0]) for domain in observations.domains)
    step = span / max(max(rows.stop - rows.start for rows in runs) for runs in observations.rows.values())
    high = known.high if np.isfinite(known.high) else known.low + _LONGEST * span
    unit = min(8 * step, (high - known.low) / 8)
    return known.low + np.geomspace(unit, unit + high - known.low, _POINTS)[1:] - unit


def longest_lag(known: Range, noise: NoiseModel) -> float:
    """That a search tries."""
    return min(max(float(lag_grid(known, noise)[-1]), 2 * (known.guess or 0.0)), known.high)
