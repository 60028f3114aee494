"""Where each equation and condition holds on a domain, and its residual there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from kpde.errors import InputError
from kpde.law.law import Law
from kpde.pairs.geometry import CLOSE, Domain
from kpde.problem.calculus import STEP, conservation_form, expanded, has_diff
from kpde.problem.expression import Dual, Expr, Value, chain, differentiate, number, variable
from kpde.problem.structure import DATA, RUN, Problem, Relation, Slot

Pins = tuple[tuple[int, float], ...]
_STEPS = (1e-5, 3e-4)
"""Each balances rounding against truncation, for a first and for a second difference."""


@dataclass(frozen=True)
class Call:
    """An unknown function at some points: its arguments, and what multiplies it in the residual."""

    name: str
    arguments: list[np.ndarray]
    multiplier: Value


@dataclass(frozen=True)
class Residual:
    """A site's residual at some points, and its slope in each field, derivative and named constant.

    `by_effect` is its slope in the effect of each point's run, which `runs` numbers.
    """

    value: np.ndarray
    slopes: dict[str, Value]
    calls: list[Call]
    by_constant: dict[str, Value]
    by_effect: Mapping[str, Value] = field(default_factory=dict)
    runs: np.ndarray | None = None

    def law_change(self, law: Law) -> np.ndarray:
        """∂residual/∂θ, of shape (points, parameters). `law` may have other terms than the residual's."""
        change = np.zeros((len(self.value), len(law.theta)), order="F")
        for call in self.calls:
            change += (law.features(call.name, call.arguments).T * call.multiplier).T
        for name in self.by_constant.keys() & law.constants.keys():
            change[:, law.constants[name]] = self.by_constant[name]
        for name in self.by_effect.keys() & law.effects.keys() if self.runs is not None else ():
            change[np.arange(len(change)), law.effects[name][1].start + self.runs] = self.by_effect[name]
        return change


@dataclass(frozen=True, eq=False)
class Site:
    """A relation on the whole domain, on a cloud's boundary, or where `pins` fix some coordinates.

    Pins are measured from the domain's lower corner.
    """

    problem: Problem
    relation: Relation
    pins: Pins = ()

    @cached_property
    def variables(self) -> dict[str, Slot]:
        """The solution's fields and derivatives that the relation names, without those that are delayed."""
        slots = self.problem.slots
        named = {n: slots[n] for n in self.relation.names if n in slots}
        return {n: slot for n, slot in named.items() if slot.field in self.problem.solution and not slot.lag}

    @property
    def takes_data(self) -> bool:
        return DATA in self.relation.names

    @cached_property
    def inputs(self) -> dict[str, Slot]:
        """What each pair supplies: the forcing and the past, or for `= data` its own values of the
        variables."""
        problem, slots = self.problem, self.problem.slots
        differs = RUN in problem.forcing and any(name in problem.per_run for name in self._constants)
        run = {RUN: Slot(RUN, (0,) * len(problem.axes))} if differs else {}
        if self.takes_data:
            return {f"{DATA} {name}": slot for name, slot in self.variables.items()} | run
        return {n: slots[n] for n in self.relation.names if n in slots and n not in self.variables} | run

    @cached_property
    def _pointwise(self) -> Relation:
        return replace(self.relation, left=expanded(self.relation.left), right=expanded(self.relation.right))

    @cached_property
    def fixed(self) -> list[list[bool]]:
        """For each call of an unknown function, which arguments depend on the axes alone."""
        axes = self.problem.axes.keys()
        return [[set(arg.names()) <= axes for arg in call.args] for call in self._pointwise.calls]

    @cached_property
    def fluxes(self) -> dict[int | None, "Site"]:
        """The flux along each axis that has one, and under None all that is no derivative of a flux."""
        if not has_diff(self.relation.residual) or self.relation.place:
            return {None: self}
        places = {axis: a for a, axis in enumerate(self.problem.axes)}
        return {
            places.get(axis or ""): replace(self, relation=Relation(term, number(0)))
            for axis, term in conservation_form(self.relation.residual, self.problem.constants).items()
        }

    @cached_property
    def _diffs(self) -> list[Expr]:
        return [node for node in self.relation.residual.walk() if node.kind == "diff"]

    def steps(self, values: Mapping[str, Value]) -> dict[str, float]:
        """For the central differences of unknown functions: a small share of the length over which
        the quickest of these values changes. A second difference needs a longer one."""
        nested, steps = any(has_diff(node.args[0]) for node in self._diffs), dict[str, float]()
        for node in self._diffs:
            pairs = [(values[a], values[b]) for a, b in node.derivatives if a in values and b in values]
            pairs += [(values[node.name], 1.0)] if node.name in values else []
            sizes = [(np.abs(value).max(), np.abs(slope).max()) for value, slope in pairs]
            length = min((size / slope for size, slope in sizes if size and slope), default=1.0)
            name = STEP + node.name
            steps[name] = min(steps.get(name, np.inf), _STEPS[nested] * length)
        return steps

    @cached_property
    def _constants(self) -> list[str]:
        return [name for name in self.relation.names if name in self.problem.constants]

    @cached_property
    def _expression(self) -> Expr:
        relation = self._pointwise
        if not self.takes_data:
            return relation.residual.replace(
                {call: variable(f"?{k}") for k, call in enumerate(relation.calls)}
            )
        given = relation.left.replace({variable(n): variable(f"{DATA} {n}") for n in self.variables})
        return Expr("-", (relation.left, given))

    def residual(
        self,
        law: Law,
        coordinates: np.ndarray,
        values: Mapping[str, np.ndarray],
        rates: Mapping[str, np.ndarray] | None = None,
    ) -> Residual:
        """Left side minus right side, given the `values` of the variables and inputs at the coordinates.

        The law holds each named constant that the `values` lack. A function of which it has no part is zero.
        `rates` has the time derivative of each value whose lag is such a constant.
        """
        duals: dict[str, Dual] = {axis: (coordinates[:, a], {}) for a, axis in enumerate(self.problem.axes)}
        duals |= {name: (value, {name: 1.0}) for name, value in values.items()}
        runs, chained = np.rint(values[RUN]).astype(int) if RUN in values else None, {}
        for name in (name for name in self._constants if name not in values):
            duals[name] = (law.theta[law.constants[name]], {name: 1.0})
            if runs is not None and name in law.effects:
                by_point, *chained[name] = law.in_runs(name, runs)
                duals[name] = (by_point, {name: 1.0})
        for name, rate in (rates or {}).items():
            if name in values and (lag := self.problem.slots[name].lag):
                duals[name] = (values[name], {name: 1.0, lag.name: -rate})
        if self._diffs:
            steps = self.steps({name: value for name, (value, _) in duals.items()})
            duals |= {name: (step, {}) for name, step in steps.items()}
        arguments, inner_calls = [], self._pointwise.calls
        with np.errstate(all="ignore"):
            for k, (call, fixed) in enumerate(zip(inner_calls, self.fixed)):
                inner = [differentiate(arg, duals) for arg in call.args]
                arguments.append([np.asarray(value) for value, _ in inner])
                learned, outer = law.evaluate(call.name, arguments[k], fixed)
                duals[f"?{k}"] = (learned, chain(*zip(outer, (d for _, d in inner))) | {f"?{k}": 1.0})
            value, slopes = differentiate(self._expression, duals)
        calls = [Call(call.name, arguments[k], slopes.pop(f"?{k}")) for k, call in enumerate(inner_calls)]
        if self._diffs:
            slopes = dict.fromkeys([*self.variables, *self.inputs], 0.0) | slopes
        by_constant = {name: slopes.pop(name, 0.0) for name in self._constants}
        by_effect = {name: by_constant[name] * factors[1] for name, factors in chained.items()}
        by_constant |= {name: by_constant[name] * factors[0] for name, factors in chained.items()}
        slopes |= {RUN: 0.0} if runs is not None else {}
        return Residual(np.broadcast_to(value, len(coordinates)), slopes, calls, by_constant, by_effect, runs)


