"""Prediction, truth and error for one test pair, on any number of axes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from kpde.pairs.data import Pairs, Points, Prediction, Samples
from kpde.report.scores import BAND, relative_errors
from kpde.report.style import COLOURS, ERROR_MAP, FIELD_MAP, fast_figure, literal

_MOST_FIELDS = 4
_MOST_ON_A_LINE = 3000
_MOST_IN_A_CLOUD = 8000
_CLOSE_UP = 200
_UNIFORM = 0.8  # A band whose narrowest part is this share of its widest would be a map of one colour.


def draw_prediction(
    path: Path, axes_of: Mapping[str, Sequence[str]], pairs: Pairs, prediction: Prediction
) -> None:
    """Show the pair of median error, or the first where the pairs are not scored, beside its forcing."""
    errors = relative_errors(pairs, prediction)
    which = 0 if errors is None else median_pair(errors)
    title = f"Test pair {which + 1} of {len(pairs)}"
    pair = pairs[which]
    title += f" ({literal(pair.label, 40)})" if pair.label else ""
    inputs = [name for name in axes_of if name in pair.fields and name not in prediction.values[which]]
    numbers = [name for name in inputs if not axes_of[name]][:_MOST_FIELDS]
    title += "".join(f", {literal(name, 20)} = {pair.fields[name].values[0]:.4g}" for name in numbers)
    inputs = [name for name in inputs if axes_of[name]][:_MOST_FIELDS]
    if errors is not None:
        title += f", relative error {errors[which]:.1e}" + " (the median)" * (len(pairs) > 1)
    if not prediction.converged[which]:
        title += "; the solve did not converge"
    names = [name for name in prediction.values[which] if axes_of[name]][:_MOST_FIELDS]
    on_lines = all(len(axes_of[name]) == 1 for name in names)
    bands = prediction.known_std
    scored, banded = errors is not None, bands is not None
    if bands is not None and not scored:
        spans = [span(bands[which][name]) for name in names]
        banded = any(low < _UNIFORM * high or not high for low, high in spans)
    columns = 1 + scored if on_lines else 1 + 2 * scored + banded
    views: list[tuple[str, str, Samples, np.ndarray, np.ndarray | None]] = []
    for name in names:
        true, mean = pairs[which].fields[name], prediction.values[which][name]
        std = None if bands is None else bands[which][name]
        views.append((name, "", true, mean, std))
        if on_lines and len(mean) > _MOST_ON_A_LINE:
            note = "Around the largest error" if scored else "The first samples"
            views.append((name, note, *close_up(true, mean, std, scored)))
    shape = max(len(views), len(inputs)), columns + bool(inputs)
    with fast_figure(path, *shape, (5.4 if on_lines else 4.0, 3.2), title=title) as panels:
        for panel, name in zip(panels[:, 0], inputs):
            _forcing(panel, [literal(label) for label in (name, *axes_of[name])], pair.fields[name])
        for row, (name, note, true, mean, std) in zip(panels[:, int(bool(inputs)) :], views):
            labels = [literal(label) for label in (name, *axes_of[name])]
            if len(axes_of[name]) == 1:
                _lines(
                    row, labels, true, mean, std, scored, 0.0 if name in prediction.nonnegative else -np.inf
                )
            else:
                _maps(row, labels, true, mean, std, scored)
            if note:
                row[-1].set_title(note, pad=20)
        for panel in panels.flat:
            panel.set_visible(panel.has_data())


def close_up(
    true: Samples, mean: np.ndarray, std: np.ndarray | None, scored: bool
) -> tuple[Samples, np.ndarray, np.ndarray | None]:
    """A stretch of a long record that is short enough to read: at its largest error, or else its start."""
    middle = int(np.abs(mean - true.values).argmax()) if scored else 0
    start = max(min(middle - _CLOSE_UP // 2, len(mean) - _CLOSE_UP), 0)
    rows = slice(start, start + _CLOSE_UP)
    stretch = Samples(Points((true.points.columns[0][rows],)), true.values[rows])
    return stretch, mean[rows], None if std is None else std[rows]


def median_pair(errors: np.ndarray) -> int:
    return int(np.argsort(errors)[(len(errors) - 1) // 2])


def draw_map(
    panel: Axes, points: Points, values: np.ndarray, limits: tuple[float, float], colours: str
) -> ScalarMappable:
    """Colour a field over its first two axes. A grid of more axes is cut at their middle."""
    style: dict[str, Any] = {"cmap": colours, "vmin": limits[0], "vmax": limits[1]}
    if points.grid:
        rest = (1, *points.shape[2:])
        middle = np.ravel_multi_index([size // 2 for size in rest], rest)
        plane = values.reshape(*points.shape[:2], -1)[:, :, middle]
        return panel.pcolormesh(*points.columns[:2], plane.T, shading="nearest", **style)
    shown = _slab(points)[:: -(-points.size // _MOST_IN_A_CLOUD)]
    size = float(np.clip(2e4 / len(shown), 3, 40))
    x, y = points.array[shown, :2].T
    return panel.scatter(x, y, c=values[shown], s=size, linewidths=0, **style)


def span(*arrays: np.ndarray) -> tuple[float, float]:
    """The least and the greatest finite value."""
    values = np.concatenate(arrays)
    values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)


def _forcing(panel: Axes, labels: list[str], given: Samples) -> None:
    if len(labels) == 2:
        known = np.flatnonzero(np.isfinite(given.values))
        shown = known[outline(given.values[known])]
        width = 1.4 if len(known) <= _MOST_ON_A_LINE else 0.4
        panel.plot(given.points.columns[0][shown], given.values[shown], color=COLOURS[2], linewidth=width)
        panel.set(xlabel=labels[1], ylabel=labels[0])
    else:
        drawn = draw_map(panel, given.points, given.values, span(given.values), "cividis")
        panel.figure.colorbar(drawn, ax=panel)
        panel.set(xlabel=labels[1], ylabel=labels[2])
    panel.set_title(f"{labels[0]}: forcing", pad=14)


def _lines(
    row: np.ndarray,
    labels: list[str],
    true: Samples,
    mean: np.ndarray,
    std: np.ndarray | None,
    scored: bool,
    floor: float,
) -> None:
    """The band of the prediction ends at the `floor`."""
    x = true.points.columns[0]

    def line(panel: Axes, y: np.ndarray, **style: Any) -> None:
        shown = outline(y)
        panel.plot(x[shown], y[shown], linewidth=1.4 if len(x) <= _MOST_ON_A_LINE else 0.4, **style)

    def band(panel: Axes, middle: np.ndarray | float, lowest: float = -np.inf, **style: Any) -> None:
        if std is not None:
            starts = np.arange(0, len(x), -(-len(x) // _MOST_ON_A_LINE))
            low = np.minimum.reduceat(middle - BAND * std, starts).clip(lowest)
            high = np.maximum.reduceat(middle + BAND * std, starts)
            panel.fill_between(
                x[starts], low, high, color=COLOURS[0], alpha=0.25, linewidth=0, label="90% band", **style
            )

    band(row[0], mean, floor)
    line(row[0], mean, color=COLOURS[0], label="prediction")
    known = np.flatnonzero(~np.isnan(true.values))
    if scored:
        line(
            row[0],
            true.values,
            color="black",
            linestyle="--" if len(x) <= _MOST_ON_A_LINE else "-",
            alpha=0.6,
            label="truth",
        )
        band(row[1], 0.0, zorder=3)  # On top, or the errors of a long record would hide it.
        line(row[1], mean - true.values, color=COLOURS[1])
        row[1].set(xlabel=labels[1], ylabel=f"{labels[0]}: prediction − truth")
    elif len(known):
        known = known[:: -(-len(known) // _MOST_ON_A_LINE)]
        row[0].plot(x[known], true.values[known], "k.", markersize=4, label="given")
    row[0].set(xlabel=labels[1], ylabel=labels[0])
    row[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0)


def _maps(
    row: np.ndarray, labels: list[str], true: Samples, mean: np.ndarray, std: np.ndarray | None, scored: bool
) -> None:
    shared = span(mean, true.values)
    maps = [("prediction", mean, shared, FIELD_MAP)]
    if scored:
        largest = span(np.abs(mean - true.values))[1]
        maps.append(("truth", true.values, shared, FIELD_MAP))
        maps.append(("prediction − truth", mean - true.values, (-largest, largest), ERROR_MAP))
    if std is not None:
        low, high = span(BAND * std)
        if low < _UNIFORM * high or not high:
            maps.append(("half-width of the 90% band", BAND * std, (0.0, high), "Blues"))
        elif scored:
            share = np.abs(mean - true.values) / (BAND * std)
            maps.append((f"error over the 90% band of ±{high:.1e}", share, (0.0, 2.0), ERROR_MAP))
        else:
            maps[0] = (f"prediction, with a 90% band of ±{high:.1e}", *maps[0][1:])
    cut = "".join(
        f", {label} {'=' if true.points.grid else '≈'} {np.sort(column)[len(column) // 2]:.3g}"
        for label, column in zip(labels[3:], true.points.columns[2:])
    )
    for panel, (title, values, limits, colours) in zip(row, maps):
        panel.figure.colorbar(draw_map(panel, true.points, values, limits, colours), ax=panel)
        panel.set_title(f"{labels[0]}: {title}{cut}", pad=14)
        panel.set(xlabel=labels[1], ylabel=labels[2])


def _slab(points: Points) -> np.ndarray:
    """The points of a cloud that lie nearest the middle of every axis after the second."""
    rest = points.array[:, 2:]
    distance = np.abs((rest - np.sort(rest, axis=0)[len(rest) // 2]) / (np.ptp(rest, axis=0) + 1e-300)).sum(
        axis=1
    )
    return np.flatnonzero(distance <= np.quantile(distance, 0.15))


def outline(y: np.ndarray) -> np.ndarray:
    """Indices that keep the outline of a long record: the least and greatest value of each stretch."""
    if len(y) <= _MOST_ON_A_LINE:
        return np.arange(len(y))
    stretch = -(-2 * len(y) // _MOST_ON_A_LINE)
    blocks = np.pad(y, (0, -len(y) % stretch), mode="edge").reshape(-1, stretch)
    starts = stretch * np.arange(len(blocks))
    return np.union1d(starts + blocks.argmin(axis=1), starts + blocks.argmax(axis=1))
