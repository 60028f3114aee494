"""The readings and inputs of some records, and a first path through them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy

from kpde.law.law import spans
from kpde.numerics.linalg import rms
from kpde.numerics.noise import Noise
from kpde.pairs.data import Pairs
from kpde.pairs.geometry import CLOSE, Domain
from kpde.paths.equations import Lines
from kpde.problem import Problem
from kpde.smoothing.series import Series, curved, smooth_series, straightened
from kpde.smoothing.signals import Signal
from kpde.spaces.elements import Mesh

LONG = 200
"""A record with more samples than this is too long for one global basis."""
SAMPLES_AN_ELEMENT = 4
"""The most samples of an input in one element. Its collocation points then see them all."""
_GAP = 15.0
"""An interval this many times its neighbours is a gap. Times drawn at random seldom have one."""
_SPARSE = 0.02
"""The first guess of the noise in sparse readings, as a share of their spread."""
_FEWEST_ELEMENTS = 24
"""A first mesh has this many at least, since smoothing hides the detail that a law brings back."""


@dataclass(frozen=True, eq=False)
class Readings:
    """One field's observed values, at the `times` of one record after another.

    If they are taken for `sparse`, what looks like noise is motion between them, and none is smoothed away.
    """

    times: list[np.ndarray]
    values: np.ndarray
    sparse: bool = False

    @cached_property
    def records(self) -> list[slice]:
        return spans([len(t) for t in self.times])

    @cached_property
    def series(self) -> Series:
        series = smooth_series(self.times, [self.values[span] for span in self.records])
        if not self.sparse:
            return series
        kept, noise = (
            np.where(series.wild, series.values, self.values),
            Noise(_SPARSE * float(np.std(self.values[~series.wild])) or series.noise.constant),
        )
        return Series(kept, noise, series.wild, 0.0, series.knee)

    @cached_property
    def size(self) -> float:
        return rms(self.series.values) or 1.0

    @cached_property
    def shares(self) -> np.ndarray:
        """Each record's size over that of all."""
        return np.array([rms(self.series.values[span]) / self.size or 1.0 for span in self.records]).clip(
            1e-3
        )

    @cached_property
    def spread_shares(self) -> np.ndarray:
        """The same, for each reading."""
        return np.repeat(self.shares, [len(t) for t in self.times])


