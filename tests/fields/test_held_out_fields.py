"""Several recordings give an error on those that the law has not seen."""

import numpy as np
import pytest
from evolving import evolving, noisy

import kpde

X, T = np.arange(48) * np.pi / 24, np.linspace(0, 2, 40)
PROBLEM = evolving(
    ["u_t = d*u_xx"],
    ["periodic in x", "u = data at t = 0"],
    {"x": [0, 2 * np.pi], "t": [0, 2]},
    constants=["d"],
)


def held_out(*rates):
    u = np.array([np.sin(2 * X + k)[:, None] * np.exp(-4 * d * T) for k, d in enumerate(rates)])
    model = kpde.fit(PROBLEM, kpde.make_pairs(PROBLEM, x=X, t=T, u=noisy(u, 0.01)))
    return model.held_out_error


def test_it_is_the_noise_when_the_recordings_agree_and_more_when_they_do_not():
    assert held_out(0.1, 0.1, 0.1) == pytest.approx(0.01, rel=0.1)
    assert held_out(0.1, 0.2) > 0.05
    assert held_out(0.1) < 0.05
