"""What every solver takes and gives."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from kpde.law import Law
from kpde.numerics.noise import Noise
from kpde.pairs.data import Pairs
from kpde.pairs.geometry import Domain
from kpde.problem import Problem
from kpde.smoothing import Smoother
from kpde.smoothing.cases import Formula
from kpde.smoothing.signals import Signal
from kpde.solvers.settings import Solver


@dataclass(frozen=True, eq=False)
class Setup:
    """A problem with its law, and how to solve it.

    Attributes:
        directions: Changes in θ, one in each column, whose outer products sum to its covariance.
        tolerance: The relative accuracy to aim for.
        levels: Each solution field's offset and size, where training has shown them.
        resolution: The points along each axis that training needed, as a first guess.
        noise: Each measured field's noise, where training has shown it.
        starts: The mean and the deviation of some hidden states, which are the prior of their starts.
        glance: Whether only the values are wanted, from the first discretisation that seems adequate.
        patient: Whether a hard solve is worth much effort. If not, it fails early.
        by_paths: Whether the scatter of a nonlinear law with process noise is worth random paths.
    """

    problem: Problem
    law: Law
    directions: np.ndarray
    solver: Solver
    smoother: Smoother
    tolerance: float
    levels: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    resolution: tuple[int, ...] | None = None
    noise: Mapping[str, Noise] = field(default_factory=dict)
    starts: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    glance: bool = False
    patient: bool = True
    by_paths: bool = False


@dataclass(frozen=True, eq=False)
class Question:
    """Pairs to solve, on their domains. `formulas` holds the fields that were given as functions.

    `signals` are an ODE's inputs for each pair, if they have been smoothed already.
    """

    pairs: Pairs
    domains: Sequence[Domain]
    formulas: Mapping[str, Formula] = field(default_factory=dict)
    signals: Sequence[Mapping[str, Signal]] = ()

    def part(self, numbers: list[int]) -> "Question":
        signals = [self.signals[k] for k in numbers] if self.signals else ()
        return Question(self.pairs[numbers], [self.domains[k] for k in numbers], self.formulas, signals)


@dataclass(frozen=True, eq=False)
class Answer:
    """One pair's solution: flat, finite, and at the points of the pair's own solution fields.

    Attributes:
        variance: What the directions of θ, the uncertain inputs and the solver's error add up to.
        error: An estimate of the solver's relative error.
        remarks: What the solver found amiss with the problem or the inputs, as sentences for the user.
        arguments: For each unknown function, a sample (arguments, points) of where the solve evaluated it.
        scatter: With process noise, the variance that it and the sensor's noise add.
    """

    values: dict[str, np.ndarray]
    variance: dict[str, np.ndarray]
    converged: bool
    error: float
    remarks: tuple[str, ...] = ()
    arguments: Mapping[str, np.ndarray] = field(default_factory=dict)
    scatter: Mapping[str, np.ndarray] = field(default_factory=dict)


Solve = Callable[[Setup, Question], Iterator[Answer]]
"""A solver. It yields an answer for each pair, in order."""
