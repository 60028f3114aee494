"""The alternative laws that a reader would call other equations."""

from dataclasses import replace

from kpde.model.fitted import AlternativeLaw, Fitted
from kpde.printing.monomials import as_tree
from kpde.printing.printout import Printout
from kpde.printing.rounding import SUPPORTED, Quote
from kpde.printing.table import rows
from kpde.problem.expression import variable


def distinct_alternatives(fitted: Fitted) -> list[AlternativeLaw]:
    """The likeliest first. Laws that print the same terms, with numbers that agree, pool their weights.

    Such twins arise from a term within its error of zero, or from powers taken about different points.
    """
    laws = [AlternativeLaw(fitted.law, fitted.covariance_root, 0.0), *fitted.alternatives]
    kept: list[tuple[dict, AlternativeLaw]] = []
    for alternative in laws if fitted.alternatives else ():
        numbers = _numbers(replace(fitted, law=alternative.law, covariance_root=alternative.covariance_root))
        twin = next((k for k, (other, _) in enumerate(kept) if _agree(numbers, other)), None)
        if twin is None:
            kept.append((numbers, alternative))
        else:
            other, first = kept[twin]
            kept[twin] = other, replace(first, weight=first.weight + alternative.weight)
    return sorted((alternative for _, alternative in kept[1:]), key=lambda alternative: -alternative.weight)


def by_size(fitted: Fitted) -> list[tuple[int, Fitted]]:
    """The model and its candidates, each with the number of its coefficients' rows, the smallest first.

    The verdict was on the chosen law, so the others have none. Their bands take the held-out error instead.
    A law that prints as a smaller one does, since its further terms are within their errors, is left out.
    """
    found = {len(rows(fitted)): fitted}
    others = [fitted.with_law(c.law, c.covariance_root, c.held_out_error) for c in fitted.candidates]
    for other in sorted([*others, *fitted.rivals], key=lambda other: other.held_out_error or 0.0):
        discrepancy = max(min(other.held_out_error or 0.0, 1.0), other.discrepancy)
        bare = replace(
            other, verdict=None, warnings=(), discrepancy=discrepancy, candidates=(), comparison=None
        )
        found.setdefault(len(rows(other)), bare)
    laws = sorted(found.items(), key=lambda item: item[0])
    numbers = {size: _numbers(model) for size, model in laws} if len(laws) > 1 else {}

    def repeats(size: int) -> bool:
        others = (other for other, model in laws if other < size or model is fitted)
        return any(_agree(numbers[size], numbers[other]) for other in others)

    return [(size, model) for size, model in laws if model is fitted or not repeats(size)]


def _numbers(fitted: Fitted) -> dict[object, list[Quote]]:
    """For each supported term and each constant, its numbers."""
    printout = Printout(fitted)
    found: dict[object, list[Quote]] = {name: [value] for name, value in printout.constants.items()}
    for name, formula in printout.formulas.items():
        found |= {(name, shape.term): [] for shape in formula.anatomy.shapes}
        for term, estimate in formula.estimates(formula.supported).items():
            inner = [k for k in as_tree(term).names() if k in formula.inner]
            form = as_tree(term).replace({variable(k): variable("_k") for k in inner})
            found.setdefault((name, form), []).extend([estimate, *(formula.inner[k] for k in inner)])
    return found


def _agree(first: dict[object, list[Quote]], second: dict[object, list[Quote]]) -> bool:
    return first.keys() == second.keys() and all(
        len(numbers) == len(second[key])
        and all(
            a.short == b.short or abs(a.value - b.value) <= SUPPORTED * (a.std + b.std)
            for a, b in zip(numbers, second[key])
        )
        for key, numbers in first.items()
    )
