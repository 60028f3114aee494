"""Finding the problem's names among a file's variables or columns."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from kpde.errors import InputError, suggest
from kpde.pairs.options import Options
from kpde.problem import Problem

_COMPONENT = re.compile(r"(.+?)\[([\d:,\s]{1,40})\]")
_UNIT = re.compile(r"(?<=\S)\s*(\([^()]*\)|\[[^\[\]]*\])$")
_LISTED = 20


def plain(label: str) -> str:
    """A label without letter case, padding or a unit in brackets."""
    return _UNIT.sub("", label.strip(" \t\xa0\u200b\ufeff'\"")).casefold()


def match_names(wanted: Sequence[str], labels: Sequence[str], options: Options) -> dict[str, str]:
    """The file's label for each of the `wanted` names that it holds, followed by any `[component]`."""
    for name in options.names:
        if name not in wanted:
            raise InputError(
                f"{options.setting('names')} has '{name}', which is unknown. {suggest(name, wanted)}"
            )
    found = {}
    for name, target in options.names.items():
        if target is None:
            continue
        stem = target if target in labels else split_component(target)[0]
        if label := _label_for(stem, labels):
            found[name] = label + target.removeprefix(stem)
        elif not options.shared_names:
            raise InputError(
                f"there is no '{stem}', which {options.setting('names')} gives for '{name}'. "
                + suggest(stem, labels[:_LISTED])
            )
    rest = [name for name in wanted if name not in found and options.names.get(name, name) is not None]
    for name in rest:
        free = [
            label for label in labels if label not in found.values() and (label == name or label not in rest)
        ]
        if label := _label_for(name, free):
            found[name] = label
    return found


def _label_for(name: str, labels: Sequence[str]) -> str | None:
    """The label that is `name` exactly, or else loosely, or else as a member of a struct."""
    for matches in (
        [label for label in labels if label == name],
        [label for label in labels if plain(label) == plain(name)],
        [label for label in labels if label.endswith(f".{name}")],
        [label for label in labels if label.casefold().endswith(f".{name.casefold()}")],
    ):
        if len(matches) > 1:
            raise InputError(f"'{name}' could be any of {', '.join(matches)}. Rename all but one of them.")
        if matches:
            return matches[0]
    return None


def require_names(problem: Problem, found: Collection[str], labels: Sequence[str], options: Options) -> None:
    """Refuse a file that lacks a forcing, an axis, or the solution that training needs."""
    needed = dict.fromkeys(problem.forcing, "forcing")
    if options.role == "train":
        needed |= dict.fromkeys(problem.measured, "solution")
    if options.rate is None:
        for field in (*(problem.measured or problem.solution), *problem.forcing):
            needed |= {axis: "axis" for axis in problem.fields[field] if f"{axis}_{field}" not in found}
    elif len(problem.axes) > 1 or any(axis in found for axis in problem.axes):
        reason = "the problem has several" if len(problem.axes) > 1 else "the file has its own"
        raise InputError(f"{options.setting('rate')} makes a single axis, but {reason}. Leave it unset.")
    for name, kind in needed.items():
        if name not in found:
            if not options.from_file:
                raise InputError(f"the {kind} '{name}' is missing. Give it as {name}=...")
            rate = f", or give {options.setting('rate')}" if kind == "axis" and len(problem.axes) == 1 else ""
            raise InputError(
                f"the {kind} '{name}' is not among {', '.join(labels[:_LISTED]) or 'the data'}. "
                f"Name it with {options.naming(name, 'NAME')}{rate}."
            )


def split_component(target: str) -> tuple[str, str | None]:
    """`U[0]` as `U` and `0`."""
    match = _COMPONENT.fullmatch(target)
    return (match[1], match[2]) if match else (target, None)


def component(array: np.ndarray, stem: str, index: str) -> np.ndarray:
    """One component of a stacked array: `:,0,:` in full, or `0` along a last and shortest dimension."""
    parts = [part.strip() for part in index.split(",")]
    if len(parts) == 1 and array.ndim > 1 and all(n == 1 or n > array.shape[-1] for n in array.shape[:-1]):
        parts = [":"] * (array.ndim - 1) + parts
    fits = (part == ":" or (part.isdigit() and int(part) < n) for part, n in zip(parts, array.shape))
    if len(parts) != array.ndim or not all(fits):
        raise InputError(
            f"{stem}[{index}] is not one clear part of {stem}, of shape {array.shape}. Count from 0, "
            f"with an entry for each dimension, such as {stem}[{':,' * (array.ndim - 1)}0]."
        )
    return np.asarray(array[tuple(slice(None) if part == ":" else int(part) for part in parts)])
