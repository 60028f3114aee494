"""What the labels of a file are taken to mean."""

import keyword
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kpde.errors import InputError, suggest
from kpde.pairs.names import label_for
from kpde.pairs.options import Options
from kpde.pairs.words import bare, identifier, plain
from kpde.problem.declarations import RESERVED

LEAST_POSITIONS = 5
"""Fewer values than this along a dimension are runs or components, unless its name says otherwise."""
_INPUTS = {"force", "forcing", "input", "control", "drive"}


@dataclass(frozen=True)
class Wishes:
    """The labels that the user has given a role. None leaves the choice to kpde. `held` are the file's."""

    inputs: Sequence[str] | None = None
    fields: Sequence[str] | None = None
    axes: Sequence[str] | None = None
    held: Sequence[str] = ()

    def among(self, labels: Sequence[str]) -> "Wishes":
        """The wishes for a file that holds these labels. Those with a comma are put together again."""
        commas = {re.sub(r"\s*,\s*", ",", label): label for label in labels if "," in label}

        def whole(names: Sequence[str]) -> list[str]:
            for end in range(min(len(names), 5), 1, -1):
                if label := commas.get(",".join(names[:end])):
                    return [label, *whole(names[end:])]
            return [names[0], *whole(names[1:])] if names else []

        inputs, fields, axes = (
            whole(n) if n and commas else n for n in (self.inputs, self.fields, self.axes)
        )
        return Wishes(inputs, fields, axes, labels)

    def named(self, labels: Sequence[str], options: Options) -> set[str]:
        """The labels that the user has given any role."""
        names = [*(self.inputs or ()), *(self.fields or ()), *(self.axes or ()), *options.names.values()]
        stems = Counter(map(bare, labels))
        single = [
            label
            for label in labels
            if stems[bare(label)] == 1 or (label in names and labels.count(label) == 1)
        ]
        return {label for name in names if name and (label := label_for(name, single))}


@dataclass
class Survey:
    """The labels of a file by their roles.

    Attributes:
        time: None if the data is steady, or if its rows count the time.
        forcing: The axes of each input, with "" for a time that has no label.
        settings: The options of `load_pairs` that the file needs, besides `names`.
        spread: The labels that stand for many columns of a wide table, and need no name to be found.
    """

    time: str | None
    space: list[str]
    solution: list[str]
    forcing: dict[str, list[str]]
    evolves: bool = True
    runs: str | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    spread: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)


def picked(wished: Sequence[str], labels: Sequence[str], setting: str, held: Sequence[str] = ()) -> list[str]:
    """The labels that a setting names. A complex variable has two."""
    found = []
    for name in wished:
        if (label := label_for(name, labels)) is None:
            if name in held:
                raise InputError(
                    f"{setting} names '{name}', which is an axis or does not lie along one. Leave it out."
                )
            raise InputError(f"there is no '{name}', which {setting} names. {suggest(name, labels[:20])}")
        found.append(label)
        if label.endswith(".real") and not name.endswith(("real", "_re")):
            found.append(label[:-5] + ".imag")
    return list(dict.fromkeys(found))


def roles(
    labels: Sequence[str],
    usable: Sequence[str],
    wishes: Wishes,
    options: Options,
    switches: Sequence[str] = (),
) -> tuple[list[str], list[str]]:
    """The solution's labels and the forcing's: as wished, or else by their names among the `usable`.

    The `switches` take two values only, which no solution of a differential equation does.
    """
    if wishes.inputs is not None:
        inputs = picked(wishes.inputs, labels, options.setting("inputs"), wishes.held)
    else:
        words = _INPUTS | (
            {"f"} if any(identifier(label).rstrip("0123456789") in ("u", "U") for label in usable) else set()
        )
        inputs = [label for label in usable if plain(label) in words or label in switches]
        inputs = inputs if len(inputs) < len(usable) else []
    fields = (
        usable
        if wishes.fields is None
        else picked(wishes.fields, labels, options.setting("fields"), wishes.held)
    )
    if wishes.inputs is None and wishes.fields is not None:
        inputs = [label for label in inputs if label not in fields]
    if not (fields := [label for label in fields if label not in inputs]):
        raise InputError(
            f"none of {', '.join(labels[:20])} varies as a measured field does. "
            f"Name the fields with {options.setting('fields')}, and the axes with {options.setting('axes')}."
        )
    return fields, inputs


def axis_wishes(
    labels: Sequence[str], wishes: Wishes, options: Options
) -> tuple[str | None, list[str] | None]:
    """The time and the space axes that the user has named, if any."""
    if wishes.axes:
        *space, time = picked(wishes.axes, labels, options.setting("axes"), wishes.held)
        return time, space
    named = options.names.get("t")
    return picked([named], labels, options.setting("names"))[0] if named else None, None


def names_of(survey: Survey, options: Options) -> dict[str, str]:
    """A name in the problem for each label: its own where that can be, and short ones for the axes."""
    given = {name: target for name, target in options.names.items() if target and name not in RESERVED}
    fields = [*survey.solution, *survey.forcing]
    labels = [*survey.space, *fields]
    names = {label: name for name, target in given.items() if (label := label_for(target, labels))}
    if survey.evolves:
        names[survey.time or ""] = "t"

    def take(label: str, choices: Sequence[str]) -> None:
        free = (name for name in choices if name not in names.values() and not _clashes(name, names))
        names.setdefault(label, next(free))

    spellings = {label: _spelled(label, fields) for label in fields}
    for label in [label for label in fields if list(spellings.values()).count(spellings[label]) > 1]:
        spellings[label] = _spelled(re.sub(r"[()\[\]]", " ", label), fields)  # V(in) and V(out)
    for label in sorted(survey.space, key=lambda label: plain(label) not in "xyzr"):
        letters = [identifier(label).lower(), *"xyzrsqp"]
        take(label, [a for a in letters if len(a) == 1 and a.isalpha() and a not in spellings.values()])
    for label in sorted(fields, key=lambda label: len(spellings[label])):
        take(label, [spellings[label], spellings[label].replace("_", ""), *(f"u{k}" for k in range(1, 200))])
    return names


def _spelled(label: str, fields: Sequence[str]) -> str:
    """A field's name: `X[:,0]` is X1, `run.u` is u, and a column without a label is u and its number."""
    stem, bracket, index = label.partition("[")
    digits = index.strip("]:,")
    if bracket and digits.isdecimal():
        return f"{_spelled(stem, [stem])}{int(digits) + 1}"
    last = label.split(".", label.count(".") - label.endswith((".real", ".imag")))[-1]
    member = last[:1].isalpha() and " " not in label and sum(f.endswith(last) for f in fields) == 1
    name = identifier(last if member else label)
    if not name[:1].isalpha() or not name.isidentifier() or keyword.iskeyword(name) or name in RESERVED:
        return "u" if len(fields) == 1 else f"u{fields.index(label) + 1}"
    return name


def _clashes(name: str, names: dict[str, str]) -> bool:
    """Whether a name would read as a derivative of another, or as its own grid."""
    stem, _, rest = name.rpartition("_")
    derivative = stem in names.values() and set(rest) <= set("txyzr")
    return derivative or (name[1:2] == "_" and name[0] in "txyz" and name[2:] in names.values())


def is_rough(values: np.ndarray) -> bool:
    """Whether successive values are as unlike as random ones."""
    values = values[np.isfinite(values)]
    return len(values) > 2 and bool(np.mean(np.diff(values) ** 2) > values.var())
