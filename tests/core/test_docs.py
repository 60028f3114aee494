"""The manual's examples run as printed, and its links lead somewhere."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import yaml

import kpde
from kpde.problem import expression

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), ROOT / "results" / "README.md", *sorted(ROOT.glob("docs/*/*.md"))]
NUMBER = re.compile(r"\d+(?:\.\d+)?")
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


def text_of(page):
    return (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")


def blocks(page, language):
    return [code for kind, code in FENCE.findall(text_of(page)) if kind == language]


def follow(page):
    """Do as a reader would, and give the Python names. A block that begins with a file's name goes there."""
    names = {}
    for language, code in FENCE.findall(text_of(page)):
        if named := re.match(r"# (\S+\.(?:py|yaml|toml))\n", code):
            with open(named[1], "a", encoding="utf-8") as file:
                file.write(code)
        elif language == "python":
            exec(compile(code, f"{page}.md", "exec"), names)
        elif language == "sh":
            for command in code.replace("\\\n", " ").splitlines():
                words = shlex.split(re.sub("^kpde ", "python -m kpde.run ", command))
                subprocess.run([sys.executable, *words[1:]], check=True)
    return names


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text(encoding="utf-8"))


def assert_shown(page, printed):
    """Each line of the page's output is printed, with numbers within 3%. An ellipsis skips lines."""
    shown = "".join(blocks(page, "text"))
    assert shown
    lines = iter(printed.splitlines())
    for line in (line for line in shown.splitlines() if line != "…"):
        own = next(
            (own for own in lines if NUMBER.sub("", own).split() == NUMBER.sub("", line).split()), None
        )
        assert own is not None, line
        numbers = [[float(number) for number in NUMBER.findall(text)] for text in (own, line)]
        assert numbers[0] == pytest.approx(numbers[1], rel=0.03, abs=2e-3), line


def test_three_pairs_give_the_spring_and_its_operator():
    names = follow("examples/operator")
    truth = names["simulate"](names["pulse"])
    assert np.linalg.norm(names["u"] - truth) < 5e-3 * np.linalg.norm(truth)
    found = names["model"].coefficients().set_index("term")["value"].to_dict()
    assert found == pytest.approx({"u": 2, "u_t": 0.4, "u**3": 0.5}, rel=0.01)
    assert_shown("examples/operator", metrics("fit")["equation"])
    assert metrics("fit")["rel_l2_mean"] == pytest.approx(metrics("more")["rel_l2_mean"])
    assert metrics("fit")["rel_l2_mean"] < 5e-3
    assert Path("fit/prediction.png").is_file() and Path("fit/predictions.csv").is_file()


def test_the_example_file_gives_what_the_readme_shows():
    shutil.copytree(ROOT / "examples", "examples")
    subprocess.run([sys.executable, "examples/plankton.py"], check=True)
    assert Path("examples/plankton.csv").read_text() == (ROOT / "examples/plankton.csv").read_text()
    names = follow("examples/file")
    assert Path("fit/problem.yaml").read_text().endswith(*blocks("examples/file", "yaml"))
    assert names["model"].coefficients()["value"].tolist() == pytest.approx(
        [0.3, -0.15, -0.2, 0.04], rel=0.03
    )
    assert [names["later"][name][0] for name in ("algae", "rotifers")] == pytest.approx([8, 2])
    for page in ("../README", "examples/file"):
        assert_shown(page, metrics("fit")["equation"])


@pytest.mark.parametrize(
    "page",
    ["examples/constants", "guides/constants", "guides/formulas", "guides/flows"],
)
def test_the_page_runs_as_printed(page, capsys):
    follow(page)
    assert_shown(page, capsys.readouterr().out)


def test_each_recipe_finds_what_made_its_data(capsys):
    names = follow("guides/recipes")
    assert_shown("guides/recipes", capsys.readouterr().out)
    t = names["t"]
    assert abs(names["rate"] - 0.3 - 0.2 * np.sin(t)).max() < 0.02
    assert abs(names["heat"] - 0.3 * (np.sin(t) + np.cos(t))).max() < 0.03
    assert names["gains"].tolist() == pytest.approx([0.8, 1.0, 1.7], rel=0.01)
    truths = {"totals": {"b": 0.3, "g": 0.1}, "steady": {"k": 0.5, "gain": 2}, "loop": {"a": -0.5, "b": 1}}
    for model, true in truths.items():
        found = names[model].coefficients().set_index("name").loc[list(true)]
        assert np.all(abs(found["value"] - list(true.values())) < 3 * found["std"])
        assert np.all(found["std"] < 0.1 * abs(found["value"]))


