"""Equations as MathML, which browsers show without a script."""

from collections.abc import Iterable

from latex2mathml.converter import convert

from kpde.printing.latex import Latex
from kpde.printing.notation import summands
from kpde.problem import Problem
from kpde.problem.expression import Expr
from kpde.problem.structure import Relation
from kpde.report.markup import Html, tag


def typeset(problem: Problem, relations: Iterable[Relation], sign: str = "=") -> list[Html]:
    """A line for each relation. Each term is an element of its own, so that a long sum can wrap."""
    write, lines = Latex(problem), []
    for relation in relations:
        first, *right = _terms(write, relation.right)
        pieces = [*_terms(write, relation.left), f"{{}} {sign} {{{first}}}", *right, write.place(relation)]
        lines.append(tag("div", Html("".join(_mathml(piece) for piece in pieces if piece)), kind="equation"))
    return lines


def symbol(problem: Problem, name: str) -> Html:
    """A name as the equations show it."""
    return Html(_mathml(Latex(problem).name(name)))


def _terms(write: Latex, side: Expr) -> list[str]:
    """In LaTeX, each with its sign. The empty group before a sign gives it the spacing of a sum."""
    terms = [f"{{}} {'-' if negated else '+'} {write.at(size, 2)}" for negated, size in summands(side)]
    return [terms[0].removeprefix("{} ").removeprefix("+ "), *terms[1:]]


def _mathml(latex: str) -> str:
    """A problem's names are identifiers, so none can hold markup."""
    return convert(latex).replace("\\_", "_")
