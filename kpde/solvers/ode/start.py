"""The values that a run's `= data` conditions take: its first readings, or a least-squares fit to them."""

from dataclasses import dataclass, replace

import numpy as np

from kpde.errors import InputError
from kpde.law import Law
from kpde.numerics.linalg import covariance_root, rms
from kpde.numerics.minimiser import Stateless, Status, minimise
from kpde.numerics.outliers import isolated
from kpde.pairs.data import Points
from kpde.pairs.geometry import CLOSE
from kpde.problem.expression import evaluate
from kpde.problem.structure import DATA, Relation
from kpde.simulation.filter import is_disturbed
from kpde.simulation.runs import Course, Courses
from kpde.simulation.simulate import Accuracy, simulate
from kpde.simulation.tape import Program, program_for
from kpde.solvers.base import Question, Setup
from kpde.solvers.ode.past import past_of
from kpde.solvers.ode.readings import (
    GivenReadings,
    given_readings,
    instants_to_emerge,
    start_readings,
    usable_instants,
)

_VAGUE = 100.0
"""The prior's deviation, in sizes of the field. It only keeps finite what the readings do not fix."""
UNSEEN_START = 2.0
"""The prior's deviation where training has shown a state's range, in units of that state's own."""
_GROWTH = 5.0
"""A start that is lost in the noise gets more readings only if its error would grow by this factor."""
_LINEAR = 0.3
"""Of a field's size. A forecast that is less certain than this is beyond the reach of its linearisation."""
PRECISION = 1e-6
"""The noise of readings over their size, where no training has shown it."""
_LOST, _CLOSE = 10.0, 0.003
"""A fit has lost its readings, as it must under chaos, if more of them make its misfit grow by this factor
from above the noise, or from above this share of the fields' size."""


@dataclass(frozen=True, eq=False)
class Start:
    """What to simulate. `changes` are in the `parameters`: along each direction of θ, and then by noise.

    The `readings` are those that the solve may use.
    """

    program: Program
    runs: Courses
    parameters: np.ndarray
    changes: np.ndarray
    readings: GivenReadings


def start_of(setup: Setup, question: Question, number: int, run: Course, accuracy: Accuracy) -> Start:
    """A value at the start is taken as it is, unless more readings are to be used.

    A derivative or a hidden field is fitted, with the equation, to the first readings. With process noise
    that fit takes only a few of them, and gives the filter its first guess.
    """
    problem, law, pair = setup.problem, setup.law, question.pairs[number]
    conditions = [condition for condition in problem.conditions if DATA in condition.names]
    given = given_readings(problem, pair, question.domains[number])
    stated = [_stated(setup, question, run, given, condition) for condition in conditions]
    lacking = [condition for condition, value in zip(conditions, stated) if value is None]
    guesses, deviations = np.reshape([_guess(setup, given, c) for c in conditions], (-1, 2)).T
    values = np.array([guess if value is None else value for guess, value in zip(guesses, stated)])
    changes = np.pad(setup.directions, ((0, len(conditions)), (0, 0)))
    start = Start(program_for(problem, law), Courses([run]), np.r_[law.theta, values], changes, given)

    instants = usable_instants(setup, pair, given, bool(lacking))
    emerged = instants_to_emerge(problem, setup.noise, given)
    readings = given.first(
        emerged if emerged > instants and _grows(start, len(values), accuracy) else instants
    )
    if lacking and readings.count < len(conditions) - len(setup.starts):
        raise InputError(
            f"{question.pairs.source}: pair {number + 1} lacks the values of {', '.join(problem.measured)} "
            f"that '{lacking[0]}' needs. Give them at the start and, for a derivative or a hidden field, "
            "at the next few points too."
        )
    start, disturbed = replace(start, readings=readings), is_disturbed(problem, law)
    if not lacking and (disturbed or not conditions or readings.count <= 2 * len(conditions)):
        return start
    if not readings.count:
        doubts = np.pad(np.diag(deviations), ((len(law.theta), 0), (0, 0)))
        return replace(start, changes=np.hstack([changes, doubts]))
    if disturbed:
        readings = readings.first(max(start_readings(problem, len(readings.times)), len(conditions)))

    past = past_of(setup, run.start, readings)
    corrected = Law((*law.parts, *past.corrections))
    program = program_for(problem, corrected, nudged=past.fields)
    runs = Courses([replace(run, signals={**run.signals, **past.signals})])
    prior = np.r_[corrected.prior[len(law.theta) :], deviations]
    start = replace(start, program=program, runs=runs, parameters=np.r_[corrected.theta, values])
    return _fitted(setup, start, readings, prior, accuracy)


