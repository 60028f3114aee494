import gzip

import numpy as np
import pandas as pd
import pytest
from pairs_cases import evolving, read_back

from kpde.errors import InputError
from kpde.pairs import Prediction, load_pairs, make_pairs, write_predictions

K = np.arange(8.0)
U = np.cos(K).round(3)
ODE = evolving("t")


def saved(folder, stamps, label="t", **style):
    pd.DataFrame({label: stamps, "u": U}).to_csv(folder / "a.csv", index=False, **style)
    return folder / "a.csv"


def stamps(step, spelling, start="2024-01-29"):
    return pd.date_range(start, periods=8, freq=step).strftime(spelling)


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%m/%d/%Y",
        "%d/%m/%Y",
        "%d.%m.%Y",
        "%d.%m.%y",
        "%m/%d/%y",
        "%Y%m%d",
        "%d-%b-%Y",
        "%d %B %Y",
        "%b %d, %Y",
        "%d-%b-%y",
        "%a, %d %b %Y",
        "%Y-%m-%d 00:00:00",
        "%Y-%m-%dT00:00:00+01:00",
        "%d%b%Y",
    ],
)
def test_whole_dates_count_days(tmp_path, spelling):
    pairs = load_pairs(saved(tmp_path, stamps("D", spelling), "Date"), ODE)
    read_back(pairs, U, K)
    assert pairs.time_unit == "days"


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%dT%H:%M:%S.%f-0500",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%Y %H:%M",
        "%H:%M",
        "%H:%M:%S",
        "%I:%M:%S %p",
        "%Y%m%d%H%M%S",
        "%Y%m%dT%H%M%S",
        "%Y-%m-%d %H:%M:%S CET",
        "%a %b %d %H:%M:%S %Y",
        "%d-%b-%Y %H:%M:%S",
        "%H:%M:%S,%f",
        "%Y-%m-%d %H:%M:%S,%f",
        "%d/%m/%Y, %H:%M:%S",
    ],
)
@pytest.mark.parametrize("separator", ",;")
def test_times_count_seconds_across_midnight(tmp_path, spelling, separator):
    path = saved(tmp_path, stamps("1min", spelling, "2024-01-29 23:57"), sep=separator)
    read_back(load_pairs(path, ODE), U, 60 * K)


def test_a_change_of_zone_is_no_jump(tmp_path):
    hours = pd.date_range("2024-03-30 22:00", periods=8, freq="h", tz="Europe/Berlin")
    for given in (hours, hours.strftime("%Y-%m-%d %H:%M %Z")):
        read_back(load_pairs(saved(tmp_path, given), ODE, time_unit="h"), U, K)
    read_back(load_pairs(pd.Series(U, hours, name="u"), ODE, time_unit="hours"), U, K)
    read_back(make_pairs(ODE, t=hours, u=U), U, 3600 * K)


@pytest.mark.parametrize(
    ("cells", "setting", "t"),
    [
        (stamps("D", "%d/%m/%Y", "2024-03-01"), "day_first", K),
        (stamps("D", "%m/%d/%Y", "2024-03-01"), "month_first", K),
        (stamps("D", "%y-%m-%d"), "year_first", K),
        (stamps("5min", "%M:%S"), "minutes", 300 * K),
    ],
)
def test_stamps_that_can_be_read_in_two_ways_get_a_question(tmp_path, cells, setting, t):
    with pytest.raises(InputError, match=f"time_format={setting}"):
        load_pairs(saved(tmp_path, cells), ODE)
    read_back(load_pairs(saved(tmp_path, cells), ODE, time_format=setting), U, t)


def test_a_date_may_be_spread_over_columns(tmp_path):
    when = pd.date_range("2024-01-31 22:00", periods=8, freq="h")
    apart = {"Date": when.strftime("%d/%m/%Y"), "Time": when.strftime("%H:%M")}
    parts = {"Year": when.year, "Month": when.month, "Day": when.day, "Hour": when.hour}
    for columns in (apart, parts):
        read_back(load_pairs(pd.DataFrame(columns | {"u": U}), ODE), U, 3600 * K)
    text = "time u\n" + "".join(f"{stamp} {u}\n" for stamp, u in zip(when, U))
    (tmp_path / "a.txt.gz").write_bytes(gzip.compress(text.encode()))
    read_back(load_pairs(tmp_path / "a.txt.gz", ODE), U, 3600 * K)


