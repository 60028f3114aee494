"""Which combinations of constants the data fixes, from the covariance of small regressions."""

import numpy as np
import pytest
from by_hand import model, ode, term

from kpde.law import Law, constant_parts
from kpde.law.combinations import open_combinations
from kpde.problem.expression import differentiate, parse

X = np.linspace(1, 2, 30)


def covariance_root(formula, values, noise=1e-3):
    names = {name: (float(value), {name: 1.0}) for name, value in values.items()} | {"x": (X, {})}
    slopes = differentiate(parse(formula), names)[1]
    matrix = np.column_stack([slopes[name] + 0 * X for name in values]) / noise
    sizes = np.maximum(np.linalg.norm(matrix, axis=0), 1.0)
    _, singular, rotation = np.linalg.svd(matrix / sizes)
    return rotation.T / np.maximum(singular, 1e-13) / sizes[:, None]


@pytest.mark.parametrize(
    ("formula", "values", "expected"),
    [
        ("a*b*x + c", {"a": 2, "b": 3e4, "c": 1}, ["only a*b = 6e+04 +- ", "not a and b separately"]),
        ("sqrt(g/l)*x", {"g": 9, "l": 4}, ["only g/l = 2.25 +- 0.00036,"]),
        ("a*b**2*x", {"a": -2, "b": 3}, ["only a*b^2 = -18 +- "]),
        ("(a - 2*b)*x", {"a": 5, "b": 0.7}, ["only a - 2*b = 3.6 +- 0.00012,"]),
        ("(a + exp(b))*x", {"a": 5, "b": 0.3}, ["a + 1.35*b", "(near these values)"]),
        ("(c*x + k)/m", {"c": 3, "k": 5, "m": 2}, ["c/m = 1.5", "k/m = 2.5", "not c, k and m separately"]),
        ("a*b*x + c + d", {"a": 2, "b": 3, "c": 1, "d": 7}, ["a and b separately", "only c + d = 8 "]),
        ("v*x/(k + x)", {"v": 2e4, "k": 1e4}, ["only v/k = 2 "]),
        ("a*x + max(x - top, 0)", {"a": 2, "top": 5}, ["says nothing of top"]),
    ],
)
def test_what_the_data_fixes_is_named(formula, values, expected):
    said = " ".join(open_combinations(Law(constant_parts(values)), covariance_root(formula, values)))
    assert [text for text in expected if text not in said] == [], said


@pytest.mark.parametrize("values", [{"a": 1, "b": 2, "c": 3}, {"a": 1, "b": 1e-5, "c": 3}])
def test_correlated_constants_and_one_that_is_zero_are_no_such_case(values):
    assert open_combinations(Law(constant_parts(values)), covariance_root("a + b*x + c*x**2", values)) == []


def test_a_constant_that_an_unknown_function_can_imitate():
    factor = covariance_root("(p + k)*x", {"p": 1, "k": 2})
    learned = model(ode("u_t = k*u + P(u)", constants=["k"]), term("_0", 1), constants={"k": 2}, std=factor)
    assert "cannot tell k apart from the terms of an unknown function" in str(learned)
