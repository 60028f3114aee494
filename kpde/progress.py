"""Progress, which appears on a terminal or in a notebook once work has taken a second."""

import sys
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def progress(items: Iterable[T], label: str) -> Iterable[T]:
    return tqdm(items, desc=label, delay=1, leave=False, disable=None)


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
        self._stage, self._law = "", ""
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
        if not self._bar.disable:
            self._law = law()
            self._show()

    def _show(self) -> None:
        self._bar.set_description_str(
            f"{self._stage}: {self._law}" if self._law else self._stage, refresh=False
        )
        self._bar.update(0)

    def close(self) -> None:
        self._bar.close()
