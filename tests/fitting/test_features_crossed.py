"""Every feature of the language on every discretisation: the right constants, or a clear refusal.

Each discretisation gets an equation of the kind that it is for, of the form `operator + k*u = source`. The
source varies along one axis s, so SciPy's solution of an ODE gives the readings. Shooting has a second column
for fields with shocks, which it fits in the weak form alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pytest
from problems import BUILDERS, terms
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import kpde
from kpde.fitting import pipeline

S = np.linspace(0, 2, 41)
K = 0.8
BREAKS = (0, 0.6, 0.93, 1.2, 2)
"""Where the sources jump or have a kink."""


def integrate(rates, start, source):
    """At S, a piece at a time."""
    values, state = np.empty((len(start), len(S))), start
    for a, b in pairwise(BREAKS):

        def inside(s, y, a=a, b=b):
            return rates(y, source(np.clip(s, a + 1e-12, b - 1e-12)))

        path = solve_ivp(inside, (a, b), state, "DOP853", rtol=1e-10, atol=1e-12, dense_output=True).sol
        here = (a <= S) & (b >= S)
        values[:, here], state = path(S[here]), path(b)
    return values


def tank(k, source):
    return integrate(lambda y, f: [f - k * y[0]], [2.0], source)[0]


ROD = np.linspace(0, np.pi, 7)


def rod(k, source):
    return tank(k, source) + np.outer(np.cos(ROD), np.exp(-(k + 0.25) * S))


def wall(k, source):
    """Two solutions from the left end, combined to meet the right one."""
    level, sloped = (
        integrate(lambda y, f: [y[1], k * y[0] - f], [2.0, slope], source)[0] for slope in (0, 1)
    )
    return level + (sloped - level) * (1 - level[-1]) / (sloped - level)[-1]


RING = (np.arange(64) + 0.5) / 64


def sawtooth(k, source):
    """Its mean, its slope and the distance that it has moved."""
    mean, slope, moved = integrate(
        lambda y, f: [f - k * y[0], -y[1] * (y[1] / 8 + k), y[0] / 8], [2, 2, 0], source
    )
    return mean + slope * ((RING[:, None] - moved) % 1 - 0.5)


@dataclass(frozen=True)
class Kind:
    """`axes` end with s. The `start` is the condition that gives the solution its level of 2."""

    axes: dict
    operator: str
    start: str
    others: list
    solution: Callable


TANK = Kind({"t": S}, "u_t", "u = 2 at t = 0", [], tank)
ROD_KIND = Kind(
    {"x": ROD, "t": S},
    "u_t - u_xx/4",
    "u = 2 + cos(x) at t = 0",
    ["u_x = 0 at x = 0", "u_x = 0 at x = pi"],
    rod,
)
KINDS = {
    "elements": TANK,
    "trajectories": TANK,
    "spectral": ROD_KIND,
    "shooting": ROD_KIND,
    "volumes": Kind({"x": S}, "-diff(u_x, x)", "u = 2 at x = 0", ["u = 1 at x = 2"], wall),
    "shocks": Kind(
        {"x": RING, "t": S},
        "u_t + diff(u^2/16, x)",
        "u = 2 + 2*(x - 0.5) at t = 0",
        ["periodic in x"],
        sawtooth,
    ),
}


def wave(s):
    return 2 + np.sin(3 * s)


def steps(s):
    return np.where((s > 0.6 - 1e-13) & (s < 1.2 - 1e-13), 3.0, 1.0)


@dataclass(frozen=True)
class Feature:
    """`line` follows the operator, and `more` has further keys. Each run has one of the `rates` as its k."""

    line: str = "k*u = 2 + sin(3*s)"
    source: Callable = wave
    more: dict = field(default_factory=dict)
    inputs: dict = field(default_factory=dict)
    true: dict = field(default_factory=lambda: {"k": K})
    rates: tuple = (K,)
    start: Callable = str


def forced(line, source, values, **more):
    return Feature(line, source, {"forcing": {"f": ["s"]}} | more, {"f": values})


def with_constant(line, source, name, known, true):
    return Feature(line, source, {"constants": {"k": None, name: known}}, true={"k": K, name: true})


FEATURES = {
    "a bounded constant": Feature(more={"constants": {"k": [0.1, 5]}}),
    "a known constant": with_constant("k*u = 2 + sin(w*s)", wave, "w", {"value": 3}, 3),
    "a constant in a function": with_constant("k*u = 2 + sin(w*s)", wave, "w", 2.8, 3),
    "a constant in a condition": Feature(
        more={"constants": ["k", "c"]}, true={"k": K, "c": 2}, start=lambda text: text.replace("= 2", "= c")
    ),
    "a condition from the data": Feature(start=lambda text: "u = data at" + text.split(" at")[1]),
    "an unknown function": Feature("P(u) = 2 + sin(3*s)", more={"constants": {}}, true={"u": K}),
    "a constant for each run": Feature(more={"constants": {"k": {"per_run": True}}}, rates=(0.6, 1.0)),
    "a pooled constant": Feature(
        more={"constants": {"k": {"min": 0, "per_run": "pooled"}}}, rates=(0.64, 0.8, 1.0)
    ),
    "a sampled forcing": forced("k*u = f", wave, wave(S)),
    "a held forcing": forced("k*u = f", steps, steps(S), held=["f"]),
    "a number for each run": Feature("k*u = f", lambda s: 3, {"forcing": {"f": []}}, {"f": 3.0}),
    "a hidden field": Feature("v = 2 + sin(3*s)", more={"hidden": ["v"]}),
    "a kink": with_constant("k*u = 2*max(s - c, 0)", lambda s: 2 * max(s - 0.93, 0), "c", 0.8, 0.93),
    "a switch": with_constant("k*u = 2 + sign(s - c)", lambda s: 2 + np.sign(s - 0.93), "c", 0.8, 0.93),
    "a delay": forced("k*u = f(s - 0.6)", lambda s: wave(max(s - 0.6, 0)), wave(S)),
    "an event": forced("k*u = 2 + sin(3*s)", wave, 1.0 * (np.arange(41) == 20), events=["u += f"]),
}
REFUSED = {
    "a delay": "only an ordinary differential equation may have|must evolve from a start",
    "an event": "only an ordinary differential equation from a start",
}
"""By every discretisation that is not for ODEs."""
PASSED_ON = {
    ("an event", "elements"): "trajectories",
    ("a switch", "spectral"): "shooting",
    ("a hidden field", "shooting"): "spectral",
    ("a hidden field", "volumes"): "spectral",
    ("a hidden field", "shocks"): "spectral",
}
"""What kpde takes for a feature that the column's discretisation cannot fit."""


