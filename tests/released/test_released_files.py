"""What versions 0.1.0 to 0.3.0 wrote still opens, and gives the answers that it gave.

Never write files/ again.
"""

import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kpde

FILES = Path(__file__).with_name("files")
MODELS = ["darcy_auto", "diffusion_poly", "kernel_term", "long_record", "pendulum_ard", "pendulum_sindy"]
FORMAT_2 = ["format2_field", "format2_formulas", "format2_held", "format2_hidden"]
FORMAT_4 = ["format4_delay", "format4_doses", "format4_layers", "format4_shock"]


def arrays(path):
    with np.load(path) as archive:
        return dict(archive)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", [*MODELS, *FORMAT_2, *FORMAT_4])
def test_a_model_gives_its_answer(name):
    model, then = kpde.load_model(FILES / name / "model.npz"), arrays(FILES / name / "answer.npz")
    now = model.solve(**arrays(FILES / name / "asked.npz"))
    assert now.keys() >= then.keys()
    for field in model.problem.solution.keys() & then.keys():
        assert np.linalg.norm(now[field] - then[field]) < 1e-3 * np.linalg.norm(then[field])


def drop_later_defaults(header):
    assert all(noise.pop("counting") == 0 for noise in header["noise"].values())
    assert [header["solver"].pop(key) for key in ("band", "cutoff", "cut")] == [True, None, "factors"]


@pytest.mark.parametrize("name", FORMAT_4)
def test_a_model_of_format_4_opens_whole(name, tmp_path):
    old, model = arrays(FILES / name / "model.npz"), kpde.load_model(FILES / name / "model.npz")
    model.save(tmp_path / "model.npz")
    new = arrays(tmp_path / "model.npz")
    then, now = (json.loads(str(own.pop("header"))) for own in (old, new))
    assert (old.pop("format_version"), new.pop("format_version")) == (4, 6)
    drop_later_defaults(now)
    assert [now.pop(key) for key in ("starts", "means", "models")] == [{}, {}, []]
    np.testing.assert_equal(now, then)
    np.testing.assert_equal(new, old)


@pytest.mark.parametrize("name", FORMAT_2)
def test_a_model_of_format_2_migrates_whole(name, tmp_path):
    old, model = arrays(FILES / name / "model.npz"), kpde.load_model(FILES / name / "model.npz")
    model.save(tmp_path / "model.npz")
    new = arrays(tmp_path / "model.npz")
    assert (old.pop("format_version"), new["format_version"]) == (2, 6)
    then, now = (json.loads(str(own.pop("header"))) for own in (old, new))
    drop_later_defaults(now)
    for key, array in old.items():
        np.testing.assert_array_equal(new[key.replace("rival_", "alternative_")], array)
    assert [other["weight"] for other in now["alternatives"]] == [other["weight"] for other in then["rivals"]]
    assert all(now[key] == then[key] for key in then.keys() - {"rivals", "parts", "smoother"})
    assert now["smoother"] == then["smoother"] | {"criterion": "likelihood"}
    assert str(kpde.load_model(tmp_path / "model.npz")) == str(model)
    assert list(model.candidates()["chosen"]) == [True]


@pytest.mark.parametrize("name", [*MODELS, "sweep/learner=ard", "sweep/learner=poly"])
def test_a_model_migrates_whole(name, tmp_path):
    old, model = arrays(FILES / name / "model.npz"), kpde.load_model(FILES / name / "model.npz")
    assert (model.verdict, model.notes, model.alternatives()) == (None, (), [])
    model.save(tmp_path / "model.npz")
    new, again = arrays(tmp_path / "model.npz"), kpde.load_model(tmp_path / "model.npz")
    assert (old.pop("format_version"), new["format_version"]) == (1, 6)
    for key in old.keys() - {"header"}:
        np.testing.assert_array_equal(new[key], old[key])
    assert (str(again), again.hyperparameters) == (str(model), model.hyperparameters)


def test_a_sweeps_records_make_a_table(tmp_path):
    folder = shutil.copytree(FILES / "sweep", tmp_path / "sweep")
    subprocess.run([sys.executable, "-m", "kpde.report", folder], check=True, capture_output=True)
    with (folder / "table.csv").open(encoding="utf-8") as file:
        errors = {row["learner"]: float(row["rel_l2_mean"]) for row in csv.DictReader(file)}
    assert errors.keys() == {"ard", "poly"}
    assert max(errors.values()) < 1e-3
