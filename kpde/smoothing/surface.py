"""Step (i) for large fields: a tensor product of splines, at a cost in proportion to the samples.

Each axis gets the fewest splines that leave nothing but noise, and then some. That passes the whole signal
and part of the noise, which suits what follows: integrals and solves average noise away, but not bias.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import splu

from kpde.numerics.linalg import spaced
from kpde.pairs.data import Points, Samples
from kpde.pairs.geometry import CLOSE, Domain
from kpde.problem import Problem
from kpde.smoothing.gaps import filled
from kpde.smoothing.smoother import Smoother
from kpde.spaces.knots import Knots, across, along

_DEGREE, _PERIODIC_DEGREE = 7, 11
"""A higher degree would swing at the ends of an axis, which a periodic one does not have."""
_RATIO = 2**0.5
"""The ratio of the numbers of splines that are tried, and the margin above the fewest that will do."""
_EXACT = 1e-8
"""What is left out may always have this size, relative to the field's spread."""
_ROUNDING = 1e-5
"""No sensor has less relative noise than this. Single precision has."""
_LEVEL = 1.12
"""A variance that grows by less than this from one trial to the next has levelled off."""
_TRIAL_VALUES = 150_000
"""Values on which the numbers are tried. They give the noise's variance to half a percent."""
_SHORT = 512
"""Along an axis of up to so many points, a fit is kept, and many lines share one dense matrix."""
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

    @cached_property
    def _pseudoinverse(self) -> np.ndarray:
        return self._normal.solve(self.matrix.T.toarray())

    def solve(self, values: np.ndarray, axis: int) -> np.ndarray:
        if values.shape[axis] <= min(_SHORT, 2 * values.size / values.shape[axis]):
            return along(self._pseudoinverse, values, axis)
        moved = np.moveaxis(values, axis, 0)
        solved = self._normal.solve(self.matrix.T @ moved.reshape(len(moved), -1))
        return np.moveaxis(solved.reshape(-1, *moved.shape[1:]), 0, axis)


def _fit(x: np.ndarray, size: int, period: float, degree: int | None = None) -> _Fit:
    """Those of short axes are kept, since the pairs of a file need the same ones."""
    return (
        _Fit(x, size, period, degree)
        if len(x) > _SHORT
        else _kept_fit(x.astype(float).tobytes(), size, period, degree)
    )


@lru_cache(128)
def _kept_fit(x: bytes, size: int, period: float, degree: int | None) -> _Fit:
    return _Fit(np.frombuffer(x), size, period, degree)


@dataclass(frozen=True, eq=False)
class Surface:
    """A field over all of a problem's axes. `noise` is the standard deviation of its `count` readings.

    `spread` is the size of its variation, or a thousandth of its own size if that is more. It
    `shows_noise` if a white floor of noise is in sight. Otherwise its `noise` is rounding, or detail
    that is sampled coarsely.
    """

    fits: tuple[_Fit, ...]
    coefficients: np.ndarray
    noise: float
    count: int
    spread: float
    shows_noise: bool = field(default=True, kw_only=True)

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
        if basis.degree:
            return np.empty(0)
        rows = np.moveaxis(self.coefficients, axis - len(self.fits), 0).reshape(basis.size, -1)
        return basis.knots[1:-1][np.diff(rows, axis=0).any(axis=1)]

    def at(self, points: Points, orders: Sequence[int]) -> np.ndarray:
        return _evaluated(self.bases, self.coefficients, points, orders)

    def profiles(self, axis: int, points: Points, orders: Sequence[int]) -> np.ndarray:
        """For each spline along one axis, its coefficient at these points of the other axes."""
        others = [a for a in range(len(self.fits)) if a != axis]
        bases, other_orders = [self.bases[a] for a in others], [orders[a] for a in others]
        coefficients = np.moveaxis(self.coefficients, axis - len(self.fits), 0)
        return _evaluated(bases, coefficients, points, other_orders).reshape(len(coefficients), -1)

    def through(self, values: np.ndarray) -> "Surface":
        """The same smoothing of other values on the same grid."""
        return replace(self, coefficients=_solved(self.fits, values))

    def noise_replicate(self, seed: Sequence[int]) -> "Surface":
        """What the same smoothing makes of a fresh draw of the noise alone."""
        shape = [fit.matrix.shape[0] for fit in self.fits]
        draw = self.noise * np.random.default_rng([_STREAM, *seed]).standard_normal(shape)
        return self.through(draw)


