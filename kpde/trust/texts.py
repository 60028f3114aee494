"""Sentences that several checks share, and those that the fit may use."""

from collections.abc import Mapping, Sequence

import numpy as np

from kpde.pairs.data import Pairs
from kpde.problem import Problem

UNSOLVED = "No equation was found whose solutions follow the data."
"""For a fit whose states follow the data under a loose penalty, and do not solve its law."""
FREE_STARTS = (
    "The readings contradict the conditions at the start, so the law was fitted without those. Correct them "
    "or write '= data' in them, and check the sensor's offset and where the axis starts."
)
CONTRADICTED = "the given values contradict the prediction"
"""Marks the one warning that comes from comparing a prediction with its answer."""
_LISTED = 8


def percent(share: float) -> str:
    """Two digits, with no exponent down to a thousandth of a percent."""
    if not share < 10:
        return "over 1000%"
    return f"{float(f'{100 * share:.2g}'):g}%" if share >= 1e-5 else "under 0.001%"


def reading(problem: Problem, pairs: Pairs, name: str, i: int, row: int) -> str:
    """One reading of pair i, and its place."""
    samples = pairs[i].fields[name]
    place = " ".join(f"{a}={x:.6g}" for a, x in zip(problem.fields[name], samples.points.array[row]))
    return f"{samples.values[row]:.4g} at {place}" + f" in pair {i + 1}" * (len(pairs) > 1)


def set_aside_notes(problem: Problem, pairs: Pairs, marks: Sequence[Mapping[str, np.ndarray]]) -> list[str]:
    """For each field, how many readings were outliers, and the first few with their places."""
    notes = []
    for name in problem.measured:
        outliers = [
            (i, row) for i, mark in enumerate(marks) if name in mark for row in np.flatnonzero(mark[name])
        ]
        listed = [reading(problem, pairs, name, i, int(row)) for i, row in outliers[:_LISTED]]
        if outliers:
            count = (
                f"1 outlier of {name} was"
                if len(outliers) == 1
                else f"{len(outliers)} outliers of {name} were"
            )
            more = f", and {len(outliers) - _LISTED} more" * (len(outliers) > _LISTED)
            notes.append(f"{count} set aside: {', '.join(listed)}{more}.")
    return notes
