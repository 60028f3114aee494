"""A complete grid from a field with gaps, or from scattered points."""

from collections.abc import Sequence
from math import prod

import numpy as np
from scipy import fft, ndimage

from kpde.numerics.linalg import rms
from kpde.pairs.data import Points, Samples
from kpde.pairs.geometry import Domain
from kpde.problem import Problem
from kpde.smoothing.smoother import Smoother, smooth_field

_FEW = 2500
"""Up to this many readings, the kernel smoother has the rank to follow all that they show."""
_SPARSEST = 0.05
"""The least share of a grid from which its cosine series can be recovered."""
_SWEEPS = 120


def filled(
    problem: Problem, name: str, samples: Samples, domain: Domain, smoother: Smoother
) -> tuple[Samples, float]:
    """The grid, and the readings' noise."""
    lines, places = zip(*(np.unique(x, return_inverse=True) for x in samples.points.columns))
    grid, count = Points(lines), len(samples.values)
    if domain.cloud is not None and problem.start_axis is not None and count > _FEW:
        return _frame_by_frame(problem, name, samples, domain, smoother)
    if count > max(_FEW, _SPARSEST * grid.size):
        values = np.full(grid.shape, np.nan)
        values[places] = samples.values
        return Samples(grid, _inpainted(values).ravel()), 0.0
    if count > _FEW:
        return _binned(samples, lines), 0.0
    (smoothed,) = smooth_field(problem, name, [samples], [domain], smoother)
    counts = np.clip(5 * domain.widths / smoothed.posterior.lengths, 24, 512).astype(int)
    grid = Points(
        tuple(
            np.linspace(domain.lower[a], domain.upper[a], counts[a], endpoint=a not in problem.periodic)
            if len(line) > 1
            else line
            for a, line in enumerate(lines)
        )
    )
    return Samples(grid, smoothed.at(grid, [0] * len(lines))), smoothed.noise


def _frame_by_frame(
    problem: Problem, name: str, samples: Samples, domain: Domain, smoother: Smoother
) -> tuple[Samples, float]:
    """A mesh's record. Its frames share the kernel smoother, which goes on smoothly beyond the region."""
    time, columns = problem.start_axis or 0, samples.points.columns
    times, instants = np.unique(columns[time], return_inverse=True)
    frames = []
    for rows in (instants == k for k in range(len(times))):
        in_frame = tuple(
            np.full(rows.sum(), times[0]) if a == time else x[rows] for a, x in enumerate(columns)
        )
        frames.append(Samples(Points(in_frame, grid=False), samples.values[rows]))
    smoothed = smooth_field(problem, name, frames, [domain] * len(frames), smoother)
    counts = np.clip(5 * domain.widths / smoothed[0].posterior.lengths, 24, 200 if len(columns) == 3 else 48)
    lines = [np.linspace(a, b, int(n)) for a, b, n in zip(domain.lower, domain.upper, counts)]
    frame = Points((*lines[:time], times[:1], *lines[time + 1 :]))
    values = np.concatenate(
        [surface.at(frame, [0] * len(lines)).reshape(frame.shape) for surface in smoothed], time
    )
    grid = Points((*lines[:time], times, *lines[time + 1 :]))
    return Samples(grid, values.ravel()), rms(np.array([surface.noise for surface in smoothed]))


def _binned(samples: Samples, lines: Sequence[np.ndarray]) -> Samples:
    """A grid with about one reading to a node. Each is moved to its node along the field's slope."""
    shape, left = [0] * len(lines), float(len(samples.values))
    for done, a in enumerate(np.argsort([len(line) for line in lines])):
        shape[a] = min(len(lines[a]), round(left ** (1 / (len(lines) - done))))
        left /= shape[a]
    # Nodes are the middles of cells, so that the two ends of a periodic axis do not fall on one point.
    grid = Points(
        tuple(x if len(x) == n else x[0] + np.ptp(x) * (np.arange(n) + 0.5) / n for x, n in zip(lines, shape))
    )
    places = np.array(
        [np.interp(x, g, np.arange(len(g))) for x, g in zip(samples.points.columns, grid.columns)]
    )
    nodes = np.round(places).astype(int)
    flat, moved = np.ravel_multi_index(tuple(nodes), shape), samples.values
    for _ in range(3):
        with np.errstate(invalid="ignore"):
            means = np.bincount(flat, moved, prod(shape)) / np.bincount(flat, minlength=prod(shape))
        values = _inpainted(means.reshape(shape))
        smooth = ndimage.gaussian_filter(values, 1.0)
        moved = samples.values + smooth.flat[flat] - ndimage.map_coordinates(smooth, places, mode="nearest")
    return Samples(grid, values.ravel())


def _inpainted(values: np.ndarray) -> np.ndarray:
    """Fill the NaNs from the largest cosine modes, admitting ever smaller ones until only noise is left."""
    gaps, mean = np.isnan(values), np.nanmean(values)
    current = np.where(gaps, 0.0, values - mean)
    top = abs(fft.dctn(current, norm="ortho")).max()
    least = 0.0
    for level in top * np.logspace(0, -6, _SWEEPS):
        modes = fft.dctn(current, norm="ortho")
        smooth = fft.idctn(modes * (abs(modes) > max(level, least)), norm="ortho")
        least = 3 * rms((current - smooth)[~gaps]) * np.mean(~gaps) ** 0.5
        current[gaps] = smooth[gaps]
    return current + mean
