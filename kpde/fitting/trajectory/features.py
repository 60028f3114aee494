"""Blocks of features under a prior: a learner's own, and the kernel term for what no formula explains."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from kpde.fitting.trajectory.drafts import Draft
from kpde.fitting.trajectory.search import Search, Trial
from kpde.law import Law, Part
from kpde.learners import Auto, Learner, Proposal, Table
from kpde.learners.candidate import Candidate, values_of
from kpde.learners.features import gaussian, monomials
from kpde.learners.formulas import Rows
from kpde.numerics.linalg import beside, orthonormal, rms, triangle
from kpde.numerics.regression import FOLDS, Ridge, best_amplitude
from kpde.paths.estimate import Estimate
from kpde.paths.ladder import settle
from kpde.problem.holes import fixed_arguments

_ROWS = 4000
"""Of a learner's table. More add time and no accuracy, since the joint fit follows."""
_LENGTHS = (1.0, 0.15, 0.4, 2.5)
"""Of a kernel term, in standard deviations of its argument. The first chooses the arguments."""
_LAST_RESORT = 2.0
"""A kernel term cannot extrapolate, so it must cut the misfit by this factor, or replace a heap."""
_HEAP = 3
"""This many formulas in one function may be a series for some other, and no law."""


def table_of(estimate: Estimate, name: str) -> Table:
    """Step (ii)'s rows along the states. Each record is a pair, and a single one is cut into a few."""
    problem, law, mesh = estimate.grid.records.lines.problem, estimate.law, estimate.grid.mesh
    misses, columns = estimate.joint.misses(estimate.states, law.theta), []
    elements = np.concatenate([np.full(span.stop - span.start, r) for r, span in enumerate(mesh.records)])
    elements = elements if len(mesh.records) > 1 else np.arange(len(mesh)) * FOLDS // len(mesh)
    for residual in (*misses.residuals, *misses.starts):
        count = len(residual.value)
        pair = np.repeat(elements, count // len(mesh)) if count > len(mesh) else np.arange(count)
        for call in (call for call in residual.calls if call.name == name):
            multiplier = np.broadcast_to(call.multiplier, count)
            target = multiplier * law.evaluate(name, call.arguments)[0] - residual.value
            columns.append(np.vstack([*call.arguments, multiplier, target, pair]))
    data, labels = np.hstack(columns), problem.unknowns[name]
    *arguments, multiplier, target, pair = data[:, np.isfinite(data).all(axis=0)]
    fixed = fixed_arguments(problem, name)
    weight = np.full(len(target), 1 / (rms(target) or 1.0))
    table = Table(name, labels, fixed, np.array(arguments), multiplier, target, weight, pair.astype(int))
    return table.thinned(_ROWS)


def proposed(draft: Draft, estimate: Estimate, learner: Learner) -> tuple[Trial, dict[str, Proposal]]:
    """The law from each function's proposal with the most evidence."""
    chosen: dict[str, Proposal] = {}
    later = draft
    for names, rows in Search(Auto()).regressions(draft, estimate):
        later = later.changed(names, (), ())
        for name in names:
            table = table_of(estimate, name)
            fits = [
                (_weighed(rows, p.law, _columns(rows, p.law)), p)
                for p in learner.propose(table, draft.problem)
            ]
            (_, law), chosen[name] = min(fits, key=lambda fit: fit[0][0])
            if (nugget := chosen[name].nugget) is not None:
                regression, shape = table.regression(law), chosen[name].law.prior
                noise = best_amplitude(regression.rows, shape, regression.count)[2]
                law = law.with_prior(shape * noise / nugget**0.5)
            rows = replace(rows, target=rows.target - _columns(rows, law) @ law.theta)
            later = replace(later, others=(*later.others, *law.pruned().parts))
    return Trial.of(later, settle(replace(estimate, law=later.law(), bounds=later.bounds()))), chosen


def is_heap(terms: Sequence[Candidate]) -> bool:
    counts = Counter(term.unknown for term in terms if term.atoms)
    return max(counts.values(), default=0) >= _HEAP


def with_kernels(best: Trial, search: Search) -> Trial:
    """The law with a kernel term in place of its formulas, or beside them, where that is far better."""
    draft, estimate, learner = best.draft, best.estimate, search.learner
    for names, rows in search.regressions(best.draft, estimate):
        present = [term for term in draft.terms if term.unknown in names]
        now = _weighed(rows, Law(), _plain(rows, ()), present)
        bases = {tuple(t for t in present if not t.atoms and len(t.factors) <= d) for d in (1, 3)}
        fits = []
        for table in (table_of(estimate, name) for name in names):
            free = [
                a for a, fixed in enumerate(table.fixed) if (learner.varying if fixed else learner.kernel)
            ]
            fits += _kernel_fits(rows, table, free, sorted(bases | {tuple(present)}, key=len))
        cost, law, base = min(fits, key=lambda fit: fit[0], default=(np.inf, Law(), ()))
        heap = is_heap([term for term in present if term not in base])
        if cost < now[0] - (not heap) * rows.count * np.log(_LAST_RESORT):
            rest = rows.target - _columns(rows, law) @ law.theta
            draft = draft.changed(names, base, np.linalg.lstsq(_plain(rows, base), rest)[0])
            draft = replace(draft, others=(*draft.others, *law.parts))
    if draft is best.draft:
        return best
    trial = Trial.of(draft, search.settled(estimate.solved(draft.law(), draft.bounds()).estimate))
    worth = search.worth(estimate)
    return trial if trial.score(worth) < best.score(worth) else best


Shape = Sequence[tuple[tuple[int, ...], tuple[int, ...]]]
"""Summands, each the arguments of a kernel and the powers of the monomial that it multiplies."""


def _kernel_fits(
    rows: Rows, table: Table, free: Sequence[int], bases: Sequence[Sequence[Candidate]]
) -> list[tuple[float, Law, Sequence[Candidate]]]:
    """Beside each base, the best shape of kernel in the `free` arguments, at each length."""

    def fits(shape: Shape, length: float) -> list[tuple[float, Law, Sequence[Candidate]]]:
        law = _kernel(table, shape, length)
        columns = _columns(rows, law)
        return [(*_weighed(rows, law, columns, base), base) for base in bases]

    found = [(fit, shape) for shape in _shapes(table, free) for fit in fits(shape, _LENGTHS[0])]
    if not found:
        return []
    fit, shape = min(found, key=lambda pair: pair[0][0])
    return [fit, *(fit for length in _LENGTHS[1:] for fit in fits(shape, length))]


def _shapes(table: Table, free: Sequence[int]) -> Iterator[Shape]:
    one, *carriers = monomials(table, table.moving if len(table.labels) < 8 else [], 1)
    for a in free:
        own = [((a,), powers) for powers in (one, *carriers) if not powers[a]]
        yield from ([summand] for summand in own)
        yield from [own] * (len(own) > 1)
    if 1 < len(free) < 8:
        yield [((a,), one) for a in free]
        yield [(tuple(free), one)]


def _kernel(table: Table, shape: Shape, length: float) -> Law:
    parts = []
    for of, powers in shape:
        rank = 160 if len(of) > 1 else int(np.clip(32 / length, 16, 80))
        block, prior = gaussian(table, dict.fromkeys(of, length), rank, powers)
        parts.append(Part(table.unknown, block, np.zeros(block.size), prior))
    return Law(tuple(parts))


def _columns(rows: Rows, law: Law) -> np.ndarray:
    name = law.parts[0].unknown
    return rows.project(name, law.features(name, rows.arguments[name]))


def _plain(rows: Rows, terms: Sequence[Candidate]) -> np.ndarray:
    columns = (rows.project(t.unknown, values_of([t], rows.arguments[t.unknown])) for t in terms)
    return np.hstack([rows.target[:, None][:, :0], *columns])


def _weighed(rows: Rows, law: Law, columns: np.ndarray, base: Sequence[Candidate] = ()) -> tuple[float, Law]:
    """Minus the log evidence of the law beside the `base`, and the law at its best amplitude and mean."""
    spanned = orthonormal(_plain(rows, base))
    matrix = np.column_stack([columns, rows.target])
    matrix = triangle(beside(spanned, matrix))
    matrix = np.vstack([matrix, np.r_[np.zeros(len(law.theta)), rows.floor**0.5]])
    fee = np.log(rows.count) / 2
    cost = sum(term.price + (1 + len(term.inner)) * fee for term in base)
    squares = matrix[:, -1] @ matrix[:, -1]
    if law.parts:
        _, amplitude, noise = best_amplitude(matrix, law.prior, int(rows.count))
        ridge = Ridge(matrix, amplitude * law.prior, noise)
        law, squares = law.with_prior(amplitude * law.prior).with_theta(ridge.theta), ridge.squares
        cost += (1 + fee) * np.sum((matrix[:, :-1] @ ridge.factor / noise) ** 2)
    return float(cost + rows.count / 2 * np.log(squares + 1e-300)), law
