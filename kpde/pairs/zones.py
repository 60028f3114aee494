"""Time zones: the offsets that stamps state or name, and the changes of the clocks in `time_zone`."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import cache
from itertools import product
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from kpde.errors import InputError
from kpde.pairs.options import Options
from kpde.pairs.spellings import DAY, WEEKDAY, respelled

Offsets = dict[str, timedelta]

_NAME = re.compile(rf"(?:(?<=\d)| )(?!(?i:{WEEKDAY}))([A-Z]{{3,5}})\b(?![-+])")
_OFFSET = re.compile(r"\d[\d.,]* ?([AP]M )?(Z$|[-+]\d\d(:?\d\d)?\b)", re.IGNORECASE)
# dateutil reads GMT+1 as POSIX does, an hour behind. In a stamp it is an hour ahead.
_NAMED_OFFSET = re.compile(r"(?:GMT|UTC?) ?([-+])(\d\d?):?(\d\d)?\b")
_SUMMER = re.compile(r"[A-Z]{1,2}DT|[CEWM]EST|BST")
_HOUR = timedelta(hours=1)


def split_zone(cell: str) -> tuple[str, str]:
    """A stamp without the name of its zone, and that name. One that keeps an offset is parsed to UTC."""
    cell = _NAMED_OFFSET.sub(lambda zone: f"{zone[1]}{zone[2]:0>2}:{zone[3] or '00'}", cell)
    if not (day := DAY.match(cell)):
        return cell, ""
    name = ""
    if found := _NAME.search(cell, day.end()):
        cell, name = cell[: found.start()] + cell[found.end() :], found[1]
    return cell, "UTC" if _OFFSET.search(cell, day.end()) else name


def stated_zone(cell: str) -> str:
    """The name of the zone in a stamp of any spelling, or nothing."""
    return split_zone(respelled(" ".join(cell.split())))[1]


def on_one_clock(
    stamps: np.ndarray, names: Sequence[str], label: str, options: Options
) -> tuple[np.ndarray, list[str]]:
    """Stamps without the changes between the zones that they name, and a doubt if those are guessed.

    Only differences count, so the clock is UTC if some stamps are in UTC, and otherwise standard time.
    """
    if not any(names):
        return stamps, []
    named, known = np.array(names), ~np.isnat(stamps)
    shown = {name: stamps[known & (named == name)] for name in dict.fromkeys(named[known].tolist()) if name}
    offsets = {name: _HOUR if _SUMMER.fullmatch(name) else timedelta() for name in shown}
    doubts = []
    if len(shown) > 1:
        zone = _given_zone(options)
        if found := _by_database(shown, zone) or _by_clock_changes(shown, zone) or _by_spelling(list(shown)):
            offsets = _relative(found)
        else:
            doubts.append(
                f"'{label}' changes between the zones {' and '.join(shown)[:60]}, whose names do not "
                f"show how far apart they are. Set {options.setting('time_zone')} to its zone, such as "
                "Europe/Dublin, or write each stamp with its offset, such as +01:00."
            )
    stamps = stamps.copy()
    for name, offset in offsets.items():
        stamps[named == name] -= np.timedelta64(int(offset.total_seconds()), "s")
    return stamps, doubts


def _relative(offsets: Offsets) -> Offsets:
    origin = offsets.get("UTC", min(offsets.values()))
    return {name: offset - origin for name, offset in offsets.items()}


def _by_database(shown: Mapping[str, np.ndarray], zone: ZoneInfo | None) -> Offsets | None:
    """The offsets of names, if the tz database leaves one set of differences between them.

    A name may have several meanings: IST is Irish, Israeli and Indian. Its meaning in `zone` comes first,
    and then that in the zones which use all the names. Beside GMT in summer, IST is thus Irish.
    """
    meanings = {name: _meanings(name, stamps) for name, stamps in shown.items()}
    for name, places in meanings.items():
        if zone and zone.key in places:
            meanings[name] = {zone.key: places[zone.key]}
    if shared := set.intersection(*map(set, meanings.values())):
        readings = [{name: places[key] for name, places in meanings.items()} for key in shared]
    else:
        choices = product(*(set(places.values()) for places in meanings.values()))
        readings = [dict(zip(meanings, choice)) for choice in choices]
    if readings and all(_relative(reading) == _relative(readings[0]) for reading in readings):
        return readings[0]
    return None


def _meanings(name: str, stamps: np.ndarray) -> Offsets:
    """The offset of each zone that had this name at the first and the last of the stamps."""
    meanings = {}
    for zone in _all_zones():
        first, last = (_names_at(stamp, zone) for stamp in (stamps.min(), stamps.max()))
        if name in first and first[name] == last.get(name):
            meanings[zone.key] = first[name]
    return meanings


@cache
def _all_zones() -> list[ZoneInfo]:
    return [ZoneInfo(key) for key in available_timezones()]


def _names_at(stamp: np.datetime64, zone: ZoneInfo) -> Offsets:
    """A zone's name and offset at a time on its clocks. There are two in the hour of a change."""
    clock = datetime.fromisoformat(str(stamp.astype("M8[s]")))
    passes = [clock.replace(tzinfo=zone, fold=fold) for fold in (0, 1)]
    return {str(moment.tzname()): moment.utcoffset() or timedelta() for moment in passes}


