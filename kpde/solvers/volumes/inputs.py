"""A pair's inputs for finite volumes, and the grid that its coefficients call for."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from kpde.law.sites import Site
from kpde.pairs.data import Pair, Points, Samples
from kpde.pairs.geometry import Domain
from kpde.smoothing import Smoother
from kpde.smoothing.cases import Source
from kpde.smoothing.pixels import Pixels, as_pixels, denoised, is_rough, jumps
from kpde.smoothing.surface import smooth_surface
from kpde.solvers.stepping.evolution import Sources
from kpde.solvers.stepping.inputs import given_sources
from kpde.solvers.volumes.suitability import fluxes_in_space
from kpde.spaces.stencils import Band, kron


def volume_sources(
    sites: list[Site],
    domain: Domain,
    pair: Pair,
    formulas: Mapping[str, Source],
    smoother: Smoother,
    where: str,
) -> Sources:
    """What jumps is not smoothed, and nor is a flux's rough coefficient."""
    problem = sites[0].problem
    coefficients = {slot.field for site in fluxes_in_space(problem) for slot in site.inputs.values()}

    def read(name: str, samples: Samples, site: Site | None) -> Source:
        if name not in problem.held and (is_rough if name in coefficients else jumps)(problem, samples):
            return as_pixels(
                problem, name, denoised(samples) if name in problem.solution else samples, domain
            )
        return smooth_surface(problem, name, samples, domain, smoother)

    return given_sources(sites, domain, pair, formulas, read, where)


def pixel_line(sites: list[Site], sources: Sources, axis: int) -> np.ndarray:
    """The samples of the finest forcing that is not smoothed. It is empty if there is none."""
    fields = (
        pixels
        for site in sites
        for pixels in sources(site).values()
        if isinstance(pixels, Pixels) and pixels.steps
    )
    line = max((pixels.grid.columns[axis] for pixels in fields), key=len, default=np.empty(0))
    return line if len(line) > 1 else line[:0]


def interpolation(lines: list[np.ndarray], periods: list[float], points: Points) -> sparse.csr_array:
    """From values on the grid of these lines to the points: linear, and level beyond the ends."""
    bands = []
    for x, period, at in zip(lines, periods, points.columns):
        ends, at = (np.r_[x, x[0] + period], x[0] + (at - x[0]) % period) if period else (x, at)
        place = np.interp(at, ends, np.arange(len(ends)))
        left = np.minimum(place.astype(int), len(ends) - 2)
        sides = np.column_stack([left, (left + 1) % len(x)])
        bands.append(Band(sides, np.column_stack([left + 1 - place, place - left]), len(x)))
    if points.grid:
        return kron(bands).matrix()
    places, weights, columns = bands[0]
    for band in bands[1:]:
        places = (places[:, :, None] * band.columns + band.places[:, None]).reshape(points.size, -1)
        weights = (weights[:, :, None] * band.weights[:, None]).reshape(points.size, -1)
        columns *= band.columns
    return Band(places, weights, columns).matrix()
