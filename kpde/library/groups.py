"""What `auto` offers besides monomials: coefficients that vary along the axes, and ARD terms."""

from collections.abc import Iterator

import numpy as np

from kpde.library.features import flux, gaussian, monomials, varying
from kpde.library.structure import Group, GroupKey, Structure
from kpde.library.table import Table
from kpde.numerics.search import Point
from kpde.problem import Problem
from kpde.problem.holes import argument_orders

_MEAN = 20.0
"""The prior of a coefficient's mean, over that of its variation. A wide one spares a constant term."""
_TOP_DEGREE = {1: 160, 2: 16, 3: 7}
"""By the number of axes, so that a series has at most about 160 features."""


def varying_groups(table: Table, problem: Problem, present: Structure, fluxes: bool) -> list[Group]:
    """A coefficient for each argument and for each monomial that the function has, and div(c grad u)."""
    count = len(table.labels)
    powers = [
        *(term.powers(count) for term in present.terms),
        *(group.key.powers for group in present.groups),
    ]
    moving = {
        tuple(0 if fixed else p for p, fixed in zip(exponents, table.fixed))
        for exponents in powers
        if exponents
    }
    carriers = sorted({*monomials(table, table.moving, 1), *moving})
    keys = [GroupKey(table.unknown, "varying", carrier) for carrier in carriers]
    if fluxes:
        keys += [GroupKey(table.unknown, "flux", carriers[0], (k,)) for k in range(len(problem.solution))]
    points = {group.key: group.point for group in present.groups}
    return list(filter(None, (_varying_group(table, problem, key, points.get(key)) for key in keys)))


def _varying_group(table: Table, problem: Problem, key: GroupKey, now: Point | None) -> Group | None:
    """A coefficient whose series decays as exp(−7 Σₐ (kₐ / Kₐ)ᵖ).

    A point holds 2p and, for each axis, 2 log₂ Kₐ. Level zero makes the coefficient constant on that axis.
    """
    axes = len(table.still)
    degree = _TOP_DEGREE.get(axes, 4)
    if axes > 1 and now is None:  # A short series shows whether the long one is worth its cost.
        degree = (degree + 1) // 2
    if axes == 1:
        needed = 3 * 2 ** (now[1] / 2) if now else 0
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
    return Group(key, block, shape, starts, [(2, 4)] + [(0, highest)] * axes)


def kernel_groups(table: Table, problem: Problem, present: Structure) -> list[Group]:
    return [kernel_group(table, key) for key in dict.fromkeys(_kernel_keys(table, problem, present))]


def _kernel_keys(table: Table, problem: Problem, present: Structure) -> Iterator[GroupKey]:
    """ARD terms in the arguments that hold no derivative, and in those that already act nonlinearly."""
    count, orders = len(table.labels), argument_orders(problem, table.unknown)
    # Each summand as a monomial, and the arguments inside the function that multiplies it.
    summands = [(term.powers(count), {a for atom in term.atoms for a in atom.of}) for term in present.terms]
    summands += [
        (g.key.powers, set(g.key.of if g.key.kind == "kernel" else table.still)) for g in present.groups
    ]
    used = [{a for a in range(count) if powers[a]} | inside for powers, inside in summands]
    nonlinear = [
        arguments - set(table.still)
        for arguments, (powers, inside) in zip(used, summands)
        if inside - set(table.still) or sum(powers[a] for a in table.moving) > 1
    ]
    nothing, values = (0,) * count, {a for a in table.moving if not orders[a]}
    curved = set().union(*nonlinear)
    for a in sorted(values | curved):
        partners = {b for arguments in nonlinear if a in arguments & values for b in arguments - {a}}
        # A term in which this argument is a factor suggests that the factor may be any function of it.
        cofactors = [
            (*powers[:a], 0, *powers[a + 1 :]) for (powers, _), in_use in zip(summands, used) if a in in_use
        ]
        for powers in [nothing, *monomials(table, sorted(partners), 1)[1:], *cofactors]:
            yield from (GroupKey(table.unknown, "kernel", powers, (a,), length) for length in (0.4, 1.0, 2.5))
    for a in sorted(values & curved) if table.still else ():
        yield GroupKey(table.unknown, "kernel", nothing, tuple(sorted([a, *table.still])), 1.2)
    joint = tuple(sorted(curved | (set(table.still) & set().union(*used))))
    if len(nonlinear) > 2 and len(joint) > 1:
        yield from (GroupKey(table.unknown, "kernel", nothing, joint, length) for length in (1.2, 3.0))


def kernel_group(table: Table, key: GroupKey) -> Group:
    """An ARD term. A point tilts its spectrum, as a change of length scale would."""
    rank = 160 if len(key.of) > 1 else int(np.clip(32 / key.length, 16, 60))
    block, prior = gaussian(table, dict.fromkeys(key.of, key.length), rank, key.powers)
    degrees = block.index[:, list(key.of)]

    def shape(tilt: Point) -> np.ndarray:
        return prior * 2.0 ** (degrees @ np.array(tilt) / 4)

    return Group(key, block, shape, [(0,) * len(key.of)], [(-12, 1)] * len(key.of))
