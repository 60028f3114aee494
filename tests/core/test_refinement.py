"""Refinement: its sensitivities, its guarantees, and what it adds to each learner."""

from dataclasses import replace
from importlib.resources import files

import numpy as np
import pytest
import yaml
from manufactured import cubic, fit_and_score, problem, relative_error, split
from sines import noisy, pinned_cubic

import kpde
from kpde.data_gen import generate
from kpde.fitting import identification
from kpde.fitting.matching import Match
from kpde.law import Dictionary, Law, Part
from kpde.library.structure import Structure
from kpde.problem.expression import parse
from kpde.smoothing.cases import domains_of, training_cases
from kpde.solvers.collocation import Discretisation, iterate

TERMS = Dictionary(tuple(map(parse, ["_0**3", "sin(_1)", "_2"])))


@pytest.mark.parametrize("space", ["chebyshev", "gaussian"])
def test_sensitivities_match_finite_differences(space):
    task = problem(["(1 + x)*P(u, u_x, u_xx) = f"], ["u = data at boundary"])
    pairs = kpde.make_pairs(task, **noisy(cubic(1)[1], 0.02))
    (case,) = training_cases(task, pairs, domains_of(task, pairs), kpde.Smoother())
    present, points = Discretisation.first(task, kpde.Solver(space, points=40)), case.observed["u"].points
    law = Law((Part("P", TERMS, np.array([2.0, 0.5, -1.0]), np.ones(3)),))
    system = present.system(case, law)
    solution = iterate(system)

    def exact(change):
        return solution.evaluate(solution.linearised().responses(change), "u", points)

    def difference(theta, latent):
        above, below = (
            iterate(replace(system, law=law.with_theta(law.theta + h * theta), latent=h * latent)).at(
                "u", points
            )
            for h in (1e-3, -1e-3)
        )
        return (above - below) / 2e-3

    by_law, by_inputs = exact(solution.law_change(law)), exact(solution.input_change())
    assert relative_error(by_law.T, [difference(e, 0 * by_inputs[0]) for e in np.eye(3)]) < 1e-4
    directions = np.random.default_rng(0).standard_normal((3, by_inputs.shape[1]))
    assert relative_error(directions @ by_inputs.T, [difference(np.zeros(3), c) for c in directions]) < 1e-4


@pytest.mark.parametrize("learner", [kpde.ARD(), kpde.Poly()], ids=["ard", "poly"])
def test_refinement_improves_the_papers_learners(learner):
    """The solution has too few points for good derivatives, and the forcing has plenty."""
    (task, coarse), (_, fine) = pinned_cubic(12, points=8), pinned_cubic(12)
    arrays = coarse | {"x_f": fine["x"], "f": fine["f"]}
    plain, refined = (fit_and_score(task, arrays, 8, learner=learner, refine=on)[1] for on in (False, True))
    assert refined < plain / 10


@pytest.mark.parametrize("seed", range(3))
def test_never_worse_on_the_training_pairs_than_the_start(seed):
    """No law here can fit. Refinement weighs the pairs equally or by their sizes, whichever is likelier."""
    task, arrays = pinned_cubic(4, seed=seed)

    def misfits(refine):
        model = kpde.fit(task, kpde.make_pairs(task, **arrays), learner=kpde.Poly(1), refine=refine)
        squares = np.sum((model.solve(**arrays)["u"] - arrays["u"]) ** 2, axis=1)
        return np.array([squares.sum(), np.sum(squares / np.sum(arrays["u"] ** 2, axis=1))])

    assert any(misfits(True) <= misfits(False))


def test_a_start_whose_solves_fail(monkeypatch):
    task, arrays = cubic()
    first_laws = identification.first_laws

    def unsolvable(*arguments):
        result, starts = first_laws(*arguments)
        start = Structure.of(task, Law((Part("P", Dictionary((parse("_2**2"),)), np.ones(1), np.ones(1)),)))
        return replace(result, best=Match(result.data, start), alternatives=()), [start, *starts[1:]]

    monkeypatch.setattr(identification, "first_laws", unsolvable)
    pairs, test = split(task, arrays, 5)
    with pytest.warns(UserWarning, match="3 of 3 solves did not converge|No solution was found"):
        assert not kpde.fit(task, pairs, refine=False).solve(**test)["converged"].any()
    assert fit_and_score(task, arrays, 5)[1] < 1e-6


def test_noise_level_is_estimated():
    task, arrays = cubic(10)
    model = kpde.fit(task, kpde.make_pairs(task, **noisy(arrays, 0.02)))
    assert model.hyperparameters["refinement"]["noise"]["u"] == pytest.approx(0.02, rel=0.2)


def test_diffusion_is_read_off_three_clean_pairs():
    config, options = (
        yaml.safe_load((files("kpde.conf") / name).read_text())
        for name in ("pde/diffusion.yaml", "data/generated.yaml")
    )
    task = kpde.parse_problem(config)
    pairs, _ = generate(task, config["benchmark"], options | {"n_train": 3, "n_test": 1}, seed=0)
    assert str(kpde.fit(task, pairs)).splitlines()[0] == "u_t - 0.01*u_xx - 0.01*u^2 = f"


def test_units_do_not_matter():
    task, arrays = cubic()
    expected = fit_and_score(task, arrays, 5, 0.01, learner=kpde.Poly(), refine=True)[1]
    for scales in 10 ** np.random.default_rng(0).uniform(-6, 6, (2, 3)):
        scaled = {name: arrays[name] * scale for name, scale in zip("xuf", scales)}
        task = problem(["P(u, u_x, u_xx) = f"], ["u = data at boundary"], {"x": [0, scales[0]]})
        error = fit_and_score(task, scaled, 5, 0.01, learner=kpde.Poly(), refine=True)[1]
        assert error == pytest.approx(expected, rel=1e-2)
