"""Pairs from a table with a row for each point."""

from collections.abc import Mapping
from itertools import groupby
from unicodedata import normalize

import numpy as np

from kpde.errors import InputError
from kpde.pairs import limits
from kpde.pairs.calendars import with_whole_dates
from kpde.pairs.cells import column_unit, holds_times, loose_numbers, typed_columns
from kpde.pairs.content import RUNS, DataTable, as_text, unnamed
from kpde.pairs.data import Legend, Pairs
from kpde.pairs.gathering import averaged_fields, gather_fields
from kpde.pairs.names import match_names, require_names
from kpde.pairs.options import Options
from kpde.pairs.placing import Placement, Placer, RowPair, marked_points
from kpde.pairs.runs import check_repeats, repeated_doses, restarts
from kpde.pairs.times import elapsed, in_utc, is_dated, origins, rises, time_unit, unit_note
from kpde.pairs.wide import long_form
from kpde.pairs.words import is_index, plain, timeliness
from kpde.problem import Problem

_COUNTERS = {"index", "idx", "row", "no", "nr", "#", "record", "frame", "step", "n", "i", "k", RUNS}

Groups = dict[str | None, np.ndarray]


def row_names(problem: Problem) -> list[str]:
    """The names under which columns mean something."""
    return [RUNS, *problem.axes, *problem.fields, "boundary"]


def row_pairs(table: DataTable, problem: Problem, options: Options) -> Pairs:
    """The pairs in a table, in the order in which they first appear."""
    table = with_whole_dates(table, options)[0]
    span, length = options.span("rows", len(table)), len(table)
    whole = long_form(table, problem, options)
    picked = np.flatnonzero(np.isin(np.arange(len(whole)) % length, range(length)[span]))
    found, notes = _labels(whole, problem, options)
    table, sample = whole[picked], found.pop(RUNS, None)
    groups = _groups(table, sample, options)
    columns = typed_columns(table, found, list(problem.axes), options)
    if options.rate is not None:
        columns[next(iter(problem.axes))] = _counts(whole, sample, options)[picked] / options.rate
    columns = {name: columns[name] for name in row_names(problem) if name in columns}
    dated = [axis for axis in problem.axes if is_dated(columns[axis])]
    doubts = list(table.doubts)
    local_times = {axis: columns[axis] for axis in dated}
    for axis in () if table.zoned else dated:
        columns[axis], own_doubts = in_utc(columns[axis], table.column(found[axis]), found[axis], options)
        doubts += own_doubts
    unit = time_unit([columns[axis] for axis in dated], problem.time_unit, options)
    notes += [unit_note(found[axis], str(unit), options) for axis in dated]
    units = {name: stated for name, label in found.items() if (stated := column_unit(table, label))}
    units |= dict.fromkeys(dated, str(unit))

    def part(rows: np.ndarray) -> dict[str, np.ndarray]:
        return {k: elapsed(c[rows], str(unit)) if k in dated else c[rows] for k, c in columns.items()}

    averaged = RUNS in options.names and options.names[RUNS] is None
    unused = [label for label in table.header if label not in found.values()]
    if len(problem.axes) == 1 and not averaged:
        runs = _split(groups, [part(rows) for rows in groups.values()], problem)
        if len(runs) > len(groups):
            notes.append(f"The axis starts again within the table, so it is {len(runs)} runs.")
            groups, sample = runs, RUNS
    placer, pairs = Placer(problem), []
    for name, rows in list(groups.items())[options.span("select", len(groups))]:
        run_columns = part(rows)
        try:
            placements = _placements(run_columns, table.lines[rows], problem, placer)
            solution = placements[next(iter(problem.solution))]
            hint = _coarse_stamps([run_columns[axis] for axis in problem.axes], table.lines[rows], options)
            if sample is None and not averaged:
                values = [
                    run_columns[f]
                    for f in averaged_fields(problem)
                    if f in run_columns and f not in problem.noise
                ]
                _refuse_mixed_pairs(values, solution, table, unused, options, hint)
            if not averaged:
                readings = {field: run_columns[field] for field in problem.solution if field in run_columns}
                doubts += check_repeats(problem, readings, placements, options, hint)
            fields = gather_fields(problem, placements, run_columns)
            doubts += repeated_doses(problem, fields)
            boundary = marked_points(solution, run_columns["boundary"]) if "boundary" in run_columns else None
        except InputError as error:
            raise InputError(str(error) if name is None else f"in sample '{name}', {error}") from None
        shown = run_columns | {axis: table.column(found[axis])[rows] for axis in dated}
        legend = Legend(units, origins({axis: stamps[rows] for axis, stamps in local_times.items()}))
        pairs.append(
            RowPair(fields, boundary, name, unit, legend, placements=placements, rows=rows, columns=shown)
        )
    return Pairs(tuple(pairs), notes=(*table.notes, *notes), doubts=tuple(dict.fromkeys(doubts)))


