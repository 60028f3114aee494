"""Multiple shooting, as an objective for the minimiser.

    cost = Σ over windows of  ‖(readings − solution(start(c), θ)) / deviation‖² + ‖c‖²

Sensitivities are carried through the steps and folded into one small Gram matrix for each window as they
come, so nothing of the size of samples × unknowns is ever held. Each window's c is then eliminated by
itself.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, eigh

from kpde.fitting.noise import Misfit, NoiseModel
from kpde.fitting.observations import Observations, Portion
from kpde.fitting.transcriptions.base import JointObjective, SensitivityRegressor
from kpde.fitting.transcriptions.shooting.windows import Shot, Snapshot
from kpde.law import Law
from kpde.numerics.minimiser import Minimum
from kpde.numerics.noise import SMALL_MISFIT
from kpde.parallel import parallel_map
from kpde.solvers.stepping.base import StepJacobian

Modes = list[np.ndarray]
Step = tuple[np.ndarray, StepJacobian, bool]

DENSE_WORK = 400_000
"""Up to this product of a start's modes and its mesh's coefficients, every mode's sensitivity is carried."""
_COLUMNS = 150
"""For each function. Each is a sensitivity to carry through the stepper."""
_STEPS = 600
"""The most implicit steps along which those are tried."""
_DEPTH = 3
"""Beyond it, this many blocks of conjugate directions stand for all the modes."""


