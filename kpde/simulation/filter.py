"""A disturbed ODE, dx = f(x) dt + σ dW, as a larger ODE with events: the extended Kalman filter.

Between readings the mean x and its covariance P follow (Jazwinski, 1970, chapter 8)

    x′ = f(x),    P′ = A P + P Aᵀ + Q,    A = ∂f/∂x,

where Q has σ² for each state that noise drives. A reading y of h(x), with the variance R, is an event:

    S = H P Hᵀ + R,    x ← x + P Hᵀ (y − h) / S,    P ← P − P Hᵀ H P / S,    H = ∂h/∂x.

y − h is the innovation, and S its variance. Readings at one time are taken one after another. The simulator
differentiates all of this as it does any law, so the likelihood's gradient is exact.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement

import numpy as np

from kpde.law import Law
from kpde.law.ode import OdeSystem
from kpde.problem import Problem
from kpde.problem.structure import COUNT_NOISES
from kpde.simulation.events import EventSeries
from kpde.simulation.graph import Node, symbols_in
from kpde.simulation.layout import GREATER, NORMAL
from kpde.simulation.system import TIME, Amount, Derivative, Parameter, SemiExplicitSystem

_PRIOR, _READING, _RELEASE, _KICK = range(4)
"""The filter's events, which follow the problem's own."""
_WHEN, _DURATION, _PLACE = "reading time", "kick duration", "random place"
_RAREST = 1e-6
"""The least mean of a count, which keeps its variance positive."""
_JITTER = 1e-8
"""Of each variance, added so that a singular covariance has a Cholesky factor."""

Matrix = list[list[Node]]


def forecast_of(field: str) -> str:
    """The output h that a field's reading is compared with."""
    return f"{field} forecast"


def weighted_variance_of(field: str) -> str:
    """The output w S, for a reading of the weight w. Unlike S, it is finite where there is no reading."""
    return f"{field} weighted variance"


def variance_of(field: str) -> str:
    """The output that is a field's variance, given all readings up to and at that time."""
    return f"{field} variance"


def is_disturbed(problem: Problem, law: Law) -> bool:
    return bool(problem.process_noise or law.disturbed)


def models_sensor(problem: Problem, law: Law, field: str) -> bool:
    """Whether the filter works out a field's sensor noise. If not, a reading's weight must be 1 / R."""
    fitted = any(name == field and not block.process for name, block in law.variances.values())
    return fitted or problem.noise.get(field) in COUNT_NOISES


