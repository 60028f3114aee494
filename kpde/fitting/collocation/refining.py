"""The joint fit: choose the law on some of the pairs while the penalty tightens, then fit it to all of them.

Each round linearises the objective, fits the weights, searches the menu in the linear regression that this
gives, and takes the likeliest choice that the objective itself bears out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate

import numpy as np

from kpde.fitting.collocation.constants import bounds_of, constants_menu, guesses
from kpde.fitting.collocation.formula_rows import formula_rows
from kpde.fitting.collocation.objective import Joint, Linearised, States, outer, respond, smoothed_state
from kpde.fitting.collocation.weighing import Weighed, is_near, loosely, plainly, tightly
from kpde.law import Law, Term
from kpde.learners.base import Learner, Proposal
from kpde.learners.groups import Item
from kpde.learners.menu import Choice, Key, Menu, features_of, own_choice
from kpde.learners.selection import Search, Selection
from kpde.learners.shortlist import as_fitted
from kpde.learners.table import Table
from kpde.model.fitted import Rival
from kpde.numerics.linalg import rms, spaced
from kpde.numerics.minimiser import Minimum, minimise
from kpde.numerics.noise import Noise
from kpde.numerics.regression import Ridge
from kpde.problem import Problem
from kpde.progress import progress
from kpde.smoothing.cases import TrainingCase
from kpde.solvers.collocation import Discretisation, Solution
from kpde.solvers.collocation.resolution import for_training

_ROUNDS = 24
"""Each round changes the choice or the resolution. A fit that settles takes far fewer."""
_LOOSE_ROUNDS = 8
"""A law that is still far from the data after these is judged by its exact solutions all the same."""
_SEARCH_VALUES = (2000, 6000)
"""The readings on which the law is chosen, without noise and with it."""
_RIVALS = 4
"""Each costs a linearisation here, and solves in every prediction."""


@dataclass(frozen=True, eq=False)
class Offers:
    """What the learner offers for each unknown function, given its table and its start, and the constants."""

    problem: Problem
    learner: Learner
    starts: Sequence[tuple[Table, Proposal]]

    def menu(self, choice: Choice, law: Law) -> Menu:
        menus = (
            self.learner.menu(table, self.problem, start, own_choice(choice, table.unknown))
            for table, start in self.starts
        )
        return [*(item for menu in menus for item in menu), *constants_menu(law)]

    def suggested(self, choice: Choice, weighed: Weighed, floor: float) -> Choice:
        found: Choice = {}
        for table, _ in self.starts:
            rows, own = (
                partial(formula_rows, weighed, floor, table.unknown),
                own_choice(choice, table.unknown),
            )
            found |= self.learner.suggest(table, self.problem, own, rows, weighed.level)
        return found


@dataclass(frozen=True, eq=False)
class Refined:
    """The refined law.

    Attributes:
        factor: A square root of θ's covariance.
        held_out: The law without each fold of pairs.
        set_aside: For each pair, which of its readings were wild.
        discrepancy: The relative size of the misfit's smooth part.
        solved: Whether the states are solutions of the law.
    """

    law: Law
    factor: np.ndarray
    held_out: list[Law]
    choice: Choice
    rivals: tuple[Rival, ...]
    discretisation: Discretisation
    states: States
    noise: dict[str, Noise]
    set_aside: list[np.ndarray]
    discrepancy: float
    solved: bool


@dataclass(frozen=True, eq=False)
class _Point:
    """Where the fit stands. `level` is the relative noise, and `tight` is None before the first round."""

    cases: Sequence[TrainingCase]
    states: States
    level: float
    tight: bool | None = None

    @property
    def law(self) -> Law:
        return self.states[0].system.law

    def weighed(self, features: Law, may_loosen: bool) -> tuple["_Point", Weighed]:
        """Linearise under the next penalty. It is tight for good once exact solutions come near the data."""
        was_loose = may_loosen and self.tight is False
        responses = respond(self.cases, self.states, features, was_loose, reweigh=True)
        if self.tight or not may_loosen or is_near(responses):
            weighed = tightly([replace(r, by_defect=None) for r in responses], features, self.level)
        else:
            responses = responses if was_loose else respond(self.cases, self.states, features, True, True)
            weighed = loosely(responses, features)
        states = tuple(replace(r.state, tangent=r.tangent) for r in responses)
        return _Point(self.cases, states, weighed.level, weighed.linear.weights.tight), weighed


def refine(present: Discretisation, cases: Sequence[TrainingCase], law: Law, offers: Offers) -> Refined:
    """Refine `law`, which the learner's starts make up. The states set out from the smoothed data."""
    level = rms(np.concatenate([case.roughness / case.sizes for case in cases]))
    few = _few(cases, level)
    point, error = _Point(few, tuple(smoothed_state(present, case, law) for case in few), level), 0.0
    point = _best_start(point) if present.problem.hidden and law.constants else point
    choice = {key: setting for _, start in offers.starts for key, setting in start.choice.items()}
    principal = _principal(present.problem, choice)
    settled, seen, asked, suggested, rivals = False, [], [], Choice(), list[tuple[Law, float]]()
    for count in progress(range(_ROUNDS), "choosing the model"):
        menu = offers.menu(choice | suggested, point.law)
        point, weighed = point.weighed(features_of(menu), count < _LOOSE_ROUNDS and not settled)
        # A loose penalty can do without any term, even the one that gives the equation its order.
        keep = () if point.tight else principal
        point, taken, rivals, left = _advanced(point, weighed, menu, choice, keep, error)
        seen.append(set(choice))
        choice, suggested = as_fitted(taken or choice, point.law), {}
        settled = set(choice) in seen[-3:] and left > 0.7
        if point.tight:
            level = weighed.level * min(left, 1.0) ** 0.5
            tolerance = present.solver.tolerance or float(np.clip(0.02 * level, 1e-10, 1e-3))
            before, (present, error) = present, for_training(present, point.states, tolerance)
            point = replace(point, states=tuple(_carried(present, s) for s in point.states), level=level)
            settled = present is before and (settled or (set(choice) == seen[-1] and weighed.level < error))
        if settled and (point.tight, set(choice)) not in asked:
            asked.append((point.tight, set(choice)))
            suggested = offers.suggested(choice, weighed, weighed.floor(error))
            settled = suggested.keys() <= choice.keys()
        if settled and point.tight:
            break
    known = dict(zip(point.cases, point.states))
    states = tuple(known.get(case) or smoothed_state(present, case, point.law) for case in cases)
    return _finished(_Point(cases, states, point.level), present, choice, rivals)


