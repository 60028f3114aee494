"""Constants that differ between runs, and jumps of the state, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from test_reported_constants import T, fit, normal, numbers, ode

import kpde

RATES = 0.3 * np.exp(0.4 * normal(16, 1))
RUNS = 5 * np.exp(-RATES[:, None] * T) + 0.05 * normal((16, 25))


def decaying(per_run):
    return ode(["u_t = -k*u"], {"k": {"min": 0, "per_run": per_run}}, ["u = 5 at t = min"])


@pytest.fixture(scope="module")
def population():
    return fit(decaying("pooled"), t=T, u=RUNS)


def test_a_linear_random_effect_has_the_estimates_of_the_analysis_of_variance():
    """With u = a t, each run's own slope is sufficient, and maximum likelihood has a closed form."""
    u = (2 + 0.1 * normal((12, 1), 2)) * T + 2 * normal((12, 25))
    problem = ode(["u_t = a"], {"a": {"per_run": "pooled"}}, ["u = 0 at t = min"], noise={"u": 2.0})
    model, slopes, variance = fit(problem, t=T, u=u), u @ T / (T @ T), 4 / (T @ T)
    between = slopes.var() - variance
    assert list(numbers(model)["value"]) == pytest.approx([slopes.mean(), between**0.5], rel=3e-3)
    shrunk = slopes.mean() + (slopes - slopes.mean()) * between / slopes.var()
    assert model.constants_by_run()["a"].to_numpy() == pytest.approx(shrunk, rel=1e-3)


def test_free_constants_are_each_runs_own_and_their_errors_hold():
    table = fit(decaying(True), t=T, u=RUNS).constants_by_run()
    assert 0.5 < np.std((table["k"] - RATES) / table["k_std"]) < 1.5


@pytest.mark.parametrize("run", [0, 2])
@pytest.mark.parametrize("readings", [0, 1])
def test_a_run_that_says_nothing_of_its_constant_has_none_and_leaves_the_others_alone(run, readings):
    u = RUNS[:4].copy()
    u[run, readings:] = np.nan
    problem = ode(["u_t = -k*u"], {"k": {"min": 0, "per_run": True}})
    model, others = fit(problem, t=T, u=u), fit(problem, t=T, u=np.delete(u, run, axis=0))
    table = model.constants_by_run().to_numpy()
    assert np.isnan(table[run]).all()
    assert np.delete(table, run, axis=0) == pytest.approx(others.constants_by_run().to_numpy(), rel=0.01)
    assert numbers(model).to_numpy() == pytest.approx(numbers(others).to_numpy(), rel=0.01)
    assert model.verdict.causes == ("open_law",) and f"k in run {run + 1}" in str(model)
    assert model.held_out_error < 0.05


def test_runs_that_differ_are_pointed_out(population):
    assert "runs_differ" in fit(decaying(False), t=T, u=RUNS).verdict.causes
    assert population.verdict.grade == "good"


def test_a_new_run_has_the_populations_band_until_it_has_readings(population, tmp_path):
    population.save(tmp_path / "model.npz")
    model, true = kpde.load_model(tmp_path / "model.npz"), 5 * np.exp(-0.55 * T)
    assert model.constants_by_run().equals(population.constants_by_run())
    median, spread = numbers(model)["value"]
    assert (median, spread) == pytest.approx((np.exp(np.log(RATES).mean()), np.log(RATES).std()), rel=0.03)
    blind = model.solve(t=T)
    assert blind["u_std"][5] == pytest.approx(blind["u"][5] * median * T[5] * spread, rel=0.05)
    told = model.solve(t=T, u=np.where(T < 2, true + 0.05 * normal(25), np.nan))
    assert abs(told["u"] - true).max() < 0.1 and told["u_std"].max() < blind["u_std"].max() / 10


def test_each_rod_has_its_diffusivity():
    x, t, true = np.linspace(0, 1, 12), np.linspace(0, 1, 12), np.array([0.03, 0.06, 0.12])
    u = sum(
        np.sin(n * np.pi * x[:, None]) * np.exp(-true[:, None, None] * (n * np.pi) ** 2 * t) for n in (1, 2)
    )
    text = {"axes": {"x": [0, 1], "t": [0, 1]}, "solution": {"u": ["x", "t"]}, "equations": ["u_t = D*u_xx"]}
    text |= {"constants": {"D": {"per_run": True}}, "conditions": ["u = 0 at boundary", "u = data at t = 0"]}
    problem = kpde.parse_problem(text)
    pairs = kpde.make_pairs(problem, x=x, t=t, u=u + 0.003 * normal(u.shape))
    for scheme in ("collocation", "stepping"):
        model = kpde.fit(problem, pairs, solver=kpde.Solver(scheme=scheme))
        assert model.constants_by_run()["D"].to_numpy() == pytest.approx(true, rel=0.02)


