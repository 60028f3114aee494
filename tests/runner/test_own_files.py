"""kpde replaces only the files that it wrote."""

import json
from pathlib import Path

import pytest

from kpde.runner.folder import staged

SMALL = "pde=pendulum data.n_train=3 data.n_test=1 figures=false out=d"
RUN, SWEEP = f"{SMALL} baseline=linear", f"-m {SMALL} baseline=linear,kernel"


def as_released(path):
    record = json.loads(Path(path).read_text())
    del record["digests"]
    Path(path).write_text(json.dumps(record))


@pytest.mark.parametrize(
    ("line", "name"),
    [
        *((RUN, name) for name in ("equation.txt", "metrics.json", "predictions.npz")),
        (f"{SMALL} learner=poly", "model.npz"),
        *(
            (SWEEP, name)
            for name in (
                "table.csv",
                "errors.png",
                "sweep.json",
                "multirun.yaml",
                "baseline=linear/record.json",
            )
        ),
    ],
)
def test_a_users_file_under_one_of_kpdes_names_stops_the_run(kpde_run, line, name):
    mine = Path("d", name)
    mine.parent.mkdir(parents=True)
    mine.write_text('{"format": 1}')
    assert f"{mine}, which is yours" in kpde_run(line)
    assert [path for path in Path("d").rglob("*") if path.is_file()] == [mine]
    assert mine.read_text() == '{"format": 1}'


@pytest.mark.parametrize(
    ("line", "record", "name"), [(RUN, "metrics", "equation.txt"), (SWEEP, "sweep", "table.tex")]
)
def test_results_are_replaced_until_they_are_edited(kpde_run, line, record, name):
    assert kpde_run(line) is None and kpde_run(line) is None
    as_released(f"d/{record}.json")
    assert kpde_run(line) is None
    Path("d", name).write_text("mine")
    assert "which is yours" in kpde_run(line)
    assert Path("d", name).read_text() == "mine"


def test_a_released_plan_does_not_claim_a_users_table(kpde_run):
    kpde_run(SWEEP)
    as_released("d/sweep.json")
    Path("d/table.csv").write_text("t,u\n0,1\n")
    assert "table.csv, which is yours" in kpde_run(SWEEP)


def test_dead_runs_are_cleared_and_living_ones_kept(tmp_path):
    dead = tmp_path / ".unfinished-k3_x9a0q"
    dead.mkdir()
    (dead / "model.npz").touch()
    with staged(tmp_path) as living:
        with staged(tmp_path):
            pass
        assert living.exists() and not dead.exists()
    assert not list(tmp_path.iterdir())


def test_a_tilde_is_the_home_folder(kpde_run, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    assert kpde_run(f"{SWEEP} out=~/sweep store=~/jobs") is None
    assert (tmp_path / "home/sweep/table.csv").is_file() and not Path("~").exists()
