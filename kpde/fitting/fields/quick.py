"""The quick answer: step (ii) on the weak form."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kpde.fitting.fields.formulas import with_formulas
from kpde.fitting.fields.integrals import scanned, settled
from kpde.fitting.fields.readings import DOUBT, SYSTEMATIC
from kpde.fitting.fields.terms import FLOOR, SHORTLIST, Menu, first_guesses, monomial_menu, regress
from kpde.law import Law
from kpde.learners import Auto, Learner, Table
from kpde.learners.beam import Ranked, Subset
from kpde.learners.weak import WIDTHS, Rows, WeakForm
from kpde.model.fitted import Rival
from kpde.numerics.linalg import triangle
from kpde.problem.holes import holes_of
from kpde.problem.structure import Relation

_NOISIEST = 0.25
"""Narrow bumps whose rows are more noise than this are left out: their bias could not be undone."""
_TURNS = 3
"""Of weighing the rows by a law's misfit and choosing again. The first law saw the widest bumps alone."""
NEGLIGIBLE = 1e-3
"""The weight below which a rival is dropped."""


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

    `misfit` is the share of a line's size that the law leaves, and `explained` whether noise accounts for
    that. `error` is the relative error to expect of a coefficient.
    """

    best: Estimate
    simpler: list[Estimate]
    menu: Menu
    tables: list[Table]
    width: int
    misfit: float
    explained: bool
    error: float


def quick_answer(form: WeakForm, learner: Learner) -> Quick:
    problem = form.problem
    constants = first_guesses(problem)
    tables = form.tables(constants)
    menu = monomial_menu(problem, tables, constants, learner.degree if isinstance(learner, Auto) else 3)
    if problem.constants:
        # A constant may stand anywhere, so the rows are linearised where a plain law puts it.
        linear = monomial_menu(problem, tables, constants, 1)
        start = scanned(form.coarse, linear.law, 1)
        plain = settled(form, start.with_theta(np.clip(start.theta, *linear.bounds)), 1, linear.bounds)[0]
        constants = Law(plain.parts[len(tables) :])
        menu = replace(menu, law=Law((*menu.law.parts[: len(tables)], *constants.parts)))
    groups = _coupled(form)
    fits = [_Choice(form, group, menu, constants) for group in groups]
    if isinstance(learner, Auto) and tables:
        wider = menu
        for group, fit in zip(groups, fits):
            # A formula shows as a misfit beyond the noise, or as the higher powers of its series.
            if learner.terms or not (fit.explained and menu.plain[list(fit.ranked[0].columns)].all()):
                wider = with_formulas(
                    wider, form.coarse, group, learner, tables, constants, fit.width, fit.count
                )
        if len(wider.prices) > len(menu.prices):
            menu, fits = wider, [_Choice(form, group, wider, constants) for group in groups]
    for fit in fits:
        menu = menu.widened(fit.whitened)
    width = int(np.median([fit.width for fit in fits]))

    def estimate(picks: Sequence[Ranked]) -> Estimate:
        subset = tuple(sorted(j for pick in picks for j in pick.columns))
        theta = np.sum([fit.theta(pick) for fit, pick in zip(fits, picks)], axis=0)
        factor = menu.regress(np.vstack([fit.whitened / fit.shrink for fit in fits]), subset)[1]
        return Estimate(menu.chosen(subset, theta), factor, subset)

    leaders = [fit.ranked[0] for fit in fits]
    others = [
        (other.cost - fit.ranked[0].cost, [*leaders[:k], other, *leaders[k + 1 :]])
        for k, fit in enumerate(fits)
        for other in fit.ranked[1 : SHORTLIST + 1]
    ]
    others = sorted(others, key=lambda other: other[0])[:SHORTLIST]
    best = replace(estimate(leaders), rivals=weighed([(cost, estimate(picks)) for cost, picks in others]))
    if len(best.law.theta) > len(best.subset or ()):
        law, factor = settled(form, best.law, width, menu.bounds[:, menu.columns(best.subset or ())])
        best = replace(best, law=law, factor=factor)
    sizes = range(max(len(leader.columns) for leader in leaders) - 1, -1, -1)
    simpler = [
        estimate([next(r for r in fit.ranked if len(r.columns) <= size) for fit in fits]) for size in sizes
    ]
    misfit, error = np.max([(fit.misfit, fit.error) for fit in fits], axis=0).tolist()
    return Quick(best, simpler, menu, tables, width, misfit, all(fit.explained for fit in fits), error)


def weighed(others: Sequence[tuple[float, Estimate]]) -> tuple[Rival, ...]:
    """Rivals, from how much more each costs than the best law. The negligible ones are dropped."""
    odds = np.exp(-np.maximum([cost for cost, _ in others], 0))
    weights = odds / (1 + odds.sum())
    rivals = (Rival(e.law, e.factor, float(w)) for (_, e), w in zip(others, weights) if w > NEGLIGIBLE)
    return tuple(sorted(rivals, key=lambda rival: -rival.weight))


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
        self.ranked = menu.ranked(self.whitened, min(sum(r.count for r in widest), 4 * SYSTEMATIC), FLOOR)
        for _ in range(_TURNS):
            self._turn(kinds)

    def _turn(self, kinds: Sequence[tuple[int, Rows]]) -> None:
        widths, miss = np.array([width for width, _ in kinds]), np.r_[self.theta(self.ranked[0]), -1]
        shares = np.array([np.sum((rows.signal @ miss) ** 2) for _, rows in kinds]) + 1e-16
        noises = np.array([np.sum((rows.noise @ miss) ** 2) for _, rows in kinds])
        beyond = np.maximum(1 - DOUBT * noises / shares, 0) ** 2
        worths = 1 / (1 / np.array([rows.count for _, rows in kinds]) + beyond / SYSTEMATIC)
        # Noise in the columns shrinks θ by about its share, and only so much of that can be undone.
        worths *= (noises < _NOISIEST) | (widths == 0)
        self.width = int(widths[np.argmin(shares / np.maximum(worths, 1e-9) + shares**2)])
        self.misfit, self.count = float(np.max(shares[widths == self.width])) ** 0.5, float(worths.sum())
        self.explained = bool(np.all((shares < DOUBT**2 * noises + FLOOR)[widths == self.width]))
        self.error = float(np.sum(worths / shares)) ** -0.5
        weights = np.sqrt(worths / (shares + FLOOR))
        signal = triangle(np.vstack([w * rows.signal for w, (_, rows) in zip(weights, kinds)]))
        noise = np.vstack([w * rows.noise for w, (_, rows) in zip(weights, kinds)])
        # Take the noise's own part out of each column's product with the misfit.
        sizes = np.linalg.norm(signal[:, :-1], axis=0) + 1e-300
        pull = noise[:, :-1].T @ (noise @ miss) / sizes
        shift = np.linalg.lstsq((signal[:, :-1] / sizes).T, pull, rcond=1e-7)[0]
        # That part is no larger than the noise, though few rows can make it seem so.
        signal[:, -1] += shift * min(np.linalg.norm(noise @ miss) / (np.linalg.norm(shift) or 1.0), 1)
        self.whitened = signal
        self.ranked = self._menu.ranked(signal, worths.sum(), FLOOR, self.ranked[0].columns)
        self.shrink = float(np.sum(weights**2) ** 0.5 * self.error)

    def theta(self, pick: Ranked) -> np.ndarray:
        columns = [j for j in self._menu.columns(pick.columns) if self.whitened[:, j].any()]
        return regress(self.whitened, columns, np.full(len(self._menu.prices), np.inf))[0]
