"""Small systems for the simulator."""

import numpy as np

import kpde
from kpde.law import Law, constant_parts
from kpde.simulation.runs import Course, Courses
from kpde.simulation.simulate import Accuracy, simulate
from kpde.simulation.tape import program_for


def ode(equations, fields, conditions, forcing="", **more):
    """The conditions hold at the start."""
    text = {"axes": {"t": "data"}, "solution": {name: ["t"] for name in fields}, "equations": equations}
    text |= {
        "forcing": {name: ["t"] for name in forcing},
        "conditions": [f"{c} at t = min" for c in conditions],
    }
    return kpde.parse_problem(text | more)


def solved(problem, t, constants=None, starts=(), tolerance=1e-10, parts=(), sensitivities=False, **run):
    law = Law((*parts, *constant_parts(constants or {})))
    runs = Courses([Course(t[0], t[-1], t, **run)])
    found = simulate(
        program_for(problem, law),
        runs,
        np.r_[law.theta, starts],
        Accuracy(tolerance, 10**6),
        sensitivities=sensitivities,
    )
    assert found.solved.all()
    return found
