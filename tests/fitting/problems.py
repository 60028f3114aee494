"""Problems with closed-form solutions, and the settings that put each on one discretisation or another."""

import numpy as np

import kpde
from kpde.fitting import pipeline
from kpde.fitting.training import Training
from kpde.fitting.transcriptions.choice import BUILDERS
from kpde.law.sites import anchored
from kpde.smoothing.cases import domains_of

CROSSED = [("growth", "elements"), ("growth", "spectral"), ("heat", "spectral"), ("heat", "shooting")]


def noisy(values, level, seed=0):
    return values + level * np.std(values) * np.random.default_rng(seed).standard_normal(np.shape(values))


def growth(equation="u_t = P(u)", starts=(0.05, 0.3, 1.6), **more):
    """u_t = 0.8 u − 0.8 u²."""
    t = np.linspace(0, 6, 50)
    document = {"axes": {"t": "data"}, "solution": {"u": ["t"]}, "conditions": ["u = data at t = min"]}
    u = 1 / (1 + np.outer(1 / np.array(starts) - 1, np.exp(-0.8 * t)))
    return kpde.parse_problem(document | {"equations": [equation]} | more), {"t": t, "u": u}


def heat(equation="u_t = P(u, u_x, u_xx)", **more):
    """u_t = 0.1 u_xx − 0.3 u, from two starts."""
    x, t, k = np.linspace(0, np.pi, 21), np.linspace(0, 2, 15), np.arange(1, 4)
    modes = np.sin(np.outer(k, x))[:, :, None] * np.exp(-np.outer(0.1 * k**2 + 0.3, t))[:, None]
    conditions = ["u = 0 at x = 0", "u = 0 at x = pi", "u = data at t = 0"]
    document = {
        "axes": {"x": [0, np.pi], "t": [0, 2]},
        "solution": {"u": ["x", "t"]},
        "conditions": conditions,
    }
    u = np.tensordot([[1, 0.6, -0.5], [-0.4, 0.9, 0.7]], modes, 1)
    return kpde.parse_problem(document | {"equations": [equation]} | more), {"x": x, "t": t, "u": u}


PROBLEMS = {"growth": growth, "heat": heat}
TERMS = {"growth": {"u": 0.8, "u**2": -0.8}, "heat": {"u": -0.3, "u_xx": 0.1}}
WITH_CONSTANTS = {"growth": "u_t = a*u + b*u**2", "heat": "u_t = a*u + b*u_xx"}


def fit_on(monkeypatch, kind, problem, arrays, **settings):
    monkeypatch.setattr(pipeline, "builders", lambda _: [BUILDERS[kind]])
    return kpde.fit(problem, kpde.make_pairs(problem, **arrays), **settings)


def built(kind, problem, arrays):
    """The transcription and its first noise model."""
    pairs = kpde.make_pairs(problem, **arrays)
    domains = domains_of(problem, pairs)
    settings = kpde.Auto(), kpde.Smoother(), kpde.Solver()
    return BUILDERS[kind](Training(anchored(problem, domains), pairs, domains, *settings, True))


def terms(model):
    table = model.coefficients()
    return dict(zip(table["term"].where(table["term"] != "", table["name"]), table["value"]))
