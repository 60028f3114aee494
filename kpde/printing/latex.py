"""A learned equation in LaTeX, which needs amsmath alone. A user's name never becomes a command."""

import re
import unicodedata
from collections.abc import Iterable
from math import isnan

from kpde.model.fitted import Fitted
from kpde.printing.notation import Notation, signed
from kpde.printing.printout import Printout
from kpde.printing.rounding import shortest
from kpde.problem import Problem
from kpde.problem.expression import Expr, number, variable
from kpde.problem.structure import Relation

_GREEK = re.compile(
    "alpha|beta|[gG]amma|[dD]elta|epsilon|zeta|eta|[tT]heta|iota|kappa|[lL]ambda|mu|nu|[xX]i|Pi|rho|"
    "[sS]igma|tau|[uU]psilon|[pP]hi|chi|[pP]si|[oO]mega"
)
_OPERATORS = {"sign": r"\operatorname{sign}", "erf": r"\operatorname{erf}"}


def latex(fitted: Fitted, symbols: bool = False) -> str:
    """The equations, and the conditions in which something was learned, for use in math mode.

    With `symbols` the constants keep their names, and a table of their values follows.
    """
    write, printout = Latex(fitted.problem), Printout(fitted)
    lines = [write.sides(relation) for relation in printout.filled(fitted.problem.statement, symbols=symbols)]
    text = " = ".join(lines[0]) if len(lines) == 1 else _rows("aligned", map(" &= ".join, lines))
    if not (symbols and printout.constants):
        return text
    rows = (
        f"{write.name(name)} & {write.measured(k.value, k.std)}" for name, k in printout.constants.items()
    )
    return _rows("gathered", [text, _rows("array", rows, "{ll}")])


def _rows(environment: str, rows: Iterable[str], columns: str = "") -> str:
    return f"\\begin{{{environment}}}{columns}\n" + " \\\\\n".join(rows) + f"\n\\end{{{environment}}}"


def _word(text: str) -> str:
    """A Greek letter as such, spelt out or not. Any other word is set upright, as one symbol."""
    if len(text) == 1 and (letter := re.fullmatch(r"GREEK (\w+) LETTER (\w+)", unicodedata.name(text, ""))):
        spelt = letter[2].replace("LAMDA", "LAMBDA").lower()
        spelt = spelt.title() if letter[1] == "CAPITAL" else spelt
        text = spelt if _GREEK.fullmatch(spelt) else text
    if _GREEK.fullmatch(text):
        return "\\" + text
    if not text.isascii():
        return r"\text{" + text.replace("_", r"\_") + "}"
    return text if len(text) == 1 or text.isdigit() else r"\mathrm{" + text.replace("_", r"\_") + "}"


def _symbol(name: str) -> tuple[str, str]:
    """A name's stem, and its subscript: trailing digits, or what follows one underscore."""
    split = re.fullmatch(r"([^\W\d_]+)(?:([0-9]+)|_([^\W_]+))", name)
    return (_word(split[1]), _word(split[2] or split[3])) if split else (_word(name), "")


class Latex(Notation):
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        undelayed = {name.partition("(")[0]: slot for name, slot in problem.delays.items()}
        self._slots = undelayed | problem.slots

    def sides(self, relation: Relation) -> tuple[str, str]:
        return self(relation.left), self(relation.right) + self.place(relation)

    def place(self, relation: Relation) -> str:
        """Where a condition holds. An equation has no place."""
        if not relation.place:
            return ""
        axes = list(self._problem.axes)
        names = [(self.name(axes[a]), at) for a, at in relation.place.pins]
        pins = [f"{x} = " + (rf"\{at} {x}" if isinstance(at, str) else self(number(at))) for x, at in names]
        return r" \quad \text{at } " + ", ".join(pins) if pins else r" \quad \text{on the boundary}"

    def measured(self, value: float, std: float) -> str:
        """To two digits of its standard error."""
        if isnan(std):
            return self(number(float(f"{value:.4g}"))) + r" \pm \text{unknown}"
        if not std:
            return self(number(value))
        rounded = shortest(value, min(std / 20, abs(value) / 100)), float(f"{std:.2g}")
        return r" \pm ".join(self(number(figure)) for figure in rounded)

    def bracketed(self, text: str) -> str:
        return rf"\left({text}\right)"

    def number(self, node: Expr) -> str:
        digits, _, exponent = super().number(node).replace("pi", r"\pi").partition("e")
        return rf"{digits} \times 10^{{{int(exponent)}}}" if exponent else digits

    def name(self, name: str) -> str:
        slot = self._slots.get(name)
        stem, index = _symbol(slot.field if slot else name)
        whole = f"{stem}_{{{index}}}" if index else stem
        if not slot or not any(slot.orders):
            return whole
        along = " ".join(self(variable(x)) for x, k in zip(self._problem.axes, slot.orders) for _ in range(k))
        return rf"\partial_{{{along}}} {whole}" if index else f"{stem}_{{{along}}}"

    def product(self, left: Expr, right: Expr) -> str:
        second = self.at(right, 2)
        return self.at(left, 2) + (r" \cdot " if second[0].isdigit() else r" \, ") + second

    def quotient(self, above: Expr, below: Expr) -> str:
        return rf"\frac{{{self(above)}}}{{{self(below)}}}"

    def power(self, base: Expr, exponent: Expr) -> str:
        text = self.at(base, 4)
        loose = text.startswith(r"\partial") or (signed(base)[1].kind == "number" and "^" in text)
        return f"{self.bracketed(text) if loose else text}^{{{self(exponent)}}}"

    def call(self, node: Expr) -> str:
        inside = ", ".join(map(self, node.args))
        if node.kind in ("unknown", "delay"):
            return self.name(node.name) + self.bracketed(inside)
        if node.name in ("sqrt", "abs"):
            return rf"\sqrt{{{inside}}}" if node.name == "sqrt" else rf"\left|{inside}\right|"
        return _OPERATORS.get(node.name, "\\" + node.name) + self.bracketed(inside)

    def derivative(self, inner: Expr, axis: str) -> str:
        return rf"\partial_{{{self.name(axis)}}}" + self.bracketed(self(inner))

    def flux(self, coefficient: Expr, field: Expr) -> str:
        return r"\nabla \cdot " + self.bracketed(rf"{self(coefficient)} \, \nabla {self(field)}")
