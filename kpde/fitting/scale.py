"""Equations such as m u_tt + k u = 0, which zero constants satisfy whatever the data."""

from dataclasses import replace

import numpy as np

from kpde.problem import Problem
from kpde.problem.calculus import expanded
from kpde.problem.expression import evaluate, number, variable
from kpde.problem.holes import coupled
from kpde.problem.relations import Relation
from kpde.problem.structure import Range


def with_scale_fixed(problem: Problem) -> tuple[Problem, tuple[str, ...]]:
    """One constant is held in each set of equations that all its unknowns only scale. The user is told."""
    held, notes = {}, []
    for holes, relations in coupled(problem):
        constants = [
            name for name in problem.constants if name in holes and name not in problem.lag_constants
        ]
        known_one = any(problem.constants[name].low == problem.constants[name].high for name in constants)
        if constants and not known_one and all(_scales(problem, relation) for relation in relations):
            name = max(
                constants, key=lambda name: (name not in problem.per_run, bool(problem.constants[name].guess))
            )
            known = problem.constants[name]
            middle = (known.low + known.high) / 2
            inside = middle if np.isfinite(middle) else np.clip(1.0, known.low + 1, known.high - 1)
            value = float(known.guess or inside or known.high / 2)
            held[name] = Range(guess=value, low=value, high=value)
            notes.append(f"Any multiple of the equation fits as well, so {name} is held at {value:g}.")
    return replace(problem, constants={**problem.constants, **held}) if held else problem, tuple(notes)


def _scales(problem: Problem, relation: Relation) -> bool:
    """Whether doubling every unknown doubles the residual."""
    calls = {
        call: variable(f"_{k}")
        for k, call in enumerate(Relation(expanded(relation.residual), number(0)).calls)
    }
    tree, rng = expanded(relation.residual).replace(calls), np.random.default_rng(0)
    values = {name: rng.uniform(0.5, 1, 4) for name in tree.names()}
    doubled = {n: 2 * v if n in problem.constants or n.startswith("_") else v for n, v in values.items()}
    return bool(np.allclose(evaluate(tree, doubled), 2 * evaluate(tree, values), rtol=1e-9, atol=0))
