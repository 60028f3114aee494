"""Evidence of a missing state: records that pass through one state twice, and go on differently.

This is the test of false nearest neighbours (Kennel, Brown and Abarbanel, 1992), on the equation's own
variables. It needs derivatives of the readings, so it only names the cause of a misfit that is known.
"""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from kpde.numerics.linalg import spaced
from kpde.pairs.data import Samples
from kpde.problem import Problem
from kpde.problem.structure import Slot
from kpde.trust.readings import roughness
from kpde.trust.verdict import Finding

_LONGEST = 1500
"""Readings of a record that are used. More would only cost time."""
_SAME = 0.15
"""States this close, in units of their spreads, count as one."""
_DIFFERENT = 0.5
"""Rates this far apart, likewise, are more than a smooth law gives for such states."""


def missing_state(problem: Problem, readings: Mapping[str, Sequence[Samples]]) -> list[Finding]:
    """For the first equation on one axis whose highest derivative is no function of its other variables."""
    for equation in problem.equations if len(problem.axes) == 1 else ():
        slots = {name: problem.slots[name] for name in equation.names if name in problem.slots}
        of_solution = [name for name, slot in slots.items() if slot.field in problem.solution]
        if (
            not of_solution
            or problem.axes.keys() & equation.names
            or problem.delays.keys() & equation.names
            or any(s.field not in readings for s in slots.values())
        ):
            continue
        rate = max(of_solution, key=lambda name: slots[name].orders)
        state = [name for name in slots if name != rate]
        if state and _goes_on_differently(_table(readings, [slots[name] for name in (rate, *state)])):
            reason = (
                f"The data has different values of {rate} at the same {', '.join(state)}, "
                "so a state, a derivative or an input is missing."
            )
            advice = "Add an argument, raise the order and add a condition for it, or add a hidden field."
            return [Finding("doubtful", "missing_state", reason, advice)]
    return []


def _table(readings: Mapping[str, Sequence[Samples]], slots: Sequence[Slot]) -> np.ndarray:
    """The slots along a few records, of shape (points, slots), from splines that leave just the noise."""
    from scipy.interpolate import splev, splrep

    noise = {slot.field: roughness(readings[slot.field]).level for slot in slots}
    blocks, lead = [np.empty((0, len(slots)))], readings[slots[0].field]
    for i in spaced(len(lead), 8):
        at, columns = lead[i].points.columns[0][np.isfinite(lead[i].values)][2:_LONGEST][:-2], []
        for slot in slots:
            samples = readings[slot.field][i]
            seen = np.flatnonzero(np.isfinite(samples.values))[:_LONGEST]
            if not samples.points.columns:
                columns.append(np.full(len(at), samples.values[0]))
            elif len(seen) > 8 and len(at):
                x, y = samples.points.columns[0][seen], samples.values[seen]
                left = len(x) * (1.2 * noise[slot.field] ** 2 + 1e-6 * y.var())
                with warnings.catch_warnings(action="ignore"):
                    columns.append(splev(at, splrep(x, y, k=5, s=left), slot.orders[0], ext=0))
        if len(columns) == len(slots):
            blocks.append(np.transpose(columns))
    return np.vstack(blocks)


def _goes_on_differently(table: np.ndarray) -> bool:
    """Whether, of the returns to a state, many come with another rate. The rate is the first column."""
    table = table[spaced(len(table), 600)]
    if len(table) < 20 or not np.isfinite(table).all():
        return False
    table = table / (table.std(axis=0) + 1e-300)
    apart = np.sqrt(sum(np.subtract.outer(column, column) ** 2 for column in table.T[1:]))
    # A return is a close state that comes after the record has been away.
    away = np.maximum.accumulate(np.triu(apart > 2 * _SAME), axis=1)
    returns = away & (apart < _SAME)
    different = returns & (abs(np.subtract.outer(table[:, 0], table[:, 0])) > _DIFFERENT)
    return bool(different.any(axis=1).sum() >= 5 and different.sum() > 0.25 * returns.sum())
