"""The axes, runs and fields of a table."""

from collections.abc import Mapping, Sequence

import numpy as np

from kpde.discovery.reshaping import reshaped
from kpde.discovery.survey import (
    LEAST_POSITIONS,
    Survey,
    Wishes,
    axis_wishes,
    is_even,
    is_rough,
    picked,
    roles,
)
from kpde.errors import InputError
from kpde.pairs.cells import (
    holds_numbers,
    holds_times,
    number_columns,
    typed_columns,
)
from kpde.pairs.content import RUNS, DataTable, as_text, unnamed
from kpde.pairs.options import Options
from kpde.pairs.rows import counts_rows
from kpde.pairs.times import elapsed, is_dated
from kpde.pairs.words import TIME_WORDS, means_doubt, means_run, means_space, plain, timeliness

Columns = Mapping[str, np.ndarray]

_COUNTERS = {"index", "idx", "row", "no", "nr", "#", "unnamed: 0", "record", "frame", "step", "n", "i", "k"}


def survey_table(table: DataTable, wishes: Wishes, options: Options) -> Survey:
    table, spread, settings = reshaped(table, wishes, options)
    for label in (label for label in table.header if table.header.count(label) > 1):
        raise InputError(f"two columns are headed '{label}'. Rename or delete one.")
    numeric = [label for label, column in zip(table.header, table.columns) if holds_numbers(column)]
    dated = [label for label, column in zip(table.header, table.columns) if holds_times(column)]
    time, space = axis_wishes(table.header, wishes, options)
    asked = {*(wishes.fields or ()), *(wishes.inputs or ())}
    if wishes.fields is not None:  # A flaw in a column that is not wanted does no harm.
        asked = set(picked(list(asked), table.header, options.setting("fields")))
        axes = [time, *(space or ()), *table.header[:1]]
        numeric = [
            n for n in numeric if n in {*asked, *axes} or timeliness(n) or means_space(n) or means_run(n)
        ]
    columns = number_columns(table, {label: label for label in numeric}, options)
    varying = [n for n, c in columns.items() if np.sum(np.isfinite(c)) > 2 and np.nanmax(c) > np.nanmin(c)]
    counters = [n for n in varying if n not in asked and _is_counter(table, n, columns[n])]
    if time is None and options.rate is None:
        time = _time(
            [n for n in table.header if n in (*varying, *dated) and n not in asked],
            dated,
            counters,
            table,
            columns,
        )
    survey = Survey(time, [], [], {}, settings=settings, spread=spread)
    clock = np.arange(len(table), dtype=float)
    if time is not None:
        clock = typed_columns(table, {"t": time}, ["t"], options)["t"]
        clock = elapsed(clock, "seconds") if is_dated(clock) else clock
    rest = [label for label in table.header if label not in (time, *counters, *dated, *asked)]
    _separate(survey, table, {n: columns[n] for n in varying}, rest, clock, space, options)
    taken = {time, survey.runs, *survey.space, *counters}
    if unnamed(0) in columns and not np.any(columns[unnamed(0)] % 1):  # an index of rows
        taken.add(unnamed(0))
    run = _codes(table.column(survey.runs)) if survey.runs else np.zeros(len(table))
    usable = [n for n in varying if n not in taken and _is_field(n, columns[n], clock, run)]
    usable = [n for n in usable if not (spread and plain(n) in ("mean", "average", "avg"))]
    if time is not None:  # A count of the rows is no field, whatever its label.
        usable = [n for n in usable if not np.all(np.diff(columns[n]) == 1)] or usable
    switches = [n for n in usable if len(np.unique(columns[n][np.isfinite(columns[n])])) == 2]
    survey.solution, inputs = roles(table.header, usable, wishes, options, switches)
    if time is None and options.rate is None:
        survey.evolves = not survey.space or (len(survey.space) == 1 and not inputs)
        if survey.evolves and survey.space:
            survey.time = survey.space.pop()
        elif survey.evolves:
            survey.settings["rate"] = 1
    places = {label: columns[label] for label in survey.space if label != survey.time}
    places |= {survey.time or "": columns.get(survey.time or "", clock)} if survey.evolves else {}
    for label, values in number_columns(table, {label: label for label in inputs}, options).items():
        survey.forcing[label] = [axis for axis in places if _varies(values, axis, places, run)]
    used = (*taken, *survey.solution, *inputs)
    if unused := [n for n in table.header if n not in used and n not in dated and n != unnamed(0)]:
        survey.notes.append(f"Not used: {', '.join(unused[:12])}{', ...' * (len(unused) > 12)}.")
    return survey


def _is_counter(table: DataTable, label: str, numbers: np.ndarray) -> bool:
    if label == unnamed(0) or plain(label) in _COUNTERS or plain(label) == RUNS:
        return counts_rows(numbers, table.column(label)) or (
            label != unnamed(0) and bool(np.all(np.diff(numbers) == 1))
        )
    return False


