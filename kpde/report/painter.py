"""Drawing figures on an idle core while a job goes on. matplotlib takes as long as a small fit."""

import multiprocessing
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from multiprocessing.connection import Connection
from pickle import PicklingError
from typing import Any, NamedTuple

from kpde.parallel import cores


class Order(NamedTuple):
    """A figure to draw: a function in a module of this package, which is imported late, and its arguments."""

    module: str
    function: str
    arguments: tuple[Any, ...]


class Painter:
    """Draws each figure at once. A figure is not worth a fit, so a failure only gives a warning."""

    def __init__(self) -> None:
        self._warnings: list[str] = []

    def draw(self, order: Order) -> None:
        self._warnings += _drawn(order)

    def finish(self) -> list[str]:
        """Wait for every figure, and return the warnings."""
        return self._warnings


class _Background(Painter):
    def __init__(self, pipe: Connection) -> None:
        super().__init__()
        self._pipe = pipe

    def draw(self, order: Order) -> None:
        try:
            self._pipe.send(order)
        except (OSError, PicklingError, AttributeError, TypeError):
            super().draw(order)

    def finish(self) -> list[str]:
        with suppress(OSError, EOFError):
            self._pipe.send(None)
            while (warnings := self._pipe.recv()) is not None:
                self._warnings += warnings
            return self._warnings
        return [*self._warnings, "Some figures may be missing, since the process that drew them was stopped."]


@contextmanager
def painting(spare_core: bool) -> Iterator[Painter]:
    """A painter that works in the background if the job may use a `spare_core` and forking is safe."""
    if not spare_core or cores() < 2:
        yield Painter()
        return
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=_serve, args=(theirs, ours))
    process.start()
    theirs.close()
    try:
        yield _Background(ours)
    finally:
        ours.close()
        process.join()


def _serve(pipe: Connection, other_end: Connection) -> None:
    """Load matplotlib while the job fits, then fork for each figure. It ends when the job's end closes."""
    other_end.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(Exception):  # Each figure reports it.
        import_module("kpde.report.style").warm_up()
    workers = []
    try:
        while (order := pipe.recv()) is not None:
            workers.append(multiprocessing.get_context("fork").Process(target=_work, args=(pipe, order)))
            workers[-1].start()
        for worker in workers:
            worker.join()
        if not any(worker.exitcode for worker in workers):
            pipe.send(None)
    except (EOFError, OSError):
        for worker in workers:
            worker.terminate()


def _work(pipe: Connection, order: Order) -> None:
    warnings = _drawn(order)
    with suppress(OSError):
        pipe.send(warnings)


def _drawn(order: Order) -> list[str]:
    try:
        getattr(import_module(f"kpde.report.{order.module}"), order.function)(*order.arguments)
    except Exception as error:
        return [f"A figure could not be drawn ({type(error).__name__}: {error})."[:500]]
    return []
