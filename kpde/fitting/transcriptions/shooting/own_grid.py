"""Whether the data is a pseudospectral simulation that does not resolve its equation.

Its runs then follow the equation as it was cut off on their own grid, and may be percents away from the
equation's solutions. A fit to those solutions would make up for that with false terms.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from kpde.fitting.estimate import VISIBLE, Estimate
from kpde.fitting.noise import NoiseModel
from kpde.fitting.transcriptions.shooting.transcription import Shooting
from kpde.library.structure import Structure
from kpde.solvers.settings import CUTS, Solver
from kpde.solvers.stepping.exponential import suits
from kpde.trust.texts import percent

_LOG = logging.getLogger(__name__)
_RULES = (2 / 3, 1 / 2)
"""The shares of the modes that free quadratic and cubic terms of aliasing (Orszag, 1971)."""
_FAR_BETTER = 3.0


def on_own_grid(shooting: Shooting, structure: Structure, noise: NoiseModel) -> Shooting:
    """With the grid and cutoff under which this structure follows the data far better, if there are any."""
    solvers = list(_solvers(shooting, structure))
    if not solvers or shooting.solve_error([structure.law], noise) < VISIBLE:
        return shooting
    variants = (replace(shooting, training=replace(shooting.training, solver=solver)) for solver in solvers)
    best = min(variants, key=lambda variant: variant.solve_error([structure.law], noise))
    if not (initial := replace(best, windows=best.windows[:1]).initial(structure.law, noise)):
        return shooting
    law = Estimate(*initial, structure, noise).minimised(steps=4).structure.law
    error, resolved = (each.solve_error([law], noise) for each in (best, shooting))
    _LOG.debug("On its own grid a first law misses by %.3g, and resolved by %.3g.", error, resolved)
    if not _FAR_BETTER * error < resolved < np.inf:
        return shooting
    note = (
        "The data follows its equation as a pseudospectral code would solve it on the data's own grid, with "
        f"solver.cutoff={best.training.solver.cutoff:.3g}. So the model is solved in that way too. The "
        f"equation's own solution is {percent(resolved)} away. For that one, set solver.cutoff and "
        "solver.points to null."
    )
    return replace(best, notes=(note,))


def _solvers(shooting: Shooting, structure: Structure) -> Iterator[Solver]:
    """Codes differ in whether they keep the last mode of a rule, and in what they cut off."""
    solver, problem = shooting.training.solver, shooting.training.problem
    if solver.points or not shooting.windows or not suits(shooting.windows[0].start.evolution, structure.law):
        return
    surfaces = [run.given[name] for run in shooting.weak.runs for name in problem.measured]
    grids = {tuple(surface.fits[a].matrix.shape[0] for a in problem.periodic) for surface in surfaces}
    if len(grids) > 1 or any(surface.shows_noise for surface in surfaces):
        return
    counts = dict(zip(problem.periodic, grids.pop()))
    points = tuple(counts.get(a, 2) for a in range(len(problem.axes)))
    highest = min(counts.values()) // 2
    cutoffs = [(int(rule * highest) - fewer) / highest for rule in _RULES for fewer in (0, 1)]
    yield replace(solver, scheme="stepping", points=points, cutoff=1.0)
    for cutoff, cut in product((cutoff for cutoff in cutoffs if cutoff > 0), CUTS):
        yield replace(solver, scheme="stepping", points=points, cutoff=cutoff, cut=cut)
