"""One axis of space with measured boundaries, pulses and few sensors, against series solutions."""

import numpy as np
import pytest
from evolving import distance, evolving, terms
from numpy import pi

import kpde

DEPTHS = np.array([0, 0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0])
MEASURED = ["u = data at x = min", "u = data at x = max", "u = data at t = min"]


def ground(seed, count=120):
    """u_t = 0.01 u_xx under a slow wave and weather that changes at every reading, with sensors' noise."""
    rng, t = np.random.default_rng(seed), np.arange(float(count))
    rates = np.r_[2 * pi / 100, rng.uniform(0.3, 2.4, 40)]
    sizes = np.r_[5, np.full(40, 0.25)] * np.exp(2j * pi * rng.uniform(size=41))
    waves = sizes * np.exp(1j * rates * t[:, None] - np.sqrt(1j * rates / 0.01) * DEPTHS[:, None, None])
    return t, waves.sum(axis=-1).real + 0.02 * rng.standard_normal((len(DEPTHS), count))


def test_a_rough_boundary_is_followed_in_the_fit_and_in_a_forecast():
    task = evolving(["u_t = d*u_xx"], MEASURED, {"x": "data", "t": "data"}, constants={"d": {"min": 0}})
    t, u = ground(0)
    model = kpde.fit(task, kpde.make_pairs(task, x=DEPTHS, t=t, u=u))
    assert terms(model) == pytest.approx({"d": 0.01}, rel=0.02)
    t, true = ground(1)
    asked = true.copy()
    asked[1:-1, 1:] = np.nan
    found = model.solve(x=DEPTHS, t=t, u=asked)["u"]
    assert abs(found - true)[0].max() < 0.1 and distance(found, true) < 0.03


@pytest.mark.parametrize("equation", ["u_t = d*u_xx", "u_t = P(u_xx)"])
def test_a_pulse_of_flux_that_one_sensor_reads(equation):
    t, k = np.arange(41) / 2, np.arange(1, 400) * pi

    def rise(since):
        since = np.maximum(since, 0)
        return 0.02 * since + 1 / 3 - 2 * (np.exp(-0.02 * np.outer(since, k**2)) / k**2).sum(axis=1)

    u = rise(t - 2) - rise(t - 7) + 0.002 * np.random.default_rng(0).standard_normal(len(t))
    conditions = ["u_x = 0 at x = 0", "u_x = j at x = 1", "u = 0 at t = 0"]
    constants = {"constants": {"d": {"min": 0}}} if "d*" in equation else {}
    task = evolving(
        [equation], conditions, {"x": [0, 1], "t": [0, 20]}, forcing={"j": ["t"]}, held=["j"], **constants
    )
    pairs = kpde.make_pairs(task, x=np.ones(1), t=t, u=u[None, None], j=1.0 * ((t >= 2) & (t < 7)))
    model = kpde.fit(task, pairs)
    assert list(terms(model).values()) == pytest.approx([0.02], rel=0.015)
    assert model.verdict.misfit["u"] < 0.03
    assert model.held_out_error < 0.05  # One sensor gives no profile from which to start again.
