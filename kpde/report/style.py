"""What all figures share. They are made without pyplot, so they need no screen and keep no state."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator

from kpde.files import atomic

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vP*X"
FIELD_MAP, ERROR_MAP = "viridis", "RdBu_r"

_STYLE: dict[Any, Any] = {
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.use_mathtext": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "axes.titley": 1.0,
    "font.size": 9,
    "legend.frameon": False,
    "text.usetex": False,
}


Size = tuple[float, float]


@contextmanager
def figure(
    path: Path, rows: int, columns: int, panel: Size = (3.8, 3.0), share_y: bool = False
) -> Iterator[np.ndarray]:
    """Yield a (rows, columns) array of axes, each `panel` inches, and save their figure atomically."""
    with _canvas(path, (panel[0] * columns, panel[1] * rows)) as canvas:
        canvas.set_layout_engine("constrained")
        yield canvas.subplots(rows, columns, squeeze=False, sharey=share_y)


@contextmanager
def fast_figure(
    path: Path, rows: int, columns: int, panel: Size = (4.0, 3.2), left: float = 0.85, title: str = ""
) -> Iterator[np.ndarray]:
    """The same with fixed margins, in inches, which halves the time that every run spends on drawing."""
    right, bottom, top = 0.3, 0.5, 0.55
    width, height = panel[0] * columns, panel[1] * rows + 0.2 * bool(title)
    spacing = {
        "left": left / width,
        "right": 1 - right / width,
        "bottom": bottom / height,
        "top": (panel[1] * rows - top) / height,
        "wspace": (left + right) / (panel[0] - left - right),
        "hspace": (bottom + top) / (panel[1] - bottom - top),
    }
    with _canvas(path, (width, height)) as canvas:
        canvas.suptitle(title, y=1 - 0.05 / height, fontsize=10)
        yield canvas.subplots(rows, columns, squeeze=False, gridspec_kw=spacing)
        for axis in (axis for axes in canvas.axes for axis in (axes.xaxis, axes.yaxis)):
            if type(locator := axis.get_major_locator()) is AutoLocator:
                locator.set_params(nbins=5)  # Ticks are most of a figure's cost.


@contextmanager
def _canvas(path: Path, size: Size) -> Iterator[Figure]:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        canvas = Figure(size)
        yield canvas
        with atomic(path) as scratch:
            canvas.savefig(scratch, dpi=100)


def warm_up() -> None:
    """Load the renderer and the fonts, which the first figure would otherwise wait for."""
    with mpl.rc_context(_STYLE):
        canvas = Figure((1, 1))
        canvas.colorbar(canvas.subplots().pcolormesh(np.eye(2)))
        canvas.savefig(BytesIO())


def literal(text: str, width: int = 60) -> str:
    """A user's text, cut to `width`, with nothing that matplotlib would take for mathematics."""
    line = " ".join(text.split())
    return (line if len(line) <= width else line[: width - 1] + "…").replace("$", r"\$")
