"""Collocation in space, by splines or on a mesh's nodes, and the implicit Radau IIA method of order five
in time.

The equations at their points and the conditions at the boundaries make one system F(y′, y, t) = 0. So
a rate may stand anywhere, a field may have none, and a condition may be any relation.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kpde.law import Law
from kpde.law.law import spans
from kpde.law.sites import Residual
from kpde.solvers.stepping.base import CHUNK, INSIDE, Drive, StepJacobian, Steps
from kpde.solvers.stepping.evolution import Sources, Station, Times
from kpde.solvers.stepping.formula import Written
from kpde.solvers.stepping.mesh import Mesh

_STAGES = np.array([0.4 - 0.06**0.5, 0.4 + 0.06**0.5, 1.0])
_POWERS = np.arange(1, 4)
_SLOPES = (_POWERS * _STAGES[:, None] ** (_POWERS - 1)) @ np.linalg.inv(_STAGES[:, None] ** _POWERS)
"""From the stages' increments to their rates, for a step of one. Its eigenvectors uncouple the stages."""
_VALUES, _VECTORS = np.linalg.eig(_SLOPES)
_REAL, _COMPLEX = int(np.argmin(abs(_VALUES.imag))), int(np.argmax(_VALUES.imag))
_INVERSE = np.linalg.inv(_VECTORS)
_UNCOUPLE = np.array([_INVERSE[_REAL].real, _INVERSE[_COMPLEX].real, _INVERSE[_COMPLEX].imag])
_COUPLE = np.linalg.inv(_UNCOUPLE)
_SINGULAR = (RuntimeError, np.linalg.LinAlgError)
"""What SuperLU and NumPy raise for a singular matrix."""
_NEAR = 0.02
_NEWTON_STEPS = 12
"""An iteration that needs more is dearer than a shorter step."""
_SMALL = 100
"""Up to this many coefficients, dense matrices are quicker than the calls that sparse ones take."""


class Layout:
    """The rows of F on one mesh, whatever the law: each site's points, and what its variables read."""

    def __init__(self, mesh: Mesh, sources: Sources) -> None:
        evolution, self.mesh = mesh.evolution, mesh
        sites = [*evolution.equations, *evolution.boundaries]
        self.stations = [Station(evolution, site, mesh.collocation(site), sources) for site in sites]
        self.rows = spans([station.size for station in self.stations])
        readers = [self._reader(s, name) for s in self.stations for name in s.site.variables]
        self.reads = spans([reader.shape[0] for reader in readers])
        self.reader = sparse.vstack(readers, "csr")
        """From [y, y′] to every variable at every site."""
        size, eye = mesh.size, sparse.eye_array(2 * mesh.size, format="csr")
        links = [
            eye[size:][mesh.spans[name, depth - 1]] - eye[span]
            for (name, depth), span in mesh.spans.items()
            if depth
        ]
        self.links = sparse.vstack([eye[:0], *links], "csr")
        self.square = self.rows[-1].stop + self.links.shape[0] == size
        owners = [
            np.arange(r.start, r.stop) for s, r in zip(self.stations, self.rows) for _ in s.site.variables
        ]
        owner = np.concatenate([*owners, np.arange(self.links.shape[0]) + self.rows[-1].stop])
        entries = sparse.vstack([self.reader, self.links]).tocoo()
        keys, place = np.unique(
            entries.col.astype(int) % size * size + owner[entries.row], return_inverse=True
        )
        self.indices, self.pointers = keys % size, np.searchsorted(keys, np.arange(size + 1) * size)
        place = place + len(keys) * (entries.col >= size)
        self.assembler = sparse.csr_array((entries.data, (place, entries.row)), (2 * len(keys), len(owner)))
        """From the slopes in the variables to the entries of ∂F/∂y and ∂F/∂y′."""
        self.small = size <= _SMALL
        self._columns = keys // size
        self._read = self.reader.toarray() if self.small else self.reader

    def _reader(self, station: Station, name: str) -> sparse.csr_array:
        mesh, slot, evolution = self.mesh, station.site.variables[name], self.mesh.evolution
        orders = [slot.orders[a] for a in evolution.space]
        block = sparse.coo_array(mesh.reader(station.site, slot.field, orders))
        depth = slot.orders[evolution.time]
        rate = (slot.field, depth) not in mesh.spans
        first = mesh.spans[slot.field, depth - rate].start + rate * mesh.size
        return sparse.csr_array((block.data, (block.row, block.col + first)), (station.size, 2 * mesh.size))

    def matrix(self, entries: np.ndarray) -> sparse.csc_array:
        return sparse.csc_array((entries, self.indices, self.pointers), (self.mesh.size,) * 2)

    def dense(self, entries: np.ndarray) -> np.ndarray:
        """The same as an array. Leading axes are kept."""
        matrices = np.zeros((*entries.shape[:-1], self.mesh.size, self.mesh.size))
        matrices[..., self.indices, self._columns] = entries
        return matrices

    def variables(self, both: np.ndarray) -> list[dict[str, np.ndarray]]:
        """Those of each site, for one row [y, y′] after another."""
        read, reads = (self._read @ both.T).T, iter(self.reads)
        return [{name: read[:, next(reads)].ravel() for name in s.site.variables} for s in self.stations]


