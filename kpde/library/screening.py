"""Screening the grammar: the sums of formulas that best explain a regression, with their constants fitted.

A beam runs over the candidates as they stand on their grids. On precise data a grid's error hides the right
formula, so each formula is also tried, with its Jacobian in its constants, beside a few plain polynomials.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import groupby

import numpy as np

from kpde.library.base import Projection, finite_columns
from kpde.library.beam import RESOLVED, Ranked, Subset, beam_search
from kpde.library.prior import bic_penalty
from kpde.library.structure import Structure
from kpde.library.terms import Candidate, values_of
from kpde.numerics.linalg import orthonormal, project_out, r_factor
from kpde.numerics.minimiser import Stateless, minimise

_POLISHED = 3
"""Formulas whose constants are fitted beside each base."""
_OPTIONS = 12
_GENERATIONS = 3
_PARENTS = 5
"""The sums whose formulas grow."""
_DENSE = 36
"""The most monomials in a base. A larger one could stand in for any formula."""


def screen(
    rows: Projection,
    offered: Sequence[Candidate],
    present: Sequence[Candidate],
    others: Structure,
    grow: Callable[[Sequence[Candidate]], list[Candidate]],
) -> list[tuple[Candidate, ...]]:
    """The likeliest sums. The search sets out from the `present` terms, beside the `others` of the law."""
    pool = _Pool(rows, others)
    now = tuple(pool.add(present))
    pool.add([term for term in offered if term not in present])
    plain = [
        [k for k, term in enumerate(pool.terms) if not term.atoms and len(term.factors) <= d]
        for d in (1, 2, 3)
    ]
    bases = [tuple(base) for base in plain if len(base) <= min(_DENSE, rows.count / 3)]
    ranked = pool.beam([now, *bases])
    for sweep in range(2):
        best = ranked[0].columns
        if all(not pool.terms[k].atoms and len(pool.terms[k].factors) < 4 for k in best):
            break
        formulas = [k for k in best if pool.terms[k].inner]
        bases = [*([] if sweep else bases), *(tuple(j for j in best if j != k) for k in formulas[:3])]
        if not sweep:
            # Beside a wide base many formulas fit a short curve alike. A narrow one tells them apart.
            monomials = tuple(k for k in best if not pool.terms[k].atoms)
            bases += [monomials, *((k,) for k in monomials[:4] if len(pool.terms[k].factors) == 1)]
        starts = [start for base in dict.fromkeys(bases) for start in pool.completions(base)]
        starts += [pool.polished(option.columns) for option in pool.distinct(ranked, _POLISHED)]
        before, ranked = ranked[0].cost, pool.beam([now, *starts, *(r.columns for r in ranked[:_OPTIONS])])
        if ranked[0].cost > before - 1:
            break
    ranked = _with_growth(pool, ranked, now, grow)
    leaders = [option.columns for option in pool.distinct(ranked, _OPTIONS)]
    subsets = [pool.polished(s) if k < _OPTIONS // 2 else s for k, s in enumerate(leaders)]
    return [tuple(pool.terms[k] for k in subset) for subset in subsets]


def shortest_sum(
    rows: Projection, offered: Sequence[Candidate], others: Structure
) -> tuple[float, tuple[Candidate, ...]]:
    """The likeliest sum of up to three terms, and its cost. It takes a small part of the time of `screen`."""
    pool = _Pool(rows, others)
    pool.add(offered)
    linear = [(k,) for k, term in enumerate(pool.terms) if not term.atoms and len(term.factors) == 1]
    starts = [start for base in linear for start in pool.completions(base)]
    best = pool.beam(starts, width=4, most=3)[0]
    return best.cost, tuple(pool.terms[k] for k in best.columns)


def _with_growth(
    pool: "_Pool", ranked: list[Ranked], now: Subset, grow: Callable[[Sequence[Candidate]], list[Candidate]]
) -> list[Ranked]:
    """A nested formula shows as several plain ones. Their children are tried in place of each, and of all."""
    parents: set[tuple] = set()
    for _ in range(_GENERATIONS):
        best = ranked[0].columns
        curved = [k for k in best if pool.terms[k].atoms or len(pool.terms[k].factors) > 2]
        if not curved or (len(best) < 3 and len(curved) < 2 and not pool.terms[curved[0]].inner):
            break
        leaders = (pool.terms[k] for option in pool.distinct(ranked, _PARENTS) for k in option.columns)
        fresh = {term.key: term for term in reversed(list(leaders)) if term.key not in parents}
        parents |= fresh.keys()
        if not (children := pool.add(grow(list(fresh.values())))):
            break
        born = {pool.terms[k].key for k in children}
        linear = tuple(k for k, term in enumerate(pool.terms) if not term.atoms and len(term.factors) < 2)
        bases = [tuple(k for k in best if k not in curved), linear[:_DENSE], ()]
        bases += [tuple(j for j in best if j != k) for k in curved[:2]]
        starts = [start for base in dict.fromkeys(bases) for start in pool.completions(base, children[0])]
        before, ranked = ranked[0].cost, pool.beam([now, *starts, *(r.columns for r in ranked[:_OPTIONS])])
        if ranked[0].cost > before - 1 or not any(pool.terms[k].key in born for k in ranked[0].columns):
            break
    return ranked


class _Pool:
    """The candidates so far, each with its column of the regression."""

    def __init__(self, rows: Projection, others: Structure) -> None:
        self.rows, self._others = rows, others
        self._penalties = np.empty(0)
        self.terms: list[Candidate] = []
        self._columns = np.empty((len(rows.target), 0), order="F")
        self._jacobians: dict[int, np.ndarray] = {}
        self._polished: dict[Subset, Subset] = {}
        self._size = float(rows.target @ rows.target) or 1.0

    @property
    def columns(self) -> np.ndarray:
        return self._columns[:, : len(self.terms)]

    def add(self, terms: Sequence[Candidate]) -> list[int]:
        """The places of those terms that are finite on the data."""
        first = len(self.terms)
        if first + len(terms) > self._columns.shape[1]:
            grown = np.empty((len(self._columns), first + len(terms) + 200), order="F")
            grown[:, :first] = self.columns
            self._columns = grown
        for name, run in groupby(terms, lambda term: term.unknown):
            of_function = list(run)
            values = values_of(of_function, self.rows.arguments[name])
            sizes = abs(values).max(axis=0)
            usable = (sizes > 1e-100) & (sizes < 1e100)
            if usable.any():
                count = len(self.terms)
                self._columns[:, count : count + usable.sum()] = self.rows.project(name, values[:, usable])
                self.terms += [term for term, kept in zip(of_function, usable) if kept]
        fresh = self._others.term_penalties(self.terms[first:], bic_penalty(self.rows.count))
        self._penalties = np.r_[self._penalties, fresh]
        return list(range(first, len(self.terms)))

    def beam(self, starts: Iterable[Subset], **limits: int) -> list[Ranked]:
        matrix = np.column_stack([self.columns, self.rows.target])
        floor = self.rows.floor / self._size
        return beam_search(matrix, self.rows.count, self._penalties, floor=floor, starts=starts, **limits)

    def distinct(self, ranked: Iterable[Ranked], most: int) -> list[Ranked]:
        """The first of each set of formulas, whatever their constants."""
        found: dict[tuple, Ranked] = {}
        for option in ranked:
            if len(found) < most:
                found.setdefault(tuple(sorted(self.terms[k].key for k in option.columns)), option)
        return list(found.values())

    def jacobians(self, subset: Sequence[int]) -> list[np.ndarray]:
        """The columns of each term's jacobians in its inner constants."""
        fresh = sorted((k for k in subset if k not in self._jacobians), key=lambda k: self.terms[k].unknown)
        columns = _projected(self.rows, [self.terms[k] for k in fresh], 1)
        self._jacobians |= dict(zip(fresh, columns))
        return [self._jacobians[k] for k in subset]

    def completions(self, base: Subset, first: int = 0) -> list[Subset]:
        """The base with each of the few formulas that best explain what it leaves, from the `first` on."""
        fitted = [k for k in base if self.terms[k].inner]
        spanned = orthonormal(np.column_stack([self.columns[:, list(base)], *self.jacobians(fitted)]))
        whole = self.columns[:, first:]
        target, columns = (project_out(spanned, a) for a in (self.rows.target, whole))
        squares = np.einsum("rc,rc->c", columns, columns)
        usable = squares > 1e-22 * np.einsum("rc,rc->c", whole, whole)
        gains = np.where(usable, (target @ columns) ** 2 / np.where(usable, squares, 1), -1)
        best: dict[tuple, int] = {}
        for k in (first + np.argsort(-gains)[: np.count_nonzero(usable)]).tolist():
            best.setdefault(self.terms[k].key, k)
        left = {k: max(target @ target - gains[k - first], 0) for k in best.values()}
        nonlinear = [k for k in left if self.terms[k].inner]
        if nonlinear:
            tangents = np.zeros(
                (len(nonlinear), 1 + max(len(self.terms[k].inner) for k in nonlinear), len(target))
            )
            for row, k, jacobians in zip(tangents, nonlinear, self.jacobians(nonlinear)):
                row[0], row[1 : 1 + jacobians.shape[1]] = columns[:, k - first], jacobians.T
            tangents -= (tangents @ spanned) @ spanned.T
            tangents /= np.linalg.norm(tangents, axis=2, keepdims=True) + 1e-300
            overlaps = tangents @ target
            steps = np.linalg.solve(
                tangents @ tangents.transpose(0, 2, 1) + 1e-12 * np.eye(tangents.shape[1]),
                overlaps[..., None],
            )
            left |= dict(
                zip(nonlinear, np.maximum(target @ target - np.sum(overlaps * steps[..., 0], axis=1), 0))
            )
        least = self.rows.floor + RESOLVED * self._size
        costs = self.rows.count / 2 * np.log(np.array([*left.values()]) + least) + self._penalties[list(left)]
        leaders = [list(left)[j] for j in np.argsort(costs)[: _POLISHED + 1]]
        return [self.polished((*base, k)) for k in leaders]

    def polished(self, subset: Subset) -> Subset:
        """The subset with its inner constants fitted, as new candidates."""
        nonlinear = [k for k in subset if self.terms[k].inner]
        if nonlinear and subset not in self._polished:
            still = [k for k in subset if k not in nonlinear]
            terms = sorted((self.terms[k] for k in nonlinear), key=lambda term: term.unknown)
            objective = _VariableProjection(self.rows, orthonormal(self.columns[:, still]), terms)
            start = np.array([value for term in terms for value in term.inner])
            bounds = np.transpose([bound for term in terms for bound in term.bounds])
            slack = 0.01 * (self.rows.floor + RESOLVED * self._size)
            theta = minimise(
                objective,
                None,
                start,
                np.full(len(start), np.inf),
                bounds,
                gain=0.1 / self.rows.count,
                slack=slack,
                steps=10,
            ).theta
            self._polished[subset] = found = (*still, *self.add(objective.terms(theta)))
            self._polished[tuple(sorted(found))] = found
        return self._polished.get(subset, subset)


