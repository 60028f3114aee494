"""Step (ii): the laws that the smoothed data suggests, ranked by how well they solve."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from kpde.fitting.learning import learn
from kpde.fitting.matching import Match, matched
from kpde.fitting.result import Result
from kpde.learners import Auto, Proposal
from kpde.library.grammar import monomial_terms
from kpde.library.proposals import probabilities, propose
from kpde.library.structure import Structure
from kpde.library.table import Table
from kpde.model.fitted import AlternativeLaw
from kpde.problem import Problem
from kpde.problem.holes import argument_orders
from kpde.solvers.volumes.suitability import fluxes_in_space

_LINEAR_FIRST = 0.8
"""The linear law goes before the smoothed data's choice only with this share of its solve's error."""


def first_laws(result: Result, linear: Sequence[Structure]) -> tuple[Result, Sequence[Structure]]:
    """The result without refinement, and the starts for that. `linear` has the constants' starting values."""
    problem, learner, base = result.training.problem, result.training.learner, linear[0]
    data = result.data.tuned(base.law)
    result = replace(result, data=data, best=Match(data, base), tables=data.tables(base.law))
    if data.lacks_states(problem) or not problem.unknowns:
        return result, linear
    if not isinstance(learner, Auto):
        result = learned(result, learner.propose)
        return result, [result.best.structure]

    libraries = {table.unknown: learner.library(table, problem) for table in result.tables}
    bare = Structure(base.problem, constants=base.constants)
    proposals = propose(data.regressors(base.law), libraries, bare)
    likely = [structure for excess, structure in proposals.changes if excess < 0] or [bare]
    # A change to one function alone leaves the others empty, and is no law.
    ranked = [structure for structure in likely[:3] if _functions(structure) >= _functions(likely[0])]

    def error(structure: Structure, to_beat: float = np.inf) -> float:
        return result.transcription.solve_error([structure.law], result.noise, to_beat)

    # Smoothed data may favour a law that cannot be solved, like backward diffusion. A simpler one stands in.
    options = (_polished(result, structure) for structure in (*ranked, *reversed(proposals.by_size[:-1])))
    errors = ((error(structure), structure) for structure in options)
    least, chosen = next((pair for pair in errors if np.isfinite(pair[0])), (np.inf, ranked[0]))
    starts = [chosen, *linear]
    if (linear_error := error(base, _LINEAR_FIRST * least)) < _LINEAR_FIRST * least:
        starts[:2] = base, chosen
    if result.noise.looks_like_noise and not problem.constants:
        starts = starts[:1]  # The smoothed data is then no guide to another.
    # Sensors that each have a small offset spoil second derivatives, and may suggest backward diffusion.
    shows_rates = result.transcription.shows_rates
    diffusivities = result.transcription.diffusivities() if np.isinf(linear_error) or not shows_rates else {}
    shortlist = proposals.shortlist
    if diffusive := _diffusive(bare, diffusivities, 1 if shows_rates else 2, error):
        starts.insert(0 if (diffusive_error := error(diffusive)) < 3 * least else 1, diffusive)
        if shows_rates and diffusive_error < least:  # The smoothed data has proved to be no guide.
            shortlist = ()
    if (uniform := _uniform_medium(result, bare)) and np.isfinite(uniform_error := error(uniform)):
        starts.insert(0 if uniform_error < least else 1, uniform)
    result = replace(result, best=Match(data, starts[0]), by_size=proposals.by_size, shortlist=shortlist)
    if starts[0].keys == ranked[0].keys and len(proposals.changes) > 1:
        weights = probabilities([change.excess for change in proposals.changes[:5]])
        near = [
            (change.structure, weight)
            for change, weight in zip(proposals.changes[1:], weights[1:])
            if weight > 1e-3
        ]
        others = [AlternativeLaw(s.law, Match(data, s).covariance_root, weight) for s, weight in near]
        result = replace(result, alternatives=others)
    return result, starts


def _functions(structure: Structure) -> set[str]:
    return {term.unknown for term in structure.terms} | {group.key.unknown for group in structure.groups}


def _diffusive(
    bare: Structure,
    diffusivities: Mapping[tuple[str, int], float],
    degree: int,
    error: Callable[[Structure], float],
) -> Structure | None:
    """Diffusion alone, beside the monomials up to this degree at zero. A product has one slope at most.

    It is None unless each function holds the second derivatives of a field whose rate is in its equation.
    """
    problem, terms, coefficients = bare.problem, [], []
    for equation in problem.equations if diffusivities else ():
        slots = [problem.slots[name] for name in equation.names if name in problem.slots]
        evolving = {slot.field for slot in slots if slot.orders[problem.start_axis or 0]}
        for name in dict.fromkeys(call.name for call in equation.calls):
            orders, labels = argument_orders(problem, name), problem.unknowns[name]
            for term in monomial_terms(name, orders, degree, 100):
                if len(term.factors) < 2 or sum(orders[a] for a in term.factors) < 2:
                    held = [
                        problem.slots[n]
                        for a in term.factors
                        for n in labels[a].names()
                        if n in problem.slots
                    ]
                    second = [
                        diffusivities.get((s.field, s.orders.index(2)), 0.0)
                        for s in held
                        if 2 in s.orders and s.field in evolving
                    ]
                    terms.append(term)
                    coefficients.append(max(second, default=0.0))
    if not any(coefficients):
        return None
    # The function may stand on either side of its equation, and backward diffusion cannot be solved.
    signed = (Structure(problem, tuple(terms), tuple(sign * c for c in coefficients)) for sign in (1, -1))
    options = (bare.with_functions(problem.unknowns, structure) for structure in signed)
    return next((option for option in options if np.isfinite(error(option))), None)


def _uniform_medium(result: Result, bare: Structure) -> Structure | None:
    """For a steady problem, a constant for each function in a flux, beside terms up to squares at zero.

    A conductivity that the smoothed data suggests may change its sign, and then there is no solution.
    """
    problem = bare.problem
    names = {call.name for site in fluxes_in_space(problem) for call in site.relation.calls}
    if problem.start_axis is not None or not names:
        return None
    terms = [
        t
        for n in problem.unknowns
        if n in names
        for t in monomial_terms(n, argument_orders(problem, n), 2, 100)
    ]
    return matched(result.data, bare.extended(t for t in terms if not t.factors), 3)[1].extended(terms)


def learned(result: Result, propose: Callable[[Table, Problem], list[Proposal]]) -> Result:
    """With the features that a learner proposes."""
    problem, constants = result.training.problem, result.best.structure.law.only_constants()
    found = learn(
        result.tables,
        [propose(table, problem) for table in result.tables],
        constants,
        lambda laws, to_beat: result.transcription.solve_error(laws, result.noise, to_beat),
    )
    structure = Structure.of(problem, found.law)
    best = _polished(result, structure)
    return replace(
        result,
        best=Match(result.data, best),
        proposals=found.proposals,
        learned=found if best is structure else None,
    )


def _polished(result: Result, structure: Structure) -> Structure:
    """Each function was chosen with the others and the constants held.

    Where that matters, all are refitted.
    """
    problem = structure.problem
    shared = problem.constants or any(len(relation.calls) > 1 for relation in problem.relations)
    if shared or any(term.inner for term in structure.terms):
        return matched(result.data, structure)[1]
    return structure
