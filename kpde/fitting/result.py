"""Where a fit stands, and the model that it makes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kpde.fitting.differences import runs_differ
from kpde.fitting.estimate import Fit
from kpde.fitting.learning import Learned
from kpde.fitting.matching import Match
from kpde.fitting.noise import NoiseModel, level_of
from kpde.fitting.training import Training
from kpde.fitting.transcriptions.base import SmoothedData, Transcription
from kpde.learners import Proposal
from kpde.library.structure import Structure
from kpde.library.table import Table
from kpde.library.terms import Candidate
from kpde.model.fitted import AlternativeLaw, Fitted
from kpde.numerics.linalg import rms, spaced
from kpde.numerics.minimiser import Status
from kpde.pairs.data import Prediction
from kpde.trust.texts import UNSOLVED, percent
from kpde.trust.verdict import Finding

if TYPE_CHECKING:
    from kpde.fitting.constants.search import Optima

_OUT_OF_ROUNDS = "kpde's search ran out of rounds while it was still finding better laws."

Estimated = Fit | Match
"""A structure with its θ and covariance: from the joint fit, or from the smoothed data alone."""


@dataclass(frozen=True, eq=False)
class Result:
    """The best law so far.

    Attributes:
        tables: For each unknown function, the rows of step (ii).
        proposals: What a learner with features of its own has proposed, and `learned` from those.
        alternatives: Other laws that fit about as well.
        by_size: The likeliest structure of each size, and the fit on which they were `searched` for.
        shortlist: Terms that were likely on other rows, and stay on offer.
        optima: What the global search for an ODE's constants found.
        refined: Whether the covariance can be carried through a solve.
        unsolved: Whether no law could be solved, so that this one describes only the smoothed data.
        out_of_rounds: Whether the search was still finding better laws when it had to stop.
    """

    training: Training
    transcription: Transcription
    data: SmoothedData
    noise: NoiseModel
    best: Estimated
    tables: Sequence[Table] = ()
    proposals: Mapping[str, Proposal] = field(default_factory=dict)
    learned: Learned | None = None
    alternatives: Sequence[AlternativeLaw] = ()
    by_size: Sequence[Structure] = ()
    searched: Fit | None = None
    shortlist: Sequence[Candidate] = ()
    optima: "Optima | None" = None
    refined: bool = False
    unsolved: bool = False
    out_of_rounds: bool = False

    @property
    def fit(self) -> Fit | None:
        return self.best if isinstance(self.best, Fit) else None

    @property
    def is_filtered(self) -> bool:
        return self.fit is not None and self.fit.is_filtered

    def with_fit(self, fit: Fit, **changes: Any) -> "Result":
        changes |= {"transcription": fit.transcription, "noise": fit.noise}
        return replace(self, best=fit, refined=True, learned=None, **changes)

    @property
    def residual(self) -> float:
        """The relative size of what the law leaves unexplained, or of the noise where it was not solved."""
        return max(self.noise.level(name) for name in self.noise.fields)

    def failures(self) -> list[Finding]:
        """What went wrong in kpde's own search or solver."""
        found, fit = [], self.fit
        if self.unsolved:
            found.append(("search", "kpde could solve none of the laws that it started from."))
        if self.out_of_rounds:
            found.append(("search", _OUT_OF_ROUNDS))
        if fit and fit.minimum.status is not Status.CONVERGED:
            found.append(("search", f"kpde's last minimisation {fit.minimum.status.value}."))
        if fit and fit.transcription.exact and fit.misfit.precision > max(self.residual / 2, 1e-3):
            found.append(
                ("solver", f"kpde's solver resolves these solutions to only {percent(fit.misfit.precision)}.")
            )
        advice = {
            "search": "The misfit may be due to that. Give guesses for the constants, or allow fewer terms.",
            "solver": "The misfit may be due to that. Try more solver.points, or another solver.scheme.",
        }
        failures = [Finding("doubtful", cause, reason, advice[cause]) for cause, reason in found]
        failures += self.optima.failures(self.best.structure) if self.optima else []
        return [*failures, *(runs_differ(fit) if fit else ())]


