"""What is printed is a problem file, and means what the model does."""

from dataclasses import replace

import numpy as np
import pytest
from by_hand import first_line, model, ode, part, term

import kpde
from kpde.law import Dictionary, Factor, Product
from kpde.printing.notation import plain, pythonic
from kpde.problem.expression import Expr, evaluate, number, parse, variable

TWO = ode("u_t = P(u, f)", forcing={"f": ["t"]})
T = np.linspace(0, 1, 11)


def powers(centres, index, *theta):
    return part(Product(tuple(Factor("power", centre, 1.0) for centre in centres), np.array(index)), *theta)


def reread(learned):
    """The printed lines as a problem in which nothing is left to learn."""
    lines, count = str(learned).split("\n\n")[0].splitlines(), len(learned.problem.equations)
    kept = {key: learned.problem.as_dict()[key] for key in ("axes", "solution", "forcing")}
    return kpde.fit(kpde.parse_problem(kept | {"equations": lines[:count], "conditions": lines[count:]}))


def random_tree(rng, depth, names):
    if depth == 0 or rng.random() < 0.15:
        return (
            variable(str(rng.choice(names))) if rng.random() < 0.7 else number(rng.choice([1, -1, 2, -0.5]))
        )
    kind = str(rng.choice(["+", "-", "*", "*", "/", "**", "neg", "sin", "cos", "exp", "abs", "max"]))
    args = tuple(random_tree(rng, depth - 1, names) for _ in range(2 if kind in "+-**/max" else 1))
    return Expr("call", args, kind) if len(kind) == 3 and kind != "neg" else Expr(kind, args)


@pytest.mark.parametrize(
    ("shape", "theta", "expected"),
    [
        ("sin(_p1*_0)", [-2, 1.5], "-2*sin(1.5*u)"),
        ("sin(_p1*_0/4)", [-2, -6], "2*sin(1.5*u)"),
        ("cos(_0*_p1 + _p2)", [1, -3, -0.25], "cos(3*u + 0.25)"),
        ("_0*_1/(_p1 + _1)", [0.4, 3], "0.4*u*f/(3 + f)"),
        ("_0/(2.5*_p1 + _0)/2", [3, 2], "1.5*u/(5 + u)"),
        ("_0**_p1", [1, -0.5], "u^(-0.5)"),
        ("tanh(_0/_p1)", [-1, 0.05], "-tanh(u/0.05)"),
        ("tanh(_0/(2*_p1))/_p1", [1, -0.25], "4*tanh(u/0.5)"),
        ("max(_0 - _p1, 0)", [-3, -1.5], "-3*max(u + 1.5, 0)"),
        ("max(_0 - 1 - _p1, 0)", [1, 0.25], "max(u - 1.25, 0)"),
        ("exp(-_p1*_0)", [2, -0.3], "2*exp(0.3*u)"),
        ("(_0/2)**2*_0", [8], "2*u^3"),
        ("1/_0", [-1], "-1/u"),
        ("_0", [3e7], "3e+07*u"),
    ],
)
def test_a_formula_is_printed_in_the_users_units(shape, theta, expected):
    assert first_line(model(TWO, term(shape, *theta))) == f"u_t = {expected}"


def test_any_term_keeps_its_values_in_print_and_in_rows():
    rng, checked = np.random.default_rng(0), 0
    points = rng.uniform(0.5, 2, (20, 2))
    names = dict(zip("uf", points.T))
    for _ in range(300):
        shape = random_tree(rng, 3, ["_0", "_1", "_p1", "_p2"])
        learned = model(TWO, term(str(shape), *rng.uniform(-2, 2, 3)), std=0.0)
        with np.errstate(all="ignore"):
            true = learned.evaluate("P", points)
        if np.all(abs(true) < 1e3):
            line, checked = first_line(learned), checked + 1
            assert not any(signs in line for signs in ("+ -", "- -", "--", "*-"))
            assert evaluate(parse(line[6:]), names) == pytest.approx(true, abs=1e-2 * abs(true).max() + 1e-9)
            rows = learned.coefficients().query("term != ''").itertuples()
            total = sum(row.value * evaluate(parse(row.term), names) for row in rows)
            assert total + 0 * true == pytest.approx(true, rel=1e-6, abs=1e-7), shape
    assert checked > 200


def test_any_tree_keeps_its_value_as_text():
    rng = np.random.default_rng(1)
    for _ in range(500):
        tree = random_tree(rng, 4, ["a", "b"])
        if np.isfinite(true := evaluate(tree, {"a": 0.7, "b": 0.3})) and abs(true) < 1e6:
            for write in (plain, pythonic, str):
                assert evaluate(parse(write(tree)), {"a": 0.7, "b": 0.3}) == pytest.approx(true), write(tree)


def test_powers_are_expanded_about_zero_where_that_is_no_longer():
    short = model(TWO, powers([0, 11], [[1, 0], [1, 1], [0, 1], [0, 0]], 17, -1, -2, -22))
    assert first_line(short) == "u_t = 28*u - 2*f - u*f"
    assert list(short.coefficients()["term"]) == ["u", "f", "u*f"]
    long = model(TWO, powers([300, 11], [[3, 0], [0, 1], [0, 0]], 2, 1, 11))
    assert first_line(long) == "u_t = f + 2*(u - 300)^3"
    found = long.coefficients().set_index("term")["value"].to_dict()
    assert found == pytest.approx({"u": 54e4, "f": 1, "u**2": -1800, "u**3": 2, "1": -54e6})


