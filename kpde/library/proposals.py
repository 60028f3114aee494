"""From regressions to model structures that are worth fitting.

The library is opened only as far as needed.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kpde.library.base import Library, Projection, Regressor
from kpde.library.grammar import extensions
from kpde.library.prior import bic_penalty
from kpde.library.screening import screen
from kpde.library.selection import Selector
from kpde.library.structure import Group, Structure, features_of
from kpde.library.terms import Candidate
from kpde.numerics.linalg import orthonormal, project_out
from kpde.numerics.noise import PATTERNED
from kpde.problem import Problem
from kpde.problem.holes import argument_orders, fixed_arguments

HOPELESS = 10.0
"""A structure whose log evidence is this far below another's has no weight beside it."""
PROMISING = 4.5
"""Within this of another's log evidence, a structure has 1% of its weight."""
_OPTIONS = 12
"""The structures that one regression proposes, beside the best of each size."""
_REWEIGHTINGS = 6
"""Of a regression whose weights depend on the residual. They end sooner if the choice stays the same."""
_SERIES = 3
"""This many formulas in one function may be a truncated series of some other, and no law."""


class Forecast(NamedTuple):
    """A structure, and by how much its negative log posterior is forecast to exceed the present one's."""

    excess: float
    structure: Structure


@dataclass(frozen=True, eq=False)
class Proposals:
    """`changes` are the likeliest first, and `by_size` has the likeliest structure of each size.

    If the present structure is not `admissible`, it has features that the library does not offer.
    The `shortlist` has the terms that these rows leave open, for other rows to decide on.
    """

    changes: list[Forecast]
    by_size: list[Structure]
    admissible: bool
    shortlist: Sequence[Candidate] = ()


@dataclass(frozen=True, eq=False)
class _Ranking:
    """Structures of some functions alone, the best first. It leaves a pattern if it is not `explained`.

    `leaders` has the terms of those that were best on the way: under other weights, or in a smaller library.
    """

    names: Sequence[str]
    options: list[Forecast]
    admissible: bool
    explained: bool
    leaders: Sequence[Candidate]


def probabilities(costs: Sequence[float]) -> list[float]:
    """Of structures with these negative log posteriors, were there no others."""
    odds = np.exp(min(costs) - np.array(costs))
    return (odds / odds.sum()).tolist()


def propose(
    regressors: Iterable[Regressor],
    libraries: Mapping[str, Library],
    present: Structure,
    shortlist: Sequence[Candidate] = (),
    occam: float = 0.0,
) -> Proposals:
    """Each regression's best change, all at once. Then single changes, by their forecasts.

    The `shortlist` has terms that other regressions have found likely. Each parameter of a term
    pays `occam` beside its BIC penalty.
    """
    grammars: dict[tuple, list[Candidate]] = {}
    rankings = [
        _ranking(regressor, libraries, present, shortlist, occam, grammars) for regressor in regressors
    ]
    changes, together, gains = [], present, []
    for ranking in rankings:
        for rank, (excess, option) in enumerate(ranking.options[:_OPTIONS]):
            retuned = not rank and option.groups and excess < -1
            changed = present.with_functions(ranking.names, option)
            if excess < HOPELESS and (changed.keys != present.keys or retuned):
                changes.append(Forecast(excess, changed))
                if not rank:
                    together = together.with_functions(ranking.names, option)
                    gains.append(excess)
    changes.sort(key=lambda change: change.excess)
    if len(gains) > 1:
        changes.insert(0, Forecast(sum(gains), together))
    admissible = all(ranking.admissible for ranking in rankings)
    return Proposals(changes, _by_size(rankings, together), admissible, _shortlist(rankings, changes))


def _shortlist(rankings: Sequence[_Ranking], changes: Sequence[Forecast]) -> list[Candidate]:
    """The formulas of the likeliest few changes, and the monomials of each structure that is or was ahead."""
    formulas = [term for _, structure in changes[:4] for term in structure.terms if term.atoms]
    others = [term for ranking in rankings for term in ranking.leaders]
    for ranking in rankings:
        near = (s for excess, s in ranking.options if excess < ranking.options[0].excess + PROMISING)
        others += [term for structure in near for term in structure.terms]
    return [*formulas, *(term for term in others if not term.atoms)]


