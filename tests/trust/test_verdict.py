"""Each kind of fault gets its grade and its cause, and a sound fit gets no warning."""

from dataclasses import replace

import numpy as np
import pytest
from staged import T, judge, law, noise, system

import kpde
from kpde.model.fitted import AlternativeLaw
from kpde.numerics.noise import Noise
from kpde.report.fit_figure import draw_fit
from kpde.trust.forecasts import outlook
from kpde.trust.misfit import FieldMisfit
from kpde.trust.texts import UNSOLVED

DECAY, FIRST = np.exp(-T / 5), system("u_t = P(u)")
TWO = system("u_t = P(u, v)", "v_t = Q(u, v)", fields="uv")


def said(model):
    assert bool(model.warnings) == (model.verdict.grade != "good")
    return (model.verdict.grade, *model.verdict.causes)


@pytest.mark.parametrize("count", [15, 60, 1000])
@pytest.mark.parametrize("grows", [False, True])
def test_the_true_states_seldom_raise_an_alarm(count, grows):
    t = np.linspace(0, 5, count)
    true = np.exp(-t)
    draws = (true + 0.08 * (true if grows else 1) * noise(count, seed) for seed in range(40))
    assert sum(bool(judge(FIRST, {"t": t, "u": seen}, {"u": true}).warnings) for seen in draws) <= 1


@pytest.mark.parametrize(("size", "grade"), [(0.005, "good"), (0.1, "doubtful"), (0.6, "poor")])
@pytest.mark.parametrize("level", [0, 0.03])
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_smooth_misfit_is_graded_by_its_size(size, grade, level, unit):
    seen, states = (DECAY + DECAY.std() * part for part in (level * noise(200), size * 2**0.5 * np.sin(T)))
    verdict = judge(FIRST, {"t": T, "u": unit * seen}, {"u": unit * states}).verdict
    assert verdict.grade == grade
    assert verdict.misfit["u"] == pytest.approx(np.hypot(size, level), rel=0.1)
    assert verdict.noise["u"] == pytest.approx(level, abs=0.006)


def test_a_trace_species_counts():
    seen = {"t": T, "u": 1e6 * DECAY, "v": 1e-6 * np.sin(T)}
    model = judge(TWO, seen, {"u": seen["u"], "v": 0 * T})
    assert said(model)[0] == "poor"
    assert "misfit of v" in model.warnings[0]


def test_one_bad_pair_is_named():
    true = np.outer([1, 2, 3, 4], DECAY)
    model = judge(FIRST, {"t": T, "u": true * [[1], [1], [1.3], [1]]}, {"u": true})
    assert "Most of it is in pair 3" in model.warnings[0]


def test_a_misfit_that_noisy_forcing_explains_is_good():
    task, seen = system("u_t = P(u) + f", forcing="f"), {"t": T, "u": np.sin(T)}
    states = {"u": np.sin(T) + 0.05 * np.sin(0.4 * T)}
    assert said(judge(task, seen | {"f": np.cos(T) + 0.07 * noise(200)}, states)) == ("good",)
    assert said(judge(task, seen | {"f": np.cos(T)}, states)) == ("doubtful", "misfit")
    coarse = judge(task, seen | {"f": np.cos(25 * T)}, states)
    assert said(coarse) == ("doubtful", "misfit", "coarse_forcing")


def test_an_unrefined_law_is_allowed_the_error_of_its_derivatives():
    seen, states = {"t": T, "u": np.sin(T) + 0.05 * noise(200)}, {"u": 1.08 * np.sin(T)}
    assert said(judge(FIRST, seen, states, refined=False)) == ("good",)
    assert said(judge(FIRST, seen, states))[0] == "doubtful"


@pytest.mark.parametrize("level", [0, 0.03])
@pytest.mark.parametrize("signal", [np.cos(T), np.exp(-T / 10) * np.sin(2 * T), T * np.exp(-T / 3)])
def test_a_missing_derivative_is_named(signal, level):
    model = judge(FIRST, {"t": T, "u": signal + level * signal.std() * noise(200)}, {"u": 0 * T})
    assert said(model) == ("poor", "misfit", "missing_state")


