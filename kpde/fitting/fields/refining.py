"""Refinement: fit the law through the stepper, weigh the readings anew, and choose the terms again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kpde.fitting.base import Training
from kpde.fitting.fields.quick import RIVALS, Estimate, weighed
from kpde.fitting.fields.readings import Weighing
from kpde.fitting.fields.shooting import Modes, Shooting, is_dense
from kpde.fitting.fields.terms import Menu, bounds_of, regress
from kpde.fitting.fields.windows import Shot, Window, plan, solution
from kpde.learners.beam import Subset
from kpde.numerics.minimiser import minimise

_ROUNDS = 8
_GAIN = 1e-3
"""Gauss–Newton steps end when one gains less than this share of the cost. The next would gain its square."""
_DEARER = 12
"""A law whose solve takes this many times the work of the last one's is no solution of the same record."""
_TRIES = 3
"""The subsets that are tried through the stepper, when its linearisation favours them."""


@dataclass(frozen=True, eq=False)
class Solved:
    """An estimate with its solution in every window."""

    estimate: Estimate
    shots: list[Shot]
    modes: Modes
    weighing: Weighing

    @property
    def objective(self) -> Shooting:
        return Shooting(self.shots, self.estimate.law, self.weighing.readings, self.weighing.weights)

    def reweighed(self, fitted: bool = True) -> "Solved":
        with np.errstate(all="ignore"):
            fields = solution(self.shots, self.estimate.law, self.modes, self.weighing.sizes)
        unknowns = len(self.estimate.law.theta) + sum(map(len, self.modes)) / 2
        error = max(min(shot.error, 10 * self.weighing.tolerance) for shot in self.shots)
        return replace(self, weighing=self.weighing.after(fields, unknowns * fitted, error))


def first_solved(
    training: Training,
    windows: Sequence[Window],
    options: Sequence[Estimate],
    weighing: Weighing,
    tolerance: float,
) -> Solved | None:
    """The first of the estimates that can be solved."""
    modes = [window.start.guess for window in windows]
    for estimate in options:
        with np.errstate(all="ignore"):
            if shots := plan(windows, estimate.law, modes, tolerance, training.solver.points):
                return Solved(estimate, shots, modes, weighing)
    return None


def refine(training: Training, solved: Solved, menu: Menu) -> Solved:
    solved = _minimised(training, solved)
    for _ in range(_ROUNDS):
        before, solved = solved.weighing, solved.reweighed()
        if solved.weighing.differs_from(before):
            solved = _minimised(training, solved)
        elif solved.estimate.subset is None or not all(map(is_dense, solved.shots)):
            return solved
        else:
            solved, changed = _chosen_again(training, solved, menu)
            if not changed:
                break
    return solved.reweighed()


def _minimised(training: Training, solved: Solved) -> Solved:
    """Steps that suited the first law may not suit the last, so they are planned again after a long way."""
    for _ in range(3):
        law = solved.estimate.law
        found = minimise(
            solved.objective,
            solved.modes,
            law.theta,
            law.prior,
            bounds_of(training.problem, law),
            gain=_GAIN,
            steps=12,
        )
        estimate = replace(solved.estimate, law=law.with_theta(found.theta), factor=found.factor())
        solved = replace(solved, estimate=estimate, modes=found.states)
        if np.all(abs(found.theta - law.theta) <= 0.3 * abs(law.theta)):
            break
        if not (again := _replanned(training, solved)):
            break
        solved = again
    return solved


def _replanned(training: Training, solved: Solved) -> Solved | None:
    windows, tolerance = [shot.window for shot in solved.shots], solved.weighing.tolerance
    with np.errstate(all="ignore"):
        most = _DEARER * max(shot.path.work + 100 * shot.path.scheme.price for shot in solved.shots)
        shots = plan(windows, solved.estimate.law, solved.modes, tolerance, training.solver.points, most)
    return replace(solved, shots=shots) if shots else None


def _chosen_again(training: Training, solved: Solved, menu: Menu) -> tuple[Solved, bool]:
    """Search the whole menu on the linearised fit, and check what that favours by a fit of its own."""
    present, law, count = solved.estimate.subset or (), solved.estimate.law, solved.weighing.worth
    theta = np.zeros(len(menu.prices))
    theta[menu.columns(present)] = law.theta
    with np.errstate(all="ignore"):
        linear = solved.objective.linearise(solved.modes, law.theta, menu.law.with_theta(theta))
    rows = linear.rows(0.0)
    if not np.isfinite(rows).all():
        return solved, False
    rows[:, -1] += rows[:, :-1] @ theta

    def option(subset: Subset) -> tuple[Estimate, np.ndarray]:
        found, factor = regress(rows, menu.columns(subset), menu.law.prior)
        found = np.clip(found, *bounds_of(training.problem, menu.law))
        return Estimate(menu.chosen(subset, found), factor, subset), found

    def price(state: Solved) -> float:
        subset, own = list(state.estimate.subset or ()), state.estimate.law
        with np.errstate(all="ignore"):
            cost = state.objective.cost(state.modes, own.theta)
        return count / 2 * np.log(cost) + menu.prices[subset].sum() + len(subset) * np.log(count) / 2

    ranked, failed = menu.ranked(rows, count, 0.0, present), set()
    for rank in ranked[:_TRIES]:
        if rank.columns == present:
            break
        estimate, found = option(rank.columns)
        trial = _replanned(
            training, replace(solved, estimate=estimate, modes=linear.states(found - theta, 0.0))
        )
        if trial and price(trial := _minimised(training, trial)) < price(solved):
            return trial, True
        failed.add(rank.columns)
    own = next((rank.cost for rank in ranked if rank.columns == present), ranked[0].cost)
    others = [rank for rank in ranked if rank.columns != present and rank.columns not in failed][:RIVALS]
    rivals = weighed([(rank.cost - own, option(rank.columns)[0]) for rank in others])
    return replace(
        solved, estimate=replace(solved.estimate, factor=option(present)[0].factor, rivals=rivals)
    ), False
