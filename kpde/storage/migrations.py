"""From each older format of model.npz to the next. A file itself is never rewritten."""

from collections.abc import Callable
from typing import Any

import numpy as np

Header = dict[str, Any]
Stored = tuple[Header, dict[str, np.ndarray]]


def _from_1(header: Header, arrays: dict[str, np.ndarray]) -> Stored:
    """Format 1 kept no other laws, noise, verdict or notes."""
    return header | {"rivals": [], "noise": {}, "verdict": None, "notes": []}, arrays


def _from_2(header: Header, arrays: dict[str, np.ndarray]) -> Stored:
    """Format 2 had another name for the alternatives and no candidates.

    Its held-out error set the tolerance.
    """
    new = {"alternatives": header["rivals"], "candidates": [], "accuracy": header["held_out_error"]}
    return header | new, {name.replace("rival_", "alternative_"): array for name, array in arrays.items()}


def _from_3(header: Header, arrays: dict[str, np.ndarray]) -> Stored:
    """Format 3 had no constants by run, and no likelihood."""
    return header | {"by_run": {}, "runs": [], "likelihood": None}, arrays


def _from_4(header: Header, arrays: dict[str, np.ndarray]) -> Stored:
    """Format 4 had no process noise, and no noise of counts."""
    noise = {name: entry | {"counting": 0.0} for name, entry in header["noise"].items()}
    return header | {"noise": noise}, arrays


def _from_5(header: Header, arrays: dict[str, np.ndarray]) -> Stored:
    """Format 5 had no prior for hidden starts, no means, and no candidates with a problem of their own."""
    return header | {"starts": {}, "means": {}, "models": []}, arrays


_STEPS: dict[int, Callable[[Header, dict[str, np.ndarray]], Stored]] = {
    1: _from_1,
    2: _from_2,
    3: _from_3,
    4: _from_4,
    5: _from_5,
}
FORMAT_VERSION = len(_STEPS) + 1


def migrated(header: Header, arrays: dict[str, np.ndarray], version: int) -> Stored:
    """The content of a file of this version, as the present format would have it."""
    for older in range(version, FORMAT_VERSION):
        header, arrays = _STEPS[older](header, arrays)
    return header, arrays
