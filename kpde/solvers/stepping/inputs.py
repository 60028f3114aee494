"""What a pair supplies to a solve: its forcing, and the values that `= data` conditions read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from kpde.errors import InputError
from kpde.law.sites import Site
from kpde.numerics.linalg import rms
from kpde.pairs.data import Pair, Samples
from kpde.pairs.geometry import CLOSE, Domain, embedded, observed, scattered
from kpde.smoothing.cases import Source
from kpde.smoothing.surface import smooth_surface, smooth_surfaces
from kpde.solvers.base import Setup
from kpde.solvers.stepping.cloud import AtNodes
from kpde.solvers.stepping.evolution import Evolution, Sources

_MARGIN = 1.5
"""Allows for the sampling error of two estimates of one noise."""

Reader = Callable[[str, Samples, Site | None], Source]
"""Makes a source of a field's samples: those that one site reads, or all of a forcing's."""


def stepping_sources(
    evolution: Evolution, pairs: Sequence[Pair], formulas: Mapping[str, Source], setup: Setup, where: str
) -> Sources:
    """Splines, but on a mesh the values at its nodes where the pair has them.

    Several pairs have their values at the same points, which fill grids.
    """
    problem, domain = evolution.problem, evolution.domain
    rows = {name: np.array([pair.fields[name].values for pair in pairs]) for name in pairs[0].fields}

    def read(name: str, numbered: Samples, site: Site | None) -> Source:
        values = rows[name][:, numbered.values.astype(int)]
        most_noise = _boundary_noise(setup, name, values) if site in evolution.boundaries else np.inf
        if len(pairs) > 1:
            return smooth_surfaces(problem, name, numbered.points, values, domain, most_noise)
        samples = Samples(numbered.points, values[0])
        if domain.cloud is not None and not samples.points.grid:
            nodes, marked = evolution.nodes
            needed = nodes[marked] if site and not site.pins else nodes
            if found := AtNodes.of(evolution, samples, scattered(needed)):
                return found
        return smooth_surface(problem, name, samples, domain, setup.smoother, most_noise)

    # Each value gives way to its place, so that what a site reads is picked once for all pairs.
    places = {
        name: Samples(samples.points, np.arange(len(samples.values)) + 0 * samples.values)
        for name, samples in pairs[0].fields.items()
    }
    return given_sources(evolution.sites, domain, replace(pairs[0], fields=places), formulas, read, where)


def _boundary_noise(setup: Setup, name: str, values: np.ndarray) -> float:
    """The most that may be smoothed away from a measured boundary: the white noise that training showed.

    One sensor's series cannot tell its noise from a rough signal, such as the weather. Training could.
    """
    if not (noise := setup.noise.get(name)):
        return np.inf
    return _MARGIN * rms(noise.white().deviations(values))


def given_sources(
    sites: Sequence[Site],
    domain: Domain,
    pair: Pair,
    formulas: Mapping[str, Source],
    read: Reader,
    where: str,
) -> Sources:
    problem, shared = sites[0].problem, dict(formulas)
    for name in problem.forcing.keys() - formulas.keys():
        samples = observed(embedded(problem, name, pair.fields[name]))
        if not samples.values.size:
            raise InputError(f"{where} has no value of {name}. Fill it in or remove the pair.")
        shared[name] = read(name, samples, None)
    sources = {}
    for site in sites:
        sources[site] = dict(shared)
        for name in sorted({slot.field for slot in site.inputs.values()} - shared.keys()):
            samples = near(domain, site, name, pair)
            if not samples.values.size:
                raise InputError(
                    f"{where} lacks the values of {name} that '{site.relation}' needs. "
                    f"Give {name} there and, for a derivative, at the next few points too."
                )
            sources[site][name] = read(name, samples, site)
        sources[site] = {slot.field: sources[site][slot.field] for slot in site.inputs.values()}
    return sources.__getitem__


def near(domain: Domain, site: Site, name: str, pair: Pair) -> Samples:
    """The samples on the site's face or, for a derivative across it, on the full layers next to it too."""
    samples = embedded(site.problem, name, pair.fields[name])
    if not site.pins:
        assert domain.boundary is not None
        marked = set(map(tuple, domain.boundary.tolist()))
        return observed(
            samples, np.array([tuple(point) in marked for point in samples.points.array.tolist()])
        )
    ((axis, at),) = site.pins
    order = max(slot.orders[axis] for slot in site.variables.values() if slot.field == name)
    distance = abs(samples.points.array[:, axis] - domain.lower[axis] - at)
    if not order:
        return observed(samples, distance <= CLOSE * domain.widths[axis])
    layers, counts = np.unique(distance[np.isfinite(samples.values)], return_counts=True)
    depth = int(np.cumprod(2 * counts > counts[:1]).sum())
    return observed(samples, distance <= layers[depth - 1] if depth > order else False)
