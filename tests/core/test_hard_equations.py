"""Equations on which a greedy choice of terms, or Newton's method from rest, goes astray."""

import math

import numpy as np
import pytest
from manufactured import Waves, fit_and_score, problem
from scipy.integrate import solve_ivp

import kpde

X = np.linspace(0, 1, 50)
AT_REST = ["u = 0 at t = 0", "u_t = 0 at t = 0"]


def driven(rates, start, names, end, samples, amplitude, length):
    """Sixteen pairs of y' = rates(y, f), whose first components have these names."""
    t, waves = np.linspace(0, end, samples), Waves(0, 16, length=length)

    def trajectory(frequency, phase):
        def slope(s, y):
            return rates(y, amplitude * np.cos(frequency[:, 0] * s + phase).sum() / np.sqrt(10))

        return solve_ivp(slope, (0, end), start, t_eval=t, method="DOP853", rtol=1e-11, atol=1e-12).y

    states = np.array(list(map(trajectory, waves.frequency, waves.phase)))
    return {"t": t, "f": amplitude * waves([t])} | {name: states[:, k] for k, name in enumerate(names)}


def test_predator_and_prey():
    arrays = driven(lambda y, f: [y[0] * (1 - y[1]) + f, y[1] * (y[0] - 1)], [2, 1], "uv", 8, 100, 0.1, 1)
    equations, start = ["u_t = P(u, v) + f", "v_t = Q(u, v)"], ["u = 2 at t = 0", "v = 1 at t = 0"]
    model, error = fit_and_score(problem(equations, start, {"t": [0, 8]}, "uv"), arrays, 10)
    assert error < 1e-8
    assert str(model).splitlines()[:2] == ["u_t = u - u*v + f", "v_t = -v + u*v"]


def test_terms_that_explain_the_data_only_together():
    def neuron(y, f):
        return [y[0] - y[0] ** 3 / 3 - y[1] + f, 0.2 * (y[0] + 0.7 - 0.8 * y[1])]

    equations, start = ["u_t = P(u, v) + f", "v_t = Q(u, v)"], ["u = 0 at t = 0", "v = 0 at t = 0"]
    task = problem(equations, start, {"t": [0, 20]}, "uv")
    model, error = fit_and_score(task, driven(neuron, [0, 0], "uv", 20, 150, 0.5, 2), 10)
    assert error < 1e-7
    assert str(model).startswith("u_t = u - v - 0.3333*u^3 + f")


def test_powers_stay_about_zero_when_the_data_comes_near_it():
    t, start = np.linspace(0, 8, 40), np.linspace(0.3, 1.9, 10)[:, None]
    task = problem(["u_t = P(u)"], ["u = data at t = 0"], {"t": [0, 8]}, forcing={})
    model, _ = fit_and_score(task, {"t": t, "u": 1 / (1 + (1 / start - 1) * np.exp(-t))}, 9)
    assert str(model).startswith("u_t = u - u^2\n")


def test_noisy_double_well():
    arrays = driven(lambda y, f: [y[1], f + y[0] - 0.5 * y[1] - y[0] ** 3], [0, 0], "u", 8, 100, 1, 1)
    assert fit_and_score(problem(["P(u, u_t, u_tt) = f"], AT_REST, {"t": [0, 8]}), arrays, 10, 0.03)[1] < 0.02


def test_noisy_pendulum_that_spins():
    arrays = driven(lambda y, f: [y[1], f - 4 * np.sin(y[0]) - 0.5 * y[1]], [0, 0], "u", 5, 80, 4, 0.7)
    assert fit_and_score(problem(["P(u, u_t, u_tt) = f"], AT_REST, {"t": [0, 5]}), arrays, 10, 0.03)[1] < 0.1


@pytest.mark.parametrize(
    ("amplitude", "law"),
    [
        (0.6, lambda u, ux, uxx: -np.exp(u) * (uxx + ux**2)),
        (0.2, lambda u, ux, uxx: u - uxx / (1 + ux**2) ** 1.5),
        (1.0, lambda u, ux, uxx: (1 + X) * np.tanh(2 * u) - 0.1 * uxx),
    ],
    ids=["exponential diffusivity", "mean curvature", "saturation that varies"],
)
def test_products_with_a_function_that_is_no_polynomial(amplitude, law):
    waves = Waves(1, 16, length=0.3)
    u, ux, uxx = (amplitude * waves([X], k) for k in range(3))
    task = problem(["P(x, u, u_x, u_xx) = f"], ["u = data at boundary"])
    assert fit_and_score(task, {"x": X, "u": u, "f": law(u, ux, uxx)}, 10)[1] < 1e-3


def test_forcing_that_covers_part_of_the_domain_is_warned_of():
    task = problem(["u - u_xx = f"], ["u = 0 at boundary"])
    whole, part = (kpde.make_pairs(task, x=X, x_f=x, f=np.sin(x)) for x in (X, X[:25]))
    assert kpde.fit(task).predict(whole).warnings == ()
    assert "f cover only part of the range of x" in kpde.fit(task).predict(part).warnings[0]


@pytest.mark.parametrize("function", [math.sin, lambda x, y: x + y])
def test_an_unsuitable_function_as_forcing_is_explained(function):
    with pytest.raises(kpde.InputError, match="one NumPy array for each"):
        kpde.fit(problem(["u - u_xx = f"], ["u = 0 at boundary"])).solve(x=X, f=function)