@dataclass(frozen=True, eq=False)
class Records:
    """`readings` has the fields that have any, by their position. `ends` has each record's two."""

    lines: Lines
    ends: np.ndarray
    signals: Sequence[Mapping[str, Signal]]
    readings: dict[int, Readings]

    @classmethod
    def of(
        cls, lines: Lines, pairs: Pairs, domains: Sequence[Domain], signals: Sequence[Mapping[str, Signal]]
    ) -> "Records":
        readings = {}
        for name in lines.problem.measured:
            samples = [pair.fields[name] for pair in pairs]
            seen = [np.isfinite(s.values) & domain.holds(s.points) for s, domain in zip(samples, domains)]
            if any(kept.any() for kept in seen):
                times = [s.points.columns[0][kept] for s, kept in zip(samples, seen)]
                readings[lines.fields[name]] = Readings(
                    times, np.concatenate([s.values[kept] for s, kept in zip(samples, seen)])
                )
        return cls(lines, np.array([(d.lower[0], d.upper[0]) for d in domains]), signals, readings)

    @property
    def count(self) -> int:
        return sum(len(own.values) for own in self.readings.values())

    def as_sparse(self) -> "Records":
        return replace(self, readings={k: replace(own, sparse=True) for k, own in self.readings.items()})

    def stretches(self, pieces: Sequence[tuple[int, float, float]], stride: int = 1) -> "Records":
        """Each (record, start, end) as a record of its own. Known conditions are kept if all still apply."""
        readings = {}
        for k, own in self.readings.items():
            picks = [
                slice(np.searchsorted(own.times[r], a), np.searchsorted(own.times[r], b, "right"), stride)
                for r, a, b in pieces
            ]
            values = np.concatenate(
                [own.values[own.records[r]][pick] for (r, *_), pick in zip(pieces, picks)]
            )
            if len(values):
                readings[k] = Readings([own.times[r][pick] for (r, *_), pick in zip(pieces, picks)], values)
        lines = (
            self.lines
            if all(a <= self.ends[r, 0] for r, a, _ in pieces)
            else Lines(self.lines.problem, free=True)
        )
        return Records(
            lines, np.array([piece[1:] for piece in pieces]), [self.signals[r] for r, *_ in pieces], readings
        )

    def without_gaps(self) -> "Records":
        """The stretches between long gaps. Before a law is known, the states inside one are a wild guess."""
        pieces = []
        for r, (start, end) in enumerate(self.ends):
            t = np.unique(np.concatenate([own.times[r] for own in self.readings.values()]))
            steps = np.diff(t)
            gaps = np.flatnonzero(steps > _GAP * scipy.ndimage.median_filter(steps, 15))
            pieces += [(r, a, b) for a, b in zip([start, *t[1:][gaps]], [*t[gaps], end]) if b > a]
        return self if len(pieces) <= len(self.ends) else self.stretches(pieces)

    def excerpt(self, most: int) -> "Records":
        """About this many readings of a field: thinned as far as they stay resolved, then some stretches."""
        densest = max(self.readings.values(), key=lambda own: len(own.values))
        if len(densest.values) <= 1.5 * most:
            return self
        window = min(own.series.window for own in self.readings.values())
        stride = int(np.clip(window / 3, 1, len(densest.values) / most))
        pieces = []
        for r, t in enumerate(densest.times):
            cuts = np.array_split(t, max(round(len(t) / stride / (most / 4)), 1))
            edges = [self.ends[r, 0], *(cut[0] for cut in cuts[1:]), self.ends[r, 1]]
            pieces += [(r, a, b) for a, b in pairwise(edges) if len(t)]
        count = round(len(pieces) * most * stride / len(densest.values))
        if 1.5 * count >= len(pieces):
            return self.stretches([(r, a, b) for r, (a, b) in enumerate(self.ends)], stride)
        return self.stretches([pieces[round(k)] for k in np.linspace(0, len(pieces) - 1, count)], stride)

    def first_mesh(self) -> Mesh:
        """About two elements to each degree of freedom that smoothing leaves, with an edge at every jump."""
        window = min(own.series.window for own in self.readings.values())
        edges = []
        for r, (start, end) in enumerate(self.ends):
            t = np.unique(np.concatenate([[start, end], *(own.times[r] for own in self.readings.values())]))
            t = t[(t >= start) & (t <= end)]
            count = max(
                (len(t) - 1) / (max(window, 2) if window else 0.7),
                min(2 * len(t), _FEWEST_ELEMENTS / len(self.ends)),
                1,
            )
            own = np.interp(np.linspace(0, len(t) - 1, round(count) + 1), np.arange(len(t)), t)
            edges.append(with_inputs(own, self.signals[r]))
        return Mesh.of(self.lines.orders, edges)

    def first_states(self, mesh: Mesh, unseen: Sequence[float]) -> np.ndarray:
        """A spline through each field's smoothed readings. One that has none stays at its `unseen` level."""

        def path(record: int, field: int, times: np.ndarray, derivative: int) -> np.ndarray:
            own = self.readings.get(field)
            if own is None or not len(t := own.times[record]):
                return np.full(len(times), 0.0 if derivative else unseen[field])
            # Derivatives are wanted only of fields of higher order, which are interpolated as they are.
            knee = own.series.knee if mesh.orders[field] < 2 else np.inf
            spline = scipy.interpolate.make_interp_spline(
                t, straightened(own.series.values[own.records[record]], knee), min(3, len(t) - 1)
            )
            inside = np.clip(times, t[0], t[-1])
            return curved(spline(inside, derivative), knee) * ((inside == times) | (not derivative))

        return mesh.interpolate(path)


def needs_elements(problem: Problem, pairs: Pairs) -> bool:
    """Whether one global basis cannot serve: the records are long, or have hidden or held fields."""
    long = any(samples.values.size > LONG for pair in pairs for samples in pair.fields.values())
    return long or bool(problem.hidden or problem.held)


def with_inputs(edges: np.ndarray, signals: Mapping[str, Signal]) -> np.ndarray:
    """The edges, with one at each jump of an input, and more where an element spans too many samples."""
    breaks = np.unique(np.concatenate([edges[[0, -1]], *(signal.breaks for signal in signals.values())]))
    breaks = breaks[(breaks >= edges[0]) & (breaks <= edges[-1])]
    breaks = breaks[np.r_[True, np.diff(breaks) > CLOSE**2 * np.ptp(edges)]]
    after = np.clip(np.searchsorted(breaks, edges), 1, len(breaks) - 1)
    apart = np.minimum(edges - breaks[after - 1], breaks[after] - edges) > np.gradient(edges) / 4
    edges = np.union1d(edges[apart], breaks)
    pieces = np.ones(len(edges) - 1)
    for signal in signals.values():
        if len(signal.samples):
            passed = np.diff(np.interp(edges, signal.samples, np.arange(len(signal.samples))))
            pieces = np.maximum(pieces, np.ceil(passed / SAMPLES_AN_ELEMENT - 1e-6))
    ends = np.r_[0, np.cumsum(pieces)]
    return np.interp(np.arange(ends[-1] + 1), ends, edges)