class _VariableProjection:
    """The misfit as a function of the inner constants alone, the coefficients being at their best.

    This is variable projection (Golub and Pereyra, 1973), with Kaufman's (1975) Jacobian.
    """

    def __init__(self, rows: Projection, spanned: np.ndarray, terms: Sequence[Candidate]) -> None:
        self._rows, self._spanned, self._terms = rows, spanned, terms
        self._target = project_out(spanned, rows.target)
        self._last = (np.empty(0), np.empty(0))

    def terms(self, theta: np.ndarray) -> list[Candidate]:
        ends = np.cumsum([len(term.inner) for term in self._terms])
        return [
            term.with_inner(values.tolist()) for term, values in zip(self._terms, np.split(theta, ends[:-1]))
        ]

    def cost(self, states: None, theta: np.ndarray) -> float:
        blocks = [project_out(self._spanned, c) for c in _projected(self._rows, self.terms(theta), 0)]
        values = np.column_stack([columns[:, 0] for columns in blocks])
        if not np.isfinite(values).all() or not values.any(axis=0).all():
            return np.inf
        coefficients, residual = _least_squares(values, self._target)
        jacobians = np.hstack([c * columns[:, 1:] for c, columns in zip(coefficients, blocks)])
        self._last = (theta, r_factor(np.column_stack([_least_squares(values, jacobians)[1], residual])))
        return float(residual @ residual)

    def linearise(self, states: None, theta: np.ndarray) -> Stateless:
        if self._last[0] is not theta:
            self.cost(None, theta)
        return Stateless(self._last[1])


def _projected(rows: Projection, terms: Sequence[Candidate], first: int) -> list[np.ndarray]:
    """Each term's `columns` from the `first` on, as columns of the regression. A bad one becomes zero."""
    found: list[np.ndarray] = []
    for name, run in groupby(terms, lambda term: term.unknown):
        blocks = [term.columns(rows.arguments[name])[:, first:] for term in run]
        values = finite_columns(np.hstack(blocks))
        found += np.split(rows.project(name, values), np.cumsum([c.shape[1] for c in blocks])[:-1], axis=1)
    return found


def _least_squares(columns: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and what they leave of the target."""
    if not columns.size:
        return np.empty(0), target
    sizes = np.sqrt(np.einsum("rc,rc->c", columns, columns)) + 1e-300
    coefficients = (np.linalg.lstsq(columns / sizes, target, rcond=1e-12)[0].T / sizes).T
    return coefficients, target - columns @ coefficients
