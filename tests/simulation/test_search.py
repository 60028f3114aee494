"""Constants without guesses, in any units, and the starts of fits and solves."""

import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from simulated import ode

import kpde
from kpde.fitting.constants import search
from kpde.smoothing import signals

POSITIVE = {"min": 0}


def fit(problem, **arrays):
    return kpde.fit(problem, kpde.make_pairs(problem, **arrays))


def values(model):
    return model.coefficients().set_index("name")["value"].to_dict()


def normal(count, seed=0):
    return np.random.default_rng(seed).standard_normal(count)


def lagging(inputs, tau):
    """Of tau u' = input − u from zero, for an input that is held for unit steps."""
    return np.r_[0, np.convolve(inputs, -np.expm1(-1 / tau) * np.exp(-np.arange(len(inputs)) / tau))][
        : len(inputs)
    ]


UNITS = pytest.mark.parametrize(("size", "pace"), [(1, 1), (1e-8, 3e4), (1e9, 1e-5)])


@UNITS
def test_a_long_forced_run_far_from_zero(size, pace):
    rain = np.random.default_rng(0).exponential(1, 900) * (normal(900) > 0)
    head = 280 + 3 * lagging(rain, 70) + 0.02 * normal(900, 1)
    constants = dict.fromkeys(["tau", "A", "d"], POSITIVE)
    problem = ode(["tau*h_t = d - h + A*r"], "h", ["h = data"], "r", held=["r"], constants=constants)
    found = values(fit(problem, t=pace * np.arange(900), h=size * head, r=rain))
    assert found == pytest.approx({"tau": 70 * pace, "A": 3 * size, "d": 280 * size}, rel=0.03)


@UNITS
def test_a_dead_time_behind_an_input_that_switches_often(size, pace):
    f = np.repeat(normal(100) > 0, 3).astype(float)
    u = 2 * lagging(np.r_[np.full(23, f[0]), f[:-23]], 4) + 0.02 * normal(300, 1)
    problem = ode(
        ["tau*u_t = g*f(t - L) - u"], "u", ["u = data"], "f", held=["f"], constants=["tau", "g", "L"]
    )
    found = values(fit(problem, t=pace * np.arange(300), u=size * u, f=f))
    assert found == pytest.approx({"tau": 4 * pace, "g": 2 * size, "L": 23 * pace}, rel=0.03)


@UNITS
def test_many_cycles_of_a_relaxation_oscillator(size, pace):
    t = np.linspace(0, 60, 500)
    u = solve_ivp(
        lambda _, y: [y[1], 4 * (1 - y[0] ** 2) * y[1] - y[0]], (0, 60), [2, 0], t_eval=t, rtol=1e-9
    ).y[0]
    problem = ode(
        ["u_tt = m*(1 - u^2/a)*u_t - k*u"], "u", ["u = data", "u_t = data"], constants=["m", "a", "k"]
    )
    found = values(fit(problem, t=pace * t, u=size * (u + 0.05 * normal(500))))
    assert found == pytest.approx({"m": 4 / pace, "a": size**2, "k": pace**-2}, rel=0.06)


def test_a_time_constant_beside_an_unknown_curve_in_an_output_that_jumps():
    t = np.arange(200.0)
    amps = 1.0 * (t % 40 < 15)
    charge = 1 - np.r_[0, np.cumsum(amps[:-1])] / 100
    volts = 3 + charge**2 - 0.1 * amps - 0.06 * lagging(amps, 6) + 0.001 * normal(200)
    equations = ["z_t = -f/100", "tau*w_t = s*f - w", "v = U(z) - r*f - w"]
    problem = ode(
        equations, "zwv", ["z = 1", "w = 0"], "f", hidden=["z", "w"], held=["f"], constants=["tau", "s", "r"]
    )
    found = values(fit(problem, t=t, v=volts, f=amps))
    assert [found[name] for name in ("tau", "s", "r")] == pytest.approx([6, 0.06, 0.1], rel=0.05)


def test_constants_that_run_off_are_blamed_on_the_search_and_not_on_a_missing_state():
    """No saturation makes a decay that speeds up, so the best K is infinite."""
    t = np.linspace(0, 3, 80)
    problem = ode(["u_t = -v*u/(K + u)"], "u", ["u = data"], constants={"v": POSITIVE, "K": POSITIVE})
    model = fit(problem, t=t, u=1 / (1 + 3 * t) + 0.002 * normal(80))
    assert "search" in model.verdict.causes and "missing_state" not in model.verdict.causes
    assert "bounds or guesses" in str(model.verdict)


def test_an_optimum_that_was_reached_once_is_doubted():
    once, twice = (search.Optima([], [], agreeing, 40, {}).failures(None) for agreeing in (1, 2))
    assert "Only one of kpde's 40" in once[0].reason and not twice


