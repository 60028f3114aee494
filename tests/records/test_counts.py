"""Counts and combined errors, against SciPy's own likelihoods."""

import numpy as np
import pytest
from recorded import fit, task
from scipy import optimize, stats

import kpde

T = np.linspace(0, 10, 60)


def decay(noise, **more):
    constants = {"k": {"min": 0}, "n": {"min": 0}}
    return task(["u_t = -k*u"], "u", ["u = n at t = min"], constants=constants, noise={"u": noise}, **more)


def means(p):
    return p[1] * np.exp(-p[0] * T)


DISTRIBUTIONS = {
    "poisson": (lambda p: stats.poisson(means(p)), [0.6, 200]),
    "negative_binomial": (lambda p: stats.nbinom(1 / p[2], 1 / (1 + p[2] * means(p))), [0.6, 200, 0.2]),
    "combined": (lambda p: stats.norm(means(p), np.hypot(p[2], p[3] * means(p))), [0.6, 200, 1.5, 0.15]),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", DISTRIBUTIONS)
def test_the_constants_and_the_likelihood_are_those_of_maximum_likelihood(kind, seed):
    distribution, truth = DISTRIBUTIONS[kind]
    u = distribution(truth).rvs(random_state=seed).astype(float)

    def cost(logs):
        found = distribution(np.exp(logs))
        return -np.sum(found.logpdf(u) if kind == "combined" else found.logpmf(u))

    best = optimize.minimize(cost, np.log(truth), method="BFGS", jac="3-point")
    model = fit(decay(kind), t=T, u=u)
    table = model.coefficients()
    assert table["value"].to_numpy() == pytest.approx(np.exp(best.x[:2]), rel=3e-3)
    errors = np.exp(best.x) * np.diag(best.hess_inv) ** 0.5
    assert table["std"].to_numpy() == pytest.approx(errors[:2], rel=0.25)
    assert model.statistics()["log_likelihood"] == pytest.approx(-best.fun, abs=0.02)
    assert model.statistics()["parameters"] == len(truth) and model.verdict.grade == "good"


def test_counts_that_scatter_too_much_for_poisson_are_doubted():
    distribution, truth = DISTRIBUTIONS["negative_binomial"]
    model = fit(decay("poisson"), t=T, u=distribution(truth).rvs(random_state=0).astype(float))
    assert "Try negative_binomial" in str(model.verdict)


def test_cumulated_counts_are_doubted():
    totals = np.cumsum(np.random.default_rng(0).poisson(-np.diff(means([0.3, 2000]), prepend=2000)))
    problem = task(
        ["u_t = k*(n - u)"], "u", ["u = 0 at t = min"], constants=["k", "n"], noise={"u": "poisson"}
    )
    assert "look cumulated" in str(fit(problem, t=T, u=totals.astype(float)).verdict)


def test_counts_of_a_disturbed_population_give_its_process_noise():
    rng, t = np.random.default_rng(0), np.arange(500) / 10
    population = 500 * np.exp(np.cumsum(0.2 * 0.1**0.5 * rng.standard_normal(500)))
    problem = task(
        ["u_t = r*u"], "u", constants=["r"], noise={"u": "poisson"}, process_noise={"u": "proportional"}
    )
    model = fit(problem, t=t, u=rng.poisson(population).astype(float))
    assert model.coefficients().set_index("name")["value"]["u.process_sd"] == pytest.approx(0.2, rel=0.15)


@pytest.mark.parametrize("wrong", [-1, 2.5])
def test_what_is_no_count_is_refused(wrong):
    with pytest.raises(kpde.InputError, match=f"{wrong} is no count"):
        fit(decay("poisson"), t=T, u=np.r_[wrong, np.round(means([0.6, 200]))[1:]])
