"""Starts and forcing given to `solve` as plain numbers."""

import numpy as np
import pytest
from by_hand import ode

import kpde

T = np.linspace(0, 1, 11)
SPRING = kpde.fit(
    ode("u_tt + u = f", conditions=["u = data at t = 0", "u_t = data at t = 0"], forcing={"f": ["t"]})
)


@pytest.mark.parametrize("scheme", ["auto", "collocation"])
def test_a_start_and_its_slope(scheme):
    model = kpde.fit(SPRING.problem, solver=kpde.Solver(scheme=scheme))
    result = model.solve(t=T, u=3, u_t=np.float32(-0.5), f=1)
    np.testing.assert_allclose(result["u"], 1 + 2 * np.cos(T) - 0.5 * np.sin(T), atol=1e-7)


def test_a_uniform_start_on_a_ring():
    lines = {"equations": ["u_t = u_xx - u"], "conditions": ["periodic in x", "u = data at t = 0"]}
    task = kpde.parse_problem({"axes": {"x": [0, 1], "t": [0, 1]}, "solution": {"u": ["x", "t"]}} | lines)
    np.testing.assert_allclose(kpde.fit(task).solve(x=T, t=T, u=2)["u"], [2 * np.exp(-T)] * 11, atol=1e-6)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"u": 1}, "needs u_t as one finite number"),
        ({"u": np.nan, "u_t": 0}, "needs u as one finite number"),
        ({"u": 1, "u_t": T}, "needs u_t as one finite number"),
        ({"u": T, "u_t": 0}, "give u as one number too"),
    ],
)
def test_a_start_that_is_incomplete(inputs, message):
    with pytest.raises(kpde.InputError, match=message):
        SPRING.solve(t=T, f=0, **inputs)


def test_no_pairs_and_a_folder(tmp_path):
    assert SPRING.predict([]).values == ()
    with pytest.raises(kpde.InputError, match="is a folder"):
        SPRING.save(tmp_path)
    assert repr(SPRING.problem).startswith("<Problem: u_tt + u = f; u = data at t = 0")
