"""Choosing terms and groups on one regression: a beam over the terms, beside each set of groups worth trying.

A selection costs what `prior.py` says. A group's parameters are integrated out under their Gaussian prior,
which whitens the rows for the terms and adds an Occam factor.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from kpde.law import Law, Part
from kpde.law.law import spans
from kpde.library.beam import Subset, beam_search
from kpde.library.prior import NUMERICAL_FEATURE, group_penalty, kernel_penalty
from kpde.library.structure import FittedGroup, Group, Structure
from kpde.library.terms import Candidate
from kpde.numerics.linalg import Householder, column_norms, r_factor
from kpde.numerics.noise import FEWEST, beyond_numerical
from kpde.numerics.regression import Regression, Ridge, best_amplitude
from kpde.numerics.search import Point, pattern_search

_MOVES = 8
"""Changes of groups in one selection. The next round goes on from there."""
_LEADERS = 12
"""Of the beam's subsets, so many are weighed exactly, and the best of each size."""
_MOST_FORMULAS = 6
"""More in one function are a series for some other function, and that is a kernel's job."""

Settings = Mapping[int, tuple[Point, float]]
"""For each chosen group, the point of its prior's shape, and that prior's amplitude over the noise."""


@dataclass(frozen=True, eq=False)
class Selection:
    """Terms and groups by their places in the library, and the sum of squares that they leave."""

    terms: Subset
    groups: Settings
    cost: float
    squares: float


