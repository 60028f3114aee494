"""What a time stepper is."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kpde.law.sites import Residual

INSIDE = 1e-7
"""A step reads its inputs this share of itself inside its ends, where a held one may jump."""
CHUNK = 4000
"""Successive steps share the calls that evaluate the law, until their states have this many coefficients."""

Steps = Sequence[tuple[float, float]]
"""The time at which each step begins, and its size."""
Drive = Callable[[Residual], np.ndarray]
"""The change in a residual, of shape (points, directions), for some directions of the law's parameters."""


@dataclass(frozen=True)
class StepJacobian:
    """One step, linearised. Both functions take and give a row for each change of the state.

    `push(changes, driven)` carries them forwards. If `driven`, the last rows feel the drive's directions.
    `pull` is close to the transpose of a push that is not driven.
    """

    push: Callable[[np.ndarray, bool], np.ndarray]
    pull: Callable[[np.ndarray], np.ndarray]


class Stepper(Protocol):
    order: int

    def steps(self, state: np.ndarray, steps: Steps) -> Iterator[np.ndarray]:
        """The state after each step. It is not finite if a step has failed."""

    def linear_steps(
        self, state: np.ndarray, steps: Steps, drive: Drive
    ) -> Iterator[tuple[np.ndarray, StepJacobian]]:
        """The same, each with the step's linearisation."""

    def halved_step(
        self, state: np.ndarray, time: float, size: float, afterwards: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The state after two steps of half the size, and how far that after one whole step is from it.

        Of that difference, a part that is sure to fade in the time `afterwards` may be left out.
        """

    def residuals(self, state: np.ndarray, time: float, size: float) -> list[Residual]:
        """The relations as a step of this size from the state meets them."""
