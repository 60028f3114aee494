"""Laws from one recording of a field, against the equations that made the recordings."""

import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from evolving import distance, evolving, first, noisy, on_circle, terms
from numpy import cos, exp, pi, sin

import kpde
from kpde.fitting import first_law, memory
from kpde.fitting.transcriptions.shooting import objective
from kpde.fitting.transcriptions.smoothed import weak
from kpde.runner.inputs import pairs_of, problem_of
from kpde.runner.settings import compose, settings_of

X, T = np.arange(64) * pi / 32, np.linspace(0, 3, 41)
ROUND = ["periodic in x", "u = data at t = min"]
UNKNOWN = "u_t = P(u, u_x, u_xx)"
RECORDS = {
    "burgers": (lambda u, d, t: 0.2 * d(u, 2) - u * d(u, 1), sin(X) + 0.6 * cos(2 * X) + 0.3),
    "allen_cahn": (lambda u, d, t: 0.05 * d(u, 2) + u - u**3, 0.3 * sin(X) + 0.2 * cos(3 * X)),
    "porous": (lambda u, d, t: 0.1 * u * d(u, 2) + 0.5 * u - 0.3 * u**2, 1 + 0.5 * sin(X) + 0.4 * cos(4 * X)),
    "uptake": (
        lambda u, d, t: 0.05 * d(u, 2) - u / (0.3 + u),
        0.2 + 3 * exp(2 * cos(X) - 2) + 0.1 * cos(3 * X),
    ),
    "sine_gordon": (
        lambda u, d, t: [u[1], 0.5 * d(u[0], 2) - 2 * sin(u[0])],
        [5 * exp(cos(X) - 1), sin(2 * X)],
    ),
    "current": (lambda u, d, t: 0.05 * d(u, 2) - exp(0.7 * sin(X)) * d(u, 1), exp(cos(X)) + sin(2 * X)),
    "driven": (lambda u, d, t: 0.1 * d(u, 2) - u**2 + 1 + sin(2 * X - 3 * t), 1 + 0.8 * cos(X)),
}
BURGERS = {"u_xx": 0.2, "u*u_x": -1}


@cache
def record(name):
    return on_circle(*RECORDS[name], 2 * pi, T)[0]


def fitted(u, equation=UNKNOWN, conditions=ROUND, x=X, t=T, more=None, **settings):
    end = x[-1] + (x[1] - x[0]) * ("periodic in x" in conditions)
    task = evolving([equation], conditions, {"x": [float(x[0]), float(end)], "t": "data"}, **(more or {}))
    return kpde.fit(task, kpde.make_pairs(task, x=x, t=t, u=u), **settings)


def test_a_clean_record_gives_the_law_and_a_forecast():
    u = record("burgers")
    model = fitted(u[:, :21], t=T[:21])
    assert terms(model) == pytest.approx(BURGERS, rel=1e-5) and not model.warnings
    assert distance(model.solve(x=X, t=T[20:], u=first(u[:, 20:]))["u"], u[:, 20:]) < 1e-5


def test_refinement_meets_the_truth_within_its_standard_errors():
    table = fitted(noisy(record("burgers"), 0.2)).coefficients().set_index("term")
    assert set(table.index) == set(BURGERS) and (table["std"] < 0.03 * abs(table["value"])).all()
    assert all(abs(table["value"][term] - true) < 3 * table["std"][term] for term, true in BURGERS.items())


def test_the_noise_leaves_no_bias_in_a_cubic_term():
    model = fitted(noisy(record("allen_cahn"), 0.1), refine=False)
    assert terms(model) == pytest.approx({"u": 1, "u_xx": 0.05, "u**3": -1}, rel=0.1)


@pytest.mark.parametrize("length, time, size", [(1e3, 1e-3, 1e-3), (1e-3, 1e3, 1e3)])
def test_units_and_origins_change_nothing(length, time, size):
    u = noisy(record("burgers"), 0.05)
    usual = terms(fitted(u, refine=False))
    model = fitted(size * u, x=length * (X + 50), t=time * (T + 2000), refine=False)
    scaled = {"u_xx": usual["u_xx"] * length**2 / time, "u*u_x": usual["u*u_x"] * length / time / size}
    assert terms(model) == pytest.approx(scaled, rel=1e-3)


