"""A time limit that long loops look at, wherever they are called from."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf

BUDGETS = (1e-3, 1e9)
"""The least and the most seconds that a user may give."""
_deadline: ContextVar[float] = ContextVar("deadline", default=inf)


_in_batch: ContextVar[bool] = ContextVar("in_batch", default=False)


class OutOfTime(Exception):
    """Raised by `checkpoint`, for whoever set the limit to catch."""


@contextmanager
def until(deadline: float) -> Iterator[None]:
    """Within this block, `checkpoint` raises once `time.monotonic()` has passed the deadline."""
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


@contextmanager
def in_batch() -> Iterator[None]:
    """Within this block Ctrl-C is meant for a whole batch of fits, and none of them may take it for
    itself."""
    token = _in_batch.set(True)
    try:
        yield
    finally:
        _in_batch.reset(token)


def early_stops() -> tuple[type[BaseException], ...]:
    """The exceptions at which a fit returns its best model so far."""
    return (OutOfTime,) if _in_batch.get() else (OutOfTime, KeyboardInterrupt)


def checkpoint() -> None:
    if time.monotonic() > _deadline.get():
        raise OutOfTime
