"""Newton's method for the initial state, and for the algebraic variables at one time."""

import math

from kpde.simulation.compiled.algebra import clear, copy, factorise, solve
from kpde.simulation.compiled.interpreter import add_jacobian, evaluate
from kpde.simulation.compiled.options import jit
from kpde.simulation.layout import CONDITIONS, SPAN, Control, Tape, Workspace

_NEWTON_STEPS = 200
_CONVERGED = 1e-9
_RELAXATIONS = 400
_LARGEST = 0.7
"""Of a state's size, the most that one step towards a steady state may change it."""


@jit
def _newton_step(
    tape: Tape, control: Control, work: Workspace, function: int, first: int, columns: int, shift: float
) -> float:
    """Leaves minus the step in `work.sides`, and gives its largest share of an unknown's size.

    With a `shift`, it is a step of the implicit Euler method of length 1 / shift in the steady states.
    """
    width, count = control.width, tape.unknowns
    evaluate(tape, work, function, width, 0 if columns == 1 else columns, work.result)
    clear(work.matrix, count)
    add_jacobian(tape, work, function, 1.0, 1, 0)
    for k in range(first, count):
        copy(work.sides[k], work.result[k * width :], columns)
        if shift and k < tape.states and tape.steady[k] >= 0:
            work.matrix[k, tape.steady[k]] -= shift
    factorise(work.matrix, work.pivots, first, count)
    solve(work.matrix, work.pivots, first, count, work.sides, columns)
    largest = 0.0
    for k in range(first, count):
        if not abs(work.sides[k, 0]) < math.inf:
            return math.inf
        if not shift or _is_steady(tape, k):
            size = abs(work.sources[k * width]) + 1e-6 * abs(control.guesses[k])
            largest = max(largest, abs(work.sides[k, 0]) / size)
    return largest


@jit
def _is_steady(tape: Tape, k: int) -> bool:
    found = False
    for state in tape.steady:
        found |= state == k
    return found


@jit
def _move(tape: Tape, control: Control, work: Workspace, first: int, columns: int) -> None:
    for k in range(first, tape.unknowns):
        for column in range(columns):
            work.sources[k * control.width + column] -= work.sides[k, column]


@jit
def settle(tape: Tape, control: Control, work: Workspace, function: int, first: int) -> bool:
    """Zeroes the function's results from the `first` on, by moving those unknowns in `work.sources`."""
    if first == tape.unknowns:
        return True
    last_step = work.error
    for k in range(first, tape.unknowns):
        last_step[k] = 0.0
    for _ in range(_NEWTON_STEPS):
        size = _newton_step(tape, control, work, function, first, control.width, 0.0)
        if size < math.inf:
            _move(tape, control, work, first, control.width)
        if size < _CONVERGED:
            return True
        for k in range(first, tape.unknowns):
            if size < math.inf:
                last_step[k] = work.sides[k, 0]
            else:  # It has left the function's domain, so half of it is taken back.
                last_step[k] /= 2
                work.sources[k * control.width] += last_step[k]
    return False


@jit
def _relax(tape: Tape, control: Control, work: Workspace) -> bool:
    """Follows the dynamics in ever longer steps, so as to reach a steady state that is stable.

    This is pseudo-transient continuation (Kelley and Keyes, 1998).
    """
    shift = 1e6 / work.registers[SPAN]
    for _ in range(_RELAXATIONS):
        size = _newton_step(tape, control, work, CONDITIONS, 0, 1, shift)
        if size > _LARGEST:
            shift *= 4
            continue
        _move(tape, control, work, 0, 1)
        if size < 1e-4 and shift * work.registers[SPAN] < 1e-3:
            return True
        shift /= 3
    return False


@jit
def _guess(tape: Tape, control: Control, work: Workspace) -> None:
    for k in range(tape.unknowns):
        work.sources[k * control.width] = control.guesses[k]


@jit
def initial_state(tape: Tape, control: Control, work: Workspace) -> bool:
    """Into `work.sources`. Where no stable steady state is reached, Newton's method may find another."""
    _guess(tape, control, work)
    steady = False
    for state in tape.steady:
        steady |= state >= 0
    if steady and not _relax(tape, control, work):
        _guess(tape, control, work)
    return settle(tape, control, work, CONDITIONS, 0)
