"""report.html, the units and dates of figures and predictions, and the scores of test files with gaps."""

import csv
import json
import shlex
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import kpde
from kpde.model.scoring import can_score
from kpde.pairs.data import Legend, Points, Samples
from kpde.problem import expression
from kpde.report import fit_figure, style
from kpde.report.drawing import FieldLayout, draw_field
from kpde.report.labels import label_axes
from kpde.report.page import write_page
from kpde.report.traces_figure import has_few_sensors
from kpde.report.typesetting import typeset

RELEASED = Path(__file__).parents[1] / "released"
UNIT = "<script>$x&"
TANK = """
axes: {t: data}
solution: {level: [t]}
forcing: {rain: [t], pump: [t]}
held: [rain, pump]
constants: {tau: {min: 0}}
equations: [tau*level_t = rain - pump - level]
conditions: [level = data at t = min]
"""
FIT = "pde=file pde.path=tank.yaml data=file data.train=train.csv"


def tank(seed, days=141, last=140):
    """Daily inputs, and the exact level every week up to the day `last`."""
    rain, pump = np.random.default_rng(seed).uniform(0, [[4], [1]], (2, days))
    level = np.ones(days)
    for k in range(days - 1):
        level[k + 1] = rain[k] - pump[k] + (level[k] - rain[k] + pump[k]) * np.exp(-1 / 10)
    level[(np.arange(days) % 7 > 0) | (np.arange(days) > last)] = np.nan
    dates = pd.date_range("2021-03-01", periods=days)
    return pd.DataFrame({"date": dates, "level (m)": level, f"rain ({UNIT})": rain, "pump": pump})


@pytest.fixture
def files(kpde_run):
    Path("tank.yaml").write_text(TANK)
    tank(0).to_csv("train.csv", index=False)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append((self.tags[-1][0] if self.tags else "", data))

    def inside(self, name):
        return [text for tag, text in self.texts if tag == name and text.strip()]


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text(encoding="utf-8"))


def test_the_page_stands_alone_and_its_command_repeats_the_job(kpde_run, files):
    tank(1).to_csv("new <i>&.csv", index=False)
    assert kpde_run(f"{FIT} out=fit", "data.test=new <i>&.csv") is None
    page = Page("fit/report.html")
    assert not {"script", "i", "link", "a"} & {tag for tag, _ in page.tags}
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) == 2 and all(source.startswith("data:image/png;base64,") for source in sources)
    assert "τ" in page.inside("mi") and page.inside("strong")[0] == "Good. "
    assert "10" in page.inside("td") and any(f"rain in {UNIT}" in cell for cell in page.inside("td"))

    name, *arguments = shlex.split(page.inside("pre")[-1])
    assert name == "kpde" and kpde_run("out=again figures=false", *arguments) is None
    assert metrics("again")["rel_l2"] == metrics("fit")["rel_l2"]

    with Path("fit/predictions.csv").open(encoding="utf-8") as file:
        first = next(csv.DictReader(file))
    assert (first["t"], first["level_unit"], first["rain_unit"]) == ("2021-03-01", "m", UNIT)
    assert float(first["level"]) == 1 and "pump_unit" not in first

    assert kpde_run("model=fit/model.npz data=file data.test=train.csv out=fit") is None
    page = Page("fit/report.html")
    assert sum(tag == "img" for tag, _ in page.tags) == 2
    assert [line.split()[1] for line in page.inside("pre")[-1].splitlines()] == [
        "pde=file",
        "model=fit/model.npz",
    ]


@pytest.mark.parametrize(
    "path", sorted(RELEASED.glob("files/*/model.npz")), ids=lambda path: path.parent.name
)
def test_every_kind_of_law_is_typeset(tmp_path, path):
    record = {"settings": {"data": {"test": "a.csv"}}, "n_test": 0, "warnings": [], "versions": {}}
    write_page(tmp_path / "page.html", record, kpde.load_model(path)._fitted, {})
    page = Page(tmp_path / "page.html")
    symbols = [text for name in ("mi", "mo", "mn", "mtext") for text in page.inside(name)]
    assert "=" in symbols and not any(mark in text for text in symbols for mark in "\\{}")


def test_every_function_and_name_is_typeset():
    calls = " + ".join(f"{name}(u)" for name in expression.FUNCTIONS)
    fields = {"axes": {"t": "data"}, "solution": {"u": ["t"]}, "forcing": {"débit_é_2": ["t"]}}
    equations = [f"u_t = {calls} + max(u, 1e-9) - min(u, pi)*débit_é_2(t - 2)"]
    problem = kpde.parse_problem(fields | {"equations": equations, "conditions": ["u = 1 at t = min"]})
    text = "".join(typeset(problem, problem.relations))
    assert "\\" not in text and all(word in text for word in ("arctan", "erf", "sign", "max", "débit_é_2"))


@pytest.mark.parametrize(("days", "readings"), [(141, 21), (145, 21), (200, None)])
def test_a_file_with_gaps_is_scored_by_a_free_run_unless_it_asks_for_a_forecast(
    kpde_run, files, days, readings
):
    table = tank(1, days)
    table.loc[70:, "level (m)"] += 0.5  # A solve that had seen these readings would move towards them.
    table.to_csv("test.csv", index=False)
    assert kpde_run(f"{FIT} data.test=test.csv figures=false out=fit") is None
    assert metrics("fit").get("test_readings") == readings
    if readings:
        error = 0.5 * np.sqrt(11 / 21)
        assert metrics("fit")["rms_error"] == pytest.approx({"level": error}, rel=1e-4)
        relative = error / np.sqrt(np.nanmean(table["level (m)"] ** 2))
        model = kpde.load_model("fit/model.npz")
        assert metrics("fit")["rel_l2_mean"] == pytest.approx(relative, rel=1e-4)
        with pytest.warns(UserWarning, match="contradict"):
            assert model.score(kpde.load_pairs("test.csv", model.problem)) == pytest.approx(
                relative, rel=1e-4
            )


