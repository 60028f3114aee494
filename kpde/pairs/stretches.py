"""A part of a pair, between two times."""

import numpy as np

from kpde.pairs.data import Pair, Points, Samples
from kpde.pairs.geometry import Domain
from kpde.problem import Problem


def within(problem: Problem, name: str, samples: Samples, span: tuple[float, float]) -> np.ndarray:
    """Which of a field's points lie in this span of time."""
    times = samples.points.array[:, problem.axes_of(name).index(problem.start_axis)]
    return (times >= span[0]) & (times <= span[1])


def stretch(problem: Problem, pair: Pair, domain: Domain, span: tuple[float, float]) -> tuple[Pair, Domain]:
    """The solution within a span of time, on a box of its own. The forcing stays whole."""
    axis, fields = problem.start_axis, dict(pair.fields)
    bars = {bar: name for name, bar in problem.error_bars.items() if bar in fields}
    for key in (*problem.solution, *bars):
        name = bars.get(key, key)
        points, kept = fields[key].points, within(problem, name, fields[key], span)
        columns = [column[kept] for column in points.columns] if not points.grid else list(points.columns)
        if points.grid:
            times = columns[along := problem.axes_of(name).index(axis)]
            columns[along] = times[(times >= span[0]) & (times <= span[1])]
        fields[key] = Samples(Points(tuple(columns), points.grid), fields[key].values[kept])
    lower, upper = domain.lower.copy(), domain.upper.copy()
    lower[axis], upper[axis] = span
    if domain.cloud is None or domain.boundary is None:
        return Pair(fields), Domain(lower, upper)
    cloud, marks = (
        places[(places[:, axis] >= span[0]) & (places[:, axis] <= span[1])]
        for places in (domain.cloud, domain.boundary)
    )
    return Pair(fields, marks), Domain(lower, upper, cloud, marks)
