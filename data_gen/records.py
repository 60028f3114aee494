"""Training and test records of an unforced system that evolves, each from a random start."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from kpde.data_gen import evolving, reference
from kpde.data_gen.cache import cache_folder, cached
from kpde.data_gen.randomness import noisy, stream
from kpde.data_gen.reference import Fields
from kpde.data_gen.settings import Settings, Split
from kpde.data_gen.systems import disturbed_path, system_solver
from kpde.errors import InputError
from kpde.pairs.data import Pair, Pairs, Points, Samples
from kpde.parallel import cores
from kpde.problem import Problem
from kpde.progress import progress

DRAWS = 32  # The random numbers of which a solver makes one start.
_REMEDY = "the solution blows up, or chaos outlasts the precision. Lower pde.benchmark.duration."


def records(problem: Problem, benchmark: Mapping, settings: Settings, role: str, split: Split) -> Pairs:
    """The last axis is time, which runs from 0 to the split's duration. The others are periodic."""
    grid = _grid(problem, split)
    if settings.solver == "system":
        solver = system_solver(problem, benchmark)
    else:
        solver = reference.find(settings.solver, settings.parameters, evolving)

    def solve(index: int) -> Fields:
        if "process_noise" in benchmark:
            return disturbed_path(
                problem, benchmark, [*grid.values()][-1], stream(settings.seed, role, index)
            )
        draws = stream(settings.seed, role, index).uniform(size=(1, DRAWS))
        solutions = reference.converged(solver, draws, grid, _REMEDY, at_once=min(cores(), 2))
        reference.check_fields(settings.solver, solutions, problem.solution, grid)
        return solutions

    key = {
        "solver": [settings.solver, settings.parameters, benchmark.get("truth"), benchmark.get("start")],
        "layout": [list(problem.axes.items()), list(problem.solution.items()), split.grid, split.duration],
        "equations": list(map(str, problem.equations)),
    }
    if "process_noise" in benchmark:
        key["disturbances"] = benchmark["process_noise"]
    points, pairs = Points(tuple(grid.values())), []
    for index in progress(range(split.count), f"{role} data"):
        place = {"place": [settings.seed, role, index]}
        clean = cached(cache_folder(settings.cache), key | place, partial(solve, index))
        noise = stream(settings.seed, "noise", index)
        values = {name: noisy(clean[name].ravel(), split.noise, noise) for name in problem.solution}
        pairs.append(Pair({name: Samples(points, values[name]) for name in values}))
    return Pairs(tuple(pairs), f"the generated {role} records of {settings.name}")


def _grid(problem: Problem, split: Split) -> Fields:
    *space, time = problem.axes
    box = {axis: extent for axis in space if (extent := problem.axes[axis])}
    periodic = len(box) == len(space) and set(problem.periodic) == set(range(len(space)))
    whole = all(axes == tuple(problem.axes) for axes in problem.solution.values())
    if problem.forcing or problem.axes[time] or not periodic or not whole:
        raise InputError(
            "a benchmark with a duration needs no forcing, time as the last axis with the extent 'data', and "
            "other axes that are periodic, with ranges. See conf/pde/kdv.yaml."
        )
    lines = {axis: np.linspace(*box[axis], size, endpoint=False) for axis, size in zip(space, split.grid)}
    return lines | {time: np.linspace(0, split.duration or 0, split.grid[-1])}
