"""The state at the start of a record: from its conditions, and from the first of its readings."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from kpde.errors import InputError
from kpde.law import Law
from kpde.numerics.noise import Noise
from kpde.pairs.data import Pair, Pairs, Points
from kpde.pairs.geometry import CLOSE, Domain
from kpde.paths.equations import Equations, Lines
from kpde.paths.estimate import FLOOR, Estimate
from kpde.paths.ladder import converge
from kpde.paths.records import Records
from kpde.smoothing.signals import Signal
from kpde.solvers.base import Question, Setup
from kpde.solvers.marching.windows import continued
from kpde.spaces.elements import Mesh

START_READINGS = 50
"""The most readings that go into the start of a record whose solution is given throughout."""


@dataclass(frozen=True, eq=False)
class Start:
    """Each field's value and derivatives, and their `changes`: along each direction of θ, then by noise."""

    values: list[np.ndarray]
    changes: np.ndarray


def start_of(
    setup: Setup, question: Question, number: int, lines: Lines, signals: Mapping[str, Signal]
) -> Start:
    domain, law, count = question.domains[number], setup.law, setup.directions.shape[1]
    mesh = Mesh.of(lines.orders, [np.array([domain.lower[0], domain.upper[0]])])
    equations, offsets = Equations(lines, mesh, [signals]), np.cumsum([0, *lines.orders])
    state = np.zeros(mesh.state)
    for name, k in lines.fields.items():
        state[offsets[k] : offsets[k + 1]][:1] = setup.levels.get(name, (0.0,))[0]
    given, spread = _given(setup, question, number, lines, signals, state)

    def values(state: np.ndarray) -> list[np.ndarray]:
        return [
            state[offsets[k] : offsets[k + 1]]
            if lines.orders[k]
            else np.array([setup.levels.get(name, (0.0, 1.0))[1]])
            for name, k in lines.fields.items()
        ]

    state, taken = given, np.array([site.takes_data for site in lines.conditions])
    for _ in range(20):
        slots = {
            n: v[0]
            for n, v in equations.slots(lines.conditions, continued(mesh, values(state)), (0.0,)).items()
        }
        rows = []
        for site in lines.conditions:
            own = {
                n: given[[offsets[lines.fields[s.field]] + s.orders[0]]]
                for n, s in site.inputs.items()
                if site.takes_data
            }
            rows.append(site.residual(law, domain.lower[None], slots | own))
        slopes = np.nan_to_num(equations.jacobian(lines.conditions, rows)[0, :, : mesh.state])
        step = np.linalg.lstsq(slopes, np.nan_to_num([row.value[0] for row in rows]))[0]
        state = state - step
        if not abs(step).max() > 1e-14 * abs(state).max():
            break
    changes = np.zeros((mesh.state, spread.shape[1]))
    changes[:, :count] = -np.vstack([row.law_change(law) for row in rows]) @ setup.directions
    changes[taken] = slopes[taken] @ spread
    return Start(values(state), np.linalg.lstsq(slopes, changes)[0])


def _given(
    setup: Setup,
    question: Question,
    number: int,
    lines: Lines,
    signals: Mapping[str, Signal],
    state: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The state that `= data` conditions read, and its changes.

    A value at the start is taken as it is, unless the user has given more readings and withheld the rest.
    A derivative or a hidden field is fitted, with the equation, to the first readings.
    """
    pair, domain = question.pairs[number], question.domains[number]
    state, offsets, wanted = state.copy(), np.cumsum([0, *lines.orders]), []
    for site in lines.conditions:
        for slot in site.variables.values() if site.takes_data else ():
            place, samples = offsets[lines.fields[slot.field]] + slot.orders[0], pair.fields[slot.field]
            first = samples.values[
                abs(samples.points.columns[0] - domain.lower[0]) <= CLOSE**2 * domain.widths[0]
            ]
            if formula := question.formulas.get(slot.field):
                state[place] = formula.at(Points((domain.lower,)), slot.orders)[0]
            elif not slot.orders[0] and np.isfinite(first).any() and slot.field not in lines.problem.hidden:
                state[place] = first[0]
            else:
                wanted.append(site)
    records = _first_readings(lines, pair, domain, signals, bool(wanted))
    unknown = len(lines.conditions) - len(lines.known)
    if wanted and records.count < unknown:
        names = ", ".join(n for n in lines.problem.measured)
        raise InputError(
            f"{question.pairs.source}: pair {number + 1} lacks the values of {names} that "
            f"'{wanted[0].relation}' needs. Give them at the start and, for a derivative or a hidden field, "
            "at the next few points too."
        )
    if not unknown or (not wanted and records.count <= 2 * unknown):
        return state, np.zeros((len(state), setup.directions.shape[1]))
    return _fitted(setup, records)


def _first_readings(
    lines: Lines, pair: Pair, domain: Domain, signals: Mapping[str, Signal], needed: bool
) -> Records:
    """All that are given ahead of a forecast. Of a whole solution, which is a test's, only the first."""
    records = Records.of(lines, Pairs((pair,)), [domain], [signals])
    times = np.unique(np.concatenate([[], *(own.times[0] for own in records.readings.values())]))
    asked = np.unique(
        np.concatenate([pair.fields[name].points.columns[0] for name in lines.problem.solution])
    )
    if len(times) and times[-1] >= asked[-1]:
        long = len(times) >= 10 * START_READINGS
        times = times[
            : START_READINGS if long else max(len(times) // 10, 2 * sum(lines.orders) + 1) if needed else 1
        ]
    return records.stretches([(0, domain.lower[0], times[-1] if len(times) else domain.lower[0])])


def _fitted(setup: Setup, records: Records) -> tuple[np.ndarray, np.ndarray]:
    names = list(records.lines.fields)
    unseen = [offset or size for offset, size in (setup.levels.get(name, (0.0, 1.0)) for name in names)]
    law = Law(tuple(replace(part, prior=np.full(part.block.size, np.inf)) for part in setup.law.parts))
    estimate = Estimate.first(records, law, unseen)
    trained = [setup.noise.get(name) for name in names]
    if all(trained[k] for k in records.readings):
        estimate = estimate.with_noise({k: noise for k in records.readings if (noise := trained[k])})
    elif records.count < 4 * estimate.grid.mesh.state:
        estimate = estimate.with_noise({k: Noise(FLOOR * own.size) for k, own in records.readings.items()})
    for rung in range(1, estimate.top + 1):
        solved = converge(replace(estimate, rung=rung, known=True))
        estimate = solved.estimate
    return estimate.states[: estimate.grid.mesh.state], estimate.linearised().start_changes(setup.directions)
