"""Solves with process noise: the filter takes in the given readings, and paths set out from the last."""

from dataclasses import replace

import numpy as np

from kpde.numerics.linalg import rms
from kpde.simulation.filter import (
    FilteredSystem,
    SampledSystem,
    models_sensor,
    random_events,
    reading_events,
    vague_prior,
)
from kpde.simulation.runs import Courses
from kpde.simulation.simulate import Accuracy, Solutions, simulate
from kpde.simulation.tape import program_for
from kpde.solvers.base import Question, Setup
from kpde.solvers.ode.start import PRECISION, UNSEEN_START, Start

_CELLS = (200, 20_000)
"""The fewest and the most kicks of a path, beside one between any two times that are asked for."""
_KICKS_TO_SETTLE = 5
"""In the time in which a variance grows halfway to its peak. Strang's splitting is then within 0.1%."""
_TOLERANCE = 1e-5
"""The finest that a random path is solved to."""


def with_filter(setup: Setup, question: Question, start: Start) -> Start:
    """The start's values become the mean of a vague prior, unless they were given as numbers or functions."""
    problem, readings, (run,) = setup.problem, start.readings, start.runs.items
    names, weights = list(problem.solution), np.isfinite(readings.values).astype(float)
    sizes = {name: size for name, (_, size) in setup.levels.items()}
    for k, name in enumerate(names):
        size = sizes.setdefault(name, rms(readings.of_field(k)[1]) or 1.0)
        if not models_sensor(problem, setup.law, name):
            weights[:, k] /= np.maximum(
                sensor_variance(setup, name, readings.values[:, k]), (PRECISION * size) ** 2
            )
    sizes |= {name: UNSEEN_START * deviation for name, (_, deviation) in setup.starts.items()}
    step = np.median(np.diff(readings.times)) if len(readings.times) > 1 else (run.end - run.start) / 100
    prior = vague_prior(problem, {n: s for n, s in sizes.items() if n not in question.formulas}, float(step))
    events = reading_events(problem, readings.times, names, readings.values, weights)
    changes = np.pad(setup.directions, ((0, len(start.parameters) - len(setup.directions)), (0, 0)))
    program = program_for(problem, setup.law, kind=FilteredSystem)
    return replace(
        start, program=program, runs=Courses([replace(run, series=[prior, events])]), changes=changes
    )


def sensor_variance(setup: Setup, name: str, values: np.ndarray) -> np.ndarray:
    """Of a field's readings at these values. It is zero for a field without a known noise."""
    if name in setup.noise:
        return setup.noise[name].white().deviations(np.nan_to_num(values)) ** 2
    stated = setup.problem.noise.get(name)
    return np.full(len(values), stated**2 if isinstance(stated, float) else 0.0)


def release_time(start: Start) -> float:
    return float(start.readings.times.max(initial=start.runs.items[0].start))


def kick_grid(start: Start, accuracy: Accuracy) -> np.ndarray:
    """From the last reading on. It is as fine as the filter's steps, and as the fastest variance needs."""
    (run,), release = start.runs.items, release_time(start)
    later = release + (run.end - release) * np.geomspace(1 / _CELLS[1], 1, 60)
    times = np.r_[start.readings.times, later.clip(max=run.end)]
    found = simulate(start.program, start.runs.read_at([times]), start.parameters, _rough(accuracy))
    variances = np.nan_to_num(np.split(found.values[0, -len(later) :], 2, axis=1)[1])
    growth = (variances - variances.min(axis=0))[:, np.ptp(variances, axis=0) > 0]
    settling = later[np.argmax(growth > growth.max(axis=0) / 2, axis=0)].min(initial=run.end) - release
    cells = max(found.steps[0] - run.samples, _KICKS_TO_SETTLE * (run.end - release) / (settling or 1.0))
    even = np.linspace(release, run.end, int(np.clip(cells, *_CELLS)) + 1)
    return np.union1d(even, run.times[run.times >= release])


def random_paths(
    setup: Setup, start: Start, accuracy: Accuracy, grid: np.ndarray, theta: np.ndarray, streams: np.ndarray
) -> Solutions:
    """One for each row of `theta`, with its own stream of random numbers."""
    (run,), count = start.runs.items, len(streams)
    runs = Courses([replace(run, series=[*run.series, *random_events(setup.problem, grid)])])
    starts = np.tile(start.parameters[len(setup.law.theta) :], (count, 1))
    program = program_for(setup.problem, setup.law, list(setup.problem.solution), kind=SampledSystem)
    parameters = np.column_stack([theta, starts, streams])
    return simulate(program, runs, parameters, _rough(accuracy), lanes=np.zeros(count, int))


def _rough(accuracy: Accuracy) -> Accuracy:
    return replace(accuracy, tolerance=min(100 * accuracy.tolerance, _TOLERANCE))
