"""The collocation route: steps (i) and (ii), then states and law together."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kpde.fitting.base import Training
from kpde.fitting.collocation.learning import (
    JUDGED_PAIRS,
    Derivatives,
    Learned,
    best_derivatives,
    learn,
)
from kpde.fitting.collocation.paper import as_in_paper
from kpde.fitting.collocation.refining import Offers, Refined, refine
from kpde.fitting.collocation.screening import Marks, screened
from kpde.fitting.collocation.validation import solve_error
from kpde.fitting.memory import check_memory
from kpde.fitting.summary import level_of, sample_of
from kpde.learners.menu import own_choice
from kpde.learners.table import Table, tabulate
from kpde.model.fitted import Fitted
from kpde.pairs.data import Prediction, Samples
from kpde.pairs.geometry import asked_points, embedded, observed
from kpde.smoothing.cases import TrainingCase, training_cases
from kpde.solvers.collocation import Discretisation
from kpde.solvers.collocation.resolution import for_data
from kpde.solvers.collocation.spaces import space_name
from kpde.trust.texts import UNSOLVED

_TRAINING_STEPS = 12
"""A candidate law whose solve needs more Gauss–Newton steps than this is not worth the wait."""


def fit_collocated(training: Training) -> Fitted:
    paper = training.protocol == "paper"
    training = as_in_paper(training) if paper else training
    problem, learner, solver = training.problem, training.learner, training.solver
    refining = training.refine or bool(problem.hidden)  # Step (ii) knows nothing of a hidden field.
    check_memory(problem, training.pairs, refining)

    if paper:
        cases, marks = training_cases(problem, training.pairs, training.domains, training.smoother), Marks()
    else:
        cases, marks = screened(training)
    levels = {
        name: _level(cases, name if name in problem.measured else problem.measured[0])
        for name in problem.solution
    }
    present = Discretisation.first(
        problem, replace(solver, max_steps=min(solver.max_steps, _TRAINING_STEPS)), levels
    )
    largest = max(cases, key=lambda case: min(field.size for field in case.smoothed.values()))
    present = for_data(present, largest, {name: largest.smoothed[name] for name in problem.measured})
    # A learner that chooses its terms anew in the joint fit needs only a fair start.
    derivatives = best_derivatives(
        present, cases, training.smoother, robust=not paper, stretch=not (refining and learner.refines)
    )
    learned = learn(present, cases, derivatives, learner.propose_as_in_paper if paper else learner.propose)
    tables = tabulate(cases, known=learned.law)
    fitted = Fitted(
        problem,
        training.smoother,
        replace(solver, points=list(present.resolution)) if paper else solver,
        law=learned.law,
        factor=learned.factor,
        discrepancy=learned.error or 0.0,
        arguments={table.unknown: sample_of(table.arguments) for table in tables},
        levels=levels,
        resolution=present.resolution,
        held_out_error=learned.error,
        hyperparameters=_settings(derivatives, learned, present),
        set_aside=tuple(marks),
        notes=() if refining else tuple(proposal.note for proposal in learned.proposals if proposal.note),
    )
    return _refined(fitted, training, cases, present, tables, learned) if refining else fitted


def _refined(
    fitted: Fitted,
    training: Training,
    cases: Sequence[TrainingCase],
    present: Discretisation,
    tables: Sequence[Table],
    learned: Learned,
) -> Fitted:
    problem, learner, starts = training.problem, training.learner, list(zip(tables, learned.proposals))
    refined = refine(present, cases, learned.law, Offers(problem, learner, starts))
    present, chosen = refined.discretisation, dict(fitted.hyperparameters)
    for table, start in starts:
        if own := own_choice(refined.choice, table.unknown):
            chosen[table.unknown] = learner.describe(table, start, own)
    chosen["solver"] = chosen["solver"] | {"points": list(present.resolution)}
    sizes = {name: fitted.levels[name][1] for name in refined.noise}
    chosen["refinement"] = {
        "noise": {n: float(refined.noise[n].deviations(np.array(s))) / s for n, s in sizes.items()}
    }
    states = _states(training, refined)
    calls = [call for state in refined.states for residual in state.state[1] for call in residual.calls]
    return replace(
        fitted,
        law=refined.law,
        factor=refined.factor,
        refined=True,
        discrepancy=refined.discrepancy,
        arguments={
            n: sample_of(np.hstack([c.arguments for c in calls if c.name == n])) for n in problem.unknowns
        },
        resolution=present.resolution,
        held_out_error=solve_error(present, cases[:JUDGED_PAIRS], refined.held_out)
        if refined.held_out and not problem.hidden
        else None,
        hyperparameters=chosen,
        warnings=() if refined.solved else (UNSOLVED,),
        rivals=refined.rivals,
        noise=refined.noise,
        states=states,
        set_aside=tuple(
            _wild(training, refined, states, i, early) for i, early in enumerate(fitted.set_aside)
        ),
    )


def _level(cases: Sequence[TrainingCase], name: str) -> tuple[float, float]:
    return level_of(np.concatenate([case.observed[name].values for case in cases]))


def _states(training: Training, refined: Refined) -> Prediction:
    problem = training.problem
    values = tuple(
        {
            name: state.at(name, asked_points(problem, name, pair.fields[name].points))
            for name in problem.solution
        }
        for pair, state in zip(training.pairs, refined.states)
    )
    return Prediction(values, (refined.solved,) * len(values))


def _wild(
    training: Training, refined: Refined, states: Prediction, i: int, early: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Masks over the values of pair i. Of those screened out `early`, any that the law follows is cleared."""
    problem, late, marks = training.problem, refined.set_aside[i], {}
    for name in problem.measured:
        given, values = training.pairs[i].fields[name], states.values[i][name]
        places = np.where(np.isfinite(given.values) & ~early[name], np.arange(given.values.size), np.nan)
        laid = embedded(problem, name, Samples(given.points, places))
        used = observed(laid, training.domains[i].holds(laid.points)).values.astype(int)
        far = abs(given.values - values) > 4 * refined.noise[name].deviations(values)
        marks[name], late = np.isin(places, used[late[: len(used)]]) | (early[name] & far), late[len(used) :]
    return marks


def _settings(derivatives: Derivatives, learned: Learned, present: Discretisation) -> dict[str, Any]:
    """What steps (i) and (ii) chose. The smoothing is the first pair's, where it is not pooled."""
    first = derivatives.cases[0]
    posteriors = {
        n: field.posterior for n, field in first.smoothed.items() if n not in present.problem.hidden
    }
    smoothing = {
        n: {"length": p.lengths[np.isfinite(p.lengths)].tolist(), "nugget": p.nugget}
        for n, p in posteriors.items()
    }
    return {
        "pairs": len(derivatives.cases),
        "smoother": smoothing | {"margin": derivatives.margin},
        **{
            table.unknown: start.hyperparameters
            for table, start in zip(derivatives.tables, learned.proposals)
        },
        "solver": {"space": space_name(present.solver, first.domain), "points": list(present.resolution)},
    }
