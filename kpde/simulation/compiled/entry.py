"""The one compiled function that Python calls. It is compiled once, and numba then keeps it on disk."""

import hashlib
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event

from kpde.simulation.compiled.integrator import integrate
from kpde.simulation.compiled.options import by_reference, entry_point
from kpde.simulation.layout import Control, Tables, Tape, Workspace

_MESSAGE = "kpde is compiling its simulator for this machine, which takes up to half a minute."
_ONCE = "That happens only once."
_UNCACHED = "Set NUMBA_CACHE_DIR to a folder that can be written to, and that happens only once."
_lock = threading.Lock()
_loaded: list[Callable[..., None]] = []


def solve_lanes(*arguments: Any) -> None:
    """The arguments are those of `_lanes`. Their types are the same in every call, and are not checked
    again, since that would take longer than a small solve."""
    with _lock:
        if not _loaded:
            _loaded.append(_compiled(tuple(map(numba.typeof, arguments))))
    _loaded[0](*arguments)


def _compiled(signature: tuple) -> Callable[..., None]:
    # numba watches only this file for changes, but it also keys its cache by what a function closes over.
    folder = Path(__file__).parent
    sources = (path.read_bytes() for path in (*sorted(folder.glob("*.py")), folder.parent / "layout.py"))
    digest = hashlib.sha256(b"".join(sources)).hexdigest()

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

    try:
        with event.install_listener("numba:compile", _Announcer(f"{_MESSAGE} {_ONCE}")):
            return entry_point(cache=True)(_lanes).compile(signature)
    except (RuntimeError, OSError):  # Neither the installation nor the user's cache can be written to.
        with event.install_listener("numba:compile", _Announcer(f"{_MESSAGE} {_UNCACHED}")):
            return entry_point()(_lanes).compile(signature)


class _Announcer(event.Listener):
    """Speaks only if there is something to compile."""

    def __init__(self, text: str) -> None:
        self._text = text

    def on_start(self, _: Any) -> None:
        if self._text:
            print(self._text, file=sys.stderr, flush=True)
        self._text = ""

    def on_end(self, _: Any) -> None:
        pass
