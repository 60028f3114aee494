"""Bayesian linear regression y = Aθ + noise, in square-root form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.linalg import solve_triangular

from kpde.numerics.linalg import Householder, merged, r_factor, robust_svd

FOLDS = 4
"""Each fold costs a fit, and three quarters of the pairs fit nearly as all do."""
_SIGNAL_TO_NOISE = np.logspace(-2, 14, 129)
"""From a prior that shuts the features out to the limit of double precision."""
_NUGGETS = np.logspace(-15, 0, 31)
"""Relative to the Gram matrix's trace, down to its rounding."""


@dataclass(frozen=True, eq=False)
class Regression:
    """The rows [A y] in folds of whole pairs, or any rows with the same inner products, and their `count`.

    `floor` is the sum of squares of errors in y that are known not to be random, and `correlation` the
    share of the residual that looks that way too. No feature is credited for explaining those.
    The rows tell as much as `effective_count` independent ones, which is `count` unless it is given.
    Where the weights depend on the residual, `reweighted` gives the regression that suits some θ.
    Where the residual may be a simulation's own error, it could be so up to the sum of squares `ceiling`.
    """

    folds: tuple[np.ndarray, ...]
    count: int
    floor: float = 0.0
    correlation: float = 0.0
    effective_count: float | None = None
    reweighted: Callable[[np.ndarray], "Regression"] | None = None
    ceiling: float = np.inf

    @cached_property
    def rows(self) -> np.ndarray:
        last = np.zeros(self.folds[0].shape[1])
        last[-1] = self.floor**0.5
        return r_factor(np.vstack([*self.folds, last]))

    def held_out(self, prior: np.ndarray, noise: float) -> list[np.ndarray]:
        """For each fold, θ from the other folds. Empty if there is only one fold."""
        active = np.flatnonzero(prior)
        scale, ridge = np.r_[prior[active], 1] / noise, np.diag(np.r_[np.ones(len(active)), 0])
        reduced = [fold[:, [*active, -1]] * scale for fold in self.folds]
        reduced = [Householder(fold).r if np.tril(fold, -1).any() else fold[: len(scale)] for fold in reduced]
        thetas = np.zeros((len(reduced) if len(reduced) > 1 else 0, len(prior)))
        for k, theta in enumerate(thetas):
            r = reduce(merged, reduced[:k] + reduced[k + 1 :], ridge)
            theta[active] = prior[active] * solve_triangular(r[:-1, :-1], r[:-1, -1], check_finite=False)
        return list(thetas)

    def cross_validated(self, shape: np.ndarray) -> tuple[float, float]:
        """The least sum of squares on held-out folds under a prior of this shape, and the nugget for it."""
        folds = self.folds if len(self.folds) > 1 else np.array_split(self.folds[0], FOLDS)
        matrices = [fold[:, :-1] * shape for fold in folds]
        grams = np.array([matrix.T @ matrix for matrix in matrices])
        moments = np.array([matrix.T @ fold[:, -1] for matrix, fold in zip(matrices, folds)])
        nuggets = _NUGGETS * np.trace(grams.sum(axis=0))
        squares = np.zeros(len(nuggets))
        for k, (matrix, fold) in enumerate(zip(matrices, folds)):
            values, vectors = np.linalg.eigh(grams.sum(axis=0) - grams[k])
            along = vectors.T @ (moments.sum(axis=0) - moments[k])
            thetas = vectors @ (along[:, None] / (abs(values)[:, None] + nuggets))
            squares += np.sum((matrix @ thetas - fold[:, -1:]) ** 2, axis=0)
        return float(squares.min()), float(nuggets[np.argmin(squares)])

    def held_out_squares(self, prior: np.ndarray, noise: float) -> np.ndarray:
        """Each fold's sum of squared residuals under the θ of the others."""
        thetas = self.held_out(prior, noise)
        return np.array([np.sum((f[:, :-1] @ theta - f[:, -1]) ** 2) for f, theta in zip(self.folds, thetas)])


def by_fold(pairs: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
    """Each pair's rows, dealt to the folds in turn."""
    return tuple(np.vstack(pairs[k::FOLDS]) for k in range(min(FOLDS, len(pairs))))


class Ridge:
    """The posterior of θ ~ N(0, prior²), given rows [A y] with this noise. A zero prior omits a column."""

    def __init__(self, rows: np.ndarray, prior: np.ndarray, noise: float) -> None:
        self._active, self._prior = np.flatnonzero(prior), prior
        self._rows, self._noise = rows, noise
        size = len(self._active)
        self._qr = Householder(
            np.vstack([rows[:, self._active] * (prior[self._active] / noise), np.eye(size)])
        )
        rotated = self._qr.rotate(np.pad(rows[:, -1] / noise, (0, size)))
        self._whitened, self.target = rotated[:size], rotated[size:]

    @cached_property
    def theta(self) -> np.ndarray:
        return self._theta(self._whitened)

    def theta_for(self, values: np.ndarray) -> np.ndarray:
        """The posterior mean with these values in place of y."""
        size = len(self._active)
        return self._theta(self._qr.rotate(np.pad(values / self._noise, (0, size)))[:size])

    def _theta(self, whitened: np.ndarray) -> np.ndarray:
        theta = np.zeros(len(self._prior))
        theta[self._active] = self._prior[self._active] * solve_triangular(self._qr.r, whitened)
        return theta

    @cached_property
    def covariance_root(self) -> np.ndarray:
        """L, with L Lᵀ the posterior covariance."""
        root = np.zeros((len(self._prior), len(self._active)))
        root[self._active] = self._prior[self._active, None] * solve_triangular(
            self._qr.r, np.eye(len(self._active))
        )
        return root

    @cached_property
    def squares(self) -> float:
        """The residual sum of squares."""
        return float(np.sum((self._rows[:, :-1] @ self.theta - self._rows[:, -1]) ** 2))

    @property
    def log_determinant(self) -> float:
        """The log of the prior's volume over the posterior's."""
        return float(np.log(abs(np.diagonal(self._qr.r))).sum())

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """Columns of A in the coordinates of `target`, where all that this model allows has unit variance."""
        size = len(self._active)
        return self._qr.rotate(np.pad(self._rows[:, columns] / self._noise, ((0, size), (0, 0))))[size:]


def best_amplitude(
    rows: np.ndarray, shape: np.ndarray, count: int | None = None
) -> tuple[float, float, float]:
    """The prior amplitude × `shape` with the most evidence: its log gain over θ = 0, amplitude and noise.

    The noise is one, unless the `count` of rows is given for it to be estimated too.
    """
    left, singular, _ = robust_svd(rows[:, :-1] * shape)
    target = rows[:, -1]
    if not singular.max(initial=0) > 0 or not target.any():
        return 0.0, 1.0, 1.0
    coordinates = left.T @ target
    ratios = _SIGNAL_TO_NOISE / singular[0]
    spectrum = 1 + np.outer(ratios, singular) ** 2
    squares = (1 / spectrum) @ coordinates**2 + np.sum((target - left @ coordinates) ** 2)
    fit = target @ target - squares if count is None else count * np.log(target @ target / squares)
    gain = (fit - np.log(spectrum).sum(axis=1)) / 2
    best = int(np.argmax(gain))
    noise = 1.0 if count is None else float(np.sqrt(squares[best] / count))
    return float(gain[best]), float(ratios[best] * noise), noise
