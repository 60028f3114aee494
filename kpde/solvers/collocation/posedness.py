"""Telling a problem that is ill posed from a solve that is merely coarse."""

from collections.abc import Mapping, Sequence

import numpy as np

from kpde.law.sites import Residual
from kpde.problem import Problem
from kpde.solvers.collocation.system import Solution
from kpde.trust import posedness as texts

_SINGULAR = 1e8
"""A solution that answers a defect this many times as strongly is not fixed by its equations."""
_UNMET = (1e-2, 1e-4)
"""A share of the equations that no solvable problem leaves unmet, in a kernel's space and in Chebyshev's."""
_FAST = 1e4
"""A rate, or a wave number, in units of the domain, at which only the highest derivatives count."""
_SLOW = 0.05
"""A wave that crosses less than this share of the domain runs along a boundary, and neither in nor out."""

Symbol = list[list[tuple[int, tuple[int, ...], float]]]
"""For each equation, its terms with frozen coefficients: a field's number, its orders, and its slope."""


def faults(solution: Solution, trusted: bool) -> tuple[str, ...]:
    """What is wrong with the problem. A solution that is not `trusted` gives way to the conditions."""
    system = solution.system
    if system.collocation.problem.start_axis is not None and system.inputs.case.domain.cloud is None:
        state = solution if trusted else Solution(system, system.lifted(), False)
        if found := _of_evolution(state):
            return (found,)
    if not (solution.converged and solution.tangent):
        return ()
    probe = np.random.default_rng(0).standard_normal(system.collocation.size)
    surplus, singular = _surplus(solution), system.collocation.gain(solution.tangent.step(probe)) > _SINGULAR
    if (surplus or singular) and solution.unmet() > _UNMET[system.collocation.space == "chebyshev"]:
        return (texts.surplus(*surplus) if surplus else texts.NO_SOLUTION,)
    return (texts.MANY_SOLUTIONS,) * singular


def _surplus(solution: Solution) -> tuple[str, int, int] | None:
    """An axis with more conditions than its derivatives can meet, and both numbers."""
    problem, sites = solution.system.collocation.problem, solution.system.inputs.case.sites
    orders = _orders(problem, _frozen(solution, None))
    for a, axis in enumerate(problem.axes):
        needed = int(orders[:, a].sum())
        given = sum(len(site.pins) == 1 and site.pins[0][0] == a for site in sites)
        if (given := given + needed * (a in problem.periodic)) > needed:
            return axis, given, needed
    return None


def _of_evolution(state: Solution) -> str | None:
    """By the modes exp(s t + λ x) of the equations with their coefficients frozen (Kreiss and Lorenz)."""
    case, problem = state.system.inputs.case, state.system.collocation.problem
    time, widths, names = problem.start_axis, case.domain.widths, list(problem.axes)
    assert time is not None
    for axis in set(range(len(names))) - {time}:
        whole = _frozen(state, None)
        rates = [_roots(problem, whole, time, {axis: 1j * k / widths[axis]}) for k in (_FAST / 4, _FAST)]
        fine, finer = (np.max(s.real - 1e-9 * abs(s), initial=0) * widths[time] for s in rates)
        if finer > 1.9 * max(fine, 10):
            return texts.RUNS_AWAY
        for side, end in ((1, 0.0), (-1, float(widths[axis]))):
            given = sum(site.pins == ((axis, end),) for site in case.sites)
            if given:
                roots = _roots(problem, _frozen(state, (axis, side)), axis, {time: _FAST**2 / widths[time]})
                leaving = (side * roots.real > 0) & (abs(roots) * widths[axis] < _FAST**2 / _SLOW)
                if leaving.any() and given > len(roots) - leaving.sum():
                    return texts.outflow(names[axis], float(case.domain.lower[axis]) + end)
    return None


def _frozen(state: Solution, boundary: tuple[int, int] | None) -> Symbol:
    """With the mean coefficients, over the domain or over the points beside the boundary of an axis
    and side."""
    collocation, sites = state.system.collocation, state.system.inputs.case.sites
    fields = list(collocation.problem.solution)

    def mean(residual: Residual, name: str, points: np.ndarray) -> float:
        slopes = np.broadcast_to(residual.slopes[name], len(points))
        if boundary:
            depth = boundary[1] * points[:, boundary[0]]
            slopes = slopes[depth == depth.min()]
        return float(slopes.mean())

    return [
        [
            (fields.index(s.field), s.orders, mean(residual, n, points.array))
            for n, s in site.variables.items()
        ]
        for site, points, residual in zip(sites, state.system.inputs.points, state.state[1])
        if not site.relation.place
    ]


def _orders(problem: Problem, symbol: Symbol) -> np.ndarray:
    """Each field's highest derivative along each axis. A learned law may lack one that its arguments hold."""
    highest = np.zeros((len(problem.solution), len(problem.axes)), dtype=int)
    for field, orders, slope in (term for terms in symbol for term in terms):
        highest[field] = np.maximum(highest[field], orders) if slope else highest[field]
    return highest


def _roots(problem: Problem, symbol: Symbol, axis: int, others: Mapping[int, complex]) -> np.ndarray:
    """The exponents along `axis` that go with those along the `others`. Empty if they are not determined."""
    depths: Sequence[int] = _orders(problem, symbol)[:, axis].tolist()
    firsts = np.cumsum([0, *depths])
    top, lower = np.zeros((len(symbol), len(depths)), complex), np.zeros((len(symbol), firsts[-1]), complex)
    for row, terms in enumerate(symbol):
        for field, orders, slope in terms:
            value = slope * np.prod([others.get(a, 0) ** k for a, k in enumerate(orders) if a != axis])
            if orders[axis] == depths[field]:
                top[row, field] += value
            elif slope:
                lower[row, firsts[field] + orders[axis]] += value
    companion, differential = np.eye(firsts[-1], k=1, dtype=complex), np.flatnonzero(depths)
    try:
        companion[firsts[1:][differential] - 1] = -np.linalg.solve(top, lower)[differential]
        return np.linalg.eigvals(companion)
    except np.linalg.LinAlgError:
        return np.empty(0)
