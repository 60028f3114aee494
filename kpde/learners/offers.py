"""What `auto` offers on the collocation route, and its choice on the smoothed derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from kpde.law import Law, Product
from kpde.learners.base import Proposal
from kpde.learners.candidate import Arguments, Candidate
from kpde.learners.features import Powers, monomials
from kpde.learners.groups import (
    Item,
    is_curved,
    is_located,
    is_plain,
    smooth_group,
    smooth_keys,
    varying_group,
)
from kpde.learners.menu import TERM, WIDE, Choice, Group, Menu, Terms, features_of
from kpde.learners.selection import Search
from kpde.learners.shortlist import Contest, FormulaTerm, as_fitted, contest, shortlist
from kpde.learners.table import Table
from kpde.numerics.linalg import rms
from kpde.numerics.noise import Noise
from kpde.problem import Problem

_MAX_MONOMIALS = 150
"""With many arguments the degree is lowered to keep to this, since each costs a solve."""
_MAX_FORMULAS = 700
"""The grammar's cheapest. Each is evaluated at every collocation point of every pair."""
_EXACT = 1e-4
"""A cubic whose relative misfit is below this is no stand-in for a formula."""
_PRECISION = 1e-6
"""No smoothed derivative is better than this."""


class Allowed(Protocol):
    """The settings of `Auto`."""

    @property
    def degree(self) -> int: ...
    @property
    def varying(self) -> bool: ...
    @property
    def flux(self) -> bool: ...
    @property
    def kernel(self) -> bool: ...
    @property
    def terms(self) -> Sequence[str]: ...
    def candidates(
        self, problem: Problem, unknown: str, arguments: Arguments, most: int
    ) -> list[Candidate]: ...


def proposals(allowed: Allowed, table: Table, problem: Problem) -> list[Proposal]:
    """The linear model, which is the safer start, and the one that step (ii) supports."""
    linear = _terms(table, monomials(table, table.moving, 1))
    plain = Proposal(
        Law(linear.parts(0 * linear.prior, linear.prior)), choice=dict.fromkeys(linear.keys, TERM)
    )
    best = _chosen(allowed, table, problem, plain.choice)
    if more := suggestions(allowed, table, problem, best.choice, partial(_pointwise, table, best.law), 0.0):
        best = _chosen(allowed, table, problem, best.choice | more)
    found = [plain, best] if best.choice else [plain]
    return [replace(proposal, hyperparameters=described(table, proposal.choice)) for proposal in found]


def _chosen(allowed: Allowed, table: Table, problem: Problem, choice: Choice) -> Proposal:
    """The search's choice, from a menu that grows with it."""
    for _ in range(3):
        offered = menu(allowed, table, problem, choice)
        # Errors in smoothed derivatives are themselves smooth, so none of the residual counts as random.
        floor = _PRECISION**2 * len(table.target)
        search = Search(
            offered, replace(table.regression(features_of(offered)), correlation=1.0, floor=floor)
        )
        best = search.run(choice)[0]
        law = search.fit(best)[0]
        choice = as_fitted(best.choice, law)
        if len(features_of(menu(allowed, table, problem, choice)).theta) <= len(features_of(offered).theta):
            break
    return Proposal(law, choice=choice)


def _items(choice: Choice) -> list[Item]:
    return [key for key in choice if isinstance(key, Item)]


def menu(allowed: Allowed, table: Table, problem: Problem, choice: Choice) -> Menu:
    """The present model, and what would extend it by one step."""
    keys = _items(choice)
    present = {tuple(p * (not fixed) for p, fixed in zip(key.powers, table.fixed)) for key in keys}
    top = min(allowed.degree, max([3, *(sum(p) + 2 for p in present)]))
    while top > 2 and len(monomials(table, table.moving, top)) > _MAX_MONOMIALS:
        top -= 1
    carriers = sorted({*monomials(table, table.moving, 1), *present})
    powers = [*monomials(table, table.moving, top), *(key.powers for key in keys if key.kind == "term")]
    groups: list[Group] = []
    if allowed.varying and table.still:
        powers += [tuple(np.add(p, q).tolist()) for p in carriers for q in monomials(table, table.still, 2)]
        coefficients = [Item(table.unknown, "varying", p) for p in carriers]
        if allowed.flux:
            coefficients += [
                Item(table.unknown, "flux", carriers[0], (k,)) for k in range(len(problem.solution))
            ]
        groups += filter(None, (varying_group(table, problem, key, choice) for key in coefficients))
    if allowed.kernel:
        groups += [smooth_group(table, key) for key in dict.fromkeys(smooth_keys(table, problem, keys))]
    formulas = [FormulaTerm.of(table, key, choice[key][0]) for key in keys if key.formula]
    return [_terms(table, list(dict.fromkeys(powers))), *formulas, *groups]


def suggestions(
    allowed: Allowed,
    table: Table,
    problem: Problem,
    choice: Choice,
    rows: Callable[[], Contest],
    misfit: float,
) -> Choice:
    """The formulas that might take the place of the terms that are not linear, and the user's own."""
    curved = [key for key in _items(choice) if is_curved(table, key)]
    exact = misfit < _EXACT and all(key.kind in ("term", "varying") and sum(key.powers) < 4 for key in curved)
    if not allowed.terms and (exact or not curved):
        return {}
    found = rows()
    # A formula must be finite at rest too, where a solve sets out and every derivative is zero.
    rest = [s[0] * is_plain(label, problem) for s, label in zip(table.arguments, table.labels)]
    reached = np.column_stack([table.arguments, np.array(found.arguments[table.unknown]), rest])
    return shortlist(
        table, found, allowed.candidates(problem, table.unknown, list(reached), _MAX_FORMULAS), choice
    )


def _pointwise(table: Table, law: Law) -> Contest:
    few = table.thinned(600)
    gain, target = (few.weight * few.multiplier)[:, None], few.weight * few.target
    columns = gain * law.features(few.unknown, list(few.arguments))
    miss = target - gain[:, 0] * law.evaluate(few.unknown, list(few.arguments))[0]
    count, floor = Noise(1.0, 0.0, 0.9).worth(len(miss)) * len(miss), _PRECISION**2 * float(target @ target)
    return contest(law, few.unknown, few.arguments, lambda values: gain * values, columns, miss, count, floor)


def _terms(table: Table, powers: list[Powers]) -> Terms:
    block = Product(table.powers, np.array(powers))
    sizes = np.array([rms(column) or 1.0 for column in block.features(list(table.arguments)).T])
    keys = [Item(table.unknown, "term", p) for p in powers]
    return Terms(table.unknown, block, keys, WIDE * table.size / sizes, 1.0 * block.index.sum(axis=1))


def described(table: Table, choice: Choice) -> dict[str, Any]:
    keys = _items(choice)
    degree = max([1, *(sum(key.powers[a] for a in table.moving) for key in keys)])
    kinds = {key.kind for key in keys}
    kind = "formula" if "formula" in kinds else "polynomial" if degree > 1 else "linear"
    kind = "ard" if "smooth" in kinds else kind
    if any(is_located(table, key) for key in keys):
        kind += " with varying coefficients"
    return {"model": kind, "degree": degree, "terms": len(keys)}