DOSES = np.select([T == 0, T[6] == T, T[15] == T], [8.0, 4.0, 6.0], np.nan)


def dosed(rate, volume):
    since = T[:, None] - T
    return np.where(since > 0, np.exp(-rate * since), 0) @ np.nan_to_num(DOSES) / volume


def test_doses_are_solved_and_a_reading_at_their_time_comes_first():
    constants = {"k": {"value": 0.4}, "V": {"value": 2}}
    problem = ode(["u_t = -k*u"], constants, ["u = 0 at t = min"], forcing={"d": ["t"]}, events=["u += d/V"])
    model = kpde.fit(problem)
    assert model.solve(t=T, d=DOSES)["u"] == pytest.approx(dosed(0.4, 2), abs=1e-7)
    assert not model.solve(t=T, d=np.nan * T)["u"].any()
    assert "u += d/2" in str(model) and kpde.parse_problem(problem.as_dict()).events == problem.events


def test_doses_are_solved_beside_a_forcing_that_is_a_function():
    problem = ode(["u_t = f"], [], ["u = 0 at t = min"], forcing={"d": ["t"], "f": ["t"]}, events=["u += d"])
    assert kpde.fit(problem).solve(t=T, d=DOSES, f=np.cos)["u"] == pytest.approx(
        dosed(0, 1) + np.sin(T), abs=1e-6
    )


def test_doses_are_fitted_beside_an_unknown_function_and_have_their_band():
    problem = ode(["u_t = P(u)"], ["V"], ["u = 0 at t = min"], forcing={"d": ["t"]}, events=["u += d/V"])
    model = fit(problem, t=T, d=DOSES, u=dosed(0.4, 2) + 0.01 * normal(25))
    assert list(model.coefficients()["value"]) == pytest.approx([-0.4, 2], rel=0.01)
    found, (volume, std) = model.solve(t=T[:3] / 1e4, d=[8, 0, 0]), numbers(model).loc["V"]
    assert found["u_std"][1] == pytest.approx(8 * std / volume**2, rel=0.1)


@pytest.mark.parametrize("blank", [0, np.nan])
@pytest.mark.parametrize("in_order", [True, False])
@pytest.mark.parametrize("shares", [[1], [0.5, 0.5], [0.25, 0.75]])
def test_doses_on_rows_of_their_own_add_up(shares, in_order, blank):
    """Each row has the body weight too, which does not add up."""
    more = {"forcing": {"d": ["t"], "w": ["t"]}, "events": ["u += d*w/V"]}
    problem, given = ode(["u_t = -k*u"], ["k", "V"], ["u = 0 at t = min"], **more), np.isfinite(DOSES)
    doses = [pd.DataFrame({"t": T[given], "d": share * DOSES[given], "w": 70}) for share in shares]
    table = pd.concat([pd.DataFrame({"t": T, "u": dosed(0.4, 2), "d": blank, "w": 70}), *doses])
    pairs = kpde.load_pairs(table.sort_values("t", kind="stable") if in_order else table, problem)
    model = kpde.fit(problem, pairs)
    assert list(numbers(model)["value"]) == pytest.approx([0.4, 140], rel=1e-5)
    assert model.predict(pairs).values[0]["u"] == pytest.approx(dosed(0.4, 2), abs=1e-4)
    assert not pairs.doubts


def test_a_jump_may_depend_on_the_state_and_may_be_of_a_rate():
    flags = 1.0 * (np.arange(25) % 8 == 7)
    problem = ode(["u_t = r*u"], ["r", "f"], forcing={"d": ["t"]}, events=["u -= f*u*d"])
    u = np.exp(0.3 * T) * 0.4 ** (np.cumsum(flags) - flags)
    assert list(numbers(fit(problem, t=T, d=flags, u=u))["value"]) == pytest.approx([0.3, 0.6], rel=1e-6)
    at_rest = ["u = 0 at t = min", "u_t = 0 at t = min"]
    struck = kpde.fit(ode(["u_tt = -u"], [], at_rest, forcing={"d": ["t"]}, events=["u_t += d"]))
    true = np.sin(np.maximum(T[:, None] - T, 0)) @ flags
    assert struck.solve(t=T, d=flags)["u"] == pytest.approx(true, abs=1e-7)


def test_cultures_that_start_below_their_noise_are_no_failed_forecasts():
    rates, t = 0.5 * np.exp(0.2 * normal((12, 1), 3)), np.linspace(0, 24, 49)
    u = 1.2 / (1 + 119 * np.exp(-rates * t)) + 0.015 * normal((12, 49))
    assert (u[:, 0] < 0).any()
    model = fit(ode(["u_t = r*u*(1 - u/K)"], {"r": {"min": 0, "per_run": "pooled"}, "K": None}), t=t, u=u)
    assert model.verdict.grade == "good", model
