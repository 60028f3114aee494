"""Where the fit begins: the named constants, the unseen fields, and a first law."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, combinations_with_replacement
from math import comb

import numpy as np

from kpde.errors import InputError
from kpde.fitting.trajectory.conditions import released
from kpde.fitting.trajectory.drafts import Draft
from kpde.fitting.trajectory.search import Search, Trial
from kpde.law import Law, constant_parts
from kpde.learners.candidate import Candidate
from kpde.learners.grammar import monomial_price
from kpde.numerics.linalg import rms, triangle
from kpde.numerics.minimiser import Fixed, minimise
from kpde.paths.estimate import Estimate
from kpde.paths.ladder import converge, refined, settle
from kpde.paths.records import Records

_DRAWS = 120
"""Of the constants that have no guess. The few that match the smoothed readings best are fitted."""
_STARTS = 12
_DENSE = 40
"""The most terms in a full polynomial. With fifty readings to each, the readings are not sparse."""
_ROUGH = 0.2
"""States that miss by more than this share of the spread are a doubtful point to linearise at."""
_SAME = 0.5
"""Two starts whose log evidence differs by less have found the same minimum, which is then believed."""


def with_constants(records: Records) -> Trial:
    """The best fit of the named constants and unseen fields, beside a linear law for each function."""
    found: list[Trial] = []
    for draft, estimate in _starts(records):
        found.append(Trial.of(draft, converge(estimate, steps=60)))
        costs = sorted(trial.solved.cost for trial in found)
        if len(costs) > 1 and costs[1] < costs[0] + _SAME:
            break
    best = min(found, key=lambda trial: trial.solved.cost)
    return Trial.of(best.draft, settle(best.estimate)) if np.isfinite(best.solved.cost) else best


def begun(records: Records) -> tuple[Draft, Estimate, bool]:
    """States to choose terms by, and whether they are the smoothed readings alone."""
    problem = records.lines.problem
    if problem.constants or len(records.readings) < len(problem.solution):
        start = with_constants(records)
        return start.draft, start.estimate, False
    draft, estimate = Draft(problem), Estimate.first(records, Law(), [0.0] * len(problem.solution))
    if not _is_explicit(estimate):
        # Only a law can say how much a residual moves the states, so a linear one stands in.
        draft = _matched(_polynomial(draft, 1), estimate, 3)[1]
    return draft, replace(estimate, law=draft.law()), True


def first_law(records: Records, search: Search) -> Trial:
    """The law that the smoothed readings suggest.

    If it misses them widely, they may be too sparse to smooth. A full polynomial is then fitted to them as
    they are, and the law that its states suggest is tried too.
    """
    problem = records.lines.problem

    def suggested(draft: Draft, estimate: Estimate, apart: bool) -> Trial:
        # A proposal may leave no state in an implicit equation, and then it has no finite cost.
        for proposed in chain(search.proposals(draft, estimate, apart), [draft]):
            solved = settle(replace(estimate, law=proposed.law(), bounds=proposed.bounds()))
            if np.isfinite(solved.cost):
                break
        return Trial.of(proposed, solved)

    best = suggested(*begun(records if problem.hidden else released(records)))
    sizes = [len(labels) for labels in problem.unknowns.values()]
    degree = next(
        (d for d in (3, 2) if sum(comb(n + d, d) for n in sizes) <= min(records.count / 2, _DENSE)), 1
    )
    failed = best.estimate.rung < 2 or max(best.estimate.misfits().values()) > _ROUGH
    coarse = any(
        rms(np.diff(own.values, 2)) > 3 * _ROUGH * np.std(own.values) for own in records.readings.values()
    )
    if failed and coarse and records.count < 50 * _DENSE:
        draft, estimate, _ = begun(records.as_sparse())
        dense = _polynomial(draft, min(degree, search.learner.degree))
        estimate = replace(estimate, law=dense.law(), bounds=dense.bounds())
        for rung in range(-2, 2):
            estimate = refined(replace(estimate, rung=rung).solved(steps=40).estimate)
        if np.isfinite((solved := converge(estimate)).cost):
            other = suggested(dense.at(solved.estimate.law), solved.estimate, False)
            best = min(best, other, key=lambda trial: trial.score(1.0))
    return best


def _is_explicit(estimate: Estimate) -> bool:
    """Whether each equation keeps its highest derivative when the unknown functions are zero.

    One that does not needs a known side that varies, or a constant function would satisfy it.
    """
    lines, explicit = estimate.grid.records.lines, True
    residuals = estimate.grid.equations.residuals(estimate.states, Law())
    for site, residual, k in zip(lines.equations, residuals, lines.owners):
        slots = (slot for name, slot in site.variables.items() if np.any(residual.slopes.get(name, 0.0)))
        if any(lines.fields[slot.field] == k and slot.orders[0] >= lines.orders[k] for slot in slots):
            continue
        explicit = False
        if len(residual.calls) == 1 and np.ptp(residual.value / residual.calls[0].multiplier) == 0:
            raise InputError(
                f"{lines.problem.source}: a constant {residual.calls[0].name} satisfies '{site.relation}', "
                "whose other side never changes. Write the highest derivative outside it: u_t = P(u, f)."
            )
    return explicit


def _polynomial(draft: Draft, degree: int) -> Draft:
    """The draft with every monomial up to this degree. The new ones are zero."""
    known = {term.key: c for term, c in zip(draft.terms, draft.coefficients)}
    terms = [
        Candidate(name, factors, (), monomial_price(factors, len(labels)))
        for name, labels in draft.problem.unknowns.items()
        for d in range(degree + 1)
        for factors in combinations_with_replacement(range(len(labels)), d)
    ]
    return draft.changed(list(draft.problem.unknowns), terms, [known.get(term.key, 0.0) for term in terms])


def _starts(records: Records) -> Iterator[tuple[Draft, Estimate]]:
    problem, rng = records.lines.problem, np.random.default_rng(0)
    plain, count = _polynomial(Draft(problem), 1), len(problem.solution)
    sizes = [own.size for own in records.readings.values()]
    duration, typical = float(np.ptp(records.ends, axis=1).max()), float(np.exp(np.mean(np.log(sizes))))
    scales = np.log10([1, *sizes, 1 / duration, records.count / duration / len(sizes) / len(records.ends)])
    unseen = len(sizes) < count
    guessed = all(known.guess is not None for known in problem.constants.values())

    def drawn(first: bool) -> Draft:
        values = {}
        for name, known in problem.constants.items():
            size = 1.0 if first else 10 ** rng.uniform(scales.min() - 0.5, scales.max() + 0.5)
            value = size * (1 if first or rng.uniform() < 0.8 else -1)
            if not known.low < value < known.high:
                value = known.inside(size, 0.5 if first else rng.uniform())
            values[name] = value if known.guess is None else known.guess
        return replace(plain, others=constant_parts(values))

    if unseen:
        for k in range(3 if guessed else _STARTS):
            draft, level = drawn(not k), (typical, 1.0, 10 * typical)[k % 3]
            estimate = Estimate.first(records, draft.law(), [level] * count, draft.bounds())
            if not guessed:
                draft = _matched(draft, estimate, 3)[1] if k % 2 else draft
            # The unseen fields first take the paths that this law gives them.
            led = replace(estimate, law=draft.law(), known=True).solved().estimate
            yield draft, replace(led, known=False)
        return
    draft = drawn(True)
    estimate = Estimate.first(records, draft.law(), [0.0] * count, draft.bounds())
    matches = [_matched(draft, estimate, 30)]
    for k in range(0 if guessed else _DRAWS):
        draft = drawn(False)
        if k >= _DRAWS // 2:
            # A draw seldom has all constants right, so the later ones redraw one constant of the best.
            best, j = min(matches, key=lambda match: match[0])[1].others, k % len(draft.others)
            draft = replace(draft, others=(*best[:j], draft.others[j], *best[j + 1 :]))
        matches.append(_matched(draft, estimate, 4))
        if k == 2 and np.ptp([cost for cost, _ in matches]) < 1e-3 * matches[0][0]:
            matches = matches[:1]  # The residual is linear in the constants.
            break
    for _, draft in sorted(matches, key=lambda match: match[0])[:_STARTS]:
        yield draft, replace(estimate, law=draft.law())


def _matched(draft: Draft, estimate: Estimate, steps: int) -> tuple[float, Draft]:
    """The parameters with which the states, as they stand, best meet the equations."""
    law = draft.law()
    minimum = minimise(_Matching(estimate, draft), None, law.theta, law.prior, draft.bounds(), steps=steps)
    return minimum.cost, draft.at(law.with_theta(minimum.theta))


class _Matching:
    """The equations' residuals at fixed states, each against the size of its own field's change."""

    def __init__(self, estimate: Estimate, draft: Draft) -> None:
        self._estimate, self._law = estimate, draft.law()
        mesh, owners = estimate.grid.mesh, estimate.grid.records.lines.owners
        sizes = [rms(mesh.values(estimate.states, k, 0)) or 1.0 for k in owners]
        self._weights = [
            np.repeat(mesh.unit ** mesh.orders[k] / size, mesh.stride // len(owners))
            for k, size in zip(owners, sizes)
        ]

    def cost(self, states: None, theta: np.ndarray) -> float:
        residuals = self._estimate.grid.equations.residuals(
            self._estimate.states, self._law.with_theta(theta)
        )
        return 1e8 * float(sum(np.sum((w * r.value) ** 2) for w, r in zip(self._weights, residuals)))

    def linearise(self, states: None, theta: np.ndarray) -> Fixed:
        law = self._law.with_theta(theta)
        residuals = self._estimate.grid.equations.residuals(self._estimate.states, law)
        rows = [
            w[:, None] * np.column_stack([r.law_change(law), -r.value])
            for w, r in zip(self._weights, residuals)
        ]
        return Fixed(1e4 * triangle(np.vstack(rows)))
