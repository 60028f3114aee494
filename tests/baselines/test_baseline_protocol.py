"""What every baseline promises to the runner."""

import json
import sys
from dataclasses import replace

import numpy as np
import pytest

from kpde.errors import InputError
from kpde.pairs.data import Points
from kpde.problem import parse_problem

NETWORKS = ["deeponet", "pod_deeponet", "pod_deeponet_large", "fno"]
TINY = {"width": 4, "epochs": 2, "activation": "tanh", "scale": 1.0, "weight_decay": 0.0}


@pytest.fixture(params=["linear", "kernel", *NETWORKS])
def small(request, baseline):
    if request.param not in NETWORKS:
        return baseline(request.param)
    pytest.importorskip("torch")
    return baseline(request.param, **TINY)


def arrays(count):
    rng = np.random.default_rng(0)
    shapes = {"u": (5, 6), "v": (5, 6), "f": (6,), "g": ()}
    return {name: rng.standard_normal((count, *shape)) for name, shape in shapes.items()}


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_few_pairs_of_a_system_suffice_and_test_solutions_are_not_read(small, system, pairs_of, count):
    fitted, shown = small.fit(system, pairs_of(**arrays(count)), 0), arrays(4)
    hidden = shown | {name: np.full_like(shown[name], np.nan) for name in "uv"}
    first, second = (fitted.predict(pairs_of(**test)) for test in (shown, hidden))
    assert second.converged == (True,) * 4
    assert {name: values.shape for name, values in second.values[0].items()} == {"u": (30,), "v": (30,)}
    np.testing.assert_equal(first.values, second.values)
    json.dumps(fitted.hyperparameters, allow_nan=False)


def test_units_do_not_matter(small, system, pairs_of):
    plain, units = arrays(5), {"u": 1e-6, "v": 1e4, "f": 1e6, "g": 1e-3}
    scaled = {name: units[name] * values for name, values in plain.items()}
    first, second = (
        small.fit(system, pairs[:4], 0).predict(pairs[4:]).values[0]
        for pairs in (pairs_of(**plain), pairs_of(**scaled))
    )
    for name in "uv":
        np.testing.assert_allclose(second[name] / units[name], first[name], atol=1e-5)


def test_pairs_that_are_zero_do_no_harm(small, ode, pairs_of):
    pairs = pairs_of(f=np.zeros((3, 7)), u=np.zeros((3, 7)))
    assert all(small.fit(ode, pairs, 0).predict(pairs).converged)


def test_unsupported_data_is_refused_with_its_cause(small, system, pairs_of):
    good = arrays(3)
    fitted = small.fit(system, pairs_of(**good), 0)
    cloud = Points(tuple(np.random.default_rng(0).uniform(size=(2, 30))), grid=False)
    for pairs, message in (
        (pairs_of({"u": cloud}, **good), "scattered points"),
        (
            pairs_of(**good | {"f": np.where(np.eye(3, 6, 4), np.nan, good["f"])}),
            "pair 1: 'f' has missing values",
        ),
    ):
        with pytest.raises(InputError, match=message):
            small.fit(system, pairs, 0)
        with pytest.raises(InputError, match=message):
            fitted.predict(pairs)
    for pairs in (
        pairs_of(**good | {"u": np.zeros((3, 9, 6))}),
        pairs_of({"f": Points((np.linspace(0, 2, 6),))}, **good),
    ):
        with pytest.raises(InputError, match=r"other points.*data\.test_grid"):
            fitted.predict(pairs)
    with pytest.raises(InputError, match="at least one training pair"):
        small.fit(system, pairs_of(**good)[:0], 0)


def test_conditions_that_take_values_from_the_data_are_refused(small, ode, pairs_of):
    problem = parse_problem(
        "{axes: {t: [0, 1]}, solution: {u: [t]}, forcing: {f: [t]}, "
        "equations: [u_t = P(u) + f], conditions: [u = data at t = 0]}"
    )
    pairs = pairs_of(f=np.eye(3), u=np.eye(3))
    with pytest.raises(InputError, match="sees the forcing alone"):
        small.fit(problem, pairs, 0)
    with pytest.raises(InputError, match="no forcing"):
        small.fit(replace(ode, forcing={}), pairs, 0)


def test_without_torch_a_network_gives_a_hint_and_the_controls_work(baseline, ode, pairs_of, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    pairs = pairs_of(f=np.eye(3), u=np.eye(3))
    with pytest.raises(InputError, match=r"^[^\n]*pip install torch[^\n]*$"):
        baseline("fno").fit(ode, pairs, 0)
    for name in ("linear", "kernel"):
        baseline(name).fit(ode, pairs, 0)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("linear", {"penalty": -1}, "baseline.penalty"),
        ("linear", {"intercept": "yes"}, "true or false"),
        ("kernel", {"length": []}, "baseline.length"),
        ("fno", {"budget": "papers"}, "Did you mean 'paper'"),
        ("fno", {"activation": "gelou"}, "Did you mean 'gelu'"),
        ("deeponet", {"width": [8, 0]}, "baseline.width is 0"),
        ("deeponet", {"depth": [2, None]}, "baseline.depth"),
        ("deeponet", {"epochs": 1.5}, "whole number"),
        ("deeponet", {"held_out": 1}, "baseline.held_out"),
        ("deeponet", {"threads": None}, "baseline.threads"),
    ],
)
def test_bad_settings_are_named(baseline, ode, pairs_of, name, settings, message):
    with pytest.raises(InputError, match=message):
        baseline(name, **settings).fit(ode, pairs_of(f=np.eye(3), u=np.eye(3)), 0)
