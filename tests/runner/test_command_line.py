"""Single runs, as a user types them."""

import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kpde
from kpde.runner import job

SMALL = "pde=pendulum data.n_train=4 data.n_test=3 figures=false"
PROBLEM = """
axes: {x: [0, 1]}
solution: {u: [x]}
forcing: {f: [x]}
equations: ["%s = f"]
conditions: [u = 0 at x = 0, u = 0 at x = 1]
"""
OWN = "pde=file pde.path=mine.yaml data=file learner=poly figures=false"


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text(), parse_constant=pytest.fail)


def contents(folder):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir()}


@pytest.fixture
def own_files(tmp_path):
    x, k = np.linspace(0, 1, 25), np.pi * np.arange(1, 4)[:, None]
    weights = np.random.default_rng(0).standard_normal((7, 3))
    u, f = weights @ np.sin(k * x), weights @ ((1 + k**2) * np.sin(k * x))
    np.savez(tmp_path / "train.npz", x=x, u=u[:5], f=f[:5])
    np.savez(tmp_path / "test.npz", x=x, u=u[5:], f=f[5:])
    np.savez(tmp_path / "ask.npz", x=x, f=f[5:])
    (tmp_path / "mine.yaml").write_text(PROBLEM % "P(u, u_xx)")
    (tmp_path / "known.yaml").write_text(PROBLEM % "u - u_xx")


def test_a_run_fills_its_folder(kpde_run, capsys):
    assert kpde_run(f"{SMALL} learner=ard figures=true out=fit") is None
    found = metrics("fit")
    assert set(found["files"]) == set(contents("fit"))
    assert set(found["files"]) >= {
        "equation.txt",
        "model.npz",
        "predictions.npz",
        "fit.png",
        "prediction.png",
        "relevance.png",
    }
    assert (found["format"], found["seed"], found["n_train"], len(found["rel_l2"])) == (1, 0, 4, 3)
    assert found["rel_l2_mean"] < 0.1
    printed = capsys.readouterr().out
    assert "Test error" in printed
    assert f"Verdict         {found['verdict']['grade']}" in printed


def test_the_seed_decides_the_numbers(kpde_run):
    for out, seed in (("a", 1), ("b", 1), ("c", 2)):
        kpde_run(f"{SMALL} learner=poly seed={seed} out={out}")
    assert metrics("a")["rel_l2"] == metrics("b")["rel_l2"] != metrics("c")["rel_l2"]


def test_fit_then_predict_from_the_saved_model(kpde_run, own_files):
    assert kpde_run(f"{OWN} data.train=train.npz out=fit") is None
    assert set(contents("fit")) == {
        "report.html",
        "equation.txt",
        "equation.tex",
        "candidates.csv",
        "coefficients.csv",
        "metrics.json",
        "model.npz",
    }
    for name in ("test", "ask"):
        assert (
            kpde_run(f"model=fit/model.npz data=file data.test={name}.npz figures=false out={name}") is None
        )
    assert metrics("test")["rel_l2_mean"] < 1e-2
    assert "rel_l2_mean" not in metrics("ask")
    np.testing.assert_array_equal(*(np.load(f"{name}/predictions.npz")["u"] for name in ("test", "ask")))
    assert kpde_run("model=fit/model.npz data=file data.test=test.npz solver.band=false out=quick") is None
    assert metrics("quick")["rel_l2_mean"] < 1e-2 and "u_std" not in np.load("quick/predictions.npz")


def test_a_known_equation_needs_no_training(kpde_run, own_files):
    assert kpde_run(f"{OWN} pde.path=known.yaml data.test=test.npz out=solved") is None
    assert metrics("solved")["rel_l2_mean"] < 1e-5


def test_paths_are_taken_as_typed(kpde_run, own_files):
    Path("train.npz").rename("run 1 (é), it's.npz")
    line = f"{OWN} baseline=linear data.test=test.npz out=1e3"
    assert kpde_run(line, "data.train=run 1 (é), it's.npz") is None
    assert metrics("1e3")["n_train"] == 5