@pytest.mark.parametrize(
    ("also_given", "scored"),
    [
        (np.s_[:0], False),
        (np.s_[:, :3], False),
        (np.s_[:, :9], False),
        (np.s_[4, ::5], True),
        (np.s_[:, -1], True),
    ],
    ids=["conditions", "first frames", "a history", "one sensor", "the last frame"],
)
def test_a_field_is_scored_only_beyond_what_its_conditions_read(also_given, scored):
    problem = kpde.parse_problem(
        {
            "axes": {"x": [0, 1], "t": [0, 1]},
            "solution": {"u": ["x", "t"]},
            "equations": ["u_tt = u_xx"],
            "conditions": ["u = data at boundary", "u = data at t = 0", "u_t = data at t = 0"],
        }
    )
    u = np.full((9, 31), np.nan)
    u[[0, -1]] = u[:, 0] = u[also_given] = 1.0
    pairs = kpde.make_pairs(problem, x=np.linspace(0, 1, 9), t=np.linspace(0, 1, 31), u=u)
    assert can_score(problem, pairs) == scored


@pytest.mark.parametrize(
    "text",
    [
        "t (s),u [mV]\n0,1\n1,2\n2,4\n",
        "t\uff08s\uff09,u\uff08mV\uff09\n0,1\n1,2\n2,4\n",
        "t,u\ns,mV\n0,1\n1,2\n2,4\n",
        "t,u\n(s),(mV)\n0,1\n1,2\n2,4\n",
        "t,u\n0 s,1 mV\n1 s,2 mV\n2 s,4 mV\n",
    ],
)
def test_units_are_kept_wherever_a_table_states_them(tmp_path, text):
    (tmp_path / "u.csv").write_text(text, encoding="utf-8")
    fields = {"axes": {"t": "data"}, "solution": {"u": ["t"]}}
    problem = kpde.parse_problem(fields | {"equations": ["u_t = P(u)"], "conditions": ["u = 1 at t = 0"]})
    assert kpde.load_pairs(tmp_path / "u.csv", problem)[0].legend.units == {"t": "s", "u": "mV"}


def test_the_ticks_of_dates_stand_where_those_dates_are():
    panel = Figure().subplots()
    panel.plot([0, 24 * 120], [0, 1])
    legend = Legend({"t": "hours", "u": "K"}, {"t": np.datetime64("2021-03-01")})
    label_axes(panel, legend, "t", "u")
    ticks = dict(zip((label.get_text() for label in panel.get_xticklabels()), panel.get_xticks()))
    assert (ticks["Apr"], ticks["May"]) == pytest.approx((24 * 31, 24 * 61))
    assert "2021" in panel.get_xlabel() and panel.get_ylabel() == "u (K)"


@pytest.mark.parametrize("axes", [("x", "t"), ("t", "x")])
def test_time_goes_across_a_map(axes):
    lines = {"x": np.linspace(0, 1, 20), "t": np.linspace(0, 50, 30)}
    points, panel = Points(tuple(lines[axis] for axis in axes)), Figure().subplots()
    times = points.array[:, axes.index("t")]
    draw_field(
        panel, FieldLayout("u", axes, "t", Legend()), Samples(points, times), "data", (0, 50), "viridis"
    )
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("t", "x")
    np.testing.assert_array_equal(panel.collections[0].get_array().reshape(20, 30)[3], lines["t"])


@pytest.mark.parametrize(
    ("places", "times", "few"), [(1, 40, True), (14, 104, True), (15, 15, False), (64, 500, False)]
)
def test_only_few_sensors_get_traces(places, times, few):
    points = Points((np.arange(places), np.arange(times)))
    assert (
        has_few_sensors(FieldLayout("u", "xt", "t", Legend()), Samples(points, np.ones(points.size))) == few
    )


def test_each_input_of_a_fit_has_its_own_panel(tmp_path, monkeypatch):
    problem, drawn = kpde.parse_problem(TANK), []
    model = kpde.fit(problem, kpde.load_pairs(tank(0), problem))
    monkeypatch.setattr(
        style.Figure, "savefig", lambda figure, path, dpi: drawn.append(figure) or Path(path).touch()
    )
    fit_figure.draw_fit(tmp_path / "fit.png", problem, model.comparison, model.verdict)
    labels = [panel.get_ylabel() for panel in drawn[0].axes]
    assert labels == ["level (m)", "level: data − fit (m)", r"rain (<script>\$x&)", "pump"]


def test_a_solver_setting_at_its_default_overrides_a_saved_models(kpde_run, files):
    problem = kpde.parse_problem(TANK.replace("{min: 0}", "{value: 10}"))
    kpde.fit(problem, solver=kpde.Solver(band=False)).save("model.npz")
    for setting, banded in (("", False), ("solver.band=true", True)):
        assert (
            kpde_run(f"model=model.npz data=file data.test=train.csv figures=false out=o {setting}") is None
        )
        assert ("level_std" in Path("o/predictions.csv").read_text(encoding="utf-8")) == banded
