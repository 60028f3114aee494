"""Pairs made ready for the solver: a domain, and inputs that can be evaluated anywhere."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from kpde.errors import InputError
from kpde.law.sites import Site, sites_of
from kpde.pairs.data import Pairs, Points, Samples
from kpde.pairs.geometry import Domain, domains_in, embedded, observed
from kpde.problem import Problem
from kpde.problem.structure import DATA
from kpde.smoothing import Smoothed, Smoother, smooth_field


class Source(Protocol):
    """A field that a pair supplies."""

    def at(self, points: Points, orders: Sequence[int]) -> np.ndarray: ...


@dataclass(frozen=True)
class Formula:
    """A field given as a function of the coordinates on `axes`."""

    name: str
    function: Callable[..., np.ndarray | float]
    axes: tuple[int, ...]

    def at(self, points: Points, orders: Sequence[int]) -> np.ndarray:
        if any(orders):
            raise InputError(
                f"The problem needs a derivative of {self.name}. Give it as an array of samples."
            )
        try:
            values = np.asarray(self.function(*points.array.T[list(self.axes)]), dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The function for {self.name} must take one NumPy array for each of its {len(self.axes)} "
                f"axes and return numbers, as np.sin does. It raised: {error}"
            ) from error
        if values.shape not in ((), (points.size,)) or not np.isfinite(values).all():
            raise InputError(f"The function for {self.name} must return one finite value for each point.")
        return np.broadcast_to(values, points.size)


@dataclass(frozen=True, eq=False)
class _Marked:
    """A field's own values on a cloud's boundary, which is the only place where they are asked for."""

    values: np.ndarray

    def at(self, points: Points, orders: Sequence[int]) -> np.ndarray:
        return self.values


@dataclass(frozen=True, eq=False)
class Case:
    """One pair to solve. `sources[k]` holds the fields that site k reads, among them those `smoothed`."""

    domain: Domain
    sites: list[Site]
    sources: list[Mapping[str, Source]]
    smoothed: Mapping[str, Smoothed]


@dataclass(frozen=True, eq=False)
class TrainingCase(Case):
    """A pair whose measured solution fields are `observed`, and all of whose fields are smoothed."""

    observed: Mapping[str, Samples]

    @cached_property
    def readings(self) -> np.ndarray:
        """The observed values, one field after another."""
        return np.concatenate([seen.values for seen in self.observed.values()])

    @cached_property
    def sizes(self) -> np.ndarray:
        """The size of each reading's field."""
        sizes = np.array([self.smoothed[name].size for name in self.observed])
        counts = [seen.values.size for seen in self.observed.values()]
        return np.repeat(np.where(sizes > 0, sizes, sizes.max() or 1.0), counts)

    @cached_property
    def roughness(self) -> np.ndarray:
        """What the smoother leaves of each reading."""
        orders = [0] * len(self.domain.widths)
        return self.readings - np.concatenate(
            [self.smoothed[n].at(s.points, orders) for n, s in self.observed.items()]
        )


def domains_of(problem: Problem, pairs: Pairs, formulas: Collection[str] = ()) -> list[Domain]:
    for pair in pairs:
        for name in problem.fields.keys() - pair.fields.keys() - set(formulas):
            raise InputError(f"{pairs.source} has no field {name}. Load it with the model's own problem.")
    domains = domains_in(problem, pairs)
    for number, domain in enumerate(domains, 1):
        for axis, width in zip(problem.axes, domain.widths):
            if not width > 0:
                raise InputError(
                    f"{pairs.source}: pair {number} has one value of {axis}. State that axis's range."
                )
        if domain.cloud is not None and problem.periodic:
            raise InputError(f"{pairs.source}: a periodic problem needs a box. Remove the 'boundary' marks.")
    return domains


def field_samples(problem: Problem, pairs: Pairs, name: str) -> list[Samples]:
    """The observed values of a field, over all of the problem's axes."""
    for number, pair in enumerate(pairs, 1):
        if not np.isfinite(pair.fields[name].values).any():
            raise InputError(
                f"{pairs.source}: pair {number} has no value of {name}. Fill it in or remove the pair."
            )
    return [observed(embedded(problem, name, pair.fields[name])) for pair in pairs]


