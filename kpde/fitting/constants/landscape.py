"""The cost that the search for constants descends: minus the log likelihood of simulations.

A point has the law's parameters, and then each run's values for its `= data` conditions.

A free run of an oscillating or unstable law has a narrow optimum among many. So the simulations may be
nudged: each measured state is drawn to its smoothed readings, which keeps a wrong law near the data and
leaves one wide basin (Abarbanel, Creveling and Jeanne, 2008).
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace

import numpy as np

from kpde.fitting.constants.descent import Iterates
from kpde.fitting.lags import longest_lag
from kpde.fitting.noise import NoiseModel
from kpde.fitting.transcriptions.elements.records import Records
from kpde.fitting.transcriptions.trajectories.runs import limits_of, runs_of
from kpde.law import Law
from kpde.numerics.linalg import r_factors, rms, spaced
from kpde.simulation.runs import Course, Courses
from kpde.simulation.simulate import Accuracy, Solutions, simulate
from kpde.simulation.system import gain_of, target_of
from kpde.simulation.tape import program_for
from kpde.smoothing.signals import held_signal, spline_signal

_RUNS, _INSTANTS, _SAMPLES = 8, 2000, 20_000
"""The most that are searched on: runs, the instants at which they are read, and samples of an input."""
_TOLERANCES = (1e-5, 2e-4)
"""A solve is accurate to a hundredth of the noise, within these. The optima are refined afterwards."""
_STEPS = 2000
"""A solve is given up after the work of so many, and ten more for each instant."""
_HOLDING = 20.0
"""The gain that holds a field to its readings, in units of one over their step."""
_DRAWS = 16
_CALL = 500
"""The effort of a call, beside that of its steps."""
_INDEPENDENT = 400
"""The readings count as so many at most. More would make the optima sharper, and no easier to find."""


def nudgeable(records: Records) -> list[str]:
    """The measured states whose readings make a path in every run. One that events make jump has none."""
    problem = records.system.problem
    jumping = {problem.slots[event.left.name].field for event in problem.events}
    return [
        readings.name
        for k, readings in records.readings.items()
        if records.system.orders[k] and readings.name not in jumping and min(map(len, readings.times)) > 8
    ]


class Landscape:
    """`searched` are the runs that it holds. `nudging` is the share of the full gain, and 0 for free runs.

    `effort` is the work done on it in nominal microseconds. It is counted and not timed, so that a result
    does not depend on the machine.
    """

    def __init__(
        self, records: Records, noise: NoiseModel, law: Law, levels: Mapping[str, float], nudging: float
    ) -> None:
        problem, names = records.system.problem, [readings.name for readings in records.readings.values()]
        self.searched, self.effort = spaced(len(records.ends), _RUNS), 0.0
        memory = _unknown_past(records, noise) if nudgeable(records) else 0.0
        self._program = program_for(problem, law, names, nudgeable(records) if nudging or memory else ())
        self._count, self._known = len(law.theta), np.array([noise.is_known(name) for name in names])
        self._runs, places = _excerpt(records, self.searched)
        runs = []
        for number, run, rows in zip(self.searched, self._runs.items, places):
            release = run.start + min(memory, (run.end - run.start) / 2)
            rows[: np.searchsorted(run.times, release)] = -1
            runs.append(_nudged(records, noise, number, run, nudging, release) if nudging or memory else run)
        self._runs = Courses(runs)

        tolerance = float(np.clip(min(map(noise.level, names)) / 100, *_TOLERANCES))
        self._accuracy = Accuracy(tolerance, _STEPS + 10 * places.shape[1], levels, limits_of(noise))
        # Before there is a fit, the weights of an unstated noise would be the smoother's guess.
        weights = noise.weights(np.where(noise.usable, noise.observations.values, np.nan))
        for name, rows in noise.observations.fields.items():
            if name not in noise.stated:
                weights[rows] = noise.usable[rows] / (noise.level(name) * noise.sizes[name])
        self._weights = np.where(places >= 0, weights[places], 0.0)
        self._readings, self._smoothed = np.nan_to_num(noise.responses)[places], noise.smoothed[places]
        # This keeps one field from being fitted exactly at the others' expense, or to the solver's error.
        self._floors = 0.01 + np.array([(100 * tolerance / noise.level(name)) ** 2 for name in names])
        self._spreads = np.array([noise.spreads[name] for name in names])

    def finer(self) -> "Landscape":
        """The same, with solves about as exact as a fit's."""
        finer = copy(self)
        finer._accuracy = replace(
            self._accuracy, tolerance=self._accuracy.tolerance * 1e-4, steps=20 * self._accuracy.steps
        )
        return finer

    def _simulated(self, x: np.ndarray, sensitivities: bool, draws: int = 0) -> Solutions:
        runs = len(self._runs)
        starts = x[:, self._count :].reshape(len(x) * runs, -1)
        parameters = np.hstack([np.repeat(x[:, : self._count], runs, axis=0), starts])
        lanes = np.tile(np.arange(runs), len(x))
        found = simulate(
            self._program,
            self._runs,
            parameters,
            self._accuracy,
            lanes=lanes,
            sensitivities=sensitivities,
            draws=draws,
        )
        self.effort += _CALL + found.steps.sum() * self._step(found.sensitivities.shape[-1])
        return found

    def _step(self, parameters: int) -> float:
        """The effort of an explicit step, with the sensitivities in so many parameters."""
        tape = self._program.tape
        lookups = len(tape.inputs) + len(tape.delayed)
        return (
            0.3
            + 0.1 * lookups
            + 0.005 * (len(tape.code) + parameters * (4 * tape.unknowns + len(tape.by_source)))
        )

    @property
    def solve_effort(self) -> float:
        """The least that one point with its Jacobian takes."""
        return len(self._runs) * (100 + self._runs.most_samples) * self._step(self._program.parameters)

    def at(self, x: np.ndarray, slopes: bool = True) -> Iterates:
        """Each field whose noise is not known has it at its likeliest."""
        found, count = self._simulated(x, slopes), self._count
        shape, used = (len(x), *self._weights.shape), self._weights > 0
        residuals = np.where(used, (self._readings - found.values.reshape(shape)) * self._weights, 0.0)
        squares, counts = np.sum(residuals**2, axis=(1, 2)), used.sum(axis=(0, 1))
        share = min(_INDEPENDENT / counts.sum(), 1.0)
        variances = np.where(
            self._known, np.maximum(self._floors, 1), squares / np.maximum(counts, 1) + self._floors
        )
        cost = (
            share * np.sum(np.where(self._known, squares / variances, counts * np.log(variances)), axis=1) / 2
        )

        rows = np.zeros((*shape, x.shape[1] + 1 if slopes else 1))
        if slopes:
            changes = found.sensitivities.reshape(*shape, -1) * self._weights[..., None]
            changes[:, ~used] = 0.0
            free = changes.shape[-1] - count
            rows[..., :count] = changes[..., :count]
            for run in range(len(self._runs)):
                rows[:, run, ..., count + run * free : count + (run + 1) * free] = changes[
                    :, run, ..., count:
                ]
        rows[..., -1] = residuals
        rows = (rows * np.sqrt(share / variances)[:, None, None, :, None]).reshape(len(x), -1, rows.shape[-1])
        sound = found.solved.reshape(len(x), -1).all(axis=1) & (abs(rows).max(axis=(1, 2)) < 1e100)
        rows[~sound] = 0.0
        return Iterates(x.copy(), np.where(sound, cost, np.inf), r_factors(rows))

    def misfit(self, x: np.ndarray) -> float:
        """At one point, the worst field's distance from its smoothed readings, over their spread."""
        errors = (self._simulated(x[None], False).values - self._smoothed) / self._spreads
        used = self._weights > 0
        return max(rms(errors[..., k][used[..., k]]) for k in range(used.shape[-1]))

    def input_variance(self, x: np.ndarray) -> float:
        """What the inputs' noise adds to the variance of the law's parameters at one point, as a share of
        what the readings' noise gives them. It is that of the direction where the share is largest."""
        if not any(signal.density.any() for run in self._runs.items for signal in run.signals.values()):
            return 0.0
        found, used = self._simulated(x[None], True, _DRAWS), self._weights > 0
        jacobian, scatter = (
            np.nan_to_num(columns[used] * self._weights[used, None])
            for columns in (found.sensitivities[..., : self._count], found.scatter)
        )
        return float(np.linalg.norm(np.linalg.qr(jacobian)[0].T @ scatter, 2) ** 2)

    def amplification(self, x: np.ndarray, errors: np.ndarray) -> float:
        """The most that these errors of each run's start move a field at one point, over its spread."""
        by_start = self._simulated(x[None], True).sensitivities[..., self._count :]
        moved = np.linalg.norm(by_start * errors, axis=-1) / self._spreads
        return float(np.nan_to_num(moved).max())


