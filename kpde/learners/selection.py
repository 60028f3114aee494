"""Choosing from a menu by evidence: a beam over the single terms, beside each set of groups worth trying.

A choice costs minus its log evidence, with the noise's level at its likeliest, plus its items' prices.
Evidence assumes white noise, so where the residual is smooth each item must also explain a share of it.
"""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from kpde.law import Law
from kpde.learners.beam import beam_search
from kpde.learners.menu import GROUP_PRICE, KEPT, TERM, Choice, Group, Key, Menu, Setting, features_of
from kpde.numerics.linalg import Householder, triangle
from kpde.numerics.regression import Regression, Ridge, best_amplitude
from kpde.numerics.search import Point, pattern_search

_SHARE = 0.25
"""A term must explain this share of the smooth residual, a group twice, and a last resort three times."""
_WIDTH = 6
"""Of the beam, which is run for every set of groups that is tried."""
_MOVES = 8
"""Changes of groups in one search. The next round goes on from there."""


@dataclass(frozen=True, eq=False)
class Selection:
    """A choice, its cost, and the noise that it leaves."""

    choice: Choice
    cost: float
    noise: float


class Search:
    """Selection from a menu, for a regression on `features_of(menu)`. No term in `keep` is dropped."""

    def __init__(self, menu: Menu, regression: Regression, keep: Collection[Key] = ()) -> None:
        self._menu, self._regression, self._spans = menu, regression, features_of(menu).spans
        self._rows, self._count = regression.rows, regression.count
        self._groups: dict[Key, tuple[Group, np.ndarray]] = {}
        self._keys: list[Key] = []
        terms = [np.empty((3, 0))]
        for item, span in zip(menu, self._spans):
            columns = np.arange(span.start, span.stop)
            if isinstance(item, Group):
                self._groups[item.key] = (item, columns)
            else:
                self._keys += item.keys
                terms.append(np.array([columns, item.prior, item.price]))
        columns, self._priors, prices = np.hstack(terms)
        self._columns, self._kept = (
            columns.astype(int),
            (prices == KEPT) | np.array([key in keep for key in self._keys], dtype=bool),
        )
        self._surcharge = -self._count / 2 * float(np.log1p(-_SHARE * regression.correlation))
        self._prices = np.where(self._kept, 0.0, prices + self._surcharge)
        self._seen: dict[frozenset, Selection] = {}

    def run(self, start: Choice) -> list[Selection]:
        """Every choice that was weighed, the one to take first, and the others by their cost."""
        kept = {key: TERM for key, always in zip(self._keys, self._kept) if always}
        known = {key: value for key, value in start.items() if key in self._groups or key in self._keys}
        present = Selection(known | kept, np.inf, 1.0)
        for key, (group, _) in self._groups.items():
            if group.price == KEPT and key not in present.choice:
                present = self._with(present, *self._offers(present, [key])[0][1:])
        best = self._with_best_terms(self._retuned(present))
        for _ in range(_MOVES):
            moves = (self._best_move(best, last_resort) for last_resort in (False, True))
            if not (better := next(filter(None, moves), None)):
                break
            best = self._with_best_terms(self._retuned(better))
        others = (found for keys, found in self._seen.items() if keys != frozenset(best.choice))
        return [best, *sorted((found for found in others if found.cost > best.cost), key=lambda s: s.cost)]

    def fit(self, selection: Selection) -> tuple[Law, Ridge]:
        """The chosen features with their prior and parameters, and the regression on the whole menu."""
        prior = self._ratios(selection) * selection.noise
        ridge = Ridge(self._rows, prior, selection.noise)
        items = zip(self._menu, self._spans)
        return Law(
            tuple(p for item, span in items for p in item.parts(ridge.theta[span], prior[span]))
        ), ridge

    def _ratios(self, selection: Selection, terms: bool = True) -> np.ndarray:
        """Each column's prior over the noise."""
        ratios = np.zeros(self._rows.shape[1] - 1)
        for key, (point, amplitude) in selection.choice.items():
            if key in self._groups:
                group, columns = self._groups[key]
                ratios[columns] = amplitude * group.shape(point)
        chosen = self._chosen(selection) if terms else []
        ratios[self._columns[chosen]] = self._priors[chosen] / selection.noise
        return ratios

    def _chosen(self, selection: Selection) -> list[int]:
        return [k for k, key in enumerate(self._keys) if key in selection.choice]

    def _fee(self, key: Key) -> float:
        group = self._groups[key][0]
        return 0.0 if group.price == KEPT else group.price + (2 + group.last_resort) * self._surcharge

    def _with_best_terms(self, selection: Selection) -> Selection:
        """The selection's groups with the terms that suit them best."""
        groups = {key: value for key, value in selection.choice.items() if key in self._groups}
        ridge = Ridge(self._rows, self._ratios(selection, terms=False), 1.0)
        rows = triangle(np.column_stack([ridge.whiten(self._columns), ridge.target]))
        base = ridge.log_determinant + sum(map(self._fee, groups))
        always, free = np.flatnonzero(self._kept).tolist(), np.flatnonzero(~self._kept)

        @cache
        def weighed(subset: tuple[int, ...]) -> Selection:
            """Each term pays the log of its prior's width over its posterior's."""
            terms, noise, r = [*always, *subset], selection.noise, rows
            for _ in range(2):
                priors = np.diag([*(noise / self._priors[terms]), 0.0])
                r = abs(np.diagonal(Householder(np.vstack([rows[:, [*terms, -1]], priors])).r))
                occam = np.log(r[:-1] * self._priors[terms] / noise).sum()
                noise = float(r[-1]) / self._count**0.5 + 1e-150
            cost = base + self._count * np.log(noise) + occam + self._prices[terms].sum()
            found = Selection({self._keys[k]: TERM for k in terms} | groups, float(cost), noise)
            self._seen[frozenset(found.choice)] = found
            return found

        def cheapest(subsets: Iterable[Iterable[int]]) -> tuple[int, ...]:
            return min((tuple(sorted(subset)) for subset in subsets), key=lambda subset: weighed(subset).cost)

        best = tuple(k for k in self._chosen(selection) if not self._kept[k])
        if not len(free):
            return weighed(best)
        rest = _without_columns(rows, always)[:, [*free, -1]]
        typical = max(np.log(np.linalg.norm(rest[:, -1]) / (self._count**0.5 * weighed(best).noise) + 1), 0)
        start, most = np.searchsorted(free, best).tolist(), 12 * len({key[0] for key in self._keys})
        prices = self._prices[free] + typical
        ranked = beam_search(rest, self._count, prices, floor=1e-12, starts=[start], width=_WIDTH, most=most)
        best = cheapest([best, *(free[list(found.columns)].tolist() for found in ranked[:_WIDTH])])
        # The beam works on inner products, which hide effects below a millionth. These steps are exact.
        for _ in range(most):
            left = _without_columns(rows, [*always, *best])
            gains = (left[:, -1] @ left[:, free]) ** 2 / (np.sum(left[:, free] ** 2, axis=0) + 1e-300)
            more = [(*best, k) for k in free[np.argsort(-gains)].tolist() if k not in best][: _WIDTH // 2]
            if best == (best := cheapest([best, *more, *(set(best) - {k} for k in best)])):
                break
        return weighed(best)

    def _offers(self, selection: Selection, keys: Iterable[Key]) -> list[tuple[float, Key, Setting]]:
        """The log evidence that each group would add, less its fee, with its setting. The best is first.

        A group that is in the selection is tuned from its setting there, and another takes its best start.
        """
        offers, ridges = [], cache(lambda key: Ridge(self._rows, self._ratios(_less(selection, key)), 1.0))
        for key in keys:
            group, columns = self._groups[key]
            ridge = ridges(key if key in selection.choice else None)
            rows = triangle(np.column_stack([ridge.whiten(columns), ridge.target]))
            gain, setting = _tuned(group, rows, self._count, selection.choice.get(key, (None,))[0])
            offers.append((gain - self._fee(key), key, setting))
        return sorted(offers, key=lambda offer: -offer[0])

    def _with(self, selection: Selection, key: Key, setting: Setting) -> Selection:
        return Selection(selection.choice | {key: setting}, np.inf, selection.noise)

    def _retuned(self, selection: Selection) -> Selection:
        for key in filter(self._groups.__contains__, list(selection.choice)):
            selection = self._with(selection, *self._offers(selection, [key])[0][1:])
        return selection

    def _best_move(self, best: Selection, last_resort: bool) -> Selection | None:
        """The cheapest choice with one group more, less or replaced, if it beats `best`."""
        tried = sorted(map(self._with_best_terms, self._moves(best, last_resort)), key=lambda s: s.cost)
        return next((s for s in tried if s.cost < best.cost - 1 and self._generalises(s, best)), None)

    def _moves(self, best: Selection, last_resort: bool) -> Iterator[Selection]:
        groups = {key: group for key, (group, _) in self._groups.items() if group.price != KEPT}
        absent = [key for key, g in groups.items() if key not in best.choice and g.last_resort == last_resort]
        # A new group may also make the present terms needless, and so win back their prices.
        refund = sum(self._prices[k] + max(-np.log(best.noise), 0) + 5 for k in self._chosen(best))
        for dropped in [None, *(key for key in groups if key in best.choice)]:
            rest = _less(best, dropped)
            if dropped and not last_resort:
                yield rest
            if absent and (dropped is None or groups[dropped].last_resort == last_resort):
                loss = self._cost(rest) - self._cost(best) - self._fee(dropped) if dropped else 0.0
                for profit, key, setting in self._offers(rest, absent)[:2]:
                    if profit + refund > loss and profit + self._fee(key) > groups[key].price:
                        yield self._with(rest, *self._offers(self._with(rest, key, setting), [key])[0][1:])

    def _cost(self, selection: Selection) -> float:
        ridge = Ridge(self._rows, self._ratios(selection), 1.0)
        return float(self._count * np.log(np.linalg.norm(ridge.target)) + ridge.log_determinant)

    def _generalises(self, new: Selection, old: Selection) -> bool:
        """Whether a new group is also better on held-out pairs. Only this shows one that fits smooth errors.

        The fold with the most extreme pair must be extrapolated to, so the others may outvote it.
        """
        regression = self._regression
        counts = [sum(key in self._groups for key in s.choice) for s in (new, old)]
        if counts[0] <= counts[1] or regression.correlation < 0.3 or len(regression.folds) < 2:
            return True
        rich, plain = (regression.held_out_squares(self._ratios(s), 1.0) for s in (new, old))
        outvoted = np.count_nonzero(rich < plain / 2) >= max(len(rich) - 1, 2)
        return bool(outvoted or rich.sum() < (1 - _SHARE) * plain.sum())


def _less(selection: Selection, key: Key | None) -> Selection:
    return Selection({k: v for k, v in selection.choice.items() if k != key}, np.inf, selection.noise)


def _without_columns(rows: np.ndarray, columns: list[int]) -> np.ndarray:
    """What is left of every column beside these."""
    return Householder(rows[:, columns]).rotate(rows)[len(columns) :]


def _tuned(group: Group, rows: np.ndarray, count: int, start: Point | None) -> tuple[float, Setting]:
    @cache
    def gain(at: Point) -> tuple[float, float]:
        keep = np.flatnonzero(shape := group.shape(at))
        found, amplitude, noise = best_amplitude(rows[:, [*keep, -1]], shape[keep], count)
        return found, amplitude / noise

    if start is None:
        point = max(group.starts, key=lambda at: gain(at)[0])
    else:
        if 0 in start:  # A coefficient that is constant along an axis gains little from one step.
            start = max((start, *group.starts), key=lambda at: gain(at)[0])
        # A group that paid no price to enter pays one for each step to another shape.
        least = GROUP_PRICE if group.price == KEPT else 0.3
        point = pattern_search(lambda at: -gain(at)[0], start, group.bounds, (1,), gain=least, sweeps=2)
    return gain(point)[0], (point, gain(point)[1])
