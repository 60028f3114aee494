"""Which fits take the route for fields."""

import numpy as np

from kpde.fitting.base import Training
from kpde.pairs.geometry import embedded, observed
from kpde.smoothing import Smoother
from kpde.solvers.stepping.evolution import obstacle

_COLLOCATED = 32
"""Collocation over all of space and time follows up to about so many points along each axis."""


def suits_fields(training: Training) -> bool:
    problem = training.problem
    smoother, solver = training.smoother, training.solver
    if solver.collocates or smoother.rows == "pointwise" or problem.hidden:
        return False
    if any(obstacle(problem, domain) for domain in training.domains):
        return False
    points = [
        observed(embedded(problem, n, p.fields[n])).points for p in training.pairs for n in problem.measured
    ]
    counts = np.array([[len(np.unique(x)) for x in own.columns] for own in points])
    if counts.min() < 4:
        return False
    return (
        solver.scheme == "stepping"
        or smoother.rows == "weak"
        or (smoother == Smoother() and counts.max() > _COLLOCATED)
    )
