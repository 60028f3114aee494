"""One step of Radau IIA collocation, for stiff and algebraic equations (Hairer and Wanner, 1996, IV.8).

The polynomial p through the step's start and its s stages meets p′ = f and 0 = g at each stage. Newton's
method solves that for the values. The sensitivities meet the same equations linearised, so one more solve
with the Jacobian at the solution gives the exact derivatives of the step.
"""

import math

import numpy as np

from kpde.simulation.compiled.algebra import clear, copy, factorise, solve
from kpde.simulation.compiled.errors import allowed
from kpde.simulation.compiled.interpreter import add_jacobian, evaluate
from kpde.simulation.compiled.lookups import LEFT, look_up
from kpde.simulation.compiled.options import jit
from kpde.simulation.layout import DEGREE, RATES, Control, Tables, Tape, Workspace

_NEWTON_STEPS = 8
_CONVERGED = 0.05
"""Of the error allowed, the most that Newton's method may leave."""
_SLOW = 0.3
"""At this ratio of successive Newton steps, the Jacobian is evaluated again."""
_ROUNDING = 1e-15


@jit
def interpolate(work: Workspace, share: float, stride: int, out: np.ndarray) -> None:
    """The step's polynomial at this share of it, for every entry or, with a `stride`, for the values."""
    for k in range(0, len(work.state), stride):
        total = 0.0
        for power in range(DEGREE, -1, -1):
            total = total * share + work.polynomial[power, k]
        out[k] = total


@jit
def implicit_step(
    tape: Tape,
    tables: Tables,
    control: Control,
    work: Workspace,
    run: int,
    begin: float,
    end: float,
    growth: float,
) -> None:
    """From `work.state` to `work.ahead`, `work.polynomial` and `work.error`, which is infinite on failure.

    The first guess continues the last step's polynomial for `growth` times that step. Zero keeps it level.
    """
    count, width, stages = len(control.nodes), control.width, work.stages
    for stage in range(count):
        copy(stages[stage], work.state, len(work.state))
        if growth:
            interpolate(work, 1 + growth * control.nodes[stage], width, stages[stage])

    before, ratio, converged = math.inf, 1.0, False
    for step in range(_NEWTON_STEPS):
        size = _newton_step(tape, tables, control, work, run, begin, end, 1, step == 0 or ratio > _SLOW)
        ratio = size / before
        converged = size * (ratio / (1 - ratio) if 0 < ratio < 0.5 else 1.0) < _CONVERGED
        if converged or not (ratio < 2 and size < math.inf):
            break
        before = size
    if not converged:
        work.error[0] = math.inf
        return
    if width > 1:
        _newton_step(tape, tables, control, work, run, begin, end, width, True)

    for k in range(len(work.state)):
        work.polynomial[0, k], work.error[k] = work.state[k], 0.0
        for power in range(DEGREE):
            total = 0.0
            for stage in range(count):
                total += control.monomials[power, stage] * (stages[stage, k] - work.state[k])
            work.polynomial[power + 1, k] = total
    # The left edge shows a kink just after it. A stiff unknown's error shows only between the nodes.
    for share in (1e-6, control.nodes[0] / 2):
        _add_defect(tape, tables, control, work, run, begin, end, share)


@jit
def _newton_step(
    tape: Tape,
    tables: Tables,
    control: Control,
    work: Workspace,
    run: int,
    begin: float,
    end: float,
    columns: int,
    refresh: bool,
) -> float:
    """Moves the stages, and gives the size of the step in the values over the error allowed."""
    count, width, stages, sides = len(control.nodes), control.width, work.stages, work.sides
    size, length = tape.unknowns * count, end - begin
    if refresh:
        clear(work.matrix, size)
    for stage in range(count):
        copy(work.sources, stages[stage], len(work.state))
        time = end if stage == count - 1 else begin + control.nodes[stage] * length
        look_up(tape, tables, work, run, width, time, LEFT)
        evaluate(tape, work, RATES, width, 0 if refresh and columns == 1 else columns, work.result)
        if refresh:
            add_jacobian(tape, work, RATES, -1.0, count, stage)
        for k in range(tape.unknowns):
            row = k * count + stage
            copy(sides[row], work.result[k * width :], columns)
            for other in range(count if k < tape.states else 0):
                weight = control.differences[stage, other] / length
                if refresh:
                    work.matrix[row, k * count + other] += weight
                for column in range(columns):
                    entry = np.uint64(k * width + column)
                    sides[row, column] -= weight * (stages[other, entry] - work.state[entry])
    if refresh:
        _allow_for_rounding(tape, control, work)
        factorise(work.matrix, work.pivots, 0, size)
    solve(work.matrix, work.pivots, 0, size, sides, columns)

    for k in range(tape.unknowns):
        for stage in range(count):
            for column in range(columns):
                stages[stage, k * width + column] += sides[k * count + stage, column]
    copy(work.ahead, stages[count - 1], len(work.state))
    largest = 0.0
    for row in range(size):
        if math.isnan(sides[row, 0]):
            return math.inf
        if sides[row, 0]:
            largest = max(largest, abs(sides[row, 0]) / allowed(tape, control, work, row // count))
    return largest


@jit
def _allow_for_rounding(tape: Tape, control: Control, work: Workspace) -> None:
    """An unknown that is the small difference of large terms cannot be more exact than those are."""
    count = len(control.nodes)
    for k in range(tape.unknowns):
        row, terms = k * count + count - 1, 0.0
        for other in range(tape.unknowns):
            terms += abs(work.matrix[row, other * count + count - 1] * work.state[other * control.width])
        rounding = _ROUNDING * terms / abs(work.matrix[row, row])
        if work.rounding[k] < rounding < math.inf:
            work.rounding[k] = rounding


@jit
def _add_defect(
    tape: Tape,
    tables: Tables,
    control: Control,
    work: Workspace,
    run: int,
    begin: float,
    end: float,
    share: float,
) -> None:
    """Raises `work.error` to what the defect d = f − p′ at this share of the step would cause.

    That is (I / γh − J)⁻¹ d, with the gain γ: γh·d where the equation is not stiff, and −d / J where it is.
    """
    width, length = control.width, end - begin
    interpolate(work, share, 1, work.sources)
    look_up(tape, tables, work, run, width, begin + share * length, LEFT)
    evaluate(tape, work, RATES, width, 0 if width == 1 else width, work.result)
    clear(work.matrix, tape.unknowns)
    add_jacobian(tape, work, RATES, -1.0, 1, 0)
    for k in range(tape.unknowns):
        copy(work.sides[k], work.result[k * width :], control.columns)
    for k in range(tape.states):
        work.matrix[k, k] += 1 / (control.defect_gain * length)
        for column in range(control.columns):
            rate = 0.0
            for power in range(DEGREE, 0, -1):
                rate = rate * share + power * work.polynomial[power, k * width + column]
            work.sides[k, column] -= rate / length
    factorise(work.matrix, work.pivots, 0, tape.unknowns)
    solve(work.matrix, work.pivots, 0, tape.unknowns, work.sides, control.columns)
    for k in range(tape.unknowns):
        for column in range(control.columns):
            if not abs(work.sides[k, column]) <= work.error[k * width + column]:
                work.error[k * width + column] = abs(work.sides[k, column])
