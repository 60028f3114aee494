"""Writing predictions in the layout of the file that asked for them."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kpde.files import StrPath, atomic
from kpde.pairs.content import as_text, padded
from kpde.pairs.data import Pair, Pairs, Prediction
from kpde.pairs.placing import ArrayPair, RowPair
from kpde.problem import Problem

Arrays = dict[str, np.ndarray]


def write_predictions(
    folder: StrPath, pairs: Pairs, prediction: Prediction, problem: Problem | None = None
) -> Path:
    """Write `predictions.csv` for pairs from a CSV and `predictions.npz` for others, and return its path.

    Pairs that were built by hand do not know their axes' names. These come from `problem`, and
    are otherwise `axis0`, `axis1` and so on.
    """
    if len(prediction.values) != len(pairs):
        raise ValueError(f"Expected predictions for {len(pairs)} pairs, but got {len(prediction.values)}.")
    pairs = _of_one_layout(pairs)
    from_rows = [pair for pair in pairs if isinstance(pair, RowPair)]
    path = Path(folder) / ("predictions.csv" if from_rows else "predictions.npz")
    with atomic(path) as scratch:
        if from_rows:
            _write_rows(scratch, from_rows, _solved(pairs, prediction))
        else:
            arrays: dict[str, Any] = _axes(pairs, list(prediction.values[0]), problem)
            np.savez(scratch, **arrays, **prediction_arrays(pairs, prediction))
    return path


def prediction_arrays(pairs: Pairs, prediction: Prediction) -> dict[str, Any]:
    """The solutions and their standard deviations, of shape (pairs, *axes) in the given order of points."""
    return _stacked(_solved(pairs, prediction))


def _of_one_layout(pairs: Pairs) -> Pairs:
    """Pairs that were joined from files of different layouts forget them."""

    def layout(pair: Pair) -> object:
        if isinstance(pair, ArrayPair):
            return tuple(pair.own), tuple((key, axis.tobytes()) for key, axis in pair.common.items())
        return (*pair.columns, pair.label is None) if isinstance(pair, RowPair) else None

    nameless = len(pairs) > 1 and any(isinstance(pair, RowPair) and pair.label is None for pair in pairs)
    if len(set(map(layout, pairs))) > 1 or nameless:
        return Pairs(tuple(Pair(pair.fields, pair.boundary) for pair in pairs))
    return pairs


def _solved(pairs: Pairs, prediction: Prediction) -> list[Arrays]:
    stds: Sequence[Arrays] = prediction.std or [{}] * len(pairs)
    return [_laid_out(*parts) for parts in zip(pairs, prediction.values, stds)]


def _laid_out(pair: Pair, values: Arrays, std: Arrays) -> Arrays:
    """One pair's solutions and standard deviations, in its file's own order."""
    arrays = {}
    for suffix, fields in (("", values), ("_std", std)):
        for name, flat in fields.items():
            shaped = np.reshape(flat, pair.fields[name].points.shape)
            arrays[name + suffix] = (
                pair.placements[name].scatter(shaped) if isinstance(pair, ArrayPair | RowPair) else shaped
            )
    return arrays


def _axes(pairs: Pairs, solutions: list[str], problem: Problem | None) -> Arrays:
    placed = [pair for pair in pairs if isinstance(pair, ArrayPair)]
    if placed:
        return dict(placed[0].common) | _stacked([dict(pair.own) for pair in placed])
    arrays: Arrays = {}
    for name in solutions:
        for at, lines in enumerate(zip(*(pair.fields[name].points.columns for pair in pairs))):
            axis = problem.solution[name][at] if problem else f"axis{at}"
            line = lines[0] if all(np.array_equal(lines[0], other) for other in lines) else padded(lines)
            if not np.array_equal(arrays.setdefault(axis, line), line, equal_nan=True):
                arrays[f"{axis}_{name}"] = line
    return arrays


def _stacked(pairs: list[Arrays]) -> Arrays:
    return {name: padded([pair[name] for pair in pairs]) for name in pairs[0]}


def _write_rows(path: Path, pairs: list[RowPair], solved: list[Arrays]) -> None:
    order = np.argsort(np.concatenate([pair.rows for pair in pairs]), kind="stable")
    parts = [dict(pair.columns) | arrays for pair, arrays in zip(pairs, solved)]
    columns = {}
    if pairs[0].label is not None:
        labels = np.array([_as_text(pair.label or "") for pair in pairs], object)
        columns["sample"] = labels.repeat([len(pair.rows) for pair in pairs])[order].tolist()
    for name in parts[0]:
        cells = np.concatenate([part[name] for part in parts])[order]
        columns[name] = as_text(cells) if cells.dtype != object else [_as_text(c.strip()) for c in cells]
    # The labels stay the problem's names, by which programs find the columns.
    for name, unit in pairs[0].legend.units.items():
        if name in parts[0] and parts[0][name].dtype.kind == "f":
            columns.setdefault(f"{name}_unit", [_as_text(unit)] * len(order))
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*columns.values()))


def _as_text(label: str) -> str:
    """A label that a spreadsheet will not run as a formula."""
    formula = label.startswith(("=", "+", "-", "@")) and not re.fullmatch(r"[-+]\d+\.?\d*", label)
    return f"'{label}" if formula else label
