"""Pairs from named arrays, as NPZ, MATLAB, HDF5 and NetCDF files hold them."""

from collections.abc import Mapping
from dataclasses import replace
from math import prod

import numpy as np

from kpde.errors import InputError
from kpde.pairs import limits
from kpde.pairs.cells import holds_times, is_missing
from kpde.pairs.content import RUNS, Variables, texts
from kpde.pairs.data import Legend, Pairs
from kpde.pairs.dimensions import by_dimensions
from kpde.pairs.gathering import gather_fields
from kpde.pairs.layout import Arranger, ArrayLayout, Field
from kpde.pairs.names import component, match_names, require_names, split_component
from kpde.pairs.options import SECONDS, Options
from kpde.pairs.orientation import oriented
from kpde.pairs.placing import ArrayPair, Placer, marked_points
from kpde.pairs.runs import check_repeats, repeated_doses, restarts
from kpde.pairs.times import (
    compact_dates,
    elapsed,
    in_utc,
    is_dated,
    origins,
    read_stamps,
    time_unit,
    unit_note,
)
from kpde.pairs.words import stated_unit
from kpde.problem import Problem


def array_names(problem: Problem) -> list[str]:
    """The names under which arrays mean something."""
    own_grids = [f"{axis}_{name}" for name, axes in problem.fields.items() for axis in axes]
    return [*problem.axes, *problem.fields, *own_grids, "boundary"]


def array_pairs(variables: Variables, problem: Problem, options: Options) -> Pairs:
    if options.rows is not None:
        raise InputError(
            f"{options.setting('rows')} is for CSV files and other tables. "
            f"Pick pairs with {options.setting('select')}."
        )
    given, labels = variables.arrays, list(variables.arrays)
    dated = [label for label, array in given.items() if array is not None and is_dated(array)]
    found, notes = match_names([*array_names(problem), RUNS], labels, dated, problem, options)
    found.pop(RUNS, None)
    require_names(problem, found, labels, options)
    arrays = {}
    dimensions: dict[str, tuple[str, ...]] = {}
    doubts: list[str] = []
    for name, target in found.items():
        is_axis = name not in (*problem.fields, "boundary")
        arrays[name], names = array_of(variables, target, is_axis, options)
        dimensions |= {} if names is None else {name: names}
        if is_dated(arrays[name]) and not variables.zoned:
            arrays[name], zone_doubts = in_utc(arrays[name], given.get(target), target, options)
            doubts += zone_doubts
    stamps = {name: array for name, array in arrays.items() if is_dated(array)}
    unit = time_unit(list(stamps.values()), problem.time_unit, options)
    if stamps and unit:
        arrays |= _elapsed(stamps, unit)
        notes.append(unit_note(found[next(iter(stamps))], unit, options))
    for name in arrays.keys() - {*stamps, *problem.fields}:
        if seconds := variables.seconds.get(found[name]):
            unit = unit or next((key for key in SECONDS if SECONDS[key] == seconds), None)
            arrays[name] = arrays[name] * (seconds / SECONDS[unit] if unit else 1)
    if dimensions and (named := by_dimensions(arrays, dimensions, problem)):
        arrays, options = named[0], replace(options, pairs_axis="first", order=None)
        notes += [f"Each value of '{dimension}' is a run." for dimension in named[1]]
    elif any(names[:1] == (RUNS,) for names in dimensions.values()):
        options = replace(options, pairs_axis="first")
    spare = [
        array.ravel().astype(float)
        for label, array in given.items()
        if label not in found.values() and array is not None and array.dtype.kind in "biuf"
        if array.squeeze().ndim == 1
    ]
    layout = oriented(Arranger(problem, arrays, spare, options), options, variables.customary)
    limits.check_size(layout.count, limits.PAIRS, "pairs")
    points = sum(prod(field.shape) for field in layout.fields.values())
    limits.check_size(layout.count * points, limits.ARRAY_VALUES, "values")
    averaged = RUNS in options.names and options.names[RUNS] is None
    runs = [
        (n, run) for n in range(layout.count) for run in _runs(_one(layout, n), problem, stamps, averaged)
    ]
    if len(runs) > layout.count:
        notes.append(f"An axis starts again within the arrays, so they are {len(runs)} runs.")
    units = {name: variables.units.get(label) or stated_unit(label) for name, label in found.items()}
    for name in arrays.keys() - problem.fields.keys():
        if unit and (name in stamps or found[name] in variables.seconds):
            units[name] = unit
    # Runs with dates of their own are shown in the time since their start.
    shared = {axis: dates for axis, dates in stamps.items() if dates.squeeze().ndim == 1}
    dates = origins(shared) if len(runs) == layout.count else {}
    legend = Legend({name: stated for name, stated in units.items() if stated}, dates)
    placer, pairs = Placer(problem), list[ArrayPair]()
    for number, run in runs[options.span("select", len(runs))]:
        try:
            pair, own_doubts = _pair(run, problem, placer, None if averaged else options)
        except InputError as error:
            raise InputError(f"in pair {number}, {error}" if pairs else str(error)) from None
        pairs.append(replace(pair, time_unit=unit, legend=legend))
        doubts += own_doubts
    return Pairs(tuple(pairs), notes=(*variables.notes, *notes), doubts=tuple(dict.fromkeys(doubts)))


