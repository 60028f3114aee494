"""model.npz: what is saved comes back, format 1 stays readable, and damaged files get a message."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from manufactured import Waves, cubic, problem, relative_error, split

import kpde
from kpde.law import Law, Part
from kpde.law.blocks import Term
from kpde.problem.expression import Expr, variable
from kpde.storage import models as storage

VERSION_1 = Path(__file__).parent / "fixtures" / "model_v1.npz"
"""Never write this file again: it stands for the models that users have kept."""
X = np.linspace(0, 1, 9)


def version_1_law(x, u, ux, uxx):
    """The fixture's P, which has one block of each kind."""
    z = 2 * x - 1
    flux, power, chebyshev = -(2 + z / 2) * uxx - ux, (u - 1) ** 3, (z**2 - 0.5) * u
    gaussian, dictionary = (1 + u) * np.exp(-(u**2) / 4), 0.3 * np.sin(ux)
    return flux + power + chebyshev + gaussian + dictionary


@pytest.fixture
def file(tmp_path):
    return tmp_path / "model.npz"


@pytest.fixture
def arrays():
    with np.load(VERSION_1) as archive:
        return dict(archive)


def test_a_new_process_solves_for_new_forcing_boundary_values_and_points(file):
    task, pairs = cubic()
    model = kpde.fit(task, kpde.make_pairs(task, **pairs))
    model.save(file)
    x, fine, w = np.r_[0, 0.123, 0.5, 0.77, 1], np.linspace(0, 1, 50), Waves(1, 3)
    ends = np.where((x == 0) | (x == 1), w([x]), np.nan)
    inputs = {"x": x, "u": ends, "x_f": fine, "f": 2 * w([fine]) ** 3 - w([fine], 2)}
    np.savez(file.with_name("in.npz"), **inputs)
    code = "np.savez('out.npz', **kpde.load_model('model.npz').solve(**np.load('in.npz')))"
    subprocess.run([sys.executable, "-c", f"import kpde, numpy as np; {code}"], cwd=file.parent, check=True)
    with np.load(file.with_name("out.npz")) as there:
        assert relative_error(there["u"], w([x])) < 1e-6
        for name, here in model.solve(**inputs).items():
            np.testing.assert_allclose(there[name], here, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "settings",
    [
        {"learner": kpde.ARD(length=[4, 50, 50], rank=60), "smoother": kpde.Smoother(length=np.array([0.3]))},
        {"learner": kpde.Poly(np.int64(3)), "solver": kpde.Solver("gaussian", points=(30,))},
        {"learner": kpde.SINDy({"P": ["1", "-u**3", "u_xx/2"]}), "refine": True},
    ],
    ids=["ard", "poly", "sindy"],
)
def test_each_learners_model_comes_back_whole(file, settings):
    task, arrays = cubic(6)
    pairs, test = split(task, arrays, 5)
    model = kpde.fit(task, pairs, **settings)
    model.save(file)
    loaded = kpde.load_model(file)
    assert (str(loaded), loaded.hyperparameters) == (str(model), model.hyperparameters)
    np.testing.assert_equal(loaded.solve(**test), model.solve(**test))


def test_a_model_with_nothing_to_learn_is_saved_under_the_very_name_given(tmp_path):
    path = tmp_path / "new folder" / "décroissance.model"
    kpde.fit(problem(["u_x = -u"], ["u = 1 at x = 0"], forcing={})).save(path)
    assert list(path.parent.iterdir()) == [path]
    np.testing.assert_allclose(kpde.load_model(path).solve(x=X)["u"], np.exp(-X), rtol=1e-9)


def test_an_interrupted_save_leaves_the_old_file(file, monkeypatch):
    def interrupted(stream, **_):
        stream.write(b"PK")
        raise KeyboardInterrupt

    file.write_bytes(b"old")
    monkeypatch.setattr(np, "savez_compressed", interrupted)
    with pytest.raises(KeyboardInterrupt):
        kpde.load_model(VERSION_1).save(file)
    assert [path.read_bytes() for path in file.parent.iterdir()] == [b"old"]


@pytest.mark.parametrize("saved_again", [False, True])
def test_format_version_1(file, saved_again):
    model = kpde.load_model(VERSION_1)
    if saved_again:
        model.save(file)
        model = kpde.load_model(file)
    points = np.random.default_rng(0).uniform([0, -2, -2, -2], [1, 2, 2, 2], (20, 4))
    np.testing.assert_allclose(model.evaluate("P", points), version_1_law(*points.T), atol=1e-12)
    result = model.solve(
        x=X,
        u=np.cos(3 * X),
        f=lambda x: version_1_law(x, np.cos(3 * x), -3 * np.sin(3 * x), -9 * np.cos(3 * x)),
    )
    np.testing.assert_allclose(result["u"], np.cos(3 * X), atol=1e-8)
    assert (model.held_out_error, model.warnings) == (1e-7, ("A warning from training.",))
    assert all(term in str(model) for term in ("c1(x)*u", "0.3*sin(u_x)", "grad u", "ARD(u)"))