@dataclass(frozen=True, eq=False)
class SurfaceBatch(Surface):
    """One field of several pairs on the same splines, with a first axis of pairs in its coefficients.

    `noises` has each pair's. `noise` and `spread` are those of the pair with the least relative noise.
    """

    noises: np.ndarray

    def noise_replicate(self, seed: Sequence[int]) -> Surface:
        unit = Surface.noise_replicate(replace(self, noise=1.0), seed)
        return replace(self, coefficients=np.multiply.outer(self.noises, unit.coefficients))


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
    fits = tuple(_fit(x, len(x), period, degree) for x, period in zip(grid.columns, periods))
    return Surface(fits, _solved(fits, values), 0.0, values.size, float(values.std()))


def smooth_surface(
    problem: Problem,
    name: str,
    samples: Samples,
    domain: Domain,
    smoother: Smoother,
    most_noise: float = np.inf,
) -> Surface:
    """The field `name`, from observed samples over all of the problem's axes.

    What is smoothed away has a standard deviation of `most_noise` at most, however like noise it looks.
    """
    count, noise = len(samples.values), 0.0
    if not samples.points.grid:
        samples, noise = filled(problem, name, samples, domain, smoother)
    one = smooth_surfaces(problem, name, samples.points, samples.values[None], domain, most_noise)
    shows_noise = one.shows_noise or noise > _ROUNDING * one.spread
    return Surface(
        one.fits, one.coefficients[0], max(one.noise, noise), count, one.spread, shows_noise=shows_noise
    )


def smooth_surfaces(
    problem: Problem, name: str, grid: Points, rows: np.ndarray, domain: Domain, most_noise: float = np.inf
) -> SurfaceBatch:
    """The same for a row of values on one full grid for each pair. Each is smoothed as it would be alone."""
    columns, values = list(grid.columns), rows.reshape(len(rows), *grid.shape)
    spreads = np.maximum(rows.std(axis=1), 1e-3 * np.sqrt(np.mean(rows**2, axis=1)))
    if name in problem.held:
        steps = tuple(_Fit(x, len(x), 0.0, degree=0) for x in columns)
        return SurfaceBatch(steps, values, 0.0, grid.size, float(spreads[0]), 0 * spreads)
    periods = [float(domain.widths[a]) * (a in problem.periodic) for a in range(len(columns))]
    for a in problem.periodic:
        once = np.flatnonzero(columns[a] < columns[a][0] + periods[a] * (1 - CLOSE))
        columns[a], values = columns[a][once], values.take(once, axis=1 + a)

    def fit_of(axis: int, size: int) -> _Fit:
        return _fit(columns[axis], size, periods[axis])

    by_axis = [_coarsenings(partial(fit_of, a), np.moveaxis(values, 1 + a, 0)) for a in range(len(columns))]
    chosen = [
        _chosen(trials, values.shape[1:], total, problem.start_axis, most_noise)
        for trials, total in zip(zip(*by_axis), rows.var(axis=1).tolist())
    ]
    sizes, noises = np.array([size for size, _ in chosen]), np.array([noise for _, noise in chosen])
    finest = sizes.max(axis=0)
    values = values.copy()
    for size in {tuple(size) for size in sizes.tolist()} - {tuple(finest)}:
        fits, alike = [fit_of(*pair) for pair in enumerate(size)], (sizes == size).all(axis=1)
        values[alike] = across([fit.matrix for fit in fits], _solved(fits, values[alike]))
    fits = [fit_of(*pair) for pair in enumerate(finest.tolist())]
    cleanest = np.argmin(noises / np.where(spreads > 0, spreads, np.inf))
    noise, spread = float(noises[cleanest]), float(spreads[cleanest])
    shows_noise = noise > _ROUNDING * spread and _has_floor([trials[cleanest] for trials in by_axis], noise)
    return SurfaceBatch(
        tuple(fits), _solved(fits, values), noise, grid.size, spread, noises, shows_noise=shows_noise
    )


