"""The simulator, behind the solvers' interface."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from kpde.numerics.linalg import rms, spaced
from kpde.problem.structure import RUN
from kpde.simulation.events import jumps_of
from kpde.simulation.filter import is_disturbed
from kpde.simulation.runs import Course, Courses
from kpde.simulation.simulate import FINEST, Accuracy, simulate
from kpde.simulation.system import SOFTNESS
from kpde.smoothing.signals import forcing_signals
from kpde.solvers.base import Answer, Question, Setup
from kpde.solvers.ode.disturbed import kick_grid, random_paths, release_time, sensor_variance, with_filter
from kpde.solvers.ode.start import Start, start_of
from kpde.trust.signals import coarse_inputs

_FAR = 100.0
"""Times a field's size in training. An impatient solve goes no further."""
_STEPS = (50_000, 2_000_000)
"""The most for a glance and for any other solve, beside a few for each time that is asked for."""
_DRAWS = 32
"""Of the inputs' noise. They give its share of a standard deviation to within an eighth."""
_COARSER = 10.0
"""A second solve has this many times the tolerance, and its distance is taken as the error."""
_FINER = 1000.0
"""A sensitive solution that misses its tolerance is solved again, with steps that much more exact."""
_MOST_SENSITIVITIES = 1e7
"""Of one solve. With more times than that allows, the variance is interpolated between some."""
_REMEMBERED = 500
"""Times after the last reading at which a filter's own sensitivities are still computed."""
_COURSE = 200
"""Times at which a solve is also read, to show where it evaluates the unknown functions."""
_KICKS, _PATHS = 500_000, (50, 1000)
"""The kicks of all random paths that measure a band, and the fewest and the most paths."""


class _Prepared(NamedTuple):
    """One pair's solve. `rows` has each field's points among the times of the start's run.

    With process noise the `start` is the filter's, and `plain` is that of the equations alone.
    """

    setup: Setup
    start: Start
    accuracy: Accuracy
    rows: Mapping[str, np.ndarray]
    plain: Start


def solve_ode(setup: Setup, question: Question) -> Iterator[Answer]:
    return map(_answer, _prepared(setup, question))


def sample_ode(
    setup: Setup, question: Question, theta: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[dict[str, np.ndarray], np.ndarray]]:
    """With process noise, each pair's random paths, one for each row of `theta`, and which were solved."""
    for in_run, start, accuracy, rows, _ in _prepared(setup, question):
        streams = rng.integers(2**52, size=len(theta))
        found = random_paths(in_run, start, accuracy, kick_grid(start, accuracy), theta, streams)
        paths = np.array([_continued(path) for path in found.values])
        yield {name: paths[:, places, k] for k, (name, places) in enumerate(rows.items())}, found.solved


def _prepared(setup: Setup, question: Question) -> Iterator[_Prepared]:
    problem = setup.problem
    signals = question.signals or forcing_signals(
        problem, question.pairs, question.domains, setup.smoother, question.formulas
    )
    for number, (pair, domain) in enumerate(zip(question.pairs, question.domains)):
        begin, end = float(domain.lower[0]), float(domain.upper[0])
        asked = {name: pair.fields[name].points.columns[0].clip(begin, end) for name in problem.solution}
        times = np.unique(np.concatenate([np.linspace(begin, end, _COURSE), *asked.values()]))
        run = Course(begin, end, times, signals[number], jumps_of(problem, pair, domain))
        law, by_theta = setup.law.in_run(
            round(pair.fields[RUN].values[0]) if RUN in problem.forcing else None
        )
        in_run = replace(setup, law=law, directions=by_theta @ setup.directions)
        accuracy = _accuracy(setup, _tolerance(setup), len(times))
        plain = start_of(in_run, question, number, run, accuracy)
        start = with_filter(in_run, question, plain) if is_disturbed(problem, law) else plain
        rows = {name: np.searchsorted(times, t) for name, t in asked.items()}
        yield _Prepared(in_run, start, accuracy, rows, plain)


def _answer(prepared: _Prepared) -> Answer:
    setup, start, accuracy, places, _ = prepared
    found = simulate(start.program, start.runs, start.parameters, accuracy)
    if setup.glance:
        variance, errors = np.zeros((2, *found.values[0].shape))
    elif setup.law.is_calibrated:
        variance, errors = _spliced_variances(prepared, found.values[0])
    else:
        variance, errors = _variances(setup, start, accuracy, found.values[0])
    least_error = max(3 * _tolerance(setup), SOFTNESS * start.program.kinked)
    relative = errors / (abs(found.values[0]).max(axis=0) + 1e-300)
    if found.solved[0] and not setup.law.is_calibrated and rms(relative[:, : len(places)]) > least_error:
        finer = replace(accuracy, tolerance=accuracy.tolerance / _FINER)
        if (again := simulate(start.program, start.runs, start.parameters, finer)).solved[0]:
            found, (variance, errors) = again, _variances(setup, start, finer, again.values[0])
    path, converged = _continued(found.values[0]), bool(found.solved[0])
    values, variances, error = {}, {}, 0.0
    for k, (name, rows) in enumerate(places.items()):
        values[name], size = path[rows, k], rms(path[rows, k])
        variances[name] = variance[rows, k] + errors[rows, k] ** 2 + (least_error * size) ** 2
        error = max(error, rms(errors[rows, k]) / (size or 1.0))
    arguments = {name: points[:, spaced(points.shape[1], 2000)] for name, points in found.arguments.items()}
    remarks = coarse_inputs(start.runs.items[0].signals)
    scatter = _scatter(prepared, path) if is_disturbed(setup.problem, setup.law) else {}
    return Answer(values, variances, converged, error + least_error, remarks, arguments, scatter)


