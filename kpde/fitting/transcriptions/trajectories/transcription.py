"""Single shooting, behind the fit's interface. The states are each run's free starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kpde.fitting.constants.draws import Draws
from kpde.fitting.constants.search import Optima, Search
from kpde.fitting.noise import NoiseModel
from kpde.fitting.transcriptions.base import MOST_TRIALS, JointObjective, Report, SmoothedData, Transcription
from kpde.fitting.transcriptions.elements.records import Records
from kpde.fitting.transcriptions.elements.transcription import Elements
from kpde.fitting.transcriptions.trajectories.objective import Shots, TrajectoryObjective, simulate_runs
from kpde.fitting.transcriptions.trajectories.runs import limits_of, runs_of, smoothed_starts
from kpde.law import Effects, Law
from kpde.library.structure import Structure
from kpde.numerics.linalg import rms
from kpde.numerics.minimiser import Minimum
from kpde.simulation.runs import Course
from kpde.simulation.simulate import Accuracy, Solutions
from kpde.trust.misfit import FittedPath

_TOLERANCES = (1e-12, 1e-8)
_STEPS = 50_000
"""A solve is given up after so many, and a few more for each reading."""
_NOISY_INPUTS = 0.25
"""At this share of the variance, leaving out the inputs' noise makes a standard error a tenth too small."""
_DRAWN = 200
"""Times at which a smooth curve is drawn."""
_DENSE = 1000
"""With more readings than this in a run, those are enough to draw by."""
_MOST_DRAWN = 24


