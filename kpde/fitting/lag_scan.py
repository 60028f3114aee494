"""Starts for a law with delayed feedback: the lags at which a short formula explains the smoothed data.

On a periodic record, any lag gives a closed curve in (u, u(t − L)), and some flexible function follows it.
So the misfit says nothing of the lag, and the length of the law does.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kpde.fitting.lags import feedback_lags, lag_grid, with_feedback_near
from kpde.fitting.matching import matched
from kpde.fitting.result import Result
from kpde.learners import Auto
from kpde.library.screening import shortest_sum
from kpde.library.structure import Structure
from kpde.library.table import Table, TableRegressor

_LOG = logging.getLogger(__name__)
_ROWS, _TERMS = 300, 600
"""Of the regression at each lag."""
_KEPT = 2


def scanned_starts(result: Result, base: Structure) -> Iterator[Structure]:
    """For each lag of a solution field, the best laws along its grid. Other constants are the `base`'s."""
    problem, learner = result.training.problem, result.training.learner
    if not isinstance(learner, Auto) or result.data.lacks_states(problem):
        return
    for name in sorted(feedback_lags(problem) & set(problem.lag_constants) & set(problem.holes)):
        lags = lag_grid(problem.constants[name], result.noise)
        found = [_law_at(result, learner, base, name, lag) for lag in lags]
        costs = np.array([cost for cost, _ in found]) + np.log(lags)  # The prior is flat in log L.
        minima = [k for k in np.argsort(costs) if costs[k] <= costs[max(k - 1, 0) : k + 2].min() < np.inf]
        for k in minima[:_KEPT]:
            _LOG.debug("At %s = %.3g, a short law costs %.1f.", name, lags[k], costs[k])
            start = replace(found[k][1], problem=with_feedback_near(problem, {name: lags[k]}))
            yield matched(result.data, start, rough=True)[1]


def _law_at(result: Result, learner: Auto, base: Structure, name: str, lag: float) -> tuple[float, Structure]:
    """The cost is infinite where the lag is too short to tell from a derivative, or is in no function."""
    problem, theta = result.training.problem, base.law.theta.copy()
    theta[base.law.constants[name]] = lag
    structure, costs = base.at(theta), []
    for table in result.data.tables(structure.law):
        table = table.with_weight().thinned(_ROWS)
        if not (copies := _delayed_copies(result, table, name)):
            continue
        if any(np.corrcoef(table.arguments[pair])[0, 1] > 0.5 for pair in copies):
            return np.inf, structure
        rows, grammar = TableRegressor(table, problem).projection(), learner.library(table, problem).grammar
        assert grammar
        cost, terms = shortest_sum(rows, grammar(rows.reach[table.unknown], _TERMS), Structure(problem))
        chosen = Structure(problem, terms, (0.0,) * len(terms))
        structure = structure.with_functions([table.unknown], chosen)
        costs.append(cost)
    return sum(costs) if costs else np.inf, structure


def _delayed_copies(result: Result, table: Table, lag: str) -> list[list[int]]:
    """The places among a function's arguments of each field that it takes both now and this lag ago.

    While the two are closely correlated, u_t = (u − u(t − L)) / L holds for any data.
    """
    labels, delays = [str(label) for label in table.labels], result.training.problem.delays
    fields = [(slot.field, name) for name, slot in delays.items() if slot.lag and slot.lag.name == lag]
    return [[labels.index(name) for name in names] for names in fields if set(names) <= set(labels)]