def array_of(
    variables: Variables, target: str, is_axis: bool, options: Options
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """A variable or a component of one as floats or, for an axis, as times; and its dimensions' names."""
    stem, index = (target, None) if target in variables.arrays else split_component(target)
    array, dimensions = variables.arrays[stem], variables.dimensions.get(stem)
    if is_axis and array is not None and array.dtype.kind in "OSU":
        cells = texts(array.astype(str).ravel().tolist())
        if holds_times(cells):
            array = read_stamps(cells.tolist(), stem, options).reshape(array.shape)
            for cell in (cell for cell in cells[np.isnat(array.ravel())] if not is_missing(cell)):
                raise InputError(f"'{stem}' has '{cell[:40]}', which is no date like the others. Correct it.")
    if array is None or array.size == 0 or array.dtype.kind not in ("biufMm" if is_axis else "biuf"):
        raise InputError(
            f"'{stem}' is not an array of real numbers. Save it as a plain, full array, with NaN where "
            "a value is missing."
        )
    if index is not None:
        array, dimensions = component(array, dimensions, stem, index)
    if is_dated(array):
        return array, dimensions
    with np.errstate(over="ignore", invalid="ignore"):
        array = array.astype(float)
    if np.isinf(array).any():
        raise InputError(f"'{target}' holds an infinite value. Write NaN where a value is not observed.")
    return compact_dates(array, stem, options) if is_axis else array, dimensions


def _elapsed(stamps: Mapping[str, np.ndarray], unit: str) -> dict[str, np.ndarray]:
    """Times since the first of the first axis. In a matrix, each pair's are a row, or else a column."""
    reference, times = next(iter(stamps.values())).squeeze(), {}
    for name, array in stamps.items():
        if array.squeeze().ndim != 2 or reference.ndim != 2:
            times[name] = elapsed(array, unit, reference)
            continue
        rows, starts = array.squeeze(), reference
        turned = rows.shape[0] > rows.shape[1] and np.all(rows[1:] >= rows[:-1]) and not _joined(rows)
        rows, starts = (rows.T, starts.T) if turned else (rows, starts)
        since = np.array([elapsed(row, unit, start) for row, start in zip(rows, starts)])
        times[name] = (since.T if turned else since).reshape(array.shape)
    return times


def _joined(rows: np.ndarray) -> bool:
    """Whether each row ends before the next begins."""
    return bool(np.all(rows[1:, 0] >= rows[:-1, -1]))


def _one(layout: ArrayLayout, number: int) -> ArrayLayout:
    """One pair of a layout. An axis of the pair's own keeps a first dimension of one."""
    run = slice(number, number + 1)
    fields = {
        name: Field(
            {key: axis[run] if axis.ndim == 2 else axis for key, axis in field.axes.items()},
            field.grid,
            None if field.values is None else field.values[run],
        )
        for name, field in layout.fields.items()
    }
    marks = layout.boundary
    return ArrayLayout(fields, marks if marks is None or len(marks) == 1 else marks[run], 1)


def _runs(
    pair: ArrayLayout, problem: Problem, stamps: Mapping[str, np.ndarray], averaged: bool
) -> list[ArrayLayout]:
    """A pair as several, if an axis of its solution starts again."""
    lead = pair.fields[(problem.measured or list(problem.solution))[0]]
    for key, axis in reversed(lead.axes.items()) if lead.grid and not averaged else ():
        if (axis[..., 1:] > axis[..., :-1]).all():
            continue
        along = [
            np.moveaxis(field.values[0], list(field.axes).index(key), 0)
            for name, field in pair.fields.items()
            if key in field.axes and field.values is not None and name not in problem.doses
        ]
        if pieces := restarts(axis.ravel(), along):
            return [_cut(pair, lead, key, piece, key in stamps) for piece in pieces]
    return [pair]


def _cut(pair: ArrayLayout, lead: Field, key: str, piece: np.ndarray, from_zero: bool) -> ArrayLayout:
    def part(field: Field, array: np.ndarray | None) -> np.ndarray | None:
        inside = array is not None and key in field.axes
        return np.take(array, piece, 1 + list(field.axes).index(key)) if inside else array  # type: ignore[arg-type]

    line = lead.axes[key].ravel()[piece]
    line = line - from_zero * line.min()
    fields = {
        name: Field({k: line[None] if k == key else a for k, a in f.axes.items()}, f.grid, part(f, f.values))
        for name, f in pair.fields.items()
    }
    return ArrayLayout(fields, part(lead, pair.boundary), 1)


def _pair(
    layout: ArrayLayout, problem: Problem, placer: Placer, strict: Options | None
) -> tuple[ArrayPair, list[str]]:
    """With the doubts about its repeated points."""
    fields = layout.fields
    placements = {name: placer.place(name, field.columns(0), field.grid) for name, field in fields.items()}
    values = {name: field.values[0] for name, field in fields.items() if field.values is not None}
    doubts = check_repeats(problem, values, placements, strict) if strict else []
    boundary = None
    if layout.boundary is not None:
        boundary = marked_points(placements[next(iter(problem.solution))], layout.boundary[0])
    axes = {key: axis for name in problem.solution for key, axis in fields[name].axes.items()}
    pair = ArrayPair(
        gather_fields(problem, placements, values),
        boundary,
        placements=placements,
        common={key: axis for key, axis in axes.items() if axis.ndim == 1},
        own={key: axis[0] for key, axis in axes.items() if axis.ndim == 2},
    )
    return pair, doubts + repeated_doses(problem, pair.fields)
