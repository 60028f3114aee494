"""Dates and clock times: reading them however they are spelled, and measuring them from a pair's first."""

import re
import warnings
from collections.abc import Mapping, Sequence
from datetime import date, timedelta

import numpy as np

from kpde.errors import InputError
from kpde.pairs.options import SECONDS, Options
from kpde.pairs.spellings import CLOCK, DATE, DURATION, HOUR_24, MONTH, is_stamp, respelled
from kpde.pairs.words import timeliness, words
from kpde.pairs.zones import jump_doubts, localised, on_one_clock, split_zone, stated_zone

_NUMERIC_DATE = re.compile(r"(?<![\d:])(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})(?![\d:]),?[T_]?")
_MIDNIGHT = re.compile(r"[T ]00:00(:00(\.0+)?)? ?(Z|[-+]\d\d:?\d\d)$")
_ORDERS = {"day_first": (2, 1, 0), "month_first": (2, 0, 1), "year_first": (0, 1, 2)}
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_DIGITS_AS_ONES = str.maketrans("0123456789", "1" * 10)
_DAY, _HOUR = np.timedelta64(1, "D"), np.timedelta64(1, "h")
_FIRST_YEAR = 1969  # of the century in which years of two digits lie, as in POSIX


def patterned(cells: Sequence[str], options: Options) -> np.ndarray | None:
    """The times in cells, if `time_format` is a pattern such as %Y-%j and most that are filled follow it."""
    if "%" not in (options.time_format or ""):
        return None
    cells = [cell.strip() for cell in cells]
    try:
        dates = _by_pattern(cells, str(options.time_format))
    except (ValueError, re.error):
        raise InputError(
            f"{options.setting('time_format')}={options.time_format} is no pattern of strftime. "
            "Write one like %d.%m.%Y %H:%M."
        ) from None
    return dates if 2 * np.sum(~np.isnat(dates)) > sum(map(bool, cells)) else None


def _by_pattern(cells: Sequence[str], pattern: str) -> np.ndarray:
    """The times in cells that follow a pattern of strftime, whose %H may also be 24."""
    import pandas as pd

    def parsed(pattern: str) -> np.ndarray:
        return pd.to_datetime(cells, format=pattern, errors="coerce", utc=True).tz_localize(None).to_numpy()

    dates = parsed(pattern)
    if "%H" not in pattern or not (unread := np.isnat(dates)).any():
        return dates
    return _with_hour_24(np.where(unread, parsed(pattern.replace("%H", "24")), dates), unread)


def _with_hour_24(dates: np.ndarray, late: np.ndarray) -> np.ndarray:
    """Dates whose `late` ones were read with the hour 0 for 24, with those at the end of their day.

    Java's `kk` writes 24 for the hour that begins a day. The rows show that: they are in order as they are.
    """
    known = ~np.isnat(dates)
    borders = np.diff(dates[known])[np.diff(late[known])] / _HOUR
    if borders.size and np.all((borders > 0) & (borders <= 12)):
        return dates
    return np.where(late, dates + _DAY, dates)


def is_dated(array: np.ndarray) -> bool:
    return array.dtype.kind in "Mm"


def read_stamps(cells: Sequence[str], label: str, options: Options) -> np.ndarray:
    """The times in cells of text. An empty cell gives NaT, and so does one that is no time."""
    return _stamps_and_doubts(cells, label, options)[0]


def _stamps_and_doubts(cells: Sequence[str], label: str, options: Options) -> tuple[np.ndarray, list[str]]:
    import pandas as pd

    codes, distinct = pd.factorize(np.array([" ".join(cell.split()) for cell in cells], object))
    spelled = [cell if is_stamp(cell) else "" for cell in distinct]
    first = next(filter(None, spelled), "")
    if respelled(first) != first:
        spelled, first = list(map(respelled, spelled)), respelled(first)
    if any(map(DURATION.fullmatch, spelled)):
        return pd.to_timedelta(spelled, errors="coerce").to_numpy()[codes], []
    if CLOCK.fullmatch(first):
        return _clock_times(spelled, label, options)[codes], []
    dates, doubts = _dates([cell if DATE.fullmatch(cell) else "" for cell in spelled], label, options)
    return dates[codes], doubts


