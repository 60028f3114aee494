"""A system's Jacobian, factorised, and what follows from it."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack, solve_triangular

from kpde.budget import checkpoint
from kpde.law.sites import Residual
from kpde.numerics.linalg import Householder, rms
from kpde.solvers.collocation.grid import Collocation

_SINGULAR = 1e-15
"""A ratio of pivots at the level of rounding. LU would give noise, so penalised QR takes over."""


class Tangent:
    """The linearised problem: minimise ‖W (r + J δ)‖² + λ² ‖c + δ‖² over δ.

    J = Σₐ diag(gₐ) Eₐ has one row for each point, whatever the number of derivatives. W divides each site's
    rows by their typical norm, and weighs conditions by λ_P / λ_B. A square and regular Chebyshev system
    needs no penalty and takes LU, and any other takes QR. Either way δ = `step`(`defect`(r, c)).
    """

    def __init__(self, collocation: Collocation, residuals: Sequence[Residual], weights: np.ndarray) -> None:
        self.collocation, self.weights = collocation, weights
        self._slopes = _slopes(collocation, residuals)
        self._qr: Householder | None = None
        solver, size = collocation.solver, collocation.size
        if collocation.space == "chebyshev" and collocation.height == size and solver.method != "lbfgs":
            # LAPACK wants columns contiguous, so it factorises the transpose in place.
            transpose = jacobian(collocation, residuals, weights).T
            self._lu, self._pivots, _ = lapack.dgetrf(transpose, overwrite_a=True)
            diagonal = abs(np.diagonal(self._lu))
            if diagonal.min() > _SINGULAR * diagonal.max():
                return
        matrix = jacobian(collocation, residuals, weights)
        self._qr = Householder(np.vstack([matrix, solver.penalty * np.eye(size)]))

    @property
    def is_square(self) -> bool:
        """Whether a step meets every linearised row exactly."""
        return self._qr is None

    @property
    def metric(self) -> np.ndarray:
        """The triangle R with RᵀR = JᵀW²J + λ², for a system that is not square."""
        assert self._qr
        return self._qr.r

    def defect(self, residual: np.ndarray, coefficients: np.ndarray | None = None) -> np.ndarray:
        """The part of a weighted residual that a step can remove. Without `coefficients`, of a change."""
        weighted = (residual.T * self.weights).T
        if self._qr is None:
            return weighted
        size = self.collocation.size
        norm = np.zeros((size, *residual.shape[1:])) if coefficients is None else coefficients
        return self._qr.rotate(np.concatenate([weighted, self.collocation.solver.penalty * norm]))[:size]

    def step(self, defect: np.ndarray) -> np.ndarray:
        """The change in the coefficients that removes each column of defects."""
        return -self._divided(defect, transposed=False)

    def seen_through(self, readings: np.ndarray) -> np.ndarray:
        """The matrix G with G · defect = `readings` · step(defect)."""
        return -self._divided(readings.T, transposed=True).T

    def sensitivities(self, readings: np.ndarray) -> np.ndarray:
        """The matrix S with S · changes = `readings` · responses(changes)."""
        seen, height = self.seen_through(readings), self.collocation.height
        if self._qr:
            seen = self._qr.rotate(np.pad(seen.T, ((0, height), (0, 0))), back=True)[:height].T
        return seen * self.weights

    def _divided(self, columns: np.ndarray, transposed: bool) -> np.ndarray:
        if not columns.size:
            return columns
        if self._qr is None:
            return lapack.dgetrs(self._lu, self._pivots, columns, trans=int(not transposed))[0]
        return solve_triangular(self._qr.r, columns, trans=int(transposed), check_finite=False)

    def responses(self, changes: np.ndarray) -> np.ndarray:
        """The change in the solution's coefficients for each column of changes in the residual."""
        return self.step(self.defect(changes))

    def matches(self, residuals: Sequence[Residual], weights: np.ndarray | None) -> bool:
        """Whether this is the tangent at `residuals` too, as it always is for a linear equation."""
        if weights is not None and not np.array_equal(weights, self.weights):
            return False
        difference = abs(_slopes(self.collocation, residuals) - self._slopes)
        return bool(np.all(difference <= 1e-10 * abs(self._slopes)))


class Tangents:
    """Makes the tangents on one collocation, and hands out a recent one again where it is the same."""

    def __init__(self, collocation: Collocation) -> None:
        self.collocation = collocation
        self._recent: list[Tangent] = []

    def at(self, residuals: Sequence[Residual], weights: np.ndarray | None = None) -> Tangent:
        checkpoint()
        tangent = next((known for known in self._recent if known.matches(residuals, weights)), None)
        if tangent is None:
            weights = row_weights(self.collocation, residuals) if weights is None else weights
            tangent = Tangent(self.collocation, residuals, weights)
        self._recent = [tangent, *(known for known in self._recent if known is not tangent)][:4]
        return tangent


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
            block = matrix[rows.span, operator.columns]
            for k in range(0, len(gain) * bool(gain.any()), 64):  # A few rows at a time stay in the cache.
                block[k : k + 64] += gain[k : k + 64, None] * operator.matrix[k : k + 64]
    start = collocation.rows[-1].span.stop
    matrix[start:] = weights[start:, None] * collocation.periodic
    return matrix


def jacobian_transpose_times(
    collocation: Collocation, residuals: Sequence[Residual], vector: np.ndarray
) -> np.ndarray:
    """Jᵀ `vector`, without forming J."""
    product = vector[collocation.rows[-1].span.stop :] @ collocation.periodic
    for rows, residual in zip(collocation.rows, residuals):
        for name, operator in rows.operators.items():
            product[operator.columns] += (vector[rows.span] * residual.slopes[name]) @ operator.matrix
    return product
