"""What the labels of a file say: how they are spelled as names, and which mean time, space or a run."""

import re
import unicodedata

from kpde.pairs.options import seconds_in

_UNIT = re.compile(r"(?<=\S)\s*(\([^()]*\)|\[[^\[\]]*\]|\uff08[^\uff08\uff09]*\uff09)$")
"""In round, square or full-width brackets."""
_HABIT = re.compile(r"([a-z])(?:(?<=[t-z])\1|_?sol|_star)", re.IGNORECASE)  # tt, usol, x_star
_PARTS = {"real": "re", "imag": "im"}

_CLOCK = "t time times timestamp datetime date dates stamp tspan elapsed zeit datum temps tiempo tempo fecha"
_CALENDAR = "year month week day hour minute second sec yr"
_SPACE = "x y z position pos distance depth location radius coordinate"
_RUN = (
    "sample run trial experiment exp replicate rep repeat repetition trajectory traj series realization "
    "realisation case id subject batch shot member ensemble sim simulation pair well test ic"
)
_ERROR_BARS = "sd std stdev stddev sem se stderr err error sigma unc uncertainty"
ERROR_BAR_WORDS = _ERROR_BARS.split()
_INDEX = re.compile(r"column1|Unnamed: \d+(\.\d+)?|level_\d|__index_level_\d__|\.\.\.1")
TIME_WORDS = frozenset([*_CLOCK.split(), *_CALENDAR.split(), *(word + "s" for word in _CALENDAR.split())])


def bare(label: str) -> str:
    """A label without padding or a unit in brackets."""
    return _UNIT.sub("", label.strip(" \t\xa0\u200b\ufeff'\""))


def unit_of(label: str) -> str:
    return label.removeprefix(bare(label)).strip(" ()[]\uff08\uff09")


def stated_unit(label: str) -> str:
    """The same, unless the brackets hold an index or a place, as in `U[0]` or `u (x=1)`."""
    unit = unit_of(label)
    return "" if "=" in unit or re.fullmatch(r"[-\d\s.,:]*", unit) else unit


def plain(label: str) -> str:
    """The same without letter case."""
    return bare(label).casefold()


def one_line(text: str) -> str:
    """Text with a space for each line break or other character that cannot be typed."""
    return "".join(c if c.isprintable() else " " for c in text)


def identifier(label: str) -> str:
    """A label as a problem would spell it: `Prey count (k)` is `Prey_count`, and `uu.real` is `u_re`."""
    stem, _, part = label.rpartition(".")
    if part in _PARTS and stem:
        return f"{identifier(stem)}_{_PARTS[part]}"
    name = "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", bare(label))))
    return habit[1] if (habit := _HABIT.fullmatch(name)) else name


def words(label: str) -> list[str]:
    """The words of a label or, in a struct, of its last part."""
    last = re.split(r"\.(?=[^\W\d])", bare(label))[-1]
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", identifier(last)).casefold().split("_")


def timeliness(label: str) -> int:
    """How surely a label means time, from 0 to 3. A capital T is more often a temperature."""
    found = words(label)
    if found[-1] in ("bnds", "bounds") or (found == ["tout"] and "tout" not in label):
        return 0
    if found[0] == "t" and not re.search(r"(?<![A-Za-z])t", label):
        return int(len(found) == 1 and not re.search(r"[(\[].*[KCF]", label))
    if found[0] in _CLOCK.split() or found in (["ts"], ["tvec"], ["tout"]):
        return 3
    return 2 if found[0] in TIME_WORDS else int(found[-1] in ("time", "date", "timestamp"))


def hints_time(label: str) -> bool:
    """Whether a label ends in a word for time, or is or has a unit of time. A lone letter says too little."""
    timed = len(label) > 1 and seconds_in(unit_of(label) or label) is not None
    return timed or (timeliness(label) > 0 and bare(label) != "T")


def is_index(label: str) -> bool:
    """Whether a first column has no label, or a column has one that pandas or R made up for an index."""
    return _INDEX.fullmatch(label) is not None


def means_space(label: str) -> bool:
    return words(label)[0] in _SPACE.split()


def means_run(label: str) -> bool:
    found = [word for word in words(label) if word not in ("no", "nr", "number", "num", "name", "index")]
    return bool(found) and (found[-1] == "id" or all(word in _RUN.split() for word in found))


def means_doubt(label: str) -> bool:
    """Whether a label is that of another column's error bars."""
    found = words(label)
    doubts = (
        (*ERROR_BAR_WORDS, "ci") if len(found) > 1 else ERROR_BAR_WORDS[:5]
    )  # Alone, the rest may be fields.
    return not {found[0], found[-1]}.isdisjoint(doubts)


def means_summary(label: str) -> bool:
    """Whether a label is that of the mean or the error bars of other columns."""
    return plain(label) in ("mean", "average", "avg") or means_doubt(label)
