"""The readings and inputs of some records, excerpts of them, and a first mesh and states."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy

from kpde.fitting.noise import NoiseModel
from kpde.fitting.observations import Observations
from kpde.fitting.outliers import screened
from kpde.fitting.transcriptions.elements.equations import with_inputs
from kpde.law.law import spans
from kpde.law.ode import OdeSystem
from kpde.numerics.noise import Noise
from kpde.smoothing.series import Series, curved, smooth_series, straightened
from kpde.smoothing.signals import Signal
from kpde.spaces.elements import Path, TimeMesh

_GAP = 15.0
"""An interval this many times its neighbours is a gap. Times drawn at random seldom have one."""
_FEWEST_ELEMENTS = 24
"""A first mesh has this many at least, since smoothing hides the detail that a law brings back."""


@dataclass(frozen=True, eq=False)
class Readings:
    """One field's `rows` of the observations and their `times`, for each record.

    `knee` is the scale on which they were smoothed.
    """

    name: str
    rows: list[np.ndarray]
    times: list[np.ndarray]
    knee: float = np.inf

    @property
    def every(self) -> np.ndarray:
        return np.concatenate(self.rows)


@dataclass(frozen=True, eq=False)
class Records:
    """Runs, or stretches of them.

    Attributes:
        runs: The run that each record is of.
        ends: Each record's first and last time.
        readings: For the fields that have any, by their place among all fields.
        window: The number of readings that the smoothing makes one of.
    """

    observations: Observations
    system: OdeSystem
    runs: np.ndarray
    ends: np.ndarray
    signals: Sequence[Mapping[str, Signal]]
    readings: dict[int, Readings]
    window: float

    @classmethod
    def of(
        cls, observations: Observations, signals: Sequence[Mapping[str, Signal]]
    ) -> tuple["Records", NoiseModel]:
        """Whole runs, and the noise that step (i) finds in them."""
        system, values, readings = OdeSystem(observations.problem), observations.values, {}
        for name, runs in observations.rows.items():
            rows = [run.start + np.flatnonzero(np.isfinite(values[run])) for run in runs]
            readings[system.fields[name]] = Readings(
                name, rows, [observations.times[run_rows] for run_rows in rows]
            )

        def smooth(outliers: np.ndarray) -> tuple[dict[int, Series], np.ndarray, dict[str, Noise]]:
            series, smoothed = {}, np.full(len(values), np.nan)
            for k, of_field in readings.items():
                series[k] = smooth_series(
                    of_field.times, [values[rows] for rows in of_field.rows], outliers[of_field.every]
                )
                smoothed[of_field.every] = series[k].values
            return series, smoothed, {of_field.name: series[k].noise for k, of_field in readings.items()}

        series, noise = screened(observations, smooth)
        readings = {k: replace(of_field, knee=series[k].knee) for k, of_field in readings.items()}
        ends = np.array([(domain.lower[0], domain.upper[0]) for domain in observations.domains])
        window = min(one.window for one in series.values())
        return cls(observations, system, np.arange(len(ends)), ends, signals, readings, window), noise

    @property
    def longest(self) -> int:
        """The most readings of one field."""
        return max(len(readings.every) for readings in self.readings.values())

    @property
    def step(self) -> float:
        """The usual time from one reading of a field to its next."""
        steps = np.concatenate([np.diff(t) for readings in self.readings.values() for t in readings.times])
        return float(np.median(steps)) if len(steps) else float(np.ptp(self.ends, axis=1).max())

    def released(self) -> "Records":
        """With every start left to the data."""
        return replace(self, system=OdeSystem(self.system.problem, free=True))

    def stretches(self, pieces: Sequence[tuple[int, float, float]], stride: int = 1) -> "Records":
        """Each (record, start, end) as a record of its own. Known conditions are kept if all still apply."""
        readings, sources = {}, [r for r, *_ in pieces]
        for k, whole in self.readings.items():
            picks = [
                (
                    r,
                    slice(
                        np.searchsorted(whole.times[r], a),
                        np.searchsorted(whole.times[r], b, "right"),
                        stride,
                    ),
                )
                for r, a, b in pieces
            ]
            rows, times = ([column[r][pick] for r, pick in picks] for column in (whole.rows, whole.times))
            if any(map(len, rows)):
                readings[k] = replace(whole, rows=rows, times=times)
        cut = replace(
            self,
            runs=self.runs[sources],
            ends=np.array([piece[1:] for piece in pieces]),
            signals=[self.signals[r] for r in sources],
            readings=readings,
            window=self.window / stride,
        )
        return cut if all(a <= self.ends[r, 0] for r, a, _ in pieces) else cut.released()

    def without_gaps(self) -> "Records":
        """The stretches between long gaps.

        Before a law is known, the states inside one are anyone's guess.
        """
        pieces = []
        for r, (start, end) in enumerate(self.ends):
            t = np.unique(np.concatenate([readings.times[r] for readings in self.readings.values()]))
            steps = np.diff(t)
            gaps = np.flatnonzero(steps > _GAP * scipy.ndimage.median_filter(steps, 15))
            pieces += [(r, a, b) for a, b in zip([start, *t[1:][gaps]], [*t[gaps], end]) if b > a]
        return self if len(pieces) <= len(self.ends) else self.stretches(pieces)

    def excerpt(self, most: int) -> "Records":
        """About this many readings of a field: thinned as far as they stay resolved, then some stretches."""
        if (count := self.longest) <= 1.5 * most:
            return self
        densest = max(self.readings.values(), key=lambda readings: len(readings.every))
        stride, pieces = int(np.clip(self.window / 3, 1, count / most)), []
        for r, t in enumerate(densest.times):
            cuts = np.array_split(t, max(round(len(t) / stride / (most / 4)), 1))
            edges = [self.ends[r, 0], *(cut[0] for cut in cuts[1:]), self.ends[r, 1]]
            pieces += [(r, a, b) for a, b in pairwise(edges) if len(t)]
        kept = round(len(pieces) * most * stride / count)
        if 1.5 * kept >= len(pieces):
            return self.stretches([(r, a, b) for r, (a, b) in enumerate(self.ends)], stride)
        return self.stretches([pieces[round(k)] for k in np.linspace(0, len(pieces) - 1, kept)], stride)

    def first_mesh(self, readings_each: float | None = None) -> TimeMesh:
        """Elements that hold so many readings each, or a smoothing window. Every jump has an edge."""
        edges, readings_each = [], readings_each or max(self.window, 2)
        for r, (start, end) in enumerate(self.ends):
            t = np.unique(
                np.concatenate([[start, end], *(readings.times[r] for readings in self.readings.values())])
            )
            t = t[(t >= start) & (t <= end)]
            count = max((len(t) - 1) / readings_each, min(2 * len(t), _FEWEST_ELEMENTS / len(self.ends)), 1)
            run_edges = np.interp(np.linspace(0, len(t) - 1, round(count) + 1), np.arange(len(t)), t)
            edges.append(with_inputs(run_edges, self.signals[r]))
        return TimeMesh.of(self.system.orders, edges)

    def first_states(self, mesh: TimeMesh, values: np.ndarray, unseen: Sequence[float]) -> np.ndarray:
        return mesh.interpolate(self.smoothed_path(values, unseen))

    def smoothed_path(self, values: np.ndarray, unseen: Sequence[float]) -> Path:
        """A spline through each field's rows of `values`. One that has none stays at its `unseen` level."""

        def path(record: int, field: int, times: np.ndarray, derivative: int) -> np.ndarray:
            readings = self.readings.get(field)
            if readings is None or not len(t := readings.times[record]):
                return np.full(len(times), 0.0 if derivative else unseen[field])
            # Derivatives are wanted only of fields of higher order, which are interpolated as they are.
            knee = readings.knee if self.system.orders[field] < 2 else np.inf
            spline = scipy.interpolate.make_interp_spline(
                t, straightened(values[readings.rows[record]], knee), min(3, len(t) - 1)
            )
            inside = np.clip(times, t[0], t[-1])
            return np.where((inside == times) | (not derivative), curved(spline(inside, derivative), knee), 0)

        return path

    def spans(self) -> dict[int, slice]:
        """Where each field lies among the readings of one field after another."""
        return dict(zip(self.readings, spans([len(readings.every) for readings in self.readings.values()])))
