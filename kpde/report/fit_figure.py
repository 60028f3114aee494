"""The training data, the fit and the residuals. A record has its inputs and its free runs too."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kpde.numerics.linalg import spaced
from kpde.pairs.data import Pair, Samples
from kpde.problem import Problem
from kpde.report.paths_figure import draw_paths
from kpde.report.prediction_figure import draw_map, outline, span
from kpde.report.style import COLOURS, ERROR_MAP, FIELD_MAP, fast_figure, literal
from kpde.trust.innovations import InnovationTest
from kpde.trust.misfit import Comparison, Forecasts
from kpde.trust.verdict import Verdict

_MOST_FIELDS = 4
_DENSE = 1000
_COMPACT: dict[str, Any] = {
    "borderaxespad": 0,
    "columnspacing": 0.9,
    "handlelength": 1.5,
    "handletextpad": 0.4,
}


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
        title += f". Training pair {which + 1}, the worst of {len(comparison.values)} compared"
    on_lines = all(len(problem.fields[name]) == 1 for name in names)
    panel = (5.4, 2.6) if on_lines else (4.3, 3.2)
    inputs = [name for name, axes in problem.forcing.items() if axes and problem.is_initial_value][
        :_MOST_FIELDS
    ]
    with fast_figure(path, len(names) + bool(inputs), 2 if on_lines else 3, panel, title=title) as panels:
        if inputs:
            _inputs(panels[-1], problem, comparison.pairs[which], inputs)
        for row, name in zip(panels, names):
            labels = [literal(label) for label in (name, *problem.fields[name])]
            seen, outliers = comparison.pairs[which].fields[name], comparison.outliers(which, name)
            if len(labels) == 2:
                noise = verdict.noise[name] * verdict.spread[name]
                test = comparison.forecasts.innovations.get(name)
                _lines(row, labels, seen, comparison.values[which][name], outliers, noise, test)
                if problem.is_initial_value:
                    error = np.hypot(noise, verdict.model_error.get(name, 0.0) * verdict.spread[name])
                    known = "budget" not in verdict.causes
                    _free_runs(row, seen, comparison.forecasts, which, name, error if known else None)
                row[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=5, **_COMPACT)
                row[-1].set_visible(on_lines)
            else:
                _maps(row, labels, seen, comparison.values[which][name], outliers)


def _mean_square(values: np.ndarray) -> float:
    return float(np.nansum(values**2) / max(np.isfinite(values).sum(), 1))


def _dots(values: np.ndarray) -> np.ndarray:
    """An even sample of the known values, which keeps their scatter, and the farthest of the rest."""
    known = np.flatnonzero(np.isfinite(values))
    farthest = np.argsort(-abs(values[known] - values[known].sum() / max(len(known), 1)))[: _DENSE // 10]
    return known[np.union1d(spaced(len(known), 5 * _DENSE), farthest)]


def _lines(
    row: np.ndarray,
    labels: Sequence[str],
    seen: Samples,
    fit: np.ndarray,
    outliers: np.ndarray,
    noise: float,
    innovations: InnovationTest | None,
) -> None:
    """With `innovations`, the fit is the forecast one reading ahead."""
    label = "one step ahead" if innovations else "fit"
    x, kept = seen.points.columns[0], np.where(outliers, np.nan, seen.values)
    size = 4.0 if len(x) < _DENSE else 1.0
    for panel, y in ((row[0], kept), (row[1], kept - fit)):
        shown = _dots(y)
        panel.plot(x[shown], y[shown], ".", color="0.35", markersize=size, label="data")
        panel.set_xlabel(labels[1])
    shown = outline(fit)
    row[0].plot(x[shown], fit[shown], color=COLOURS[0], linewidth=size / 3, label=label)
    # A runaway solve or a fill value must not flatten the data.
    low, high = span(kept)
    low, high = np.clip(span(kept, fit), 2 * low - high, 2 * high - low)
    margin = 0.06 * (high - low) or 0.06 * abs(high) or 1.0
    row[0].set(ylabel=labels[0], ylim=(low - margin, high + margin))
    if outliers.any():
        at = np.clip(seen.values[outliers], low - margin, high + margin)
        row[0].plot(x[outliers], at, "x", color=COLOURS[1], clip_on=False, label="set aside")
    reach, shaded = (2 * innovations.size, "their RMS") if innovations else (2 * noise, "the noise")
    row[1].axhspan(-reach, reach, color=COLOURS[0], alpha=0.2, linewidth=0)
    row[1].set_ylabel(f"{labels[0]}: {'one-step error' if innovations else 'data − fit'}")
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
            reach = 1.645 * np.hypot(run.deviations[name][shown], error)
            low, high = np.clip([values - reach, values + reach], *panel.get_ylim())
            panel.fill_between(
                t[shown], low, high, color=COLOURS[0], alpha=0.2, linewidth=0, label="free run, 90%"
            )
        panel.plot(t[shown], values, color=COLOURS[0], linewidth=0.7, linestyle=":")
    if forecasts.held_out and np.isfinite(values := forecasts.held_out[pair].get(name, np.nan * t)).any():
        shown = outline(values)
        panel.plot(t[shown], values[shown], color=COLOURS[4], linewidth=1.0, linestyle="--", label="held out")
        errors = seen.values - values
        # A forecast that is lost must not flatten the fit's residuals.
        row[1].plot(t[shown], errors[shown], color=COLOURS[4], linewidth=0.7, linestyle="--", scaley=False)


def _inputs(row: np.ndarray, problem: Problem, pair: Pair, names: Sequence[str]) -> None:
    for name, colour in zip(names, ("0.2", *COLOURS[3:], *COLOURS)):
        samples = pair.fields[name]
        shown = outline(samples.values)
        row[0].plot(
            samples.points.columns[0][shown],
            samples.values[shown],
            color=colour,
            linewidth=0.8,
            label=literal(name),
        )
    row[0].set(xlabel=literal(next(iter(problem.axes))), ylabel="inputs")
    row[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=_MOST_FIELDS, **_COMPACT)
    row[1].set_visible(False)


def _maps(
    row: np.ndarray, labels: Sequence[str], seen: Samples, fit: np.ndarray, outliers: np.ndarray
) -> None:
    kept = np.where(outliers, np.nan, seen.values)
    shared, largest = span(kept), span(abs(kept - fit))[1]
    cut = "".join(
        f", {label} {'=' if seen.points.grid else '≈'} {np.sort(column)[len(column) // 2]:.3g}"
        for label, column in zip(labels[3:], seen.points.columns[2:])
    )
    maps = (
        ("data", kept, shared, FIELD_MAP),
        ("fit", fit, shared, FIELD_MAP),
        ("data − fit", kept - fit, (-largest, largest), ERROR_MAP),
    )
    for panel, (title, values, limits, colours) in zip(row, maps):
        panel.figure.colorbar(draw_map(panel, seen.points, values, limits, colours), ax=panel)
        panel.set_title(f"{labels[0]}: {title}{cut}", pad=14)
        panel.set(xlabel=labels[1], ylabel=labels[2])
    if outliers.any() and len(labels) == 3:
        row[0].plot(
            *seen.points.array[outliers].T, "x", color=COLOURS[1], markersize=4, scalex=False, scaley=False
        )
        row[0].set_title(f"{labels[0]}: data (× set aside)", pad=14)
