"""What format 2 adds to model.npz comes back whole, and is checked as strictly as the rest."""

import json
from dataclasses import fields, replace

import numpy as np
import pytest
from by_hand import fitted, ode, term

import kpde
from kpde.model.fitted import AlternativeLaw, Fitted
from kpde.numerics.noise import Noise
from kpde.storage.models import load, save
from kpde.trust.verdict import Finding, Verdict

TASK = ode("u_t = P(u) - k*u", constants={"k": [0, np.inf]}, time_unit="days")
OTHER = fitted(TASK, term("_0**2", -1), constants={"k": 0.4})
MODEL = fitted(
    TASK,
    term("sin(_p1*_0/-2.5)", -1.2, 0.7),
    constants={"k": 0.5},
    std=1e-3,
    alternatives=(AlternativeLaw(OTHER.law, OTHER.covariance_root, 0.25),),
    noise={"u": Noise(0.1, 0.02, 0.3)},
    verdict=Verdict((Finding("doubtful", "cause", "A reason.", "Some advice."),), {"u": 0.1}, {"u": 0.05}),
    notes=("A note.",),
)


@pytest.fixture
def file(tmp_path):
    save(MODEL, tmp_path / "model.npz")
    return tmp_path / "model.npz"


def test_everything_comes_back(file):
    loaded = load(file)
    laws, unsaved = {"problem", "law", "alternatives"}, {"states", "set_aside"}
    for name in {field.name for field in fields(Fitted)} - laws - unsaved:
        np.testing.assert_equal(getattr(loaded, name), getattr(MODEL, name), name)
    assert loaded.problem.as_dict() == TASK.as_dict()
    for again, once in ((loaded, MODEL), (loaded.alternatives[0], MODEL.alternatives[0])):
        np.testing.assert_equal(
            [again.law.prior, again.covariance_root], [once.law.prior, once.covariance_root]
        )
        assert str(kpde.Model(replace(MODEL, law=again.law, covariance_root=again.covariance_root))) == str(
            kpde.Model(replace(MODEL, law=once.law, covariance_root=once.covariance_root))
        )
    assert loaded.alternatives[0].weight == 0.25
    assert all(text in str(kpde.Model(loaded)) for text in ("Verdict: doubtful", "Note: A note."))


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (["parts", 0, "shape"], "sin(_p2*_0)"),
        (["parts", 0, "shape"], "Q(_0)"),
        (["parts", 0, "shape"], "__import__('os').mkdir('marker')"),
        (["parts", 0, "inner"], 10**12),
        (["parts", 0, "inner"], 2),
        (["parts", 0, "unknown"], "k"),
        (["parts", 1, "unknown"], "P"),
        (["alternatives", 0, "weight"], 1.5),
        (["alternatives", 0, "weight"], np.nan),
        (["alternatives", 0, "parts"], []),
        (["noise", "u", "constant"], -1),
        (["noise", "u", "correlation"], 2),
        (["noise"], {"v": {"constant": 1}}),
        (["verdict", "findings", 0, "grade"], "superb"),
        (["verdict"], 3),
        (["notes"], None),
    ],
    ids=str,
)
def test_a_header_that_makes_no_sense(file, monkeypatch, path, value):
    monkeypatch.chdir(file.parent)
    with np.load(file) as archive:
        arrays = dict(archive)
    entry = header = json.loads(str(arrays["header"]))
    for key in path[:-1]:
        entry = entry[key]
    entry[path[-1]] = value
    np.savez(file, **arrays | {"header": json.dumps(header)})
    with pytest.raises(kpde.InputError, match=r"model\.npz"):
        load(file)
    assert list(file.parent.iterdir()) == [file]


@pytest.mark.parametrize("name", ["alternative_0_theta", "alternative_0_prior", "alternative_0_factor"])
def test_a_alternatives_array_that_is_missing_misshapen_or_not_a_number(file, name):
    with np.load(file) as archive:
        arrays = dict(archive)
    array = arrays.pop(name)
    for wrong in ({}, {name: array[1:]}, {name: array * np.nan}):
        np.savez(file, **arrays | wrong)
        with pytest.raises(kpde.InputError, match="damaged"):
            load(file)
