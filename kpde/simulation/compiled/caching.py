"""A function that Python calls is compiled once, and numba then keeps it on disk."""

import hashlib
import sys
import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from kpde.simulation.compiled.options import entry_point

_ONCE = "That happens only once."
_UNCACHED = "Set NUMBA_CACHE_DIR to a folder that can be written to, and that happens only once."


class Compiled:
    """The types of its arguments are the same in every call. They are not checked again, since that would
    take longer than a small solve.

    numba watches only the function's own file for changes, but it also keys its cache by what the function
    closes over. So `closure` is given a digest of all `sources`, and returns a function that refers to it.
    """

    def __init__(self, closure: Callable[[str], Callable], sources: Iterable[Path], message: str) -> None:
        self._closure, self._sources, self._message = closure, list(sources), message
        self._lock = threading.Lock()
        self._function: Callable[..., None] | None = None

    def __call__(self, *arguments: Any) -> None:
        with self._lock:
            if self._function is None:
                self._function = self._compiled(tuple(map(numba.typeof, arguments)))
        self._function(*arguments)

    def _compiled(self, signature: tuple) -> Callable[..., None]:
        digest = hashlib.sha256(b"".join(path.read_bytes() for path in self._sources)).hexdigest()
        function = self._closure(digest)
        try:
            with event.install_listener("numba:compile", _Announcer(f"{self._message} {_ONCE}")):
                return entry_point(cache=True)(function).compile(signature)
        except (RuntimeError, OSError):  # Neither the installation nor the user's cache can be written to.
            with event.install_listener("numba:compile", _Announcer(f"{self._message} {_UNCACHED}")):
                return entry_point()(function).compile(signature)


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
