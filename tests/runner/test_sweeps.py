"""Sweeps, the store of finished jobs, and the launchers."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from kpde.report.sweep import report_sweep
from kpde.runner import fingerprint, store
from kpde.runner.fingerprint import code_files, job_key, source_digest
from kpde.runner.settings import compose, settings_of

SWEEP = "-m pde=pendulum baseline=linear data.n_test=3 figures=false out=sweep"


def table(folder="sweep"):
    with Path(folder, "table.csv").open() as file:
        return list(csv.DictReader(file))


def settings(line):
    return settings_of(compose(line.split()))


def test_a_failed_job_is_shown_beside_the_others(kpde_run):
    assert "1 of the jobs failed" in kpde_run(f"{SWEEP} data.n_train=4,-1,8")
    assert [(row["data.n_train"], row["status"]) for row in table()] == [
        ("4", "finished"),
        ("-1", "failed"),
        ("8", "finished"),
    ]
    assert "n_train" in table()[1]["error"]
    assert Path("sweep/errors.png").exists()
    assert Path("sweep/data.n_train=8/predictions.npz").exists()


def test_a_sweep_over_seeds_gives_their_means_and_leaves_out_what_is_skipped(kpde_run):
    skip = "skip=['data.n_train=8']"
    assert kpde_run(f"{SWEEP} data.n_train=4,6,8 seed=0,1 {skip}") is None
    errors = np.reshape([float(row["rel_l2_mean"]) for row in table()], (2, 2))
    with Path("sweep/means.csv").open() as file:
        means = [(float(row["rel_l2_mean"]), float(row["sem_between_seeds"])) for row in csv.DictReader(file)]
    np.testing.assert_allclose(means, np.c_[errors.mean(axis=1), np.ptp(errors, axis=1) / 2])
    assert kpde_run(f"{SWEEP} data.n_train=4,6") is None
    assert not Path("sweep/means.csv").exists()


def test_a_baseline_is_not_listed_under_the_learners_of_a_preset(kpde_run):
    assert kpde_run("experiment=paper pde=pendulum baseline=linear -m seed=0 data.n_test=3 out=sweep") is None
    assert [(row["data.n_train"], row.get("learner")) for row in table()] == [("10", None), ("20", None)]


def test_swept_values_are_shown_as_typed(kpde_run):
    kpde_run("-m data=file data.train=none.npz data.train_pairs=0:2,0:4 out=sweep")
    assert [row["data.train_pairs"] for row in table()] == ["0:2", "0:4"]


def test_an_interrupted_sweep_goes_on_where_it_stopped(kpde_run, monkeypatch):
    real = store.run_job

    def stop_at_the_second(options, out, command):
        if options["seed"] == 1:
            raise KeyboardInterrupt
        return real(options, out, command=command)

    with monkeypatch.context() as patch:
        patch.setattr(store, "run_job", stop_at_the_second)
        assert kpde_run(f"{SWEEP} seed=range(3)") == 130
    assert [row["status"] for row in table()] == ["finished", "unfinished", "unfinished"]
    assert kpde_run(f"{SWEEP} seed=range(3)") is None
    assert [row["reused"] for row in table()] == ["True", "False", "False"]


def test_the_table_is_rebuilt_from_the_folder(kpde_run):
    kpde_run(f"{SWEEP} baseline=linear,kernel")
    before = table()
    Path("sweep/table.csv").unlink()
    Path("sweep").rename("moved")
    subprocess.run([sys.executable, "-m", "kpde.report", "moved"], check=True)
    assert table("moved") == before
    Path("moved/baseline=kernel/record.json").write_text(json.dumps({"format": 99}))
    text, failed = report_sweep(Path("moved"))
    assert failed == 1
    assert "Upgrade kpde" in text


def test_files_can_be_swept_and_are_read_again_when_they_change(kpde_run):
    def save(name, seed):
        u1, u2, f = np.random.default_rng(seed).standard_normal((3, 4, 9))
        np.savez(name, t=np.linspace(0, 1, 9), u1=u1, u2=u2, f=f)

    Path("my data").mkdir()
    line, files = (
        "-m pde=pendulum baseline=linear data=file figures=false out=sweep",
        "my data/a.npz,my data/B.npz",
    )
    save("my data/a.npz", 0)
    for seed in (1, 2):
        save("my data/B.npz", seed)
        assert kpde_run(line, f"data.train={files}", "data.test=my data/a.npz") is None
    assert [(row["data.train"], row["reused"]) for row in table()] == list(
        zip(files.split(","), ["True", "False"])
    )


@pytest.mark.parametrize("launcher", ["joblib hydra.launcher.n_jobs=2", "submitit_local"])
def test_launchers_give_the_serial_numbers(kpde_run, launcher):
    line = f"{SWEEP} seed=0,1 hydra/launcher={launcher}"
    subprocess.run([sys.executable, "-m", "kpde.run", *line.split()], check=True)
    kpde_run(f"{SWEEP} seed=0,1 out=serial store=other")
    errors = [[float(row["rel_l2_mean"]) for row in table(folder)] for folder in ("sweep", "serial")]
    np.testing.assert_allclose(*errors, rtol=1e-6)


def test_a_key_follows_what_the_job_uses():
    key = job_key(settings("baseline=linear"))
    assert key == job_key(settings("baseline=linear learner=ard out=elsewhere"))
    assert key != job_key(settings("baseline=linear seed=1"))
    assert key != job_key(settings("baseline=linear data.noise=0.1"))


def test_a_key_covers_only_the_code_that_computes_the_job():
    def folders(line):
        return {file.partition("/")[0] for file in code_files(settings(line))}

    assert folders("baseline=fno") == {"baselines", "report"}
    assert {"baselines/fno.py", "baselines/training.py"} <= set(code_files(settings("baseline=fno")))
    assert folders("baseline=fno data=file") >= {"pairs", "problem"}
    assert folders("learner=ard") >= {"fitting", "learners", "solvers", "problem", "api.py"}
    assert folders("learner=ard").isdisjoint({"baselines", "runner"})


def test_a_key_follows_the_values_of_generated_pairs(monkeypatch):
    job = settings("pde=pendulum baseline=linear data.noise=0.1")
    key = job_key(job)
    monkeypatch.setattr("kpde.data_gen.randomness._STREAMS", {"training": 0, "test": 1, "noise": 3})
    monkeypatch.setattr(fingerprint, "_pairs_digest", fingerprint._pairs_digest.__wrapped__)
    assert job_key(job) != key


def test_comments_and_docstrings_are_not_code():
    digest = source_digest("def f(x):\n    return x + 1\n")
    assert digest == source_digest('"""A."""\n\ndef f(x):\n    """B."""\n    return (x+1)  # C\n')
    assert digest != source_digest("def f(x):\n    return x + 2\n")
