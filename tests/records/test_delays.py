"""Delayed inputs and fields, against closed forms and the method of steps."""

from math import factorial

import numpy as np
import pytest
import sympy
from recorded import distance, first, fit, noisy, task, terms

import kpde
from kpde.fitting.transcriptions.elements.delays import delayed_input
from kpde.smoothing.signals import held_signal
from kpde.spaces.elements import QUADRATURE, RADAU

T = np.arange(200.0)
STEPS = np.repeat([0.5, 1.5, 0.2, 2.0, 1.0], 40)


def lagged_response(lag, tau=12.0):
    """Of tau u' = 2 f(t - lag) - u, from rest."""
    rises = 1 - np.exp(-np.maximum(T[:, None] - T[::40] - lag, 0) / tau)
    return 2 * rises @ np.diff(STEPS[::40], prepend=STEPS[0]) + 2 * STEPS[0]


def negative_feedback(t, lag, rate=1.0):
    """Of u' = -rate u(t - lag), with u = 1 until t = 0."""
    return sum((-rate) ** k * np.maximum(t - (k - 1) * lag, 0) ** k / factorial(k) for k in range(1, 100)) + 1


def hutchinson(count=4000, each=100):
    """Of u' = 0.9 u (1 - u(t - 2)) by Heun's method, while its cycle grows."""
    h, u = 2 / each, np.full(count + 2 * each, 0.9)
    for k in range(each, len(u) - 1):
        now = 0.9 * u[k] * (1 - u[k - each])
        u[k + 1] = u[k] + h / 2 * (now + 0.9 * (u[k] + h * now) * (1 - u[k + 1 - each]))
    return h * np.arange(0, count, 10), u[-count::10]


@pytest.fixture(scope="module")
def dead_time():
    problem = task(["tau*u_t = g*f(t - L) - u"], "u", forcing="f", constants=["tau", "g", "L"], held=["f"])
    return fit(problem, t=T, f=STEPS, u=noisy(lagged_response(7.3), 0.01))


@pytest.fixture(scope="module")
def population():
    t, u = hutchinson()
    return fit(task(["u_t = P(u, u(t - L))"], "u", constants=["L"]), t=t, u=noisy(u, 0.01))


@pytest.mark.parametrize("lag", [1.0, 0.37, 0.05])
def test_delayed_feedback_is_solved_as_the_method_of_steps_has_it(lag):
    t = np.linspace(0, 4, 41)
    model = kpde.fit(task([f"u_t = -u(t - {lag})"], "u", ["u = 1 at t = min"]))
    assert abs(model.solve(t=t)["u"] - negative_feedback(t, lag)).max() < 1e-7


def test_a_held_input_keeps_its_first_value_and_then_jumps_late():
    model = kpde.fit(task(["12*u_t = 2*f(t - 7.3) - u"], "u", forcing="f", held=["f"]))
    assert distance(model.solve(t=T, f=STEPS, u=1.0)["u"], lagged_response(7.3)) < 1e-8


def test_a_formula_keeps_its_first_value_too():
    t = np.linspace(0, 5, 26)
    found = kpde.fit(task(["u_t = f(t - 2)"], "u", ["u = 0 at t = min"], "f")).solve(t=t, f=np.cos)["u"]
    assert abs(found - np.minimum(t, 2) - np.sin(np.maximum(t - 2, 0))).max() < 1e-8


def test_a_jump_inside_an_element_keeps_its_integral_and_has_a_derivative():
    signal, edges = held_signal(np.array([0.0, 1.0]), np.array([1.0, 3.0])), np.array([0.0, 1.0, 2.5, 4.0])
    values, rates = delayed_input(signal, 0.6, edges, RADAU, 0, True)
    assert (values @ QUADRATURE) @ np.diff(edges) == pytest.approx(1.6 + 3 * 2.4)
    later, earlier = (delayed_input(signal, 0.6 + h, edges, RADAU, 0, False)[0] for h in (1e-6, -1e-6))
    assert np.allclose((later - earlier) / 2e-6, -rates, atol=1e-6)


def test_a_dead_time_is_found_without_a_guess(dead_time):
    table = dead_time.coefficients().set_index("name")
    assert abs(table["value"] - [12, 2, 7.3]).lt(4 * table["std"]).all()
    assert table["std"]["L"] < 0.1
    assert dead_time.verdict.grade == "good"


def test_the_doubt_of_a_lag_is_in_the_band(dead_time):
    """Just after a jump arrives, the lag's error times the new slope is most of the band."""
    std = dead_time.coefficients().set_index("name")["std"]["L"]
    band = dead_time.solve(t=T, f=STEPS, u=1.0)["u_std"]
    assert band[128] == pytest.approx(std * 2 * 1.8 / 12, rel=0.35)


