"""What every route of the fit takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from kpde.learners import Learner
from kpde.model.fitted import Fitted
from kpde.pairs.data import Pairs
from kpde.pairs.geometry import Domain
from kpde.problem import Problem
from kpde.smoothing import Smoother
from kpde.solvers import Solver


@dataclass(frozen=True, eq=False)
class Training:
    """Distinct pairs on their domains, and the settings of each step."""

    problem: Problem
    pairs: Pairs
    domains: Sequence[Domain]
    learner: Learner
    smoother: Smoother
    solver: Solver
    refine: bool
    protocol: str = "kpde"


Route = Callable[[Training], Fitted]
"""The objective with one kind of states: splines in time, a time stepper's, or a global basis."""