def test_the_citation_has_the_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))["version"] == kpde.__version__


def test_the_python_examples_do_what_they_say():
    names = follow("reference/python")
    assert str(names["model"]).startswith("-0.1*u_xx + u^3 = f")
    assert names["one"]["u"].shape == (201,)
    assert names["one"]["u"][[0, -1]] == pytest.approx([1, 0], abs=1e-6)
    np.testing.assert_allclose(names["two"]["u"], names["u"][8:], atol=1e-5)
    assert names["prediction"].converged == (True, True)
    assert names["value"] == pytest.approx([0.8], rel=1e-4)
    assert names["error"] < 1e-4
    assert names["table"].set_index("term")["value"].to_dict() == pytest.approx(
        {"u_xx": -0.1, "u**3": 1}, rel=1e-4
    )
    assert f"# {names['text']}\n" in text_of("reference/python")
    assert names["cubic"].held_out_error < 1e-4
    assert str(names["again"]) == str(names["model"])


def test_the_python_page_names_all_that_is_public():
    text = text_of("reference/python")
    assert [name for name in kpde.__all__ if not re.search(rf"`{name}\b", text)] == []
    settings = (kpde.Smoother, kpde.Auto, kpde.ARD, kpde.Poly, kpde.SINDy, kpde.Solver)
    assert [field.name for kind in settings for field in fields(kind) if f"`{field.name}`" not in text] == []


def test_the_example_problems_parse():
    for code in blocks("reference/problems", "yaml") + blocks("guides/time-series", "yaml"):
        kpde.parse_problem(code)
    assert f"`{' '.join(expression.FUNCTIONS)}`" in text_of("reference/problems")


def test_the_example_conditions_parse():
    plain = {"axes": {"x": [0, 1], "t": [0, 1]}, "solution": {"u": ["x", "t"]}, "forcing": {"g": []}}
    table = text_of("reference/problems").split("## Conditions")[1].split("\n\n")[1]
    forms = [form for row in table.splitlines() for form in re.findall("`(.+?)`", row.split("|")[1])]
    assert len(forms) > 8
    for form in forms:
        kpde.parse_problem(plain | {"equations": ["u = g"], "conditions": [form]})


def test_the_example_data_is_read():
    Path("pairs.csv").write_text(*blocks("reference/data", "csv"))
    line = {"axes": {"x": [0, 1]}, "solution": {"u": ["x"]}, "forcing": {"f": ["x"]}}
    problem = kpde.parse_problem(line | {"equations": ["P(u, u_x) = f"], "conditions": ["u = 0 at x = 0"]})
    first, _ = kpde.load_pairs("pairs.csv", problem)
    np.testing.assert_array_equal(first.fields["u"].values, [0, 0.31, np.nan])


def test_the_extensions_work_in_a_copy():
    for folder in ("kpde", "conf", "baselines", "data_gen"):
        shutil.copytree(ROOT / folder, folder, symlinks=True, ignore=shutil.ignore_patterns("__pycache__"))
    follow("developers/extending")
    assert "4*u - u_xx = f" in metrics("outputs/equation")["equation"]
    assert metrics("outputs/format")["equation"].startswith("u_t = -0.693")
    for name, limit in (("equation", 1e-6), ("learner", 2e-2), ("baseline", 1.0), ("kernel", 1e-2)):
        assert metrics(f"outputs/{name}")["rel_l2_mean"] < limit


def leads_somewhere(page, link):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    if not (anchor and target.exists()):
        return target.exists()
    headings = re.findall(r"(?m)^#+ (.+)", FENCE.sub("", target.read_text(encoding="utf-8")))
    return anchor in [re.sub(r"[^\w -]", "", line).lower().replace(" ", "-") for line in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)(.+?)\)", FENCE.sub("", page.read_text(encoding="utf-8")))
    assert [link for link in links if not leads_somewhere(page, link)] == []
