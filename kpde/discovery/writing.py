"""The problem to try on surveyed data, as the text of a problem file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count, permutations

import numpy as np

from kpde.pairs.data import Pair, Pairs
from kpde.pairs.geometry import along
from kpde.pairs.period import period, wraps
from kpde.pairs.words import one_line
from kpde.problem import Problem

_MOST_ARGUMENTS = 12  # Beyond this, a periodic axis gets no third and fourth derivatives.


@dataclass(frozen=True)
class Outline:
    """The names in a problem, and what the data shows of its edges.

    Attributes:
        periods: The range of each periodic axis, or None if it differs between the runs.
        zeros: The field, axis and end of each boundary at which the field is zero.
    """

    space: Sequence[str]
    solution: Sequence[str]
    forcing: Mapping[str, Sequence[str]]
    evolves: bool
    periods: Mapping[str, tuple[float, float] | None] = field(default_factory=dict)
    zeros: Sequence[tuple[str, str, str]] = ()
    time_unit: str | None = None

    @property
    def axes(self) -> list[str]:
        return [*self.space, *["t"] * self.evolves]


def edges(
    problem: Problem, pairs: Pairs, space: Sequence[str]
) -> tuple[dict[str, tuple[float, float] | None], list[tuple[str, str, str]]]:
    """The `periods` and `zeros` of an outline."""
    periods: dict[str, tuple[float, float] | None] = {}
    zeros = []
    for a, axis in enumerate(space):
        line, fields = along(problem, pairs, a, problem.solution)
        if len(fields) < len(problem.solution):
            continue
        if wraps(line, fields):
            lead = next(iter(problem.solution))
            shared = all(np.array_equal(pair.fields[lead].points.columns[a], line) for pair in pairs)
            periods[axis] = (float(line[0]), float(line[0]) + period(line, fields)) if shared else None
            continue
        for name, values in zip(problem.solution, fields):
            zeros += [(name, axis, end) for end, at in (("min", 0), ("max", -1)) if _is_zero(values, at)]
    return periods, zeros


def _is_zero(values: np.ndarray, at: int) -> bool:
    """Whether a boundary's values are zero to rounding, or are noise about zero."""
    boundary = values[at][np.isfinite(values[at])]
    if not len(boundary) or np.abs(boundary).max() <= 1e-9 * np.nanmax(np.abs(values)):
        return bool(len(boundary))
    # A signal or an offset makes successive readings alike.
    return len(boundary) >= 20 and bool(
        np.mean(boundary[1:] * boundary[:-1]) < 2 / np.sqrt(len(boundary)) * np.mean(boundary**2)
    )


def hold_rates(pair: Pair, names: Sequence[str]) -> bool:
    """Whether each field of time alone is the rate of another, in any unit, or has its rate among them."""
    paired: set[str] = set()
    for name, rate in permutations(names, 2):
        level, slope = pair.fields[name], pair.fields[rate]
        if level.points.size != slope.points.size:
            continue
        seen = np.isfinite(level.values + slope.values)
        t, a, b = (line[seen] for line in (level.points.columns[0], level.values, slope.values))
        area = np.cumsum(np.diff(t, prepend=t[:1]) * (b + np.roll(b, 1)) / 2)
        # Changes over a fiftieth of the record: longer than the noise, and shorter than a drift.
        change, gain = (np.diff(line[:: len(t) // 50 + 1]) for line in (a, area))
        if (change @ gain) ** 2 > 0.98 * (change @ change) * (gain @ gain):
            paired |= {name, rate}
    return paired == set(names)


def problem_text(outline: Outline, order: int, remarks: Sequence[str] = ()) -> str:
    """Equations of this `order` in time about which nothing is known, below `remarks` as comments."""
    axes = ", ".join(outline.axes)
    ranges = {axis: f"[{span[0]!r}, {span[1]!r}]" for axis, span in outline.periods.items() if span}
    lines = [f"# {one_line(remark)}" for remark in remarks]
    lines.append(_mapping("axes", {axis: ranges.get(axis, "data") for axis in outline.axes}))
    lines += [f"time_unit: {outline.time_unit}"] * bool(outline.time_unit)
    lines.append(_mapping("solution", dict.fromkeys(outline.solution, f"[{axes}]")))
    if outline.forcing:
        lines.append(_mapping("forcing", {n: f"[{', '.join(own)}]" for n, own in outline.forcing.items()}))
    lines += ["equations:", *(f"  - {equation}" for equation in _equations(outline, order))]
    lines += ["conditions:", *(f"  - {condition}" for condition in _conditions(outline, order))]
    return "\n".join(lines) + "\n"


def _mapping(key: str, entries: Mapping[str, str]) -> str:
    return f"{key}: {{{', '.join(f'{name}: {value}' for name, value in entries.items())}}}"


def _equations(outline: Outline, order: int) -> list[str]:
    solution, space = outline.solution, outline.space
    rates = [f"{name}_t" for name in solution] * (order == 2)
    roomy = 5 * len(solution) + len(rates) + len(outline.forcing) <= _MOST_ARGUMENTS
    highest = 4 if len(space) == len(outline.periods) == 1 and roomy and outline.evolves else 2
    slopes = [f"{name}_{axis * k}" for k in range(1, highest + 1) for name in solution for axis in space]
    taken = {*solution, *outline.forcing}
    functions = (f"P{k}" for k in count(1) if f"P{k}" not in taken)
    functions = iter(["P"]) if len(solution) == 1 and "P" not in taken else functions  # type: ignore[assignment]
    if not outline.evolves:
        arguments = ", ".join([*space, *solution, *slopes])
        return [f"{next(functions)}({arguments}) = {source}" for source in outline.forcing]
    arguments = ", ".join([*solution, *rates, *slopes, *outline.forcing])
    return [f"{name}_{'t' * order} = {next(functions)}({arguments})" for name in solution]


def _conditions(outline: Outline, order: int) -> list[str]:
    conditions = [f"periodic in {axis}" for axis in outline.periods]
    boundaries = [axis for axis in outline.space if axis not in outline.periods]
    for name in outline.solution:
        if not outline.evolves and not any(zero[0] == name for zero in outline.zeros) and boundaries:
            conditions.append(f"{name} = data at boundary")
            continue
        conditions += [
            f"{name} = {0 if (name, axis, end) in outline.zeros else 'data'} at {axis} = {end}"
            for axis in boundaries
            for end in ("min", "max")
        ]
    starts = ("", "_t")[:order] if outline.evolves else ()
    return conditions + [f"{name}{rate} = data at t = min" for rate in starts for name in outline.solution]
