"""Where the readings of some records lie on a mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from kpde.fitting.transcriptions.elements.equations import Equations, as_felt, with_inputs
from kpde.fitting.transcriptions.elements.records import Records
from kpde.law import Law
from kpde.spaces.elements import TimeMesh


class MeshedRecords:
    """Records on one mesh.

    It has edges at the jumps of their inputs as `law` delays them, if one is given.
    """

    def __init__(self, records: Records, mesh: TimeMesh, law: Law | None = None) -> None:
        self.records, self.mesh, self.law = records, mesh, law
        self.equations = Equations(records.system, mesh, records.signals)
        self.rows = {k: readings.every for k, readings in records.readings.items()}
        self._spans = records.spans()
        self._located = {
            k: list(map(np.concatenate, zip(*(mesh.reading(r, k, t) for r, t in enumerate(readings.times)))))
            for k, readings in records.readings.items()
        }
        self._matrices: dict[tuple[int, ...], csr_array] = {}

    def aligned(self, law: Law, tolerance: float = 0.0) -> "MeshedRecords":
        """With its edges moved to this law's lags, unless those are within this share of an element."""
        system, mesh, old = self.records.system, self.mesh, self.law
        lags = [slot.lag for name, slot in system.problem.delays.items() if name not in system.feedback]
        shifts = [abs(law.lag(lag) - (old.lag(lag) if old else 0.0)) for lag in lags]
        if max(shifts, default=0.0) <= tolerance * np.median(mesh.widths):
            return self
        records, units = [], []
        for r, signals in enumerate(self.records.signals):
            breaks = [
                signal.breaks
                for signal in (as_felt(system.problem, signals, old) if old else signals).values()
            ]
            edges = mesh.edges(r)
            kept = ~np.isin(edges, np.concatenate(breaks))
            kept[[0, -1]] = True
            records.append(with_inputs(edges[kept], as_felt(system.problem, signals, law)))
            units.append(np.interp(records[-1][:-1], edges[:-1], mesh.unit[mesh.records[r]]))
        moved = replace(TimeMesh.of(mesh.orders, records), unit=np.concatenate(units))
        return MeshedRecords(self.records, moved, law)

    def without_past(self, law: Law) -> np.ndarray:
        """For each (element, equation), whether a delayed field lies before a start that the data gives.

        A record may begin at any time, so that past is unknown.
        """
        system, mesh = self.records.system, self.mesh
        feedback = system.feedback if len(system.known) < len(system.conditions) else {}
        lags = [
            max((law.lag(slot.lag) for name, slot in feedback.items() if name in site.inputs), default=0.0)
            for site in system.equations
        ]
        return (mesh.left - self.records.ends[mesh.record, 0])[:, None] < np.where(lags, lags, -np.inf)

    def records_of(self, field: int) -> np.ndarray:
        """The record of each of a field's readings."""
        return self.mesh.record[self._located[field][0]]

    def matrix(self, fields: Sequence[int]) -> csr_array:
        """What takes the coefficients of these fields to their readings, one field after another."""
        if (key := tuple(fields)) not in self._matrices:
            mesh = self.equations.narrowed(fields)
            located = [
                (j, self._located[k][0], self._located[k][1])
                for j, k in enumerate(fields)
                if k in self._located
            ]
            columns = [mesh.index[element, :1] + mesh.columns[j] for j, element, _ in located]
            lengths = np.concatenate([[0], *(np.full(*index.shape) for index in columns)])
            entries = np.concatenate([[], *(weights.ravel() for *_, weights in located)])
            indices = np.concatenate([np.empty(0, int), *(index.ravel() for index in columns)])
            self._matrices[key] = csr_array(
                (entries, indices, np.cumsum(lengths)), (len(lengths) - 1, mesh.size)
            )
        return self._matrices[key]

    def fitted(self, states: np.ndarray) -> dict[int, np.ndarray]:
        """The states at each field's readings."""
        values = self.matrix(range(len(self.mesh.orders))) @ states
        return {k: values[span] for k, span in self._spans.items()}

    def predicted(self, states: np.ndarray) -> np.ndarray:
        """The same for the table of observations."""
        return self.column(self.fitted(states))

    def column(self, fields: Mapping[int, np.ndarray], elsewhere: float = np.nan) -> np.ndarray:
        """From a value for each of each field's readings, to one for each row of the observations."""
        column = np.full(len(self.records.observations.values), elsewhere)
        for k, values in fields.items():
            column[self.rows[k]] = values
        return column
