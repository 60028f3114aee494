"""Domains, and fields laid out over all of a problem's axes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kpde.pairs.data import Pair, Points, Samples
from kpde.pairs.period import period
from kpde.problem import Problem

CLOSE = 1e-7
"""Coordinates within this fraction of an axis's extent count as equal."""


@dataclass(frozen=True, eq=False)
class Domain:
    """A box or, where `cloud` is given, the region that its points fill and `boundary` encloses."""

    lower: np.ndarray
    upper: np.ndarray
    cloud: np.ndarray | None = None
    boundary: np.ndarray | None = None

    @cached_property
    def widths(self) -> np.ndarray:
        return self.upper - self.lower

    def holds(self, points: Points) -> np.ndarray:
        """Which points lie in the box."""
        return np.all(abs((points.array - self.lower) / self.widths - 0.5) <= 0.5 + CLOSE, axis=1)

    def on(self, points: np.ndarray, pins: tuple[tuple[int, float], ...]) -> np.ndarray:
        """Which points have the pinned coordinates, measured from the lower corner."""
        return np.all(
            [abs(points[:, a] - self.lower[a] - x) <= CLOSE * self.widths[a] for a, x in pins], axis=0
        )


def shifted(points: Points, offset: np.ndarray) -> Points:
    if not offset.any():
        return points
    return Points(tuple(column + step for column, step in zip(points.columns, offset)), points.grid)


def scattered(array: np.ndarray) -> Points:
    return Points(tuple(array.T), grid=False)


def observed(samples: Samples, among: np.ndarray | bool = True) -> Samples:
    """The samples that have a value; still a grid if they fill one."""
    points, keep = samples.points, np.isfinite(samples.values) & among
    if keep.all():
        return samples
    if points.grid:
        mask, axes = keep.reshape(points.shape), range(len(points.shape))
        used = [mask.any(axis=tuple(b for b in axes if b != a)) for a in axes]
        if mask[np.ix_(*used)].all():
            return Samples(Points(tuple(x[k] for x, k in zip(points.columns, used))), samples.values[keep])
    return Samples(scattered(points.array[keep]), samples.values[keep])


def embedded(problem: Problem, name: str, samples: Samples) -> Samples:
    """A field over all of the problem's axes, in order. An axis that it lacks gets the coordinate 0."""
    axes, points = problem.axes_of(name), samples.points
    if axes == tuple(range(len(problem.axes))):
        return samples
    filler = np.zeros(1 if points.grid else points.size)
    columns = tuple(points.columns[axes.index(a)] if a in axes else filler for a in range(len(problem.axes)))
    values = (
        samples.values.reshape(points.shape).transpose(np.argsort(axes)) if points.grid else samples.values
    )
    return Samples(Points(columns, points.grid), values.ravel())


def asked_points(problem: Problem, name: str, points: Points) -> Points:
    """A solution field's points over the problem's axes, in the order of its values."""
    order = np.argsort(problem.axes_of(name))
    return points if (np.diff(order) > 0).all() else scattered(points.array[:, order])


def domains_in(problem: Problem, pairs: Sequence[Pair]) -> list[Domain]:
    """Each pair's domain. A periodic `data` axis whose points lack its end reaches a step beyond them."""
    known: dict[tuple[int, ...], Domain] = {}  # The pairs of one file share their points.
    domains = []
    for pair in pairs:
        key = (id(pair.boundary), *(id(pair.fields[name].points) for name in problem.solution))
        if key not in known:
            known[key] = _domain(problem, pair)
        domains.append(known[key])
    for a, span in enumerate(problem.axes.values()):
        if span or a not in problem.periodic:
            continue
        alike: dict[tuple[float, float], list[int]] = {}
        for number, domain in enumerate(domains):
            alike.setdefault((domain.lower[a], domain.upper[a]), []).append(number)
        for numbers in alike.values():
            length = period(*along(problem, [pairs[number] for number in numbers], a, problem.fields))
            for domain in (domains[number] for number in numbers):
                domain.upper[a] = domain.lower[a] + length
    return [replace(domain) for domain in domains]  # without the widths that they have cached


def along(
    problem: Problem, pairs: Sequence[Pair], a: int, names: Iterable[str]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The first pair's coordinates on axis a, and each field that has them, of shape (points, the rest)."""
    lead = (problem.measured or list(problem.solution))[0]
    line, fields = np.unique(embedded(problem, lead, pairs[0].fields[lead]).points.columns[a]), []
    for name in (name for name in names if a in problem.axes_of(name)):
        given = [embedded(problem, name, pair.fields[name]) for pair in pairs if name in pair.fields]
        sheets = [
            np.moveaxis(samples.values.reshape(samples.points.shape), a, 0).reshape(len(line), -1)
            for samples in given
            if samples.points.grid and np.array_equal(samples.points.columns[a], line)
        ]
        if sheets and (seen := np.isfinite(values := np.hstack(sheets)).any(axis=0)).any():
            fields.append(values[:, seen])
    return line, fields


def _domain(problem: Problem, pair: Pair) -> Domain:
    """The box of the stated ranges and the pair's extents; a cloud if the pair marks another boundary."""
    fields = [embedded(problem, name, pair.fields[name]).points for name in problem.solution]
    lower, upper = np.transpose(
        [
            span or (min(p.columns[a].min() for p in fields), max(p.columns[a].max() for p in fields))
            for a, span in enumerate(problem.axes.values())
        ]
    )
    box = Domain(lower, upper)
    if pair.boundary is None or not len(pair.boundary):
        return box
    faces = [box.on(pair.boundary, ((a, x),)) for a, width in enumerate(box.widths) for x in (0, width)]
    sides = [face.any() for k, face in enumerate(faces) if k // 2 not in problem.periodic]
    if np.any(faces, axis=0).all() and all(sides) and not _leaves_corners_empty(box, pair.boundary):
        return box
    return Domain(lower, upper, np.unique(np.vstack([p.array for p in fields]), axis=0), pair.boundary)


def _leaves_corners_empty(box: Domain, marks: np.ndarray) -> bool:
    """Whether marks that lie on the box's faces come nowhere near one of its corners."""
    unit = (marks - box.lower) / box.widths
    return any(abs(unit - corner).max(axis=1).min() > 0.4 for corner in np.ndindex((2,) * unit.shape[1]))
