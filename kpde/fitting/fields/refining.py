"""Refinement: fit the law through the stepper, weigh the readings anew, and choose the terms again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kpde.fitting.base import Training
from kpde.fitting.collocation.constants import bounds_of
from kpde.fitting.fields.quick import NEGLIGIBLE, Estimate, weighed
from kpde.fitting.fields.readings import Weighing
from kpde.fitting.fields.shooting import Modes, Shooting, is_dense
from kpde.fitting.fields.terms import SHORTLIST, Menu
from kpde.fitting.fields.windows import Shot, Window, plan, solution
from kpde.learners.beam import Subset
from kpde.numerics.linalg import spaced
from kpde.numerics.minimiser import minimise

_ROUNDS = 12
"""Of new weights or new terms. They bound the effort on a record that no law fits."""
_GAIN = 1e-2
"""Gauss–Newton steps end when one gains less than this share of the cost. The next would gain its square."""
_SLACK = 0.3
"""Nor is this much of the cost worth a step: it moves θ by about half its standard error."""
_SURVEYED = 12
"""Of over twice as many windows, so many first show whether the terms are worth choosing again."""
_DEARER = 12
"""A law whose solve takes this many times the work of the last one's is no solution of the same record."""


@dataclass(frozen=True, eq=False)
class Solved:
    """An estimate with its solution in every window, planned to this `tolerance`."""

    estimate: Estimate
    shots: list[Shot]
    modes: Modes
    weighing: Weighing
    tolerance: float

    @property
    def objective(self) -> Shooting:
        return Shooting(self.shots, self.estimate.law, self.weighing)

    @property
    def cost(self) -> float:
        with np.errstate(all="ignore"):
            return self.objective.cost(self.modes, self.estimate.law.theta)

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
    """The first that can be solved. The weak form may favour one that cannot, like backward diffusion."""
    modes = [window.start.guess for window in windows]
    for estimate in options:
        with np.errstate(all="ignore"):
            if shots := plan(windows, estimate.law, modes, tolerance, training.solver.points):
                return Solved(estimate, shots, modes, weighing, tolerance)
    return None


def refine(training: Training, solved: Solved, menu: Menu) -> Solved:
    """A refit may end at a law that cannot be solved. The last estimate is then kept, with its solution."""
    solved = _minimised(training, solved, menu) or solved
    # While the law is far from the data, any odd term explains some of the misfit. Plain ones go first.
    plain = True
    for _ in range(_ROUNDS):
        before, solved = solved.weighing, solved.reweighed()
        if solved.weighing.differs_from(before):
            if solved.weighing.tolerance < solved.tolerance / 3:
                solved = _replanned(training, solved) or solved
            solved = _minimised(training, solved, menu) or solved
        elif solved.estimate.subset is None:
            return solved
        elif not all(map(is_dense, solved.shots)) or _is_settled(training, solved, menu):
            # Each term's slope is too dear to carry for the whole menu, so terms are only dropped.
            return _pruned(solved, menu)
        else:
            plain &= max(solved.weighing.excess.values()) > 1
            solved, changed = _chosen_again(training, solved, menu, plain)
            if not (changed or plain):
                break
            plain &= changed
    return solved.reweighed()


def _minimised(training: Training, solved: Solved, menu: Menu) -> Solved | None:
    """The fit, or None if it ends at a law that cannot be solved.

    Steps that suited the first law may not suit the last, so they are planned again after a long way.
    """
    law, subset = solved.estimate.law, solved.estimate.subset
    bounds = bounds_of(training.problem, law) if subset is None else menu.bounds[:, menu.columns(subset)]
    for _ in range(3):
        law = solved.estimate.law
        # Few readings are cheap to fit, and their fit is far from linear.
        gain = _GAIN * min(solved.weighing.worth / 1e4, 1)
        found = minimise(
            solved.objective, solved.modes, law.theta, law.prior, bounds, gain=gain, slack=_SLACK, steps=12
        )
        if found.linear is None or not np.isfinite(found.linear.rows(0.0)).all():
            return None
        estimate = replace(solved.estimate, law=law.with_theta(found.theta), factor=found.factor())
        solved = replace(solved, estimate=estimate, modes=found.states)
        if np.all(
            abs(found.theta - law.theta) <= 0.3 * abs(law.theta) + np.linalg.norm(estimate.factor, axis=1)
        ):
            break
        if not (again := _replanned(training, solved)):
            return None
        solved = again
    return solved


def _replanned(training: Training, solved: Solved) -> Solved | None:
    windows, tolerance = [shot.window for shot in solved.shots], solved.weighing.tolerance
    with np.errstate(all="ignore"):
        most = _DEARER * max(shot.path.work + 20 * shot.path.scheme.price for shot in solved.shots)
        shots = plan(windows, solved.estimate.law, solved.modes, tolerance, training.solver.points, most)
    return replace(solved, shots=shots, tolerance=tolerance) if shots else None


