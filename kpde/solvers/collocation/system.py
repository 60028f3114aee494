"""One pair's discrete equations, and their solution with its sensitivities."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kpde.law import Law
from kpde.law.law import spans
from kpde.law.sites import Residual
from kpde.numerics.linalg import Householder, rms
from kpde.pairs.data import Points
from kpde.pairs.geometry import shifted
from kpde.smoothing.cases import Case, TrainingCase
from kpde.solvers.collocation.grid import Collocation
from kpde.solvers.collocation.spaces import tails
from kpde.solvers.collocation.tangent import Tangent, Tangents, jacobian, row_weights
from kpde.spaces.tensor import kron_apply

_NEGLIGIBLE = 1e-10
"""A relative uncertainty of an input that is below any solve's tolerance, and is not carried along."""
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
    """The residuals of one case under one law. `latent` is c, and None stands for zero.

    Each solution field is at rest at its entry in `offsets`.
    """

    inputs: Inputs
    tangents: Tangents
    offsets: Mapping[str, float]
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

    def projected(self, field: Callable[[str, Points], np.ndarray]) -> np.ndarray:
        """The coefficients of the trial functions nearest to `field`."""
        collocation, domain = self.collocation, self.inputs.case.domain
        coefficients = np.zeros(collocation.size)
        for name, basis in collocation.bases.items():
            if collocation.space == "chebyshev":
                nodes = collocation.nodes(collocation.problem.orders[name])
                inverses = [np.linalg.inv(factor) for factor in basis.factors(nodes)]
                found = kron_apply(inverses, field(name, shifted(nodes, domain.lower))) / basis.scale
            else:
                on_box = domain.cloud is None
                nodes = collocation.nodes([4] * len(basis.shape)) if on_box else collocation.rows[0].points
                matrix = basis.matrix(nodes)
                ridge = 1e-8 * rms(matrix) * np.eye(basis.size)
                values = np.pad(field(name, shifted(nodes, domain.lower)), (0, basis.size))
                found = Householder(np.vstack([matrix, ridge])).solve(values)
            coefficients[collocation.columns[name]] = found
        return coefficients

    def carried(self, solution: "Solution") -> np.ndarray:
        """The coefficients here of a solution at any resolution."""
        same = solution.system.collocation is self.collocation
        return solution.coefficients if same else self.projected(solution.at)

    def rest(self) -> np.ndarray:
        if not any(self.offsets.values()):
            return np.zeros(self.collocation.size)
        return self.projected(lambda name, points: np.full(points.size, self.offsets[name]))

    def lifted(self) -> np.ndarray:
        """The smoothest function that meets the conditions, linearised at rest."""
        collocation, rest = self.collocation, self.rest()
        residual, parts = self.residuals(rest)
        top = collocation.rows[len(collocation.problem.equations) - 1].span.stop
        weights = np.nan_to_num(row_weights(collocation, parts))
        matrix, defect = jacobian(collocation, parts, weights)[top:], (weights * residual)[top:]
        if not matrix.size or not np.isfinite(matrix).all() or not np.isfinite(defect).all():
            return rest
        return rest - np.linalg.lstsq(matrix, defect, rcond=1e-8)[0]


@dataclass(frozen=True, eq=False)
class Solution:
    """The last iterate of a solve. It can be evaluated at any point of the domain.

    `tangent` made the last step, and may be a few steps old.
    """

    system: System
    coefficients: np.ndarray
    converged: bool
    tangent: Tangent | None = None

    def at(self, name: str, points: Points, orders: tuple[int, ...] | None = None) -> np.ndarray:
        return self.evaluate(self.coefficients, name, points, orders)

    def evaluate(
        self, coefficients: np.ndarray, name: str, points: Points, orders: tuple[int, ...] | None = None
    ) -> np.ndarray:
        """A field at the points, for any columns of coefficients in this solution's space."""
        collocation, local = self.system.collocation, shifted(points, -self.system.inputs.case.domain.lower)
        return collocation.bases[name].apply(coefficients[collocation.columns[name]], local, orders)

    def read(self, case: TrainingCase, coefficients: np.ndarray | None = None) -> np.ndarray:
        """H c at the case's readings, for the solution's own coefficients or for columns of others."""
        columns = self.coefficients if coefficients is None else coefficients
        return np.concatenate([self.evaluate(columns, n, seen.points) for n, seen in case.observed.items()])

    @cached_property
    def state(self) -> tuple[np.ndarray, list[Residual]]:
        return self.system.residuals(self.coefficients)

    def linearised(self, weights: np.ndarray | None = None) -> Tangent:
        """The tangent at these very coefficients."""
        last = self.tangent
        if last and last.collocation is self.system.collocation and last.matches(self.state[1], weights):
            return last
        return self.system.tangents.at(self.state[1], weights)

    def readings(self, name: str, points: Points) -> np.ndarray:
        """The matrix that takes the coefficients to a field's values at the points."""
        collocation, local = self.system.collocation, shifted(points, -self.system.inputs.case.domain.lower)
        matrix = np.zeros((points.size, collocation.size))
        matrix[:, collocation.columns[name]] = collocation.bases[name].matrix(local)
        return matrix

    def arguments(self) -> dict[str, np.ndarray]:
        """Where each unknown function is evaluated, but for the rim, whose corners may be singular."""
        inputs, found = self.system.inputs, dict[str, list[np.ndarray]]()
        domain = inputs.case.domain
        for points, residual in zip(inputs.points, self.state[1]):
            inner = np.all(abs((points.array - domain.lower) / domain.widths - 0.5) < 0.45, axis=1)
            for call in residual.calls:
                found.setdefault(call.name, []).append(np.array(call.arguments)[:, inner | ~inner.any()])
        return {name: np.hstack(arguments) for name, arguments in found.items()}

    def law_change(self, law: Law) -> np.ndarray:
        """∂residual/∂θ for the features of `law`. A tangent's `responses` to it are −G ψ."""
        collocation = self.system.collocation
        change = np.zeros((collocation.height, len(law.theta)), order="F")
        for rows, residual in zip(collocation.rows, self.state[1]):
            if residual.calls or residual.by_constant:
                change[rows.span] = residual.law_change(law)
        return change

    def input_change(self) -> np.ndarray:
        """∂residual/∂c. A tangent's `responses` to it are ∂coefficients/∂c = G R."""
        collocation, inputs = self.system.collocation, self.system.inputs
        change = np.zeros((collocation.height, inputs.rank), order="F")
        for rows, residual, spreads in zip(collocation.rows, self.state[1], inputs.spreads):
            for name, (span, spread) in spreads.items():
                change[rows.span, span] += (spread.T * residual.slopes[name]).T
        return change

    def unmet(self) -> float:
        """The share of the equations that a least-squares solution leaves unmet, as when there is none."""
        if not self.tangent or self.tangent.is_square:
            return 0.0
        at_zero = self.system.residuals(np.zeros_like(self.coefficients))[0]
        left, whole = (np.linalg.norm(self.tangent.weights * r) for r in (self.state[0], at_zero))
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