def _stage_inverse(jacobians: np.ndarray, size: float) -> np.ndarray:
    """Of the stages' linear equations, given ∂F/∂y and ∂F/∂y′ at each stage as arrays."""
    count = jacobians.shape[-1]
    matrix = (_SLOPES / size)[:, None, :, None] * jacobians[:, 1, :, None, :]
    matrix[range(3), :, range(3)] += jacobians[:, 0]
    matrix = matrix.reshape(3 * count, -1)
    scale = 1 / abs(matrix).sum(axis=1)
    return np.linalg.inv(matrix * scale[:, None]) * scale


class _Inverse:
    """What `_Factors` is for a large mesh."""

    def __init__(self, layout: Layout, entries: np.ndarray, size: float) -> None:
        self._inverse = _stage_inverse(layout.dense(np.array([entries] * 3)), size)

    def solve(self, sides: np.ndarray) -> np.ndarray:
        return (self._inverse @ sides.reshape(len(self._inverse), -1)).reshape(sides.shape)


class _Factors:
    """Solves the stages' linear equations, with one Jacobian for all three."""

    def __init__(self, layout: Layout, entries: np.ndarray, size: float) -> None:
        self._solvers, self._entries = [], entries
        for value in (_VALUES[_REAL].real, _VALUES[_COMPLEX]):
            data = entries[0] + value / size * entries[1]
            scale = 1 / np.bincount(layout.indices, abs(data), layout.mesh.size)
            self._solvers.append((splu(layout.matrix(data * scale[layout.indices])), scale[:, None]))

    def suit(self, entries: np.ndarray) -> bool:
        """Whether this Jacobian is so near their own that one correction makes up for the difference."""
        return bool(np.all(abs(entries - self._entries).max(axis=1) <= _NEAR * abs(entries).max(axis=1)))

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """Both have the shape (stages, rows, cases)."""
        (real, a), (other, b) = self._solvers
        mixed = (_UNCOUPLE @ sides.reshape(3, -1)).reshape(sides.shape)
        second = other.solve(b * (mixed[1] + 1j * mixed[2]))
        parts = np.array([real.solve(a * mixed[0]), second.real, second.imag])
        return (_COUPLE @ parts.reshape(3, -1)).reshape(sides.shape)

    def pull(self, changes: np.ndarray) -> np.ndarray:
        """The transpose of the map from one side, the same at all stages, to the last stage's solution."""
        weights = _VECTORS[-1] * _INVERSE.sum(axis=1)
        (real, a), (other, b) = self._solvers
        second = weights[_COMPLEX] * other.solve(changes.astype(complex), "T")
        return weights[_REAL].real * a * real.solve(changes, "T") + 2 * b * second.real


