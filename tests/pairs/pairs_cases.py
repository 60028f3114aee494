"""Problems and data that the tests of data files share."""

import numpy as np

from kpde.pairs import Prediction
from kpde.problem import parse_problem


def problem(axes, forcing, solution=("u",)):
    first = next(iter(axes))
    return parse_problem(
        {
            "axes": axes,
            "solution": {name: list(axes) for name in solution},
            "forcing": forcing,
            "equations": [f"P{k}({u}, {u}_{first}) = {' + '.join(forcing)}" for k, u in enumerate(solution)],
            "conditions": [f"{name} = data at boundary" for name in solution],
        }
    )


LINE = problem({"x": [0, 1]}, {"f": ["x"]})
PLANE = problem({"x": [0, 1], "t": [0, 2]}, {"f": ["x"]})
CLOUD = problem({"x": "data", "y": "data"}, {"f": ["x", "y"]})
RECORD = problem({"t": "data"}, {"f": ["t"]})


def waves(seed, pairs, *coordinates):
    """Smooth random functions, of shape (pairs, *the coordinates' broadcast shape)."""
    rng = np.random.default_rng(seed)
    phases = [sum(rng.uniform(2, 5) * c for c in coordinates) + rng.uniform(0, 7) for _ in range(pairs)]
    return np.sin(phases)


def line_arrays(pairs=3, size=9):
    x = np.linspace(0, 1, size)
    return {"x": x, "u": waves(0, pairs, x), "f": waves(1, pairs, x)}


def plane_arrays(pairs=3, shape=(5, 4)):
    x, t = np.linspace(0, 1, shape[0]), np.linspace(0, 2, shape[1])
    return {"x": x, "t": t, "u": waves(0, pairs, x[:, None], t), "f": waves(1, pairs, x)}


def stacked(pairs, name):
    return np.array([pair.fields[name].values.reshape(pair.fields[name].points.shape) for pair in pairs])


def assert_holds(pairs, arrays, axes, atol=0):
    """`pairs` hold the fields of `arrays`, and their solution lies on its `axes`."""
    for name in pairs[0].fields:
        np.testing.assert_allclose(stacked(pairs, name), arrays[name], rtol=0, atol=atol, strict=True)
    for column, axis in zip(pairs[0].fields["u"].points.columns, axes, strict=True):
        np.testing.assert_allclose(column, arrays[axis], rtol=0, atol=1e-15)


def echo(pairs, std=False):
    """The prediction that repeats the pairs' own solutions, with their size as its deviation."""
    values = tuple({"u": pair.fields["u"].values} for pair in pairs)
    deviations = tuple({"u": abs(value["u"])} for value in values) if std else None
    return Prediction(values, (True,) * len(pairs), deviations)


def evolving(axes, solution="u", forcing="", conditions=(), **more):
    """First-order equations in t, on axes that the data gives."""
    return parse_problem(
        {
            "axes": dict.fromkeys(axes, "data"),
            "solution": {name: list(axes) for name in solution},
            "forcing": {name: list(axes) for name in forcing},
            "equations": [f"{name}_t = P{k}({', '.join(solution)})" for k, name in enumerate(solution)],
            "conditions": [*conditions, *(f"{name} = data at t = min" for name in solution)],
        }
        | more
    )


def read_back(pairs, values, *axes, name="u"):
    """The pairs hold `values` of one field, each on the given axes."""
    np.testing.assert_allclose(stacked(pairs, name).squeeze(), values, rtol=1e-6, atol=1e-12, strict=True)
    for pair in pairs:
        for column, axis in zip(pair.fields[name].points.columns, axes, strict=True):
            np.testing.assert_allclose(column, axis, rtol=1e-12)
