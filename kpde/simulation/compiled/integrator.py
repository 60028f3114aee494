"""One solve: steps of adaptive length from stop to stop, with events there and outputs in between.

Two methods take turns. Every so often the other one is tried, at the step that would make it the cheaper,
and it takes over if that step is accepted. So no solve need be told that it is stiff. A step that a stop
cuts far short, as a held input's samples may, is first tried by a method of low order.
"""

import math

import numpy as np

from kpde.simulation.compiled import explicit
from kpde.simulation.compiled.algebra import copy
from kpde.simulation.compiled.consistent import initial_state, settle
from kpde.simulation.compiled.errors import FLOOR, excess, raise_peaks
from kpde.simulation.compiled.explicit import explicit_polynomial, explicit_step, heun_step
from kpde.simulation.compiled.implicit import implicit_step, interpolate
from kpde.simulation.compiled.interpreter import evaluate, execute
from kpde.simulation.compiled.lookups import (
    RIGHT,
    draw_noise,
    keep_step,
    look_up,
    next_stop,
    store_step,
)
from kpde.simulation.compiled.options import jit
from kpde.simulation.layout import (
    DEGREE,
    FAILED,
    FIRST_EVENT,
    HISTORY_FULL,
    OUTPUTS,
    RATES,
    SETUP,
    SOLVED,
    SPAN,
    TIME,
    Control,
    Tables,
    Tape,
    Workspace,
)

_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 8.0
"""The step is multiplied by safety × excess^(−1 / order), within these (Hairer, Nørsett and Wanner, II.4)."""
_FIRST_TRIAL = 32
"""Explicit steps' worth of work before the other method is tried. Each trial that fails doubles it."""
_FAR_SHORT = 4.0
"""The factor by which a stop must shorten a step for Heun's method to be tried."""
_TIMED_STEPS = 32
"""The fewest in a run whose rates name the time, so that a pulse in them is not stepped over."""
_BRIEF = 1e-10
"""Of the run. See `excess`."""
_PASSES = 10
"""Over a step that is longer than a lag, and so reads its own solution."""


@jit
def integrate(
    tape: Tape,
    tables: Tables,
    control: Control,
    work: Workspace,
    run: int,
    parameters: np.ndarray,
    out: np.ndarray,
) -> tuple[int, int, int]:
    """Fills a row of `out` for each time that is reached. Gives the status, those rows, and the cost.

    The cost is in explicit steps.
    """
    time, end, times = tables.spans[run, 0], tables.spans[run, 1], tables.times[run]
    if not _begin(tape, tables, control, work, run, parameters):
        return FAILED, 0, 0
    event, last_event = tables.schedule[run, 0], tables.schedule[run, 1]
    event = _jump(tape, tables, control, work, event, last_event, -math.inf)
    _hold(work)
    read = _read(tape, tables, control, work, run, time, time, 0, out)
    longest = (end - time) / (_TIMED_STEPS if tape.timed else 1)
    # The cost of an implicit step, in explicit ones.
    cost = len(control.nodes) * (9 + tape.unknowns) // 6
    stiff, length, last_length = tape.unknowns > tape.states, 1e-3 * (end - time), 0.0
    steps, trial_at, patience, at_stop, has_rates = 0, _FIRST_TRIAL, _FIRST_TRIAL, True, False
    heun_at = 0

    while time < end:
        if at_stop:
            event = _jump(tape, tables, control, work, event, last_event, time)
            if not _cross(tape, tables, control, work, run, time):
                return FAILED, read, steps
            at_stop, has_rates, last_length = False, False, 0.0
        stop, horizon = next_stop(tape, tables, work, run, time)
        if event < last_event:
            stop = min(stop, tables.events[event, 0])
        room = min(horizon - time, longest)

        trial = steps >= trial_at and tape.unknowns == tape.states
        trial = trial and (stiff or cost * length < min(room, stop - time))
        implicit = stiff != trial
        wanted = min((length / cost * 1.5 if stiff else length * cost) if trial else length, room)
        until = stop if time + 1.05 * wanted >= stop else time + wanted
        if steps >= control.most_steps or not until > time or length < 1e-15 * abs(time) + 1e-40 * longest:
            return FAILED, read, steps
        if control.width > control.columns:
            draw_noise(tape, tables, work, control.columns, control.width, until - time)
            has_rates = False
        if not (implicit or has_rates):
            has_rates = _first_rates(tape, tables, control, work, run, time)
            if not has_rates:  # At a singular point, as in u_t = u / t. The implicit method keeps off it.
                implicit, stiff, trial = True, True, False
        growth = (until - time) / last_length if last_length else 0.0
        heun = until == stop and _FAR_SHORT * (until - time) < min(length, room) and steps >= heun_at
        heun = heun and not (implicit or trial or len(tape.delayed))
        if heun:
            heun_step(tape, tables, control, work, run, time, until)
            if not excess(tape, control, work, control.columns, False) <= 1:
                heun, heun_at = False, steps + _FIRST_TRIAL
        error = 1e-9 if heun else _attempt(tape, tables, control, work, run, time, until, implicit, growth)
        has_rates, steps = has_rates and not (implicit or heun), steps + (cost if implicit else 1)

        if trial:
            patience = _FIRST_TRIAL if error <= 1 else 2 * patience
            trial_at = steps + patience
        order = len(control.nodes) + 1 if implicit else explicit.ORDER
        factor = max(min(_SAFETY * error ** (-1 / order), _MOST_FACTOR), _LEAST_FACTOR)
        if not error <= 1:
            if error == math.inf and _zero_the_spent(tape, control, work):
                has_rates = False
            length, last_length = length if trial else (until - time) * factor, 0.0
            continue

        # A step that a stop cut short says nothing against the longer one that was wanted.
        length = max((until - time) * factor, length if until == stop and factor > 1 else 0.0)
        if read < len(times) and times[read] <= until:
            if not (implicit or heun):
                explicit_polynomial(work, until - time)
            read = _read(tape, tables, control, work, run, time, until, read, out)
        copy(work.state, work.ahead, len(work.state))
        if has_rates:
            copy(work.stages[0], work.stages[explicit.STAGES - 1], len(work.state))
        raise_peaks(tape, control, work)
        stiff, last_length = implicit, until - time if implicit else 0.0
        time, at_stop = until, until == stop
        if len(tape.delayed) and not keep_step(tape, work):
            return HISTORY_FULL, read, steps
        for k in range(tape.unknowns):
            if abs(work.state[k * control.width]) > control.limits[k]:
                return FAILED, read, steps
    return SOLVED, read, steps


