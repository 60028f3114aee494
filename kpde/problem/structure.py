"""A parsed problem."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from kpde.errors import InputError, suggest
from kpde.problem.expression import Expr, parse

MAX_ORDER = 4
TIME_UNITS = ("microseconds", "milliseconds", "seconds", "minutes", "hours", "days", "weeks", "years")
DATA = "data"
"""The variable that stands for a pair's own values in a condition."""
RELATIVE_NOISES = ("proportional", "log")
COUNT_NOISES = ("poisson", "negative_binomial")
NOISES = ("constant", *RELATIVE_NOISES, "combined", *COUNT_NOISES, DATA)
PROCESS_NOISES = ("constant", "proportional")
MAX_FILTERED = 16
"""The states of an ODE with process noise. The filter carries a covariance for each pair of them."""
RUN = "run#"
"""In training, the forcing that holds each pair's number, if a constant differs between runs."""


@dataclass(frozen=True)
class Slot:
    """A field, differentiated `orders[a]` times along the problem's axis a, and delayed by `lag` if any."""

    field: str
    orders: tuple[int, ...]
    lag: Expr | None = None


@dataclass(frozen=True)
class Place:
    """Where a condition holds: `pins` fix axes at a number, "min" or "max". No pins is the boundary."""

    pins: tuple[tuple[int, float | str], ...] = ()


@dataclass(frozen=True)
class Range:
    """What the user knows of a named constant: a first guess, one bound or two, or nothing.

    It is known if its bounds meet. `per_run` is "free" or "pooled" if it differs between runs.
    """

    guess: float | None = None
    low: float = -np.inf
    high: float = np.inf
    per_run: str | None = None

    def as_plain(self) -> float | list[float | None] | dict[str, object] | None:
        if self.low == self.high:
            return {"value": self.low}
        ends = [end if np.isfinite(end) else None for end in (self.low, self.high)]
        if self.per_run or (self.guess is not None and ends != [None, None]):
            entries = zip(("guess", "min", "max", "per_run"), (self.guess, *ends, self.per_run))
            return {key: value == "free" or value for key, value in entries if value is not None}
        return self.guess if ends == [None, None] else ends


@dataclass(frozen=True)
class Relation:
    """`left` = `right`, throughout the domain or, for a condition, at `place`."""

    left: Expr
    right: Expr
    place: Place | None = None
    where: str = ""

    @cached_property
    def residual(self) -> Expr:
        return Expr("-", (self.left, self.right))

    @cached_property
    def calls(self) -> tuple[Expr, ...]:
        """The distinct calls of unknown functions."""
        return tuple(dict.fromkeys(node for node in self.residual.walk() if node.kind == "unknown"))

    @property
    def unknown(self) -> Expr | None:
        """The first of the calls."""
        return self.calls[0] if self.calls else None

    @cached_property
    def names(self) -> list[str]:
        return self.residual.names()

    def __str__(self) -> str:
        return f"{self.left} = {self.right}" + (f" at {self.where}" if self.where else "")


