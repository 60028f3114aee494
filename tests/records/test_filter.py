"""The Kalman filter against exact Gaussian likelihoods, finite differences and closed forms."""

import numpy as np
import pytest
from recorded import first, fit, task
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import kpde
from kpde.fitting.pipeline import training_for
from kpde.fitting.transcriptions.choice import BUILDERS
from kpde.law import Law, constant_parts
from kpde.library.structure import Structure
from kpde.smoothing.cases import domains_of


def objective_of(problem, constants, variances, **arrays):
    """The filter's objective, its starts and θ."""
    pairs = kpde.make_pairs(problem, **arrays)
    settings = kpde.Auto(), kpde.Smoother(), kpde.Solver(), True
    training = training_for(problem, pairs, domains_of(problem, pairs), *settings)[0]
    transcription, noise = BUILDERS["filter"](training)
    law = transcription.with_variances(Structure.of(problem, Law(constant_parts(constants)))).law
    law = law.with_theta(np.r_[list(constants.values()), variances])
    states = transcription.initial(law, noise)[1]
    return transcription.objective(states, law, noise), states, law.theta


def minus_twice_log_likelihood(objective, states, theta):
    found = objective.innovations(states, theta)
    count = np.count_nonzero(objective.precisions)
    return np.sum(found.scores**2) + np.log(found.variances).sum() + count * np.log(2 * np.pi)


def joint_normal(drift, noise, start, t, doses):
    """The mean and the covariance of a linear system's states at all times, by Van Loan's exponential."""
    size, mean, variance = len(drift), np.array(start, float), np.zeros(drift.shape)
    means, blocks = [], np.zeros((len(t), len(t), size, size))
    for k, step in enumerate(np.diff(t, prepend=t[0])):
        both = expm(np.block([[-drift, noise], [0 * drift, drift.T]]) * step)
        flow = both[size:, size:].T
        mean = flow @ (mean + (doses[k - 1] if k else 0) * np.eye(size)[0])
        variance = flow @ variance @ flow.T + flow @ both[:size, size:]
        means.append(mean)
        blocks[k, :k], blocks[k, k] = flow @ blocks[k - 1, :k], variance
        blocks[:k, k] = blocks[k, :k].swapaxes(1, 2)
    return np.concatenate(means), blocks.swapaxes(1, 2).reshape(size * len(t), -1)


@pytest.mark.parametrize("output", ["y = a + 2*b", "exp(y) = exp(a + 2*b)"], ids=["explicit", "implicit"])
def test_the_likelihood_is_that_of_the_joint_normal_distribution(output):
    """With a hidden field, two sensors, uneven times, gaps and doses."""
    rng = np.random.default_rng(0)
    t = np.r_[0, np.cumsum(rng.uniform(0.05, 0.6, 29))]
    doses = 1.5 * np.isin(np.arange(30), [4, 17])
    mean, covariance = joint_normal(
        np.array([[-0.8, 0.3], [1, -0.5]]), np.diag([0.09, 0.04]), [1, 0], t, doses
    )
    reads = np.kron(np.eye(30), [[0, 1], [1, 2]])
    mean, covariance = reads @ mean, reads @ covariance @ reads.T + np.diag(np.tile([0.05, 0.1], 30) ** 2)
    readings, seen = rng.multivariate_normal(mean, covariance), rng.uniform(size=60) > 0.2
    exact = multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(readings[seen])

    problem = task(
        ["a_t = -k*a + 0.3*b", "b_t = a - 0.5*b", output],
        "aby",
        ["a = 1 at t = min", "b = 0 at t = min"],
        "d",
        hidden=["a"],
        events=["a += d"],
        constants=["k"],
        noise={"b": "constant", "y": 0.1},
        process_noise={"a": "constant", "b": 0.2},
    )
    b, y = np.where(seen, readings, np.nan).reshape(30, 2).T
    found = minus_twice_log_likelihood(
        *objective_of(problem, {"k": 0.8}, [0.09, 0.05**2], t=t, b=b, y=y, d=doses)
    )
    assert -found / 2 == pytest.approx(exact, abs=1e-3)


def test_a_steady_start_has_the_stationary_variance():
    t, rng = np.arange(20) / 2, np.random.default_rng(1)
    covariance = 0.25 / (2 * 0.7) * np.exp(-0.7 * abs(t - t[:, None])) + 0.01 * np.eye(20)
    u = rng.multivariate_normal(np.full(20, 2.0), covariance)
    problem = task(
        ["u_t = k*(2 - u)"],
        "u",
        ["u_t = 0 at t = min"],
        constants=["k"],
        noise={"u": 0.1},
        process_noise={"u": 0.5},
    )
    found = minus_twice_log_likelihood(*objective_of(problem, {"k": 0.7}, [], t=t, u=u))
    assert -found / 2 == pytest.approx(multivariate_normal(np.full(20, 2.0), covariance).logpdf(u), abs=1e-3)


