"""Which fits take the route for fields."""

import numpy as np

from kpde.errors import InputError
from kpde.fitting.base import Training
from kpde.pairs.geometry import embedded, observed
from kpde.smoothing import Smoother
from kpde.solvers.stepping.evolution import obstacle

_COLLOCATED = 32
"""Collocation over all of space and time follows up to about so many points along each axis."""
_FEWEST = 4
"""Points along each axis: fewer give no cubic spline, and so no derivative worth integrating."""


def suits_fields(training: Training) -> bool:
    """Raises an `InputError` if the user has asked for weak rows, and they cannot be had."""
    problem, smoother = training.problem, training.smoother
    unstepped = why_unstepped(training)
    if smoother.rows == "pointwise" or (unstepped and smoother.rows == "auto"):
        return False
    points = [
        observed(embedded(problem, n, p.fields[n])).points for p in training.pairs for n in problem.measured
    ]
    counts = np.array([[len(np.unique(x)) for x in own.columns] for own in points])
    if smoother.rows == "auto":
        large = smoother == Smoother() and counts.max() > _COLLOCATED
        return counts.min() >= _FEWEST and (large or training.solver.scheme == "stepping")
    if problem.hidden or counts.min() < _FEWEST or any(d.cloud is not None for d in training.domains):
        raise InputError(
            f"smoother.rows=weak needs every field measured on a box, at {_FEWEST} or more points along each "
            "axis. Set smoother.rows=auto."
        )
    if unstepped and training.refine:
        raise InputError(
            f"Weak rows are refined by stepping through time, and {problem.source} is not stepped: "
            f"{unstepped}. Set refine=false, or smoother.rows=auto."
        )
    return True


def why_unstepped(training: Training) -> str | None:
    if training.solver.collocates:
        return "the solver's settings ask for collocation"
    if training.problem.hidden:
        return "it has hidden fields"
    return next(filter(None, (obstacle(training.problem, domain) for domain in training.domains)), None)