@dataclass(frozen=True, eq=False)
class Problem:
    """Equations and conditions, in which capitalised functions are unknown.

    Make one with `load_problem` or `parse_problem`. `axes` maps each axis to its range, or to None where
    the data gives it. `solution` and `forcing` map each field to its axes. `constants` are unknown numbers,
    `hidden` solution fields are never measured, and `held` forcing is constant until its next sample.
    Dates and clock times in the data are read in `time_unit`. `noise` is what the user has stated of some
    fields' noise, and `process_noise` of the white noise that drives their equations, or None if nothing.
    At each of the `events` its left side jumps by its right.
    """

    axes: dict[str, tuple[float, float] | None]
    solution: dict[str, tuple[str, ...]]
    forcing: dict[str, tuple[str, ...]]
    equations: tuple[Relation, ...] = ()
    conditions: tuple[Relation, ...] = ()
    periodic: tuple[int, ...] = ()
    dictionary: dict[str, tuple[Expr, ...]] = field(default_factory=dict)
    exact: dict[str, Expr] = field(default_factory=dict)
    source: str = "the problem"
    constants: dict[str, Range] = field(default_factory=dict)
    hidden: tuple[str, ...] = ()
    held: tuple[str, ...] = ()
    time_unit: str | None = None
    noise: dict[str, str | float] = field(default_factory=dict)
    events: tuple[Relation, ...] = ()
    process_noise: dict[str, str | float] | None = None

    def __repr__(self) -> str:
        plain = self.as_dict()
        lines = plain["equations"] + plain["conditions"]
        return f"<Problem: {'; '.join(lines)}>"

    @property
    def measured(self) -> list[str]:
        return [name for name in self.solution if name not in self.hidden]

    @property
    def holes(self) -> list[str]:
        """The names of all that is to be learned."""
        constants = [name for name, known in self.constants.items() if known.low < known.high]
        sizes = [f"{n}.process_sd" for n, kind in (self.process_noise or {}).items() if isinstance(kind, str)]
        return [*self.unknowns, *constants, *sizes]

    @property
    def why_no_process_noise(self) -> str | None:
        """What keeps a filter from following this problem, if anything does."""
        if not self.is_initial_value:
            return "it is for ODEs with all of their conditions at the start"
        if any(slot.field in self.solution for slot in self.delays.values()):
            return "it is not for equations in which a solution field is delayed"
        if sum(order for (order,) in self.orders.values()) > MAX_FILTERED:
            return f"it is for ODEs of up to {MAX_FILTERED} states"
        return None

    @cached_property
    def per_run(self) -> list[str]:
        """The constants that differ between runs."""
        return [name for name, known in self.constants.items() if known.per_run]

    @cached_property
    def doses(self) -> set[str]:
        """The forcing along the axis that only events read. It has no values between its samples."""
        named = {name for event in self.events for name in event.names if self.forcing.get(name)}
        read = {name for relation in self.relations for name in relation.names} - self.constants.keys()
        differentiated = {name.rpartition("_")[0] for name in read - self.fields.keys()}
        return named - read - differentiated

    @cached_property
    def error_bars(self) -> dict[str, str]:
        """The name under which the data gives each field's error bars, where the problem asks for them."""
        return {name: f"{name}_std" for name, kind in self.noise.items() if kind == DATA}

    @cached_property
    def start_axis(self) -> int | None:
        """The axis along which the problem evolves: all its conditions there are at its lower end."""
        for a, span in reversed(list(enumerate(self.axes.values()))):
            places = [dict(c.place.pins) for c in self.conditions if c.place]
            ends = [pins[a] for pins in places if a in pins]
            # Beside a whole set of initial conditions, `at boundary` means the boundary in space.
            complete = len(self.axes) > 1 and len(ends) == sum(orders[a] for orders in self.orders.values())
            ends += ["max"] * (not complete and not all(places))
            evolves = a not in self.periodic and any(orders[a] for orders in self.orders.values())
            if evolves and all(end == "min" or (span and end == span[0]) for end in ends):
                return a
        return None

    @property
    def time(self) -> str | None:
        """The name of that axis."""
        return None if self.start_axis is None else list(self.axes)[self.start_axis]

    @cached_property
    def is_initial_value(self) -> bool:
        """Whether it is a system of ordinary differential equations with its conditions at the start."""
        if len(self.axes) > 1 or self.start_axis is None:
            return False
        slots = [self.slots[name] for c in self.conditions for name in c.names if name in self.slots]
        of_the_state = all(
            s.orders[0] < self.orders[s.field][0] + (s.field in self.steady_fields)
            for s in slots
            if s.field in self.solution
        )
        return of_the_state and len(self.conditions) == sum(order for (order,) in self.orders.values())

    @property
    def is_driven(self) -> bool:
        """Whether it is such a system, with an input that varies in time."""
        return self.is_initial_value and any(self.forcing.values())

    @cached_property
    def fields(self) -> dict[str, tuple[str, ...]]:
        return self.solution | self.forcing

    @cached_property
    def relations(self) -> tuple[Relation, ...]:
        return self.equations + self.conditions

    @property
    def statement(self) -> tuple[Relation, ...]:
        """The equations, and those conditions in which there is something to learn."""
        open_ended = (c for c in self.conditions if c.calls or self.constants.keys() & c.names)
        return (*self.equations, *open_ended)

    @cached_property
    def unknowns(self) -> dict[str, tuple[Expr, ...]]:
        """The arguments of each unknown function, where it first appears."""
        found: dict[str, tuple[Expr, ...]] = {}
        for call in (call for relation in self.relations for call in relation.calls):
            found.setdefault(call.name, call.args)
        return found

    @cached_property
    def slots(self) -> dict[str, Slot]:
        """Every field and derivative that the relations name."""
        names = (name for relation in (*self.relations, *self.events) for name in relation.names)
        return {name: self.slot(name) for name in names if name not in (DATA, *self.axes, *self.constants)}

    @cached_property
    def delays(self) -> dict[str, Slot]:
        """The slots that have a lag."""
        return {name: slot for name, slot in self.slots.items() if slot.lag}

    @cached_property
    def lag_constants(self) -> list[str]:
        """The named constants that are lags."""
        used = {slot.lag.name for slot in self.delays.values() if slot.lag}
        return [name for name in self.constants if name in used]

    @cached_property
    def highest_derivatives(self) -> np.ndarray:
        """Along each axis, of each solution field in each equation. It is far below zero if there is none."""
        fields = list(self.solution)
        table = np.full((len(self.axes), len(fields), len(self.equations)), -99)
        for e, equation in enumerate(self.equations):
            for slot in (self.slots[name] for name in equation.names if name in self.slots):
                if slot.field in self.solution and not slot.lag:
                    f = fields.index(slot.field)
                    table[:, f, e] = np.maximum(table[:, f, e], slot.orders)
        return table

    @cached_property
    def pairing(self) -> list[np.ndarray]:
        """Along each axis, each solution field's own equation, so that their orders have the greatest sum."""
        return [_best_pairing(orders) for orders in self.highest_derivatives]

    @cached_property
    def orders(self) -> dict[str, tuple[int, ...]]:
        """How many conditions each solution field needs along each axis, by Jacobi's bound."""
        tables = list(zip(self.highest_derivatives, self.pairing))
        return {
            name: tuple(max(int(orders[f, paired[f]]), 0) for orders, paired in tables)
            for f, name in enumerate(self.solution)
        }

    @cached_property
    def steady_fields(self) -> set[str]:
        """Those of an ODE whose highest derivative is set to a number, as it is at a steady start."""
        given = (c.left for c in self.conditions if c.left.kind == "name" and not c.right.names())
        slots = (self.slots[left.name] for left in given if left.name in self.slots)
        return {
            s.field for s in slots if s.orders == self.orders.get(s.field) != (0,) and len(self.axes) == 1
        }

    def axes_of(self, name: str) -> tuple[int, ...]:
        """The positions of a field's axes among the problem's, in the field's own order."""
        return tuple(list(self.axes).index(axis) for axis in self.fields[name])

    def slot(self, name: str) -> Slot:
        """Read a name such as u, u_xxt or u(t - 2)."""
        if stem := name.rpartition("(")[0].partition("(")[0]:
            return replace(self.slot(stem), lag=parse(name, [stem]).lag)
        if name in self.fields:
            return Slot(name, (0,) * len(self.axes))
        for base in sorted((b for b in self.fields if name.startswith(b + "_")), key=len, reverse=True):
            path = _split(name[len(base) + 1 :].replace("_", ""), self.fields[base])
            if not path:
                along = ", ".join(self.fields[base]) or "no axis"
                raise InputError(
                    f"'{name}' is no derivative of {base}, which depends on {along}. Respell it."
                )
            if len(path) > MAX_ORDER:
                raise InputError(f"'{name}' is above order {MAX_ORDER}. Write a system of lower order.")
            return Slot(base, tuple(path.count(axis) for axis in self.axes))
        derivatives = [f"{u}_{axis * k}" for u in self.solution for axis in self.axes for k in (1, 2)]
        known = [*self.axes, *self.fields, *self.constants, *derivatives]
        if name[0] == "d" and name[1:].lstrip("2") in self.solution:
            raise InputError(f"unknown name '{name}'. Write derivatives as {', '.join(derivatives[:2])}.")
        raise InputError(
            f"unknown name '{name}'. {suggest(name, known)} Declare a number to be fitted under 'constants'."
        )

    def with_exact(self) -> "Problem":
        """The problem with the functions under `exact` written in."""

        def fill(relation: Relation) -> Relation:
            swap = {
                call: self.exact[call.name].replace(dict(zip(self.unknowns[call.name], call.args)))
                for call in relation.calls
                if call.name in self.exact
            }
            return replace(relation, left=relation.left.replace(swap), right=relation.right.replace(swap))

        return replace(
            self,
            equations=tuple(map(fill, self.equations)),
            conditions=tuple(map(fill, self.conditions)),
            dictionary={name: terms for name, terms in self.dictionary.items() if name not in self.exact},
            exact={},
        )

    def as_dict(self) -> dict:
        """Plain data that `parse_problem` turns back into this problem."""
        periodic = [f"periodic in {list(self.axes)[axis]}" for axis in self.periodic]
        optional = {
            "constants": {name: known.as_plain() for name, known in self.constants.items()},
            "hidden": list(self.hidden),
            "held": list(self.held),
            "time_unit": self.time_unit,
            "noise": dict(self.noise),
            "events": [f"{event.left} += {event.right}" for event in self.events],
        }
        stated = {key: value for key, value in optional.items() if value}
        if self.process_noise is not None:
            stated["process_noise"] = dict(self.process_noise)
        return stated | {
            "axes": {name: list(span) if span else DATA for name, span in self.axes.items()},
            "solution": {name: list(axes) for name, axes in self.solution.items()},
            "forcing": {name: list(axes) for name, axes in self.forcing.items()},
            "equations": list(map(str, self.equations)),
            "conditions": [*map(str, self.conditions), *periodic],
            "dictionary": {name: list(map(str, terms)) for name, terms in self.dictionary.items()},
            "exact": {name: str(expr) for name, expr in self.exact.items()},
        }


def _best_pairing(orders: np.ndarray) -> np.ndarray:
    if np.trace(orders) == orders.max(axis=1).sum():
        return np.arange(len(orders))
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(orders, maximize=True)[1]


def _split(text: str, axes: tuple[str, ...], room: int = 2 * MAX_ORDER) -> list[str] | None:
    """`text` as a run of axis names."""
    if not text:
        return []
    for axis in sorted(axes, key=len, reverse=True):
        bare = axis.replace("_", "")
        if room and text.startswith(bare) and (rest := _split(text[len(bare) :], axes, room - 1)) is not None:
            return [axis, *rest]
    return None


def has_data_condition(problem: Problem) -> bool:
    """Whether some condition reads `= data`."""
    return any(DATA in condition.names for condition in problem.conditions)