@pytest.mark.parametrize(("rate", "more"), [("b + f - k*u", {"constants": ["b", "k"]}), ("f + P(u)", {})])
def test_runs_that_start_at_their_steady_state(rate, more):
    t, doses = np.linspace(-1, 12, 53), np.array([[0.5], [2.0]])
    rise = -np.expm1(-0.4 * np.maximum(t, 0)) / 0.4
    problem = ode([f"u_t = {rate}"], "u", ["u_t = 0"], "f", held=["f"], **more)
    model = fit(problem, t=t, f=doses * (t >= 0), u=3 + doses * rise + 0.01 * normal((2, 53)))
    assert model.verdict.grade == "good"
    assert model.solve(t=t, f=1 + 1.0 * (t >= 0))["u"].ravel() == pytest.approx(5.5 + rise, abs=0.03)


def test_an_output_has_the_new_input_at_a_switch_and_the_old_state_at_an_event():
    t = np.arange(6.0)
    problem = ode(["w_t = -w", "y = w + f"], "wy", ["w = 0"], "fd", held=["f"], events=["w += d"])
    found = kpde.fit(problem).solve(t=t, f=1.0 * (t >= 3) + (t == 5), d=1.0 * (t == 0))["y"].ravel()
    assert found == pytest.approx((t > 0) * np.exp(-t) + [0, 0, 0, 1, 1, 2], abs=1e-8)


def test_a_function_that_jumps_is_followed_through_its_jump():
    t = np.linspace(0, 5, 11)
    model = kpde.fit(ode(["u_t = f - u"], "u", ["u = 0"], "f"))
    found = model.solve(t=t, f=lambda t: 1.0 * (t > np.sqrt(2)))["u"].ravel()
    assert found == pytest.approx(-np.expm1(-np.maximum(t - np.sqrt(2), 0)), abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_growth_from_far_below_the_noise(seed):
    t = np.arange(50.0)
    true = 2 / (1 + np.exp(-0.7 * (t - 30)))
    seen = true + 0.01 * normal(50, seed)
    model = fit(ode(["u_t = r*u*(1 - u/K)"], "u", ["u = data"], constants=["r", "K"]), t=t, u=seen)
    assert np.linalg.norm(model.solve(t=t, u=seen)["u"] - true) < 0.015 * np.linalg.norm(true)


def test_the_band_of_a_noisy_input_is_that_of_its_integral():
    t = np.arange(2000.0)
    found = kpde.fit(ode(["u_t = f"], "u", ["u = 0"], "f")).solve(t=t, f=np.sin(t / 100) + 0.1 * normal(2000))
    assert found["u_std"].ravel()[[500, -1]] == pytest.approx(0.1 * np.sqrt([500, 2000]), rel=0.3)


def test_an_input_is_smoothed_once_for_a_fit_and_once_for_a_solve(monkeypatch):
    calls, smoothed = [], signals._sampled
    monkeypatch.setattr(signals, "_sampled", lambda *args: calls.append(args) or smoothed(*args))
    t = np.linspace(0, 30, 300)
    u = (np.sin(t) - np.cos(t) + np.exp(-t)) / 2 + 0.02 * normal(300)
    model = fit(ode(["u_t = f + P(u)"], "u", ["u = data"], "f"), t=t, u=u, f=np.sin(t))
    assert len(calls) == 1
    model.solve(t=t, u=0.0, f=3 * np.sin(t))
    assert len(calls) == 2


def test_the_standard_errors_allow_for_the_noise_of_a_long_input():
    t, misses = 0.1 * np.arange(400), []
    u = (0.05 * np.sin(t) - np.cos(t) + np.exp(-0.05 * t)) / 1.0025
    problem = ode(["u_t = b*f - a*u"], "u", ["u = data"], "f", constants=["a", "b"])
    for seed in range(4):
        model = fit(problem, t=t, u=u + 0.005 * normal(400, seed), f=np.sin(t) + 0.1 * normal(400, seed + 9))
        misses.append((model.coefficients()["value"] - [0.05, 1]) / model.coefficients()["std"])
    assert np.sqrt(np.mean(np.square(misses))) < 1.6


def test_a_chaotic_forecast_sets_out_from_all_of_its_first_readings():
    def rates(_, s):
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 2.5 * s[2]]

    t = np.linspace(0, 10, 340)
    true = solve_ivp(rates, (0, 10), [-8, 7, 27], "DOP853", t, rtol=1e-11).y
    given = np.where(t < 9.5, true + 0.2 * normal(true.shape), np.nan)
    lines = ["x_t = 10*(y - x)", "y_t = x*(28 - z) - y", "z_t = x*y - 2.5*z"]
    with warnings.catch_warnings(action="ignore"):
        found = kpde.fit(ode(lines, "xyz", [f"{n} = data" for n in "xyz"])).solve(
            t=t, **dict(zip("xyz", given))
        )
    assert abs(found["x"] - true[0]).max() < 0.5


def test_a_start_that_is_soon_forgotten_takes_no_more_of_a_tests_readings():
    t = np.linspace(0, 8, 40)
    seen = 1 - np.exp(-t) + 0.02 * normal(40)
    model = fit(ode(["u_t = k*(1 - u)"], "u", ["u = data"], constants=["k"]), t=t, u=seen)
    assert np.array_equal(model.solve(t=t, u=seen)["u"], model.solve(t=t, u=seen[0])["u"])