def test_two_functions_in_a_line_that_is_not_in_divergence_form():
    table = fitted(noisy(record("porous"), 0.01), "u_t = D(u)*u_xx + R(u)").coefficients()
    found = {(name, term): value for name, term, value in table[["name", "term", "value"]].to_numpy()}
    assert found == pytest.approx({("D", "u"): 0.1, ("R", "u"): 0.5, ("R", "u**2"): -0.3}, rel=0.01)


@pytest.mark.parametrize("size", [1, 1e-3])
def test_named_constants_that_do_not_enter_linearly(size):
    more = {"constants": dict.fromkeys("dak")}
    model = fitted(size * noisy(record("uptake"), 0.01), "u_t = d*u_xx - a*u/(k + u)", more=more)
    assert terms(model) == pytest.approx({"d": 0.05, "a": size, "k": 0.3 * size}, rel=0.03)


def test_a_formula_with_an_inner_constant_holds_far_beyond_its_data():
    points = np.array([[30.0, 1.0, 0.0], [0.0, 0.0, 1.0]])
    assert fitted(noisy(record("uptake"), 0.002)).evaluate("P", points) == pytest.approx(
        [-30 / 30.3, 0.05], rel=0.02
    )


def test_a_sine_in_a_wave_equation_is_found_unless_it_is_forbidden():
    given = noisy(record("sine_gordon"), 0.02), "u_tt = P(u, u_t, u_xx)", [*ROUND, "u_t = data at t = min"]
    assert terms(fitted(*given)) == pytest.approx({"u_xx": 0.5, "sin(u)": -2}, rel=0.01)
    without = fitted(*given, learner=kpde.Auto(forbid=["trig"]), refine=False)
    assert not any("sin" in term or "cos" in term for term in terms(without))


def test_a_users_own_term_is_on_offer():
    learner = kpde.Auto(terms=["u/(0.3 + u)"], ard=False)
    found = terms(fitted(noisy(record("uptake"), 0.01), learner=learner, refine=False))
    assert sorted(found.values()) == pytest.approx([-1, 0.05], rel=0.05)


def test_a_coefficient_that_varies_in_space():
    model = fitted(noisy(record("current"), 0.003), "u_t = P(x, u, u_x, u_xx)", refine=False)
    points = np.column_stack([X[4:-4], 1 + 0 * X[4:-4], 1 + 0 * X[4:-4], 0 * X[4:-4]])
    assert distance(model.evaluate("P", points), -exp(0.7 * sin(X[4:-4]))) < 0.02


def test_sampled_forcing():
    task = evolving([f"{UNKNOWN} + f"], ROUND, {"x": [0, 2 * pi], "t": "data"}, forcing={"f": ["x", "t"]})
    pairs = kpde.make_pairs(
        task, x=X, t=T, u=noisy(record("driven"), 0.01), f=1 + sin(2 * X[:, None] - 3 * T)
    )
    assert terms(kpde.fit(task, pairs)) == pytest.approx({"u_xx": 0.1, "u**2": -1}, rel=0.01)


@pytest.mark.parametrize(
    "learner", [kpde.ARD(), kpde.Poly(), kpde.SINDy({"P": ["u", "u_x", "u_xx", "u**2", "u*u_x", "u*u_xx"]})]
)
def test_every_learner_takes_weak_rows(learner):
    u = record("burgers")
    model = fitted(noisy(u, 0.01), learner=learner)
    du, ddu = (np.fft.irfft((1j * np.arange(33)) ** k * np.fft.rfft(u[:, 20])) for k in (1, 2))
    assert "weak form" in model.hyperparameters
    assert distance(model.evaluate("P", np.c_[u[:, 20], du, ddu]), 0.2 * ddu - u[:, 20] * du) < 0.03


def test_gaps_and_fill_values_at_the_edges():
    u = noisy(record("burgers"), 0.02)
    u[np.random.default_rng(1).uniform(size=u.shape) < 0.03] = np.nan
    u[20:22, 0] = u[0, -1] = -9999
    model = fitted(u)
    assert terms(model) == pytest.approx(BURGERS, rel=0.01) and not model.warnings


