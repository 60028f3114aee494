"""The objective on elements, linearised. Its normal matrix in the states is banded.

With J = [J_c J_θ] the weighted Jacobian and r the weighted residuals, the states are eliminated by the
projection I − J_c (J_cᵀ J_c + damping)⁻¹ J_cᵀ, applied to [J_θ r]. That costs time and memory in proportion
to the records' length. A delayed field adds entries a lag away, and the matrix is then only sparse.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array, dia_array

from kpde.budget import checkpoint
from kpde.fitting.transcriptions.elements.grid import MeshedRecords
from kpde.law import Law
from kpde.law.sites import Residual
from kpde.numerics.cholesky import BandedCholesky, SparseCholesky
from kpde.numerics.linalg import r_factor
from kpde.spaces.elements import POINTS, QUADRATURE

_PROBES = 8
"""Random pulls, which give a field's degrees of freedom to within a few percent."""


@dataclass(frozen=True, eq=False)
class RowWeights:
    """Of each field's `readings`, of the `equations` (elements, equations) and of the known `conditions`.

    `sizes` (fields, elements) is each field's noise along the mesh, in which its steps are damped.
    `shares` (elements, equations, fields) of an equation's variance come from each field's noise.
    `responses` are what the weighted readings of each field are to equal.
    """

    readings: Mapping[int, np.ndarray]
    equations: np.ndarray
    conditions: np.ndarray
    sizes: np.ndarray
    shares: np.ndarray
    responses: Mapping[int, np.ndarray]

    @cached_property
    def points(self) -> np.ndarray:
        """The equations' weights at each collocation point, with those of the quadrature."""
        return self.equations[:, :, None] * np.sqrt(QUADRATURE)


@dataclass(frozen=True, eq=False)
class RowResiduals:
    """The residuals at one point, and their weighted values."""

    law: Law
    residuals: list[Residual]
    starts: list[Residual]
    readings: dict[int, np.ndarray]
    equations: np.ndarray
    conditions: np.ndarray

    @classmethod
    def of(cls, grid: MeshedRecords, weights: RowWeights, states: np.ndarray, law: Law) -> "RowResiduals":
        residuals, starts = grid.equations.residuals(states, law), grid.equations.starts(states, law)
        return cls(
            law,
            residuals,
            starts,
            {
                k: weights.readings[k] * (values - weights.responses[k])
                for k, values in grid.fitted(states).items()
            },
            weights.points * np.stack([r.value.reshape(-1, POINTS) for r in residuals], axis=1),
            weights.conditions * np.reshape([r.value for r in starts], weights.conditions.T.shape).T,
        )

    @property
    def vector(self) -> np.ndarray:
        return np.concatenate([*self.readings.values(), self.equations.ravel(), self.conditions.ravel()])


