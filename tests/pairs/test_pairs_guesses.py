"""What the user names wins, time is found by its values, and a doubtful guess is told."""

import numpy as np
import pandas as pd
import pytest
from pairs_cases import evolving, read_back

import kpde
from kpde.discovery.search import inferred, wishes_in
from kpde.errors import InputError
from kpde.pairs import load_pairs, make_pairs
from kpde.pairs.options import parse_options

T = np.array([0, 1, 2, 3, 5, 7, 10, 15, 20, 30, 45, 60.0])
K = np.arange(12)
DOWN, UP, WAVE = np.exp(-T / 20).round(4), (2 - np.exp(-T / 30)).round(4), np.cos(T / 9).round(4)
ODE, F = evolving("t"), pd.DataFrame


def found(source, **options):
    outline, pairs, _, _ = inferred(source, wishes_in(options), parse_options(options))
    return outline, pairs


def times(pair):
    return next(iter(pair.fields.values())).points.columns[-1]


def saved(folder, text):
    (folder / "a.csv").write_text(text, encoding="utf-8")
    return folder / "a.csv"


@pytest.mark.parametrize(
    ("labels", "options", "fields", "inputs"),
    [
        ("Q1 Q2 T1 T2", {"inputs": "Q1,Q2"}, "T1 T2", "Q1 Q2"),
        ("Q1 Q2 T1 T2", {"inputs": "q1"}, "Q2 T1 T2", "Q1"),
        ("Q1 Q2 T1 T2", {}, "Q1 Q2 T1 T2", ""),
        ("CH101 CH102 CH104 CH105 CH107", {}, "CH101 CH102 CH104 CH105 CH107", ""),
        ("test1 test2 a", {"inputs": "test1,test2"}, "a", "test1 test2"),
        ("a,b c", {"inputs": "a,b"}, "c", "a_b"),
    ],
)
def test_numbered_and_named_columns_are_fields(labels, options, fields, inputs):
    table = F({"Time": T} | {label: (k + 1) * UP for k, label in enumerate(labels.split())})
    outline, pairs = found(table, **options)
    assert (outline.solution, list(outline.forcing), len(pairs)) == (fields.split(), inputs.split(), 1)
    assert not pairs.doubts