def test_many_readings_each_at_a_place_and_time_of_its_own():
    x, t = np.random.default_rng(0).uniform(0, [[2 * pi], [3]], (2, 4000))
    u = sum(exp(-0.02 * k * k * t) * sin(k * (x - 0.7 * t)) for k in (1, 3, 6))
    task = evolving([UNKNOWN], ROUND, {"x": [0, 2 * pi], "t": [0, 3]})
    model = kpde.fit(task, kpde.load_pairs(pd.DataFrame({"x": x, "t": t, "u": noisy(u, 0.03)}), task))
    assert terms(model) == pytest.approx({"u_x": -0.7, "u_xx": 0.02}, rel=0.01) and not model.warnings


def test_five_profiles_between_walls():
    x, t = np.linspace(0, pi, 37), np.linspace(0, 4, 5)
    start = 0.05 + 0.6 * exp(3 * cos(np.arange(72) * pi / 36) - 3)
    u = on_circle(lambda u, d, t: 0.05 * d(u, 2) + u - u**2, start, 2 * pi, t)[0, :37]
    walls = ["u_x = 0 at x = min", "u_x = 0 at x = max", ROUND[1]]
    more = {"constants": {"D": [0, 1]}}
    model = fitted(noisy(u, 0.005), "u_t = D*u_xx + R(u)", walls, x, t, more)
    assert distance(model.solve(x=x, t=t, u=first(u))["u"], u) < 0.01
    assert terms(model)["D"] == pytest.approx(0.05, rel=0.3)


STRINGS = {
    "clamped": ("u = 0", "u = 0", lambda k, x: sin(k * x), 0),
    "free at one end": ("u_x = 0", "u = 2", lambda k, x: cos(k * x), 0.5),
    "free at the other": ("u = 2", "u_x = 0", lambda k, x: sin(k * x), 0.5),
    "driven": ("u = sin(2.5*t)", "u = 0", lambda k, x: sin(k * x), 0),
}


@pytest.mark.parametrize("name", STRINGS)
def test_a_strings_windows_start_at_the_values_of_its_walls(name):
    lower, upper, mode, shift = STRINGS[name]
    x, t = np.linspace(0, pi, 41), np.linspace(0, 4, 41)
    u = 4 * shift + sum(np.outer(mode(k, x), cos(k * t + k)) / k for k in np.arange(1, 4) - shift)
    u += (name == "driven") * np.outer(sin(2.5 * (pi - x)), sin(2.5 * t))
    conditions = [f"{lower} at x = min", f"{upper} at x = max", ROUND[1], "u_t = data at t = min"]
    model = fitted(noisy(u, 0.05), "u_tt = c*u_xx", conditions, x, t, {"constants": ["c"]})
    assert terms(model)["c"] == pytest.approx(1, rel=0.02) and not model.warnings
    given = {"u = 0": 0, "u = 2": 2, "u = sin(2.5*t)": sin(2.5 * t)}
    states = model._fitted.states.values[0]["u"].reshape(u.shape)
    for end, wall in ((0, lower), (-1, upper)):
        assert wall not in given or abs(states[end] - given[wall]).max() < 1e-3


def test_a_start_at_a_number_on_an_axis_that_the_data_gives():
    u = noisy(record("burgers"), 0.05)
    by_name, by_number = (fitted(u, conditions=[ROUND[0], f"u = data at t = {at}"]) for at in ("min", 0))
    assert terms(by_number) == terms(by_name)
    assert np.array_equal(*(model.solve(x=X, t=T, u=first(u))["u"] for model in (by_number, by_name)))


def test_a_system_on_two_axes_of_space_by_conjugate_directions(monkeypatch):
    monkeypatch.setattr(objective, "DENSE_WORK", 0)
    x, t = np.arange(16) * pi / 8, np.linspace(0, 2, 21)
    a, b, s = np.meshgrid(x, x, t, indexing="ij")
    w = sum(
        exp(1j * (j * a + k * b + 2 * s) - 0.1 * (j * j + k * k) * s) for j, k in [(1, 0), (1, -2), (2, 2)]
    )
    equations = ["u_t = P(u, v, u_xx + u_yy)", "v_t = Q(u, v, v_xx + v_yy)"]
    conditions = [*ROUND, "periodic in y", "v = data at t = min"]
    task = evolving(equations, conditions, {"x": [0, 2 * pi], "y": [0, 2 * pi], "t": "data"}, "uv")
    pairs = kpde.make_pairs(task, x=x, y=x, t=t, u=noisy(w.real, 0.05), v=noisy(w.imag, 0.05, 1))
    table = kpde.fit(task, pairs, solver=kpde.Solver(scheme="stepping")).coefficients()
    assert sorted(table["value"]) == pytest.approx([-2, 0.1, 0.1, 2], rel=0.01)


