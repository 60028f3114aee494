"""Whether a filter's innovations are white, and what explains them if they are not.

Under the right model, nothing that was known before a reading predicts its innovation. So each of some such
quantities gets a score test (Godfrey, 1978): the innovations are regressed on it beside their Jacobian in θ.
Past innovations and inputs point to a missing state, and products of the last estimates to a missing term.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import scipy

from kpde.fitting.estimate import Fit
from kpde.fitting.transcriptions.filtering.objective import InnovationObjective
from kpde.library.prior import bic_penalty
from kpde.numerics.choice import READINGS_EACH
from kpde.numerics.linalg import orthonormal, project_out, rms
from kpde.problem.structure import RUN
from kpde.trust.innovations import Dependence, InnovationTest

_MEMORIES = (1, 2, 4, 16, 64)
"""Of the averages of the past, in readings."""
_ROUNDING = 0.1
"""Innovations this far below their least deviation are the solver's, as on data without any noise."""
_MOST_ROWS = 20_000
_MOST_PRODUCTS = 200


class _Rows(NamedTuple):
    """One field's readings in one run: the innovations, their scores, their Jacobian, and regressors."""

    errors: np.ndarray
    scores: np.ndarray
    jacobian: np.ndarray
    of_the_past: dict[str, np.ndarray]
    of_the_state: dict[str, np.ndarray]


def tested(fit: Fit) -> dict[str, InnovationTest]:
    """For each measured field."""
    objective, states = fit.objective.with_law(fit.structure.law), fit.estimate.states
    assert isinstance(objective, InnovationObjective)
    estimates = objective.filtered(states).values
    tests = {}
    for k, name in enumerate(objective.shots.observations.names):
        runs = list(_runs(objective, states, estimates, k))
        scores = np.concatenate([np.empty(0), *(run.scores for run in runs)])
        errors = np.concatenate([np.empty(0), *(run.errors for run in runs)])
        of_the_past = of_the_state = None
        if len(scores) > READINGS_EACH + len(objective.law.theta) and rms(scores) > _ROUNDING:
            spanned = orthonormal(np.vstack([run.jacobian for run in runs]))
            of_the_past = _dependence(scores, spanned, [run.of_the_past for run in runs])
            of_the_state = _dependence(scores, spanned, [run.of_the_state for run in runs])
        tests[name] = InnovationTest(len(scores), rms(errors), rms(scores), of_the_past, of_the_state)
    return tests


def _runs(
    objective: InnovationObjective, states: np.ndarray, estimates: np.ndarray, k: int
) -> Iterator[_Rows]:
    """For measured field k. A run's first readings go into its vague start, and tell nothing."""
    observations, found = objective.shots.observations, objective.innovations(states, objective.law.theta)
    problem, total = observations.problem, 0
    for number, run in enumerate(objective.shots.runs.items):
        read = np.flatnonzero(objective.precisions[number, :, k])[max(states.shape[1], 1) :][:_MOST_ROWS]
        if total > _MOST_ROWS or not len(read):
            continue
        total += len(read)
        count, before = len(run.times), read - 1
        inputs = {name: signal.at(run.times, 0) for name, signal in run.signals.items() if name != RUN}

        past: dict[str, np.ndarray] = {}
        for j, name in enumerate(observations.names):
            past |= _averages(f"earlier errors of {name}", found.scores[number, :count, j], before)
        for name, values in inputs.items():
            past |= _averages(f"earlier values of {name}", values - values[0], before)

        variables = {name: estimates[number, before, j] for j, name in enumerate(problem.solution)}
        steps = run.times[read] - run.times[before]
        for j, name in enumerate(observations.names):
            if problem.orders[name] > (1,):
                rate = (found.forecasts[number, read, j] - variables[name]) / steps
                variables[f"{name}_{next(iter(problem.axes))}"] = rate
        variables |= {name: values[before] for name, values in inputs.items()}
        deviations = found.variances[number, read, k] ** 0.5
        scale = steps / deviations
        products = {label: scale * values for label, values in _products(variables, len(read)).items()}
        jacobian = found.forecast_slopes[number, read, k, : found.forecast_slopes.shape[-1] - states.shape[1]]
        scores = found.scores[number, read, k]
        yield _Rows(scores * deviations, scores, jacobian, past, products)


def _averages(label: str, values: np.ndarray, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Exponential ones, up to each of the rows. The key has the memory after a colon."""
    averages = {}
    for memory in _MEMORIES:
        recursion = np.repeat([[1.0], [1 / memory - 1]], len(values), axis=1)
        averages[f"{label}:{memory}"] = scipy.linalg.solve_banded((1, 0), recursion, values / memory)[rows]
    return averages


def _products(variables: dict[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
    """The monomials up to the third degree, as far as they can be afforded."""
    products = {"a constant": np.ones(count)}
    for degree in (1, 2, 3):
        combinations = list(combinations_with_replacement(variables, degree))
        if len(products) + len(combinations) > _MOST_PRODUCTS:
            break
        for names in combinations:
            powers = {name: names.count(name) for name in names}
            label = "*".join(name if power == 1 else f"{name}^{power}" for name, power in powers.items())
            products[label] = np.prod([variables[name] for name in names], axis=0)
    return products


def _dependence(
    scores: np.ndarray, spanned: np.ndarray, runs: list[dict[str, np.ndarray]]
) -> Dependence | None:
    """By forward selection. Each regressor pays the BIC, and the log of the number on offer."""
    labels = list(runs[0])
    columns = np.nan_to_num(
        np.column_stack([np.concatenate([run[label] for run in runs]) for label in labels])
    )
    columns = project_out(spanned, columns / (np.linalg.norm(columns, axis=0) + 1e-300))
    left, chosen = project_out(spanned, scores), list[str]()
    whole, penalty = float(left @ left), bic_penalty(len(scores)) + np.log(len(labels)) + 1
    while whole and len(chosen) < len(scores) / 10:
        squares = np.sum(columns**2, axis=0)
        shares = np.where(squares > 1e-12, (left @ columns) ** 2 / (squares + 1e-300), 0.0) / (left @ left)
        best = int(np.argmax(shares))
        freedom = len(scores) - spanned.shape[1] - len(chosen) - 1
        if not -freedom / 2 * np.log1p(-min(shares[best], 1 - 1e-12)) > penalty:
            break
        direction = columns[:, [best]] / squares[best] ** 0.5
        left, columns = project_out(direction, left), project_out(direction, columns)
        chosen.append(labels[best].partition(":")[0])
    return Dependence(chosen[0], 1 - float(left @ left) / whole) if chosen else None
