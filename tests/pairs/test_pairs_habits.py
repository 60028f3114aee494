"""Tables and arrays as instruments, agencies and other programs write them."""

import gzip

import h5py
import numpy as np
import pandas as pd
import pytest

from kpde.discovery.search import inferred, wishes_in
from kpde.discovery.writing import Ansatz, problem_text
from kpde.errors import InputError
from kpde.pairs import load_pairs
from kpde.pairs.options import parse_options
from kpde.problem import parse_problem

K = np.arange(12)
T, X = K / 2, np.linspace(0, 1, 9)
A, B = np.round(2 + np.cos(T / 2), 4), np.round(3 + np.sin(T / 3), 4)
U = np.outer(np.sin(1 + 2 * X), A)
HOURS = pd.date_range("2024-01-29 22:00", periods=12, freq="h")


def rows(form, *columns):
    return "".join(form.format(*cells) + "\n" for cells in zip(*columns))


def across(*cells):
    return ",".join(map(str, [*cells[:-1], *cells[-1]])) + "\n"


def read(source, **options):
    """The pairs, which the inferred problem must read again with the settings that were found."""
    outline, pairs, settings, _ = inferred(source, wishes_in(options), parse_options(options))
    again = load_pairs(source, parse_problem(problem_text(outline, Ansatz())), **settings)
    for pair, other in zip(pairs, again, strict=True):
        for name, samples in pair.fields.items():
            np.testing.assert_array_equal(samples.values, other.fields[name].values)
    return pairs


def saved(tmp_path, text):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    return tmp_path / "a.csv"


PLAIN = rows("{},{},{}", T, A, B)
# The text, the times, and the fields of each run.
TABLES = {
    "units below the names": (
        "TOA5,CR1000\nTIMESTAMP,RECORD,air,rh\nTS,RN,Deg C,%\n,,Smp,Smp\n"
        + rows("{},{},{},{}", HOURS, K + 1500, A, B),
        3600 * K,
        [{"air": A, "rh": B}],
    ),
    "only units": ("x-axis,1,2\nsecond,Volt,Volt\n" + PLAIN, T, [{"Volt_1": A, "Volt_2": B}]),
    "settings beside units": ("t,a,b,Start,\nSec,Volt,Volt,-6e-3\n" + PLAIN, T, [{"a": A, "b": B}]),
    "names in brackets": ("time,V(in),V(out)\n" + PLAIN, T, [{"V_in": A, "V_out": B}]),
    "units in cells": ("t,a,b\n" + rows("{} s,{} mV,{}%", T, A, B), T, [{"a": A, "b": B}]),
    "counted days": ("Time,a\n" + rows("Day {},{}", 2 * K, A), 2 * K, [{"a": A}]),
    "a summary below": ("t,a,b\n" + PLAIN + "Mean,2,3\nSD,1,1\n", T, [{"a": A, "b": B}]),
    "a row for each field": (across("time", T) + across("a", A) + across("b", B), T, [{"a": A, "b": B}]),
    "the same without names": (across(T) + across(A) + across(B), T, [{"u1": A, "u2": B}]),
    "a row for each run": (
        across("Country", "Code", 1990 + K) + across("Aruba", "ABW", A) + across("Chad", "TCD", B),
        1990 + K,
        [{"u": A}, {"u": B}],
    ),
    "ISO weeks": ("week,a\n" + rows("2023-W{:02},{}", K + 1, A), 7 * K, [{"a": A}]),
    "year and week": (
        "YEAR,WEEK,a\n" + rows("{},{},{}", 2022 + K // 6, (K + 46) % 52 + 1, A),
        7 * K,
        [{"a": A}],
    ),
    "year and day": ("year,doy,a\n" + rows("{},{},{}", 2022 + K // 6, (K + 359) % 365 + 1, A), K, [{"a": A}]),
    "parts of a date": ("YY MM DD hh mm a\n" + rows("{:%y %m %d %H %M} {}", HOURS, A), 3600 * K, [{"a": A}]),
    "rain in mm": ("year,mm\n" + rows("{},{}", 1990 + K, A), 1990 + K, [{"mm": A}]),
    "stamps among text": (
        "by\tdate\tzone\ta1\ta1_cd\n" + rows("GS\t{:%Y-%m-%d %H:%M}\tEST\t{}\tP", HOURS, A),
        3600 * K,
        [{"a1": A}],
    ),
    "a run named once": (
        "run,t,a\np" + rows(",{},{}", T, A) + "q" + rows(",{},{}", T, B),
        T,
        [{"a": A}, {"a": B}],
    ),
    "repeats and their mean": (
        "t,rep1,rep2,mean,sd\n" + rows("{},{},{},{},{}", T, A, B, (A + B) / 2, abs(A - B)),
        T,
        [{"u": A}, {"u": B}],
    ),
    "aligned labels": (
        "% Model:  a.mph\n% Time (s)    Mean level (m)\n" + rows("{}   {}", T, A),
        T,
        [{"Mean_level": A}],
    ),
    "a count of cycles": ("t,cycle,a\n" + rows("{},{},{}", T, K + 1, A), T, [{"a": A}]),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_gives_its_times_and_values(name, tmp_path):
    text, times, runs = TABLES[name]
    for pair, fields in zip(read(saved(tmp_path, text)), runs, strict=True):
        assert list(pair.fields) == list(fields)
        for field, values in fields.items():
            np.testing.assert_array_equal(pair.fields[field].values, values)
            np.testing.assert_allclose(pair.fields[field].points.columns[0], times)


@pytest.mark.parametrize("header", ["time_a,a,time_b,b", "t (s),a,t (s),b", "time,a,time.1,b"])
def test_each_field_keeps_its_own_times(header, tmp_path):
    fields = read(saved(tmp_path, f"{header}\n" + rows("{},{},{},{}", T, A, 2 * T + 0.1, B)))[0].fields
    for name, times, values in (("a", T, A), ("b", 2 * T + 0.1, B)):
        seen = np.isfinite(fields[name].values)
        np.testing.assert_allclose(fields[name].points.columns[0][seen], times)
        np.testing.assert_array_equal(fields[name].values[seen], values)


def test_one_time_in_two_units_is_one_axis(tmp_path):
    pairs = read(saved(tmp_path, "time (s),a,time (ms),b\n" + rows("{},{},{},{}", T, A, 1000 * T, B)))
    np.testing.assert_array_equal(pairs[0].fields["b"].points.columns[0], T)


def test_a_switch_is_an_input(tmp_path):
    on = K // 3 % 2
    for cells, options in ((on, {}), (np.where(on, "ON", "OFF"), {"inputs": "heater"})):
        source = saved(tmp_path, "t,a,heater\n" + rows("{},{},{}", T, A, cells))
        assert list(inferred(source, wishes_in(options), parse_options({}))[0].forcing) == ["heater"]
        np.testing.assert_array_equal(read(source, **options)[0].fields["heater"].values, on)


def test_a_bare_matrix_is_refused_with_remedies_that_work(tmp_path):
    bare = saved(tmp_path, "".join(map(across, U.T)))
    with pytest.raises(InputError, match="positions in a first row and the times in a first column"):
        read(bare)
    assert len(read(bare, columns="fields")[0].fields) == 9
    for corner in (0, "nan", "", "t"):
        framed = saved(tmp_path, across(corner, X) + "".join(map(across, T, U.T)))
        np.testing.assert_array_equal(read(framed)[0].fields["u"].values, U.ravel())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (rows("{{{}, {}, {}}}", T, A, B), "neither numbers nor dates"),
        ("time,a\n" + rows("T+{}h,{}", K, A), "neither numbers nor dates"),
        ("t,a,b\n" + rows("{},{},{} mV", T, A, B) + "6,1,2 V\n", "mV"),
    ],
)
def test_text_among_numbers_is_not_guessed_at(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, text), **({"fields": "b"} if "mV" in text else {}))


@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y年%m月%d日 %H:%M", "%Y%m%d %H%M%S", "%Y%m%d %H:%M:%S", "%Y-%m-%d_%H-%M-%S", "%Y:%m:%d %H:%M:%S"),
        *("%d.%m.%Y. %H:%M", "%d%b%Y:%H:%M:%S", "%H:%M:%S:000", "%Hh%M", "%H:%M:%SZ"),
    ],
)
def test_rarer_spellings_of_time(pattern, tmp_path):
    pairs = read(saved(tmp_path, "time,a\n" + rows("{},{}", HOURS.strftime(pattern), A)))
    np.testing.assert_array_equal(pairs[0].fields["a"].points.columns[0], 3600 * K)


