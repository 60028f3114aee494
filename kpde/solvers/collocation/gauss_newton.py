"""Damped Gauss–Newton iteration."""

import numpy as np

from kpde.solvers.collocation.system import Solution, System

_TOLERANCE = 1e-11
_ROUNDING = 1e-6  # Steps below this that no longer shrink are rounding errors.
_SHORTEST_STEP = 1 / 128


def gauss_newton(system: System, start: np.ndarray, offset: np.ndarray | float = 0.0) -> Solution:
    """Solve residual = `offset`, from the coefficients `start`.

    A step is accepted if the next one, taken with the same factor, is shorter (Deuflhard's natural
    monotonicity test), so the scaling of the equations does not matter. While steps shrink fast, the
    factor of a square system is kept.
    """
    collocation = system.collocation
    keep_below = 0.2 if collocation.size > 250 else 0.01
    current, (residual, parts) = start, system.residuals(start)
    if not np.isfinite(residual).all():
        return Solution(system, start, False)
    factor = system.factorise(parts)
    step, fresh, length = factor.solve(residual - offset, current), True, 1.0
    factorisations = 1
    while factorisations <= collocation.solver.max_steps and np.isfinite(step).all():
        reference = abs(current) + abs(step)
        size = collocation.norm(step, reference)
        if size < (_TOLERANCE if factor.qr is None else _TOLERANCE**0.75):
            return Solution(system, current + step, True, factor)
        trial = current + length * step
        trial_residual, trial_parts = system.residuals(trial)
        following = factor.solve(trial_residual - offset, trial)
        contraction = collocation.norm(following, reference) / size
        if contraction < 1 - length / 4:
            current, residual, parts = trial, trial_residual, trial_parts
            if factor.qr is None and length == 1 and contraction < keep_below:
                step, fresh = following, False
                continue
            length = min(1.0, 2 * length)
        elif size < _ROUNDING:
            return Solution(system, current, True, factor)
        elif fresh:
            length /= 2
            if length < _SHORTEST_STEP:
                break
            continue
        factor = system.factorise(parts, None if factor.qr is None else factor.weights)
        step, fresh = factor.solve(residual - offset, current), True
        factorisations += 1
    return Solution(system, current, False, factor)


def continuation(system: System, start: np.ndarray) -> Solution:
    """Solve by removing the start's residual in stages, which follows one branch of solutions."""
    initial = system.residuals(start)[0]
    solution, reached, stride = Solution(system, start, False), 0.0, 0.25
    for _ in range(16):
        target = min(1.0, reached + stride)
        trial = gauss_newton(system, solution.coefficients, (1 - target) * initial)
        if trial.converged and target == 1:
            return trial
        if trial.converged:
            solution, reached, stride = Solution(system, trial.coefficients, False), target, 1.5 * stride
        elif (stride := stride / 3) < 0.02:
            break
    return solution
