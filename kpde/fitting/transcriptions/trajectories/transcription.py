"""Single shooting, behind the fit's interface. The states are each run's free starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Self

import numpy as np

from kpde.fitting.draws import draws
from kpde.fitting.noise import NoiseModel
from kpde.fitting.training import Training
from kpde.fitting.transcriptions.base import MOST_TRIALS, JointObjective, Report, SmoothedData, Transcription
from kpde.fitting.transcriptions.elements.records import Records
from kpde.fitting.transcriptions.elements.transcription import Elements
from kpde.fitting.transcriptions.trajectories.lanes import Course, Lanes
from kpde.fitting.transcriptions.trajectories.objective import (
    TrajectoryObjective,
    arguments_of,
    by_parameter,
    solved_runs,
    without_effects,
)
from kpde.fitting.transcriptions.trajectories.search import Search
from kpde.law import Law
from kpde.library.structure import Structure
from kpde.numerics.linalg import rms, spaced
from kpde.numerics.minimiser import Minimum
from kpde.solvers.marching.events import Events
from kpde.trust.misfit import FittedPath

_DRAWS = 48
"""For each constant that the search is over, up to five."""
_SEARCHED_RUNS = 8
_TOLERANCES = (1e-11, 1e-7)
_DRAWN = 200
"""Times at which a smooth curve is drawn."""
_MOST_DRAWN = 24


@dataclass(frozen=True, eq=False)
class Trajectories(Transcription[np.ndarray]):
    """`starts` has a table (runs, free starts) for each starting point.

    `elements` serves the smoothed data.
    """

    training: Training
    elements: Elements
    lanes: Lanes
    places: np.ndarray
    starts: Sequence[np.ndarray] = ()
    name = "trajectories"
    level = top = 0
    gain = 1e-6
    is_global = True

    @classmethod
    def of(cls, training: Training, records: Records, noise: NoiseModel) -> Self:
        problem, observations, events = training.problem, training.observations, Events(training.problem)
        courses, found = [], []
        for k, (pair, domain) in enumerate(zip(training.pairs, training.domains)):
            rows = {f: own.rows[k] for f, own in records.readings.items()}
            times = np.unique(observations.times[np.concatenate(list(rows.values()))])
            found += [(k, np.searchsorted(times, observations.times[own]), f, own) for f, own in rows.items()]
            span = float(domain.lower[0]), float(domain.upper[0])
            courses.append(Course(*span, times.clip(*span), records.signals[k], events.jumps(pair, domain)))
        lanes = Lanes(
            records.system, courses, np.array([noise.sizes.get(n, np.nan) for n in problem.solution])
        )
        places = np.full((*lanes.times.shape, len(problem.solution)), -1)
        for k, at, f, own in found:
            places[k, at, f] = own
        return cls(training, Elements.of(records), lanes, places)

    @property
    def is_whole(self) -> bool:
        return True

    @property
    def trials(self) -> int:
        return MOST_TRIALS // 2

    def smoothed(self, noise: NoiseModel) -> SmoothedData:
        return self.elements.smoothed(noise)

    def _smoothed_starts(self, noise: NoiseModel, draw: int) -> np.ndarray:
        """A field without readings gets other values for each draw. So does one that the noise takes to
        the wrong side of zero, since a start far below the noise may still set the course."""
        records = self.elements.excerpts[-1]
        mesh, typical = records.first_mesh(), float(np.exp(np.mean(np.log(list(noise.sizes.values())))))
        unseen = [(typical, 1.0, 10 * typical, typical / 10)[draw % 4]] * len(mesh.orders)
        states = records.first_states(mesh, noise.smoothed, unseen)
        starts = states[mesh.index[[span.start for span in mesh.records], : mesh.state]]
        for name in noise.fields if draw % 2 else ():
            if mesh.orders[records.system.fields[name]] == 1:
                own, blur = starts[:, self.lanes.events.place(name)], noise.fields[name].deviations(0.0)
                side = np.sign(np.nanmean(noise.smoothed[noise.observations.fields[name]]))
                own[(abs(own) < 2 * blur) & (own != 0)] = side * blur / 10 ** (draw % 4 - 1)
        return starts[:, self.lanes.free]

    def explored(
        self, starts: Sequence[Structure], noise: NoiseModel, local: bool = False
    ) -> tuple[Self, Sequence[Structure]]:
        problem, first = self.training.problem, starts[0]
        if problem.unknowns:
            return self, starts
        law, runs = without_effects(first.law), spaced(len(self.places), _SEARCHED_RUNS)
        tables = [self._smoothed_starts(noise, draw) for draw in range(4)]
        more = _DRAWS * min(len(problem.holes), 5)
        laws = [without_effects(start.law) for start in starts]
        laws = laws * len(tables) if local else [next(draws(problem, noise)).law, *laws]
        given = len(laws)
        laws += [start.law for start in islice(draws(problem, noise, scatter=True), 1, 0 if local else more)]
        points = np.array([np.r_[own.theta, tables[k % 4][runs].ravel()] for k, own in enumerate(laws)])
        found = Search(self.lanes, self.places, runs, law, noise).optima(*np.split(points, [given]))
        structures, filled = [], []
        for x in found:
            structures.append(first.at(np.r_[x[: len(law.theta)], first.law.theta[len(law.theta) :]]))
            filled.append(tables[1].copy())
            filled[-1][runs] = x[len(law.theta) :].reshape(len(runs), -1)
        return (replace(self, starts=filled), structures) if found else (self, starts)

    def initial(self, law: Law, noise: NoiseModel, draw: int = 0) -> tuple[Self, np.ndarray]:
        return self, self.starts[draw] if draw < len(self.starts) else self._smoothed_starts(noise, draw)

    def objective(self, states: np.ndarray, law: Law, noise: NoiseModel) -> TrajectoryObjective:
        tolerance = float(np.clip(1e-4 * min(map(noise.finest, noise.fields)), *_TOLERANCES))
        observations = self.training.observations
        found = TrajectoryObjective(
            observations, self.lanes, self.places, law, noise.responses, 0 * noise.smoothed, tolerance
        )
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
        starts = self._smoothed_starts(noise, 0)
        predicted = self.objective(starts, laws[0], noise).predicted(starts, laws[0].theta)
        error = rms((predicted - noise.smoothed)[noise.usable]) / rms(noise.smoothed[noise.usable])
        return error if np.isfinite(error) else np.inf

    def arguments(self, states: np.ndarray, law: Law) -> dict[str, np.ndarray]:
        if not self.training.problem.unknowns:
            return {}
        return dict(arguments_of(solved_runs(self.lanes, law, states, None, _TOLERANCES[1])))

    def _read_at(self, times: Sequence[np.ndarray]) -> Lanes:
        courses = [replace(c, times=t.clip(c.start, c.end)) for c, t in zip(self.lanes.courses, times)]
        return Lanes(self.lanes.system, courses, self.lanes.sizes)

    def hidden_values(self, states: np.ndarray, law: Law) -> list[dict[str, np.ndarray]]:
        found: list[dict[str, np.ndarray]] = [{} for _ in states]
        for name in self.training.problem.hidden:
            times = [pair.fields[name].points.columns[0] for pair in self.training.pairs]
            values = solved_runs(self._read_at(times), law, states, None, _TOLERANCES[1]).values
            for own, t, path in zip(found, times, values):
                own[name] = path[: len(t), self.lanes.system.fields[name]]
        return found

    def paths(
        self, objective: JointObjective[np.ndarray], states: np.ndarray, root: np.ndarray
    ) -> list[FittedPath]:
        """The starts follow θ as the readings have it, and have a doubt of their own beside that."""
        assert isinstance(objective, TrajectoryObjective)
        law, count = objective.law, states.shape[1]
        times = [
            np.union1d(
                np.linspace(c.start, c.end, _DRAWN),
                [j.time + d * (c.end - c.start) for j in c.jumps for d in (0, 1e-6)],
            )
            for c in self.lanes.courses
        ]
        found, paths = solved_runs(self._read_at(times), law, states, law, _TOLERANCES[1]), []
        fitted = objective.weighted(objective.solutions(states, law.theta))[..., :-1]
        for run, t in enumerate(times[:_MOST_DRAWN]):
            (by_law, by_start), (seen_law, seen_start) = (
                np.split(own[run], [own.shape[-1] - count], -1) for own in (found.changes, fitted)
            )
            own = by_start @ np.linalg.pinv(seen_start)
            moved = by_parameter(law, law, run, by_law - own @ seen_law) @ root
            deviations = np.sqrt(np.sum(moved**2, axis=-1) + np.sum(own**2, axis=-1))
            values, deviations = (
                {n: a[: len(t), k] for n, k in self.lanes.system.fields.items()}
                for a in (found.values[run], deviations)
            )
            paths.append(FittedPath(t, values, deviations))
        return paths

    def report(self, states: np.ndarray | None) -> Report:
        return replace(self.elements.report(None), settings={"solver": {"space": "trajectories"}})