def _grows(start: Start, count: int, accuracy: Accuracy) -> bool:
    """Whether some field's response to the last `count` parameters grows far beyond its first size."""
    found = simulate(start.program, start.runs, start.parameters, accuracy, sensitivities=True)
    responses = abs(found.sensitivities[0, ..., -count:])
    first = responses[0] > 0
    return not found.solved[0] or bool(np.any(responses.max(axis=0)[first] > _GROWTH * responses[0][first]))


def _stated(
    setup: Setup, question: Question, run: Course, given: GivenReadings, condition: Relation
) -> float | None:
    """The condition's left side, if the pair has all of its values at the very start."""
    problem, values = setup.problem, dict.fromkeys(setup.problem.axes, run.start)
    values |= {name: setup.law.theta[k] for name, k in setup.law.constants.items()}
    at_start = len(given.times) and given.times[0] - run.start <= CLOSE**2 * (run.end - run.start)
    for name in condition.left.names():
        if not (slot := problem.slots.get(name)):
            continue
        if formula := question.formulas.get(slot.field):
            values[name] = formula.at(Points((np.array([run.start]),)), slot.orders)[0]
        elif at_start and not slot.orders[0]:
            values[name] = given.values[0, list(problem.solution).index(slot.field)]
        else:
            return None
    value = float(evaluate(condition.left, values))
    return value if np.isfinite(value) else None


def _guess(setup: Setup, readings: GivenReadings, condition: Relation) -> tuple[float, float]:
    """For the highest derivative in a condition: a first value, and the deviation of its prior."""
    problem = setup.problem
    slot = max((problem.slots[n] for n in condition.names if n in problem.slots), key=lambda s: s.orders)
    if slot.field in setup.starts:
        mean, deviation = setup.starts[slot.field]
        return mean, UNSEEN_START * deviation
    _, values = readings.of_field(list(problem.solution).index(slot.field))
    seen = rms(readings.values[np.isfinite(readings.values)]) or 1.0
    offset, size = setup.levels.get(slot.field, (0.0, rms(values) or seen))
    spacing = np.median(np.diff(readings.times)) if len(readings.times) > 1 else 1.0
    value = values[0] if len(values) else offset or size
    return 0.0 if slot.orders[0] else value, _VAGUE * max(size, abs(value)) / spacing ** slot.orders[0]


class _Misfit:
    """The weighted residuals of the first readings, as a function of the start's distance from its guess."""

    def __init__(
        self, start: Start, readings: GivenReadings, weights: np.ndarray, accuracy: Accuracy
    ) -> None:
        self._start, self._accuracy = start, accuracy
        self._runs = start.runs.read_at([readings.times], ends=readings.times[-1:])
        self._seen = np.isfinite(readings.values)
        self._values, self._weights = readings.values[self._seen], weights[: len(readings.times)][self._seen]

    def rows(self, shift: np.ndarray, sensitivities: bool = True) -> np.ndarray:
        """[sensitivities in all parameters, residual] for each reading. NaN where the solve has failed."""
        parameters = self._start.parameters.copy()
        parameters[-len(shift) :] += shift
        found = simulate(
            self._start.program, self._runs, parameters, self._accuracy, sensitivities=sensitivities
        )
        residuals = self._values - found.values[0][self._seen]
        return np.column_stack([found.sensitivities[0][self._seen], residuals]) * self._weights[:, None]

    def cost(self, states: None, shift: np.ndarray) -> float:
        return float(np.sum(self.rows(shift, sensitivities=False) ** 2))

    def linearise(self, states: None, shift: np.ndarray) -> Stateless:
        return Stateless(self.rows(shift)[:, -1 - len(shift) :])


