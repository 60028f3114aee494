"""Evaluates a function of the tape, and carries the sensitivities through it by the chain rule."""

import math

import numpy as np

from kpde.simulation import layout as op
from kpde.simulation.compiled.options import jit
from kpde.simulation.layout import FIRST_SOURCE, Tape, Workspace


@jit
def execute(code: np.ndarray, first: int, last: int, registers: np.ndarray) -> None:
    """Zero times anything is zero here, so a term whose coefficient is zero need not be finite."""
    for line in range(np.uint64(first), np.uint64(last)):
        operation, a, b = code[line, 0], registers[code[line, 2]], registers[code[line, 3]]
        if operation == op.MULTIPLY:
            value = a * b
            if math.isnan(value) and (a == 0 or b == 0):
                value = 0.0
        elif operation == op.ADD:
            value = a + b
        elif operation == op.SUBTRACT:
            value = a - b
        elif operation == op.DIVIDE:
            value = a / b
        elif operation == op.NEGATE:
            value = -a
        else:
            value = _function(operation, a, b)
        registers[code[line, 1]] = value


@jit
def _function(operation: int, a: float, b: float) -> float:
    if operation == op.POWER:
        return a**b
    if operation == op.MAX:
        return b if b > a else a
    if operation == op.MIN:
        return b if b < a else a
    if operation == op.GREATER:
        return 1.0 if a > b else 0.0
    if operation == op.SIN:
        return math.sin(a)
    if operation == op.COS:
        return math.cos(a)
    if operation == op.TAN:
        return math.tan(a)
    if operation == op.ARCSIN:
        return math.asin(a)
    if operation == op.ARCCOS:
        return math.acos(a)
    if operation == op.ARCTAN:
        return math.atan(a)
    if operation == op.SINH:
        return math.sinh(a)
    if operation == op.COSH:
        return math.cosh(a)
    if operation == op.TANH:
        return math.tanh(a)
    if operation == op.EXP:
        return math.exp(a)
    if operation == op.LOG:
        return math.log(a)
    if operation == op.SQRT:
        return math.sqrt(a)
    if operation == op.ERF:
        return math.erf(a)
    if operation == op.ABS:
        return abs(a)
    if operation == op.NORMAL:  # By Box and Muller's transform.
        return math.sqrt(-2 * math.log(_uniform(a, 2 * b))) * math.cos(2 * math.pi * _uniform(a, 2 * b + 1))
    return 1.0 if a > 0 else -1.0 if a < 0 else a


@jit
def _uniform(stream: float, place: float) -> float:
    """In (0, 1], from the generator SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = _mixed(_mixed(np.uint64(stream)) + np.uint64(place) * np.uint64(0x9E3779B97F4A7C15))
    return (float(bits >> np.uint64(11)) + 1) / 2.0**53


@jit
def _mixed(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@jit
def evaluate(tape: Tape, work: Workspace, function: int, width: int, columns: int, out: np.ndarray) -> None:
    """The function at `work.sources`, into the rows of `out`: its values, and all `columns` if more than 1.

    With no columns it gives the values, and leaves the derivatives in their registers.
    """
    registers, sources, sections = work.registers, work.sources, tape.sections
    for source in range(tape.first_peak - FIRST_SOURCE):
        registers[FIRST_SOURCE + source] = sources[source * width]
    execute(tape.code, sections[function, 0], sections[function, 1 if columns == 1 else 2], registers)

    first, count = sections[function, 3], sections[function, 4] - sections[function, 3]
    if columns > 1:
        for k in range(count * width):
            out[k] = 0.0
        for entry in range(sections[function, 5], sections[function, 6]):
            slope = finite(registers[tape.by_source[entry, 2]])
            row, source = (
                tape.by_source[entry, 0] * np.uint64(width),
                tape.by_source[entry, 1] * np.uint64(width),
            )
            for column in range(np.uint64(1), np.uint64(width)):
                out[row + column] += slope * sources[source + column]
        for entry in range(sections[function, 7], sections[function, 8]):
            row, column = tape.by_parameter[entry, 0], tape.by_parameter[entry, 1]
            if column < columns:
                out[row * width + column] += registers[tape.by_parameter[entry, 2]]
    for k in range(count):
        out[k * width] = registers[tape.results[first + k]]


@jit
def finite(slope: float) -> float:
    """An infinite slope, such as a root's at zero, is taken as 0. An empty tank can then begin to fill."""
    return slope if abs(slope) < 1e300 else 0.0


@jit
def add_jacobian(tape: Tape, work: Workspace, function: int, factor: float, stride: int, offset: int) -> None:
    """Adds `factor` times the derivatives in the unknowns, as last evaluated, to `work.matrix`.

    Unknown k has the row and the column `offset` + k × `stride`.
    """
    for entry in range(tape.sections[function, 5], tape.sections[function, 6]):
        row, source = tape.by_source[entry, 0], tape.by_source[entry, 1]
        if source < tape.unknowns:
            slope = finite(work.registers[tape.by_source[entry, 2]])
            work.matrix[offset + row * stride, offset + source * stride] += factor * slope
