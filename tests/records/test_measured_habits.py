"""Records that follow no law of the library exactly: the choice by forecasts, and the search for memory."""

import warnings

import numpy as np
import pandas as pd
import pytest
from recorded import distance, first, fit, integrate, noisy, system, task
from scipy import signal

import kpde
from kpde.law import Law, Part, Term
from kpde.library import grammar
from kpde.numerics.choice import by_preference, is_about_as_good
from kpde.problem.expression import parse
from kpde.smoothing.surface import _plateau, _Trial
from kpde.trust.forecasts import _explosive_terms

T = np.arange(600.0)


def steps(seed, width=12):
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, len(T) // width), width)


def response(numerator, denominator, f, lag=0):
    """By SciPy, to a held input that is late by whole samples."""
    late = np.r_[np.full(lag, f[0]), f[: len(f) - lag]]
    return signal.lsim((numerator, denominator), late, T, interp=False)[1]


def drift(size, seed):
    return size * signal.lfilter([0.2], [1, -0.98], np.random.default_rng(seed).standard_normal(len(T)))


def forecast(model, f, true):
    with warnings.catch_warnings(action="ignore"):
        result = model.solve(t=T, f=f, u=first(true, 30))
    miss = (result["u"] - true)[30:]
    return np.std(miss) / np.std(true), np.mean(abs(miss) < 1.645 * result["u_std"][30:])


def test_a_law_is_as_good_only_within_the_lesser_standard_error():
    best = np.array([1.0, 2.0, 1.0, 2.0])
    assert is_about_as_good(best + np.array([0.1, -0.1, 0.1, 0.0]), best)
    assert not is_about_as_good(1.2 * best, best)
    assert not is_about_as_good(best + np.array([0, 0, 0, 100]), best)


def test_a_drifting_plant_gets_a_small_law_with_its_dead_time_and_an_honest_band():
    f, g = steps(2), steps(3)
    seen, later = (response([2], [8, 1], own, lag=6) + drift(0.08, k) for k, own in enumerate((f, g)))
    model = kpde.discover({"t": T, "f": f, "u": noisy(seen, 0.01)}, inputs="f")
    error, inside = forecast(model, g, later)
    assert set(model.coefficients()["term"]) <= {"u", "f(t - L)", "1", ""}
    assert error < 0.15
    assert inside > 0.75  # This drift is a quarter larger than that of training.
    assert "useful approximation" in str(model.verdict)


def test_delayed_feedback_is_discovered():
    h, u = 0.05, np.full(12_000, 1.2)
    for k in range(340, len(u) - 1):
        u[k + 1] = u[k] + h * (0.2 * u[k - 340] / (1 + u[k - 340] ** 10) - 0.1 * u[k])
    model = kpde.discover({"t": np.arange(500.0), "u": noisy(u[2000::20], 0.02)})
    assert model.coefficients().set_index("name")["value"]["L"] == pytest.approx(17, rel=0.01)


def test_a_culture_with_a_lag_phase_gets_a_law_that_goes_on_sensibly():
    t = np.arange(31.0)
    cells = integrate(lambda t, n: 0.5 * n * (1 - n) / (1 + 8 * np.exp(-0.7 * t)), [0.1], t)[0] + 0.002 * t
    model = fit(system("n"), t=t, n=noisy(cells, 0.01))
    with warnings.catch_warnings(action="ignore"):
        found = model.solve(t=np.arange(61.0), n=first(np.resize(cells, 61), 3))["n"]
    assert len(model.coefficients()) <= 3
    assert distance(found[:31], cells) < 0.1
    assert 0.9 < found[-1] < 1.2
    assert "looks exact" not in str(model.verdict)


def test_a_true_law_looks_exact():
    t = np.linspace(0, 10, 100)
    assert "looks exact" in str(fit(system("n"), t=t, n=noisy(1 / (1 + 30 * np.exp(-t)), 0.01)).verdict)


def test_a_law_that_blows_up_soon_after_its_data_is_not_good():
    t = np.linspace(0, 0.8, 60)
    model = fit(task(["u_t = k*u**2"], "u", constants=["k"]), t=t, u=noisy(1 / (1 - t), 0.005))
    assert model.verdict.causes == ("free_run",)


@pytest.mark.parametrize(
    ("shape", "low", "flagged"),
    [
        ("exp(1.2*_0)", 20, True),
        ("exp(0.1*_0)", 20, False),
        ("1/_0", 10, True),
        ("1/_0", 30, False),
        ("1/(5 + _0)", 0, False),
        ("sqrt(_0)", 0, False),
        ("log(_0)", 1, False),
    ],
)
def test_a_term_with_a_pole_within_reach_is_named(shape, low, flagged):
    law = Law((Part("P0", Term(parse(shape)), np.ones(1), np.full(1, np.inf)),))
    reasons = _explosive_terms(system("u"), law, {"P0": np.linspace(low, 55, 100)[None]})
    assert bool(list(reasons)) == flagged


def test_a_short_growth_curve_is_not_taken_for_a_sum_of_oscillations():
    t = np.arange(31.0)
    cells = 0.01 + 0.06 / (1 + np.exp(5 - t)) + 0.04 / (1 + np.exp(6 - 0.3 * t))
    model = kpde.discover({"t": t, "u": noisy(cells, 0.01)})
    assert not model.problem.hidden
    assert len(model.coefficients()) <= 5


