"""The axes of figures, with the units and the dates of the user's file."""

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from kpde.pairs.data import Legend
from kpde.pairs.options import SECONDS
from kpde.report.style import literal


def with_unit(legend: Legend, name: str, suffix: str = "") -> str:
    """Such as `head (m)`, or with a `suffix`, `head: data − fit (m)`."""
    unit = legend.units.get(name)
    return literal(name, 30) + suffix + (f" ({literal(unit, 20)})" if unit else "")


def coordinate(legend: Legend, name: str, value: float) -> str:
    """Such as `x = 10 cm`, or a date."""
    if name in legend.origins:
        date = dates.num2date(_days(legend, name, np.array(value)))
        return f"{date:%Y-%m-%d %H:%M}".removesuffix(" 00:00")
    return f"{literal(name, 20)} = {value:.4g} {literal(legend.units.get(name, ''), 20)}".strip()


def label_axes(panel: Axes, legend: Legend, across: str, up: str, suffix: str = "") -> None:
    """Call it after the plotting, since the ticks of dates depend on the limits."""
    _label_axis(panel.xaxis, panel.get_xlim(), legend, across)
    _label_axis(panel.yaxis, panel.get_ylim(), legend, up, suffix)


def _label_axis(axis: Axis, limits: tuple[float, float], legend: Legend, name: str, suffix: str = "") -> None:
    if name not in legend.origins:
        axis.set_label_text(with_unit(legend, name, suffix))
        return
    ends = _days(legend, name, np.array(limits))
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    ticks = np.asarray(locator.tick_values(*dates.num2date(ends)))
    ticks = ticks[(ticks >= ends[0]) & (ticks <= ends[1])]
    labels = dates.ConciseDateFormatter(locator).format_ticks(list(ticks))
    axis.set_ticks(np.interp(ticks, ends, limits), labels)
    first = max(axis.get_data_interval()[0], 0.0)  # The ticks may leave out the year or the day.
    axis.set_label_text(f"date, from {coordinate(legend, name, first).split()[0]}")


def _days(legend: Legend, name: str, values: np.ndarray) -> np.ndarray:
    """In matplotlib's count of days."""
    return dates.date2num(legend.origins[name]) + values * SECONDS[legend.units[name]] / SECONDS["days"]
