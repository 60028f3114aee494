"""The paper's steps (i) and (ii).

protocol=as_written chooses every setting by cross-validation alone, and regresses on every point.
protocol=paper also solves training pairs, to choose among longer smoothing lengths, margins to leave out, and
smoother laws. docs/developers/method.md lists the differences from the paper.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from kpde.errors import InputError
from kpde.fitting import memory
from kpde.fitting.first_law import learned
from kpde.fitting.matching import Match
from kpde.fitting.result import Result
from kpde.fitting.training import Training
from kpde.fitting.transcriptions.spectral.transcription import Spectral
from kpde.learners import Auto, Learner, Proposal
from kpde.library.structure import Structure
from kpde.library.table import Table
from kpde.problem import Problem


def as_in_paper(training: Training, protocol: str) -> Result:
    """Each pair's smoothing is cross-validated, nothing is set aside, and the solver's kernel is Gaussian."""
    problem, solver = training.problem, training.solver
    if isinstance(training.learner, Auto):
        raise InputError(f"The paper has no learner=auto. With protocol={protocol}, use ard, poly or sindy.")
    if training.refine:
        raise InputError(f"The paper has no refinement. With protocol={protocol}, leave out refine=true.")
    if problem.noise or problem.events or problem.constants or problem.hidden or problem.delays:
        raise InputError(
            f"{problem.source}: the paper has no constants, delays or hidden fields, nor events or stated "
            "noise. Leave out protocol."
        )
    solver = replace(solver, space="gaussian") if solver.space == "auto" else solver
    smoother = replace(training.smoother, pooled=False, criterion="gcv")
    training = replace(training, smoother=smoother, solver=solver)
    memory.require(memory.for_spectral(training), training)

    spectral, noise = Spectral.of(training, screen=False)
    bare = Structure(problem)
    data = spectral.smoothed(noise, robust=False)
    propose: Callable[[Table, Problem], list[Proposal]] = training.learner.propose_as_in_paper
    if protocol == "as_written":
        data = replace(data, margin=0.0)
        propose = partial(_cross_validated, training.learner)
    else:
        data = data.tuned(bare.law)
    result = Result(training, spectral, data, noise, Match(data, bare), data.tables(bare.law))
    return learned(result, propose)


def _cross_validated(learner: Learner, table: Table, problem: Problem) -> list[Proposal]:
    """Only the learner's proposal that best predicts held-out rows, without any added caution."""
    proposals = learner.propose_as_in_paper(table, problem)
    laws = dict.fromkeys(proposal.law for proposal in proposals)
    errors = {law: table.regression(law).cross_validated(law.prior)[0] for law in laws}
    return [min(proposals, key=lambda proposal: (errors[proposal.law], proposal.nugget or 0.0))]
