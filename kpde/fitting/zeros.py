"""Where a solution is zero whatever the law's parameters: at a condition, or before anything drives it.

A relative error has no meaning there. The test is on the form of the equations, so it may miss a zero, but
never takes a small solution for one.
"""

from collections.abc import Collection

import numpy as np

from kpde.law.ode import OdeSystem
from kpde.law.sites import Site, sites_of
from kpde.pairs.data import Pair, Samples
from kpde.pairs.geometry import Domain, asked_points
from kpde.problem import Problem
from kpde.problem.expression import Expr, evaluate, number
from kpde.simulation.events import jumps_of


def fixed_at_zero(problem: Problem, pair: Pair, domain: Domain, name: str) -> np.ndarray:
    """A mask over the points of the field `name`."""
    points = asked_points(problem, name, pair.fields[name].points).array
    if problem.is_initial_value:
        return points[:, 0] <= _zero_until(problem, pair, domain)[name]
    fixed = np.zeros(len(points), bool)
    for site in _zero_conditions(problem, pair, domain):
        if name in site.variables and site.pins:
            fixed |= domain.on(points, site.pins)
        elif name in site.variables and domain.boundary is not None:
            marked = set(map(tuple, domain.boundary))
            fixed |= [tuple(point) in marked for point in points]
    return fixed


def _zero_conditions(problem: Problem, pair: Pair, domain: Domain) -> list[Site]:
    """Those that set one field, or one of its derivatives, to zero."""
    absent = [name for name in problem.forcing if not np.nan_to_num(pair.fields[name].values).any()]
    conditions = sites_of(problem, domain)[len(problem.equations) :]
    return [
        site
        for site in conditions
        if len(site.variables) == 1 and _vanishes(site.relation.residual, [*site.variables, *absent])
    ]


def _zero_until(problem: Problem, pair: Pair, domain: Domain) -> dict[str, float]:
    """For each field of an ODE, the last time up to which it is zero, or −∞.

    A field that starts at rest stays there while zero satisfies its equation.
    """
    start, system = float(domain.lower[0]), OdeSystem(problem)
    pinned = [slot for site in _zero_conditions(problem, pair, domain) for slot in site.variables.values()]
    until = {name: _onset(pair.fields[name], name in problem.held) for name in problem.forcing}
    at_start = {}
    for name, (order,) in problem.orders.items():
        derivatives = {slot.orders[0] for slot in pinned if slot.field == name} - {order}
        at_start[name] = start if 0 in derivatives else -np.inf
        until[name] = np.inf if len(derivatives) == order else at_start[name]
    for jump in jumps_of(problem, pair, domain):
        target = problem.slot(problem.events[jump.number].left.name).field
        until[target] = min(until[target], jump.time)

    def holds(equation: Site, time: float) -> bool:
        """A field that is zero only at the start may have any derivatives."""
        zeros = [
            name
            for name, slot in problem.slots.items()
            if until[slot.field] >= time and (until[slot.field] > start or not slot.orders[0])
        ]
        return _vanishes(equation.relation.residual, zeros)

    names = list(problem.solution)
    for _ in names:  # Each pass carries an input one field further.
        for equation, owner in zip(system.equations, system.owners):
            name = names[owner]
            times = [time for time in until.values() if start <= time <= until[name]]
            until[name] = max((time for time in times if holds(equation, time)), default=at_start[name])
    return until


def _onset(forcing: Samples, held: bool) -> float:
    """The last time up to which a forcing is zero. One that is `held` stays so until its next reading."""
    given = np.flatnonzero(np.isfinite(forcing.values))
    active = np.flatnonzero(forcing.values[given])
    if not len(active):
        return np.inf
    if active[0] == 0:
        return -np.inf
    return float(forcing.points.columns[0][given[active[0] if held else active[0] - 1]])


def _vanishes(node: Expr, zeros: Collection[str]) -> bool:
    """Whether the expression is zero where these variables are, whatever the others."""
    if node.kind in ("name", "delay"):
        return str(node) in zeros
    if node.kind in ("number", "unknown"):
        return node == number(0)
    inner = [_vanishes(argument, zeros) for argument in node.args]
    if node.kind == "*":
        return any(inner)
    if node.kind in ("/", "**"):
        return inner[0]
    if node.kind == "call":
        return all(inner) and evaluate(node.replace(dict.fromkeys(node.args, number(0))), {}) == 0
    return all(inner)
