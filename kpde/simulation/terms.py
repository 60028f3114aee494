"""A learned function's blocks of features, as nodes of the graph."""

from collections.abc import Callable, Hashable, Sequence

from kpde.law import Dictionary, Factor, Flux, Part, Product, Term, Variance
from kpde.problem.expression import Expr
from kpde.simulation.graph import Graph, Node

Translate = Callable[[Expr, dict[str, Node]], Node]
"""Turns a formula into a node, given the nodes of its names."""


def value_of(part: Part, theta: Sequence[Node], arguments: Sequence[Node], translate: Translate) -> Node:
    """One summand of an unknown function, with these nodes for its parameters."""
    block, graph = part.block, arguments[0].graph
    names = {f"_{a}": argument for a, argument in enumerate(arguments)}
    if isinstance(block, Term):
        return theta[0] * translate(block.shape, names | {f"_p{k}": theta[k] for k in range(1, block.size)})
    if isinstance(block, Dictionary):
        return graph.sum(weight * translate(term, names) for weight, term in zip(theta, block.terms))
    if isinstance(block, Flux):
        coefficient = _product(block.coefficient, theta, arguments)
        slopes = graph.gradient(coefficient)
        total = coefficient * graph.sum(arguments[a] for a in block.seconds)
        total += graph.sum(slopes.get(arguments[axis], graph.zero) * arguments[a] for axis, a in block.firsts)
        return total / block.scale
    assert isinstance(block, Product)
    return _product(block, theta, arguments)


def form_of(block: object) -> Hashable:
    """What is equal for two blocks that give the same nodes."""
    if isinstance(block, Term):
        return block.shape, block.inner
    if isinstance(block, Dictionary):
        return block.terms
    if isinstance(block, Flux):
        return form_of(block.coefficient), block.seconds, block.firsts, block.scale
    if isinstance(block, Product):
        return block.factors, block.index.tobytes()
    if isinstance(block, Variance):
        return block.process, block.proportional
    return block


def _product(block: Product, theta: Sequence[Node], arguments: Sequence[Node]) -> Node:
    graph = arguments[0].graph
    families = {
        a: _family(graph, block.factors[a], arguments[a], block.index[:, a].max()) for a in block.used
    }
    total = graph.zero
    for weight, row in zip(theta, block.index.tolist()):
        feature = graph.one
        for a, family in families.items():
            feature *= family[row[a]]
        total += weight * feature
    return total


def _family(graph: Graph, factor: Factor, argument: Node, highest: int) -> list[Node]:
    """A factor's functions up to the `highest`, by the recurrences of `Factor.values`."""
    z = (argument - factor.centre) / factor.scale
    if factor.kind == "power":
        return [z**k for k in range(highest + 1)]
    if factor.kind == "chebyshev":
        z = graph.call("max", graph.call("min", z, 1), -1)
        family = [graph.one, z]
        while len(family) <= highest:
            family.append(z * 2 * family[-1] - family[-2])
        return family
    first = graph.call("exp", z * z * (0.25 - factor.rate)) * (4 * factor.rate) ** 0.25
    scaled = z * (2 * factor.rate**0.5)
    family = [first, scaled * first]
    for k in range(2, highest + 1):
        family.append(scaled * family[-1] * k**-0.5 - family[-2] * ((k - 1) / k) ** 0.5)
    return family