class _Trial(NamedTuple):
    """So many splines along one axis leave this variance, whose relative sampling error is within `doubt`."""

    size: int
    variance: float
    doubt: float


def _has_floor(by_axis: Sequence[Sequence[_Trial]], noise: float) -> bool:
    """Whether fewer splines leave little more than the `noise`. Of a signal they leave far more."""
    seconds = [trials[1].variance for trials in by_axis if len(trials) > 1]
    return min(seconds, default=0.0) < (2 * noise) ** 2


def _chosen(
    by_axis: Sequence[Sequence[_Trial]],
    shape: Sequence[int],
    total: float,
    time: int | None,
    most_noise: float,
) -> tuple[list[int], float]:
    """The number of splines along each axis, and the noise's standard deviation."""
    every = (trial for trials in by_axis for trial in trials)
    white = min(every, key=lambda trial: trial.variance * (1 + trial.doubt), default=_Trial(0, 0.0, 0.0))
    # Readings at neighbouring times share the signal, such as the weather, far more often than their noise.
    plateaus = [0.0 if a == time else _plateau(trials, total) for a, trials in enumerate(by_axis)]
    sizes = []
    for count, trials, plateau in zip(shape, by_axis, plateaus):
        noise = min(max(white.variance * (1 + white.doubt), plateau), most_noise**2)
        enough = max(noise, _EXACT**2 * total)
        adequate = (trial.size for trial in trials if trial.variance <= enough * (1 + trial.doubt))
        sizes.append(min(round(min(adequate, default=count) * _RATIO), count))
    return sizes, max(white.variance, *plateaus) ** 0.5


def _plateau(trials: Sequence[_Trial], total: float) -> float:
    """The variance of noise that neighbours share, as a camera's pixels do, or zero if there is none.

    Fine splines follow much of such noise. What they leave rises from the first trial on, ever more slowly,
    and levels off before the signal shows. White noise is level from the start, and a signal never is.
    """
    variances = [trial.variance for trial in trials]
    ratios = [after / max(before, 1e-300) for before, after in pairwise(variances)]
    first = next((k for k, ratio in enumerate(ratios) if ratio < _LEVEL), len(ratios))
    last = next((k for k in range(first, len(ratios)) if ratios[k] >= _LEVEL), len(ratios))
    slowing = first > 0 and all(after - before < 0.2 for before, after in pairwise(ratios[: first + 1]))
    return variances[last - 1] if slowing and last - first >= 2 and variances[last] < 0.1 * total else 0.0


def _solved(fits: Sequence[_Fit], values: np.ndarray) -> np.ndarray:
    """Leading axes of the values are kept."""
    for axis, fit in enumerate(fits, -len(fits)):
        values = fit.solve(values, axis)
    return np.ascontiguousarray(values)


def _coarsenings(fit_of: Callable[[int], _Fit], values: np.ndarray) -> list[list[_Trial]]:
    """For each pair, trials of ever fewer splines. `values` has the shape (this axis, pairs, other axes)."""
    count, pairs = values.shape[:2]
    lines = values.reshape(count, pairs, -1)
    lines = lines[..., spaced(lines.shape[2], max(_TRIAL_VALUES // count, 8))] - lines.mean((0, 2))[:, None]
    trials: list[list[_Trial]] = [[] for _ in range(pairs)]
    going, limits, size = np.arange(pairs), None, count / _RATIO
    while size >= 4 and len(going):
        fit, freedom = fit_of(round(size)), (count - round(size)) * lines.shape[2]
        some = lines[:, going]
        left = np.sum((some - along(fit.matrix, fit.solve(some, 0), 0)) ** 2, axis=(0, 2)) / freedom
        for k, variance in zip(going.tolist(), left.tolist()):
            trials[k].append(_Trial(round(size), variance, 3 * (2 / freedom) ** 0.5))
        if limits is None:
            limits = np.maximum(10 * left, _EXACT**2 * lines.var(axis=(0, 2)))
        going, size = going[left <= limits[going]], size / _RATIO
    return trials
