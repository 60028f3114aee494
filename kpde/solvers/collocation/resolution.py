"""Growing the resolution until the solution stops changing, and measuring the error that is left."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from scipy.fft import dctn

from kpde.numerics.linalg import rms, spaced
from kpde.pairs.data import Points
from kpde.pairs.geometry import Domain, scattered
from kpde.smoothing.cases import Case, Source
from kpde.solvers.collocation.discretisation import Discretisation
from kpde.solvers.collocation.gauss_newton import iterate
from kpde.solvers.collocation.spaces import tails
from kpde.solvers.collocation.system import Solution
from kpde.spaces.basis import cosine_rule

_UNKNOWNS = {1: (800, 320), 2: (1100, 800), 3: (2400, 1500), 4: (2400, 1500)}
"""By the number of axes, the most unknowns that growth may reach in prediction and in training."""
_CLOUD_UNKNOWNS = (2400, 600)
"""The same on a cloud, whose least-squares system costs more."""
_DATA_TOLERANCE = 5e-4
"""Enough to rank laws. Refinement grows the resolution further."""
_MUCH_WORSE = 3.0
"""A ratio of two errors that is beyond the doubt in their estimates."""


@dataclass(frozen=True, eq=False)
class Resolved:
    """A solution with its relative `error`, and the discretisation on which to solve the next case.

    `gauge` is the error over its indicator, as two solves at different resolutions have measured it. The
    indicator is the size of the last Chebyshev coefficients. A kernel's have no such tail, so there it is the
    least-squares residual.
    """

    discretisation: Discretisation
    solution: Solution
    error: float
    gauge: float | None = None


def most_unknowns(axes: int, training: bool) -> int:
    """For one field on a box."""
    return _UNKNOWNS[axes][training]


def finer(
    present: Discretisation, domain: Domain, errors: np.ndarray, tolerance: float, training: bool
) -> Discretisation | None:
    """The next discretisation, given each axis's error; None if no axis needs it or the limit is reached."""
    if present.solver.points is not None or not errors.max() > tolerance:
        return None
    fields = len(present.problem.solution)
    limit = most_unknowns(len(errors), training) * fields**0.6
    if domain.cloud is not None:
        limit = min(_CLOUD_UNKNOWNS[training], 1.3 * fields * len(domain.cloud))
    for axes in (errors > max(tolerance, 0.1 * errors.max()), errors == errors.max()):
        for rate in (1.5, 1.2) if len(errors) == 1 else (1.25, 1.1):
            grown = present.at(tuple(ceil(n * rate) if on else n for n, on in zip(present.resolution, axes)))
            if grown.unknowns(domain) <= limit:
                return grown
    return None


def resolve(known: Resolved, tolerance: float, training: bool = False) -> Resolved:
    """Solve a converged case again at ever higher resolutions, for as long as it needs them."""
    if known.solution.system.collocation.space != "chebyshev":
        return _by_comparison(known, tolerance, training)
    present, solution, gauge = known.discretisation, known.solution, known.gauge
    case, errors, coarser = solution.system.inputs.case, _indicators(solution), None
    while grown := finer(present, case.domain, errors, tolerance, training):
        if not (better := _again(solution, grown, tolerance)).converged:
            break
        present, coarser, solution, errors = grown, solution, better, _indicators(better)
    if coarser is None and gauge is None and errors.max() > tolerance:
        coarser = _again(solution, _coarser(present), tolerance)
    if coarser and coarser.converged:
        fall = _fall(_indicators(coarser).max(), errors.max())
        gauge = _change(coarser, solution) * fall / (1 - fall) / (errors.max() or 1.0)
    return Resolved(present, solution, max((gauge or 1.0) * float(errors.max()), solution.unmet()), gauge)


def _by_comparison(known: Resolved, tolerance: float, training: bool) -> Resolved:
    """Compare successive solutions, unless the gauge shows this case to be about as easy as the last one.

    Rounding ends a kernel's convergence early, so the finest solution need not be the best.
    """
    if known.gauge is not None:
        error = known.gauge * known.solution.unmet()
        if error < _MUCH_WORSE * max(tolerance, known.error):
            return replace(known, error=error)
    domain = known.solution.system.inputs.case.domain
    present, solution, estimates = known.discretisation, known.solution, list[Resolved]()
    while grown := finer(present, domain, np.ones(len(domain.widths)), 0, training):
        if not (better := _again(solution, grown, tolerance)).converged:
            break
        coarse_error, fine_error = _errors_of(solution, better)
        if coarse_error < tolerance:
            return _gauged(present, solution, coarse_error)
        present, solution = grown, better
        estimates.append(_gauged(present, solution, fine_error))
        least = min(estimate.error for estimate in estimates)
        if least < tolerance or (fine_error > _MUCH_WORSE * least and least < 1e-3):
            break
    if estimates:
        return min(estimates, key=lambda estimate: estimate.error)
    if known.gauge is not None:
        return replace(known, error=known.gauge * solution.unmet())
    coarser = _again(solution, _coarser(present), tolerance)
    return _gauged(present, solution, _errors_of(coarser, solution)[1] if coarser.converged else 0.0)


