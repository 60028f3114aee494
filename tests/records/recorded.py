"""Records from SciPy's integrators, which share no code with kpde's own."""

import numpy as np
from scipy.integrate import solve_ivp

import kpde


def integrate(rates, start, t):
    return solve_ivp(rates, (t[0], t[-1]), start, t_eval=t, method="LSODA", rtol=1e-11, atol=1e-13).y


def task(equations, solution, conditions=None, forcing="", **more):
    """Unless the conditions are given, the equations are of first order and start from the data."""
    fields = {"solution": {n: ["t"] for n in solution}, "forcing": {n: ["t"] for n in forcing}}
    conditions = conditions or [f"{name} = data at t = min" for name in solution]
    system = {"axes": {"t": "data"}, "equations": equations, "conditions": conditions}
    return kpde.parse_problem(system | fields | more)


def system(names, forcing=""):
    arguments = ", ".join([*names, *forcing])
    return task([f"{n}_t = P{k}({arguments})" for k, n in enumerate(names)], names, forcing=forcing)


def fit(problem, settings=None, **arrays):
    return kpde.fit(problem, kpde.make_pairs(problem, **arrays), **settings or {})


def noisy(values, level, seed=0):
    return values + level * np.std(values) * np.random.default_rng(seed).standard_normal(np.shape(values))


def terms(model, name=None):
    table = model.coefficients()
    table = table[table["name"] == name] if name else table
    return {term or name: value for name, term, value in zip(table["name"], table["term"], table["value"])}


def first(values, count=1):
    return np.where(np.arange(np.shape(values)[-1]) < count, values, np.nan)


def distance(found, true):
    return np.linalg.norm(np.ravel(found) - np.ravel(true)) / np.linalg.norm(true)
