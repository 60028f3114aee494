"""The error on held-out readings, from the linearised objective."""

import numpy as np

from kpde.numerics.linalg import triangle
from kpde.numerics.regression import FOLDS
from kpde.paths.estimate import Estimate
from kpde.paths.records import LONG
from kpde.spaces.elements import POINTS


def held_out_error(estimate: Estimate) -> float | None:
    """The mean relative error of each fold under the θ of the others.

    Whole records are dealt to the folds. A single one is cut into stretches, if it is long.
    """
    records, mesh, law = estimate.grid.records, estimate.grid.mesh, estimate.law
    several = len(mesh.records) > 1
    if not several and max(estimate.counts.values()) <= LONG:
        return None

    cuts = np.quantile(mesh.left, np.arange(1, FOLDS) / FOLDS)

    def folds(record: int, times: np.ndarray) -> np.ndarray:
        return np.full(len(times), record % FOLDS) if several else np.searchsorted(cuts, times)

    linear, readings = estimate.linearised(), records.readings
    seen = np.concatenate([folds(r, t) for own in readings.values() for r, t in enumerate(own.times)])
    elements = np.concatenate([folds(r, mesh.left[span]) for r, span in enumerate(mesh.records)])
    starts = np.repeat(elements[estimate.grid.equations.firsts], len(linear.starts))
    fold, rows = np.r_[seen, np.repeat(elements, len(linear.lines) * POINTS), starts], linear.undamped
    if not np.isfinite(rows).all():
        return None
    weights = np.concatenate(list(estimate.joint.weights.readings.values()))
    values = np.concatenate([own.values for own in readings.values()])
    reduced = {k: triangle(rows[fold == k]) for k in np.unique(seen)}
    prior, errors = np.column_stack([np.diag(1 / law.prior), -law.theta / law.prior]), []
    for k in reduced:
        others = np.vstack([prior, *(own for j, own in reduced.items() if j != k)])
        sizes = np.linalg.norm(others[:, :-1], axis=0) + 1e-300
        change = np.linalg.lstsq(others[:, :-1] / sizes, others[:, -1], rcond=1e-9)[0] / sizes
        held = np.flatnonzero((seen == k) & (weights > 0))
        misses = rows[held] @ np.r_[change, -1] / weights[held]
        errors.append(np.linalg.norm(misses) / (np.linalg.norm(values[held]) or 1.0))
    return float(np.mean(errors))
