"""Runs as the recursion reads them: on an even grid, in units of its step and of each signal's spread."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from kpde.discovery.statespace.recursion import RISE, START
from kpde.fitting.observations import Observations
from kpde.numerics.noise import independent_readings
from kpde.printing.rounding import shortest
from kpde.smoothing.signals import Signal
from kpde.trust.readings import memory

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_FINER = 4
"""Points of the grid to a step, where readings lie between the steps or functions bend within them."""
_LARGER = 1.3


@dataclass(frozen=True, eq=False)
class SampledRun:
    """`outputs` has a row for each of the `times`, with NaN where a field was not read. `rows` has their
    rows of the observations, or −1."""

    start: float
    times: np.ndarray
    outputs: np.ndarray
    rows: np.ndarray
    signals: Sequence[Signal]

    def part(self, some: slice) -> "SampledRun":
        return replace(self, times=self.times[some], outputs=self.outputs[some], rows=self.rows[some])


@dataclass(frozen=True, eq=False)
class Sampled:
    """`step` is the unit of time. The grid has so many `substeps` in each. Levels are (centre, spread).

    When `probing`, the inputs are reversed in time and somewhat larger.
    """

    runs: Sequence[SampledRun]
    step: float
    input_levels: np.ndarray
    output_levels: np.ndarray
    substeps: int = 1
    probing: bool = False
    _inputs: dict[tuple[int, ...], list[np.ndarray]] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls, observations: Observations, usable: np.ndarray, signals: Sequence[Mapping[str, Signal]]
    ) -> "Sampled":
        values = np.where(usable, observations.values, np.nan)
        levels = np.array([_level(values[rows]) for rows in observations.fields.values()])
        runs = []
        for number, domain in enumerate(observations.domains):
            times = np.unique(observations.times[usable & (observations.runs == number)])
            rows = np.full((len(times), len(levels)), -1)
            for k, by_run in enumerate(observations.rows.values()):
                seen = by_run[number].start + np.flatnonzero(usable[by_run[number]])
                rows[np.searchsorted(times, observations.times[seen]), k] = seen
            outputs = (np.where(rows >= 0, values[rows], np.nan) - levels[:, 0]) / levels[:, 1]
            if len(times) > 1:
                runs.append(SampledRun(domain.lower[0], times, outputs, rows, [*signals[number].values()]))
        inputs = [
            _level(np.concatenate([run.signals[k].at(run.times, 0) for run in runs]))
            for k in range(len(signals[0]))
        ]
        intervals = np.concatenate([np.diff(run.times) for run in runs])
        lengths = sum(run.times[-1] - run.start for run in runs)
        step = max(float(np.median(intervals)), lengths / len(intervals) / _FINER)
        even = np.all(abs(intervals / step - np.rint(intervals / step)) < 0.1)
        return cls(runs, step, np.reshape(inputs, (-1, 2)), levels, 1 if even else _FINER)

    @cached_property
    def places(self) -> list[np.ndarray]:
        """For each run, the point of the grid that is nearest to each reading."""
        return [
            np.rint((run.times - run.start) * self.substeps / self.step).astype(np.int64) for run in self.runs
        ]

    @cached_property
    def outputs(self) -> np.ndarray:
        """Those of all runs, one below the other."""
        return np.vstack([run.outputs for run in self.runs])

    @cached_property
    def readings(self) -> np.ndarray:
        """The same, with zero where there is none."""
        return np.nan_to_num(self.outputs)

    @cached_property
    def counts(self) -> np.ndarray:
        """The effective sample size of each output."""
        return np.array([independent_readings(column) for column in self.outputs.T])

    @cached_property
    def firsts(self) -> np.ndarray:
        """Each run's first row of the `outputs`, and then their number."""
        return np.cumsum([0, *(len(run.times) for run in self.runs)])

    def inputs(self, lags: tuple[int, ...]) -> list[np.ndarray]:
        """For each run, a table of shape (steps, 4, inputs), as the recursion takes it."""
        if lags not in self._inputs:
            self._inputs[lags] = [np.empty((places[-1] + 1, 4, len(lags))) for places in self.places]
            for delayed, tables in zip(self._inputs[lags], self._undelayed):
                for k, (table, lag) in enumerate(zip(tables, lags)):
                    delayed[..., k] = _delayed(table, self.substeps * lag)
        return self._inputs[lags]

    @cached_property
    def _undelayed(self) -> list[list[np.ndarray]]:
        width, found = self.step / self.substeps, []
        for run, places in zip(self.runs, self.places):
            edges = run.start + width * np.arange(places[-1] + 2)
            edges = edges[::-1] if self.probing else edges
            tables = [
                _moments(signal, edges, *level) for signal, level in zip(run.signals, self.input_levels)
            ]
            found.append([_LARGER * table for table in tables] if self.probing else tables)
        return found

    def thinned(self, readings: int) -> "Sampled":
        """Toward so many instants, as far as the outputs stay resolved. The step grows with the stride."""
        stride = min(len(self.outputs) // readings, memory(self.runs[0].outputs) // 8)
        if stride < 2 or min(len(run.times) for run in self.runs) < 2 * stride:
            return self
        runs = [run.part(slice(None, None, stride)) for run in self.runs]
        return replace(self, runs=runs, step=stride * self.step)

    def in_units_of(self, other: "Sampled", finer: bool) -> "Sampled":
        """With the step of these same runs as they were thinned."""
        substeps = self.substeps * round(other.step / self.step)
        return replace(self, step=other.step, substeps=max(substeps, _FINER if finer else 1))

    def first(self, readings: int) -> "Sampled":
        """About so many instants, from the start of the first few runs."""
        if len(self.outputs) <= readings:
            return self
        runs = self.runs[: max(readings * len(self.runs) // len(self.outputs), min(len(self.runs), 4))]
        return replace(self, runs=[run.part(slice(readings // len(runs) + 2)) for run in runs])


def _level(values: np.ndarray) -> tuple[float, float]:
    """A round number near the mean, which is written into the equations, and the spread."""
    mean, spread = float(np.nanmean(values)), float(np.nanstd(values))
    return 0.0 if abs(mean) < spread / 4 else shortest(mean, spread / 4), spread or 1.0


def _moments(signal: Signal, edges: np.ndarray, mean: float, spread: float) -> np.ndarray:
    """On each step: its first and last value, and the mean and the rise of the line that fits it best."""
    width = edges[1] - edges[0]
    shares = np.r_[1e-6, 1 - 1e-6, (1 + _NODES) / 2]
    values = (signal.at(edges[:-1, None] + width * shares, 0) - mean) / spread
    line = values[:, 2:] @ np.transpose([_WEIGHTS / 2, 3 * _WEIGHTS * _NODES])
    return np.hstack([values[:, :2], line])


def _delayed(table: np.ndarray, shift: int) -> np.ndarray:
    """Before the run, an input keeps its first value."""
    before = np.full((min(shift, len(table)), 4), table[0, START])
    before[:, RISE] = 0
    return np.vstack([before, table[: len(table) - len(before)]])
