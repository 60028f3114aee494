"""Wide tables, which have a column for each position, time or run, as tables with a row for each point."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from string import ascii_uppercase

import numpy as np

from kpde.errors import InputError
from kpde.pairs import limits
from kpde.pairs.cells import column_unit, holds_numbers, holds_times, loose_numbers
from kpde.pairs.content import RUNS, DataTable, as_text, texts, unnamed
from kpde.pairs.names import label_for, time_label
from kpde.pairs.options import Options
from kpde.pairs.times import is_stamp, rises
from kpde.pairs.words import (
    bare,
    is_index,
    means_run,
    means_space,
    means_summary,
    stated_unit,
    timeliness,
    words,
)
from kpde.problem import Problem
from kpde.problem.declarations import MAX_FIELDS

Place = tuple[tuple[str, str], ...]
"""What a label says besides its stem, as keys and values. A bare number has the empty key."""
Family = dict[Place, int]
"""The column of each place, for the labels that share a stem."""

_NUMBER = r"[-+−]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_VALUE = re.compile(rf"({_NUMBER})[ _]?[^\W\d_]{{0,7}}\s*(?:[(\[].*)?")
_ENDING = re.compile(rf"(.*?)(?:[ _@#(\[]| at )*({_NUMBER})[ _]?([^\W\d_]{{0,3}})[)\]]?")
_STATED = re.compile(r"([^\W\d][\w.]*)\s*=\s*(.+?)\s*(?=[,;]\s*[^\W\d][\w.]*\s*=|[)\]]?$)")
_WORD_AND_NUMBER = re.compile(r"[ _(\[]*([^\W\d_]+)[ _#.-]*(\d+)[ _)\]:.]*")


def families(table: DataTable, taken: Collection[str] = ()) -> dict[str, Family]:
    """The columns whose labels name a place, by their stems. A label that is repeated counts runs."""
    found: dict[str, Family] = {}
    counts = Counter(table.header)
    for at, label in enumerate(table.header if table.headed else ()):
        if label in taken or label == unnamed(at) or is_index(label):
            continue
        stem, place = _parsed(label)
        if not place and counts[label] > 1:
            stem, place = label, ((RUNS, str(table.header[: at + 1].count(label))),)
        if stem and place in found.get(stem, {}) and counts[label] == 1:
            continue  # such as u1_sd beside u1
        if place and found.setdefault(stem, {}).setdefault(place, at) != at:
            raise InputError(f"two columns are headed '{label}'. Correct or delete one.")
    return found


def is_counted(family: Family) -> bool:
    """Whether the labels only number their columns, from 0 or 1."""
    values = [value for place in family for key, value in place if key in ("", RUNS)]
    return any(values == [str(k + first) for k in range(len(family))] for first in (0, 1))


def are_lettered(stems: Collection[str]) -> bool:
    """Whether stems only count, as the A to H of a plate's rows do."""
    return len(stems) > 1 and "".join(sorted(stems)).upper() in ascii_uppercase[:16] and "" not in stems


def each_a_run(table: DataTable, taken: Collection[str]) -> Family:
    """A run for each column of readings that is not `taken`."""
    return {
        ((RUNS, label if table.header.count(label) == 1 else f"{label} {at}"),): at
        for at, label in enumerate(table.header)
        if label not in taken and holds_numbers(table.columns[at])
        if not (is_index(label) or timeliness(label) > 1 or means_summary(label))
    }


def keys_of(family: Family) -> list[str]:
    return list(dict.fromkeys(key for place in family for key, _ in place))