def compact_dates(numbers: np.ndarray, label: str, options: Options) -> np.ndarray:
    """Numbers such as 20240129, or a spreadsheet's 45320.5, as dates. Any others come back as they are."""
    given = numbers[~np.isnan(numbers)]
    if options.time_format == "numbers" or not given.size:
        return numbers
    if given.min() > 3e4 and given.max() < 6e4 and timeliness(label):  # days from 1982 to 2064
        whole_seconds = np.abs(given * 86400 - np.round(given * 86400)).max() < 0.05
        if "date" in words(label) or (whole_seconds and np.any(np.round(given, 4) != given)):
            milliseconds = np.round(numbers * 864e5, -3 if whole_seconds else 0)
            return np.datetime64("1899-12-30") + milliseconds * np.timedelta64(1, "ms")
    if given.min() < 1e5 or np.any(given % 1):
        return numbers
    digits = len(f"{given.min():.0f}")
    years = given // 10.0 ** min(digits - 4, 20)
    monthly = not {"date", "month", "yyyymm"}.isdisjoint(words(label))
    if digits not in _COMPACT or years.min() < 1700 or years.max() > 2200 or (digits == 6 and not monthly):
        return numbers
    cells = [f"{number:.0f}" for number in numbers.ravel()]
    dates = _by_pattern(cells, _COMPACT[digits]).reshape(numbers.shape)
    return dates if np.array_equal(np.isnat(dates), np.isnan(numbers)) else numbers


def time_unit(stamps: Sequence[np.ndarray], kept: str | None, options: Options) -> str | None:
    """The unit that was asked for, or that the problem has `kept`, or that suits the stamps."""
    if kept and options.time_unit not in (None, kept):
        setting = options.setting("time_unit")
        raise InputError(f"the problem or model measures time in {kept}. Leave out {setting}.")
    if kept or options.time_unit or not stamps:
        return kept or options.time_unit
    return "days" if all(map(_are_days, stamps)) else "seconds"


def _are_days(stamps: np.ndarray) -> bool:
    return stamps.dtype.kind == "M" and bool(np.all((stamps == stamps.astype("M8[D]")) | np.isnat(stamps)))


def elapsed(stamps: np.ndarray, unit: str, reference: np.ndarray | None = None) -> np.ndarray:
    """The time since the first of one pair's stamps, or of its `reference` stamps."""
    stamps = _past_midnight(stamps)
    reference = stamps if reference is None else _past_midnight(reference)
    if np.isnat(reference).all():
        return np.full(stamps.shape, np.nan)
    if stamps.dtype.kind != reference.dtype.kind:
        raise InputError("one axis has dates, and another only clock times. Give dates for both.")
    return (stamps - reference[~np.isnat(reference)].min()) / np.timedelta64(1, "s") / SECONDS[unit]


def origins(stamps: Mapping[str, np.ndarray]) -> dict[str, np.datetime64]:
    """For each axis of dates, the one from which `elapsed` counts. Clock times and durations have none."""
    dates = {axis: array[~np.isnat(array)] for axis, array in stamps.items() if array.dtype.kind == "M"}
    return {axis: array.min() for axis, array in dates.items() if array.size}


def in_utc(stamps: np.ndarray, source: object, label: str, options: Options) -> tuple[np.ndarray, list[str]]:
    """Stamps without the changes of the clocks in `time_zone`, and a doubt if they seem to need one.

    Args:
        source: The array or the text that the stamps were read from.
    """
    if stamps.dtype.kind != "M":
        return stamps, []
    given = np.asarray(source).ravel()
    cells = given.astype(str).tolist() if given.dtype.kind in "OSU" else []
    if stated_zone(next((cell for cell in cells if is_stamp(cell)), "")):
        spellings = {cell.translate(_DIGITS_AS_ONES) for cell in cells}
        changing = len(set(map(stated_zone, spellings)) - {""}) > 1
        return stamps, _stamps_and_doubts(cells, label, options)[1] if changing else []
    if _are_days(stamps):
        return stamps, []
    if options.time_zone:
        return localised(stamps.ravel(), label, options).reshape(stamps.shape), []
    return stamps, jump_doubts(stamps, label, options)


