"""Growing the solver's resolution until the solution stops changing."""

from collections.abc import Sequence
from math import ceil

import numpy as np
from scipy.fft import dctn

from kpde.law import Law
from kpde.numerics.linalg import rms, spaced
from kpde.pairs.data import Points
from kpde.pairs.geometry import Domain, scattered
from kpde.smoothing.cases import Case, Source
from kpde.solvers.collocation.engine import Engine
from kpde.solvers.collocation.spaces import Resolution, space_name, tails
from kpde.solvers.collocation.system import Solution
from kpde.spaces.basis import cosine_rule

_TRAINING_UNKNOWNS = {1: 320, 2: 700, 3: 1500}
_PREDICTION_UNKNOWNS = {1: 800, 2: 1100, 3: 2400}
_CLOUD_UNKNOWNS = 2400
_DATA_TOLERANCE = 5e-4


def _limit(engine: Engine, domain: Domain, training: bool) -> int:
    """The most unknowns that growth may reach."""
    fields = len(engine.problem.solution)
    if domain.cloud is not None:
        return min(_CLOUD_UNKNOWNS // (4 if training else 1), int(1.3 * fields * len(domain.cloud)))
    return int((_TRAINING_UNKNOWNS if training else _PREDICTION_UNKNOWNS)[len(domain.widths)] * fields**0.6)


def finer(
    engine: Engine, domain: Domain, errors: np.ndarray, tolerance: float, training: bool
) -> Resolution | None:
    """The next resolution, given each axis's error; None if no axis needs it or the limit is reached."""
    if engine.solver.points is not None or not errors.max() > tolerance:
        return None
    wanted = errors > max(tolerance, 0.1 * errors.max())
    rates = (1.5, 1.2) if len(errors) == 1 else (1.25, 1.1)
    for axes in (wanted, errors == errors.max()):
        for rate in rates:
            grown = tuple(ceil(n * rate) if grow else n for n, grow in zip(engine.resolution, axes))
            if engine.unknowns(domain, grown) <= _limit(engine, domain, training):
                return grown
    return None


def resolve(
    engine: Engine,
    case: Case,
    law: Law,
    tolerance: float,
    training: bool = False,
    start: Solution | None = None,
    patient: bool = True,
) -> tuple[Solution, float]:
    """Solve, raising the engine's resolution as needed. Also returns an estimate of the relative error.

    A `patient` call retries a failed solve from other starts and at higher resolutions.
    """
    solution = engine.solve(case, law, start, persist=patient)
    if space_name(engine.solver, case.domain) != "chebyshev":
        return _by_comparison(engine, solution, tolerance, training)
    initial, failures = engine.resolution, int(not solution.converged)
    while True:
        errors = _errors(engine, solution) if solution.converged else np.ones(len(initial))
        grown = finer(engine, case.domain, errors, tolerance, training)
        if not grown or failures >= (3 if patient else 1):
            break
        previous, engine.resolution = engine.resolution, grown
        better = engine.solve(case, law, solution if solution.converged else start, persist=patient)
        if solution.converged and not better.converged:
            engine.resolution = previous
            break
        solution, failures = better, failures + (not better.converged)
    if not solution.converged:
        engine.resolution = initial
    return solution, max(float(errors.max()), solution.unmet())


def _by_comparison(
    engine: Engine, solution: Solution, tolerance: float, training: bool
) -> tuple[Solution, float]:
    """A kernel's coefficients have no tail to read, so compare successive solutions, once for each engine."""
    if engine.settled_error is not None:
        return solution, engine.settled_error
    case, law = solution.system.inputs.case, solution.system.law
    cloud = case.domain.cloud
    points = solution.system.inputs.points[0] if cloud is None else scattered(cloud[spaced(len(cloud), 2000)])
    best, least = solution, np.inf
    while grown := finer(engine, case.domain, np.ones(len(engine.resolution)), 0, training):
        engine.resolution = grown
        previous, solution = (
            solution,
            engine.solve(case, law, solution if solution.converged else None, persist=False),
        )
        values = [(previous.at(name, points), solution.at(name, points)) for name in engine.problem.solution]
        change = max(rms(new - old) / (rms(new) + 1e-300) for old, new in values)
        if solution.converged and change < least:
            best, least = (previous if change < tolerance else solution), change
        if least < tolerance or (change > 3 * least and least < 1e-3):
            break
    engine.resolution = best.system.collocation.resolution
    if best.converged:
        engine.settled_error, engine.settled_tolerance = (least if np.isfinite(least) else 0.0), tolerance
    return best, engine.settled_error or 0.0


def resolve_all(engine: Engine, solutions: Sequence[Solution], tolerance: float) -> float:
    """Set the training resolution from a few of the solutions, and return their typical error."""
    probes = [solutions[i] for i in spaced(len(solutions), 3)]
    if engine.settled_error is not None and tolerance < min(
        engine.settled_error, 0.1 * engine.settled_tolerance
    ):
        engine.settled_error = None
    errors = [
        resolve(engine, s.system.inputs.case, s.system.law, tolerance, True, s, patient=False)[1]
        for s in probes
    ]
    return rms(np.array(errors))


def match_data(engine: Engine, case: Case) -> None:
    """Raise the resolution until polynomials of that degree follow a case's smoothed data fairly well."""
    while case.domain.cloud is None:
        sizes = [n + 2 for n in engine.resolution]
        errors = [_sampled_tails(case.smoothed[name], case.domain, sizes) for name in case.observed]
        worst = np.max([*errors, _aliasing(engine, case)], axis=0)
        if not (grown := finer(engine, case.domain, worst, _DATA_TOLERANCE, training=True)):
            return
        engine.resolution = grown


def _errors(engine: Engine, solution: Solution) -> np.ndarray:
    return np.maximum(solution.tails(), _aliasing(engine, solution.system.inputs.case))


def _aliasing(engine: Engine, case: Case) -> np.ndarray:
    """The forcing's size near twice the resolution, which Gauss points mistake for its slowest modes.

    No tail of the solution shows that error.
    """
    sizes = [2 * n - 2 for n in engine.resolution]
    errors = [_sampled_tails(case.sources[0][name], case.domain, sizes) for name in engine.problem.forcing]
    return np.max([np.zeros(len(sizes)), *errors], axis=0)


def _sampled_tails(field: Source, domain: Domain, sizes: list[int]) -> np.ndarray:
    nodes = Points(
        tuple(low + cosine_rule(n)[0] * w for n, low, w in zip(sizes, domain.lower, domain.widths))
    )
    return tails(dctn(field.at(nodes, [0] * len(sizes)).reshape(sizes)))
