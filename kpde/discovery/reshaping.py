"""Bringing a table of any layout to a row for each point, with no problem to go by."""

import re
from dataclasses import replace

import numpy as np

from kpde.discovery.survey import LEAST_POSITIONS, Wishes
from kpde.errors import InputError
from kpde.pairs import wide
from kpde.pairs.calendars import with_whole_dates
from kpde.pairs.cells import holds_numbers, holds_times, loose_numbers, some_cells, unread_times
from kpde.pairs.content import RUNS, DataTable, as_text, texts
from kpde.pairs.names import label_for
from kpde.pairs.options import Options
from kpde.pairs.rows import filled_down, is_counter
from kpde.pairs.times import is_even, is_stamp, rises
from kpde.pairs.words import bare, means_run, means_space, plain, timeliness

_MOST_NUMBERED = 8  # columns headed 0, 1, 2 and so on that are taken for fields, and not for positions
_VARIABLES = "variable var species quantity compound state channel name key field"

Reshaped = tuple[DataTable, list[str], dict[str, object]]


def reshaped(table: DataTable, wishes: Wishes, options: Options) -> Reshaped:
    """The table in its long form, the labels that this makes, and the setting that repeats it.

    A column that the user has named stays as it is.
    """
    named = wishes.named(table.header, options)
    table, calendar = with_whole_dates(table, options)
    table = _filled(table[options.span("rows", len(table))], set(calendar) - named)
    _refuse_unclear(table, wishes, options)
    for step in (wide.with_one_clock, _tidied):
        table = changed if named <= set((changed := step(table)).header) else table
    return _long(table, named, wishes, options)


def _filled(table: DataTable, left_out: set[str]) -> DataTable:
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
        cells = some_cells(table.cells(label))
        changing = len(set(cells)) > 0.8 * len(cells) > 2 and all(re.search(r"\d", cell) for cell in cells)
        if changing and (not table.headed or (untimed and timeliness(label) > 1)):
            raise unread_times(label, cells[0], options)
    if not table.headed and not text and len(table.header) > _MOST_NUMBERED and options.columns is None:
        matrix = np.array([loose_numbers(as_text(column[:1000])) for column in table.columns[1:]])
        if np.nanmean(np.diff(matrix, 2, axis=0) ** 2) < 0.5 * np.nanmean(np.diff(matrix, axis=0) ** 2):
            raise InputError(
                f"its {len(table.header)} columns have no names, and vary smoothly from one to the next. "
                "If they are one field, put the positions in a first row and the times in a first column, "
                f"or save np.savez(file, x=x, t=t, u=u). If not, set {options.setting('columns')}=fields."
            )


def _tidied(table: DataTable) -> DataTable:
    """A table of `variable` and `value` with a column for each variable."""
    keys = [n for n in table.header if plain(n) in _VARIABLES.split() and not holds_numbers(table.cells(n))]
    return wide.pivoted(table, keys[0]) if len(keys) == 1 else table


def _long(table: DataTable, named: set[str], wishes: Wishes, options: Options) -> Reshaped:
    table, across = wide.with_corner(table)
    spread = {} if options.columns == "fields" else wide.families(table, named)
    spread = {stem: family for stem, family in spread.items() if len(family) > 1}
    per_run = len(spread) > 1 and any(_are_clocks(table, stem, family) for stem, family in spread.items())
    stems = [*(wishes.fields or ()), *(wishes.inputs or ())]
    if options.columns == "runs" and not per_run and not any(label_for(n, list(spread)) for n in stems):
        table, spread = _runs(table, spread, named, wishes, options)
    spread = {s: f for s, f in spread.items() if per_run or options.columns or _is_wide(table, s, f)}
    if not spread:
        return table, [], {}
    stem, family = next(iter(spread.items()))
    keys = [key for key in wide.keys_of(family) if key != RUNS and not means_run(key or "-")]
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
    return wide.lengthened(table, chosen, meanings), made, {"columns": next(iter(meanings.values()), "runs")}


def _are_clocks(table: DataTable, stem: str, family: wide.Family) -> bool:
    """Whether columns such as t1 and t2 are the times of runs. T1 and T2 are more often temperatures."""
    others = (label for at, label in enumerate(table.header) if at not in family.values())
    if not timeliness(stem) or not wide.is_counted(family) or any(timeliness(n) == 3 for n in others):
        return False
    cells = table.columns[min(family.values())]
    line = loose_numbers(as_text(cells))
    return holds_times(cells) or (rises(line) if timeliness(stem) > 1 else is_even(line))


def _runs(
    table: DataTable, spread: dict[str, wide.Family], named: set[str], wishes: Wishes, options: Options
) -> tuple[DataTable, dict[str, wide.Family]]:
    """What `columns=runs` means: a run for each column, unless the labels group several fields into runs."""
    taken = set(named)
    if not options.rate and not any(timeliness(n) > 1 or holds_times(table.cells(n)) for n in table.header):
        lines = (n for n in table.header if not is_counter(table, n) and holds_numbers(table.cells(n)))
        taken.add(next(lines, ""))  # the time
    each = wide.each_a_run(table, taken)
    members = [list(family.values()) for family in spread.values()]
    whole = {at for columns in members for at in columns} >= set(each.values())
    alternate = all(a[1] > b[0] for a in members for b in members) and not wide.are_lettered(spread)
    if (whole and alternate) or "" in spread or any(wide.keys_of(f) != [""] for f in spread.values()):
        return table, spread
    if spread and not wishes.fields and not (whole and wide.are_lettered(spread)):
        doubt = (
            f"Each of {len(each)} columns is taken for a run of one field, though their labels differ. "
            f"Set {options.setting('fields')}=u if that is right, or else to the stems of the fields' labels."
        )
        table = replace(table, doubts=(*table.doubts, doubt))
    return table, {"": each} if len(each) > 1 else {}


def _is_wide(table: DataTable, stem: str, family: wide.Family) -> bool:
    """Numbered columns are fields, unless a key, a unit, a fraction or the stem makes them places or runs."""
    if wide.keys_of(family) != [""]:
        return True
    if wide.is_counted(family):
        return not stem and len(family) > _MOST_NUMBERED
    numbered = all(re.fullmatch(r".*[^\d.,]\d+", bare(table.header[at])) for at in family.values())
    if stem and numbered and not means_space(stem) and timeliness(stem) < 2:
        return False
    return len(family) >= (LEAST_POSITIONS if stem else 3)