def _scatter(prepared: _Prepared, path: np.ndarray) -> dict[str, np.ndarray]:
    """The variance that the disturbances and the sensors give each field. `path` has the filter's outputs.

    A nonlinear law soon leaves the filter's linearisation, as when it hops between wells. Beyond the last
    reading, its variance is therefore the one whose 90% band holds nine in ten random paths.
    """
    setup, start, accuracy, places, _ = prepared
    means, variances = np.split(path.copy(), 2, axis=1)
    ahead = start.runs.items[0].times > release_time(start)
    if ahead.any() and setup.by_paths and not (start.program.linear or setup.law.is_calibrated):
        grid = kick_grid(start, accuracy)
        count = int(np.clip(_KICKS // len(grid), *_PATHS))
        found = random_paths(
            setup, start, accuracy, grid, np.tile(setup.law.theta, (count, 1)), np.arange(count)
        )
        distances = np.array([abs(_continued(one) - means)[ahead] for one in found.values])
        variances[ahead] = (np.quantile(distances, 0.9, axis=0) / ndtri(0.95)) ** 2
    return {
        name: variances[rows, k].clip(0) + sensor_variance(setup, name, means[rows, k])
        for k, (name, rows) in enumerate(places.items())
    }


def _tolerance(setup: Setup) -> float:
    """The relative error to aim for: far less than the noise, or than the model's own error."""
    if setup.law.is_calibrated:
        return setup.tolerance
    sizes = {name: setup.levels[name][1] for name in setup.noise}
    noise = min(
        (float(setup.noise[name].deviations(size)) / size for name, size in sizes.items()), default=0.0
    )
    return setup.solver.tolerance or max(min(1e-3 * noise, 1e-6), min(setup.tolerance, 1e-5))


def _accuracy(setup: Setup, tolerance: float, times: int) -> Accuracy:
    """Errors add up over the steps, so each step gets a hundredth of the tolerance."""
    levels = {name: offset or size for name, (offset, size) in setup.levels.items()}
    far = {} if setup.patient else {name: _FAR * size for name, (_, size) in setup.levels.items()}
    return Accuracy(tolerance / 100, _STEPS[not setup.glance] + 100 * times, levels, far)


def _variances(
    setup: Setup, start: Start, accuracy: Accuracy, path: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What θ, the start and the inputs' noise add up to, and the solver's error, for each time and field.

    Process noise that was sized on held-out errors has the inputs' noise in it.
    """
    (run,), program, uncertain = start.runs.items, start.program, bool(start.changes.any())
    noisy = any(signal.density.any() for signal in run.signals.values())
    draws = _DRAWS if noisy and not setup.law.is_calibrated else 0
    some = spaced(
        len(run.times), int(_MOST_SENSITIVITIES / program.outputs / (1 + program.parameters + draws))
    )
    runs: Courses = start.runs.read_at([run.times[some]])
    coarse = replace(accuracy, tolerance=_COARSER * max(accuracy.tolerance, FINEST))
    found = simulate(program, runs, start.parameters, coarse, sensitivities=uncertain, draws=draws)
    with np.errstate(all="ignore"):
        variance = np.sum(found.scatter[0] ** 2, axis=-1)
        if uncertain:
            variance += np.sum((found.sensitivities[0] @ start.changes) ** 2, axis=-1)
    errors = abs(found.values[0] - path[some])

    def everywhere(table: np.ndarray) -> np.ndarray:
        return np.transpose([np.interp(run.times, run.times[some], column) for column in table.T])

    return everywhere(np.nan_to_num(variance, nan=1e200).clip(0, 1e200)), everywhere(_continued(errors))


def _spliced_variances(prepared: _Prepared, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same for a filter, whose sensitivities cost as many times more as it has states.

    Long after the last reading the filter has forgotten it, and those of the equations alone serve.
    """
    setup, start, accuracy, _, plain = prepared
    (run,) = start.runs.items
    count = int(np.searchsorted(run.times, release_time(start))) + _REMEMBERED
    if 2 * count >= len(run.times):
        return _variances(setup, start, accuracy, path)
    opening = replace(start, runs=Courses([replace(run, end=run.times[count - 1], times=run.times[:count])]))
    early, errors = _variances(setup, opening, accuracy, path[:count])
    fields = plain.program.outputs
    variance = np.zeros(path.shape)
    variance[:, :fields] = _variances(setup, plain, accuracy, path[:, :fields])[0]
    variance[:count] = early
    return variance, np.pad(errors, ((0, len(path) - count), (0, 0)), "mean")


def _continued(path: np.ndarray) -> np.ndarray:
    """Where a solve has failed, each field keeps its last value."""
    last = np.maximum.accumulate(np.isfinite(path) * np.arange(len(path))[:, None])
    return np.nan_to_num(np.take_along_axis(path, last, axis=0)).clip(-1e100, 1e100)