def _best_start(point: _Point) -> _Point:
    """Step (ii) cannot fit constants beside a hidden field, so each of the guesses gets a few joint steps."""
    law, found = point.law, []
    for guess in guesses(point.cases[0].sites[0].problem):
        theta = law.theta.copy()
        theta[[law.constants[name] for name in guess.constants]] = guess.theta
        start = law.with_theta(theta)
        with np.errstate(all="ignore"):
            states = tuple(replace(state, system=replace(state.system, law=start)) for state in point.states)
            responses = respond(point.cases, states, start, False, reweigh=True)
            states = tuple(replace(r.state, tangent=r.tangent) for r in responses)
            found.append(_minimised(Joint(point.cases, start, plainly(responses)), states, 1.0, 8))
    return replace(point, states=min(found, key=lambda minimum: minimum.cost).states)


def _principal(problem: Problem, choice: Choice) -> list[Key]:
    """The chosen terms, but for those that are known to hold none of the highest derivatives."""
    highest = {
        name
        for name, slot in problem.slots.items()
        if any(0 < k == top for k, top in zip(slot.orders, problem.orders.get(slot.field, ())))
    }

    def holds(key: Item) -> bool:
        labels = problem.unknowns[key.unknown]
        return sum(key.powers) == 1 and bool(highest & set(labels[key.powers.index(1)].names()))

    return [key for key in choice if not isinstance(key, Item) or holds(key)]


def _few(cases: Sequence[TrainingCase], level: float) -> list[TrainingCase]:
    most = _SEARCH_VALUES[level > 1e-3]
    count = sum(total <= most for total in accumulate(len(case.readings) for case in cases))
    return [cases[i] for i in spaced(len(cases), int(np.clip(count, 6, 96)))]


def _carried(present: Discretisation, state: Solution) -> Solution:
    if state.system.collocation.resolution == present.resolution:
        return state
    system = replace(present.system(state.system.inputs.case, state.system.law), latent=state.system.latent)
    return Solution(system, system.carried(state), False)


def _minimised(joint: Joint, states: States, noise: float, steps: int) -> Minimum[States]:
    """The law's prior goes with a `noise` that is this multiple of the objective's."""
    law, bounds = joint.law, bounds_of(joint.cases[0].sites[0].problem, joint.law)
    return minimise(joint, states, law.theta, law.prior / noise, bounds, gain=1e-3, slack=0.3, steps=steps)


