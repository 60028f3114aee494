"""Arrays whose dimensions have names, laid out as pairs and axes."""

from collections.abc import Mapping
from math import prod

import numpy as np

from kpde.errors import InputError
from kpde.pairs import limits
from kpde.pairs.content import RUNS
from kpde.problem import Problem

Dimensions = Mapping[str, tuple[str, ...]]


def by_dimensions(
    arrays: Mapping[str, np.ndarray], dimensions: Dimensions, problem: Problem
) -> tuple[dict[str, np.ndarray], list[str]] | None:
    """The fields in the shape (pairs, *their axes), and the dimensions that count pairs.

    It is None unless every axis is a vector along a named dimension, and every field has those names.
    """
    lines = {name: dimensions.get(name, ()) for name in arrays if name not in (*problem.fields, "boundary")}
    if any(len(names) != 1 or not names[0] for names in lines.values()):
        return None
    axes_of: dict[str, list[str]] = {}
    for name in arrays.keys() - lines.keys():
        field = next(iter(problem.solution)) if name == "boundary" else name
        keys = [f"{a}_{field}" if f"{a}_{field}" in lines else a for a in problem.fields[field]]
        if name not in dimensions or not all(dimensions[name]) or not set(keys) <= lines.keys():
            return None
        axes_of[name] = list(dict.fromkeys(lines[key][0] for key in keys))
        for key in keys:
            if lines[key][0] not in dimensions[name]:
                raise InputError(
                    f"'{name}' has the dimensions ({', '.join(dimensions[name])}), so it does not vary along "
                    f"'{key}'. Take that axis from its list in the problem, or name another variable."
                )
    counts = {
        dimension: size
        for name in sorted(axes_of)
        for dimension, size in zip(dimensions[name], arrays[name].shape)
        if dimension not in axes_of[name]
    }
    if shared := [d for d in counts if any(d in names for names in axes_of.values())]:
        name = next(
            name for name in axes_of if shared[0] in dimensions[name] and shared[0] not in axes_of[name]
        )
        raise InputError(f"'{name}' varies along '{shared[0]}'. Add that axis to its list in the problem.")
    laid = {name: arrays[name] for name in lines}
    for name, axes in axes_of.items():
        order = [*counts, *axes]
        array = arrays[name].transpose(np.argsort([order.index(d) for d in dimensions[name]]))
        array = np.expand_dims(array, [at for at, d in enumerate(order) if d not in dimensions[name]])
        shape = array.shape[len(counts) :]
        limits.check_size(prod((*counts.values(), *shape)), limits.ARRAY_VALUES, "values")
        laid[name] = np.broadcast_to(array, (*counts.values(), *shape)).reshape(-1, *shape)
    return laid, [dimension for dimension, size in counts.items() if size > 1 and dimension != RUNS]
