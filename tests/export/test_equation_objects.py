"""SymPy, LaTeX, CSV, notebooks, alternatives and scores."""

import csv
import io
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import sympy
from by_hand import fitted, model, ode, term
from matplotlib.mathtext import MathTextParser

import kpde
from kpde.model.fitted import AlternativeLaw
from kpde.problem.expression import FUNCTIONS

EVERY_BLOCK = Path(__file__).parents[1] / "core" / "fixtures" / "model_v1.npz"
T = np.linspace(0, 1, 11)
DECAY = ode("u_t = P(u)", conditions=["u = data at t = 0"])


def test_sympy_keeps_the_sides_and_the_digits():
    plain = {"axes": {"x": [0, 1], "t": [0, 1]}, "solution": {"u": ["x", "t"]}, "constants": ["D"]}
    lines = {"equations": ["u_t - D*u_xx = P(u) + f*S"], "conditions": ["periodic in x", "u = 0 at t = 0"]}
    task = kpde.parse_problem(plain | lines | {"forcing": {"f": ["t"], "S": []}})
    (found,) = model(task, term("max(_0 - _p1, 0)", 2, 0.123456789), constants={"D": 0.5}, std=0.01).sympy()
    x, t, size = sympy.symbols("x t S")
    u, f = sympy.Function("u")(x, t), sympy.Function("f")(t)
    assert found.lhs == u.diff(t) - 0.5 * u.diff(x, 2)
    assert found.rhs == 2 * sympy.Max(u - 0.123456789, 0) + f * size


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_in_sympy_and_latex(name):
    learned = model(DECAY, term(f"{name}(_p1*_0)", 2, 0.3))
    value = learned.sympy()[0].rhs.subs(sympy.Function("u")(sympy.Symbol("t")), 1.5)
    assert float(value) == pytest.approx(learned.evaluate("P", [[1.5]])[0])
    assert MathTextParser("path").parse(f"${learned.latex()}$").width > 0


def test_functions_without_a_formula_keep_their_values_in_sympy():
    x, learned = sympy.Symbol("x"), kpde.load_model(EVERY_BLOCK)
    side = learned.sympy()[0].lhs.subs(sympy.Function("u")(x), sympy.cos(3 * x))
    (flux,) = (part for part in side.args if isinstance(part, sympy.Derivative))
    inside, rest = (sympy.lambdify(x, part.doit()) for part in (flux.expr, side - flux))
    s = 0.9 * T + 0.05
    found = rest(s) + (inside(s + 1e-6) - inside(s - 1e-6)) / 2e-6
    true = learned.evaluate("P", np.c_[s, np.cos(3 * s), -3 * np.sin(3 * s), -9 * np.cos(3 * s)])
    np.testing.assert_allclose(found, true, atol=1e-6)
    assert MathTextParser("path").parse(f"${learned.latex()}$").width > 0


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("n", r"n_{t} = -2 \times 10^{-7} \, n^{2}"),
        ("theta", r"\theta_{t} = -2 \times 10^{-7} \, \theta^{2}"),
        ("Ω", r"\Omega_{t} = -2 \times 10^{-7} \, \Omega^{2}"),
        ("x1", r"\partial_{t} x_{1} = -2 \times 10^{-7} \, x_{1}^{2}"),
        ("input", r"\mathrm{input}_{t} = -2 \times 10^{-7} \, \mathrm{input}^{2}"),
        ("a_b_c", r"\mathrm{a\_b\_c}_{t} = -2 \times 10^{-7} \, \mathrm{a\_b\_c}^{2}"),
        ("größe", r"\text{größe}_{t} = -2 \times 10^{-7} \, \text{größe}^{2}"),
    ],
)
def test_a_users_name_stays_text(name, expected):
    learned = model(ode(f"{name}_t = P({name})", fields=[name]), term("_0**2", -2e-7), std=0.0)
    assert learned.latex() == expected
    assert learned.sympy()[0].lhs.expr.func.__name__ == name


def test_latex_lines_up_a_system_with_its_learned_conditions():
    conditions = ["u = c at t = min", "v = 0 at t = 0"]
    task = ode("u_t = v", "v_t = -P(u)", conditions=conditions, fields="uv", constants=["c"])
    assert model(task, term("_0/(_p1 + _0)", 2, 3), constants={"c": 4}).latex().splitlines() == [
        r"\begin{aligned}",
        r"u_{t} &= v \\",
        r"v_{t} &= -\frac{2 \, u}{3 + u} \\",
        r"u &= 4 \quad \text{at } t = \min t",
        r"\end{aligned}",
    ]


