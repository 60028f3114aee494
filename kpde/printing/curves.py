"""The parts of a learned function that have no formula, as numbers to plot."""

from dataclasses import dataclass

import numpy as np

from kpde.numerics.linalg import rms
from kpde.printing.anatomy import Anatomy
from kpde.printing.notation import plain


@dataclass(frozen=True, eq=False)
class Curve:
    """A learned function on a grid of one or two arguments, with its standard deviation."""

    title: str
    labels: tuple[str, ...]
    grid: tuple[np.ndarray, ...]
    values: np.ndarray
    std: np.ndarray


class _Sweep:
    """A grid over the training range of some arguments, with the others at their medians."""

    def __init__(self, function: Anatomy, along: list[int]) -> None:
        self._function, self._along, sample = function, along, function.sample
        self._grid = tuple(
            np.linspace(sample[a].min(), sample[a].max(), 200 if len(along) == 1 else 41) for a in along
        )
        mesh = dict(zip(along, (axis.ravel() for axis in np.meshgrid(*self._grid, indexing="ij"))))
        self.arguments = [
            mesh.get(a, np.full(len(mesh[along[0]]), np.median(s))) for a, s in enumerate(sample)
        ]

    def curve(self, title: str, values: np.ndarray, weights: np.ndarray) -> Curve:
        """`weights` are the slopes of the values in θ."""
        shape, labels = [len(axis) for axis in self._grid], self._function.labels
        fitted = self._function.fitted
        std = fitted.stated_std(np.linalg.norm(weights @ fitted.covariance_root, axis=1).reshape(shape))
        return Curve(
            title, tuple(plain(labels[a]) for a in self._along), self._grid, values.reshape(shape), std
        )


def coefficient_curves(function: Anatomy) -> list[Curve]:
    """Each coefficient that varies, along its first two axes."""
    theta, curves = function.fitted.law.theta, []
    for shape in (shape for shape in function.shapes if not shape.smooth):
        sweep = _Sweep(function, shape.used[:2])
        weights = shape.weights(sweep.arguments, len(theta))
        title = " in ".join(plain(function.written(tree)) for tree in (shape.call, shape.term))
        curves.append(sweep.curve(title, weights @ theta, weights))
    return curves


def slices(function: Anatomy) -> list[Curve]:
    """The whole function along each argument of its ARD terms."""
    law, name = function.fitted.law, function.name
    sweeps = [(plain(function.labels[a]), _Sweep(function, [a])) for a in function.smooth_arguments]
    return [
        sweep.curve(
            f"{name} along {label}",
            law.evaluate(name, sweep.arguments)[0],
            law.features(name, sweep.arguments),
        )
        for label, sweep in sweeps
    ]


def relevance(function: Anatomy) -> dict[str, float]:
    """Each argument's share of the function's variation: its slope's RMS times its own spread.

    Empty unless the function has an ARD term.
    """
    if not function.smooth_arguments:
        return {}
    slopes = function.fitted.law.evaluate(function.name, list(function.sample))[1]
    effects = np.array(
        [rms(np.asarray(slope)) * values.std() for slope, values in zip(slopes, function.sample)]
    )
    return dict(zip(map(plain, function.labels), (effects / (effects.sum() or 1.0)).tolist()))
