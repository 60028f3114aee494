"""Every config builds, and every preset runs."""

import csv
from pathlib import Path

import pytest

from kpde import conf
from kpde.runner.inputs import problem_of
from kpde.runner.settings import STEPS, build, compose, settings_of

CONF = Path(conf.__file__).parent
SMALL = "pde=pendulum data.n_test=2 data.grid=12 out=sweep"
PRESETS = {
    "learners": "learner=poly data.n_train=3,4",
    "baselines": "baseline=linear",
    "pairs": "learner=poly data.n_train=3,4",
    "noise": "baseline=linear learner=poly",
}
NETWORK = "baseline.width=4 baseline.depth=2 baseline.activation=tanh baseline.epochs=2"


def choices(group):
    return sorted(file.stem for file in (CONF / group).glob("*.yaml"))


@pytest.mark.parametrize(
    ("group", "name"), [(group, name) for group in (*STEPS, "baseline") for name in choices(group)]
)
def test_a_method_builds(group, name):
    built = build(settings_of(compose([f"{group}={name}"]))[group])
    assert type(built).__module__.startswith("kpde.")


@pytest.mark.parametrize("name", sorted(set(choices("pde")) - {"file", "auto"}))
def test_an_equation_parses(name):
    assert problem_of(settings_of(compose([f"pde={name}"]))).unknowns


@pytest.mark.parametrize("name", choices("experiment"))
def test_a_preset_runs_small(kpde_run, name):
    assert kpde_run(f"experiment={name} {SMALL} {PRESETS.get(name, NETWORK)}") is None
    with Path("sweep/table.csv").open() as file:
        errors = [float(row["rel_l2_mean"]) for row in csv.DictReader(file)]
    assert len(errors) > 1