def test_the_rows_of_fisher_scoring_have_the_likelihoods_gradient():
    t, rng = np.linspace(0, 6, 40), np.random.default_rng(0)
    problem = task(
        ["u_tt = -k*sin(u) - c*u_t"],
        "u",
        ["u = data at t = min", "u_t = data at t = min"],
        constants=["k", "c"],
        noise={"u": "combined"},
        process_noise={"u": "proportional"},
    )
    u = 1.5 * np.cos(1.2 * t) + 0.1 * rng.standard_normal(40)
    objective, states, theta = objective_of(problem, {"k": 2, "c": 0.1}, [0.05, 0.01, 0.003], t=t, u=u)
    (rows,) = objective.innovations(states, theta).rows()

    def cost(point):
        return objective.cost(point[None, 5:], point[:5])

    point = np.r_[theta, states[0]]
    differences = [(cost(point + h) - cost(point - h)) / (2 * h.sum()) for h in np.diag(1e-3 * abs(point))]
    assert -2 * rows[:, :-1].T @ rows[:, -1] == pytest.approx(differences, rel=1e-2, abs=1e-2)


def known(equations, fields, conditions=None, **more):
    return kpde.fit(task(equations, fields, conditions, **more))


def test_a_forecast_sets_out_from_the_last_reading_and_its_band_grows_from_the_noise():
    model, t = known(["u_t = -0.5*u"], "u", noise={"u": 0.001}, process_noise={"u": 0.3}), np.arange(60) / 10
    readings = np.cos(3 * t)
    result, since = model.solve(t=t, u=first(readings, 20)), t[19:] - t[19]
    assert result["u"][19:] == pytest.approx(readings[19] * np.exp(-0.5 * since), abs=1e-4)
    variance = 0.09 * (1 - np.exp(-since)) + 0.001**2 * (1 + np.exp(-since))
    assert result["u_std"][19:] == pytest.approx(variance**0.5, rel=1e-3)


@pytest.mark.parametrize("rate", [0.5, 50])
def test_random_paths_have_the_moments_of_the_ornstein_uhlenbeck_process(rate):
    model, t = known([f"u_t = -{rate}*u"], "u", process_noise={"u": 0.3}), np.array([0, 1, 2.0])
    paths = model.sample(800, t=t, u=2)["u"]
    deviations = np.sqrt(0.09 / (2 * rate) * (1 - np.exp(-2 * rate * t)))
    assert np.all(abs(paths.mean(axis=0) - 2 * np.exp(-rate * t)) <= 0.12 * deviations + 1e-9)
    assert paths.std(axis=0) == pytest.approx(deviations, rel=0.07, abs=1e-9)
    lagged = np.exp(-rate) * deviations[1] / deviations[2]
    assert np.corrcoef(paths[:, 1], paths[:, 2])[0, 1] == pytest.approx(lagged, abs=0.08)


def test_proportional_noise_is_itos_and_keeps_the_sign():
    """Geometric Brownian motion: the mean grows at the rate r, and the median at r − σ²/2."""
    rng, t = np.random.default_rng(0), np.arange(600) / 50
    u = np.exp(np.cumsum((0.3 - 0.32) * 0.02 + 0.8 * 0.02**0.5 * rng.standard_normal(600)))
    problem = task(["u_t = 0.3*u"], "u", noise={"u": 1e-4}, process_noise={"u": "proportional"})
    model = fit(problem, t=t, u=u)
    size = model.coefficients().set_index("name")["value"]["u.process_sd"]
    assert size == pytest.approx(0.8, rel=0.1)
    paths = model.sample(4000, t=[0, 1, 2], u=1)["u"]
    assert paths.min() > 0
    assert paths[:, -1].mean() == pytest.approx(np.exp(0.6), rel=0.1)
    assert np.log(paths[:, -1]).mean() == pytest.approx(0.6 - size**2, abs=0.07)
    assert model.predict(kpde.make_pairs(problem, t=t, u=first(u))).nonnegative == ("u",)


def test_the_band_of_a_double_well_spans_both_wells():
    """The linearised filter would stay in one, with a deviation of 0.4."""
    x = np.linspace(-3, 3, 601)
    density = np.exp(2 * (x**2 / 2 - x**4 / 4) / 0.8**2)
    result = known(["u_t = u - u^3"], "u", process_noise={"u": 0.8}).solve(t=np.linspace(0, 40, 5), u=1)
    inside = abs(x - result["u"][-1]) < 1.645 * result["u_std"][-1]
    assert np.average(inside, weights=density) == pytest.approx(0.9, abs=0.04)


def test_paths_follow_their_seed():
    model = known(["u_t = -u"], "u", process_noise={"u": 0.3})
    one, again, other = (model.sample(3, seed, t=[0, 1], u=0)["u"][:, 1] for seed in (5, 5, 6))
    assert np.array_equal(one, again) and len({*one, *other}) == 6
