"""A program written for 0.1.0 or 0.2.0 keeps working. Never edit the JSON files to make these pass."""

import json
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pytest
from surface import config_keys, members, parameters

import kpde
from kpde import conf

RELEASES = [
    json.loads(Path(__file__).with_name(name).read_text(encoding="utf-8"))
    for name in ("surface.json", "surface_0.2.json")
]


def each(key):
    cases = [
        pytest.param(then, name, id=f"0.{k}-{name}")
        for k, then in enumerate(RELEASES, 1)
        for name in then[key]
    ]
    return pytest.mark.parametrize(("released", "name"), cases)


@each("names")
def test_a_public_name_or_documented_import(released, name):
    assert resolve_name(name) is not None
    assert not name.startswith("kpde:") or name[5:] in kpde.__all__
    if name in released["members"]:
        assert set(released["members"][name]) <= members(resolve_name(name))


@each("calls")
def test_a_call_by_position_or_by_keyword_means_what_it_did(released, name):
    then, now = released["calls"][name], parameters(resolve_name(name))
    positional = [parameter for parameter in then if parameter[1].startswith("POSITIONAL")]
    assert [parameter[:2] for parameter in now[: len(positional)]] == [p[:2] for p in positional]
    defaults = {key: default for key, kind, default in now if not kind.startswith("VAR")}
    for key, kind, default in then:
        assert kind.startswith("VAR") or (key in defaults and default in (None, defaults.pop(key))), key
    assert None not in defaults.values()
    assert {kind for _, kind, _ in then if kind.startswith("VAR")} <= {kind for _, kind, _ in now}


@each("configs")
def test_a_config_keeps_its_keys(released, name):
    file = Path(conf.__file__).parent / name
    assert set(released["configs"][name]) <= set(config_keys(file))


def test_the_released_manuals_learner_still_learns_an_initial_value_problem():
    from kpde.law import Product
    from kpde.learners.base import Learner, Proposal

    @dataclass(frozen=True)
    class Separable(Learner):
        def propose(self, table, problem):
            unit = np.eye(len(table.labels), dtype=int)
            block = Product(table.powers, np.vstack([0 * unit[0], unit, 2 * unit]))
            return [Proposal.of(table, block, np.ones(block.size), hyperparameters={"degree": 2})]

    task = kpde.parse_problem(
        "{axes: {t: data}, solution: {u: t}, equations: u_t = P(u), conditions: u = data at t = min}"
    )
    t = np.linspace(0, 4, 40)
    pairs = kpde.make_pairs(task, t=t, u=1 / (1 + np.outer([9, 3, 1], np.exp(-t))))
    for refine in (False, True):
        model = kpde.fit(task, pairs, learner=Separable(), refine=refine)
        assert model.evaluate("P", [[0.3], [0.5]]) == pytest.approx([0.21, 0.25], rel=1e-3)
