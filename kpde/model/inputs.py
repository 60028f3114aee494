"""The keywords of `Model.solve`, sorted into arrays and fields given as functions or as numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from kpde.errors import InputError, suggest
from kpde.pairs.data import Points
from kpde.problem import Problem
from kpde.problem.structure import DATA
from kpde.smoothing.cases import Formula


@dataclass(frozen=True, eq=False)
class _Uniform(Formula):
    """A field that is one number wherever it is read, as is each of its `derivatives`, by their orders."""

    derivatives: Mapping[tuple[int, ...], float] = field(default_factory=dict)

    def at(self, points: Points, orders: Sequence[int]) -> np.ndarray:
        if not any(orders):
            return super().at(points, orders)
        return np.full(points.size, self.derivatives.get(tuple(orders), 0.0))


def sorted_inputs(problem: Problem, inputs: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Formula]]:
    """What `make_pairs` reads, and the fields that need no samples."""
    arrays, formulas = dict(inputs), dict[str, Formula]()
    read = {name for line in problem.conditions if DATA in line.names for name in line.names}
    slopes = {n: slot for n, slot in problem.slots.items() if n in read and n not in problem.fields}
    for name, value in inputs.items():
        if callable(value):
            if name not in problem.fields:
                offer = suggest(name, problem.fields)
                raise InputError(f"'{name}' is a function, and only a field can be. {offer}")
            formulas[name] = Formula(name, arrays.pop(name), problem.axes_of(name))
        elif isinstance(value, Real) and problem.fields.get(name):
            derivatives = {slot.orders: _taken(arrays, n) for n, slot in slopes.items() if slot.field == name}
            level = _taken(arrays, name)
            formulas[name] = _Uniform(name, lambda *_, level=level: level, problem.axes_of(name), derivatives)
    for name in arrays.keys() & slopes.keys():
        raise InputError(
            f"{name} is given, so give {slopes[name].field} as one number too. "
            f"From an array, {name} is estimated."
        )
    return arrays, formulas


def _taken(arrays: dict[str, Any], name: str) -> float:
    value = arrays.pop(name, None)
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"The solve needs {name} as one finite number, as in solve(..., {name}=0).")
    return float(value)