def problem_of(kind, feature):
    axes = list(kind.axes)
    equations = [
        f"{kind.operator} + {feature.line}".replace("(s", f"({axes[-1]}").replace("*s", f"*{axes[-1]}")
    ]
    solution = {"u": axes}
    if "hidden" in feature.more:
        equations, solution = [*equations, "v = k*u"], {"u": axes, "v": axes}
    text = {
        "axes": {axis: [0, 1 if line is RING else line[-1]] for axis, line in kind.axes.items()},
        "solution": solution,
        "constants": ["k"],
        "equations": equations,
        "conditions": [feature.start(kind.start), *kind.others],
    }
    text |= feature.more
    text["forcing"] = {name: axes[-1:] if along else [] for name, along in text.get("forcing", {}).items()}
    return kpde.parse_problem(text)


def fit_on(monkeypatch, name, problem, arrays, passed_on=None):
    """A column's own discretisation is forced, where kpde could come to take it."""
    if name in BUILDERS and not passed_on:
        monkeypatch.setattr(pipeline, "builders", lambda _: [BUILDERS[name]])
    points = (6 if passed_on else 64) if name == "shocks" else None  # Only to save time.
    model = kpde.fit(problem, kpde.make_pairs(problem, **arrays), solver=kpde.Solver(points=points))
    assert model._fitted.discretisation == (passed_on or (name if name in BUILDERS else None))
    return model


