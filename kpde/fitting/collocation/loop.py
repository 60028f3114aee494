"""Refinement's two stages: choose the model on some of the pairs, then fit it to all of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from kpde.fitting.collocation.linearisation import Linearisation, attempt, one_step
from kpde.fitting.collocation.state import State
from kpde.law import Law
from kpde.learners.selection import Choice, Menu, Search, features_of
from kpde.numerics.linalg import spaced
from kpde.numerics.regression import Regression, Ridge
from kpde.progress import progress
from kpde.smoothing.cases import Case
from kpde.solvers.collocation import Engine

_SEARCH_STEPS = 20
_SHORT_STEPS = 5
_FINAL_STEPS = 6
_CLOSE = 1e-4
_PROMISING = 0.2
_GAIN = 0.8
_GROSS = 0.02
"""A smooth misfit above this comes of a wrong model, and not of coarse data."""
_NOISE_FLOORS = (0.0, 0.3, 1.5)
_SETBACK = 10.0
"""A choice that would multiply the misfit by this comes of rounding errors in the linearisation."""
_SEARCH_VALUES = 6000
_SEARCH_PAIRS = (6, 96)


@dataclass(frozen=True)
class Refined:
    """The refined law.

    Attributes:
        factor: A square root of θ's covariance.
        held_out: The law without each fold of pairs.
        choice: What was chosen from the menu; None if the law has the start's own features.
        noise: Each solution field's relative noise.
        discrepancy: The part of that noise which is not random.
        degenerate: Whether a highest derivative's coefficient comes close to zero.
    """

    law: Law
    factor: np.ndarray
    held_out: list[Law]
    choice: Choice | None
    noise: np.ndarray
    discrepancy: float
    degenerate: bool


def refine(
    engine: Engine,
    cases: Sequence[Case],
    start: Law,
    fallback: Law,
    choice: Choice,
    menu: Callable[[Choice], Menu],
) -> Refined:
    """Refine `start`, whose features are `choice`, setting out from `fallback` if that solves better.

    The result fits the pairs at least as well as `start`, to within the solver's own error.
    """
    state = State(engine, start, [attempt(engine, case, start) for case in _few(cases)])
    if state.failures or state.relative_miss > _CLOSE:
        state = min(
            state, state.under(fallback), key=lambda s: (s.failures, s.degenerates(s.law), s.relative_miss)
        )
    law, chosen = _search(state, choice, menu) or (start, None)
    state.law = law
    state.solve(cases)
    refined, linear = _polish(state, chosen)
    initial = state.under(start)
    slack = linear.regression.systematic
    if (initial.failures, linear.misfit(initial.trials) + slack) < (
        state.failures,
        linear.misfit(state.trials),
    ):
        return _polish(initial, None)[0]
    return refined


def rough_start(
    engine: Engine, cases: Sequence[Case], start: Law, choice: Choice, menu: Callable[[Choice], Menu]
) -> tuple[Law, Choice] | None:
    """A law chosen with one step from the data in place of each solve, so that no solve can go astray."""
    trials = [one_step(engine, case, start) for case in _few(cases)]
    return _search(State(engine, start, trials, attempt=one_step), choice, menu)


def _few(cases: Sequence[Case]) -> list[Case]:
    counts = accumulate(sum(seen.values.size for seen in case.observed.values()) for case in cases)
    count = int(np.clip(sum(n <= _SEARCH_VALUES for n in counts), *_SEARCH_PAIRS))
    return [cases[i] for i in spaced(len(cases), count)]


def _search(state: State, choice: Choice, menu: Callable[[Choice], Menu]) -> tuple[Law, Choice] | None:
    """Choose features in the linearised problem, step, and repeat. Returns the last law reached in full."""
    reached, seen, short = None, [], 0
    state.resolve(state.relative_miss)
    for _ in progress(range(_SEARCH_STEPS), "choosing the model"):
        options = menu(choice)
        linear = Linearisation(state.trials, state.law, features_of(options), state.solver_error)
        search, grow = _choose(state, options, linear.regression, choice)
        if not search.choice or (reached and search.noise > _SETBACK):
            break
        miss = state.relative_miss
        length, matters = state.advance(linear, search.law, search.ridge.factor / search.noise)
        seen.append(set(choice))
        changed, choice = set(search.choice) not in seen[-3:], search.choice
        gaining = (matters and search.noise < 0.9) or state.relative_miss < _GAIN * miss
        settled = grow and not changed and not gaining
        if length == 1:
            reached, short = (state.law, choice), 0
        elif length == 0 or (short := short + 1) >= (
            2 if reached and settled else _SHORT_STEPS * (2 - bool(reached))
        ):
            break
        if not state.resolve(float(linear.noise.min()) * min(search.noise, 1.0)) and length == 1 and settled:
            break
    return reached


def _choose(state: State, menu: Menu, regression: Regression, choice: Choice) -> tuple[Search, bool]:
    """One search in the linearised problem, and whether it was allowed to add features.

    While the present features promise much, what they leave is mostly the linearisation's error, and
    none is added. Fitting that error can also drive a coefficient through zero where the data says
    little of it. More of the misfit is then treated as noise.
    """
    if state.relative_miss**2 * regression.correlation > _GROSS**2:
        regression = regression.lenient()
    found = []
    for floor in _NOISE_FLOORS:
        search = Search(menu, replace(regression, least_noise=max(regression.least_noise, floor)), choice)
        grow = search.noise > _PROMISING and not floor
        found.append((search.run(grow), grow))
        if floor and search.ridge.squares > _GAIN * regression.count:
            break
        if not state.degenerates(search.law.pruned()):
            return found[-1]
    return found[0]


def _polish(state: State, choice: Choice | None) -> tuple[Refined, Linearisation]:
    """Fit the state's law with its features and prior fixed."""
    for _ in progress(range(_FINAL_STEPS), "refining"):
        law = state.law
        linear = Linearisation(state.trials, law, law, state.solver_error)
        regression = linear.regression
        noise = Ridge(regression.rows, law.prior, 1.0).estimated_noise(regression)
        ridge = Ridge(regression.rows, law.prior, noise)
        length, matters = state.advance(linear, law.with_theta(ridge.theta), ridge.factor / noise)
        if length < 1:
            state.law = law.with_theta((1 - length) * law.theta + length * ridge.theta)
        if not matters:
            break
    # The folds' laws are the linearised fits, moved to where the steps really ended.
    shift = state.law.theta - ridge.theta
    held_out = [law.with_theta(theta + shift) for theta in regression.held_out(law.prior, noise)]
    # Correlated residuals hold less information than their number suggests.
    correlation, levels = min(regression.correlation, 0.99), noise * linear.noise
    factor = ridge.factor * np.sqrt((1 + correlation) / (1 - correlation))
    discrepancy, degenerate = float(levels.max() * correlation), state.degenerates(state.law)
    return Refined(state.law, factor, held_out, choice, levels, discrepancy, degenerate), linear