def _ranking(
    regressor: Regressor,
    libraries: Mapping[str, Library],
    present: Structure,
    shortlist: Sequence[Candidate],
    occam: float,
    grammars: dict[tuple, list[Candidate]],
) -> _Ranking:
    """Among the monomials and groups; then with the grammar's formulas; and last with kernels."""
    names, current = regressor.names, present.only(regressor.names)
    terms = [term for name in names for term in libraries[name].terms[: regressor.width]]
    terms += [term for term in shortlist if term.unknown in names]
    groups = [group for name in names for group in libraries[name].groups(present.only([name]))]
    ranking = _selected(regressor, present, occam, terms, groups)
    best, plain = ranking.options[0].structure, ranking
    if regressor.room < regressor.width:  # Each column is dear, so the later regressions have fewer terms.
        likely = {term.key for _, option in ranking.options for term in option.terms}
        terms = [term for term in terms if term.key in likely or len(term.factors) < 2 or term.is_users]
    # The coefficient of any term that has just been chosen may vary too.
    offered = {group.key for group in groups}
    carried = [g for name in names for g in libraries[name].groups(best.only([name])) if g.key not in offered]
    if len(_affordable(regressor, current, [*groups, *carried])) > len(
        _affordable(regressor, current, groups)
    ):
        groups += carried
        ranking = _selected(regressor, present, occam, terms, groups, best)
        best = ranking.options[0].structure
    wanted = regressor.thorough or _may_need_formulas(best, ranking.explained, terms)
    if wanted and any(libraries[name].grammar for name in names):
        sums = _screened(regressor.projection(), libraries, present, best, grammars)
        if new := [term for found in sums for term in found if term not in terms]:
            terms += new
            ranking = _selected(regressor, present, occam, terms, groups, best, sums)
            best = ranking.options[0].structure
    formulas = Counter(term.unknown for term in best.terms if term.atoms)
    unexplained = not ranking.explained or max(formulas.values(), default=0) >= _SERIES
    if regressor.exact and unexplained and (ranking.options[0].excess > -HOPELESS or not current.keys):
        known = {group.key for group in groups}
        kernels = [g for n in names for g in libraries[n].kernels(best.only([n])) if g.key not in known]
        if len(wider := _affordable(regressor, current, [*groups, *kernels])) > len(groups):
            ranking = _selected(regressor, present, occam, terms, wider, best)
    return replace(ranking, leaders=[*plain.leaders, *ranking.leaders])


def _may_need_formulas(best: Structure, explained: bool, offered: Sequence[Candidate]) -> bool:
    """A formula shows as a pattern in the residual, or as the higher terms of its series."""
    problem = best.problem
    for term in best.terms:
        fixed = fixed_arguments(problem, term.unknown)
        # A square may be the start of a series, and a product with a derivative is seldom that.
        values = [a for a in term.factors if not argument_orders(problem, term.unknown)[a]]
        if term.atoms or len(term.factors) > 2 or len(values) > 1 or any(fixed[a] for a in term.factors):
            return True
    for group in best.groups:
        on_one_axis = sum(fixed_arguments(problem, group.key.unknown)) == 1
        if group.key.kind == "kernel" or sum(group.key.powers) > 1 or on_one_axis:
            return True
    return not (explained or best.groups) or any(term.is_users for term in offered)


def _affordable(regressor: Regressor, current: Structure, groups: Sequence[Group]) -> list[Group]:
    """The groups that the law has or must have, and as many others as the regression has room for."""
    room, kept = regressor.room * len(regressor.names), []
    for group in groups:
        if group.key in current.keys or group.key.kind == "own":
            kept.append(group)
        elif group.block.size <= room:
            kept.append(group)
            room -= group.block.size
    return kept


def _selected(
    regressor: Regressor,
    present: Structure,
    occam: float,
    offered: Sequence[Candidate],
    groups: Sequence[Group],
    start: Structure | None = None,
    sums: Sequence[Sequence[Candidate]] = (),
) -> _Ranking:
    """The search sets out from the `start` or else from the present structure, and from the `sums`."""
    problem, current = present.problem, present.only(regressor.names)
    start, groups = start or current, _affordable(regressor, current, groups)
    places = {(term.key, term.inner): term for term in reversed([*current.terms, *start.terms, *offered])}
    terms = sorted(places.values(), key=lambda term: (term.unknown, bool(term.atoms)))
    place = {(term.key, term.inner): k for k, term in enumerate(terms)}
    index = {group.key: g for g, group in enumerate(groups)}

    def subset(chosen: Iterable[Candidate]) -> tuple[int, ...]:
        return tuple(sorted({place[term.key, term.inner] for term in chosen}))

    def settings(structure: Structure, noise: float = 1.0) -> dict:
        tuned = (g for g in structure.groups if g.key in index and g.point is not None)
        return {index[group.key]: (group.point, group.amplitude / noise) for group in tuned}

    # Loose states can do without any term, even the one that gives the equation its order.
    kept = () if regressor.exact else subset(term for term in current.terms if _is_principal(problem, term))
    others = present.only([name for name in problem.unknowns if name not in regressor.names])
    regression = regressor.regression(features_of(problem, terms, groups))
    starts, first = [subset(start.terms), *map(subset, sums)], settings(start)
    leaders: set[int] = set()
    for turn in range(_REWEIGHTINGS + 1):
        count = regression.effective_count or regression.count
        selector = Selector(
            regression, terms, others.term_penalties(terms, bic_penalty(count) + occam), groups, kept
        )
        ranked = selector.ranked(starts, first)
        leaders.update(ranked[0].terms)
        if not regression.reweighted or turn == _REWEIGHTINGS or (turn > 1 and ranked[0].terms == starts[0]):
            break
        regression = regression.reweighted(selector.theta(ranked[0]))
        starts[0], first = ranked[0].terms, dict(ranked[0].groups)

    now = selector.weighed(subset(current.terms), settings(current))
    now = selector.weighed(now.terms, settings(current, selector.noise(now.squares)))
    admissible = len(now.groups) == len(current.groups) and all(
        g.key in current.keys for g in groups if g.key.kind == "own"
    )
    bar = now.cost if admissible else max(now.cost, ranked[0].cost + HOPELESS)
    distinct: dict[tuple, Forecast] = {}
    sizes = set()
    for selection in ranked:
        key = (frozenset(terms[k].key for k in selection.terms), frozenset(selection.groups))
        size = sum(1 + len(terms[k].inner) for k in selection.terms) + len(selection.groups)
        if key not in distinct and (len(distinct) < _OPTIONS or size not in sizes):
            distinct[key] = Forecast(selection.cost - bar, selector.structure(selection, current))
            sizes.add(size)
    white = regressor.exact and regression.correlation < PATTERNED
    explained = white or ranked[0].squares < 2 * regression.floor
    options = list(distinct.values())
    return _Ranking(regressor.names, options, admissible, explained, [terms[k] for k in sorted(leaders)])


