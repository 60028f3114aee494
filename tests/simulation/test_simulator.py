"""The simulator against closed forms, SciPy and finite differences."""

from itertools import pairwise
from math import factorial

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from simulated import ode, solved

from kpde import parallel
from kpde.law import Dictionary, Factor, Flux, Law, Part, Product, Term, constant_parts
from kpde.problem.expression import FUNCTIONS, evaluate, parse
from kpde.simulation import simulate as simulating
from kpde.simulation.events import Jump
from kpde.simulation.runs import Course, Courses
from kpde.simulation.simulate import Accuracy, simulate
from kpde.simulation.tape import program_for
from kpde.smoothing.signals import held_signal, spline_signal

T = np.linspace(0, 6, 25)
STEPS = held_signal(np.array([0, 1.3, 2.9, 4.1]), np.array([0.5, 2, -1, 1.0]))
WAVE = spline_signal(np.linspace(0, 6, 200), np.sin(2 * np.linspace(0, 6, 200)), 7)


@pytest.mark.parametrize(
    ("equations", "fields", "tolerances", "order"),
    [
        (["u_tt = -u"], "u", (1e-5, 1e-8), 5),
        (["u_tt = -w", "w + w^3 = u + u^3"], "uw", (1e-3, 2e-5), 4),
        (["u_tt = -w", "w + w^3 = u + u^3"], "uw", (1e-6, 1e-10), 6),
    ],
    ids=["Dormand-Prince", "Radau with 3 stages", "Radau with 5 stages"],
)
def test_the_error_falls_with_the_steps_at_the_methods_order(equations, fields, tolerances, order):
    """Between its nodes, Radau's polynomial is of one order more than it has stages."""
    t, problem = np.linspace(0, 40, 2001), ode(equations, fields, ["u = 1", "u_t = 0"])
    runs = [solved(problem, t, tolerance=tolerance) for tolerance in tolerances]
    errors = [abs(run.values[0, :, 0] - np.cos(t)).max() for run in runs]
    measured = np.log(errors[0] / errors[1]) / np.log(runs[1].steps[0] / runs[0].steps[0])
    assert order - 0.5 < measured < order + 1.5
    assert errors[1] < 30 * tolerances[1]


STIFF = {
    "Robertson": (
        ["1e4*y*z - 0.04*x", "0.04*x - 1e4*y*z - 3e7*y*y", "3e7*y*y"],
        [1, 0, 0],
        np.r_[0, np.logspace(-5, 6, 45)],
    ),
    "van der Pol": (["y", "1000*(1 - x*x)*y - x"], [2, 0], np.linspace(0, 2000, 21)),
    "Oregonator": (
        ["77.27*(y + x*(1 - 8.375e-6*x - y))", "(z - (1 + x)*y)/77.27", "0.161*(x - z)"],
        [1, 2, 3],
        np.linspace(0, 360, 13),
    ),
    "Prothero-Robinson": (["cos(t) - 1e7*(x - sin(t))"], [1], np.linspace(0, 10, 101)),
}


@pytest.mark.parametrize("name", STIFF)
def test_stiff_problems_agree_with_scipys_radau_in_few_steps(name):
    rates, start, t = STIFF[name]
    fields = "xyz"[: len(rates)]
    problem = ode(
        [f"{n}_t = {rate}" for n, rate in zip(fields, rates)],
        fields,
        [f"{n} = {v}" for n, v in zip(fields, start)],
    )
    code = compile(f"[{', '.join(rates)}]", "", "eval")

    def slopes(time, state):
        return eval(code, {"t": time, "sin": np.sin, "cos": np.cos} | dict(zip(fields, state)))

    # SciPy's own interpolation is not controlled on a stiff component, so it stops at each time.
    reference = [np.array(start, float)]
    for span in pairwise(t):
        reference.append(solve_ivp(slopes, span, reference[-1], "Radau", rtol=1e-8, atol=1e-14).y[:, -1])
    found = solved(problem, t, tolerance=1e-8)
    assert found.values[0] == pytest.approx(np.array(reference), rel=1e-5, abs=1e-12)
    assert found.steps[0] < 30_000


