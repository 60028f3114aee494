"""A model's numbers as rows: one for each term, each constant inside a term, and each named constant."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from math import isnan, nan
from typing import NamedTuple

from kpde.model.fitted import Fitted
from kpde.printing.anatomy import free_names
from kpde.printing.monomials import as_tree
from kpde.printing.noise import process_sizes
from kpde.printing.notation import pythonic
from kpde.printing.printout import Printout
from kpde.printing.rounding import Expansion
from kpde.problem.expression import number, variable


class Row(NamedTuple):
    """`term` is empty for a constant. A term that has no formula has no `value` or `std` either."""

    name: str
    term: str
    value: float
    std: float


def rows(fitted: Fitted) -> list[Row]:
    printout = Printout(fitted)
    found = [row for formula in printout.formulas.values() for row in _terms(formula)]
    for name, quote in printout.constants.items():
        found.append(Row(name, "", quote.value, quote.std))
        if (effects := fitted.by_run.get(name)) and not isnan(effects.spread_std):
            found.append(Row(f"{name}.sd", "", effects.spread, fitted.stated_std(effects.spread_std)))
    return found + [Row(f"{name}.process_sd", "", *size) for name, size in process_sizes(fitted).items()]


def by_run(fitted: Fitted) -> dict[str, list[float]]:
    """A column for each constant that differs between runs, and one for its standard error."""
    columns = {}
    for name, constant in fitted.by_run.items():
        columns[name] = constant.values
        columns[f"{name}_std"] = [fitted.stated_std(std) for std in constant.stds]
    return columns


def _terms(formula: Expansion) -> Iterator[Row]:
    anatomy = formula.anatomy
    numbers = {variable(name): number(float(f"{k.value:.10g}")) for name, k in formula.inner.items()}
    unlisted = dict(zip(formula.inner, free_names(anatomy.fitted, "k")))
    for term, estimate in formula.estimates(formula.about_zero).items():
        tree = as_tree(term)
        yield Row(
            anatomy.name, pythonic(anatomy.written(tree.replace(numbers))), estimate.value, estimate.std
        )
        for name in filter(unlisted.__contains__, tree.names()):
            inner = formula.inner[name]
            yield Row(f"{anatomy.name}.{unlisted.pop(name)}", "", inner.value, inner.std)
    for shape in anatomy.shapes:
        yield Row(anatomy.name, pythonic(anatomy.written(shape.term)), nan, nan)


def csv_text(fitted: Fitted) -> str:
    """A term with a leading sign is bracketed, so that it still parses."""
    return as_csv(
        Row._fields, [(name, f"({t})" if t.startswith("-") else t, *rest) for name, t, *rest in rows(fitted)]
    )


def as_csv(header: Sequence[str], lines: Iterable[Sequence[object]]) -> str:
    """NaN and None are empty cells. A text that a spreadsheet would run gets a space in front."""

    def cell(value: object) -> object:
        if isinstance(value, float) and isnan(value):
            return None
        return f" {value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@")) else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *(map(cell, line) for line in lines)])
    return text.getvalue()
