"""Every config builds, and every preset runs."""

import csv
from pathlib import Path

import hydra
import pytest

from kpde import conf
from kpde.runner.inputs import problem_of
from kpde.runner.settings import STEPS, build, compose, settings_of
from scripts.evaluation.protocol import PAPER_EQUATIONS, PAPER_LEARNERS, Case, Job

CONF = Path(conf.__file__).parent
SMALL = "pde=pendulum data.n_test=2 data.grid=12 out=sweep"
PRESETS = {
    "paper": "learner=poly data.n_train=3 seed=0,1",
    "learners": "learner=poly data.n_train=3,4",
    "baselines": "baseline=linear",
    "pairs": "learner=poly data.n_train=3,4",
    "noise": "baseline=linear learner=poly",
}
NETWORK = "baseline.width=4 baseline.depth=2 baseline.activation=tanh baseline.epochs=2"


def choices(group):
    return sorted(
        str(file.relative_to(CONF / group).with_suffix("")) for file in (CONF / group).rglob("*.yaml")
    )


@pytest.mark.parametrize(
    ("group", "name"), [(group, name) for group in (*STEPS, "baseline") for name in choices(group)]
)
def test_a_method_builds(group, name):
    built = build(settings_of(compose([f"{group}={name}"]))[group])
    assert type(built).__module__.startswith("kpde.")


@pytest.mark.parametrize("name", sorted(set(choices("pde")) - {"file", "auto"}))
def test_an_equation_parses(name):
    assert problem_of(settings_of(compose([f"pde={name}"]))).holes


@pytest.mark.parametrize("name", choices("experiment"))
def test_a_preset_runs_small(kpde_run, name):
    if name not in PRESETS:
        pytest.importorskip("torch")
    assert kpde_run(f"experiment={name} {SMALL} {PRESETS.get(name, NETWORK)}") is None
    with Path("sweep/table.csv").open() as file:
        errors = [float(row["rel_l2_mean"]) for row in csv.DictReader(file)]
    assert len(errors) > 1


@pytest.mark.parametrize("name", [name for name in choices("experiment") if "paper_budget" in name])
def test_the_papers_budget_asks_slurm_for_time_and_a_gpu(name):
    def launcher(*overrides):
        with hydra.initialize_config_module("kpde.conf", version_base="1.3"):
            return hydra.compose("config", [f"experiment={name}", *overrides], True).hydra.launcher

    slurm = launcher("hydra/launcher=submitit_slurm")
    assert (slurm.timeout_min, slurm.gpus_per_node) == (480, 1)
    assert launcher("hydra/launcher=submitit_slurm", "hydra.launcher.timeout_min=5").timeout_min == 5
    assert "timeout_min" not in launcher("hydra/launcher=joblib")


@pytest.mark.parametrize("pde", PAPER_EQUATIONS)
@pytest.mark.parametrize("method", PAPER_LEARNERS, ids=lambda method: method.label)
def test_the_papers_preset_runs_the_jobs_of_the_published_tables(pde, method):
    typed = ["experiment=paper", f"pde={pde}", method.overrides.split()[0], "data.n_train=10", "seed=3"]
    published = Job(method.overrides, Case(pde, 10), 3).settings(quick=False)
    assert settings_of(compose(typed)) == published
