"""A table of text, written as Markdown, LaTeX, CSV or for a terminal. Its text never becomes markup."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from kpde.files import write_text

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "†": r"\dag{}",
}


class Bold(str):
    """A cell that stands out."""


@dataclass(frozen=True)
class Sheet:
    """`rows` are for reading, and `data` has the same results unrounded, for the CSV file."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    data: Sequence[Mapping[str, object]]
    notes: Sequence[str] = ()

    def markdown(self) -> str:
        header, *rows = ("| " + " | ".join(map(_markdown, row)) + " |" for row in (self.header, *self.rows))
        table = "\n".join([header, "|" + "---|" * len(self.header), *rows])
        return "\n\n".join([table, *map(_markdown, self.notes)]) + "\n"

    def latex(self) -> str:
        header, *rows = (" & ".join(map(_latex, row)) + r" \\" for row in (self.header, *self.rows))
        begin = rf"\begin{{tabular}}{{{'l' * len(self.header)}}}"
        lines = [begin, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}"]
        return "\n".join(lines + [rf"\par {_latex(note)}" for note in self.notes]) + "\n"

    def csv(self) -> str:
        columns = list(dict.fromkeys(column for row in self.data for column in row))
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(_spreadsheet, columns))
        writer.writerows([_spreadsheet(row.get(column)) for column in columns] for row in self.data)
        return text.getvalue()

    def plain(self) -> str:
        rows = [list(map(_one_line, row)) for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*rows)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def write(self, folder: Path, name: str) -> None:
        for suffix, text in (("md", self.markdown()), ("tex", self.latex()), ("csv", self.csv())):
            write_text(folder / f"{name}.{suffix}", text)


def refresh(document: Path, name: str, table: Sheet) -> None:
    """Put the table between `<!-- table: name -->` and `<!-- end -->`, if the document has them."""
    if document.is_file():
        old = document.read_text(encoding="utf-8")
        marked = rf"(<!-- table: {re.escape(name)} -->)(?:(?!<!-- table: ).)*?(<!-- end -->)"
        new = re.sub(marked, lambda found: f"{found[1]}\n{table.markdown()}{found[2]}", old, flags=re.DOTALL)
        if new != old:
            write_text(document, new)


def scientific(value: float | None, digits: int = 1) -> str:
    """Such as 2.3e-3. A record holds null where a number was not finite."""
    if value is None:
        return "not finite"
    return re.sub(r"e\+?(-?)0?(?=\d)", r"e\1", f"{value:.{digits}e}")


def _one_line(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def _markdown(text: str) -> str:
    # An underscore inside a word starts no emphasis, so names such as n_train stay readable.
    escaped = re.sub(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", _one_line(text))
    return f"**{escaped}**" if isinstance(text, Bold) else escaped


def _latex(text: str) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in _one_line(text))
    return rf"\textbf{{{escaped}}}" if isinstance(text, Bold) else escaped


def _spreadsheet(value: object) -> object:
    """Mark text that a spreadsheet would run as a formula."""
    if not isinstance(value, str):
        return value
    text = _one_line(value)
    number = re.fullmatch(r"[+-][\d.]+(e[+-]?\d+)?", text, flags=re.IGNORECASE)
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) and not number else text
