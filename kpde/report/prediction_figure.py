"""Prediction, test data and error for one test pair, on any number of axes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from kpde.pairs.data import Pairs, Points, Prediction, Samples
from kpde.report.drawing import COMPACT, MOST_ON_A_LINE, FieldLayout, draw_field, draw_input, outline, span
from kpde.report.labels import label_axes
from kpde.report.scores import BAND
from kpde.report.style import COLOURS, ERROR_MAP, FIELD_MAP, fast_figure, literal
from kpde.report.traces_figure import Traces, draw_traces, has_few_sensors

_MOST_FIELDS = 4
_CLOSE_UP = 200
_UNIFORM = 0.8  # A band whose narrowest part is this share of its widest would be a map of one colour.


class _View(NamedTuple):
    """One row of the figure."""

    layout: FieldLayout
    true: Samples
    mean: np.ndarray
    std: np.ndarray | None
    note: str = ""


def draw_prediction(
    path: Path,
    axes_of: Mapping[str, Sequence[str]],
    time: str | None,
    pairs: Pairs,
    prediction: Prediction,
    errors: np.ndarray | None,
) -> None:
    """Show the pair of median error, or the first if there are no `errors`, beside its inputs.

    `axes_of` has the fields to show, each with its axes.
    """
    scored, which = errors is not None, 0 if errors is None else median_pair(errors)
    pair, means, bands = pairs[which], prediction.values[which], prediction.known_std
    layouts = {name: FieldLayout(name, axes, time, pair.legend) for name, axes in axes_of.items() if axes}
    given = [name for name in axes_of if name in pair.fields and name not in means]
    title = _title(pairs, which, [name for name in given if name not in layouts], errors)
    if not prediction.converged[which]:
        title += "; the solve did not converge"
    inputs = [(layouts[name], pair.fields[name]) for name in given if name in layouts][:_MOST_FIELDS]
    views = [
        _View(layouts[name], pair.fields[name], means[name], None if bands is None else bands[which][name])
        for name in layouts
        if name in means
    ][:_MOST_FIELDS]
    if all(has_few_sensors(view.layout, view.true) for view in views):
        draw_traces(path, list(map(_traces, views)), inputs, title)
        return

    on_lines = all(len(view.layout.axes) == 1 for view in views)
    if on_lines:
        views = [part for view in views for part in _with_close_up(view, scored)]
        columns = 1 + scored
    else:
        columns = max(len(_maps(view, scored)) for view in views)
    shape = max(len(views), len(inputs)), columns + bool(inputs)
    with fast_figure(path, *shape, (5.4 if on_lines else 4.0, 3.2), title=title) as panels:
        for panel, (layout, samples) in zip(panels[:, 0], inputs):
            draw_input(panel, layout, samples)
        for row, view in zip(panels[:, int(bool(inputs)) :], views):
            if on_lines:
                _draw_lines(row, view, scored, 0.0 if view.layout.name in prediction.nonnegative else -np.inf)
                continue
            for panel, (label, values, limits, colours) in zip(row, _maps(view, scored)):
                draw_field(panel, view.layout, Samples(view.true.points, values), label, limits, colours)
        for panel in panels.flat:
            panel.set_visible(panel.has_data())


def _title(pairs: Pairs, which: int, numbers: Sequence[str], errors: np.ndarray | None) -> str:
    """`numbers` are the inputs that have one value in each run."""
    pair = pairs[which]
    title = f"Test run {which + 1} of {len(pairs)}" if len(pairs) > 1 else "Test run"
    if pair.label:
        title += f", labelled {literal(pair.label, 40)}"
    for name in numbers[:_MOST_FIELDS]:
        title += f", {literal(name, 20)} = {pair.fields[name].values[0]:.4g}"
    if errors is not None:
        title += f", relative error {errors[which]:.1e}" + (" (the median)" if len(pairs) > 1 else "")
    return title


def _traces(view: _View) -> Traces:
    band = None if view.std is None else BAND * view.std
    return Traces(view.layout, view.true, view.mean, "prediction", band)


def _with_close_up(view: _View, scored: bool) -> list[_View]:
    if len(view.mean) <= MOST_ON_A_LINE:
        return [view]
    scored = scored and bool(np.isfinite(view.true.values).any())
    note = "Around the largest error" if scored else "The first samples"
    return [view, _View(view.layout, *close_up(view.true, view.mean, view.std, scored), note)]


def close_up(
    true: Samples, mean: np.ndarray, std: np.ndarray | None, scored: bool
) -> tuple[Samples, np.ndarray, np.ndarray | None]:
    """A stretch of a long record that is short enough to read: at its largest error, or else its start."""
    middle = int(np.nan_to_num(np.abs(mean - true.values)).argmax()) if scored else 0
    start = max(min(middle - _CLOSE_UP // 2, len(mean) - _CLOSE_UP), 0)
    rows = slice(start, start + _CLOSE_UP)
    stretch = Samples(Points((true.points.columns[0][rows],)), true.values[rows])
    return stretch, mean[rows], None if std is None else std[rows]


def median_pair(errors: np.ndarray) -> int:
    return int(np.argsort(errors)[(len(errors) - 1) // 2])


def _draw_lines(row: np.ndarray, view: _View, scored: bool, floor: float) -> None:
    """The band of the prediction ends at the `floor`."""
    layout, true, mean, std, note = view
    x, known = true.points.columns[0], np.flatnonzero(~np.isnan(true.values))
    long = len(x) > MOST_ON_A_LINE

    def line(panel: Axes, y: np.ndarray, **style: Any) -> None:
        shown = outline(y)
        panel.plot(x[shown], y[shown], linewidth=0.4 if long else 1.4, **style)

    def dots(panel: Axes, y: np.ndarray, **style: Any) -> None:
        shown = known[outline(y[known])]
        panel.plot(x[shown], y[shown], ".", markersize=4, **style)

    def band(panel: Axes, middle: np.ndarray | float, lowest: float = -np.inf, **style: Any) -> None:
        if std is not None:
            starts = np.arange(0, len(x), -(-len(x) // MOST_ON_A_LINE))
            low = np.minimum.reduceat(middle - BAND * std, starts).clip(lowest)
            high = np.maximum.reduceat(middle + BAND * std, starts)
            panel.fill_between(
                x[starts], low, high, color=COLOURS[0], alpha=0.25, linewidth=0, label="90% band", **style
            )

    band(row[0], mean, floor)
    line(row[0], mean, color=COLOURS[0], label="prediction")
    whole = scored and len(known) == len(x)
    if whole:
        line(row[0], true.values, color="black", linestyle="-" if long else "--", alpha=0.6, label="data")
    elif len(known):
        dots(row[0], true.values, color="black", label="data")
    label_axes(row[0], layout.legend, layout.axes[0], layout.name)
    row[0].legend(ncols=3, **COMPACT)
    if scored and len(known):
        band(row[1], 0.0, zorder=3)  # On top, or the errors of a long record would hide it.
        (line if whole else dots)(row[1], mean - true.values, color=COLOURS[1])
        label_axes(row[1], layout.legend, layout.axes[0], layout.name, ": prediction − data")
    if note:
        row[0].set_title(note, pad=20)


def _maps(view: _View, scored: bool) -> list[tuple[str, np.ndarray, tuple[float, float], str]]:
    """Each with its title, its values, their limits and its colours."""
    true, mean = view.true.values, view.mean
    scored = scored and bool(np.isfinite(true).any())
    shared = span(mean, true)
    maps = [("prediction", mean, shared, FIELD_MAP)]
    if scored:
        largest = span(np.abs(mean - true))[1]
        maps.append(("data", true, shared, FIELD_MAP))
        maps.append(("prediction − data", mean - true, (-largest, largest), ERROR_MAP))
    if view.std is not None:
        low, high = span(BAND * view.std)
        if low < _UNIFORM * high or not high:
            maps.append(("half-width of the 90% band", BAND * view.std, (0.0, high), "Blues"))
        elif scored:
            share = np.abs(mean - true) / (BAND * view.std)
            maps.append((f"error over the 90% band of ±{high:.1e}", share, (0.0, 2.0), ERROR_MAP))
        else:
            maps[0] = (f"prediction, with a 90% band of ±{high:.1e}", *maps[0][1:])
    return maps
