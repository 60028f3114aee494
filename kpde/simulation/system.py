"""A problem and the form of its law, as the semi-explicit system x′ = f(t, x, w), 0 = g(t, x, w).

A field of order m has its value and m − 1 derivatives as states. Each equation is paired with the highest
derivative of one field, and is solved for it where it is linear in that. The rest stay algebraic.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import comb
from typing import NamedTuple

import numpy as np

from kpde.law import Law
from kpde.problem import Problem
from kpde.problem.expression import Expr
from kpde.problem.structure import DATA, Relation
from kpde.simulation.graph import Graph, Node, symbols_in
from kpde.simulation.terms import value_of

SOFTNESS = 1e-4
"""sign(a) is solved as tanh(a / ε), since dry friction that sticks has no solution otherwise. ε is this
share of what a changes by, when each field changes by its greatest size so far."""
TIME, SPAN = "time", "span"


class Derivative(NamedTuple):
    """The key of a field's or an input's derivative, which may be delayed."""

    name: str
    order: int = 0
    lag: Expr | None = None


@dataclass(frozen=True)
class Peak:
    """The key of the greatest size that an unknown has had."""

    of: Derivative


@dataclass(frozen=True)
class Parameter:
    """The key of an entry of θ. The values that `= data` conditions take follow those."""

    place: int


@dataclass(frozen=True)
class Amount:
    """The key of a forcing's value in one event."""

    name: str


def target_of(field: str) -> str:
    """The signal that a nudged field is drawn to. Any part of the law by this name is added, along time."""
    return f"{field} target"


def gain_of(field: str) -> str:
    """The signal that says how fast."""
    return f"{field} gain"


