"""Starting values for the lags that are to be fitted. Their misfit has many minima, so each is scanned."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kpde.errors import InputError
from kpde.fitting.matching import matched
from kpde.fitting.noise import NoiseModel
from kpde.fitting.transcriptions.base import SmoothedData
from kpde.law import constant_parts
from kpde.library.structure import Structure
from kpde.pairs.data import Pairs
from kpde.pairs.geometry import Domain
from kpde.parallel import parallel_map
from kpde.problem import Problem
from kpde.problem.structure import DATA, Range

_POINTS = 80
"""Of a scan. They lie a sample apart at first, and then ever further."""
_LONGEST = 0.25
"""Of the longest run. More would leave too little data that has a past."""
_MINIMA = 3
_AS_LIKELY = 0.3
"""Minima within this of the least log residual are kept, as those a period apart are."""


def with_lags_bounded(problem: Problem, pairs: Pairs) -> Problem:
    """No lag is negative. A solution field's is not below the step between readings unless the user says so,
    since the data cannot tell a shorter one from a derivative."""
    bounded = {}
    for name in problem.lag_constants:
        known, least = problem.constants[name], 0.0
        if name in _of_feedback(problem):
            steps = (np.diff(pair.fields[n].points.columns[0]) for pair in pairs for n in problem.measured)
            least = min((float(np.median(own)) for own in steps if len(own)), default=0.0)
            least = min(least, known.high / 2, (known.guess or np.inf) / 2)
        bounded[name] = replace(known, low=known.low if known.low > 0 else least)
    return replace(problem, constants=problem.constants | bounded) if bounded else problem


def check_lags(problem: Problem, domains: Sequence[Domain]) -> None:
    """After a start from the data, a field's past is unknown for one lag. Some run must outlast that."""
    if not any(DATA in condition.names for condition in problem.conditions):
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


def _of_feedback(problem: Problem) -> set[str]:
    return {slot.lag.name for slot in problem.delays.values() if slot.lag and slot.field in problem.solution}


def with_held(problem: Problem, values: dict[str, float]) -> Problem:
    held = {
        name: Range(value, value, value, problem.constants[name].per_run) for name, value in values.items()
    }
    return replace(problem, constants=problem.constants | held)


def with_feedback_near(problem: Problem, lags: dict[str, float]) -> Problem:
    """A solution field's lag stays above half of its value here, or a poor law would slide down to none."""
    names = lags.keys() & _of_feedback(problem)
    ranges = {n: replace(problem.constants[n], low=max(problem.constants[n].low, lags[n] / 2)) for n in names}
    return replace(problem, constants=problem.constants | ranges)


def lag_grid(known: Range, noise: NoiseModel) -> np.ndarray:
    observations = noise.observations
    span = max(float(domain.widths[0]) for domain in observations.domains)
    step = span / max(max(rows.stop - rows.start for rows in runs) for runs in observations.rows.values())
    high = known.high if np.isfinite(known.high) else known.low + _LONGEST * span
    unit = min(8 * step, (high - known.low) / 8)
    return known.low + np.geomspace(unit, unit + high - known.low, _POINTS)[1:] - unit


def likely_lags(flexible: Structure, data: SmoothedData, noise: NoiseModel) -> list[dict[str, float]]:
    """The lags without a guess at which this law best matches the smoothed data, the likeliest first.

    One is scanned at a time, with the others held at their best so far.
    """
    problem = flexible.problem
    names = [name for name in problem.lag_constants if problem.constants[name].guess is None]
    values = {name: float(flexible.law.theta[k]) for name, k in flexible.law.constants.items()}

    def cost(lags: dict[str, float]) -> float:
        start = replace(flexible, problem=with_held(problem, lags), constants=constant_parts(values | lags))
        return matched(data, start, steps=3, rough=True)[0]

    found = [{name: float(lag_grid(problem.constants[name], noise)[0]) for name in names}]
    for name in names * min(len(names), 2):
        options = [found[0] | {name: float(lag)} for lag in lag_grid(problem.constants[name], noise)]
        costs = np.array(parallel_map(cost, options))
        minima = np.flatnonzero((costs <= np.r_[np.inf, costs[:-1]]) & (costs <= np.r_[costs[1:], np.inf]))
        if name in _of_feedback(problem) and len(minima) > 1:
            minima = minima[minima > 0]  # As L shrinks, u_t = (u − u(t − L))/L holds for any data.
        found = [
            options[k]
            for k in sorted(minima, key=costs.__getitem__)
            if costs[k] <= costs[minima].min() + _AS_LIKELY
        ]
    return found[:_MINIMA]
