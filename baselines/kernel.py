"""The kernel control: kernel ridge regression from the forcing's values to the solution's."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from kpde.baselines import ridge
from kpde.baselines.layout import Layout, Operator, read_layout
from kpde.baselines.search import candidates
from kpde.pairs.data import Pairs
from kpde.problem import Problem
from kpde.settings import check_number

# The longest make the kernel all but linear.
LENGTHS = tuple(2.0**power for power in range(-1, 12))


@dataclass(frozen=True)
class Kernel:
    """Ridge regression with the kernel exp(-mean((f - f′)²) / 2·length²), for forcing of unit RMS.

    What is None is chosen by leave-one-out.
    """

    length: float | Sequence[float] | None = None
    penalty: float | Sequence[float] | None = None

    def fit(self, problem: Problem, pairs: Pairs, seed: int) -> Operator:
        """Nothing is random, so the seed has no effect."""
        ridge.check_count(len(pairs))
        layout = read_layout(problem, pairs)
        given = LENGTHS if self.length is None else self.length
        lengths = candidates("length", given, partial(check_number, low=1e-6, high=1e6))
        fits = (self._fit(layout, pairs, length) for length in lengths)
        return min(fits, key=lambda fitted: fitted.hyperparameters["held_out_error"])

    def _fit(self, layout: Layout, pairs: Pairs, length: float) -> Operator:
        centres = layout.inputs(pairs)

        def gram(inputs: np.ndarray) -> np.ndarray:
            return np.exp(-cdist(inputs, centres, "sqeuclidean") / (2 * length**2 * centres.shape[1]))

        values, vectors = np.linalg.eigh(gram(centres))
        best = ridge.tune(values.clip(0), vectors, layout.outputs(pairs), ridge.penalties(self.penalty, -13))
        chosen = {"length": length, "penalty": best.penalty, "held_out_error": best.error}
        return Operator(layout, lambda inputs: gram(inputs) @ vectors @ best.coefficients, chosen)
