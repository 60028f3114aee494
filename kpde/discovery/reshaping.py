"""Bringing a table of any layout to a row for each point, with no problem to go by."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kpde.discovery.survey import (
    LEAST_POSITIONS,
    Wishes,
)
from kpde.errors import InputError
from kpde.pairs.calendars import date_parts, with_whole_dates
from kpde.pairs.cells import (
    holds_numbers,
    holds_times,
    number_columns,
    some_cells,
    unread_times,
)
from kpde.pairs.content import RUNS, DataTable, texts, unnamed
from kpde.pairs.options import Options
from kpde.pairs.rows import filled_down
from kpde.pairs.times import is_stamp
from kpde.pairs.wide import (
    Family,
    families,
    is_counted,
    keys_of,
    lengthened,
    pivoted,
    with_corner,
    with_one_clock,
)
from kpde.pairs.words import means_run, means_space, plain, timeliness

_MOST_NUMBERED = 8  # columns headed 0, 1, 2 and so on that are taken for fields, and not for positions
_VARIABLES = {
    "variable",
    "var",
    "species",
    "quantity",
    "compound",
    "state",
    "channel",
    "name",
    "key",
    "field",
}


def reshaped(
    table: DataTable, wishes: Wishes, options: Options
) -> tuple[DataTable, list[str], dict[str, object]]:
    """The table in its long form, the labels that this makes, and the setting that repeats it."""
    calendar = [] if wishes.axes or options.names else list(date_parts(table).values())
    table = with_whole_dates(table)
    table = _filled(table[options.span("rows", len(table))], calendar)
    _refuse_unclear(table, wishes, options)
    return _long(_tidied(with_one_clock(table)), options)


def _filled(table: DataTable, left_out: Sequence[str]) -> DataTable:
    """The table without columns that no row reaches, and with a name of a run on each of its rows."""
    kept = [
        (label, texts(filled_down(column)) if means_run(label) else column)
        for label, column in zip(table.header, table.columns)
        if label not in left_out and (column.dtype != object or any(cell is not None for cell in column))
    ]
    return replace(table, header=[label for label, _ in kept], columns=[column for _, column in kept])


def _refuse_unclear(table: DataTable, wishes: Wishes, options: Options) -> None:
    """Refuse what would otherwise be fitted as something else: times or numbers as text, or a bare matrix."""
    if wishes.fields or wishes.axes or options.rate:
        return
    text = [n for n, c in zip(table.header, table.columns) if not (holds_numbers(c) or holds_times(c))]
    untimed = not any(timeliness(label) > 1 for label in table.header if label not in text)
    for label in text:
        cells = some_cells(table.columns[table.header.index(label)])
        changing = len(set(cells)) > 0.8 * len(cells) > 2 and all(re.search(r"\d", cell) for cell in cells)
        if changing and (not table.headed or (untimed and timeliness(label) > 1)):
            raise unread_times(label, cells[0], options)
    if not table.headed and not text and len(table.header) > _MOST_NUMBERED and options.columns is None:
        labels = dict(zip(table.header[1:], table.header[1:]))
        matrix = np.array(list(number_columns(table, labels, options).values()))
        if np.nanmean(np.diff(matrix, 2, axis=0) ** 2) < 0.5 * np.nanmean(np.diff(matrix, axis=0) ** 2):
            raise InputError(
                f"its {len(table.header)} columns have no names, and vary smoothly from one to the next. "
                "If they are one field, put the positions in a first row and the times in a first column, "
                f"or save np.savez(file, x=x, t=t, u=u). If not, set {options.setting('columns')}=fields."
            )


def _tidied(table: DataTable) -> DataTable:
    """A table of `variable` and `value` with a column for each variable."""
    keys = [n for n, c in zip(table.header, table.columns) if plain(n) in _VARIABLES and not holds_numbers(c)]
    return pivoted(table, keys[0]) if len(keys) == 1 else table


def _long(table: DataTable, options: Options) -> tuple[DataTable, list[str], dict[str, object]]:
    table, across = with_corner(table)
    spread = {} if options.columns == "fields" else families(table)
    clocks = [stem for stem, family in spread.items() if timeliness(stem) and len(family) > 1]
    per_run = bool(clocks) and len(spread) > 1 and all(is_counted(spread[stem]) for stem in clocks)
    if options.columns == "runs" and not spread:
        labels = [n for n, c in zip(table.header, table.columns) if holds_numbers(c) and not timeliness(n)]
        labels = labels if any(map(timeliness, table.header)) or options.rate else labels[1:]
        spread = {
            "": {((RUNS, label),): table.header.index(label) for label in labels if label != unnamed(0)}
        }
    spread = {
        s: f for s, f in spread.items() if len(f) > 1 and (per_run or options.columns or _is_wide(s, f))
    }
    if not spread:
        return table, [], {}
    stem, family = next(iter(spread.items()))
    keys = [key for key in keys_of(family) if key != RUNS and not means_run(key or "-")]
    plainly = [n for at, n in enumerate(table.header) if not any(at in f.values() for f in spread.values())]
    meanings = {}
    if keys and not per_run and options.columns != "runs":
        key = next((key for key in keys if timeliness(key) or means_space(key)), keys[0])
        timed = any(timeliness(n) or holds_times(table.column(n)) for n in plainly)
        hint = (
            options.columns
            or across
            or key
            or ("t" if is_stamp(table.header[min(family.values())]) else stem)
        )
        if not timed and not hint and not any(holds_numbers(table.column(n)) for n in plainly):
            hint = "t"  # The rows have names only, so the columns are the one axis.
        if timed or means_space(hint) or not (timeliness(hint) or any(map(means_space, plainly))):
            meanings = {key: "x"} if means_space(hint) or not key or options.columns else {}
        else:
            meanings = {key: "t"}
    axial = bool(meanings) and not keys[0]
    chosen = {
        "u" if not stem or (axial and (means_space(stem) or stem == "t")) else stem: family
        for stem, family in spread.items()
    }
    made = [*meanings.values(), RUNS, *(["u"] if "u" not in spread else [])]
    return lengthened(table, chosen, meanings), made, {"columns": next(iter(meanings.values()), "runs")}


def _is_wide(stem: str, family: Family) -> bool:
    """Whether labels that differ by a number are places or runs of one field, and not fields of their own."""
    if keys_of(family) != [""]:
        return True
    if is_counted(family):
        return not stem and len(family) > _MOST_NUMBERED
    return len(family) >= (LEAST_POSITIONS if stem else 3)
