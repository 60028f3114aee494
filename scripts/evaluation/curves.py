"""Figures of error against the number of pairs, and against noise."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from kpde.report.style import figure
from scripts.evaluation.protocol import (
    AUTO,
    BASELINES,
    NAMES,
    NETWORKS,
    NOISE,
    PAPER_ARD,
    PAPER_EQUATIONS,
    Case,
    Job,
    Method,
)
from scripts.evaluation.results import FigurePlan, Results

_METHODS = (AUTO, PAPER_ARD, *BASELINES)


def plans() -> dict[str, FigurePlan]:
    noisy = lambda pde, noise: Case(pde, noise=noise)  # noqa: E731
    return {
        "pairs": _errors("training pairs", Case, (3, 5, 10, 20, 40), (3, 10, 20)),
        "noise": _errors(
            "noise in 20 training pairs", noisy, (0.0, 0.001, 0.01, NOISE, 0.3), (0.0, 0.01, NOISE)
        ),
    }


def _errors(
    label: str, case_of: Callable[..., Case], values: Sequence[float], for_networks: Sequence[float]
) -> FigurePlan:
    """The networks are slow to train, and run at fewer of the values."""
    lines = {
        (pde, method): {
            x: Job(method.overrides, case_of(pde, x))
            for x in (for_networks if method in NETWORKS else values)
        }
        for pde in PAPER_EQUATIONS
        for method in _METHODS
    }

    def draw(results: Results, path: Path) -> None:
        with figure(path, 1, len(PAPER_EQUATIONS), (3.7, 4.2), share_y=True) as panels:
            for panel, pde in zip(panels.flat, PAPER_EQUATIONS):
                failed = 0
                for method in _METHODS:
                    pools = {x: results.pooled([job]) for x, job in lines[pde, method].items()}
                    draw_line(panel, method, {x: pool.error[0] for x, pool in pools.items()})
                    failed += sum(pool.failed_jobs for pool in pools.values())
                    for x, pool in pools.items():
                        if pool.total("failed_solves"):
                            ring = {"markersize": 13, "fillstyle": "none", "label": "some solves failed"}
                            panel.plot(x, pool.error[0], "o", color="#666666", **ring)
                if values[0]:
                    panel.set_xscale("log")
                else:
                    panel.set_xscale("symlog", linthresh=values[1])
                panel.set_xticks(values, [f"{x:g}" for x in values])
                panel.set_xticks([], minor=True)
                panel.set(
                    title=NAMES[pde] + f" (failed jobs: {failed})" * bool(failed), xlabel=label, yscale="log"
                )
            panels[0, 0].set_ylabel("mean relative L2 error, one seed")
            legend(panels)

    return FigurePlan([job for line in lines.values() for job in line.values()], draw)


def draw_line(panel: Axes, method: Method, errors: dict[float, float]) -> None:
    panel.plot(
        list(errors),
        list(errors.values()),
        "--" if method.is_baseline else "-",
        color=method.colour,
        marker=method.marker,
        markersize=8 if method == AUTO else 5,
        linewidth=1.3,
        label=method.label,
    )


def legend(panels: np.ndarray) -> None:
    """One legend under all the panels."""
    entries = {
        label: handle for panel in panels.flat for handle, label in zip(*panel.get_legend_handles_labels())
    }
    title = "† is not in the paper" if any("†" in label for label in entries) else None
    panels.flat[0].figure.legend(entries.values(), entries, loc="outside lower center", ncols=6, title=title)
