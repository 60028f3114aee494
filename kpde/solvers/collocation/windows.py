"""Cutting a long record of an initial-value problem into windows."""

from collections.abc import Sequence
from itertools import pairwise
from math import ceil

import numpy as np

from kpde.law.sites import sites_of
from kpde.numerics.linalg import spaced
from kpde.pairs.data import Pair, Pairs, Points, Samples
from kpde.pairs.geometry import Domain, observed
from kpde.problem import Problem, parse_problem
from kpde.smoothing.cases import Case
from kpde.smoothing.pool import Pool

WINDOW = 32
"""A window's length, in length scales of the data."""
_MARGIN = 8  # Length scales on each side of a window, which keep the smoother's ends out of it.
_LONG = 2.5  # A pair of fewer windows than this is solved whole.
_PROBE = 160
_SHORT = 3
_MOST_SHORT = 64


def marches(problem: Problem) -> bool:
    """Whether the problem is an ordinary differential equation with known conditions at the start alone."""
    (span, *others) = problem.axes.values()
    starts = [((0, "min"),), *([((0, span[0]),)] if span else [])]
    at_start = all(c.place and c.place.pins in starts and not c.unknown for c in problem.conditions)
    return not others and not problem.periodic and at_start


def continued(problem: Problem) -> Problem:
    """The problem on a window, whose initial state is given."""
    (axis,) = problem.axes
    state = [
        f"{name}_{axis * k}" if k else name for name, (order,) in problem.orders.items() for k in range(order)
    ]
    conditions = [f"{name} = data at {axis} = min" for name in state]
    return parse_problem(
        problem.as_dict() | {"axes": {axis: "data"}, "conditions": conditions}, problem.source
    )


def length_scale(pairs: Pairs, names: list[str]) -> float:
    """The shortest length scale among these fields of the longest pair, found from a few short stretches."""
    lengths = [np.inf]
    for name in names:
        samples = observed(max((pair.fields[name] for pair in pairs), key=lambda s: s.values.size))
        if samples.values.size > _PROBE:
            lengths.append(_probe(samples.points.columns[0], samples.values))
    return min(lengths)


def _probe(t: np.ndarray, values: np.ndarray) -> float:
    """Look at ever longer stretches, with ever fewer of their samples, until one holds many length scales."""
    stride = 1
    while True:
        starts = np.unique(np.linspace(0, len(t) - 1 - (_PROBE - 1) * stride, 5).astype(int))
        picks = [slice(start, start + _PROBE * stride, stride) for start in starts]
        stretches = [Samples(Points((t[pick],)), values[pick]) for pick in picks]
        domains = [Domain(t[pick][:1], t[pick][-1:]) for pick in picks]
        posterior = Pool(stretches, domains, "gaussian").smooth(None, None)[0].posterior
        widest = (len(t) - 1) // (_PROBE - 1)
        if posterior.lengths[0] < 0.08 * domains[0].widths[0] and posterior.nugget < 1:
            return float(posterior.lengths[0])
        if stride == widest:
            # All noise at every scale is a broadband input, which has detail in every sample.
            return float(posterior.lengths[0] if posterior.nugget < 1 else np.median(np.diff(t)))
        stride = min(6 * stride, widest)


def is_long(domain: Domain, length: float) -> bool:
    return bool(domain.widths[0] > _LONG * WINDOW * length)


def cut(pair: Pair, domain: Domain, length: float) -> list[tuple[Pair, Domain]]:
    """Each window with its samples, and those of a margin. Even samples give windows of the same points."""
    if not is_long(domain, length):
        return [(pair, domain)]
    densest = max((samples.points for samples in pair.fields.values()), key=lambda points: points.size)
    steps = np.diff(densest.columns[0]) if densest.size > 1 else np.array([length])
    step = float(np.mean(steps[abs(steps - np.median(steps)) <= 0.25 * np.median(steps)].tolist() or steps))
    width, margin = step * max(ceil(WINDOW * length / step), 8), step * (ceil(_MARGIN * length / step) + 0.5)
    edges = [*(domain.lower[0] + width * np.arange(max(round(domain.widths[0] / width), 1))), domain.upper[0]]
    return [
        (
            Pair({n: _between(s, low - margin, high + margin) for n, s in pair.fields.items()}),
            Domain(np.array([low]), np.array([high])),
        )
        for low, high in pairwise(edges)
    ]


def shortened(problem: Problem, cases: Sequence[Case]) -> list[Case]:
    """Training cases cut into windows of a few length scales, for the `continued` problem."""
    pieces = []
    for case in cases:
        length = min(case.smoothed[name].posterior.lengths[0] for name in problem.fields)
        samples = min(seen.values.size for seen in case.observed.values())
        count = max(min(max(round(case.domain.widths[0] / (_SHORT * length)), 2), samples // 8), 1)
        for low, high in pairwise(np.linspace(case.domain.lower[0], case.domain.upper[0], count + 1)):
            seen = {name: _between(samples, low, high) for name, samples in case.observed.items()}
            if all(samples.values.size for samples in seen.values()):
                sites = sites_of(problem, domain := Domain(np.array([low]), np.array([high])))
                pieces.append(Case(domain, sites, [case.smoothed] * len(sites), seen, case.smoothed))
    return [pieces[i] for i in spaced(len(pieces), _MOST_SHORT)]


def _between(samples: Samples, low: float, high: float) -> Samples:
    if not samples.points.columns:
        return samples
    (t,) = samples.points.columns
    inside = slice(*np.searchsorted(t, [low, high]))
    return Samples(Points((t[inside],)), samples.values[inside])
