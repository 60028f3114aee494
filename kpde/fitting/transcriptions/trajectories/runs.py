"""The records as runs of the simulator."""

from collections.abc import Mapping

import numpy as np

from kpde.fitting.noise import NoiseModel
from kpde.fitting.transcriptions.elements.records import Records
from kpde.simulation.events import jumps_of
from kpde.simulation.runs import Course, Courses

_FAR = 1e5


def limits_of(noise: NoiseModel) -> dict[str, float]:
    """A solve is given up when a measured field grows to this, far beyond the size of its readings."""
    return {name: _FAR * size for name, size in noise.sizes.items()}


def runs_of(records: Records) -> tuple[Courses, np.ndarray]:
    """With the row of the observations for each (run, time, measured field), or −1."""
    observations, runs = records.observations, []
    for r, (pair, domain) in enumerate(zip(observations.pairs, observations.domains)):
        start, end = records.ends[r].tolist()
        times = np.concatenate([readings.times[r] for readings in records.readings.values()])
        jumps = jumps_of(observations.problem, pair, domain)
        runs.append(Course(start, end, np.unique(times.clip(start, end)), records.signals[r], jumps))
    places = np.full((len(runs), max(1, *(len(run.times) for run in runs)), len(records.readings)), -1)
    for field, readings in enumerate(records.readings.values()):
        for r, run in enumerate(runs):
            at = np.searchsorted(run.times, readings.times[r].clip(run.start, run.end))
            places[r, at, field] = readings.rows[r]
    return Courses(runs), places


def smoothed_starts(
    records: Records, noise: NoiseModel, levels: Mapping[str, float]
) -> tuple[np.ndarray, np.ndarray]:
    """What the smoothed data gives for each run's `= data` conditions, and the noise of each condition.

    A field without readings is at its level.
    """
    slots, fields = records.system.free_slots, records.system.fields
    unseen = [levels.get(name, 1.0) for name in fields]
    path, starts = records.smoothed_path(noise.smoothed, unseen), np.zeros((len(records.ends), len(slots)))
    for r, ends in enumerate(records.ends):
        starts[r] = [path(r, fields[slot.field], ends[:1], slot.orders[0])[0] for slot in slots]
    known = [slot.field in noise.fields and not slot.orders[0] for slot in slots]
    errors = [noise.fields[slot.field].deviations(0.0) if seen else 0.0 for slot, seen in zip(slots, known)]
    return starts, np.array(errors, float)
