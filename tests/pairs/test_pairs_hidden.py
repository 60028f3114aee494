import numpy as np
import pytest

from kpde.pairs import Prediction, load_configured, make_pairs, write_predictions
from kpde.pairs.hidden import without_hidden
from kpde.problem import parse_problem

T = np.linspace(0, 1, 6)


def system(names, hidden):
    return parse_problem(
        {
            "axes": {"t": "data"},
            "solution": {name: ["t"] for name in names},
            "hidden": hidden,
            "equations": [f"{name}_t = P{k}({', '.join(names)})" for k, name in enumerate(names)],
            "conditions": [f"{name} = data at t = min" for name in names],
        }
    )


@pytest.mark.parametrize("axis", ["t", "t_i"])
def test_an_absent_hidden_field_is_unobserved_at_the_measured_points(axis):
    (pair,) = make_pairs(system("si", ["s"]), i=T**2, **{axis: T})
    assert np.isnan(pair.fields["s"].values).all()
    np.testing.assert_array_equal(pair.fields["s"].points.columns[0], T)


def test_a_training_file_needs_no_hidden_column_and_predictions_have_one(tmp_path):
    np.savetxt(tmp_path / "a.csv", np.c_[T, T**2], delimiter=",", header="t,i", comments="")
    pairs = load_configured({"train": tmp_path / "a.csv"}, "train", system("si", ["s"]))
    path = write_predictions(tmp_path, pairs, Prediction(({"s": 1 - T, "i": T},), (True,)))
    np.testing.assert_array_equal(np.genfromtxt(path, delimiter=",", names=True)["s"], 1 - T)


def test_training_ignores_given_hidden_values_and_says_so():
    problem = system("si", ["s"])
    pairs, (warning,) = without_hidden(problem, make_pairs(problem, t=T, s=T, i=T))
    assert np.isnan(pairs[0].fields["s"].values).all() and "ignored" in warning
    assert without_hidden(problem, pairs) == (pairs, ())


def test_thirty_two_fields():
    arrays = {f"x{k}": np.sin(T + k) for k in range(32)}
    (pair,) = make_pairs(system(list(arrays), []), t=T, **arrays)
    for name, values in arrays.items():
        np.testing.assert_array_equal(pair.fields[name].values, values)