def _fitted(
    setup: Setup, start: Start, readings: GivenReadings, prior: np.ndarray, accuracy: Accuracy
) -> Start:
    """With the fitted values, which follow θ as the readings have it and have a doubt of their own."""
    names, count = list(setup.problem.solution), len(prior)
    sizes = np.array(
        [setup.levels.get(n, (0, rms(readings.of_field(k)[1]) or 1.0))[1] for k, n in enumerate(names)]
    )
    deviations = np.tile(PRECISION * sizes, (len(readings.times), 1))
    for k, name in enumerate(names):
        if name in setup.noise:
            deviations[:, k] = setup.noise[name].deviations(np.nan_to_num(readings.values[:, k]))
    weights = 1 / np.maximum(deviations, 100 * accuracy.tolerance * sizes)
    known_noise = all(name in setup.noise for name in setup.problem.measured)

    def fit(some: GivenReadings) -> tuple[np.ndarray, np.ndarray, GivenReadings]:
        shift, used = _continued_fit(start, some, weights, weights * sizes, prior, accuracy)
        return shift, _Misfit(start, used, weights, accuracy).rows(shift), used

    with np.errstate(all="ignore"):
        shift, rows, used = fit(readings)
        residuals = np.full(readings.values.shape, np.nan)
        residuals[np.nonzero(np.isfinite(used.values))] = rows[:, -1]
        outliers = np.transpose([_outliers(column) for column in residuals.T])
        if outliers.any():
            shift, rows, _ = fit(GivenReadings(readings.times, np.where(outliers, np.nan, readings.values)))
    rows = np.nan_to_num(rows, posinf=0, neginf=0)
    by_theta, by_start = rows[:, : -1 - count], rows[:, -1 - count : -1]
    root = covariance_root(by_start, prior)
    following = -root @ (by_start @ root).T @ by_theta @ setup.directions
    if not known_noise and len(rows) > count:
        root = root * np.linalg.norm(rows[:, -1]) / (len(rows) - count) ** 0.5
    changes = np.block(
        [[setup.directions, np.zeros((len(setup.directions), root.shape[1]))], [following, root]]
    )
    return replace(start, parameters=start.parameters + np.r_[0 * setup.law.theta, shift], changes=changes)


def _outliers(residuals: np.ndarray) -> np.ndarray:
    found, seen = np.zeros(len(residuals), bool), np.isfinite(residuals)
    if seen.any():
        found[seen] = isolated([residuals[seen]])[0] & (abs(residuals[seen]) > 3)
    return found


def _continued_fit(
    start: Start,
    readings: GivenReadings,
    weights: np.ndarray,
    sizes: np.ndarray,
    prior: np.ndarray,
    accuracy: Accuracy,
) -> tuple[np.ndarray, GivenReadings]:
    """The start's distance from its guess, and the readings that it was fitted to.

    Readings are added as far as the fit so far can forecast them, which keeps it in its basin where the
    solution grows or oscillates (Pires, Vautard and Talagrand, 1996). `sizes` are in units of the noise.
    """
    count, total = len(prior), len(readings.times)
    shift, used, level = np.zeros(count), readings, np.inf
    instants = min(2 * count + 1, total)
    while True:
        some = readings.first(instants)
        found = minimise(_Misfit(start, some, weights, accuracy), None, shift, prior, gain=1e-8, slack=1e-4)
        misfit = (found.cost / max(some.count, 1)) ** 0.5
        if found.status is Status.NOT_FINITE or not misfit < _LOST * max(level, 1, _CLOSE * sizes.max()):
            return shift, used
        shift, used, level = found.theta, some, misfit
        if instants == total:
            return shift, used
        ahead = readings.first(min(16 * instants, total))
        rows = _Misfit(start, ahead, weights, accuracy).rows(shift)[:, -1 - count : -1]
        times, fields = np.nonzero(np.isfinite(ahead.values))
        doubt = max(misfit, 1) * np.linalg.norm(rows @ found.covariance_root(), axis=1) / sizes[times, fields]
        reach = times[~(doubt < _LINEAR)].min(initial=len(ahead.times))
        instants = min(max(reach, instants + 1 + instants // 8), total)
