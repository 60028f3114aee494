"""Constants that differ between runs, once the fit is over: each run's values, and those of a new run."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kpde.law import Effects, Law
from kpde.model.fitted import AlternativeLaw, ByRun, CandidateLaw, Fitted
from kpde.numerics.linalg import r_factor
from kpde.pairs.data import Pairs
from kpde.pairs.geometry import asked_points
from kpde.solvers.base import Question
from kpde.solvers.choice import choose_solver

_OPEN = 1e3
"""A run leaves its value open if the standard error is this many times both the typical value and the least
error of any run."""
_STEPS = 12
_NUDGE = 1e-3
"""In standard deviations of the population, for the differences that give a solve's derivatives."""


def summarised(fitted: Fitted, pairs: Pairs) -> Fitted:
    """With the runs' effects taken out of its laws, and kept as a table."""
    law, root, by_run = fitted.law, fitted.covariance_root, {}
    for name, (block, span) in law.effects.items():
        values, stds = _in_each_run(law, root, name)
        known = law.theta[span][np.isfinite(values)]
        spread, doubt = float(np.std(known, ddof=min(len(known) - 1, 1))), np.nan
        if np.isfinite(prior := float(law.prior[span.start])):
            # The information on log τ is twice the sum of squares of the shares that the data fixes.
            shares = np.clip(1 - np.sum(root[span] ** 2, axis=1) / prior**2, 0, 1)
            spread, doubt = prior, prior / (2 * shares @ shares + 1e-12) ** 0.5
        by_run[name] = ByRun(values.tolist(), stds.tolist(), spread, doubt, block.logarithmic)
    if not by_run:
        return fitted
    law, root = _centred(law, root)
    alternatives = tuple(
        AlternativeLaw(*_centred(o.law, o.covariance_root), o.weight) for o in fitted.alternatives
    )
    candidates = tuple(
        CandidateLaw(*_centred(o.law, o.covariance_root), o.held_out_error) for o in fitted.candidates
    )
    labels = tuple(pair.label or str(k) for k, pair in enumerate(pairs, 1))
    return replace(
        fitted,
        law=law,
        covariance_root=root,
        alternatives=alternatives,
        candidates=candidates,
        by_run=by_run,
        runs=labels,
    )


def _in_each_run(law: Law, root: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A constant's values and their standard errors. Both are NaN in a run that says nothing of it."""
    block, span = law.effects[name]
    values, by_centre, by_effect = law.in_runs(name, np.arange(block.size))
    stds = np.linalg.norm(
        by_centre[:, None] * root[law.constants[name]] + by_effect[:, None] * root[span], axis=1
    )
    unknown = stds > _OPEN * max(np.median(abs(values)), stds.min())
    return np.where(unknown, np.nan, values), np.where(unknown, np.nan, stds)


def _centred(law: Law, root: np.ndarray) -> tuple[Law, np.ndarray]:
    """Without the effects.

    Where no population was assumed, a constant becomes the mean of the runs' values that are known.
    """
    theta, root = law.theta.copy(), root.copy()
    for name, (block, span) in law.effects.items():
        if np.isinf(law.prior[span.start]):
            k, known = law.constants[name], np.isfinite(_in_each_run(law, root, name)[0])
            theta[k], by_centre, by_effect = block.values(theta[k], theta[span][known].mean())
            root[k] = by_centre * root[k] + by_effect * root[span][known].mean(axis=0)
    kept = [not isinstance(part.block, Effects) for part in law.parts for _ in part.theta]
    parts = (part for part in law.with_theta(theta).parts if not isinstance(part.block, Effects))
    return Law(tuple(parts)), r_factor(root[kept].T).T


def for_new_run(fitted: Fitted, question: Question) -> Fitted:
    """The model of one pair.

    Its constants are the population's, or the likeliest given its first readings.
    """
    law, names, spreads = (
        fitted.law,
        list(fitted.by_run),
        np.array([effects.spread for effects in fitted.by_run.values()]),
    )
    places, readings = [law.constants[name] for name in names], _first_readings(fitted, question)
    exact = replace(fitted, covariance_root=fitted.covariance_root[:, :0], by_run={})
    undisturbed = replace(exact, problem=replace(fitted.problem, process_noise={}))

    def at(scores: np.ndarray) -> tuple[Law, np.ndarray]:
        """The law for effects in standard deviations, and θ's derivatives in those."""
        theta, slopes = law.theta.copy(), np.zeros((len(law.theta), len(names)))
        for j, (name, k) in enumerate(zip(names, places)):
            known = fitted.problem.constants[name]
            block = Effects(1, fitted.by_run[name].logarithmic, (known.low, known.high))
            theta[k], _, by_effect = block.values(theta[k], scores[j] * spreads[j])
            slopes[k, j] = by_effect * spreads[j]
        return law.with_theta(theta), slopes

    def residuals(run_law: Law) -> np.ndarray:
        free = run_law.without_variances()
        setup = replace(undisturbed.with_law(free, np.zeros((len(free.theta), 0))).setup(), glance=True)
        values = next(choose_solver(setup, question)(setup, question)).values
        return np.concatenate(
            [
                ((seen - values[n]) / fitted.noise[n].deviations(values[n]))[np.isfinite(seen)]
                for n, seen in readings.items()
            ]
        )

    scores, doubt, shared = np.zeros(len(names)), np.eye(len(names)), fitted.covariance_root
    for _ in range(_STEPS if readings else 0):
        now = residuals(at(scores)[0])
        jacobian = np.column_stack(
            [(now - residuals(at(scores + _NUDGE * unit)[0])) / _NUDGE for unit in np.eye(len(names))]
        )
        inverse = np.linalg.inv(np.eye(len(names)) + jacobian.T @ jacobian)
        change, doubt = inverse @ (jacobian.T @ now - scores), np.linalg.cholesky(inverse)
        scores = scores + change / max(abs(change).max(), 1)
        if np.all(abs(change) < 0.02 * np.linalg.norm(doubt, axis=1)):
            break
    if readings:  # The centre's own doubt counts only as far as the population does.
        shared = shared.copy()
        shared[places] *= np.sum(doubt**2, axis=1)[:, None]
    run_law, slopes = at(scores)
    return replace(exact, law=run_law, covariance_root=np.hstack([shared, slopes @ doubt]), refined=True)


def _first_readings(fitted: Fitted, question: Question) -> Mapping[str, np.ndarray]:
    """Those that are given ahead of a forecast.

    A solution that is given to its end is a test's, and is not read.
    """
    problem, pair, time = fitted.problem, question.pairs[0], fitted.problem.start_axis
    given = {n: pair.fields[n] for n in fitted.noise if n in problem.measured and n not in question.formulas}
    if time is None or not given:
        return {}
    times = np.concatenate([asked_points(problem, n, s.points).array[:, time] for n, s in given.items()])
    seen = times[np.isfinite(np.concatenate([samples.values for samples in given.values()]))]
    ahead = len(seen) and question.domains[0].lower[time] < seen.max() < times.max()
    return {name: samples.values for name, samples in given.items()} if ahead else {}
