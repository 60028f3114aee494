"""The best law of each size, fitted and validated as the chosen one is."""

from dataclasses import replace

import numpy as np

from kpde.fitting.matching import Match, matched
from kpde.fitting.result import Estimated, Result
from kpde.fitting.transcriptions.base import MOST_TRIALS
from kpde.fitting.validation import Validation
from kpde.library.structure import Structure
from kpde.model.fitted import CandidateLaw, Fitted

_MOST = 8
"""Of more sizes than this, some are left out between the smallest and those next to the chosen one."""
_TOLERANCE = 1e-3
"""Of their free runs, or of the chosen law's where that is finer. A simpler law is off by far more."""


def other_sizes(result: Result) -> list[Structure]:
    """Where the joint fit is dear they come from the smoothed data, and only simpler laws can be compared."""
    size = result.best.structure.size
    structures = [s for s in result.by_size if s.size < size or (s.size > size and _fits_jointly(result))]
    if len(structures) > _MOST:
        places = np.geomspace(1, len(structures) - 2, _MOST - 2).round().astype(int) - 1
        structures = [structures[k] for k in dict.fromkeys([*places, -2, -1])]
    return structures


def candidate(
    result: Result, structure: Structure, model: Fitted, validation: Validation | None, tolerance: float
) -> CandidateLaw | None:
    """None if the structure cannot be fitted."""
    estimated: Estimated
    if result.searched and _fits_jointly(result):
        start = replace(result.searched.estimate, structure=structure)
        if structure.size < result.best.structure.size:
            start = replace(start, transcription=start.transcription.loosened())
        if (estimated := start.minimised(steps=8)).failed:
            return None
    else:
        estimated = Match(result.data, matched(result.data, structure, steps=3, rough=True)[1])
    if not np.isfinite(estimated.structure.law.theta).all():
        return None
    tolerance = _TOLERANCE if structure.size < result.best.structure.size else tolerance
    error = validation.error(model, validation.refitted(estimated), tolerance) if validation else None
    return CandidateLaw(estimated.structure.law, estimated.covariance_root, error)


def _fits_jointly(result: Result) -> bool:
    fit = result.searched
    return bool(fit and (fit.transcription.trials == MOST_TRIALS or result.training.problem.hidden))
