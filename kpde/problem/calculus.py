"""`diff(expression, x)`: multiplied out by the chain rule, or set apart as the flux of a conservation law."""

from collections.abc import Collection
from dataclasses import replace
from functools import reduce

from kpde.problem.expression import Expr, number, parse, variable

STEP = "?step "
"""With an axis's name, the variable that holds the step of a central difference along it."""

_ZERO, _ONE = number(0), number(1)
SLOPES = {
    "sin": "cos(a)",
    "cos": "-sin(a)",
    "tan": "1/cos(a)^2",
    "arcsin": "1/sqrt(1 - a^2)",
    "arccos": "-1/sqrt(1 - a^2)",
    "arctan": "1/(1 + a^2)",
    "sinh": "cosh(a)",
    "cosh": "sinh(a)",
    "tanh": "1 - tanh(a)^2",
    "exp": "exp(a)",
    "log": "1/a",
    "sqrt": "0.5/sqrt(a)",
    "erf": "2/sqrt(pi)*exp(-a^2)",
    "abs": "sign(a)",
    "sign": "0",
}


def has_diff(node: Expr) -> bool:
    return any(part.kind == "diff" for part in node.walk())


def expanded(node: Expr) -> Expr:
    """Without `diff`, which is right where the fields are smooth.

    An unknown function has no formula to differentiate. It gets a central difference along its arguments'
    derivatives: [P(s + ε s′) − P(s − ε s′)] / 2ε.
    """
    if node.kind == "diff":
        return _derivative(expanded(node.args[0]), node.name, dict(node.derivatives))
    return replace(node, args=tuple(map(expanded, node.args))) if has_diff(node) else node


def _derivative(node: Expr, axis: str, names: dict[str, str]) -> Expr:
    if node.kind == "name":
        return _ONE if node.name == axis else variable(names[node.name]) if node.name in names else _ZERO
    slopes = [_derivative(arg, axis, names) for arg in node.args]
    if all(slope == _ZERO for slope in slopes):
        return _ZERO
    if node.kind == "unknown":
        step = variable(STEP + axis)
        ahead, behind = (
            replace(node, args=tuple(join(s, _times(step, d)) for s, d in zip(node.args, slopes)))
            for join in (_plus, _minus)
        )
        return Expr("/", (Expr("-", (ahead, behind)), Expr("*", (number(2), step))))
    a, b, da, db = node.args[0], node.args[-1], slopes[0], slopes[-1]
    match node.kind, node.name:
        case "neg", _:
            return _minus(_ZERO, da)
        case "+", _:
            return _plus(da, db)
        case "-", _:
            return _minus(da, db)
        case "*", _:
            return _plus(_times(da, b), _times(a, db))
        case "/", _:
            return Expr("/", (_minus(da, _times(node, db)), b))
        case "**", _:
            lower = number(b.number - 1) if b.kind == "number" else _minus(b, _ONE)
            by_base = _times(_times(b, Expr("**", (a, lower))), da)
            return _plus(by_base, _times(_times(node, Expr("call", (a,), "log")), db))
        case "call", "sign" if node.number:
            return Expr("/", (_times(_minus(_ONE, _times(node, node)), da), number(node.number)))
        case "call", "max" | "min":
            gap = _times(Expr("call", (_minus(a, b),), "sign"), _minus(da, db))
            return Expr("/", ((_plus if node.name == "max" else _minus)(_plus(da, db), gap), number(2)))
    return _times(parse(SLOPES[node.name]).replace({variable("a"): a}), da)


def conservation_form(residual: Expr, constants: Collection[str]) -> dict[str | None, Expr]:
    """residual = source + Σ diff(flux, axis): the flux for each axis, and the source under None.

    A `diff` stays in the source if it is multiplied by more than numbers and `constants`.
    """
    found: dict[str | None, list[Expr]] = {}
    for axis, term in _terms(residual, constants):
        found.setdefault(axis, []).append(term)
    sums = {axis: reduce(_plus, terms) for axis, terms in found.items()}
    return {axis: total for axis, total in sums.items() if total != _ZERO}


def _terms(node: Expr, constants: Collection[str]) -> list[tuple[str | None, Expr]]:
    if node.kind == "diff":
        return [(node.name, node.args[0])]
    if not has_diff(node):
        return [(None, node)]
    if node.kind == "neg":
        return [(axis, _minus(_ZERO, term)) for axis, term in _terms(node.args[0], constants)]
    if node.kind in ("+", "-"):
        second = node.args[1] if node.kind == "+" else _minus(_ZERO, node.args[1])
        return _terms(node.args[0], constants) + _terms(second, constants)
    for k in {"*": (0, 1), "/": (0,)}.get(node.kind, ()):
        if all(name in constants for name in node.args[1 - k].names()):
            inner = _terms(node.args[k], constants)
            return [(axis, node.replace({node.args[k]: term})) for axis, term in inner]
    return [(None, node)]


def _plus(a: Expr, b: Expr) -> Expr:
    return b if a == _ZERO else a if b == _ZERO else Expr("+", (a, b))


def _minus(a: Expr, b: Expr) -> Expr:
    return a if b == _ZERO else Expr("neg", (b,)) if a == _ZERO else Expr("-", (a, b))


def _times(a: Expr, b: Expr) -> Expr:
    return _ZERO if _ZERO in (a, b) else b if a == _ONE else a if b == _ONE else Expr("*", (a, b))