def full_year(digits: int) -> int:
    return _FIRST_YEAR + (digits - _FIRST_YEAR) % 100


def is_even(line: np.ndarray) -> bool:
    """Whether most steps of a line are one and the same."""
    steps = np.diff(line[np.isfinite(line)])
    steps = steps[steps != 0]
    return len(steps) > 1 and bool(np.mean(abs(steps - np.median(steps)) < 0.02 * np.median(steps)) > 0.8)


def rises(line: np.ndarray) -> bool:
    """Whether a line only rises, but for falls back to its start, as where another run begins."""
    line = line[np.isfinite(line)]
    falls = np.flatnonzero(np.diff(line) < 0)
    if len(line) < 3 or not np.ptp(line) or len(falls) > len(line) / 3 or np.any(np.diff(falls) == 1):
        return False
    low, quarter, before, after = line.min(), np.ptp(line) / 4, line[falls], line[falls + 1]
    restarts = (after == low) | ((after < low + quarter) & (before > after + quarter))
    return bool(restarts.all() or (is_even(line) and len(falls) < 0.1 * len(line)))


def unit_note(label: str, unit: str, options: Options) -> str:
    return f"Time is in {unit} since each run's first '{label}' ({options.setting('time_unit')})."


def _past_midnight(stamps: np.ndarray) -> np.ndarray:
    """Clock times with a day added wherever one ordinary step leads from before midnight to after it."""
    if np.datetime_data(stamps.dtype)[0] in "YM":
        return stamps.astype(f"{stamps.dtype.kind}8[s]")
    given = ~np.isnat(stamps)
    if stamps.dtype.kind != "m" or given.sum() < 3 or np.ptp(stamps[given]) >= _DAY:
        return stamps
    steps = np.diff(stamps[given]) / _DAY
    usual = np.abs(steps[np.abs(steps) <= 0.5]).max(initial=0)
    wraps = (np.abs(steps) > 0.5) & (np.abs(1 - np.abs(steps)) <= max(2 * usual, 1 / 24))
    stamps = stamps.copy()
    stamps[given] -= np.r_[0, np.cumsum(np.sign(steps) * wraps)].astype(int) * _DAY
    return stamps


def _clock_times(cells: list[str], label: str, options: Options) -> np.ndarray:
    parts = [CLOCK.fullmatch(cell) for cell in cells]
    short = [part for part in parts if part and not part[3] and not part[5]]
    minutes = options.time_format == "minutes"
    if short and options.time_format not in ("hours", "minutes"):
        spelling = label.casefold()
        minutes = any(part[4] for part in short) or bool(re.search(r"(?<![h:])mm?:ss?|min:s", spelling))
        if not minutes and "h:m" not in spelling and (late := [p[0] for p in short if int(p[1]) > 24]):
            setting = options.setting("time_format")
            raise InputError(
                f"'{late[0]}' under '{label}' may be hours and minutes, or minutes and seconds. "
                f"Set {setting}=hours or {setting}=minutes."
            )

    def nanoseconds(part: re.Match[str]) -> int:
        first = int(part[1]) % 12 + 12 * (part[5] in "pP") if part[5] else int(part[1])
        seconds = 60 * first + int(part[2])
        seconds = seconds if minutes and not part[3] else 60 * seconds + int(part[3] or 0)
        return seconds * 10**9 + int((part[4] or ".")[1:10].ljust(9, "0"))

    return np.array([nanoseconds(part) if part else "NaT" for part in parts], "m8[ns]")


