"""States, θ, noise and mesh, fitted together under a penalty that tightens.

A penalty w lets each field drift from its equation by 1/w of its noise in one element. That is a model of
smooth error in the law, and it has an evidence. The penalty climbs a ladder for as long as the evidence
does not fall. At the top the states are solutions.
"""

from dataclasses import replace

import numpy as np

from kpde.numerics.linalg import rms
from kpde.paths.estimate import Estimate, Solved
from kpde.paths.grid import Grid
from kpde.spaces.elements import pieces_for

_MESH_ERROR = 0.1
"""An element is split if its error is above this share of the noise."""
_MOST_ELEMENTS = 16
"""The mesh stops growing at this many elements to each reading of a field, beyond the first 200."""


def refined(estimate: Estimate) -> Estimate:
    """The estimate on a mesh whose elements are split where their error is too large."""
    grid, joint = estimate.grid, estimate.joint
    residuals = joint.misses(estimate.states, estimate.law.theta).residuals
    allowed = _MESH_ERROR * grid.equations.scales(
        grid.records.lines.equations, residuals, joint.weights.sizes
    )
    allowed = np.maximum(allowed, _MESH_ERROR / joint.weights.equations)
    excess = np.nan_to_num(grid.equations.defects(estimate.states, estimate.law, residuals) / allowed).max(
        axis=1
    )
    most = 200 + _MOST_ELEMENTS * max(estimate.counts.values())
    pieces = pieces_for(excess)
    if (pieces == 1).all() or pieces.sum() > most:
        return estimate
    mesh = grid.mesh.split(pieces)
    return replace(
        estimate, grid=Grid(grid.records, mesh), states=mesh.interpolate(grid.mesh.path(estimate.states))
    )


def converge(estimate: Estimate, steps: int = 25) -> Solved:
    """Minimise at one penalty, until the noise and the mesh have stopped changing."""
    for _ in range(6):
        solved = estimate.solved(steps=steps)
        if not np.isfinite(solved.cost):
            break
        with np.errstate(all="ignore"):
            later = refined(solved.estimate if estimate.known else solved.renoised())
        before, after = estimate.joint.weights.readings, later.joint.weights.readings
        same = all(rms(np.log(after[k][w > 0] / w[w > 0])) < 0.2 for k, w in before.items())
        if later.grid is estimate.grid and same:
            return replace(solved, estimate=later)
        estimate = later
    return solved


def settle(estimate: Estimate, lowest: int = 0) -> Solved:
    """Converge, and move to the rung from the `lowest` up with the best evidence. A tie is tightened."""
    best = converge(estimate)
    for step in (1, -1):
        while np.isfinite(best.cost) and (
            best.estimate.rung > lowest if step < 0 else best.estimate.rung < best.estimate.top
        ):
            trial = converge(replace(best.estimate, rung=best.estimate.rung + step))
            if not trial.cost < best.cost + 3 * step:
                break
            best = trial
        if best.estimate.rung != estimate.rung:
            break
    return best


def tighten(solved: Solved, rung: int) -> Solved:
    """Climb to this rung of the ladder, or to its top, whatever the evidence says."""
    while np.isfinite(solved.cost) and solved.estimate.rung < min(rung, solved.estimate.top):
        solved = converge(replace(solved.estimate, rung=solved.estimate.rung + 1))
    return solved
