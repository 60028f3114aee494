import numpy as np
import pytest
from pairs_cases import CLOUD, LINE, PLANE, RECORD, assert_holds, plane_arrays, problem, waves

from kpde.errors import InputError
from kpde.pairs import limits, load_pairs

CLEAN = "sample,x,u,f\na,0,1.5,-2\na,0.5,,1250.5\na,1,3,4\nb,0,5,6\nb,0.5,7,8e-3\nb,1,9,10\n"
VALUES = {
    "x": np.array([0, 0.5, 1]),
    "u": np.array([[1.5, np.nan, 3], [5, 7, 9]]),
    "f": np.array([[-2, 1250.5, 4], [6, 0.008, 10]]),
}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SPELLINGS = {
    "clean": CLEAN,
    "semicolons": EUROPEAN,
    "grouped with points": EUROPEAN.replace("1250", "1.250"),
    "grouped with commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "% " + CLEAN.replace(",,", ",NaN,").replace(",u,", ",u (m),").replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "quoted": "".join(
        '"' + line.replace(",", '","') + '"\n'
        for line in EUROPEAN.replace(",", ".").replace(";", ",").split()
    ),
    "letter case and units": CLEAN.replace("sample,x,u,f", "Sample,X [m],U (K),F"),
    "row of units": CLEAN.replace("f\n", "f\n,m,K,W\n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "empty rows": CLEAN.replace("\nb,0,", "\n\n,,,\nb,0,") + "\n\n",
    "title": "Run 7: u and f against x, by sample\n2024,5\n# x, u, f\n\n" + CLEAN,
    "comments": CLEAN.replace("\nb,0,", "\n# it's \"b\nb,0,"),
    "commented header": "# sample x u f" + CLEAN[12:],
    "labels like comments": CLEAN.replace("\na", "\n#1").replace("\nb", "\n#2"),
    "spaces in labels": CLEAN.replace("\na,0,", "\nrun\xa0a,0,").replace("\na", "\nrun a"),
    "words and signs": CLEAN.replace(",,", ",#N/A,").replace("-2", "−2").replace("8e", "8D"),
    "other columns": CLEAN.replace("\n", ',"a, b\nc"\n'),
}


def load(folder, text, problem=LINE, encoding="utf-8", **options):
    (folder / "data.csv").write_bytes(text.encode(encoding))
    return load_pairs(folder / "data.csv", problem, **options)


def table(**columns):
    rows = zip(*(column.ravel().tolist() for column in np.broadcast_arrays(*columns.values())))
    return "\n".join([",".join(columns), *(",".join(map(str, row)) for row in rows)])


def plane_table(arrays, **changes):
    sample, x, f = np.arange(len(arrays["u"]))[:, None, None], arrays["x"][:, None], arrays["f"][..., None]
    return table(**{"sample": sample, "x": x, "t": arrays["t"], "u": arrays["u"], "f": f} | changes)


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_pairs(tmp_path, name):
    assert_holds(load(tmp_path, SPELLINGS[name]), VALUES, "x")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_from_windows(tmp_path, encoding):
    text = CLEAN.replace(",u,", ",u (°C),").replace("\n", "\r\n")
    assert_holds(load(tmp_path, text, encoding=encoding), VALUES, "x")


@pytest.mark.parametrize("seed", range(3))
def test_shuffled_and_repeated_rows_form_the_grid(tmp_path, seed):
    arrays = plane_arrays()
    header, *rows = plane_table(arrays).split("\n")
    shuffled = np.random.default_rng(seed).permutation(rows + rows[:9])
    pairs = load(tmp_path, "\n".join([header, *rows[::20], *shuffled]), PLANE)
    assert_holds(pairs, arrays, "xt")
    assert pairs[0].fields["u"].points is pairs[1].fields["u"].points


def test_a_forcing_may_be_noisy_along_an_axis_that_it_lacks_but_not_drift(tmp_path):
    arrays = plane_arrays(3, (15, 15))
    noisy = arrays["f"][..., None] + 0.1 * np.random.default_rng(0).standard_normal((3, 15, 15))
    pairs = load(tmp_path, plane_table(arrays, f=noisy), PLANE)
    assert_holds(pairs, arrays | {"f": noisy.mean(axis=2)}, "xt", atol=1e-14)
    with pytest.raises(InputError, match=r"'f' varies along t.*f: \[x\]"):
        load(tmp_path, plane_table(arrays, f=arrays["f"][..., None] + 0.01 * arrays["t"]), PLANE)


def test_a_scalar_forcing_may_be_given_once(tmp_path):
    pairs = load(tmp_path, "sample,x,g\n1,0,7\n1,1,\n2,0,8\n2,1,8", problem({"x": [0, 1]}, {"g": []}))
    assert [pair.fields["g"].values.tolist() for pair in pairs] == [[7], [8]]


