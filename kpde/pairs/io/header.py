"""Finding a table's header among the titles, settings and units above its numbers."""

import re
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import NamedTuple

from kpde.pairs.cells import COMPLEX, MEASURE, is_missing
from kpde.pairs.content import unnamed
from kpde.pairs.times import is_stamp
from kpde.pairs.words import bare, identifier, means_space, plain, timeliness

HEADER_LINES = 500
COMMENT = re.compile(r"\s*(?!#N/A)(#+|%+|//|```)")
_NUMBER = re.compile(r"\s*([-+−]?[.,]?\d[\d.,]*([eEdD][-+−]?\d+)?|nan)\s*", re.IGNORECASE)
_UNIT = re.compile(
    r"|[(\[].*[)\]]|[-=_ ]+|[%°].?|[mµμunkc]?[smgVANK](/\w+)?|(?i:sec(onds?)?|min|volts?|deg|rad)"
)


class Heading(NamedTuple):
    """A line that may be the header."""

    labels: list[str]
    commented: bool = False


def is_value(cell: str) -> bool:
    return any(kind.fullmatch(cell) for kind in (_NUMBER, COMPLEX, MEASURE)) or is_stamp(cell)


def value_share(cells: Sequence[str]) -> float:
    """The share of numbers and dates among the filled cells of a line that has several cells."""
    filled = [cell for cell in cells if cell.strip()]
    return sum(map(is_value, filled)) / len(filled) if cells[1:] and filled else 0


def trimmed(cells: Sequence[str]) -> list[str]:
    filled = [at for at, cell in enumerate(cells) if cell.strip()]
    return [cell.strip() for cell in cells[: filled[-1] + 1]] if filled else []


def find_header(
    top: Sequence[Heading], probes: Sequence[Sequence[str]], expected: Collection[str], separator: str
) -> tuple[list[str] | int, int]:
    """The labels of the columns, or else their number, and the index of the line that follows the header.

    `top` are the first lines, and `probes` some rows from well within the data.
    """
    rows = [trimmed(probe) for probe in probes]
    rows = [row for row in rows if any(map(is_value, row))] or rows
    width = max(map(len, rows))
    valued = [
        at
        for at in range(min(width, 50))
        if 2 * sum(any(map(is_value, r[at : at + 1])) for r in rows) > len(rows)
    ]
    first = _first_row(top, valued, min(map(len, rows)))
    if stacked := _stacked([heading.labels for heading in top[max(first - 3, 0) : first]], width):
        return stacked, first
    known = {plain(label) for label in expected}
    above = max((at for at in range(first) if top[at].labels), default=-1)
    best: tuple[int, ...] = ()
    for at, (labels, commented) in enumerate(top):
        if at >= first and (not labels or any(map(is_value, labels[:50]))):
            continue
        names = [label for label in labels if not label.isdigit()]
        matches = len({key for name in names for key in (plain(name), identifier(name).casefold())} & known)
        timed = any(timeliness(name) > 1 for name in names)
        worded = not any(map(is_value, labels))
        # R writes no label above the names of its rows.
        short = len(labels) == width - 1 > 1 and at == above and not commented
        loose = matches or not (commented or separator == " ")
        fits = len(labels) == width or short or (len(labels) > width and loose)
        if labels and (matches or (fits and at < first)):
            units = all(_UNIT.fullmatch(label) for label in labels)
            # A row of units may have a word or two that is none, but it lies right below the names.
            units = units or (at > 0 and _gives_units(labels, top[at - 1].labels))
            plausible = fits and (worded or at == above)
            score = (plausible, matches, at < first, timed, worded, not units, not commented)
            best = max(best, (*score, at if at < first else -at))
    if not best:
        return width, first if first < len(top) else 0
    at = abs(best[-1])
    labels = top[at].labels
    if all(_UNIT.fullmatch(label) for label in labels):  # Two columns of volts are channels, and no runs.
        labels = [f"{n} {k}" if n and labels.count(n) > 1 else n for k, n in enumerate(labels)]
    if len(labels) == width - 1 and all(len(row) == width for row in rows) and _are_names(rows):
        labels = ["", *labels]
    return [label or unnamed(k) for k, label in enumerate(labels)], at + 1


def _stacked(lines: list[list[str]], width: int) -> list[str] | None:
    """Labels such as `u @ x=0.5`, from a line of places beside one that names the field at them."""
    for places, names in [*pairwise(lines), *pairwise(reversed(lines))]:
        if not 2 < len(places) == len(set(places)) == width or len(set(names[1:])) != 1 or is_value(names[1]):
            continue
        key, side = places[0], names[0] or "".join(lines[-1][:1] if len(lines[-1]) == 1 else [])
        numbered = all(is_value(place) if key else "=" in place for place in places[1:])
        kinds = {bool(timeliness(axis)) for axis in (key, side) if timeliness(axis) or means_space(axis)}
        if numbered and len(kinds) == 1 + bool(key) and not _UNIT.fullmatch(side):
            return [side, *(f"{names[1]} @ {bare(key)}{'=' * bool(key)}{place}" for place in places[1:])]
    return None


def _gives_units(labels: Sequence[str], names: Sequence[str]) -> bool:
    def count(cells: Sequence[str]) -> int:
        return sum(bool(_UNIT.fullmatch(cell)) for cell in cells)

    timed = any(timeliness(name) > 1 for name in names)
    return timed and len(labels) == len(names) and count(labels) > count(names)


def _first_row(top: Sequence[Heading], valued: list[int], least: int) -> int:
    """The index of the first line that has values where the data does."""
    for at, (cells, commented) in enumerate(top):
        in_columns = [cells[k] for k in valued if k < len(cells)]
        fitting = any(map(is_value, in_columns)) and all(
            is_value(cell) or is_missing(cell) for cell in in_columns
        )
        # A wide table may have only an empty corner before its positions.
        cornered = valued[:1] == [0] and cells[:1] == [""] and all(cells[1:])
        if fitting and len(cells) >= min(least, len(valued)) and not commented and not cornered:
            return at
    return len(top)


def _are_names(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the first cells are rising row numbers, or dates whose clock times are a cell apart."""
    firsts = [row[0] for row in rows]
    counted = all(map(str.isdecimal, firsts)) and sorted(set(map(int, firsts))) == list(map(int, firsts))
    return counted or all(map(is_stamp, firsts))