def lengthened(table: DataTable, chosen: Mapping[str, Family], meanings: Mapping[str, str]) -> DataTable:
    """The table with one column for each `chosen` family, and its rows repeated for each place.

    A place's key becomes a column under its name in `meanings`. The other keys tell runs apart.
    """
    places = list(dict.fromkeys(place for family in chosen.values() for place in family))
    used = {at for family in chosen.values() for at in family.values()}
    kept = [at for at in range(len(table.header)) if at not in used]
    limits.check_size(len(places) * len(table) * (len(kept) + len(chosen)), limits.ARRAY_VALUES, "values")
    header = [table.header[at] for at in kept]
    columns = [np.tile(table.columns[at], len(places)) for at in kept]
    for name, family in chosen.items():
        parts = [table.columns[family[p]] if p in family else np.full(len(table), np.nan) for p in places]
        if len({part.dtype.kind for part in parts}) > 1 or parts[0].dtype == object:
            parts = [texts(as_text(part)) for part in parts]
        header.append(name)
        columns.append(np.concatenate(parts))
    for key, name in meanings.items():
        header.append(name)
        columns.append(_coordinates([dict(place).get(key, "") for place in places]).repeat(len(table)))
    runs = [
        ", ".join(f"{k}={v}" if k not in ("", RUNS) else v for k, v in p if k not in meanings) for p in places
    ]
    if len(set(runs)) > 1:
        names = texts(runs).repeat(len(table))
        if run_label := label_for(RUNS, header):
            at = header.index(run_label)
            columns[at] = texts([f"{a}: {b}" for a, b in zip(as_text(columns[at]), names)])
        else:
            header, columns = [*header, RUNS], [*columns, names]
    meant = " and ".join([*meanings.values(), *["run"] * (len(set(runs)) > 1)])
    note = f"The table has a column of {', '.join(chosen)} for each {meant or 'place'}."
    lines, units = np.tile(table.lines, len(places)), _units_of_families(table, chosen, meanings)
    notes = (*table.notes, note)
    return replace(table, header=header, columns=columns, lines=lines, headed=True, notes=notes, units=units)


def _units_of_families(
    table: DataTable, chosen: Mapping[str, Family], meanings: Mapping[str, str]
) -> dict[str, str]:
    """The table's, with those of the new columns. `T_10cm (K)` gives one for the field and for the axis."""
    units = dict(table.units)
    for name, family in chosen.items():
        label = table.header[next(iter(family.values()))]
        units[name] = column_unit(table, label) or stated_unit(_parsed(label)[0])
        if "" in meanings and (ending := _ENDING.fullmatch(bare(label))):
            units[meanings[""]] = ending[3]
    return units


def pivoted(table: DataTable, key: str) -> DataTable:
    """A table whose column `key` says what its last column of numbers holds, with a column for each kind."""
    rest = [n for n, c in zip(table.header, table.columns) if n != key and holds_numbers(c)]
    values = [n for n in rest if not (timeliness(n) or means_space(n) or means_run(n) or is_index(n))]
    if len(values) == 2 and rises(loose_numbers(as_text(table.cells(values[0])))):
        values = values if any(map(timeliness, table.header)) else values[1:]  # The first is the time.
    kinds = texts([cell.strip() for cell in as_text(table.column(key))])
    names = list(dict.fromkeys(kinds.tolist()))
    if len(values) != 1 or len(names) > 2 * MAX_FIELDS or "" in names:
        return table
    cells = table.column(values[0])
    kept = [at for at, label in enumerate(table.header) if label not in (key, values[0])]
    spread = [np.where(kinds == name, cells, "" if cells.dtype == object else np.nan) for name in names]
    header, columns = [table.header[at] for at in kept], [table.columns[at] for at in kept]
    return replace(table, header=header + names, columns=columns + spread)