def _time(
    labels: Sequence[str], dated: Sequence[str], counters: Sequence[str], table: DataTable, columns: Columns
) -> str | None:
    """The column whose label or cells mean time, or else a first column that rises as an axis does."""

    def rises(label: str) -> bool:
        steps = np.diff(columns[label][np.isfinite(columns[label])])
        return bool(np.mean(steps >= 0) > 0.9)

    def merit(label: str) -> tuple[bool, bool, int]:
        sure = timeliness(label) > 1 or (
            timeliness(label) == 1 and rises(label) if label in columns else True
        )
        return sure and timeliness(label) == 3, label in dated, timeliness(label) * sure

    if labels and any(merit(best := max(labels, key=merit))):
        return best
    for label in [label for label in labels if label not in counters and not means_run(label)][:1]:
        nameless = not table.headed or label == unnamed(0)
        # Alone, it would leave no field.
        if (
            not means_space(label)
            and len(columns) > 1
            and rises(label)
            and (nameless or is_even(columns[label]))
        ):
            return label
    return None


def _separate(
    survey: Survey,
    table: DataTable,
    columns: Columns,
    rest: list[str],
    clock: np.ndarray,
    space: list[str] | None,
    options: Options,
) -> None:
    """Find the columns that tell apart the rows of one instant: the runs and the positions."""
    codes = {label: _codes(table.columns[table.header.index(label)]) for label in rest}
    counts = {label: int(codes[label].max()) + 1 for label in rest}
    few = [label for label in rest if 1 < counts[label] <= len(table) / 3]
    if named := options.names.get(RUNS):
        survey.runs = picked([named], table.header, options.setting("names"))[0]
    elif RUNS not in options.names:
        survey.runs = max(filter(means_run, few), key=counts.__getitem__, default=None)
    keys = [clock, *([_codes(table.column(survey.runs))] if survey.runs else [])]
    positions = [label for label in rest if label in columns and means_space(label)]
    if space is not None:
        survey.space = space
    elif survey.time is None and options.rate is None:
        steady = [n for n in positions if n in few or is_even(columns[n]) or np.all(np.diff(columns[n]) > 0)]
        cloud = steady == positions or any(is_rough(columns[label]) for label in positions)
        cloud = cloud or len(columns) == len(positions) + 1 > 2  # x, y and one field are no trajectory
        survey.space = positions[:3] if cloud and len(columns) > len(positions) else steady[:1]
    elif survey.time and 0 < len(positions) < len([n for n in rest if n in columns and n != survey.runs]):
        repeated = _distinct(keys) < 0.8 * len(table)
        scattered = [n for n in positions if is_rough(columns[n][np.argsort(clock, kind="stable")])]
        survey.space = [
            n
            for n in positions
            if (repeated and n in few and counts[n] * _distinct(keys) <= 4 * len(table))
            or (n in scattered and (is_rough(columns[n]) or is_rough(clock)))
        ][:2]
    keys += [columns[label] for label in survey.space if label in columns]
    while _distinct(keys) < 0.8 * len(table) and space is None:
        free = [label for label in few if label not in (survey.runs, *survey.space)]
        best = max(free, key=lambda n: (_distinct([*keys, codes[n]]), -counts[n]), default=None)
        # A field that takes few values separates rows too, but does not do so evenly.
        if best is None or not 1.5 <= _distinct([*keys, codes[best]]) / _distinct(keys) >= 0.6 * counts[best]:
            return
        keys.append(codes[best])
        measured = best in columns and not np.all(np.diff(np.unique(columns[best])) == 1)
        if measured and counts[best] >= 2 * LEAST_POSITIONS and len(survey.space) < 2:
            survey.space.append(best)
        elif survey.runs is None and RUNS not in options.names:
            survey.runs = best


def _is_field(label: str, values: np.ndarray, clock: np.ndarray, run: np.ndarray) -> bool:
    """Not an error bar, another clock, a setting that is constant within each run, or a count of runs."""
    seen = np.isfinite(values) & np.isfinite(clock)
    if means_doubt(label) or seen.sum() < 3 or _distinct([run[seen], values[seen]]) == _distinct([run[seen]]):
        return False
    if means_run(label) and not np.any(values[seen] % 1):
        return False
    if timeliness(label) or plain(label) in TIME_WORDS:
        return (
            plain(label) not in TIME_WORDS - {"t"}
            and abs(np.corrcoef(values[seen], clock[seen])[0, 1]) < 0.9999
        )
    return True


def _varies(values: np.ndarray, axis: str, places: Columns, run: np.ndarray) -> bool:
    seen = np.isfinite(values)
    others = [column[seen] for column in (run, *(places[other] for other in places if other != axis))]
    return _distinct([*others, values[seen]]) > _distinct(others) or _distinct(others) == seen.sum() > len(
        set(run)
    )


def _codes(column: np.ndarray) -> np.ndarray:
    return np.unique(as_text(column) if column.dtype == object else column, return_inverse=True)[1]


def _distinct(columns: Sequence[np.ndarray]) -> int:
    """The number of different rows."""
    codes = np.zeros(len(columns[0]), int)
    for column in columns:
        codes = _codes(codes * (len(column) + 1) + _codes(column))
    return int(codes.max(initial=-1)) + 1


def as_table(arrays: Mapping[str, np.ndarray]) -> DataTable:
    """Vectors of one length as a table."""
    columns = [array.ravel() for array in arrays.values()]
    return DataTable(list(arrays), columns, np.arange(len(columns[0])) + 1)
