"""What several rows at one point mean: replicates, doses, switches, or runs that were mixed up."""

import numpy as np
import pandas as pd
import pytest

import kpde

T = np.linspace(0, 5, 12)


def decay(**more):
    text = {"axes": {"t": "data"}, "solution": {"u": ["t"]}, "conditions": ["u = data at t = min"]}
    return kpde.parse_problem(text | {"equations": ["u_t = -u"]} | more)


def loaded(problem, **columns):
    return kpde.load_pairs(pd.DataFrame(columns), problem)


@pytest.mark.parametrize("count", [6, 12, 40])
def test_replicates_in_adjacent_rows_are_averaged(count):
    t = np.linspace(0, 5, count)
    for seed in range(30):
        u = np.exp(-t)[:, None] + 0.02 * np.random.default_rng(seed).standard_normal((count, 3))
        (pair,) = loaded(decay(), t=t.repeat(3), u=u.ravel())
        assert pair.fields["u"].values == pytest.approx(u.mean(axis=1))


def test_stamps_that_are_coarser_than_the_sampling_are_no_replicates():
    t = np.arange(200) / 10
    u = np.sin(t) + 0.3 * np.random.default_rng(0).standard_normal(200)
    with pytest.raises(kpde.InputError, match="coarser than the sampling"):
        loaded(decay(), t=np.floor(t), u=u)


def test_error_bars_weight_their_replicates():
    columns = {"t": [0, 0, 1, 1, 2], "u": [1, 6, 2, np.nan, 5], "u_sd": [1, 2, 3, 0.1, 4]}
    (pair,) = loaded(decay(noise={"u": "data"}), **columns)
    assert pair.fields["u"].values == pytest.approx([2, 2, 5])
    assert pair.fields["u_std"].values == pytest.approx([0.8**0.5, 3, 4])


def test_under_a_stated_noise_any_scatter_is_read_and_a_pattern_is_a_doubt():
    scattered = np.exp(-T)[:, None] + np.random.default_rng(0).standard_normal((12, 3))
    flasks = np.exp(-T)[:, None] + [0, 0.1, 0.2]
    for u, doubts in ((scattered, 0), (flasks, 1)):
        assert len(loaded(decay(noise={"u": "constant"}), t=T.repeat(3), u=u.ravel()).doubts) == doubts
        with pytest.raises(kpde.InputError, match=r"differ as runs do.*state its 'noise'"):
            loaded(decay(), t=T.repeat(3), u=u.ravel())


def test_doses_add_up_with_a_doubt_where_each_replicate_has_one():
    problem = decay(forcing={"d": ["t"]}, events=["u += d"])
    apart = loaded(problem, t=[0, 0, 0, 1, 2], u=[1, np.nan, np.nan, 2, 3], d=[0, 5, 5, np.nan, 0])
    np.testing.assert_array_equal(apart[0].fields["d"].values, [10, np.nan, 0])
    together = loaded(problem, t=[0, 0, 1, 2], u=[1, 1.1, 2, 3], d=[5, 5, 0, 0])
    assert not apart.doubts and "keep it on one row" in together.doubts[0]


def test_a_held_forcing_has_its_last_value_where_it_is_given_before_and_after_a_switch():
    problem = decay(forcing={"f": ["t"]}, held=["f"], equations=["u_t = f - u"])
    (pair,) = loaded(problem, t=[0, 1, 1, 2, 2, 3], u=[1, 2, 2, 3, 3, 4], f=[0, 0, 4, 4, np.nan, 4])
    assert pair.fields["f"].values.tolist() == [0, 4, 4, 4]
