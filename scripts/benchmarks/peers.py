"""The table of kpde's times beside those of plain solvers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from kpde.report.table import Sheet


@dataclass(frozen=True)
class Comparison:
    """The seconds that kpde takes for a task, and those of each peer."""

    task: str
    seconds: float
    peers: Mapping[str, float]


def flow(seconds: Mapping[str, float]) -> list[Comparison]:
    return [Comparison("Fit Navier–Stokes", seconds["fit"], {"one reference solve": seconds["reference"]})]


def darcy(seconds: Mapping[str, float]) -> list[Comparison]:
    sizes = sorted({int(key.split()[1]) for key in seconds})
    return [
        Comparison(f"Solve Darcy, {n} × {n}", seconds[f"kpde {n}"], {"spsolve": seconds[f"spsolve {n}"]})
        for n in sizes
    ]


def constants(seconds: Mapping[str, float]) -> list[Comparison]:
    names = (key.removeprefix("kpde ") for key in seconds if key.startswith("kpde "))
    return [
        Comparison(f"Fit {name}", seconds[f"kpde {name}"], {"least_squares": seconds[f"SciPy {name}"]})
        for name in names
    ]


def simulator(seconds: Mapping[str, float]) -> list[Comparison]:
    by_task: dict[str, dict[str, float]] = {}
    for key, taken in seconds.items():
        solver, task = key.split(": ")
        by_task.setdefault(task, {})[solver] = taken
    return [Comparison(f"Solve {task}", times.pop("kpde"), times) for task, times in by_task.items()]


CASES: dict[str, tuple[str, Callable[[Mapping[str, float]], list[Comparison]]]] = {
    "Navier-Stokes fit, side by side": ("flow", flow),
    "Darcy with jumps, side by side": ("darcy", darcy),
    "Three constants, side by side": ("constants", constants),
    "One solve of an ODE, side by side": ("simulator", simulator),
}
"""For each case, the argument of `side_by_side`, and how its seconds are read."""


def tabulate(comparisons: Sequence[Comparison], failures: Sequence[str]) -> Sheet:
    rows = [
        [
            row.task,
            f"{row.seconds:.2g}",
            ", ".join(f"{peer}: {row.seconds / taken:.2g}" for peer, taken in row.peers.items()),
        ]
        for row in comparisons
    ]
    data = [
        {"task": row.task, "seconds": row.seconds, "peer": peer, "peer_seconds": taken}
        for row in comparisons
        for peer, taken in row.peers.items()
    ]
    note = (
        "Processor times on one core. Below 1, kpde is quicker. Its Darcy solve includes assembly and the "
        "band, and its fits of three constants the global search and the verdict. Each solver of ODEs has "
        "its best method, and the loosest tolerance that is right to 1e-6, or 1e-4 in the sensitivities."
    )
    return Sheet(["Task", "kpde (s)", "kpde's time over that of"], rows, data, [note, *failures])
