"""Which of a pair's readings a solve may use to find its initial state."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from kpde.law.sites import memory_of
from kpde.numerics.noise import Noise
from kpde.pairs.data import Pair
from kpde.pairs.geometry import Domain, asked_points
from kpde.problem import Problem
from kpde.problem.structure import DATA
from kpde.solvers.base import Setup

START_READINGS = 50
"""The most instants that go into the start of a record whose solution is given throughout."""
_CLEAR = 4.0
"""Standard deviations from zero, within which a start is lost in the noise."""
_RISEN = 25.0
"""Those at which a reading fixes the size of such a start, to a few percent."""


@dataclass(frozen=True, eq=False)
class GivenReadings:
    """`values` has a row for each of the `times` and a column for each solution field, with NaN for a gap."""

    times: np.ndarray
    values: np.ndarray

    @property
    def count(self) -> int:
        return int(np.count_nonzero(np.isfinite(self.values)))

    def first(self, instants: int) -> "GivenReadings":
        return GivenReadings(self.times[:instants], self.values[:instants])

    def of_field(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        seen = np.isfinite(self.values[:, k])
        return self.times[seen], self.values[seen, k]


def given_readings(problem: Problem, pair: Pair, domain: Domain) -> GivenReadings:
    columns = {}
    for name in problem.measured:
        samples = pair.fields[name]
        seen = np.isfinite(samples.values) & domain.holds(asked_points(problem, name, samples.points))
        columns[name] = (
            samples.points.columns[0][seen].clip(domain.lower[0], domain.upper[0]),
            samples.values[seen],
        )
    times = np.unique(np.concatenate([t for t, _ in columns.values()]))
    values = np.full((len(times), len(problem.solution)), np.nan)
    for name, (t, column) in columns.items():
        values[np.searchsorted(times, t), list(problem.solution).index(name)] = column
    return GivenReadings(times, values)


def start_readings(problem: Problem, instants: int) -> int:
    """How many of a record's first instants fix its initial state."""
    states = sum(order for (order,) in problem.orders.values())
    return min(max(instants // 10, 2 * states + 1), START_READINGS)


def usable_instants(setup: Setup, pair: Pair, given: GivenReadings, needed: bool) -> int:
    """All that are given ahead of a forecast. Of a whole solution, which is a test's, only the first.

    That is one instant, or a few if more are `needed` or the record is long, and the lag of a delayed field.
    """
    problem, times = setup.problem, given.times
    if not len(times) or times[-1] < max(
        pair.fields[name].points.columns[0][-1] for name in problem.solution
    ):
        return len(times)
    count = start_readings(problem, len(times)) if needed or len(times) >= 10 * START_READINGS else 1
    return count + int(np.searchsorted(times, times[0] + memory_of(problem, setup.law)))


def instants_to_emerge(problem: Problem, noise: Mapping[str, Noise], given: GivenReadings) -> int:
    """Until each field whose `= data` start is lost in its noise has risen well out of it, or halfway to
    its peak. Growth from there depends on a value that no one reading shows."""
    count = 0
    for k, name in enumerate(problem.solution):
        t, values = given.of_field(k)
        from_data = any(DATA in c.names and name in c.names for c in problem.conditions)
        if from_data and name in noise and len(t):
            clearance = abs(values) / (noise[name].deviations(0.0) or np.inf)
            if clearance[0] < _CLEAR < clearance.max() / 2:
                risen = t[np.argmax(clearance > min(_RISEN, clearance.max() / 2))]
                count = max(count, 1 + int(np.searchsorted(given.times, risen)))
    return count
