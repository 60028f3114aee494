"""From a file's points, in any order and with repeats, to distinct `Points`, and the way back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from kpde.errors import InputError
from kpde.pairs.data import Pair, Points, Samples
from kpde.pairs.rounding import distinct_axis
from kpde.problem import Problem


@dataclass(frozen=True, eq=False)
class Placement:
    """Distinct `points`, and the `index` among them of each entry of a file, or -1 if it has no place."""

    points: Points
    index: np.ndarray

    @cached_property
    def is_plain(self) -> bool:
        """Whether the file has each point once, in their own order."""
        return np.array_equal(self.index.ravel(), np.arange(self.points.size))

    def gather(self, values: np.ndarray) -> Samples:
        """A file's values at the distinct points, with repeats averaged."""
        if self.is_plain:
            return Samples(self.points, values.astype(float, order="C").ravel())
        seen = ~np.isnan(values) & (self.index >= 0)
        index, size = self.index[seen], self.points.size
        first = np.full(size, np.nan)
        first[index] = values[seen]
        # Averaging the differences from one of the repeats keeps equal repeats exact.
        excess = np.bincount(index, values[seen] - first[index], size)
        return Samples(self.points, first + excess / np.bincount(index, minlength=size).clip(1))

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """Values at the distinct points, laid out as in the file."""
        if self.is_plain:
            return values.reshape(self.index.shape).copy()
        return np.append(values, np.nan)[self.index]


@dataclass(frozen=True, eq=False, kw_only=True)
class ArrayPair(Pair):
    """A pair with the layout of its arrays: the axes that all pairs have in `common`, and its `own`."""

    placements: Mapping[str, Placement]
    common: Mapping[str, np.ndarray]
    own: Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False, kw_only=True)
class RowPair(Pair):
    """A pair with the numbers of its `rows` in a table, and its part of the `columns`."""

    placements: Mapping[str, Placement]
    rows: np.ndarray
    columns: Mapping[str, np.ndarray]


class Placer:
    """Places the fields of one file, so that equal points are one `Points` object."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._placements: dict[object, Placement] = {}
        self._points: dict[object, Points] = {}

    def place(self, field: str, columns: Sequence[np.ndarray], grid: bool) -> Placement:
        """Place the tensor product of `columns` if `grid`, and otherwise a point for each entry."""
        axes = self._problem.fields[field]
        key = (axes, grid, *(column.tobytes() for column in columns))
        if key not in self._placements:
            lines, ranks = [], []
            for axis, column in zip(axes, columns):
                line, rank = self._axis(axis, column)
                lines.append(line)
                ranks.append(rank)
            points, index = _on_grid(lines, ranks) if grid else _in_cloud(lines, ranks)
            same = (points.grid, *(column.tobytes() for column in points.columns))
            self._placements[key] = Placement(self._points.setdefault(same, points), index)
        return self._placements[key]

    def _axis(self, axis: str, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        given = ~np.isnan(column)
        if not given.any():
            raise InputError(f"'{axis}' has no values. Give the coordinates of the points.")
        rank = np.full(len(column), -1)
        line, rank[given] = distinct_axis(axis, column[given], self._problem.axes[axis])
        return line, rank


def _on_grid(lines: list[np.ndarray], ranks: list[np.ndarray]) -> tuple[Points, np.ndarray]:
    index = np.zeros((), int)
    for line, rank in zip(lines, ranks):
        before = index[..., None]
        index = np.where((before < 0) | (rank < 0), -1, before * len(line) + rank)
    return Points(tuple(lines)), index


def _in_cloud(lines: list[np.ndarray], ranks: list[np.ndarray]) -> tuple[Points, np.ndarray]:
    given = np.min(ranks, axis=0) >= 0
    if not given.any():
        raise InputError("no point has all of its coordinates. Fill in the axes.")
    order = np.zeros(given.sum(), int)
    for line, rank in zip(lines, ranks):
        _, first, order = np.unique(order * len(line) + rank[given], return_index=True, return_inverse=True)
    index = np.full(len(given), -1)
    index[given] = order
    if len(first) == prod(map(len, lines)):
        return Points(tuple(lines)), index
    return Points(tuple(line[rank[given][first]] for line, rank in zip(lines, ranks)), grid=False), index


def marked_points(placement: Placement, marks: np.ndarray) -> np.ndarray | None:
    """The coordinates of the points that are marked 1, if any are."""
    if not np.all(np.isin(marks, (0, 1)) | np.isnan(marks)):
        raise InputError("'boundary' holds values other than 0 and 1. Mark each boundary point with 1.")
    index = np.unique(placement.index[(marks == 1) & (placement.index >= 0)])
    return placement.points.array[index] if len(index) else None