def with_one_clock(table: DataTable) -> DataTable:
    """A table in which each field follows a time column of its own, with those columns one below another."""
    clocks = [at for at, label in enumerate(table.header) if timeliness(label) > 1]
    blocks = [range(at + 1, end) for at, end in zip(clocks, [*clocks[1:], len(table.header)])]
    if len(clocks) < 2 or not all(blocks):
        return table
    stems = [_parsed(table.header[at])[0] for block in blocks for at in block]
    # Each label is the same, but for a number or the name of its field. Others are one time in other units.
    kinds = {
        (
            tuple(w for w in words(label) if not w.isdigit() and w not in words(table.header[at + 1])),
            label.removeprefix(bare(label)).strip(),
        )
        for at in clocks
        for label in [re.sub(r"\.\d+$", "", table.header[at])]
    }
    if len(kinds) > 1 or len(set(stems)) < len(stems):
        return table
    limits.check_size(len(clocks) * len(table) * len(table.header), limits.ARRAY_VALUES, "values")
    cells = [texts(as_text(column)) for column in table.columns]
    header = table.header[: clocks[0] + 1]
    columns = [np.tile(column, len(clocks)) for column in cells[: clocks[0]]]
    columns.append(np.concatenate([cells[at] for at in clocks]))
    for block in blocks:
        header += [table.header[at] for at in block]
        in_block = np.repeat([other is block for other in blocks], len(table))
        columns += [np.where(in_block, np.tile(cells[at], len(clocks)), "") for at in block]
    notes = (*table.notes, "Each field has the times in the column before it.")
    return replace(
        table, header=header, columns=columns, lines=np.tile(table.lines, len(clocks)), notes=notes
    )


def with_corner(table: DataTable) -> tuple[DataTable, str | None]:
    r"""The table with a first label such as `t\x` cut to `t`, and the axis that it names for the columns."""
    corner = re.fullmatch(r"(.+?)\s*[\\/]\s*(.+)", table.header[0])
    if not corner or not all(timeliness(label) or means_space(label) for label in corner.groups()):
        return table, None
    if bool(timeliness(corner[1])) == bool(timeliness(corner[2])) and timeliness(corner[1]):
        return table, None  # time/sec
    return replace(table, header=[corner[1], *table.header[1:]]), bare(corner[2])


def long_form(table: DataTable, problem: Problem, options: Options) -> DataTable:
    """The table with a column for each field, if the fields that it lacks are spread over many."""
    named = set(table.header) & set(options.names.values())
    stacked = with_one_clock(table)
    table, across = with_corner(stacked if named <= set(stacked.header) else table)
    targets = {name: options.names.get(name) or name for name in (*problem.axes, *problem.fields)}
    counts, stem_counts = Counter(table.header), Counter(map(bare, table.header))
    single = [
        label
        for label in table.header
        if stem_counts[bare(label)] == 1 or (counts[label] == 1 and label in targets.values())
    ]
    found = {name: label for name, target in targets.items() if (label := label_for(target, single))}
    lost = [name for name in problem.measured if name not in found]
    if not lost:
        return table
    for key, cells in zip(table.header[:10], table.columns):
        kinds = list(set(as_text(cells))) if cells.dtype == object and not holds_numbers(cells) else []
        if key not in found.values() and all(label_for(targets[name], kinds) for name in lost):
            return pivoted(table, key)
    # A repeated label counts runs only if the solution's is repeated too.
    repeated = [label for label in table.header if counts[label] > 1]
    runs = any(label_for(targets[name], list(set(repeated))) for name in lost)
    spread = families(table, [*found.values(), *named, *([] if runs else repeated)])
    if options.columns == "runs" and len(lost) == len(problem.fields) == 1 and are_lettered(spread):
        spread = {}
    rest = [at for at, label in enumerate(table.header) if label not in found.values()]
    plainly = [table.header[at] for at in rest if not any(at in f.values() for f in spread.values())]
    axes = [a for a in problem.axes if a not in found and options.rate is None]
    dated = [label for label in plainly if holds_times(table.cells(label))]
    if (timed := [a for a in axes if timeliness(a)]) and (clock := time_label(plainly, dated)):
        axes.remove(timed[0])
        found[timed[0]] = clock
    stems = {name: label_for(targets[name], list(spread)) for name in targets if name not in found}
    chosen = {targets[name]: spread[stem] for name, stem in stems.items() if stem and name in problem.fields}
    if not chosen.keys() & {targets[name] for name in lost} and len(lost) == 1:
        if options.columns == "runs" and not spread.get(""):
            others = [table.header[at] for family in chosen.values() for at in family.values()]
            family = each_a_run(table, [*found.values(), *named, *others])
        else:
            family = _nameless({s: f for s, f in spread.items() if f not in chosen.values()}, bool(axes))
        chosen |= {targets[lost[0]]: family} if len(family) > 1 else {}
    elif spread_axes := {a: spread[stem] for a in axes if (stem := stems[a] or _clock_stem(a, spread))}:
        chosen |= {targets[a]: family for a, family in spread_axes.items()}
        axes = [a for a in axes if a not in spread_axes]
    if not chosen or (options.columns == "fields"):
        return table
    meanings = _meanings(table, chosen, axes, problem, across, options)
    return lengthened(table, chosen, {key: targets[name] for key, name in meanings.items()})


