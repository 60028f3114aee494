"""Where the readings of some records lie on a mesh."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from kpde.fitting.transcriptions.elements.records import Records
from kpde.solvers.marching.equations import Equations
from kpde.spaces.elements import TimeMesh


class MeshedRecords:
    """Records on one mesh."""

    def __init__(self, records: Records, mesh: TimeMesh) -> None:
        self.records, self.mesh = records, mesh
        self.equations = Equations(records.system, mesh, records.signals)
        self.rows = {k: own.every for k, own in records.readings.items()}
        self.readings = {k: records.observations.values[rows] for k, rows in self.rows.items()}
        self._spans = records.spans()
        self._located = {
            k: list(map(np.concatenate, zip(*(mesh.reading(r, k, t) for r, t in enumerate(own.times)))))
            for k, own in records.readings.items()
        }
        self._matrices: dict[tuple[int, ...], csr_array] = {}

    def matrix(self, fields: Sequence[int]) -> csr_array:
        """What takes the coefficients of these fields to their readings, one field after another."""
        if (key := tuple(fields)) not in self._matrices:
            mesh = self.equations.narrowed(fields)
            own = [
                (j, self._located[k][0], self._located[k][1])
                for j, k in enumerate(fields)
                if k in self._located
            ]
            columns = [mesh.index[element, :1] + mesh.columns[j] for j, element, _ in own]
            lengths = np.concatenate([[0], *(np.full(*index.shape) for index in columns)])
            entries = np.concatenate([[], *(weights.ravel() for *_, weights in own)])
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
        predicted = np.full(len(self.records.observations.values), np.nan)
        for k, values in self.fitted(states).items():
            predicted[self.rows[k]] = values
        return predicted
