"""Step (i) for large fields: a tensor product of splines, at a cost in proportion to the samples.

Each axis gets the fewest splines that leave nothing but noise, and then some. That passes the whole signal
and part of the noise, which suits what follows: integrals and solves average noise away, but not bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np
from scipy.sparse.linalg import splu

from kpde.numerics.linalg import rms, spaced
from kpde.pairs.data import Points, Samples
from kpde.pairs.geometry import CLOSE, Domain
from kpde.problem import Problem
from kpde.smoothing.gaps import filled
from kpde.smoothing.smoother import Smoother
from kpde.spaces.knots import Knots, across

_DEGREE, _PERIODIC_DEGREE = 7, 11
"""A higher degree would swing at the ends of an axis, which a periodic one does not have."""
_RATIO = 2**0.5
"""The ratio of the numbers of splines that are tried, and the margin above the fewest that will do."""
_EXACT = 1e-8
"""What is left out may always have this size, relative to the field's spread."""
_LEVEL = 1.12
"""A variance that grows by less than this from one trial to the next has levelled off."""
_TRIAL_VALUES = 150_000
"""Values on which the numbers are tried. They give the noise's variance to half a percent."""
_STREAM = 0x6B706465
"""Keeps the draws apart from those of a small seed, with which the noise of test data is often made."""


class _Fit:
    """Least squares with `size` splines on the coordinates x of one axis. Those of `degree` 0 are steps."""

    def __init__(self, x: np.ndarray, size: int, period: float, degree: int | None = None) -> None:
        if len(x) == 1 or degree == 0:
            self.knots = Knots(np.r_[x, x[-1] + max(abs(x[-1]), 1.0)], 0, len(x))
        elif period:
            sites = np.interp(np.arange(size) * len(x) / size, np.arange(len(x) + 1), [*x, x[0] + period])
            self.knots = Knots.wrapped(sites, period, degree or _PERIODIC_DEGREE)
        else:
            # De Boor's averages of sites that are spread like the samples keep the fit well conditioned.
            degree = min(degree or _DEGREE, size - 1)
            places = (np.arange(1, size - degree) + (degree - 1) / 2) * (len(x) - 1) / (size - 1)
            self.knots = Knots.clamped(x[0], x[-1], np.interp(places, np.arange(len(x)), x), degree)
        self.matrix = self.knots.matrix(x)
        self._normal = splu((self.matrix.T @ self.matrix).tocsc())

    def solve(self, values: np.ndarray, axis: int) -> np.ndarray:
        moved = np.moveaxis(values, axis, 0)
        solved = self._normal.solve(self.matrix.T @ moved.reshape(len(moved), -1))
        return np.moveaxis(solved.reshape(-1, *moved.shape[1:]), 0, axis)


@dataclass(frozen=True, eq=False)
class Surface:
    """A field over all of a problem's axes. `noise` is the standard deviation of its `count` readings.

    `spread` is the size of its variation, or a thousandth of its own size if that is more.
    """

    fits: tuple[_Fit, ...]
    coefficients: np.ndarray
    noise: float
    count: int
    spread: float

    @property
    def bases(self) -> list[Knots]:
        return [fit.knots for fit in self.fits]

    @property
    def dilution(self) -> float:
        """The points of the grid for each reading, which is above one if gaps were filled."""
        return prod(fit.matrix.shape[0] for fit in self.fits) / self.count

    def jumps(self, axis: int) -> np.ndarray:
        """Where a held field changes along this axis."""
        basis = self.bases[axis]
        changes = np.diff(np.moveaxis(self.coefficients, axis, 0), axis=0).any(
            axis=tuple(range(1, len(self.fits)))
        )
        return basis.knots[1:-1][changes] if not basis.degree else np.empty(0)

    def at(self, points: Points, orders: Sequence[int]) -> np.ndarray:
        return _evaluated(self.bases, self.coefficients, points, orders)

    def profiles(self, axis: int, points: Points, orders: Sequence[int]) -> np.ndarray:
        """For each spline along one axis, its coefficient at these points of the other axes."""
        others = [a for a in range(len(self.fits)) if a != axis]
        bases, other_orders = [self.bases[a] for a in others], [orders[a] for a in others]
        return _evaluated(bases, np.moveaxis(self.coefficients, axis, 0), points, other_orders)

    def through(self, values: np.ndarray) -> "Surface":
        """The same smoothing of other values on the same grid."""
        return replace(self, coefficients=_solved(self.fits, values))

    def noise_replicate(self, seed: Sequence[int]) -> "Surface":
        """What the same smoothing makes of a fresh draw of the noise alone."""
        shape = [fit.matrix.shape[0] for fit in self.fits]
        draw = self.noise * np.random.default_rng([_STREAM, *seed]).standard_normal(shape)
        return self.through(draw)


