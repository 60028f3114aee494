"""Eliminating the states of a global basis from the objective. Over each pair's coefficients c and inputs
z, and over θ:

    Σ ‖(readings − H c) / σ‖² + ‖z‖² + ‖defect(c, z, θ) / slack‖²

The inputs are the smoothed forcing and `= data` values, as mean + R z. The defect is the weighted residual
of the equations and conditions. Linearised, c follows from z, θ and the defect −e that it is to leave:
readings − H c = residual − A δθ − B z − G e. Eliminating z and e is then a whitening of the readings.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kpde.law import Law
from kpde.numerics.linalg import r_factor, robust_svd
from kpde.smoothing.cases import TrainingCase
from kpde.solvers.collocation import Discretisation, Solution, Tangent

States = tuple[Solution, ...]
"""One for each pair. Each holds its law, its z, and the tangent by which its defect is measured."""

_UNSEEN = 0.01
"""An input whose whole effect is below this share of one reading's noise is left at its mean."""


def smoothed_state(present: Discretisation, case: TrainingCase, law: Law) -> Solution:
    system, orders = present.system(case, law), [0] * len(present.resolution)
    return Solution(
        system, system.projected(lambda name, points: case.smoothed[name].at(points, orders)), False
    )


def latent(state: Solution) -> np.ndarray:
    return np.zeros(state.system.inputs.rank) if state.system.latent is None else state.system.latent


@dataclass(frozen=True, eq=False)
class Response:
    """One pair's readings as a linear function, about its `state`.

    Attributes:
        residual: The readings less the exact solution, with the inputs at their means.
        present: What the law's present terms and constants add to the solution.
        by_law: A, for the features that were asked for.
        by_inputs: B.
        by_defect: G, if it was asked for.
    """

    case: TrainingCase
    state: Solution
    tangent: Tangent
    residual: np.ndarray
    present: np.ndarray
    by_law: np.ndarray
    by_inputs: np.ndarray
    by_defect: np.ndarray | None


def respond(cases: Sequence[TrainingCase], states: States, features: Law, loose: bool) -> list[Response]:
    """Linearise each pair. Its rows keep the weights of its tangent, on which the objective depends."""
    responses, shared, seen = [], tuple[object, ...](), np.empty(0)
    for case, state in zip(cases, states):
        assert state.tangent
        law, tangent = state.system.law, state.linearised(state.tangent.weights)
        of_law = state.law_change(law)
        changes = [
            of_law @ law.outer,
            of_law if features is law else state.law_change(features),
            state.input_change(),
        ]
        defects = np.column_stack(
            [tangent.defect(state.state[0], state.coefficients), tangent.defect(np.column_stack(changes))]
        )
        # With few readings and many columns it is quicker to form G, which a linear law's pairs share.
        if loose or len(case.readings) < min(len(defects), 2 * defects.shape[1]):
            if shared != (key := (tangent, *(samples.points for samples in case.observed.values()))):
                readings = np.vstack([state.readings(name, s.points) for name, s in case.observed.items()])
                shared, seen = key, tangent.seen_through(readings)
            moved = seen @ defects
        else:
            moved = state.read(case, tangent.step(defects))
        moved = np.nan_to_num(moved, posinf=0.0, neginf=0.0)
        by_law, by_inputs = np.split(moved[:, 2:], [len(features.theta)], axis=1)
        residual = case.readings - state.read(case) - moved[:, 0] + by_inputs @ latent(state)
        by_defect = np.nan_to_num(seen, posinf=0.0, neginf=0.0) if loose else None
        responses.append(Response(case, state, tangent, residual, moved[:, 1], by_law, by_inputs, by_defect))
    return responses


