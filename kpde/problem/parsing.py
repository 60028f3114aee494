"""From a problem file to a checked `Problem`."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from kpde.errors import InputError, suggest
from kpde.files import StrPath, read_text
from kpde.problem.constants import stated_process_noise
from kpde.problem.declarations import declarations
from kpde.problem.document import Entry, read_document
from kpde.problem.expression import Expr
from kpde.problem.relations import parse_event, parse_relation, parse_term
from kpde.problem.structure import DATA, Problem, Relation

MAX_BYTES = 100_000
MAX_RELATIONS = 200
MAX_TERMS = 1000
_KEYS = (
    "axes",
    "solution",
    "forcing",
    "constants",
    "hidden",
    "held",
    "time_unit",
    "noise",
    "process_noise",
    "equations",
    "events",
    "conditions",
    "dictionary",
    "exact",
    "benchmark",
)


def load_problem(path: StrPath) -> Problem:
    """Read a problem file. A mistake raises `InputError` with its line."""
    return parse_problem(read_text(path, MAX_BYTES), str(path))


def parse_problem(description: str | Mapping[str, Any], source: str = "the problem") -> Problem:
    """Read a problem from the text of a problem file, or from a dict with the same keys."""
    numbered = isinstance(description, str)
    text = description if isinstance(description, str) else _as_text(description, source)
    if len(text) > MAX_BYTES:
        raise InputError(f"{source} is longer than the limit of {MAX_BYTES:,} characters. Shorten it.")
    root = read_document(text, source, numbered)
    if root.is_text and re.fullmatch(r".*\.ya?ml", text):
        raise InputError(f"{source} is only the name {text}. Read a file with load_problem.")
    sections = {}
    for name, (key, value) in root.mapping("axes: {x: [0, 1]}").items():
        if name not in _KEYS:
            raise key.error(f"unknown key '{name}'. {suggest(name, _KEYS[:-1])}")
        if not value.is_empty:
            sections[name] = value
    for name in ("axes", "solution", "equations"):
        if name not in sections:
            raise InputError(
                f"{source}: '{name}' is missing. Add it; docs/reference/problems.md has an example."
            )
    problem = _relations(declarations(sections, source), sections)
    _check_conditions(problem, sections.get("conditions", sections["equations"]))
    _check_delays(problem, sections)
    if "process_noise" in sections:
        problem = replace(problem, process_noise=stated_process_noise(sections["process_noise"], problem))
    for entry in _limited(sections["events"], MAX_RELATIONS) if "events" in sections else ():
        with entry.blamed():
            problem = replace(problem, events=(*problem.events, parse_event(entry.text(), problem)))
    problem = replace(
        problem,
        dictionary=_terms(problem, sections.get("dictionary")),
        exact={name: terms[0] for name, terms in _terms(problem, sections.get("exact"), single=True).items()},
    )
    _check_uses(problem, sections)
    return problem


def _as_text(description: Mapping[str, Any], source: str) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        if isinstance(value, Mapping):
            return dict(value)
        raise InputError(f"{source} holds a {type(value).__name__}. Use text, numbers, lists and dicts.")

    if not isinstance(description, Mapping):
        raise InputError(f"{source} is neither text nor a dict. Read a file with load_problem.")
    return json.dumps(description, ensure_ascii=False, default=plain)


def _limited(section: Entry, most: int) -> list[Entry]:
    if len(entries := section.items()) > most:
        raise section.error(f"there are {len(entries):,} entries, and the limit is {most:,}. Remove some.")
    return entries


def _relations(problem: Problem, sections: dict[str, Entry]) -> Problem:
    for section in ("equations", "conditions"):
        for entry in _limited(sections[section], MAX_RELATIONS) if section in sections else ():
            with entry.blamed():
                if sections[section].is_inline and entry.text().count("(") > entry.text().count(")"):
                    raise InputError(
                        f"'{entry.text()}' lacks a ')'. A comma ends an item of a list in square brackets: "
                        "put each relation on its own '- ' line."
                    )
                problem = _extended(problem, entry.text(), section)
    if len(problem.equations) != len(problem.solution):
        raise sections["equations"].error(
            f"{len(problem.equations)} equation(s) for {len(problem.solution)} solution field(s). "
            "Give one equation for each field."
        )
    used = {problem.slots[name].field for e in problem.equations for name in e.names if name in problem.slots}
    for name in problem.solution.keys() - used:
        raise sections["equations"].error(f"{name} is in no equation. Use it, or take it out of 'solution'.")
    return problem


def _extended(problem: Problem, text: str, section: str) -> Problem:
    if section == "conditions" and (match := re.fullmatch(r"periodic(?:\s+in\b(.*))?", text)):
        axes = list(problem.axes)
        for name in re.split(r",|\band\b", match[1] or ""):
            if name.strip() not in axes:
                raise InputError(f"write 'periodic in' and an axis. {suggest(name.strip(), axes)}")
            problem = replace(problem, periodic=tuple(sorted({*problem.periodic, axes.index(name.strip())})))
        return problem
    relation = parse_relation(text, problem, condition=section == "conditions")
    _check_new(relation, problem)
    if section == "conditions":
        return replace(problem, conditions=(*problem.conditions, relation))
    return replace(problem, equations=(*problem.equations, relation))


def _check_new(relation: Relation, problem: Problem) -> None:
    """A repeated or contradicted condition would count towards those needed, and fix nothing."""

    def pins(other: Relation) -> dict[int, float | str] | None:
        ends = [dict(zip(("min", "max"), span or ())) for span in problem.axes.values()]
        return {a: ends[a].get(str(x), x) for a, x in other.place.pins} if other.place else None

    def prescribes(other: Relation) -> bool:
        names = (
            name for name in other.right.names() if name not in (DATA, *problem.axes, *problem.constants)
        )
        return not other.unknown and all(problem.slot(name).field in problem.forcing for name in names)

    for other in problem.relations:
        if other.left == relation.left and pins(other) == pins(relation):
            if other.right == relation.right:
                raise InputError("this line repeats an earlier one. Correct or remove it.")
            if prescribes(other) and prescribes(relation):
                raise InputError(f"'{other}' already gives this value. Correct or remove one of the two.")


def _check_conditions(problem: Problem, entry: Entry) -> None:
    places = [condition.place.pins for condition in problem.conditions if condition.place]
    for a, axis in enumerate(problem.axes):
        needed = sum(orders[a] for orders in problem.orders.values())
        given = sum(2 if not pins else len(pins) == 1 and pins[0][0] == a for pins in places)
        if given < needed and a not in problem.periodic:
            field = next(iter(problem.solution))
            raise entry.error(
                f"too few conditions: the derivatives along {axis} need {needed}, and there are {given}. "
                f"Add one such as '{field} = 0 at {axis} = min', or 'periodic in {axis}'."
            )


def _check_delays(problem: Problem, sections: dict[str, Entry]) -> None:
    for name, slot in problem.delays.items():
        if not problem.is_initial_value:
            raise sections["equations"].error(
                f"{name} has a delay, so the problem must evolve from a start. Give each field one condition "
                "at the axis's min for each of its orders."
            )
        if slot.field in problem.solution and slot.orders >= problem.orders[slot.field]:
            raise sections["equations"].error(
                f"{name} is delayed, so an equation must hold a higher derivative of {slot.field} "
                "without a delay."
            )
    for name in problem.lag_constants:
        known = problem.constants[name]
        if known.per_run:
            raise sections["constants"].error(f"{name} is a delay, which all runs share. Remove its per_run.")
        if known.high <= 0 or (known.guess or 0) < 0:
            raise sections["constants"].error(f"{name} is a delay, and cannot be negative. Correct it.")


def _check_uses(problem: Problem, sections: dict[str, Entry]) -> None:
    for form, remark in ((problem, ""), (problem.with_exact(), " once 'exact' is written in")):
        used = {name for relation in (*form.relations, *form.events) for name in relation.names}
        for name in (name for name in problem.constants if name not in used):
            raise sections["constants"].error(
                f"{name} is in no equation or condition{remark}. Use it there, or take it out of 'constants'."
            )
    for name, slot in problem.slots.items():
        if slot.field in problem.held and any(slot.orders):
            raise sections["held"].error(
                f"{slot.field} jumps, so it has no derivative {name}. Take it out of 'held', "
                "or rewrite the equation without that derivative."
            )


def _terms(problem: Problem, section: Entry | None, single: bool = False) -> dict[str, tuple[Expr, ...]]:
    found = {}
    for name, (key, value) in (
        section.mapping("{P: u}" if single else "{P: [u, u**2]}").items() if section else ()
    ):
        if name not in problem.unknowns:
            raise key.error(f"'{name}' is no unknown function. {suggest(name, problem.unknowns)}")
        terms = []
        for entry in [value] if single else _limited(value, MAX_TERMS):
            with entry.blamed():
                terms.append(parse_term(entry.text(), problem, name, constants=single))
        found[name] = tuple(dict.fromkeys(terms))
    return found
