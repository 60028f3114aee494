"""The objective on elements: ‖(readings − states) / σ‖² + ‖penalty · equations(states, θ)‖².

A penalty w lets each field drift from its equation by 1/w of its noise in one element. That is a model of
smooth error in the law, so it has an evidence.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from kpde.fitting.noise import Misfit, NoiseModel
from kpde.fitting.observations import Portion
from kpde.fitting.transcriptions.base import JointObjective
from kpde.fitting.transcriptions.elements.banded import Banded, RowResiduals, RowWeights
from kpde.fitting.transcriptions.elements.grid import MeshedRecords
from kpde.fitting.transcriptions.elements.regressor import PRECISION, WORK, ElementRegressor
from kpde.law import Law
from kpde.numerics.linalg import rms
from kpde.numerics.minimiser import Minimum
from kpde.numerics.noise import Noise
from kpde.problem.holes import coupled_functions
from kpde.spaces.elements import POINTS

_UNSEEN = 300.0
"""The least penalty on the equation of a field that has no readings. Its drift would otherwise stand in for
the other fields' laws."""


def row_weights(
    grid: MeshedRecords, states: np.ndarray, law: Law, noise: NoiseModel, penalty: float
) -> RowWeights:
    """An equation's variance in an element is Σₖ (∂equation/∂uₖ · σₖ / penalty)², plus its inputs' noise."""
    system, equations, mesh = grid.records.system, grid.equations, grid.mesh
    values = [mesh.values(states, k, 0) for k in range(len(mesh.orders))]
    # A field without readings takes the others' relative noise, as a unit for its drift.
    typical = float(np.mean([noise.level(readings.name) for readings in grid.records.readings.values()]))
    sizes = np.empty((len(values), len(mesh)))
    for k, of_field in enumerate(values):
        seen = grid.records.readings.get(k)
        field = noise.fields[seen.name] if seen else Noise(typical * (rms(of_field) or 1.0))
        sizes[k] = np.sqrt(np.mean(field.deviations(of_field) ** 2, axis=1))
        if seen:
            sizes[k] *= noise.run_scales(seen.name)[grid.records.runs[mesh.record]]
    residuals, starts = equations.residuals(states, law), equations.starts(states, law)
    drifts = equations.squares(system.equations, residuals, sizes) / penalty**2

    # A field that is noisier than the equation's own counts only as far as the penalty is tight. Loose, it
    # would excuse the others' errors. Tight, the rows would outweigh the digits of its readings without it.
    levels = np.array([rms(size) / (rms(of_field) or 1.0) for size, of_field in zip(sizes, values)])
    kept = np.minimum((max(penalty / 3, 1) ** 2 * levels[system.owners, None] / levels) ** 2, 1)
    noisier = np.where(kept < 1, drifts * kept, 0.0)
    drifts = np.where(kept < 1, 0.0, drifts)
    drifts[:, range(len(levels)), system.owners] += noisier.sum(axis=2)
    drifts[:, [k not in grid.rows for k in system.owners]] *= min(penalty / _UNSEEN, 1) ** 2

    variances = drifts.sum(axis=2) + equations.densities(residuals) / mesh.widths[:, None] + 1e-300
    if (early := grid.without_past(law)).any():  # There a field may drift by its spread in each element.
        spreads = np.outer([np.std(of_field) for of_field in values], np.ones(len(mesh)))
        variances += early * equations.scales(system.equations, residuals, spreads) ** 2
    readings = noise.weights(grid.predicted(states))
    return RowWeights(
        {k: readings[rows] for k, rows in grid.rows.items()},
        variances**-0.5,
        penalty / equations.scales(system.known, starts, sizes)
        if starts
        else np.ones((len(mesh.records), 0)),
        sizes,
        drifts / variances[:, :, None],
        {k: noise.responses[rows] for k, rows in grid.rows.items()},
    )


