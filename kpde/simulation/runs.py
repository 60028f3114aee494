"""What a simulation is given beside its law: each run's span, times, inputs and events."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kpde.simulation.events import EventSeries, Jump
from kpde.simulation.layout import COEFFICIENTS, DENSITY, EDGE, HIGHEST, HORIZON, STOP, Tables
from kpde.simulation.tape import Program
from kpde.smoothing.signals import SAMPLES_A_STEP, Signal


@dataclass(frozen=True, eq=False)
class Course:
    """One run. The `times` at which it is read must ascend, from its start to its end.

    Of events at one time, those of the `series` come first, in their order, and then the `jumps`.
    """

    start: float
    end: float
    times: np.ndarray
    signals: Mapping[str, Signal] = field(default_factory=dict)
    jumps: Sequence[Jump] = ()
    series: Sequence[EventSeries] = ()

    @property
    def samples(self) -> int:
        """Its events, and the pieces of its inputs. Each may end a step."""
        pieces = sum(len(signal.pieces.x) for signal in self.signals.values())
        return pieces + len(self.jumps) + sum(len(series.times) for series in self.series)


class Courses:
    """Some runs, which keep their tables for the next simulation."""

    def __init__(self, runs: Sequence[Course]) -> None:
        self.items = runs
        self._spans = np.array([(run.start, run.end) for run in runs], float)
        self._times = np.full((len(runs), max(1, *(len(run.times) for run in runs))), np.inf)
        for row, run in zip(self._times, runs):
            row[: len(run.times)] = run.times
        self.longest = max(run.end - run.start for run in runs)
        self.most_samples = max(run.samples for run in runs)
        self._inputs: dict[tuple, tuple[np.ndarray, ...]] = {}

    def __len__(self) -> int:
        return len(self.items)

    def read_at(self, times: Sequence[np.ndarray], ends: Iterable[float] | None = None) -> "Courses":
        """At other times, and up to other `ends` if those are given. The inputs' tables are shared."""
        ends = self._spans[:, 1] if ends is None else ends
        runs = Courses([replace(run, times=t, end=end) for run, t, end in zip(self.items, times, ends)])
        runs._inputs = self._inputs
        return runs

    def tables(self, program: Program) -> Tables:
        key = tuple(program.signals), tuple(program.amounts)
        if key not in self._inputs:
            self._inputs[key] = *_signals(self.items, program.signals), *_events(self.items, program.amounts)
        return Tables(self._spans, self._times, *self._inputs[key])


def _signals(runs: Sequence[Course], names: Sequence[tuple[str, bool]]) -> tuple[np.ndarray, np.ndarray]:
    blocks = [
        _pieces(run.signals[name].from_first_sample if delayed else run.signals[name])
        for run in runs
        for name, delayed in names
    ]
    ranges = _ranges([len(block) for block in blocks])
    pieces = np.zeros((sum(map(len, blocks)), max((block.shape[1] for block in blocks), default=0)))
    for (first, last), block in zip(ranges, blocks):
        pieces[first:last, : block.shape[1]] = block
    return pieces, ranges.reshape(len(runs), len(names), 2)


def _events(runs: Sequence[Course], amounts: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    tables = []
    for run in runs:
        blocks = []
        for series in run.series:
            columns = series.times, series.number, *(series.amounts.get(name, 0.0) for name in amounts)
            blocks.append(np.column_stack(np.broadcast_arrays(*columns)))
        jumps = [[j.time, j.number, *(j.inputs.get(name, 0.0) for name in amounts)] for j in run.jumps]
        table = np.vstack([*blocks, np.reshape(jumps, (-1, 2 + len(amounts)))], dtype=float)
        tables.append(table[np.argsort(table[:, 0], kind="stable")])
    return np.vstack(tables), _ranges([len(table) for table in tables])


def _ranges(sizes: Sequence[int]) -> np.ndarray:
    ends = np.cumsum([0, *sizes], dtype=np.int64)
    return np.column_stack([ends[:-1], ends[1:]])


def _pieces(signal: Signal) -> np.ndarray:
    """A step goes over a few samples at most, or it could miss a pulse between its stages."""
    edges, coefficients = signal.pieces.x[:-1], signal.pieces.c[::-1].T
    table = np.empty((len(edges), COEFFICIENTS + coefficients.shape[1]))
    table[:, EDGE] = edges
    table[:, STOP] = np.append(signal.breaks, np.inf)[np.searchsorted(signal.breaks, edges, "right")]
    ahead = np.searchsorted(signal.samples, signal.pieces.x[1:]) + SAMPLES_A_STEP - 1
    table[:, HORIZON] = np.append(signal.samples, np.inf)[np.minimum(ahead, len(signal.samples))]
    table[:, DENSITY] = signal.density_at(edges + np.diff(signal.pieces.x) / 2)
    table[:, HIGHEST] = coefficients.shape[1] - 1
    table[:, COEFFICIENTS:] = coefficients
    return table
