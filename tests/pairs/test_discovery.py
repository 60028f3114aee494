"""What is inferred from data without a problem. The fits are in the tests of the command line."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from kpde.api import Steps
from kpde.discovery.search import explore, inferred, wishes_in
from kpde.discovery.writing import Ansatz, hold_rates, problem_text
from kpde.errors import InputError
from kpde.model.fitted import Fitted
from kpde.pairs import load_pairs
from kpde.pairs.options import parse_options
from kpde.problem import parse_problem
from kpde.trust.verdict import Finding, Verdict

xr = pytest.importorskip("xarray")

T, X = np.linspace(0, 6, 40), np.arange(32) * np.pi / 16
A, B, C = np.cos(T), np.sin(1.3 * T), np.exp(-T)
WAVE, HEAT = np.sin(X[:, None] - T), np.outer(np.sin(X * 16 / 31), C) * X[:, None]
GRID = {"x": X.repeat(40), "t": np.tile(T, 32)}
RUNS = {"t": np.tile(T, 2), "a": np.r_[A, B]}
CLOUD = np.random.default_rng(0).uniform(0, 6, (2, 300))
F = pd.DataFrame

# The data, the options, and then the axes, solution, forcing, periodic axes and number of runs.
CASES = {
    "labels": (F({"Time (d)": T, "Prey count": A, "T (K)": B}), {}, "t|Prey_count T|||1"),
    "index and clocks": (
        F({"index": range(40), "date": pd.date_range("2024", periods=40), "day": range(40), "n": A}),
        {},
        "t|n|||1",
    ),
    "unused": (F({"t": T, "a": A, "a_std": B, "gain": 2, "note": "ok", "time_ms": 1e3 * T}), {}, "t|a|||1"),
    "fields called x, y, z": (F({"t": T, "x": A, "y": B, "z": C}), {}, "t|x y z|||1"),
    "a name like a derivative": (F({"t": T, "u": A, "u_t": B, "lambda": C}), {}, "t|u ut u3|||1"),
    "no header": (np.c_[T, A, B], {}, "t|u1 u2|||1"),
    "no time": (F({"a": C, "b": B}), {}, "t|a b|||1"),
    "another name for time": (F({"age": T, "size": C}), {}, "t|size|||1"),
    "inputs": (F({"t": T, "level": A, "Pump (V)": B}), {"inputs": "pump"}, "t|level|Pump||1"),
    "u and f": (F({"t": T, "u": A, "f": B}), {}, "t|u|f||1"),
    "fields": (F({"t": T, "a": A, "b": B}), {"fields": ["b"]}, "t|b|||1"),
    "a column of runs": (F(RUNS | {"Trial": np.repeat([1, 2], 40)}), {}, "t|a|||2"),
    "runs by any name": (F(RUNS | {"mouse": np.repeat(["p", "q"], 40)}).sort_values("t"), {}, "t|a|||2"),
    "stacked runs": (F(RUNS | {"x": np.r_[B, C]}), {}, "t|a x|||2"),
    "a column for each run": (F({"t": T, "run1": A, "run2": B}), {}, "t|u|||2"),
    "named runs": (F({"t": T, "p": A, "q": B}), {"columns": "runs"}, "t|u|||2"),
    "numbered fields": (F({"t": T, "x1": A, "x2": B, "x3": C}), {}, "t|x1 x2 x3|||1"),
    "tidy": (F({"t": T, "hare": A, "lynx": B}).melt("t"), {}, "t|hare lynx|||1"),
    "long": (F(GRID | {"u": WAVE.ravel()}), {}, "x t|u||x|1"),
    "long, by other names": (F({"s": GRID["x"], "time": GRID["t"], "c": HEAT.ravel()}), {}, "s t|c|||1"),
    "scattered": (F({"x": CLOUD[0], "t": CLOUD[1], "u": np.sin(CLOUD[0])}), {}, "x t|u|||1"),
    "wide": (F(WAVE.T, pd.Index(T, name="Time"), X), {}, "x t|u||x|1"),
    "wide in time": (F(WAVE, pd.Index(X, name="x"), [f"c @ t={t}" for t in T]), {}, "x t|c||x|1"),
    "steady": (
        F({"sample": np.repeat([0, 1], 40), "x": RUNS["t"], "u": RUNS["a"], "f": RUNS["a"]}),
        {},
        "x|u|f||2",
    ),
    "published": ({"x": X[None], "tt": T[:, None], "usol": WAVE + 1e-9j}, {}, "x t|u||x|1"),
    "complex": ({"x": X, "t": T, "uu": np.exp(1j * WAVE)}, {}, "x t|u_re u_im||x|1"),
    "time first": ({"x": X, "t": T, "u": np.array([HEAT.T, 2 * HEAT.T]), "nu": 0.1}, {}, "x t|u|||2"),
    "meshes": (dict(zip("XT", np.meshgrid(X, T)), U=WAVE.T), {}, "x t|U||x|1"),
    "two space axes": ({"x": X, "y": X, "t": T, "u": WAVE[:, None] * WAVE}, {}, "x y t|u||x y|1"),
    "states in columns": ({"t": T, "X": np.c_[A, B, C]}, {}, "t|X1 X2 X3|||1"),
    "one matrix": ({"data": np.c_[T, A, B]}, {}, "t|u2 u3|||1"),
    "runs in rows": ({"t": T, "a": [A, B, C], "b": [B, C, A]}, {}, "t|a b|||3"),
    "runs of states": ({"t": T, "X": np.ones((4, 1, 1)) * np.c_[A, B]}, {}, "t|X1 X2|||4"),
    "vectors and a step": ({"dt": 0.1, "a": A, "b": B}, {}, "t|a b|||1"),
    "named dimensions": (
        xr.Dataset({"h": (("time", "run", "lon"), np.stack([WAVE.T] * 2, 1))}, {"time": T, "lon": X}),
        {},
        "x t|h||x|2",
    ),
}


def problem_for(data, options):
    outline, pairs, settings, notes = inferred(data, wishes_in(options), parse_options(options))
    return parse_problem(problem_text(outline, Ansatz(2), notes)), pairs, settings


@pytest.mark.parametrize("name", CASES)
def test_the_roles_are_found_and_the_written_problem_reads_the_same_pairs(name):
    data, options, expected = CASES[name]
    problem, pairs, settings = problem_for(data, options)
    periodic = [list(problem.axes)[a] for a in problem.periodic]
    found = [problem.axes, problem.solution, problem.forcing, periodic, [str(len(pairs))]]
    assert "|".join(map(" ".join, found)) == expected
    for pair, again in zip(pairs, load_pairs(data, problem, **settings), strict=True):
        for field in problem.fields:
            assert np.isfinite(pair.fields[field].values).all()
            np.testing.assert_array_equal(pair.fields[field].values, again.fields[field].values)


@pytest.mark.parametrize(
    ("others", "expected"),
    [({"b": -57 * np.sin(T)}, True), ({"b": B}, False), ({"b": -np.sin(T), "c": C}, False), ({}, False)],
)
def test_fields_that_come_with_their_rates(others, expected):
    problem, pairs, _ = problem_for(F({"t": T, "a": A} | others), {})
    assert hold_rates(pairs[0], list(problem.solution)) == expected


@pytest.mark.parametrize(("causes", "orders"), [([], ["a_t"]), (["misfit"], ["a_t", "a_tt"])])
def test_the_second_order_is_tried_where_the_first_leaves_a_misfit(causes, orders):
    tried = []

    class Unfitted(Steps):
        def fit(self, problem, pairs, budget):
            tried.append(str(problem.equations[0]).split()[0])
            findings = [Finding("poor", cause, "It misses.") for cause in causes]
            arguments = {"P": np.ones((len(problem.unknowns["P"]), 1))}
            return Fitted(
                problem, self.smoother, self.solver, arguments=arguments, verdict=Verdict.of(findings)
            )

    explore(F({"t": T, "a": A}), wishes_in({}), parse_options({}), Unfitted.of(refine=False))
    assert tried[:2] == orders


def test_edges_become_conditions():
    problem, pairs, _ = problem_for({"x": X, "t": T, "u": WAVE.T}, {})
    assert problem.axes["x"] == pytest.approx((0, 2 * np.pi))
    np.testing.assert_array_equal(pairs[0].fields["u"].values, WAVE.ravel())
    walls = problem_for({"x": X, "t": T, "u": HEAT + X[:, None]}, {})[0]
    assert list(map(str, walls.conditions[:2])) == ["u = 0 at x = min", "u = data at x = max"]


def test_of_two_sets_of_cells_the_larger_is_taken(tmp_path):
    def cells(count, array):
        column = np.empty((count, 1), object)
        for at in range(count):
            column[at, 0] = array
        return column

    sets = {"Time_a": cells(2, T), "Y_a": cells(2, np.array([A, B]))}
    savemat(tmp_path / "a.mat", sets | {"Time_b": cells(3, T), "Y_b": cells(3, np.array([B, C]))})
    problem, pairs, _ = problem_for(tmp_path / "a.mat", {})
    assert list(problem.solution) == ["Y_b1", "Y_b2"] and len(pairs) == 3
    np.testing.assert_array_equal(pairs[2].fields["Y_b2"].values, C)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (F({"t": T, "a": A}), {"inputs": "b"}, "no 'b', which inputs names"),
        (F({"t": T, "a": 1}), {}, "Name the fields with fields"),
        (F(GRID | {k: WAVE.ravel() for k in "abcde"}), {}, "Choose with fields"),
        (F({"x": GRID["x"], "y": GRID["t"], "u": WAVE.ravel()}), {}, "Name the inputs"),
        ({"t": T, "u": np.ones((40, 2, 3, 4))}, {}, "Save a vector for each axis"),
        ([1, 2], {}, "has the type list"),
    ],
)
def test_an_open_choice_names_its_setting(data, options, message):
    with pytest.raises(InputError, match=message):
        problem_for(data, options)
