"""A switch such as sign(t − s) has no derivative in s, though the solution has.

In a fit it is a steep tanh.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from kpde.pairs.geometry import Domain
from kpde.problem import Problem
from kpde.problem.expression import Dual, Expr, differentiate
from kpde.problem.structure import Relation

_WIDTH = 5e-4
"""Of the axis. The tanh is odd about the switch, so it changes the solution after it by the square
of this."""


def with_soft_breakpoints(problem: Problem, domains: Sequence[Domain]) -> Problem:
    widths = _WIDTH * np.min([domain.widths for domain in domains], axis=0)
    equations = tuple(softened_over(problem, equation, widths) for equation in problem.equations)
    return problem if equations == problem.equations else replace(problem, equations=equations)


def softened_over(problem: Problem, relation: Relation, lengths: Iterable[float]) -> Relation:
    """Each switch whose place is to be fitted turns over these lengths, one for each axis."""
    widths = dict(zip(problem.axes, lengths))

    def soft(node: Expr) -> Expr:
        node, names = replace(node, args=tuple(map(soft, node.args))), set(node.names())
        moves = names & set(problem.holes) and names <= {*widths, *problem.constants}
        if (
            (node.kind, node.name) != ("call", "sign")
            or not moves
            or any(n.kind in ("unknown", "diff") for n in node.walk())
        ):
            return node
        duals: dict[str, Dual] = {name: (1.0, {name: 1.0}) for name in names}
        slopes = differentiate(node.args[0], duals)[1]
        width = sum(abs(float(slopes[axis])) * widths[axis] for axis in names & widths.keys())
        return replace(node, number=float(width))

    return replace(relation, left=soft(relation.left), right=soft(relation.right))
