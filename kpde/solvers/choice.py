"""Which solver takes a problem."""

from kpde.solvers.base import Question, Setup, Solve


def choose_solver(setup: Setup, question: Question) -> Solve:
    from kpde.solvers.collocation.solve import solve_collocated

    return solve_collocated
