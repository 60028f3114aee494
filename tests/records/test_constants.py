"""Named constants and hidden states."""

import json
import subprocess
import sys

import numpy as np
import pytest
from recorded import distance, first, fit, integrate, noisy, task, terms

STARTS = ["u = data at t = min", "u_t = data at t = min"]
T = np.linspace(0, 10, 60)
SWING = integrate(lambda _, y: [y[1], -0.2 * y[1] - 2 * y[0]], [1, 0], T)[0]


def test_standard_errors_are_the_spread_over_draws():
    problem, scores = task(["u_tt + c*u_t + k*u = 0"], "u", STARTS, constants=["c", "k"]), []
    for seed in range(15):
        table = fit(problem, t=T, u=noisy(SWING, 0.05, seed)).coefficients()
        scores += list((table["value"] - [0.2, 2]) / table["std"])
    assert 0.65 < np.sqrt(np.mean(np.square(scores))) < 1.45


def test_constants_inside_functions_are_found_without_guesses():
    """From ones, the fit of these finds another minimum."""
    t = np.linspace(0, 400, 120)
    (u,) = integrate(lambda t, y: 30 * np.sin(0.04 * t) - 50 * y / (900 + y), [2000], t)
    problem = task(["u_t = a*sin(w*t) - v*u/(k + u)"], "u", constants={n: [0, np.inf] for n in "awvk"})
    found = terms(fit(problem, t=t, u=noisy(u, 0.001)))
    assert found == pytest.approx({"a": 30, "w": 0.04, "v": 50, "k": 900}, rel=0.02)


def test_an_equation_that_any_multiple_satisfies_keeps_one_constant():
    problem = task(["m*u_tt + c*u_t + k*u = 0"], "u", STARTS, constants={"c": None, "k": None, "m": 3})
    model = fit(problem, t=T, u=SWING)
    assert terms(model) == pytest.approx({"m": 3, "c": 0.6, "k": 6}, rel=1e-6)
    assert any("m is held at 3" in note for note in model.notes)
    assert model.problem.constants == problem.constants


def test_a_constant_in_a_condition():
    conditions = ["u = a at t = min", "u_t = 0 at t = min"]
    model = fit(task(["u_tt + 0.2*u_t + k*u = 0"], "u", conditions, constants=["a", "k"]), t=T, u=SWING)
    assert terms(model) == pytest.approx({"a": 1, "k": 2}, rel=1e-6)


def test_a_hidden_state_is_recovered_within_its_band():
    def outbreak(start):
        return integrate(lambda _, y: [-0.4 * y[0] * y[1], (0.4 * y[0] - 0.15) * y[1]], start, t)

    t = np.arange(100.0)
    problem = task(["s_t = -b*s*i", "i_t = b*s*i - g*i"], "si", constants=["b", "g"], hidden=["s"])
    model = fit(problem, t=t, i=noisy(outbreak([0.9, 0.001])[1], 0.01))
    assert terms(model) == pytest.approx({"b": 0.4, "g": 0.15}, rel=0.03)
    s, i = outbreak([0.7, 0.01])
    result = model.solve(t=t, i=first(i, 25))
    assert distance(result["i"], i) < 0.03
    assert (abs(result["s"] - s) < 3 * result["s_std"]).all()
    assert result["s_std"].max() < 0.03


def test_the_command_line_scores_the_measured_fields_alone(tmp_path):
    t = np.linspace(0, 8, 40)
    (tmp_path / "p.yaml").write_text(
        "axes: {t: data}\nsolution: {a: [t], b: [t]}\nhidden: [a]\nconstants: [k]\n"
        "equations: [a_t = -a, b_t = a - k*b]\nconditions: [a = 1 at t = min, b = 0 at t = min]\n"
    )
    np.savez(tmp_path / "d.npz", t=t, b=np.exp(-t) - np.exp(-2 * t))
    words = (
        "-m kpde.run pde=file pde.path=p.yaml data=file data.train=d.npz data.test=d.npz figures=false out=o"
    )
    subprocess.run([sys.executable, *words.split()], cwd=tmp_path, check=True)
    assert json.loads((tmp_path / "o/metrics.json").read_text())["rel_l2_mean"] < 1e-6