def test_a_problem_file_is_never_a_config(kpde_run, own_files):
    Path("mine.yaml").write_text("_target_: os.mkdir\npath: made\n" + PROBLEM % "P(u) + ${oc.env:HOME}")
    message = kpde_run(f"{OWN} data.train=train.npz")
    assert message.startswith("Error: ")
    assert not Path("made").exists()


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("learner=adr", "Did you mean 'ard'?"),
        ("pde=heat", "pendulum"),
        ("data.n_trian=3", "Did you mean 'data.n_train'?"),
        ("lerner=ard", "Did you mean 'learner'?"),
        ("n_train=3", "Did you mean 'data.n_train'?"),
        ("baseline.width=3", "Choose a baseline first"),
        ("data.train=a.csv", "data=file"),
        ("data=file data.noise=0.1", "goes with data=generated."),
        ("learner.nugget=1", "goes with learner=ard or learner=poly."),
        ("data=file data.names.u=V2", "+data.names.u="),
        ("pde=mine.yaml", "pde=file pde.path=mine.yaml"),
        ("data=a.csv", "data=file data.train=a.csv"),
        ("model=m.npz data=file data.test=t.npz smoother.rows=weak", "Leave out smoother.rows"),
        ("seed=0,1", "Add -m"),
        ("seed=one", "whole number"),
        ("refine=maybe", "neither true nor false"),
        ("darcy", "key=value"),
        ("pde=file", "pde.path"),
        ("model=m.npz", "data=file"),
        ("model=m.npz data=file data.test=t.npz", "does not exist"),
        ("data=file", "data.train"),
        ("data.n_train=-1", "n_train"),
        ("pde=pendulum solver.method=newton", "gauss_newton"),
        ("pde=pendulum +learner.nonsense=1", "nonsense"),
        ("pde=elliptic learner=sindy data.n_train=3 data.n_test=1", "dictionary"),
        ("-m out=a seed=0,1 learner=ard,adr", "Did you mean 'ard'?"),
    ],
)
def test_a_mistake_gets_a_short_message(kpde_run, capsys, line, expected):
    message = kpde_run(line)
    assert expected in message
    assert message.count("\n") < 4
    assert "Error executing job" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("stop", "status"), [(KeyboardInterrupt(), 130), (OSError(28, "Disk full"), "Error: Disk full.")]
)
def test_a_stopped_run_loses_nothing(kpde_run, monkeypatch, stop, status):
    def fail(*arguments):
        raise stop

    kpde_run(f"{SMALL} baseline=linear out=fit")
    before = contents("fit")
    monkeypatch.setattr(job, "write_record", fail)
    assert kpde_run(f"{SMALL} baseline=kernel out=fit") == status
    assert contents("fit") == before
    kpde_run(f"{SMALL} baseline=kernel out=new")
    assert not Path("new").exists()


def test_a_new_run_leaves_no_stale_files(kpde_run):
    kpde_run(f"{SMALL} learner=poly out=fit")
    Path("fit/notes.txt").write_text("mine")
    kpde_run(f"{SMALL} baseline=linear out=fit")
    assert set(contents("fit")) == {
        "equation.txt",
        "metrics.json",
        "notes.txt",
        "predictions.npz",
        "report.html",
    }


def test_an_input_is_not_overwritten(kpde_run, own_files):
    Path("test.npz").rename("predictions.npz")
    before = Path("predictions.npz").read_bytes()
    assert "another out" in kpde_run(
        f"{OWN} baseline=linear data.train=train.npz data.test=predictions.npz out=."
    )
    assert Path("predictions.npz").read_bytes() == before


def test_help_teaches(kpde_run, capsys):
    assert kpde_run("--help") is None
    text = capsys.readouterr().out
    assert "pde=darcy learner=ard" in text
    assert "pod_deeponet" in text


