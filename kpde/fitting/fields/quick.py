"""The quick answer: step (ii) on the weak form."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kpde.fitting.fields.readings import DOUBT, SYSTEMATIC
from kpde.fitting.fields.terms import Menu, bounds_of, first_guesses, monomial_menu, regress
from kpde.law import Law
from kpde.learners import Auto, Learner, Table
from kpde.learners.beam import Ranked, Subset
from kpde.learners.weak import WIDTHS, Rows, WeakForm, WeakTable, holes_of
from kpde.model.fitted import Rival
from kpde.numerics.linalg import triangle
from kpde.numerics.minimiser import Fixed, minimise
from kpde.numerics.regression import Ridge, best_amplitude
from kpde.problem.structure import Relation

_FLOOR = 1e-8
"""The share of a line's squares that the recording's own numerical error may have."""
_NOISIEST = 0.25
_TURNS = 3
RIVALS = 4


@dataclass(frozen=True, eq=False)
class Estimate:
    """A law, and a square root of its covariance. `subset` is set if its terms are those of the menu."""

    law: Law
    factor: np.ndarray
    subset: Subset | None = None
    rivals: tuple[Rival, ...] = ()
    chosen: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Quick:
    """The best estimate, and simpler ones in case it cannot be solved.

    `misfit` is the share of a line's size that the law leaves, `noise` what noise alone would leave, and
    `error` the relative error to expect of a coefficient.
    """

    best: Estimate
    simpler: list[Estimate]
    menu: Menu
    tables: list[Table]
    width: int
    misfit: float
    noise: float
    error: float


def quick_answer(form: WeakForm, learner: Learner) -> Quick:
    problem = form.problem
    constants = first_guesses(problem)
    tables = form.tables(constants)
    menu = monomial_menu(problem, tables, constants, learner.degree if isinstance(learner, Auto) else 3)
    if problem.constants:
        # A constant may stand anywhere, so the rows are linearised where a plain law puts it.
        plain = _settled(form, monomial_menu(problem, tables, constants, 1).law, 1)[0]
        constants = Law(plain.parts[len(tables) :])
        menu = replace(menu, law=Law((*menu.law.parts[: len(tables)], *constants.parts)))
    fits = [_Choice(form, group, menu, constants) for group in _coupled(form)]
    width = int(np.median([fit.width for fit in fits]))

    def estimate(picks: Sequence[Ranked]) -> Estimate:
        subset = tuple(sorted(j for pick in picks for j in pick.columns))
        theta = np.sum([fit.theta(pick) for fit, pick in zip(fits, picks)], axis=0)
        factor = regress(
            np.vstack([fit.whitened / fit.shrink for fit in fits]), menu.columns(subset), menu.law.prior
        )[1]
        return Estimate(menu.chosen(subset, np.clip(theta, *bounds_of(problem, menu.law))), factor, subset)

    leaders = [fit.ranked[0] for fit in fits]
    others = [
        (other.cost - fit.ranked[0].cost, [*leaders[:k], other, *leaders[k + 1 :]])
        for k, fit in enumerate(fits)
        for other in fit.ranked[1 : RIVALS + 1]
    ]
    others = sorted(others, key=lambda other: other[0])[:RIVALS]
    best = replace(estimate(leaders), rivals=weighed([(cost, estimate(picks)) for cost, picks in others]))
    if problem.constants:
        law, factor = _settled(form, best.law, width)
        best = replace(best, law=law, factor=factor)
    sizes = range(max(len(leader.columns) for leader in leaders) - 1, -1, -1)
    simpler = [
        estimate([next(r for r in fit.ranked if len(r.columns) <= size) for fit in fits]) for size in sizes
    ]
    misfit, noise, error = np.max([(fit.misfit, fit.noise, fit.error) for fit in fits], axis=0)
    return Quick(best, simpler, menu, tables, width, float(misfit), float(noise), float(error))


def weighed(others: Sequence[tuple[float, Estimate]]) -> tuple[Rival, ...]:
    """Rivals, from how much more each costs than the best law. The negligible ones are dropped."""
    odds = np.exp(-np.maximum([cost for cost, _ in others], 0))
    weights = odds / (1 + odds.sum())
    return tuple(Rival(e.law, e.factor, float(w)) for (_, e), w in zip(others, weights) if w > 1e-3)


def _coupled(form: WeakForm) -> list[list[Relation]]:
    """The relations, in groups that have nothing to learn in common."""
    groups: list[tuple[set[str], list[Relation]]] = []
    for relation in form.relations:
        holes = holes_of(form.problem, relation)
        linked = [group for group in groups if group[0] & holes]
        groups = [group for group in groups if not group[0] & holes]
        groups.append((holes.union(*(g[0] for g in linked)), [relation, *(r for g in linked for r in g[1])]))
    return [relations for _, relations in groups]


class _Choice:
    """The search on one group of relations, with the bumps of all widths together.

    Wide bumps have the least noise, and narrow ones tell the terms apart. Each kind is weighted by the misfit
    that the last law leaves in it.
    """

    def __init__(self, form: WeakForm, group: Sequence[Relation], menu: Menu, constants: Law) -> None:
        self._menu, lift = menu, np.eye(len(menu.prices) + 1)
        lift[:-1, -1] = menu.law.theta
        kinds = []
        for relation in group:
            for width, rows in enumerate(form.rows(relation, constants, menu.law, range(len(WIDTHS)))):
                signal, noise = triangle(rows.signal) @ lift, triangle(rows.noise) @ lift
                size = np.linalg.norm(signal[:, -1]) or 1.0
                kinds.append((width, Rows(signal / size, noise / size, rows.count)))
        widest = [rows for width, rows in kinds if not width]
        self.whitened = np.vstack([rows.signal for rows in widest])
        self.ranked = menu.ranked(self.whitened, min(sum(r.count for r in widest), 4 * SYSTEMATIC), _FLOOR)
        for _ in range(_TURNS):
            self._turn(kinds)

    def _turn(self, kinds: Sequence[tuple[int, Rows]]) -> None:
        widths, miss = np.array([width for width, _ in kinds]), np.r_[self.theta(self.ranked[0]), -1]
        shares = np.array([np.sum((rows.signal @ miss) ** 2) for _, rows in kinds]) + 1e-16
        noises = np.array([np.sum((rows.noise @ miss) ** 2) for _, rows in kinds])
        beyond = np.maximum(1 - DOUBT * noises / shares, 0) ** 2
        worths = 1 / (1 / np.array([rows.count for _, rows in kinds]) + beyond / SYSTEMATIC)
        # Noise in the columns shrinks θ by about its share, and only so much of that can be undone.
        worths *= (shares < _NOISIEST) | (widths == 0)
        self.width = int(widths[np.argmin(shares / np.maximum(worths, 1e-9) + shares**2)])
        self.misfit, self.noise = (float(np.max(a[widths == self.width])) ** 0.5 for a in (shares, noises))
        self.error = float(np.sum(worths / shares)) ** -0.5
        weights = np.sqrt(worths / (shares + _FLOOR))
        signal = triangle(np.vstack([w * rows.signal for w, (_, rows) in zip(weights, kinds)]))
        noise = np.vstack([w * rows.noise for w, (_, rows) in zip(weights, kinds)])
        # Take the noise's own part out of each column's product with the misfit.
        sizes = np.linalg.norm(signal[:, :-1], axis=0) + 1e-300
        pull = noise[:, :-1].T @ (noise @ miss) / sizes
        signal[:, -1] += np.linalg.lstsq((signal[:, :-1] / sizes).T, pull, rcond=1e-7)[0]
        self.whitened = signal
        self.ranked = self._menu.ranked(signal, worths.sum(), _FLOOR, self.ranked[0].columns)
        self.shrink = float(np.sum(weights**2) ** 0.5 * self.error)

    def theta(self, pick: Ranked) -> np.ndarray:
        columns = [j for j in self._menu.columns(pick.columns) if self.whitened[:, j].any()]
        return regress(self.whitened, columns, np.full(len(self._menu.prices), np.inf))[0]


class _Integrals:
    """The weak form as an objective without states. `scales` weighs its relations."""

    def __init__(self, form: WeakForm, law: Law, width: int) -> None:
        self._form, self._law, self._width = form, law, width
        self.scales = np.ones(len(form.relations))

    def rows(self, theta: np.ndarray, menu: Law | None = None) -> list[Rows]:
        law = self._law.with_theta(theta)
        return [self._form.rows(r, law, menu or law, [self._width])[0] for r in self._form.relations]

    def reweigh(self, theta: np.ndarray) -> None:
        self.scales = np.array(
            [r.count**0.5 / (np.linalg.norm(r.signal) or 1.0) for r in self.rows(theta, Law())]
        )

    def cost(self, states: None, theta: np.ndarray) -> float:
        return float(sum(np.sum((s * r.signal) ** 2) for s, r in zip(self.scales, self.rows(theta, Law()))))

    def linearise(self, states: None, theta: np.ndarray) -> Fixed:
        return Fixed(triangle(np.vstack([s * r.signal for s, r in zip(self.scales, self.rows(theta))])))


def _settled(form: WeakForm, law: Law, width: int) -> tuple[Law, np.ndarray]:
    """The law's parameters by nonlinear least squares, and a square root of their covariance."""
    objective, theta, flat = _Integrals(form, law, width), law.theta, np.full(len(law.theta), np.inf)
    for _ in range(2):
        objective.reweigh(theta)
        found = minimise(objective, None, theta, flat, bounds_of(form.problem, law), slack=1e-6)
        theta = found.theta
    return law.with_theta(theta), found.factor()


