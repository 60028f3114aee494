"""The one function of the simulator that Python calls."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from kpde.simulation.compiled.caching import Compiled
from kpde.simulation.compiled.integrator import integrate
from kpde.simulation.compiled.options import by_reference
from kpde.simulation.layout import Control, Tables, Tape, Workspace


def _closure(digest: str) -> Callable[..., None]:
    def _lanes(
        tape: Tape,
        tables: Tables,
        control: Control,
        work: Workspace,
        which: np.ndarray,
        runs: np.ndarray,
        parameters: np.ndarray,
        out: np.ndarray,
        reports: np.ndarray,
    ) -> None:
        _ = digest
        given = by_reference(tape), by_reference(tables), by_reference(control), by_reference(work)
        for lane in which:
            report = integrate(*given, runs[lane], parameters[lane], out[lane])
            reports[lane, 0], reports[lane, 1], reports[lane, 2] = report

    return _lanes


_FOLDER = Path(__file__).parent
solve_lanes = Compiled(
    _closure,
    [*sorted(_FOLDER.glob("*.py")), _FOLDER.parent / "layout.py"],
    "kpde is compiling its simulator for this machine, which takes up to half a minute.",
)
