"""On an axis that the data gives, `at t = 0` is a start if the data begins there."""

import numpy as np
import pytest

import kpde


def oscillator(place):
    conditions = [f"u = 1 at t = {place}", f"u_t = 0 at t = {place}"]
    document = {"axes": {"t": "data"}, "solution": {"u": ["t"]}, "equations": ["u_tt = P(u, u_t)"]}
    return kpde.parse_problem(document | {"conditions": conditions})


@pytest.fixture(scope="module")
def model():
    t = np.linspace(0, 600, 3000)
    return kpde.fit(oscillator(0), kpde.make_pairs(oscillator(0), t=t, u=np.cos(2 * t)))


def test_a_record_of_many_periods_is_learned_and_forecast(model):
    t = np.linspace(0, 900, 500)
    assert str(model).splitlines()[:2] == ["u_tt = -4*u", "u = 1 at t = 0"]
    assert model.solve(t=t)["u"] == pytest.approx(np.cos(2 * t), abs=1e-3)


def test_the_condition_stays_at_its_number_when_later_data_begins_before_it(model, tmp_path):
    t = np.linspace(-1, 2, 31)
    model.save(tmp_path / "model.npz")
    for own in (model, kpde.load_model(tmp_path / "model.npz")):
        assert own.solve(t=t)["u"] == pytest.approx(np.cos(2 * t), abs=1e-5)