def test_scattered_points_and_their_boundary(tmp_path):
    x, y = np.random.default_rng(0).uniform(size=(2, 50))
    sample = np.arange(50) >= 20
    pairs = load(tmp_path, table(sample=sample, x=x, y=y, f=x - y, boundary=x > 0.7), CLOUD)
    f = pairs[1].fields["f"]
    assert f.points.shape == (30,) and np.isnan(pairs[1].fields["u"].values).all()
    np.testing.assert_allclose(f.values, f.points.array @ [1, -1])
    np.testing.assert_array_equal(pairs[1].boundary[:, 0], np.sort(x[sample & (x > 0.7)]))


@pytest.mark.parametrize(("header", "names"), [('"V1","V2",\n', "u=V2,f=V1"), ("", {"u": 2, "f": 1})])
def test_a_record_takes_its_time_from_its_rows(tmp_path, header, names):
    text = header + "".join(f"{k},{k / 8},\n" for k in range(20))
    pairs = load(tmp_path, text, RECORD, names=names, rate=4, rows="5:9")
    count = np.arange(5.0, 9)
    assert_holds(pairs, {"t": count / 4, "u": count[None] / 8, "f": count[None]}, "t")


def test_an_empty_row_in_a_record_is_ambiguous(tmp_path):
    with pytest.raises(InputError, match="line 3 has only empty cells"):
        load(tmp_path, "u,f\n1,2\n,\n3,4\n", RECORD, rate=1)


@pytest.mark.parametrize("shift", [0, 0.01])
def test_several_pairs_without_a_sample_column_are_noticed(tmp_path, shift):
    run = np.arange(3)[:, None]
    x = np.linspace(0, 0.9, 20) + shift * run
    text = table(run=run, x=x, u=waves(0, 3, x[0]), f=run + x)
    assert len(load(tmp_path, text)) == 3
    assert len(load(tmp_path, text, names="sample=run")) == 3
    assert len(load(tmp_path, text, names="sample=none")) == 1


def test_several_clouds_without_a_sample_column_are_noticed(tmp_path):
    x, y = np.random.default_rng(0).uniform(size=(2, 3, 20))
    with pytest.raises(InputError, match="'case' divides the rows"):
        load(tmp_path, table(case=np.arange(3)[:, None], x=x, y=y, f=x), CLOUD)


def test_a_mark_that_may_group_thousands_needs_the_option(tmp_path):
    text = "x;f\n0;1,250\n1;2,500\n"
    with pytest.raises(InputError, match=r"line 2 has '1,250'.*decimal=comma"):
        load(tmp_path, text)
    assert load(tmp_path, text, decimal="comma")[0].fields["f"].values.tolist() == [1.25, 2.5]
    assert load(tmp_path, text, decimal="point")[0].fields["f"].values.tolist() == [1250, 2500]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("1.5", "1.5 m"), "line 2 has '1.5 m' under 'u'"),
        (CLEAN.replace("1.5", "inf"), "line 2 has 'inf'"),
        (CLEAN.replace("1.5", "1_5"), "line 2 has '1_5'"),
        (CLEAN.replace("1.5", "1,5"), "line 2 has 5 cells"),
        (CLEAN.replace("1.5", '"1,5"'), "one decimal mark"),
        (CLEAN.replace("1.5", '"1.5'), "quotation mark"),
        (CLEAN[:-4], "line 7 ends before the column 'f'"),
        (CLEAN.replace("a,1,", ",1,"), "line 4 has nothing under 'sample'"),
        (CLEAN.replace("a,1,", "A,1,"), "line 4 is the only row of the sample 'A'"),
        (CLEAN.replace("a,1,", "a,,"), "line 4 has 'u' but no 'x'"),
        (CLEAN.replace(",f\n", ",load\n"), "the forcing 'f' is not among sample, x, u, load"),
        (CLEAN.replace(",u,", ",f,"), "'f' could be any of"),
        ("sample,x,f\n1,0,1\n2,1,1\n", "'sample': 'none'"),
        ("x u f\n0 1 2\n0.5 3\n1 4 5\n", "line 3 has 2 cells"),
        ("x,u,f\n", "no rows of numbers"),
    ],
)
def test_mistakes_are_named_with_their_line(tmp_path, text, message):
    with pytest.raises(InputError, match=f"data.csv: .*{message}"):
        load(tmp_path, text)


def test_too_many_cells_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TEXT_CELLS", 20)
    with pytest.raises(InputError, match="cells exceed the limit of 20"):
        load(tmp_path, CLEAN)