class Implicit:
    """Newton's iteration stops at changes of the relative size `tolerance`."""

    order = 5

    def __init__(self, layout: Layout, law: Law, tolerance: float) -> None:
        self._layout, self._law, self._tolerance = layout, law, max(tolerance, 1e-13)
        self._written = [Written(station.site, law) for station in layout.stations]
        self.is_affine = not any(written.needs for written in self._written)
        """Whether the Jacobian never changes, since every relation is linear with constant coefficients."""
        self._factors: dict[float, _Factors | _Inverse] = {}
        self._propagators: dict[float, tuple[np.ndarray, np.ndarray]] = {}
        self._rate = np.zeros(layout.mesh.size)
        self._places = np.minimum(_STAGES, 1 - INSIDE) if layout.mesh.evolution.problem.held else _STAGES

    def _linearised(self, both: np.ndarray, times: Times) -> tuple[list[Residual], np.ndarray]:
        """The residuals at [y, y′] for each time, and the Jacobians' entries (times, 2, entries)."""
        layout = self._layout
        residuals = [
            station.site.residual(self._law, station.coordinates(times), station.inputs(times) | values)
            for station, values in zip(layout.stations, layout.variables(both))
        ]
        slopes, reads = np.ones((len(times), layout.assembler.shape[1])), iter(layout.reads)
        for station, residual in zip(layout.stations, residuals):
            for name in station.site.variables:
                slope = residual.slopes.get(name, 0.0)
                slopes[:, next(reads)] = np.reshape(slope, (len(times), -1)) if np.ndim(slope) else slope
        return residuals, (layout.assembler @ slopes.T).T.reshape(len(times), 2, -1)

    def _newton(
        self,
        state: np.ndarray,
        known: Sequence[dict[str, np.ndarray]],
        size: float,
        factors: _Factors | _Inverse,
    ) -> np.ndarray | None:
        layout, stages, last = self._layout, np.zeros((3, len(state))), np.inf
        fields = [span for (_, depth), span in layout.mesh.spans.items() if not depth]
        for turn in range(_NEWTON_STEPS):
            both, sides = np.concatenate([state + stages, _SLOPES @ stages / size], 1), np.empty(stages.shape)
            for rows, written, given, values in zip(
                layout.rows, self._written, known, layout.variables(both)
            ):
                whole = written.whole(given | values)
                sides[:, rows] = np.reshape(whole, (3, -1)) if np.ndim(whole) else whole
            if layout.links.shape[0]:
                sides[:, layout.rows[-1].stop :] = (layout.links @ both.T).T
            change = factors.solve(sides[..., None])[..., 0]
            stages -= change
            end = state + stages[-1]
            moved = max(
                abs(change[:, s]).max() / (np.ptp(end[s]) + 1e-3 * abs(end[s]).max() + 1e-300) for s in fields
            )
            if moved * (min(3 * moved / last, 1) if turn else 1) < self._tolerance:
                return stages
            if not moved < 0.5 * last:
                # Rounding ends the progress of fourth derivatives on a fine mesh early.
                return stages if moved < 1e-9 else None
            last = moved
        return None

    def _factorised(self, state: np.ndarray, time: float, size: float) -> _Factors | _Inverse:
        """Anew, and kept for the later steps of this size."""
        if len(self._factors) > (12 if self._layout.small else 3):
            del self._factors[next(iter(self._factors))]
        entries = self._linearised(np.r_[state, self._rate][None], [time + size / 2])[1][0]
        self._factors[_key(size)] = (_Inverse if self._layout.small else _Factors)(
            self._layout, entries, size
        )
        return self._factors[_key(size)]

    def _times(self, steps: Steps) -> np.ndarray:
        """Of the stages of one step after another."""
        times, sizes = np.transpose(steps)
        return (times[:, None] + sizes[:, None] * self._places).ravel()

    def _stages(self, state: np.ndarray, steps: Steps) -> np.ndarray:
        """The increments (steps, stages, coefficients). They are NaN from a step that fails on.

        Factors are kept for as long as Newton's iteration converges. They are then made anew, since a planned
        step cannot be shortened.
        """
        stations, times = self._layout.stations, self._times(steps)
        known, found = (
            [station.known(times) for station in stations],
            np.full((len(steps), 3, len(state)), np.nan),
        )
        with suppress(*_SINGULAR):
            if self.is_affine:
                return self._affine_stages(state, steps, known)
            for k, (time, size) in enumerate(steps):
                now = [{n: v.reshape(len(steps), -1)[k] for n, v in given.items()} for given in known]
                factors = self._factors.get(_key(size))
                stages = self._newton(state, now, size, factors) if factors else None
                if stages is None:
                    stages = self._newton(state, now, size, self._factorised(state, time, size))
                if stages is None:
                    break
                found[k], state, self._rate = stages, state + stages[-1], _SLOPES[-1] @ stages / size
        return found

    def _affine_stages(
        self, state: np.ndarray, steps: Steps, known: Sequence[dict[str, np.ndarray]]
    ) -> np.ndarray:
        """For F = A y + B y′ + f(t), each step is one linear solve."""
        sources = np.zeros((3 * len(steps), len(state)))
        for rows, written, given in zip(self._layout.rows, self._written, known):
            rest = written.rest(given)
            sources[:, rows] = np.reshape(rest, (len(sources), -1)) if np.ndim(rest) else rest
        stages = sources.reshape(len(steps), 3, -1, 1)
        for k, (time, size) in enumerate(steps):
            factors = self._factors.get(_key(size)) or self._factorised(state, time, size)
            stages[k] = -factors.solve(stages[k] + (self._by_state @ state)[:, None])
            state = state + stages[k, -1, :, 0]
        return stages[..., 0]

    @cached_property
    def _by_state(self) -> np.ndarray | sparse.csc_array:
        """A of an affine F."""
        layout, start = self._layout, self._layout.mesh.evolution.domain.lower
        entries = self._linearised(np.zeros((1, 2 * layout.mesh.size)), [start[layout.mesh.evolution.time]])[
            1
        ]
        return (layout.dense if layout.small else layout.matrix)(entries[0, 0])

    def _chunks(self, state: np.ndarray, steps: Steps) -> Iterator[tuple[Steps, np.ndarray, np.ndarray]]:
        """Some steps at a time, which share the calls that read their inputs; their increments and states."""
        count = max(CHUNK // len(state), 1)
        for first in range(0, len(steps), count):
            stages = self._stages(state, chunk := steps[first : first + count])
            starts = np.cumsum(np.vstack([state, stages[:-1, -1]]), axis=0)
            states = starts[:, None] + stages
            yield chunk, stages, states
            state = states[-1, -1]

    def steps(self, state: np.ndarray, steps: Steps) -> Iterator[np.ndarray]:
        for _, _, states in self._chunks(state, steps):
            yield from states[:, -1].copy()

    def halved_step(
        self, state: np.ndarray, time: float, size: float, afterwards: float
    ) -> tuple[np.ndarray, np.ndarray]:
        if not np.isfinite(whole := self._stages(state, [(time, size)])[0, -1]).all():
            return whole, whole
        halves = self._stages(state, [(time, size / 2), (time + size / 2, size / 2)])[:, -1].sum(axis=0)
        return state + halves, whole - halves

    def residuals(self, state: np.ndarray, time: float, size: float) -> list[Residual]:
        stages = np.nan_to_num(self._stages(state, [(time, size)])[0])
        return self._linearised(np.r_[state + stages[0], _SLOPES[0] @ stages / size][None], [time])[0]

    def linear_steps(
        self, state: np.ndarray, steps: Steps, drive: Drive
    ) -> Iterator[tuple[np.ndarray, StepJacobian]]:
        for chunk, stages, states in self._chunks(state, steps):
            rates = _SLOPES @ stages / np.transpose(chunk)[1, :, None, None]
            both = np.concatenate([states, rates], axis=2).reshape(-1, 2 * len(state))
            times = self._times(chunk)
            residuals, entries = self._linearised(both, times)
            forces = np.concatenate(
                [drive(r).reshape(len(times), len(r.value) // len(times), -1) for r in residuals], axis=1
            )
            linearised = self._dense_jacobian if self._layout.small else self._sparse_jacobian
            for k, (_, size) in enumerate(chunk):
                try:
                    jacobian = linearised(entries[3 * k : 3 * k + 3], forces[3 * k : 3 * k + 3], size)
                except _SINGULAR:
                    jacobian = StepJacobian(
                        lambda changes, _: changes * np.nan, lambda changes: changes * np.nan
                    )
                yield states[k, -1], jacobian

    def _dense_jacobian(self, entries: np.ndarray, forces: np.ndarray, size: float) -> StepJacobian:
        """From the `entries` of the Jacobians, and the drive's `forces`, at each stage."""
        count = self._layout.mesh.size
        if not (self.is_affine and _key(size) in self._propagators):
            jacobians = self._layout.dense(entries)
            last = -_stage_inverse(jacobians, size)[-count:]
            by_state = np.eye(count) + last @ jacobians[:, 0].reshape(-1, count)
            by_force = last.reshape(count, 3, count)[..., : forces.shape[1]].reshape(count, -1)
            self._propagators[_key(size)] = by_state, by_force
        by_state, by_force = self._propagators[_key(size)]

        def push(changes: np.ndarray, driven: bool) -> np.ndarray:
            pushed = changes @ by_state.T
            if driven and forces.size:
                pushed[-forces.shape[2] :] += (by_force @ forces.reshape(-1, forces.shape[2])).T
            return pushed

        return StepJacobian(push, lambda changes: changes @ by_state)

    def _sparse_jacobian(self, entries: np.ndarray, forces: np.ndarray, size: float) -> StepJacobian:
        layout, mean = self._layout, np.tensordot(np.linalg.inv(_SLOPES)[-1], entries, 1)
        factors = self._factors.get(_key(size))
        dear = self.is_affine or len(layout.mesh.evolution.space) > 1
        if not (isinstance(factors, _Factors) and dear and factors.suit(mean)):
            factors = self._factors[_key(size)] = _Factors(layout, mean, size)
        jacobians = [[layout.matrix(part) for part in stage] for stage in entries]

        def push(changes: np.ndarray, driven: bool) -> np.ndarray:
            start = np.ascontiguousarray(changes.T)
            fixed = np.array([by_state @ start for by_state, _ in jacobians])
            if driven:
                fixed[:, : forces.shape[1], len(changes) - forces.shape[2] :] += forces
            moves = -factors.solve(fixed)
            # One correction allows for the Jacobian's change within the step.
            rates = (_SLOPES / size @ moves.reshape(3, -1)).reshape(moves.shape)
            fixed += [a @ move + b @ rate for (a, b), move, rate in zip(jacobians, moves, rates)]
            return (start + moves[-1] - factors.solve(fixed)[-1]).T

        def pull(changes: np.ndarray) -> np.ndarray:
            return changes - (layout.matrix(mean[0]).T @ factors.pull(changes.T)).T

        return StepJacobian(push, pull)


@lru_cache(64)
def _key(size: float) -> float:
    """The same for sizes that only rounding tells apart."""
    return float(f"{size:.10e}")
