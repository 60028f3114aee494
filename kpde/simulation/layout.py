"""The arrays that Python lays out for the compiled code, and the meaning of their rows and columns.

The equations are in semi-explicit form, x′ = f(t, x, w) and 0 = g(t, x, w). The `unknowns` are the states x
and then the algebraic variables w. Each quantity is carried as a row of `width` numbers: its value, its
derivative in each parameter, and its response to each draw of the inputs' noise.
"""

from typing import NamedTuple

import numpy as np

ADD, SUBTRACT, MULTIPLY, DIVIDE, NEGATE, POWER, MAX, MIN, GREATER = range(9)
SIN, COS, TAN, ARCSIN, ARCCOS, ARCTAN, SINH, COSH, TANH, EXP, LOG, SQRT, ERF, ABS, SIGN = range(9, 24)
NORMAL = 24
"""A standard normal number, which is a fixed function of two whole numbers: a stream and a place in it."""

SETUP, RATES, CONDITIONS, OUTPUTS, FIRST_EVENT = range(5)
"""The tape's functions. `SETUP` computes all that depends on the parameters alone."""

TIME, SPAN, FIRST_SOURCE = range(3)
"""The first registers. The sources are the unknowns, then the inputs, then the delayed states."""

EDGE, STOP, HORIZON, DENSITY, HIGHEST, COEFFICIENTS = range(6)
"""The columns of a piece of an input: where it begins, the next jump, the farthest that a step from it may
go, the density of its noise, and the degree and coefficients of its polynomial in t − edge."""

DEGREE = 5
"""The highest of a step's polynomial."""

SOLVED, FAILED, HISTORY_FULL = range(3)


class Tape(NamedTuple):
    """A law as straight-line code on numbered registers.

    Attributes:
        code: A row (operation, target, first operand, second operand) for each instruction.
        sections: For each function, where its instructions begin, where those for its derivatives begin
            and where they end. Then the ranges of its `results`, its `by_source` and its `by_parameter`.
        results: The register of each result.
        by_source: The nonzero derivatives in the sources, as (result, source, register).
        by_parameter: Those in the parameters, as (result, column, register).
        numbers: The registers' first contents.
        inputs: For each input, (signal, order of derivative, register of its lag, column of its lag or 0).
        delayed: The same for each delayed state, with the state in place of the signal.
        steady: For each condition, the state whose rate it sets, or −1.
        first_peak: The register of the first unknown's greatest size so far.
        first_amount: The register of the first value that an event is given. Those of the next event are
            there before it happens, so that the outputs can compare a reading with its forecast.
        timed: Whether the rates name the time itself.
    """

    code: np.ndarray
    sections: np.ndarray
    results: np.ndarray
    by_source: np.ndarray
    by_parameter: np.ndarray
    numbers: np.ndarray
    inputs: np.ndarray
    delayed: np.ndarray
    steady: np.ndarray
    states: int
    unknowns: int
    first_peak: int
    first_parameter: int
    first_amount: int
    timed: bool


class Tables(NamedTuple):
    """Some runs.

    Attributes:
        spans: Each run's first and last time.
        times: Those at which each run is read, padded with infinity.
        pieces: The polynomial pieces of all inputs.
        signals: For each run and signal, the range of its pieces.
        events: A row (time, number, values given) for each event. One before the start precedes all outputs.
        schedule: For each run, the range of its events.
    """

    spans: np.ndarray
    times: np.ndarray
    pieces: np.ndarray
    signals: np.ndarray
    events: np.ndarray
    schedule: np.ndarray


class Control(NamedTuple):
    """How to integrate.

    Attributes:
        most_steps: A solve fails once it has cost as much as so many explicit steps.
        columns: Those that are values or sensitivities. The rest of the `width` respond to noise.
        guesses: For each unknown, where Newton's method sets out for the initial state.
        sizes: Each unknown's typical size, or 0 if that is not known.
        limits: The size of each unknown at which a solve is given up.
        nodes: Radau's collocation points in (0, 1].
        differences: From the stages' increments to the derivatives at the nodes.
        monomials: From the stages' increments to the coefficients of θ, θ² and so on.
        defect_gain: A step's error, as a share of its length times the defect at its left edge.
    """

    tolerance: float
    most_steps: int
    width: int
    columns: int
    guesses: np.ndarray
    sizes: np.ndarray
    limits: np.ndarray
    nodes: np.ndarray
    differences: np.ndarray
    monomials: np.ndarray
    defect_gain: float


class Workspace(NamedTuple):
    """One thread's scratch arrays. Those that hold a row for each unknown are flat.

    Attributes:
        peaks: The greatest relative sensitivity so far, for each column.
        rounding: The error that rounding alone may give each unknown in a step.
        sources: The rows at which a function of the tape is evaluated.
        state: The unknowns at the start of a step, and `ahead` at its end.
        stages: The explicit method's rates, or the implicit method's values.
        polynomial: The last step's solution, in the share θ of the step.
        result: What a function of the tape gave.
        sides: The right-hand sides of a linear system in `matrix`.
        cursors: For each input and delayed state, the piece that was read last.
        past: A ring of the recent steps' polynomials, and `past_spans` their first and last times.
        counters: The steps that have been stored in the past, and the state of the random numbers.
    """

    registers: np.ndarray
    peaks: np.ndarray
    rounding: np.ndarray
    sources: np.ndarray
    state: np.ndarray
    ahead: np.ndarray
    initial: np.ndarray
    error: np.ndarray
    stages: np.ndarray
    polynomial: np.ndarray
    result: np.ndarray
    matrix: np.ndarray
    pivots: np.ndarray
    sides: np.ndarray
    cursors: np.ndarray
    past: np.ndarray
    past_spans: np.ndarray
    counters: np.ndarray
