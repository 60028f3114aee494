"""The size of an error, over what the tolerance allows. No unit enters it."""

import math

from kpde.simulation.compiled.options import jit
from kpde.simulation.layout import Control, Tape, Workspace

FLOOR = 1e-3
"""An unknown is held to the relative tolerance down to this share of its greatest size so far."""
_SENSITIVITIES = 100.0
"""They may be off by this many tolerances, relative to the largest in their column."""


@jit
def allowed(tape: Tape, control: Control, work: Workspace, k: int) -> float:
    """The error that unknown k may have, in a step from `work.state` to `work.ahead`."""
    size = max(abs(work.state[k * control.width]), abs(work.ahead[k * control.width]))
    return control.tolerance * (size + FLOOR * work.registers[tape.first_peak + k]) + work.rounding[k]


@jit
def excess(tape: Tape, control: Control, work: Workspace, columns: int, brief: bool) -> float:
    """The largest of `work.error` over what is allowed. It is infinite if a value is not finite.

    What sets out from exactly zero may have a relative error that no step is short enough for, as tᵏ has
    for a large k. So in a `brief` step that is not counted.
    """
    width, worst = control.width, 0.0
    for k in range(tape.unknowns):
        error = abs(work.error[k * width])
        if not (error < math.inf and abs(work.ahead[k * width]) < math.inf):
            return math.inf
        if error and (work.registers[tape.first_peak + k] or not brief):
            worst = max(worst, error / allowed(tape, control, work, k))
    for column in range(1, columns):
        error, size = 0.0, work.peaks[column]
        for k in range(tape.states):
            unit = 1 / (max(work.registers[tape.first_peak + k], abs(work.ahead[k * width])) or 1.0)
            error = max(error, abs(work.error[k * width + column]) * unit)
            size = max(size, abs(work.ahead[k * width + column]) * unit)
        if 0 < size < math.inf and (work.peaks[column] or not brief):
            worst = max(worst, error / (size * min(_SENSITIVITIES * control.tolerance, 1e-2)))
    return worst


@jit
def raise_peaks(tape: Tape, control: Control, work: Workspace) -> None:
    """With the sizes in `work.state`."""
    for k in range(tape.unknowns):
        row = k * control.width
        peak = max(work.registers[tape.first_peak + k], abs(work.state[row]))
        work.registers[tape.first_peak + k] = peak
        for column in range(1, control.columns if peak else 0):
            work.peaks[column] = max(work.peaks[column], min(abs(work.state[row + column]) / peak, 1e300))
