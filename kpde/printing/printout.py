"""A problem's lines with all that was learned written in."""

from collections.abc import Sequence
from dataclasses import replace
from math import nan

from kpde.model.fitted import Fitted
from kpde.printing.anatomy import anatomies
from kpde.printing.monomials import as_tree
from kpde.printing.rounding import Expansion, Quote, named_constants
from kpde.problem.expression import Expr, number, variable
from kpde.problem.structure import Relation


class Printout:
    """What every form of output starts from."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted
        self.formulas = {name: Expansion(anatomy) for name, anatomy in anatomies(fitted).items()}
        self.constants = named_constants(fitted)
        self.unused = self._unused()
        for name in self.unused:
            self.constants[name] = replace(self.constants[name], std=nan)

    def _unused(self) -> list[str]:
        """The constants that are only in arguments which no term uses, as the lag of an idle input is."""
        problem = self.fitted.problem
        arguments = (label for labels in problem.unknowns.values() for label in labels)
        nodes = {node for label in arguments for node in label.walk()}
        if not (inside := [name for name in self.constants if variable(name) in nodes]):
            return []
        lines = self.filled([*problem.relations, *problem.events], symbols=True)
        used = {node for line in lines for side in (line.left, line.right) for node in side.walk()}
        return [name for name in inside if variable(name) not in used]

    def filled(
        self, relations: Sequence[Relation], rounded: bool = True, symbols: bool = False
    ) -> list[Relation]:
        """The relations in numbers. A function without a formula stays a call, such as c1(x) or ARD(u)."""

        def numeral(estimate: Quote) -> Expr:
            return number(estimate.short if rounded else estimate.value)

        def whole(formula: Expansion) -> Expr:
            estimates = formula.estimates(formula.briefest[0])
            terms = {term: as_tree(term, numeral(estimate)) for term, estimate in estimates.items()}
            constant = [terms.pop(())] if () in terms else []
            total = _sum([*terms.values(), *(shape.term for shape in formula.anatomy.shapes), *constant])
            return total.replace({variable(name): numeral(value) for name, value in formula.inner.items()})

        sums = {name: whole(formula) for name, formula in self.formulas.items()}
        numbers = {
            variable(name): numeral(estimate) for name, estimate in self.constants.items() if not symbols
        }
        lines = []
        for relation in relations:
            swaps = {
                call: anatomy.written(sums[call.name], call.args)
                for call in relation.calls
                for anatomy in [self.formulas[call.name].anatomy]
                # div(c grad u) is in terms of the arguments that it was learned with.
                if call.args == anatomy.labels or not any(shape.flux for shape in anatomy.shapes)
            }
            left, right = (side.replace(swaps).replace(numbers) for side in (relation.left, relation.right))
            lines.append(replace(relation, left=left, right=right))
        return lines


def _sum(terms: list[Expr]) -> Expr:
    """A balanced tree, so that a thousand terms are only ten deep."""
    if len(terms) < 2:
        return terms[0] if terms else number(0)
    return Expr("+", (_sum(terms[: len(terms) // 2]), _sum(terms[len(terms) // 2 :])))
