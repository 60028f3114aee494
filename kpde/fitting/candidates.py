"""The chosen law and the best of each other size, each with its free runs on held-out data."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kpde.fitting.matching import Match, matched
from kpde.fitting.result import Estimated, Result, model_of
from kpde.fitting.transcriptions.base import MOST_TRIALS
from kpde.fitting.validation import FreeRuns, Validation
from kpde.library.structure import Structure
from kpde.model.fitted import CandidateLaw, Fitted
from kpde.parallel import parallel_map
from kpde.trust.misfit import POOR

_MOST = 8
"""Of more sizes than this, some are left out between the smallest and those next to the chosen one."""
_TOLERANCE = 3e-3
"""The coarsest of a free run. A simpler law is off by far more, and so are noisy readings."""


@dataclass(frozen=True, eq=False)
class Validated:
    """A result's model.

    `training` is of the same free runs under the law that was fitted to their data too.
    """

    result: Result
    model: Fitted
    training: FreeRuns = FreeRuns()  # noqa: RUF009


def validated(result: Result) -> Iterator[Validated]:
    """With its held-out error, and then with its candidates too."""
    start, validation = time.perf_counter(), Validation.of(result.noise)
    yield (own := _with_error(result, validation))
    seconds = time.perf_counter() - start
    found = parallel_map(lambda size: _candidate(own, size, validation), _other_sizes(result), seconds)
    yield replace(own, model=replace(own.model, candidates=tuple(filter(None, found))))


def _tolerance(result: Result) -> float:
    return float(np.clip(0.03 * result.residual, 1e-11, _TOLERANCE))


def _with_error(result: Result, validation: Validation | None) -> Validated:
    model, several = model_of(result), len(result.training.pairs) > 1
    if not validation:
        return Validated(result, model)
    laws = result.learned.without_folds if result.learned and several else validation.refitted(result.best)
    tolerance = _tolerance(result)
    error, training = validation.free_runs(model, laws, tolerance).error, FreeRuns()
    if error is not None and error > POOR:
        training = validation.free_runs(model, [model.law] * len(validation.folds), tolerance)
    approximate = training.error is not None or result.noise.correlation
    if result.fit and approximate and not (several or training.failed):
        # A law that is only an approximation may be unstable where the run begins, and nowhere else.
        opening = Validation.from_start(result.noise).free_runs(model, [model.law], tolerance)
        training = training._replace(failed=opening.failed)
    model = replace(model, held_out_error=error)
    if several and not result.refined:
        # Step (ii)'s covariance ignores the errors in derivatives, which whole runs show.
        model = replace(model, discrepancy=error or 0.0, accuracy=error)
    return Validated(result, model, training)


def _other_sizes(result: Result) -> list[Structure]:
    """Where the joint fit is dear they come from the smoothed data, and only simpler laws can be compared."""
    size = result.best.structure.size
    structures = [s for s in result.by_size if s.size < size or (s.size > size and _fits_jointly(result))]
    if len(structures) > _MOST:
        places = np.geomspace(1, len(structures) - 2, _MOST - 2).round().astype(int) - 1
        structures = [structures[k] for k in dict.fromkeys([*places, -2, -1])]
    return structures


def _candidate(chosen: Validated, structure: Structure, validation: Validation | None) -> CandidateLaw | None:
    """None if the structure cannot be fitted."""
    result, simpler = chosen.result, structure.size < chosen.result.best.structure.size
    estimated: Estimated
    if result.searched and _fits_jointly(result):
        start = replace(result.searched.estimate, structure=structure)
        start = replace(start, transcription=start.transcription.loosened()) if simpler else start
        if (estimated := start.minimised(steps=8)).failed:
            return None
    else:
        cost, structure = matched(result.data, structure, steps=3, rough=True)
        if not np.isfinite(cost):
            return None
        estimated = Match(result.data, structure)
    runs, tolerance = FreeRuns(), max(_tolerance(result), _TOLERANCE if simpler else 0.0)
    if validation:
        runs = validation.free_runs(chosen.model, validation.refitted(estimated), tolerance, patient=False)
    return CandidateLaw(estimated.structure.law, estimated.covariance_root, runs.error)


def _fits_jointly(result: Result) -> bool:
    fit = result.searched
    return bool(fit and (fit.transcription.trials == MOST_TRIALS or result.training.problem.hidden))
