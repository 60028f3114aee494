"""What a pair supplies to a solve: its forcing, and the values that `= data` conditions read."""

from collections.abc import Mapping

import numpy as np

from kpde.errors import InputError
from kpde.law.sites import Site
from kpde.pairs.data import Pair, Samples
from kpde.pairs.geometry import CLOSE, embedded, observed
from kpde.smoothing import Smoother
from kpde.smoothing.cases import Source
from kpde.smoothing.surface import smooth_surface
from kpde.solvers.stepping.evolution import Evolution, Sources


def given_sources(
    evolution: Evolution, pair: Pair, formulas: Mapping[str, Source], smoother: Smoother, where: str
) -> Sources:
    problem, domain = evolution.problem, evolution.domain
    shared = dict(formulas)
    for name in problem.forcing.keys() - formulas.keys():
        samples = observed(embedded(problem, name, pair.fields[name]))
        if not samples.values.size:
            raise InputError(f"{where} has no value of {name}. Fill it in or remove the pair.")
        shared[name] = smooth_surface(problem, name, samples, domain, smoother)
    sources = {}
    for site in evolution.sites:
        fields = sorted({slot.field for slot in site.inputs.values()})
        sources[site] = {name: shared[name] for name in fields if name in shared}
        for name in (name for name in fields if name not in shared):
            samples = near(evolution, site, name, pair)
            if not samples.values.size:
                raise InputError(
                    f"{where} lacks the values of {name} that '{site.relation}' needs. "
                    f"Give {name} there and, for a derivative, at the next few points too."
                )
            sources[site][name] = smooth_surface(problem, name, samples, domain, smoother)
    return sources.__getitem__


def near(evolution: Evolution, site: Site, name: str, pair: Pair) -> Samples:
    """The samples on the site's face or, for a derivative across it, on the full layers next to it too."""
    samples = embedded(evolution.problem, name, pair.fields[name])
    ((axis, at),), domain = site.pins, evolution.domain
    order = max(slot.orders[axis] for slot in site.variables.values() if slot.field == name)
    distance = abs(samples.points.array[:, axis] - domain.lower[axis] - at)
    if not order:
        return observed(samples, distance <= CLOSE * domain.widths[axis])
    layers, counts = np.unique(distance[np.isfinite(samples.values)], return_counts=True)
    depth = int(np.cumprod(2 * counts > counts[:1]).sum())
    return observed(samples, distance <= layers[depth - 1] if depth > order else False)