def _labels(table: DataTable, problem: Problem, options: Options) -> tuple[dict[str, str], list[str]]:
    """The label of each name's column, and notes on those that were guessed."""
    axes = [] if options.rate else list(problem.axes)
    order = [*axes, *problem.measured]
    if not table.headed and not options.names and not problem.forcing and len(order) == len(table.header):
        found = dict(zip(order, table.header))
        return found, [
            f"The columns have no names, and are taken as {', '.join(order)} ({options.setting('names')})."
        ]
    dated = [label for label, column in zip(table.header, table.columns) if holds_times(column)]
    found, notes = match_names(row_names(problem), table.header, dated, problem, options)
    lost = [axis for axis in axes if axis not in found]
    others = (
        n for n in table.header if n != found.get(RUNS) and (options.columns or not is_counter(table, n))
    )
    if len(lost) == 1 and (first := next(others, None)) and first not in found.values():
        line = loose_numbers(as_text(table.cells(first)))
        if np.isfinite(line).any() and (first == unnamed(0) or (timeliness(lost[0]) and rises(line))):
            found[lost[0]] = first
            notes.append(f"The first column, '{first}', is {lost[0]} ({options.setting('names')}).")
    require_names(problem, found, table.header, options)
    for label in found.values():
        if label not in table.header:
            raise InputError(
                f"there is no column '{label}'. Give a column's name in {options.setting('names')}."
            )
    return found, notes


def is_counter(table: DataTable, label: str) -> bool:
    """Whether a column only numbers its rows. An index that pandas has named does so even with gaps."""
    if not is_index(label) and plain(label) not in _COUNTERS:
        return False
    cells = as_text(table.cells(label))
    numbers, spelled_whole = loose_numbers(cells), cells[0].strip().isdecimal()
    steps = np.diff(numbers) == 1
    if spelled_whole and numbers[0] in (0, 1) and np.all(steps | (numbers[1:] == numbers[0])):
        return True
    return label != unnamed(0) and bool(steps.all() or (is_index(label) and not np.any(numbers % 1)))


def _split(groups: Groups, parts: list[dict[str, np.ndarray]], problem: Problem) -> Groups:
    """The groups, with those whose one axis starts again as several."""
    runs: Groups = {}
    for (name, rows), run_columns in zip(groups.items(), parts):
        fields = [
            run_columns[field]
            for field in problem.fields
            if field in run_columns and field not in problem.doses
        ]
        pieces = restarts(run_columns[next(iter(problem.axes))], fields)
        prefix = "" if name is None else f"{name}: "
        runs |= {f"{prefix}run {k}": rows[p] for k, p in enumerate(pieces, 1)} if pieces else {name: rows}
    return runs


def filled_down(column: np.ndarray) -> list[str]:
    """A column's text. Where each label stands only once, above empty cells, those have it too."""
    cells = [cell.strip() for cell in as_text(column)]
    labels = list(filter(None, cells))
    if not cells[0] or len(set(labels)) < len(labels) or 2 * len(labels) > len(cells):
        return cells
    for row in range(1, len(cells)):
        cells[row] = cells[row] or cells[row - 1]
    return cells


