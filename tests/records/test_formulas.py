"""From one record to its formula."""

import numpy as np
import pytest
from recorded import distance, first, fit, integrate, noisy, system, task, terms

import kpde

SPRING = ["u = 0 at t = min", "u_t = 0 at t = min"]


@pytest.mark.parametrize(
    ("law", "start", "end"),
    [
        (lambda u: 0.8 * u**0.67 - 0.3 * u, 0.3, 25),
        (lambda u: 4 * u * np.exp(-0.6 * u) - 0.9 * u, 0.05, 8),
        (lambda u: -0.6 * u * np.log(u / 5), 0.2, 10),
        (lambda u: 0.1 - 1.3 * u / (0.7 + u), 6, 10),
        (lambda u: 1.4 - np.sin(u), 0, 12),
    ],
    ids=["power", "exponential", "logarithm", "saturation", "sine"],
)
def test_a_formula_holds_far_beyond_its_data(law, start, end):
    t = np.linspace(0, end, 100)
    (u,) = integrate(lambda _, y: law(y), [start], t)
    far = np.linspace(0.01, 10 * u.max(), 200)
    assert distance(fit(system("u"), t=t, u=u).evaluate("P0", far[:, None]), law(far)) < 1e-6


def test_a_product_of_three_functions_is_composed():
    t = np.linspace(0, 12, 150)
    u, v = integrate(lambda _, y: [0.7, np.cos(y[0]) * (1 + 2 * np.sin(y[1]) ** 2)], [0, 0.3], t)
    points = np.random.default_rng(0).uniform(-9, 9, (100, 2))
    true = np.cos(points[:, 0]) * (1 + 2 * np.sin(points[:, 1]) ** 2)
    model = fit(task(["u_t = 0.7", "v_t = P(u, v)"], "uv"), t=t, u=u, v=v)
    assert distance(model.evaluate("P", points), true) < 1e-6


def test_chaos_with_noise_gaps_and_spikes():
    def rates(_, s):
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    t = np.sort(np.random.default_rng(0).uniform(0, 4, 200))
    x, y, z = noisy(integrate(rates, [-6, -7, 24], t), 0.01)
    x[50:58], y[100], z[150] = np.nan, 90, -9999
    model = fit(system("xyz"), t=t, x=x, y=y, z=z)
    assert terms(model, "P1") == pytest.approx({"x": 28, "y": -1, "x*z": -1}, rel=0.06)
    assert terms(model, "P2") == pytest.approx({"z": -8 / 3, "x*y": 1}, rel=0.01)
    assert any("outlier of y" in note for note in model.notes)


def test_a_gap_of_most_of_a_cycle():
    t = np.linspace(0, 20, 200)
    x, y = noisy(integrate(lambda _, s: [s[0] * (1 - s[1] / 2), s[1] * (0.3 * s[0] - 0.8)], [5, 1], t), 0.03)
    seen = (t < 5) | (t > 10)
    model = fit(system("xy"), t=t[seen], x=x[seen], y=y[seen])
    assert terms(model, "P1") == pytest.approx({"y": -0.8, "x*y": 0.3}, rel=0.03)
    assert model.verdict.grade == "good"


def test_readings_too_sparse_to_smooth():
    """Without the start from a full polynomial, this gives a linear law."""
    t = np.linspace(0, 50, 40)
    u = integrate(lambda t, y: [y[1], 3 * y[0] - 3 * y[0] ** 3 - 0.2 * y[1] + np.cos(1.7 * t)], [0, 0], t)[0]
    model = fit(task(["u_tt = P(u, u_t) + cos(1.7*t)"], "u", SPRING), t=t, u=u)
    assert terms(model) == pytest.approx({"u": 3, "u_t": -0.2, "u**3": -3}, rel=1e-5)


def test_a_switched_input_gives_the_plain_law():
    t, f = np.arange(300) / 10, np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], 30), 10)
    y = np.r_[0, np.convolve(f, 2 * (1 - np.exp(-0.05)) * np.exp(-t / 2))[:299]]
    assert terms(fit(system("y", "f"), t=t, y=noisy(y, 0.01), f=f)) == pytest.approx(
        {"y": -0.5, "f": 1}, rel=0.01
    )


