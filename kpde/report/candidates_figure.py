"""The held-out error of the best law of each size."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.ticker import MaxNLocator

from kpde.report.style import COLOURS, figure


def draw_candidates(path: Path, sizes: Sequence[int], errors: Sequence[float], chosen: int) -> None:
    """`chosen` is the size of the model's own law."""
    with figure(path, 1, 1, (5.5, 3.8)) as panels:
        panel = panels[0, 0]
        panel.plot(sizes, errors, color=COLOURS[0], marker="o", label="best law of each size")
        of_chosen = [error for size, error in zip(sizes, errors) if size == chosen]
        ring = {"marker": "o", "markersize": 14, "fillstyle": "none", "linestyle": "", "markeredgewidth": 2}
        panel.plot([chosen] * len(of_chosen), of_chosen, color=COLOURS[1], label="chosen", **ring)
        if 0 < 10 * min(errors) < max(errors):
            panel.set_yscale("log")
        else:
            panel.set_ylim(0, 1.1 * max(errors) or 1)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.set_xlabel("size: terms and constants")
        panel.set_ylabel("relative error of free runs on held-out data")
        panel.legend()