def _gauged(discretisation: Discretisation, solution: Solution, error: float) -> Resolved:
    return Resolved(discretisation, solution, error, error / (solution.unmet() or 1.0))


def _errors_of(coarse: Solution, fine: Solution) -> tuple[float, float]:
    """Richardson's estimates for two least-squares solutions of one case."""
    fall = _fall(coarse.unmet(), fine.unmet())
    error = _change(coarse, fine) / (1 - fall)
    return error, fall * error


def _fall(coarse_indicator: float, fine_indicator: float) -> float:
    """The finer solution's error over the coarser one's.

    The error is taken to fall half as fast as its indicator, as at a kink or a singular corner.
    """
    return min((fine_indicator / (coarse_indicator or 1.0)) ** 0.5, 0.75)


def _coarser(present: Discretisation) -> Discretisation:
    return present.at(tuple(max(int(0.8 * n), 2) for n in present.resolution))


def _again(solution: Solution, other: Discretisation, tolerance: float) -> Solution:
    system = other.system(solution.system.inputs.case, solution.system.law)
    return iterate(replace(system, latent=solution.system.latent), solution, tolerance / 100)


def _change(old: Solution, new: Solution) -> float:
    """The largest relative difference of a field."""
    domain, counts = new.system.inputs.case.domain, new.system.collocation.resolution
    points = Points(tuple(np.linspace(*ends) for ends in zip(domain.lower, domain.upper, counts)))
    if domain.cloud is not None:
        points = scattered(domain.cloud[spaced(len(domain.cloud), 2000)])
    values = [(old.at(name, points), new.at(name, points)) for name in new.system.collocation.bases]
    floor = 1e-3 * max(rms(after) for _, after in values) + 1e-300
    return max(rms(after - before) / (rms(after) + floor) for before, after in values)


def for_training(
    present: Discretisation, solutions: Sequence[Solution], tolerance: float
) -> tuple[Discretisation, float]:
    """The discretisation that a few of these near solutions need, and their typical error on it."""
    errors, gauge = [], None
    for i in spaced(len(solutions), 3):
        if (solution := _again(solutions[i], present, tolerance)).converged:
            resolved = resolve(Resolved(present, solution, 0.0, gauge), tolerance, training=True)
            present, gauge = resolved.discretisation, resolved.gauge
            errors.append(resolved.error)
    return present, rms(np.array(errors))


def for_data(present: Discretisation, case: Case, fields: Mapping[str, Source]) -> Discretisation:
    """A discretisation whose polynomials follow these fields and the case's forcing fairly well."""
    while case.domain.cloud is None:
        sizes = [n + 2 for n in present.resolution]
        errors = [_sampled_tails(field, case.domain, sizes) for field in fields.values()]
        worst = np.max([*errors, _aliasing(present.resolution, case)], axis=0)
        if not (grown := finer(present, case.domain, worst, _DATA_TOLERANCE, training=True)):
            break
        present = grown
    return present


def _indicators(solution: Solution) -> np.ndarray:
    system = solution.system
    return np.maximum(solution.tails(), _aliasing(system.collocation.resolution, system.inputs.case))


def _aliasing(resolution: Sequence[int], case: Case) -> np.ndarray:
    """The forcing's size near twice the resolution, which Gauss points mistake for its slowest modes.

    No tail of the solution shows that error.
    """
    sizes, forcing = [2 * n - 2 for n in resolution], case.sites[0].problem.forcing
    errors = [_sampled_tails(case.sources[0][name], case.domain, sizes) for name in forcing]
    return np.max([np.zeros(len(sizes)), *errors], axis=0)


def _sampled_tails(field: Source, domain: Domain, sizes: list[int]) -> np.ndarray:
    nodes = Points(
        tuple(low + cosine_rule(n)[0] * w for n, low, w in zip(sizes, domain.lower, domain.widths))
    )
    return tails(dctn(field.at(nodes, [0] * len(sizes)).reshape(sizes)))
