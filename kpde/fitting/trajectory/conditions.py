"""Known conditions that the readings contradict. A law chosen under them would imitate a kick."""

from dataclasses import replace

import numpy as np

from kpde.fitting.trajectory.search import Trial
from kpde.paths.equations import Lines
from kpde.paths.estimate import Estimate
from kpde.paths.grid import Grid
from kpde.paths.ladder import converge
from kpde.paths.records import Records
from kpde.problem.holes import holes_of

_PLAIN = 10.0
"""The log evidence that free starts must gain, beyond one for each condition."""


def released(records: Records) -> Records:
    """With free starts, unless a known condition has something to learn."""
    lines = records.lines
    if any(holes_of(lines.problem, site.relation) for site in lines.known):
        return records
    return replace(records, lines=Lines(lines.problem, free=True))


def restored(best: Trial, lines: Lines) -> Trial:
    """Under these lines' known conditions, unless the readings plainly prefer free starts."""
    if len(best.estimate.grid.records.lines.known) == len(lines.known):
        return best
    bound = _under(best.estimate, lines)
    return best if _contradicted(bound, best.estimate) else Trial.of(best.draft, converge(bound))


def _under(estimate: Estimate, lines: Lines) -> Estimate:
    return replace(estimate, grid=Grid(replace(estimate.grid.records, lines=lines), estimate.grid.mesh))


def _contradicted(bound: Estimate, free: Estimate) -> bool:
    count, conditions = sum(bound.counts.values()), bound.joint.weights.conditions.size
    # Below the floor of the noise, the squares are rounding and their ratio means nothing.
    before, after = (e.solved().minimum.cost + 0.1 * count for e in (bound, free))
    return bool(bound.worth * count / 2 * np.log(before / after) > _PLAIN + conditions)