def test_a_named_column_is_never_denied():
    months = F({"Year": 2020 + K // 6, "Month": K % 6 + 1, "a": DOWN})
    assert list(found(months, inputs="Month")[0].forcing) == ["Month"]
    clocks = F({"time_a": T, "a": DOWN, "time_b": 2 * T, "b": WAVE})
    np.testing.assert_array_equal(times(found(clocks, axes="time_b", fields="b")[1][0]), 2 * T)
    with pytest.raises(InputError, match="'g', which is an axis or does not lie along one"):
        found({"t": T, "a": DOWN, "g": 9.81}, inputs="g")


@pytest.mark.parametrize("time", ["Time", "min"])
@pytest.mark.parametrize(
    ("labels", "doubted"),
    [
        ([f"{row}{k}" for row in "ABCDEFGH" for k in range(1, 13)], False),
        ([f"{row}{k:02}" for k in range(2, 12) for row in "BCDEFG"], False),
        (["WT1", "WT2", "KO1", "KO2"], True),
        (["control", "dose1", "dose2"], True),
    ],
)
def test_columns_as_runs_gives_a_run_for_each(time, labels, doubted):
    runs = np.outer(1 + np.arange(len(labels)), DOWN)
    table = F({time: T} | dict(zip(labels, runs)))
    pairs = found(table, columns="runs")[1]
    read_back(pairs, runs, T)
    assert bool(pairs.doubts) == doubted and not found(table, columns="runs", fields="u")[1].doubts
    read_back(load_pairs(table, evolving("t", "c"), columns="runs", names={"t": time}), runs, T, name="c")


def test_alternating_stems_are_the_fields_of_runs():
    table = F({"t": T, "prey1": UP, "lynx1": DOWN, "prey2": WAVE, "lynx2": 2 * DOWN})
    read_back(found(table, columns="runs")[1], np.array([UP, WAVE]), T, name="prey")


@pytest.mark.parametrize("label", ["min", "hrs", "Age (days)", "時間", "Время, с", "Dauer", "h", "dpi"])
@pytest.mark.parametrize("index", [{}, {"Unnamed: 0": K}, {"Unnamed: 0.1": K, "Unnamed: 0": 3 * K + K % 2}])
def test_a_first_column_that_rises_is_the_time(label, index):
    outline, pairs = found(F(index | {label: T, "T": UP, "c": DOWN}))
    assert outline.solution == ["T", "c"] and not pairs.doubts
    read_back(pairs, DOWN, T, name="c")


@pytest.mark.parametrize("first", [{}, {"mouse": np.repeat([1, 2, 3], 5)}, {"mouse": np.repeat([*"abc"], 5)}])
def test_a_rising_column_may_start_again(first):
    runs = np.outer([1, 2, 3], DOWN[3:8])
    read_back(found(F(first | {"Dauer": np.tile(T[3:8], 3), "u": runs.ravel()}))[1], runs, T[3:8])


def test_a_rising_time_in_other_layouts():
    read_back(load_pairs(F({"Dauer": T, "u": DOWN}), ODE), DOWN, T)
    assert found(F({"Dauer": T, "hare": UP, "lynx": DOWN}).melt("Dauer"))[0].solution == ["hare", "lynx"]
    read_back(found(F({"Date": "2024-01-29", "Time": T, "u": DOWN}))[1], DOWN, T)


def test_a_first_column_that_bends_like_a_field_is_in_doubt():
    grown = 1 / (1 + np.exp(-np.linspace(-4, 4, 60)))
    assert "axes" in found(F({"cells": grown, "food": np.cos(grown)}))[1].doubts[0]


def test_a_label_that_only_sounds_like_time_gives_way():
    read_back(found(F({"Alter": T, "Day length": WAVE, "u": DOWN}))[1], DOWN, T)


@pytest.mark.parametrize("source", [F({"a": WAVE, "u": DOWN}), {"a": WAVE, "u": DOWN}])
def test_without_a_time_the_step_is_in_doubt(source):
    (doubt,) = found(source)[1].doubts
    assert "rate" in doubt
    assert not found(source, rate=2)[1].doubts


MINUTES = 1380 + 10 * K
CLOCK = MINUTES % 1440 // 60 * 100 + MINUTES % 60
DAYS = np.datetime64("2024-01-29") + MINUTES // 1440


@pytest.mark.parametrize(
    "columns",
    [
        {"Year": 2024, "DOY": 200 + MINUTES // 1440, "Time": CLOCK},
        {"Year": 2024, "Day": 200 + MINUTES // 1440, "Hour": CLOCK},
        {"Day": 3 + MINUTES // 1440, "Time": CLOCK},
        {"Date": DAYS, "Time": 100 * CLOCK},
        {"Date": pd.to_datetime(DAYS).strftime("%Y%m%d"), "Time": CLOCK},
        {"Date": DAYS, "Hour": MINUTES % 1440 / 60},
        {"Year": 2024, "DOY": 200 + MINUTES // 1440, "hhmm": CLOCK},
        {"Tag": 3 + MINUTES // 1440, "Uhrzeit": CLOCK},
        {"Time": CLOCK},
    ],
)
def test_a_day_beside_a_clock_number(columns):
    table = F(columns | {"u": DOWN})
    for pairs in (found(table)[1], load_pairs(table, ODE)):
        read_back(pairs, DOWN, 600 * K)
        assert len(pairs.doubts) == 1 and "time_format=hours" in pairs.doubts[0]
    assert not found(table, time_format="hours")[1].doubts


def test_a_date_beside_hours_and_minutes_is_no_guess():
    pairs = found(F({"Date": DAYS, "Hour": CLOCK // 100, "Minute": CLOCK % 100, "u": DOWN}))[1]
    read_back(pairs, DOWN, 600 * K)
    assert not pairs.doubts


def test_a_day_number_beside_clock_times_is_no_guess():
    pairs = found(F({"Day": K // 2, "Time": ["08:00", "14:00"] * 6, "u": DOWN}), time_unit="hours")[1]
    read_back(pairs, DOWN, K // 2 * 24 + K % 2 * 6)
    assert not pairs.doubts


def test_a_time_in_parts_that_are_not_understood_is_in_doubt():
    table = F({"Week": K // 4, "Day": K % 4 + 0.5, "u": DOWN})
    assert "axes" in found(table, names="sample=none")[1].doubts[0]


@pytest.mark.parametrize("start", ["2024-03-30 20:00", "2024-10-26 20:00"])
@pytest.mark.parametrize("step", [20, 60])
def test_a_change_of_the_clocks_needs_the_zone(start, step):
    hours, u = np.arange(40) * step / 60, np.exp(-np.arange(40) / 20)
    zoned = pd.date_range(start, periods=40, freq=f"{step}min", tz="Europe/Berlin")
    local = zoned.tz_localize(None)
    for source in (F({"t": local, "u": u}), F({"t": local.astype(str), "u": u}), {"t": local, "u": u}):
        assert "time_zone" in load_pairs(source, ODE).doubts[0]
        pairs = load_pairs(source, ODE, time_zone="Europe/Berlin", time_unit="h")
        read_back(pairs, u, hours)
        assert not pairs.doubts
    gapped = load_pairs(F({"t": zoned, "u": u}).drop(range(9, 9 + 60 // step)), ODE, time_zone="Asia/Tokyo")
    assert not gapped.doubts and times(gapped[0])[-1] == 3600 * hours[-1]


@pytest.mark.parametrize(("zone", "message"), [("Mars/Base", "is not known"), ("Europe/Berlin", "skipped")])
def test_a_zone_that_does_not_fit(zone, message):
    with pytest.raises(InputError, match=message):
        make_pairs(ODE, t=pd.date_range("2024-03-31", periods=12, freq="h"), u=DOWN, time_zone=zone)


@pytest.mark.parametrize("cells", [["<LOD"] * 8 + [1, 2, 3, 4], [f"({v})" for v in DOWN], ["ND"] * 11 + [1]])
def test_a_column_dropped_for_its_text_is_in_doubt(cells):
    table = F({"t": T, "a": DOWN, "b": cells, "remark": "ok"})
    (doubt,) = found(table)[1].doubts
    assert "'b'" in doubt and "line 1" in doubt and "fields" in doubt
    assert not found(table, fields="a")[1].doubts


ROWS = "t,u\n" + "".join(f"{t},{u}\n" for t, u in zip(T, DOWN))


@pytest.mark.parametrize(
    "block", ["\nslope,0.3\nr2,0.99\n", "\nFit\nk,1,2,3\n,4\n", "Results\nk,2\n", "\n16.5,0.6\n", ",\n,\n"]
)
def test_a_closing_block_is_left_out(tmp_path, block):
    read_back(found(saved(tmp_path, ROWS + block))[1], DOWN, T)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROWS + ",0.5\n", "line 14 has 'u' but no 't'"),
        (ROWS + "\ndose,peak\n1,2\n2,3\n", "line 15 .* another block"),
        (ROWS + "\nx,y,z\n1,2,3\n", "line 15 .* another block"),
        (ROWS + "7O,0.5\n", "line 14 has '7O'"),
        ("t,a,u\n" + "".join(f"{k},{k % 5},{k} {'mV' if k < 6 else 'V'}\n" for k in K), "line 8 has '6 V'"),
        ("t,u\n" + "".join(f"10:0{k // 3},{k}\n" for k in K), "line 3 repeats .* coarser"),
    ],
)
def test_a_flaw_is_named_with_its_cause_and_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        found(saved(tmp_path, text))


def test_a_rate_replaces_coarse_stamps():
    read_back(found(F({"t": [f"10:0{k // 3}" for k in K], "u": DOWN}), rate=3)[1], DOWN, K / 3)


def test_doubts_follow_their_pairs_into_the_verdict():
    pairs = found({"u": np.exp(-np.arange(30) / 10)})[1]
    assert pairs.doubts and (pairs[:1] + pairs[[0]]).doubts == pairs.doubts
    verdict = kpde.fit(ODE, pairs).verdict
    assert verdict.grade == "doubtful" and pairs.doubts[0] in str(verdict)