class Selector:
    """`regression` is on `features_of(terms, groups)`. The terms `kept` are in every selection."""

    def __init__(
        self,
        regression: Regression,
        terms: Sequence[Candidate],
        penalties: np.ndarray,
        groups: Sequence[Group],
        kept: Collection[int] = (),
    ) -> None:
        self._regression, self._rows = regression, regression.rows
        self._terms, self._penalties, self._groups = terms, penalties, groups
        self._spans = spans([len(terms), *(group.block.size for group in groups)])[1:]
        self._kept = sorted(kept)
        self._count = regression.effective_count or regression.count
        self._most = 12 * len({term.unknown for term in terms})
        self._seen: dict[tuple, Selection] = {}
        self._ridges: dict[bytes, Ridge] = {}

    def ranked(self, starts: Sequence[Subset], settings: Settings) -> list[Selection]:
        """Every selection that was weighed: the one to take first, and the others by their cost."""
        for g, group in enumerate(self._groups):
            if group.key.kind == "own" and g not in settings:
                settings = {**settings, g: self._tuned(settings, g)[1]}
        best = self._with_best_terms(self._retuned(starts[0], settings), starts)
        for _ in range(_MOVES):
            tried = [self._with_best_terms(move, [best.terms, *starts[1:]]) for move in self._moves(best)]
            better = [s for s in tried if s.cost < best.cost - 1 and self._generalises(s, best)]
            if not better:
                break
            best = min(better, key=lambda selection: selection.cost)
            best = self._with_best_terms(self._retuned(best.terms, best.groups), [best.terms])
        if self._regression.ceiling < np.inf:  # The law that absorbs a numerical misfit is a candidate.
            self._weigh_generous(best)
        others = (s for s in self._seen.values() if s.cost > best.cost and _key(s) != _key(best))
        return [best, *sorted(others, key=lambda selection: selection.cost)]

    def _weigh_generous(self, best: Selection) -> None:
        """The terms that would be chosen if the misfit were taken for real."""
        regression = replace(self._regression, floor=0.0, effective_count=2 * FEWEST, ceiling=np.inf)
        generous = Selector(regression, self._terms, self._penalties, self._groups, self._kept)
        selection = self.weighed(generous._with_best_terms(best.groups, [best.terms]).terms, best.groups)
        self._seen[_key(selection)] = selection

    def weighed(self, terms: Subset, settings: Settings) -> Selection:
        return self._weighed(terms, settings, *self._whitened(settings))

    def theta(self, selection: Selection) -> np.ndarray:
        """A parameter for every column."""
        ratios = self._ratios(selection.groups)
        ridge, terms = self._ridge(ratios), list(selection.terms)
        columns = ridge.whiten(np.array(terms, dtype=int))
        norms, theta = column_norms(columns), np.zeros(len(ratios))
        theta[terms] = np.linalg.lstsq(columns / norms, ridge.target, rcond=1e-12)[0] / norms
        if selection.groups:
            left = self._rows[:, -1] - self._rows[:, :-1] @ theta
            theta += ridge.theta_for(left)
        return theta

    def structure(self, selection: Selection, like: Structure) -> Structure:
        """The selection with its parameters, and its groups' priors."""
        theta, noise, groups = self.theta(selection), self.noise(selection.squares), []
        for g, (point, ratio) in selection.groups.items():
            group = self._groups[g]
            part = Part(
                group.key.unknown, group.block, theta[self._spans[g]], ratio * noise * group.shape(point)
            )
            groups.append(FittedGroup(group.key, Law((part,)).pruned().parts[0], point, ratio * noise))
        terms = tuple(self._terms[k] for k in selection.terms)
        return Structure(like.problem, terms, tuple(theta[list(selection.terms)].tolist()), tuple(groups))

    def noise(self, squares: float) -> float:
        return (squares / self._regression.count) ** 0.5 + 1e-150

    def _ratios(self, settings: Settings) -> np.ndarray:
        """Each group's prior over the noise, for every column."""
        ratios = np.zeros(self._rows.shape[1] - 1)
        for g, (point, ratio) in settings.items():
            ratios[self._spans[g]] = ratio * self._groups[g].shape(point)
        return ratios

    def _ridge(self, ratios: np.ndarray) -> Ridge:
        """Most selections share their groups' priors, so the last few factorisations are kept."""
        key = ratios.tobytes()
        ridge = self._ridges.pop(key, None) or Ridge(self._rows, ratios, 1.0)
        self._ridges = dict([*self._ridges.items(), (key, ridge)][-8:])
        return ridge

    def _group_penalty(self, g: int) -> float:
        return group_penalty(self._groups[g].key.kind, self._count, self._regression.correlation)

    def _whitened(self, settings: Settings) -> tuple[np.ndarray, float]:
        """The terms' rows [A y] beside these groups, and what the groups cost."""
        ratios = self._ratios(settings)
        ridge = self._ridge(ratios)
        rows = r_factor(np.column_stack([ridge.whiten(np.arange(len(self._terms))), ridge.target]))
        occam = self._count / self._regression.count * ridge.log_determinant
        may_be_numerical = self._regression.ceiling < np.inf
        for g in settings:
            is_kernel, span = self._groups[g].key.kind == "kernel", self._spans[g]
            if not (is_kernel or may_be_numerical):
                continue
            used = np.flatnonzero(ratios[span]) + span.start
            freedom = np.sum(1 - np.sum(ridge.covariance_root[used] ** 2, axis=1) / ratios[used] ** 2)
            if may_be_numerical:
                occam += NUMERICAL_FEATURE * freedom
            if is_kernel:
                occam += kernel_penalty(freedom, self._count, self._regression.correlation)
        return rows, occam + sum(map(self._group_penalty, settings))

    def _weighed(self, terms: Subset, settings: Settings, rows: np.ndarray, base: float) -> Selection:
        left = Householder(rows[:, list(terms)]).rotate(rows[:, -1])[len(terms) :]
        squares = float(left @ left) + 1e-300
        cost = base + self._count / 2 * np.log(squares) + self._penalties[list(terms)].sum()
        cost += beyond_numerical((squares / self._regression.ceiling) ** 0.5)
        return Selection(terms, settings, float(cost), squares)

    def _with_best_terms(self, settings: Settings, starts: Iterable[Subset]) -> Selection:
        rows, base = self._whitened(settings)
        free = [k for k in range(len(self._terms)) if k not in self._kept and rows[:, k].any()]
        places = {k: j for j, k in enumerate(free)}
        # Some terms explain the data only together, as u and u³ may, so the likeliest are also pruned.
        likeliest = np.argsort(self._penalties[free])[: int(min(self._count / 3, 3 * self._most))]
        found = beam_search(
            Householder(rows[:, self._kept]).rotate(rows)[len(self._kept) :, [*free, -1]],
            self._count,
            self._penalties[free],
            starts=[*(tuple(places[k] for k in s if k in places) for s in starts), tuple(likeliest.tolist())],
            most=max([self._most, *(len(start) + 2 for start in starts)]),
        )
        of_each_size = {len(ranked.columns): ranked for ranked in reversed(found)}
        subsets = [
            [free[j] for j in ranked.columns] for ranked in (*found[:_LEADERS], *of_each_size.values())
        ]
        subsets += [[k for k in start if k in places] for start in starts]
        distinct = dict.fromkeys(tuple(sorted([*self._kept, *subset])) for subset in subsets)
        allowed = [terms for terms in distinct if not self._is_series(terms)] or [tuple(self._kept)]
        selections = [self._weighed(terms, settings, rows, base) for terms in allowed]
        self._seen |= {_key(selection): selection for selection in selections}
        return min(selections, key=lambda selection: selection.cost)

    def _is_series(self, subset: Subset) -> bool:
        terms = (self._terms[k] for k in subset)
        formulas = Counter(term.unknown for term in terms if term.atoms and not term.is_users)
        return max(formulas.values(), default=0) > _MOST_FORMULAS

    def _beside(self, terms: Subset, settings: Settings) -> "_Remainder":
        return _Remainder(Ridge(self._rows, self._ratios(settings), 1.0), terms)

    def _tuned(
        self, settings: Settings, g: int, remainder: "_Remainder | None" = None
    ) -> tuple[float, tuple[Point, float]]:
        """The log evidence that a group adds, and its setting: its best start, or else a local search too."""
        group = self._groups[g]
        rows = (remainder or self._beside((), _without(settings, g))).rows(self._spans[g])

        @cache
        def gain(at: Point) -> tuple[float, float]:
            keep = np.flatnonzero(shape := group.shape(at))
            found, amplitude, noise = best_amplitude(
                rows[:, [*keep, -1]], shape[keep], self._regression.count
            )
            return found, amplitude / noise

        point = max(group.starts, key=lambda at: gain(at)[0])
        if g in settings:
            # A learner's own group paid nothing to enter, and pays for each step to another shape.
            least = 4.0 if group.key.kind == "own" else 0.3
            found = [
                pattern_search(lambda at: -gain(at)[0], start, group.bounds, (1,), gain=least, sweeps=2)
                for start in (point, settings[g][0])
            ]
            point = max(found, key=lambda at: gain(at)[0])
        return self._count / self._regression.count * gain(point)[0], (point, gain(point)[1])

    def _retuned(self, terms: Subset, settings: Settings) -> Settings:
        for g in list(settings):
            settings = {
                **settings,
                g: self._tuned(settings, g, self._beside(terms, _without(settings, g)))[1],
            }
        return settings

    def _moves(self, best: Selection) -> Iterator[Settings]:
        """The promising sets with one group more, less or replaced."""
        optional = [g for g, group in enumerate(self._groups) if group.key.kind != "own"]
        absent = [g for g in optional if g not in best.groups]
        # A new group may also make the present terms needless, and so win back their penalties.
        refund = self._penalties[list(best.terms)].sum()
        for dropped in [None, *(g for g in optional if g in best.groups)]:
            rest = _without(best.groups, dropped)
            if dropped is not None:
                yield rest
            if absent:
                loss = self.weighed(best.terms, rest).cost - best.cost
                remainder = self._beside(best.terms, rest)
                offers = [(*self._tuned(rest, g, remainder), g) for g in absent]
                offers.sort(key=lambda offer: self._group_penalty(offer[2]) - offer[0])
                for gain, setting, g in offers[:2]:
                    if gain - self._group_penalty(g) + refund > loss:
                        yield {**rest, g: self._tuned({**rest, g: setting}, g, remainder)[1]}

    def _generalises(self, new: Selection, old: Selection) -> bool:
        """Whether a new group is also better on held-out runs. Only this shows one that fits smooth errors.

        The fold with the most extreme run must be extrapolated to, so the others may outvote it.
        """
        regression = self._regression
        if len(new.groups) <= len(old.groups) or regression.correlation < 0.3 or len(regression.folds) < 2:
            return True

        def held_out(selection: Selection) -> np.ndarray:
            ratios, terms = self._ratios(selection.groups), list(selection.terms)
            ratios[terms] = 1e8 / column_norms(self._rows[:, terms])
            return regression.held_out_squares(ratios, 1.0)

        rich, plain = held_out(new), held_out(old)
        outvoted = np.count_nonzero(rich < plain / 2) >= max(len(rich) - 1, 2)
        return bool(outvoted or rich.sum() < 0.75 * plain.sum())


class _Remainder:
    """What some terms and groups leave of the other columns."""

    def __init__(self, ridge: Ridge, terms: Subset) -> None:
        self._ridge, self._count = ridge, len(terms)
        self._terms = Householder(ridge.whiten(np.array(terms, dtype=int)))

    def rows(self, span: slice) -> np.ndarray:
        rows = np.column_stack([self._ridge.whiten(np.arange(span.start, span.stop)), self._ridge.target])
        return r_factor(self._terms.rotate(rows)[self._count :])


def _key(selection: Selection) -> tuple:
    return selection.terms, frozenset(selection.groups)


def _without(settings: Settings, g: int | None) -> Settings:
    return {k: setting for k, setting in settings.items() if k != g}
