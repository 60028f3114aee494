"""Deciding whether pairs run along the first or the last dimension of a file's arrays."""

import numpy as np

from kpde.errors import InputError
from kpde.pairs.data import Points
from kpde.pairs.layout import Arranger, ArrayLayout, Field
from kpde.pairs.options import Options, PairsAxis

_ENDS: tuple[PairsAxis, ...] = ("first", "last")
_PROBED_PAIRS, _PROBED_POINTS = 5, 32


def oriented(arranger: Arranger, options: Options, customary: bool) -> ArrayLayout:
    """The layout that the user chose, or that the shapes allow, or in which the fields are smooth.

    Where it is `customary` for pairs to come first they do, unless the values plainly say otherwise.
    """
    if options.pairs_axis:
        return arranger.layout(options.pairs_axis)
    layouts, errors = [], []
    for end in _ENDS:
        try:
            layouts.append(arranger.layout(end))
        except InputError as error:
            errors.append(error)
    if not layouts:
        raise errors[0]
    if errors or all(layout.count == 1 for layout in layouts):
        return layouts[0]
    first, last = layouts
    gridded = [name for name, field in first.fields.items() if field.axes and field.values is not None]
    if not gridded:
        return first
    rough_first, rough_last = (min(_roughness(layout.fields[name]) for name in gridded) for layout in layouts)
    setting = options.setting("pairs_axis")
    if rough_first > max(0.25, 4 * rough_last):
        if not customary:
            return last
        raise InputError(
            f"'{gridded[0]}' is rough along its axes and smooth from pair to pair, so its pairs seem to run "
            f"along the last dimension. Set {setting}=last, or {setting}=first if they do not."
        )
    if customary or rough_last > max(0.25, 4 * rough_first):
        return first
    raise InputError(
        f"the pairs of '{gridded[0]}' may run along its first or its last dimension. "
        f"Set {setting}=first for pairs in rows, or {setting}=last for pairs in columns."
    )


def _roughness(field: Field) -> float:
    """Near 0 where neighbouring points have like values, and 1 for white noise or too few values."""
    assert field.values is not None
    if np.isnan(field.values).mean() > 0.8:
        return 1.0
    scores = []
    for pair in np.unique(np.linspace(0, len(field.values) - 1, _PROBED_PAIRS).astype(int)):
        points, values = Points(tuple(field.columns(pair)), field.grid).array, field.values[pair].ravel()
        seen = ~np.isnan(values) & ~np.isnan(points).any(axis=1)
        scores.append(_contrast(points[seen], values[seen]) if seen.sum() > 2 * points.shape[1] + 2 else 1.0)
    return float(np.median(scores))


def _contrast(points: np.ndarray, values: np.ndarray) -> float:
    """The mean squared difference between neighbours, over that between any two points."""
    spans = np.ptp(points, axis=0)
    if not spans.all():
        return 1.0
    if not np.ptp(values):
        return 0.0
    points, values, count = points / spans, values / np.ptp(values), 2 * points.shape[1]
    squares = []
    for probe in np.unique(np.linspace(0, len(values) - 1, _PROBED_POINTS).astype(int)):
        distance = np.sum((points - points[probe]) ** 2, axis=1)
        distance[probe] = np.inf
        squares.append((values[np.argpartition(distance, count)[:count]] - values[probe]) ** 2)
    return float(np.mean(squares) / (2 * values.var()))