@dataclass(eq=False)
class ShootingObjective(JointObjective[Modes]):
    """`emphasis` multiplies each field's weights at a window's start, before the law can err."""

    observations: Observations
    shots: Sequence[Shot]
    law: Law
    responses: np.ndarray
    weights: np.ndarray
    emphasis: Mapping[str, float]
    precision: float
    numerical_error: Callable[[NoiseModel], float | None]
    _last: tuple[Modes, np.ndarray, np.ndarray] | None = field(default=None, init=False)

    def with_law(self, law: Law) -> Self:
        return replace(self, law=law)

    @cached_property
    def _readings(self) -> np.ndarray:
        return np.nan_to_num(self.responses)

    def cost(self, states: Modes, theta: np.ndarray) -> float:
        law, total = self.law.with_theta(theta), 0.0
        predicted = np.full(len(self.weights), np.nan)
        for shot, modes in zip(self.shots, states):
            total += float(modes @ modes)
            for snapshot, values in shot.values(law, modes):
                predicted[snapshot.rows] = values
                total += float(np.sum(self._residuals(shot, snapshot, values) ** 2))
                if not np.isfinite(total):
                    return np.inf
        self._last = states, theta, predicted
        return total

    def predicted(self, states: Modes, theta: np.ndarray) -> np.ndarray:
        if not (self._last and self._last[0] is states and np.array_equal(self._last[1], theta)):
            self._last = states, theta, np.full(len(self.weights), np.nan)
            self.cost(states, theta)
        return self._last[2]

    def linearise(self, states: Modes, theta: np.ndarray, features: Law | None = None) -> "WindowsEliminated":
        """In the law's own parameters, or in those of `features`."""
        law = self.law.with_theta(theta)

        def block(k: int) -> _Block:
            return self._block(self.shots[k], law, features or law, states[k])

        return WindowsEliminated(parallel_map(block, range(len(self.shots))))

    def misfit(self, minimum: Minimum[Modes]) -> Misfit:
        """About half of a start's modes stand above the noise, and each takes a degree of freedom."""
        predicted, fields = self.predicted(minimum.states, minimum.theta), self.observations.fields
        residuals = np.nan_to_num(self._readings - predicted) * self.weights
        left = max(1 - sum(map(len, minimum.states)) / 2 / max(int(np.count_nonzero(self.weights)), 1), 0.3)
        squares = {name: float(np.sum(residuals[rows] ** 2)) for name, rows in fields.items()}
        freedom = {
            name: left * max(int(np.count_nonzero(self.weights[rows])), 1) for name, rows in fields.items()
        }
        return Misfit(predicted, squares, freedom, self.precision, (minimum.cost - sum(squares.values())) / 2)

    def regressors(
        self, states: Modes, noise: NoiseModel, misfit: Misfit, share: float
    ) -> list[SensitivityRegressor]:
        """Only the shortlist's terms are offered on a large mesh, where each column is dear, and along many
        implicit steps, where each nonlinear law's trial is."""

        def rows(features: Law) -> np.ndarray:
            return self.linearise(states, self.law.theta, features).rows(0.0)

        small = all(is_dense(shot) and shot.path.scheme.mesh.size**2 <= 2 * DENSE_WORK for shot in self.shots)
        implicit = (shot.path.steps for shot in self.shots if not shot.path.scheme.mesh.spectral)
        width = (
            _COLUMNS if small and sum(len(sizes) for steps in implicit for sizes in steps) <= _STEPS else 0
        )
        if (least := self.numerical_error(noise)) is None:
            return [SensitivityRegressor(self, rows, noise, misfit, share, width, 0)]
        # At the present misfit, the weighted squares are about as many as the readings.
        worst = max(noise.over_spread(name) for name in noise.fields)
        unit = np.count_nonzero(self.weights) / worst**2
        numerical = unit * least**2, unit * SMALL_MISFIT**2
        return [SensitivityRegressor(self, rows, noise, misfit, share, width, 0, numerical)]

    def rows(self, states: Modes, portion: Portion) -> np.ndarray:
        held = portion.holds(self.observations.runs, self.observations.times)
        kept = [
            k
            for k, shot in enumerate(self.shots)
            if shot.window.pair in portion.runs and shot.window.times[0] < portion.until
        ]
        if not kept:
            return np.zeros((1, len(self.law.theta) + 1))
        some = replace(self, shots=[self.shots[k] for k in kept], weights=np.where(held, self.weights, 0.0))
        return some.linearise([states[k] for k in kept], self.law.theta).rows(0.0)

    def _weights(self, shot: Shot, snapshot: Snapshot) -> np.ndarray:
        weights = self.weights[snapshot.rows]
        first = snapshot in shot.window.snapshots[0] and not shot.window.stated
        return weights * self.emphasis[snapshot.name] if first else weights

    def _residuals(self, shot: Shot, snapshot: Snapshot, values: np.ndarray) -> np.ndarray:
        return (self._readings[snapshot.rows] - values) * self._weights(shot, snapshot)

    def _sweep(
        self, shot: Shot, state: np.ndarray, changes: np.ndarray, steps: Iterable[Step], driven: bool
    ) -> Iterator[np.ndarray]:
        """For each snapshot, the weighted jacobian of its readings; and their residuals too if `driven`."""

        def read(snapshots: list[Snapshot]) -> Iterator[np.ndarray]:
            for snapshot in snapshots:
                probe, weights = shot.probe(snapshot), self._weights(shot, snapshot)
                jacobian = probe(changes) * weights
                yield (
                    np.vstack([jacobian, self._residuals(shot, snapshot, probe(state) + snapshot.shift)])
                    if driven
                    else jacobian
                )

        snapshots = iter(shot.window.snapshots)
        yield from read(next(snapshots))
        for end, tangent, arrived in steps:
            state, changes = end, tangent.push(changes, driven) if len(changes) else changes
            yield from read(next(snapshots)) if arrived else ()

    def _block(self, shot: Shot, law: Law, features: Law, modes: np.ndarray) -> "_Block":
        start = shot.start(law, modes, features)
        steps = shot.path.tangents(law, start[0], lambda residual: residual.law_change(features))
        if is_dense(shot) or len(modes) <= _DEPTH * len(start):  # The directions would span all modes.
            basis = np.eye(len(modes))
            jacobian = self._sweep(
                shot, start[0], np.vstack([shot.placed.expand(basis), start[1:]]), steps, True
            )
        else:
            basis, jacobian = self._conjugate(shot, start, list(steps), modes)
        gram = np.zeros((len(basis) + len(start),) * 2)
        for rows in jacobian:
            gram += rows @ rows.T
        prior = np.vstack([basis, np.zeros((len(start) - 1, len(modes))), -modes])
        return _Block(modes, basis, gram + prior @ prior.T)

    def _conjugate(
        self, shot: Shot, start: np.ndarray, steps: list[Step], modes: np.ndarray
    ) -> tuple[np.ndarray, Iterator[np.ndarray]]:
        """The changes in c that best imitate the parameters and the residuals: a block Krylov space."""
        root = shot.window.start.precision**-0.5
        blocks = [list(self._sweep(shot, start[0], start[1:], steps, True))]
        whitened, prior = (
            np.zeros((0, len(modes))),
            np.vstack([np.zeros((len(start) - 1, len(modes))), -modes]),
        )
        for _ in range(_DEPTH):
            fresh = (self._pulled(shot, blocks[0], steps) + prior) * root
            fresh /= np.maximum(np.linalg.norm(fresh, axis=1, keepdims=True), 1e-300)
            whitened = np.linalg.qr(np.vstack([whitened, np.nan_to_num(fresh)]).T)[0].T
            prior = whitened[-len(fresh) :] * root
            blocks.insert(0, list(self._sweep(shot, start[0], shot.placed.expand(prior), steps, False)))
        return whitened * root, map(np.vstack, zip(*blocks[-2::-1], blocks[-1]))

    def _pulled(self, shot: Shot, jacobian: list[np.ndarray], steps: list[Step]) -> np.ndarray:
        """The transpose of a sweep, applied to its result."""
        adjoint = np.zeros((len(jacobian[0]), shot.path.scheme.mesh.size))
        rows, snapshots = reversed(jacobian), reversed(shot.window.snapshots)
        for tangent, arrived in [*((t, arrived) for _, t, arrived in reversed(steps)), (None, True)]:
            for snapshot in reversed(next(snapshots)) if arrived else ():
                shot.probe(snapshot).add_transposed(next(rows) * self._weights(shot, snapshot), adjoint)
            adjoint = tangent.pull(adjoint) if tangent else adjoint
        return shot.placed.gather(adjoint)


