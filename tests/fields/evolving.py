"""Problems that evolve, and records of them that owe nothing to kpde's own steppers."""

import numpy as np
from scipy.integrate import solve_ivp

import kpde


def evolving(equations, conditions, axes, fields="u", forcing=None, **more):
    document = {"axes": axes, "solution": {name: list(axes) for name in fields}, "forcing": forcing or {}}
    return kpde.parse_problem(document | {"equations": equations, "conditions": conditions} | more)


def distance(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def noisy(values, level, seed=0):
    return values + level * values.std() * np.random.default_rng(seed).standard_normal(values.shape)


def first(values, count=1):
    return np.where(np.arange(values.shape[-1]) < count, values, np.nan)


def on_circle(slope, start, period, t):
    """The method of lines. `slope(u, d, t)` gets the stacked fields and d(values, order)."""
    start = np.atleast_2d(start)
    k = 2j * np.pi * np.fft.rfftfreq(start.shape[1], period / start.shape[1])

    def d(values, order):
        return np.fft.irfft(k**order * np.fft.rfft(values))

    def rate(time, y):
        return np.ravel(slope(y.reshape(start.shape), d, time))

    path = solve_ivp(rate, t[[0, -1]], start.ravel(), "DOP853", t, rtol=1e-9, atol=1e-11 * abs(start).max()).y
    return path.reshape(*start.shape, -1)


def terms(model):
    table = model.coefficients()
    return dict(zip(table["term"].where(table["term"] != "", table["name"]), table["value"]))