def _is_principal(problem: Problem, term: Candidate) -> bool:
    """Whether the term is an argument that holds one of the highest derivatives."""
    if term.atoms or len(term.factors) != 1:
        return False
    slots = [
        problem.slots[n]
        for n in problem.unknowns[term.unknown][term.factors[0]].names()
        if n in problem.slots
    ]
    return any(
        0 < k == top for slot in slots for k, top in zip(slot.orders, problem.orders.get(slot.field, ()))
    )


def _screened(
    projection: Projection | None,
    libraries: Mapping[str, Library],
    present: Structure,
    best: Structure,
    grammars: dict[tuple, list[Candidate]],
) -> list[tuple[Candidate, ...]]:
    """The likeliest sums of the grammar's terms, in place of the `best` structure's groups and
    beside them."""
    if projection is None:
        return []
    problem, offered = present.problem, list[Candidate]()
    for name, reach in projection.reach.items():
        if not (grammar := libraries[name].grammar):
            continue
        if (key := (problem.unknowns[name], len(reach[0]))) not in grammars:
            grammars[key] = grammar(reach, projection.most)
        formulas = [Candidate(name, term.factors, term.atoms, term.neg_log_prior) for term in grammars[key]]
        alike = [
            t for t in present.terms if t.atoms and problem.unknowns[t.unknown] == problem.unknowns[name]
        ]
        grown = [more for term in alike if term.unknown == name for more in extensions(term, formulas)]
        every = [*(replace(term, unknown=name) for term in alike), *formulas, *grown[: projection.most // 4]]
        # A term may come twice with kinks of different softness, which must not pass for two terms.
        offered += {(term.key, term.inner): term for term in reversed(every)}.values()
    offered = [term for term in offered if projection.inner_constants or not term.inner]
    names = list(projection.reach)
    others, own_terms = (
        present.only([n for n in problem.unknowns if n not in names]),
        present.only(names).terms,
    )
    projections = [projection]
    if varying := tuple(group for group in best.groups if group.key.kind != "kernel"):
        spanned = orthonormal(
            projection.columns(replace(best, terms=(), coefficients=(), groups=varying).law)
        )
        projections.append(
            replace(
                projection,
                project=lambda name, values: project_out(spanned, projection.project(name, values)),
                target=project_out(spanned, projection.target),
            )
        )

    def grow(parents: Sequence[Candidate]) -> list[Candidate]:
        children = []
        for name, arguments in projection.arguments.items():
            if (growth := libraries[name].growth) and projection.inner_constants:
                formulas = growth([term for term in parents if term.unknown == name], arguments)
                children += sorted(formulas, key=lambda term: term.neg_log_prior)[: projection.most // 2]
        return children

    return [terms for rows in projections for terms in screen(rows, offered, own_terms, others, grow)]


def _by_size(rankings: Sequence[_Ranking], present: Structure) -> list[Structure]:
    """From this structure down to the smallest, always by the step that costs least, and one step up."""
    options = []
    for ranking in rankings:
        best: dict[int, Forecast] = {}
        for option in ranking.options:
            best.setdefault(option.structure.size, option)
        options.append(best)
    found = [present]
    for direction, steps in ((-1, present.size), (1, 1)):
        structure, excesses = present, np.zeros(len(rankings))
        for _ in range(steps):
            moves = []
            for k, (ranking, best) in enumerate(zip(rankings, options)):
                size = structure.only(ranking.names).size
                if beyond := [other for other in best if direction * (other - size) > 0]:
                    option = best[max(beyond) if direction < 0 else min(beyond)]
                    moves.append((option.excess - excesses[k], k, option))
            if not moves:
                break
            _, k, (excesses[k], option_structure) = min(moves, key=lambda move: move[:2])
            structure = structure.with_functions(rankings[k].names, option_structure)
            found.append(structure)
    return sorted((structure for structure in found if structure.size), key=lambda structure: structure.size)
