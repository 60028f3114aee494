"""Another structure for the same data: fitted from the search's states, and run on held-out data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kpde.fitting.assessment import COARSEST, Assessed, tolerance_for
from kpde.fitting.estimate import Fit, converge, tighten
from kpde.fitting.matching import Match, matched
from kpde.fitting.result import Estimated, Result
from kpde.fitting.transcriptions.base import MOST_TRIALS
from kpde.fitting.validation import FreeRuns
from kpde.library.structure import Structure
from kpde.numerics.linalg import rms

MOST_SIZES = 8
"""Of more sizes than this, some are left out between the smallest and those next to the chosen one."""
_NEAR = 30.0
"""A law whose cost is within this many times the search's, under the same weights, is near it."""


class CandidateFit(NamedTuple):
    """`misfit` is on the training data, in units of the fields' spreads. It is zero if not known."""

    structure: Structure
    covariance_root: np.ndarray
    held_out: FreeRuns
    misfit: float


def other_sizes(result: Result) -> list[Structure]:
    """Where the joint fit is dear they come from the smoothed data, and only simpler laws can be compared.

    A larger one that may only absorb a simulation's error is there for the user to see.
    """
    size, numerical = result.best.structure.size, result.fit.is_numerical if result.fit else result.refined
    larger = fits_jointly(result) or numerical
    structures = [s for s in result.by_size if s.size < size or (s.size > size and larger)]
    if len(structures) <= MOST_SIZES:
        return structures
    places = np.geomspace(1, len(structures) - 2, MOST_SIZES - 2).round().astype(int) - 1
    return [structures[k] for k in dict.fromkeys([*places, -2, -1])]


def fits_jointly(result: Result) -> bool:
    fit, unseen = result.searched, result.data.lacks_states(result.training.problem)
    return bool(fit and (fit.transcription.trials >= MOST_TRIALS / 2 or unseen))


def refitted(searched: Fit, structure: Structure) -> Fit:
    """From a loose penalty up to that of the search, with a noise of its own.

    A law near it needs no climb.
    """
    near = searched.with_structure(structure, steps=4) if searched.transcription.levels else None
    if near and not near.failed and near.minimum.cost < _NEAR * searched.minimum.cost:
        return converge(near.estimate, steps=8)
    loose = replace(searched.estimate, structure=structure, transcription=searched.transcription.loosened())
    return tighten(converge(loose), np.inf if searched.transcription.exact else searched.transcription.level)


def entry_for(
    first: Assessed, structure: Structure, to_choose: bool, jointly: bool = False
) -> CandidateFit | None:
    """None if the structure cannot be fitted. One that is only for the user to see gets a quicker fit."""
    result, simpler = first.result, structure.size < first.result.best.structure.size
    estimated: Estimated
    if result.searched and (jointly or fits_jointly(result)):
        start = replace(result.searched.estimate, structure=structure)
        start = replace(start, transcription=start.transcription.loosened()) if simpler else start
        estimated = refitted(result.searched, structure) if to_choose else start.minimised(steps=8)
        if estimated.failed:
            return None
    else:
        cost, structure = matched(result.data, structure, steps=3, rough=True)
        if not np.isfinite(cost):
            return None
        estimated = Match(result.data, structure)
    runs, tolerance = FreeRuns(), max(tolerance_for(result), COARSEST if simpler and not to_choose else 0.0)
    if first.validation:
        runs = first.validation.free_runs(
            first.model, first.validation.refitted(estimated), tolerance, patient=False
        )
    misfit = rms(np.array([*estimated.misfits.values()])) if isinstance(estimated, Fit) else 0.0
    return CandidateFit(estimated.structure, estimated.covariance_root, runs, misfit)
