"""The one table of observations. Predictions, weights and outliers are arrays with the same rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kpde.fitting.zeros import fixed_at_zero
from kpde.law.law import spans
from kpde.pairs.data import Pairs, Samples
from kpde.pairs.geometry import Domain, asked_points
from kpde.problem import Problem
from kpde.problem.structure import RELATIVE_NOISES


@dataclass(frozen=True)
class Portion:
    """Some of the data: these runs, from the time `since` to the time `until`."""

    runs: tuple[int, ...]
    until: float = np.inf
    since: float = -np.inf

    def holds(self, runs: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.isin(runs, self.runs) & (times >= self.since) & (times <= self.until)


class Observations:
    """A row for each point of each measured field: one field after another, and in it one run after another.

    Attributes:
        names: The fields that have any reading.
        values: The readings. They are NaN where there is none, outside a run's domain, and where a relative
            noise gives them no meaning. Replicates have their mean.
        fields: The rows of each field.
        rows: The rows of each field in each run, which follow that run's `Samples`.
    """

    def __init__(self, problem: Problem, pairs: Pairs, domains: Sequence[Domain]) -> None:
        self.problem, self.pairs, self.domains = problem, pairs, domains
        given = {name: [self._counted(name, run) for run in range(len(pairs))] for name in problem.measured}
        self.names = [name for name, runs in given.items() if any(np.isfinite(v).any() for v in runs)]
        blocks = [values for name in self.names for values in given[name]]
        self.values = np.concatenate([np.empty(0), *blocks])
        every = iter(spans([len(values) for values in blocks]))
        self.rows = {name: [next(every) for _ in pairs] for name in self.names}
        self.fields = {name: slice(rows[0].start, rows[-1].stop) for name, rows in self.rows.items()}

    def _counted(self, name: str, run: int) -> np.ndarray:
        """A reading of zero has no relative error, and nor has one of a solution that is fixed at zero.

        The zeros of a field that is `absent` stay, since they say where it starts.
        """
        problem, pair, domain = self.problem, self.pairs[run], self.domains[run]
        values, kind = pair.fields[name].values, problem.noise.get(name)
        counted = domain.holds(asked_points(problem, name, pair.fields[name].points))
        if kind in RELATIVE_NOISES and np.nan_to_num(values).any():
            counted &= ~fixed_at_zero(problem, pair, domain, name)
            if kind == "proportional":
                counted &= values != 0
        return np.where(counted, values, np.nan)

    @cached_property
    def runs(self) -> np.ndarray:
        """The run of each row."""
        sizes = [rows.stop - rows.start for name in self.names for rows in self.rows[name]]
        return np.repeat(np.tile(np.arange(len(self.pairs)), len(self.names)), sizes)

    @cached_property
    def times(self) -> np.ndarray:
        """The time of each row. It is zero if the problem does not evolve."""
        axis = self.problem.start_axis
        return np.zeros(len(self.values)) if axis is None else self.coordinates(axis)

    def coordinates(self, axis: int) -> np.ndarray:
        found = np.zeros(len(self.values))
        for name in self.names:
            for pair, rows in zip(self.pairs, self.rows[name]):
                found[rows] = asked_points(self.problem, name, pair.fields[name].points).array[:, axis]
        return found

    @cached_property
    def absent(self) -> np.ndarray:
        """The rows of a field that is exactly zero throughout a run, as a species is where there is none.

        They have no noise, and tell nothing of that of the others.
        """
        absent = np.zeros(len(self.values), bool)
        for runs in self.rows.values():
            if any(np.nan_to_num(self.values[rows]).any() for rows in runs):
                for rows in runs:
                    absent[rows] = not np.nan_to_num(self.values[rows]).any()
        return absent

    def grids(self, name: str, column: np.ndarray) -> list[np.ndarray]:
        """Views of a field's rows of the column, one for each run, in the shape of its points."""
        shapes = (pair.fields[name].points.shape for pair in self.pairs)
        return [column[rows].reshape(shape) for rows, shape in zip(self.rows[name], shapes)]

    def by_run(self, column: np.ndarray) -> list[dict[str, np.ndarray]]:
        """Views of the column for each run and field."""
        return [{name: column[self.rows[name][run]] for name in self.names} for run in range(len(self.pairs))]

    def column(self, runs: Sequence[Mapping[str, np.ndarray]]) -> np.ndarray:
        """The inverse of `by_run`."""
        return np.concatenate([run[name] for name in self.names for run in runs])

    def without(self, mask: np.ndarray) -> Pairs:
        """The pairs with NaN for these rows."""
        pairs = []
        for pair, masks in zip(self.pairs, self.by_run(mask)):
            fields = dict(pair.fields)
            for name in (name for name in masks if masks[name].any()):
                fields[name] = Samples(
                    fields[name].points, np.where(masks[name], np.nan, fields[name].values)
                )
            pairs.append(replace(pair, fields=fields))
        return Pairs(tuple(pairs), self.pairs.source)
