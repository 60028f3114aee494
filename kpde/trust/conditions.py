"""Conditions that a pair's own readings contradict."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import factorial

import numpy as np

from kpde.law import Law
from kpde.law.sites import Site, sites_of
from kpde.numerics.linalg import rms, spaced
from kpde.pairs.data import Pairs, Samples
from kpde.pairs.geometry import Domain, embedded
from kpde.problem import Problem
from kpde.trust.readings import roughness, spread

_SLIGHT = 0.01
"""A gap below this share of the field's spread changes no answer by more."""
_NEAREST = 12
"""The readings next to a face from which a slope there is taken."""


@dataclass(frozen=True)
class Contradiction:
    """The first pair whose readings are off a condition, by `gap`, and how many pairs are."""

    condition: str
    pair: int
    gap: float
    count: int

    def sentence(self, whose: str, total: int) -> str:
        which = f" in pair {self.pair + 1}" + f" and {self.count - 1} more" * (self.count > 1)
        return (
            f"The {whose} contradict the condition '{self.condition}': "
            f"they are off by {self.gap:.2g}{which * (total > 1)}."
        )


@dataclass(frozen=True, eq=False)
class _Trace:
    """A field or its derivative on a site, as the readings have it, with a standard error."""

    values: np.ndarray
    errors: np.ndarray
    slight: float


def contradictions(
    problem: Problem,
    law: Law,
    pairs: Pairs,
    domains: Sequence[Domain],
    noise: Mapping[str, float],
    sizes: Mapping[str, float],
) -> list[Contradiction]:
    """Check each condition on one measured field, given the deviation of its `noise` and its spread."""
    gaps: dict[str, dict[int, float]] = {}
    if all(condition.calls or "data" in condition.names for condition in problem.conditions):
        return []
    for i in spaced(len(pairs), 60).tolist():
        for site in sites_of(problem, domains[i])[len(problem.equations) :]:
            names = {slot.field for slot in site.variables.values()}
            if len(names) != 1 or site.inputs or site.relation.calls or not names <= noise.keys():
                continue
            (name,) = names
            samples = embedded(problem, name, pairs[i].fields[name])
            gap = _gap(site, law, samples, domains[i], noise[name], sizes[name])
            if gap and (of_pair := roughness([samples])).white:  # This pair may be noisier than the others.
                gap = _gap(site, law, samples, domains[i], max(noise[name], of_pair.level), sizes[name])
            if gap:
                gaps.setdefault(str(site.relation), {}).setdefault(i, gap)
    return [Contradiction(text, min(found), found[min(found)], len(found)) for text, found in gaps.items()]


def _gap(site: Site, law: Law, samples: Samples, domain: Domain, noise: float, size: float) -> float:
    """The size of the condition's residual on the readings, or zero if their errors may explain it."""
    seen = samples.values[np.isfinite(samples.values)]
    if not len(seen):
        return 0.0
    # The noise may grow with the value, and with the size of the pair.
    deviations = noise * np.maximum(abs(np.nan_to_num(samples.values)) / (rms(seen) or 1.0), 1.0)
    deviations *= max(spread(seen) / size, 1.0)
    if any(any(slot.orders) for slot in site.variables.values()):
        points, traces = _by_polynomials(site, samples, deviations, domain, max(size, spread(seen)))
    else:
        on = _on_site(site, samples, domain)
        points = samples.points.array[on]
        traces = dict.fromkeys(site.variables, _Trace(samples.values[on], deviations[on], _SLIGHT * size))
    if not len(points):
        return 0.0
    residual = site.residual(law, points, {name: trace.values for name, trace in traces.items()})
    errors, slight = np.zeros(len(points)), np.zeros(len(points))
    for name, trace in traces.items():
        errors += np.abs(residual.slopes[name]) * trace.errors
        slight += np.abs(residual.slopes[name]) * trace.slight
    # Not every point, since two conditions may disagree at a corner, and a reading may be an outlier.
    known = np.isfinite(residual.value + errors)
    gaps, count = np.abs(residual.value[known]), max(int(known.sum()), 1)
    beyond = gaps > (2 + 3 / count**0.5) * errors[known] + slight[known]
    return float(np.median(gaps[beyond])) if beyond.sum() > 0.3 * count else 0.0


def _on_site(site: Site, samples: Samples, domain: Domain) -> np.ndarray:
    if site.pins:
        return domain.on(samples.points.array, site.pins)
    assert domain.boundary is not None
    marked = set(map(tuple, domain.boundary.tolist()))
    return np.array([tuple(point) in marked for point in samples.points.array.tolist()])


def _by_polynomials(
    site: Site, samples: Samples, deviations: np.ndarray, domain: Domain, size: float
) -> tuple[np.ndarray, dict[str, _Trace]]:
    """Derivatives across a face of a grid, by polynomials of the degree that has the least error.

    That error is the noise's, plus the change over the next two degrees.
    """
    nothing: tuple[np.ndarray, dict[str, _Trace]] = np.empty((0, 0)), {}
    if len(site.pins) != 1 or not samples.points.grid:
        return nothing
    ((axis, position),), shape = site.pins, samples.points.shape
    offsets = samples.points.columns[axis] - domain.lower[axis] - position
    near = np.argsort(abs(offsets))[:_NEAREST]
    along = [sum(slot.orders) - slot.orders[axis] for slot in site.variables.values()]
    too_high = any(slot.orders[axis] > 3 for slot in site.variables.values())
    if len(near) < _NEAREST or any(along) or too_high or abs(offsets[near[0]]) > abs(offsets[near[1]]) / 2:
        return nothing
    reach = abs(offsets[near]).max()
    values, noise = (
        np.moveaxis(a.reshape(shape), axis, 0)[near].reshape(_NEAREST, -1)
        for a in (samples.values, deviations)
    )
    powers = np.vander(offsets[near] / reach, _NEAREST, increasing=True)
    fits = [np.linalg.pinv(powers[:, :terms]) for terms in range(4, _NEAREST + 1)]
    traces = {}
    for name, slot in site.variables.items():
        order = slot.orders[axis]
        weights = np.array([fit[order] for fit in fits]) * factorial(order) / reach**order
        estimates = weights @ values
        changes = np.ptp([estimates[:-2], estimates[1:-1], estimates[2:]], axis=0)
        errors = np.sqrt(weights[:-2] ** 2 @ noise**2) + changes
        best = int(np.argmin(np.nansum(errors, axis=1)))
        traces[name] = _Trace(estimates[best], errors[best], _SLIGHT * size / reach**order)
    points = np.take(samples.points.array.reshape(*shape, -1), near[0], axis).reshape(-1, len(shape))
    points[:, axis] = domain.lower[axis] + position
    return points, traces