def is_dense(shot: Shot) -> bool:
    return len(shot.window.start.guess) * shot.path.scheme.mesh.size <= DENSE_WORK


@dataclass(frozen=True, eq=False)
class _Block:
    """A window's inner products of the jacobian along `basis`, those in θ, and the residuals."""

    modes: np.ndarray
    basis: np.ndarray
    gram: np.ndarray


@dataclass(eq=False)
class WindowsEliminated:
    blocks: list[_Block]
    _responses: list[np.ndarray] = field(default_factory=list)

    def rows(self, damping: float) -> np.ndarray:
        size = len(self.blocks[0].gram) - len(self.blocks[0].basis)
        total, self._responses = np.zeros((size, size)), []
        for block in self.blocks:
            count = len(block.basis)
            if not np.isfinite(block.gram).all():
                return total * np.nan
            inner, cross = block.gram[:count, :count], block.gram[:count, count:]
            inner = inner + (damping + 1e-12) * np.diag(np.diagonal(inner))
            try:
                self._responses.append(cho_solve(cho_factor(inner), cross) if count else cross)
            except LinAlgError:  # The sensitivities have grown past all digits.
                return total * np.nan
            total += block.gram[count:, count:] - cross.T @ self._responses[-1]
        if not np.isfinite(total).all():
            return total * np.nan
        sizes = np.sqrt(np.maximum(np.diagonal(total), 0))
        safe = np.where(sizes > 0, sizes, 1.0)
        values, vectors = eigh(total / np.outer(safe, safe))
        return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * sizes

    def states(self, change: np.ndarray, damping: float) -> Modes:
        return [b.modes + (r @ np.r_[-change, 1]) @ b.basis for b, r in zip(self.blocks, self._responses)]

    def corrected(self, states: Modes, theta: np.ndarray) -> None:
        """The states solve the equations whatever they are, so there is nothing to correct."""
