"""The problem to try on surveyed data, as the text of a problem file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, combinations_with_replacement, count, permutations
from typing import Literal

import numpy as np

from kpde.pairs.data import Pair, Pairs
from kpde.pairs.geometry import along
from kpde.pairs.period import period, wraps
from kpde.pairs.words import one_line
from kpde.problem import Problem

SOURCE = "the inferred problem"
_MOST_ARGUMENTS = 12  # Beyond this, one periodic axis gets no third and fourth derivatives.

Derivatives = Literal["isotropic", "anisotropic", "stream"]


@dataclass(frozen=True)
class Outline:
    """The names in a problem, and what the data shows of its edges.

    Attributes:
        periods: The range of each periodic axis, or None if it differs between the runs.
        zeros: The field, axis and end of each boundary at which the field is zero.
        velocity: The field along each axis of space, if together they have no divergence.
    """

    space: Sequence[str]
    solution: Sequence[str]
    forcing: Mapping[str, Sequence[str]]
    evolves: bool
    periods: Mapping[str, tuple[float, float] | None] = field(default_factory=dict)
    zeros: Sequence[tuple[str, str, str]] = ()
    time_unit: str | None = None
    velocity: Sequence[str] = ()

    @property
    def axes(self) -> list[str]:
        return [*self.space, *["t"] * self.evolves]


@dataclass(frozen=True)
class Ansatz:
    """What a problem's unknown functions may depend on.

    Attributes:
        order: In time.
        lags: For each input that acts late, a guess of its dead time.
        feedback: Whether the fields' own past is among the arguments.
        derivatives: On several axes of space: the gradient, the Laplacian and its square if "isotropic",
            every derivative by itself if "anisotropic", or the first with advection by a "stream" function.
        varying: The axes along which coefficients and sources may vary.
    """

    order: int = 1
    lags: Mapping[str, float] = field(default_factory=dict)
    feedback: bool = False
    derivatives: Derivatives = "isotropic"
    varying: tuple[str, ...] = ()

    def __str__(self) -> str:
        features = {
            "delayed feedback": self.feedback,
            "dead times": self.lags,
            "derivatives that differ between directions": self.derivatives == "anisotropic",
            "advection by a stream function": self.derivatives == "stream",
            f"coefficients that may vary with {' and '.join(self.varying)}": self.varying,
        }
        text = f"the {('first', 'second')[self.order - 1]} order in time"
        present = " and ".join(name for name, has in features.items() if has)
        return f"{text} with {present}" if present else text


@dataclass(frozen=True)
class StatedEquations:
    """With each field's order in time, each constant's guess, the inputs that are `held` between their
    samples, and the fields that are `disturbed` by process noise."""

    lines: Sequence[str]
    orders: Mapping[str, int]
    guesses: Mapping[str, float | None]
    held: Sequence[str] = ()
    disturbed: Sequence[str] = ()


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


def problem_text(outline: Outline, form: Ansatz | StatedEquations, remarks: Sequence[str] = ()) -> str:
    """These equations, or unknown ones of this ansatz, below `remarks` as comments."""
    axes = ", ".join(outline.axes)
    written = _UnknownFunctions(outline, form).equations if isinstance(form, Ansatz) else form
    ranges = {axis: f"[{span[0]!r}, {span[1]!r}]" for axis, span in outline.periods.items() if span}
    lines = [f"# {one_line(remark)}" for remark in remarks]
    lines.append(_mapping("axes", {axis: ranges.get(axis, "data") for axis in outline.axes}))
    if outline.time_unit:
        lines.append(f"time_unit: {outline.time_unit}")
    lines.append(_mapping("solution", dict.fromkeys(written.orders, f"[{axes}]")))
    if outline.forcing:
        lines.append(_mapping("forcing", {n: f"[{', '.join(on)}]" for n, on in outline.forcing.items()}))
    if hidden := [name for name in written.orders if name not in outline.solution]:
        lines.append(f"hidden: [{', '.join(hidden)}]")
    if written.guesses:
        guesses = {
            name: "null" if value is None else f"{value:.7g}" for name, value in written.guesses.items()
        }
        lines.append(_mapping("constants", guesses))
    if written.held:
        lines.append(f"held: [{', '.join(written.held)}]")
    if written.disturbed:
        lines.append(_mapping("process_noise", dict.fromkeys(written.disturbed, "constant")))
    lines += ["equations:", *(f"  - {equation}" for equation in written.lines)]
    lines += ["conditions:", *(f"  - {condition}" for condition in _conditions(outline, written.orders))]
    return "\n".join(lines) + "\n"


def _mapping(key: str, entries: Mapping[str, str]) -> str:
    return f"{key}: {{{', '.join(f'{name}: {value}' for name, value in entries.items())}}}"


def _derivative(name: str, order: int) -> str:
    return f"{name}_{'t' * order}" if order else name


def _laplacian(name: str, space: Sequence[str]) -> str:
    return " + ".join(f"{name}_{axis * 2}" for axis in space)


class Names:
    """Those that are not yet taken, and the `guesses` of the constants that were given one."""

    def __init__(self, outline: Outline) -> None:
        self._taken = {*outline.axes, *outline.solution, *outline.forcing}
        self.guesses: dict[str, float | None] = {}

    def fresh(self, stem: str, alone: bool = False) -> str:
        numbered = (f"{stem}{k or ''}" for k in count(0 if alone else 1))
        self._taken.add(name := next(name for name in numbered if name not in self._taken))
        return name

    def constant(self, stem: str, guess: float | None, alone: bool = False) -> str:
        self.guesses[name := self.fresh(stem, alone)] = guess
        return name


class _UnknownFunctions:
    """Writes equations about which nothing is known but their arguments."""

    def __init__(self, outline: Outline, ansatz: Ansatz) -> None:
        self._outline, self._ansatz, self._names = outline, ansatz, Names(outline)
        self._orders = dict.fromkeys(outline.solution, ansatz.order * outline.evolves)
        lines = self._incompressible() if outline.velocity else self._unknown()
        self.equations = StatedEquations(lines, self._orders, self._names.guesses)

    def _inputs(self, lags: Mapping[str, float]) -> list[str]:
        return [
            f"{name}(t - {self._names.constant('L', lags[name], len(lags) == 1)})" if name in lags else name
            for name in self._outline.forcing
        ]

    def _function(self, arguments: Sequence[str]) -> str:
        return f"{self._names.fresh('P', len(self._outline.solution) == 1)}({', '.join(arguments)})"

    def _unknown(self) -> list[str]:
        outline, ansatz = self._outline, self._ansatz
        solution, space = outline.solution, outline.space
        if not outline.evolves:
            slopes = [f"{name}_{axis * k}" for k in (1, 2) for name in solution for axis in space]
            return [
                f"{self._function([*space, *solution, *slopes])} = {source}" for source in outline.forcing
            ]
        rates = [f"{name}_t" for name in solution] * (ansatz.order == 2)
        slopes = [
            text for k in range(1, self._highest() + 1) for name in solution for text in self._slopes(name, k)
        ]
        constraints = []
        if ansatz.derivatives == "stream":
            (name,), (x, y), stream = solution, space, self._names.fresh("psi", alone=True)
            self._orders[stream] = 0
            slopes.append(f"{stream}_{y}*{name}_{x} - {stream}_{x}*{name}_{y}")
            constraints.append(f"{_laplacian(stream, space)} = -{name}")
        lag = self._names.constant("L", None, alone=True) if ansatz.feedback else ""
        past = [f"{name}(t - {lag})" for name in solution if lag]
        arguments = [*solution, *rates, *slopes, *past, *self._inputs(ansatz.lags), *ansatz.varying]
        return [
            *(f"{_derivative(name, ansatz.order)} = {self._function(arguments)}" for name in solution),
            *constraints,
        ]

    def _highest(self) -> int:
        """Derivatives above the second need more conditions than the data gives at a boundary."""
        outline, fields = self._outline, len(self._outline.solution)
        if len(outline.periods) < len(outline.space):
            return 2
        if len(outline.space) > 1:
            return (
                4
                if fields == 1 and (len(outline.space) == 2 or self._ansatz.derivatives == "isotropic")
                else 2
            )
        arguments = (4 + self._ansatz.order) * fields + len(outline.forcing)
        return 4 if arguments <= _MOST_ARGUMENTS else 2

    def _slopes(self, name: str, order: int) -> list[str]:
        """A field's derivatives of this order in space."""
        space = self._outline.space
        if len(space) < 2 or order == 1 or self._ansatz.derivatives == "anisotropic":
            return [f"{name}_{''.join(axes)}" for axes in combinations_with_replacement(space, order)]
        if order == 4:
            mixed = [f"2*{name}_{a * 2}{b * 2}" for a, b in combinations(space, 2)]
            return [
                " + ".join([f"{name}_{space[0] * 4}", *mixed, *(f"{name}_{axis * 4}" for axis in space[1:])])
            ]
        return [_laplacian(name, space)] if order == 2 else []

    def _incompressible(self) -> list[str]:
        """A pressure keeps the divergence zero. Each field's law has its own derivatives alone, since the
        others' would offer terms that differ only by a gradient, which the pressure makes up for."""
        outline, pressure = self._outline, self._names.fresh("p", alone=True)
        self._orders[pressure], axes, lines = 0, dict(zip(outline.velocity, outline.space)), []
        for name in outline.solution:
            arguments = [
                *outline.solution,
                *self._slopes(name, 1),
                *self._slopes(name, 2),
            ]
            push = f" - {pressure}_{axes[name]}" if name in axes else ""
            lines.append(
                f"{name}_t = {self._function([*arguments, *outline.forcing, *self._ansatz.varying])}{push}"
            )
        return [*lines, " + ".join(f"{name}_{axis}" for name, axis in axes.items()) + " = 0"]


def _conditions(outline: Outline, orders: Mapping[str, int]) -> list[str]:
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
    starts = ((name, k) for k in range(max(orders.values())) for name in orders if k < orders[name])
    return conditions + [f"{_derivative(name, k)} = data at t = min" for name, k in starts]