def _by_clock_changes(shown: Mapping[str, np.ndarray], zone: ZoneInfo | None) -> Offsets | None:
    """The offsets of names in any language, if they change just when the clocks of `zone` do."""
    if zone is None:
        return None
    offsets = {}
    for name, stamps in shown.items():
        possible = set.intersection(*(set(_names_at(stamp, zone).values()) for stamp in stamps))
        if len(possible) != 1:
            return None
        offsets[name] = possible.pop()
    return offsets if len(set(offsets.values())) == len(offsets) else None


def _by_spelling(names: Sequence[str]) -> Offsets | None:
    """An hour between a standard time and its summer time, as in BRT and BRST, or HAST and HADT."""
    for standard, summer in (names, names[::-1]) if len(names) == 2 else ():
        usual = summer in (f"{standard[:-1]}S{standard[-1]}", re.sub("ST$", "DT", standard))
        if usual and summer != "LHDT":  # Lord Howe Island moves its clocks by half an hour.
            return {standard: timedelta(), summer: _HOUR}
    return None


def _given_zone(options: Options) -> ZoneInfo | None:
    """The zone of the tz database that `time_zone` names, in any letter case."""
    wanted = (options.time_zone or "").casefold()
    return next((zone for zone in _all_zones() if zone.key.casefold() == wanted), None)


def localised(stamps: np.ndarray, label: str, options: Options) -> np.ndarray:
    """A line of stamps on the clocks of `time_zone`, in UTC."""
    import pandas as pd

    zone, setting = options.time_zone, options.setting("time_zone")
    try:
        pd.Timestamp(0, tz=zone)
    except (ValueError, KeyError, OSError):
        raise InputError(
            f"{setting}={zone} is not known. Give a name such as Europe/Berlin or UTC."
        ) from None
    # The order of the rows shows which pass through a repeated hour is meant. A time may have several rows.
    for new in (np.ones(len(stamps), bool), np.r_[True, stamps[1:] != stamps[:-1]]):
        with suppress(Exception):  # Older pandas raises the errors of pytz.
            local = pd.DatetimeIndex(stamps[new]).tz_localize(zone, ambiguous="infer")
            return local.tz_convert(None).to_numpy()[np.cumsum(new) - 1]
    lost = pd.DatetimeIndex(stamps).tz_localize(zone, "NaT", "NaT").isna() & ~np.isnat(stamps)
    raise InputError(
        f"'{label}' has {stamps[lost.argmax()].astype('M8[m]')}, which the clocks of {zone} skipped or "
        f"showed twice. Check {setting}, or write each stamp with its offset."
    )


def jump_doubts(stamps: np.ndarray, label: str, options: Options) -> list[str]:
    """A doubt if regular stamps jump by an hour."""
    given = stamps[~np.isnat(stamps)]
    given = given[np.r_[True, given[1:] != given[:-1]]] if 2 * len(np.unique(given)) <= len(given) else given
    steps = np.diff(given) / np.timedelta64(1, "h")
    usual = np.median(steps) if len(steps) > 2 else np.nan
    jumps = np.abs(np.abs(steps - usual) - 1) <= min(abs(usual) / 4, 1 / 30)
    if not jumps.any() or np.mean(np.abs(steps - usual) < 0.25) < 0.7:
        return []
    setting = options.setting("time_zone")
    return [
        f"'{label}' jumps by an hour after {given[jumps.argmax()].astype('M8[m]')}, as if the clocks were "
        f"changed. Set {setting} to its zone, such as Europe/Berlin, or to UTC if they were not."
    ]