def _advanced(
    point: _Point, weighed: Weighed, menu: Menu, choice: Choice, keep: Sequence[Key], error: float
) -> tuple[_Point, Choice | None, list[tuple[Law, float]], float]:
    """The point under the best choice if it fits as forecast, that choice, its rivals, and the share left.

    Otherwise the present terms are fitted better, so that the next forecast is a better one.
    """
    linear, before = weighed.linear, weighed.squares
    search = Search(menu, weighed.regression(weighed.floor(error)), keep)
    if ranked := [selection for selection in search.run(choice) if selection.choice]:
        law, ridge = search.fit(ranked[0])
        law = law.with_theta(np.clip(law.theta, *bounds_of(point.cases[0].sites[0].problem, law)))
        joint, forecast = Joint(point.cases, law, linear.weights), ridge.squares
        allowed = forecast + 0.8 * abs(before - forecast) + 0.01 * before
        with np.errstate(all="ignore"):
            states = linear.corrected(linear.under(law, ridge.theta), law.theta)
            cost = joint.cost(states, law.theta)
        curved = any(isinstance(part.block, Term) and part.block.inner for part in law.parts)
        if curved or not cost < min(2 * forecast + 0.01 * before, allowed):
            found = _minimised(joint, states, ranked[0].noise, 5)
            states, cost = found.states, found.cost
        if cost < allowed:
            rivals = _rivals(search, ranked, weighed)
            return replace(point, states=states), ranked[0].choice, rivals, cost / (before or 1.0)
    found = _minimised(Joint(point.cases, point.law, linear.weights), point.states, 1.0, 8)
    return replace(point, states=found.states), None, [], found.cost / (before or 1.0)


def _rivals(search: Search, ranked: Sequence[Selection], weighed: Weighed) -> list[tuple[Law, float]]:
    """The runners-up and their probabilities. Readings that share their errors count for less."""
    worth, leaders = Noise(1.0, 0.0, weighed.correlation).worth(weighed.count), ranked[: _RIVALS + 1]
    odds = np.exp([worth * (leaders[0].cost - selection.cost) for selection in leaders])
    weights = odds / (odds.sum() or 1.0)
    return [
        (search.fit(s)[0], float(weight)) for s, weight in zip(leaders[1:], weights[1:]) if weight > 0.005
    ]


def _finished(
    point: _Point,
    present: Discretisation,
    choice: Choice,
    rivals: Sequence[tuple[Law, float]],
) -> Refined:
    """Fit the chosen law to all pairs, and each rival by one step from it."""
    for _ in progress(range(3), "refining"):
        point, weighed = point.weighed(point.law, False)
        linear, law = weighed.linear, point.law
        regression = weighed.regression()
        with np.errstate(all="ignore"):
            start = linear.corrected(point.states, law.theta)
        found = _minimised(Joint(point.cases, law, linear.weights), start, 1.0, 8)
        point = replace(point, states=found.states)
        if found.cost > 0.7 * weighed.squares:
            break
    law, smooth = point.law, min(weighed.correlation, 0.99)
    # Correlated residuals hold less information than their number suggests.
    widening = np.sqrt(
        found.cost / max(regression.count - len(law.theta) / 2, 1) * (1 + smooth) / (1 - smooth)
    )
    # The folds' laws are the linearised fits, moved to where the steps really ended.
    prior = np.minimum(law.prior, 1e100)
    shift = law.theta - Ridge(regression.rows, prior, 1.0).theta
    held_out = [law.with_theta(theta + shift) for theta in regression.held_out(prior, 1.0)]
    misses = np.concatenate([p.response.miss / p.response.case.sizes for p in linear.pairs])
    return Refined(
        law,
        found.factor() * widening,
        held_out,
        choice,
        tuple(_rival(point, weighed, other, weight, widening) for other, weight in rivals),
        present,
        point.states,
        weighed.noise,
        [~np.isfinite(sigma) for sigma in linear.weights.deviations],
        weighed.level * smooth,
        bool(np.isfinite(found.cost) and found.cost < 4 * max(weighed.squares, len(misses))),
    )


def _rival(point: _Point, weighed: Weighed, law: Law, weight: float, widening: float) -> Rival:
    responses = respond(point.cases, point.states, law, False)
    rows = replace(weighed, linear=Linearised(responses, law, weighed.linear.weights)).regression().rows
    ridge = Ridge(rows, np.minimum(law.prior, 1e100), 1.0)
    return Rival(law.with_theta(ridge.theta + law.theta - outer(law)), ridge.factor * widening, weight)
