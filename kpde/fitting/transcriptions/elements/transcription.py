"""Collocation on finite elements in time, behind the fit's interface."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kpde.fitting.constants.search import Optima, Search
from kpde.fitting.noise import NoiseModel
from kpde.fitting.transcriptions.base import MOST_TRIALS, JointObjective, Report, Transcription
from kpde.fitting.transcriptions.elements.banded import Banded
from kpde.fitting.transcriptions.elements.grid import MeshedRecords
from kpde.fitting.transcriptions.elements.objective import ElementObjective, row_weights
from kpde.fitting.transcriptions.elements.records import Records
from kpde.fitting.transcriptions.elements.regressor import PRECISION, WORK
from kpde.fitting.transcriptions.elements.smoothed import SmoothedRecords
from kpde.law import Law
from kpde.library.structure import Structure
from kpde.library.table import Table
from kpde.numerics.minimiser import Minimum
from kpde.numerics.noise import Noise
from kpde.problem.holes import holes_of
from kpde.spaces.elements import pieces_for
from kpde.trust import texts
from kpde.trust.signals import coarse_inputs, recognised_jumps

_TIGHTEST = 5
"""Above this level, the normal matrix would lose all its digits."""
_EXCERPTS = (2000, 8000)
"""The readings of a field on which the whole grammar is searched, and those that then judge the leaders."""
_MESH_ERROR = 0.1
"""An element is split if its error is above this share of the noise."""
_MOST_ELEMENTS = 16
"""The mesh stops growing at this many elements to each reading of a field, beyond the first 200."""
_INTERPOLATED = 0.02
"""The noise that states through the readings allow them at first, as a share of their spread."""


@dataclass(frozen=True, eq=False)
class Elements(Transcription[np.ndarray]):
    """The penalty at level k is 0.3 × 10ᵏ. `excerpts[place]` is the one in use, and the last is the whole."""

    excerpts: Sequence[Records]
    place: int
    grid: MeshedRecords
    level: int = 1
    top: int = _TIGHTEST
    name = "elements"

    @classmethod
    def of(cls, records: Records) -> Self:
        smaller = records.without_gaps().excerpt(_EXCERPTS[0]), records.excerpt(_EXCERPTS[1])
        excerpts = list(dict.fromkeys([*smaller, records]))
        return cls(excerpts, 0, _meshed(excerpts[0]))

    @property
    def levels(self) -> range:
        return range(max(self.top + 1, self.level))

    @property
    def trials(self) -> int:
        return min(int(100 * WORK / (self.grid.mesh.size * self.grid.mesh.stride**2)), MOST_TRIALS)

    @property
    def is_whole(self) -> bool:
        return self.place == len(self.excerpts) - 1

    @property
    def searches_further(self) -> bool:
        return not self.is_whole and self.excerpts[self.place + 1].longest <= 2 * _EXCERPTS[1]

    def smoothed(self, noise: NoiseModel) -> SmoothedRecords:
        return SmoothedRecords(self.grid, _first_states(self.grid, noise, 0), noise)

    def explored(self, first: Structure, noise: NoiseModel) -> tuple[Self, Optima | None]:
        return self, Search(self.excerpts[-1], noise, first).optima(shoot=False)

    def initial(self, law: Law, noise: NoiseModel, draw: int = 0) -> tuple[Self, np.ndarray]:
        grid = self.grid.aligned(law)
        return self._on(grid, noise), _first_states(grid, noise, draw)

    def interpolating(self, law: Law, noise: NoiseModel) -> tuple[Self, np.ndarray, NoiseModel]:
        """Where the readings are far apart, what the smoother takes for noise is motion between them."""
        records = self.excerpts[self.place]
        mesh, values = (
            records.first_mesh(0.7),
            np.where(noise.usable, records.observations.values, noise.smoothed),
        )
        noise = replace(noise, fields={name: Noise(_INTERPOLATED * s) for name, s in noise.spreads.items()})
        states = records.first_states(mesh, values, [1.0] * len(mesh.orders))
        return self._on(MeshedRecords(records, mesh), noise).at_level(-2), states, noise

    def at_level(self, level: int) -> Self:
        return replace(self, level=level)

    def loosened(self) -> Self:
        return self.at_level(min(self.level, 1))

    def _on(self, grid: MeshedRecords, noise: NoiseModel) -> Self:
        """The top is the lowest level at which a whole record's drift is nothing beside the noise of its
        mean.

        Nor need an element drift by less than a thousandth of the `PRECISION`, where rounding would show.
        """
        longest = max(span.stop - span.start for span in grid.mesh.records)
        noisiest = max(noise.level(readings.name) for readings in grid.records.readings.values())
        needed = min(20 * longest, 1e3 * max(noisiest / PRECISION, 1))
        return replace(self, grid=grid, top=min(int(np.ceil(np.log10(needed / 0.3))), _TIGHTEST))

    def objective(self, states: np.ndarray, law: Law, noise: NoiseModel) -> ElementObjective:
        weights = row_weights(self.grid, states, law, noise, 0.3 * 10.0**self.level)
        return ElementObjective(self.grid, law, weights, self.exact, 40 if self.place else 400)

    def adapted(
        self, objective: JointObjective[np.ndarray], minimum: Minimum[np.ndarray], noise: NoiseModel
    ) -> tuple[Self, np.ndarray]:
        grid, states, law = self.grid, minimum.states, objective.law.with_theta(minimum.theta)
        if (moved := grid.aligned(law, min(map(noise.level, noise.fields)))) is not grid:
            return self._on(moved, noise), moved.mesh.interpolate(grid.mesh.path(states))
        weights, residuals = (
            self.objective(states, law, noise).row_weights,
            grid.equations.residuals(states, law),
        )
        scales = grid.equations.scales(grid.records.system.equations, residuals, weights.sizes)
        allowed = _MESH_ERROR * np.maximum(scales, 1 / weights.equations)
        pieces = pieces_for(
            np.nan_to_num(grid.equations.defects(states, law, residuals) / allowed).max(axis=1)
        )
        if (pieces == 1).all() or pieces.sum() > 200 + _MOST_ELEMENTS * grid.records.longest:
            return self._on(grid, noise), states
        mesh = grid.mesh.split(pieces)
        return self._on(MeshedRecords(grid.records, mesh, grid.law), noise), mesh.interpolate(
            grid.mesh.path(states)
        )

    def with_conditions(self) -> tuple[Self, int] | None:
        records = self.excerpts[self.place]
        if not (count := len(records.system.known) - len(self.grid.records.system.known)):
            return None
        return replace(self, grid=MeshedRecords(records, self.grid.mesh, self.grid.law)), count * len(
            records.ends
        )

    def enlarged(self, states: np.ndarray, law: Law, noise: NoiseModel) -> tuple[Self, np.ndarray]:
        unseen = [
            float(self.grid.mesh.values(states, k, 0).mean()) for k in range(len(self.grid.mesh.orders))
        ]
        grid = _meshed(self.excerpts[self.place + 1]).aligned(law)
        larger = replace(self, place=self.place + 1, level=1)._on(grid, noise)
        return larger, grid.records.first_states(grid.mesh, noise.smoothed, unseen)

    def solve_error(self, laws: Sequence[Law], noise: NoiseModel, to_beat: float = np.inf) -> float:
        """The root of the least linearised cost under a loose penalty, which chaos does not defeat."""
        states = _first_states(self.grid, noise, 0)
        objective = self.objective(states, laws[0], noise)
        point = objective.residuals(states, laws[0].theta)
        error = np.linalg.norm(
            Banded(self.grid, objective.row_weights, states, point, features=Law()).undamped
        )
        return float(error) if np.isfinite(error) else np.inf

    def arguments(self, states: np.ndarray, law: Law) -> dict[str, np.ndarray]:
        equations = self.grid.equations
        calls = [
            c for r in (*equations.residuals(states, law), *equations.starts(states, law)) for c in r.calls
        ]
        names = self.grid.records.system.problem.unknowns
        return {name: np.hstack([call.arguments for call in calls if call.name == name]) for name in names}

    def hidden_values(self, states: np.ndarray, law: Law) -> list[dict[str, np.ndarray]]:
        records, path = self.grid.records, self.grid.mesh.path(states)
        hidden = {name: k for name, k in records.system.fields.items() if k not in records.readings}
        return [
            {
                name: path(r, k, np.clip(pair.fields[name].points.columns[0], *ends), 0)
                for name, k in hidden.items()
            }
            for r, (pair, ends) in enumerate(zip(records.observations.pairs, records.ends))
        ]

    def tables(self, states: np.ndarray, law: Law, noise: NoiseModel) -> list[Table]:
        return SmoothedRecords(self.grid, states, noise).tables(law)

    def report(self, states: np.ndarray | None) -> Report:
        whole = self.excerpts[-1]
        warnings = list(dict.fromkeys(text for signals in whole.signals for text in coarse_inputs(signals)))
        if states is not None and self.with_conditions():
            warnings.append(texts.FREE_STARTS)
        settings = {"solver": {"space": "elements", "points": [len(self.grid.mesh)]}}
        return Report(
            settings, notes=recognised_jumps(whole.system.problem, whole.signals), warnings=warnings
        )


def _first_states(grid: MeshedRecords, noise: NoiseModel, draw: int) -> np.ndarray:
    typical = float(np.exp(np.mean(np.log(list(noise.sizes.values())))))
    unseen = [(typical, 1.0, 10 * typical)[draw % 3]] * len(grid.mesh.orders)
    return grid.records.first_states(grid.mesh, noise.smoothed, unseen)


def _meshed(records: Records) -> MeshedRecords:
    """Terms are first chosen from free starts, since under a wrong condition a law would imitate a kick.

    Conditions that fix a hidden field, or that have something to learn, cannot be spared.
    """
    problem = records.system.problem
    needed = problem.hidden or any(holes_of(problem, site.relation) for site in records.system.known)
    return MeshedRecords(
        records if needed or not problem.unknowns else records.released(), records.first_mesh()
    )
