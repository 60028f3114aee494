"""Jumps of the state, at the times and in the amounts that a pair's forcing gives."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from kpde.errors import InputError
from kpde.pairs.data import Pair, Samples
from kpde.pairs.geometry import Domain
from kpde.problem import Problem


@dataclass(frozen=True, eq=False)
class Jump:
    """The problem's event `number` at one time, with the values of the forcing that it names."""

    time: float
    number: int
    inputs: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class EventSeries:
    """One event at many `times`. Each of the `amounts` has a value for each time, or one for all."""

    number: int
    times: np.ndarray
    amounts: Mapping[str, np.ndarray | float]


def jumps_of(problem: Problem, pair: Pair, domain: Domain) -> list[Jump]:
    """In order of time, and then as the problem lists them. One at the very end would change nothing."""
    found = []
    for number, event in enumerate(problem.events):
        names = [name for name in event.right.names() if name in problem.forcing]
        for name in set(names) - pair.fields.keys():
            raise InputError(f"{name} gives the times of an event. Give it as an array, with 0 for none.")
        fields = {name: pair.fields[name] for name in names}
        fixed = {name: float(s.values[0]) for name, s in fields.items() if not s.points.columns}
        series = {name: _by_time(s) for name, s in fields.items() if s.points.columns}
        for time in {time for by_time in series.values() for time in by_time if any(by_time[time])}:
            if domain.lower[0] <= time < domain.upper[0]:
                rows = _rows_at(time, series)
                found += [Jump(time, number, fixed | inputs) for inputs in rows if any(inputs.values())]
    return sorted(found, key=lambda jump: (jump.time, jump.number))


def _by_time(samples: Samples) -> dict[float, list[float]]:
    """The values at each time, a row of the file at a time. An empty cell is zero."""
    entries, found = samples.entries, dict[float, list[float]]()
    times = samples.points.columns[0][entries.places]
    for time, value in zip(times.tolist(), np.nan_to_num(entries.values).tolist()):
        found.setdefault(time, []).append(value)
    return found


def _rows_at(time: float, series: Mapping[str, Mapping[float, list[float]]]) -> list[dict[str, float]]:
    """Each row is an event of its own, so that an amount such as dose*weight takes both from the same row.

    A forcing that is given only once at this time has that value in every row.
    """
    columns = {name: by_time.get(time, [0.0]) for name, by_time in series.items()}
    if all(np.count_nonzero(values) <= 1 for values in columns.values()):
        return [{name: sum(values) for name, values in columns.items()}]
    count = max(map(len, columns.values()))
    return [
        {name: values[min(row, len(values) - 1)] for name, values in columns.items()} for row in range(count)
    ]
