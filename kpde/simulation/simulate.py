"""Solves of one law, side by side: each lane has its own run, constants and start."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from numpy.polynomial import polynomial

from kpde.budget import checkpoint
from kpde.parallel import in_threads
from kpde.simulation.compiled.entry import solve_lanes
from kpde.simulation.compiled.explicit import STAGES
from kpde.simulation.layout import DEGREE, FIRST_SOURCE, HISTORY_FULL, SOLVED, Control, Workspace
from kpde.simulation.runs import Courses
from kpde.simulation.tape import Program
from kpde.spaces.elements import radau_roots

FINEST = 1e-14
"""Below this tolerance, rounding would stall a solve."""
_HIGH_ORDER = 1e-5
"""Below this tolerance, Radau's method takes five stages in place of three."""
_STEPS_A_SAMPLE = 20
_PAST = 256
"""The steps that a delayed state can look back over at first. A solve that needs more is repeated."""
_WORTH_THREADS = 3e5
"""Steps times their instructions and entries, over all lanes. That takes some milliseconds."""


@dataclass(frozen=True, eq=False)
class Accuracy:
    """How hard to try.

    Attributes:
        tolerance: Each step's relative error.
        steps: A solve fails after the work of so many explicit steps, beyond some for each of its inputs'
            samples and its events.
        levels: A typical value of each field for which one is known.
        limits: A solve fails when a field grows beyond its limit.
    """

    tolerance: float
    steps: int = 20_000
    levels: Mapping[str, float] = field(default_factory=dict)
    limits: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Solutions:
    """All is NaN at the times that a lane did not reach.

    Attributes:
        values: Of shape (lanes, times, fields).
        sensitivities: Their derivatives in the program's parameters, along a last axis.
        scatter: Their responses to draws of the inputs' noise, whose squares sum to a variance.
        arguments: For each unknown function, its arguments at all those times, as (arguments, points).
        solved: Whether each lane reached its end with finite values.
        steps: The work of each lane, in explicit steps.
    """

    values: np.ndarray
    sensitivities: np.ndarray
    scatter: np.ndarray
    arguments: dict[str, np.ndarray]
    solved: np.ndarray
    steps: np.ndarray


def simulate(
    program: Program,
    runs: Courses,
    parameters: np.ndarray,
    accuracy: Accuracy,
    *,
    lanes: np.ndarray | None = None,
    sensitivities: bool = False,
    draws: int = 0,
) -> Solutions:
    """`parameters` has a row for each lane: θ, and then the value that each `= data` condition takes.

    `lanes` has the run of each lane, by default one lane for each run. `draws` are of the inputs' noise,
    and imply `sensitivities`. A lane's result does not depend on the others, or on the number of threads.
    """
    tables, columns = runs.tables(program), 1 + program.parameters * (sensitivities or draws > 0)
    lanes = np.arange(len(runs)) if lanes is None else lanes
    control = _control(program, runs, accuracy, columns, columns + draws)
    out = np.full((len(lanes), tables.times.shape[1], program.outputs * control.width), np.nan)
    reports = np.zeros((len(lanes), 3), np.int64)
    given = np.array(lanes, np.int64), np.array(parameters, float, order="C").reshape(len(lanes), -1)

    def solve(which: np.ndarray) -> None:
        past = _PAST if len(program.tape.delayed) else 1
        while len(which):
            solve_lanes(
                program.tape, tables, control, _workspace(program, control, past), which, *given, out, reports
            )
            which, past = which[reports[which, 0] == HISTORY_FULL], 8 * past

    checkpoint()
    step = len(program.tape.code) + len(program.unknowns) * control.width
    in_threads(solve, len(lanes), worth=len(lanes) * (200 + runs.most_samples) * step > _WORTH_THREADS)

    outputs = out.reshape(*out.shape[:2], program.outputs, control.width)
    fields, reached = outputs[:, :, : len(program.fields)], np.arange(out.shape[1]) < reports[:, 1:2]
    solved = (reports[:, 0] == SOLVED) & (np.isfinite(fields[..., 0]).all(axis=2) | ~reached).all(axis=1)
    arguments = _arguments(program, outputs[..., len(program.fields) :, 0], reached)
    return Solutions(
        fields[..., 0], fields[..., 1:columns], fields[..., columns:], arguments, solved, reports[:, 2]
    )


def _arguments(program: Program, outputs: np.ndarray, reached: np.ndarray) -> dict[str, np.ndarray]:
    found: dict[str, list[np.ndarray]] = {}
    first = 0
    for name, count in program.arguments:
        found.setdefault(name, []).append(outputs[..., first : first + count][reached].T)
        first += count
    return {name: np.hstack(calls) for name, calls in found.items()}


def _control(program: Program, runs: Courses, accuracy: Accuracy, columns: int, width: int) -> Control:
    """A derivative's size is taken as its field's over the length of the longest run."""
    tolerance, unknowns = max(accuracy.tolerance, FINEST), program.unknowns
    levels = [accuracy.levels.get(key.name, 0.0) / (runs.longest or 1.0) ** key.order for key in unknowns]
    limits = [np.inf if key.order else accuracy.limits.get(key.name, np.inf) for key in unknowns]
    return Control(
        float(tolerance),
        int(accuracy.steps + _STEPS_A_SAMPLE * runs.most_samples),
        width,
        columns,
        np.array([level or 1.0 for level in levels], float),
        np.abs(levels, dtype=float),
        np.array(limits, float),
        *_radau(5 if tolerance < _HIGH_ORDER else 3),
    )


@cache
def _radau(stages: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The last four fields of a `Control`.

    The defect is nearly a multiple of the polynomial ω that vanishes at the nodes, so the error inside a
    step is at most max |∫ω| / |ω(0)| times the defect at its left edge.
    """
    nodes = (radau_roots(stages) + 1) / 2
    powers = np.arange(1, stages + 1)
    monomials = np.linalg.inv(nodes[:, None] ** powers)
    differences = (powers * nodes[:, None] ** (powers - 1)) @ monomials
    vanishing = polynomial.polyfromroots(nodes)
    gain = abs(polynomial.polyval(nodes, polynomial.polyint(vanishing))).max() / abs(vanishing[0])
    return nodes, differences, np.pad(monomials, ((0, DEGREE - stages), (0, 0))), float(gain)


def _workspace(program: Program, control: Control, past: int) -> Workspace:
    tape, width = program.tape, control.width
    entries, size = tape.unknowns * width, tape.unknowns * len(control.nodes)
    return Workspace(
        registers=np.empty(len(tape.numbers)),
        peaks=np.empty(width),
        rounding=np.empty(tape.unknowns),
        sources=np.empty((tape.first_peak - FIRST_SOURCE) * width),
        state=np.empty(entries),
        ahead=np.empty(entries),
        initial=np.empty(entries),
        error=np.empty(entries),
        stages=np.empty((STAGES, entries)),
        polynomial=np.empty((DEGREE + 1, entries)),
        result=np.empty(entries),
        matrix=np.empty((size, size)),
        pivots=np.empty(size, np.int64),
        sides=np.empty((size, width)),
        cursors=np.empty(len(tape.inputs) + len(tape.delayed), np.int64),
        past=np.empty((past, DEGREE + 1, entries)),
        past_spans=np.empty((past, 2)),
        counters=np.empty(2, np.int64),
    )
