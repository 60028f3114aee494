"""Expressions as one graph in which equal subexpressions are shared, and their symbolic derivatives."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cache

from kpde.problem.calculus import SLOPES
from kpde.problem.expression import Expr, parse
from kpde.simulation import layout
from kpde.simulation.layout import ADD, DIVIDE, GREATER, MAX, MIN, MULTIPLY, NEGATE, NORMAL, POWER, SUBTRACT

SYMBOL, NUMBER = -1, -2
_CALLS: dict[str, int] = {name: getattr(layout, name.upper()) for name in (*SLOPES, "max", "min")}
_NAMES = {operation: name for name, operation in _CALLS.items()}
_OPERATORS = {"+": ADD, "-": SUBTRACT, "*": MULTIPLY, "/": DIVIDE, "**": POWER, "neg": NEGATE}


class Node:
    """An operation on earlier nodes. A symbol has a `key`, and a number has its value there."""

    __slots__ = ("args", "graph", "index", "key", "operation")

    def __init__(self, graph: "Graph", operation: int, args: tuple["Node", ...], key: Hashable) -> None:
        self.graph, self.operation, self.args, self.key = graph, operation, args, key
        self.index = len(graph.nodes)

    def __add__(self, other: "Node | float") -> "Node":
        return self.graph.apply(ADD, self, other)

    def __sub__(self, other: "Node | float") -> "Node":
        return self.graph.apply(SUBTRACT, self, other)

    def __mul__(self, other: "Node | float") -> "Node":
        return self.graph.apply(MULTIPLY, self, other)

    def __truediv__(self, other: "Node | float") -> "Node":
        return self.graph.apply(DIVIDE, self, other)

    def __pow__(self, other: "Node | float") -> "Node":
        return self.graph.apply(POWER, self, other)

    def __neg__(self) -> "Node":
        return self.graph.apply(NEGATE, self)


class Graph:
    def __init__(self) -> None:
        self.nodes: dict[tuple, Node] = {}
        self.zero, self.one = self.number(0), self.number(1)

    def _node(self, operation: int, args: tuple[Node, ...] = (), key: Hashable = None) -> Node:
        identity = operation, args, key
        if identity not in self.nodes:
            self.nodes[identity] = Node(self, operation, args, key)
        return self.nodes[identity]

    def symbol(self, key: Hashable) -> Node:
        return self._node(SYMBOL, key=key)

    def number(self, value: float) -> Node:
        return self._node(NUMBER, key=float(value))

    def call(self, name: str, *args: Node | float) -> Node:
        return self.apply(_CALLS[name], *args)

    def sum(self, terms: Iterable[Node]) -> Node:
        return sum(terms, self.zero)

    def apply(self, operation: int, *operands: Node | float) -> Node:
        args = tuple(arg if isinstance(arg, Node) else self.number(arg) for arg in operands)
        if simpler := self._simplified(operation, args[0], args[-1]):
            return simpler
        if operation in (ADD, MULTIPLY) and args[0].index > args[1].index:
            args = args[::-1]
        return self._node(operation, args)

    def _simplified(self, operation: int, a: Node, b: Node) -> Node | None:
        """Derivatives are full of zeros, ones and signs, which need no instructions."""
        zero, one = self.zero, self.one
        if operation in (ADD, SUBTRACT):
            if b is zero:
                return a
            if a is zero:
                return b if operation == ADD else -b
            if b.operation == NEGATE:
                return self.apply(SUBTRACT if operation == ADD else ADD, a, b.args[0])
        elif operation in (MULTIPLY, DIVIDE):
            if a is zero or b is one:
                return a
            if operation == MULTIPLY and (b is zero or a is one):
                return b
            if a.operation == NEGATE:
                return -self.apply(operation, a.args[0], b)
            if b.operation == NEGATE:
                return -self.apply(operation, a, b.args[0])
        elif operation == NEGATE and (a is zero or a.operation == NEGATE):
            return a if a is zero else a.args[0]
        elif operation == POWER and isinstance(b.key, float) and b.key.is_integer() and b.key >= 0:
            return self._whole_power(a, int(b.key))
        return None

    def _whole_power(self, base: Node, exponent: int) -> Node:
        """By repeated squaring."""
        if exponent < 2:
            return base if exponent else self.one
        root = self._whole_power(base, exponent // 2)
        return root * root * base if exponent % 2 else root * root

    def translated(self, expr: Expr, special: Callable[[Expr], Node | None]) -> Node:
        """`special` gives the nodes of names, and may take over any other part of the tree."""
        if node := special(expr):
            return node
        if expr.kind == "number":
            return self.number(expr.number)
        args = [self.translated(arg, special) for arg in expr.args]
        if expr.kind != "call":
            return self.apply(_OPERATORS[expr.kind], *args)
        if expr.number:
            return self.call("tanh", args[0] / expr.number)
        return self.call(expr.name, *args)

    def gradient(self, root: Node) -> dict[Node, Node]:
        """The derivative in each symbol on which `root` depends, by one sweep of the reverse mode."""
        adjoints, found = {root: self.one}, {}
        for node in reversed(ancestry([root])):
            adjoint = adjoints.pop(node, self.zero)
            if adjoint is self.zero:
                continue
            if node.operation == SYMBOL:
                found[node] = adjoint
            for k, arg in enumerate(node.args):
                if arg.operation != NUMBER:
                    adjoints[arg] = adjoints.get(arg, self.zero) + adjoint * self._slope(node, k)
        return found

    def _slope(self, node: Node, k: int) -> Node:
        """The derivative of a node in its argument k."""
        operation, a, b = node.operation, node.args[0], node.args[-1]
        if operation == NEGATE or (operation == SUBTRACT and k):
            return -self.one
        if operation in (ADD, SUBTRACT):
            return self.one
        if operation == MULTIPLY:
            return a if k else b
        if operation == DIVIDE:
            return -node / b if k else self.one / b
        if operation == POWER:
            return node * self.call("log", a) if k else b * a ** (b - 1)
        if operation in (MAX, MIN):
            first = self.apply(GREATER, a, b) if operation == MAX else self.apply(GREATER, b, a)
            return self.one - first if k else first
        if operation in (GREATER, NORMAL):
            return self.zero
        return self.translated(_slope_of(_NAMES[operation]), lambda part: a if part.kind == "name" else None)

    def substituted(self, roots: Sequence[Node], swaps: Mapping[Node, Node]) -> list[Node]:
        new = dict(swaps)
        for node in ancestry(roots):
            if any(arg in new for arg in node.args):
                new[node] = self.apply(node.operation, *(new.get(arg, arg) for arg in node.args))
        return [new.get(root, root) for root in roots]


@cache
def _slope_of(name: str) -> Expr:
    return parse(SLOPES[name])


def ancestry(roots: Iterable[Node]) -> list[Node]:
    """The roots and all that they need, each after its arguments."""
    found, waiting = set(roots), list(roots)
    while waiting:
        for arg in waiting.pop().args:
            if arg not in found:
                found.add(arg)
                waiting.append(arg)
    return sorted(found, key=lambda node: node.index)


def symbols_in(roots: Iterable[Node]) -> list[Node]:
    return [node for node in ancestry(list(roots)) if node.operation == SYMBOL]