def normal(shape):
    return np.random.default_rng(0).standard_normal(shape)


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("label", FEATURES)
def test_a_feature_gives_the_right_answer_or_is_refused(monkeypatch, label, name):
    kind, feature = KINDS[name], FEATURES[label]
    if label in REFUSED and kind is not TANK:
        with pytest.raises(kpde.InputError, match=REFUSED[label]):
            problem_of(kind, feature)
        return
    u = np.array([kind.solution(k, feature.source) for k in feature.rates])
    if "events" in feature.more:
        u += (S > 1) * np.exp(-K * (S - 1))
    arrays = kind.axes | feature.inputs | {"u": u + 0.002 * normal(u.shape)}
    model = fit_on(monkeypatch, name, problem_of(kind, feature), arrays, PASSED_ON.get((label, name)))
    if name == "shocks" and (label, name) in PASSED_ON:  # No smooth basis holds a shock, and kpde says so.
        assert model.verdict.grade == "poor"
        return
    found = terms(model)
    if len(feature.rates) > 1:
        assert list(model.constants_by_run()["k"]) == pytest.approx(feature.rates, rel=0.02)
    if "k.sd" in found:
        assert found.pop("k.sd") == pytest.approx(np.log(feature.rates).std(), rel=0.1)
    assert found == pytest.approx(feature.true, rel=0.02)
    # The verdict's solves smear a shock, which counts as a misfit.
    assert model.verdict.grade in (("good", "doubtful") if name == "shocks" else ("good",)), model


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("noise", ["constant", "proportional", "log", "data", 0.05])
def test_a_stated_noise_with_replicates_gives_the_maximum_of_its_likelihood(monkeypatch, noise, name):
    kind = KINDS[name]
    taken = np.repeat(np.arange(len(S)), np.resize([1, 3, 2], len(S)))
    true = kind.solution(K, wave)[..., taken]
    bars = np.resize([0.2, 0.01, 0.05, 0.02], true.shape) if noise == "data" else 0.05
    u = true + bars * normal(true.shape) * (true if noise in ("proportional", "log") else 1)
    arrays = (
        kind.axes | {list(kind.axes)[-1]: S[taken], "u": u} | ({"u_std": bars} if noise == "data" else {})
    )
    model = fit_on(monkeypatch, name, problem_of(kind, Feature(more={"noise": {"u": noise}})), arrays)
    value, std = model.coefficients().loc[0, ["value", "std"]]
    if name == "shocks":
        assert value == pytest.approx(K, rel=0.02) and "noise was not used" in str(model)
        return

    def cost(k):
        fitted = kind.solution(k, wave)[..., taken]
        errors = {"log": np.log(u / fitted), "proportional": u / fitted - 1}.get(noise, u - fitted)
        sigma = np.sqrt(np.mean(errors**2)) if noise in ("constant", "proportional", "log") else bars
        if noise == "log":
            return -stats.lognorm(sigma, scale=fitted).logpdf(u).sum()
        return -stats.norm(fitted, sigma * (fitted if noise == "proportional" else 1)).logpdf(u).sum()

    best = minimize_scalar(cost, (K - 0.01, K + 0.01), tol=1e-6)
    assert abs(value - best.x) < 0.1 * std
    assert cost(best.x - std) + cost(best.x + std) - 2 * best.fun == pytest.approx(1, rel=0.1)
    assert model.statistics()["log_likelihood"] == pytest.approx(-best.fun, abs=0.1)
    assert model.statistics()["readings"] == u.size


def test_weak_rows_refuse_events():
    problem = problem_of(TANK, FEATURES["an event"])
    pairs = kpde.make_pairs(problem, t=S, u=tank(K, wave), **FEATURES["an event"].inputs)
    with pytest.raises(kpde.InputError, match=r"has events.*smoother\.rows=auto"):
        kpde.fit(problem, pairs, smoother=kpde.Smoother(rows="weak"), refine=False)
