"""The factorised Jacobian of one Gauss–Newton step."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from kpde.law.sites import Residual
from kpde.numerics.linalg import Householder, rms
from kpde.solvers.collocation.grid import Collocation

_SINGULAR = 1e-15
_RETRIES = (1.0, 1e3, 1e6)


class Factor:
    """Solves the linearised problem: minimise ‖W (r + J δ)‖² + λ² ‖c + δ‖² over δ.

    J = Σₐ diag(gₐ) Eₐ has one row for each point, whatever the number of derivatives. W divides each site's
    rows by their typical norm, and weighs conditions by λ_P / λ_B. A square Chebyshev system needs no
    penalty and takes LU. Any other takes QR, which is retried with a larger nugget λ while it is singular.
    """

    def __init__(self, collocation: Collocation, residuals: Sequence[Residual], weights: np.ndarray) -> None:
        self.slopes = _slopes(collocation, residuals)
        self.weights = weights
        self.nugget = 0.0
        self.qr: Householder | None = None
        solver, size = collocation.solver, collocation.size
        self._size = size
        if (
            collocation.space == "chebyshev"
            and collocation.height == size
            and solver.method == "gauss_newton"
        ):
            # LAPACK wants columns contiguous, so it factorises the transpose in place.
            transpose = jacobian(collocation, residuals, weights).T
            self._lu, self._pivots, _ = lapack.dgetrf(transpose, overwrite_a=True)
            if _is_regular(self._lu):
                return
        matrix = jacobian(collocation, residuals, weights)
        for boost in _RETRIES:
            self.nugget = solver.penalty * boost
            self.qr = Householder(np.vstack([matrix, self.nugget * np.eye(size)]))
            if _is_regular(self.qr.r):
                break

    def solve(self, residual: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The step δ from `coefficients`, where the equations have this residual."""
        weighted = (residual.T * -self.weights).T
        if self.qr is None:
            return lapack.dgetrs(self._lu, self._pivots, weighted, trans=1)[0]
        return self.qr.solve(np.concatenate([weighted, -self.nugget * coefficients]))

    def responses(self, changes: np.ndarray) -> np.ndarray:
        """The change in the solution's coefficients for each column of changes in the residual."""
        zeros = np.zeros((self._size, changes.shape[1]))
        return self.solve(changes, zeros) if changes.size else zeros

    def matches(
        self, collocation: Collocation, residuals: Sequence[Residual], tolerance: float = 1e-10
    ) -> bool:
        """Whether this factorises the Jacobian of `residuals`, as it always does for a linear equation."""
        difference = abs(_slopes(collocation, residuals) - self.slopes)
        return bool(np.all(difference <= tolerance * abs(self.slopes)))


def _is_regular(triangle: np.ndarray) -> bool:
    diagonal = abs(np.diagonal(triangle))
    return bool(diagonal.min() > _SINGULAR * diagonal.max())


def _slopes(collocation: Collocation, residuals: Sequence[Residual]) -> np.ndarray:
    named = (
        (r.slopes[name], rows) for rows, r in zip(collocation.rows, residuals) for name in rows.operators
    )
    return np.concatenate([np.broadcast_to(slope, rows.points.size) for slope, rows in named])


def row_weights(collocation: Collocation, residuals: Sequence[Residual]) -> np.ndarray:
    """The diagonal of W."""
    weights = np.ones(collocation.height)
    for rows, residual in zip(collocation.rows, residuals):
        size = sum(rms(np.asarray(residual.slopes[n])) * op.row_norm for n, op in rows.operators.items())
        weights[rows.span] = 1 / size if size > 0 else 1.0
    conditions = collocation.rows[len(collocation.problem.equations) - 1].span.stop
    weights[conditions:] *= collocation.solver.penalty / collocation.solver.boundary_penalty
    return weights


def jacobian(collocation: Collocation, residuals: Sequence[Residual], weights: np.ndarray) -> np.ndarray:
    """W J."""
    matrix = np.zeros((collocation.height, collocation.size))
    for rows, residual in zip(collocation.rows, residuals):
        for name, operator in rows.operators.items():
            gain = weights[rows.span] * residual.slopes[name]
            if gain.any():
                matrix[rows.span, operator.columns] += gain[:, None] * operator.matrix
    start = collocation.rows[-1].span.stop
    matrix[start:] = weights[start:, None] * collocation.periodic
    return matrix
