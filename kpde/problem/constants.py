"""What a problem file says of each named constant, and of each field's noise."""

import re

import numpy as np

from kpde.errors import InputError, suggest
from kpde.problem.document import Entry
from kpde.problem.relations import constant
from kpde.problem.structure import DATA, NOISES, PROCESS_NOISES, Problem, Range

_KEYS = ("guess", "min", "max", "per_run", "value")
_PER_RUN = {"true": "free", "pooled": "pooled", "false": None}


def known_of(name: str, entry: Entry, problem: Problem) -> Range:
    with entry.blamed():
        if field := _differentiated(name, problem):
            raise InputError(f"'{name}' is a derivative of {field}. Give the constant another name.")
        if entry.is_text:
            return Range(_number(entry))
        if entry.is_mapping:
            return _from_mapping(name, entry)
        if len(entry.items()) != 2:
            raise InputError(
                "a constant is null, a first guess, [low, high], or a mapping such as {guess: 1, min: 0}. "
                "Use a point in decimals."
            )
        low, high = map(_bound, entry.items(), (-np.inf, np.inf))
        return _checked(name, Range(None, low, high))


def _from_mapping(name: str, entry: Entry) -> Range:
    given = {}
    for key, (label, value) in entry.mapping("{guess: 1, min: 0}").items():
        if key not in _KEYS:
            raise label.error(f"{name} has the unknown key '{key}'. {suggest(key, _KEYS)}")
        given[key] = value
    if "value" in given:
        if len(given) > 1 or (known := _number(given["value"])) is None:
            raise InputError(
                f"a known constant has a number and nothing else, as in {name}: {{value: 9.81}}."
            )
        return Range(known, known, known)
    per_run = given["per_run"].text().lower() if "per_run" in given else "false"
    if per_run not in _PER_RUN:
        raise InputError(f"per_run of {name} is '{per_run}'. Write true, pooled or false.")
    ends = (
        _bound(given[key], end) if key in given else end for key, end in (("min", -np.inf), ("max", np.inf))
    )
    guess = _number(given["guess"]) if "guess" in given else None
    return _checked(name, Range(guess, next(ends), next(ends), _PER_RUN[per_run]))


def _checked(name: str, known: Range) -> Range:
    if known.low == known.high:
        raise InputError(f"the range of {name} is one point. Write a known number as {name}: {{value: 1}}.")
    if not known.low < known.high:
        raise InputError(f"the range [{known.low:g}, {known.high:g}] is empty. Put the lower end first.")
    if known.guess is not None and not known.low <= known.guess <= known.high:
        raise InputError(f"the guess {known.guess:g} of {name} is outside its bounds. Correct one of them.")
    if known.per_run and known.low == known.guess == 0:
        raise InputError(
            f"{name} differs by a factor between runs, so it cannot start at 0. Give another guess."
        )
    return known


def _number(entry: Entry) -> float | None:
    return None if entry.is_empty or entry.text() == "None" else constant(entry.text())


def _differentiated(name: str, problem: Problem) -> str | None:
    """The field of which `name` spells a derivative, if there is one."""
    try:
        return problem.slot(name).field
    except InputError:
        return None


def _bound(end: Entry, absent: float) -> float:
    """A number, or no bound: null, or infinity as YAML, JSON and Python spell it."""
    if end.is_empty or end.text() == "None":
        return absent
    if infinite := re.fullmatch(r"([-+−]?)\s*(\.?inf|infinity|∞)", end.text(), re.IGNORECASE):
        return np.inf if infinite[1] in "+" else -np.inf
    return constant(end.text())


def stated_noise(section: Entry, problem: Problem) -> dict[str, str | float]:
    found: dict[str, str | float] = {}
    for name, (key, value) in section.mapping("{u: constant}").items():
        if name not in problem.measured:
            raise key.error(f"'{name}' is no measured field. {suggest(name, problem.measured)}")
        if value.text() == DATA and f"{name}_std" in problem.fields:
            raise key.error(f"{name}_std is a field, and cannot hold the error bars of {name}. Rename it.")
        found[name] = _kind_or_size(value, f"the noise of {name}", NOISES)
    return found


def stated_process_noise(section: Entry, problem: Problem) -> dict[str, str | float]:
    """The problem must have its equations and conditions."""
    found: dict[str, str | float] = {}
    for name, (key, value) in section.mapping("{u: constant}").items():
        if reason := problem.why_no_process_noise:
            raise key.error(f"this problem can have no process noise, since {reason}. Remove the key.")
        if name not in problem.solution:
            raise key.error(f"'{name}' is no solution field. {suggest(name, problem.solution)}")
        if problem.orders[name] == (0,):
            raise key.error(
                f"{name} has no rate for noise to drive. Name a field that has one, or state its 'noise'."
            )
        found[name] = _kind_or_size(value, f"the process noise of {name}", PROCESS_NOISES)
    return found


def _kind_or_size(entry: Entry, what: str, kinds: tuple[str, ...]) -> str | float:
    if (text := entry.text()) in kinds:
        return text
    try:
        size = constant(text)
    except InputError:
        size = 0.0
    if size <= 0:
        raise entry.error(f"{what} is '{text}'. Write {', '.join(kinds)}, or a positive number.")
    return size
