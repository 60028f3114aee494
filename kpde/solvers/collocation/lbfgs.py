"""L-BFGS on the same objective as Gauss–Newton."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize

from kpde.solvers.collocation.system import Solution, System
from kpde.solvers.collocation.tangent import jacobian_transpose_times

_STEPS_PER_ROUND = 80
"""After so many, the variables no longer suit the point, and are renewed."""


def lbfgs(system: System, start: np.ndarray) -> Solution:
    """Minimise ‖W r(c)‖² + λ² ‖c‖².

    The objective's condition number is near 1/λ², so each round of iterations works in the variables
    that make it one at the round's first point.
    """
    collocation, current, weights = system.collocation, start, None
    for _ in range(collocation.solver.max_steps):
        residual, parts = system.residuals(current)
        if not np.isfinite(residual).all():
            break
        tangent = system.tangents.at(parts, weights)
        step, weights = tangent.step(tangent.defect(residual, current)), tangent.weights
        size = collocation.norm(step, abs(current) + abs(step))
        if not size > 1e-8:
            return Solution(system, current, bool(size <= 1e-8), tangent)
        metric = tangent.metric / np.linalg.norm(tangent.metric @ step)
        moved = _round(system, current, metric, weights, collocation.solver.penalty)
        if collocation.norm(moved - current, abs(moved)) < 1e-12:
            return Solution(system, moved, size < 1e-5, tangent)
        current = moved
    return Solution(system, current, False)


def _round(
    system: System, start: np.ndarray, metric: np.ndarray, weights: np.ndarray, nugget: float
) -> np.ndarray:
    def misfit(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        residual, parts = system.residuals(coefficients)
        weighted = weights * residual
        gradient = jacobian_transpose_times(system.collocation, parts, weights * weighted)
        gradient += nugget**2 * coefficients
        return (weighted @ weighted + nugget**2 * coefficients @ coefficients) / 2, gradient

    unit = np.linalg.norm(solve_triangular(metric, misfit(start)[1], trans="T", check_finite=False))

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = misfit(start + solve_triangular(metric, z, check_finite=False))
        if not np.isfinite(value):
            return 1e300, np.zeros_like(z)
        return value / unit, solve_triangular(metric, gradient, trans="T", check_finite=False) / unit

    options = {"maxiter": _STEPS_PER_ROUND, "ftol": 1e-13, "gtol": 1e-7}
    found = minimize(objective, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options)
    return start + solve_triangular(metric, found.x, check_finite=False)
