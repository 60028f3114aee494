"""Every discretisation takes the same problems, and gives the same answers."""

import numpy as np
import pytest
from problems import CROSSED, PROBLEMS, TERMS, WITH_CONSTANTS, built, fit_on, noisy, terms
from scipy.special import erfc

import kpde
from kpde.fitting.estimate import Estimate, converge, tighten
from kpde.fitting.observations import Portion
from kpde.law import constant_parts
from kpde.library.structure import Structure

crossed = pytest.mark.parametrize(("name", "kind"), CROSSED)


@crossed
def test_the_terms_are_found_among_noise_and_outliers(monkeypatch, name, kind):
    problem, arrays = PROBLEMS[name]()
    arrays["u"] = noisy(arrays["u"], 0.003)
    arrays["u"].flat[[24, 110]] += 2
    model = fit_on(monkeypatch, kind, problem, arrays)
    assert terms(model) == pytest.approx(TERMS[name], rel=0.02)
    assert np.flatnonzero([own["u"] for own in model.comparison.set_aside]).tolist() == [24, 110]
    assert model.verdict.grade == "good"

    candidates = model.candidates().set_index("size")
    assert candidates["chosen"][2] and candidates["error"][2] == model.held_out_error < 0.05
    assert candidates["error"][1] > 3 * model.held_out_error
    assert all(len(own.coefficients()) == size for size, own in candidates["model"].items())


@pytest.mark.parametrize("name", PROBLEMS)
def test_constants_and_their_errors_do_not_depend_on_the_discretisation(monkeypatch, name):
    problem, arrays = PROBLEMS[name](WITH_CONSTANTS[name], constants=["a", "b"])
    arrays["u"] = noisy(arrays["u"], 0.01)
    one, other = (fit_on(monkeypatch, k, problem, arrays).coefficients() for n, k in CROSSED if n == name)
    assert np.all(abs(one["value"] - other["value"]) < one["std"])
    assert one["std"].to_numpy() == pytest.approx(other["std"].to_numpy(), rel=0.3)
    assert np.all(abs(one["value"] - list(TERMS[name].values())) < 3 * one["std"])


def converged(name, kind):
    problem, arrays = PROBLEMS[name](WITH_CONSTANTS[name], constants=["a", "b"])
    transcription, noise = built(kind, problem, arrays | {"u": noisy(arrays["u"], 0.01)})
    structure = Structure(problem, constants=constant_parts(dict(zip("ab", TERMS[name].values()))))
    return tighten(converge(Estimate(*transcription.initial(structure.law, noise), structure, noise)))


@crossed
def test_the_jacobian_is_that_of_the_cost_with_the_states_at_their_best(name, kind):
    """Central differences of that cost give the gradient −2 Aᵀy, and the Gauss–Newton curvature 2 AᵀA."""
    fit = converged(name, kind)
    objective, states = fit.objective, fit.estimate.states
    errors = np.linalg.norm(fit.covariance_root, axis=1)

    def at_best(theta):
        own = states
        for _ in range(4):
            linear = objective.linearise(own, theta)
            rows, own = linear.rows(0.0), linear.states(0 * theta, 0.0)
        return objective.cost(own, theta), rows

    theta = fit.minimum.theta + errors
    centre, rows = at_best(theta)
    for step in np.diag(errors):
        above, below = at_best(theta + step)[0], at_best(theta - step)[0]
        moved = rows[:, :-1] @ step
        assert (above - below) / 2 == pytest.approx(-2 * moved @ rows[:, -1], rel=0.01, abs=0.01)
        assert above + below - 2 * centre == pytest.approx(2 * moved @ moved, rel=0.03)


@crossed
def test_the_runs_share_out_the_information_and_an_early_stretch_has_less(name, kind):
    fit = converged(name, kind)
    runs = tuple(range(len(fit.noise.observations.pairs)))

    def information(portion):
        jacobian = fit.rows(portion)[:, :-1]
        return jacobian.T @ jacobian

    whole = information(Portion(runs))
    assert sum(information(Portion((run,))) for run in runs) == pytest.approx(whole, rel=1e-3)
    assert np.all(np.diag(information(Portion(runs, until=1.0))) < 0.6 * np.diag(whole))


@pytest.mark.parametrize("count", [31, 33])
def test_a_soaked_slab_whatever_the_number_of_times(count):
    """The start contradicts the boundary value, which no global basis resolves."""
    x, t = np.linspace(0, 1, 21), np.linspace(0, 1, count)
    reach, images = np.sqrt(0.4 * np.maximum(t, 1e-30)), np.arange(6)[:, None, None]
    u = np.sum(
        (-1) ** images * (erfc((images + x[:, None]) / reach) + erfc((images + 1 - x[:, None]) / reach)),
        axis=0,
    )
    conditions = ["u = 1 at x = 0", "u = 1 at x = 1", "u = 0 at t = 0"]
    document = {"axes": {"x": [0, 1], "t": [0, 1]}, "solution": {"u": ["x", "t"]}, "conditions": conditions}
    problem = kpde.parse_problem(document | {"equations": ["u_t = D*u_xx"], "constants": ["D"]})
    model = kpde.fit(problem, kpde.make_pairs(problem, x=x, t=t, u=noisy(u, 0.003)))
    assert terms(model) == pytest.approx({"D": 0.1}, rel=0.003)
    assert np.sqrt(np.mean((model.solve(x=x, t=t)["u"] - u)[1:-1] ** 2)) < 2e-3