def _clock_stem(axis: str, spread: Mapping[str, Family]) -> str | None:
    return time_label(list(spread), []) if timeliness(axis) else None


def _nameless(spread: Mapping[str, Family], axis_missing: bool) -> Family:
    """The family that names no field, and so holds the one that is missing."""
    if "" in spread:
        return spread[""]
    large = [family for family in spread.values() if len(family) > 2]
    return large[0] if axis_missing and len(large) == 1 else {}


def _meanings(
    table: DataTable,
    chosen: Mapping[str, Family],
    axes: list[str],
    problem: Problem,
    across: str | None,
    options: Options,
) -> dict[str, str]:
    """The axis or forcing that each key of the labels stands for."""
    family = next(iter(chosen.values()))
    keys = [key for key in keys_of(family) if key != RUNS]
    names = [*axes, *(name for name in problem.forcing if name not in chosen)]
    meanings = {key: name for name in names if (key := label_for(name, keys))}
    axes = [axis for axis in axes if axis not in meanings.values()]
    keys = [key for key in keys if key not in meanings]
    setting, first = options.setting("columns"), table.header[next(iter(family.values()))]
    if options.columns not in (None, "runs", *problem.axes):
        raise InputError(
            f"{setting}={options.columns} is not known. Choose from: runs, {', '.join(problem.axes)}."
        )
    if not keys or not axes or options.columns == "runs":
        return meanings
    if options.columns in axes:
        return meanings | {keys[0]: options.columns}
    hint = across or keys[0] or ("t" if is_stamp(first) else _parsed(first)[0])
    if timeliness(hint) or means_space(hint):
        axes = [axis for axis in axes if bool(timeliness(axis)) == bool(timeliness(hint))] or axes
    elif len(axes) == 1 and unnamed(0) in table.header and len(problem.axes) == 1:
        return meanings  # The unnamed column is the axis.
    if len(axes) > 1 or (is_counted(family) and _parsed(first)[0] and timeliness(hint) != 2):
        choices = " or ".join(f"{setting}={axis}" for axis in axes)
        raise InputError(
            f"labels such as '{first}' do not say which coordinate they give. Set {choices} "
            f"if their numbers are that, or head the columns like '{axes[0]}=0.5'."
        )
    return meanings | {keys[0]: axes[0]}


def _parsed(label: str) -> tuple[str, Place]:
    """`u (K) @ t=2` as `u (K)` and t = 2, `T_10cm` as `T` and 10, and `run 3` as no stem and a run."""
    if is_stamp(label):
        return "", (("", label),)
    if len(label) > 200:
        return label, ()
    if "=" in label:
        stem, at, rest = label.rpartition("@")
        if not at and (key := re.search(r"([^\W\d_]+)\s*=", label)):
            stem, rest = label[: key.start()].rstrip(" _([,").removesuffix(" at"), label[key.start() :]
        stated = [(key, _VALUE.fullmatch(value), value) for key, value in _STATED.findall(rest)]
        return stem.strip(), tuple((key, number[1] if number else value) for key, number, value in stated)
    for match in _WORD_AND_NUMBER.finditer(label):
        if means_run(match[1]):
            stem = f"{label[: match.start()]} {label[match.end() :]}".strip()
            return "" if stem.startswith(("(", "[")) else stem, ((RUNS, match[2]),)
    ending = _ENDING.fullmatch(label) or _ENDING.fullmatch(bare(label))
    return (ending[1], (("", ending[2]),)) if ending else (label, ())


def _coordinates(values: list[str]) -> np.ndarray:
    try:
        return np.array([value.replace(",", ".").replace("−", "-") for value in values], float)
    except ValueError:
        return texts(values)