def test_no_state_is_called_missing_where_a_law_exists():
    assert said(judge(FIRST, {"t": T, "u": DECAY + 0.005 * noise(200)}, {"u": 0 * T})) == ("poor", "misfit")
    seen = {"t": T, "u": np.cos(T) + 0.02 * noise(200), "v": np.sin(T) + 0.02 * noise(200, 1)}
    assert said(judge(TWO, seen, {"u": 0 * T, "v": 0 * T})) == ("poor", "misfit")


def test_pure_noise_is_named_and_a_signal_under_as_much_noise_is_not():
    assert said(judge(FIRST, {"t": T, "u": 5 + noise(200)}, {"u": 5 + 0 * T})) == ("poor", "noise")
    assert said(judge(FIRST, {"t": T, "u": DECAY + DECAY.std() * noise(200)}, {"u": DECAY})) == ("good",)


@pytest.mark.parametrize(
    ("value", "slope", "level", "blamed"),
    [
        (1, 0, 0.02, None),
        (1, 0, 0, None),
        (1.05, 0, 0, "u = 1.05"),
        (0.7, 0, 0.02, "u = 0.7"),
        (1, 0.3, 0, "u_t = 0.3"),
    ],
)
def test_a_condition_that_the_readings_contradict_is_named(value, slope, level, blamed):
    task = system("u_tt = P(u)", conditions=[f"u = {value} at t = 0", f"u_t = {slope} at t = 0"])
    model = judge(task, {"t": T, "u": np.cos(T) + level * noise(200)}, {"u": np.cos(T)})
    assert said(model) == (("doubtful", "condition") if blamed else ("good",))
    assert not blamed or f"'{blamed} at t = 0'" in model.warnings[0]


@pytest.mark.parametrize(("wall", "holds"), [("u = 0", False), ("u_x = 0", True), ("u_x + u = 0", False)])
def test_a_wall_is_checked_along_its_length(wall, holds):
    x, t = np.linspace(0, 1, 40), np.linspace(0, 1, 20)
    true = np.outer(np.cos(np.pi * x), np.exp(-t))
    conditions = [f"{wall} at x = 0", "u_x = 0 at x = 1", "u = data at t = 0"]
    task = system("u_t = P(u_xx)", conditions=conditions, axes={"x": [0, 1], "t": [0, 1]})
    model = judge(task, {"x": x, "t": t, "u": true + 1e-4 * noise(true.shape)}, {"u": true})
    assert said(model) == (("good",) if holds else ("doubtful", "condition"))


def test_pairs_of_unequal_noise_keep_their_conditions():
    sizes, task = np.array([[1]] * 9 + [[30]]), system("u_t = P(u)", conditions=["u = 0 at t = 0"])
    seen = sizes * (np.sin(T) + 0.1 * np.c_[np.full(10, 2.5), noise((10, 199))])
    assert said(judge(task, {"t": T, "u": seen}, {"u": sizes * np.sin(T)})) == ("good",)


@pytest.mark.parametrize(("level", "grade"), [(1e-4, "good"), (0.05, "doubtful")])
def test_a_dependence_between_arguments_is_judged_against_the_noise(level, grade):
    states = {"u": DECAY, "v": 1 - DECAY + 0.004 * np.sin(T)}
    seen = {name: values + level * noise(200, ord(name)) / 2 for name, values in states.items()}
    model = judge(TWO, seen | {"t": T}, states, arguments={"P": np.array(list(states.values()))})
    assert said(model)[0] == grade
    assert grade == "good" or "no freedom in u, v" in model.warnings[0]


@pytest.mark.parametrize(
    ("shape", "weight", "grade"),
    [("_1**2", 0.6, "doubtful"), ("_1**2", 0.1, "good"), ("_0**1.01", 0.6, "good")],
)
def test_likely_alternatives_that_differ_leave_the_law_open(shape, weight, grade):
    states, alternative = (
        {"u": DECAY, "v": DECAY**0.5},
        AlternativeLaw(law(P={shape: -0.2}), np.zeros((1, 1)), weight),
    )
    more = {"known": law(P={"_0": -0.2}), "arguments": {"P": np.array(list(states.values()))}}
    assert said(judge(TWO, states | {"t": T}, states, alternatives=(alternative,), **more))[0] == grade