class ElementObjective(JointObjective[np.ndarray]):
    """`exact` says that the penalty is at its top, and `width` how many terms a regression may have."""

    def __init__(
        self, grid: MeshedRecords, law: Law, row_weights: RowWeights, exact: bool, width: int
    ) -> None:
        self.grid, self.law, self.row_weights, self._exact, self._width = grid, law, row_weights, exact, width
        self.weights = grid.column(row_weights.readings, 0.0)
        self._last: tuple[np.ndarray, RowResiduals] | None = None

    def with_law(self, law: Law) -> Self:
        return type(self)(self.grid, law, self.row_weights, self._exact, self._width)

    def residuals(self, states: np.ndarray, theta: np.ndarray) -> RowResiduals:
        law = self._last[1].law if self._last else self.law
        if not np.array_equal(theta, law.theta):
            law = law.with_theta(theta)
        if not (self._last and self._last[0] is states and self._last[1].law is law):
            self._last = states, RowResiduals.of(self.grid, self.row_weights, states, law)
        return self._last[1]

    def cost(self, states: np.ndarray, theta: np.ndarray) -> float:
        return float(np.sum(self.residuals(states, theta).vector ** 2))

    def linearise(self, states: np.ndarray, theta: np.ndarray, only: Sequence[int] | None = None) -> Banded:
        return Banded(self.grid, self.row_weights, states, self.residuals(states, theta), only)

    def misfit(self, minimum: Minimum[np.ndarray]) -> Misfit:
        """The equations' drift scales with the noise too, so each field has its share of their rows."""
        assert isinstance(minimum.linear, Banded)
        records, weights = self.grid.records, self.row_weights
        point = self.residuals(minimum.states, minimum.theta)
        of_readings, of_equations = minimum.linear.freedoms()
        unseen = np.delete(weights.shares, list(records.readings), axis=2).sum(axis=2) / len(records.readings)
        squares, freedom = {}, {}
        for k, span in records.spans().items():
            name, share = records.readings[k].name, weights.shares[:, :, k] + unseen
            kinds = (
                (np.count_nonzero(weights.readings[k]), of_readings[:, span].sum(axis=1)),
                (POINTS * share.sum(), (share * of_equations).sum(axis=(1, 2))),
            )
            freedom[name] = max(sum(n * left / (left + taken + 1e-300) for n, (left, taken) in kinds), 1e-6)
            squares[name] = np.sum(point.readings[k] ** 2) + np.sum(
                share * np.sum(point.equations**2, axis=2)
            )
        occam = minimum.linear.occam()
        rest = (minimum.cost - sum(squares.values())) / 2 + occam
        return Misfit(self.grid.predicted(minimum.states), squares, freedom, PRECISION, rest, occam=occam)

    def regressors(
        self, states: np.ndarray, noise: NoiseModel, misfit: Misfit | None, share: float
    ) -> Iterator[ElementRegressor]:
        """Without a `misfit` the states are only smoothed. Then, and in a large system, each equation is
        taken by itself with the other fields given."""
        records, whole = self.grid.records, None
        problem = records.system.problem
        unseen = len(records.readings) < len(problem.solution)
        together = (
            unseen or records.system.feedback or (misfit is not None and self.grid.mesh.size < WORK / 1000)
        )
        for names in coupled_functions(problem):
            lines = [
                e for e, line in enumerate(problem.equations) if any(c.name in names for c in line.calls)
            ]
            if lines and not together:
                linear = self.linearise(states, self.law.theta, lines)
            else:
                linear = whole = whole or self.linearise(states, self.law.theta)
            if np.isfinite(linear.undamped).all():
                yield ElementRegressor(
                    linear, names, noise, share, misfit is not None, self._exact, self._width
                )

    def rows(self, states: np.ndarray, portion: Portion) -> np.ndarray:
        """Only the records that the portion reaches are linearised, and only as far as it does."""
        records, mesh, weights = self.grid.records, self.grid.mesh, self.row_weights
        elements = np.flatnonzero(portion.holds(records.runs[mesh.record], np.nextafter(mesh.left, np.inf)))
        if not len(elements):
            return np.zeros((1, len(self.law.theta) + 1))
        sources, numbers = np.unique(mesh.record[elements], return_inverse=True)
        firsts = mesh.left[elements[np.searchsorted(numbers, range(len(sources)))]]
        pieces = [(r, first, min(records.ends[r, 1], portion.until)) for r, first in zip(sources, firsts)]
        cut = replace(
            mesh,
            left=mesh.left[elements],
            right=mesh.right[elements],
            record=numbers,
            unit=mesh.unit[elements],
        )
        grid = MeshedRecords(records.stretches(pieces), cut)
        responses = self.grid.column(weights.responses)
        cut_weights = RowWeights(
            {k: self.weights[rows] for k, rows in grid.rows.items()},
            weights.equations[elements] * np.where(grid.without_past(self.law), 1e-6, 1.0),
            weights.conditions[sources, : len(grid.records.system.known)],
            weights.sizes[:, elements],
            weights.shares[elements],
            {k: responses[rows] for k, rows in grid.rows.items()},
        )
        kept = np.empty(cut.size)
        kept[cut.index] = states[mesh.index[elements]]
        return Banded(grid, cut_weights, kept, RowResiduals.of(grid, cut_weights, kept, self.law)).rows(0.0)
