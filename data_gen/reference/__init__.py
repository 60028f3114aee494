"""Reference solvers: one module for each equation, found by its name.

A module has one function, `solve(forcing, grid, level, **parameters)`. `grid` holds the evenly spaced points
of each axis, ends included. The result maps each solution field to an array (functions, *its axes). It must
converge as the integer `level` grows, and is NaN where a level fails.
"""

from collections.abc import Callable, Mapping, Sized
from importlib import import_module
from inspect import signature
from pkgutil import iter_modules
from types import ModuleType
from typing import Any

import numpy as np

from kpde.errors import InputError, suggest
from kpde.parallel import parallel_map

Fields = dict[str, np.ndarray]
Solver = Callable[[Any, Fields, int], Fields]
"""Its first argument is a batch: of forcings, or of the draws that make starts."""

LEVELS = (2, 3, 4, 6, 8, 12, 16)
TOLERANCE = 5e-8
_REMEDY = (
    "the solution blows up or is too steep for this forcing. "
    "Lower data.amplitude, data.test_amplitude or data.beta, or raise data.length or data.test_length."
)


class _Grid(Fields):
    def __missing__(self, axis: str) -> np.ndarray:
        raise InputError(f"benchmark.solver needs the axis '{axis}'. Name the solver of this equation.")


def find(name: str, parameters: Mapping[str, object], package: ModuleType | None = None) -> Solver:
    """The solver of the module `name` in this package or another, with its parameters bound."""
    package = package or import_module(__name__)
    known = [module.name for module in iter_modules(package.__path__)]
    if name not in known:
        raise InputError(f"benchmark.solver: there is no reference solver '{name}'. {suggest(name, known)}")
    solve = import_module(f"{package.__name__}.{name}").solve
    types = {slot.name: slot.annotation for slot in list(signature(solve).parameters.values())[3:]}
    if set(parameters) != set(types):
        raise InputError(
            f"benchmark.parameters has {list(parameters)}. Give those of the solver '{name}': {list(types)}."
        )
    for key, value in parameters.items():
        if types[key] is float and isinstance(value, str):
            raise InputError(f"benchmark.parameters.{key} is {value!r}. Give a number.")
    return lambda forcing, grid, level: solve(forcing, _Grid(grid), level, **parameters)


def converged(solver: Solver, batch: Sized, grid: Fields, remedy: str = _REMEDY, at_once: int = 1) -> Fields:
    """The solutions at the first level that changes none by more than `TOLERANCE`, in relative L2 norm.

    Long solves may take two levels `at_once`, on two cores. That is never slower than one after another.
    """

    def solve(level: int) -> Fields:
        with np.errstate(all="ignore"):
            return solver(batch, grid, level)

    groups = (LEVELS[k : k + at_once] for k in range(0, len(LEVELS), at_once))
    coarse = None
    for fields in (fields for levels in groups for fields in parallel_map(solve, levels, seconds=np.inf)):
        with np.errstate(all="ignore"):
            fine = np.hstack([values.reshape(len(batch), -1) for values in fields.values()])
            allowed = TOLERANCE * np.linalg.norm(fine, axis=1)
            change = np.inf if coarse is None else np.linalg.norm(fine - coarse, axis=1)
        if np.isfinite(allowed).all() and np.all(change <= allowed):
            return fields
        coarse = fine
    raise InputError(f"the reference solver does not converge: {remedy}")


def check_fields(name: str, solutions: Fields, fields: Mapping[str, tuple[str, ...]], grid: Fields) -> None:
    """Refuse a solver whose solutions are not the problem's `fields`."""
    found = {field: values.shape[1:] for field, values in solutions.items()}
    wanted = {field: tuple(len(grid[axis]) for axis in axes) for field, axes in fields.items()}
    if found != wanted:
        raise InputError(
            f"benchmark.solver '{name}' does not fit the problem: it gives the fields "
            f"{found}, and the problem has {wanted}. Name the solver of this equation."
        )