def model_of(result: Result) -> Fitted:
    """Without its held-out error, candidates and verdict."""
    training, fit, noise, law = result.training, result.fit, result.noise, result.best.structure.law
    observations, report = (
        training.observations,
        result.transcription.report(fit.estimate.states if fit else None),
    )
    arguments, levels, states = (
        {table.unknown: table.arguments for table in result.tables},
        noise.levels(),
        None,
    )
    if fit:
        arguments = fit.transcription.arguments(fit.estimate.states, law)
        values = observations.by_run(fit.misfit.predicted)
        if fit.transcription.is_whole and (
            hidden := fit.transcription.hidden_values(fit.estimate.states, law)
        ):
            values = [seen | unseen for seen, unseen in zip(values, hidden)]
            levels |= {name: level_of(np.concatenate([run[name] for run in hidden])) for name in hidden[0]}
        states = Prediction(tuple(values), (fit.transcription.exact,) * len(values))
    unsolved = result.unsolved or (fit and not fit.transcription.exact)
    notes = [p.note for p in result.proposals.values() if p.note and not fit]
    notes += [_OUT_OF_ROUNDS] if result.out_of_rounds else []
    notes += _on_stated_noise(result)
    alone = result.refined and not result.transcription.has_states
    remarks, doubts = result.data.remarks(law) if alone else ([], [])
    return Fitted(
        training.problem,
        training.smoother,
        replace(training.solver, scheme=report.scheme or training.solver.scheme),
        law=law,
        covariance_root=result.learned.covariance_root if result.learned else result.best.covariance_root,
        refined=result.refined,
        discrepancy=_discrepancy(fit) if fit and not result.is_filtered else 0.0,
        arguments={name: _sample(points) for name, points in arguments.items()},
        levels=levels,
        resolution=report.resolution,
        hyperparameters=_hyperparameters(result) | report.settings,
        warnings=(*report.warnings, *doubts, *([UNSOLVED] if unsolved else [])),
        alternatives=tuple(result.alternatives),
        noise=result.transcription.sensor_noise(law, noise),
        states=states,
        set_aside=tuple(observations.by_run(noise.outliers)),
        notes=(*report.notes, *remarks, *notes),
        means=training.means,
        accuracy=result.residual if fit else None,
        discretisation=result.transcription.name if result.transcription.has_states else None,
    )


def _on_stated_noise(result: Result) -> list[str]:
    stated = result.noise.stated
    if stated and not result.transcription.has_states:
        return ["The stated noise was not used, since the weak form fits equations and not readings."]
    return [
        f"{readings.left_out} of the readings of {name} {'was' if readings.left_out == 1 else 'were'} left "
        "out. A relative noise has no meaning for a reading of zero, or where the solution is fixed at zero."
        for name, readings in stated.items()
        if readings.left_out
    ]


def _discrepancy(fit: Fit) -> float:
    """The smooth part of the misfit, which is the model's own error, relative to the fields' size."""
    noise = fit.noise
    shares = [misfit * noise.spreads[name] / noise.sizes[name] for name, misfit in fit.smooth_misfits.items()]
    return rms(np.array(shares))


def _sample(arguments: np.ndarray) -> np.ndarray:
    """Some of the finite points (arguments, points), with the extremes of each argument among them."""
    arguments = arguments[:, np.isfinite(arguments).all(axis=0)]
    return arguments[
        :, [*spaced(arguments.shape[1], 300), *arguments.argmin(axis=1), *arguments.argmax(axis=1)]
    ]


def _hyperparameters(result: Result) -> dict[str, Any]:
    learner, structure = result.training.learner, result.best.structure
    chosen = {"pairs": len(result.training.pairs)} | result.data.settings
    for table in result.tables:
        start = result.proposals.get(table.unknown) or Proposal(structure.law)
        of_function = structure.only([table.unknown])
        chosen[table.unknown] = (
            start.hyperparameters if result.learned else learner.describe(table, start, of_function)
        )
    if result.fit:
        chosen["refinement"] = {"noise": {name: result.noise.level(name) for name in result.noise.fields}}
    return chosen
