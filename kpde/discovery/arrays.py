"""The axes, runs and fields among named arrays."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kpde.discovery.survey import LEAST_POSITIONS, Survey, Wishes, axis_wishes, roles
from kpde.discovery.tables import as_table, survey_table
from kpde.errors import InputError
from kpde.pairs.cells import holds_times
from kpde.pairs.content import RUNS, Variables, texts
from kpde.pairs.options import Options
from kpde.pairs.times import is_dated, is_even
from kpde.pairs.words import means_doubt, means_run, means_space, plain, timeliness

Arrays = Mapping[str, np.ndarray]

_MOST_COMPONENTS = 8  # More rows than this in a lone array are taken for runs.


def survey_arrays(variables: Variables, wishes: Wishes, options: Options) -> Survey:
    arrays = _candidates(variables)
    if not arrays:
        raise InputError("there are no arrays of numbers. Save the axes and the fields as plain arrays.")
    if (columns := _columns(arrays, variables)) is not None:
        survey = survey_table(as_table(columns), wishes, replace(options, columns="fields", rows=None))
        step = next(
            (a for n, a in variables.arrays.items() if plain(n) in ("dt", "ts") and a is not None), None
        )
        if (
            not (survey.time or options.rate)
            and step is not None
            and step.dtype.kind in "iuf"
            and step.min() > 0
        ):
            survey.settings["rate"] = 1 / float(step.min())
        return replace(survey, runs=None)
    labels = list(arrays)
    time, space = axis_wishes(labels, wishes, options)
    named = {*(wishes.fields or ()), *(wishes.inputs or ())}
    stated = [n for n in variables.seconds if variables.dimensions.get(n) == (n,)]
    clocks = [n for n in labels if timeliness(n) or arrays[n].dtype.kind in "MmO" or n in stated]
    clocks = [n for n in clocks if n not in named and _line(n, arrays, variables)]
    if time is None and options.rate is None:
        time = max(clocks, key=lambda n: (timeliness(n), arrays[n].size), default=None)
    lines = {n: line for n in labels if n not in (*clocks, *named) and (line := _line(n, arrays, variables))}
    lengths = {time: _line(time, arrays, variables) or max(arrays[time].shape)} if time else {}
    if space is None:
        space = _space(lines, lengths, arrays, variables) if options.rate is None else []
        forced = wishes.inputs or any(plain(label) in ("f", "forcing", "force") for label in labels)
        # Nothing drives a steady field here, so the last axis is the time, as in MATLAB's sol.x.
        if time is None and space and not forced and (space[-1].endswith(".x") or not means_space(space[-1])):
            time = space.pop()
            lengths = {time: lines[time]}
    lengths = {label: lines.get(label, arrays[label].size) for label in space} | lengths
    survey = Survey(time, space, [], {}, evolves=bool(time) or not space)
    if not lengths:
        lengths = {"": max(max(array.shape) for array in arrays.values())}
    free = [n for n in labels if n not in (*lengths, *clocks) and arrays[n].dtype.kind in "biuf"]
    places = {label: _places(label, lengths, arrays, variables) for label in free}
    usable = [
        n for n in free if len(places[n]) == len(lengths) and plain(n) != "boundary" and not means_doubt(n)
    ]
    if time and (count := _run_count(time, lengths[time], arrays)) > 1:
        usable = [label for label in usable if count in arrays[label].shape]
    if not usable and not wishes.fields and free:
        largest = max(free, key=lambda label: arrays[label].size)
        sizes = " and ".join(f"{length} values of '{axis}'" for axis, length in lengths.items())
        raise InputError(
            f"'{largest}' has the shape {arrays[largest].shape}, which does not fit the {sizes}. Save axes "
            f"of its lengths, or name others, with time last, in {options.setting('axes')}."
        )
    hinted = [n for n in free if n not in usable and plain(n) in ("f", "forcing") and places[n]]
    fields, inputs = roles(free, usable + hinted, wishes, options)
    fields = [label for label in fields if label in usable or wishes.fields]
    if not fields or any(len(places[label]) < len(lengths) for label in fields):
        raise InputError(
            f"no field has a value at every point of {', '.join(lengths)}. Name the axes, with time last, "
            f"in {options.setting('axes')}, and the fields in {options.setting('fields')}."
        )
    _arrange(survey, fields, inputs, places, arrays, variables, options)
    survey.unused = [n for n in labels if n not in (*lengths, *fields, *inputs)]
    return survey


def _candidates(variables: Variables) -> dict[str, np.ndarray]:
    """The arrays that could be axes or fields. Runs that were gathered stand for their members."""
    gathered = tuple(f".{name.rpartition('.')[2]}" for name in variables.dimensions)
    arrays = {}
    for label, array in variables.arrays.items():
        member = (
            label.endswith(gathered) and label not in variables.dimensions and any(map(str.isdigit, label))
        )
        if array is None or array.size < 2 or member or label.endswith(("_bnds", "_bounds")):
            continue
        if array.dtype.kind in "biufMm":
            arrays[label] = array
        elif array.dtype.kind in "OSU" and holds_times(cells := texts(array.astype(str).ravel().tolist())):
            arrays[label] = cells.reshape(array.shape)
    return arrays


def _columns(arrays: Arrays, variables: Variables) -> dict[str, np.ndarray] | None:
    """The arrays as the columns of a table, if they are vectors of one length, or one narrow matrix."""
    longest = max(max(arrays.values(), key=lambda array: array.size).shape)
    long = {label: array for label, array in arrays.items() if longest in array.shape}
    if all(array.size == longest for array in long.values()):
        return long
    (label, array), *others = long.items()
    if others or array.ndim != 2 or min(array.shape) > 33 or len(arrays) > 1 or label in variables.dimensions:
        return None
    spelling = "{}[:,{}]" if array.shape[0] == longest else "{}[{},:]"
    lines = array.T if array.shape[0] == longest else array
    return {spelling.format(label, at): line for at, line in enumerate(lines)}


def _line(label: str, arrays: Arrays, variables: Variables) -> int:
    """The length of the axis that an array gives as a vector, a mesh or a vector for each run; or else 0."""
    array = arrays[label].squeeze()
    if array.ndim == 1 and (timeliness(label) > 1 or variables.dimensions.get(label) == (label,)):
        return len(array)
    if array.dtype == object or is_dated(array):
        return max(array.shape)
    if array.ndim > 1 and not (timeliness(label) or means_space(label)):
        return 0
    steps = [np.diff(array.astype(float), axis=d) for d in range(array.ndim)]
    sorted_along = [d for d, s in enumerate(steps) if not (np.any(s <= 0) and np.any(s >= 0))]
    if array.ndim > 1 and not timeliness(label):  # A mesh is constant along its other dimensions.
        flat = [d for d, s in enumerate(steps) if not s.any()]
        return array.shape[sorted_along[0]] if sorted_along and len(flat) == array.ndim - 1 else 0
    return max((array.shape[d] for d in sorted_along), default=0)


def _space(
    lines: Mapping[str, int], lengths: dict[str, int], arrays: Arrays, variables: Variables
) -> list[str]:
    """The lines along which, with time, the largest array extends."""
    found: dict[str, int] = {}
    largest = [n for n in arrays if n not in (*lines, *lengths)]
    for label in sorted(lines, key=lambda label: (not means_space(label), plain(label))):
        named = variables.dimensions.get(label) == (label,)
        regular = named or (is_even(arrays[label].ravel()) and lines[label] not in lengths.values())
        likely = means_space(label) or (regular and lines[label] >= LEAST_POSITIONS and not means_run(label))
        tried = found | {label: lines[label]} | lengths
        if (
            likely
            and len(tried) <= 3
            and any(len(_places(n, tried, arrays, variables)) == len(tried) for n in largest)
        ):
            found[label] = lines[label]
    return list(found)


def _places(label: str, lengths: Mapping[str, int], arrays: Arrays, variables: Variables) -> dict[str, int]:
    """The dimension of an array that lies along each axis: by name, or else by length."""
    shape, names = arrays[label].shape, variables.dimensions.get(label, ())
    found: dict[str, int] = {}
    for axis, length in reversed(list(lengths.items())):
        dimension = variables.dimensions.get(axis, ())
        if len(dimension) == 1 and dimension[0] and names and all(names):
            fitting = [d for d, name in enumerate(names) if name == dimension[0]]
        else:
            fitting = [d for d, n in enumerate(shape) if n == length and names[d : d + 1] != (RUNS,)]
        if free := [d for d in fitting if d not in found.values()]:
            found[axis] = free[-1]
    return {axis: found[axis] for axis in lengths if axis in found}


def _run_count(time: str, length: int, arrays: Arrays) -> int:
    """The number of runs that have times of their own."""
    return arrays[time].size // length


def _arrange(
    survey: Survey,
    fields: list[str],
    inputs: list[str],
    places: Mapping[str, dict[str, int]],
    arrays: Arrays,
    variables: Variables,
    options: Options,
) -> None:
    """Fill in the fields, with the dimensions that are no axes as runs or as components."""
    spare = {
        label: [d for d, n in enumerate(arrays[label].shape) if n > 1 and d not in places[label].values()]
        for label in (*fields, *inputs)
    }
    time = arrays[survey.time].squeeze() if survey.time else np.zeros(0)
    own_times = min(time.shape) if time.ndim == 2 and not survey.space else 0
    shared = len(spare) > 1 and all(spare.values())
    shared = shared and len({arrays[label].shape[extra[0]] for label, extra in spare.items()}) == 1
    for label, extra in spare.items():
        shape, names = arrays[label].shape, variables.dimensions.get(label, ("",) * arrays[label].ndim)
        if len(extra) > 2 and not all(names):
            raise InputError(
                f"'{label}' has the shape {shape}, with dimensions that no array explains. "
                f"Save a vector for each axis, and name them with {options.setting('axes')}."
            )
        runs = [d for d in extra if means_run(names[d] or "-") or shape[d] == own_times][:1]
        others = [d for d in extra if d not in runs]
        part = min(reversed(others), key=shape.__getitem__, default=None)
        if part is not None and len(extra) == 1:
            many = shape[part] > _MOST_COMPONENTS or (bool(survey.space) and part == 0)
            lone = options.columns == "fields" or (options.columns != "runs" and not shared and not many)
            kind = "fields" if lone else "runs"
            setting = f"{options.setting('columns')}={'runs' if lone else 'fields'}"
            if label == fields[0]:
                survey.notes.append(f"The {shape[part]} parts of '{label}' are {kind} ({setting} if not).")
            part = part if lone else None
        targets = [label]
        if part is not None:
            indices = ([str(k) if d == part else ":" for d in range(len(shape))] for k in range(shape[part]))
            targets = [f"{label}[{','.join(index)}]" for index in indices]
        if label in inputs:
            axes, sizes = (
                list(places[label]),
                {a: arrays[fields[0]].shape[d] for a, d in places[fields[0]].items()},
            )
            alike = [axis for axis in sizes if len(axes) == 1 and sizes[axis] == sizes[axes[0]]]
            if alike[1:] and not all(names):
                axes = alike[:1]
                survey.notes.append(f"'{label}' fits {' and '.join(alike)}, and is taken along {alike[0]}.")
            survey.forcing |= dict.fromkeys(targets, axes)
            continue
        survey.solution += targets
        if label == fields[0] and not all(names):
            _order(survey, label, places[label], [d for d in extra if d != part], shape, options)


def _order(
    survey: Survey,
    label: str,
    places: dict[str, int],
    runs: list[int],
    shape: tuple[int, ...],
    options: Options,
) -> None:
    """The settings that say where the runs and the axes lie in an array whose dimensions have no names."""
    if runs and not options.pairs_axis and runs[0] > min(places.values()):
        survey.settings["pairs_axis"] = "last"
    if options.order:
        return
    if (stored := sorted(places, key=places.__getitem__)) != list(places):
        survey.settings["order"] = stored
    if len({shape[d] for d in places.values()}) < len(places):
        survey.notes.append(
            f"'{label}' is square, and is read as {', '.join(stored)} ({options.setting('order')})."
        )
