"""Reading the cells of a table as numbers or times, however they are spelled."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from kpde.errors import InputError
from kpde.pairs.content import DataTable, as_text, real_parts
from kpde.pairs.options import Options
from kpde.pairs.times import compact_dates, is_dated, is_stamp, patterned, read_stamps
from kpde.pairs.words import stated_unit, timeliness

_REAL = r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)?"
COMPLEX = re.compile(rf"\s*\(?[-+]?{_REAL} ?(\+-|[-+]) ?{_REAL}[ij]\)?\s*|\s*-?{_REAL}j\s*", re.IGNORECASE)
_ABSENT = ("", "na", "n/a", "#n/a", "<na>", "nat", "null", "none", "missing", "-", "--", "---", ".", "?")
_MISSING = dict.fromkeys(_ABSENT, "nan")
_MARKS = {"true": "1", "yes": "1", "on": "1", "false": "0", "no": "0", "off": "0"}
MEASURE = re.compile(
    r"\s*([-+−]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?)(\s?%|\s?°[CF]?|\s[^\W\d_]{1,4}(?:/\w{1,3})?)\s*"
)
_COUNTED = re.compile(r"\s*((?:day|week|month|year|hour) )(\d+)\s*", re.IGNORECASE)
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_SIGNS = str.maketrans({"−": "-", "–": "-", "d": "e", "\u200b": None})
# For each decimal mark, a number whose thousands are grouped.
_GROUPED = {
    ".": re.compile(r"[-+−]?[1-9]\d{0,2}([,'’ \xa0\u202f]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+−]?[1-9]\d{0,2}([.'’ \xa0\u202f]\d{3})+(,\d*)?"),
}
_PROBED = 25


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING or cell.strip().lower() == "nan"


def some_cells(column: np.ndarray) -> list[str]:
    """A few filled cells from all over a column."""
    for step in (len(column) // _PROBED + 1, 1):
        if filled := [cell.strip() for cell in as_text(column[::step]) if not is_missing(cell)]:
            return filled[:_PROBED]
    return []


def holds_times(column: np.ndarray) -> bool:
    """Whether a column is typed or mostly spelled as dates or clock times."""
    cells = some_cells(column) if column.dtype == object else []
    return is_dated(column) or 2 * sum(map(is_stamp, cells)) > len(cells)


def holds_numbers(column: np.ndarray) -> bool:
    cells = [_measured(cell)[0] for cell in some_cells(column)]
    return 2 * np.isfinite(loose_numbers(cells)).sum() > len(cells) and not holds_times(column)


def loose_numbers(cells: list[str]) -> np.ndarray:
    """Cells as numbers with either decimal mark, and NaN for any others."""
    if (numbers := _plain_numbers(cells)) is None:
        numbers = np.array([n if (n := _number(c, ".", {})) < np.inf else _number(c, ",", {}) for c in cells])
    return np.where(np.isinf(numbers), np.nan, numbers)


def number_columns(table: DataTable, labels: Mapping[str, str], options: Options) -> dict[str, np.ndarray]:
    """The column of each name in `labels`, with NaN for missing values."""
    cells = {name: table.column(label) for name, label in labels.items()}
    spelled = {
        n: _without_unit(table, labels[n]) for n, c in cells.items() if c.dtype == object or is_dated(c)
    }
    decimal = options.decimal or _decimal(table, list(spelled.values()), options)
    columns = {}
    for name, column in cells.items():
        switch = name == "boundary" or {cell.lower() for cell in some_cells(column)} <= _MARKS.keys()
        words = _MISSING | _MARKS if switch else _MISSING
        if name not in spelled:
            numbers = column.astype(float)
        elif decimal != "." or (numbers := _plain_numbers(spelled[name])) is None:  # type: ignore[assignment]
            numbers = np.array([_number(cell, decimal, words) for cell in spelled[name]])
        if np.isinf(numbers).any():
            mark = "point" if decimal == "." else "comma"
            raise _bad_cell(table, labels[name], np.isinf(numbers), f"a finite number with a decimal {mark}")
        columns[name] = numbers
    return columns


def typed_columns(
    table: DataTable, labels: Mapping[str, str], axes: list[str], options: Options
) -> dict[str, np.ndarray]:
    """The same, except that the columns of `axes` may be dates or clock times."""
    timed = [name for name in axes if name in labels and holds_times(table.column(labels[name]))]
    for label in (labels[name] for name in axes if name in labels and name not in timed):
        some = some_cells(table.column(label)) if timeliness(label) else []
        if some and np.isnan(loose_numbers([_measured(cell)[0] for cell in some])).all():
            raise unread_times(label, some[0], options)
    columns = number_columns(table, {n: label for n, label in labels.items() if n not in timed}, options)
    for name in columns.keys() & set(axes):
        columns[name] = compact_dates(columns[name], labels[name], options)
    for name in timed:
        cells = columns[name] = table.column(labels[name])
        if not is_dated(cells):
            columns[name] = read_stamps(as_text(cells), labels[name], options)
            bad = np.isnat(columns[name])
            bad[bad] = [not is_missing(cell) for cell in cells[bad]]
            if bad.any():
                raise _bad_cell(table, labels[name], bad, "a date or a time like the others")
    return columns


def with_patterned_times(table: DataTable, options: Options) -> DataTable:
    """The table with times in the first column of text that follows the pattern in `time_format`."""
    columns = list(table.columns)
    for at, column in enumerate(columns if "%" in (options.time_format or "") else ()):
        if column.dtype == object and (times := patterned(as_text(column), options)) is not None:
            bad = np.isnat(times) & [not is_missing(cell) for cell in as_text(column)]
            if bad.any():
                raise _bad_cell(table, table.header[at], bad, "a date or a time like the others")
            columns[at] = times
            break
    return replace(table, columns=columns)


def unread_times(label: str, cell: str, options: Options) -> InputError:
    return InputError(
        f"the column '{label}' has cells such as '{cell[:40]}', which are neither numbers nor dates. "
        "Keep one number in each cell, or give the pattern of the dates, "
        f"as in {options.setting('time_format')}=%Y-%j."
    )


def with_complex(table: DataTable) -> DataTable:
    """The table with each complex column as one real column, or as two."""
    header: list[str] = []
    columns: list[np.ndarray] = []
    for label, column in zip(table.header, table.columns):
        if column.dtype == object and any(map(COMPLEX.fullmatch, some_cells(column))):
            with suppress(ValueError):  # The cell is named if the column is used.
                cells = (re.sub(r"\s", "", c).replace("+-", "-").replace("i", "j") for c in as_text(column))
                column = np.array([complex("nan" if is_missing(cell) else cell) for cell in cells])
        parts = real_parts(label, column)
        header += list(parts)
        columns += parts.values()
    return replace(table, header=header, columns=columns)


def _bad_cell(table: DataTable, label: str, bad: np.ndarray, kind: str) -> InputError:
    at = int(bad.argmax())
    cell = as_text(table.column(label)[at : at + 1])[0]
    remedy = "Correct it, or leave the cell empty if it was not observed."
    if at and not any(re.match(r"\W*\d", as_text(column[at : at + 1])[0]) for column in table.columns):
        remedy = (
            "No number is on that line. If another block begins there, delete the block or save it apart."
        )
    return InputError(
        f"line {table.lines[at]} has '{cell.strip()[:40]}' under '{label}', which is not {kind}. {remedy}"
    )


def column_unit(table: DataTable, label: str) -> str:
    """As the file states it: below the label, in brackets after it, or in each cell."""
    in_cells = (_measured(cell)[1] for cell in some_cells(table.cells(label)))
    return table.units.get(label) or stated_unit(label) or next(in_cells, "")


def _measured(cell: str) -> tuple[str, str]:
    """A cell such as `12%`, `3.5 mV` or `Day 4` as its number and its unit."""
    if found := MEASURE.fullmatch(cell):
        return found[1], found[2].strip()
    return (found[2], found[1].strip()) if (found := _COUNTED.fullmatch(cell)) else (cell, "")


def _without_unit(table: DataTable, label: str) -> list[str]:
    """A column's cells as bare numbers. All must have the same unit."""
    cells = as_text(table.cells(label))
    if not any(_measured(cell)[1] for cell in some_cells(table.cells(label))):
        return cells
    numbers, units = zip(*map(_measured, cells))
    first, *others = np.flatnonzero(np.isfinite(loose_numbers(list(numbers)))).tolist() or [0]
    for at in (at for at in others if units[at] != units[first]):
        raise InputError(
            f"line {table.lines[first]} has '{cells[first].strip()}' under '{label}', and "
            f"line {table.lines[at]} has '{cells[at].strip()}'. Convert the column to one unit."
        )
    return list(numbers)


