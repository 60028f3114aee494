"""State-space models of driven systems, against SciPy's responses and finite differences."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from recorded import first, integrate, noisy, task
from scipy import signal

import kpde
from kpde.discovery.statespace import proposals, recursion
from kpde.discovery.statespace.fitting import Weighting, run
from kpde.discovery.statespace.sampled import Sampled, SampledRun
from kpde.discovery.statespace.search import linear_models
from kpde.discovery.statespace.system import Modes, StateSpace
from kpde.discovery.statespace.writing import ModalForm
from kpde.discovery.writing import Outline, problem_text
from kpde.fitting import validation
from kpde.numerics.noise import bartlett_count
from kpde.smoothing.signals import held_signal, spline_signal
from kpde.solvers.ode import solve

T = np.arange(600.0)
RESONANT = [0.05, 0.01, 0.012], np.polymul([1, 0.04, 0.04], [1, 0.06, 0.36])


def steps(seed, width=4):
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, len(T) // width), width)


def response(system, f, lag=0):
    return signal.lsim(system, np.r_[np.full(lag, f[0]), f[: len(f) - lag]], T, interp=False)[1]


def sampled(signals, outputs, substeps=1):
    one = SampledRun(0.0, T[: len(outputs)], outputs, np.zeros(outputs.shape, int), signals)
    levels = (np.tile([0.5, 2.0], (count, 1)) for count in (len(signals), outputs.shape[1]))
    return Sampled([one], 1.0, *levels, substeps)


def forecast(model, f, true, given=30):
    """The error over the spread, and the share of the readings inside the 90% band."""
    with warnings.catch_warnings(action="ignore"):
        result = model.solve(t=T, f=f, u=first(true, given))
    miss = (result["u"] - true)[30:]
    return np.sqrt(np.mean(miss**2)) / np.std(true), np.mean(abs(miss) < 1.645 * result["u_std"][30:])


def random_system(seed, shape=recursion.HYPERBOLA):
    """Two inputs and two outputs, with a mode of each kind, and two functions in feedback."""
    rng, poles = np.random.default_rng(seed), np.array([-0.03, -0.1 + 0.4j, -0.5, -0.9])
    linear = StateSpace.static((0, 2), 2, direct=True).with_modes(
        Modes(poles, np.ones((4, 2)), np.ones((2, 4)))
    )
    free = np.ones((9, 10), bool)
    free[:5, :5] = free[:5, -1] = free[5:7, 7:9] = False
    terms = np.array([[1, 1, 0], [1, 1, 0], [0.5, 2, 0.3]])
    kinds = np.array([[0, recursion.TANH], [1, shape], [0, recursion.HYPERBOLA]])
    return replace(
        linear, matrix=0.3 * free * rng.standard_normal(free.shape), free=free, terms=terms, kinds=kinds
    )


SMOOTH = [spline_signal(T, np.sin(rate * T), 7) for rate in (0.11, 0.3)]


@pytest.mark.parametrize("shape", [recursion.HYPERBOLA, recursion.SQUARE, recursion.CUBE, recursion.ABS])
def test_the_sensitivities_match_finite_differences(shape):
    system, data = random_system(0, shape), sampled(SMOOTH, np.zeros((60, 2)))
    weights = np.random.default_rng(1).uniform(0, 1, (60, 2)) > 0.2
    weighting, count = Weighting(1.0 * weights, np.array([[0.9, 0.3], [0.5, 0.0]])), len(system.theta)

    def innovations(change):
        return run(system.at(system.theta + change[:count]), data, 0.1 + change[None, count:], weighting)[1]

    rows = run(system, data, np.full((1, 5), 0.1), weighting, derivatives=True)[1]
    differences = [(innovations(-e) - innovations(e))[..., 0] / 2e-6 for e in 1e-6 * np.eye(count + 5)]
    assert np.dstack([rows[..., :count], rows[..., -6:-1]]) == pytest.approx(np.dstack(differences), abs=1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_the_recursion_converges_at_the_second_order_to_the_written_equations(seed):
    system, outline = random_system(seed), Outline([], ["u", "v"], {"f": ["t"], "g": ["t"]}, True)
    coarse, fine = (sampled(SMOOTH, np.zeros((80, 2)), substeps) for substeps in (4, 8))
    written = ModalForm(outline, coarse, system, {}, ()).equations(system)
    text = kpde.parse_problem(problem_text(outline, written)).as_dict()
    known = {name: {"value": value} for name, value in written.guesses.items()}
    at_rest = [condition.replace("data", "0") for condition in text["conditions"]]
    model = kpde.fit(kpde.parse_problem(text | {"constants": known, "conditions": at_rest}))
    true = model.solve(t=T[:80], f=lambda t: np.sin(0.11 * t), g=lambda t: np.sin(0.3 * t))

    def error(data):
        values = run(system, data, np.zeros((1, 5)), Weighting.plain(data))[0] @ system.matrix[-2:].T
        return abs(0.5 + 2 * values - np.transpose([true["u"], true["v"]])).max()

    assert error(fine) < 1e-3
    assert 3 < error(coarse) / error(fine) < 5


def test_a_change_of_modal_form_leaves_the_response():
    system, data = random_system(2), sampled(SMOOTH, np.zeros((60, 2)))
    forms = system, system.with_modes(system.modes())
    before, after = (run(form, data, np.zeros((1, 5)), Weighting.plain(data))[1] for form in forms)
    assert after == pytest.approx(before, abs=1e-10)


@pytest.mark.parametrize("seed", range(2))
def test_coloured_noise_is_not_taken_for_a_mode(seed):
    f, white = steps(seed), np.random.default_rng(seed + 10).standard_normal(len(T))
    u = response(RESONANT, f) / response(RESONANT, f).std() + 0.03 * signal.lfilter([1], [1, -0.8], white)
    best, *others = linear_models(sampled([held_signal(T, f)], u[:, None]))
    for other in others:
        best = other if other.gain_over(best) > 0 else best
    assert best.system.order == 4


@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_the_effective_sample_size_of_an_autoregression(correlation):
    series = signal.lfilter([1], [1, -correlation], np.random.default_rng(0).standard_normal(40_000))
    assert bartlett_count(series) / 40_000 == pytest.approx(
        (1 - correlation**2) / (1 + correlation**2), rel=0.15
    )


@pytest.fixture(scope="module")
def resonant():
    return kpde.discover(
        {"t": T, "f": steps(0), "u": noisy(response(RESONANT, steps(0), 5), 0.02)}, inputs="f"
    )


def test_a_plant_of_the_fourth_order_is_found_with_its_dead_time(resonant):
    with pytest.warns(UserWarning, match="dead times of f"):
        found = resonant.linearised()
    assert np.poly(found.A) == pytest.approx(RESONANT[1], rel=0.03)
    assert "f(t - 5)" in repr(resonant)
    assert forecast(resonant, steps(1), response(RESONANT, steps(1), 5))[0] < 0.02
    table = resonant.coefficients().set_index("name")
    assert abs((table["value"][["w1", "w2"]] - [0.2, 0.6]) / table["std"][["w1", "w2"]]).max() < 3


def test_the_printed_equations_parse_and_forecast(resonant):
    lines = str(resonant).split("\n\n")[0].splitlines()
    written = resonant.problem.as_dict() | {"equations": lines[:5], "conditions": lines[5:], "constants": {}}
    assert (
        forecast(kpde.fit(kpde.parse_problem(written)), steps(1), response(RESONANT, steps(1), 5))[0] < 0.05
    )


@pytest.mark.parametrize("given", [0, 1])
def test_a_forecast_needs_no_first_readings_and_its_band_says_so(resonant, given):
    true = response(RESONANT, steps(1), 5)
    with pytest.warns(UserWarning, match="wide band"):
        result = resonant.solve(t=T, f=steps(1), u=first(true, given))
    assert abs(result["u"] - true)[300:].max() < 0.05 * true.std()
    assert result["u_std"][5] > 10 * result["u_std"][-1]


def test_the_candidates_of_other_orders_are_saved_and_solve(resonant, tmp_path):
    resonant.save(tmp_path / "model.npz")
    before, after = resonant.candidates(), kpde.load_model(tmp_path / "model.npz").candidates()
    assert after.drop(columns="model").equals(before.drop(columns="model"))
    assert not after["chosen"][0] and after["error"][0] > 2 * resonant.held_out_error
    assert 0.1 < forecast(after["model"][0], steps(1), response(RESONANT, steps(1), 5))[0] < 1.2


def test_a_saturation_between_two_linear_blocks_is_found_under_a_drift():
    def plant(seed):
        fine = np.linspace(0, 599, 4793)
        inner = signal.lsim(([0.16], [1, 0.2, 0.16]), steps(seed)[fine.astype(int)], fine, interp=False)[1]
        u = signal.lsim(([1], [5, 1]), np.tanh(2 * inner), fine)[1][::8]
        return u + 0.004 * signal.lfilter([1], [1, -0.95], np.random.default_rng(seed).standard_normal(600))

    model = kpde.discover({"t": T, "f": steps(0), "u": plant(0)}, inputs="f")
    error, inside = forecast(model, steps(1), plant(1))
    assert error < 0.08 and 0.75 < inside < 0.99
    assert "tanh" in repr(model)
    assert len(model.linearised().A) == 3


def test_an_exact_nonlinear_law_wins_over_a_state_space_model():
    t = np.linspace(0, 40, 300)
    u = integrate(lambda t, y: [y[1], np.sin(0.7 * t) - 0.3 * y[1] - y[0] - 0.8 * y[0] ** 3], [1, 0], t)[0]
    model = kpde.discover({"t": t, "f": np.sin(0.7 * t), "u": noisy(u, 0.003)}, inputs="f")
    assert set(model.coefficients()["term"]) == {"u", "u_t", "f", "u**3"}
    assert any("z1" in equation for equation in model.candidates()["equation"])


def test_an_approximation_of_a_record_with_two_steps_is_not_good():
    f = 1.0 * ((T > 100) & (T < 350))
    u = response(([1], [60, 1]), f) + 0.0004 * np.cumsum(np.random.default_rng(0).standard_normal(600))
    assert "short_record" in kpde.discover({"t": T[::4], "f": f[::4], "u": u[::4]}, inputs="f").verdict.causes


def test_the_linearisation_of_a_pendulum_under_a_torque():
    conditions = ["u = 0 at t = min", "u_t = 0 at t = min"]
    model = kpde.fit(task(["2*u_tt = 3*f - 0.4*u_t - 6*sin(u)"], "u", conditions, "f"))
    found = model.linearised(f=1.6)
    assert np.block([[found.A, found.B], [found.C, found.D]]) == pytest.approx(
        np.array([[0, 1, 0], [-1.8, -0.2, 1.5], [1, 0, 0]])
    )
    for inputs, message in ({}, "no mean of f"), ({"g": 1}, "no input"), ({"f": 3}, "no steady state"):
        with pytest.raises(kpde.InputError, match=message):
            model.linearised(**inputs)


@pytest.mark.parametrize("equation", ["u_t = sin(t) - u", "u_t = -u(t - 1)"])
def test_what_no_state_space_model_holds_is_refused(equation):
    with pytest.raises(kpde.InputError, match="cannot hold"):
        kpde.fit(task([equation], "u", ["u = 1 at t = min"])).linearised()


def test_a_record_longer_than_what_is_fitted_still_has_its_held_out_error(monkeypatch):
    """All of the fitted readings then lie in the first quarter."""
    monkeypatch.setattr(proposals, "_FITTED", 150)
    monkeypatch.setattr(validation, "HORIZON", 120)
    f = steps(0)
    model = kpde.discover({"t": T, "f": f, "u": noisy(response(RESONANT, f), 0.02)}, inputs="f")
    assert model.held_out_error < 0.1


def test_the_band_of_a_long_forecast_is_that_of_the_filter(monkeypatch):
    f, drift = steps(0), 0.05 * np.sin(T / 9) * np.sin(T / 37)
    u = noisy(response(RESONANT, f), 0.01) + drift
    model = kpde.discover({"t": T, "f": f, "u": u}, inputs="f")
    assert "r1" in model.problem.hidden
    bands = []
    for remembered in (len(T), 150):
        monkeypatch.setattr(solve, "_REMEMBERED", remembered)
        with warnings.catch_warnings(action="ignore"):
            bands.append(model.solve(t=T, f=steps(1), u=first(u, 30))["u_std"])
    assert bands[1] == pytest.approx(bands[0], rel=0.1)
