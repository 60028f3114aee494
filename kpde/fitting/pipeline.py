"""The fit, from top to bottom."""

from dataclasses import replace

import numpy as np

from kpde.errors import InputError
from kpde.fitting.base import Route, Training
from kpde.fitting.collocation.training import fit_collocated
from kpde.fitting.fields.choice import suits_fields
from kpde.fitting.scale import with_scale_fixed
from kpde.law.sites import anchored
from kpde.learners import Auto, Learner
from kpde.model.fitted import Fitted
from kpde.model.judging import judged
from kpde.pairs.data import Pair, Pairs
from kpde.pairs.hidden import without_hidden
from kpde.paths.equations import is_initial_value
from kpde.paths.records import needs_elements
from kpde.problem import Problem
from kpde.smoothing import Smoother
from kpde.smoothing.cases import domains_of
from kpde.solvers import Solver


def train(
    problem: Problem,
    pairs: Pairs,
    learner: Learner,
    smoother: Smoother,
    solver: Solver,
    refine: bool,
    protocol: str,
) -> Fitted:
    problem, notes = replace(problem, time_unit=problem.time_unit or pairs.time_unit), pairs.notes
    doubts = pairs.doubts
    pairs, ignored = without_hidden(problem, _distinct(pairs))
    domains = domains_of(problem, pairs)
    scaled, held = with_scale_fixed(anchored(problem, domains))
    training = Training(scaled, pairs, domains, learner, smoother, solver, refine, protocol)
    values = [pair.fields[name].values for pair in pairs for name in problem.solution]
    if any(np.isfinite(v).any() for v in values) and not any(np.nan_to_num(v).any() for v in values):
        raise InputError(f"{pairs.source}: the solution is zero everywhere. Give pairs in which it responds.")
    fitted = _route(training)(training)
    learned = replace(fitted.problem, constants=problem.constants)
    fitted = replace(fitted, problem=learned, notes=(*notes, *ignored, *held, *fitted.notes))
    fitted = replace(fitted, warnings=(*fitted.warnings, *doubts))  # Each becomes a doubtful finding.
    # The next pairs may begin elsewhere, so the model keeps its conditions as they were given.
    return replace(judged(fitted, pairs, domains), problem=replace(learned, conditions=problem.conditions))


def _route(training: Training) -> Route:
    if training.protocol == "paper":
        return fit_collocated
    if suits_fields(training):
        from kpde.fitting.fields.route import fit_fields

        return fit_fields
    if _suits_elements(training):
        from kpde.fitting.trajectory.route import fit_trajectories

        return fit_trajectories
    return fit_collocated


def _suits_elements(training: Training) -> bool:
    """Short records keep to the paper's three steps if the user has chosen a learner or a solver for them."""
    problem = training.problem
    if not is_initial_value(problem):
        return False
    if needs_elements(problem, training.pairs):
        return True
    chosen = type(training.learner) is not Auto or training.solver.collocates or not training.refine
    return bool(problem.constants) or not chosen


def _distinct(pairs: Pairs) -> Pairs:
    """A pair given twice would count double, and would be its own held-out test."""

    def content(pair: Pair) -> tuple[bytes, ...]:
        return tuple(
            a.tobytes() for samples in pair.fields.values() for a in (samples.values, *samples.points.columns)
        )

    return Pairs(tuple({content(pair): pair for pair in pairs}.values()), pairs.source)
