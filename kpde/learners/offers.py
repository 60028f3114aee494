"""What `auto` offers on the collocation route, and its choice on the smoothed derivatives."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from kpde.law import Law, Product
from kpde.learners.base import Proposal
from kpde.learners.features import Powers, monomials
from kpde.learners.groups import Item, is_located, smooth_group, smooth_keys, varying_group
from kpde.learners.menu import TERM, WIDE, Choice, Group, Menu, Terms, features_of
from kpde.learners.selection import Search
from kpde.learners.table import Table
from kpde.numerics.linalg import rms
from kpde.problem import Problem

_MAX_MONOMIALS = 150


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


def proposals(allowed: Allowed, table: Table, problem: Problem) -> list[Proposal]:
    """The linear model, which is the safer start, and the one that step (ii) supports."""
    linear = _terms(table, monomials(table, table.moving, 1))
    plain = Proposal(
        Law(linear.parts(0 * linear.prior, linear.prior)), choice=dict.fromkeys(linear.keys, TERM)
    )
    choice = plain.choice
    for _ in range(3):
        offered = menu(allowed, table, problem, choice)
        # Errors in smoothed derivatives are themselves smooth, so none of the residual counts as random.
        rows = replace(
            table.regression(features_of(offered)), correlation=1.0, floor=1e-12 * len(table.target)
        )
        search = Search(offered, rows)
        best = search.run(choice)[0]
        choice = best.choice
        if len(features_of(menu(allowed, table, problem, choice)).theta) <= len(features_of(offered).theta):
            break
    found = [plain, Proposal(search.fit(best)[0], choice=choice)] if choice else [plain]
    return [replace(proposal, hyperparameters=described(table, proposal.choice)) for proposal in found]


def menu(allowed: Allowed, table: Table, problem: Problem, choice: Choice) -> Menu:
    """The present model, and what would extend it by one step."""
    keys = [key for key in choice if isinstance(key, Item)]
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
    return [_terms(table, list(dict.fromkeys(powers))), *groups]


def _terms(table: Table, powers: list[Powers]) -> Terms:
    block = Product(table.powers, np.array(powers))
    sizes = np.array([rms(column) or 1.0 for column in block.features(list(table.arguments)).T])
    keys = [Item(table.unknown, "term", p) for p in powers]
    return Terms(table.unknown, block, keys, WIDE * table.size / sizes, 1.0 * block.index.sum(axis=1))


def described(table: Table, choice: Choice) -> dict[str, Any]:
    keys = [key for key in choice if isinstance(key, Item)]
    degree = max([1, *(sum(key.powers[a] for a in table.moving) for key in keys)])
    kind = "ard" if any(key.kind == "smooth" for key in keys) else "polynomial" if degree > 1 else "linear"
    if any(is_located(table, key) for key in keys):
        kind += " with varying coefficients"
    return {"model": kind, "degree": degree, "terms": len(keys)}
