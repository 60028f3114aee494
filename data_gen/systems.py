"""The reference solver of first-order systems of ODEs whose benchmark gives the true right-hand sides."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.integrate import solve_ivp

from kpde.data_gen.reference import Fields, Solver
from kpde.errors import InputError
from kpde.problem import Problem
from kpde.problem.expression import evaluate, parse
from kpde.settings import check_number

_SUBSTEPS = 5
"""Of a disturbed system, from one reading to the next."""

Rates = Callable[[float, np.ndarray], np.ndarray]


def _system(problem: Problem, benchmark: Mapping) -> tuple[Rates, np.ndarray, np.ndarray]:
    """The true rates, and the lower and the upper ends of the start's ranges."""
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

    def rate(_: float, state: np.ndarray) -> np.ndarray:
        values = dict(zip(names, state))
        return np.array([evaluate(slope, values) for slope in slopes], float)

    return rate, low, high


def system_solver(problem: Problem, benchmark: Mapping) -> Solver:
    """Dormand and Prince's eighth-order method, from a start drawn evenly in the ranges of `start`."""
    names, (axis, *_) = list(problem.solution), problem.axes
    rate, low, high = _system(problem, benchmark)

    def solve(draws: np.ndarray, grid: Fields, level: int) -> Fields:
        t, rtol, paths = grid[axis], max(1e-8 / level**6, 1e-13), []
        for start in low + (high - low) * draws[:, : len(names)]:
            result = solve_ivp(rate, t[[0, -1]], start, "DOP853", t_eval=t, rtol=rtol, atol=1e-2 * rtol)
            paths.append(result.y if result.success else np.full((len(names), len(t)), np.nan))
        return dict(zip(names, np.stack(paths, axis=1)))

    return solve


def disturbed_path(problem: Problem, benchmark: Mapping, t: np.ndarray, rng: np.random.Generator) -> Fields:
    """One run under the benchmark's `process_noise`, by the stochastic method of Heun (Rümelin, 1982)."""
    names, sizes = list(problem.solution), benchmark["process_noise"]
    rate, low, high = _system(problem, benchmark)
    if not isinstance(sizes, Mapping) or not set(sizes) <= set(names) or None in sizes.values():
        raise InputError(
            f"benchmark.process_noise is {sizes!r}. Give sizes for fields, as in {{{names[0]}: 0.1}}."
        )
    for name, size in sizes.items():
        check_number(f"benchmark.process_noise.{name}", size, 0, 1e12)
    state, deviations = rng.uniform(low, high), np.array([sizes.get(name, 0.0) for name in names])
    path = [state]
    with np.errstate(all="ignore"):
        for step in np.repeat(np.diff(t) / _SUBSTEPS, _SUBSTEPS):
            kick, first = deviations * step**0.5 * rng.standard_normal(len(names)), rate(0.0, state)
            state = state + step * (first + rate(0.0, state + step * first + kick)) / 2 + kick
            path.append(state)
    if not np.isfinite(state).all():
        raise InputError(
            "the disturbed solution blows up. Lower benchmark.process_noise, or raise data.grid."
        )
    return dict(zip(names, np.transpose(path[::_SUBSTEPS])))


def _range(ranges: object, name: str) -> list[float]:
    given = ranges.get(name) if isinstance(ranges, Mapping) else None
    if not isinstance(given, list) or len(given) != 2 or None in given:
        raise InputError(f"benchmark.start.{name} is {given!r}. Give the range of its start, as in [0, 1].")
    for end in given:
        check_number(f"benchmark.start.{name}", end, -1e12, 1e12)
    return given