def _plain_numbers(cells: list[str]) -> np.ndarray | None:
    try:
        return None if "_" in "".join(cells) else np.array([cell or "nan" for cell in cells], float)
    except ValueError:
        return None


def _number(cell: str, decimal: str, words: Mapping[str, str]) -> float:
    """The value of a cell, or infinity if it has none."""
    text = cell.strip().lower().translate(_FULL_WIDTH)
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^-+−\d{decimal}]", "", text)
    if "_" in text or (decimal == "," and "." in text):
        return np.inf
    try:
        return float(words.get(text) or text.translate(_SIGNS).replace(decimal, "."))
    except ValueError:
        return np.inf


def _decimal(table: DataTable, columns: list[list[str]], options: Options) -> str:
    """The decimal mark that the cells show. One like `1,234` shows nothing, since it may be grouped."""
    if table.separator != ";" and not any("," in "".join(column) for column in columns):
        return "."
    sure: dict[str, tuple[int, str]] = {}
    doubtful: dict[str, tuple[int, str]] = {}
    grouping = False
    for column in columns:
        for line, cell in zip(table.lines, map(str.strip, column)):
            grouping = grouping or ("." in cell and "," in cell)
            for mark, other in (".,", ",."):
                if mark in cell and mark not in sure and cell[-1].isdigit():
                    (doubtful if _GROUPED[other].fullmatch(cell) else sure).setdefault(mark, (line, cell))
    if len(sure) == 2:
        (line, cell), (other_line, other_cell) = sure.values()
        raise InputError(
            f"line {line} has '{cell[:40]}' and line {other_line} has '{other_cell[:40]}'. "
            "Use one decimal mark throughout."
        )
    unclear = [place for mark, place in doubtful.items() if mark not in sure]
    if unclear and not (sure and grouping):
        (line, cell), setting = unclear[0], options.setting("decimal")
        raise InputError(
            f"line {line} has '{cell}', which may have decimals or grouped thousands. "
            f"Set {setting}=point or {setting}=comma."
        )
    return next(iter(sure), ".")
