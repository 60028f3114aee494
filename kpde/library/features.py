"""Blocks of features that several learners use."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement

import numpy as np

from kpde.law import Factor, Flux, Product
from kpde.library.table import Table
from kpde.numerics.linalg import rms
from kpde.problem import Problem
from kpde.problem.expression import variable

Powers = tuple[int, ...]


def monomials(table: Table, among: Sequence[int], degree: int) -> list[Powers]:
    """The powers of all arguments in each monomial up to `degree` in the arguments `among`."""
    picks = (pick for d in range(degree + 1) for pick in combinations_with_replacement(among, d))
    return [tuple(pick.count(a) for a in range(len(table.labels))) for pick in picks]


def times(table: Table, powers: Powers, factors: Mapping[int, Factor], index: np.ndarray) -> Product:
    """A monomial times the products of `factors`, whose columns of `index` are in the same order."""
    full = np.tile(powers, (len(index), 1))
    full[:, list(factors)] = index
    return Product(tuple(factors.get(a, power) for a, power in enumerate(table.powers)), full)


def varying(table: Table, powers: Powers, degree: int) -> Product:
    """A monomial times a series in the fixed arguments, up to a total degree.

    That is Fourier's along a periodic axis, and Chebyshev's in any other argument.
    """
    index = np.indices((degree + 1,) * len(table.still)).reshape(len(table.still), -1).T
    factors = {a: table.standard(a, "fourier" if a in table.periodic else "chebyshev") for a in table.still}
    return times(table, powers, factors, index[index.sum(axis=1) <= degree])


def flux(table: Table, problem: Problem, field: str, degree: int) -> Flux | None:
    """div(c grad field) for a varying c, if the arguments hold the derivatives that it is made of."""
    seconds, firsts, covered = [], [], set[str]()
    curvatures = {f"{field}_{axis * 2}": axis for axis in problem.axes}
    for a, label in enumerate(table.labels):
        leaves = [node.name for node in label.walk() if node.kind != "+"]
        axes = {curvatures[leaf] for leaf in leaves if leaf in curvatures}
        if (
            len(axes) == len(leaves)
            and not axes & covered
            and all(node.kind in ("+", "name") for node in label.walk())
        ):
            seconds.append(a)
            covered |= axes
    for a in table.still:
        label = table.labels[a]
        slope = variable(f"{field}_{label.name}")
        if label.kind != "name" or (label.name in covered and slope not in table.labels):
            return None
        if label.name in covered:
            firsts.append((a, table.labels.index(slope)))
    if not firsts:
        return None
    coefficient = varying(table, (0,) * len(table.labels), degree)
    return Flux(coefficient, tuple(seconds), tuple(firsts), rms(table.arguments[seconds].sum(axis=0)) or 1.0)


def gaussian(
    table: Table, lengths: Mapping[int, float], rank: int, powers: Powers | None = None
) -> tuple[Product, np.ndarray]:
    """The leading eigenfunctions of the ARD kernel in some arguments, and the roots of their eigenvalues.

    The lengths are in standard deviations of the arguments.
    """
    factors = {a: table.standard(a, "gaussian", length) for a, length in lengths.items()}
    index, prior = np.zeros((1, 0), dtype=int), np.ones(1)
    for factor in factors.values():
        products = np.outer(prior, factor.deviations(min(rank, 80)))
        order = np.argsort(-products.ravel(), kind="stable")[:rank]
        rows, degrees = np.unravel_index(order[products.ravel()[order] > 1e-12], products.shape)
        index, prior = np.column_stack([index[rows], degrees]), products[rows, degrees]
    return times(table, powers or (0,) * len(table.labels), factors, index), prior