def _dates(cells: list[str], label: str, options: Options) -> tuple[np.ndarray, list[str]]:
    """Dates on one clock, and the doubts about their zones."""
    zoned = [split_zone(cell) for cell in cells]
    hours = [HOUR_24.subn(r"\g<before>00", cell, count=1) for cell, _ in zoned]
    dates = _in_one_order([cell for cell, _ in hours], label, options)
    dates = _with_hour_24(dates, np.array([count for _, count in hours], bool))
    return on_one_clock(dates, [name for _, name in zoned], label, options)


def _in_one_order(cells: list[str], label: str, options: Options) -> np.ndarray:
    """Dates in the one order of day, month and year that all cells allow."""
    if all(_MIDNIGHT.search(cell) for cell in cells if cell):
        cells = [_MIDNIGHT.sub("", cell) for cell in cells]
    first = next(filter(None, map(_NUMERIC_DATE.search, cells)), None)
    if first is None or len(first[1]) == 4:
        return _parsed([_reordered(cell, _ORDERS["year_first"]) for cell in cells])
    orders = [options.time_format] if options.time_format in _ORDERS else list(_ORDERS)
    readings = {order: _parsed([_reordered(cell, _ORDERS[order]) for cell in cells]) for order in orders}
    fewest = min(np.isnat(dates).sum() for dates in readings.values())
    readings = {order: dates for order, dates in readings.items() if np.isnat(dates).sum() == fewest}
    given = {order: dates[~np.isnat(dates)] for order, dates in readings.items()}
    if fewest > cells.count("") or len(readings) == 1:
        return next(iter(readings.values()))
    if "year_first" in given and np.ptp(given["year_first"]) > min(map(np.ptp, given.values())):
        del given["year_first"]  # A year of two digits comes first too rarely to be worth a question.
    if len({(dates - dates[0]).astype("m8[us]").tobytes() for dates in given.values()}) > 1:
        choices = " or ".join(f"{options.setting('time_format')}={order}" for order in given)
        raise InputError(
            f"the dates under '{label}', such as {first[0].rstrip(',T_')}, do not show which number is "
            f"the day and which the month. Set {choices}."
        )
    return readings[next(iter(given))]


def _reordered(cell: str, order: tuple[int, int, int]) -> str:
    """A cell with its year, month and day in that order, or nothing if they cannot be."""
    if not (found := _NUMERIC_DATE.search(cell)):
        return cell
    year, month, day = (found.group(1, 3, 4)[at] for at in order)
    if len(year) == 2:
        year = str(full_year(int(year)))
    if len(year) != 4 or len(day) > 2 or int(month) > 12:
        return ""
    return f"{year}-{month:0>2}-{day:0>2} {cell[found.end() :].strip()}".strip()


def _monday(week: re.Match[str]) -> str:
    return str(date.fromisocalendar(max(int(week[1]), 1), 1, 1) + timedelta(weeks=int(week[2]) - 1))


def _parsed(cells: list[str]) -> np.ndarray:
    import pandas as pd

    cells = [re.sub(r"(?<=:\d\d),(?=\d)", ".", cell) for cell in cells]
    if any(re.fullmatch(rf"(?i){MONTH}(-\d\d|[/ ]?(00|3[2-9]|[4-9]\d))", cell) for cell in cells):
        cells = [re.sub(rf"(?i)^({MONTH})[-/ ]?(\d\d)$", r"1-\1-\2", cell) for cell in cells]
    cells = [re.sub(r"^(\d{4})-?W(\d\d)$", _monday, cell) for cell in cells]
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
        if dates.isna().sum() > cells.count(""):
            dates = pd.to_datetime(cells, format="mixed", errors="coerce", utc=True)
            # dateutil puts a year of two digits within fifty years of today.
            late = [d.year >= _FIRST_YEAR + 100 and str(d.year) not in cell for d, cell in zip(dates, cells)]
            dates = dates.where(np.logical_not(late), dates - pd.DateOffset(years=100))
    return dates.tz_localize(None).to_numpy()
