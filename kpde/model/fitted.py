"""All that a model knows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kpde.law import Law
from kpde.numerics.noise import Noise
from kpde.pairs.data import Prediction
from kpde.problem import Problem
from kpde.smoothing import Smoother
from kpde.solvers import Solver
from kpde.solvers.base import Setup
from kpde.trust.misfit import Comparison
from kpde.trust.verdict import Verdict

_DIRECTIONS = 64
"""The most directions of θ that a solve carries. Each costs a back-substitution."""


@dataclass(frozen=True, eq=False)
class Rival:
    """Another law that fits about as well, a square root of its covariance, and its probability."""

    law: Law
    factor: np.ndarray
    weight: float


@dataclass(frozen=True, eq=False)
class Fitted:
    """A problem, the law that fills its holes, and what training showed.

    Attributes:
        factor: A square root of the covariance of the law's parameters.
        refined: Whether that covariance comes from refinement, and so can be carried through a solve.
        discrepancy: The relative error that this covariance does not account for. Without refinement it
            is the held-out error, since step (ii)'s covariance ignores the errors in derivatives.
        arguments: For each unknown function, a sample of its training arguments that spans their range.
        levels: Each solution field's offset and size.
        length: The length scale of a long record in format 1. It is kept when saving, and no solver needs it.
        rivals: The runners-up, the likeliest first. Their weights leave the rest to `law`.
        noise: Each measured field's noise, where the fit has estimated it.
        states: The fit's own solution at the training pairs' points. It is not saved.
        set_aside: For each training pair and measured field, which readings were wild. It is not saved.
        verdict: None where nothing was fitted, and for a model that was saved without one.
        notes: What the user should know, and need not doubt the model for.
        comparison: The training pairs beside the values by which the verdict judged them. It is not saved.
    """

    problem: Problem
    smoother: Smoother
    solver: Solver
    law: Law = field(default_factory=Law)
    factor: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    refined: bool = False
    discrepancy: float = 0.0
    arguments: dict[str, np.ndarray] = field(default_factory=dict)
    levels: dict[str, tuple[float, float]] = field(default_factory=dict)
    resolution: tuple[int, ...] | None = None
    length: float | None = None
    held_out_error: float | None = None
    hyperparameters: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    rivals: tuple[Rival, ...] = ()
    noise: dict[str, Noise] = field(default_factory=dict)
    states: Prediction | None = None
    set_aside: tuple[dict[str, np.ndarray], ...] = ()
    verdict: Verdict | None = None
    notes: tuple[str, ...] = ()
    comparison: Comparison | None = None

    def setup(self) -> Setup:
        """What a solver needs."""
        directions = _directions(self.factor if self.refined else self.factor[:, :0])
        return Setup(
            self.problem,
            self.law,
            directions,
            self.solver,
            self.smoother,
            self.tolerance,
            self.levels,
            self.resolution,
            self.noise,
        )

    @property
    def tolerance(self) -> float:
        """The accuracy worth solving to: well below the model's own error."""
        return self.solver.tolerance or float(np.clip(0.03 * (self.held_out_error or 3e-8), 1e-11, 1e-4))


def _directions(factor: np.ndarray) -> np.ndarray:
    """Changes in θ whose outer products sum to its covariance: exactly if few, or else in expectation."""
    if factor.shape[1] <= _DIRECTIONS:
        return factor
    mixing = np.linalg.qr(np.random.default_rng(0).standard_normal((factor.shape[1], _DIRECTIONS)))[0]
    return factor @ mixing * np.sqrt(factor.shape[1] / _DIRECTIONS)
