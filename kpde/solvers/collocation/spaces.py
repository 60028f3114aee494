"""Trial spaces. A resolution is a number of collocation points along each axis."""

from dataclasses import replace
from math import prod

import numpy as np

from kpde.errors import InputError
from kpde.kernels import kernel_basis
from kpde.pairs.geometry import Domain
from kpde.problem import Problem
from kpde.settings import one_each
from kpde.smoothing.pool import SHORTEST_LENGTH
from kpde.solvers.settings import Solver
from kpde.spaces.basis import chebyshev_basis
from kpde.spaces.tensor import TensorBasis

Resolution = tuple[int, ...]


def space_name(solver: Solver, domain: Domain) -> str:
    if solver.space == "auto":
        return "chebyshev" if domain.cloud is None else "gaussian"
    if solver.space == "chebyshev" and domain.cloud is not None:
        raise InputError(
            "solver=chebyshev needs a box, and the data marks another boundary. Use solver=auto."
        )
    return solver.space


def trial_basis(
    problem: Problem, name: str, solver: Solver, domain: Domain, points: Resolution
) -> TensorBasis:
    """The functions in which the solution field `name` is sought."""
    space = space_name(solver, domain)
    if space == "chebyshev":
        return _polynomials(domain, points, problem.orders[name])
    if solver.length is not None:
        lengths = np.clip(
            one_each("solver.length", solver.length, problem.axes) / domain.widths, SHORTEST_LENGTH, 1e3
        )
    elif space == "gaussian":
        # At this length the kernel's numerical rank is about the number of points.
        lengths = np.maximum(3.3 / np.maximum(np.array(points) - 4, 1), SHORTEST_LENGTH)
    else:
        lengths = np.ones(len(points))
    bases = [kernel_basis(space, float(length)) for length in lengths]
    if space != "gaussian" and domain.cloud is None:
        return TensorBasis.full(bases, domain.widths, points)
    return TensorBasis.leading(bases, domain.widths, prod(points), 1e-12)


def _polynomials(domain: Domain, points: Resolution, orders: tuple[int, ...]) -> TensorBasis:
    """The finite-rank polynomial kernel, with one more degree than points for each condition.

    Its weights fall as fast as the derivatives of Tₖ grow, which balances the columns of the system.
    """
    sizes = [n + order for n, order in zip(points, orders)]
    basis = TensorBasis.full([chebyshev_basis(size) for size in sizes], domain.widths, sizes)
    growth = np.max([(1.0 + k) ** (1.5 * order) for k, order in zip(basis.index, orders)], axis=0)
    return replace(basis, scale=1 / growth)


def tails(series: np.ndarray, floor: float = 0.0) -> np.ndarray:
    """For each axis, the size of the last two Chebyshev coefficients, relative to all of them and `floor`."""
    last = [np.linalg.norm(series.take([-2, -1], axis)) for axis in range(series.ndim)]
    return np.array(last) / (np.linalg.norm(series) + floor + 1e-300)
