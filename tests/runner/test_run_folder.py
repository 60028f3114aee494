"""A run's folder: its command, predictions added to it, and what a kill or a damaged store leaves."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from kpde.runner import folder
from kpde.runner.arguments import quote_paths
from kpde.runner.refit import with_command
from kpde.runner.settings import compose, settings_of

AUTO = "pde=auto data=file data.train=log.csv figures=false"
SMALL = "pde=pendulum data.n_train=3 data.n_test=1 figures=false out=d"


def write_log(label="u", name="log.csv", rate=0.1):
    pd.DataFrame({"t": range(30), label: np.exp(-rate * np.arange(30))}).to_csv(name, index=False)


def contents(path):
    return {file.name: file.read_bytes() for file in Path(path).iterdir()}


def command_in(text):
    return shlex.split(text.splitlines()[1])[2:]


@pytest.mark.parametrize(
    "text", ["a, b=1", "two  spaces", "${x}", "\\${x}\\", 'it\'s "so"', "null", "007", "θ"]
)
def test_text_in_the_command_stays_text(text):
    data = {"train": text, "names": {"u": text}, "sheet": text, "order": ["y", "x"], "train_rows": "1:9"}
    settings = settings_of(compose(quote_paths(command_in(with_command("", Path(text), data)))))
    assert {key: settings["data"][key] for key in data} == data
    assert Path(settings["pde"]["path"]) == Path(text, "problem.yaml")


@pytest.mark.parametrize(("flags", "path"), [("", "fit"), ("-m", "fit/job")])
def test_the_command_fits_the_file_that_it_stands_in(kpde_run, flags, path):
    write_log("1,  ${x}\n(°C)")
    assert kpde_run(f"{flags} {AUTO} out=fit") is None
    assert (
        kpde_run("out=again figures=false", *command_in(Path(path, "problem.yaml").read_text("utf-8")))
        is None
    )
    record = json.loads(Path("again/metrics.json").read_text("utf-8"))
    assert Path(record["settings"]["pde"]["path"]) == Path(path, "problem.yaml")
    assert contents("again")["coefficients.csv"] == contents(path)["coefficients.csv"]
    assert kpde_run(f"{flags} {AUTO} out=fit") is None


def test_predicting_into_a_fits_folder_loses_nothing(kpde_run):
    write_log()
    kpde_run(f"{AUTO} figures=true out=fit")
    before = contents("fit")
    record = json.loads(before.pop("metrics.json"))
    del before["report.html"]  # It gains the predictions.
    for _ in range(2):
        assert kpde_run("model=fit/model.npz data=file data.test=log.csv figures=false out=fit") is None
        assert contents("fit").items() > before.items() and "predictions.csv" in contents("fit")
        assert json.loads(contents("fit")["metrics.json"])["fit"] == record
    write_log(rate=0.2)
    kpde_run(f"{AUTO} out=other")
    assert "another fit" in kpde_run("model=other/model.npz data=file data.test=log.csv out=fit")
    assert kpde_run(f"{AUTO} out=fit") is None
    assert contents("fit").keys() == contents("other").keys()


def test_the_test_file_is_read_before_the_fit(kpde_run, monkeypatch):
    write_log()
    Path("test.csv").write_text("t,u\n0,1\n1,oops\n2,3\n")
    monkeypatch.setattr("kpde.discovery.proposals.Proposer.fill", lambda *_: pytest.fail("The fit began."))
    assert "test.csv: line 3" in kpde_run(f"{AUTO} data.test=test.csv")


@pytest.mark.parametrize("suffix", ["csv", "npz"])
def test_a_discovered_model_with_hidden_states_forecasts_a_test_file(kpde_run, suffix):
    t, plant = np.arange(300.0), ([0.02], np.polymul([1, 0.1, 0.09], [1, 0.2]))
    for seed, name in enumerate(("log", "test")):
        f = np.repeat(np.random.default_rng(seed).uniform(-1, 1, 60), 5)
        u = signal.lsim(plant, f, t, interp=False)[1]
        arrays = {"t": t, "f": f, "u": u + 0.003 * np.random.default_rng(9).standard_normal(300)}
        pd.DataFrame(arrays).to_csv(f"{name}.csv", index=False)
        np.savez(f"{name}.npz", **arrays)
    files = f"data.train=log.{suffix} data.test=test.{suffix}"
    assert kpde_run(f"pde=auto data=file {files} data.inputs=f figures=false out=fit") is None
    found = (pd.read_csv if suffix == "csv" else np.load)(f"fit/predictions.{suffix}")
    assert "z3" in found
    assert np.ravel(found["u"]) == pytest.approx(u, abs=0.03)


def test_a_label_that_the_output_cannot_encode(tmp_path):
    write_log("θ", tmp_path / "log.csv")
    line, environment = [sys.executable, "-m", "kpde.run", *AUTO.split()], {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run(line, cwd=tmp_path, env=os.environ | environment, capture_output=True, check=True)
    assert rb"\u03b8_t = " in done.stdout


def test_a_damaged_job_in_the_store_is_run_again(kpde_run):
    kpde_run(f"-m {SMALL} learner=poly store=jobs")
    (stored,) = Path("jobs").glob("*/model.npz")
    stored.write_bytes(bytes(stored.stat().st_size))
    assert kpde_run(f"-m {SMALL} learner=poly store=jobs") is None
    assert not json.loads(Path("d/job/record.json").read_text())["reused"]
    with np.load("d/job/model.npz") as arrays:
        assert "header" in arrays


@pytest.mark.parametrize("renames", range(3))
def test_a_kill_between_the_last_renames_is_recovered(kpde_run, monkeypatch, renames):
    def killed(stage, out, earlier, carried):
        for name in ["equation.txt", "predictions.npz"][:renames]:
            (stage / name).replace(out / name)
        shutil.copytree(out, "killed")
        raise KeyboardInterrupt

    kpde_run(f"{SMALL} baseline=linear")
    with monkeypatch.context() as patch:
        patch.setattr(folder, "_publish", killed)
        kpde_run(f"{SMALL} baseline=kernel")
    assert kpde_run(f"{SMALL} baseline=linear out=killed") is None
    assert contents("killed").keys() == {"equation.txt", "metrics.json", "predictions.npz", "report.html"}
