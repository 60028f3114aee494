"""A field that a few sensors follow through time, with a panel for each sensor."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from kpde.pairs.data import Samples
from kpde.report.drawing import FieldLayout, draw_input, outline, outline_across_gaps
from kpde.report.labels import coordinate, label_axes
from kpde.report.style import COLOURS, fast_figure

_MOST_SENSORS = 16
_MOST_PANELS = 32


@dataclass(frozen=True, eq=False)
class Traces:
    """A field's `readings`, and the model's `values` at the same points, under the name `label`.

    `band` is the half-width of their 90% band, and `held_out` has any forecasts of held-out readings.
    """

    layout: FieldLayout
    readings: Samples
    values: np.ndarray
    label: str
    band: np.ndarray | None = None
    held_out: np.ndarray | None = None


def has_few_sensors(layout: FieldLayout, samples: Samples) -> bool:
    """Whether traces show the field better than a map: it has few places, and far more times."""
    if layout.time not in layout.axes or len(layout.axes) < 2:
        return False
    time = layout.axes.index(layout.time)
    if any(len(np.unique(x)) > _MOST_SENSORS for a, x in enumerate(samples.points.columns) if a != time):
        return False
    count = len(_sensors(layout, samples)[0])
    return count <= _MOST_SENSORS and len(np.unique(samples.points.columns[time])) > 2 * count


def draw_traces(
    path: Path, fields: Sequence[Traces], inputs: Sequence[tuple[FieldLayout, Samples]], title: str
) -> None:
    sensors = []
    for field in fields:
        places, numbers = _sensors(field.layout, field.readings)
        sensors += [(field, place, np.flatnonzero(numbers == k)) for k, place in enumerate(places)]
    sensors = sensors[:_MOST_PANELS]
    count = len(sensors) + len(inputs)
    columns = min(count, 2 if count < 7 else 3)
    with fast_figure(path, -(-count // columns), columns, (4.6, 2.5), title=title) as grid:
        panels = iter(grid.flat)
        for sensor, panel in zip(sensors, panels):
            _draw_sensor(panel, *sensor)
        for (layout, given), panel in zip(inputs, panels):
            draw_input(panel, layout, given)
        for panel in panels:
            panel.set_visible(False)
        grid[0, 0].legend(loc="lower left", bbox_to_anchor=(0, 1.15), ncols=4, borderaxespad=0)


def _sensors(layout: FieldLayout, samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """The distinct places in space, and the number of each point's place."""
    space = [a for a, axis in enumerate(layout.axes) if axis != layout.time]
    places, numbers = np.unique(samples.points.array[:, space], axis=0, return_inverse=True)
    return places, numbers.ravel()


def _draw_sensor(panel: Axes, field: Traces, place: np.ndarray, rows: np.ndarray) -> None:
    layout, time = field.layout, str(field.layout.time)
    times = field.readings.points.array[:, layout.axes.index(time)]
    rows = rows[np.argsort(times[rows])]
    read = rows[np.isfinite(field.readings.values[rows])]
    read = read[outline(field.readings.values[read])]
    size = 4.0 if len(read) < 200 else 1.5
    panel.plot(times[read], field.readings.values[read], ".", color="0.35", markersize=size, label="data")
    shown = rows[outline_across_gaps(field.values[rows], field.readings.values[rows])]
    panel.plot(times[shown], field.values[shown], color=COLOURS[0], linewidth=1.0, label=field.label)
    if field.band is not None:
        low, high = field.values[shown] - field.band[shown], field.values[shown] + field.band[shown]
        panel.fill_between(times[shown], low, high, color=COLOURS[0], alpha=0.25, lw=0, label="90% band")
    if field.held_out is not None and np.isfinite(field.held_out).any():
        # A forecast that is lost must not flatten the data.
        panel.set_ylim(panel.get_ylim())
        panel.plot(times[shown], field.held_out[shown], "--", color=COLOURS[4], lw=1.0, label="held out")
    space = [axis for axis in layout.axes if axis != time]
    where = ", ".join(coordinate(layout.legend, axis, x) for axis, x in zip(space, place))
    panel.set_title(where, loc="right", fontsize=9)
    label_axes(panel, layout.legend, time, layout.name)
