"""A time limit that long loops look at, wherever they are called from."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf

BUDGETS = (1e-3, 1e9)
"""The least and the most seconds that a user may give."""
_deadline: ContextVar[float] = ContextVar("deadline", default=inf)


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


def checkpoint() -> None:
    if time.monotonic() > _deadline.get():
        raise OutOfTime
