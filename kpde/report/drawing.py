"""Lines and maps of any size, for the figures of fits and of predictions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from kpde.pairs.data import Legend, Points, Samples
from kpde.report.labels import coordinate, label_axes, with_unit
from kpde.report.style import COLOURS

MOST_ON_A_LINE = 3000
_MOST_IN_A_CLOUD = 8000
COMPACT: dict[str, Any] = {
    "loc": "lower right",
    "bbox_to_anchor": (1, 1),
    "borderaxespad": 0,
    "columnspacing": 0.9,
    "handlelength": 1.5,
    "handletextpad": 0.4,
}
"""For a legend in one row above its panel."""


@dataclass(frozen=True)
class FieldLayout:
    """A field's name and axes, the name of the problem's time if it has one, and what the file says."""

    name: str
    axes: Sequence[str]
    time: str | None
    legend: Legend

    @property
    def order(self) -> list[int]:
        """Its axes as a map shows them. Time goes across, unless there are two axes of space to show."""
        space = [a for a, axis in enumerate(self.axes) if axis != self.time]
        time = [a for a, axis in enumerate(self.axes) if axis == self.time]
        return [*space, *time] if len(space) > 1 else [*time, *space]

    def arrange(self, samples: Samples) -> Samples:
        """The samples with their axes in that order."""
        order, points, values = self.order, samples.points, samples.values
        if points.grid:
            values = values.reshape(points.shape).transpose(order).ravel()
        return Samples(Points(tuple(points.columns[a] for a in order), points.grid), values)


def draw_field(
    panel: Axes,
    layout: FieldLayout,
    samples: Samples,
    title: str,
    limits: tuple[float, float],
    colours: str,
) -> None:
    """A map with its colour bar and its labels."""
    arranged = layout.arrange(samples)
    points, values = arranged.points, arranged.values
    across, up, *rest = (layout.axes[a] for a in layout.order)
    cuts = [
        coordinate(layout.legend, axis, np.sort(column)[len(column) // 2])
        for axis, column in zip(rest, points.columns[2:])
    ]
    panel.figure.colorbar(draw_map(panel, points, values, limits, colours), ax=panel)
    place = f", {'at' if points.grid else 'near'} {', '.join(cuts)}" if cuts else ""
    panel.set_title(f"{with_unit(layout.legend, layout.name)}: {title}{place}", pad=14)
    label_axes(panel, layout.legend, across, up)


def draw_input(panel: Axes, layout: FieldLayout, given: Samples) -> None:
    if len(layout.axes) > 1:
        draw_field(panel, layout, given, "input", span(given.values), "cividis")
        return
    known = np.flatnonzero(np.isfinite(given.values))
    shown = known[outline(given.values[known])]
    width = 1.2 if len(known) <= MOST_ON_A_LINE // 10 else 0.6
    panel.plot(given.points.columns[0][shown], given.values[shown], color=COLOURS[2], linewidth=width)
    panel.set_title("input", loc="right", fontsize=9)
    label_axes(panel, layout.legend, layout.axes[0], layout.name)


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


def _slab(points: Points) -> np.ndarray:
    """The points of a cloud that lie nearest the middle of every axis after the second."""
    rest = points.array[:, 2:]
    distance = np.abs((rest - np.sort(rest, axis=0)[len(rest) // 2]) / (np.ptp(rest, axis=0) + 1e-300)).sum(
        axis=1
    )
    return np.flatnonzero(distance <= np.quantile(distance, 0.15))


def outline(y: np.ndarray) -> np.ndarray:
    """Indices that keep the outline of a long record: the least and greatest value of each stretch."""
    if len(y) <= MOST_ON_A_LINE:
        return np.arange(len(y))
    stretch = -(-2 * len(y) // MOST_ON_A_LINE)
    blocks = np.pad(y, (0, -len(y) % stretch), mode="edge").reshape(-1, stretch)
    starts = stretch * np.arange(len(blocks))
    return np.union1d(starts + blocks.argmin(axis=1), starts + blocks.argmax(axis=1))


def outline_across_gaps(values: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """The same for a model's values. A line goes on where they are missing only for want of a reading."""
    kept = np.flatnonzero(np.isfinite(values) | np.isfinite(readings))
    return kept[outline(values[kept])]