def test_truncated_files(file):
    whole = VERSION_1.read_bytes()
    for size in range(1, len(whole), 97):
        file.write_bytes(whole[:size])
        with pytest.raises(kpde.InputError, match=r"model\.npz is truncated"):
            kpde.load_model(file)


def test_a_changed_byte_is_noticed_or_harmless(file):
    whole, rng, expected = VERSION_1.read_bytes(), np.random.default_rng(0), str(kpde.load_model(VERSION_1))
    for position in rng.choice(len(whole), 150):
        changed = bytearray(whole)
        changed[position] ^= int(rng.integers(1, 256))
        file.write_bytes(changed)
        try:
            assert str(kpde.load_model(file)) == expected
        except kpde.InputError as error:
            assert str(file) in str(error)


def test_a_newer_format(file):
    np.savez(file, format_version=storage.FORMAT_VERSION + 1)
    with pytest.raises(kpde.InputError, match="Upgrade kpde"):
        kpde.load_model(file)


def test_a_data_file_is_no_model(file):
    np.savez(file, x=X, u=X)
    with pytest.raises(kpde.InputError, match=r"not a kpde model\. Give the model\.npz"):
        kpde.load_model(file)


def test_a_file_that_unpacks_beyond_the_limit(file, arrays, monkeypatch):
    monkeypatch.setattr(storage, "MAX_BYTES", 100_000)
    np.savez_compressed(file, **arrays, padding=np.zeros(20_000))
    with pytest.raises(kpde.InputError, match="unpacks to more than 100,000 bytes"):
        kpde.load_model(file)


@pytest.mark.parametrize("name", ["format_version", "header", "theta"])
def test_a_pickle_is_not_run(file, arrays, name):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(file.with_name("marker")),)

    np.savez(file, **arrays | {name: np.array(Payload(), dtype=object)})
    with pytest.raises(kpde.InputError):
        kpde.load_model(file)
    assert list(file.parent.iterdir()) == [file]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("sin(_2)", '__import__(\\"os\\").mkdir(\\"marker\\")'),
        ("= f", '= f + open(\\"marker\\", \\"w\\")'),
        ('"solver": {', '"solver": {"_target_": "os.mkdir", "path": "marker", '),
        ('"kernel": "gaussian"', '"kernel": "os.mkdir"'),
    ],
)
def test_code_in_the_header_is_not_run(file, arrays, monkeypatch, old, new):
    monkeypatch.chdir(file.parent)
    np.savez(file, **arrays | {"header": str(arrays["header"]).replace(old, new)})
    with pytest.raises(kpde.InputError, match=r"model\.npz"):
        kpde.load_model(file)
    assert list(file.parent.iterdir()) == [file]


@pytest.mark.parametrize("name", ["theta", "prior", "factor", "arguments_0", "index_0", "index_3"])
def test_an_array_that_is_missing_misshapen_or_not_finite(file, arrays, name):
    array = arrays.pop(name)
    for wrong in ({}, {name: array[1:]}, {name: array[..., None]}, {name: array * np.nan}):
        np.savez(file, **arrays | wrong)
        with pytest.raises(kpde.InputError, match="damaged"):
            kpde.load_model(file)


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (["levels"], {"v": [5, 1]}),
        (["levels", "u"], [0, 0]),
        (["levels", "u"], [np.nan, 1]),
        (["resolution"], [24, 24]),
        (["resolution"], [np.inf]),
        (["discrepancy"], np.nan),
        (["length"], -1),
        (["parts", 0, "flux", "scale"], 0),
        (["parts", 0, "flux", "firsts"], []),
        (["parts", 0, "flux", "seconds"], [7]),
        (["parts", 1, "factors", 1, "centre"], np.inf),
        (["parts", 1, "factors", 1, "kind"], "spline"),
        (["parts", 4, "terms"], ["_9"]),
        (["parts", 4, "unknown"], "Q"),
    ],
    ids=str,
)
def test_a_header_that_makes_no_sense(file, arrays, path, value):
    entry = header = json.loads(str(arrays["header"]))
    for key in path[:-1]:
        entry = entry[key]
    entry[path[-1]] = value
    np.savez(file, **arrays | {"header": json.dumps(header)})
    with pytest.raises(kpde.InputError, match="damaged"):
        kpde.load_model(file)


def test_saving_keeps_the_softness_of_a_sign(file):
    fitted = kpde.load_model(VERSION_1)._fitted
    soft = Term(Expr("call", (variable("_1"),), "sign", 0.01), 0)
    law = Law((Part("P", soft, np.ones(1), np.full(1, np.inf)),))
    kpde.Model(replace(fitted, law=law, covariance_root=np.zeros((1, 0)))).save(file)
    u = np.array([-0.02, 1e-3, 1.0])
    values, _ = kpde.load_model(file)._fitted.law.evaluate("P", [u] * 4)
    np.testing.assert_allclose(values, np.tanh(u / 0.01))
