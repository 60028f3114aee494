"""The rival laws that a reader would call other equations."""

from dataclasses import replace

from kpde.model.fitted import Fitted, Rival
from kpde.printing.monomials import as_tree
from kpde.printing.printout import Printout
from kpde.printing.rounding import SUPPORTED, Quote
from kpde.problem.expression import variable


def distinct_rivals(fitted: Fitted) -> list[Rival]:
    """The likeliest first. Laws that print the same terms, with numbers that agree, pool their weights.

    Such twins arise from a term within its error of zero, or from powers taken about different points.
    """
    laws = [Rival(fitted.law, fitted.factor, 0.0), *fitted.rivals]
    kept: list[tuple[dict, Rival]] = []
    for rival in laws if fitted.rivals else ():
        numbers = _numbers(replace(fitted, law=rival.law, factor=rival.factor))
        twin = next((k for k, (other, _) in enumerate(kept) if _agree(numbers, other)), None)
        if twin is None:
            kept.append((numbers, rival))
        else:
            other, first = kept[twin]
            kept[twin] = other, replace(first, weight=first.weight + rival.weight)
    return sorted((rival for _, rival in kept[1:]), key=lambda rival: -rival.weight)


def _numbers(fitted: Fitted) -> dict[object, list[Quote]]:
    """For each printed term and each constant, its numbers."""
    printout = Printout(fitted)
    found: dict[object, list[Quote]] = {name: [value] for name, value in printout.constants.items()}
    for name, formula in printout.formulas.items():
        found |= {(name, shape.term): [] for shape in formula.anatomy.shapes}
        for term, estimate in formula.estimates(formula.briefest[0]).items():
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
