"""Formulas of the grammar that the weak form makes worth a place on the menu."""

from collections.abc import Sequence

import numpy as np

from kpde.fitting.fields.terms import FLOOR, SHORTLIST, Menu
from kpde.law import Law
from kpde.learners import Auto, Table
from kpde.learners.formulas import Rows, search_formulas
from kpde.learners.weak import Integrand, WeakForm
from kpde.numerics.linalg import beside, orthonormal
from kpde.problem.structure import Relation

_OFFERED = 600
"""Candidates of the grammar for each function. Their values at every point are held at once."""


def with_formulas(
    menu: Menu,
    form: WeakForm,
    group: Sequence[Relation],
    learner: Auto,
    tables: Sequence[Table],
    constants: Law,
    width: int,
    count: float,
) -> Menu:
    """The menu with the formulas in the likeliest sums, and the user's terms that have no inner constant."""
    rows = _regression([i for r in group for i in form.integrands(r, constants, width)], count)
    offered = [
        term
        for name, arguments in rows.arguments.items()
        for term in learner.candidates(form.problem, name, arguments, _OFFERED)
    ]
    found = [term for option in search_formulas(rows, offered)[:SHORTLIST] for term in option.terms]
    found += [term for term in offered if term.atoms and not term.atoms[0].of and not term.inner]
    return menu.with_formulas([*{term.key: term for term in reversed(found) if term.atoms}.values()], tables)


def _regression(integrands: Sequence[Integrand], count: float) -> Rows:
    """Each integrand has the same weight, and what the named constants can explain is taken out."""
    known = [own.integrals(own.known) for own in integrands]
    weights = [len(rows) ** 0.5 / (np.linalg.norm(rows[:, -1]) or 1.0) for rows in known]
    stacked = np.vstack([weight * rows for weight, rows in zip(weights, known)])
    spanned = orthonormal(stacked[:, :-1])
    calls = [call for own in integrands for call in own.calls]
    arguments = {
        name: list(np.hstack([np.broadcast_arrays(*call.arguments) for call in calls if call.name == name]))
        for name in dict.fromkeys(call.name for call in calls)
    }

    def project(name: str, values: np.ndarray) -> np.ndarray:
        parts, start = [], 0
        for own, weight in zip(integrands, weights):
            total = np.zeros((len(own.known), values.shape[1]), order="F")
            for call in (call for call in own.calls if call.name == name):
                total += values[start : start + len(total)] * np.reshape(call.multiplier, (-1, 1))
                start += len(total)
            parts.append(weight * own.integrals(total))
        return beside(spanned, np.vstack(parts))

    target = beside(spanned, stacked[:, -1])
    return Rows(arguments, project, target, min(count, len(target) / 4), FLOOR * len(target))
