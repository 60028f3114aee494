"""From each older format of model.npz to the next. A file itself is never rewritten."""

from collections.abc import Callable
from typing import Any

Header = dict[str, Any]


def _from_1(header: Header) -> Header:
    """Format 1 kept no rivals, noise, verdict or notes. Its arrays mean what they do now."""
    return header | {"rivals": [], "noise": {}, "verdict": None, "notes": []}


_STEPS: dict[int, Callable[[Header], Header]] = {1: _from_1}
FORMAT_VERSION = len(_STEPS) + 1


def migrated(header: Header, version: int) -> Header:
    """The header of a file of this version, as the present format would have it."""
    for older in range(version, FORMAT_VERSION):
        header = _STEPS[older](header)
    return header
