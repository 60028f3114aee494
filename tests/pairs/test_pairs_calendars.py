"""Names in capitals, the hour 24, the names of zones, and NetCDF's months and years."""

from datetime import time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from pairs_cases import evolving, read_back

from kpde.errors import InputError
from kpde.pairs import load_pairs, make_pairs
from kpde.pairs.options import parse_options
from kpde.pairs.times import in_utc, read_stamps

K = np.arange(30.0)
U = np.exp(-K / 9)
ODE = evolving("t")
HOUR_BEGINS = pd.date_range("2024-01-31 10:00", periods=30, freq="h")
HOUR_ENDS = HOUR_BEGINS.hour + 1


def in_hours(columns, **settings):
    return load_pairs(pd.DataFrame(columns | {"u": U}), ODE, time_unit="hours", **settings)


def around_a_change(zone, day):
    return pd.date_range(day, periods=30, freq="h", tz=zone)


@pytest.mark.parametrize(
    "spelling",
    [
        "%d %b %Y",
        "%d %B %Y",
        "%a %d %b %Y",
        "%d %b %Y %a",
        "%Y %b %d",
        "%d-%b-%y %H:%M",
        "%d%b%Y:%H:%M:%S",
        "%d%b%y:%H:%M:%S",
        "%d/%b/%Y:%H:%M:%S",
        "%d-%b-%y %I.%M.%S.%f %p",
        "%a %b %d %H:%M:%S UTC %Y",
        "%Y-%m-%d %a %H:%M",
        "%Y-%m-%d %I:%M %p %a",
        "%I:%M %p %d %b %Y",
    ],
)
@pytest.mark.parametrize("start", ["2024-08-20 13:00", "2024-10-01 13:00"])
def test_names_in_capitals_are_no_zones(spelling, start):
    cells = pd.date_range(start, periods=30).strftime(spelling).str.upper()
    read_back(in_hours({"time": cells}), U, 24 * K)


@pytest.mark.parametrize("spelling", ["%Y %b %d %H:%M", "%Y-%m-%d %H:%M %a", "%d-%b-%Y %I:%M %p"])
def test_names_in_capitals_leave_the_zone_to_the_setting(spelling):
    cells = around_a_change("Europe/Berlin", "2024-10-26 12:00").strftime(spelling).str.upper()
    assert "time_zone" in in_hours({"time": cells}).doubts[0]
    read_back(in_hours({"time": cells}, time_zone="Europe/Berlin"), U, K)


def hours_from_1_to_24(spelling):
    return [day.strftime(spelling.replace("%H", f"{hour:02}")) for day, hour in zip(HOUR_BEGINS, HOUR_ENDS)]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:00",
        "%Y-%m-%dT%H:00:00+01:00",
        "%Y-%m-%d %H",
        "%d.%m.%y %H:00",
        "%m/%d/%Y %H00",
        "%d %b %y %H:00 CET",
        "%d %b %Y %H00",
        "%b %d %y %H:00",
        "%d%b%Y:%H:00:00",
        "%Y%m%dT%H0000",
        "%Y%m%d%H00",
    ],
)
def test_the_hour_24_ends_its_day(spelling):
    read_back(in_hours({"time": hours_from_1_to_24(spelling)}), U, K)
    read_back(in_hours({"time": hours_from_1_to_24(spelling)[::-1]}), U[::-1], K)


def test_the_hour_24_in_a_pattern():
    read_back(in_hours({"time": hours_from_1_to_24("%Y-%j %H")}, time_format="%Y-%j %H"), U, K)


@pytest.mark.parametrize(
    "day",
    [
        {"Date": HOUR_BEGINS.strftime("%d/%m/%Y")},
        {"Year": HOUR_BEGINS.year, "Month": HOUR_BEGINS.month, "Day": HOUR_BEGINS.day},
        {"Year": HOUR_BEGINS.year, "DOY": HOUR_BEGINS.day_of_year},
    ],
)
@pytest.mark.parametrize(
    "clock",
    [
        {"Time": hours_from_1_to_24("%H:00")},
        {"Hour": hours_from_1_to_24("%H:00")},
        {"Hour": HOUR_ENDS},
        {"Hour": HOUR_ENDS, "Minute": 0},
        {"Time": 100 * HOUR_ENDS},
    ],
)
def test_the_hour_24_in_a_column_of_its_own(day, clock):
    read_back(in_hours(day | clock), U, K)