@jit
def _begin(
    tape: Tape, tables: Tables, control: Control, work: Workspace, run: int, parameters: np.ndarray
) -> bool:
    """Sets up the workspace, with the initial state. Nothing of an earlier solve stays in it."""
    registers, width = work.registers, control.width
    copy(registers, tape.numbers, len(registers))
    copy(registers[tape.first_parameter :], parameters, len(parameters))
    registers[SPAN] = tables.spans[run, 1] - tables.spans[run, 0]
    execute(tape.code, tape.sections[SETUP, 0], tape.sections[SETUP, 1], registers)
    for k in range(len(work.sources)):
        work.sources[k] = 0.0
    for k in range(len(work.cursors)):
        work.cursors[k] = tables.signals[run, tape.inputs[k, 0], 0] if k < len(tape.inputs) else 0
    work.counters[0], work.counters[1], work.past_spans[0, 0] = 0, 0, math.inf
    for column in range(1, control.columns):
        work.peaks[column] = FLOOR / abs(parameters[column - 1]) if parameters[column - 1] else 0.0

    copy(registers[tape.first_peak :], control.sizes, tape.unknowns)
    look_up(tape, tables, work, run, width, tables.spans[run, 0], RIGHT)
    if not initial_state(tape, control, work):
        return False
    copy(work.state, work.sources, len(work.state))
    copy(work.initial, work.state, len(work.state))
    for k in range(tape.unknowns):
        registers[tape.first_peak + k] = abs(work.state[k * width]) or FLOOR * control.sizes[k]
        work.rounding[k] = 0.0
    return True


@jit
def _zero_the_spent(tape: Tape, control: Control, work: Workspace) -> bool:
    """A state that runs out, as a tank's level does, would step past zero to where its rate is undefined.

    So after such a step, each state that is within its tolerance of zero becomes zero. True if one does.
    """
    changed = False
    for k in range(tape.states):
        size, peak = abs(work.state[k * control.width]), work.registers[tape.first_peak + k]
        if 0 < size < control.tolerance * FLOOR * peak:
            work.state[k * control.width], changed = 0.0, True
    return changed


@jit
def _hold(work: Workspace) -> None:
    """Makes the polynomial stay at the present state."""
    for power in range(DEGREE + 1):
        for k in range(len(work.state)):
            work.polynomial[power, k] = 0.0 if power else work.state[k]


