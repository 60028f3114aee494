"""Telling several runs that were stacked along an axis from repeated readings of one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from kpde.errors import InputError
from kpde.numerics.outliers import FALSE_ALARM
from kpde.pairs.data import Samples
from kpde.pairs.gathering import averaged_fields
from kpde.pairs.options import Options
from kpde.pairs.placing import Placement
from kpde.problem import Problem

_LEAST = 3  # points in a run


def restarts(line: np.ndarray, fields: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """The indices of each run, if the axis starts again and the `fields`, of shape (points, ...), differ."""
    given = np.flatnonzero(~np.isnan(line))
    steps = np.diff(line[given])
    back = steps < 0 if np.sum(steps > 0) >= np.sum(steps < 0) else steps > 0
    if not back.any() or back.sum() >= len(given) / _LEAST:
        return None
    pieces = np.split(given, np.flatnonzero(back) + 1)
    # Shuffled points also give pieces, but short ones that cover the axis unevenly.
    if min(len(np.unique(line[piece])) for piece in pieces) < _LEAST:
        return None
    differ = (_differ(line, field.reshape(len(line), -1), pieces) for field in fields)
    return pieces if any(differ) else None


def _differ(line: np.ndarray, values: np.ndarray, pieces: list[np.ndarray]) -> bool:
    """Whether the pieces disagree at a shared point, or merging them gives a zigzag."""
    seen = ~np.isnan(values).all(axis=1)
    rows = np.concatenate(pieces)
    piece_of = np.repeat(np.arange(len(pieces)), [len(piece) for piece in pieces])[seen[rows]]
    rows = rows[seen[rows]]
    order = np.argsort(line[rows], kind="stable")
    merged = np.nansum(np.abs(np.diff(values[rows[order]], axis=0)), axis=1)
    shared = (np.diff(line[rows[order]]) == 0) & (np.diff(piece_of[order]) != 0)
    apart = np.nansum(np.abs(np.diff(values[rows], axis=0)))
    return bool(np.any(merged[shared] > 0) or merged.sum() > 1.5 * apart)


def check_repeats(
    problem: Problem,
    values: Mapping[str, np.ndarray],
    placements: Mapping[str, Placement],
    options: Options,
    hint: str = "",
) -> list[str]:
    """Refuse repeats that differ by more than noise. They are runs, whose mean obeys no equation.

    Under a stated noise each is a reading whatever their scatter, and a pattern in them is only a doubt.
    """
    doubts = []
    for name in (name for name in averaged_fields(problem) if name in values):
        if (scatter := _Scatter.of(values[name], placements[name])) is None:
            continue
        advice = (
            f"{hint}'{name}' has several values at the same points, which differ as runs do. Give each run a "
            "row of its own in the array, or a name under 'sample' in a table."
        )
        if name in problem.noise and scatter.has_pattern:
            doubts.append(f"{advice[0].upper()}{advice[1:]} They were fitted as independent readings.")
        elif name not in problem.noise and (scatter.is_gross or scatter.has_pattern):
            remedy = "average them first"
            if options.from_file:
                remedy = f"set {options.naming('sample', 'none')} to average them"
            if name in problem.solution:
                remedy = f"state its 'noise' in the problem, or {remedy}"
            raise InputError(f"{advice} If they are readings of one run, {remedy}.")
    return doubts


def repeated_doses(problem: Problem, fields: Mapping[str, Samples]) -> list[str]:
    """A doubt where the rows of replicate readings each have the same amounts, which may be one event."""
    doubts = []
    for event in problem.events:
        names = [name for name in event.names if name in problem.doses]
        for readings in (fields[name].repeats for name in problem.measured):
            entries = [fields[name].entries for name in names]
            if not (readings and entries and all(np.array_equal(e.places, readings.places) for e in entries)):
                continue
            rows = np.nan_to_num(np.column_stack([readings.places, *(e.values for e in entries)]))
            rows = rows[~np.isnan(readings.values) & rows[:, 1:].all(axis=1)]
            if len(np.unique(rows, axis=0)) < len(rows):
                doubts.append(
                    f"Replicate readings each have the same {', '.join(names)}, and each was taken as an "
                    "event of its own. If it is one event, keep it on one row."
                )
    return doubts


@dataclass(frozen=True, eq=False)
class _Scatter:
    """A field's values about the `means` of their points, in the order of the points and then of the file.

    `places` numbers the point of each value, among the points that have any.
    """

    values: np.ndarray
    places: np.ndarray
    means: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, placement: Placement) -> "_Scatter | None":
        """None if too few repeats differ to tell anything."""
        if placement.index.size < placement.points.size + _LEAST:
            return None
        seen = ~np.isnan(values) & (placement.index >= 0)
        order = np.argsort(placement.index[seen], kind="stable")
        read, places = np.unique(placement.index[seen][order], return_inverse=True)
        scatter = cls(values[seen][order], places, placement.gather(values).values[read])
        differing = len(np.unique(places[scatter.residuals != 0]))
        if not differing or differing < min(_LEAST, len(read)):
            return None
        return scatter if scatter.variance >= 1e-10 * scatter.values.var() else None

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.values - self.means[self.places]

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.places)

    @cached_property
    def ranks(self) -> np.ndarray:
        """Of each value among those of its point, from 0."""
        return np.arange(len(self.places)) - np.searchsorted(self.places, self.places)

    @property
    def freedom(self) -> int:
        return len(self.values) - len(self.means)

    @property
    def variance(self) -> float:
        """The pooled variance of one value."""
        return float(self.residuals @ self.residuals) / self.freedom

    @property
    def is_gross(self) -> bool:
        return bool(self.variance > 0.25 * self.values.var())

    @property
    def has_pattern(self) -> bool:
        return self._means_are_too_smooth() or self._firsts_keep_their_side() or self._follows_the_trend()

    def _means_are_too_smooth(self) -> bool:
        """Noise leaves its mark on the means too. This is the F-test of their fourth differences.

        Those have 70 times the variance of a mean. They overlap, so 2.6 of them are one degree of freedom.
        """
        several = self.counts > 1
        differences = np.diff(self.means[several], 4)
        if not len(differences):
            return False
        limit = max(scipy.special.fdtri(self.freedom, len(differences) / 2.6, 1 - FALSE_ALARM), 6)
        return bool(self.variance / self.counts[several].mean() > limit * np.mean(differences**2) / 70)

    def _firsts_keep_their_side(self) -> bool:
        """Noise does not keep the first of the repeats above or below the others."""
        firsts = self.residuals[self.ranks == 0][self.counts > 1]
        limit = min(0.3 + 3 / np.sqrt(len(firsts)), 0.8)
        return bool(firsts[1:] @ firsts[:-1] > limit * firsts @ firsts)

    def _follows_the_trend(self) -> bool:
        """The F-test of whether the repeats lie evenly between the points, as under coarse time stamps."""
        if len(self.means) < _LEAST:
            return False
        offsets = (self.ranks + 0.5) / self.counts[self.places] - 0.5
        trend = np.gradient(self.means)[self.places] * offsets
        left = self.residuals - np.sign(self.residuals @ trend) * trend  # The file may run backwards.
        # The noise may be largest just where the trend is, so it is measured there.
        variance = (left**2 @ trend**2) / (trend @ trend or 1.0) * len(left) / self.freedom
        limit = scipy.special.fdtri(1, self.freedom, 1 - FALSE_ALARM)
        return bool(self.residuals @ self.residuals - left @ left > limit * variance)