def _groups(table: DataTable, sample: str | None, options: Options) -> Groups:
    """The rows of each pair."""
    if sample is None:
        return {None: np.arange(len(table))}
    groups: dict[str, list[int]] = {}
    for row, cell in enumerate(filled_down(table.column(sample))):
        groups.setdefault(" ".join(normalize("NFC", cell).split()), []).append(row)
    if "" in groups:
        raise InputError(f"line {table.lines[groups[''][0]]} has nothing under '{sample}'. Name its pair.")
    if len(groups) == len(table) > 1:
        raise InputError(
            f"every row has its own value under '{sample}', which should name the row's pair. "
            f"If the file is one pair, set {options.naming('sample', 'none')}."
        )
    for name, rows in groups.items():
        if len(rows) == 1 and len(groups) > 1:
            raise InputError(
                f"line {table.lines[rows[0]]} is the only row of the sample {name[:40]!r}. "
                "Correct that name, or delete the line."
            )
    limits.check_size(len(groups), limits.PAIRS, "pairs")
    return {name: np.array(rows) for name, rows in groups.items()}


def _counts(table: DataTable, sample: str | None, options: Options) -> np.ndarray:
    """The number of each row within its pair."""
    counts = np.empty(len(table))
    for rows in _groups(table, sample, options).values():
        counts[rows] = np.arange(len(rows))
        if gaps := [line for line in table.gaps if table.lines[rows[0]] < line < table.lines[rows[-1]]]:
            raise InputError(
                f"line {gaps[0]} has only empty cells, and with {options.setting('rate')} each row is a "
                "step in time. Delete the line, or write NaN in it if it is a step that was not observed."
            )
    return counts


def _placements(
    columns: Mapping[str, np.ndarray], lines: np.ndarray, problem: Problem, placer: Placer
) -> dict[str, Placement]:
    """Where each row of one pair lies, for each field."""
    placements = {}
    for name, axes in problem.fields.items():
        for axis in axes if name in columns else ():
            if (lost := np.isnan(columns[axis]) & ~np.isnan(columns[name])).any():
                raise InputError(f"line {lines[lost.argmax()]} has '{name}' but no '{axis}'. Fill it in.")
        if axes:
            placements[name] = placer.place(name, [columns[axis] for axis in axes], grid=False)
        else:
            placements[name] = Placement(placer.place(name, [], grid=True).points, np.zeros(len(lines), int))
    return placements


def _coarse_stamps(axes: list[np.ndarray], lines: np.ndarray, options: Options) -> str:
    """The start of a message about repeated points, if the one axis stands still and never goes back."""
    steps = np.diff(axes[0])
    if axes[1:] or np.any(steps < 0) or steps.all():
        return ""
    return (
        f"line {lines[1 + np.argmax(steps == 0)]} repeats the time before it. If the stamps are coarser than "
        f"the sampling, save finer ones, or set {options.setting('rate')}. If not, "
    )


def _refuse_mixed_pairs(
    fields: list[np.ndarray], at: Placement, table: DataTable, unused: list[str], options: Options, hint: str
) -> None:
    """Refuse a table without a `sample` column whose rows seem to come from several pairs."""
    numbering = next((label for label in unused if _in_blocks(table, label)), None)
    if any(_disagrees(values, at) for values in fields):
        sign = "the rows pass over the same points several times with different values"
    elif numbering and not at.points.grid:
        sign = f"the column '{numbering}' divides the rows into blocks"
    else:
        return
    raise InputError(
        f"{hint}there is no 'sample' column, but {sign}. Name the column that tells pairs apart with "
        f"{options.naming('sample', numbering or 'NAME')}, or set {options.naming('sample', 'none')} "
        "to read one pair and average its repeats."
    )


def _in_blocks(table: DataTable, label: str) -> bool:
    """Whether a column holds a few values, each in one run of rows."""
    runs = [cell for cell, _ in groupby(as_text(table.cells(label)))]
    return 1 < len(runs) == len(set(runs)) <= len(table) // 4 and all(runs)


def _disagrees(values: np.ndarray, placement: Placement) -> bool:
    """Whether the rows return to many points with other values, or sorting one axis makes them much rougher.

    Replicates in adjacent rows are no return.
    """
    seen = ~np.isnan(values)
    places = placement.index[seen]
    returns = 1 + np.count_nonzero(np.diff(places)) > len(np.unique(places))
    differing = seen & (values != placement.scatter(placement.gather(values).values))
    if returns and differing.sum() > 0.5 * seen.sum():
        return True
    ordered = values[seen][np.argsort(places, kind="stable")]
    rougher = np.abs(np.diff(ordered)).sum() > 2 * np.abs(np.diff(values[seen])).sum()
    return len(placement.points.columns) == 1 and bool(rougher)
