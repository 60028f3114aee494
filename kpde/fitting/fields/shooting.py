"""Multiple shooting, as an objective for the minimiser.

    cost = Σ over windows of  ‖(readings − solution(start(c), θ)) / deviation‖² + ‖c‖²

Slopes are carried through the steps and folded into one small Gram matrix for each window as they come, so
nothing of the size of samples × unknowns is ever held. Each window's c is then eliminated by itself.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh

from kpde.fitting.fields.readings import Weighing
from kpde.fitting.fields.windows import Look, Shot
from kpde.law import Law
from kpde.solvers.stepping.base import Tangent

Modes = list[np.ndarray]
Step = tuple[np.ndarray, Tangent, bool]

DENSE_WORK = 400_000
"""Up to this product of a start's modes and its mesh's coefficients, every mode's slope is carried."""
_DEPTH = 3
"""Beyond it, this many blocks of conjugate directions stand for all the modes."""


@dataclass(frozen=True, eq=False)
class Shooting:
    shots: Sequence[Shot]
    law: Law
    weighing: Weighing

    def cost(self, states: Modes, theta: np.ndarray) -> float:
        law, total = self.law.with_theta(theta), 0.0
        for shot, modes in zip(self.shots, states):
            total += float(modes @ modes)
            for look, values in shot.values(law, modes):
                total += float(np.sum(self._misses(shot, look, values) ** 2))
                if not np.isfinite(total):
                    return np.inf
        return total

    def linearise(self, states: Modes, theta: np.ndarray, menu: Law | None = None) -> "Eliminated":
        """In the law's own parameters, or in those of `menu`."""
        law = self.law.with_theta(theta)
        return Eliminated(
            [self._block(shot, law, menu or law, modes) for shot, modes in zip(self.shots, states)]
        )

    def _weights(self, shot: Shot, look: Look) -> np.ndarray:
        weights = self.weighing.weights[shot.window.pair][look.name][look.places]
        first = look in shot.window.looks[0] and not shot.window.given
        return weights * self.weighing.trust.get(look.name, 1.0) if first else weights

    def _misses(self, shot: Shot, look: Look, values: np.ndarray) -> np.ndarray:
        return (self.weighing.readings[shot.window.pair][look.name][look.places] - values) * self._weights(
            shot, look
        )

    def _sweep(
        self, shot: Shot, state: np.ndarray, changes: np.ndarray, steps: Iterable[Step], driven: bool
    ) -> Iterator[np.ndarray]:
        """For each look, the weighted slopes of its readings; and their misses too if `driven`."""

        def read(looks: list[Look]) -> Iterator[np.ndarray]:
            for look in looks:
                probe, weights = shot.probe(look), self._weights(shot, look)
                slopes = probe(changes) * weights
                yield (
                    np.vstack([slopes, self._misses(shot, look, probe(state) + look.shift)])
                    if driven
                    else slopes
                )

        looks = iter(shot.window.looks)
        yield from read(next(looks))
        for end, tangent, arrived in steps:
            state, changes = end, tangent.push(changes, driven) if len(changes) else changes
            yield from read(next(looks)) if arrived else ()

    def _block(self, shot: Shot, law: Law, menu: Law, modes: np.ndarray) -> "_Block":
        start = shot.start(law, modes, menu)
        steps = shot.path.tangents(law, start[0], lambda residual: residual.law_change(menu))
        if is_dense(shot):
            basis = np.eye(len(modes))
            slopes = self._sweep(
                shot, start[0], np.vstack([shot.placed.expand(basis), start[1:]]), steps, True
            )
        else:
            basis, slopes = self._conjugate(shot, start, list(steps), modes)
        gram = np.zeros((len(basis) + len(start),) * 2)
        for rows in slopes:
            gram += rows @ rows.T
        prior = np.vstack([basis, np.zeros((len(start) - 1, len(modes))), -modes])
        return _Block(modes, basis, gram + prior @ prior.T)

    def _conjugate(
        self, shot: Shot, start: np.ndarray, steps: list[Step], modes: np.ndarray
    ) -> tuple[np.ndarray, Iterator[np.ndarray]]:
        """The changes in c that best imitate the parameters and the misses: a block Krylov space."""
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

    def _pulled(self, shot: Shot, slopes: list[np.ndarray], steps: list[Step]) -> np.ndarray:
        """The transpose of a sweep, applied to its result."""
        adjoint = np.zeros((len(slopes[0]), shot.path.scheme.mesh.size))
        rows, looks = reversed(slopes), reversed(shot.window.looks)
        for tangent, arrived in [*((t, arrived) for _, t, arrived in reversed(steps)), (None, True)]:
            for look in reversed(next(looks)) if arrived else ():
                shot.probe(look).add_transposed(next(rows) * self._weights(shot, look), adjoint)
            adjoint = tangent.pull(adjoint) if tangent else adjoint
        return shot.placed.gather(adjoint)


def is_dense(shot: Shot) -> bool:
    return len(shot.window.start.guess) * shot.path.scheme.mesh.size <= DENSE_WORK


@dataclass(frozen=True, eq=False)
class _Block:
    """A window's inner products of the slopes along `basis`, those in θ, and the misses."""

    modes: np.ndarray
    basis: np.ndarray
    gram: np.ndarray


@dataclass(eq=False)
class Eliminated:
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
            self._responses.append(cho_solve(cho_factor(inner), cross) if count else cross)
            total += block.gram[count:, count:] - cross.T @ self._responses[-1]
        sizes = np.sqrt(np.maximum(np.diagonal(total), 0))
        safe = np.where(sizes > 0, sizes, 1.0)
        values, vectors = eigh(total / np.outer(safe, safe))
        return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * sizes

    def states(self, change: np.ndarray, damping: float) -> Modes:
        return [b.modes + (r @ np.r_[-change, 1]) @ b.basis for b, r in zip(self.blocks, self._responses)]

    def corrected(self, states: Modes, theta: np.ndarray) -> None:
        """The states solve the equations whatever they are, so there is nothing to correct."""