class Banded:
    """The objective at one point. Given some equations, `only` they count, and only their own fields move.

    Its columns are the parameters of `features`, or else of the law.
    """

    def __init__(
        self,
        grid: MeshedRecords,
        weights: RowWeights,
        states: np.ndarray,
        point: RowResiduals,
        only: Sequence[int] | None = None,
        features: Law | None = None,
    ) -> None:
        self.grid, self.weights, self._at, self.point = grid, weights, states, point
        self._features = features or point.law
        equations, system = grid.equations, grid.records.system
        self.lines = list(range(len(system.equations)) if only is None else only)
        self.fields = sorted(system.owners[e] for e in self.lines)
        self.mesh = mesh = grid.mesh if only is None else equations.narrowed(self.fields)
        self.residuals = [point.residuals[e] for e in self.lines]
        self.starts = point.starts if only is None else []
        self._points = weights.points[:, self.lines].reshape(len(mesh), -1, 1)
        self._firsts = weights.conditions[:, : len(self.starts), None]
        moving = None if only is None else self.fields
        self._blocks = self._points * equations.jacobian(
            [system.equations[e] for e in self.lines], self.residuals, moving
        )
        self._feedback: csr_array | None = None
        if system.feedback:
            assert only is None
            self._feedback = csr_array(
                equations.feedback_jacobian(self.residuals, point.law) * self._points.reshape(-1, 1)
            )
        self._pinned = self._firsts * (
            equations.jacobian(system.known, self.starts) if self.starts else self._blocks[:1, :0]
        )
        self._seen = [k for k in self.fields if k in weights.readings]
        self._weights = np.concatenate([[], *(weights.readings[k] for k in self._seen)])[:, None]
        self._matrix = grid.matrix(self.fields)
        self._damping, self._moves = -1.0, np.empty(0)
        self._factor: BandedCholesky | SparseCholesky

    @cached_property
    def _normal(self) -> np.ndarray:
        """The lower band, with a row for each column of the matrix."""
        mesh, blocks = self.mesh, self._blocks
        width = blocks.shape[2]
        padded = np.zeros((len(mesh), width, 2 * width + 1))
        local = padded.reshape(len(mesh), -1)[:, : 2 * width * width].reshape(len(mesh), width, -1)[
            :, :, :width
        ]
        local[:] = blocks.transpose(0, 2, 1) @ blocks
        local[self.grid.equations.firsts] += self._pinned.transpose(0, 2, 1) @ self._pinned
        band = np.zeros((mesh.size, width))
        band[mesh.index[:, : mesh.stride]] = padded[:, : mesh.stride, :width]
        band[mesh.index[:, mesh.stride :]] += padded[:, mesh.stride :, :width]
        matrix, start = self._matrix, 0
        for k in self._seen:
            weights = self.weights.readings[k]
            span = slice(matrix.indptr[start], matrix.indptr[start := start + len(weights)])
            entries, index = (
                matrix.data[span].reshape(len(weights), -1) * weights[:, None],
                matrix.indices[span].reshape(len(weights), -1),
            )
            a, b = np.tril_indices(index.shape[1])
            np.add.at(
                band.ravel(),
                (index[:, b] * (width - 1) + index[:, a]).ravel(),
                (entries[:, a] * entries[:, b]).ravel(),
            )
        return band

    def _with_feedback(self, band: np.ndarray, feedback: csr_array) -> csc_array:
        """The whole normal matrix for the Jacobian B + D of equations with delayed fields, from
        that for B."""
        rows, width = self._points.size, self._blocks.shape[2]
        columns = np.repeat(self.mesh.index, self._blocks.shape[1], axis=0).ravel()
        blocks = csr_array((self._blocks.ravel(), columns, width * np.arange(rows + 1)), feedback.shape)
        lower = dia_array(
            (band.T * np.r_[0.5, np.ones(width - 1)][:, None], -np.arange(width)), (len(band),) * 2
        )
        half = lower + blocks.T @ feedback
        return csc_array(half + half.T + feedback.T @ feedback)

    @cached_property
    def _units(self) -> np.ndarray:
        """What counts as a large step in each coefficient: a few times the noise."""
        mesh, units = self.mesh, np.ones(self.mesh.size)
        for j, k in enumerate(self.fields):
            m = mesh.orders[j]
            orders = np.r_[:m, np.zeros(POINTS - m), :m]
            units[mesh.index[:, mesh.columns[j]]] = (
                2 * self.weights.sizes[k][:, None] / mesh.unit[:, None] ** orders
            )
        return units

    def _factorise(self, damping: float) -> None:
        if damping != self._damping:
            checkpoint()
            band = self._normal.copy()
            # The floor keeps a start that no reading fixes, and rounding, from making the matrix singular.
            band[:, 0] += (damping + 1e-9) / self._units**2 + 1e-15 * band[:, 0]
            self._factor = (
                BandedCholesky(band)
                if self._feedback is None
                else SparseCholesky(self._with_feedback(band, self._feedback))
            )
            self._damping = damping

    def _solve(
        self, readings: np.ndarray | None, equations: np.ndarray, conditions: np.ndarray
    ) -> np.ndarray:
        """The change in the states that best cancels each column. `readings` has only the last ones."""
        mesh, count = self.mesh, equations.shape[2]
        local = self._blocks.transpose(0, 2, 1) @ equations
        local[self.grid.equations.firsts] += self._pinned.transpose(0, 2, 1) @ conditions
        gradient = np.zeros((mesh.size, count), order="F")
        gradient[mesh.index[:, : mesh.stride]] = local[:, : mesh.stride]
        gradient[mesh.index[:, mesh.stride :]] += local[:, mesh.stride :]
        if self._feedback is not None:
            gradient += self._feedback.T @ equations.reshape(-1, count)
        if readings is not None:
            gradient[:, -readings.shape[1] :] += self._matrix.T @ (self._weights * readings)
        return -self._factor.solve(gradient)

    def _left(
        self, readings: np.ndarray | None, equations: np.ndarray, conditions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residuals that are left after that change, and the change."""
        moves = np.ascontiguousarray(self._solve(readings, equations, conditions))
        rows = self._moved(moves, equations, conditions)
        if readings is not None:
            rows[: len(readings), -readings.shape[1] :] += readings
        return rows, moves

    def _moved(self, moves: np.ndarray, equations: np.ndarray, conditions: np.ndarray) -> np.ndarray:
        local, count = moves[self.mesh.index], moves.shape[1]
        rows = [
            self._weights * (self._matrix @ moves),
            (equations + self._blocks @ local).reshape(-1, count),
            (conditions + self._pinned @ local[self.grid.equations.firsts]).reshape(-1, count),
        ]
        if self._feedback is not None:
            rows[1] += self._feedback @ moves
        if self._damping:
            rows.append(self._damping**0.5 * moves / self._units[:, None])
        return np.vstack(rows)

    def _weighted(self, changes: Sequence[np.ndarray | None], count: int) -> tuple[np.ndarray, np.ndarray]:
        """Changes (points, count) in each equation and then in each condition, as rows."""
        equations = np.zeros((len(self.mesh), len(self.lines), POINTS, count))
        conditions = np.zeros((*self._firsts.shape[:2], count))
        for k, change in enumerate(changes):
            if change is not None and k < len(self.lines):
                equations[:, k] = change.reshape(len(self.mesh), POINTS, count)
            elif change is not None:
                conditions[:, k - len(self.lines)] = change
        return self._points * equations.reshape(len(self.mesh), -1, count), self._firsts * conditions

    def project(self, changes: Sequence[np.ndarray | None]) -> np.ndarray:
        """What the states cannot absorb of these changes in the `residuals` and the `starts`."""
        self._factorise(0.0)
        return self._left(None, *self._weighted(changes, next(c.shape[1] for c in changes if c is not None)))[
            0
        ]

    @cached_property
    def complement(self) -> np.ndarray:
        """An orthonormal basis of what the states cannot absorb, in the rows of `project`.

        It is spanned by what they leave of a unit change in each reading. Records do not interact, so one
        solve serves a reading of every record, and each record has its own columns.
        """
        self._factorise(0.0)
        mesh, records = self.mesh, np.arange(len(self.mesh.records))
        of_readings = np.concatenate([records[:0], *map(self.grid.records_of, self._seen)])
        of_rows = np.r_[
            of_readings, np.repeat(mesh.record, self._points.shape[1]), np.repeat(records, len(self.starts))
        ]
        changes = np.zeros((len(of_readings), np.bincount(of_readings, minlength=1).max()))
        if not changes.size:
            return np.zeros((len(of_rows), 0))
        for record in records:
            readings = np.flatnonzero(of_readings == record)
            changes[readings, np.arange(len(readings))] = self._weights[readings, 0] > 0
        left = np.nan_to_num(self._left(changes, *self._weighted([], changes.shape[1]))[0])
        basis, count = np.zeros((len(of_rows), len(of_readings))), 0
        for record in records:
            block = left[of_rows == record]
            values, vectors = np.linalg.eigh(block.T @ block)
            kept = values > 1e-9
            basis[of_rows == record, count : count + kept.sum()] = block @ (
                vectors[:, kept] / np.sqrt(values[kept])
            )
            count += kept.sum()
        return basis[:, :count]

    def rows_of(self, line: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows that one of the `residuals` or the `starts` has, and their weights."""
        first, count = len(self._weights), self._points.size
        if line < len(self.lines):
            rows = np.arange(count).reshape(len(self.mesh), -1, POINTS)[:, line].ravel()
            return first + rows, self._points.ravel()[rows]
        rows = np.arange(self._firsts.size).reshape(len(self._firsts), -1)[:, line - len(self.lines)]
        return first + count + rows, self._firsts.ravel()[rows]

    @cached_property
    def undamped(self) -> np.ndarray:
        """[A y] as `rows` gives it, in the same rows as `project`."""
        return self._projected(0.0)

    def _projected(self, damping: float) -> np.ndarray:
        self._factorise(damping)
        rows, self._moves = self._left(*self._columns)
        rows[:, -1] *= -1
        return rows

    @cached_property
    def _columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        law = self._features
        changes = [np.column_stack([r.law_change(law), r.value]) for r in (*self.residuals, *self.starts)]
        readings = np.concatenate([[], *(self.point.readings[k] for k in self._seen)])[:, None]
        return readings, *self._weighted(changes, len(law.theta) + 1)

    def rows(self, damping: float) -> np.ndarray:
        return r_factor(self._projected(damping))

    def states(self, change: np.ndarray, damping: float) -> np.ndarray:
        return self._at + self._moves @ np.r_[change, 1.0]

    def corrected(self, states: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The step that removes the equations' departure from their linear forecast."""
        point = RowResiduals.of(self.grid, self.weights, states, self.point.law.with_theta(theta))
        equations = point.equations.reshape(len(self.mesh), -1, 1)
        readings = np.concatenate([[], *point.readings.values()])[:, None]
        return states + self._solve(readings, equations, point.conditions[:, :, None])[:, 0]

    def _pulls(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Random signs on the rows of the readings, the equations and the conditions."""
        counts = (len(self._weights), self._points.size, self._firsts.size)
        pulls = np.random.default_rng(0).integers(0, 2, (sum(counts), count)) * 2.0 - 1
        readings, equations, conditions = np.split(pulls, np.cumsum(counts)[:-1])
        return (
            readings * (self._weights > 0),
            equations.reshape(len(self.mesh), -1, count),
            conditions.reshape(*self._firsts.shape[:2], count),
        )

    def freedoms(self) -> tuple[np.ndarray, np.ndarray]:
        """Of a random pull on each reading and each (element, equation), the squares that the states
        leave and those that they absorb, along a first axis. Their ratio gives the degrees of freedom,
        as in Hutchinson's (1989) estimate of a trace."""
        self._factorise(0.0)
        readings, equations, conditions = self._pulls(_PROBES)
        counts = (len(self._weights), self._points.size)
        pulls = np.vstack([part.reshape(-1, _PROBES) for part in (readings, equations, conditions)])
        left = self._left(readings, equations, conditions)[0]
        squares = np.stack([np.mean(left**2, axis=1), np.mean((left - pulls) ** 2, axis=1)])
        return squares[:, : counts[0]], squares[:, counts[0] : sum(counts)].reshape(
            2, len(self.mesh), -1, POINTS
        ).sum(axis=3)

    def _moves_with(self, directions: np.ndarray) -> np.ndarray:
        """How the states move with each direction of θ."""
        self._factorise(0.0)
        if not directions.size:
            return np.empty((self.mesh.size, 0))
        changes = [line.law_change(self.point.law) @ directions for line in (*self.residuals, *self.starts)]
        return self._solve(None, *self._weighted(changes, directions.shape[1]))

    def path_changes(self, directions: np.ndarray) -> np.ndarray:
        """How all states move with each direction of θ, then draws whose outer products sum to about their
        covariance."""
        moves, draws = self._moves_with(directions), 4 * _PROBES
        return np.nan_to_num(np.hstack([moves, self._solve(*self._pulls(draws)) / draws**0.5]))

    def start_changes(self, directions: np.ndarray) -> np.ndarray:
        """How the first start moves with each direction of θ, then a square root of its covariance."""
        state, moves = self.mesh.state, self._moves_with(directions)
        covariance = self._factor.solve(np.eye(self.mesh.size, state))[:state]
        sizes = np.sqrt(np.diagonal(covariance))
        values, vectors = np.linalg.eigh(np.nan_to_num(covariance / np.outer(sizes, sizes)))
        root = sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0))
        return np.nan_to_num(np.hstack([moves[:state], root]))

    def occam(self) -> float:
        """The log of the share of the states' prior that the readings rule out: their Occam factor."""
        self._factorise(0.0)
        blocks = self._blocks
        if self._feedback is not None:  # A lag that is shorter than an element reaches into it.
            rows = np.arange(self._points.size).reshape(len(blocks), -1, 1)
            rows, columns = np.broadcast_arrays(rows, self.mesh.index[:, None])
            blocks = blocks + self._feedback[rows.ravel(), columns.ravel()].reshape(blocks.shape)
        of_elements = np.linalg.slogdet(blocks[:, :, self.mesh.state :])[1].sum()
        return float(self._factor.log_determinant / 2 - of_elements - np.log(self._firsts).sum())