class Whitening:
    """A pair's residual is B z + G e + noise, with the covariance Σ^½ (I + U S² Uᵀ) Σ^½."""

    def __init__(self, response: Response, sigma: np.ndarray, slack: float) -> None:
        self.response, self.sigma, self._slack = response, sigma, slack
        columns = response.by_inputs
        if response.by_defect is not None:
            columns = np.hstack([columns, slack * response.by_defect])
        columns = np.nan_to_num(columns / sigma[:, None], posinf=0.0, neginf=0.0)
        self._width, self._seen = columns.shape[1], np.linalg.norm(columns, axis=0) > _UNSEEN
        self.left, self.singular, self._right = robust_svd(columns[:, self._seen])

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        scaled = (columns.T / self.sigma).T
        return scaled - (self.left * (1 - 1 / np.hypot(1, self.singular))) @ (self.left.T @ scaled)

    @cached_property
    def rows(self) -> np.ndarray:
        """The whitened [A y]."""
        return r_factor(self(np.column_stack([self.response.by_law, self.response.residual])))

    def explained(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray | float, np.ndarray]:
        """The likeliest z and e, and the noise that they leave."""
        along, both = self.left.T @ (residual / self.sigma), np.zeros(self._width)
        both[self._seen] = self._right.T @ (self.singular / (1 + self.singular**2) * along)
        z, e = np.split(both, [self.response.by_inputs.shape[1]])
        if self.response.by_defect is None:
            return z, 0.0, residual - self.response.by_inputs @ z
        e = self._slack * e
        return z, e, residual - self.response.by_inputs @ z - self.response.by_defect @ e

    def moved(self, law: Law, change: np.ndarray, residual: np.ndarray, share: float = 1.0) -> Solution:
        """The state under `law`, which changes the residual by `change` and leaves this `residual`.

        It goes only this `share` of the way that the states would go with the law as it is.
        """
        response, state = self.response, self.response.state
        defect = response.tangent.defect(state.state[0], state.coefficients)
        z, e, _ = self.explained(residual)
        e = e + defect
        if share < 1:
            z0, e0, _ = self.explained(response.residual)
            z, e = z + (1 - share) * (latent(state) - z0), e - (1 - share) * (e0 + defect)
        e = e + response.tangent.defect(change + state.input_change() @ (z - latent(state)))
        system = replace(state.system, law=law, latent=z)
        return Solution(system, state.coefficients + response.tangent.step(e), False, response.tangent)


class Eliminated:
    """The objective at one point, where it has this `cost`, with the states eliminated."""

    def __init__(self, pairs: Sequence[Whitening], law: Law, cost: float) -> None:
        self.pairs, self.features = pairs, law
        self._rows = r_factor(np.vstack([pair.rows for pair in pairs]))
        self._settling = cost - float(np.sum(self._rows[:, -1] ** 2))
        """What a step in the states alone would gain."""

    def rows(self, damping: float) -> np.ndarray:
        """Damping shortens the states' own step, which forgoes a part of its gain."""
        forgone = np.zeros(self._rows.shape[1])
        forgone[-1] = damping / (1 + damping) * max(self._settling, 0) ** 0.5 if damping else 0.0
        return np.vstack([self._rows, forgone])

    def states(self, change: np.ndarray, damping: float) -> States:
        law = self.features.with_theta(self.features.theta + change)
        return tuple(
            pair.moved(
                law,
                pair.response.state.law_change(self.features) @ change,
                pair.response.residual - pair.response.by_law @ change,
                1 / (1 + damping),
            )
            for pair in self.pairs
        )

    def corrected(self, states: States, theta: np.ndarray) -> States:
        moved = []
        for pair, state in zip(self.pairs, states):
            response, tangent = pair.response, pair.response.tangent
            exact = state.coefficients + tangent.step(tangent.defect(state.state[0], state.coefficients))
            residual = (
                response.case.readings - state.read(response.case, exact) + response.by_inputs @ latent(state)
            )
            z, e, _ = pair.explained(residual)
            shift = e + tangent.defect(response.state.input_change() @ (z - latent(state)))
            moved.append(
                Solution(replace(state.system, latent=z), exact + tangent.step(shift), False, tangent)
            )
        return tuple(moved)
