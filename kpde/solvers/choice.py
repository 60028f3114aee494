"""Which solver takes a problem."""

from collections.abc import Iterator
from dataclasses import replace

from kpde.errors import InputError
from kpde.pairs.data import Pairs
from kpde.problem import Problem
from kpde.problem.calculus import has_diff
from kpde.solvers.base import Answer, Question, Setup, Solve
from kpde.solvers.settings import Solver

_RESOLVED = 1e-5
"""An error of collocation that is not worth a second solve."""
_LONG = 200
"""A record with more samples than this is too long for one global basis."""


def needs_steps(problem: Problem, pairs: Pairs) -> bool:
    """Whether one global basis cannot serve an ODE: the records are long, or have delays, events,
    process noise, hidden or held fields."""
    long = any(samples.values.size > _LONG for pair in pairs for samples in pair.fields.values())
    return long or bool(
        problem.hidden or problem.held or problem.delays or problem.events or problem.process_noise
    )


def is_simulated(problem: Problem, solver: Solver, pairs: Pairs) -> bool:
    return problem.is_initial_value and (not solver.collocates or needs_steps(problem, pairs))


def choose_solver(setup: Setup, question: Question) -> Solve:
    """A model is solved as it was trained, since its law may make up for that solver's error."""
    problem = setup.problem
    if setup.law.disturbed or is_simulated(problem, setup.solver, question.pairs):
        from kpde.solvers.ode.solve import solve_ode

        return solve_ode
    if setup.solver.scheme == "volumes" or any(has_diff(e.residual) for e in problem.equations):
        return _choose_for_fluxes(setup, question)
    return _choose_smooth(setup, question)


def _choose_for_fluxes(setup: Setup, question: Question) -> Solve:
    """Finite volumes where the inputs jump, or where nothing diffuses and the solution may come to."""
    from kpde.solvers.volumes.solve import solve_by_volumes
    from kpde.solvers.volumes.suitability import discontinuous, has_sharp_flux, why_no_volumes

    problem, time = setup.problem, setup.problem.start_axis
    if setup.solver.scheme == "volumes":
        return solve_by_volumes
    if setup.solver.collocates or any(why_no_volumes(problem, domain) for domain in question.domains):
        return _choose_smooth(setup, question)
    if has_sharp_flux(problem, question.formulas) or discontinuous(problem, question.pairs) - {
        *problem.solution
    }:
        return solve_by_volumes
    inviscid = time is not None and all(sum(slot.orders) < 2 for slot in problem.slots.values())
    return _solve_inviscid if inviscid else _choose_smooth(setup, question)


def _solve_inviscid(setup: Setup, question: Question) -> Iterator[Answer]:
    """A solution that stays smooth is worth a solver of higher order."""
    from kpde.solvers.volumes.solve import answers_by_volumes

    for k, (answer, smooth) in enumerate(answers_by_volumes(setup, question)):
        alone = question.part([k])
        if smooth and answer.error > setup.tolerance:
            hasty = replace(setup, patient=False)
            other = next(_choose_smooth(hasty, alone)(hasty, alone))
            answer = other if other.converged and not other.remarks and other.error < answer.error else answer
        yield answer


def _choose_smooth(setup: Setup, question: Question) -> Solve:
    from kpde.solvers.collocation.solve import solve_collocated

    problem = setup.problem
    if len(problem.axes) == 1 or setup.solver.collocates:
        return _solve_smoothed if problem.held else solve_collocated
    from kpde.solvers.stepping.evolution import obstacle
    from kpde.solvers.stepping.solve import solve_stepped

    if setup.solver.scheme == "stepping":
        return solve_stepped
    blocked = any(obstacle(problem, domain) for domain in question.domains)
    clouds = any(domain.cloud is not None for domain in question.domains)
    if problem.held:
        return _solve_smoothed if blocked or setup.resolution else solve_stepped
    if setup.resolution or setup.solver.points or blocked:
        return solve_collocated
    return solve_stepped if len(problem.periodic) == len(problem.axes) - 1 or clouds else _solve_either


def _solve_smoothed(setup: Setup, question: Question) -> Iterator[Answer]:
    """Collocation's basis is smooth, and cannot hold a forcing."""
    from kpde.solvers.collocation.solve import solve_collocated

    remark = (
        f"{', '.join(setup.problem.held)} is held, but collocation smooths it between its samples. "
        "Sample it finely about its jumps, or state the problem so that it can be stepped in time."
    )
    for answer in solve_collocated(setup, question):
        yield replace(answer, remarks=(*answer.remarks, remark))


def _solve_either(setup: Setup, question: Question) -> Iterator[Answer]:
    """Collocation is the quicker and more exact on a smooth solution, and a stepper on any other."""
    from kpde.solvers.collocation.solve import solve_collocated
    from kpde.solvers.stepping.solve import solve_stepped

    for k, answer in enumerate(solve_collocated(setup, question)):
        if answer.remarks or (
            answer.converged and answer.error < max(setup.solver.tolerance or 0, _RESOLVED)
        ):
            yield answer
            continue
        alone = question.part([k])
        try:
            other = next(solve_stepped(setup, alone))
        except InputError:
            other = (
                answer  # The stepper needs one condition to a field at each boundary. Collocation does not.
            )
        better = other.remarks or (other.converged and not (answer.converged and answer.error < other.error))
        yield other if better else answer
