"""A site's residual with the law written in: quick to evaluate, and with its linear terms set apart."""

import operator
from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np

from kpde.law import Dictionary, Law, Part, Product, Term
from kpde.law.sites import Site
from kpde.problem.calculus import STEP, expanded
from kpde.problem.expression import EXTREMES, Expr, Value, evaluate, function_of, variable
from kpde.problem.structure import DATA, RUN

Compiled = Callable[[Mapping[str, np.ndarray]], Value]
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


class Written:
    """residual = Σ linear[name] · name + rest(values), where `rest` reads the variables in `needs`."""

    def __init__(self, site: Site, law: Law) -> None:
        self._opaque: dict[str, Law] = {}
        self.linear: dict[str, float] = {}
        self._site, self._others = site, list[tuple[float, Expr]]()
        relation = site.relation
        given = {variable(name): variable(f"{DATA} {name}") for name in site.variables}
        right = expanded(relation.left).replace(given) if site.takes_data else relation.right
        swaps = {
            call: _sum([self._part(part, call) for part in law.parts if part.unknown == call.name])
            for call in relation.calls
        }
        numbers = {variable(name): _number(law.theta[k]) for name, k in law.constants.items()}
        self._by_run = {}
        for name in law.effects if RUN in site.inputs else ():
            self._by_run[name] = law.in_runs(name, np.arange(law.effects[name][0].size))[0]
            numbers[variable(name)] = Expr("by run", (variable(RUN),), name)
        self._sort(expanded(Expr("-", (relation.left, right)).replace(swaps).replace(numbers)), 1.0)
        rest = _sum([Expr("*", (_number(weight), term)) for weight, term in self._others])
        self.needs = [name for name in rest.names() if name in site.variables]
        self.rest, self.is_linear = self._compiled(rest), not self._others

    def whole(self, values: Mapping[str, np.ndarray]) -> Value:
        return sum((weight * values[name] for name, weight in self.linear.items()), self.rest(values))

    def _part(self, part: Part, call: Expr) -> Expr:
        block, names = part.block, {variable(f"_{a}"): argument for a, argument in enumerate(call.args)}
        if isinstance(block, Term):
            names |= {variable(f"_p{k}"): _number(value) for k, value in enumerate(part.theta)}
            terms = [block.shape.replace(names)]
        elif isinstance(block, Dictionary):
            terms = [term.replace(names) for term in block.terms]
        elif isinstance(block, Product) and all(factor.kind == "power" for factor in block.factors):
            scaled = [
                Expr("/", (Expr("-", (s, _number(f.centre))) if f.centre else s, _number(f.scale)))
                for s, f in zip(call.args, block.factors)
            ]
            terms = [_product([s for s, k in zip(scaled, row) for _ in range(k)]) for row in block.index]
        else:
            used = block.used if isinstance(block, Product) else range(len(call.args))
            name = str(len(self._opaque))
            self._opaque[name] = Law((part,))
            return Expr(
                "unknown", tuple(s if a in used else _number(0) for a, s in enumerate(call.args)), name
            )
        return _sum([Expr("*", (_number(w), term)) for w, term in zip(part.theta, terms) if w])

    def _sort(self, node: Expr, weight: float) -> None:
        """Multiply numbers through sums, and file each summand as linear or not."""
        factors, scale = _factors(node)
        weight, node = weight * scale, _product(factors)
        if node.kind in ("+", "-"):
            self._sort(node.args[0], weight)
            self._sort(node.args[1], weight if node.kind == "+" else -weight)
        elif node.kind == "name" and node.name in self._site.variables:
            self.linear[node.name] = self.linear.get(node.name, 0.0) + weight
        elif weight:
            self._others.append((weight, node))

    def _compiled(self, node: Expr) -> Compiled:
        if _is_number(node):
            number = np.float64(evaluate(node, {}))
            return lambda _: number
        if node.kind == "name" and node.name.startswith(STEP):
            return lambda values: self._site.steps(values)[node.name]
        if node.kind == "name":
            return operator.itemgetter(node.name)
        inner = [self._compiled(arg) for arg in node.args]
        if node.kind == "by run":
            return lambda values: self._by_run[node.name][np.rint(values[RUN]).astype(int)]
        if node.kind == "unknown":
            law, axes = self._opaque[node.name], self._site.problem.axes.keys()
            fixed = [set(arg.names()) <= axes for arg in node.args]
            return lambda values: law.evaluate(
                law.parts[0].unknown, np.broadcast_arrays(*(f(values) for f in inner)), fixed
            )[0]
        first, second = inner[0], inner[-1]
        if len(inner) == 1:
            function: Callable = operator.neg if node.kind == "neg" else function_of(node)[0]
            return lambda values: function(first(values))
        join = EXTREMES[node.name] if node.kind == "call" else _OPERATORS.get(node.kind, operator.pow)
        return lambda values: join(first(values), second(values))


def _number(value: float) -> Expr:
    return Expr("number", number=float(value))


def _is_number(node: Expr) -> bool:
    return not any(part.kind in ("name", "unknown") for part in node.walk())


def _sum(terms: list[Expr]) -> Expr:
    """A balanced tree, so that hundreds of terms do not exhaust the stack."""
    if len(terms) < 2:
        return terms[0] if terms else _number(0)
    return Expr("+", (_sum(terms[: len(terms) // 2]), _sum(terms[len(terms) // 2 :])))


def _product(factors: list[Expr]) -> Expr:
    return reduce(lambda a, b: Expr("*", (a, b)), factors) if factors else _number(1)


def _factors(node: Expr) -> tuple[list[Expr], float]:
    """The factors that are no numbers, and the product of those that are."""
    if _is_number(node):
        return [], float(evaluate(node, {}))
    if node.kind == "*":
        (left, a), (right, b) = map(_factors, node.args)
        return left + right, a * b
    if node.kind == "neg" or (node.kind == "/" and _is_number(node.args[1])):
        factors, scale = _factors(node.args[0])
        return factors, -scale if node.kind == "neg" else float(np.divide(scale, evaluate(node.args[1], {})))
    return [node], 1.0
