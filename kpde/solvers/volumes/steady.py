"""source + Σ diff(flux, axis) = 0 on a box, by finite volumes about the nodes of a grid.

A coefficient is constant about each node. A face's flux passes through the two half cells in series, so the
two sides' gradients are those that make their fluxes equal. For a flux k ∂u that is the harmonic mean of k
(Patankar, 1980), and it holds for any flux to first order in the jump of the gradient.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kpde.budget import checkpoint
from kpde.law import Law
from kpde.law.sites import Residual, Site
from kpde.numerics.linalg import rms
from kpde.pairs.data import Points
from kpde.pairs.geometry import Domain
from kpde.solvers.stepping.evolution import Sources
from kpde.spaces.stencils import Band, differences, kron

_NEWTON_STEPS = 40
_CONVERGED = 1e-9
"""The relative change at which Newton's iteration ends."""


@dataclass(frozen=True, eq=False)
class _Term:
    """A site's residual at some points, or the two sides' of a flux. `rows` takes it to the equations.

    `normal` names the derivative across a face that the flux is driven by, if it has two sides. The site
    is a part of the `whole` one, whose `sources` give its inputs.
    """

    site: Site
    whole: Site
    sources: Sources
    grids: list[Points]
    readers: dict[str, sparse.csr_array]
    rows: sparse.csr_array
    normal: str | None

    @cached_property
    def sides(self) -> list[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """The coordinates and the inputs."""
        fields, slots = self.sources(self.whole), self.site.inputs.items()
        return [(g.array, {n: fields[s.field].at(g, s.orders) for n, s in slots}) for g in self.grids]

    def residuals(self, law: Law, state: np.ndarray) -> list[tuple[Residual, np.ndarray | float]]:
        """Each with its weight."""
        values = {name: reader @ state for name, reader in self.readers.items()}
        found = [self.site.residual(law, at, inputs | values) for at, inputs in self.sides]
        if self.normal is None or len(found) == 1:
            return [(residual, 1 / len(found)) for residual in found]
        left, right = (residual.slopes.get(self.normal, 0.0) for residual in found)
        total = np.where(left + right == 0, np.inf, left + right)
        shift, share = (found[1].value - found[0].value) / total, 0.5 + (right - left) / total / 2
        return [
            (
                self.site.residual(law, at, inputs | values | {self.normal: values[self.normal] + change}),
                weight,
            )
            for (at, inputs), change, weight in zip(self.sides, (shift, -shift), (share, 1 - share))
        ]


class SteadySystem:
    """The state is each field's values at the nodes. A node on a boundary has its conditions as its rows."""

    def __init__(
        self, sites: Sequence[Site], sources: Sources, domain: Domain, lines: list[np.ndarray]
    ) -> None:
        self.problem, self.lines = sites[0].problem, lines
        self.periods = [float(width) * (a in self.problem.periodic) for a, width in enumerate(domain.widths)]
        self.grid = Points(tuple(lines))
        self.nodes, fields = self.grid.size, list(self.problem.solution)
        self.size, self._first = self.nodes * len(fields), {n: k * self.nodes for k, n in enumerate(fields)}
        inner = [np.arange(len(x))[slice(None) if p else slice(1, -1)] for x, p in zip(lines, self.periods)]
        self.terms: list[_Term] = []
        for e, site in enumerate(sites[: len(fields)]):
            for axis, part in site.fluxes.items():
                self.terms.append(self._term(part, site, sources, inner, e * self.nodes, axis))
        faces: dict[tuple[int, int], list[Site]] = {}
        for site in sites[len(fields) :]:
            ((axis, at),) = site.pins
            faces.setdefault((axis, (len(lines[axis]) - 1) * (at > domain.widths[axis] / 2)), []).append(site)
        for (axis, end), face_sites in faces.items():
            # The boundaries across the first axis take the corners.
            picked = [*inner[:axis], np.array([end]), *(np.arange(len(x)) for x in lines[axis + 1 :])]
            face_sites.sort(key=lambda site: self._first[next(iter(site.variables.values())).field])
            self.terms += [
                self._term(s, s, sources, picked, k * self.nodes, None) for k, s in enumerate(face_sites)
            ]

    def with_sources(self, sources: Sources) -> "SteadySystem":
        """For another pair on the same sites and lines. It shares the matrices, which are dear to make."""
        other = copy(self)
        other.terms = [replace(term, sources=sources) for term in self.terms]
        return other

    def _term(
        self,
        site: Site,
        whole: Site,
        sources: Sources,
        picked: list[np.ndarray],
        first: int,
        flux: int | None,
    ) -> _Term:
        """At the `picked` nodes, or for a `flux` on the faces between all nodes along that axis."""
        columns = [x[k] for x, k in zip(self.lines, picked)]
        spread = [differences(x, 0, 1).rows(k) for x, k in zip(self.lines, picked)]
        places, normal = [columns], None
        if flux is not None:
            spread[flux], lengths = self._divergence(flux, picked[flux]), self._lengths(flux)
            varies = site.inputs or self.problem.axes.keys() & site.relation.names
            middles = (
                self.lines[flux][: len(lengths)] + share * lengths
                for share in ((0.25, 0.75) if varies else (0.5,))
            )
            places = [[*columns[:flux], x, *columns[flux + 1 :]] for x in middles]
            driving = [name for name, slot in site.variables.items() if slot.orders[flux]]
            normal = driving[0] if len(driving) == 1 else None
        readers = {}
        for name, slot in site.variables.items():
            factors = [
                self._faces(a, order)
                if a == flux
                else differences(x, order, 3, self.periods[a]).rows(picked[a])
                for a, (x, order) in enumerate(zip(self.lines, slot.orders))
            ]
            readers[name] = self._placed(kron(factors), self._first[slot.field])
        grids = [Points(tuple(lines_at)) for lines_at in places]
        return _Term(
            site, whole, sources, grids, readers, self._placed(kron(spread), first).T.tocsr(), normal
        )

    def _lengths(self, axis: int) -> np.ndarray:
        x, period = self.lines[axis], self.periods[axis]
        return np.diff(np.r_[x, x[0] + period] if period else x)

    def _faces(self, axis: int, order: int) -> Band:
        """From nodes to the faces between them: the mean, or the difference quotient."""
        lengths, count = self._lengths(axis), len(self.lines[axis])
        index = (np.arange(len(lengths))[:, None] + [0, 1]) % count
        weights = np.outer(1 / lengths, [-1, 1]) if order else np.full(index.shape, 0.5)
        return Band(index, weights, count)

    def _divergence(self, axis: int, picked: np.ndarray) -> Band:
        """Transposed: what each face's flux adds to the cells on its two sides, if they are `picked`."""
        sides, _, count = self._faces(axis, 0)
        cells = np.bincount(sides.ravel(), np.repeat(self._lengths(axis), 2), count) / 2
        shares = np.zeros(count)
        shares[picked] = 1 / cells[picked]
        return Band(sides, shares[sides] * [1, -1], count)

    def _placed(self, band: Band, first: int) -> sparse.csr_array:
        return Band(band.places + first, band.weights, self.size).matrix()

    def field(self, state: np.ndarray, name: str) -> np.ndarray:
        return state[self._first[name] : self._first[name] + self.nodes]

    def solve(self, law: Law, start: np.ndarray) -> "SteadyState":
        """Newton's iteration, damped by Deuflhard's (2004) test.

        Factors are kept while they contract well.
        """
        point, factors = SteadyState(self, law, start), None
        for _ in range(_NEWTON_STEPS):
            checkpoint()
            if not (factors := factors or point.factors):
                break
            change = factors.solve(point.defect)
            for share in 0.5 ** np.arange(12):
                trial = SteadyState(self, law, point.state - share * change)
                if (left := rms(factors.solve(trial.defect))) <= max(1 - share / 2, 0) * rms(change):
                    break
            small = rms(change) <= _CONVERGED * rms(point.state)
            if small or left <= _CONVERGED * rms(trial.state):
                point = point if small else trial
                point.converged, point.near = True, factors if small or left < 1e-7 * rms(change) else None
                break
            if not left < rms(change):
                break
            point, factors = trial, factors if left < 0.03 * rms(change) else None
        return point


class _Factors:
    def __init__(self, jacobian: sparse.csr_array) -> None:
        self._scale = 1 / abs(jacobian).max(axis=1).toarray().ravel()
        scaled = _scaled(self._scale, jacobian).tocsc()
        # A grid's supernodes are mostly small, and SuperLU's default panels are too wide for them.
        self._lu = splu(scaled, "MMD_AT_PLUS_A", 0.01, relax=1, panel_size=4, options={"SymmetricMode": True})

    def solve(self, sides: np.ndarray) -> np.ndarray:
        return self._lu.solve((sides.T * self._scale).T)


class SteadyState:
    """The system at one state. `near` are factors of a Jacobian that is as good as its own."""

    def __init__(self, system: SteadySystem, law: Law, state: np.ndarray) -> None:
        self.system, self.state, self.converged = system, state, False
        self.near: _Factors | None = None
        self.parts = [(term, term.residuals(law, state)) for term in system.terms]

    @cached_property
    def defect(self) -> np.ndarray:
        parts = (term.rows @ (weight * r.value) for term, sides in self.parts for r, weight in sides)
        return sum(parts, np.zeros(self.system.size))

    @cached_property
    def factors(self) -> _Factors | None:
        """None if the Jacobian is singular."""
        blocks = []
        for term, sides in self.parts:
            for name, reader in term.readers.items():
                slope = sum((w * r.slopes.get(name, 0.0) for r, w in sides), np.zeros(reader.shape[0]))
                blocks += [term.rows @ _scaled(np.asarray(slope), reader)] if np.any(slope) else []
        jacobian = sum(blocks, sparse.csr_array((self.system.size,) * 2))
        try:
            return _Factors(jacobian) if np.isfinite(jacobian.data).all() else None
        except RuntimeError:  # SuperLU's word for a singular matrix
            return None

    @property
    def is_elliptic(self) -> bool:
        """Whether each flux has a conductivity, and none changes its sign."""
        slopes = (
            r.slopes.get(term.normal, 0.0) for term, sides in self.parts if term.normal for r, _ in sides
        )
        return all(np.any(slope) and not np.min(slope) < 0 < np.max(slope) for slope in slopes)

    def sensitivities(self, features: Law, directions: np.ndarray | None = None) -> np.ndarray:
        """∂state/∂θ for the parameters of `features`, or along some `directions` of them."""
        drive = sum(
            term.rows @ (r.law_change(features).T * weight).T
            for term, sides in self.parts
            for r, weight in sides
            if r.calls or r.by_constant
        ) + np.zeros((self.system.size, len(features.theta)))
        drive, factors = drive if directions is None else drive @ directions, self.near or self.factors
        return -factors.solve(drive) if factors else drive * np.nan

    def arguments(self) -> dict[str, np.ndarray]:
        """Where each unknown function is evaluated, of shape (arguments, points)."""
        found: dict[str, list[np.ndarray]] = {}
        for call in (call for _, sides in self.parts for residual, _ in sides for call in residual.calls):
            found.setdefault(call.name, []).append(np.array(np.broadcast_arrays(*call.arguments)))
        return {name: np.hstack(parts) for name, parts in found.items()}


def _scaled(factors: np.ndarray, matrix: sparse.csr_array) -> sparse.csr_array:
    """Each row times its factor."""
    entries = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