def _pruned(solved: Solved, menu: Menu) -> Solved:
    """Without the terms that do not earn their price, judged by the covariance.

    The others move by about their standard errors, for which the linearisation holds.
    """
    present, law = solved.estimate.subset or (), solved.estimate.law
    menu, sizes = menu.about(present, law), np.linalg.norm(solved.estimate.factor, axis=1)
    rows = np.zeros((len(law.theta) + 1, len(menu.prices) + 1))
    rows[:-1, menu.columns(present)] = np.linalg.pinv(solved.estimate.factor / sizes[:, None]) / sizes
    rows[:, -1] = rows[:, :-1] @ (menu.law.theta - menu.inner)
    rows[-1, -1] = solved.cost**0.5
    subset = menu.ranked(rows, solved.weighing.worth, 0.0, present)[0].columns
    theta, factor = menu.regress(rows, subset)
    estimate = Estimate(menu.chosen(subset, theta), factor, subset)
    return solved if subset == present else replace(solved, estimate=estimate).reweighed()


def _is_settled(training: Training, solved: Solved, menu: Menu) -> bool:
    """Whether a long record is fitted to its noise, and a part of it asks for no other terms."""
    if len(solved.shots) <= 2 * _SURVEYED or max(solved.weighing.excess.values()) > 1:
        return False
    some = spaced(len(solved.shots), _SURVEYED)
    part = replace(solved, shots=[solved.shots[k] for k in some], modes=[solved.modes[k] for k in some])
    return not _chosen_again(training, part, menu, False, _SURVEYED / len(solved.shots))[1]


def _chosen_again(
    training: Training, solved: Solved, menu: Menu, plain: bool, share: float = 1.0
) -> tuple[Solved, bool]:
    """Search the whole menu on the linearised fit, and check what that favours by a fit of its own."""
    present, law, count = solved.estimate.subset or (), solved.estimate.law, share * solved.weighing.worth
    menu = menu.about(present, law)
    theta = menu.law.theta - menu.inner
    with np.errstate(all="ignore"):
        linear = solved.objective.linearise(solved.modes, law.theta, menu.law)
    rows = linear.rows(0.0)
    if not np.isfinite(rows).all():
        return solved, False
    rows[:, -1] += rows[:, :-1] @ theta
    rows[:, :-1] *= menu.plain | np.isin(np.arange(len(theta)), menu.columns(present)) | (not plain)

    def option(subset: Subset) -> Solved:
        found, factor = menu.regress(rows, subset)
        estimate = Estimate(menu.chosen(subset, found), factor, subset)
        return replace(solved, estimate=estimate, modes=linear.states(found - theta, 0.0))

    def price(state: Solved) -> float:
        return menu.cost(state.estimate.subset or (), state.cost, count)

    ranked, near = menu.ranked(rows, count, 0.0, present), menu.neighbours(rows, count, present)
    costs = {rank.columns: rank.cost for rank in near} | {
        rank.columns: menu.cost(rank.columns, rank.share, count) for rank in ranked
    }
    # Far from the data the linearisation misleads, and then only more terms, or one less, can be believed.
    larger = [rank for rank in ranked if set(rank.columns) > set(present)][:1]
    order = dict.fromkeys(rank.columns for rank in [ranked[0], *larger, *near])
    own, trials, to_beat = costs[present], [], price(solved)
    for subset in [subset for subset in order if costs[subset] < own - 1][:SHORTLIST]:
        grown = set(subset) >= set(present)
        trial = _replanned(training, option(subset)) if subset == ranked[0].columns or not grown else None
        if grown and (not trial or price(trial) > to_beat):
            # A linearised step may overshoot. New terms at zero give the present solution, which is safe.
            trial = replace(solved, estimate=Estimate(menu.chosen(subset, theta), np.zeros((0, 0)), subset))
        trial = trial and _minimised(training, trial, menu)
        forecast, costs[subset] = costs[subset], own + price(trial) - to_beat if trial else np.inf
        trials += [(costs[subset], trial)] if trial and costs[subset] < own else []
        if costs[subset] < own + 0.7 * (forecast - own):
            break
    if trials:
        return min(trials, key=lambda trial: trial[0])[1], True
    # What the linearisation favours has failed or has not been tried, and is no rival on that evidence.
    others = sorted(
        (cost - own, subset) for subset, cost in costs.items() if cost > own - 1 and subset != present
    )[:SHORTLIST]
    # A rival is weighed by a solve too, unless even its forecast is negligible.
    near_by = [option(subset) for cost, subset in others if cost < -np.log(NEGLIGIBLE)]
    rivals, last = weighed([(price(other) - to_beat, other.estimate) for other in near_by]), option(present)
    last = last if price(last) < to_beat else replace(solved, estimate=replace(last.estimate, law=law))
    return replace(last, estimate=replace(last.estimate, rivals=rivals)), False
