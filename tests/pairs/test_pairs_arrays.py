import numpy as np
import pytest
from pairs_cases import CLOUD, LINE, PLANE, assert_holds, line_arrays, plane_arrays, problem, stacked, waves

from kpde.errors import InputError
from kpde.pairs import load_pairs, make_pairs


def test_pairs_on_one_grid_share_their_points():
    arrays = plane_arrays()
    pairs = make_pairs(PLANE, **arrays)
    assert_holds(pairs, arrays, "xt")
    assert pairs[0].fields["u"].points is pairs[2].fields["u"].points


def test_a_single_pair_may_omit_its_axis_and_a_test_its_solution():
    arrays = plane_arrays(1)
    assert_holds(make_pairs(PLANE, **arrays | {"u": arrays["u"][0], "f": arrays["f"].T}), arrays, "xt")
    del arrays["u"]
    assert_holds(make_pairs(PLANE, **arrays), arrays | {"u": np.full((1, 5, 4), np.nan)}, "xt")


@pytest.mark.parametrize("seed", range(12))
def test_order_repeats_units_and_the_end_of_the_pairs_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    scale, size = 10 ** rng.uniform(-6, 6, 2)
    arrays = plane_arrays(3, (6, 9))
    arrays |= {"x": scale * arrays["x"] ** 2, "u": size * arrays["u"]}
    i, j = rng.permutation(np.r_[:6, 2]), rng.permutation(9)
    u, f = arrays["u"][:, i][:, :, j], arrays["f"][:, i]
    if seed % 2:
        u, f = np.moveaxis(u, 0, -1), f.T
    scaled = problem({"x": [0, float(scale)], "t": [0, 2]}, {"f": ["x"]})
    assert_holds(make_pairs(scaled, x=arrays["x"][i, None], t=arrays["t"][j], u=u, f=f), arrays, "xt")


def test_repeats_are_averaged_and_masked_values_are_missing():
    u = np.ma.masked_equal([1, 2, 4, -9, -9], -9)
    pair = make_pairs(LINE, x=[0, 0.5, 0.5, 0.5, 1], u=u, f=[1, 1, 1, 1, 1])[0]
    np.testing.assert_array_equal(pair.fields["u"].values, [1, 3, np.nan])


def test_a_forcing_may_have_its_own_grid_or_none():
    arrays, fine = line_arrays(), np.linspace(0, 1, 20)
    two = problem({"x": [0, 1]}, {"f": ["x"], "g": []})
    pair = make_pairs(two, **arrays | {"x_f": fine, "f": waves(1, 3, fine), "g": [[4], [5], [6]]})[1]
    np.testing.assert_array_equal(pair.fields["f"].points.columns[0], fine)
    assert pair.fields["g"].points.columns == ()
    assert pair.fields["g"].values.tolist() == [5]


def test_fields_keep_the_order_of_axes_that_they_declare():
    swapped = problem({"x": [0, 1], "t": [0, 2]}, {"f": ["t", "x"]})
    arrays = plane_arrays()
    arrays["f"] = arrays["u"].transpose(0, 2, 1)
    assert_holds(make_pairs(swapped, **arrays), arrays, "xt")


@pytest.mark.parametrize("indexing", ["xy", "ij"])
def test_meshgrid_coordinates_show_the_order_of_a_cubic_grid(indexing):
    line = np.linspace(0, 1, 6)
    x, y, t = np.meshgrid(line, line, line, indexing=indexing)
    cube = problem({"x": [0, 1], "y": [0, 1], "t": [0, 1]}, {"f": ["x", "y"]})
    pair = make_pairs(cube, x=x, y=y, t=t, u=[x + 2 * y + 3 * t], f=[(x - y)[..., 0]])[0]
    u, f = pair.fields["u"], pair.fields["f"]
    np.testing.assert_allclose(u.values, u.points.array @ [1, 2, 3])
    np.testing.assert_allclose(f.values, f.points.array @ [1, -1])


def test_dimensions_in_another_order_need_it_stated():
    arrays = plane_arrays()
    turned = arrays | {"u": arrays["u"].transpose(0, 2, 1)}
    with pytest.raises(InputError, match=r"\(3, 4, 5\), but \(pairs, 5 of x, 4 of t\).*order"):
        make_pairs(PLANE, **turned)
    assert_holds(make_pairs(PLANE, order=["t", "x"], **turned), arrays, "xt")


