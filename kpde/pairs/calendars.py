"""Dates that a table spreads over several columns."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import date, timedelta

from kpde.pairs.cells import some_cells
from kpde.pairs.content import DataTable, as_text, texts
from kpde.pairs.times import CLOCK, DATE
from kpde.pairs.words import bare, plain, timeliness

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


def with_whole_dates(table: DataTable) -> DataTable:
    """The table with a date that is spread over several columns in one."""
    header, columns = list(table.header), list(table.columns)
    if parts := date_parts(table):
        cells = zip(*(as_text(columns[header.index(label)]) for label in parts.values()))
        spelled = [_date(dict(zip(parts, map(str.strip, row)))) for row in cells]
        return replace(table, header=[*header, "date"], columns=[*columns, texts(spelled)])
    firsts = [cell for column in columns[:50] for cell in some_cells(column)[:1] or [""]]
    clocks = [at for at, cell in enumerate(firsts) if CLOCK.fullmatch(cell) and timeliness(header[at])]
    days = [at for at, cell in enumerate(firsts) if DATE.fullmatch(cell) and ":" not in _day(cell)]
    if len(clocks) == len(days) == 1:
        pairs = zip(as_text(columns[days[0]]), as_text(columns[clocks[0]]))
        columns[days[0]] = columns[clocks[0]] = texts([f"{_day(d)} {c.strip()}".strip() for d, c in pairs])
    return replace(table, columns=columns)


def date_parts(table: DataTable) -> dict[str, str]:
    """The labels of the year, the month and so on, in a table that has no whole date."""
    found = dict(_named(table.header))
    minute = found.pop("minute", "") if "hour" not in found else ""  # Alone, min is a minimum.
    if plain(minute) == "mm" and "day" in found:
        found.setdefault("month", minute)
    counts = [table.columns[table.header.index(found[key])] for key in found.keys() & {"week", "doy", "day"}]
    if not all(cell.isdecimal() for column in counts for cell in some_cells(column)):
        return {}
    if "year" not in found or not found.keys() & {"month", "week", "doy", "day"}:
        return {}
    return {} if any(timeliness(label) == 3 for label in table.header) else found


def _named(labels: list[str]) -> Iterator[tuple[str, str]]:
    for label in labels:
        keys = (part for key in (bare(label), plain(label)) for part in _PARTS if key in _PARTS[part])
        if part := next(keys, None):
            yield part, label


def _date(parts: Mapping[str, str]) -> str:
    """Weeks are ISO's, and a day without a month counts through its year."""
    year = parts["year"]
    year = ("20" if year < "69" else "19") + year if len(year) == 2 else year
    try:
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
