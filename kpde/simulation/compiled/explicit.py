"""Explicit steps: the pair of orders 5 and 4 by Dormand and Prince (1980), and Heun's method.

The pair's coefficients, and those of its continuous extension, are in Hairer, Nørsett and Wanner (1993),
II.5-6.
"""

import numpy as np

from kpde.simulation.compiled.algebra import copy
from kpde.simulation.compiled.interpreter import evaluate
from kpde.simulation.compiled.lookups import LEFT, look_up
from kpde.simulation.compiled.options import jit
from kpde.simulation.layout import DEGREE, RATES, Control, Tables, Tape, Workspace

STAGES = 7
ORDER = 5
"""Of the estimate of one step's error."""
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_QUARTIC = np.array(
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)


@jit
def explicit_step(
    tape: Tape, tables: Tables, control: Control, work: Workspace, run: int, begin: float, end: float
) -> None:
    """From `work.state`, whose rates are the first stage, to `work.ahead` and `work.error`."""
    stages, length, count = work.stages, end - begin, len(work.state)
    for stage in range(1, STAGES):
        for k in range(count):
            slope = 0.0
            for earlier in range(stage):
                slope += _WEIGHTS[stage, earlier] * stages[earlier, k]
            work.sources[k] = work.state[k] + length * slope
        time = end if _NODES[stage] == 1 else begin + _NODES[stage] * length
        look_up(tape, tables, work, run, control.width, time, LEFT)
        evaluate(tape, work, RATES, control.width, control.width, stages[stage])
    copy(work.ahead, work.sources, count)
    for k in range(count):
        slope = 0.0
        for stage in range(STAGES):
            slope += _ERROR[stage] * stages[stage, k]
        work.error[k] = length * slope


@jit
def explicit_polynomial(work: Workspace, length: float) -> None:
    """The quartic that has the last step's values and rates at both ends."""
    stages, polynomial = work.stages, work.polynomial
    for k in range(len(work.state)):
        quartic = 0.0
        for stage in range(STAGES):
            quartic += length * _QUARTIC[stage] * stages[stage, k]
        change = work.ahead[k] - work.state[k]
        first, last = length * stages[0, k], length * stages[STAGES - 1, k]
        polynomial[0, k] = work.state[k]
        polynomial[1, k] = first
        polynomial[2, k] = 3 * change - 2 * first - last + quartic
        polynomial[3, k] = first + last - 2 * change - 2 * quartic
        polynomial[4, k] = quartic
        polynomial[5, k] = 0.0


@jit
def heun_step(
    tape: Tape, tables: Tables, control: Control, work: Workspace, run: int, begin: float, end: float
) -> None:
    """As `explicit_step` and with its polynomial, by Heun's method. The error is its distance from Euler's.

    That takes one evaluation in place of six, and is enough where stops keep the steps very short.
    """
    stages, length, count = work.stages, end - begin, len(work.state)
    for k in range(count):
        work.sources[k] = work.state[k] + length * stages[0, k]
    look_up(tape, tables, work, run, control.width, end, LEFT)
    evaluate(tape, work, RATES, control.width, control.width, stages[1])
    for k in range(count):
        work.error[k] = length * (stages[1, k] - stages[0, k]) / 2
        work.ahead[k] = work.sources[k] + work.error[k]
        work.polynomial[0, k] = work.state[k]
        work.polynomial[1, k] = length * stages[0, k]
        work.polynomial[2, k] = work.error[k]
        for power in range(3, DEGREE + 1):
            work.polynomial[power, k] = 0.0
