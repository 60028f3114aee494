"""Named constants, and functions that share a line: step (ii) for all of them at once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kpde.errors import InputError
from kpde.law import Constant, Law, constant_parts
from kpde.learners.lines import Line
from kpde.learners.menu import KEPT, Menu, Terms
from kpde.numerics.linalg import rms
from kpde.numerics.minimiser import Fixed, minimise
from kpde.problem import Problem
from kpde.problem.structure import Range

_STARTS = 16
"""A constant inside a function has local minima. These draws reach each of six decades about twice."""


def is_coupled(problem: Problem) -> bool:
    """Whether some unknown cannot be learned from its own table alone."""
    return bool(problem.constants) or any(len(relation.calls) > 1 for relation in problem.relations)


def bounds_of(problem: Problem, law: Law) -> np.ndarray:
    bounds = np.outer([-np.inf, np.inf], np.ones(len(law.theta)))
    for name, k in law.constants.items():
        bounds[:, k] = problem.constants[name].low, problem.constants[name].high
    return bounds


def constants_of(law: Law) -> Law:
    return Law(tuple(part for part in law.parts if isinstance(part.block, Constant)))


def constants_menu(law: Law) -> Menu:
    """Always in the model, under a prior too wide to matter."""
    return [
        Terms(name, Constant(), [(name,)], np.array([1e6 * max(abs(law.theta[k]), 1)]), np.array([KEPT]))
        for name, k in law.constants.items()
    ]


def guesses(problem: Problem) -> Iterator[Law]:
    """The user's guesses or the middles of the bounds, then draws over six decades where none is given."""
    rng = np.random.default_rng(0)

    def value(known: Range, share: float) -> float:
        if known.guess is not None:
            return known.guess
        if known.low > 0 and np.isfinite(known.high):
            return known.low * (known.high / known.low) ** share
        return known.inside(1e3 ** (2 * share - 1), 0.01 + 0.99 * share)

    free = any(known.guess is None for known in problem.constants.values())
    for k in range(_STARTS if free else 1):
        shares = rng.uniform(size=len(problem.constants)) if k else np.full(len(problem.constants), 0.5)
        yield Law(constant_parts({n: value(r, s) for (n, r), s in zip(problem.constants.items(), shares)}))


@dataclass(frozen=True, eq=False)
class _Pointwise:
    """The lines' residuals on the smoothed pairs, over `scales`."""

    lines: Sequence[Line]
    law: Law
    scales: Sequence[float]

    def cost(self, states: None, theta: np.ndarray) -> float:
        law = self.law.with_theta(theta)
        misses = (
            line.site.residual(law, line.coordinates, line.values).value * line.weight for line in self.lines
        )
        return sum(float(miss @ miss) / scale**2 for miss, scale in zip(misses, self.scales))

    def linearise(self, states: None, theta: np.ndarray) -> Fixed:
        law, rows = self.law.with_theta(theta), []
        for line, scale in zip(self.lines, self.scales):
            residual = line.site.residual(law, line.coordinates, line.values)
            rows.append(
                np.column_stack([residual.law_change(law), -residual.value]) * line.weight[:, None] / scale
            )
        return Fixed(np.vstack(rows))


def fitted_pointwise(
    problem: Problem, lines: Sequence[Line], starts: Sequence[Law]
) -> tuple[Law, np.ndarray]:
    """The law that best meets the lines, from any of the `starts`, and a square root of its covariance."""

    def misses(law: Law) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array(
                [rms(n.site.residual(law, n.coordinates, n.values).value * n.weight) for n in lines]
            )

    sizes = np.array([misses(start) for start in starts])
    if not (finite := np.isfinite(sizes).all(axis=1)).any():
        raise InputError(
            f"{problem.source}: the lines are not finite on the data for any first value of "
            f"{', '.join(problem.holes)}. Give each constant a guess or bounds."
        )
    law, bounds, count = starts[0], bounds_of(problem, starts[0]), sum(len(line.pair) for line in lines)
    # A first fit takes the lines to hold to a thousandth. The second weighs each by what the first has left.
    first = _Pointwise(lines, law, (1e-3 * np.median(sizes[finite], axis=0) + 1e-150).tolist())
    found = [minimise(first, None, s.theta, law.prior, bounds) for s, usable in zip(starts, finite) if usable]
    least = min(minimum.cost for minimum in found)
    theta = next(minimum.theta for minimum in found if minimum.cost <= 1.01 * least + 1e-9 * count)
    scales = np.maximum(misses(law.with_theta(theta)), 1e-9 * np.array(first.scales))
    best = minimise(_Pointwise(lines, law, scales.tolist()), None, theta, law.prior, bounds)
    return law.with_theta(best.theta), best.factor()