def proposed(form: WeakForm, learner: Learner, quick: Quick) -> tuple[Estimate, float]:
    """The learner's own law on weak rows, one function after another, and the share that it leaves.

    Of its proposals, the first that predicts held-out rows about as well as any is taken.
    """
    law, chosen, left = quick.best.law, {}, 0.0
    for sample in quick.tables:
        table, options = WeakTable.of(sample, form, law, quick.width), []
        for proposal in learner.propose(table, form.problem):
            regression, shape = table.regression(proposal.law), proposal.law.prior
            _, amplitude, noise = best_amplitude(regression.rows, shape, regression.count)
            nugget = (
                (noise / amplitude) ** 2 * proposal.caution if proposal.nugget is None else proposal.nugget
            )
            prior = shape * noise / np.sqrt(nugget)
            ridge = Ridge(regression.rows, prior, noise)
            own, settings = proposal.law.with_prior(prior).with_theta(ridge.theta), proposal.hyperparameters
            held_out = regression.held_out_squares(prior, noise).sum()
            options.append((held_out, own, settings | {"nugget": nugget}, ridge.squares / regression.count))
        least = min(option[0] for option in options)
        _, own, chosen[table.unknown], share = next(option for option in options if option[0] <= 1.2 * least)
        law, left = Law((*own.pruned().parts, *table.others.parts)), max(left, share)
    objective = _Integrals(form, law, quick.width)
    objective.reweigh(law.theta)
    factor = regress(objective.linearise(None, law.theta).matrix, list(range(len(law.theta))), law.prior)[1]
    return Estimate(law, factor, chosen=chosen), left**0.5