def test_of_laws_that_are_about_as_good_the_simplest_goes_first_and_the_log_says_why(caplog):
    best = np.array([1.0, 2.0, 3.0, 4.0])
    squares = {"long": best, "short": 1.05 * best, "constant": 3 * best}
    complexity = {"long": 5, "short": 2, "constant": 1}
    with caplog.at_level("DEBUG", "kpde"):
        assert list(by_preference(squares, complexity.get, str)) == ["short", "long", "constant"]
    assert "constant (complexity 1, held-out error 2.74 of the spread) forecasts worse" in caplog.text
    assert "short has a flaw" in caplog.text


def test_the_lag_of_an_idle_input_is_not_quoted_and_rain_has_no_kink_at_zero(monkeypatch):
    t, offered = np.arange(300.0), []
    rain, idle = np.maximum(np.sin(t / 7) * np.sin(t / 3), 0), np.sin(t / 5)
    level = noisy(signal.lsim(([1], [15, 1]), rain, t)[1], 0.02)
    forms_of_one = grammar.forms_of_one
    monkeypatch.setattr(grammar, "forms_of_one", lambda *a: offered.append(a[:2]) or forms_of_one(*a))
    problem = task(["u_t = P(u, f, g(t - L))"], "u", forcing="fg", constants={"L": [0, 5]})
    model = fit(problem, t=t, f=rain, g=idle, u=level)
    assert "L is not used by the law." in str(model)
    assert np.isnan(model.coefficients().set_index("name").loc["L", "std"])
    assert {low for low, high in offered[1::3]} == {0.0}


def test_only_noise_that_neighbours_share_has_a_plateau():
    def plateau(*variances):
        return _plateau([_Trial(100 - k, variance, 0.0) for k, variance in enumerate(variances)], 1000)

    assert plateau(2.0, 3.6, 5.0, 5.8, 6.2, 6.5, 6.8, 8.5, 20) == 6.5
    assert not plateau(2.0, 2.0, 2.01, 2.02, 9, 300)
    assert not plateau(1e-9, 1e-7, 1e-4, 30, 29, 28, 27)


def test_memory_is_searched_on_uneven_runs_with_gaps_and_a_setting_for_each():
    rng, rows = np.random.default_rng(0), []
    for run, gain in enumerate((1.0, 1.5)):
        f = steps(run, 20)
        kept = np.sort(rng.choice(200, 150, replace=False))
        u = noisy(response([2], [8, 1], f, lag=6) + gain * (1 - np.exp(-T / 8)), 0.01, run)[:200]
        rows.append(pd.DataFrame({"run": run, "t": T[:200], "f": f[:200], "gain": gain, "u": u}))
        rows[-1].loc[~rows[-1].index.isin(kept), "u"] = np.nan
    model = kpde.discover(pd.concat(rows), inputs=["f", "gain"])
    assert model.coefficients().set_index("name")["value"]["L"] == pytest.approx(6, abs=0.1)


def test_a_law_with_white_residuals_gives_way_to_a_smaller_one_that_forecasts_far_better():
    rng, t = np.random.default_rng(1), np.arange(800.0)
    f = np.repeat(rng.uniform(0, 100, 20), 40)
    power = np.r_[np.full(7, f[0]), f[:-7]] ** 1.2 / 2.5
    u = 21 + signal.lsim(([0.6], [320, 48, 1]), power, t, interp=False)[1]
    u = np.round(4 * (u + 0.02 * np.cumsum(rng.standard_normal(800)))) / 4
    problem = task(
        ["u_tt = P(u, u_t, f(t - L))"],
        "u",
        ["u = data at t = min", "u_t = data at t = min"],
        "f",
        constants={"L": 7},
    )
    table = fit(problem, t=t[:400], f=f[:400], u=u[:400]).candidates()
    (chosen,) = table[table["chosen"]].itertuples()
    assert sum("process_sd" not in name for name in chosen.model.coefficients()["name"]) <= 6
    assert chosen.error < 2 * table["error"].min()


@pytest.mark.parametrize("days", [7, 8, 9, 10])
def test_the_band_of_a_short_outbreak_allows_for_the_latent_stage_that_its_law_lacks(days):
    def rates(_, y):
        susceptible, latent, ill, bedridden = y
        flows = 3 * susceptible * ill / 760, 3 * latent, 0.9 * ill, 0.6 * bedridden
        return [-flows[0], *-np.diff(flows)]

    t = np.arange(15.0)
    seen = integrate(rates, [750, 3, 6, 2], t)[3]
    equations = ["s_t = -b*s*u/760", "u_t = b*s*u/760 - g*u"]
    conditions = ["s = 750 at t = min", "u = data at t = min"]
    problem = task(equations, "su", conditions, constants=["b", "g"], hidden=["s"])
    with warnings.catch_warnings(action="ignore"):
        found = fit(problem, t=t[:days], u=seen[:days]).solve(t=t, u=first(seen, days))
    assert np.mean(abs(found["u"] - seen)[days:] < 1.645 * found["u_std"][days:]) >= 0.75
