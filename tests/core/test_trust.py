"""Knowing when to trust a model: its warnings, its bands and its held-out error."""

from dataclasses import replace

import numpy as np
import pytest
from manufactured import Waves, cubic, fit_and_score, problem, split
from sines import noisy, pinned_cubic

import kpde

X = np.linspace(0, 1, 40)


def test_a_well_determined_formula_extrapolates_in_silence():
    task, arrays = cubic()
    model = kpde.fit(task, kpde.make_pairs(task, **arrays))
    assert not model.warnings
    assert not model.predict(kpde.make_pairs(task, **arrays)).warnings
    result = model.solve(x=X, u=0 * X, f=lambda x: 500)
    assert result["u"].max() > 2 * abs(arrays["u"]).max()


@pytest.mark.parametrize("noise", [0, 0.01])
def test_warns_when_all_pairs_are_multiples_of_one(noise):
    w, sizes = Waves(0, 1), np.array([[1], [2], [-0.5], [3]])
    arrays = {"x": X, "u": sizes * w([X]), "f": sizes * (w([X]) - w([X], 2))}
    model, _ = fit_and_score(cubic()[0], arrays, 3, noise)
    assert "all multiples of one" in model.warnings[0]
    assert "The training pairs are all multiples" in str(model)


def test_warns_when_the_data_ties_two_features():
    u = np.sin(4 * X + np.array([[0], [1], [2]]))
    task = cubic()[0]
    model = kpde.fit(task, kpde.make_pairs(task, x=X, u=u, f=17 * u))
    assert any("leaves no freedom in u, u_xx" in warning for warning in model.warnings)


def test_warns_when_the_forcing_explains_nothing():
    task = problem(["P(u, u_xx) = f"], ["u = 0 at boundary"])
    pairs = kpde.make_pairs(task, x=X, u=X * (1 - X) * Waves(1, 6)([X]), f=Waves(2, 6)([X]))
    assert kpde.fit(task, pairs).warnings[0].startswith("The fit is poor. The misfit of u")


def test_ninety_percent_bands_hold_the_truth_about_that_often():
    """That is one law's band. Its alternatives, which are all wrong here, can only widen it."""
    held = []
    for seed in range(6):
        task, arrays = pinned_cubic(12, seed=seed)
        model, test = kpde.fit(task, split(task, noisy(arrays, 0.03, seed), 6)[0]), split(task, arrays, 6)[1]
        alone = kpde.Model(replace(model._fitted, alternatives=())).solve(**test)
        held.append((abs(alone["u"] - test["u"]) < 1.645 * alone["u_std"])[:, 1:-1])
        assert model.solve(**test)["u_std"].mean() > 0.9 * alone["u_std"].mean()
    assert 0.75 < np.mean(held) < 0.98


def test_held_out_error_foretells_the_error_on_new_pairs():
    model, error = fit_and_score(*cubic(30), 10, learner=kpde.Poly(degree=1))
    assert error / 3 < model.held_out_error < 3 * error


def test_a_repeated_pair_is_not_its_own_held_out_test():
    task, arrays = cubic(3)
    twice = arrays | {name: np.tile(arrays[name], (2, 1)) for name in "uf"}
    once, again = (kpde.fit(task, split(task, a, 6)[0], learner=kpde.ARD()) for a in (arrays, twice))
    assert again.held_out_error == pytest.approx(once.held_out_error)
