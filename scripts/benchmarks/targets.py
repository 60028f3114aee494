"""The targets for kpde's cost beside plain solvers, and the table that sets the measurements against them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass

from kpde.report.table import Sheet


@dataclass(frozen=True)
class Target:
    """`value` should be at most `limit`. `parts` are the times whose ratio it is, if it is one."""

    name: str
    value: float
    limit: float
    parts: str = "–"

    @property
    def outcome(self) -> str:
        return "met" if self.value <= self.limit else "missed"


def flow_targets(seconds: Mapping[str, float], peak_gib: float) -> list[Target]:
    return [
        Target("Navier–Stokes fit: peak GiB", peak_gib, 2),
        _ratio("Navier–Stokes fit over one reference solve", seconds["fit"], seconds["reference"], 30),
    ]


def darcy_targets(seconds: Mapping[str, float], peak_gib: float) -> list[Target]:
    small, large = sorted({int(key.split()[1]) for key in seconds})
    return [
        *(
            _ratio(f"Darcy solve over spsolve, {n} × {n}", seconds[f"kpde {n}"], seconds[f"spsolve {n}"], 2)
            for n in (small, large)
        ),
        _ratio(
            "Darcy solve with ten times the cells", seconds[f"kpde {large}"], seconds[f"kpde {small}"], 15
        ),
    ]


def constants_targets(seconds: Mapping[str, float], peak_gib: float) -> list[Target]:
    names = (key.removeprefix("kpde ") for key in seconds if key.startswith("kpde "))
    return [
        _ratio(f"Three constants over SciPy, {name}", seconds[f"kpde {name}"], seconds[f"SciPy {name}"], 1)
        for name in names
    ]


def simulator_targets(seconds: Mapping[str, float], peak_gib: float) -> list[Target]:
    """No slower than solve_ivp, and within twice the time of each compiled peer that is installed."""
    found = []
    for key, other in seconds.items():
        solver, task = key.split(": ")
        if solver != "kpde":
            limit = 1 if solver == "solve_ivp" else 2
            found.append(_ratio(f"One solve over {solver}, {task}", seconds[f"kpde: {task}"], other, limit))
    return found


CASES: dict[str, tuple[str, Callable[[Mapping[str, float], float], list[Target]]]] = {
    "Navier-Stokes fit, side by side": ("flow", flow_targets),
    "Darcy with jumps, side by side": ("darcy", darcy_targets),
    "Three constants, side by side": ("constants", constants_targets),
    "One solve of an ODE, side by side": ("simulator", simulator_targets),
}
"""For each case, the argument of `side_by_side`, and what its seconds and peak memory are held to."""


def tabulate(targets: Sequence[Target], failures: Sequence[str]) -> Sheet:
    rows = [[t.name, t.parts, f"{t.value:.3g}", f"{t.limit:g}", t.outcome] for t in targets]
    note = (
        "Processor times in one process on one core. kpde's Darcy solve has the law learned from one pair, "
        "and includes assembly, its band and its checks. spsolve gets the assembled matrix, and keeps its "
        "default ordering. SciPy's constants come from least_squares with solve_ivp at a tolerance of 1e-8, "
        "and kpde's fit includes its global search, its held-out error and its verdict. For one solve, each "
        "solver has its best method and the loosest tolerance that is right to 1e-6, or 1e-4 in the "
        "sensitivities. Building the model is not timed. casadi and pydiffsol are timed where installed."
    )
    data = [asdict(target) | {"outcome": target.outcome} for target in targets]
    return Sheet(["Measurement", "Seconds", "Value", "Target", "Outcome"], rows, data, [note, *failures])


def _ratio(name: str, above: float, below: float, limit: float) -> Target:
    return Target(name, above / below, limit, f"{above:.3g} / {below:.3g}")
