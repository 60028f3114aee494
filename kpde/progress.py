"""Progress on standard error: a live line on a terminal or in a notebook, and occasional lines in a pipe."""

import os
import sys
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cache
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")

_PAUSE = 15.0
"""Seconds between the lines in a pipe, and before the first."""


class _Lines:
    """When a line is due. One clock serves all the work of a call, whose parts follow each other at once."""

    def __init__(self) -> None:
        self._began = self._written = self._ended = -_PAUSE

    def begin(self) -> None:
        if (now := time.monotonic()) > self._ended + 1:
            self._began = self._written = now
        self._ended = float("inf")

    def end(self) -> None:
        self._ended = time.monotonic()

    def offer(self, text: Callable[[], str]) -> None:
        now = time.monotonic()
        if (
            now >= self._written + _PAUSE
            and not is_watched()
            and sys.stderr
            and not os.environ.get("TQDM_DISABLE")
        ):
            print(f"[{tqdm.format_interval(now - self._began)}] {text()}", file=sys.stderr, flush=True)
            self._written = now


_LINES = _Lines()


def progress(items: Collection[T], label: str) -> Iterator[T]:
    _LINES.begin()
    try:
        for done, item in enumerate(tqdm(items, desc=label, delay=1, leave=False, disable=None)):
            _LINES.offer(lambda done=done: f"{label}: {done} of {len(items)} are done")  # type: ignore[misc]
            yield item
    finally:
        _LINES.end()


def is_watched() -> bool:
    """Whether there is a terminal or a notebook to show progress on."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def announce_assumptions(source: str, assumptions: Sequence[str]) -> None:
    """Before a fit, so that nobody waits for that of a misread file."""
    if assumptions:
        print(f"Assumed of {source}:", *assumptions, sep="\n  ", file=sys.stderr, flush=True)


class StatusLine:
    """One line that says what a fit is doing, and what it has found so far."""

    def __init__(self) -> None:
        self._stage, self._law = "", lambda: ""
        _LINES.begin()
        self._bar = tqdm(
            bar_format="[{elapsed}] {desc}",
            delay=1,
            leave=False,
            mininterval=0,
            miniters=0,
            disable=not is_watched(),
        )

    def stage(self, text: str) -> None:
        self._stage = text
        self._show()

    def best(self, law: Callable[[], str]) -> None:
        """The text is made only if it will be seen."""
        self._law = cache(law)
        self._show()

    def _text(self) -> str:
        return f"{self._stage}: {law}" if (law := self._law()) else self._stage

    def _show(self) -> None:
        _LINES.offer(self._text)
        if not self._bar.disable:
            self._bar.set_description_str(self._text(), refresh=False)
            self._bar.update(0)

    def close(self) -> None:
        self._bar.close()
        _LINES.end()
