"""Where a problem has something to learn."""

from kpde.problem.expression import Expr
from kpde.problem.relations import Relation
from kpde.problem.structure import Problem


def holes_of(problem: Problem, relation: Relation) -> set[str]:
    """The unknown functions and the constants on one line."""
    return {call.name for call in relation.calls} | (problem.constants.keys() & relation.names)


def fixed_arguments(problem: Problem, unknown: str) -> list[bool]:
    """For each argument of an unknown function, whether it depends on the axes alone."""
    return [set(label.names()) <= problem.axes.keys() for label in problem.unknowns[unknown]]


def argument_orders(problem: Problem, unknown: str) -> list[int]:
    """For each argument of an unknown function, the order of the highest derivative in it."""
    return [
        max((sum(problem.slots[n].orders) for n in label.names() if n in problem.slots), default=0)
        for label in problem.unknowns[unknown]
    ]


def _nodes(problem: Problem) -> list[Expr]:
    return [node for relation in (*problem.relations, *problem.events) for node in relation.residual.walk()]


def exponents(problem: Problem) -> list[str]:
    """The constants that are an exponent by themselves."""
    nodes = _nodes(problem)
    names = {node.args[1].name for node in nodes if node.kind == "**" and node.args[1].kind == "name"}
    return [name for name in problem.constants if name in names]


def inner_constants(problem: Problem) -> set[str]:
    """Those in an exponent, or in the argument of a function that is no power of it."""
    nodes = _nodes(problem)
    inside = [node.args[1] for node in nodes if node.kind == "**"]
    inside += [node for node in nodes if node.kind == "call" and node.name not in ("sqrt", "log")]
    return problem.constants.keys() & {name for node in inside for name in node.names()}


def coupled(problem: Problem) -> list[tuple[set[str], list[Relation]]]:
    """The holes, in sets that no line joins, each with the lines that it stands in."""
    groups: list[tuple[set[str], list[Relation]]] = []
    for relation in problem.relations:
        holes, relations = holes_of(problem, relation), [relation]
        for group in [group for group in groups if group[0] & holes]:
            groups.remove(group)
            holes, relations = holes | group[0], group[1] + relations
        if holes:
            groups.append((holes, relations))
    return groups


def coupled_functions(problem: Problem) -> list[list[str]]:
    """The unknown functions of each `coupled` set that has any."""
    groups = ([name for name in problem.unknowns if name in holes] for holes, _ in coupled(problem))
    return [names for names in groups if names]