def test_a_users_term_is_taken_and_a_forbidden_family_is_not():
    t = np.linspace(0, 6, 80)
    (u,) = integrate(lambda _, y: -np.arctan(3 * y), [4], t)
    own = fit(system("u"), {"learner": kpde.Auto(terms=["arctan(c1*u)"])}, t=t, u=u)
    assert own.evaluate("P0", [[-50.0]]) == pytest.approx([np.arctan(150)], rel=1e-6)
    (u,) = noisy(integrate(lambda _, y: 1.4 - np.sin(y), [0], t), 0.003)
    assert "sin(u)" in terms(fit(system("u"), t=t, u=u))
    without = terms(fit(system("u"), {"learner": kpde.Auto(forbid=["trig", "kernel"])}, t=t, u=u))
    assert not any("sin" in term or "cos" in term for term in without)


def test_a_kernel_term_takes_what_no_formula_explains():
    def law(u):
        return -1 - np.sin(3 * np.tanh(u) + u * u) / 2

    t = np.linspace(0, 5, 100)
    (u,) = integrate(lambda _, y: law(y), [2.5], t)
    model = fit(system("u"), t=t, u=u)
    assert "ARD(u)" in str(model)
    assert distance(model.evaluate("P0", u[:, None]), law(u)) < 1e-4


def test_a_wrong_start_is_named_and_leaves_the_law_right():
    t = np.linspace(0, 10, 81)
    u = integrate(lambda t, y: [y[1], 3 * np.sin(t) - 0.4 * y[1] - 2 * y[0] - y[0] ** 3], [0, 0.1], t)[0]
    model = fit(task(["u_tt + P(u, u_t) = 3*sin(t)"], "u", SPRING), t=t, u=u)
    assert terms(model) == pytest.approx({"u": 2, "u_t": 0.4, "u**3": 1}, rel=1e-6)
    assert "condition" in model.verdict.causes


def test_states_stay_with_the_readings_when_no_law_follows_them():
    t = np.linspace(0, 20, 60)
    model = fit(system("u"), {"learner": kpde.Auto(ard=False, degree=2)}, t=t, u=np.cos(t))
    assert "no_solution" in model.verdict.causes


@pytest.mark.parametrize("learner", [kpde.ARD(), kpde.Poly()], ids=["ard", "poly"])
def test_the_papers_learners_take_a_long_record(learner):
    def run(rate):
        return integrate(lambda t, y: [y[1], np.sin(rate * t) * t / 9 - y[1] - y[0] - y[0] ** 3], [0, 0], t)[
            0
        ]

    t = np.linspace(0, 30, 400)
    problem = task(["u_tt = P(u, u_t) + f"], "u", SPRING, "f")
    model = fit(problem, {"learner": learner}, t=t, u=noisy(run(1), 0.001), f=np.sin(t) * t / 9)
    assert 5e-4 < model.held_out_error < 1e-2
    forecast = model.solve(t=t[:250], f=(np.sin(1.2 * t) * t / 9)[:250], u=first(t[:250]))
    assert distance(forecast["u"], run(1.2)[:250]) < 1e-2


def test_records_too_large_for_memory_are_refused(monkeypatch):
    monkeypatch.setattr("kpde.fitting.memory.available", lambda: 5.1e8)
    t = np.linspace(0, 2000, 20_000)
    with pytest.raises(kpde.InputError, match="GiB"):
        fit(system("uv"), t=t, u=np.sin(t), v=np.cos(t))


def test_a_function_that_multiplies_the_highest_derivative():
    t = np.linspace(0, 6, 60)
    model = fit(task(["P(u)*u_t = f"], "u", forcing="f"), t=t, u=np.sin(t), f=(2 + np.sin(t)) * np.cos(t))
    assert model.evaluate("P", [[-1.0], [1.0]]) == pytest.approx([1, 3], rel=1e-3)


def test_a_step_response_cannot_fix_a_function_of_every_derivative():
    t = np.linspace(0, 6, 60)
    with pytest.raises(kpde.InputError, match="outside"):
        fit(task(["P(u, u_t) = f"], "u", forcing="f"), t=t, u=1 - np.exp(-t), f=np.ones(60))
    assert terms(fit(system("u", "f"), t=t, u=1 - np.exp(-t), f=np.ones(60)))["u"] == pytest.approx(-1)


def test_a_derivative_written_as_a_quotient_gets_its_spelling():
    with pytest.raises(kpde.InputError, match="Write derivatives as u_t, u_tt"):
        task(["du/dt = P(u)"], "u")
