"""Iterating to a solution: damped Gauss–Newton, and continuation where that fails."""

import numpy as np

from kpde.solvers.collocation.system import Solution, System
from kpde.solvers.collocation.tangent import Tangent

_ROUNDING = 1e-6  # Steps below this that no longer shrink are rounding errors.
_SHORTEST_STEP = 1 / 128
"""A Newton direction that is no good over this share of its length leads nowhere."""


def iterate(
    system: System, start: Solution | None = None, tolerance: float = 1e-11, like: Tangent | None = None
) -> Solution:
    """Solve from `start` or from rest, by the user's method. `like` is the tangent of a similar solve."""
    with np.errstate(all="ignore"):
        first = system.rest() if start is None else system.carried(start)
        if system.collocation.solver.method == "lbfgs":
            from kpde.solvers.collocation.lbfgs import lbfgs

            return lbfgs(system, first)
        return gauss_newton(system, first, tolerance=tolerance, like=like)


def gauss_newton(
    system: System,
    start: np.ndarray,
    offset: np.ndarray | float = 0.0,
    tolerance: float = 1e-11,
    like: Tangent | None = None,
) -> Solution:
    """Solve residual = `offset`, from the coefficients `start`.

    A step is accepted if the next one, taken with the same tangent, is shorter (Deuflhard's natural
    monotonicity test), so the scaling of the equations does not matter. While steps shrink fast, the
    tangent is kept (the chord method). A least-squares solution depends on that tangent, within its error of
    discretisation, so only a square system may borrow one that was made for another forcing.
    """
    collocation = system.collocation
    keep_below = min(collocation.size / 2500, 0.5)  # A factorisation costs more steps the larger it is.
    current, (residual, parts) = start, system.residuals(start)
    if not np.isfinite(residual).all():
        return Solution(system, start, False)
    borrowed = like is not None and like.collocation is collocation and like.is_square
    tangent = like if like and borrowed else system.tangents.at(parts)
    step, fresh, length = tangent.step(tangent.defect(residual - offset, current)), not borrowed, 1.0
    factorisations = 1
    while factorisations <= collocation.solver.max_steps and np.isfinite(step).all():
        reference = abs(current) + abs(step)
        size = collocation.norm(step, reference)
        if size < max(tolerance, 0 if tangent.is_square else _ROUNDING / 100):
            return Solution(system, current + step, True, tangent)
        trial = current + length * step
        trial_residual, trial_parts = system.residuals(trial)
        following = tangent.step(tangent.defect(trial_residual - offset, trial))
        contraction = collocation.norm(following, reference) / size
        if contraction < (1 - length / 4 if fresh else keep_below):
            current, residual, parts = trial, trial_residual, trial_parts
            if length == 1 and contraction < keep_below:
                step, fresh = following, False
                continue
            length = min(1.0, 2 * length)
        elif size < _ROUNDING and (fresh or contraction > 1 - length / 4):
            return Solution(system, current, True, tangent)
        elif fresh:
            length /= 2
            if length < _SHORTEST_STEP:
                break
            continue
        tangent = system.tangents.at(parts, None if tangent.is_square else tangent.weights)
        step, fresh = tangent.step(tangent.defect(residual - offset, current)), True
        factorisations += 1
    return Solution(system, current, False, tangent)


def continuation(system: System) -> Solution:
    """Set out from the conditions alone and remove the residual in stages, which follows one branch."""
    with np.errstate(all="ignore"):
        solution, reached, stride = Solution(system, system.lifted(), False), 0.0, 1.0
        initial = solution.state[0]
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
