"""Checks on the values of settings."""

from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from kpde.errors import InputError, suggest


def check_number(
    name: str, value: Any, low: float, high: float, whole: bool = False, several: bool = False
) -> None:
    """Accept None, a number from `low` to `high` or, if `several`, a list of such numbers."""
    listed = several and isinstance(value, Sequence | np.ndarray) and not isinstance(value, str)
    for item in [] if value is None else value if listed else [value]:
        if (
            isinstance(item, bool)
            or not isinstance(item, Integral if whole else Real)
            or not low <= float(item) <= high
        ):
            kind = "a whole number" if whole else "a number"
            raise InputError(f"{name} is {value!r}. Give {kind} from {low:g} to {high:g}.")


def plain_numbers(settings: Any) -> None:
    """Turn a frozen dataclass's arrays and NumPy numbers into lists and Python's own, which compare
    and save."""
    for name, value in vars(settings).items():
        if isinstance(value, np.ndarray | np.generic):
            object.__setattr__(settings, name, value.tolist())


def check_given(owner: str, **values: Any) -> None:
    """Refuse None for settings that have no automatic value."""
    for name, value in values.items():
        if value is None:
            raise InputError(f"{owner}.{name} is null. Give it a value, or leave it out.")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}. {suggest(str(value), choices)}")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{name} is {value!r}. Give true or false.")


def one_each(name: str, value: float | Sequence[float], labels: Collection[str]) -> np.ndarray:
    """A setting that is one number for all of `labels`, or one for each."""
    values = np.atleast_1d(value)
    if len(values) not in (1, len(labels)):
        raise InputError(
            f"{name} has {len(values)} values. Give one, or one for each of: {', '.join(labels)}."
        )
    return np.broadcast_to(values, len(labels))