def test_a_runs_csv_has_the_rows_of_the_frame():
    learned = kpde.load_model(EVERY_BLOCK)
    header, *rows = csv.reader(io.StringIO(learned._coefficients_csv()))
    frame = learned.coefficients()
    assert header == list(frame.columns)
    assert [row[1] for row in rows] == list(frame["term"])
    np.testing.assert_array_equal([float(row[2] or "nan") for row in rows], frame["value"])


def test_a_runs_text_needs_neither_pandas_nor_sympy():
    code = (
        f"import kpde, sys; m = kpde.load_model({str(EVERY_BLOCK)!r}); str(m), m.latex(), "
        "m._coefficients_csv(); assert not {'pandas', 'sympy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_notebook_shows_the_equation_and_no_markup_from_a_warning():
    learned = model(DECAY, term("_0", -2), warnings=("<b>x</b>\n```\n# y",))
    equation, rest = learned._repr_markdown_().split("\n\n", 1)
    assert equation == "$$\nu_{t} = -2 \\, u\n$$"
    assert "<b>" in rest
    assert all(line.startswith("    ") for line in rest.splitlines() if line)
    assert repr(learned) == "<Model: u_t = -2*u>"


def test_an_alternative_prints_and_solves():
    best, other = fitted(DECAY, term("_0", -2)), fitted(DECAY, term("_0**2", -1))
    ((alternative, weight),) = found = kpde.Model(
        replace(best, alternatives=(AlternativeLaw(other.law, other.covariance_root, 0.3),))
    ).alternatives()
    assert (found[0].equation, weight) == ("u_t = -u^2", 0.3)
    np.testing.assert_allclose(alternative.solve(t=T, u=1 + 0 * T)["u"], 1 / (1 + T), rtol=1e-6)
    assert kpde.Model(best).alternatives() == []


def test_alternatives_that_read_alike_are_one_alternative():
    laws = [
        (0.2, [term("_0 - 3", -2), term("1", -6)]),
        (0.15, [term("_0", -2.001), term("_0**3", 1e-4)]),
        (0.12, [term("_0", -5)]),
        (0.1, [term("sin(_p1*_0)", -4, 0.5)]),
        (0.05, [term("sin(_p1*_0)", -4.001, 0.5)]),
    ]
    others = [(fitted(DECAY, *parts, std=1e-3), weight) for weight, parts in laws]
    alternatives = tuple(AlternativeLaw(other.law, other.covariance_root, weight) for other, weight in others)
    found = model(DECAY, term("_0", -2), std=1e-3, alternatives=alternatives).alternatives()
    assert [other.equation for other in found] == ["u_t = -4*sin(0.5*u)", "u_t = -5*u"]
    assert [other.weight for other in found] == pytest.approx([0.15, 0.12])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_score_is_the_mean_relative_error_of_what_was_observed():
    learned, seen = model(DECAY, term("_0", -1)), np.exp(-np.outer([1, 2], T))
    seen[1, 4] = np.nan
    pairs = kpde.make_pairs(DECAY, t=T, u=seen)
    second = np.linalg.norm(np.delete(seen[0] - seen[1], 4)) / np.linalg.norm(np.delete(seen[1], 4))
    assert learned.score(pairs) == pytest.approx(second / 2, rel=1e-3)
    assert learned.score([pairs[1], pairs[:1]]) == pytest.approx(second / 2, rel=1e-3)
    with pytest.raises(kpde.InputError, match="no relative error"):
        learned.score(kpde.make_pairs(DECAY, t=T, u=0 * T))


def test_fit_takes_what_a_splitter_gives():
    splitters = pytest.importorskip("sklearn.model_selection")
    pairs = kpde.make_pairs(DECAY, t=T, u=np.outer([1, 2, -1, 1.5], np.exp(-T)))
    train, test = splitters.train_test_split(pairs, test_size=1, shuffle=False)
    assert kpde.fit(DECAY, train, learner=kpde.Poly(1)).score(test) < 1e-3


def test_pairs_of_another_problem_are_refused():
    with pytest.raises(kpde.InputError, match="has no field v"):
        kpde.fit(ode("v_t = P(v)", fields="v"), kpde.make_pairs(DECAY, t=T, u=1 + T))
