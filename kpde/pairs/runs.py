"""Telling several runs that were stacked along an axis from repeated readings of one."""

from collections.abc import Sequence

import numpy as np

from kpde.errors import InputError
from kpde.pairs.options import Options
from kpde.pairs.placing import Placement

_LEAST = 3  # points in a run


def restarts(line: np.ndarray, fields: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """The indices of each run, if the axis starts again and the `fields`, of shape (points, ...), differ."""
    given = np.flatnonzero(~np.isnan(line))
    steps = np.diff(line[given])
    back = steps < 0 if np.sum(steps > 0) >= np.sum(steps < 0) else steps > 0
    if not back.any() or back.sum() >= len(given) / _LEAST:
        return None
    pieces = np.split(given, np.flatnonzero(back) + 1)
    # Shuffled points also give pieces, but short ones that cover the axis unevenly.
    if min(len(np.unique(line[piece])) for piece in pieces) < _LEAST:
        return None
    differ = (_differ(line, field.reshape(len(line), -1), pieces) for field in fields)
    return pieces if any(differ) else None


def _differ(line: np.ndarray, values: np.ndarray, pieces: list[np.ndarray]) -> bool:
    """Whether the pieces disagree at a shared point, or merging them gives a zigzag."""
    seen = ~np.isnan(values).all(axis=1)
    rows = np.concatenate(pieces)
    piece_of = np.repeat(np.arange(len(pieces)), [len(piece) for piece in pieces])[seen[rows]]
    rows = rows[seen[rows]]
    order = np.argsort(line[rows], kind="stable")
    merged = np.nansum(np.abs(np.diff(values[rows[order]], axis=0)), axis=1)
    shared = (np.diff(line[rows[order]]) == 0) & (np.diff(piece_of[order]) != 0)
    apart = np.nansum(np.abs(np.diff(values[rows], axis=0)))
    return bool(np.any(merged[shared] > 0) or merged.sum() > 1.5 * apart)


def refuse_mixed_runs(
    name: str, values: np.ndarray, placement: Placement, options: Options, hint: str = ""
) -> None:
    """Refuse repeats that differ by more than noise. They are runs, whose mean obeys no equation."""
    if placement.index.size < placement.points.size + _LEAST or not _beyond_noise(values, placement):
        return
    remedy = "average them first"
    if options.from_file:
        remedy = f"set {options.naming('sample', 'none')} to average them"
    raise InputError(
        f"{hint}'{name}' has several values at the same points, which differ as runs do. Give each run a row "
        f"of its own in the array, or a name under 'sample' in a table. "
        f"If they are readings of one run, {remedy}."
    )


def _beyond_noise(values: np.ndarray, placement: Placement) -> bool:
    seen = ~np.isnan(values) & (placement.index >= 0)
    index, values, mean = placement.index[seen], values[seen], placement.gather(values).values
    counts, residual = np.bincount(index, minlength=len(mean)), values - mean[index]
    if (
        np.sum(np.bincount(index, residual != 0) > 0) < min(_LEAST, int(np.sum(counts > 0)))
        or not residual.any()
    ):
        return False
    variance = np.sum(residual**2) / np.sum((counts - 1).clip(0))
    if variance < 1e-10 * values.var() or variance > 0.25 * values.var():
        return bool(variance > 0.25 * values.var())
    # Noise leaves its mark on the mean too. Fourth differences multiply its variance by 70.
    rough = np.diff(mean[counts > 1], 4)
    too_smooth = len(rough) >= 8 and variance / counts[counts > 1].mean() > 6 * np.mean(rough**2) / 70
    # And it does not keep the first of the repeats on one side of the others.
    first = residual[np.unique(index, return_index=True)[1]][counts[counts > 0] > 1]
    sided = np.sum(first[1:] * first[:-1]) > min(0.3 + 3 / np.sqrt(len(first)), 0.8) * np.sum(first**2)
    return bool(too_smooth or sided)
