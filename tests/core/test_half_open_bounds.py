"""A constant with one bound is found on each route of the fit."""

import numpy as np
import pytest
from manufactured import problem

import kpde

X, T = np.linspace(0, 1, 40), np.linspace(0, 0.5, 40)
WAVE = np.sin(2 * np.pi * X)
CASES = {
    "collocation": (
        lambda k, **more: problem([f"-u_xx + {k}*u = f"], ["u = 0 at boundary"], **more),
        {"x": X, "u": WAVE, "f": (4 * np.pi**2 + 3) * WAVE},
    ),
    "record": (
        lambda k, **more: problem([f"u_t = -{k}*u"], ["u = 1 at t = 0"], {"t": [0, 0.5]}, forcing={}, **more),
        {"t": T, "u": np.exp(-3 * T)},
    ),
    "field": (
        lambda k, **more: problem(
            [f"u_t = 0.01*u_xx - {k}*u"],
            ["periodic in x", "u = data at t = 0"],
            {"x": [0, 1], "t": [0, 0.5]},
            forcing={},
            **more,
        ),
        {"x": X[:-1], "t": T, "u": np.outer(WAVE[:-1], np.exp(-(3 + 0.04 * np.pi**2) * T))},
    ),
}


@pytest.mark.parametrize("route", CASES)
@pytest.mark.parametrize(
    ("written", "bounds", "true"), [("k", [0, np.inf], 3), ("k", [2, np.inf], 3), ("(-k)", [-np.inf, -2], -3)]
)
def test_a_constant_with_one_bound(route, written, bounds, true):
    make, arrays = CASES[route]
    task = make(written, constants={"k": bounds})
    model = kpde.fit(task, kpde.make_pairs(task, **arrays))
    assert model.coefficients()["value"].tolist() == pytest.approx([true], rel=1e-4)