@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_square_array_with_pairs_in_columns_is_noticed(noise):
    arrays = line_arrays(30, 30)
    arrays["u"] += noise * np.random.default_rng(0).standard_normal((30, 30))
    assert_holds(make_pairs(LINE, **arrays), arrays, "x")
    turned = {name: array.T for name, array in arrays.items()}
    with pytest.raises(InputError, match="pairs_axis=last"):
        make_pairs(LINE, **turned)
    assert_holds(make_pairs(LINE, pairs_axis="last", **turned), arrays, "x")


def test_a_smooth_sweep_of_pairs_is_not_mistaken_for_an_axis():
    x = np.linspace(0, 1, 30)
    u = np.outer(1 + x, np.sin(9 * x))
    np.testing.assert_array_equal(stacked(make_pairs(LINE, x=x, u=u, f=u), "u"), u)


def test_a_cloud_keeps_its_values_and_its_boundary():
    x, y = np.random.default_rng(0).uniform(size=(2, 40))
    pairs = make_pairs(CLOUD, x=x, y=y, u=[x + y, x - y], f=[x, y], boundary=x > 0.8)
    u = pairs[1].fields["u"]
    assert not u.points.grid and u.points is pairs[0].fields["f"].points
    np.testing.assert_allclose(u.values, u.points.array @ [1, -1])
    assert sorted(map(tuple, pairs[1].boundary)) == sorted(zip(x[x > 0.8], y[x > 0.8]))


def test_each_pair_may_have_its_own_points():
    x, y = np.random.default_rng(0).uniform(size=(2, 3, 40))
    x[1, 25:] = y[1, 25:] = np.nan
    pairs = make_pairs(CLOUD, x=x, y=y, u=x + y, f=x)
    assert [pair.fields["u"].points.size for pair in pairs] == [40, 25, 40]
    for pair in pairs:
        np.testing.assert_allclose(pair.fields["u"].values, pair.fields["u"].points.array.sum(axis=1))
    np.testing.assert_array_equal(make_pairs(LINE, x=x, f=x)[1].fields["f"].values, np.sort(x[1, :25]))


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("spelling", ["single", "{:.4e}", "{:.5e}", "{:.8e}"])
def test_a_rounded_even_grid_is_restored(scale, spelling):
    x = np.linspace(0, 2 * np.pi * scale, 50)
    given = x.astype(np.float32) if spelling == "single" else [float(spelling.format(v)) for v in x]
    pair = make_pairs(problem({"x": [0, float(x[-1])]}, {"f": ["x"]}), x=given, f=x)[0]
    np.testing.assert_array_equal(pair.fields["f"].points.columns[0], x)


@pytest.mark.parametrize(
    "x", [np.arange(629) / 100, np.linspace(0, 6, 15).round(2), np.delete(np.arange(60000) / 1e4, 30000)]
)
def test_exact_points_stay_where_they_are(x):
    pair = make_pairs(problem({"x": [0, "2*pi"]}, {"f": ["x"]}), x=x, f=x)[0]
    np.testing.assert_array_equal(pair.fields["f"].points.columns[0], x)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": np.linspace(0, 1.01, 9)}, r"'x' runs from 0 to 1.01.*x: data"),
        ({"u": np.full((3, 9), np.inf)}, "'u' holds an infinite"),
        ({"u": np.ones((3, 9)) + 1j}, "'u' is complex. Declare another field"),
        ({"u": [[1, 2], [3]]}, "'u' is not an array of real"),
        ({"u": np.ones((2, 9))}, "2 in 'u', 3 in 'f'"),
        ({"f": np.ones((3, 8))}, "x_f"),
        ({"f": np.ones((3, 9)) * [[1], [np.nan], [1]]}, "in pair 1, the forcing 'f' has no values"),
        ({"x": np.r_[np.arange(8) / 8, np.nan]}, "no coordinates"),
        ({"boundary": np.arange(9)}, "other than 0 and 1"),
        ({"ff": 1}, "Did you mean 'f'"),
    ],
)
def test_bad_arrays_are_named(change, message):
    with pytest.raises(InputError, match=message):
        make_pairs(LINE, **line_arrays() | change)


@pytest.mark.parametrize("name", ["x", "f"])
def test_a_missing_array_is_asked_for_by_its_keyword(name):
    with pytest.raises(InputError, match=f"Give it as {name}="):
        make_pairs(LINE, **{key: array for key, array in line_arrays().items() if key != name})


def test_a_path_is_no_problem():
    with pytest.raises(InputError, match="load_problem"):
        make_pairs("mine.yaml", **line_arrays())
    with pytest.raises(InputError, match="load_problem"):
        load_pairs("a.csv", "mine.yaml")


def test_pairs_print_in_one_line():
    assert repr(make_pairs(LINE, **line_arrays())[:2]) == "<Pairs: 2 from the arrays>"