def test_any_other_spelling_is_read_by_its_pattern(tmp_path):
    source = saved(tmp_path, "time,a\n" + rows("{:%Y-%j/%H},{}", HOURS, A))
    with pytest.raises(InputError, match="time_format=%"):
        read(source)
    pairs = inferred(source, wishes_in({}), parse_options({"time_format": "%Y-%j/%H"}))[1]
    np.testing.assert_array_equal(pairs[0].fields["a"].points.columns[0], 3600 * K)


@pytest.mark.parametrize("name", ["pivot.csv", "pivot.xlsx", "index.xlsx", "lines.csv"])
def test_labels_on_several_lines_or_in_merged_cells(name, tmp_path):
    frame = pd.DataFrame({"x": X.repeat(12), "t": np.tile(T, 9), "u": U.ravel()}).set_index(["x", "t"])
    frame = frame.unstack("x") if "pivot" in name else frame
    (frame.to_csv if ".csv" in name else frame.to_excel)(tmp_path / name)
    if name == "lines.csv":
        (tmp_path / name).write_text(across("x", X) + across("t", "u" * 9) + "".join(map(across, T, U.T)))
    samples = read(tmp_path / name)[0].fields["u"]
    np.testing.assert_allclose(samples.values, U.ravel())
    np.testing.assert_allclose(samples.points.columns[0], X)


def test_gzip_under_a_plain_suffix(tmp_path):
    (tmp_path / "a.csv").write_bytes(gzip.compress(("t,a,b\n" + PLAIN).encode()))
    np.testing.assert_array_equal(read(tmp_path / "a.csv")[0].fields["b"].values, B)


@pytest.mark.parametrize("time", ["tout", "sol.x", "arr_0"])
def test_an_axis_without_an_input_is_the_time(time):
    samples = read({time: T, "Y": np.c_[A, B]})[0].fields["Y2"]
    np.testing.assert_array_equal([samples.points.columns[0], samples.values], [T, B])


def test_groups_with_one_time_each_are_snapshots(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"] = X
        for step in K:
            file[f"step_{step}/u"] = U[:, step]
            file[f"step_{step}"].attrs["time"] = T[step]
    (pair,) = read(tmp_path / "a.h5")
    np.testing.assert_array_equal(pair.fields["u"].values, U.ravel())
    np.testing.assert_array_equal(pair.fields["u"].points.columns[1], T)


def test_the_bounds_of_cells_in_time_are_no_axis():
    pairs = read({"time": T, "time_bnds": np.c_[T, T + 0.5], "x": X, "u": U})
    np.testing.assert_array_equal(pairs[0].fields["u"].values, U.ravel())
    assert list(read({"time": T, "time_bnds": np.c_[T, T + 0.5], "a": A})[0].fields) == ["a"]