class SemiExplicitSystem:
    """The law must have no effects: each solve is given its own run's constants.

    Attributes:
        unknowns: The states, and then the algebraic variables.
        rates: f, and then g.
        conditions: The residuals that fix the unknowns at the start.
        steady: For each condition, the state whose rate it sets, or −1.
        events: For each event, the states after it.
        fields: The solution's values.
        arguments: For each call of an unknown function, its name and its arguments.
        kinked: Whether some sign was softened.
        linear: Whether a filter has found that it needs no linearisation.
        amounts: The names of the values that events are given.
        parameters: The entries of θ, and one more for each `= data` condition.
    """

    linear = False

    def __init__(self, problem: Problem, law: Law, nudged: Sequence[str] = ()) -> None:
        self.problem, self.graph, self._law = problem, Graph(), law
        self._orders = {name: order for name, (order,) in problem.orders.items()}
        self.amounts = list(problem.forcing) if problem.events else []
        self.parameters = len(law.theta) + sum(DATA in condition.names for condition in problem.conditions)
        self._calls: dict[tuple[str, tuple[Node, ...]], Node] = {}
        states = [self.field(name, d) for name, order in self._orders.items() for d in range(order)]

        equations = self._index_reduced([self._node(equation.residual) for equation in problem.equations])
        invariants = self._invariants(equations)
        states += invariants
        self.states = len(states)
        conditions = self._conditions() + [equations.pop(state) for state in invariants]
        events = [self._after(event, states) for event in problem.events]
        peaks = [s.key for s in symbols_in([*equations.values(), *conditions]) if isinstance(s.key, Peak)]
        self.kinked = bool(peaks)
        solved = self._solved(equations, kept={self.graph.symbol(peak.of) for peak in peaks})
        algebraic = [unknown for unknown in equations if unknown not in solved]

        def explicit(nodes: Sequence[Node]) -> list[Node]:
            return self.graph.substituted(nodes, solved)

        constraints = explicit([equations[unknown] for unknown in algebraic])
        self.unknowns = [*states, *algebraic]
        self.rates = explicit([self._rate(state, nudged) for state in states]) + constraints
        self.conditions = self._at_start(explicit(conditions) + constraints)
        self.steady = [self._steadied(condition, states) for condition in problem.conditions]
        self.steady += [-1] * len(invariants)
        self.events = [explicit(after) for after in events]
        self.fields = dict(zip(problem.solution, explicit([self.field(name) for name in problem.solution])))
        self.arguments = [(name, explicit(arguments)) for name, arguments in self._calls]

    def field(self, name: str, order: int = 0) -> Node:
        return self.graph.symbol(Derivative(name, order))

    @property
    def outputs(self) -> list[str]:
        """The `fields` that a simulation gives, unless it is asked for others."""
        return list(self.problem.solution)

    def rests_at_zero(self, name: str) -> bool:
        """Whether the rate of a field of the first order is zero whenever the field is, as in u′ = u f."""
        state = self.field(name)
        (rate,) = self.graph.substituted([self.rates[self.unknowns.index(state)]], {state: self.graph.zero})
        return rate is self.graph.zero

    def lag(self, lag: Expr | None) -> Node:
        return self.graph.call("max", self._node(lag), 0) if lag else self.graph.zero

    def parameter_of(self, lag: Expr | None) -> int | None:
        return self._law.constants[lag.name] if lag and lag.name else None

    def _node(self, expr: Expr, names: Mapping[str, Node] | None = None) -> Node:
        """`names` take the place of the problem's own."""

        def special(part: Expr) -> Node | None:
            if part.kind in ("name", "delay"):
                return (names or {}).get(part.name) or self._named(str(part))
            if part.kind == "diff":
                return self._derivative(self._node(part.args[0], names))
            if part.kind == "unknown":
                return self._learned(part.name, tuple(self._node(arg, names) for arg in part.args))
            if (part.kind, part.name, part.number) == ("call", "sign", 0):
                return self._sign(self._node(part.args[0], names))
            return None

        return self.graph.translated(expr, special)

    def _named(self, name: str) -> Node:
        if name in self.problem.axes:
            return self.graph.symbol(TIME)
        if name in self.problem.constants:
            return self.graph.symbol(Parameter(self._law.constants[name]))
        slot = self.problem.slots.get(name) or self.problem.slot(name)
        return self.graph.symbol(Derivative(slot.field, slot.orders[0], slot.lag))

    def _learned(self, name: str, arguments: tuple[Node, ...]) -> Node:
        if (name, arguments) not in self._calls:
            self._calls[name, arguments] = self._sum_of_parts(name, arguments)
        return self._calls[name, arguments]

    def _sum_of_parts(self, name: str, arguments: tuple[Node, ...]) -> Node:
        total = self.graph.zero
        for part, span in zip(self._law.parts, self._law.spans):
            if part.unknown == name:
                theta = [self.graph.symbol(Parameter(k)) for k in range(span.start, span.stop)]
                total += value_of(part, theta, arguments, self._node)
        return total

    def _sign(self, argument: Node) -> Node:
        graph, width = self.graph, self.graph.zero
        for symbol, slope in graph.gradient(argument).items():
            if isinstance(symbol.key, Derivative) and symbol.key.name in self._orders:
                # A rate that has been zero so far takes its size from the field.
                size = graph.zero
                for order in range(symbol.key.order + 1):
                    size = size / graph.symbol(SPAN) + graph.symbol(Peak(Derivative(symbol.key.name, order)))
                width += graph.call("abs", slope) * size
        if width is graph.zero:
            return graph.call("sign", argument)
        return graph.call("tanh", argument / (width * SOFTNESS + 1e-300))

    def _derivative(self, node: Node) -> Node:
        """The total derivative in time."""
        total = self.graph.zero
        for symbol, slope in self.graph.gradient(node).items():
            if symbol.key == TIME:
                total += slope
            elif isinstance(symbol.key, Derivative):
                total += slope * self.graph.symbol(symbol.key._replace(order=symbol.key.order + 1))
        return total

    def _index_reduced(self, residuals: Sequence[Node]) -> dict[Node, Node]:
        """Each unknown that is no state, with its equation.

        Where one equation holds a higher derivative of a field than the field's own does, the latter is
        differentiated too. These are the offsets of Pryce (2001), and the derivatives that they add are
        the dummy derivatives of Mattsson and Söderlind (1993).
        """
        highest, names = self.problem.highest_derivatives[0], list(self._orders)
        orders, paired = np.array(list(self._orders.values())), self.problem.pairing[0]
        offsets, before = np.zeros(len(names), int), np.full(len(names), -1)
        while not np.array_equal(offsets, before):
            before, offsets = offsets, np.maximum((highest[:, paired] + offsets).max(axis=1) - orders, 0)
        equations = {}
        for name, order, offset, equation in zip(names, orders.tolist(), offsets, paired):
            residual = equations[self.field(name, order)] = residuals[equation]
            for extra in range(1, offset + 1):
                residual = equations[self.field(name, order + extra)] = self._derivative(residual)
        return equations

    def _invariants(self, equations: Mapping[Node, Node]) -> list[Node]:
        """The unknowns of differentiated constraints that become states, and meet them only at the start.

        Solving x² + y² = 1 for y would fail where y = 0, and integrating y does not. A constraint that an
        input or an event can make jump stays algebraic.
        """
        found = []
        for unknown, residual in equations.items():
            key = unknown.key
            assert isinstance(key, Derivative)
            fields = (
                symbol.key.name for symbol in symbols_in([residual]) if isinstance(symbol.key, Derivative)
            )
            differentiated = not self._orders[key.name] and self.field(key.name, key.order + 1) in equations
            if differentiated and not self.problem.events and all(name in self._orders for name in fields):
                found.append(unknown)
        return found

    def _solved(self, equations: Mapping[Node, Node], kept: set[Node]) -> dict[Node, Node]:
        """The unknowns that one linear equation after another gives, but for those that must be `kept`."""
        graph, solved, count = self.graph, dict[Node, Node](), -1
        while count < len(solved):
            count = len(solved)
            for unknown in [u for u in equations if u not in solved and u not in kept]:
                (residual,) = graph.substituted([equations[unknown]], solved)
                if [symbol for symbol in symbols_in([residual]) if symbol in equations] != [unknown]:
                    continue
                slope = graph.gradient(residual).get(unknown)
                if slope and unknown not in symbols_in([slope]):
                    solved[unknown] = -graph.substituted([residual], {unknown: graph.zero})[0] / slope
        return solved

    def _rate(self, state: Node, nudged: Sequence[str]) -> Node:
        """A nudged field is drawn to its target by an observer with all of its poles at minus the gain."""
        assert isinstance(state.key, Derivative)
        name, order = state.key.name, state.key.order
        rate = self.field(name, order + 1)
        if name not in nudged:
            return rate
        gain = self.field(gain_of(name)) ** (order + 1) * comb(self._orders[name], order + 1)
        correction = self._sum_of_parts(target_of(name), (self.graph.symbol(TIME),))
        return rate + gain * (self.field(target_of(name)) + correction - self.field(name))

    def _conditions(self) -> list[Node]:
        found, place = [], len(self._law.theta)
        for condition in self.problem.conditions:
            found.append(self._node(condition.residual, {DATA: self.graph.symbol(Parameter(place))}))
            place += DATA in condition.names
        return found

    def _at_start(self, nodes: Sequence[Node]) -> list[Node]:
        """Before the start, each field keeps its initial value."""
        swaps = {}
        for symbol in symbols_in(nodes):
            if isinstance(key := symbol.key, Derivative) and key.lag and key.name in self._orders:
                swaps[symbol] = self.graph.zero if key.order else self.field(key.name)
        return self.graph.substituted(nodes, swaps)

    def _steadied(self, condition: Relation, states: Sequence[Node]) -> int:
        slot = self.problem.slots.get(condition.left.name) if condition.left.kind == "name" else None
        if (
            slot
            and slot.orders[0]
            and slot.field in self.problem.steady_fields
            and not condition.right.names()
        ):
            return states.index(self.field(slot.field, slot.orders[0] - 1))
        return -1

    def _after(self, event: Relation, states: Sequence[Node]) -> list[Node]:
        amounts = {name: self.graph.symbol(Amount(name)) for name in self.problem.forcing}
        target, jump = self._node(event.left), self._node(event.right, amounts)
        return [state + jump if state is target else state for state in states]
