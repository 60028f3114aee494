"""From a recording of fields to a fitted law."""

from dataclasses import replace
from typing import Any

import numpy as np

from kpde.fitting.base import Training
from kpde.fitting.fields.choice import why_unstepped
from kpde.fitting.fields.integrals import Integrals
from kpde.fitting.fields.proposals import is_flexible, proposed
from kpde.fitting.fields.quick import Estimate, Quick, quick_answer
from kpde.fitting.fields.readings import FINEST, Weighing, smoothed
from kpde.fitting.fields.refining import Solved, first_solved, refine
from kpde.fitting.fields.validation import held_out_error
from kpde.fitting.fields.windows import cut
from kpde.fitting.memory import check_memory
from kpde.fitting.summary import level_of, sample_of
from kpde.learners import Auto
from kpde.learners.weak import WIDTHS, Record, WeakForm
from kpde.model.fitted import Fitted
from kpde.numerics.linalg import spaced
from kpde.pairs.data import Prediction
from kpde.smoothing.cases import field_samples
from kpde.solvers.stepping.evolution import Evolution
from kpde.solvers.stepping.solve import reached_arguments
from kpde.trust.texts import UNSOLVED

_GLANCE = 0.1
"""The stepper's error in a solve that only checks the law, as a share of the noise."""


def fit_fields(training: Training) -> Fitted:
    problem, pairs = training.problem, training.pairs
    check_memory(problem, pairs, training.refine, stepped=True)
    records, weighing = _smoothed(training)
    paces = [record.paces(problem) for record in records]
    form = WeakForm(problem, records, paces)
    quick = quick_answer(form, training.learner)
    options = _options(training, form, quick)
    if why_unstepped(training):
        return _fitted(training, quick, options[0][0], weighing)
    windows = [
        window
        for k, (record, pace) in enumerate(zip(records, paces))
        for evolution in [Evolution(problem, record.domain)]
        for window in cut(k, weighing.tame(k), evolution, record, pace[evolution.time], training.smoother)
    ]
    weighing = weighing if quick.explained else weighing.doubting(quick.misfit)
    # On clean data the stepper's own error would exceed the weak form's.
    refining = training.refine and quick.error > 10 * FINEST
    tolerance = weighing.tolerance if refining else float(np.clip(_GLANCE * weighing.level, 1e-4, 2e-2))
    tried = (first_solved(training, windows, own, weighing, tolerance) for own in options)
    solved = min(filter(None, tried), key=lambda own: own.cost if len(options) > 1 else 0, default=None)
    stepping = replace(training, solver=replace(training.solver, scheme="stepping"))
    if not solved:
        # The weak form needs no solve, so its law may still describe the record.
        return replace(_fitted(stepping, quick, options[0][0], weighing), warnings=(UNSOLVED,), refined=False)
    solved = refine(training, solved, quick.menu) if refining else solved.reweighed(fitted=False)
    fitted = _with_solution(_fitted(stepping, quick, solved.estimate, solved.weighing), solved, quick.error)
    return replace(fitted, held_out_error=held_out_error(problem, records, paces, quick.width, solved))


def _smoothed(training: Training) -> tuple[list[Record], Weighing]:
    problem, pairs = training.problem, training.pairs
    names = [*problem.measured, *problem.forcing]
    for name in names:
        field_samples(problem, pairs, name)
    found = [
        {name: smoothed(problem, name, pair.fields[name], domain, training.smoother) for name in names}
        for pair, domain in zip(pairs, training.domains)
    ]
    records = [Record(d, {name: own[name][0] for name in own}) for d, own in zip(training.domains, found)]
    aside = [{name: own[name][1] for name in problem.measured} for own in found]
    return records, Weighing.first(problem, pairs, records, aside)


def _options(training: Training, form: WeakForm, quick: Quick) -> list[list[Estimate]]:
    """The laws to solve, each followed by those that stand in for it if it cannot be solved."""
    learner, sparse = training.learner, [quick.best, *quick.simpler]
    if not isinstance(learner, Auto):
        return [[estimate] for estimate in proposed(form, learner, quick)]
    if quick.explained or not quick.tables:
        return [sparse]
    flexible = proposed(form.coarse, learner, quick)[0]
    # Varying coefficients and kernel terms can imitate much, so they must leave far less than formulas do.
    left = [
        Integrals(form.coarse, e.law, quick.width).cost(None, e.law.theta) for e in (flexible, quick.best)
    ]
    return [[flexible, *sparse] if left[0] < left[1] / 4 and is_flexible(flexible) else sparse]


def _fitted(training: Training, quick: Quick, estimate: Estimate, weighing: Weighing) -> Fitted:
    problem, law = training.problem, estimate.law
    chosen: dict[str, Any] = {
        "pairs": len(training.pairs),
        "weak form": {"width": WIDTHS[quick.width], "misfit": quick.misfit},
    }
    for name in problem.unknowns:
        terms = sum(part.block.size for part in law.parts if part.unknown == name)
        chosen[name] = estimate.chosen.get(name, {"terms": terms})
    levels = {}
    for name in problem.solution:
        values = np.concatenate([own[name] for own in weighing.values])
        levels[name] = level_of(values[np.isfinite(values)])
    return Fitted(
        problem,
        training.smoother,
        training.solver,
        law=law,
        factor=estimate.factor,
        refined=training.refine,
        discrepancy=quick.misfit,
        arguments={table.unknown: sample_of(table.arguments, 400) for table in quick.tables},
        levels=levels,
        hyperparameters=chosen,
        rivals=estimate.rivals,
        noise=weighing.noise,
        set_aside=tuple(map(dict, weighing.aside)),
    )


def _with_solution(fitted: Fitted, solved: Solved, quick_error: float) -> Fitted:
    problem, law, levels, weighing = fitted.problem, fitted.law, fitted.levels, solved.weighing
    chosen = dict(fitted.hyperparameters)
    mesh = max((shot.path.scheme.mesh for shot in solved.shots), key=lambda mesh: mesh.size)
    chosen["windows"] = len(solved.shots)
    chosen["solver"] = {
        "space": "fourier" if mesh.spectral else "splines",
        "points": list(mesh.shape(next(iter(mesh.lines)))),
    }
    with np.errstate(all="ignore"):
        reached = [reached_arguments(solved.shots[k].path, law) for k in spaced(len(solved.shots), 6)]
    smooth = max(
        noise.constant * noise.correlation**0.5 / levels[name][1] for name, noise in weighing.noise.items()
    )
    states = tuple({name: np.nan_to_num(values) for name, values in own.items()} for own in weighing.values)
    return replace(
        fitted,
        hyperparameters=chosen,
        discrepancy=smooth if fitted.refined else max(smooth, quick_error),
        arguments={
            name: sample_of(np.hstack([own[name] for own in reached if own]), 400)
            for name in problem.unknowns
        },
        states=Prediction(states, (True,) * len(states)),
    )
