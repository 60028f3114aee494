"""Scores, tables and figures, on made-up predictions."""

import csv
import io
import json

import numpy as np
import pytest
from matplotlib.figure import Figure

from kpde.pairs.data import Pair, Pairs, Points, Prediction, Samples
from kpde.printing.curves import Curve
from kpde.report.learned_figure import draw_curve, draw_curves, draw_relevance
from kpde.report.prediction_figure import close_up, draw_prediction
from kpde.report.records import write_record
from kpde.report.scores import score
from kpde.report.table import Bold, Sheet, refresh, scientific

ODD = r"a_b $\x$ | *c* & 5%"


def pairs_of(*solutions, points=None):
    points = points or Points((np.arange(len(solutions[0]), dtype=float),))
    return Pairs(tuple(Pair({"u": Samples(points, np.asarray(u, dtype=float))}) for u in solutions))


def fields(*solutions):
    return tuple({"u": np.asarray(u, dtype=float)} for u in solutions)


def test_a_failed_solve_is_counted_and_stays_in_the_mean():
    metrics, warnings = score(pairs_of([3, 4], [3, 4]), Prediction(fields([3, 4], [0, 0]), (True, False)))
    assert metrics["failed_solves"] == len(warnings) == 1
    assert (metrics["rel_l2_mean"], metrics["rel_l2_sem"]) == pytest.approx((0.5, 0.5))


def test_gaps_are_left_out_of_the_score():
    metrics, _ = score(pairs_of([4, np.nan]), Prediction(fields([3, 100]), (True,), std=fields([1, 1])))
    assert (metrics["rel_l2_mean"], metrics["test_readings"], metrics["coverage_90"]) == (0.25, 1, 1)


def test_a_zero_solution_has_no_relative_error():
    metrics, warnings = score(pairs_of([0, 0], [0, 2]), Prediction(fields([1, 1], [0, 1]), (True, True)))
    assert metrics["rel_l2_mean"] == 0.5
    assert "zero everywhere" in warnings[0]


def test_coverage_leaves_out_fixed_points():
    prediction = Prediction(fields([0, 1, 1]), (True,), std=fields([1, 1, 1]))
    assert score(pairs_of([0, 2.6, 2.7]), prediction)[0]["coverage_90"] == 0.5


def test_records_are_strict_json(tmp_path):
    write_record(tmp_path / "r.json", {"a": np.array([1.0, np.inf]), "b": (np.int64(1), float("nan"))})
    assert json.loads((tmp_path / "r.json").read_text()) == {"format": 1, "a": [1, None], "b": [1, None]}


def test_text_stays_text_in_tables():
    table = Sheet(["name"], [[ODD], [Bold("1")]], [{"name": "=1+1", "value": -1.0, "text": "-2"}])
    assert table.markdown().splitlines()[2:] == [r"| a_b \$\\x\$ \| \*c\* \& 5% |", "| **1** |"]
    assert r"a\_b \$\textbackslash{}x\$ \textbar{} {*}c{*} \& 5\%" in table.latex()
    assert list(csv.reader(io.StringIO(table.csv())))[1] == ["'=1+1", "-1.0", "-2"]


def test_scientific():
    assert [scientific(x) for x in (0.00234, 1.0, 2e-11, 31.0)] == ["2.3e-3", "1.0e0", "2.0e-11", "3.1e1"]


def test_refresh_rewrites_only_between_its_markers(tmp_path):
    page, table = tmp_path / "page.md", Sheet(["h"], [["\\1"]], [])
    layout = "a\n<!-- table: one -->\n{}<!-- end -->\nb\n<!-- table: two -->\nkept\n<!-- end -->\n"
    page.write_text(layout.format("old\n"))
    refresh(page, "one", table)
    refresh(page, "absent", table)
    refresh(tmp_path / "absent.md", "one", table)
    assert page.read_text() == layout.format(table.markdown())


@pytest.mark.parametrize("scored", [True, False], ids=["scored", "unscored"])
@pytest.mark.parametrize(
    ("axes", "size", "grid"),
    [(1, 20, True), (1, 100_001, True), (2, 9, True), (3, 6, True), (2, 300, False), (3, 900, False)],
)
def test_predictions_are_drawn_on_any_points(tmp_path, axes, size, grid, scored):
    columns = [np.linspace(0, 1, size)] * axes if grid else np.random.default_rng(0).random((axes, size))
    points = Points(tuple(columns), grid)
    u = np.sin(6 * points.array[:, 0]) + points.array[:, -1]
    pairs = pairs_of(u if scored else np.where(points.array[:, 0] == 0, u, np.nan), points=points)
    prediction = Prediction(fields(1.02 * u), (scored,), std=fields(0.05 * np.abs(u)))
    errors = np.array([0.02]) if scored else None
    draw_prediction(tmp_path / "p.png", {"u": [ODD, "y", "t"][:axes]}, "t", pairs, prediction, errors)
    assert [file.name for file in tmp_path.iterdir()] == ["p.png"]


def test_learned_functions_are_drawn(tmp_path):
    x, y = np.linspace(0, 1, 5), np.linspace(0, 1, 7)
    curves = [
        Curve(ODD, (ODD,), (x,), x**2, 0.1 * x),
        Curve("a", ("x", "y"), (x, y), np.outer(x, y), np.outer(x, y)),
    ]
    draw_curves(tmp_path / "c.png", curves)
    draw_relevance(tmp_path / "r.png", {"P": {"u": 1.0, ODD: 0.2}})
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(("worst", "scored", "shown"), [(3000, 1, 3000), (4999, 1, 4999), (3000, 0, 0)])
def test_a_long_record_gets_a_close_up(worst, scored, shown):
    mean = 1.0 + (np.arange(5000) == worst)
    true, values, std = close_up(pairs_of(np.ones(5000))[0].fields["u"], mean, mean, scored)
    assert shown in true.points.columns[0]
    assert len(true.values) == len(values) == len(std) == 200


def test_a_constant_is_drawn_flat():
    x, panel = np.linspace(0, 1, 9), Figure().subplots()
    draw_curve(panel, Curve("c", ("x",), (x,), 1e-9 * x - 1, 1e-9 * x))
    assert panel.get_ylim() == pytest.approx((-1.02, -0.98))
