"""Terms in one form: a coefficient times powers of atoms, with every number in the user's units.

A coefficient is a `Dual`: its value, and its slope in each parameter θⱼ under the name str(j).
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import reduce
from math import comb, prod

import numpy as np

from kpde.problem.expression import Dual, Expr, chain, differentiate, number, variable

Monomial = tuple[tuple[Expr, float], ...]
"""Atoms with their powers. An atom is an argument, a shifted argument, or any other expression."""
Polynomial = dict[Monomial, Dual]

_MOST_PIECES = 512
"""What a monomial of degree 9, the highest that is learned, expands to. A saved file may hold any degree."""
_ODD = {"sin", "tan", "arcsin", "arctan", "sinh", "tanh", "erf", "sign"}
_EVEN = {"cos", "cosh", "abs"}


def argument(a: int) -> Expr:
    return variable(f"_{a}")


def shifted(a: int, centre: float) -> Expr:
    """The atom sₐ − centre."""
    return Expr("-" if centre > 0 else "+", (argument(a), number(abs(centre)))) if centre else argument(a)


def origin(atom: Expr) -> tuple[int, float] | None:
    """a and the centre, if the atom is sₐ − centre."""
    if atom.kind == "name" and atom.name[1:].isdigit():
        return int(atom.name[1:]), 0.0
    simple = atom.kind in ("+", "-") and (atom.args[0].kind, atom.args[1].kind) == ("name", "number")
    if simple and (found := origin(atom.args[0])):
        return found[0], atom.args[1].number * (1 if atom.kind == "-" else -1)
    return None


def monomial(powers: Iterable[tuple[Expr, float]]) -> Monomial:
    """Equal atoms are joined. The arguments come first, in their order."""
    joined: dict[Expr, float] = {}
    for atom, power in powers:
        joined[atom] = joined.get(atom, 0) + power
    kept = [(atom, power) for atom, power in joined.items() if power]
    return tuple(sorted(kept, key=lambda pair: (0, origin(pair[0])) if origin(pair[0]) else (1, ())))


def as_tree(term: Monomial, lead: Expr | None = None) -> Expr:
    """`lead` times the monomial."""

    def raised(atom: Expr, power: float) -> Expr:
        return atom if power == 1 else Expr("**", (atom, number(power)))

    above = ([lead] if lead else []) + [raised(atom, power) for atom, power in term if power > 0]
    tree = reduce(lambda a, b: Expr("*", (a, b)), above or [number(1)])
    below = (raised(atom, -power) for atom, power in term if power < 0)
    return reduce(lambda a, b: Expr("/", (a, b)), below, tree)


def scaled(coefficient: Dual, factor: float) -> Dual:
    return coefficient[0] * factor, chain((factor, coefficient[1]))


def add(total: Polynomial, term: Monomial, coefficient: Dual) -> None:
    value, slopes = total.get(term, (0.0, {}))
    total[term] = value + coefficient[0], chain((1.0, slopes), (1.0, coefficient[1]))


def centred(polynomial: Polynomial) -> list[int]:
    """The arguments whose powers are taken about some other point than zero."""
    return sorted({found[0] for term in polynomial for pair in term if (found := _shift(*pair))})


def _shift(atom: Expr, power: float) -> tuple[int, float] | None:
    found = origin(atom)
    return found if found and found[1] and power > 0 and power == int(power) else None


def expanded(polynomial: Polynomial, arguments: Iterable[int]) -> Polynomial:
    """The same sum, with the powers of these arguments taken about zero."""
    which = set(arguments)
    total: Polynomial = {}
    for term, coefficient in polynomial.items():
        if prod(power + 1 for atom, power in term if _shift(atom, power)) > _MOST_PIECES:
            add(total, term, coefficient)
            continue
        pieces: list[tuple[Monomial, float]] = [((), 1.0)]
        for atom, power in term:
            options = [(atom, power, 1.0)]
            if (found := _shift(atom, power)) and found[0] in which:
                a, centre, n = *found, int(power)
                options = [(argument(a), k, comb(n, k) * np.power(-centre, n - k)) for k in range(n, -1, -1)]
            pieces = [((*old, (base, k)), size * more) for old, size in pieces for base, k, more in options]
        for piece, size in pieces:
            add(total, monomial(piece), scaled(coefficient, size))
    return total


class Reader:
    """Reads formulas in arguments and parameters.

    Whatever stands together and holds no argument, such as _p1/3.2 in sin(_p1*_0/3.2), is one number to
    the user. If it depends on a parameter it joins `inner`, under a name like _k1.
    """

    def __init__(self) -> None:
        self.inner: dict[str, Dual] = {}
        self._parameters: Mapping[str, Dual] = {}

    def read(self, formula: Expr, parameters: Mapping[str, Dual]) -> tuple[Monomial, Dual]:
        self._parameters = parameters
        sign, fixed, varying = self._product(formula)
        return monomial(varying), scaled(self._value(as_tree(fixed)), sign)

    def _is_fixed(self, node: Expr) -> bool:
        return all(name in self._parameters for name in node.names())

    def _value(self, node: Expr) -> Dual:
        return differentiate(node, self._parameters)

    def _named(self, value: Dual) -> Expr:
        if not value[1]:
            return number(float(f"{value[0]:.15g}"))
        name = next((n for n, known in self.inner.items() if known == value), f"_k{len(self.inner) + 1}")
        self.inner[name] = value
        return variable(name)

    def _factors(self, node: Expr, power: float) -> Iterator[tuple[Expr, float]]:
        if node.kind == "neg":
            yield number(-1), power
            yield from self._factors(node.args[0], power)
        elif node.kind in ("*", "/"):
            yield from self._factors(node.args[0], power)
            yield from self._factors(node.args[1], power if node.kind == "*" else -power)
        elif node.kind == "**" and not node.args[1].names() and self._value(node.args[1])[0] % 1 == 0:
            yield from self._factors(node.args[0], power * float(self._value(node.args[1])[0]))
        else:
            yield node, power

    def _product(self, node: Expr) -> tuple[float, Monomial, Monomial]:
        """A sign, the factors that hold no argument, and the others."""
        sign, fixed, varying = 1.0, [], []
        for factor, power in self._factors(node, 1):
            if self._is_fixed(factor):
                fixed.append((factor, power))
            elif factor.kind == "call" and factor.name in _ODD | _EVEN:
                inside, size = self._signed(factor.args[0])
                if size.kind in ("+", "-") and next(_summands(size)).kind == "neg":
                    inside, size = (
                        -inside,
                        _joined((-side, rest) for side, rest in map(_side, _summands(size))),
                    )
                sign *= inside**power if factor.name in _ODD else 1
                varying.append((Expr("call", (size,), factor.name), power))
            else:
                varying.append((self._atom(factor), power))
        return sign, tuple(fixed), tuple(varying)

    def _atom(self, node: Expr) -> Expr:
        if node.kind in ("+", "-"):
            return self._sum(node)
        return Expr(node.kind, tuple(map(self._whole, node.args)), node.name)

    def _whole(self, node: Expr) -> Expr:
        if self._is_fixed(node):
            return self._named(self._value(node))
        sign, size = self._signed(node)
        return size if sign > 0 else Expr("neg", (size,))

    def _signed(self, node: Expr) -> tuple[float, Expr]:
        """A sign, and the rest as a product with a positive number. A width stays below the line."""
        if self._is_fixed(node):
            value = self._value(node)
            sign = -1.0 if value[0] < 0 else 1.0
            return sign, self._named(scaled(value, sign))
        sign, fixed, varying = self._product(node)
        if not fixed:
            return sign, as_tree(varying)
        deciding = [pair for pair in fixed if pair[0].names()] or [p for p in fixed if p[0] != number(-1)]
        below = bool(deciding) and all(power < 0 for _, power in deciding)
        inside, size = self._signed(as_tree(tuple((f, -p if below else p) for f, p in fixed)))
        if size == number(1):
            return sign * inside, as_tree(varying)
        return sign * inside, as_tree((*varying, (size, -1))) if below else as_tree(varying, size)

    def _sum(self, node: Expr) -> Expr:
        summands = list(_summands(node))
        fixed = [summand for summand in summands if self._is_fixed(summand)]
        if fixed:
            place = summands.index(fixed[0])
            summands = [summand for summand in summands if summand not in fixed]
            summands.insert(place, reduce(lambda a, b: Expr("+", (a, b)), fixed))
        return _joined(map(self._signed, summands))


def _side(node: Expr) -> tuple[float, Expr]:
    return (-1.0, node.args[0]) if node.kind == "neg" else (1.0, node)


def _joined(summands: Iterable[tuple[float, Expr]]) -> Expr:
    (sign, total), *others = summands
    total = total if sign > 0 else Expr("neg", (total,))
    for sign, size in others:
        total = Expr("+" if sign > 0 else "-", (total, size))
    return total


def _summands(node: Expr, negated: bool = False) -> Iterator[Expr]:
    if node.kind in ("+", "-"):
        yield from _summands(node.args[0], negated)
        yield from _summands(node.args[1], negated != (node.kind == "-"))
    else:
        yield Expr("neg", (node,)) if negated else node
