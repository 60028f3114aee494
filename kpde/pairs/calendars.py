"""Dates that a table spreads over several columns."""

import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import date, timedelta

import numpy as np

from kpde.pairs.cells import holds_times, loose_numbers, some_cells
from kpde.pairs.content import RUNS, DataTable, as_text, texts
from kpde.pairs.options import Options, seconds_in
from kpde.pairs.spellings import CLOCK, DATE
from kpde.pairs.times import compact_dates, full_year, is_dated, is_even, read_stamps
from kpde.pairs.words import bare, plain, timeliness, unit_of

_PARTS = {
    "year": ("year", "yr", "yyyy", "yy"),
    "month": ("month", "mon", "mo", "MM"),
    "week": ("week", "wk"),
    "doy": ("doy", "yday", "jday", "dayofyear", "day_of_year", "day of year"),
    "day": ("day", "dy", "dd"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute", "min", "mn", "mm"),
    "second": ("second", "sec", "ss"),
}
_PART_OF = {label: part for part, labels in _PARTS.items() for label in labels}
_MINUTE = np.timedelta64(60 * 10**6, "us")


def with_whole_dates(table: DataTable, options: Options) -> tuple[DataTable, list[str]]:
    """The table with a date that is spread over several columns in one, and the labels of those parts."""
    parts, whole = _date_parts(table), table
    if "year" in parts and parts.keys() & {"month", "week", "doy", "day"} and "date" not in table.header:
        cells = zip(*(as_text(table.cells(label)) for label in parts.values()))
        spelled = [_date(dict(zip(parts, map(str.strip, row)))) for row in cells]
        whole = replace(table, header=[*table.header, "date"], columns=[*table.columns, texts(spelled)])
    complete = whole is not table and "hour" in parts
    if not complete and (timed := _with_time_of_day(whole, parts, options)):
        return timed, list(parts.values()) if whole is not table else []
    if whole is table or any(timeliness(label) == 3 for label in table.header):
        return table, []
    return whole, list(parts.values())


def _date_parts(table: DataTable) -> dict[str, str]:
    """The labels of the year, the month and so on."""
    found = {part: n for n in table.header if (part := _PART_OF.get(bare(n)) or _PART_OF.get(plain(n)))}
    minute = found.pop("minute", "") if "hour" not in found else ""  # Alone, min is a minimum.
    if plain(minute) == "mm" and "day" in found:
        found.setdefault("month", minute)
    if "hour" in found and not _holds_hours(table.cells(found["hour"])):
        del found["hour"]
    counts = [table.cells(found[key]) for key in found.keys() & {"week", "doy", "day"}]
    return found if all(cell.isdecimal() for column in counts for cell in some_cells(column)) else {}


def _holds_hours(column: np.ndarray) -> bool:
    """Whether a column has hours alone, and neither clock times nor clock numbers such as 1350."""
    return not holds_times(column) and np.nanmax(loose_numbers(some_cells(column)), initial=0) <= 24


def _with_time_of_day(table: DataTable, parts: Mapping[str, str], options: Options) -> DataTable | None:
    """The table with the whole time in the columns of a day and of the time of that day, if it has them."""
    firsts = {n: (some_cells(table.cells(n)) or [""])[0] for n in (*table.header[:50], table.header[-1])}
    days = [n for n, cell in firsts.items() if DATE.fullmatch(cell) and ":" not in _day(cell)]
    days = days or [n for n in firsts if n in (parts.get("doy"), parts.get("day")) or plain(n) == "date"]
    others = [n for n in firsts if n not in (*days, *parts.values())]
    spelled = [n for n in firsts if CLOCK.fullmatch(_clock(firsts[n]))]
    numeric = [n for n in others if firsts[n].isdecimal() and seconds_in(unit_of(n)) in (None, 3600)]
    ticking = [n for n in numeric[:5] if _ticks(table.cells(n)[:2000])][:1]
    clocks = [n for n in spelled if timeliness(n)] or ticking or [n for n in numeric if timeliness(n) > 1]
    repeated = days and len(set(as_text(table.cells(days[0])[:2000]))) < min(len(table), 2000)
    clocks = clocks or [n for n in firsts if n == parts.get("hour")] or (spelled if repeated else [])
    if len(clocks) != 1 or days[1:] or not (days or ticking) or options.names.get(RUNS) in (*days, *clocks):
        return None
    clock, cells, doubts = clocks[0], table.cells(clocks[0]), table.doubts
    if days and clock in spelled and DATE.fullmatch(firsts[days[0]]):
        pairs = zip(as_text(table.cells(days[0])), as_text(cells))
        return _with_stamps(
            table, [*days, clock], texts([f"{_day(d)} {_clock(c)}".strip() for d, c in pairs])
        )
    minutes = _minutes(table, clock, parts, options)
    if options.time_format == "numbers" or len(np.unique(minutes[np.isfinite(minutes)])) < 2:
        return None
    if not days and (midnights := np.diff(minutes) < 0).any():  # What changes just then counts the days.
        days = [
            n for n in numeric[:5] if np.array_equal(table.cells(n)[1:] != table.cells(n)[:-1], midnights)
        ]
    stamps = (_days(table, days[0], options) if days else 0 * _MINUTE) + minutes * _MINUTE
    hourly, setting = clock == parts.get("hour"), options.setting("time_format")
    if options.time_format != "hours" and clock not in spelled and not (hourly and "minute" in parts):
        # Numbers that do not step as a clock does may be the times of a run on each day.
        likely = clock in ticking or (hourly and np.ptp(np.diff(stamps) / _MINUTE) < 1)
        doubts += (
            f"'{clock}' has numbers such as {firsts[clock]}, which are {'' if likely else 'not '}taken as "
            f"the time of day. Set {setting}=hours if they are that, or {setting}=numbers if not.",
        )
        if not likely:
            return replace(table, doubts=doubts)
    return _with_stamps(replace(table, doubts=doubts), [*days[:1], clock], stamps)


def _with_stamps(table: DataTable, labels: list[str], stamps: np.ndarray) -> DataTable:
    return replace(table, columns=[stamps if n in labels else c for n, c in zip(table.header, table.columns)])


def _days(table: DataTable, label: str, options: Options) -> np.ndarray:
    cells = as_text(table.cells(label))
    if holds_times(table.cells(label)):
        return read_stamps(list(map(_day, cells)), label, options)
    days = compact_dates(loose_numbers(cells), label, options)
    return days if is_dated(days) else 1440 * days * _MINUTE


def _minutes(table: DataTable, label: str, parts: Mapping[str, str], options: Options) -> np.ndarray:
    """The minutes since midnight in a column of clock times, hours or clock numbers. NaN if it is none."""
    cells = as_text(table.cells(label))
    if holds_times(table.cells(label)):
        stamps = read_stamps(cells, label, options)
        return stamps / _MINUTE if stamps.dtype.kind == "m" else np.array([np.nan])
    if label != parts.get("hour"):
        return _clock_minutes(loose_numbers(cells))
    shares = {"hour": 60, "minute": 1, "second": 1 / 60}
    return np.sum(
        [loose_numbers(as_text(table.cells(parts[k]))) * shares[k] for k in shares if k in parts], 0
    )


def _clock_minutes(numbers: np.ndarray) -> np.ndarray:
    """Numbers such as 1350 or 135000 as minutes since midnight, or all NaN if one cannot be that."""
    top = np.nanmax(numbers, initial=0)
    hours, rest = np.divmod(numbers * (100 if top <= 2400 else 1), 10_000)
    minutes, seconds = np.divmod(rest, 100)
    invalid = (numbers < 0) | (numbers % 1 > 0) | (hours > 24) | (minutes > 59) | (seconds > 59)
    return (60 * hours + minutes + seconds / 60) * (np.nan if top < 100 or invalid.any() else 1)


def _ticks(column: np.ndarray) -> bool:
    """Whether numbers step evenly as a clock's and not otherwise, as from 1350 to 1400 or 2300 to 0."""
    numbers = loose_numbers(as_text(column))
    steps = np.round(np.diff(_clock_minutes(numbers)) % 1440, 6)
    return is_even(np.cumsum(steps)) and len(set(np.diff(numbers)[steps == np.median(steps)])) > 1


def _date(parts: Mapping[str, str]) -> str:
    """Weeks are ISO's, and a day without a month counts through its year."""
    year = parts["year"]
    try:
        year = str(full_year(int(year))) if len(year) <= 2 else year
        if "month" in parts:
            day = f"{year}-{parts['month']:0>2}-{parts.get('day', '1'):0>2}"
        elif "week" in parts and "doy" not in parts:
            days = 7 * (int(parts["week"]) - 1) + int(parts.get("day", "1")) - 1
            day = str(date.fromisocalendar(int(year), 1, 1) + timedelta(days))
        else:
            day = str(date(int(year), 1, 1) + timedelta(int(parts.get("doy") or parts.get("day", "")) - 1))
    except (ValueError, OverflowError):  # The line is named when its date is read.
        return " ".join(parts.values())
    return day + " {:0>2}:{:0>2}:{:0>2}".format(
        *(parts.get(key, "0") for key in ("hour", "minute", "second"))
    )


def _day(cell: str) -> str:
    """A date without the midnight that spreadsheets add to it."""
    return re.sub(r"[T ]00:00:00(\.0+)?$", "", cell.strip())


def _clock(cell: str) -> str:
    """A time of day with the hour 24, where spreadsheets hold it as a duration."""
    return re.sub(r"^1 days?,? 0?0:", "24:", cell.strip())
