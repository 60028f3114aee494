"""The objective, linearised and with its states eliminated, as a regression for some unknown functions."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from kpde.learners.formulas import Rows
from kpde.numerics.linalg import beside, orthonormal
from kpde.paths.estimate import FLOOR, Estimate
from kpde.paths.joint import Linearised
from kpde.problem import Problem

_DENSE = 640
"""Up to this many readings, the regression is reduced to a row for each by one dense matrix."""
_COLUMNS = 128
"""Projected at a time, which keeps the work in the processor's cache."""


def groups_of(problem: Problem) -> list[list[str]]:
    """The unknown functions, with those that share a line together."""
    groups: list[list[str]] = []
    for relation in problem.relations:
        names = [call.name for call in relation.calls]
        joined = [name for group in groups if set(group) & set(names) for name in group]
        groups = [g for g in groups if not set(g) & set(names)] + [
            list(dict.fromkeys(joined + names))
        ] * bool(names)
    return groups


def lines_of(problem: Problem, names: Sequence[str]) -> list[int]:
    return [e for e, line in enumerate(problem.equations) if any(call.name in names for call in line.calls)]


def rows_of(
    estimate: Estimate, linear: Linearised, names: Sequence[str], worth: float, ambition: float
) -> Rows:
    """All other parameters are projected out, so that they are free in each regression.

    No law is credited for a misfit below the share `ambition` of the present one.
    """
    law, residuals = estimate.law, [*linear.residuals, *linear.starts]
    calls = {
        name: [(k, c) for k, r in enumerate(residuals) for c in r.calls if c.name == name] for name in names
    }
    arguments = {
        name: list(np.hstack([np.array(call.arguments) for _, call in own])) for name, own in calls.items()
    }
    seen, readings = [k for k in linear.fields if k in estimate.counts], estimate.grid.records.readings
    dense = sum(len(readings[k].values) for k in seen) <= _DENSE
    base = linear.complement.T @ linear.undamped if dense else linear.undamped
    other = np.concatenate([[], *(np.full(part.block.size, part.unknown not in names) for part in law.parts)])
    spanned = orthonormal(base[:, :-1][:, (other > 0) & base[:, :-1].any(axis=0)])

    @cache
    def operator(name: str) -> np.ndarray:
        weighed = ((*linear.weighing(k), call.multiplier) for k, call in calls[name])
        return beside(
            spanned, np.hstack([linear.complement[rows].T * (weights * by) for rows, weights, by in weighed])
        )

    def project(name: str, values: np.ndarray) -> np.ndarray:
        if dense:
            return operator(name) @ values
        columns = np.empty((len(base), values.shape[1]), order="F")
        for first in range(0, values.shape[1], _COLUMNS):
            changes: list[np.ndarray | None] = [None] * len(residuals)
            start, run = 0, slice(first, first + _COLUMNS)
            for k, call in calls[name]:
                change = (
                    values[start : (start := start + len(call.arguments[0])), run].T * call.multiplier
                ).T
                changes[k] = change if (before := changes[k]) is None else before + change
            columns[:, run] = beside(spanned, linear.project(changes))
        return columns

    miss = beside(spanned, base[:, -1])
    target = miss + sum(
        project(name, law.evaluate(name, arguments[name])[0][:, None])[:, 0] for name in names
    )
    floor = sum(np.sum((FLOOR * readings[k].size * estimate.joint.weights.readings[k]) ** 2) for k in seen)
    count = (
        sum(estimate.counts[k] for k in seen)
        - linear.mesh.state * len(linear.mesh.records)
        - spanned.shape[1]
    )
    return Rows(arguments, project, target, max(worth * count, 4.0), float(floor + ambition**2 * miss @ miss))
