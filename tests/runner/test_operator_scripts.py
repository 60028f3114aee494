"""The operator tasks' table and figure from made-up predictions, and their times in `make bench`."""

import json

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

from kpde.data_gen.operators.darcy import pressure
from scripts import bench
from scripts.benchmarks import peers, work_precision
from scripts.benchmarks.predictions import Timing
from scripts.benchmarks.side_by_side import darcy_matrix
from scripts.evaluation import operators
from scripts.evaluation.results import Results, data_of


@pytest.mark.parametrize("pde", ["burgers_operator", "darcy_jumps"])
def test_the_table_leaves_out_a_given_frame_and_shows_failures(tmp_path, monkeypatch, pde):
    monkeypatch.setenv("KPDE_CACHE", str(tmp_path / "cache"))
    job = next(job for job in operators.TABLE.jobs if job.case.pde == pde)
    _, _, test = data_of(job, quick=True)
    u = np.array([pair.fields["u"].values.reshape(pair.fields["u"].points.shape) for pair in test])
    u[0, :, 1:] *= 1.1  # Darcy's first column is zero.
    u[1, :, 1:] *= 1.3
    np.savez(tmp_path / "predictions.npz", u=u)
    metrics = {"failed_solves": 1, "fit_cpu_seconds": 3.0, "predict_cpu_seconds": 0.5}
    records = dict.fromkeys(operators.TABLE.jobs, {"status": "failed"})  # noqa: RUF024
    records[job] = {"status": "finished", "folder": str(tmp_path), "metrics": metrics}
    rows = operators.TABLE.build(Results(records, quick=True)).rows
    assert [row[3:] for row in rows if "±" in row[3]] == [["2.0e-1 ± 1.0e-1", "1 of 2", "3.0", "250"]]
    assert sum(row[3] == "job failed" for row in rows) == len(records) - 1


def test_scipy_is_timed_on_darcys_own_system():
    a = np.random.default_rng(0).choice([3.0, 12.0], (9, 9))
    np.testing.assert_allclose(spsolve(darcy_matrix(a), np.ones(49)), pressure(a)[1:-1, 1:-1].flat, rtol=1e-5)


@pytest.mark.parametrize("succeeded", [True, False])
def test_a_slow_case_is_printed_and_only_a_failed_case_fails(tmp_path, monkeypatch, capsys, succeeded):
    ending = json.dumps({"fit": 62.0, "reference": 2.0}) if succeeded else "It broke."
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(bench, "measure", lambda *_: bench.Measurement(70, 1.5, succeeded, ending))
    assert bench.side_by_side([name for name in peers.CASES if "Navier" in name]) == succeeded
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    endings = ["62 one reference solve: 31"] if succeeded else ["failed: It broke."]
    assert all(any(line.endswith(text) for line in lines) for text in endings)


def test_kpde_is_matched_to_the_best_network_by_its_quickest_setting_that_is_as_accurate(tmp_path):
    timings = [
        Timing("kpde", "rough", 1e-4, 2e-2),
        Timing("kpde", "failing", 2e-4, 1e-3, failed_solves=1),
        Timing("kpde", "enough", 5e-4, 5e-3),
        Timing("kpde", "fine", 1e-2, 1e-6),
        Timing("FNO", "10 pairs", 1e-3, 1e-1),
        Timing("FNO", "100 pairs", 1e-3, 1e-2),
    ]
    found = {"burgers_operator": timings, "darcy_jumps": [timings[0], timings[-1]]}
    burgers, darcy = work_precision.tabulate(found, []).rows
    assert burgers[2:] == ["enough", "5.0e-3", "0.5", "1.0e-2", "1", "0.50"]
    assert darcy[2] == "none is as accurate"
    work_precision.draw(found, tmp_path / "figure.png")
    assert (tmp_path / "figure.png").stat().st_size
