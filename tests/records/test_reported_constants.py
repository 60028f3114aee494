"""Named constants as a paper reports them, against SciPy's least squares on closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq, least_squares

import kpde
from kpde.fitting.transcriptions import choice

START = "u = data at t = min"
T = np.linspace(0, 10, 25)


def normal(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def ode(equations, constants, conditions=(START,), fields="u", **more):
    text = {"axes": {"t": "data"}, "solution": {name: ["t"] for name in fields}, "constants": constants}
    return kpde.parse_problem(text | {"equations": equations, "conditions": list(conditions)} | more)


def fit(problem, **arrays):
    return kpde.fit(problem, kpde.make_pairs(problem, **arrays))


def numbers(model):
    return model.coefficients().set_index("name")[["value", "std"]]


def decay(p):
    return p[1] * np.exp(-p[0] * T)


READINGS, BARS = decay([0.3, 5]) * np.exp(0.08 * normal(25)), np.linspace(0.3, 0.05, 25)


@pytest.mark.parametrize(
    ("noise", "residuals", "known"),
    [
        ("constant", lambda p: decay(p) - READINGS, False),
        ("log", lambda p: np.log(decay(p) / READINGS), False),
        (0.2, lambda p: (decay(p) - READINGS) / 0.2, True),
        ("data", lambda p: (decay(p) - READINGS) / BARS, True),
    ],
)
def test_a_stated_noise_gives_plain_least_squares(noise, residuals, known):
    bars = {"u_std": BARS} if noise == "data" else {}
    model = fit(ode(["u_t = -k*u"], ["k"], noise={"u": noise}), t=T, u=READINGS, **bars)
    best = least_squares(residuals, [0.3, 5], xtol=1e-14, ftol=1e-14)
    variance = 1 if known else 2 * best.cost / 23
    std = (variance * np.linalg.inv(best.jac.T @ best.jac)[0, 0]) ** 0.5
    assert numbers(model).loc["k", "value"] == pytest.approx(best.x[0], rel=2e-5)
    assert numbers(model).loc["k", "std"] == pytest.approx(std, rel=0.02)
    sigma = {"data": BARS, 0.2: 0.2}.get(noise, (2 * best.cost / 25) ** 0.5)
    density = (
        stats.lognorm(sigma, scale=decay(best.x)) if noise == "log" else stats.norm(decay(best.x), sigma)
    )
    figures = model.statistics()
    assert figures["log_likelihood"] == pytest.approx(density.logpdf(READINGS).sum(), abs=1e-4)
    assert figures["aic"] == pytest.approx(2 * (2 if known else 3) - 2 * figures["log_likelihood"])


def test_a_stated_noise_keeps_an_outlier_and_doubts_small_error_bars():
    spiked = READINGS + 4 * (np.arange(25) == 12)
    stated, own = (
        fit(ode(["u_t = -k*u"], ["k"], **more), t=T, u=spiked) for more in ({"noise": {"u": 0.1}}, {})
    )
    assert stated.statistics()["readings"] == 25 and "stated_noise" in stated.verdict.causes
    assert own.statistics()["readings"] == 24 and "1 reading was left out" in str(own)


def test_error_bars_are_found_under_their_usual_names_and_pointed_out():
    table = pd.DataFrame({"t": T, "temp": READINGS, "temp_sd": BARS})
    problem = ode(["temp_t = -k*temp"], ["k"], ["temp = data at t = min"], ["temp"], noise={"temp": "data"})
    same = fit(problem, t=T, temp=READINGS, temp_std=BARS)
    assert numbers(kpde.fit(problem, kpde.load_pairs(table, problem))).equals(numbers(same))
    assert any("'temp_sd'" in note and "noise" in note for note in kpde.discover(table, refine=False).notes)
    with pytest.raises(kpde.InputError, match="lacks a positive temp_std"):
        fit(problem, t=T, temp=READINGS)


def test_the_profile_interval_is_where_the_squares_reach_their_f_limit(tmp_path):
    few = (10 * (1 - np.exp(-0.15 * T)) + 0.6 * normal(25))[1::3]
    problem = ode(
        ["u_t = k*(c - u)"], ["k", "c"], ["u = 0 at t = 0"], noise={"u": "constant"}, axes={"t": [0, 10]}
    )
    model = fit(problem, t=T[1::3], u=few)

    def squares(c):
        return 2 * least_squares(lambda k: c * (1 - np.exp(-k * T[1::3])) - few, [0.1], xtol=1e-13).cost

    centre = numbers(model).loc["c", "value"]
    limit = squares(centre) * (1 + stats.t.ppf(0.9, 6) ** 2 / 6)
    ends = [brentq(lambda c: squares(c) - limit, centre, far) for far in (5, 300)]
    assert list(model.intervals("c", level=0.8).loc["c", ["low", "high"]]) == pytest.approx(ends, rel=2e-3)
    assert model.correlations().loc["k", "c"] < -0.9 and "Most correlated: k and c" in str(model)
    model.save(tmp_path / "model.npz")
    loaded = kpde.load_model(tmp_path / "model.npz")
    assert loaded.statistics() == model.statistics()
    with pytest.raises(kpde.InputError, match="training data"):
        loaded.intervals()


def test_derived_values_what_ifs_and_symbols():
    model = fit(ode(["u_t = -k*u/V"], {"k": None, "V": {"value": 2}}), t=T, u=READINGS)
    (k, std), known = numbers(model).loc["k"], numbers(model).loc["V"]
    assert list(known) == [2, 0]
    assert model.derived("log(2)*V/k") == pytest.approx((2 * np.log(2) / k, 2 * np.log(2) * std / k**2))
    assert model.with_constants(V=1, k=1).solve(t=T, u=5)["u"] == pytest.approx(5 * np.exp(-T), rel=1e-4)
    assert r"\frac{k \, u}{V}" in model.latex(symbols=True) and r"V & 2" in model.latex(symbols=True)
    for call in (lambda: model.derived("k*u"), lambda: model.with_constants(K=1)):
        with pytest.raises(kpde.InputError, match="no named constant"):
            call()


def test_known_constants_alone_need_no_training():
    model = kpde.fit(ode(["u_t = -k*u"], {"k": {"value": 0.5}}))
    assert model.solve(t=T, u=1)["u"] == pytest.approx(np.exp(-T / 2), rel=1e-6)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"constants": {"k": {"gues": 1}}}, "unknown key 'gues'"),
        ({"constants": {"k": {"value": 1, "min": 0}}}, "a number and nothing else"),
        ({"constants": {"k": {"guess": -1, "min": 0}}}, "outside its bounds"),
        ({"constants": {"k": {"per_run": "each"}}}, "true, pooled or false"),
        ({"noise": {"v": "constant"}}, "no measured field"),
        ({"noise": {"u": -1}}, "or a positive number"),
        ({"events": ["u += 1"]}, "nothing says when"),
        ({"events": ["u_t += f"], "forcing": {"f": ["t"]}}, "no start of its own"),
        ({"events": ["u = f"], "forcing": {"f": ["t"]}}, "u \\+= dose"),
    ],
)
def test_a_wrong_statement_is_refused(more, message):
    with pytest.raises(kpde.InputError, match=message):
        ode(["u_t = -k*u"], **({"constants": ["k"]} | more))


def test_twin_optima_are_both_given_and_a_bound_rules_one_out():
    t = np.array([0, 0.3, 0.6, 1, 2, 3, 5, 8, 12, 18])
    u = 4 * (np.exp(-0.1 * t) - np.exp(-1.2 * t)) * (1 + 0.02 * normal(10))
    lines, given = ["g_t = -a*g", "u_t = a*g/V - e*u"], ["g = 1 at t = min", "u = 0 at t = min"]
    model = fit(ode(lines, ["a", "e", "V"], given, "gu", hidden=["g"]), t=t, u=u)
    rates = sorted(
        numbers(one).loc["a", "value"] for one in (model, *(o.model for o in model.alternatives()))
    )
    assert rates == pytest.approx([0.1, 1.2], rel=0.1) and "other_optima" in model.verdict.causes
    bounded = fit(ode(lines, {"a": None, "e": [0, 0.5], "V": None}, given, "gu", hidden=["g"]), t=t, u=u)
    assert not bounded.alternatives()


@pytest.mark.parametrize(
    ("equation", "true", "solution"),
    [
        (
            "u_t = a*cos(w*t) - u",
            {"a": 3, "w": 11},
            lambda t: 3 * (np.cos(11 * t) + 11 * np.sin(11 * t)) / 122,
        ),
        ("u_t = a*sign(t - s)", {"a": 0.5, "s": 3.33}, lambda t: 1 + abs(t - 3.33) / 2),
        ("u_t = a*max(t - s, 0)", {"a": 2, "s": 7.2}, lambda t: 1 + np.maximum(t - 7.2, 0) ** 2),
        ("u_t = r*u*(1 - u/K)", {"r": 1.5, "K": 4e9}, lambda t: 4e9 / (1 + 3e3 * np.exp(-1.5 * t))),
    ],
)
def test_frequencies_breakpoints_and_far_scales_need_no_guess(equation, true, solution):
    t = np.linspace(0, 10, 150)
    model = fit(ode([equation], list(true)), t=t, u=solution(t) + 0.02 * solution(t).std() * normal(150))
    assert abs(numbers(model)["value"]).to_dict() == pytest.approx(true, rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_start_far_below_the_noise_is_recovered_in_a_solve(seed):
    t = np.linspace(0, 20, 60)
    runs = [1 / (1 + size * np.exp(-t)) for size in (3e3, 2e4)]
    model = fit(ode(["u_t = r*u*(1 - u/K)"], ["r", "K"]), t=t, u=runs[0] + 0.02 * normal(60, seed))
    forecast = model.solve(t=t, u=np.where(t < 10, runs[1] + 0.02 * normal(60, seed + 9), np.nan))
    assert abs(forecast["u"] - runs[1]).max() < 0.04


def test_a_slipped_decimal_in_a_short_table_is_an_outlier_and_a_true_peak_is_none():
    t = np.array([0, 1, 2, 3, 4, 6, 8, 10, 13, 16, 20, 24.0])
    lines, given = ["g_t = -a*g", "u_t = a*g - e*u"], ["g = 10 at t = min", "u = 0 at t = min"]
    problem = ode(lines, {"a": [1, 9], "e": None}, given, "gu", hidden=["g"])
    u = 10 * 3 / 2.2 * (np.exp(-0.8 * t) - np.exp(-3 * t)) + 0.02 * normal(12)
    assert not fit(problem, t=t, u=u).notes
    slipped = fit(problem, t=t, u=u * np.where(t == 3, 0.1, 1))
    assert "at t=3" in slipped.notes[0] and numbers(slipped).loc["e", "value"] == pytest.approx(0.8, rel=0.02)


def test_a_guessed_diffusivity_stays_positive_on_few_noisy_points():
    x, t = np.linspace(0, 1, 6), np.linspace(0, 1, 6)
    u = np.outer(np.sin(np.pi * x), np.exp(-0.02 * np.pi**2 * t))
    text = {"axes": {"x": [0, 1], "t": [0, 1]}, "solution": {"u": ["x", "t"]}, "constants": {"D": 0.02}}
    conditions = ["u = 0 at boundary", "u = sin(pi*x) at t = 0"]
    problem = kpde.parse_problem(text | {"equations": ["u_t = D*u_xx"], "conditions": conditions})
    value, std = numbers(fit(problem, x=x, t=t, u=u + 0.1 * normal(u.shape, 3))).loc["D"]
    assert value > 0 and abs(value - 0.02) < 3 * std


def test_a_field_that_is_mostly_noise_does_not_send_a_sound_fit_to_a_second_discretisation(monkeypatch):
    monkeypatch.setattr(choice, "_elements", lambda training: pytest.fail("fitted twice"))
    t = np.linspace(0, 5, 40)
    text = {"axes": {"t": "data"}, "solution": {"u": ["t"], "v": ["t"]}, "constants": ["k"]}
    text |= {"equations": ["u_t = -k*u", "v_t = k*u"]}
    problem = kpde.parse_problem(text | {"conditions": ["u = 1 at t = min", "v = 0 at t = min"]})
    u = np.exp(-0.7 * t)
    model = fit(problem, t=t, u=u + 0.01 * normal(40), v=1 - u + 0.3 * normal(40, 1))
    assert numbers(model).loc["k", "value"] == pytest.approx(0.7, rel=0.03)


def test_a_diffusivity_from_a_few_sensors_whose_offsets_swamp_the_second_derivative():
    x, t = np.array([0.04, 0.1, 0.2, 0.3, 0.5, 0.7]), np.arange(150) / 12
    depths = x[:, None] / np.sqrt(0.03 / np.pi)
    u = 15 + 5 * np.exp(-depths) * np.sin(2 * np.pi * t - depths)
    u += 0.15 * normal((6, 1)) + 0.02 * normal(u.shape, 1)
    text = {"axes": {"x": "data", "t": "data"}, "solution": {"u": ["x", "t"]}, "constants": ["D"]}
    conditions = [f"u = data at {place}" for place in ("x = min", "x = max", "t = min")]
    problem = kpde.parse_problem(text | {"equations": ["u_t = D*u_xx"], "conditions": conditions})
    assert numbers(fit(problem, x=x, t=t, u=u)).loc["D", "value"] == pytest.approx(0.03, rel=0.05)