def test_a_delay_is_printed_exported_and_saved(dead_time, tmp_path):
    line = str(dead_time).splitlines()[0]
    again = kpde.fit(task([line], "u", forcing="f", held=["f"]))
    assert distance(again.solve(t=T, f=STEPS, u=1.0)["u"], lagged_response(7.3)) < 5e-3
    assert r"f\left(t - 7." in dead_time.latex()
    (delayed,) = dead_time.sympy()[0].rhs.atoms(sympy.Function("f"))
    assert float(sympy.Symbol("t") - delayed.args[0]) == pytest.approx(terms(dead_time)["L"])
    dead_time.save(tmp_path / "model.npz")
    solves = (
        model.solve(t=T, f=STEPS, u=1.0)["u"]
        for model in (dead_time, kpde.load_model(tmp_path / "model.npz"))
    )
    assert np.array_equal(*solves)


def test_an_unknown_law_is_found_with_its_lag(population):
    assert terms(population) == pytest.approx({"u": 0.9, "u*u(t - L)": -0.9, "L": 2.0}, rel=0.01)


def test_first_readings_are_the_past_of_a_forecast(population):
    t, u = hutchinson()
    result = population.solve(t=t, u=first(u, 15))
    assert distance(result["u"], u) < 0.02
    assert np.mean(abs(result["u"] - u) < 3 * result["u_std"] + 1e-3) > 0.9
    assert distance(population.solve(t=t, u=u[0])["u"], u) > 0.1


def test_a_known_start_has_a_constant_past():
    t = np.linspace(0, 6, 60)
    problem = task(["u_t = -k*u(t - L)"], "u", ["u = 1 at t = min"], constants=["k", "L"])
    model = fit(problem, t=t, u=negative_feedback(t, 1.3, 0.8))
    assert terms(model) == pytest.approx({"k": 0.8, "L": 1.3}, rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"equations": ["u_t = f(t + 1)"]}, "with a delay as in"),
        ({"equations": ["u_t = f(t - u)"]}, "cannot read the delay"),
        ({"equations": ["u_t = -u_t(t - 1) + f"]}, "higher derivative"),
        ({"conditions": ["u = f(t - 1) at t = min"]}, "condition cannot hold a delay"),
        ({"conditions": ["u = 0 at t = max"]}, "evolve from a start"),
        ({"equations": ["u_t = f(t - L)"], "constants": {"L": -1}}, "cannot be negative"),
        ({"axes": {"x": [0, 1], "t": "data"}, "solution": {"u": ["x", "t"]}}, "only an ordinary"),
    ],
)
def test_a_delay_elsewhere_is_refused(changes, message):
    plain = task(["u_t = f(t - 1)"], "u", forcing="f").as_dict()
    with pytest.raises(kpde.InputError, match=message):
        kpde.parse_problem(plain | changes)


@pytest.mark.parametrize(("lag", "constants"), [("90", {}), ("L", {"L": [90, 200]})])
def test_a_lag_that_outlasts_the_run_is_refused(lag, constants):
    t, u = hutchinson()
    problem = task([f"u_t = r*u*(1 - u(t - {lag}))"], "u", constants={"r": None} | constants)
    with pytest.raises(kpde.InputError, match=r"reaches back 90 or more, and the longest run lasts 79\.8"):
        fit(problem, t=t, u=u)


def test_a_lag_that_leaves_a_few_readings_to_the_equation_is_doubted():
    t, u = hutchinson()
    model = fit(
        task(["u_t = r*u*(1 - u(t - 19.3))"], "u", constants=["r"]), t=t[:100], u=noisy(u, 0.01)[:100]
    )
    assert model.verdict.grade != "good" and "97 of them are the readings of the first lag" in str(
        model.verdict
    )


def test_a_lag_may_be_set_to_zero_and_no_less(dead_time):
    at_once = dead_time.with_constants(tau=12, g=2, L=0).solve(t=T, f=STEPS, u=1.0)["u"]
    assert distance(at_once, lagged_response(0)) < 1e-4
    with pytest.raises(kpde.InputError, match="L is a delay, and cannot be negative"):
        dead_time.with_constants(L=-1)


def test_the_lag_of_a_periodic_record_is_that_of_the_shortest_law_and_not_a_period_longer():
    """Hutchinson's equation. Its likelihood leaves out the readings of the unknown past."""
    step, behind, u = 0.02, 185, np.full(5000, 3.0)
    for k in range(behind, len(u) - 1):
        u[k + 1] = u[k] * np.exp(step * 0.5 * (1 - (u[k - behind] + u[k + 1 - behind]) / 20))
    u, t = u[1500::15], step * np.arange(0, 3500, 15)
    model = fit(task(["u_t = P(u, u(t - L))"], "u", constants=["L"]), t=t, u=noisy(u, 0.02))
    table = model.coefficients().set_index("name")
    assert table.loc["L", "value"] == pytest.approx(3.7, rel=0.01)
    assert len(table) == 3
    assert f"from {np.count_nonzero(t >= table.loc['L', 'value'])} readings and 5 parameters" in str(model)
