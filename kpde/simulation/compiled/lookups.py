"""The inputs and the delayed states at a time, and the times at which they jump.

At a jump a lookup has two values. `before` says which it takes: `RIGHT`, `LEFT`, or a column of the
sensitivities, to take the left value where the lag is that column's parameter and the right one elsewhere.
"""

import math

import numpy as np

from kpde.simulation.compiled.algebra import copy
from kpde.simulation.compiled.options import jit
from kpde.simulation.layout import (
    COEFFICIENTS,
    DEGREE,
    DENSITY,
    EDGE,
    HIGHEST,
    HORIZON,
    STOP,
    TIME,
    Tables,
    Tape,
    Workspace,
)

RIGHT, LEFT = -1, -2
_ECHOES = 4
"""The start's kink returns after each lag, one derivative smoother. So many returns end a step."""


@jit
def _has_passed(time: float, edge: float, left: bool) -> bool:
    return time > edge or (time == edge and not left)


@jit
def _piece(tape: Tape, tables: Tables, work: Workspace, run: int, k: int, time: float, left: bool) -> int:
    """The piece of input k that holds this time. The search sets out from the piece that was read last."""
    signal, lag, piece = tape.inputs[k, 0], work.registers[tape.inputs[k, 2]], work.cursors[k]
    first, last = tables.signals[run, signal, 0], tables.signals[run, signal, 1] - 1
    while piece < last and _has_passed(time, tables.pieces[piece + 1, EDGE] + lag, left):
        piece += 1
    while piece > first and not _has_passed(time, tables.pieces[piece, EDGE] + lag, left):
        piece -= 1
    work.cursors[k] = piece
    return piece


@jit
def _derivative(pieces: np.ndarray, piece: int, elapsed: float, order: int) -> float:
    """By Horner's rule."""
    total = 0.0
    for power in range(int(pieces[piece, HIGHEST]), order - 1, -1):
        coefficient = pieces[piece, COEFFICIENTS + power]
        for k in range(order):
            coefficient *= power - k
        total = total * elapsed + coefficient
    return total


@jit
def look_up(
    tape: Tape, tables: Tables, work: Workspace, run: int, width: int, time: float, before: int
) -> None:
    """Fills the time's register, and the rows of the sources that follow the unknowns."""
    work.registers[TIME] = time
    for k in range(len(tape.inputs)):
        order, column, row = tape.inputs[k, 1], tape.inputs[k, 3], (tape.unknowns + k) * width
        piece = _piece(tape, tables, work, run, k, time, before in (LEFT, column))
        elapsed = time - work.registers[tape.inputs[k, 2]] - tables.pieces[piece, EDGE]
        work.sources[row] = _derivative(tables.pieces, piece, elapsed, order)
        if 0 < column < width:
            work.sources[row + column] = -_derivative(tables.pieces, piece, elapsed, order + 1)
    for k in range(len(tape.delayed)):
        _look_back(tape, work, k, width, time, before in (LEFT, tape.delayed[k, 3]))


@jit
def _look_back(tape: Tape, work: Workspace, k: int, width: int, time: float, left: bool) -> None:
    """Before the start, a field keeps its initial value."""
    state, order, column = tape.delayed[k, 0] * width, tape.delayed[k, 1], tape.delayed[k, 3]
    lag, row = work.registers[tape.delayed[k, 2]], (tape.unknowns + len(tape.inputs) + k) * width
    step, room = work.cursors[len(tape.inputs) + k], len(work.past)
    while step < work.counters[0] and _has_passed(time, work.past_spans[(step + 1) % room, 0] + lag, left):
        step += 1
    while step > 0 and not _has_passed(time, work.past_spans[step % room, 0] + lag, left):
        step -= 1
    work.cursors[len(tape.inputs) + k] = step

    begin, end, polynomial = (
        work.past_spans[step % room, 0],
        work.past_spans[step % room, 1],
        work.past[step % room],
    )
    if not _has_passed(time, begin + lag, left):
        for c in range(width):
            work.sources[row + c] = 0.0 if order else work.initial[state + c]
        return
    share, rate = (time - lag - begin) / (end - begin), 0.0
    for c in range(width):
        total = 0.0
        for power in range(DEGREE, -1, -1):
            total = total * share + polynomial[power, state + c]
        work.sources[row + c] = total
    if 0 < column < width:
        for power in range(DEGREE, 0, -1):
            rate = rate * share + power * polynomial[power, state]
        work.sources[row + column] -= rate / (end - begin)


@jit
def store_step(work: Workspace, begin: float, end: float) -> None:
    """The step's polynomial as the newest of the past. Until the step is kept, it may be stored again."""
    place = work.counters[0] % len(work.past)
    work.past_spans[place, 0], work.past_spans[place, 1] = begin, end
    for power in range(DEGREE + 1):
        copy(work.past[place, power], work.polynomial[power], work.polynomial.shape[1])


@jit
def keep_step(tape: Tape, work: Workspace) -> bool:
    """Counts the step that was stored last. False if the ring is too small for the lags."""
    work.counters[0] += 1
    work.past_spans[work.counters[0] % len(work.past), 0] = math.inf
    oldest = work.counters[0]
    for k in range(len(tape.delayed)):
        oldest = min(oldest, work.cursors[len(tape.inputs) + k])
    return work.counters[0] - oldest < len(work.past) // 2


@jit
def next_stop(tape: Tape, tables: Tables, work: Workspace, run: int, time: float) -> tuple[float, float]:
    """The next time at which a lookup is not smooth, and the farthest that a step from here may go."""
    stop, horizon = tables.spans[run, 1], math.inf
    for k in range(len(tape.inputs)):
        piece, lag = _piece(tape, tables, work, run, k, time, False), work.registers[tape.inputs[k, 2]]
        stop = min(stop, tables.pieces[piece, STOP] + lag)
        horizon = min(horizon, tables.pieces[piece, HORIZON] + lag)
    for k in range(len(tape.delayed)):
        for echo in range(1, _ECHOES + 1):
            kink = tables.spans[run, 0] + echo * work.registers[tape.delayed[k, 2]]
            if kink > time:
                stop = min(stop, kink)
    return stop, horizon


@jit
def draw_noise(tape: Tape, tables: Tables, work: Workspace, first: int, width: int, length: float) -> None:
    """The inputs' errors for a step of this length, in the columns from the `first` on.

    White noise of density q has a mean of variance q / length there. Each column gets a random sign of
    that, from Knuth's linear congruential generator, and the squares of their responses sum to the variance.
    """
    for k in range(len(tape.inputs)):
        density, order = tables.pieces[work.cursors[k], DENSITY], tape.inputs[k, 1]
        size = math.sqrt(density / length / (width - first)) / length ** np.float64(order)
        for column in range(first, width):
            work.counters[1] = work.counters[1] * 6364136223846793005 + 1442695040888963407
            work.sources[(tape.unknowns + k) * width + column] = size if work.counters[1] < 0 else -size
