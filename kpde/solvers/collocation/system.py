"""One pair's discrete equations, and their solution with its sensitivities."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kpde.law import Law
from kpde.law.law import spans
from kpde.law.sites import Residual
from kpde.pairs.data import Points
from kpde.pairs.geometry import shifted
from kpde.smoothing.cases import Case
from kpde.solvers.collocation.factor import Factor, row_weights
from kpde.solvers.collocation.grid import Collocation
from kpde.solvers.collocation.spaces import tails

_NEGLIGIBLE = 1e-11
_DATA_SLACK = 3.0
"""Widens the prior on `= data` values in training, since the samples that gave them are fitted again."""


class Inputs:
    """A case's forcing and given values at the collocation points, as mean + R·c for a standard normal c."""

    def __init__(self, collocation: Collocation, case: Case) -> None:
        self.collocation, self.case = collocation, case
        self.points = [shifted(rows.points, case.domain.lower) for rows in collocation.rows]
        self.means = [
            {name: sources[slot.field].at(points, slot.orders) for name, slot in site.inputs.items()}
            for site, sources, points in zip(case.sites, case.sources, self.points)
        ]

    @cached_property
    def columns(self) -> dict[str, slice]:
        """Where each uncertain field's share of c lies."""
        read = {slot.field for site in self.case.sites for slot in site.inputs.values()}
        ranks = {
            name: field.posterior.factor.shape[1]
            for name, field in self.case.smoothed.items()
            if name in read and field.uncertainty > _NEGLIGIBLE * field.size
        }
        return dict(zip(ranks, spans(list(ranks.values()))))

    @cached_property
    def spreads(self) -> list[dict[str, tuple[slice, np.ndarray]]]:
        """For each site and input, its columns of c and its matrix R."""
        return [
            {
                name: (
                    self.columns[slot.field],
                    self.case.smoothed[slot.field].spread(points, slot.orders)
                    * (_DATA_SLACK if site.takes_data else 1),
                )
                for name, slot in site.inputs.items()
                if slot.field in self.columns
            }
            for site, points in zip(self.case.sites, self.points)
        ]

    @property
    def rank(self) -> int:
        return max((span.stop for span in self.columns.values()), default=0)


@dataclass(frozen=True, eq=False)
class System:
    """The residuals of one case under one law. `latent` is c, and None stands for zero."""

    inputs: Inputs
    law: Law
    latent: np.ndarray | None = None

    @property
    def collocation(self) -> Collocation:
        return self.inputs.collocation

    @cached_property
    def _given(self) -> list[dict[str, np.ndarray]]:
        if self.latent is None:
            return self.inputs.means
        return [
            means
            | {name: means[name] + spread @ self.latent[span] for name, (span, spread) in spreads.items()}
            for means, spreads in zip(self.inputs.means, self.inputs.spreads)
        ]

    def residuals(self, coefficients: np.ndarray) -> tuple[np.ndarray, list[Residual]]:
        """All rows' residuals as one vector, and each site's with its slopes."""
        parts = [
            site.residual(
                self.law, points.array, given | {n: op(coefficients) for n, op in rows.operators.items()}
            )
            for site, rows, points, given in zip(
                self.inputs.case.sites, self.collocation.rows, self.inputs.points, self._given
            )
        ]
        return np.concatenate(
            [*(part.value for part in parts), self.collocation.periodic @ coefficients]
        ), parts

    def factorise(self, residuals: list[Residual], weights: np.ndarray | None = None) -> Factor:
        """A factor of the Jacobian: one made for an earlier forcing where that is the same matrix."""
        collocation, recent = self.collocation, self.collocation.recent_factors
        factor = next((known for known in recent if known.matches(collocation, residuals)), None)
        if factor:
            recent.remove(factor)
        else:
            factor = Factor(
                collocation, residuals, row_weights(collocation, residuals) if weights is None else weights
            )
        recent[:] = [factor, *recent[:2]]
        return factor


@dataclass(frozen=True, eq=False)
class Solution:
    """The last iterate of a solve. It can be evaluated at any point of the domain."""

    system: System
    coefficients: np.ndarray
    converged: bool
    factor: Factor | None = None

    def at(self, name: str, points: Points, orders: tuple[int, ...] | None = None) -> np.ndarray:
        return self.evaluate(self.coefficients, name, points, orders)

    def evaluate(
        self, coefficients: np.ndarray, name: str, points: Points, orders: tuple[int, ...] | None = None
    ) -> np.ndarray:
        """A field at the points, for any columns of coefficients in this solution's space."""
        collocation, local = self.system.collocation, shifted(points, -self.system.inputs.case.domain.lower)
        return collocation.bases[name].apply(coefficients[collocation.columns[name]], local, orders)

    @cached_property
    def state(self) -> tuple[np.ndarray, list[Residual]]:
        return self.system.residuals(self.coefficients)

    @cached_property
    def exact_factor(self) -> Factor:
        """The Jacobian at the solution: the solve's own factor, unless that is too many steps old."""
        if self.factor and self.factor.matches(self.system.collocation, self.state[1], 1e-7):
            return self.factor
        return self.system.factorise(self.state[1], self.factor.weights if self.factor else None)

    def factorised(self) -> "Solution":
        """A copy that may cache its Jacobian without this solution keeping that memory."""
        return replace(self)

    def law_change(self, law: Law) -> np.ndarray:
        """∂residual/∂θ for the features of `law`. Its `exact_factor.responses` are −G ψ."""
        collocation = self.system.collocation
        change = np.zeros((collocation.height, len(law.theta)), order="F")
        for rows, residual in zip(collocation.rows, self.state[1]):
            if residual.calls or residual.by_constant:
                change[rows.span] = residual.law_change(law)
        return change

    def input_change(self) -> np.ndarray:
        """∂residual/∂c. Its `exact_factor.responses` are ∂coefficients/∂c = G R."""
        collocation, inputs = self.system.collocation, self.system.inputs
        change = np.zeros((collocation.height, inputs.rank), order="F")
        for rows, residual, spreads in zip(collocation.rows, self.state[1], inputs.spreads):
            for name, (span, spread) in spreads.items():
                change[rows.span, span] += (spread.T * residual.slopes[name]).T
        return change

    def unmet(self) -> float:
        """The share of the equations that a Chebyshev solution leaves unmet, as when there is none."""
        if self.system.collocation.space != "chebyshev" or not self.factor or self.factor.qr is None:
            return 0.0
        at_zero = self.system.residuals(np.zeros_like(self.coefficients))[0]
        left, whole = (np.linalg.norm(self.factor.weights * r) for r in (self.state[0], at_zero))
        return float(left / whole) if 0 < whole < np.inf else 0.0

    def tails(self) -> np.ndarray:
        """For each axis, the relative size of the last Chebyshev coefficients: an estimate of the error."""
        bases, columns = self.system.collocation.bases, self.system.collocation.columns
        series = {
            name: basis.norms / basis.norms[0] * self.coefficients[columns[name]]
            for name, basis in bases.items()
        }
        floor = 1e-3 * max(float(np.linalg.norm(values)) for values in series.values())
        return np.max(
            [tails(series[name].reshape(basis.shape), floor) for name, basis in bases.items()], axis=0
        )
