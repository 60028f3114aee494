"""Where a problem has something to learn."""

from kpde.problem.relations import Relation
from kpde.problem.structure import Problem


def holes_of(problem: Problem, relation: Relation) -> set[str]:
    """The unknown functions and the constants on one line."""
    return {call.name for call in relation.calls} | (problem.constants.keys() & relation.names)


def fixed_arguments(problem: Problem, unknown: str) -> list[bool]:
    """For each argument of an unknown function, whether it depends on the axes alone."""
    return [set(label.names()) <= problem.axes.keys() for label in problem.unknowns[unknown]]