def test_outliers_are_listed_and_cast_no_doubt_unless_they_are_many():
    def with_outliers(rows):
        outliers = np.isin(np.arange(200), rows)
        seen = np.where(outliers, -9999, DECAY + 0.01 * noise(200))
        task = system("u_t = P(u)", conditions=["u = 1 at t = 0"])
        return judge(task, {"t": T, "u": seen}, {"u": DECAY}, set_aside=({"u": outliers},))

    model = with_outliers([0, 199])
    assert said(model) == ("good",)
    assert model.notes == ("2 outliers of u were set aside: -9999 at t=0, -9999 at t=20.",)
    assert said(with_outliers(range(100, 200))) == ("doubtful", "set_aside")


def test_states_that_solve_no_equation_are_not_taken_at_their_word():
    seen = {"t": T, "u": np.cos(T)}
    model = judge(FIRST, seen, {"u": np.cos(T)}, known=law(P={"_0": -0.1}), warnings=(UNSOLVED,))
    assert said(model) == ("poor", "misfit", "missing_state", "no_solution")


def test_the_right_law_of_a_chaotic_record_is_good():
    from scipy.integrate import solve_ivp

    def lorenz(_, s):
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    t = np.linspace(0, 20, 1000)
    true = solve_ivp(lorenz, (0, 20), [-6, -7, 24], t_eval=t, rtol=1e-9, atol=1e-9).y
    task = system("x_t = P(x, y)", "y_t = x*(28 - z) - y", "z_t = x*y - 8/3*z", fields="xyz")
    for rate, grade in ((10.01, "good"), (3, "poor")):
        model = judge(task, dict(zip("xyz", true), t=t), known=law(P={"_1 - _0": rate}), refined=False)
        assert said(model)[0] == grade


def test_a_held_out_error_far_above_the_training_error_is_doubtful():
    assert said(
        judge(FIRST, {"t": T, "u": DECAY}, {"u": DECAY}, held_out_error=0.5, training_error=0.01)
    ) == (
        "doubtful",
        "held_out",
    )


@pytest.mark.parametrize(("signal", "grade"), [(DECAY, "good"), (np.cos(T), "poor"), (noise(200), "poor")])
def test_a_single_record_is_judged_from_end_to_end(signal, grade, tmp_path):
    model = kpde.fit(FIRST, kpde.make_pairs(FIRST, t=T, u=signal + 0.01 * noise(200, 1)))
    assert said(model)[0] == grade
    model.save(tmp_path / "model.npz")
    assert kpde.load_model(tmp_path / "model.npz").verdict == model.verdict


@pytest.mark.parametrize("axes", ["t", "xt", "xyt"])
def test_the_fit_is_drawn_on_any_axes(axes, tmp_path):
    task = system("u_t = P(u)", axes=dict.fromkeys(axes, "data"))
    seen = noise((8,) * len(axes))
    model = judge(task, dict.fromkeys(axes, T[:8]) | {"u": seen}, {"u": 1e30 * seen})
    comparison = replace(model.comparison, set_aside=({"u": seen.ravel() > 1},))
    draw_fit(tmp_path / "fit.png", task, comparison, model.verdict)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_noise_that_grows_on_narrow_peaks_is_no_pattern():
    peaks = 0.01 + np.exp(-300 * np.sin(T / 2) ** 2)
    for seed in range(10):
        seen = {"t": T, "u": peaks * (1 + 0.08 * noise(200, seed))}
        assert said(judge(FIRST, seen, {"u": peaks}, noise={"u": Noise(1e-5, 0.08)})) == ("good",)


@pytest.mark.parametrize(("second", "grade"), [(0, "doubtful"), (0.3, "good")])
def test_one_fading_mode_leaves_the_law_open(second, grade):
    x, t = np.linspace(0, 1, 40), np.linspace(0, 1, 20)
    true = sum(a * np.outer(np.sin(k * np.pi * x), np.exp(-(k**2) * t)) for k, a in ((1, 1), (2, second)))
    conditions = ["u = 0 at x = 0", "u = 0 at x = 1", "u = data at t = 0"]
    task = system("u_t = P(u, u_xx)", conditions=conditions, axes={"x": [0, 1], "t": [0, 1]})
    assert said(judge(task, {"x": x, "t": t, "u": true + 0.005 * noise(true.shape)}, {"u": true}))[0] == grade


