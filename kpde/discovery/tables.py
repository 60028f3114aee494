"""The axes, runs and fields of a table."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from kpde.discovery.reshaping import reshaped
from kpde.discovery.survey import LEAST_POSITIONS, Survey, Wishes, axis_wishes, is_rough, picked, roles
from kpde.discovery.timing import Columns, labelled_time, rising_time
from kpde.errors import InputError
from kpde.pairs import words
from kpde.pairs.cells import holds_numbers, holds_times, is_missing, number_columns, typed_columns
from kpde.pairs.content import RUNS, DataTable, as_text
from kpde.pairs.io.header import is_value
from kpde.pairs.names import label_for
from kpde.pairs.options import Options
from kpde.pairs.rows import is_counter
from kpde.pairs.times import elapsed, is_dated, is_even
from kpde.pairs.words import is_index, means_run, means_space, plain, timeliness

_NUMBER_IN_TEXT = re.compile(r"\W{0,3}\d[\d.,]*([eE][-+]?\d+)?(\W.*|[^\W\d]{0,4})")


def survey_table(table: DataTable, wishes: Wishes, options: Options) -> Survey:
    table, spread, settings = reshaped(table, wishes, options)
    for label in (label for label in table.header if table.header.count(label) > 1):
        raise InputError(f"two columns are headed '{label}'. Rename or delete one.")
    time, space = axis_wishes(table.header, wishes, options)
    asked = {label_for(name, table.header) for name in (*(wishes.fields or ()), *(wishes.inputs or ()))}
    dated = [label for label in table.header if holds_times(table.cells(label))]
    counters = [label for label in table.header if label not in asked and is_counter(table, label)]
    numeric = [n for n in table.header if holds_numbers(table.cells(n)) and n not in counters]
    if wishes.fields is not None:  # A flaw in a column that is not wanted does no harm.
        first = next((n for n in numeric if not (means_run(n) or is_index(n))), None)
        wanted = {*asked, time, *(space or ()), first, *numeric[:1], *filter(words.hints_time, numeric)}
        numeric = [n for n in numeric if n in wanted or timeliness(n) or means_space(n) or means_run(n)]
    columns = number_columns(table, {label: label for label in numeric}, options)
    varying = [n for n, c in columns.items() if np.sum(np.isfinite(c)) > 2 and np.nanmax(c) > np.nanmin(c)]
    doubts = list(table.doubts)
    if time is None and options.rate is None:
        lines = {n: columns[n] for n in varying if not means_run(n)}
        changing = [n for n in dated if _codes(table.cells(n)).any()]
        time = labelled_time(
            [n for n in table.header if n in (*lines, *changing) and n not in asked], dated, lines
        )
        if time is None and len(columns) > 1:  # Alone, it would leave no field.
            time, doubt = rising_time(lines, asked, options)
            doubts += doubt
    survey = Survey(time, [], [], {}, settings=settings, spread=spread, doubts=doubts)
    clock = np.arange(len(table), dtype=float)
    if time is not None:
        clock = typed_columns(table, {"t": time}, ["t"], options)["t"]
        clock = elapsed(clock, "seconds") if is_dated(clock) else clock
    rest = [label for label in table.header if label not in (time, *counters, *dated, *asked)]
    _separate(survey, table, {n: columns[n] for n in varying}, rest, clock, space, options)
    indices = [label for label in columns if is_index(label) and not np.any(columns[label] % 1)]
    taken = {time, survey.runs, *survey.space, *counters, *indices}
    run = _codes(table.column(survey.runs)) if survey.runs else np.zeros(len(table))
    usable = [n for n in varying if n not in taken and _is_field(n, columns[n], clock, run)]
    usable = [n for n in usable if not (spread and words.means_summary(n))]
    if time is not None:  # A count of the rows is no field, whatever its label.
        usable = [n for n in usable if not np.all(np.diff(columns[n]) == 1)] or usable
    switches = [n for n in usable if len(np.unique(columns[n][np.isfinite(columns[n])])) == 2]
    survey.solution, inputs = roles(table.header, usable, wishes, options, switches)
    if time is None and options.rate is None:
        survey.evolves = not survey.space or (len(survey.space) == 1 and not inputs)
        if survey.evolves and survey.space:
            survey.time = survey.space.pop()
            doubts.append(f"No column is a time, so '{survey.time}' stands in ({options.setting('axes')}).")
    places = {label: columns[label] for label in survey.space if label != survey.time}
    places |= {survey.time or "": columns.get(survey.time or "", clock)} if survey.evolves else {}
    for label, values in number_columns(table, {label: label for label in inputs}, options).items():
        survey.forcing[label] = [axis for axis in places if _varies(values, axis, places, run)]
    used = (*taken, *survey.solution, *inputs)
    survey.unused = [n for n in table.header if n not in used and n not in dated and not is_index(n)]
    for label in survey.unused if wishes.fields is None else ():
        doubts += [] if label in numeric else _dropped(table, label, options)
    if time and not wishes.axes and "t" not in options.names:
        keys = [clock, *([run] if means_run(survey.runs or "-") or RUNS in options.names else [])]
        for label in (n for n in table.header if n != time and (n in dated or timeliness(n) > 1)):
            if label not in asked and _distinct([*keys, table.cells(label)]) > 1.5 * _distinct(keys):
                doubts.append(
                    f"'{time}' is taken as the time, though '{label}' seems to give a part of it. "
                    f"Put the whole time in one column, or name the time with {options.setting('axes')}."
                )
    return survey


def _dropped(table: DataTable, label: str, options: Options) -> list[str]:
    """A doubt if a column that is not read as numbers has some, or has cells such as `<0.1` or `(0.01)`."""
    cells = [cell.strip() for cell in as_text(table.cells(label))]
    numbers = list(filter(_NUMBER_IN_TEXT.fullmatch, set(cells)))
    if words.means_doubt(label) or means_run(label) or (len(numbers) < 3 and not any(map(is_value, numbers))):
        return []
    at = next((at for at, cell in enumerate(cells) if not is_missing(cell) and not is_value(cell)), 0)
    return [
        f"'{label}' is left out, since line {table.lines[at]} has '{cells[at][:40]}', which is no number. "
        f"Correct or empty such cells, or name the fields with {options.setting('fields')}."
    ]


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
    codes = {label: _codes(table.cells(label)) for label in rest}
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
    if (
        words.means_doubt(label)
        or seen.sum() < 3
        or _distinct([run[seen], values[seen]]) == len(set(run[seen]))
    ):
        return False
    if means_run(label) and not np.any(values[seen] % 1):
        return False
    if plain(label) in words.TIME_WORDS - {"t"}:
        return False
    clocklike = timeliness(label) or words.hints_time(label)
    return not (clocklike and abs(np.corrcoef(values[seen], clock[seen])[0, 1]) >= 0.9999)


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
