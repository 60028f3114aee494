"""The table and the figure of predictions' errors against their times."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from kpde.report.style import COLOURS, figure
from kpde.report.table import Sheet, scientific
from scripts.benchmarks.predictions import TASKS, Timing
from scripts.evaluation.protocol import OPERATORS

_MARKERS = {"kpde": "o-", "kpde with its band": "D", "FNO": "s"}


def matched(timings: Sequence[Timing]) -> tuple[Timing | None, Timing]:
    """kpde's quickest setting that is as accurate as the best FNO, if there is one, and that FNO."""
    network = min((t for t in timings if t.method == "FNO"), key=lambda timing: timing.error)
    good = [t for t in timings if t.method != "FNO" and t.error <= network.error and not t.failed_solves]
    return min(good, key=lambda timing: timing.seconds, default=None), network


def tabulate(found: Mapping[str, Sequence[Timing]], failures: Sequence[str]) -> Sheet:
    rows = []
    for pde, timings in found.items():
        quickest, network = matched(timings)
        cells = ["none is as accurate", "–", "–"]
        if quickest:
            cells = [quickest.setting, scientific(quickest.error), _milliseconds(quickest)]
        ratio = f"{quickest.seconds / network.seconds:.2f}" if quickest else "–"
        rows.append(
            [
                OPERATORS[pde],
                str(TASKS[pde][0]),
                *cells,
                scientific(network.error),
                _milliseconds(network),
                ratio,
            ]
        )
    header = [
        "Task",
        "Batch",
        "kpde's solver",
        "Its error",
        "Its time (ms)",
        "FNO's error",
        "Its time (ms)",
        "Ratio of times",
    ]
    note = (
        "Processor time of one prediction, on one core. kpde has learned from one pair, and solves without "
        "its band. Of the settings in the figure, it has the quickest that is as accurate on this batch as "
        "the best FNO is in the table of the operator tasks. The FNO computes in single precision, and kpde "
        "in double."
    )
    data = [{"pde": pde} | asdict(timing) for pde, timings in found.items() for timing in timings]
    return Sheet(header, rows, data, [note, *failures])


def _milliseconds(timing: Timing) -> str:
    return f"{1e3 * timing.seconds:.3g}"


def draw(found: Mapping[str, Sequence[Timing]], path: Path) -> None:
    with figure(path, 1, len(found), (3.7, 3.6)) as panels:
        for panel, (pde, timings) in zip(panels.flat, found.items()):
            for (method, marker), colour in zip(_MARKERS.items(), COLOURS):
                points = [timing for timing in timings if timing.method == method]
                times, errors = [1e3 * t.seconds for t in points], [t.error for t in points]
                panel.plot(times, errors, marker, color=colour, label=method)
                for timing in points if method == "FNO" else ():
                    place = 1e3 * timing.seconds, timing.error
                    panel.annotate(timing.setting, place, (6, -2), textcoords="offset points", fontsize=7)
            panel.set(title=OPERATORS[pde], xlabel="one prediction (ms)", xscale="log", yscale="log")
            panel.tick_params("x", which="minor", labelbottom=False)
            panel.margins(0.15)
        panels[0, 0].set_ylabel("mean relative L2 error")
        panels[0, 0].figure.legend(
            *panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3
        )
