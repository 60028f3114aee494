"""The equations along states that stay as they are."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from kpde.errors import InputError
from kpde.fitting.noise import NoiseModel
from kpde.fitting.transcriptions.base import EquationRows, SmoothedData
from kpde.fitting.transcriptions.elements.grid import MeshedRecords
from kpde.fitting.transcriptions.elements.objective import ElementObjective, row_weights
from kpde.law import Law
from kpde.library.base import Regressor
from kpde.library.table import Table
from kpde.numerics.noise import FEWEST
from kpde.numerics.regression import FOLDS
from kpde.spaces.elements import POINTS

_ROWS = 4000
"""Of a learner's table. More add time and no accuracy."""


@dataclass(frozen=True, eq=False)
class SmoothedRecords(SmoothedData):
    grid: MeshedRecords
    states: np.ndarray
    noise: NoiseModel

    def tables(self, law: Law) -> list[Table]:
        """Each record is a pair, and a single one is cut into a few."""
        problem, mesh, equations = self.grid.records.system.problem, self.grid.mesh, self.grid.equations
        pairs = mesh.record if len(mesh.records) > 1 else np.arange(len(mesh)) * FOLDS // len(mesh)
        with_past, runs = ~self.grid.without_past(law).T, np.arange(len(mesh.records))
        lines = [
            (residual, np.repeat(1.0 * counted, POINTS), np.repeat(pairs, POINTS))
            for residual, counted in zip(equations.residuals(self.states, law), with_past)
        ]
        lines += [(residual, np.ones(len(runs)), runs) for residual in equations.starts(self.states, law)]
        ends = {0: (self.grid.records.ends.min(), self.grid.records.ends.max())}
        return [Table.of(problem, name, law, lines, ends).thinned(_ROWS) for name in problem.unknowns]

    def regressors(self, law: Law) -> Iterable[Regressor]:
        """The objective under a loose penalty, which averages the noise out of the derivatives."""
        constants = law.only_constants()
        # In an implicit equation only a law can say how much a residual moves the states.
        law = constants if self._is_explicit(constants) else law
        weights = row_weights(self.grid, self.states, law, self.noise, penalty=3.0)
        share = min(4 * FEWEST / self.grid.records.longest, 1.0)
        objective = ElementObjective(self.grid, law, weights, exact=False, width=400)
        return objective.regressors(self.states, self.noise, None, share)

    def equation_rows(self, law: Law, columns: Law, rough: bool = False) -> list[EquationRows]:
        """Each residual is measured against the change of its own field in one element."""
        mesh, records, found = self.grid.mesh, self.grid.records, []
        runs, times = np.repeat(records.runs[mesh.record], POINTS), np.repeat(mesh.right, POINTS)
        residuals, with_past = self.grid.equations.residuals(self.states, law), ~self.grid.without_past(law)
        for residual, k, counted in zip(residuals, records.system.owners, with_past.T):
            weights = mesh.unit ** mesh.orders[k] * (counted / counted.mean() ** 0.5 if counted.any() else 1)
            weights = np.repeat(weights, POINTS)[:, None]
            rows = weights * np.column_stack([residual.law_change(columns), -residual.value])
            found.append(EquationRows(rows, runs, times, len(mesh)))
        return found

    def _is_explicit(self, constants: Law) -> bool:
        """Whether each equation keeps its highest derivative when the unknown functions are zero.

        One that does not needs a known side that varies, or a constant function would satisfy it.
        """
        system, explicit = self.grid.records.system, True
        residuals = self.grid.equations.residuals(self.states, constants)
        for site, residual, k in zip(system.equations, residuals, system.owners):
            slots = (slot for name, slot in site.variables.items() if np.any(residual.slopes.get(name, 0.0)))
            if any(system.fields[slot.field] == k and slot.orders[0] >= system.orders[k] for slot in slots):
                continue
            explicit = False
            if len(residual.calls) == 1 and np.ptp(residual.value / residual.calls[0].multiplier) == 0:
                raise InputError(
                    f"{system.problem.source}: a constant {residual.calls[0].name} satisfies "
                    f"'{site.relation}', whose other side never changes. "
                    "Write the highest derivative outside it: u_t = P(u, f)."
                )
        return explicit
