"""A fit to few readings: each run's solution as a smooth curve with its band, and the residuals."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from kpde.pairs.data import Legend
from kpde.problem import Problem
from kpde.report.labels import label_axes
from kpde.report.scores import BAND
from kpde.report.style import COLOURS, fast_figure, literal
from kpde.trust.misfit import Comparison

_MOST_PANELS = 30
"""Beyond this, a field's runs share one panel."""


def draw_paths(path: Path, problem: Problem, comparison: Comparison, title: str) -> None:
    runs, time = range(len(comparison.forecasts.paths)), next(iter(problem.axes))
    panels: list[tuple[str, list[int]]] = []
    for names in (problem.measured, problem.hidden):
        apart = len(names) * len(runs) + len(panels) <= _MOST_PANELS and (not panels or len(runs) < 4)
        panels += [
            (name, shown) for name in names for shown in ([[k] for k in runs] if apart else [list(runs)])
        ]
    count = len(panels) + len(problem.measured)
    columns = min(count, 2 if count < 5 else 3 if count < 10 else 5)
    if len(runs) < len(comparison.pairs):
        title += f". The first {len(runs)} of {len(comparison.pairs)} runs"
    size = (4.4, 2.9) if columns < 3 else (3.2, 2.5)
    with fast_figure(
        path, -(-count // columns), columns, size, title=f"{title}. Bands: 90%, of the solution"
    ) as grid:
        for panel, (name, shown) in zip(grid.flat, panels):
            for k in shown:
                _curve(
                    panel,
                    problem,
                    comparison,
                    name,
                    k,
                    _colour(k, len(runs)) if len(shown) > 1 else COLOURS[0],
                )
            label = (
                f"run {comparison.pairs[shown[0]].label or shown[0] + 1}" if len(shown) < len(runs) else ""
            )
            panel.set_title(literal(label, 30))
            label_axes(
                panel, _legend(comparison, shown), time, name, ", hidden" if name in problem.hidden else ""
            )
        for panel, name in zip(grid.flat[len(panels) :], problem.measured):
            for k, residuals in enumerate(comparison.residuals(name)):
                colour = _colour(k, len(comparison.pairs))
                panel.plot(residuals.points.columns[0], residuals.values, ".", color=colour)
            panel.axhline(0, color="0.7", linewidth=0.8)
            label_axes(panel, _legend(comparison, runs), time, name, ": data − fit")
        for panel in grid.flat[count:]:
            panel.set_visible(False)


def _legend(comparison: Comparison, runs: Sequence[int]) -> Legend:
    """Runs that share a panel are shown in the time since their starts, and not by date."""
    legend = comparison.pairs[runs[0]].legend
    return legend if len(runs) == 1 else Legend(legend.units)


def _colour(run: int, count: int) -> ColorType:
    return colormaps["viridis"](0.9 * run / count) if count > 1 else "0.35"


def _curve(
    panel: Axes, problem: Problem, comparison: Comparison, name: str, run: int, colour: ColorType
) -> None:
    path, pair = comparison.forecasts.paths[run], comparison.pairs[run]
    values, reach = path.values[name], BAND * path.deviations[name]
    # A band that the data leaves open must not flatten the curve.
    reach = np.minimum(reach, np.ptp(values) or np.inf)
    panel.fill_between(path.times, values - reach, values + reach, color=colour, alpha=0.2, linewidth=0)
    panel.plot(path.times, values, color=colour, linewidth=1.2)
    if name in problem.measured:
        readings = pair.fields[name].entries
        t, seen = pair.fields[name].points.columns[0][readings.places], readings.values
        outliers, bars = comparison.outliers(run, name)[readings.places], None
        if name in problem.error_bars:
            bars = pair.fields[problem.error_bars[name]].entries.values[~outliers]
        dots = "0.25" if colour == COLOURS[0] else colour
        panel.errorbar(t[~outliers], seen[~outliers], bars, fmt=".", color=dots, markersize=4, elinewidth=0.7)
        if outliers.any():
            panel.plot(t[outliers], seen[outliers], "x", color=COLOURS[1], label="set aside")
            panel.legend()
