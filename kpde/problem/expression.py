"""Arithmetic expressions: parsed into a whitelisted tree, and evaluated with their derivatives."""

import ast
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import erf

from kpde.errors import InputError, suggest

MAX_LENGTH = 2000
MAX_DEPTH = 100

Value = np.ndarray | np.float64 | float
Dual = tuple[Value, dict[str, Value]]
"""A value, and its partial derivatives by the name of the variable."""

FUNCTIONS: dict[str, tuple[Callable, Callable]] = {
    "sin": (np.sin, np.cos),
    "cos": (np.cos, lambda x: -np.sin(x)),
    "tan": (np.tan, lambda x: 1 / np.cos(x) ** 2),
    "arcsin": (np.arcsin, lambda x: 1 / np.sqrt(1 - x * x)),
    "arccos": (np.arccos, lambda x: -1 / np.sqrt(1 - x * x)),
    "arctan": (np.arctan, lambda x: 1 / (1 + x * x)),
    "sinh": (np.sinh, np.cosh),
    "cosh": (np.cosh, np.sinh),
    "tanh": (np.tanh, lambda x: 1 - np.tanh(x) ** 2),
    "exp": (np.exp, np.exp),
    "log": (np.log, lambda x: 1 / x),
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(np.where(x == 0, np.inf, x))),
    "erf": (erf, lambda x: 2 / np.sqrt(np.pi) * np.exp(-x * x)),
    "abs": (np.abs, np.sign),
    "sign": (np.sign, np.zeros_like),
}
EXTREMES = {"max": np.maximum, "min": np.minimum}
"""The functions of two arguments."""
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "neg": 2, "**": 3}
_TYPOGRAPHY = str.maketrans({"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "\xa0": " ", "π": "pi"})


@dataclass(frozen=True)
class Expr:
    """A node. `kind` is number, name, call, unknown, delay, diff, neg or one of + - * / **.

    A delay is the field `name` at its one argument, t - lag. It is a variable, whose name is its whole text.
    A diff is along the axis `name`, and has the names of the `derivatives` of the fields inside it.
    A call of sign that has a `number` is softened over that width, which its text does not show.
    """

    kind: str
    args: tuple["Expr", ...] = ()
    name: str = ""
    number: float = 0.0
    derivatives: tuple[tuple[str, str], ...] = ()

    def walk(self) -> Iterator["Expr"]:
        yield self
        for arg in self.args:
            yield from arg.walk()

    def names(self) -> list[str]:
        """The variables, in order of appearance."""
        if self.kind == "name":
            return [self.name]
        if self.kind == "delay":
            return [str(self), *self.lag.names()]
        inner = list(dict.fromkeys(name for arg in self.args for name in arg.names()))
        return list(dict.fromkeys([*inner, *(new for old, new in self.derivatives if old in inner)]))

    @property
    def lag(self) -> "Expr":
        """Of a delay."""
        return self.args[0].args[1]

    def delayed_fields(self) -> set[str]:
        return {node.name for node in self.walk() if node.kind == "delay"}

    def replace(self, swaps: Mapping["Expr", "Expr"]) -> "Expr":
        """The tree with each subtree in `swaps` exchanged."""
        if self in swaps:
            return swaps[self]
        args = tuple(arg.replace(swaps) for arg in self.args)
        return Expr(self.kind, args, self.name, self.number, self.derivatives)

    def __str__(self) -> str:
        if self.kind == "number":
            return "pi" if self.number == np.pi else repr(float(self.number)).removesuffix(".0")
        if self.kind == "name":
            return self.name
        if self.kind in ("call", "unknown", "delay"):
            return f"{self.name}({', '.join(map(str, self.args))})"
        if self.kind == "diff":
            return f"diff({self.args[0]}, {self.name})"
        level = _PRECEDENCE[self.kind]
        if self.kind == "neg":
            return "-" + self.args[0].bracketed(level + 1)
        left, right = self.args[0].bracketed(level + (self.kind == "**")), self.args[1].bracketed(level + 1)
        return f"{left} {self.kind} {right}" if level == 1 else f"{left}{self.kind}{right}"

    def bracketed(self, level: int) -> str:
        """The text, in brackets if it binds less tightly than `level`: 1 sums, 2 products, 3 powers."""
        return f"({self})" if self.level < level else str(self)

    @property
    def level(self) -> int:
        """How tightly the node binds: 1 as a sum, 2 as a product, 3 as a power, or 4."""
        return _PRECEDENCE.get("neg" if self.number < 0 else self.kind, 4)


def variable(name: str) -> Expr:
    return Expr("name", name=name)


def number(value: Value) -> Expr:
    return Expr("number", number=float(value))


def parse(text: str, fields: Collection[str] = ()) -> Expr:
    """The tree of `text`, in which a call of one of the `fields` is a delay. Nothing in it is executed."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"an expression has more than {MAX_LENGTH} characters. Shorten it.")
    if not text.strip():
        raise InputError("an expression is missing. Write it, or remove the line.")
    if "#" in text:
        raise InputError(f"'{text.strip()}' has a '#' in it. Put a space before a comment.")
    if "'" in text or "′" in text:
        raise InputError(f"the prime in {text.strip()} is not allowed. Write a derivative as in u_x or u_xx.")
    source = text.translate(_TYPOGRAPHY).strip()
    try:
        tree = ast.parse(source, mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"cannot read '{text.strip()}'. Check its brackets, and write each product with *, as in 2*u."
        ) from None
    return _convert(tree.body, source, fields, 0)


def _convert(node: ast.expr, source: str, fields: Collection[str], depth: int) -> Expr:
    def inner(child: ast.expr) -> Expr:
        return _convert(child, source, fields, depth + 1)

    if depth > MAX_DEPTH:
        raise InputError(f"an expression is nested more than {MAX_DEPTH} deep. Simplify it.")
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            if not abs(value) < 1e300:
                raise InputError("a number is too large. Keep numbers below 1e300.")
            return number(value)
        case ast.Name(id=name):
            return number(np.pi) if name == "pi" else variable(name)
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return inner(operand)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return Expr("neg", (inner(operand),))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return Expr(_OPERATORS[type(op)], (inner(left), inner(right)))
        case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
            return (_delay if name in fields else _call)(name, tuple(map(inner, args)))
    found = ast.get_source_segment(source, node)
    if isinstance(node, ast.Tuple):
        raise InputError(f"the comma in '{found}' is not allowed. Use a point in decimal numbers.")
    raise InputError(f"'{found}' is not allowed. Use numbers, names, + - * / ** and functions.")


def _delay(name: str, args: tuple[Expr, ...]) -> Expr:
    if len(args) != 1 or args[0].kind != "-" or args[0].args[0].kind != "name":
        raise InputError(
            f"{name} is declared above, and is no function. Write it without arguments, or with a delay "
            f"as in {name}(t - 2), and give an unknown function a name of its own."
        )
    return Expr("delay", args, name)


def _call(name: str, args: tuple[Expr, ...]) -> Expr:
    if name[0].isupper():
        if not args:
            raise InputError(f"{name}() has no arguments. List what it depends on, as in {name}(u).")
        return Expr("unknown", args, name)
    if name == "diff":
        if len(args) != 2 or args[1].kind != "name":
            raise InputError("diff takes an expression and an axis, as in diff(u^2, x).")
        return Expr("diff", args[:1], args[1].name)
    if name in EXTREMES:
        if len(args) != 2:
            raise InputError(f"{name} takes two arguments, as in {name}(u, 0), not {len(args)}.")
        return Expr("call", args, name)
    if name not in FUNCTIONS:
        raise InputError(
            f"the function '{name}' is not allowed. {suggest(name, [*FUNCTIONS, *EXTREMES, 'diff'])} "
            "An unknown function starts with a capital letter."
        )
    if len(args) != 1:
        raise InputError(f"{name} takes one argument, not {len(args)}.")
    return Expr("call", args, name)


def function_of(call: Expr) -> tuple[Callable, Callable]:
    """The function of one argument that this node calls, and its derivative. A softened sign is a tanh."""
    if width := call.number:
        return lambda x: np.tanh(x / width), lambda x: (1 - np.tanh(x / width) ** 2) / width
    return FUNCTIONS[call.name]


def evaluate(expr: Expr, variables: Mapping[str, Value]) -> Value:
    """The value of an expression without unknown functions."""
    with np.errstate(all="ignore"):
        return differentiate(expr, {name: (value, {}) for name, value in variables.items()})[0]


def differentiate(expr: Expr, variables: Mapping[str, Dual]) -> Dual:
    """Forward-mode evaluation. An unknown function is looked up by its name, like a variable.

    A root's infinite slope at exactly zero is taken as 0, or sqrt(max(u, 0)) would have none for u < 0.
    """
    if expr.kind == "number":
        return np.float64(expr.number), {}
    if expr.kind in ("name", "unknown"):
        return variables[expr.name]
    if expr.kind == "delay":
        return variables[str(expr)]
    a, da = differentiate(expr.args[0], variables)
    if expr.kind == "neg":
        return -a, chain((-1.0, da))
    if expr.kind == "call" and len(expr.args) == 1:
        function, slope = function_of(expr)
        return function(a), chain((slope(a), da)) if da else {}
    b, db = differentiate(expr.args[1], variables)
    match expr.kind:
        case "call":
            value = EXTREMES[expr.name](a, b)
            return value, chain((1.0 * (value != b), da), (1.0 * (value == b), db))
        case "+":
            return a + b, chain((1.0, da), (1.0, db))
        case "-":
            return a - b, chain((1.0, da), (-1.0, db))
        case "*":
            return a * b, chain((b, da), (a, db))
        case "/":
            return np.divide(a, b), chain((np.divide(1, b), da), (np.divide(-a, b * b), db))
    power = np.power(a, b)
    base = a if not da or (isinstance(b, float) and b >= 1) else np.where((a == 0) & (b < 1), np.inf, a)
    by_base = b * np.power(base, b - 1) if da else 0.0
    return power, chain((by_base, da), (power * np.log(np.where(a == 0, 1.0, a)) if db else 0.0, db))


def chain(*terms: tuple[Value, dict[str, Value]]) -> dict[str, Value]:
    """The chain rule: the sum of outer slope times inner partial derivatives."""
    total: dict[str, Value] = {}
    for slope, partials in terms:
        for name, partial in partials.items():
            total[name] = total[name] + slope * partial if name in total else slope * partial
    return total
