"""What a model keeps of a fit to records."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kpde.fitting.base import Training
from kpde.fitting.summary import level_of, sample_of
from kpde.fitting.trajectory.search import Trial
from kpde.fitting.trajectory.validation import held_out_error
from kpde.learners import Proposal
from kpde.model.fitted import Fitted, Rival
from kpde.numerics.linalg import rms
from kpde.pairs.data import Prediction
from kpde.paths.equations import Lines
from kpde.paths.estimate import Estimate
from kpde.trust import texts
from kpde.trust.signals import coarse_inputs, recognised_jumps


def rivals_of(best: Trial, others: Sequence[Trial], worth: float) -> tuple[Rival, ...]:
    """The other laws that were fitted beside the best, if they have any weight."""
    if not others:
        return ()
    own = Trial.of(best.draft, best.estimate.solved())
    scores = np.array([trial.score(worth) for trial in (own, *others)])
    weights = np.exp(scores.min() - scores) / np.exp(scores.min() - scores).sum()
    rivals = [
        Rival(trial.estimate.law, best.estimate.worth**-0.5 * trial.solved.minimum.factor(), float(weight))
        for trial, weight in zip(others, weights[1:])
        if weight > 1e-4
    ]
    return tuple(sorted(rivals, key=lambda rival: -rival.weight))


def reported(
    training: Training,
    best: Trial,
    rivals: tuple[Rival, ...],
    refined: bool,
    proposals: Mapping[str, Proposal],
) -> Fitted:
    problem, final = training.problem, best.estimate.solved()
    records, names = best.estimate.grid.records, list(problem.solution)
    estimate, error = final.estimate, held_out_error(final.estimate)
    doubts = [text for own in records.signals for text in coarse_inputs(own)]
    doubts += [texts.FREE_STARTS] * (len(records.lines.known) < len(Lines(problem).known))
    return Fitted(
        problem,
        training.smoother,
        training.solver,
        law=estimate.law,
        factor=estimate.worth**-0.5 * final.minimum.factor(),
        refined=refined,
        discrepancy=_discrepancy(estimate) if refined else error or 0.0,
        held_out_error=error,
        arguments=_arguments(estimate),
        levels={
            name: level_of(estimate.grid.mesh.values(estimate.states, k, 0)) for k, name in enumerate(names)
        },
        hyperparameters=_choices(training, best) | {name: p.hyperparameters for name, p in proposals.items()},
        warnings=(*dict.fromkeys(doubts), *[texts.UNSOLVED] * (refined and estimate.rung < estimate.top)),
        rivals=rivals,
        noise={names[k]: estimate.noise[k] for k in records.readings},
        states=_states(training, estimate) if refined else None,
        set_aside=_set_aside(training, estimate),
        notes=(*recognised_jumps(problem, records.signals), *(p.note for p in proposals.values() if p.note)),
    )


def _discrepancy(estimate: Estimate) -> float:
    """The smooth part of the misfit, which is the model's own error."""
    shares = []
    for k, values in estimate.grid.fitted(estimate.states).items():
        own = estimate.grid.records.readings[k]
        shares.append(
            estimate.noise[k].correlation ** 0.5 * rms((own.values - values)[~estimate.wild[k]]) / own.size
        )
    return rms(np.array(shares))


def _arguments(estimate: Estimate) -> dict[str, np.ndarray]:
    """A few hundred of each function's arguments along the states, with the extremes of each among them."""
    misses, found = estimate.joint.misses(estimate.states, estimate.law.theta), {}
    for name in estimate.grid.records.lines.problem.unknowns:
        every = np.hstack(
            [c.arguments for r in (*misses.residuals, *misses.starts) for c in r.calls if c.name == name]
        )
        found[name] = sample_of(every)
    return found


def _states(training: Training, estimate: Estimate) -> Prediction:
    path, fields = estimate.grid.mesh.path(estimate.states), estimate.grid.records.lines.fields
    values = tuple(
        {
            name: path(r, k, np.clip(pair.fields[name].points.columns[0], *estimate.grid.records.ends[r]), 0)
            for name, k in fields.items()
        }
        for r, pair in enumerate(training.pairs)
    )
    return Prediction(values, (True,) * len(values))


def _set_aside(training: Training, estimate: Estimate) -> tuple[dict[str, np.ndarray], ...]:
    names, readings = list(training.problem.solution), estimate.grid.records.readings
    return tuple(
        {
            names[k]: np.isin(
                pair.fields[names[k]].points.columns[0], own.times[r][estimate.wild[k][own.records[r]]]
            )
            for k, own in readings.items()
        }
        for r, pair in enumerate(training.pairs)
    )


def _choices(training: Training, best: Trial) -> dict[str, Any]:
    estimate, names = best.estimate, list(training.problem.solution)
    chosen: dict[str, Any] = {"pairs": len(training.pairs)}
    for name in training.problem.unknowns:
        terms = [term for term in best.draft.terms if term.unknown == name]
        degree = max([1, *(len(term.factors) for term in terms)])
        kind = "formula" if any(term.atoms for term in terms) else "polynomial" if degree > 1 else "linear"
        kind = "ard" if any(part.unknown == name for part in best.draft.others) else kind
        chosen[name] = {"model": kind, "degree": degree, "terms": len(terms)}
    noise = {
        names[k]: rms(estimate.noise[k].deviations(v))
        for k, v in estimate.grid.fitted(estimate.states).items()
    }
    return chosen | {
        "solver": {"space": "elements", "points": [len(estimate.grid.mesh)]},
        "refinement": {"noise": noise},
    }
