"""The types that carry data through kpde. They know nothing of files."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import overload

import numpy as np

from kpde.errors import InputError


@dataclass(frozen=True, eq=False)
class Points:
    """Points given by one array for each axis.

    On a `grid` the arrays are strictly ascending, and the points are their tensor product in C order.
    Otherwise the arrays have one entry for each point. Points on one axis are always a grid, and the
    grid of no axes is a single point.
    """

    columns: tuple[np.ndarray, ...]
    grid: bool = True

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(column) for column in self.columns) if self.grid else (len(self.columns[0]),)

    @cached_property
    def size(self) -> int:
        return prod(self.shape)

    @cached_property
    def array(self) -> np.ndarray:
        """The coordinates, of shape (points, axes)."""
        if not self.columns:
            return np.empty((1, 0))
        columns = np.meshgrid(*self.columns, indexing="ij") if self.grid else self.columns
        return np.stack([column.ravel() for column in columns], axis=1)


@dataclass(frozen=True, eq=False)
class Entries:
    """A field's `values` in the order of its file, NaN included, and the `places` of their points."""

    places: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Samples:
    """One field of one pair: a flat float64 value at each distinct point, NaN where not observed.

    If the file gives a point several times, readings, error bars and doses also keep those `repeats`.
    """

    points: Points
    values: np.ndarray
    repeats: Entries | None = None

    @property
    def entries(self) -> Entries:
        """Each value that was given, whether or not any point is repeated."""
        return self.repeats or Entries(np.arange(len(self.values)), self.values)


@dataclass(frozen=True, eq=False)
class Legend:
    """What a file says of its numbers, for figures and predictions. No fit depends on it.

    Attributes:
        units: Of those axes and fields that have one.
        origins: For each axis of dates, the date at which the axis is zero.
    """

    units: Mapping[str, str] = field(default_factory=dict)
    origins: Mapping[str, np.datetime64] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Pair:
    """Every solution and forcing field of a problem, each on its own axes in the problem's order.

    A solution that is to be predicted is NaN at the points asked for. `boundary` holds the coordinates
    (points, axes) of the points that the data marks as the boundary, if it marks any. `label` is the
    pair's name in its file, and `time_unit` the unit in which its dates were counted.
    """

    fields: Mapping[str, Samples]
    boundary: np.ndarray | None = None
    label: str | None = None
    time_unit: str | None = None
    legend: Legend = Legend()


@dataclass(frozen=True, eq=False)
class Pairs(Sequence[Pair]):
    """A sequence of pairs. A slice, a list of indices or a mask picks some, and `+` joins two.

    `source` names their origin in messages, and `notes` say what was assumed in reading them.
    `doubts` are the guesses that may be wrong, each with the setting that decides it.
    """

    items: tuple[Pair, ...]
    source: str = "the data"
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def time_unit(self) -> str | None:
        return next((pair.time_unit for pair in self if pair.time_unit), None)

    def __repr__(self) -> str:
        return f"<Pairs: {len(self)} from {self.source}>"

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[Pair]:
        return iter(self.items)

    @overload
    def __getitem__(self, which: int) -> Pair: ...
    @overload
    def __getitem__(self, which: slice | Sequence[int] | np.ndarray) -> "Pairs": ...
    def __getitem__(self, which: int | slice | Sequence[int] | np.ndarray) -> "Pair | Pairs":
        if isinstance(which, int | np.integer):
            return self.items[which]
        picked = np.arange(len(self))[which if isinstance(which, slice | np.ndarray) else list(which)]
        return replace(self, items=tuple(self.items[at] for at in picked))

    def __add__(self, other: "Pairs | Sequence[Pair]") -> "Pairs":
        return joined([self, other]) if isinstance(other, Pairs | list | tuple) else NotImplemented

    def __radd__(self, other: Sequence[Pair]) -> "Pairs":
        return joined([other, self]) if isinstance(other, list | tuple) else NotImplemented


def joined(parts: Iterable[Pair | Sequence[Pair]]) -> Pairs:
    """Pairs, and sequences of them, as one `Pairs`."""
    parts = list(parts)
    items = tuple(pair for part in parts for pair in (part if isinstance(part, Sequence) else [part]))
    for item in (item for item in items if not isinstance(item, Pair)):
        raise InputError(f"The pairs hold a {type(item).__name__}. Make them with load_pairs or make_pairs.")
    if len({frozenset(pair.fields) for pair in items}) > 1:
        raise InputError("The pairs have different fields. Load them all with the same problem.")
    units = sorted({pair.time_unit for pair in items if pair.time_unit})
    if len(units) > 1:
        raise InputError(f"The pairs count time in {' and in '.join(units)}. Load them with one time_unit.")
    whole = [part for part in parts if isinstance(part, Pairs)]
    source = " and ".join(dict.fromkeys(part.source for part in whole)) or "the data"
    notes = tuple(dict.fromkeys(note for part in whole for note in part.notes))
    return Pairs(items, source, notes, tuple(dict.fromkeys(text for part in whole for text in part.doubts)))


@dataclass(frozen=True, eq=False)
class Prediction:
    """Solutions for a sequence of pairs.

    `values[i][name]` and `std[i][name]` are flat, and match `pairs[i].fields[name].points`. A solve
    that did not converge still has finite values: its last iterate. The `nonnegative` fields cannot be
    below zero, whatever their `std`.
    """

    values: tuple[dict[str, np.ndarray], ...]
    converged: tuple[bool, ...]
    std: tuple[dict[str, np.ndarray], ...] | None = None
    warnings: tuple[str, ...] = ()
    nonnegative: tuple[str, ...] = ()

    @property
    def known_std(self) -> tuple[dict[str, np.ndarray], ...] | None:
        """None also if the deviations are NaN, as they are after a fit that was cut short."""
        known = self.std and any(np.isfinite(std).any() for fields in self.std for std in fields.values())
        return self.std if known else None
