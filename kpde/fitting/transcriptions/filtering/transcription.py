"""The filter, behind the fit's interface. The states are each run's free starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kpde.fitting.constants.search import Optima, Search
from kpde.fitting.noise import NoiseModel
from kpde.fitting.transcriptions.base import MOST_TRIALS, JointObjective, Report, SmoothedData, Transcription
from kpde.fitting.transcriptions.elements.records import Records
from kpde.fitting.transcriptions.filtering.noise import process_part, sensor_noise, sensor_parts
from kpde.fitting.transcriptions.filtering.objective import InnovationObjective
from kpde.fitting.transcriptions.trajectories.objective import Shots, simulate_runs
from kpde.fitting.transcriptions.trajectories.transcription import Trajectories
from kpde.law import Law
from kpde.library.structure import Structure
from kpde.numerics.minimiser import Minimum
from kpde.numerics.noise import Noise
from kpde.simulation.filter import FilteredSystem, reading_events, vague_prior
from kpde.simulation.runs import Courses

_EXCERPTS = (3000, 12_000)
"""The instants on which a law is first searched for, and those on which it is searched for again."""
_SHORTEST = 50
"""Instants of each run, in an excerpt of many."""
_TOLERANCES = (1e-11, 1e-5)


@dataclass(frozen=True, eq=False)
class Filter(Transcription[np.ndarray]):
    """Its excerpts are the beginnings of the runs.

    Attributes:
        free: The same runs without process noise. They serve the smoothed data, and the first states.
        sensors: The noise model of those, which has what the user has stated.
        lengths: The instants of each run in each excerpt that is left, beginning with the one in use.
    """

    free: Trajectories
    sensors: NoiseModel
    lengths: Sequence[int]
    name = "filter"
    level = top = 0
    gain = 1e-9
    is_global = True

    @classmethod
    def of(cls, records: Records, noise: NoiseModel) -> Self:
        free = Trajectories.of(records, noise)
        runs, longest, _ = free.shots.places.shape
        lengths = dict.fromkeys(max(instants // runs, _SHORTEST) for instants in _EXCERPTS)
        return cls(
            free, noise.as_stated(), [*(length for length in lengths if 1.5 * length < longest), longest]
        )

    @property
    def records(self) -> Records:
        return self.free.records

    @property
    def is_whole(self) -> bool:
        return len(self.lengths) == 1

    @property
    def searches_further(self) -> bool:
        return not self.is_whole and self.lengths[1] * len(self.records.ends) <= 1.5 * _EXCERPTS[-1]

    @property
    def trials(self) -> int:
        return MOST_TRIALS // 2

    def smoothed(self, noise: NoiseModel) -> SmoothedData:
        return self.free.smoothed(self.sensors)

    def explored(self, first: Structure, noise: NoiseModel) -> tuple[Self, Optima | None]:
        """Nudged runs stand in for the filter, at a small part of its cost."""
        optima = Search(self.records, self.sensors, first).optima(shoot=False)
        return replace(self, free=replace(self.free, starts=optima.starts if optima else ())), optima

    def with_variances(self, structure: Structure) -> Structure:
        stated = (self.records.system.problem.process_noise or {}).items()
        kinds = [(name, kind == "proportional") for name, kind in stated if isinstance(kind, str)]
        return self.with_disturbances(structure, kinds)

    def with_disturbances(self, structure: Structure, kinds: Sequence[tuple[str, bool]]) -> Structure:
        """With the sensors' variances, and one for each field and whether its noise is proportional."""
        levels = self.free.shots.accuracy.levels
        parts = [process_part(self.records, self.sensors, name, levels[name], kind) for name, kind in kinds]
        return replace(structure, constants=(*structure.constants, *parts, *sensor_parts(self.sensors)))

    def initial(self, law: Law, noise: NoiseModel, draw: int = 0) -> tuple[Self, np.ndarray]:
        return self, self.free.initial(law, noise, draw)[1]

    def objective(self, states: np.ndarray, law: Law, noise: NoiseModel) -> InnovationObjective:
        observations, whole = noise.observations, self.free.shots
        places = whole.places[:, : self.lengths[0]]
        responses, precisions = self.sensors.pooled_readings()
        used = (places >= 0) & (noise.usable & ~observations.absent & (precisions > 0))[places]
        responses, precisions = np.nan_to_num(responses)[places], np.where(used, precisions[places], 0.0)
        weights = np.zeros(len(observations.values))
        weights[places[used]] = noise.weights(noise.smoothed)[places[used]]

        problem, sizes = observations.problem, {**whole.accuracy.levels, **noise.sizes}
        prior, runs = vague_prior(problem, sizes, self.records.step), []
        for run, values, each in zip(whole.runs.items, responses, precisions):
            times = run.times[: self.lengths[0]]
            readings = reading_events(
                problem, times, observations.names, values[: len(times)], each[: len(times)]
            )
            runs.append(replace(run, end=times.max(initial=run.start), times=times, series=[prior, readings]))
        tolerance = float(np.clip(1e-4 * min(map(noise.level, noise.fields)), *_TOLERANCES))
        shots = Shots(observations, Courses(runs), places, replace(whole.accuracy, tolerance=tolerance))
        spreads = np.array([noise.spreads[name] for name in observations.names])
        return InnovationObjective(shots, law, responses, precisions, weights, spreads)

    def adapted(
        self, objective: JointObjective[np.ndarray], minimum: Minimum[np.ndarray], noise: NoiseModel
    ) -> tuple[Self, np.ndarray]:
        return self, minimum.states

    def enlarged(self, states: np.ndarray, law: Law, noise: NoiseModel) -> tuple[Self, np.ndarray]:
        return replace(self, lengths=self.lengths[1:]), states

    def solve_error(self, laws: Sequence[Law], noise: NoiseModel, to_beat: float = np.inf) -> float:
        return self.free.elements.solve_error(laws, self.sensors, to_beat)

    def sensor_noise(self, law: Law, noise: NoiseModel) -> dict[str, Noise]:
        return sensor_noise(self.sensors, law)

    def arguments(self, states: np.ndarray, law: Law) -> dict[str, np.ndarray]:
        if not self.records.system.problem.unknowns:
            return {}
        return self.objective(states, law, self.sensors).filtered(states).arguments

    def hidden_values(self, states: np.ndarray, law: Law) -> list[dict[str, np.ndarray]]:
        """Each is estimated from the readings up to its time."""
        problem, pairs = self.records.system.problem, self.records.observations.pairs
        if not problem.hidden:
            return [{} for _ in pairs]
        shots, runs = self.objective(states, law, self.sensors).shots, []
        asked = [{name: pair.fields[name].points.columns[0] for name in problem.hidden} for pair in pairs]
        for run, whole, columns in zip(shots.runs.items, self.free.shots.runs.items, asked):
            times = np.unique(np.concatenate([run.times, *columns.values()]).clip(run.start, whole.end))
            runs.append(replace(run, end=whole.end, times=times))
        paths = simulate_runs(
            problem, law, Courses(runs), states, shots.accuracy, problem.hidden, FilteredSystem
        )
        return [
            {
                name: np.interp(t, run.times, path[: len(run.times), k])
                for k, (name, t) in enumerate(columns.items())
            }
            for columns, run, path in zip(asked, runs, paths.values)
        ]

    def report(self, states: np.ndarray | None) -> Report:
        return replace(self.free.report(None), settings={"solver": {"space": "filter"}})
