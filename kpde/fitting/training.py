"""What a fit is given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kpde.fitting.observations import Observations
from kpde.learners import Learner
from kpde.pairs.data import Pairs
from kpde.pairs.geometry import Domain
from kpde.problem import Problem
from kpde.smoothing import Smoother
from kpde.smoothing.signals import Signal, forcing_signals
from kpde.solvers import Solver
from kpde.solvers.volumes.suitability import discontinuous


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

    @cached_property
    def observations(self) -> Observations:
        return Observations(self.problem, self.pairs, self.domains)

    @cached_property
    def signals(self) -> Sequence[Mapping[str, Signal]]:
        """An ODE's inputs in each run. Any other problem has none."""
        if not self.problem.is_initial_value:
            return ()
        return forcing_signals(self.problem, self.pairs, self.domains, self.smoother)

    @cached_property
    def means(self) -> dict[str, float]:
        """Of an ODE's inputs and measured fields."""
        names = [*self.problem.forcing, *self.problem.measured] if self.problem.is_initial_value else []
        values = {name: np.concatenate([pair.fields[name].values for pair in self.pairs]) for name in names}
        return {name: float(np.nanmean(v)) for name, v in values.items() if np.isfinite(v).any()}

    @cached_property
    def unsmoothed(self) -> set[str]:
        """The fields in a flux that smoothing would destroy."""
        return set() if self.solver.collocates else discontinuous(self.problem, self.pairs)
