"""The lines of a problem that have something to learn, on the smoothed pairs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kpde.law.sites import Site
from kpde.numerics.linalg import rms, spaced
from kpde.pairs.data import Points
from kpde.pairs.geometry import scattered
from kpde.problem.holes import holes_of
from kpde.smoothing.cases import TrainingCase

_MAX_ROWS = 3000
"""Several for each feature of the largest kernel. Smoothed values at more points add little."""
_GRID = 12
"""Points along each axis of the grid that stands in where a box has fewer inner readings than this."""


@dataclass(frozen=True, eq=False)
class Line:
    """A site's variables and inputs at some points of all pairs, with each point's pair and its weight."""

    site: Site
    coordinates: np.ndarray
    values: dict[str, np.ndarray]
    pair: np.ndarray
    weight: np.ndarray


def lines(cases: Sequence[TrainingCase], margin: float) -> list[Line]:
    problem, found = cases[0].sites[0].problem, dict[tuple, list[Line]]()
    sizes = np.array([[case.smoothed[name].size for name in problem.measured] for case in cases])
    shares = np.mean(sizes / [rms(column) or 1.0 for column in sizes.T], axis=1)
    for i, case in enumerate(cases):
        for site in case.sites:
            if holes_of(problem, site.relation):
                points = _points(case, site)
                inner = _inner(case, points, margin) | bool(site.relation.place)
                rows = np.flatnonzero(inner | ~inner.any())
                rows = rows[spaced(len(rows), max(_MAX_ROWS // len(cases), 20))]
                slots = site.variables | site.inputs
                values = {n: case.smoothed[s.field].at(points, s.orders)[rows] for n, s in slots.items()}
                pair, weight = np.full(len(rows), i), np.full(len(rows), 1 / (shares[i] + 0.1))
                found.setdefault((site.relation,), []).append(
                    Line(site, points.array[rows], values, pair, weight)
                )
    return [
        Line(
            pieces[0].site,
            np.vstack([piece.coordinates for piece in pieces]),
            {name: np.concatenate([piece.values[name] for piece in pieces]) for name in pieces[0].values},
            np.concatenate([piece.pair for piece in pieces]),
            np.concatenate([piece.weight for piece in pieces]),
        )
        for pieces in found.values()
    ]


def _inner(case: TrainingCase, points: Points, margin: float) -> np.ndarray:
    domain = case.domain
    return np.all(abs((points.array - domain.lower) / domain.widths - 0.5) <= 0.5 - margin + 1e-9, axis=1)


def _points(case: TrainingCase, site: Site) -> Points:
    domain, points = case.domain, max((s.points for s in case.observed.values()), key=lambda p: p.size)
    if domain.cloud is not None and domain.boundary is not None:
        if site.pins:
            return scattered(domain.cloud[domain.on(domain.cloud, site.pins)])
        return scattered(domain.boundary) if site.relation.place else points
    if len(domain.widths) > 1 and np.count_nonzero(_inner(case, points, 1e-3)) < _GRID:
        points = Points(tuple(np.linspace(low, high, _GRID) for low, high in zip(domain.lower, domain.upper)))
    pinned = {a: np.full(1 if points.grid else points.size, domain.lower[a] + x) for a, x in site.pins}
    return Points(tuple(pinned.get(a, column) for a, column in enumerate(points.columns)), points.grid)