def test_a_standard_error_follows_the_covariance_through_the_expansion():
    factor = np.array([[0.01, 0], [0.02, 0.03]])
    rows = model(TWO, powers([5, 0], [[1, 0], [0, 0]], 2, 1), std=factor).coefficients().set_index("term")
    assert rows.loc["1", ["value", "std"]].tolist() == pytest.approx([-9, np.hypot(0.03, 0.03)])


def test_terms_that_cancel_keep_their_digits_and_are_not_dropped():
    """Each coefficient is far within its standard error, and their sum is known well."""
    factor = np.array([[1e4, 1e-6], [-1e4 / 300, 0]])
    learned = model(TWO, powers([0, 0], [[1, 0], [2, 0]], 300.1234, -1.000123), std=factor, span=(299, 301))
    u = np.linspace(299, 301, 9)
    true = learned.evaluate("P", np.c_[u, u])
    assert evaluate(parse(first_line(learned)[6:]), {"u": u}) == pytest.approx(true, abs=0.02 * true.std())


def test_a_function_that_cancels_a_constant_keeps_its_digits():
    task, factor = ode("u_t = P(u) - k*u", constants=["k"]), np.array([[1e9, 1e-3], [1e9, 0]])
    learned = model(task, term("_0", 255293.7321), constants={"k": 255292.5123}, std=factor)
    assert evaluate(parse(first_line(learned)[6:]), {"u": 1.0}) == pytest.approx(1.2198, abs=2e-3)


def test_a_slight_term_that_was_chosen_is_printed_as_it_is_solved():
    learned = model(TWO, powers([0, 0], [[1, 0], [0, 1]], 2.0003, 1e-3), std=1e-3)
    assert first_line(learned) == "u_t = 2*u + 0.001*f"


def test_a_slight_feature_of_a_ridge_regression_is_left_out_of_print_but_has_its_row():
    features = replace(powers([0, 0], [[1, 0], [0, 1]], 2.0003, 1e-3), prior=np.ones(2))
    learned = model(TWO, features, std=1e-3)
    assert first_line(learned) == "u_t = 2*u"
    assert "Not shown: 1 term" in str(learned)
    assert list(learned.coefficients()["term"]) == ["u", "f"]


def test_the_rows_of_inner_and_named_constants():
    task = ode("u_t = k1*P(u) - Gain", constants={"Gain": None, "k1": 1})
    parts = term("_0/(4*_p1 + _0)", 2, 0.5), part(Dictionary((parse("-1"),)), 3)
    learned = model(task, *parts, constants={"k1": 7, "Gain": -0.5}, std=[0.1, 0.01, 0.2, 1e-4, 1e-3])
    rows = learned.coefficients()
    assert rows[["name", "term"]].to_numpy().tolist() == [
        ["P", "u/(2 + u)"],
        ["P.k2", ""],
        ["P", "1"],
        ["Gain", ""],
        ["k1", ""],
    ]
    np.testing.assert_allclose(rows[["value", "std"]].T, [[2, 2, -3, -0.5, 7], [0.1, 0.04, 0.2, 1e-3, 1e-4]])
    assert first_line(learned) == "u_t = 7*(2*u/(2 + u) - 3) + 0.5"
    assert all(text in str(learned) for text in ("u/(k2 + u)   2 +- 0.1", "Gain  -0.5 +- 0.001"))


def test_a_model_with_nothing_learned_has_no_rows():
    rows = kpde.fit(ode("u_t = -u")).coefficients()
    assert (list(rows.columns), len(rows)) == (["name", "term", "value", "std"], 0)


def test_the_printed_lines_solve_to_the_same_answer():
    task = ode(
        "u_t = v - P(u)/D - Q(v - a)*u",
        "v_t = P(2*v) + a*t",
        conditions=["u = -a at t = 0", "v = 1 at t = min"],
        fields="uv",
        constants={"a": None, "D": [1, 9]},
    )
    parts = term("sin(_p1*_0)", -1.23456, 0.87654), term("_0", 0.31415), term("_0**2", -0.27182, name="Q")
    learned = model(task, *parts, constants={"a": -0.61803, "D": 2.23606}, std=1e-4)
    assert not reread(learned).problem.holes
    for name in "uv":
        np.testing.assert_allclose(reread(learned).solve(t=T)[name], learned.solve(t=T)[name], rtol=1e-3)


def test_a_thousand_terms_print():
    index = np.indices((32, 32)).reshape(2, -1).T
    assert first_line(model(TWO, powers([0, 0], index, *np.ones(1024)), span=(0.9, 1))).count(" + ") == 1023


def test_an_absurd_power_is_not_expanded():
    learned = model(TWO, term("(_0 - 1)**1000000000", 2), span=(0.5, 1.5), std=0.0)
    assert list(learned.coefficients()["term"]) == ["(u - 1)**1e+09"]
