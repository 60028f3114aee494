"""Long records of a simulated Duffing circuit, in physical units, with an offset and noise."""

import numpy as np
import pytest
from recorded import task as written
from scipy.integrate import solve_ivp

import kpde

RATE, OFFSET, NOISE = 600.0, 0.004, 2e-4
MASS, DAMPING, CUBIC = 5e-6, 2e-4, 4.0
TRAINING, SAMPLES = 1500, 4000


@pytest.fixture(scope="module")
def record():
    rng = np.random.default_rng(0)
    frequency, phase = 2 * np.pi * rng.uniform(5, 150, 60), rng.uniform(0, 2 * np.pi, 60)

    def forcing(t):
        return 0.005 * np.cos(np.multiply.outer(t, frequency) + phase).sum(axis=-1)

    def rates(t, y):
        return [y[1], (forcing(t) - DAMPING * y[1] - y[0] - CUBIC * y[0] ** 3) / MASS]

    t = np.arange(SAMPLES) / RATE
    u = solve_ivp(rates, (0, t[-1]), [0, 0], t_eval=t, method="DOP853", rtol=1e-8, atol=1e-10).y[0]
    return t, forcing(t) + OFFSET, u, u + NOISE * rng.standard_normal(SAMPLES)


@pytest.fixture(scope="module")
def model(record):
    t, f, _, measured = (a[:TRAINING] for a in record)
    task = written(["P(u, u_t, u_tt) = f"], "u", ["u = data at t = min", "u_t = data at t = min"], "f")
    return kpde.fit(task, kpde.make_pairs(task, t=t, f=f, u=measured))


def test_the_circuits_constants_are_found(model):
    at_rest, *moved = model.evaluate("P", [[0, 0, 0], [0.1, 0, 0], [0, 10, 0], [0, 0, 1e4]])
    assert at_rest == pytest.approx(OFFSET, rel=0.02)
    np.testing.assert_allclose(moved - at_rest, [0.1 + CUBIC * 1e-3, 10 * DAMPING, 1e4 * MASS], rtol=0.01)
    assert "u^3" in str(model).splitlines()[0]


def test_a_free_run_from_the_first_samples_is_within_the_noise(model, record):
    t, f, true, measured = (a[TRAINING:] for a in record)
    result = model.solve(t=t, f=f, u=np.where(np.arange(len(t)) < 50, measured, np.nan))
    assert result["converged"].all()
    assert np.sqrt(np.mean((result["u"].ravel() - true)[50:] ** 2)) < NOISE


def test_a_start_given_by_number_marches_through_many_windows():
    t = np.linspace(0, 300, 3001)
    task = written(["u_t + u = f"], "u", ["u = 0 at t = min"], "f")
    result = kpde.fit(task).solve(t=t, f=np.sin(3 * t) + np.sin(t))
    exact = sum((np.sin(w * t) - w * np.cos(w * t) + w * np.exp(-t)) / (1 + w * w) for w in (1, 3))
    np.testing.assert_allclose(result["u"].ravel(), exact, atol=1e-5)
