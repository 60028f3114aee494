"""Signs that a model should not be trusted."""

from collections.abc import Mapping, Sequence

import numpy as np

from kpde.learners import Table
from kpde.numerics.linalg import spaced
from kpde.pairs.data import Pairs
from kpde.pairs.geometry import Domain, observed
from kpde.problem import Problem
from kpde.smoothing.cases import Case

_DEPENDENT = 1e-3
_OVERSHOOT = 0.1
_SHARE_OUTSIDE = 0.02


def ambiguities(cases: Sequence[Case], tables: Sequence[Table]) -> list[str]:
    """Warnings for data that cannot tell the features apart."""
    warnings = []
    if len(cases) > 1 and _are_multiples(cases):
        warnings.append(
            "The training pairs are all multiples of one, so the data cannot tell the features apart. "
            "Add pairs with forcing of another shape."
        )
    for table in tables:
        varied = [a for a in table.moving if table.arguments[a].std() > 1e-9 * abs(table.arguments[a]).max()]
        tied = [a for a in table.moving if a not in varied]
        if len(varied) > 1 and len(table.target) > len(varied):
            values = table.arguments[varied].T
            _, singular, rotation = np.linalg.svd(
                (values - values.mean(0)) / values.std(0), full_matrices=False
            )
            if singular[-1] < _DEPENDENT * singular[0]:
                tied += [a for a, share in zip(varied, rotation[-1]) if abs(share) > 0.05]
        if tied:
            names = ", ".join(str(table.labels[a]) for a in tied)
            warnings.append(
                f"The data cannot tell the features of {table.unknown} apart: it leaves no freedom in "
                f"{names}. Add more varied pairs, or remove an argument."
            )
    return warnings


def uncovered(problem: Problem, pairs: Pairs, domains: Sequence[Domain]) -> list[str]:
    """Warnings for forcing whose samples stop well short of an end of its axis."""
    short = set()
    for pair, domain in zip(pairs, domains):
        for name in problem.forcing.keys() & pair.fields.keys():
            columns = observed(pair.fields[name]).points.columns
            for axis, column in zip(problem.fields[name], columns):
                a, known = list(problem.axes).index(axis), np.unique(column)
                if len(known) > 1:
                    gap = max(known[0] - domain.lower[a], domain.upper[a] - known[-1])
                    if gap > max(_OVERSHOOT * domain.widths[a], 2 * np.diff(known).max()):
                        short.add((name, axis))
    return [
        f"The samples of {name} cover only part of the range of {axis}, so {name} is extrapolated."
        for name, axis in sorted(short)
    ]


def _are_multiples(cases: Sequence[Case]) -> bool:
    """Whether the solutions, or all the forcings, have one shape to within their noise."""
    problem, points = cases[0].sites[0].problem, next(iter(cases[0].observed.values())).points
    if any(not np.allclose(case.domain.lower, cases[0].domain.lower, rtol=1e-3, atol=0) for case in cases):
        return False
    some, orders = [cases[i] for i in spaced(len(cases), 30)], [0] * len(problem.axes)
    groups = [list(problem.solution)]
    if any(problem.forcing.values()) and not any(site.takes_data for site in cases[0].sites):
        groups.append([name for name, axes in problem.forcing.items() if axes])
    for names in groups:
        fields = [[case.smoothed[name] for name in names] for case in some]
        shapes = np.array(
            [np.concatenate([f.at(points, orders) / (f.size or 1) for f in row]) for row in fields]
        )
        noise = float(np.mean([f.uncertainty / (f.size or 1) for row in fields for f in row]))
        singular = np.linalg.svd(shapes, compute_uv=False)
        if len(singular) > 1 and singular[1] < (1e-6 + min(noise, 0.05)) * singular[0]:
            return True
    return False


def argument_sample(table: Table) -> np.ndarray:
    """A few hundred of the table's arguments, with the extremes of each among them."""
    extremes = [*table.arguments.argmin(axis=1), *table.arguments.argmax(axis=1)]
    return table.arguments[:, [*spaced(len(table.target), 200), *extremes]]


def out_of_range(
    problem: Problem, reached: Mapping[str, np.ndarray], training: Mapping[str, np.ndarray]
) -> set[str]:
    """The arguments of unknown functions that a solve took well beyond their training range."""
    return {
        str(label)
        for name, arguments in reached.items()
        for label, values, seen in zip(problem.unknowns[name], arguments, training[name])
        if np.mean(abs(values - (seen.min() + seen.max()) / 2) > (0.5 + _OVERSHOOT) * np.ptp(seen))
        > _SHARE_OUTSIDE
    }
