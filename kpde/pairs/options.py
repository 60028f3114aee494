"""The options that say how to read a file, checked once."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from kpde.errors import InputError

Role = Literal["train", "test"]
PairsAxis = Literal["first", "last"]

SECONDS = {
    "microseconds": 1e-6,
    "milliseconds": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86400.0,
    "weeks": 7 * 86400.0,
    "years": 365.25 * 86400.0,
}
_SHORT_UNITS = dict(zip(("us", "ms", "s", "min", "h", "d", "w", "y"), SECONDS))
_SHORT_UNITS |= {"msec": "milliseconds", "sec": "seconds", "hr": "hours", "wk": "weeks", "yr": "years"}
_TIME_FORMATS = ("day_first", "month_first", "year_first", "hours", "minutes", "numbers")
_PAIRS_AXES: dict[str, PairsAxis] = {"first": "first", "0": "first", "last": "last", "-1": "last"}
_DECIMALS = {"point": ".", ".": ".", "comma": ",", ",": ","}


@dataclass(frozen=True)
class Options:
    """The arguments of `load_pairs`, or the settings under `data` for the file of one `role`.

    A name that maps to None is declared absent from the file. With `shared_names`, the names were
    written for another file, so this one may lack them. Arrays that are not `from_file` have no
    `names` or `rate`.
    """

    names: Mapping[str, str | None]
    pairs_axis: PairsAxis | None
    order: tuple[str, ...] | None
    rate: float | None
    decimal: str | None
    rows: object
    select: object
    role: Role | None
    shared_names: bool
    time_unit: str | None = None
    time_format: str | None = None
    columns: str | None = None
    sheet: str | None = None
    time_zone: str | None = None
    from_file: bool = True

    def setting(self, key: str) -> str:
        """An option as its user spells it."""
        return _setting(key, self.role)

    def naming(self, name: str, target: str) -> str:
        """What to type so that `name` maps to `target`."""
        return f"+data.names.{name}={target}" if self.role else f"names={{'{name}': '{target}'}}"

    def span(self, key: Literal["rows", "select"], count: int) -> slice:
        """The part of `count` rows or pairs that an option picks."""
        given, unit = (self.rows, "data rows") if key == "rows" else (self.select, "pairs")
        if given is None:
            return slice(0, count)
        match = re.fullmatch(r"\s*(-?\d{1,12})?\s*:\s*(-?\d{1,12})?\s*", str(given))
        if not match:
            raise InputError(f"{self.setting(key)}={given} is not a range. Write it like '0:100', in quotes.")
        start, stop = (None if end is None else int(end) for end in match.groups())
        if max(abs(start or 0), abs(stop or 0)) > count or not range(count)[start:stop]:
            raise InputError(
                f"{self.setting(key)}={given} does not fit the {count:,} {unit}. "
                f"Give a range within 0:{count}, whose end is not included."
            )
        return slice(start, stop)


def parse_options(given: Mapping[str, Any], role: Role | None = None, shared_names: bool = False) -> Options:
    """Options from values under the names of `load_pairs`' arguments."""
    return Options(
        names=_names(given.get("names"), _setting("names", role)),
        pairs_axis=_choice(given.get("pairs_axis"), _PAIRS_AXES, _setting("pairs_axis", role)),
        order=_order(given.get("order")),
        rate=_rate(given.get("rate"), _setting("rate", role)),
        decimal=_choice(given.get("decimal"), _DECIMALS, _setting("decimal", role)),
        rows=given.get("rows"),
        select=given.get("select"),
        role=role,
        shared_names=shared_names,
        time_unit=_unit(given.get("time_unit"), _setting("time_unit", role)),
        time_format=_time_format(given.get("time_format"), _setting("time_format", role)),
        columns=None if given.get("columns") is None else str(given["columns"]),
        sheet=None if given.get("sheet") is None else str(given["sheet"]),
        time_zone=None if given.get("time_zone") is None else str(given["time_zone"]),
    )


def configured_options(settings: Mapping[str, Any], role: Role) -> Options | None:
    """The options of one role under the settings of `conf/data/file.yaml`, or None if it has no file."""
    given = {**settings, "rows": settings.get(f"{role}_rows"), "select": settings.get(f"{role}_pairs")}
    if settings.get(role) is None:
        if given["rows"] is not None or given["select"] is not None:
            raise InputError(
                f"data.{role}_rows and data.{role}_pairs pick from a file. Give data.{role} too."
            )
        return None
    if role == "test":
        given["sheet"] = given.get("sheet") if given.get("test_sheet") is None else given["test_sheet"]
        if test_names := _names(given.get("test_names"), "data.test_names"):
            return parse_options(
                given | {"names": _names(given.get("names"), "data.names") | test_names}, role
            )
    return parse_options(given, role, shared_names=role == "test" and settings.get("train") is not None)


def seconds_in(units: object) -> float | None:
    """The length of a unit such as `hr` or `days since 2000-01-01`, if it is one of time."""
    others = {"nanoseconds": 1e-9, "months": SECONDS["years"] / 12, "common_years": 365 * SECONDS["days"]}
    return (SECONDS | others).get(_unit_name(str(units).partition(" since ")[0]))


def _unit_name(spelled: str) -> str:
    name = spelled.strip().lower()
    return _SHORT_UNITS.get(name) or _SHORT_UNITS.get(name.removesuffix("s")) or name.removesuffix("s") + "s"


def _unit(given: object, setting: str) -> str | None:
    name = _unit_name(str(given))
    if given is not None and name not in SECONDS:
        raise InputError(f"{setting}={given} is not known. Choose from: {', '.join(SECONDS)}.")
    return None if given is None else name


def _time_format(given: object, setting: str) -> str | None:
    return (
        str(given) if "%" in str(given) else _choice(given, dict(zip(_TIME_FORMATS, _TIME_FORMATS)), setting)
    )


def _setting(key: str, role: Role | None) -> str:
    if role is None:
        return key
    return "data." + {"rows": f"{role}_rows", "select": f"{role}_pairs"}.get(key, key)


def _names(given: object, setting: str) -> dict[str, str | None]:
    if given is None:
        return {}
    if isinstance(given, str):
        entries = [
            entry.split("=", 1) for entry in re.split(r",(?=\s*(?:\w+\s*=|$))", given) if entry.strip()
        ]
        if all(len(entry) == 2 for entry in entries):
            given = dict(entries)
    if not isinstance(given, Mapping):
        raise InputError(f"{setting} must map the problem's names to the file's, such as {{u: V2, f: V1}}.")
    targets = {str(name).strip(): str(target).strip() for name, target in given.items()}
    return {name: None if target.lower() == "none" else target for name, target in targets.items()}


def _choice(given: object, choices: Mapping[str, Any], setting: str) -> Any:
    if given is None:
        return None
    if str(given).lower() not in choices:
        raise InputError(
            f"{setting}={given} is not known. Choose {' or '.join(filter(str.isidentifier, choices))}."
        )
    return choices[str(given).lower()]


def _order(given: object) -> tuple[str, ...] | None:
    if given is None:
        return None
    names = given if isinstance(given, Sequence) and not isinstance(given, str) else str(given).split(",")
    return tuple(str(name).strip() for name in names)


def _rate(given: object, setting: str) -> float | None:
    if given is None:
        return None
    try:
        rate = float(str(given))
    except ValueError:
        rate = math.nan
    if not 0 < rate < math.inf:
        raise InputError(f"{setting}={given} is not a positive number. Give the samples per unit of time.")
    return rate