@dataclass(frozen=True, eq=False)
class Trajectories(Transcription[np.ndarray]):
    """`starts` has a table (runs, free starts) for each optimum of the search.

    `elements` serves the smoothed data. Without a `tolerance`, the solves are far finer than the noise.
    """

    records: Records
    elements: Elements
    shots: Shots
    starts: Sequence[np.ndarray] = ()
    tolerance: float | None = None
    name = "trajectories"
    level = top = 0
    gain = 1e-6
    is_global = True

    @classmethod
    def of(cls, records: Records, noise: NoiseModel) -> Self:
        runs, places = runs_of(records)
        levels = Draws(records.system.problem, noise).levels
        accuracy = Accuracy(_TOLERANCES[1], _STEPS + 20 * places.shape[1], levels, limits_of(noise))
        return cls(records, Elements.of(records), Shots(records.observations, runs, places, accuracy))

    @property
    def is_whole(self) -> bool:
        return True

    @property
    def trials(self) -> int:
        return MOST_TRIALS // 2

    def smoothed(self, noise: NoiseModel) -> SmoothedData:
        return self.elements.smoothed(noise)

    def explored(self, first: Structure, noise: NoiseModel) -> tuple[Transcription, Optima | None]:
        """Elements take over if the runs cannot be shot through, or if the inputs' noise matters, which
        they allow for. They know no events, and are slow with constants by run."""
        search, problem = Search(self.records, noise, first), first.problem
        optima = search.optima(shoot=True)
        if not (optima or problem.events):
            return self.elements, search.optima(shoot=False)
        if optima and optima.input_variance > _NOISY_INPUTS and not (problem.events or problem.per_run):
            return self.elements, optima
        return replace(self, starts=optima.starts if optima else ()), optima

    def near(self, structure: Structure, noise: NoiseModel) -> Self:
        centres = tuple(part for part in structure.constants if not isinstance(part.block, Effects))
        optima = Search(self.records, noise, replace(structure, constants=centres)).nearest()
        return replace(self, starts=optima.starts if optima else ())

    def initial(self, law: Law, noise: NoiseModel, draw: int = 0) -> tuple[Self, np.ndarray]:
        if self.starts:
            return self, self.starts[draw % len(self.starts)]
        return self, smoothed_starts(self.records, noise, self.shots.accuracy.levels)[0]

    def objective(self, states: np.ndarray, law: Law, noise: NoiseModel) -> TrajectoryObjective:
        tolerance = self.tolerance or float(
            np.clip(1e-5 * min(map(noise.finest, noise.fields)), *_TOLERANCES)
        )
        shots = replace(self.shots, accuracy=replace(self.shots.accuracy, tolerance=tolerance))
        found = TrajectoryObjective(shots, law, noise.responses, 0 * noise.smoothed)
        predicted = found.predicted(states, law.theta)
        found.weights = noise.weights(np.where(np.isfinite(predicted), predicted, noise.smoothed))
        return found

    def adapted(
        self, objective: JointObjective[np.ndarray], minimum: Minimum[np.ndarray], noise: NoiseModel
    ) -> tuple[Self, np.ndarray]:
        return self, minimum.states

    def enlarged(self, states: np.ndarray, law: Law, noise: NoiseModel) -> None:
        return None

    def solve_error(self, laws: Sequence[Law], noise: NoiseModel, to_beat: float = np.inf) -> float:
        _, starts = self.initial(laws[0], noise)
        predicted = self.objective(starts, laws[0], noise).predicted(starts, laws[0].theta)
        error = rms((predicted - noise.smoothed)[noise.usable]) / rms(noise.smoothed[noise.usable])
        return error if np.isfinite(error) else np.inf

    def _read_at(self, times: Sequence[np.ndarray], states: np.ndarray, law: Law) -> Solutions:
        """All fields, at these times of each run."""
        runs = self.shots.runs.read_at(
            [t.clip(run.start, run.end) for run, t in zip(self.shots.runs.items, times)]
        )
        return simulate_runs(self.records.system.problem, law, runs, states, self.shots.accuracy)

    def arguments(self, states: np.ndarray, law: Law) -> dict[str, np.ndarray]:
        if not self.records.system.problem.unknowns:
            return {}
        return self._read_at([_drawn_times(run) for run in self.shots.runs.items], states, law).arguments

    def hidden_values(self, states: np.ndarray, law: Law) -> list[dict[str, np.ndarray]]:
        hidden, pairs = self.records.system.problem.hidden, self.records.observations.pairs
        if not hidden:
            return [{} for _ in pairs]
        asked = [{name: pair.fields[name].points.columns[0] for name in hidden} for pair in pairs]
        times = [np.unique(np.concatenate([*columns.values()])) for columns in asked]
        paths, fields = self._read_at(times, states, law).values, self.records.system.fields
        return [
            {name: path[np.searchsorted(every, t), fields[name]] for name, t in columns.items()}
            for columns, every, path in zip(asked, times, paths)
        ]

    def paths(
        self, objective: JointObjective[np.ndarray], states: np.ndarray, root: np.ndarray
    ) -> list[FittedPath]:
        """The starts follow θ as the readings have it, and have a doubt of their own beside that."""
        assert isinstance(objective, TrajectoryObjective)
        if self.shots.places.shape[1] > _DENSE:
            return []
        law, count = objective.law, states.shape[1]
        times = [_drawn_times(run) for run in self.shots.runs.items]
        found, paths = self._read_at(times, states, law), []
        fitted = objective.weighted(objective.solutions(states, law.theta))[..., :-1]
        for run, t in enumerate(times[:_MOST_DRAWN]):
            (by_law, by_start), (seen_law, seen_start) = (
                np.split(sensitivity[run], [sensitivity.shape[-1] - count], -1)
                for sensitivity in (found.sensitivities, fitted)
            )
            by_readings = by_start @ np.linalg.pinv(seen_start)
            moved = (by_law - by_readings @ seen_law) @ (law.in_run(run)[1] @ root)
            deviations = np.sqrt(np.sum(moved**2, axis=-1) + np.sum(by_readings**2, axis=-1))
            values, deviations = (
                {n: a[: len(t), k] for n, k in self.records.system.fields.items()}
                for a in (found.values[run], deviations)
            )
            paths.append(FittedPath(t, values, deviations))
        return paths

    def report(self, states: np.ndarray | None) -> Report:
        return replace(self.elements.report(None), settings={"solver": {"space": "trajectories"}})


def _drawn_times(run: Course) -> np.ndarray:
    """With those of the readings, and one just after each event."""
    events = [jump.time + share * (run.end - run.start) for jump in run.jumps for share in (0, 1e-6)]
    return np.union1d(np.linspace(run.start, run.end, _DRAWN), np.r_[events, run.times])
