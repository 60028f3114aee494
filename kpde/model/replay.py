"""The model's solutions of its training pairs, where the fit's own states will not do."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from kpde.errors import InputError
from kpde.model.fitted import Fitted
from kpde.model.prediction import ROUGH, solved
from kpde.pairs.data import Pair, Pairs
from kpde.pairs.geometry import Domain
from kpde.pairs.stretches import stretch, within
from kpde.parallel import parallel_map
from kpde.problem import Problem
from kpde.problem.constraints import hidden_states
from kpde.smoothing.pixels import beside_jumps
from kpde.smoothing.signals import Signal, forcing_signals
from kpde.solvers.base import Answer, Question, Setup
from kpde.solvers.choice import is_simulated
from kpde.trust.readings import memory

_MOST = 6
"""Pairs, or stretches of records, that are solved. They show a misfit as well as all would."""
_SHORTEST = 12
"""Instants in a stretch, so that most of it lies away from its start."""

Span = tuple[float, float] | None


def replayed(fitted: Fitted, pairs: Pairs, domains: Sequence[Domain]) -> list[dict[str, np.ndarray]]:
    """Values for the first few pairs, with NaN where nothing was solved.

    A record that starts from its own data is solved in stretches, since chaos defeats the right law too.
    Readings next to a shock are left out, since a start fixes its place to no better than their spacing.
    """
    problem = fitted.problem
    pieces = [
        (i, span) for i, pair in enumerate(pairs[:_MOST]) for span in _stretches(problem, pair, domains[i])
    ]
    pieces = [pieces[k] for k in np.unique(np.linspace(0, len(pieces) - 1, _MOST).round().astype(int))]
    solver = replace(fitted.solver, tolerance=replay_tolerance(fitted))
    setup = replace(fitted, solver=solver, covariance_root=fitted.covariance_root[:, :0]).setup()
    # Collocation still grows its resolution, which step (i) set for the data and not for the law's solutions.
    values = _values(replace(setup, glance=not setup.resolution), pairs, domains, pieces)
    if fitted.solver.scheme == "volumes" and problem.start_axis is not None:
        for pair, run_values in zip(pairs, values):
            for name in (name for name in run_values if pair.fields[name].points.grid):
                run_values[name][beside_jumps(pair.fields[name])] = np.nan
    return values


def replay_tolerance(fitted: Fitted) -> float:
    """Rough, and far below the noise."""
    noises = [
        noise.constant / fitted.levels[name][1]
        for name, noise in fitted.noise.items()
        if name in fitted.levels
    ]
    return max(fitted.tolerance, ROUGH, min(0.02 * min(noises, default=0.0), 30 * ROUGH))


def _values(
    setup: Setup, pairs: Pairs, domains: Sequence[Domain], pieces: Sequence[tuple[int, Span]]
) -> list[dict[str, np.ndarray]]:
    problem = setup.problem
    cut = [
        stretch(problem, pairs[i], domains[i], span) if span else (pairs[i], domains[i]) for i, span in pieces
    ]

    signals: Sequence[Mapping[str, Signal]] = ()
    if is_simulated(problem, setup.solver, pairs):
        whole = forcing_signals(problem, pairs[:_MOST], domains[:_MOST], setup.smoother)
        signals = tuple(whole[i] for i, _ in pieces)
    question = Question(
        Pairs(tuple(pair for pair, _ in cut), pairs.source), [box for _, box in cut], signals=signals
    )

    def solve(some: list[int]) -> list[Answer]:
        return list(solved(setup, question.part(some)))

    # Whole pairs share a solver's matrices. Stretches share nothing, and may go to different cores.
    numbers = list(range(len(cut)))
    batches = [[k] for k in numbers] if all(span for _, span in pieces) else [numbers]
    values = [
        {n: np.full(pair.fields[n].points.size, np.nan) for n in problem.measured} for pair in pairs[:_MOST]
    ]
    try:
        for (i, span), answer in zip(pieces, chain.from_iterable(parallel_map(solve, batches))):
            for name in problem.measured:
                rows = within(problem, name, pairs[i].fields[name], span) if span else slice(None)
                values[i][name][rows] = answer.values[name]
    except InputError:
        return []  # Training can do without the readings that a `= data` condition needs, but a solve cannot.
    return values


def _stretches(problem: Problem, pair: Pair, domain: Domain) -> Sequence[Span]:
    """Each lasts about twice as long as the readings remember themselves. None is the whole pair."""
    axis = problem.start_axis
    starts = [c for c in problem.conditions if c.place and axis in dict(c.place.pins)]
    if (
        axis is None
        or hidden_states(problem)
        or domain.cloud is not None
        or any("data" not in c.names for c in starts)
    ):
        return [None]
    fields = [pair.fields[name] for name in problem.measured]
    if not all(s.points.grid and axis in problem.axes_of(n) for n, s in zip(problem.measured, fields)):
        return [None]
    tables = [
        np.moveaxis(s.values.reshape(s.points.shape), problem.axes_of(n).index(axis), 0)
        for n, s in zip(problem.measured, fields)
    ]
    times = fields[0].points.columns[problem.axes_of(problem.measured[0]).index(axis)]
    if any(len(table) != len(times) for table in tables):
        return [None]
    tables = [table.reshape(len(times), -1) for table in tables]
    whole = np.flatnonzero(np.all([np.isfinite(table).mean(axis=1) > 0.5 for table in tables], axis=0))
    length = max(2 * min(memory(table) for table in tables), _SHORTEST)
    firsts = whole[: max(len(whole) - length, 0) : length]
    if len(firsts) < 2:
        return [None]
    return [(float(times[first]), float(times[first + length - 1])) for first in firsts]
