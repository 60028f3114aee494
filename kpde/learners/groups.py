"""What `auto` offers besides monomials: coefficients that vary along the axes, and ARD terms."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kpde.learners.candidate import Candidate
from kpde.learners.features import Powers, flux, gaussian, monomials, varying
from kpde.learners.menu import GROUP_PRICE, Choice, Group
from kpde.learners.table import Table
from kpde.numerics.search import Point
from kpde.problem import Problem
from kpde.problem.expression import Expr

_MEAN = 20.0
"""The prior of a coefficient's mean, over that of its variation. A wide one spares a constant term."""
_TOP_DEGREE = {1: 160, 2: 16, 3: 7}
"""By the number of axes, so that a series has at most about 160 features."""


class Item(NamedTuple):
    """A monomial: alone ("term"), times a function of the axes ("varying"), or times a function of the
    arguments `of`, with this length scale ("smooth") or from the grammar ("formula"). Or div(c grad u) for
    the field `of` ("flux")."""

    unknown: str
    kind: str
    powers: Powers
    of: tuple[int, ...] = ()
    length: float = 0.0
    formula: Candidate | None = None


def is_located(table: Table, key: Item) -> bool:
    """Whether the term depends on the axes."""
    return key.kind in ("varying", "flux") or any(key.powers[a] or a in key.of for a in table.still)


def is_curved(table: Table, key: Item) -> bool:
    """Whether the term is no linear function of the solution."""
    return key.kind in ("smooth", "formula") or sum(key.powers[a] for a in table.moving) > 1


def is_plain(label: Expr, problem: Problem) -> bool:
    """Whether an argument holds no derivative."""
    return set(label.names()) <= {*problem.fields, *problem.axes}


def varying_group(table: Table, problem: Problem, key: Item, choice: Choice) -> Group | None:
    """A coefficient whose Chebyshev series decays as exp(−7 Σₐ (kₐ / Kₐ)ᵖ).

    A point holds 2p and, for each axis, 2 log₂ Kₐ. Level zero makes the coefficient constant on that axis.
    """
    axes = len(table.still)
    degree = _TOP_DEGREE.get(axes, 4)
    if axes > 1 and key not in choice:  # A short series shows whether the long one is worth its cost.
        degree = (degree + 1) // 2
    if axes == 1:
        needed = 3 * 2 ** (choice[key][0][1] / 2) if key in choice else 0
        degree = int(min(degree, max(24, 16 * np.ceil(needed / 16))))
    series = varying(table, key.powers, degree)
    block = flux(table, problem, list(problem.solution)[key.of[0]], degree) if key.kind == "flux" else series
    if block is None:
        return None
    index = series.index[:, table.still]

    def shape(point: Point) -> np.ndarray:
        levels = np.array(point[1:])
        decay = np.sum((index / np.where(levels > 0, 2 ** (levels / 2), 1e-3)) ** (point[0] / 2), axis=1)
        return np.where(decay > 0, np.exp(-7 * decay) * (decay < 4), _MEAN)

    highest = int(2 * np.log2(degree if degree == _TOP_DEGREE.get(axes, 4) else 2 * degree))
    starts = [(3, *(level,) * axes) for level in range(min(4, highest), highest + 1, 2)]
    if axes > 1:
        starts += [(3, *(min(6, highest) * (a == b) for b in range(axes))) for a in range(axes)]
    return Group(table.unknown, block, key, shape, starts, [(2, 4)] + [(0, highest)] * axes, GROUP_PRICE)


def smooth_keys(table: Table, problem: Problem, keys: list[Item]) -> Iterator[Item]:
    """ARD terms in the arguments that hold no derivative, and in those that already act nonlinearly."""
    nothing = (0,) * len(table.labels)
    plain = {a for a in table.moving if is_plain(table.labels[a], problem)}
    curved = [
        {a for a in table.moving if key.powers[a] or a in key.of} for key in keys if is_curved(table, key)
    ]
    yield from (key for key in keys if key.kind == "smooth")
    for a in sorted(plain.union(*curved)):
        partners = {b for group in curved if a in group for b in group if b != a and a in plain}
        # A term in which this argument is a factor suggests that the factor may be any function of it.
        others = [(*key.powers[:a], 0, *key.powers[a + 1 :]) for key in keys if key.powers[a]]
        for powers in [nothing, *monomials(table, sorted(partners), 1)[1:], *others]:
            yield from (Item(table.unknown, "smooth", powers, (a,), length) for length in (0.4, 1.0, 2.5))
    for a in sorted(plain.intersection(set().union(*curved))) if table.still else ():
        yield Item(table.unknown, "smooth", nothing, tuple(sorted([a, *table.still])), 1.2)
    if len(curved) > 2:
        located = any(is_located(table, key) for key in keys)
        joint = tuple(sorted(set(table.still if located else ()).union(*curved)))
        if len(joint) > 1:
            yield from (Item(table.unknown, "smooth", nothing, joint, length) for length in (1.2, 3.0))


def smooth_group(table: Table, key: Item) -> Group:
    """An ARD term. A point tilts its spectrum, as a change of length scale would."""
    rank = 160 if len(key.of) > 1 else int(np.clip(32 / key.length, 16, 60))
    block, prior = gaussian(table, dict.fromkeys(key.of, key.length), rank, key.powers)
    degrees = block.index[:, list(key.of)]

    def shape(tilt: Point) -> np.ndarray:
        return prior * 2.0 ** (degrees @ np.array(tilt) / 4)

    return Group(
        table.unknown, block, key, shape, [(0,) * len(key.of)], [(-12, 1)] * len(key.of), GROUP_PRICE, True
    )
