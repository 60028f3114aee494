"""Delimited text, plain or compressed."""

import bz2
import csv
import gzip
import lzma
import re
import zipfile
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from kpde.errors import InputError
from kpde.files import decoded
from kpde.pairs import limits
from kpde.pairs.cells import is_missing, loose_numbers
from kpde.pairs.content import DataTable, texts
from kpde.pairs.io.header import COMMENT, HEADER_LINES, Heading, find_header, is_value, trimmed, value_share
from kpde.pairs.io.sideways import turned, with_first_row_as_axis

COMPRESSED: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open, ".zip": None}
_SEPARATORS = ("\t", ";", ",", "|", " ")
_STAMP_GAP = re.compile(r"(?:(?<=[-/.]\d\d)|(?<=\b\d{8})) (?=\d\d:\d\d|\d{6}[,;\t])")
_SUMMARY = re.compile(r"\W*(mean|average|avg|median|total|sum|min|max|s\.?d|std|stdev|sem|count)\W*", re.I)
_EMPTY = " \t\xa0;,|\"'"


def read_delimited(file: Path, expected: Collection[str]) -> DataTable:
    """The table in a file. Its header is the line with the most of the `expected` labels."""
    text = decoded(_unpacked(file))
    if "\0" in text:
        raise InputError("this is not a text file. Export it as CSV.")
    limits.check_size(text.count("\n"), limits.TEXT_CELLS // 2, "lines")
    lines = text.split("\n")
    filled = [line for line in lines if line.strip(_EMPTY) and re.search(r"\d|nan", line, re.IGNORECASE)]
    filled = [line for line in filled if not COMMENT.match(line)] or filled
    if not filled:
        raise InputError("there are no rows of numbers. Give a header, and then a row for each point.")
    probes = filled[len(filled) // 2 :: len(filled) // 40 + 1]
    joined = [_STAMP_GAP.sub("T", probe[:2000]) for probe in probes]
    separator = max(_SEPARATORS, key=lambda mark: sum(value_share(_split(p, mark)) for p in joined))
    cells = len(filled) * len(probes[0].split()) if separator == " " else text.count(separator) + len(filled)
    limits.check_size(cells, limits.TEXT_CELLS, "cells")
    width = len(_split(probes[0], separator))
    top = [_heading(line, separator, width) for line in lines[:HEADER_LINES]]
    if len(lines) <= HEADER_LINES and (rows := turned([heading.labels for heading in top])):
        return table_of(rows[0], enumerate(rows[1:], 2), separator)
    header, start = find_header(top, [_split(probe, separator) for probe in probes], expected, separator)
    return table_of(header, _records(lines, start, separator), separator)


def table_of(header: list[str] | int, records: Iterable[tuple[int, list[str]]], separator: str) -> DataTable:
    """The table of numbered rows under a header or, without one, in a number of columns."""
    labels = header if isinstance(header, list) else [str(k + 1) for k in range(header)]
    rows: list[list[str]] = []
    lines, gaps, width = [], [], len(labels)
    units: dict[str, str] = {}
    for line, row in records:
        if not "".join(row).strip():
            gaps += [line] * (len(row) > 1 or width == 1)
        elif not rows and not any(is_value(cell) or cell.strip() == "NA" for cell in row):
            units = units or _units_in(row, labels)
        elif row[-1].strip() != labels[-1] or trimmed(row)[1:] != labels[1:] or is_value(row[0]):
            rows.append(row)  # It is not the header again, as in files that were joined.
            lines.append(line)
    end = _end(rows, lines)
    notes = (
        (f"The lines from {lines[end]} on are no rows of the table, and are left out.",) if rows[end:] else ()
    )
    del rows[end:], lines[end:]
    if len(rows) > 2 and _is_preface(rows[0], trimmed(rows[1])):
        units = units or _units_in(rows[0], labels)
        del rows[0], lines[0]
    if not rows:
        raise InputError("there are no rows of numbers below the header. Give a row for each point.")
    limits.check_size(len(rows) * width, limits.TEXT_CELLS, "cells")
    for line, row in zip(lines, rows):
        if len(row) != width and ("".join(row[width:]).strip() or (separator == " " and len(row) < width)):
            remedy = "Write NaN for a missing value" if len(row) < width else "Name every column"
            if not any(map(is_value, row)):
                raise InputError(f"line {line} seems to begin another block. Delete it, or save it apart.")
            commas = ", and put numbers with commas in quotes" if separator == "," else ""
            raise InputError(
                f"line {line} has {len(trimmed(row))} cells, but the header has {width}. {remedy}{commas}."
            )
    columns = [texts(cells[1:]) for cells, _ in zip(zip_longest(labels, *rows), labels)]
    table = DataTable(labels, columns, np.array(lines), gaps, separator, isinstance(header, list), notes)
    return with_first_row_as_axis(replace(table, units=units))


def _units_in(row: list[str], labels: list[str]) -> dict[str, str]:
    """Of a row between the header and the numbers. It may be only a rule, which has none."""
    cells = (cell.strip(" ()[]-=_:") for cell in row)
    return {label: unit for label, unit in zip(labels, cells) if unit and not is_value(unit)}


def _is_preface(row: list[str], following: list[str]) -> bool:
    """Whether a first row gives units, and has values only in columns that the data leaves empty."""
    beside = len(trimmed(row)) > len(following) and not any(map(is_value, row[: len(following)]))
    return beside and is_value(following[0]) and not is_missing(row[0])


def _end(rows: list[list[str]], lines: list[int]) -> int:
    """The number of rows above a closing block, which a gap, a line of text or a word like `Mean` opens."""
    end, keyed = len(rows), bool(rows) and is_value(rows[len(rows) // 3][0])
    for at in reversed(range(len(rows))):
        first = rows[at][0].strip()
        wordy = first != "NA" and not any(map(is_value, rows[at]))
        if not wordy and (not keyed or is_value(first)):
            break
        apart = at > 0 and lines[at] > lines[at - 1] + 1 and not is_missing(first)
        if (wordy and (end == at + 1 or not is_missing(first))) or apart or _SUMMARY.fullmatch(first):
            end = at
    # A row or two of numbers below the one gap, which step back in time, are a summary and no run.
    gaps = np.flatnonzero(np.diff(lines[:end]) > 1) + 1
    if len(gaps) == 1 and gaps[0] >= max(end - 2, 3):
        steps = np.diff(loose_numbers([row[0] for row in rows[: gaps[0] + 1]]))
        end = int(gaps[0]) if np.all(steps[:-1] > 0) and steps[-1] <= 0 else end
    return end


def _unpacked(file: Path) -> bytes:
    with file.open("rb") as stream:  # Downloads are often packed, whatever their suffix.
        suffix = ".gz" if stream.read(2) == b"\x1f\x8b" else file.suffix.lower()
    if suffix == ".zip":
        with zipfile.ZipFile(file) as archive:
            names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/", name)]
            if len(names) != 1:
                raise InputError(f"the archive holds {len(names)} files. Unpack it, and give one of them.")
            with archive.open(names[0]) as member:
                raw = member.read(limits.TEXT_BYTES + 1)
    else:
        with COMPRESSED.get(suffix, open)(file, "rb") as stream:
            raw = stream.read(limits.TEXT_BYTES + 1)
    if len(raw) > limits.TEXT_BYTES:
        raise InputError(
            f"it unpacks to more than the limit of {limits.TEXT_BYTES:,} bytes. Keep fewer rows."
        )
    return raw


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a cell beyond the module's limit
        return []


def _heading(line: str, separator: str, width: int) -> Heading:
    comment = COMMENT.match(line)
    labels = _labels(line[comment.end() :] if comment else line, separator)
    if comment and len(labels) == 1:
        labels = _labels(line[comment.end() :], " ")
    # Aligned labels may have several words each.
    aligned = re.split(r"\s{2,}", line[comment.end() if comment else 0 :].strip())
    if separator == " " and len(aligned) == width != len(labels):
        labels = aligned
    return Heading(labels, comment is not None)


def _labels(line: str, separator: str) -> list[str]:
    if separator != " ":
        return trimmed(_split(line, separator))
    # A unit belongs to the label before it, and so does a place such as `@ t=2, k=1`.
    line = re.sub(r"\s+(?=[(\[@=])|(?<=[@=])\s+|(?<=[,;])\s+(?=[\w.]+=)", "", line.strip())
    return trimmed(_split(line, separator))


def _records(lines: list[str], start: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The number of each line from `start` on, with its cells. A quoted cell may span lines."""
    body = ("" if _is_remark(line, separator) else line for line in lines[start:])
    if separator == " ":
        body = (line.replace("\t", " ").strip() for line in body)
    reader = csv.reader((line + "\n" for line in body), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if row and "\n" in row[-1] and start + reader.line_num == len(lines):
                raise csv.Error
            yield start + reader.line_num, row
    except csv.Error:
        raise InputError(
            f"a quotation mark before line {start + reader.line_num} is not closed. Close it."
        ) from None


def _is_remark(line: str, separator: str) -> bool:
    """Whether a line is a comment, rather than a row whose first cell is like `#1`."""
    comment = COMMENT.match(line)
    return comment is not None and (
        line[comment.end() :][:1].isspace() or not value_share(_split(line, separator))
    )