def _evaluated(
    bases: Sequence[Knots], coefficients: np.ndarray, points: Points, orders: Sequence[int]
) -> np.ndarray:
    """Flat over the points. Leading axes of the coefficients are kept."""
    leading = coefficients.shape[: coefficients.ndim - len(bases)]
    if points.grid:
        matrices = [b.matrix(x, k) for b, x, k in zip(bases, points.columns, orders)]
        return across(matrices, coefficients).reshape(*leading, -1)
    values, flat = np.empty((*leading, points.size)), coefficients.reshape(*leading, -1)
    for start in range(0, points.size, 2000):
        rows, index, weights = slice(start, start + 2000), np.zeros((1, 1), dtype=int), np.ones((1, 1))
        for basis, x, order in zip(bases, points.columns, orders):
            splines, band = basis.band(x[rows], order)
            index = (index[:, :, None] * basis.size + splines[:, None]).reshape(len(splines), -1)
            weights = (weights[:, :, None] * band[:, None]).reshape(len(splines), -1)
        values[..., rows] = np.sum(flat[..., index] * weights, axis=-1)
    return values


def interpolant(
    grid: Points, values: np.ndarray, periods: Sequence[float], degree: int | None = None
) -> Surface:
    """Through exact values."""
    fits = tuple(_Fit(x, len(x), period, degree) for x, period in zip(grid.columns, periods))
    return Surface(fits, _solved(fits, values), 0.0, values.size, float(values.std()))


def smooth_surface(
    problem: Problem, name: str, samples: Samples, domain: Domain, smoother: Smoother
) -> Surface:
    """The field `name`, from observed samples over all of the problem's axes."""
    count, noise = len(samples.values), 0.0
    if not samples.points.grid:
        samples, noise = filled(problem, name, samples, domain, smoother)
    columns, values = list(samples.points.columns), samples.values.reshape(samples.points.shape)
    if name in problem.held:
        steps = tuple(_Fit(x, len(x), 0.0, degree=0) for x in columns)
        return Surface(steps, values, 0.0, count, max(float(values.std()), 1e-3 * rms(values)))
    periods = [float(domain.widths[a]) * (a in problem.periodic) for a in range(len(columns))]
    for a in problem.periodic:
        once = np.flatnonzero(columns[a] < columns[a][0] + periods[a] * (1 - CLOSE))
        columns[a], values = columns[a][once], values.take(once, axis=a)
    by_axis = [_coarsenings(x, np.moveaxis(values, a, 0), periods[a]) for a, x in enumerate(columns)]
    every = [trial for trials in by_axis for trial in trials]
    _, variance, unsure = min(every, key=lambda trial: trial[1] * (1 + trial[2]), default=(0, 0.0, 0.0))
    fits, plateaus = (
        [],
        [_plateau([left for _, left, _ in trials], float(values.var())) for trials in by_axis],
    )
    for x, trials, period, plateau in zip(columns, by_axis, periods, plateaus):
        enough = max(variance * (1 + unsure), _EXACT**2 * values.var(), plateau)
        fewest = min((size for size, left, doubt in trials if left <= enough * (1 + doubt)), default=len(x))
        fits.append(_Fit(x, min(round(fewest * _RATIO), len(x)), period))
    spread = max(float(values.std()), 1e-3 * rms(values))
    return Surface(
        tuple(fits), _solved(fits, values), max(max(variance, *plateaus) ** 0.5, noise), count, spread
    )


def _plateau(variances: Sequence[float], total: float) -> float:
    """The variance of noise that neighbours share, as a camera's pixels do, or zero if there is none.

    Fine splines follow much of such noise. What they leave rises from the first trial on, ever more slowly,
    and levels off before the signal shows. White noise is level from the start, and a signal never is.
    """
    ratios = np.divide(variances[1:], np.maximum(variances[:-1], 1e-300))
    first = int(np.argmax(np.r_[ratios, 0] < _LEVEL))
    last = first + int(np.argmax(np.r_[ratios[first:], np.inf] >= _LEVEL))
    slowing = first > 0 and np.all(np.diff(ratios[: first + 1]) < 0.2)
    return variances[last - 1] if slowing and last - first >= 2 and variances[last] < 0.1 * total else 0.0


def _solved(fits: Sequence[_Fit], values: np.ndarray) -> np.ndarray:
    for axis, fit in enumerate(fits):
        values = fit.solve(values, axis)
    return np.ascontiguousarray(values)


def _coarsenings(x: np.ndarray, values: np.ndarray, period: float) -> list[tuple[int, float, float]]:
    """For ever fewer splines: their number, the variance that they leave, and its relative doubt."""
    lines = values.reshape(len(x), -1)
    lines = lines[:, spaced(lines.shape[1], max(_TRIAL_VALUES // len(x), 8))] - values.mean()
    trials, size = [], len(x) / _RATIO
    while size >= 4:
        fit, freedom = _Fit(x, round(size), period), (len(x) - round(size)) * lines.shape[1]
        left = float(np.sum((lines - fit.matrix @ fit.solve(lines, 0)) ** 2)) / freedom
        trials.append((round(size), left, 3 * (2 / freedom) ** 0.5))
        if left > max(10 * trials[0][1], _EXACT**2 * lines.var()):
            break
        size /= _RATIO
    return trials
