"""The reference solver of first-order systems of ODEs whose benchmark gives the true right-hand sides."""

from collections.abc import Mapping

import numpy as np
from scipy.integrate import solve_ivp

from kpde.data_gen.reference import Fields, Solver
from kpde.errors import InputError
from kpde.problem import Problem
from kpde.problem.expression import evaluate, parse
from kpde.settings import check_number


def system_solver(problem: Problem, benchmark: Mapping) -> Solver:
    """Dormand and Prince's eighth-order method, from a start drawn evenly in the ranges of `start`."""
    names, truth = list(problem.solution), benchmark.get("truth") or {}
    axis, *others = problem.axes
    sides = {str(line.left): line.right for line in problem.equations}
    calls = [sides.get(f"{name}_{axis}") for name in names]
    if others or not all(call and call.kind == "unknown" and call.name in truth for call in calls):
        raise InputError(
            "benchmark.solver 'system' needs one axis, equations such as u_t = P(u, v), and each function "
            "under benchmark.truth. See conf/pde/classic/lorenz.yaml."
        )
    slopes = [parse(str(truth[call.name])) for call in calls if call]
    for name in {name for slope in slopes for name in slope.names()} - set(names):
        raise InputError(f"benchmark.truth: '{name}' is no solution field. Use only {', '.join(names)}.")
    low, high = np.array([_range(benchmark.get("start"), name) for name in names]).T

    def rate(_: float, state: np.ndarray) -> list[object]:
        values = dict(zip(names, state))
        return [evaluate(slope, values) for slope in slopes]

    def solve(draws: np.ndarray, grid: Fields, level: int) -> Fields:
        t, rtol, paths = grid[axis], max(1e-8 / level**6, 1e-13), []
        for start in low + (high - low) * draws[:, : len(names)]:
            result = solve_ivp(rate, t[[0, -1]], start, "DOP853", t_eval=t, rtol=rtol, atol=1e-2 * rtol)
            paths.append(result.y if result.success else np.full((len(names), len(t)), np.nan))
        return dict(zip(names, np.stack(paths, axis=1)))

    return solve


def _range(ranges: object, name: str) -> list[float]:
    given = ranges.get(name) if isinstance(ranges, Mapping) else None
    if not isinstance(given, list) or len(given) != 2 or None in given:
        raise InputError(f"benchmark.start.{name} is {given!r}. Give the range of its start, as in [0, 1].")
    for end in given:
        check_number(f"benchmark.start.{name}", end, -1e12, 1e12)
    return given