def training_cases(
    problem: Problem,
    pairs: Pairs,
    domains: Sequence[Domain],
    smoother: Smoother,
    formulas: Mapping[str, Formula] | None = None,
) -> list[TrainingCase]:
    """Step (i) for every field. Conditions with `= data` read the smoothed solution."""
    formulas = formulas or {}
    given = [name for name in problem.fields if name not in (*problem.hidden, *formulas)]
    samples = {name: field_samples(problem, pairs, name) for name in given}
    smoothed = {name: smooth_field(problem, name, samples[name], domains, smoother) for name in given}
    for name in problem.hidden:
        smoothed[name] = [like.unmeasured() for like in smoothed[problem.measured[0]]]
    cases = []
    for i, domain in enumerate(domains):
        sites, fields = sites_of(problem, domain), {name: by_pair[i] for name, by_pair in smoothed.items()}
        seen = {
            name: observed(samples[name][i], domain.holds(samples[name][i].points))
            for name in problem.measured
        }
        cases.append(TrainingCase(domain, sites, [{**fields, **formulas}] * len(sites), fields, seen))
    return cases


def question_cases(
    problem: Problem,
    pairs: Pairs,
    domains: Sequence[Domain],
    smoother: Smoother,
    formulas: Mapping[str, Formula],
) -> list[Case]:
    """Cases to predict. Of the solution they hold only what the `= data` conditions read.

    If those read a hidden field that the pairs lack, the cases hold all readings, to estimate it from.
    """
    read = {name for c in problem.conditions if DATA in c.names for name in c.names if name in problem.slots}
    for name in {problem.slots[name].field for name in read}.intersection(problem.hidden):
        if not any(np.isfinite(pair.fields[name].values).any() for pair in pairs):
            return list(training_cases(problem, pairs, domains, smoother, formulas))
    forcing = {
        name: smooth_field(problem, name, field_samples(problem, pairs, name), domains, smoother)
        for name in problem.forcing
        if name not in formulas
    }
    cases = []
    # The samples that conditions need, pooled over the pairs by condition, face and field.
    wanted: dict[tuple, list[tuple[dict[str, Source], Samples, Domain]]] = {}
    for i, (pair, domain) in enumerate(zip(pairs, domains)):
        fields = {name: smoothed[i] for name, smoothed in forcing.items()}
        sites = sites_of(problem, domain)
        sources: list[dict[str, Source]] = [{**fields, **formulas} for _ in sites]
        for k, site in enumerate(sites):
            for name in {slot.field for slot in site.inputs.values()} - sources[k].keys():
                given = _given(site, name, embedded(problem, name, pair.fields[name]), domain)
                if isinstance(given, _Marked):
                    sources[k][name] = given
                elif given.values.size:
                    wanted.setdefault((k, len(sites), name), []).append((sources[k], given, domain))
                else:
                    raise InputError(
                        f"{pairs.source}: pair {i + 1} lacks the values of {name} that '{site.relation}' "
                        f"needs. Give {name} there and, for a derivative, at the next few points too."
                    )
        cases.append(Case(domain, sites, list(sources), fields))
    for (*_, name), requests in wanted.items():
        targets, samples, boxes = zip(*requests)
        chosen = replace(smoother, length=None, nugget=None)
        for target, smoothed in zip(targets, smooth_field(problem, name, samples, boxes, chosen)):
            target[name] = smoothed
    return cases


def _given(site: Site, name: str, samples: Samples, domain: Domain) -> Samples | _Marked:
    """The samples from which a `= data` condition's values follow. They are empty if there are too few."""
    orders = np.max([slot.orders for slot in site.variables.values() if slot.field == name], axis=0)
    across = [a for a in ([a for a, _ in site.pins] or range(len(orders))) if orders[a]]
    if across:
        near = observed(samples)
        enough = all(len(np.unique(near.points.columns[a])) > orders[a] for a in across)
        return near if enough else observed(samples, False)
    if site.pins:
        return observed(samples, domain.on(samples.points.array, site.pins))
    assert domain.boundary is not None
    rows = {point: row for row, point in enumerate(map(tuple, samples.points.array.tolist()))}
    marked = np.array([rows.get(tuple(point), -1) for point in domain.boundary.tolist()])
    if marked.min() >= 0 and np.isfinite(samples.values[marked]).all():
        return _Marked(samples.values[marked])
    return observed(samples, np.isin(np.arange(samples.points.size), marked))
