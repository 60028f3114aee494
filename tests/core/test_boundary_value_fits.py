"""Formulas, named constants, hidden fields, outliers and sparse readings, where nothing marches."""

import numpy as np
import pytest
from manufactured import Waves, fit_and_score, problem, relative_error, split
from scipy.integrate import solve_ivp
from sines import pinned_cubic

import kpde

X = np.linspace(0, 1, 40)
DIRICHLET = ["u = data at boundary"]


def fitted(equation, law, amplitude=1.0, offset=0.0, noise=0.0, constants=None, **settings):
    waves = Waves(1, 11, length=0.3)
    u, ux, uxx = (amplitude * waves([X], k) for k in range(3))
    task = problem([equation], DIRICHLET, **({"constants": constants} if constants else {}))
    return fit_and_score(task, {"x": X, "u": u + offset, "f": law(u + offset, ux, uxx)}, 8, noise, **settings)


def line(model):
    return str(model).splitlines()[0]


def test_a_saturation_is_printed_as_a_formula():
    model, error = fitted("P(u, u_xx) = f", lambda u, _, uxx: 20 * u / (0.7 + u) - uxx, 0.4, 1.3)
    assert line(model) == "-u_xx + 20*u/(0.7 + u) = f"
    assert error < 1e-8


def test_a_sines_frequency_is_found_under_noise():
    model, _ = fitted("P(u, u_xx) = f", lambda u, _, uxx: 4 * np.sin(2.3 * u) - uxx, noise=0.003)
    assert "sin(2." in line(model)
    far = np.c_[[5.0, 6.0], [0, 0]]
    np.testing.assert_allclose(model.evaluate("P", far), 4 * np.sin(2.3 * far[:, 0]), atol=1)


@pytest.mark.parametrize("refine", [False, True])
def test_a_users_own_term(refine):
    learner = kpde.Auto(terms=["sinh(c1*u)"])
    model, _ = fitted(
        "P(u, u_xx) = f", lambda u, _, uxx: 5 * np.sinh(1.3 * u) - uxx, learner=learner, refine=refine
    )
    assert line(model) == "-u_xx + 5*sinh(1.3*u) = f"


def test_forbidden_families_stay_out():
    learner = kpde.Auto(forbid=["exp", "powers", "trig", "log", "rational", "kinks"])
    model, error = fitted("P(u, u_xx) = f", lambda u, _, uxx: np.exp(u) - uxx, learner=learner)
    assert "exp" not in line(model)
    assert error < 1e-4


def test_two_functions_in_a_line():
    model, error = fitted("-D(u)*u_xx + R(u) = f", lambda u, _, uxx: 3 * u**3 - (1 + u * u) * uxx, 0.7)
    assert error < 1e-8
    np.testing.assert_allclose([model.evaluate(name, [[2.0]])[0] for name in "DR"], [5, 24], rtol=1e-6)


def test_a_constant_beside_a_function():
    model, _ = fitted("-k*u_xx + R(u) = f", lambda u, _, uxx: 2 * u**3 - 0.3 * uxx, constants={"k": None})
    assert line(model) == "-0.3*u_xx + 2*u^3 = f"


def test_constants_without_guesses_lie_within_their_standard_errors():
    true = {"k": 0.3, "a": 2.0, "b": 0.7}
    model, _ = fitted(
        "-k*u_xx + a*exp(b*u) = f",
        lambda u, _, uxx: 2 * np.exp(0.7 * u) - 0.3 * uxx,
        noise=0.02,
        constants=dict.fromkeys(true),
    )
    for _, row in model.coefficients().iterrows():
        assert abs(row["value"] - true[row["name"]]) < 3 * row["std"] < 0.15 * true[row["name"]]


def test_a_constant_in_a_condition():
    w = Waves(5, 6)
    conditions = ["u = data at x = 0", "u_x + h*u = g at x = 1"]
    task = problem(["-u_xx = f"], conditions, forcing={"f": ["x"], "g": []}, constants={"h": [0.1, 10]})
    arrays = {"x": X, "u": w([X]), "f": -w([X], 2), "g": (w([X], 1) + 2.5 * w([X]))[:, -1]}
    assert fit_and_score(task, arrays, 4)[0].coefficients()["value"][0] == pytest.approx(2.5, rel=1e-7)


def test_a_hidden_field_is_estimated_in_training_and_in_prediction():
    """Step (ii), which takes v to be like u, gives d the wrong sign here."""
    x, a, b = np.linspace(0, 1, 50), Waves(1, 9, length=0.3), Waves(2, 9, length=0.3)
    u, v = a([x]), b([x])
    task = problem(
        ["-u_xx + a*v + u**3 = f", "-d*v_xx + v - u = g"],
        [*DIRICHLET, "v = data at boundary"],
        solution="uv",
        forcing="fg",
        constants={"a": None, "d": None},
        hidden=["v"],
    )
    seen = u + 0.01 * np.random.default_rng(0).standard_normal(u.shape)
    arrays = {"x": x, "u": seen, "f": 6 * v + u**3 - a([x], 2), "g": v - u - 0.05 * b([x], 2)}
    pairs, test = split(task, arrays, 6)
    model = kpde.fit(task, pairs)
    table = model.coefficients()
    assert np.all(abs(table["value"] - [6, 0.05]) < np.minimum(3 * table["std"], [2, 0.02]))
    result = model.solve(**test)
    assert relative_error(result["v"], v[6:]) < 0.25
    assert np.mean(abs(result["v"] - v[6:]) < 3 * result["v_std"]) > 0.9


@pytest.mark.parametrize(
    ("noise", "places", "value"),
    [
        (0.01, np.arange(7, 240, 21), 4.0),
        (0.01, np.arange(95, 101), -9999.0),
        (0.0, np.arange(135, 139), 0.0),
        (0.0, np.array([10, 50]), 0.02),
    ],
    ids=["spikes", "fill values", "dropout", "small on clean data"],
)
def test_outliers_are_listed_and_do_not_change_the_law(noise, places, value):
    task, arrays = pinned_cubic(6)
    u = np.random.default_rng(0).normal(arrays["u"], noise)
    u.flat[places] = value
    model = kpde.fit(task, kpde.make_pairs(task, **arrays | {"u": u}))
    assert f"{len(places)} outliers" in model.notes[0]
    assert relative_error(model.solve(**arrays)["u"], arrays["u"]) < max(noise, 1e-7)


def test_burgers_from_its_first_and_last_profiles():
    k, x, t = np.pi * np.arange(1, 65), np.linspace(0, 1, 26), np.array([0, 0.5, 1])
    nodes = np.arange(1, 200) / 200
    sines, slopes = np.sin(np.outer(nodes, k)), k * np.cos(np.outer(nodes, k))

    def rates(_, c):
        return 0.5 * (sines @ c) * (slopes @ c) @ sines / 100 - 0.01 * k**2 * c

    modes = solve_ivp(
        rates, (0, 1), np.r_[0.2, 0, -0.25, 0, -0.2, np.zeros(59)], t_eval=t, rtol=1e-9, atol=1e-11
    ).y
    u = np.sin(np.outer(x, k)) @ modes
    u[1:-1, 1] = np.nan
    conditions = ["u = 0 at x = 0", "u = 0 at x = 1", "u = data at t = 0"]
    task = problem(["u_t = P(u, u_x, u_xx)"], conditions, {"x": [0, 1], "t": [0, 1]}, forcing={})
    assert line(kpde.fit(task, kpde.make_pairs(task, x=x, t=t, u=u))) == "u_t = 0.01*u_xx + 0.5*u*u_x"