def test_on_a_large_mesh_the_search_can_add_a_term_that_the_weak_form_found_likely(monkeypatch):
    def without_products(result, structure):
        kept = [(t, c) for t, c in zip(structure.terms, structure.coefficients) if len(t.factors) < 2]
        return replace(structure, terms=tuple(t for t, _ in kept), coefficients=tuple(c for _, c in kept))

    monkeypatch.setattr(objective, "DENSE_WORK", 0)
    monkeypatch.setattr(first_law, "_polished", without_products)
    assert terms(fitted(noisy(record("burgers"), 0.05))).keys() == {"u_xx", "u*u_x"}


def test_terms_that_wide_test_functions_average_away_are_not_taken_for_numerical_error(tmp_path):
    """Under the widest test functions, a pure rotation leaves only 3% of these spirals' rates."""
    settings = settings_of(compose(["pde=reaction_diffusion", f"data.cache={tmp_path}"]))
    task = problem_of(settings)
    table = kpde.fit(task, pairs_of(settings, task)[0], refine=False).coefficients()
    assert sorted(abs(table["value"])) == pytest.approx([0.1] * 2 + [1] * 10, rel=1e-3)


def test_a_law_of_the_wrong_order_is_called_poor():
    model = fitted(np.outer(sin(X), cos(4 * T)) + np.outer(cos(2 * X), cos(8 * T)))
    assert model.verdict.grade == "poor"


def test_weak_rows_on_one_axis_when_they_are_asked_for():
    x, weights = np.linspace(0, 1, 80), np.random.default_rng(0).standard_normal((4, 3))
    k = pi * np.arange(1, 4)[:, None]
    u, curve = weights @ sin(k * x), -weights @ (k * k * sin(k * x))
    task = evolving(["P(u, u_xx) = f"], ["u = 0 at boundary"], {"x": [0, 1]}, forcing={"f": ["x"]})
    pairs, weak = (
        kpde.make_pairs(task, x=x, u=noisy(u, 0.01), f=u**3 - 0.1 * curve),
        kpde.Smoother(rows="weak"),
    )
    model = kpde.fit(task, pairs, smoother=weak, refine=False)
    assert distance(model.evaluate("P", np.c_[u.ravel(), curve.ravel()]), (u**3 - 0.1 * curve).ravel()) < 0.01
    with pytest.raises(kpde.InputError, match=r"not stepped.*refine=false"):
        kpde.fit(task, pairs, smoother=weak)


def test_pointwise_rows_when_they_are_asked_for():
    u = np.outer(sin(X), exp(-T / 4)) + np.outer(cos(2 * X), exp(-T))
    model = fitted(u, "u_t = P(u_xx)", smoother=kpde.Smoother(rows="pointwise"), refine=False)
    assert "weak form" not in model.hyperparameters
    assert terms(model)["u_xx"] == pytest.approx(0.25, rel=1e-3)


def test_the_manuals_page_runs_and_its_band_holds(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/guides/fields.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    Path("wave.yaml").write_text(re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)[0], encoding="utf-8")
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    true = names["true"][:, 50:]
    assert terms(names["model"]) == pytest.approx(BURGERS, rel=0.03) and distance(names["u"], true) < 0.05
    assert np.mean(abs(names["u"] - true) < 2 * names["deviation"]) > 0.8


def test_a_recording_too_large_is_refused_before_any_work(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 2**27)
    monkeypatch.setattr(weak, "smooth_surface", lambda *_: pytest.fail("Smoothing has begun."))
    with pytest.raises(kpde.InputError, match=r"GiB, and there are 0\.12"):
        fitted(record("burgers"))
