"""Pictures of a learned equation: coefficients that vary, slices of functions, and relevance."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.axes import Axes

from kpde.printing.curves import Curve
from kpde.report.scores import BAND
from kpde.report.style import COLOURS, FIELD_MAP, fast_figure, literal

_MOST_CURVES = 12
_LEAST_SPAN = 0.02  # Of a line's size, so that a constant looks like one.


def draw_curves(path: Path, curves: Sequence[Curve]) -> None:
    shown = curves[:_MOST_CURVES]
    columns = min(len(shown), 2 if len(shown) == 4 else 3)
    title = f"The first {len(shown)} of {len(curves)} functions" if len(shown) < len(curves) else ""
    with fast_figure(path, -(-len(shown) // columns), columns, title=title) as panels:
        for panel, curve in zip(panels.flat, shown):
            draw_curve(panel, curve)
        for panel in panels.flat[len(shown) :]:
            panel.set_visible(False)


def draw_curve(panel: Axes, curve: Curve) -> None:
    """A line with its 90% band, or a map."""
    if len(curve.grid) == 1:
        low, high = curve.values - BAND * curve.std, curve.values + BAND * curve.std
        panel.fill_between(curve.grid[0], low, high, color=COLOURS[0], alpha=0.25, linewidth=0)
        panel.plot(curve.grid[0], curve.values, color=COLOURS[0])
        middle = (low.min() + high.max()) / 2
        if high.max() - low.min() < _LEAST_SPAN * abs(middle):
            panel.set_ylim(middle - _LEAST_SPAN * abs(middle), middle + _LEAST_SPAN * abs(middle))
    else:
        mesh = panel.pcolormesh(*curve.grid, curve.values.T, shading="nearest", cmap=FIELD_MAP)
        panel.figure.colorbar(mesh, ax=panel)
        panel.set_ylabel(literal(curve.labels[1], 40))
    panel.set_title(literal(curve.title, 44), pad=14)
    panel.set_xlabel(literal(curve.labels[0], 40))


def draw_relevance(path: Path, relevance: Mapping[str, Mapping[str, float]]) -> None:
    with fast_figure(path, 1, len(relevance), (4.8, 3.2), left=1.7) as panels:
        for panel, (name, weights) in zip(panels.flat, relevance.items()):
            draw_weights(panel, weights)
            panel.set_title(f"Inputs of {literal(name, 30)}")


def draw_weights(panel: Axes, weights: Mapping[str, float]) -> None:
    places = range(len(weights))
    panel.barh(places, list(weights.values()), color=COLOURS[0])
    panel.set_yticks(places, [literal(argument, 24) for argument in weights])
    panel.invert_yaxis()
    panel.set_xlabel("relevance")