def _excerpt(records: Records, searched: np.ndarray) -> tuple[Courses, np.ndarray]:
    """These runs for as long as their inputs can be afforded, read at evenly spaced ones of their times."""
    whole, places = runs_of(records)
    runs, picks = [], []
    for r in searched:
        run, most = whole.items[r], _SAMPLES // len(searched)
        edges = (signal.pieces.x for signal in run.signals.values())
        end = min([run.end, *(x[np.searchsorted(x, run.start) + most :].min(initial=np.inf) for x in edges)])
        reached = max(int(np.searchsorted(run.times, end, "right")), min(len(run.times), 50))
        picks.append(spaced(reached, _INSTANTS // len(searched)))
        runs.append(replace(run, end=run.times[picks[-1]].max(initial=run.start), times=run.times[picks[-1]]))
    kept = np.full((len(runs), max(map(len, picks)), places.shape[2]), -1)
    for row, r, pick in zip(kept, searched, picks):
        row[: len(pick)] = places[r, pick]
    return Courses(runs), kept


def _unknown_past(records: Records, noise: NoiseModel) -> float:
    """The longest lag that may reach back before a start from the data."""
    system, lags = records.system, [0.0]
    for lag in (slot.lag for slot in system.feedback.values() if slot.lag and system.free_slots):
        lags.append(longest_lag(system.problem.constants[lag.name], noise) if lag.name else lag.number)
    return max(lags)


def _nudged(
    records: Records, noise: NoiseModel, number: int, run: Course, share: float, release: float
) -> Course:
    """The full gain is about the field's fastest rate of change. More would hide a wrong law's errors too.

    There is none where the readings are too far apart to show a path. Until the `release` it is so
    high that the field keeps to its readings, which are then the past of a delay.
    """
    signals, names = dict(run.signals), nudgeable(records)
    for k, readings in records.readings.items():
        if readings.name in names:
            t, values = readings.times[number], noise.smoothed[readings.rows[number]]
            kept = spaced(len(t), max(int(2 * len(t) / records.window), 9))
            t, values, steps = t[kept], values[kept], np.diff(t[kept])
            rate = np.max(abs(np.diff(values)) / steps) / noise.spreads[readings.name]
            gain = min(2 * rate, 1 / np.median(steps)) / records.system.orders[k]
            gains = np.where(gain * steps > 4, 0.0, share * gain)
            gains[t[:-1] < release] = _HOLDING / np.median(steps)
            signals[target_of(readings.name)] = spline_signal(t, values, 3)
            signals[gain_of(readings.name)] = held_signal(np.r_[t[0] - steps[0], t], np.r_[0, gains, 0])
    return replace(run, signals=signals)
