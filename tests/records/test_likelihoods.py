"""Likelihoods and profile intervals, against closed forms and SciPy's minimisers."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, least_squares, minimize
from test_reported_constants import T, fit, normal, numbers, ode

import kpde
from kpde.fitting.zeros import fixed_at_zero
from kpde.pairs.geometry import domains_in


def likeliest(neg_log_likelihood, guess):
    options = {"xatol": 1e-9, "fatol": 1e-11, "maxfev": 10_000}
    return minimize(neg_log_likelihood, guess, method="Nelder-Mead", options=options)


# Replicates, in unequal numbers.
TIMES = np.repeat(np.linspace(0, 5, 8), [1, 4, 2, 3, 3, 1, 5, 2])
BARS = np.resize([0.3, 0.01, 0.2], len(TIMES))


def decay(p, t=TIMES):
    return p[1] * np.exp(-p[0] * t)


REPLICATES = decay([0.4, 2]) * np.exp(0.1 * normal(len(TIMES)))


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(
    ("noise", "residuals"),
    [
        ("constant", lambda p: decay(p) - REPLICATES),
        ("log", lambda p: np.log(decay(p) / REPLICATES)),
        (0.2, lambda p: (decay(p) - REPLICATES) / 0.2),
        ("data", lambda p: (decay(p) - REPLICATES) / BARS),
    ],
)
def test_each_replicate_is_a_reading_of_plain_least_squares(noise, residuals, shuffled):
    problem = ode(["u_t = -k*u"], ["k"], noise={"u": noise})
    table = pd.DataFrame({"t": TIMES, "u": REPLICATES, "u_sd": BARS})
    pairs = kpde.load_pairs(table.sample(frac=1, random_state=0) if shuffled else table, problem)
    model, count = kpde.fit(problem, pairs), len(TIMES)
    best = least_squares(residuals, [0.4, 2], xtol=1e-14, ftol=1e-14)
    variance = 1 if noise in (0.2, "data") else 2 * best.cost / (count - 2)
    std = (variance * np.linalg.inv(best.jac.T @ best.jac)[0, 0]) ** 0.5
    assert numbers(model).loc["k", "value"] == pytest.approx(best.x[0], rel=2e-5)
    assert numbers(model).loc["k", "std"] == pytest.approx(std, rel=0.02)
    sigma, fitted = {"data": BARS, 0.2: 0.2}.get(noise, (2 * best.cost / count) ** 0.5), decay(best.x)
    density = stats.lognorm(sigma, scale=fitted) if noise == "log" else stats.norm(fitted, sigma)
    assert model.statistics()["log_likelihood"] == pytest.approx(density.logpdf(REPLICATES).sum(), abs=1e-4)
    assert model.statistics()["readings"] == count and not pairs.doubts


def test_the_scatter_of_replicates_tests_a_stated_noise():
    t = np.repeat(T, 2)
    u = decay([0.4, 2], t) + 0.1 * normal(25).repeat(2) * np.tile([1, -1], 25)
    assert "stated_noise" in fit(ode(["u_t = -k*u"], ["k"], noise={"u": 0.02}), t=t, u=u).verdict.causes


@pytest.mark.parametrize("t", [T, TIMES], ids=["single", "replicates"])
@pytest.mark.parametrize("level", [0.05, 0.3])
def test_proportional_noise_is_fitted_at_the_maximum_of_its_likelihood(t, level):
    u = decay([0.4, 2], t) * (1 + level * normal(len(t)))
    model = fit(ode(["u_t = -k*u"], ["k"], noise={"u": "proportional"}), t=t, u=u)

    def cost(p):
        return -stats.norm(decay(p, t), abs(p[2] * decay(p, t))).logpdf(u).sum()

    best = likeliest(cost, [0.4, 2, level])
    assert numbers(model).loc["k", "value"] == pytest.approx(best.x[0], rel=1e-4)
    assert model.statistics()["log_likelihood"] == pytest.approx(-best.fun, abs=1e-5)


DOSED = np.array([0, 1, 2, 2.5, 3, 4, 6, 10, 14, 18, 24])


@pytest.mark.parametrize("noise", ["proportional", "log"])
@pytest.mark.parametrize("baseline", [0, 0.02])
def test_readings_before_the_first_dose_have_no_relative_error(noise, baseline):
    lines, at_rest = ["g_t = -a*g", "c_t = a*g - e*c", "y = c/V"], ["g = 0 at t = min", "c = 0 at t = min"]
    constants = {"a": {"min": 0.5}, "e": {"min": 0}, "V": {"min": 0}}
    more = {"forcing": {"d": ["t"]}, "events": ["g += d"], "hidden": ["g", "c"], "noise": {"y": noise}}
    problem, since = ode(lines, constants, at_rest, "gcy", **more), np.maximum(DOSED - 2, 0)
    y = 4 * (np.exp(-0.15 * since) - np.exp(-1.2 * since)) * np.exp(0.05 * normal(11))
    given, without = (
        fit(problem, t=DOSED, d=100.0 * (DOSED == 2), y=np.where(since, y, before))
        for before in (baseline, np.nan)
    )
    assert numbers(given).to_numpy() == pytest.approx(numbers(without).to_numpy(), rel=1e-4)
    assert given.statistics() == pytest.approx(without.statistics())
    assert numbers(given).loc["a", "std"] < 0.2 and given.verdict.grade == "good"
    assert "3 of the readings of y were left out" in given.notes[0]


@pytest.mark.parametrize(
    ("lines", "until"),
    [
        (["u_t = k*f - u", "y = sqrt(u)"], 2),
        (["u_t = k*f(t - 1) - u", "y = u*(1 + f)"], 2),
        (["u_t = k - u", "y = u"], 0),
        (["u_t = k - u", "y = u_t"], -1),
        (["u_t = k*f - u", "y = exp(u)"], -1),
        (["u_t = k*f + P(u)", "y = u"], 0),
        (["u_t = k*max(t - 50, 0)", "y = u"], 0),
    ],
)
def test_an_output_is_fixed_at_zero_only_where_the_equations_show_it(lines, until):
    problem, t = (
        ode(lines, ["k"], ["u = 0 at t = min"], "uy", forcing={"f": ["t"]}, held=["f"]),
        np.arange(6.0),
    )
    pairs = kpde.make_pairs(problem, t=t, f=1.0 * (t >= 2))
    (domain,) = domains_in(problem, pairs)
    assert list(fixed_at_zero(problem, pairs[0], domain, "y")) == list(t <= until)


def test_the_ends_of_a_rod_that_are_held_at_zero_have_no_relative_error():
    x = t = np.linspace(0, 1, 11)
    u = np.outer(np.sin(np.pi * x), np.exp(-0.1 * np.pi**2 * t)) * np.exp(0.03 * normal((11, 11)))
    u[[0, -1]] = 0.01
    text = {"axes": {"x": [0, 1], "t": [0, 1]}, "solution": {"u": ["x", "t"]}, "noise": {"u": "log"}}
    text |= {"constants": ["D"], "equations": ["u_t = D*u_xx"]}
    problem = kpde.parse_problem(text | {"conditions": ["u = 0 at boundary", "u = sin(pi*x) at t = 0"]})
    logs = np.log(u[1:-1] / np.sin(np.pi * x[1:-1, None])).mean(axis=0)
    value, std = numbers(fit(problem, x=x, t=t, u=u)).loc["D"]
    assert value == pytest.approx(-logs @ t / (t @ t) / np.pi**2, rel=1e-3) and std < 1e-3


def test_a_zero_that_is_not_fixed_has_no_logarithm():
    with pytest.raises(kpde.InputError, match="is not positive"):
        fit(ode(["u_t = -k*u"], ["k"], noise={"u": "log"}), t=T, u=decay([0.4, 2], T) * (T < 9))


def test_a_species_that_is_absent_from_a_run_stays_so_under_relative_noise():
    u = np.outer([2, 0, 1], np.exp(-0.4 * T)) * np.exp(0.05 * normal((3, 25)))
    problem = ode(["u_t = -k*u"], ["k"], noise={"u": "log"})
    every, others = fit(problem, t=T, u=u), fit(problem, t=T, u=u[[0, 2]])
    assert numbers(every).to_numpy() == pytest.approx(numbers(others).to_numpy(), rel=1e-3)
    assert every.statistics() == pytest.approx(others.statistics(), rel=1e-6)


def test_log_noise_over_six_decades_is_a_straight_line():
    logs = -1.4 * T + 0.05 * normal(25)
    model, line = (
        fit(ode(["u_t = k*u"], ["k"], noise={"u": "log"}), t=T, u=np.exp(logs)),
        stats.linregress(T, logs),
    )
    assert numbers(model).loc["k", "value"] == pytest.approx(line.slope, rel=2e-4)
    assert numbers(model).loc["k", "std"] == pytest.approx(line.stderr, rel=0.03)


SLOPED = (2 + 0.5 * normal((6, 1), 1)) * T[:5] + 0.25 * normal((6, 5), 2)


@pytest.mark.parametrize("noise", ["constant", 0.25])
def test_a_pooled_slope_has_the_likelihood_and_the_profile_of_its_marginal_density(noise):
    problem = ode(["u_t = b"], {"b": {"per_run": "pooled"}}, ["u = 0 at t = min"], noise={"u": noise})
    model, t = fit(problem, t=T[:5], u=SLOPED), T[:5]

    def cost(slope, spread, sigma):
        sigma = sigma if noise == "constant" else noise
        covariance = sigma**2 * np.eye(5) + spread**2 * np.outer(t, t)
        return -stats.multivariate_normal(slope * t, covariance).logpdf(SLOPED).sum()

    best = likeliest(lambda p: cost(*p), [2, 0.5, 0.25])
    assert model.statistics()["log_likelihood"] == pytest.approx(-best.fun, abs=1e-5)
    assert list(numbers(model)["value"]) == pytest.approx(best.x[:2], rel=1e-3)

    def excess(slope):
        return 2 * (likeliest(lambda p: cost(slope, *p), [0.5, 0.25]).fun - best.fun) - stats.chi2(1).ppf(
            0.95
        )

    ends = [brentq(excess, best.x[0], far, xtol=1e-5) for far in (0, 4)]
    assert list(model.intervals().loc["b", ["low", "high"]]) == pytest.approx(ends, rel=1e-3)


def assert_about_linear(model, name):
    """The profile interval is that of the standard error, as it is for plenty of readings."""
    (value, std), ends = numbers(model).loc[name], model.intervals(name).loc[name, ["low", "high"]]
    assert list((ends - value) / std) == pytest.approx([-1.96, 1.96], rel=0.08)


def test_an_interval_keeps_to_the_discretisation_that_followed_a_chaotic_run(monkeypatch):
    def lorenz(_, y):
        return [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]

    t = np.linspace(0, 12, 400)
    y = solve_ivp(lorenz, (0, 12), [-8, 7, 27], "DOP853", t, rtol=1e-10).y + 0.2 * normal((3, 400))
    lines, starts = (
        ["x_t = 10*(y - x)", "y_t = x*(r - z) - y", "z_t = x*y - 8/3*z"],
        [f"{n} = data at t = min" for n in "xyz"],
    )
    model = fit(ode(lines, ["r"], starts, "xyz"), t=t, **dict(zip("xyz", y)))
    assert_about_linear(model, "r")


def test_an_interval_takes_all_of_a_long_record():
    t = np.linspace(0, 10, 20_000)
    assert_about_linear(
        fit(ode(["u_t = -k*u"], ["k"]), t=t, u=decay([0.4, 2], t) + 0.05 * normal(len(t))), "k"
    )
