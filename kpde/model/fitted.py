"""All that a model knows."""

from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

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

Value = TypeVar("Value", float, np.ndarray)

_DIRECTIONS = 64
"""The most directions of θ that a solve carries. Each costs a back-substitution."""


@dataclass(frozen=True, eq=False)
class AlternativeLaw:
    """Another law that fits about as well, a square root of its covariance, and its probability."""

    law: Law
    covariance_root: np.ndarray
    weight: float


@dataclass(frozen=True, eq=False)
class CandidateLaw:
    """The best law of another size, with a square root of its covariance and its own held-out error."""

    law: Law
    covariance_root: np.ndarray
    held_out_error: float | None


@dataclass(frozen=True)
class ByRun:
    """A constant in each training run, and its `spread` between runs with a standard error, which is NaN
    unless it was pooled. The spread is that of the logarithm if it is `logarithmic`.

    A run whose readings say nothing of the constant has NaN for its value and its standard error.
    """

    values: list[float]
    stds: list[float]
    spread: float
    spread_std: float
    logarithmic: bool


@dataclass(frozen=True)
class Likelihood:
    """Of the training readings, and in words how those were weighted."""

    log: float
    parameters: int
    readings: int
    method: str

    @property
    def aic(self) -> float:
        return 2 * self.parameters - 2 * self.log

    @property
    def bic(self) -> float:
        return float(self.parameters * np.log(self.readings) - 2 * self.log)


@dataclass(frozen=True, eq=False)
class Fitted:
    """A problem, the law that fills its holes, and what training showed.

    Attributes:
        covariance_root: A square root of the covariance of the law's parameters.
        refined: Whether that covariance comes from refinement, and so can be carried through a solve.
        discrepancy: The relative error that this covariance does not account for. Without refinement it
            is the held-out error, since step (ii)'s covariance ignores the errors in derivatives.
        arguments: For each unknown function, a sample of its training arguments that spans their range.
        levels: Each solution field's offset and size.
        length: The length scale of a long record in format 1. It is kept when saving, and no solver needs it.
        alternatives: The runners-up, the likeliest first. Their weights leave the rest to `law`.
        noise: Each measured field's noise, where the fit has estimated it.
        states: The fit's own solution at the training pairs' points. It is not saved.
        set_aside: For each training pair and measured field, which readings were outliers. It is not saved.
        verdict: None where nothing was fitted, and for a model that was saved without one.
        notes: What the user should know, and need not doubt the model for.
        comparison: The training pairs beside the values by which the verdict judged them. It is not saved.
        candidates: The best laws of other sizes, the smallest first.
        accuracy: The relative error of its solutions, as far as training shows it. It sets the `tolerance`.
        by_run: The constants that differ between the `runs`. The law has their centres.
        likelihood: Of a fit with named constants, whose states are solutions.
        discretisation: The name of the one by which the law was fitted to the readings. It is not saved.
        cut_short: Whether a budget or Ctrl-C ended the fit. Its standard errors and bands are then unknown.
        starts: For hidden states whose range training has shown, the mean and the deviation of their start.
        means: Of an ODE's inputs and measured fields in training.
        rivals: The candidates that have another problem, as those of another order have.
    """

    problem: Problem
    smoother: Smoother
    solver: Solver
    law: Law = field(default_factory=Law)
    covariance_root: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    refined: bool = False
    discrepancy: float = 0.0
    arguments: dict[str, np.ndarray] = field(default_factory=dict)
    levels: dict[str, tuple[float, float]] = field(default_factory=dict)
    resolution: tuple[int, ...] | None = None
    length: float | None = None
    held_out_error: float | None = None
    hyperparameters: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    alternatives: tuple[AlternativeLaw, ...] = ()
    noise: dict[str, Noise] = field(default_factory=dict)
    states: Prediction | None = None
    set_aside: tuple[dict[str, np.ndarray], ...] = ()
    verdict: Verdict | None = None
    notes: tuple[str, ...] = ()
    comparison: Comparison | None = None
    candidates: tuple[CandidateLaw, ...] = ()
    accuracy: float | None = None
    by_run: dict[str, ByRun] = field(default_factory=dict)
    runs: tuple[str, ...] = ()
    likelihood: Likelihood | None = None
    discretisation: str | None = None
    cut_short: bool = False
    starts: dict[str, tuple[float, float]] = field(default_factory=dict)
    means: dict[str, float] = field(default_factory=dict)
    rivals: tuple["Fitted", ...] = ()

    def stated_std(self, std: Value) -> Value:
        """A standard deviation as the user is told it. That of a fit that was cut short is NaN."""
        return std * np.nan if self.cut_short else std

    def with_law(
        self, law: Law, covariance_root: np.ndarray, held_out_error: float | None = None
    ) -> "Fitted":
        """Another law for the same data."""
        return replace(
            self,
            law=law,
            covariance_root=covariance_root,
            held_out_error=held_out_error,
            alternatives=(),
            candidates=(),
            rivals=(),
            states=None,
            comparison=None,
            likelihood=None,
        )

    def setup(self) -> Setup:
        """What a solver needs."""
        directions = _directions(self.covariance_root if self.refined else self.covariance_root[:, :0])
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
            self.starts,
        )

    @property
    def tolerance(self) -> float:
        """The accuracy worth solving to: well below the model's own error."""
        return self.solver.tolerance or float(np.clip(0.03 * (self.accuracy or 3e-8), 1e-11, 1e-4))


def _directions(covariance_root: np.ndarray) -> np.ndarray:
    """Changes in θ whose outer products sum to its covariance: exactly if few, or else in expectation."""
    if covariance_root.shape[1] <= _DIRECTIONS:
        return covariance_root
    mixing = np.linalg.qr(np.random.default_rng(0).standard_normal((covariance_root.shape[1], _DIRECTIONS)))[
        0
    ]
    return covariance_root @ mixing * np.sqrt(covariance_root.shape[1] / _DIRECTIONS)
