"""Step (ii) with the paper's learners, on manufactured pairs and without refinement."""

import numpy as np
import pytest
from manufactured import Waves, cubic, fit_and_score, problem, split

import kpde

TERMS = {"P": ["1", "u", "u**2", "u**3", "u_x", "u*u_x", "u_xx"]}
LEARNERS = [(kpde.ARD(), 1e-3), (kpde.Poly(), 1e-5), (kpde.SINDy(TERMS), 1e-5)]
X = np.linspace(0, 1, 40)


def pendulum():
    """The paper's system, here with each pair's own initial state."""
    task = problem(
        ["a_x = P(a, b)", "b_x = Q(a, b) + f"],
        ["a = data at x = 0", "b = data at x = 0"],
        solution="ab",
        dictionary={"Q": ["1", "a", "b", "a**2", "sin(a)", "cos(a)"]},
        exact={"P": "b"},
    )
    w = Waves(1, 11)
    return task, {"x": X, "a": w([X]), "b": w([X], 1), "f": w([X], 2) + 3 * np.sin(w([X]))}


@pytest.mark.parametrize(("learner", "tolerance"), LEARNERS, ids=["ard", "poly", "sindy"])
def test_the_function_is_learned_and_solves_new_pairs(learner, tolerance):
    model, error = fit_and_score(*cubic(11), 8, learner=learner)
    assert error < tolerance
    assert model.held_out_error < 10 * tolerance
    u, ux, uxx = np.random.default_rng(0).uniform(-1, 1, (3, 20)) * [[1], [3], [15]]
    np.testing.assert_allclose(model.evaluate("P", np.c_[u, ux, uxx]), 2 * u**3 - uxx, atol=20 * tolerance)


@pytest.mark.parametrize("learner", [learner for learner, _ in LEARNERS], ids=["ard", "poly", "sindy"])
def test_noise(learner):
    assert fit_and_score(*cubic(14), 10, noise=0.01, learner=learner)[1] < 0.1


@pytest.mark.parametrize(
    ("learner", "tolerance"), [(kpde.ARD(), 1e-3), (kpde.Poly(), 1e-2)], ids=["ard", "poly"]
)
def test_system_with_two_unknown_functions(learner, tolerance):
    model, error = fit_and_score(*pendulum(), 8, learner=learner)
    assert error < tolerance
    assert model.evaluate("P", [[0.5, 1.0]]) == pytest.approx(1, abs=tolerance)
    assert model.evaluate("Q", [[0.5, 1.0]]) == pytest.approx(-3 * np.sin(0.5), abs=3 * tolerance)


def test_sindy_uses_the_problems_dictionary_and_exact_functions():
    model, error = fit_and_score(*pendulum(), 8, learner=kpde.SINDy())
    assert error < 1e-6
    assert str(model).splitlines()[:2] == ["a_x = b", "b_x = -3*sin(a) + f"]


def test_sindy_keeps_the_true_terms_alone():
    model, _ = fit_and_score(*cubic(), 5, learner=kpde.SINDy(TERMS, threshold=0.01))
    assert str(model).splitlines()[0] == "-u_xx + 2*u^3 = f"
    assert model.hyperparameters["P"]["terms"] == 2


def test_sindy_without_a_dictionary_says_what_to_supply():
    task, arrays = cubic()
    with pytest.raises(kpde.InputError, match=r"Add 'dictionary: \{P: \[1, u, u_x, u_xx\]\}'"):
        kpde.fit(task, split(task, arrays, 3)[0], learner=kpde.SINDy())


def test_a_term_that_is_undefined_on_the_data_is_refused():
    task, arrays = cubic()
    with pytest.raises(kpde.InputError, match=r"log\(u\) is not finite"):
        kpde.fit(task, split(task, arrays, 3)[0], learner=kpde.SINDy({"P": ["u_xx", "log(u)"]}))


def test_ard_gives_the_shortest_length_to_the_argument_that_acts_nonlinearly():
    model, _ = fit_and_score(*cubic(), 6, learner=kpde.ARD())
    u, *others = model.hyperparameters["P"]["length"]
    assert u < min(others)
    assert model.relevance()["P"]["u_x"] < 0.01


def test_a_given_degree_is_kept():
    linear, third = (fit_and_score(*cubic(), 5, learner=kpde.Poly(degree))[0] for degree in (1, 3))
    line = np.outer([-1, 0, 1, 2], [1, 0, 0])
    np.testing.assert_allclose(np.diff(linear.evaluate("P", line), 2), 0, atol=1e-9)
    np.testing.assert_allclose(np.diff(third.evaluate("P", line), 3), 12, rtol=1e-3)


@pytest.mark.parametrize(
    ("learner", "settings", "message"),
    [
        (kpde.Poly, {"degree": 6}, "a whole number from 1 to 5"),
        (kpde.ARD, {"nugget": "small"}, "learner.nugget is 'small'"),
        (kpde.SINDy, {"threshold": -1}, "a number from 0 to 1"),
    ],
)
def test_bad_settings(learner, settings, message):
    with pytest.raises(kpde.InputError, match=message):
        learner(**settings)