@pytest.mark.parametrize(("second", "grade"), [(0, "doubtful"), (0.1, "good")])
@pytest.mark.parametrize("seed", range(3))
def test_a_second_mode_below_the_noise_of_one_reading_counts(second, grade, seed):
    x, t = np.linspace(0, 1, 200), np.linspace(0, 0.5, 150)
    true = sum(a * np.outer(np.sin(k * np.pi * x), np.exp(-(k**2) * t)) for k, a in ((1, 1), (2, second)))
    conditions = ["u = 0 at x = 0", "u = 0 at x = 1", "u = data at t = 0"]
    task = system("u_t = P(u, u_xx)", conditions=conditions, axes={"x": [0, 1], "t": [0, 0.5]})
    seen = true + 0.1 * noise(true.shape, seed)
    assert said(judge(task, {"x": x, "t": t, "u": seen}, {"u": true}))[0] == grade


@pytest.mark.parametrize(("slope", "grade"), [(0, "good"), (0.1, "doubtful")])
def test_a_small_wrong_slope_shows_in_coarse_clean_readings(slope, grade):
    task, t = system("u_tt = P(u)", conditions=["u = 0 at t = 0", "u_t = 0 at t = 0"]), np.arange(80) / 8
    seen = 1 - np.cos(3 * t) + slope * np.sin(t)
    assert said(judge(task, {"t": t, "u": seen}, {"u": seen}))[0] == grade


def test_a_spike_that_the_fit_kept_is_pointed_out():
    model = judge(FIRST, {"t": T, "u": np.where(T == 20, 7, DECAY + 0.01 * noise(200))}, {"u": DECAY})
    assert said(model) == ("poor", "misfit", "few_readings")
    assert "in 1 of its readings, such as 7 at t=20." in model.warnings[1]


@pytest.mark.parametrize(("power", "grade"), [(2, "doubtful"), (3, "good")])
def test_one_soliton_does_not_show_that_its_law_is_transport(power, grade):
    x, t = np.linspace(-12, 12, 200, endpoint=False), np.linspace(0, 3, 10)
    u, turn = np.cosh(x) ** -power, np.tanh(x)
    slope = -power * u * turn
    third = slope * (power**2 - (power + 1) * (power + 2) * (1 - turn**2))
    conditions = ["periodic in x", "u = data at t = min"]
    task = system("u_t = P(u, u_x, u_xxx)", conditions=conditions, axes={"x": [-12, 12], "t": "data"})
    seen = np.cosh(x[:, None] - t) ** -power
    # Only sech² obeys KdV.
    more = {"known": law(P={"_1": -1}), "arguments": {"P": np.array([u, slope, third])}}
    assert said(judge(task, {"x": x, "t": t, "u": seen}, {"u": seen}, **more))[0] == grade


@pytest.mark.parametrize(("count", "verdict"), [(6, ("doubtful", "too_few")), (20, ("good",))])
def test_a_law_that_passes_through_every_reading_is_not_tested_by_them(count, verdict):
    seen = {"t": T[:count], "u": DECAY[:count]}
    cubic = law(P={"1": 1, "_0": 1, "_0**2": 1, "_0**3": 1})
    assert said(judge(FIRST, seen, {"u": seen["u"]}, known=cubic)) == verdict


def test_a_tail_that_is_all_noise_does_not_count_against_the_held_out_error():
    model = kpde.fit(FIRST, kpde.make_pairs(FIRST, t=T, u=np.exp(-T / 2) + 0.01 * noise(200)))
    assert model.held_out_error > 0.6 and said(model) == ("good",)


@pytest.mark.parametrize(
    ("misfit", "unexplained", "held_out", "exact", "words"),
    [
        (0.05, 0.0, 0.0, True, "looks exact"),
        (0.56, 0.0, 0.0, True, "could hide an error"),
        (0.05, 0.0, 0.8, True, "fits its training data"),
        (0.05, 0.0, 0.05, False, "does not show whether"),
        (0.05, 0.04, 0.05, False, "and not exact"),
    ],
)
def test_the_outlook_claims_no_more_than_the_figures_beside_it(misfit, unexplained, held_out, exact, words):
    misfits = {"u": FieldMisfit(1.0, misfit, misfit - unexplained, unexplained, False, None)}
    errors = {"u": FieldMisfit(1.0, misfit + held_out, misfit, held_out, False, None)}
    (finding,) = outlook(errors, misfits, exact, flexible=False)
    assert words in finding.reason
    assert ("looks exact" in finding.reason) == (words == "looks exact")