DOSES = [Jump(time, 0, {"f": amount}) for time, amount in ((0.0, 1.0), (2.2, 0.5), (2.2, 0.25))]
SYSTEMS = {
    "nonlinear": (["u_t = a*u*(1 - u/b) - u*v", "v_t = u*v - v^b"], "uv", ["u = data", "v = a"], {}),
    "stiff": (["u_t = 1e5*a*(v^2 - u)", "v_t = -b*u"], "uv", ["u = data", "v = 1"], {}),
    "of the second order": (["a*u_tt + sin(u) + u_t/b = f"], "u", ["u = data", "u_t = 0"], {"f": WAVE}),
    "implicit": (["u_t + a*u_t^3 = b - u"], "u", ["u = data"], {}),
    "a mass matrix": (["2*u_t + a*v_t = -u", "a*u_t + 3*v_t = b*u - v"], "uv", ["u = data", "v = 0"], {}),
    "an output": (["u_t = a*f - u", "v = b*u*f"], "uv", ["u = data"], {"f": STEPS}),
    "a late step": (["u_t = b*f(t - a)^2 - u"], "u", ["u = data"], {"f": STEPS}),
    "a late step, implicit": (["u_t + u_t^3 = b*f(t - a) - u"], "u", ["u = data"], {"f": STEPS}),
    "a late wave": (["u_t = b*f(t - a) - u"], "u", ["u = data"], {"f": WAVE}),
    "feedback": (["u_t = b*u*(1 - u(t - a))"], "u", ["u = data"], {}),
    "stiff feedback": (["u_t = 1e4*(v - u)", "v_t = -u(t - a)/b"], "uv", ["u = data", "v = 1"], {}),
    "a late rate": (["u_tt = -u - u_t(t - a)/b"], "u", ["u = data", "u_t = 1"], {}),
    "a kink": (["u_t = a*max(b - u, 0) + 0.3"], "u", ["u = data"], {}),
    "a steady start": (["u_t = a + f - b*u^2", "v_t = u - v"], "uv", ["u_t = 0", "v = data"], {"f": STEPS}),
    "a steady start, with feedback": (
        ["u_t = f - b*u(t - a)^2", "v_t = u"],
        "uv",
        ["u_t = 0", "v = data"],
        {"f": STEPS},
    ),
    "events": (["u_t = -a*u"], "u", ["u = data"], {"f": STEPS}),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_sensitivities_are_the_central_differences(name):
    equations, fields, conditions, signals = SYSTEMS[name]
    events = {"events": ["u += f*(b + u^2)"]} if name == "events" else {}
    problem = ode(equations, fields, conditions, list(signals), constants=["a", "b"], **events)
    run = {"signals": signals, "jumps": DOSES if events else ()}

    def at(point, **more):
        return solved(problem, T, dict(zip("ab", point)), point[2:], 1e-11, **run, **more)

    point = np.array([0.77, 1.9, 0.4])
    differences = [(at(point + step).values - at(point - step).values) / 2e-4 for step in 1e-4 * np.eye(3)]
    expected = np.stack(differences, axis=-1)
    assert at(point, sensitivities=True).sensitivities == pytest.approx(
        expected, abs=2e-5 * abs(expected).max()
    )


@pytest.mark.parametrize(
    "text", [*(f"{name}(t/7 + 0.1)" for name in FUNCTIONS), "max(t, 2)", "min(t, 2)", "t^1.5", "t^5"]
)
def test_each_function_and_its_derivative_are_numpys(text):
    problem = ode(["u_t = 0*u", f"y = {text}", f"z = diff({text}, t)"], "uyz", ["u = 0"])
    t = T + 0.01
    _, values, slopes = solved(problem, t).values[0].T
    assert values == pytest.approx(evaluate(parse(text), {"t": t}), rel=1e-13)
    ahead, behind = (evaluate(parse(text), {"t": t + step}) for step in (1e-6, -1e-6))
    assert slopes == pytest.approx((ahead - behind) / 2e-6, rel=1e-6, abs=1e-8)


_INDEX = np.array([[0, 0, 0], [1, 0, 0], [4, 1, 0], [2, 3, 1]])
BLOCKS = {
    **{
        kind: Product((Factor(kind, 0.2, 1.5, 0.8),) * 3, _INDEX)
        for kind in ("power", "chebyshev", "gaussian")
    },
    "dictionary": Dictionary((parse("_0*_1"), parse("sin(_2)"))),
    "term": Term(parse("_1/(_p1 + exp(_p2*_0))"), 2),
    "flux": Flux(Product((Factor("chebyshev", 3, 3.5),) * 3, _INDEX * [1, 0, 0]), (2,), ((0, 1),), 2.0),
}


@pytest.mark.parametrize("name", BLOCKS)
def test_each_kind_of_block_is_on_the_tape_as_the_law_has_it(name):
    block, problem = BLOCKS[name], ode(["u_t = 0.3", "v_t = -v", "y = P(t, u, v)"], "uvy", ["u = 0", "v = 1"])
    part = Part("P", block, np.linspace(0.5, 1.5, block.size), np.full(block.size, np.inf))
    found, arguments = solved(problem, T, parts=[part], sensitivities=True), [T, 0.3 * T, np.exp(-T)]
    assert found.values[0, :, 2] == pytest.approx(Law((part,)).evaluate("P", arguments)[0], abs=1e-8)
    assert found.sensitivities[0, :, 2] == pytest.approx(Law((part,)).features("P", arguments), abs=1e-8)
    assert found.arguments["P"] == pytest.approx(np.array(arguments), abs=1e-8)


def test_a_term_at_zero_need_not_be_finite():
    part = Part("P", Dictionary((parse("_0"), parse("log(_0 - 2)"))), np.array([-1.0, 0]), np.full(2, np.inf))
    found = solved(ode(["u_t = P(u)"], "u", ["u = 1"]), T, parts=[part], sensitivities=True)
    assert found.values.ravel() == pytest.approx(np.exp(-T), abs=1e-8)
    assert found.sensitivities[..., 0].ravel() == pytest.approx(T * np.exp(-T), abs=1e-7)


def test_an_equation_may_hold_a_higher_derivative_than_a_fields_own():
    problem = ode(["u_t = -2*u", "y = u_tt + f_t", "z = y_t"], "uyz", ["u = 1"], "f")
    _, y, z = solved(problem, T, signals={"f": WAVE}).values[0, :-1].T
    assert y == pytest.approx((4 * np.exp(-2 * T) + 2 * np.cos(2 * T))[:-1], abs=1e-7)
    assert z == pytest.approx((-8 * np.exp(-2 * T) - 4 * np.sin(2 * T))[:-1], abs=1e-6)


def test_a_singular_point_at_the_start_is_kept_clear_of():
    """Lane and Emden's equation of index 1."""
    found = solved(ode(["u_tt + 2*u_t/t + u = 0"], "u", ["u = 1", "u_t = 0"]), T)
    assert found.values.ravel() == pytest.approx(np.sinc(T / np.pi), abs=1e-8)


@pytest.mark.parametrize("lag", [1e-5, 40.0])
def test_a_lag_may_be_far_shorter_than_a_step_or_span_thousands(lag):
    """The solution is sin 20t, whose past the start alone does not give."""
    t = np.linspace(0, 100 if lag > 1 else 1, 50)
    problem = ode([f"u_t = 20*cos(20*t) - u(t - {lag}) + sin(20*max(t - {lag}, 0))"], "u", ["u = 0"])
    found = solved(problem, t)
    assert found.values.ravel() == pytest.approx(np.sin(20 * t), abs=1e-6)
    assert lag > 1 or found.steps[0] < 2000


@pytest.mark.parametrize(("size", "pace"), [(1, 1), (1e-15, 1e6), (1e20, 1e-9)])
def test_a_long_chain_that_sets_out_from_rest_is_as_exact_in_any_units(size, pace):
    names = [f"u{k}" for k in range(9)]
    equations = [f"{name}_t = ({before} - {name})/{pace}" for before, name in zip(["f", *names], names)]
    switch = held_signal(np.array([0.0, pace]), np.array([0.0, size]))
    found = solved(ode(equations, names, [f"{n} = 0" for n in names], "f"), pace * T, signals={"f": switch})
    since = np.maximum(T - 1, 0)
    expected = 1 - np.exp(-since) * sum(since**k / factorial(k) for k in range(9))
    assert found.values[0, :, -1] / size == pytest.approx(expected, rel=1e-7, abs=1e-14)


def test_growth_and_decay_keep_their_relative_accuracy():
    found = solved(ode(["u_t = 6*u", "v_t = -3*v"], "uv", ["u = 1e-30", "v = 1"]), T)
    assert np.log(found.values[0]) == pytest.approx(np.transpose([6 * T + np.log(1e-30), -3 * T]), abs=1e-6)


def test_a_field_that_is_only_rounding_does_not_stall_a_solve():
    problem = ode(["u_t = -0.3*u", "v_t = -0.1*v - 0.2*v", "w_t = u - v"], "uvw", ["u = 1", "v = 1", "w = 0"])
    found = solved(problem, T)
    assert abs(found.values[0, :, 2]).max() < 1e-13 and found.steps[0] < 5000


@pytest.mark.parametrize(
    ("rate", "steady"), [("u*(1 - u/50)", 50), ("-3 - u", -3), ("-u", 0), ("u - 4", 4), ("1e-12 - u^2", 1e-6)]
)
def test_a_steady_start_is_the_stable_one_or_else_the_only_one(rate, steady):
    found = solved(ode([f"u_t = {rate}"], "u", ["u_t = 0"]), T)
    assert found.values.ravel() == pytest.approx(steady, rel=1e-8, abs=1e-14)


def test_a_conserved_sum_completes_a_steady_start():
    problem = ode(["u_t = 3*v - u", "v_t = u - 3*v"], "uv", ["u_t = 0", "u + v = 8"])
    assert solved(problem, T).values[0, -1] == pytest.approx([6, 2])


def test_a_lane_does_not_depend_on_the_threads_or_on_the_other_lanes(monkeypatch):
    problem = ode(["u_t = a*u(t - 0.7)^2 - 300*u + 200"], "u", ["u = 1"], constants=["a"])
    program, runs = program_for(problem, Law(constant_parts({"a": 1}))), Courses([Course(0, 6, T)])
    values = np.random.default_rng(0).uniform(0, 400, (30, 1))
    monkeypatch.setattr(simulating, "_WORTH_THREADS", 0)

    def found(threads, rows):
        monkeypatch.setattr(parallel, "threads", lambda: threads)
        return simulate(
            program, runs, rows, Accuracy(1e-6), lanes=np.zeros(len(rows), int), sensitivities=True
        )

    one, many, backwards = found(1, values), found(4, values), found(1, values[::-1])
    np.testing.assert_array_equal(one.sensitivities, many.sensitivities)
    np.testing.assert_array_equal(one.sensitivities, backwards.sensitivities[::-1])


def test_laws_that_differ_only_in_their_numbers_share_a_tape():
    first, second = (
        program_for(ode(["u_t = -k*u"], "u", ["u = 1"], constants={"k": k}), Law(constant_parts({"k": k})))
        for k in (1.0, 2.0)
    )
    assert first is second


def test_a_tank_runs_empty_and_stays_so():
    found = solved(ode(["u_t = -sqrt(u)"], "u", ["u = 1"]), T)
    assert found.values.ravel() == pytest.approx(np.maximum(1 - T / 2, 0) ** 2, abs=1e-8)


def test_an_algebraic_variable_is_found_within_its_functions_domain():
    found = solved(ode(["u_t = -u", "log(y) + y = -20*u"], "uy", ["u = 1"]), T)
    y = found.values[0, :, 1]
    assert np.log(y) + y == pytest.approx(-20 * np.exp(-T), abs=1e-7)


def test_a_pendulum_in_cartesian_coordinates_swings_past_the_level():
    """Its index is 3. The angle is from the top."""
    problem = ode(["x_tt = -l*x", "y_tt = -l*y - 1", "x^2 + y^2 = 1"], "xyl", ["x = 0.6", "x_t = 0"])
    angle = solve_ivp(
        lambda _, a: [a[1], np.sin(a[0])], (0, 6), [np.arcsin(0.6), 0], "DOP853", T, rtol=1e-11
    ).y[0]
    x, y, _ = solved(problem, T).values[0].T
    assert x == pytest.approx(np.sin(angle), abs=1e-5) and y == pytest.approx(np.cos(angle), abs=1e-5)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-7])
@pytest.mark.parametrize("rate", [0.003, 0.05, 2.0])
def test_a_densely_held_input_is_followed_to_the_tolerance_at_any_rate(rate, tolerance):
    """The slow rates are solved by Heun's method. The exact solution is a recursion."""
    t, inputs = np.arange(1000.0), 1 + np.random.default_rng(0).uniform(size=1000)
    problem = ode(["u_t = k*(f - u)"], "u", ["u = 1"], "f", held=["f"], constants=["k"])

    def exact(k):
        u = np.ones(1000)
        for j in range(999):
            u[j + 1] = inputs[j] + (u[j] - inputs[j]) * np.exp(-k)
        return u

    signals = {"f": held_signal(t, inputs)}
    found = solved(problem, t, {"k": rate}, tolerance=tolerance, sensitivities=True, signals=signals)
    slopes = (exact(rate * 1.0001) - exact(rate * 0.9999)) / (0.0002 * rate)
    assert abs(found.values[0, :, 0] - exact(rate)).max() < 3 * tolerance
    assert abs(found.sensitivities[0, :, 0, 0] - slopes).max() < 300 * tolerance * abs(slopes).max()