def test_the_hour_24_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "u"])
    for day, hour, u in zip(HOUR_BEGINS.date, HOUR_ENDS, U):
        book.active.append([day, time(hour) if hour < 24 else timedelta(days=1), u])
    book.save(tmp_path / "a.xlsx")
    read_back(load_pairs(tmp_path / "a.xlsx", ODE), U, 3600 * K)


def test_the_hour_24_begins_its_day_where_the_rows_show_that():
    cells = HOUR_BEGINS.strftime("%Y-%m-%d %H:%M").str.replace(" 00:", " 24:")
    read_back(in_hours({"time": cells}), U, K)


def test_there_is_no_hour_25():
    with pytest.raises(InputError, match="2024-01-31 25:00"):
        in_hours({"time": [cell.replace(" 24:", " 25:") for cell in hours_from_1_to_24("%Y-%m-%d %H:00")]})


@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Europe/Dublin", "2024-03-30"),
        ("Europe/Dublin", "2024-10-26"),
        ("Europe/London", "2024-10-26"),
        ("Asia/Jerusalem", "2024-03-28"),
        ("America/Chicago", "2024-11-02"),
        ("Europe/Moscow", "2010-03-27"),
        ("Pacific/Auckland", "2024-04-06"),
    ],
)
@pytest.mark.parametrize("spelling", ["%Y-%m-%d %H:%M %Z", "%a %b %d %H:%M:%S %Z %Y", "%Y-%m-%d %H:%M %z %Z"])
def test_the_names_of_zones_decide_their_offsets(zone, day, spelling):
    cells = around_a_change(zone, day).strftime(spelling)
    for pairs in (in_hours({"time": cells}), make_pairs(ODE, t=list(cells), u=U, time_unit="hours")):
        read_back(pairs, U, K)
        assert not pairs.doubts


def moved(first, second):
    """Hourly stamps from a clock that is set to another zone halfway."""
    hours = around_a_change("UTC", "2024-07-01")
    return [
        f"{hour.tz_convert(first if k < 15 else second):%Y-%m-%d %H:%M %Z}" for k, hour in enumerate(hours)
    ]


def test_names_of_one_meaning_need_no_common_zone():
    read_back(in_hours({"time": moved("UTC", "Europe/Berlin")}), U, K)
    read_back(in_hours({"time": moved("America/New_York", "Etc/GMT-3")}), U, K)


@pytest.mark.parametrize("zone", ["Asia/Kolkata", "Europe/Dublin", "Asia/Shanghai"])
def test_a_name_of_several_meanings_needs_the_zone(zone):
    cells, options = moved("UTC", zone), parse_options({})
    (doubt,) = in_utc(read_stamps(cells, "time", options), cells, "time", options)[1]
    assert "time_zone" in doubt
    read_back(in_hours({"time": cells}, time_zone=zone), U, K)


@pytest.mark.parametrize(
    ("winter", "summer", "settings"), [("MEZ", "MESZ", {}), ("HNEC", "HAEC", {"time_zone": "Europe/Paris"})]
)
def test_names_of_zones_in_other_languages(winter, summer, settings):
    cells = around_a_change("Europe/Paris", "2024-10-26").strftime("%d.%m.%Y %H:%M %Z")
    cells = cells.str.replace("CEST", summer).str.replace("CET", winter)
    read_back(in_hours({"time": cells}, **settings), U, K)


@pytest.mark.parametrize("calendar", ["360_day", "noleap", "all_leap", "julian", "standard"])
@pytest.mark.parametrize(
    ("unit", "days"), [("months", 365.25 / 12), ("years", 365.25), ("common_years", 365)]
)
def test_months_and_years_since_a_date_keep_their_numbers(tmp_path, calendar, unit, days):
    clock = {"units": f"{unit} since 2000-01-01", "calendar": calendar}
    dataset = xr.Dataset({"u": ("time", U)}, {"time": ("time", K + 0.5, clock)})
    dataset.to_netcdf(tmp_path / "root.nc", engine="h5netcdf")
    dataset.to_netcdf(tmp_path / "group.nc", group="observed", engine="h5netcdf")
    sources = [dataset, tmp_path / "root.nc", tmp_path / "group.nc"]
    if (unit, calendar) in [("months", "360_day"), ("common_years", "noleap")]:
        sources.append(xr.decode_cf(dataset))
    days = 30 if (unit, calendar) == ("months", "360_day") else days
    for source in sources:
        read_back(load_pairs(source, ODE), U, K + 0.5)
        read_back(load_pairs(source, ODE, time_unit="days"), U, days * (K + 0.5))