def test_a_plain_run_imports_nothing_heavy(tmp_path):
    code = (
        "import sys; from kpde.run import main; main();"
        "assert not {'torch', 'pandas', 'sympy', 'pysindy', 'jax', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, *SMALL.split(), "learner=poly"], cwd=tmp_path, check=True)


def test_predictions_of_generated_data_have_the_problems_axes(kpde_run):
    assert (
        kpde_run("pde=diffusion baseline=linear data.n_train=3 data.n_test=2 figures=false out=fit") is None
    )
    with np.load("fit/predictions.npz") as arrays:
        assert {name: arrays[name].shape for name in arrays} == {"x": (15,), "t": (15,), "u": (2, 15, 15)}


def test_one_test_pair_has_no_standard_error(kpde_run, capsys):
    assert kpde_run(f"{SMALL} baseline=linear data.n_test=1") is None
    (line,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("Test error"))
    assert "+/-" not in line


def test_one_command_finds_the_equation_and_its_problem_can_be_edited(kpde_run, capsys):
    t = np.linspace(0, 8, 60)
    np.savetxt("a b.csv", np.c_[t, 1 / (1 + 49 * np.exp(-t))], header="Age (d),Cell count", delimiter=",")
    assert kpde_run("pde=auto data=file out=fit", "data.train=a b.csv", "data.fields=[Cell count]") is None
    assert "Cell_count = 'Cell count'" in capsys.readouterr().out
    assert {"problem.yaml", "equation.tex", "fit.png"} <= set(contents("fit"))
    table = np.genfromtxt("fit/coefficients.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["value"], [1, -1], rtol=1e-3)
    text = Path("fit/problem.yaml").read_text()
    Path("fit/problem.yaml").write_text(text.replace("P(Cell_count)", "Cell_count*P(Cell_count)"))
    assert "problem.yaml, which is yours" in kpde_run("pde=auto data=file out=fit", "data.train=a b.csv")
    command = next(line for line in text.splitlines() if line.startswith("# kpde pde=file"))
    assert kpde_run("figures=false out=fit", *shlex.split(command)[2:], "pde.path=fit/problem.yaml") is None
    assert "Cell_count*P" in Path("fit/problem.yaml").read_text()


def test_discover_raises_the_order_in_time_when_the_first_cannot_fit():
    t = np.linspace(0, 12, 100)
    model = kpde.discover({"t": t, "u": np.exp(-0.1 * t) * np.cos(t)})
    assert str(model.problem.equations[0]) == "u_tt = P(u, u_t)"
    np.testing.assert_allclose(model.evaluate("P", np.eye(2) / 2), [-1.01 / 2, -0.2 / 2], rtol=1e-3)


def test_a_test_file_and_a_saved_model_keep_the_unit_of_time(kpde_run):
    def write(name, step, count):
        stamps = np.datetime64("2024-01-29T00") + step * np.arange(count)
        rows = (f"{stamp}:00,{np.exp(-step * k / 240)}" for k, stamp in enumerate(stamps))
        Path(name).write_text("\n".join(["t,u", *rows]))

    write("daily.csv", 24, 30)
    write("hourly.csv", 5, 50)
    common = "data=file data.test=hourly.csv figures=false"
    assert kpde_run(f"pde=auto data.train=daily.csv {common} out=a") is None
    assert kpde_run(f"model=a/model.npz {common} out=b") is None
    assert max(metrics(out)["rel_l2_mean"] for out in "ab") < 1e-3


def test_the_version_is_kpdes(kpde_run, capsys):
    assert kpde_run("--version") is None
    assert capsys.readouterr().out == f"kpde {kpde.__version__}\n"


def test_figures_drawn_in_the_background_arrive_or_give_a_warning(tmp_path):
    code = """
from pathlib import Path
from kpde.report.painter import Order, painting
with painting(spare_core=True) as painter:
    painter.draw(Order("learned_figure", "draw_relevance", (Path("a.png"), {"P": {"u": 1.0}})))
    painter.draw(Order("learned_figure", "draw_relevance", (Path("b.png"), None)))
    (warning,) = painter.finish()
assert "could not be drawn" in warning and [file.name for file in Path().iterdir()] == ["a.png"]
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