class FilteredSystem(SemiExplicitSystem):
    """The states are x and then P's upper triangle. Each field's output is its mean, given the readings."""

    def __init__(self, problem: Problem, law: Law, nudged: Sequence[str] = ()) -> None:
        super().__init__(problem, law, nudged)
        graph, count = self.graph, self.states
        self._x, self._solution = self.unknowns[:count], dict(self.fields)
        self._responses = self._algebraic_responses()
        self._upper = list(combinations_with_replacement(range(count), 2))
        self._p = [
            [self.field(f"covariance {min(i, j)} {max(i, j)}") for j in range(count)] for i in range(count)
        ]

        jacobian = [self._slopes(rate) for rate in self.rates[:count]]
        slopes = [slope for row in (*jacobian, *map(self._slopes, self._solution.values())) for slope in row]
        self.linear = not set(symbols_in(slopes)) & set(self.unknowns)
        drift, driven = self._product(jacobian, self._p), self._driven()
        rates = [drift[i][j] + drift[j][i] + (driven[i] if i == j else graph.zero) for i, j in self._upper]
        # A run that starts at its steady state has been disturbed for long, and has the steady covariance.
        steady = min(self.steady, default=-1) >= 0
        self._add_states(self._entries(self._p), rates, rates if steady else self._entries(self._p))

        self.events = [self._after_jump(after) for after in self.events]
        self.events += [self._after_prior(), self._after_readings()]

    @property
    def outputs(self) -> list[str]:
        return [*self._solution, *map(variance_of, self._solution)]

    def _add_states(self, states: list[Node], rates: list[Node], conditions: list[Node]) -> None:
        end = slice(self.states, self.states)
        self.unknowns[end], self.rates[end], self.conditions[end] = states, rates, conditions
        self.steady += [-1] * len(states)
        self.states += len(states)

    def _amount(self, name: str) -> Node:
        if name not in self.amounts:
            self.amounts.append(name)
        return self.graph.symbol(Amount(name))

    def _entries(self, matrix: Matrix) -> list[Node]:
        return [matrix[i][j] for i, j in self._upper]

    def _dot(self, first: Sequence[Node], second: Sequence[Node]) -> Node:
        return self.graph.sum(a * b for a, b in zip(first, second))

    def _product(self, left: Matrix, right: Matrix) -> Matrix:
        """left × rightᵀ."""
        return [[self._dot(row, other) for other in right] for row in left]

    def _algebraic_responses(self) -> dict[Node, dict[Node, Node]]:
        """∂w/∂x for each algebraic variable w, by Gauss–Jordan elimination in the linearised constraints."""
        graph, algebraic = self.graph, self.unknowns[self.states :]
        rows = [graph.gradient(constraint) for constraint in self.rates[self.states :]]
        for k, unknown in enumerate(algebraic):
            pivot = rows[k].pop(unknown)
            rows[k] = {symbol: -slope / pivot for symbol, slope in rows[k].items() if symbol in self.unknowns}
            for row in rows:
                factor = row.pop(unknown, graph.zero)
                for symbol, slope in list(rows[k].items()):
                    row[symbol] = row.get(symbol, graph.zero) + factor * slope
        return dict(zip(algebraic, rows))

    def _slopes(self, node: Node) -> list[Node]:
        """In each entry of x, with the algebraic variables following."""
        zero, gradient = self.graph.zero, self.graph.gradient(node)
        slopes = [gradient.get(state, zero) for state in self._x]
        for unknown, response in self._responses.items():
            factor = gradient.get(unknown, zero)
            slopes = [slope + factor * response.get(state, zero) for slope, state in zip(slopes, self._x)]
        return slopes

    def _variances(self, field: str, process: bool) -> tuple[Node, Node]:
        """The constant variance of a field's process noise or of its sensor, and the proportional one."""
        found = [self.graph.zero, self.graph.zero]
        for place, (name, block) in self._law.variances.items():
            if (name, block.process) == (field, process):
                found[block.proportional] += self.graph.symbol(Parameter(place))
        if process and isinstance(size := (self.problem.process_noise or {}).get(field), float):
            found[0] += size**2
        return found[0], found[1]

    def _driven_state(self, field: str) -> int:
        return self._x.index(self.field(field, self._orders[field] - 1))

    def _driven(self) -> list[Node]:
        """Q's diagonal. Proportional noise has the mean of σ²u², which is σ² (u² + its variance)."""
        driven = [self.graph.zero] * len(self._x)
        for name in (name for name, order in self._orders.items() if order):
            constant, proportional = self._variances(name, process=True)
            k = self._x.index(self.field(name))
            driven[self._driven_state(name)] = constant + proportional * (self._x[k] ** 2 + self._p[k][k])
        return driven

    def _sensor_variance(self, field: str, forecast: Node) -> Node:
        if not models_sensor(self.problem, self._law, field):
            return self.graph.one
        constant, proportional = self._variances(field, process=False)
        variance = constant + proportional * forecast**2
        if self.problem.noise.get(field) in COUNT_NOISES:
            variance += self.graph.call("max", forecast, _RAREST)
        return variance

    def _after_jump(self, after: list[Node]) -> list[Node]:
        jacobian = [self._slopes(state) for state in after]
        return [*after, *self._entries(self._product(self._product(jacobian, self._p), jacobian))]

    def _after_prior(self) -> list[Node]:
        widened = [list(row) for row in self._p]
        for k, state in enumerate(self._x):
            assert isinstance(state.key, Derivative)
            widened[k][k] += self._amount(_prior_of(state.key.name, state.key.order))
        return [*self._x, *self._entries(widened)]

    def _after_readings(self) -> list[Node]:
        """This also makes the outputs, which see the readings that are due at their own time."""
        graph, count = self.graph, len(self._x)
        time, when = graph.symbol(TIME), self._amount(_WHEN)
        due = graph.one - graph.apply(GREATER, time, when) - graph.apply(GREATER, when, time)
        slopes = {name: self._slopes(node) for name, node in self._solution.items()}
        shift, p = [graph.zero] * count, self._p
        for name in self.problem.measured:
            forecast = self._solution[name] + self._dot(slopes[name], shift)
            weight, with_field = due * self._amount(_weight_of(name)), [self._dot(r, slopes[name]) for r in p]
            variance = weight * self._dot(slopes[name], with_field) + self._sensor_variance(name, forecast)
            variance += 1e-300
            self.fields |= {forecast_of(name): forecast, weighted_variance_of(name): variance}

            gains = [entry * (weight / variance) for entry in with_field]
            innovation = self._amount(_reading_of(name)) - forecast
            shift = [moved + gain * innovation for moved, gain in zip(shift, gains)]
            p = [
                [p[i][j] - gains[min(i, j)] * with_field[max(i, j)] for j in range(count)]
                for i in range(count)
            ]
        for name, node in self._solution.items():
            self.fields[name] = node + self._dot(slopes[name], shift)
            self.fields[variance_of(name)] = self._dot(slopes[name], [self._dot(r, slopes[name]) for r in p])
        updated = [state + moved for state, moved in zip(self._x, shift)]
        swaps = dict(zip(self._x, updated))
        self.arguments = [(name, graph.substituted(nodes, swaps)) for name, nodes in self.arguments]
        return [*updated, *self._entries(p)]


