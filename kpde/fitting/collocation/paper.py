"""protocol=paper: steps (i) to (iii) as the paper describes them, with every setting from training pairs."""

from dataclasses import replace

from kpde.errors import InputError
from kpde.fitting.base import Training
from kpde.learners import Auto


def as_in_paper(training: Training) -> Training:
    """Each pair is smoothed by itself, and the solver's kernel is Gaussian unless the user names another."""
    problem, solver = training.problem, training.solver
    if isinstance(training.learner, Auto):
        raise InputError("The paper has no learner=auto. With protocol=paper, use ard, poly or sindy.")
    if training.refine:
        raise InputError("The paper has no refinement. With protocol=paper, leave out refine=true.")
    if problem.constants or problem.hidden:
        raise InputError(
            f"{problem.source}: the paper has no constants or hidden fields. Leave out protocol."
        )
    return replace(
        training,
        smoother=replace(training.smoother, pooled=False),
        solver=replace(solver, space="gaussian") if solver.space == "auto" else solver,
    )
