"""Independent pieces of work on several cores. Where they are done changes no result."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Value = TypeVar("Value")

_WORTH_FORKING = 0.2
"""Seconds of work left. A fork and its first writes to memory cost about a tenth of that."""
_MOST_PROCESSES = 4


def cores() -> int:
    """Those that this process may fork for. Libraries with threads of their own make a fork unsafe.

    A process that is itself a worker, as in a sweep, leaves the other cores to its siblings.
    """
    threaded = not {"jax", "torch", "pyarrow"}.isdisjoint(sys.modules)
    worker = multiprocessing.parent_process() is not None
    return 1 if sys.platform != "linux" or threaded or worker else len(os.sched_getaffinity(0))


def threads() -> int:
    """The cores for compiled work, which needs no fork."""
    if multiprocessing.parent_process() is not None:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(work: Callable[[np.ndarray], None], count: int, worth: bool) -> None:
    """Calls `work`, which releases the GIL, on shares of range(count) if that is `worth` it.

    No thread outlives the call, so a later fork is safe.
    """
    workers = min(threads(), count) if worth else 1
    if workers == 1:
        return work(np.arange(count))
    # There are more shares than threads, since some take far longer than others.
    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(work, np.array_split(np.arange(count), min(count, 3 * workers))))


def parallel_map(
    function: Callable[[Item], Value], items: Sequence[Item], seconds: float = 0.0
) -> list[Value]:
    """[function(item) for item in items], for a function without side effects whose values can be pickled.

    `seconds` is what one item is expected to take. Without it, the first is timed.
    """
    values: dict[int, Value] = {}
    if items and not seconds:
        start = time.perf_counter()
        values[0] = function(items[0])
        seconds = time.perf_counter() - start
    left = range(len(values), len(items))
    shared = seconds * len(left) > _WORTH_FORKING
    count = min(cores(), _MOST_PROCESSES, len(left)) if shared else 1
    workers = []
    try:
        for k in range(1, count):
            ours, theirs = multiprocessing.Pipe(duplex=False)
            share = {place: items[place] for place in left[k::count]}
            process = multiprocessing.get_context("fork").Process(
                target=_work, args=(function, share, theirs), daemon=True
            )
            with theirs, suppress(OSError):
                process.start()
                workers.append((process, ours))
        values |= {place: function(items[place]) for place in left[::count]}
        for _, pipe in workers:
            with suppress(EOFError):
                values |= pipe.recv()
    finally:
        for process, pipe in workers:
            process.kill()
            process.join()
            pipe.close()
    # What a worker could not finish is done here, so that any error is raised as it would be without workers.
    return [values[place] if place in values else function(item) for place, item in enumerate(items)]


def _work(function: Callable[[Item], Value], items: dict[int, Item], pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(Exception):
        pipe.send({place: function(item) for place, item in items.items()})


def _end_with_parent() -> None:
    """A parent that is killed cannot stop its workers, which would work on and then wait at a full pipe."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
