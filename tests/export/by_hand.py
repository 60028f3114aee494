"""Models whose laws are written down, not fitted."""

import numpy as np

import kpde
from kpde.law import Law, Part, Term, constant_parts
from kpde.model.fitted import Fitted
from kpde.problem.expression import parse


def ode(*equations, conditions=None, fields="u", **more):
    """A problem in t from 0 to 1. Unless given, each field starts at 1."""
    conditions = conditions or [f"{name} = 1 at t = 0" for name in fields]
    plain = {"axes": {"t": [0, 1]}, "solution": {name: ["t"] for name in fields}}
    return kpde.parse_problem(plain | {"equations": list(equations), "conditions": conditions} | more)


def part(block, *theta, name="P"):
    return Part(name, block, np.array(theta, dtype=float), np.full(len(theta), np.inf))


def term(shape, *theta, name="P"):
    return part(Term(parse(shape), len(theta) - 1), *theta, name=name)


def fitted(problem, *parts, constants=None, std=1e-9, span=(0.5, 2), **more):
    """`std` is each parameter's standard error, or a square root of their covariance."""
    law, rng = Law((*parts, *constant_parts(constants or {}))), np.random.default_rng(0)
    factor = std if np.ndim(std) == 2 else np.diag(np.broadcast_to(std, law.theta.shape))
    arguments = {name: rng.uniform(*span, (len(args), 50)) for name, args in problem.unknowns.items()}
    return Fitted(problem, kpde.Smoother(), kpde.Solver(), law, factor, True, arguments=arguments, **more)


def model(*args, **kwargs):
    return kpde.Model(fitted(*args, **kwargs))


def first_line(model):
    return str(model).splitlines()[0]
