"""What a reader finds in a file, before any problem gives it a meaning: a table, or named arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import prod

import numpy as np

from kpde.errors import InputError
from kpde.pairs import limits

RUNS = "sample"
"""The name of a column or a dimension that tells pairs apart."""
# Spectral solvers leave imaginary parts of up to a millionth of the field.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True, eq=False)
class DataTable:
    """Columns under their labels.

    A column holds numbers or times, or else is an object array of text, with None where its row ended early.

    Attributes:
        lines: The line of the file that each row ends on.
        gaps: The lines whose cells are all empty.
        headed: Whether the labels are the file's. Otherwise they are numbers from 1.
        notes: What was assumed in reading. The `doubts` are guesses that may be wrong.
        zoned: Whether its dates had a zone, and are in UTC.
        units: By label, those that the file states elsewhere than in the label or the cells.
    """

    header: list[str]
    columns: list[np.ndarray]
    lines: np.ndarray
    gaps: Sequence[int] = ()
    separator: str = ","
    headed: bool = True
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    zoned: bool = False
    units: Mapping[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice | np.ndarray) -> "DataTable":
        return replace(self, columns=[column[rows] for column in self.columns], lines=self.lines[rows])

    def cells(self, label: str) -> np.ndarray:
        return self.columns[self.header.index(label)]

    def column(self, label: str) -> np.ndarray:
        """The cells under one label, which every row must reach."""
        cells = self.cells(label)
        if cells.dtype == object and None in (listed := cells.tolist()):
            line = self.lines[listed.index(None)]
            raise InputError(f"line {line} ends before the column '{label}'. Complete or delete it.")
        return cells


@dataclass(frozen=True, eq=False)
class Variables:
    """Arrays of numbers, times or text under their names, with None for whatever else the file holds.

    Attributes:
        dimensions: The names of an array's dimensions, where the file has them. An unknown one is empty.
        customary: Whether pairs are expected along the first dimension.
        seconds: The length of an array's unit, where the file states a unit of time.
        zoned: Whether its dates had a zone, and are in UTC.
        units: Those that the file states.
    """

    arrays: Mapping[str, np.ndarray | None]
    dimensions: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    customary: bool = True
    notes: tuple[str, ...] = ()
    seconds: Mapping[str, float] = field(default_factory=dict)
    zoned: bool = False
    units: Mapping[str, str] = field(default_factory=dict)


Content = DataTable | Variables
Table = DataTable  # the name under which readers of other formats may import it


def unnamed(at: int) -> str:
    """The label of a column that has none."""
    return f"column{at + 1}"


def texts(cells: Sequence[str | None]) -> np.ndarray:
    column = np.empty(len(cells), object)
    column[:] = cells
    return column


def as_text(column: np.ndarray) -> list[str]:
    """Any column's cells as text, with missing ones empty."""
    if column.dtype == object:
        return [cell or "" for cell in column]
    return ["" if cell in ("nan", "NaT") else cell.removesuffix(".0") for cell in column.astype(str).tolist()]


def real_parts(name: str, array: np.ndarray) -> dict[str, np.ndarray]:
    """A complex array as one real array if its imaginary part is negligible, and otherwise as two."""
    if array.dtype.kind != "c":
        return {name: array}
    real, imaginary = (np.where(np.isnan(array), np.nan, part) for part in (array.real, array.imag))
    size, excess = (np.abs(part[np.isfinite(part)]).max(initial=0) for part in (real, imaginary))
    if excess <= _NEGLIGIBLE * size:
        return {name: real}
    return {f"{name}.real": real, f"{name}.imag": imaginary}


def padded(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Arrays stacked along a new first dimension, the smaller ones filled out with NaN."""
    shape = (len(arrays), *np.max([array.shape for array in arrays], axis=0).astype(int).tolist())
    limits.check_size(prod(shape), limits.ARRAY_VALUES, "values")
    kind = (
        arrays[0].dtype if arrays[0].dtype.kind == "M" else np.result_type(float, *{a.dtype for a in arrays})
    )
    stack = np.full(shape, np.nan).astype(kind)
    for at, array in enumerate(arrays):
        stack[at, ...][tuple(map(slice, array.shape))] = array
    return stack


def stacked_runs(runs: Sequence[Mapping[str, np.ndarray | None]]) -> dict[str, np.ndarray | None]:
    """The members that all runs have, each with the runs along a new first dimension."""
    stacks: dict[str, np.ndarray | None] = {}
    room = limits.ARRAY_VALUES
    for name in runs[0] if runs else ():
        members = [run.get(name) for run in runs]
        arrays = [a.squeeze() for a in members if a is not None and a.dtype.kind in "biufcM"]
        alike = len(arrays) == len(runs) and len({(a.ndim, a.dtype.kind == "M") for a in arrays}) == 1
        stacks[name] = stack = padded(arrays) if alike else None
        room -= 0 if stack is None else stack.size
        limits.check_size(limits.ARRAY_VALUES - room, limits.ARRAY_VALUES, "values")
    return stacks