@jit
def _first_rates(
    tape: Tape, tables: Tables, control: Control, work: Workspace, run: int, time: float
) -> bool:
    copy(work.sources, work.state, len(work.state))
    look_up(tape, tables, work, run, control.width, time, RIGHT)
    evaluate(tape, work, RATES, control.width, control.width, work.stages[0])
    total = 0.0
    for k in range(tape.states):
        total += abs(work.stages[0, k * control.width])
    return total < math.inf


@jit
def _attempt(
    tape: Tape,
    tables: Tables,
    control: Control,
    work: Workspace,
    run: int,
    begin: float,
    end: float,
    implicit: bool,
    growth: float,
) -> float:
    """One step, and its error over what is allowed.

    A step that is longer than a lag reads its own solution, and is repeated until that has settled.
    """
    brief = end - begin <= _BRIEF * work.registers[SPAN] + 1e-13 * abs(begin)
    overlaps = False
    for k in range(len(tape.delayed)):
        overlaps |= begin + work.registers[tape.delayed[k, 2]] < end
    if len(tape.delayed):
        growth = 0.0
        _hold(work)
        store_step(work, begin, end)
    for _ in range(_PASSES):
        if implicit:
            implicit_step(tape, tables, control, work, run, begin, end, growth)
        else:
            explicit_step(tape, tables, control, work, run, begin, end)
        error = excess(tape, control, work, control.columns, brief)
        if not len(tape.delayed) or error == math.inf:
            return error
        if not implicit:
            explicit_polynomial(work, end - begin)
        for k in range(len(work.state)):
            work.error[k] = work.ahead[k]
            for power in range(DEGREE + 1):
                work.error[k] -= work.past[work.counters[0] % len(work.past), power, k]
        store_step(work, begin, end)
        if not overlaps or excess(tape, control, work, control.columns, brief) < 1:
            return error
    return math.inf


@jit
def _jump(
    tape: Tape, tables: Tables, control: Control, work: Workspace, first: int, last: int, time: float
) -> int:
    """Applies the events from the `first` on that are due at this time, and gives the next one."""
    for event in range(first, last):
        copy(work.registers[tape.first_amount :], tables.events[event, 2:], tables.events.shape[1] - 2)
        if tables.events[event, 0] > time:
            return event
        work.registers[TIME] = tables.events[event, 0]
        copy(work.sources, work.state, len(work.state))
        function = FIRST_EVENT + int(tables.events[event, 1])
        evaluate(tape, work, function, control.width, control.width, work.state)
        raise_peaks(tape, control, work)
    return last


@jit
def _cross(tape: Tape, tables: Tables, control: Control, work: Workspace, run: int, time: float) -> bool:
    """Takes the unknowns past a stop, where the lookups may jump.

    A jump at a time that moves with a lag L adds f⁻ − f⁺ to the states' derivatives in L.
    """
    width, crossed = control.width, True
    for column in range(control.columns - 1, -1, -1):
        moves = column == 0
        for lookups in (tape.inputs, tape.delayed):
            for k in range(len(lookups)):
                moves |= lookups[k, 3] == column
        for side in range(2 if moves and column else 1 if moves and tape.unknowns > tape.states else 0):
            copy(work.sources, work.state, len(work.state))
            look_up(tape, tables, work, run, width, time, column if side else RIGHT)
            crossed &= settle(tape, control, work, RATES, tape.states)
            if column:
                evaluate(tape, work, RATES, width, 1, work.result)
                for k in range(tape.states):
                    work.state[k * width + column] += work.result[k * width] * (1 if side else -1)
            else:
                copy(work.state, work.sources, len(work.state))
    return crossed


@jit
def _read(
    tape: Tape,
    tables: Tables,
    control: Control,
    work: Workspace,
    run: int,
    begin: float,
    end: float,
    read: int,
    out: np.ndarray,
) -> int:
    """The outputs up to the end of a step. There they come before any event, and after an input's jump."""
    times = tables.times[run]
    while read < len(times) and times[read] <= end:
        interpolate(work, (times[read] - begin) / (end - begin) if end > begin else 0.0, 1, work.sources)
        look_up(tape, tables, work, run, control.width, times[read], RIGHT)
        if not settle(tape, control, work, RATES, tape.states):
            work.sources[tape.states * control.width] = math.nan
        evaluate(tape, work, OUTPUTS, control.width, control.width, out[read])
        read += 1
    return read
