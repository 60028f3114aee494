"""Tables whose axis runs across the page."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from kpde.pairs.cells import loose_numbers
from kpde.pairs.content import DataTable, as_text, texts, unnamed
from kpde.pairs.io.header import is_value, trimmed
from kpde.pairs.words import timeliness

_LEAST = 8  # Fewer values than this may rise by chance.


def turned(rows: Sequence[Sequence[str]]) -> list[list[str]] | None:
    """A header and rows, if the `rows` hold a variable each behind its name, and one of them is the time."""
    rows = [trimmed(row) for row in rows]
    clock = next((row for row in rows if len(row) > 3 and timeliness(row[0]) > 1), None)
    if clock is None or not all(map(is_value, clock[1:])) or len(set(clock)) < len(clock):
        return None
    series = [row for row in rows if row[:1] != [""] and 2 * sum(map(is_value, row[1:])) >= len(clock)]
    names = [row[0] for row in series]
    if any(row and is_value(row[0]) and any(map(is_value, row[1:])) for row in rows):
        return None
    if len(series) < 2 or len(set(names)) < len(names):
        return None
    return [list(cells) for cells in zip_longest(*series, fillvalue="")]


def with_first_row_as_axis(table: DataTable) -> DataTable:
    """A table without a header, whose first row turns out to hold the times or positions of its columns."""
    if table.headed or len(table.header) <= _LEAST or len(table) < 2:
        return table
    first, second = (
        loose_numbers([as_text(column[at : at + 1])[0] for column in table.columns]) for at in (0, 1)
    )
    start = int(np.argmax(np.isfinite(first)))  # Labels of rows may come first.
    side = loose_numbers(as_text(table.columns[0][:_LEAST]))
    cornered = start == 0 and _rises(side[1:]) and not _rises(side) and _rises(first[1:])
    if cornered or (start and _is_even(first[start:]) and not _is_even(second[start:])):
        header = [as_text(column[:1])[0].strip() for column in table.columns]
        header[0] = unnamed(0) if cornered or not header[0] else header[0]
        return replace(table[1:], header=header, headed=True)
    if len(table) < len(table.header) and _is_even(first) and not _is_even(second):
        rows = zip(*(as_text(column) for column in table.columns))
        columns = [texts(row) for row in rows]
        header = [str(at + 1) for at in range(len(columns))]
        return DataTable(header, columns, np.arange(len(first)) + 1, (), table.separator, headed=False)
    return table


def _rises(line: np.ndarray) -> bool:
    return len(line) > 2 and bool(np.all(np.diff(line) > 0))


def _is_even(line: np.ndarray) -> bool:
    return len(line) >= _LEAST and _rises(line) and bool(np.ptp(np.diff(line)) < 0.02 * np.diff(line).min())
