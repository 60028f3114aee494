"""From pairs to a fitted law: steps (i) and (ii), then refinement."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kpde.errors import InputError
from kpde.fitting.base import Training
from kpde.fitting.collocation.learning import Evidence, gather, learn
from kpde.fitting.collocation.paper import as_in_paper
from kpde.fitting.collocation.refining import own_choice, refine_learned
from kpde.fitting.memory import check_memory
from kpde.learners.table import tabulate
from kpde.model.fitted import Fitted
from kpde.numerics.linalg import rms
from kpde.pairs.data import Pair, Pairs
from kpde.pairs.geometry import Domain
from kpde.problem import Problem
from kpde.smoothing.cases import Case, training_cases
from kpde.solvers.collocation import Engine, windows
from kpde.solvers.collocation.resolution import match_data
from kpde.solvers.collocation.spaces import space_name
from kpde.trust.diagnostics import argument_sample


def fit_collocated(training: Training) -> Fitted:
    paper = training.protocol == "paper"
    training = as_in_paper(training) if paper else training
    problem, pairs, domains = training.problem, training.pairs, list(training.domains)
    learner, smoother, solver, refining = (
        training.learner,
        training.smoother,
        training.solver,
        training.refine,
    )
    check_memory(problem, pairs, refining)
    length = windows.length_scale(pairs, list(problem.fields)) if windows.marches(problem) else np.inf
    local = problem
    if any(windows.is_long(domain, length) for domain in domains):
        local, (pairs, domains) = windows.continued(problem), _windowed(problem, pairs, domains, length)
    cases = training_cases(local, pairs, domains, smoother)
    levels = {name: _level(cases, name) for name in problem.solution}
    engine = Engine(local, replace(solver, max_steps=min(solver.max_steps, 12)) if paper else solver, levels)
    match_data(engine, max(cases, key=lambda case: min(field.size for field in case.smoothed.values())))
    tables = tabulate(cases)
    evidence = gather(engine, cases, smoother, robust=not paper)
    learned = learn(engine, cases, evidence.tables, learner.propose_as_in_paper if paper else learner.propose)
    if paper:
        solver = replace(solver, points=list(engine.resolution))
    refined, error = None, learned.error
    if refining:
        refined, error = refine_learned(engine, cases, tables, learner, learned, evidence)

    chosen = {"pairs" if local is problem else "windows": len(cases)} | _smoothing(cases[0], evidence)
    for table, start in zip(tables, learned.proposals):
        own = own_choice(refined.choice, table) if refined and refined.choice else None
        chosen[table.unknown] = start.hyperparameters if own is None else learner.describe(table, start, own)
    chosen["solver"] = {"space": space_name(solver, domains[0]), "points": list(engine.resolution)}
    if refined:
        chosen["refinement"] = {"noise": dict(zip(problem.solution, refined.noise.tolist()))}
    return Fitted(
        problem,
        smoother,
        solver,
        law=(refined or learned).law,
        factor=(refined or learned).factor,
        refined=bool(refined),
        discrepancy=refined.discrepancy if refined else error or 0.0,
        arguments={table.unknown: argument_sample(table) for table in tables},
        levels=levels,
        resolution=engine.resolution,
        length=_record_length(problem, cases, length),
        held_out_error=error,
        hyperparameters=chosen,
        notes=tuple(p.note for p in learned.proposals if p.note and not refined),
    )


def _windowed(
    problem: Problem, pairs: Pairs, domains: list[Domain], length: float
) -> tuple[Pairs, list[Domain]]:
    """The windows in which every field is observed."""

    def usable(pair: Pair, domain: Domain) -> bool:
        for samples in pair.fields.values():
            seen = np.isfinite(samples.values)
            if samples.points.columns:
                t = samples.points.columns[0][seen]
                if np.count_nonzero((t >= domain.lower[0]) & (t <= domain.upper[0])) < 6:
                    return False
        return True

    pieces = [
        piece
        for pair, domain in zip(pairs, domains)
        for piece in windows.cut(pair, domain, length)
        if usable(*piece)
    ]
    if not pieces:
        raise InputError(
            f"{pairs.source}: no stretch of the record has both solution and forcing. Fill in the gaps."
        )
    return Pairs(tuple(pair for pair, _ in pieces), pairs.source), [domain for _, domain in pieces]


def _level(cases: Sequence[Case], name: str) -> tuple[float, float]:
    """A field's size, and its mean where the data stays far from zero."""
    values = np.concatenate([case.observed[name].values for case in cases])
    return float(values.mean()) if abs(values.mean()) > 2 * values.std() else 0.0, rms(values) or 1.0


def _record_length(problem: Problem, cases: Sequence[Case], length: float) -> float | None:
    """The length scale by which a longer record than those seen in training is to be cut."""
    if not windows.marches(problem):
        return None
    smoothed = min(float(cases[0].smoothed[name].posterior.lengths[0]) for name in problem.solution)
    longest = max(float(case.domain.widths[0]) for case in cases)
    return length if np.isfinite(length) else max(min(smoothed, longest), longest / windows.WINDOW)


def _smoothing(case: Case, evidence: Evidence) -> dict[str, Any]:
    """Step (i)'s choices, for the first pair where they are not pooled."""
    posteriors = {name: field.posterior for name, field in case.smoothed.items()} | evidence.posteriors
    fields = {
        name: {
            "length": posterior.lengths[np.isfinite(posterior.lengths)].tolist(),
            "nugget": posterior.nugget,
        }
        for name, posterior in posteriors.items()
    }
    return {"smoother": fields | {"margin": evidence.margin}}
