"""Fields that have no rate, and the equations that fix them: a stream function, or a pressure."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from kpde.problem.calculus import expanded, has_diff
from kpde.problem.expression import Expr, differentiate, number, variable
from kpde.problem.holes import holes_of
from kpde.problem.structure import Problem, Relation, Slot


def _slots(problem: Problem, relation: Relation) -> dict[str, Slot]:
    named = {name: problem.slots[name] for name in relation.names if name in problem.slots}
    return {name: slot for name, slot in named.items() if slot.field in problem.solution}


def constraints(problem: Problem) -> list[Relation]:
    """The equations of an evolving field that hold no rate."""
    if (time := problem.start_axis) is None or len(problem.axes) == 1:
        return []
    return [e for e in problem.equations if not any(s.orders[time] for s in _slots(problem, e).values())]


def time_orders(problem: Problem) -> dict[str, int]:
    """Each field's order in time. Under a pressure every velocity keeps its rate, though one is redundant."""
    time = problem.start_axis
    assert time is not None
    if not pressure_of(problem):
        return {name: orders[time] for name, orders in problem.orders.items()}
    slots = [slot for equation in problem.equations for slot in _slots(problem, equation).values()]
    return {name: max(s.orders[time] for s in slots if s.field == name) for name in problem.solution}


def pressure_of(problem: Problem) -> str | None:
    """The field without a rate that no constraint names. It is the multiplier that enforces one."""
    if not (fixed := constraints(problem)):
        return None
    slots = [(e, slot) for e in problem.equations for slot in _slots(problem, e).values()]
    others = {s.field for e, s in slots if e in fixed or s.orders[problem.start_axis or 0]}
    left = [name for name in problem.solution if name not in others]
    return left[0] if len(left) == 1 else None


def linear_part(problem: Problem, relation: Relation, field: str) -> dict[str, float] | None:
    """The known, constant factor of the field and of each of its derivatives. None if any has none."""
    of_field = [name for name, slot in _slots(problem, relation).items() if slot.field == field]
    if any(set(of_field) & set(call.names()) for call in relation.calls):
        return None
    calls = {call: variable(f"_{k}") for k, call in enumerate(relation.calls)}
    tree, rng = expanded(relation.residual.replace(calls)), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        slopes = differentiate(tree, {n: (rng.uniform(0.5, 1, 4), {n: 1.0}) for n in tree.names()})[1]
    factors = {name: np.atleast_1d(slopes.get(name, 0.0)) for name in of_field}
    if not all(np.ptp(factor) == 0 for factor in factors.values()):
        return None
    return {name: float(factor[0]) for name, factor in factors.items()}


def stream_functions(problem: Problem) -> dict[str, Relation]:
    """The hidden fields that follow from the readings by a Fourier transform, each with its constraint."""
    found = {}
    for relation in constraints(problem) if len(problem.periodic) == len(problem.axes) - 1 else ():
        hidden = {slot.field for slot in _slots(problem, relation).values()}.intersection(problem.hidden)
        if len(hidden) == 1 and not holes_of(problem, relation):
            (name,) = hidden
            if not problem.orders[name][problem.start_axis or 0] and linear_part(problem, relation, name):
                found[name] = relation
    return found


def without_pressure(problem: Problem) -> Problem | None:
    """With the curl of the equations that hold a hidden pressure's gradient, in which that cancels.

    Its weak form has test functions without divergence. None if the pressure stands in another way.
    """
    if (pressure := pressure_of(problem)) not in problem.hidden:
        return problem
    assert pressure
    components: dict[str, Expr] = {}
    others = []
    for equation in problem.equations:
        if (factors := linear_part(problem, equation, pressure)) == {}:
            others.append(equation)
            continue
        if not factors or len(factors) > 1 or has_diff(equation.residual):
            return None
        ((name, factor),) = factors.items()
        orders = problem.slots[name].orders
        if sum(orders) != 1 or not factor:
            return None
        rest = equation.residual.replace({variable(name): number(0)})
        components[list(problem.axes)[orders.index(1)]] = Expr("/", (rest, number(factor)))
    if len(components) + len(others) < len(problem.equations) or len(components) < 2:
        return None
    curls = [
        Relation(Expr("diff", (components[a],), b), Expr("diff", (components[b],), a))
        for a, b in combinations(components, 2)
    ]
    reduced = replace(problem, equations=(*curls, *others))
    vars(reduced)["start_axis"] = problem.start_axis
    return reduced


def hidden_states(problem: Problem) -> list[str]:
    """The hidden fields that can neither be computed from the readings nor be cancelled."""
    cancelled = pressure_of(problem) if without_pressure(problem) else None
    return [name for name in problem.hidden if name != cancelled and name not in stream_functions(problem)]
