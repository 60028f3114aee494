"""Fits of disturbed systems, whose records come from exact recursions or the Euler–Maruyama method."""

import numpy as np
import pytest
from recorded import first, fit, integrate, task, terms

import kpde


def gusty(seed, rate=-0.5, gain=0.0, count=400, sensor=0.01):
    """y_t = rate*y + f + gusts of size 0.15, under a controller of this gain, or in an open loop."""
    rng, state, (y, f) = np.random.default_rng(seed), 0.0, np.zeros((2, count))
    decay, kick = np.exp(0.1 * rate), 0.15 * (np.expm1(0.2 * rate) / (2 * rate)) ** 0.5
    for k, aim in enumerate(np.repeat(rng.uniform(-1, 1, count // 40), 40)):
        y[k] = state + sensor * rng.standard_normal()
        f[k] = gain * (aim - y[k]) if gain else aim
        state = decay * state + (decay - 1) / rate * f[k] + kick * rng.standard_normal()
    return {"t": 0.1 * np.arange(count), "y": y, "f": f}


def plant(constants=("a", "b"), **more):
    return task(["y_t = a*y + b*f"], "y", forcing="f", held=["f"], constants=constants, **more)


def wandering(drift, start, sizes, count, seed=0):
    """Readings 0.1 apart, with a noise of 0.02."""
    rng, state, path = np.random.default_rng(seed), np.array(start, float), []
    for kick in np.multiply(sizes, 0.1 * rng.standard_normal((10 * count, len(start)))):
        state = state + 0.01 * np.array(drift(*state)) + kick
        path.append(state)
    return 0.1 * np.arange(count), np.transpose(path[::10]) + 0.02 * rng.standard_normal((len(start), count))


def in_standard_errors(model, truth):
    table = model.coefficients().set_index("name").loc[list(truth)]
    return ((table["value"] - list(truth.values())) / table["std"]).to_numpy()


@pytest.fixture(scope="module")
def disturbed():
    return fit(plant(process_noise={"y": "constant"}), **gusty(0))


@pytest.mark.parametrize(("rate", "gain", "stated"), [(-0.5, 0, False), (-0.5, 3, False), (1, 3, True)])
def test_the_standard_errors_are_right_in_open_and_closed_loops(rate, gain, stated):
    problem = plant(**{"process_noise": {"y": "constant"}} if stated else {})
    models = [fit(problem, **gusty(seed, rate, gain)) for seed in range(20, 26)]
    scores = [in_standard_errors(model, {"a": rate, "b": 1, "y.process_sd": 0.15}) for model in models]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.6
    assert [model.verdict.grade for model in models] == ["good"] * 6


def test_the_printout_has_both_noises_and_the_method(disturbed):
    text = str(disturbed)
    assert "Process noise alone moves y by 0.1" in text and "The sensor of y has a standard deviation" in text
    assert "Kalman filter" in text and "The one-step errors are white" in text and "Free runs" in text


def test_a_saved_model_forecasts_and_prints_the_same(disturbed, tmp_path):
    disturbed.save(tmp_path / "model.npz")
    loaded, log = kpde.load_model(tmp_path / "model.npz"), gusty(1)
    log["y"] = first(log["y"], 100)
    assert str(loaded) == str(disturbed) and loaded.problem.process_noise == {"y": "constant"}
    np.testing.assert_equal(loaded.solve(**log), disturbed.solve(**log))


def test_the_profile_interval_is_near_the_standard_errors(disturbed):
    low, high = disturbed.intervals("b").loc["b", ["low", "high"]]
    assert (high - low) / 2 == pytest.approx(1.96 * disturbed.derived("b")[1], rel=0.05)


def test_the_band_and_the_paths_hold_later_readings(disturbed):
    logs = [gusty(seed, count=120) for seed in range(1, 41)]
    y, f = (np.array([log[name] for log in logs]) for name in "yf")
    asked = {"t": logs[0]["t"], "f": f, "y": np.where(np.arange(120) < 30, y, np.nan)}
    result = disturbed.solve(**asked)
    assert np.mean(abs(result["y"] - y)[:, 30:] < 1.645 * result["y_std"][:, 30:]) == pytest.approx(
        0.9, abs=0.06
    )
    paths = disturbed.sample(500, **asked | {"f": f[0], "y": asked["y"][0]})["y"]
    assert paths.std(axis=0)[40:] == pytest.approx(result["y_std"][0, 40:], rel=0.15)


def test_exact_data_and_an_empty_key_get_no_process_noise():
    t = np.linspace(0, 10, 300)
    u = 2 * np.exp(-0.4 * t) + 0.05 * np.random.default_rng(0).standard_normal(300)
    plain, barred = (
        fit(task(["u_t = -k*u"], "u", constants=["k"], **more), t=t, u=u)
        for more in ({}, {"process_noise": {}})
    )
    assert str(plain) == str(barred) and "rocess noise" not in str(plain)
    assert "rocess noise" not in str(fit(plant(process_noise={}), **gusty(0)))
    assert kpde.parse_problem(plant(process_noise={}).as_dict()).process_noise == {}


def test_the_evidence_finds_the_hidden_field_that_is_disturbed():
    t, (_, b) = wandering(lambda a, b: [-0.3 * a, 2 * (a - b)], [1, 0], [0.4, 0], 1500)
    model = fit(
        task(["a_t = -0.3*a", "b_t = k*(a - b)"], "ab", hidden=["a"], constants={"k": {"min": 0}}), t=t, b=b
    )
    assert list(terms(model)) == ["k", "a.process_sd"]
    assert abs(in_standard_errors(model, {"k": 2, "a.process_sd": 0.4})).max() < 3


def test_runs_may_differ_in_a_constant():
    logs = [gusty(seed, rate) for seed, rate in enumerate([-0.3, -0.8, -1.5])]
    problem = plant({"a": {"per_run": True}, "b": None}, process_noise={"y": "constant"})
    model = fit(problem, t=logs[0]["t"], **{name: np.array([log[name] for log in logs]) for name in "yf"})
    table = model.constants_by_run()
    assert np.all(abs(table["a"] - [-0.3, -0.8, -1.5]) < 3 * table["a_std"]) and table["a_std"].max() < 0.2
    forecast = model.solve(**logs[2] | {"y": first(logs[2]["y"], 300)})
    assert np.mean(abs(forecast["y"] - logs[2]["y"])[300:] < 2 * forecast["y_std"][300:]) > 0.8


@pytest.mark.parametrize(("rates", "differ"), [([-0.5] * 12, False), ([-0.3, -1.5] * 6, True)])
def test_short_disturbed_runs_are_told_from_runs_that_differ(rates, differ):
    logs = [gusty(seed, rate, count=80) for seed, rate in enumerate(rates)]
    arrays = {"t": logs[0]["t"]} | {name: np.array([log[name] for log in logs]) for name in "yf"}
    assert ("runs_differ" in fit(plant(process_noise={"y": "constant"}), **arrays).verdict.causes) == differ
    assert ("y.process_sd" in terms(fit(plant(), **arrays))) != differ


def test_data_without_any_noise_gets_none_and_no_doubt():
    t = np.linspace(0, 5, 100)
    model = fit(
        task(["u_t = -k*u"], "u", constants=["k"], process_noise={"u": "constant"}), t=t, u=np.exp(-t)
    )
    assert (
        terms(model) == pytest.approx({"k": 1, "u.process_sd": 0}, abs=1e-6) and model.verdict.grade == "good"
    )


@pytest.mark.parametrize("more", [{}, {"process_noise": {"u": "constant"}}], ids=["not stated", "stated"])
def test_the_drift_of_a_double_well_is_found(more):
    t, (u,) = wandering(lambda u: [u - u**3], [1], [0.6], 2500)
    model = fit(task(["u_t = P(u)"], "u", **more), t=t, u=u)
    x = np.linspace(-1.4, 1.4, 15)
    assert model.evaluate("P", x[:, None]) == pytest.approx(x - x**3, abs=0.25)
    assert len(terms(model)) == 3 and terms(model)["u.process_sd"] == pytest.approx(0.6, rel=0.05)
    assert model.verdict.grade == "good"


def test_a_spike_is_set_aside_and_does_not_pass_for_a_gust():
    log = gusty(0)
    log["y"][150] += 3
    model = fit(plant(process_noise={"y": "constant"}), **log)
    assert np.flatnonzero(model.comparison.outliers(0, "y")).tolist() == [150]
    assert abs(in_standard_errors(model, {"y.process_sd": 0.15})).max() < 3


@pytest.mark.parametrize(
    ("drift", "sizes", "cause"),
    [
        (lambda u, v: [u - u**3, 0], [0.7, 0], "missing_term"),
        (lambda u, v: [v, -2 * u - 0.5 * v], [0, 0.7], "missing_state"),
    ],
)
def test_a_wrong_law_is_not_hidden_behind_the_disturbance(drift, sizes, cause):
    t, (u, _) = wandering(drift, [1, 0], sizes, 2000)
    model = fit(task(["u_t = -k*u"], "u", constants=["k"], process_noise={"u": "constant"}), t=t, u=u)
    assert cause in model.verdict.causes


def test_a_stated_size_that_is_wrong_is_doubted():
    model = fit(plant(noise={"y": 0.01}, process_noise={"y": 0.05}), **gusty(0))
    assert "stated_noise" in model.verdict.causes


def test_an_approximate_law_forecasts_from_its_last_readings_with_a_band_that_fits():
    """A lag of the first order stands in for a plant with two lags and a saturation."""
    t, rng = np.arange(1600) / 10, np.random.default_rng(0)
    f = np.sin(np.outer(t, rng.uniform(0.1, 1.2, 8)) + rng.uniform(0, 7, 8)).sum(axis=1) / 2
    y = integrate(lambda s, x: [3 * (np.tanh(np.interp(s, t, f)) - x[0]), x[0] - x[1]], [0, 0], t)[1]
    y += 0.003 * rng.standard_normal(len(t))
    model = fit(
        task(["y_t = a*y + b*f"], "y", forcing="f", constants=["a", "b"]), t=t[:800], y=y[:800], f=f[:800]
    )
    result = model.solve(t=t[800:], f=f[800:], y=first(y[800:], 100))
    errors, band = abs(result["y"] - y[800:]), 1.645 * result["y_std"]
    assert model.verdict.grade != "good" and errors[99] < 0.01 and band[99] < band[200] / 4
    assert np.mean(errors[100:] < band[100:]) > 0.75 and band[100:].mean() < 4 * errors[100:].mean()


def test_without_process_noise_the_paths_show_the_constants_doubt():
    t = np.linspace(0, 5, 30)
    u = np.exp(-0.4 * t) + 0.05 * np.random.default_rng(0).standard_normal(30)
    model = fit(task(["u_t = -k*u"], "u", ["u = 1 at t = min"], constants=["k"]), t=t, u=u)
    rates = -np.log(model.sample(300, t=[0, 1])["u"][:, 1])
    assert (rates.mean(), rates.std()) == pytest.approx(model.derived("k"), rel=0.12)


HEAT = {
    "axes": {"x": [0, 1], "t": [0, 1]},
    "solution": {"u": ["x", "t"]},
    "equations": ["u_t = u_xx"],
    "conditions": ["periodic in x", "u = data at t = min"],
}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kpde.parse_problem(HEAT | {"process_noise": {"u": 1}}), "it is for ODEs"),
        (lambda: task(["u_t = -u(t - 1)"], "u", process_noise={"u": 1}), "is delayed"),
        (lambda: plant(process_noise={"f": 1}), "'f' is no solution field"),
        (lambda: plant(process_noise={"y": "white"}), "Write constant, proportional, or a positive number"),
        (lambda: plant(process_noise={"y": -1}), "or a positive number"),
        (
            lambda: task(["u_t = -u", "y = u"], "uy", ["u = 1 at t = min"], process_noise={"y": 1}),
            "has no rate",
        ),
        (lambda: kpde.fit(task(["u_t = -u"], "u", process_noise={"u": "constant"})), "u.process_sd"),
        (lambda: fit(plant(process_noise={"y": 1}), {"protocol": "paper"}, **gusty(0)), "protocol=kpde"),
        (lambda: kpde.fit(task(["u_t = -u"], "u")).sample(0, t=[0, 1], u=1), "draws is 0"),
    ],
)
def test_what_cannot_be_done_is_refused(make, message):
    with pytest.raises(kpde.InputError, match=message):
        make()


def test_a_forecast_that_has_settled_is_not_called_uncertain(disturbed, recwarn):
    """Its mean hardly varies, and the system that it describes still does."""
    t = 0.1 * np.arange(400)
    disturbed.solve(t=t, f=1 + 0 * t, y=first(2 + 0 * t, 5))
    assert not [warning for warning in recwarn if "wide band" in str(warning.message)]
