"""How dates, clock times and durations are spelled."""

import re

MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
WEEKDAY = r"(?:mon|tues?|wed(?:nes|s)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b"
_ORDINAL = r"(?:st|nd|rd|th)"
CLOCK = re.compile(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?(?:\s*([ap])\.?m\.?)?", re.IGNORECASE)
DAY = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?:\d{1,4}(?P<mark>[-/.]) ?\d\d?(?P=mark) ?\d{1,4}"
    r"|\d{4}(?:[-/]\d\d?|-?Q[1-4]|-?W\d\d)|\d\d?/\d{4}|\d{8}(?=[T_]\d)"
    rf"|\d{{1,4}}(?:{_ORDINAL}|\.)?[-/ ]?{MONTH}[-/ ]{{0,2}}\d+{_ORDINAL}?(?:(?:, |[-/])\d{{2,4}})?"
    rf"|{MONTH}[-/ ]{{0,2}}\d+{_ORDINAL}?(?:,?[-/ ]\d{{2,4}})?)",
    re.IGNORECASE,
)
_TIME_AND_ZONE = r",?[T _]+\d[\d:.]*(?:,\d+)?[-+\w:./]*(?: [-+\w:./]+){0,2}"
DATE = re.compile(rf"{DAY.pattern}(?:{_TIME_AND_ZONE})?", re.IGNORECASE)
DURATION = re.compile(r"-?\d+ days?,? \+?\d+:\d\d:\d\d(\.\d+)?")
# Without minutes, 24 is an hour only behind a whole date: in "Jan 01 24" it is the year.
HOUR_24 = re.compile(
    rf"(?P<before>[T _](?=24:\d\d)|^(?>{DAY.pattern}),?[T _]+)24(?=(?:\d\d){{0,2}}(?!\d))", re.IGNORECASE
)
# Rarer spellings, and the usual ones that they are turned into.
_RESPELLINGS = [
    (re.compile(pattern, re.IGNORECASE), usual)
    for pattern, usual in {
        r"^(\d{4})[年_:](\d\d?)[月_:](\d\d?)日?(?=$|[ T_]\d)": r"\1-\2-\3",
        rf"^({CLOCK.pattern}),? (?P<day>.*\d.*)": r"\g<day> \1",
        rf"(?<=\d),? \(?{WEEKDAY}\)?(?=,? \d|$)": "",
        r"^(\d{4})(\d\d)(\d\d)[ _](?=\d\d:?\d\d|\d[\d.:]* ?[AP]M)": r"\1-\2-\3 ",
        r"^(\d\d?\.\d\d?\.\d{4})\.": r"\1",
        rf"(/\d{{4}}|{MONTH}-?(?:\d\d){{1,2}}):(?=\d\d:)": r"\1 ",
        r"(?<=[-/.]\d\d)[ T_](\d\d)[-._]?(\d\d)[-._]?(\d\d)$": r" \1:\2:\3",
        r"(?<=\d) (\d\d?)\.(\d\d)\.(\d\d(?:\.\d+)? ?[AP]M)": r" \1:\2:\3",
        r"(?<=\d:\d\d:\d\d):(?=\d{3}$)": ".",
        r"(?<=[-+]\d{4}) \(.*\)$": "",
        r"^(\d\d?)h(\d\d)$": r"\1:\2",
        r"^(\d\d:\d\d:[\d.]+)Z$": r"\1",
    }.items()
]


def is_stamp(cell: str) -> bool:
    """Whether a cell is spelled like a date, a clock time or a duration."""
    cell = cell.strip()
    return len(cell) < 100 and (_is_usual(cell) or _is_usual(respelled(cell)))


def _is_usual(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (CLOCK, DATE, DURATION))


def respelled(cell: str) -> str:
    for pattern, usual in _RESPELLINGS:
        cell = pattern.sub(usual, cell)
    return cell
