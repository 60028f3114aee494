"""The training data, the fit and the residuals. A record has its inputs and its free runs too."""

from pathlib import Path

import numpy as np

from kpde.numerics.linalg import spaced
from kpde.pairs.data import Samples
from kpde.problem import Problem
from kpde.report.drawing import (
    COMPACT,
    FieldLayout,
    draw_field,
    draw_input,
    outline,
    outline_across_gaps,
    span,
)
from kpde.report.labels import label_axes
from kpde.report.paths_figure import draw_paths
from kpde.report.scores import BAND
from kpde.report.style import COLOURS, ERROR_MAP, FIELD_MAP, fast_figure
from kpde.report.traces_figure import Traces, draw_traces, has_few_sensors
from kpde.trust.innovations import InnovationTest
from kpde.trust.misfit import Comparison, Forecasts
from kpde.trust.verdict import Verdict

_MOST_FIELDS = 4
_MOST_INPUTS = 6
_DENSE = 1000


def draw_fit(path: Path, problem: Problem, comparison: Comparison, verdict: Verdict) -> None:
    """Show the fields that fit worst, on the pair that fits worst."""
    names = [name for name in problem.measured if problem.fields[name]]
    worst = sorted(names, key=lambda name: -verdict.misfit[name])[:_MOST_FIELDS]
    names = [name for name in names if name in worst]
    if not names or not comparison.values:
        return
    which = int(np.argmax([_mean_square(residual.values) for residual in comparison.residuals(worst[0])]))
    title = f"Verdict: {verdict.grade}"
    if verdict.causes:
        title += f" ({', '.join(verdict.causes).replace('_', ' ')})"
    driven = any(axes for name, axes in problem.forcing.items() if name not in problem.doses)
    if comparison.forecasts.paths and (len(comparison.pairs) > 1 or not driven):
        draw_paths(path, problem, comparison, title)
        return
    if len(comparison.pairs) > 1:
        title += f". Training run {which + 1}, the worst of {len(comparison.values)} compared"
    pair, time = comparison.pairs[which], problem.time
    layouts = {name: FieldLayout(name, axes, time, pair.legend) for name, axes in problem.fields.items()}
    in_time = [name for name, axes in problem.forcing.items() if axes == (time,)][:_MOST_INPUTS]
    inputs = [(layouts[name], pair.fields[name]) for name in in_time]
    if all(has_few_sensors(layouts[name], pair.fields[name]) for name in names):
        draw_traces(path, [_traces(layouts[name], comparison, which) for name in names], inputs, title)
        return

    on_lines = len(problem.axes) == 1
    columns, size = (2, (5.4, 2.6)) if on_lines else (3, (4.3, 3.2))
    with fast_figure(path, len(names) + -(-len(inputs) // columns), columns, size, title=title) as panels:
        for row, name in zip(panels, names):
            if on_lines:
                _record(row, layouts[name], comparison, which, verdict, problem.is_initial_value)
            else:
                fit = comparison.values[which][name]
                _maps(row, layouts[name], pair.fields[name], fit, comparison.outliers(which, name))
        for panel, (layout, samples) in zip(panels[len(names) :].flat, inputs):
            draw_input(panel, layout, samples)
        for panel in panels.flat:
            panel.set_visible(panel.has_data())


def _traces(layout: FieldLayout, comparison: Comparison, pair: int) -> Traces:
    name, held_out = layout.name, comparison.forecasts.held_out
    forecast = held_out[pair].get(name) if held_out else None
    return Traces(
        layout, comparison.readings(name)[pair], comparison.values[pair][name], "fit", None, forecast
    )


def _record(
    row: np.ndarray, layout: FieldLayout, comparison: Comparison, pair: int, verdict: Verdict, evolves: bool
) -> None:
    """A field on one axis, and its residuals."""
    name = layout.name
    seen, fit = comparison.pairs[pair].fields[name], comparison.values[pair][name]
    noise = verdict.noise[name] * verdict.spread[name]
    innovations = comparison.forecasts.innovations.get(name)
    _lines(row, seen, fit, comparison.outliers(pair, name), noise, innovations)
    if evolves:
        error = np.hypot(noise, verdict.model_error.get(name, 0.0) * verdict.spread[name])
        _free_runs(row, seen, comparison.forecasts, pair, name, None if "budget" in verdict.causes else error)
    row[0].legend(ncols=5, **COMPACT)
    label_axes(row[0], layout.legend, layout.axes[0], name)
    label_axes(
        row[1], layout.legend, layout.axes[0], name, ": one-step error" if innovations else ": data − fit"
    )


def _mean_square(values: np.ndarray) -> float:
    return float(np.nansum(values**2) / max(np.isfinite(values).sum(), 1))


def _dots(values: np.ndarray) -> np.ndarray:
    """An even sample of the known values, which keeps their scatter, and the farthest of the rest."""
    known = np.flatnonzero(np.isfinite(values))
    farthest = np.argsort(-abs(values[known] - values[known].sum() / max(len(known), 1)))[: _DENSE // 10]
    return known[np.union1d(spaced(len(known), 5 * _DENSE), farthest)]


def _lines(
    row: np.ndarray,
    seen: Samples,
    fit: np.ndarray,
    outliers: np.ndarray,
    noise: float,
    innovations: InnovationTest | None,
) -> None:
    """With `innovations`, the fit is the forecast one reading ahead."""
    label = "one step ahead" if innovations else "fit"
    x, kept = seen.points.columns[0], np.where(outliers, np.nan, seen.values)
    size = 4.0 if np.isfinite(kept).sum() < _DENSE else 1.0
    for panel, y in ((row[0], kept), (row[1], kept - fit)):
        shown = _dots(y)
        panel.plot(x[shown], y[shown], ".", color="0.35", markersize=size, label="data")
    shown = outline_across_gaps(fit, seen.values)
    row[0].plot(x[shown], fit[shown], color=COLOURS[0], linewidth=size / 3, label=label)
    # A runaway solve or a fill value must not flatten the data.
    low, high = span(kept)
    low, high = np.clip(span(kept, fit), 2 * low - high, 2 * high - low)
    margin = 0.06 * (high - low) or 0.06 * abs(high) or 1.0
    row[0].set_ylim(low - margin, high + margin)
    if outliers.any():
        at = np.clip(seen.values[outliers], low - margin, high + margin)
        row[0].plot(x[outliers], at, "x", color=COLOURS[1], clip_on=False, label="set aside")
    reach, shaded = (2 * innovations.size, "their RMS") if innovations else (2 * noise, "the noise")
    row[1].axhspan(-reach, reach, color=COLOURS[0], alpha=0.2, linewidth=0)
    row[1].set_title(f"shaded: twice {shaded}", loc="right", fontsize=9)


def _free_runs(
    row: np.ndarray, seen: Samples, forecasts: Forecasts, pair: int, name: str, error: float | None
) -> None:
    """The run from the start with its 90% band for a reading, and the forecasts of what was held out.

    There is no band if a reading's `error` is unknown.
    """
    panel, t = row[0], seen.points.columns[0]
    if (run := forecasts.opening) and not pair and name in run.values:
        shown = np.intersect1d(outline(run.values[name]), np.flatnonzero(np.isfinite(run.values[name])))
        values = run.values[name][shown]
        if error is not None:
            reach = BAND * np.hypot(run.deviations[name][shown], error)
            low, high = np.clip([values - reach, values + reach], *panel.get_ylim())
            panel.fill_between(
                t[shown], low, high, color=COLOURS[0], alpha=0.2, linewidth=0, label="free run, 90%"
            )
        panel.plot(t[shown], values, color=COLOURS[0], linewidth=0.7, linestyle=":")
    if forecasts.held_out and np.isfinite(values := forecasts.held_out[pair].get(name, np.nan * t)).any():
        shown = outline_across_gaps(values, seen.values)
        panel.plot(t[shown], values[shown], color=COLOURS[4], linewidth=1.0, linestyle="--", label="held out")
        errors = seen.values - values
        # A forecast that is lost must not flatten the fit's residuals.
        row[1].plot(t[shown], errors[shown], color=COLOURS[4], linewidth=0.7, linestyle="--", scaley=False)


def _maps(row: np.ndarray, layout: FieldLayout, seen: Samples, fit: np.ndarray, outliers: np.ndarray) -> None:
    kept = np.where(outliers, np.nan, seen.values)
    shared, largest = span(kept), span(abs(kept - fit))[1]
    marked = outliers.any() and len(layout.axes) == 2
    maps = (
        ("data (× set aside)" if marked else "data", kept, shared, FIELD_MAP),
        ("fit", fit, shared, FIELD_MAP),
        ("data − fit", kept - fit, (-largest, largest), ERROR_MAP),
    )
    for panel, (title, values, limits, colours) in zip(row, maps):
        draw_field(panel, layout, Samples(seen.points, values), title, limits, colours)
    if marked:
        places = seen.points.array[outliers][:, layout.order]
        row[0].plot(*places.T, "x", color=COLOURS[1], markersize=4, scalex=False, scaley=False)
