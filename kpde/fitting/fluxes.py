"""Where a field or a coefficient jumps, `auto` looks for the law in conservation form.

A product such as u·u_x or a·u_xx has no meaning across a jump, and the derivative of a flux has.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count

from kpde.pairs.data import Pairs
from kpde.pairs.geometry import Domain
from kpde.problem import Problem, parse_problem
from kpde.problem.calculus import has_diff
from kpde.problem.expression import Expr, parse
from kpde.problem.holes import argument_orders
from kpde.smoothing.pixels import jumps, seen
from kpde.solvers.volumes.suitability import has_shocks, why_no_volumes

Restated = dict[str, dict[str, list[str] | str]]
"""For each unknown function that has been replaced, its "arguments" and what it is written "as"."""


def in_conservation_form(
    problem: Problem, pairs: Pairs, domains: Sequence[Domain]
) -> tuple[Problem, Restated]:
    """With fluxes in place of the derivatives among the unknown functions' arguments, or else as it is."""
    calls = [call for relation in problem.relations for call in relation.calls]
    calls = [call for call in calls if any(argument_orders(problem, call.name))]
    once = len({call.name for call in calls}) == len(calls) and not any(c.calls for c in problem.conditions)
    if not calls or not once or problem.hidden or any(has_diff(e.residual) for e in problem.equations):
        return problem, {}
    if not (has_shocks(problem, pairs) or _has_layers(problem, pairs, calls)):
        return problem, {}
    names = _free_names(problem)
    texts = {call: _as_fluxes(problem, call, names) for call in calls}
    if not all(texts.values()):
        return problem, {}
    swaps = {call: parse(text) for call, text in texts.items()}
    equations = [f"{e.left.replace(swaps)} = {e.right.replace(swaps)}" for e in problem.equations]
    plain = problem.as_dict() | {"equations": equations, "dictionary": {}, "exact": {}}
    new = replace(parse_problem(plain, problem.source), conditions=problem.conditions)
    if new.start_axis != problem.start_axis or any(why_no_volumes(new, domain) for domain in domains):
        return problem, {}
    return new, {
        call.name: {"arguments": list(map(str, call.args)), "as": text} for call, text in texts.items()
    }


def _has_layers(problem: Problem, pairs: Pairs, calls: Sequence[Expr]) -> bool:
    """Whether a steady problem's functions read a coefficient that jumps."""
    names = problem.forcing.keys() & {name for call in calls for name in call.names()}
    fields = (seen(problem, name, pair.fields[name]) for pair in pairs for name in names)
    return problem.start_axis is None and any(
        samples.values.size and jumps(problem, samples) for samples in fields
    )


def _free_names(problem: Problem) -> dict[str, Iterator[str]]:
    taken = {*problem.axes, *problem.fields, *problem.unknowns, *problem.constants}

    def numbered(stem: str) -> Iterator[str]:
        return (name for k in count() if (name := f"{stem}{k or ''}") not in taken)

    return {stem: numbered(stem) for stem in "FKS"}


def _as_fluxes(problem: Problem, call: Expr, names: dict[str, Iterator[str]]) -> str:
    """S + Σ diff(F, x) for a field that evolves. For a steady one, Σ diff(K u_x, x) and terms that vanish
    with u, or a source alone would satisfy the equation. It is empty if neither will do."""
    axes, orders = list(problem.axes), argument_orders(problem, call.name)
    values = ", ".join(str(label) for label, order in zip(call.args, orders) if not order)
    slots = [problem.slots[n] for label in call.args for n in label.names() if n in problem.slots]
    slots = list(dict.fromkeys(slot for slot in slots if slot.field in problem.solution))
    if not values:
        return ""
    if problem.start_axis is not None:
        along = [axis for a, axis in enumerate(axes) if any(slot.orders[a] for slot in slots)]
        fluxes = [f"diff({next(names['F'])}({values}), {axis})" for axis in along]
        return " + ".join([*fluxes, f"{next(names['S'])}({values})"])
    terms = []
    for slot in sorted(slots, key=lambda slot: -sum(slot.orders)):
        path = [axis for axis, order in zip(axes, slot.orders) for _ in range(order)]
        inner = "_".join([slot.field, *path[:1]])
        if len(path) > 2:
            return ""
        stem, form = ("K", f"diff({{}}, {path[1]})") if len(path) == 2 else ("S", "{}")
        terms.append(form.format(f"{next(names[stem])}({values})*{inner}"))
    return " + ".join(terms)