class SampledSystem(FilteredSystem):
    """Random paths. The filter runs until its release, which draws x from N(x, P) and leaves P at zero.

    From then on the noise comes as kicks between stretches of the plain ODE, which is Strang's splitting.
    One more parameter is the path's stream of random numbers.
    """

    def __init__(self, problem: Problem, law: Law, nudged: Sequence[str] = ()) -> None:
        super().__init__(problem, law, nudged)
        graph, self._stream = self.graph, self.graph.symbol(Parameter(self.parameters))
        self.parameters += 1
        filtering, count = self.field("is filtering"), len(self._x)
        self.rates[count : self.states] = [rate * filtering for rate in self.rates[count : self.states]]
        self._add_states([filtering], [graph.zero], [filtering - 1])
        self.events = [[*after, filtering] for after in self.events]
        rest = [graph.zero] * (self.states - count)
        self.events += [[*self._released(), *rest], [*self._kicked(), *rest]]

    @property
    def outputs(self) -> list[str]:
        return list(self._solution)

    def _normal(self, k: int) -> Node:
        return self.graph.apply(NORMAL, self._stream, self._amount(_PLACE) * len(self._x) + k)

    def _released(self) -> list[Node]:
        """x + L ξ, with P = L Lᵀ by Cholesky's method."""
        graph, lower = self.graph, list[list[Node]]()
        for i, row in enumerate(self._p):
            entries: list[Node] = []
            for j in range(i):
                entries.append((row[j] - self._dot(entries, lower[j])) / lower[j][j])
            left = graph.call(
                "max", row[i] - self._dot(entries, entries), graph.call("abs", row[i]) * _JITTER
            )
            lower.append([*entries, graph.call("sqrt", left) + 1e-150])
        normals = [self._normal(k) for k in range(len(self._x))]
        return [state + self._dot(row, normals) for state, row in zip(self._x, lower)]

    def _kicked(self) -> list[Node]:
        """Proportional noise on a field's own rate is solved exactly, so that the field keeps its sign."""
        graph, after, duration = self.graph, list(self._x), self._amount(_DURATION)
        for name in (name for name, order in self._orders.items() if order):
            constant, proportional = (variance * duration for variance in self._variances(name, process=True))
            k = self._driven_state(name)
            if self._orders[name] == 1 and constant is graph.zero:
                after[k] *= graph.call(
                    "exp", graph.call("sqrt", proportional) * self._normal(k) - proportional / 2
                )
            else:
                after[k] += graph.call(
                    "sqrt", constant + proportional * self.field(name) ** 2
                ) * self._normal(k)
        return after


def _prior_of(field: str, order: int) -> str:
    return f"{field} prior {order}"


def _reading_of(field: str) -> str:
    return f"{field} reading"


def _weight_of(field: str) -> str:
    return f"{field} weight"


def vague_prior(problem: Problem, sizes: Mapping[str, float], step: float) -> EventSeries:
    """Each start from the data is uncertain by its field's size, and a rate by that in each `step`.

    A field without one of the `sizes` starts exactly as it is given.
    """
    variances = {
        _prior_of(slot.field, slot.orders[0]): (sizes[slot.field] / step ** slot.orders[0]) ** 2
        for slot in OdeSystem(problem).free_slots
        if slot.field in sizes
    }
    return EventSeries(len(problem.events) + _PRIOR, np.array([-np.inf]), variances)


def reading_events(
    problem: Problem, times: np.ndarray, fields: Sequence[str], values: np.ndarray, weights: np.ndarray
) -> EventSeries:
    """`values` and `weights` have a column for each field. A reading's variance is its sensor's over its
    weight, which is zero where there is none. The run must be read at each of the `times`."""
    amounts = {_WHEN: times}
    for k, name in enumerate(fields):
        amounts[_reading_of(name)] = np.where(weights[:, k] > 0, values[:, k], 0.0)
        amounts[_weight_of(name)] = weights[:, k]
    return EventSeries(len(problem.events) + _READING, times, amounts)


def random_events(problem: Problem, grid: np.ndarray) -> list[EventSeries]:
    """For a `SampledSystem`: its release at the grid's first time, and a kick in the middle of each cell."""
    kicks = {_DURATION: np.diff(grid), _PLACE: np.arange(1.0, len(grid))}
    return [
        EventSeries(len(problem.events) + _RELEASE, grid[:1], {}),
        EventSeries(len(problem.events) + _KICK, (grid[:-1] + grid[1:]) / 2, kicks),
    ]
