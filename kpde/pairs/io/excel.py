"""Excel workbooks. Formulas give the values that Excel last saved, and macros are never run."""

import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from datetime import datetime, time, timedelta
from pathlib import Path

import numpy as np

from kpde.errors import InputError, suggest
from kpde.pairs import limits
from kpde.pairs.content import RUNS, DataTable, as_text, texts
from kpde.pairs.io.extras import require
from kpde.pairs.io.header import COMMENT, HEADER_LINES, Heading, find_header, is_value, trimmed
from kpde.pairs.io.sideways import turned
from kpde.pairs.io.text import read_delimited, table_of
from kpde.pairs.options import Options
from kpde.pairs.words import means_space, plain, timeliness

Sheets = Iterator[tuple[str, Iterable[Iterable[object]]]]


def read_excel(file: Path, expected: Collection[str], options: Options) -> DataTable:
    """The sheet with the most of the `expected` labels. Sheets with the same header are runs."""
    with file.open("rb") as stream:
        mark = stream.read(2)
    if mark not in (b"PK", b"\xd0\xcf"):  # Many instruments write text under Excel's suffix.
        return read_delimited(file, expected)
    tables, errors, names, cells = {}, [], [], 0
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions
        for name, sheet in _new_sheets(file) if mark == b"PK" else _old_sheets(file):
            names.append(name)
            if options.sheet not in (None, name):
                continue
            rows: list[list[str]] = []
            clocks: set[int] = set()
            for row in map(list, sheet):
                clocks |= {at for at, value in enumerate(row) if isinstance(value, time)}
                rows.append([_text(value, at in clocks) for at, value in enumerate(row)])
                cells += len(rows[-1]) + 1
                limits.check_size(cells, limits.TEXT_CELLS, "cells")
            try:
                tables[name] = _table(rows, expected)
            except InputError as error:
                errors.append(InputError(f"on the sheet '{name}', {error}"))
    if not tables:
        raise (
            errors[0]
            if errors
            else InputError(f"there is no sheet '{options.sheet}'. {suggest(options.sheet or '', names)}")
        )
    return _chosen(tables, {plain(label) for label in expected}, options)


def _new_sheets(file: Path) -> Sheets:
    openpyxl = require("openpyxl", "excel")
    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
    limits.check_size(size, limits.ARRAY_BYTES, "decompressed bytes")
    with (
        file.open("rb") as stream,
        closing(openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)) as book,
    ):
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs state a wrong size.
            if sheet.sheet_state == "visible":
                yield sheet.title, sheet.iter_rows(values_only=True)


def _old_sheets(file: Path) -> Sheets:
    require("xlrd", "excel")
    import pandas as pd

    with pd.ExcelFile(file, engine="xlrd") as book:
        for name in book.sheet_names:
            yield str(name), book.parse(name, header=None, dtype=object, na_filter=False).to_numpy()


def _text(value: object, below_clock: bool) -> str:
    if below_clock and isinstance(value, datetime) and value.year == 1900:
        value = value - datetime(1899, 12, 31)  # From 24:00 on, Excel holds a time as a date.
    if isinstance(value, timedelta):
        return f"{value.days} days {value - timedelta(value.days)}"
    return "" if value is None else str(value)


def _table(rows: list[list[str]], expected: Collection[str]) -> DataTable:
    filled = [row for row in rows if any(map(is_value, row))]
    if not filled:
        raise InputError("there are no rows of numbers. Give a header, and then a row for each point.")
    probes = filled[len(filled) // 2 :: len(filled) // 40 + 1]
    margin = min(next(at for at, cell in enumerate(row) if cell.strip()) for row in probes)
    rows, probes = ([row[margin:] for row in part] for part in (rows, probes))
    rows = [[] if row and COMMENT.match(row[0]) and not any(map(is_value, row)) else row for row in rows]
    if len(rows) <= HEADER_LINES and (upright := turned(rows)):
        return table_of(upright[0], enumerate(upright[1:], 2), "\t")
    header, start = find_header(
        [Heading(trimmed(row)) for row in rows[:HEADER_LINES]], probes, expected, "\t"
    )
    width = header if isinstance(header, int) else len(header)
    # Cells beside the table are remarks and side calculations.
    body = ((row + [""] * width)[:width] for row in rows[start:])
    return _unmerged(table_of(header, enumerate(body, start + 1), "\t"))


def _unmerged(table: DataTable) -> DataTable:
    """The table with its first axis in each row, where pandas has merged the cells of an index."""
    label, cells = table.header[0], table.columns[0]
    filled = np.flatnonzero(as_text(cells) != np.array(""))
    size = len(cells) // max(len(filled), 1)
    if (timeliness(label) or means_space(label)) and np.array_equal(filled, np.arange(0, len(cells), size)):
        return replace(table, columns=[cells[filled].repeat(size)[: len(cells)], *table.columns[1:]])
    return table


def _chosen(tables: dict[str, DataTable], known: set[str], options: Options) -> DataTable:
    def merit(table: DataTable) -> tuple[int, int]:
        return len({plain(label) for label in table.header} & known), len(table)

    name = max(tables, key=lambda name: merit(tables[name]))
    best, setting = tables[name], options.setting("sheet")
    alike = {name: table for name, table in tables.items() if table.header == best.header}
    if len(alike) == 1:
        note = f"The sheet is '{name}', of {', '.join(tables)} ({setting})."
        return replace(best, notes=best.notes + (note,) * (len(tables) > 1))
    header = best.header
    columns = [np.concatenate(parts) for parts in zip(*(table.columns for table in alike.values()))]
    runs = [name for name, table in alike.items() for _ in range(len(table))]
    if run_columns := [at for at, label in enumerate(header) if plain(label) == RUNS]:
        columns[run_columns[0]] = texts(
            [f"{run}: {cell}" for run, cell in zip(runs, as_text(columns[run_columns[0]]))]
        )
    else:
        header, columns = [*header, RUNS], [*columns, texts(runs)]
    lines = np.concatenate([table.lines for table in alike.values()])
    note = f"Each of the sheets {', '.join(alike)} is a run ({setting} picks one)."
    return DataTable(header, columns, lines, (), "\t", best.headed, (note,))