def memory_of(problem: Problem, law: Law) -> float:
    """The longest lag of a solution field."""
    return max((law.lag(s.lag) for s in problem.delays.values() if s.field in problem.solution), default=0.0)


def sites_of(problem: Problem, domain: Domain) -> list[Site]:
    """The equations, then the conditions. On a box, `at boundary` becomes one site for each face in space."""
    sites = [Site(problem, equation) for equation in problem.equations]
    for condition in problem.conditions:
        assert condition.place
        if condition.place.pins:
            pins = tuple((a, _position(problem, condition, domain, a, at)) for a, at in condition.place.pins)
            sites.append(Site(problem, condition, pins))
        elif domain.cloud is not None:
            sites.append(Site(problem, condition))
        else:
            bounded = [
                (a, float(width))
                for a, width in enumerate(domain.widths)
                if a not in (*problem.periodic, problem.start_axis)
            ]
            sites += [Site(problem, condition, ((a, x),)) for a, width in bounded for x in (0.0, width)]
    return sites


def anchored(problem: Problem, domains: Sequence[Domain]) -> Problem:
    """With `min` for each number in a condition's place at which all these domains begin.

    On a `data` axis only the domains show that `at t = 0` is a start. A condition's text stays as written.
    """

    def pin(a: int, at: float | str) -> float | str:
        begins = not isinstance(at, str) and all(abs(at - d.lower[a]) <= CLOSE * d.widths[a] for d in domains)
        return "min" if begins else at

    def moved(condition: Relation) -> Relation:
        assert condition.place
        pins = tuple((a, pin(a, at)) for a, at in condition.place.pins)
        return replace(condition, place=replace(condition.place, pins=pins))

    return replace(problem, conditions=tuple(map(moved, problem.conditions)))


def _position(problem: Problem, condition: Relation, domain: Domain, axis: int, at: float | str) -> float:
    width = float(domain.widths[axis])
    if isinstance(at, str):
        return width if at == "max" else 0.0
    position = at - float(domain.lower[axis])
    if not -CLOSE * width <= position <= (1 + CLOSE) * width:
        raise InputError(
            f"{problem.source}: '{condition}' lies outside the data, which spans {domain.lower[axis]:g} to "
            f"{domain.upper[axis]:g}. Write min or max, or state the axis's range."
        )
    return min(max(position, 0.0), width)