def test_each_pair_starts_at_zero_and_predictions_keep_the_stamps(tmp_path):
    days = np.datetime64("2024-01-29") + np.arange(16)
    pd.DataFrame({"sample": np.repeat([1, 2], 8), "t": days, "u": [*U, *U]}).to_csv(tmp_path / "a.csv")
    pairs = load_pairs(tmp_path / "a.csv", ODE)
    read_back(pairs, [U, U], K)
    read_back(make_pairs(ODE, t=days.reshape(2, 8), u=[U, U]), [U, U], K)
    path = write_predictions(tmp_path, pairs, Prediction(({"u": U},) * 2, (True,) * 2))
    assert path.read_text().splitlines()[-1] == f"2,2024-02-13,{U[-1]}"


def test_a_problem_keeps_its_unit():
    hourly, days = evolving("t", time_unit="hours"), np.datetime64("2024-01-29") + np.arange(8)
    read_back(make_pairs(hourly, t=days, u=U), U, 24 * K)
    with pytest.raises(InputError, match="measures time in hours"):
        make_pairs(hourly, t=days, u=U, time_unit="days")
    with pytest.raises(InputError, match="days and in hours"):
        make_pairs(hourly, t=days, u=U) + make_pairs(ODE, t=days, u=U)


def test_a_bad_date_is_named_and_large_numbers_stay_numbers(tmp_path):
    with pytest.raises(InputError, match="line 9 has '2024-02-31'"):
        load_pairs(saved(tmp_path, [*stamps("D", "%Y-%m-%d")[:7], "2024-02-31"]), ODE)
    read_back(make_pairs(ODE, t=20240129 + K, u=U), U, 20240129 + K)


@pytest.mark.parametrize("spelling", ["GMT%z", "UTC%:z", "GMT%z (Central European Time)"])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "Atlantic/Azores"])
def test_an_offset_behind_gmt_keeps_its_sign(tmp_path, spelling, zone):
    hours = pd.date_range("2024-03-30 22:00", periods=8, freq="h", tz=zone)
    cells = [f"{h:%a %b %d %Y %H:%M:%S} {spelling}" for h in hours]
    cells = [c.replace("%z", f"{h:%z}").replace("%:z", h.isoformat()[-6:]) for c, h in zip(cells, hours)]
    read_back(load_pairs(saved(tmp_path, cells), ODE, time_unit="h"), U, K)


@pytest.mark.parametrize("spelling", ["%b-%y", "%b %y", "%d-%b-%y", "%b %d, %y", "%d %B %y"])
@pytest.mark.parametrize("start", ["1972", "1996"])
def test_a_year_of_two_digits_lies_from_1969_to_2068(tmp_path, spelling, start):
    years = pd.date_range(start, periods=8, freq="YS")
    read_back(load_pairs(saved(tmp_path, years.strftime(spelling)), ODE), U, (years - years[0]).days)


def test_durations_do_not_wrap_at_midnight(tmp_path):
    days = pd.to_timedelta(K, "D")
    for given in (days, [str(day.to_pytimedelta()) for day in days], [f"{24 * k:.0f}:00:00" for k in K]):
        read_back(load_pairs(saved(tmp_path, given), ODE, time_unit="days"), U, K)


@pytest.mark.parametrize(("label", "step"), [("Date", 1), ("Time", 1 / 72)])
def test_a_spreadsheets_serial_numbers_are_dates(tmp_path, label, step):
    path = saved(tmp_path, (45320 + step * K).round(8), label)
    read_back(load_pairs(path, ODE, time_unit="hours"), U, 24 * step * K)
    read_back(load_pairs(saved(tmp_path, 45320 + K / 8, "Time"), ODE), U, 45320 + K / 8)
