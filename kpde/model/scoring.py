"""Which pairs can test a model: those with readings beyond the ones from which a solve sets out."""

from dataclasses import replace

import numpy as np

from kpde.law.sites import sites_of
from kpde.pairs.data import Pair, Pairs
from kpde.pairs.geometry import Domain, domains_in, embedded
from kpde.pairs.stretches import stretch
from kpde.problem import Problem

_LINES_PER_ORDER = 4
"""The lines of points beside a condition that count as given for it, for each order of its derivative."""


def can_score(problem: Problem, pairs: Pairs) -> bool:
    """Whether every pair holds a solution, perhaps with gaps, and not only what its conditions need.

    The readings of a run must go on to its end, or to within their longest gap of it. Those that stop sooner
    are the history of a forecast.
    """
    return all(
        _is_whole(problem, pair) or _has_test_readings(problem, pair, domain)
        for pair, domain in zip(pairs, domains_in(problem, pairs))
    )


def up_to_last_reading(problem: Problem, pairs: Pairs) -> Pairs:
    """The pairs of an ODE, each cut off after its last reading. If none needs it, `pairs` itself.

    A solve that goes past the last reading is a forecast, and is fitted to all of them. One that ends there
    reads only the first few, and so can be tested on the rest.
    """
    if not problem.is_initial_value:
        return pairs
    items = []
    for pair, domain in zip(pairs, domains_in(problem, pairs)):
        last = _reading_places(problem, pair).max(initial=-np.inf)
        asked = max(pair.fields[name].points.columns[0][-1] for name in problem.solution)
        if domain.lower[0] < last < asked:
            shorter, _ = stretch(problem, pair, domain, (domain.lower[0], last))
            pair = replace(shorter, label=pair.label, time_unit=pair.time_unit, legend=pair.legend)
        items.append(pair)
    unchanged = all(new is old for new, old in zip(items, pairs))
    return pairs if unchanged else replace(pairs, items=tuple(items))


def _is_whole(problem: Problem, pair: Pair) -> bool:
    return not any(np.isnan(pair.fields[name].values).any() for name in problem.measured)


def _reading_places(problem: Problem, pair: Pair) -> np.ndarray:
    """The coordinates of all readings of the solution, of shape (readings, axes)."""
    fields = [embedded(problem, name, pair.fields[name]) for name in problem.measured]
    return np.vstack([field.points.array[np.isfinite(field.values)] for field in fields])


def _has_test_readings(problem: Problem, pair: Pair, domain: Domain) -> bool:
    places = _reading_places(problem, pair)
    places = places[~_are_given(problem, places, domain)]
    if not len(places):
        return False
    if (axis := problem.start_axis) is None:
        return True
    times = np.unique(np.r_[domain.lower[axis], places[:, axis]])
    return bool(domain.upper[axis] - times[-1] <= 1.001 * np.diff(times).max(initial=0.0))


def _are_given(problem: Problem, places: np.ndarray, domain: Domain) -> np.ndarray:
    """Which places lie on a condition or, if that takes a derivative from the data, next to it."""
    given = np.zeros(len(places), bool)
    for site in sites_of(problem, domain):
        if site.pins:
            given |= domain.on(places, site.pins)
        elif site.relation.place and domain.boundary is not None:
            marked = set(map(tuple, domain.boundary.tolist()))
            given |= np.array([tuple(place) in marked for place in places.tolist()], bool)
        if site.takes_data:
            for axis, position in site.pins:
                order = max(slot.orders[axis] for slot in site.variables.values())
                distances = abs(places[:, axis] - domain.lower[axis] - position)
                if order and len(places):
                    given |= distances <= np.unique(distances)[: 1 + _LINES_PER_ORDER * order][-1]
    return given
