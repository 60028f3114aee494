"""An initial-value problem's equations and conditions at the collocation points of a mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.sparse import csr_array

from kpde.fitting.transcriptions.elements.delays import delayed_input, past_matrix
from kpde.law import Law
from kpde.law.ode import OdeSystem
from kpde.law.sites import Residual, Site
from kpde.pairs.geometry import CLOSE
from kpde.problem import Problem
from kpde.smoothing.signals import SAMPLES_A_STEP, Signal
from kpde.spaces.elements import POINTS, RADAU, TimeMesh, shapes

EDGE = (1e-9,)
"""Where the defect is read. The left edge is the farthest from any collocation point."""
DEFECT = 0.02
"""The error inside an element, as a share of its width times the defect at that edge."""


def with_inputs(edges: np.ndarray, signals: Mapping[str, Signal]) -> np.ndarray:
    """The edges, with one at each jump of an input, and more where an element spans too many samples."""
    breaks = np.unique(np.concatenate([edges[[0, -1]], *(signal.breaks for signal in signals.values())]))
    breaks = breaks[(breaks >= edges[0]) & (breaks <= edges[-1])]
    breaks = breaks[np.r_[True, np.diff(breaks) > CLOSE**2 * np.ptp(edges)]]
    after = np.clip(np.searchsorted(breaks, edges), 1, len(breaks) - 1)
    apart = np.minimum(edges - breaks[after - 1], breaks[after] - edges) > np.gradient(edges) / 4
    edges = np.union1d(edges[apart], breaks)
    pieces = np.ones(len(edges) - 1)
    for signal in signals.values():
        if len(signal.samples):
            passed = np.diff(np.interp(edges, signal.samples, np.arange(len(signal.samples))))
            pieces = np.maximum(pieces, np.ceil(passed / SAMPLES_A_STEP - 1e-6))
    ends = np.r_[0, np.cumsum(pieces)]
    return np.interp(np.arange(ends[-1] + 1), ends, edges)


def as_felt(problem: Problem, signals: Mapping[str, Signal], law: Law) -> Mapping[str, Signal]:
    """The inputs under their slots' names, each delayed as the equations have it."""
    slots = {name: slot for name, slot in problem.slots.items() if slot.field in signals}
    if not any(slot.lag for slot in slots.values()):
        return signals
    return {name: signals[slot.field].delayed(law.lag(slot.lag)) for name, slot in slots.items()}


class Equations:
    """The system on one mesh. `signals` has the forcing of each of its records."""

    def __init__(self, system: OdeSystem, mesh: TimeMesh, signals: Sequence[Mapping[str, Signal]]) -> None:
        self.system, self.mesh, self.signals = system, mesh, signals
        self._delayed_inputs: dict[tuple, tuple[float, np.ndarray, np.ndarray | None]] = {}
        self.firsts = np.array([span.start for span in mesh.records])
        self._inputs: dict[tuple, np.ndarray] = {}

    def _input(self, name: str, order: int, places: tuple[float, ...]) -> np.ndarray:
        """The order −1 stands for the density of the input's error."""
        if (key := (name, order, places)) not in self._inputs:
            times = self.mesh.times(places)
            self._inputs[key] = np.concatenate(
                [
                    run_signals[name].density_at(times[span].ravel())
                    if order < 0
                    else run_signals[name].at(times[span].ravel(), order)
                    for run_signals, span in zip(self.signals, self.mesh.records)
                ]
            ).reshape(times.shape)
        return self._inputs[key]

    def slots(
        self, sites: Sequence[Site], states: np.ndarray, places: tuple[float, ...] = RADAU
    ) -> dict[str, np.ndarray]:
        """Each field and derivative that the sites name without a delay, of shape (elements, places)."""
        fields = self.system.fields
        return {
            name: self.mesh.values(states, fields[slot.field], slot.orders[0], places)
            if slot.field in fields
            else self._input(slot.field, slot.orders[0], places)
            for name, slot in {
                n: s for site in sites for n, s in (site.variables | site.inputs).items() if not s.lag
            }.items()
        }

    def _delayed(
        self, name: str, states: np.ndarray, law: Law, places: tuple[float, ...]
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """A delayed slot's values, and their rates if its lag is to be fitted."""
        slot, mesh = self.system.problem.slots[name], self.mesh
        lag, (order,), fitted = law.lag(slot.lag), slot.orders, bool(slot.lag and slot.lag.name)
        if name in self.system.feedback:
            rates = self._past_matrix(slot.field, order + 1, lag, places) @ states if fitted else None
            return self._past_matrix(slot.field, order, lag, places) @ states, rates
        if self._delayed_inputs.get((name, places), (None,))[0] != lag:
            records = [
                delayed_input(run_signals[slot.field], lag, mesh.edges(r), places, order, fitted)
                for r, run_signals in enumerate(self.signals)
            ]
            values, rates = (
                np.concatenate(per_record).ravel() if per_record[0] is not None else None
                for per_record in zip(*records)
            )
            assert values is not None
            self._delayed_inputs[name, places] = lag, values, rates
        return self._delayed_inputs[name, places][1:]

    def _past_matrix(self, field: str, order: int, lag: float, places: tuple[float, ...]) -> csr_array:
        times, records = self.mesh.times(places).ravel() - lag, np.repeat(self.mesh.record, len(places))
        return past_matrix(self.mesh, self.system.fields[field], order, times, records)

    def feedback_jacobian(self, residuals: Sequence[Residual], law: Law) -> csr_array:
        """The equations' slopes through delayed fields, in the mesh's coefficients.

        Its rows are those of `jacobian`, one element after another.
        """
        rows = np.arange(len(self.mesh) * len(residuals) * POINTS).reshape(len(self.mesh), -1, POINTS)
        total = csr_array((rows.size, self.mesh.size))
        for name, slot in self.system.feedback.items():
            matrix = self._past_matrix(slot.field, slot.orders[0], law.lag(slot.lag), RADAU)
            points = np.arange(matrix.shape[0])
            for e, residual in enumerate(residuals):
                slopes = np.broadcast_to(residual.slopes.get(name, 0.0), len(points))
                total += csr_array((slopes, (rows[:, e].ravel(), points)), (rows.size, len(points))) @ matrix
        return total

    def _residuals(
        self,
        sites: Sequence[Site],
        states: np.ndarray,
        law: Law,
        places: tuple[float, ...],
        which: slice | np.ndarray,
    ) -> list[Residual]:
        values = {name: v[which].ravel() for name, v in self.slots(sites, states, places).items()}
        times, rates = self.mesh.times(places)[which].reshape(-1, 1), dict[str, np.ndarray]()
        for name in self.system.problem.delays if sites is self.system.equations else ():
            values[name], rate = self._delayed(name, states, law, places)
            rates |= {} if rate is None else {name: rate}
        return [
            site.residual(law, times, {n: values[n] for n in site.variables | site.inputs}, rates)
            for site in sites
        ]

    def residuals(self, states: np.ndarray, law: Law) -> list[Residual]:
        """Each equation at every collocation point."""
        return self._residuals(self.system.equations, states, law, RADAU, slice(None))

    def starts(self, states: np.ndarray, law: Law) -> list[Residual]:
        """Each known condition at the start of every record."""
        return (
            self._residuals(self.system.known, states, law, (0.0,), self.firsts) if self.system.known else []
        )

    def jacobian(
        self, sites: Sequence[Site], residuals: Sequence[Residual], fields: Sequence[int] | None = None
    ) -> np.ndarray:
        """The slopes in each element's coefficients, of shape (elements, sites × points, coefficients).

        For conditions the elements are the first of each record. Given `fields`, the others are held still.
        """
        at_start = bool(sites and sites[0].pins)
        places, which = ((0.0,), self.firsts) if at_start else (RADAU, slice(None))
        mesh = self.mesh if fields is None else self.narrowed(fields)
        where = {k: j for j, k in enumerate(range(len(mesh.orders)) if fields is None else fields)}
        blocks = np.zeros((len(mesh.left[which]), len(sites), len(places), mesh.stride + mesh.state))
        basis = cache(lambda j, order: mesh.basis(j, order, places)[which])
        for e, (site, residual) in enumerate(zip(sites, residuals)):
            for name, slot in site.variables.items():
                j, slope = where.get(self.system.fields[slot.field]), residual.slopes.get(name, 0.0)
                if j is not None and (np.ndim(slope) or slope):
                    slope = np.reshape(slope, (-1, len(places), 1)) if np.ndim(slope) else slope
                    blocks[:, e][:, :, mesh.columns[j]] += slope * basis(j, slot.orders[0])
        return blocks.reshape(len(blocks), -1, blocks.shape[-1])

    def narrowed(self, fields: Sequence[int]) -> TimeMesh:
        return replace(self.mesh, orders=tuple(self.mesh.orders[k] for k in fields))

    def scales(self, sites: Sequence[Site], residuals: Sequence[Residual], sizes: np.ndarray) -> np.ndarray:
        """The residual that moves the fields by `sizes` (fields, elements) within one element.

        It has the shape (elements, sites). For conditions the elements are the first of each record.
        """
        return np.sqrt(self.squares(sites, residuals, sizes).sum(axis=2) + 1e-300)

    def squares(self, sites: Sequence[Site], residuals: Sequence[Residual], sizes: np.ndarray) -> np.ndarray:
        """Each field's part in the square of `scales`, along a last axis."""
        which = self.firsts if sites and sites[0].pins else slice(None)
        unit = self.mesh.unit[which]
        width = unit if sites and sites[0].pins else self.mesh.widths
        squares = np.zeros((len(unit), len(sites), len(sizes)))
        for e, (site, residual) in enumerate(zip(sites, residuals)):
            for name, slot in site.variables.items():
                slope, (order,), k = (
                    residual.slopes.get(name, 0.0),
                    slot.orders,
                    self.system.fields[slot.field],
                )
                if np.ndim(slope) or slope:
                    square = (
                        np.square(slope).reshape(len(unit), -1).mean(axis=1) if np.ndim(slope) else slope**2
                    )
                    squares[:, e, k] += (
                        square * (sizes[k, which] / (width * unit ** (order - 1) if order else 1)) ** 2
                    )
        return np.where(squares < np.inf, squares, 0.0)

    def densities(self, residuals: Sequence[Residual]) -> np.ndarray:
        """The density of the white noise that the inputs' errors put in each (element, equation)."""
        total = np.zeros((len(self.mesh), len(residuals)))
        for e, (site, residual) in enumerate(zip(self.system.equations, residuals)):
            for name, slot in site.inputs.items():
                if name in self.system.feedback:
                    continue
                density = self._input(slot.field, -1, RADAU).ravel() * np.square(
                    residual.slopes.get(name, 0.0)
                )
                total[:, e] += density.reshape(-1, POINTS).mean(axis=1) / self.mesh.unit ** (
                    2 * slot.orders[0]
                )
        return np.nan_to_num(total, posinf=0)

    def defects(self, states: np.ndarray, law: Law, residuals: Sequence[Residual]) -> np.ndarray:
        """The error of each element in each equation, in the units of `scales`.

        It is the part of the residual, away from the collocation points, that those points do not show.
        """
        edge = self._residuals(self.system.equations, states, law, EDGE, slice(None))
        shown = [residual.value.reshape(-1, POINTS) @ extrapolation() for residual in residuals]
        return DEFECT * abs(np.array([residual.value for residual in edge]) - shown).T


@cache
def extrapolation() -> np.ndarray:
    return np.linalg.solve(shapes(0, np.array(RADAU), 0).T, shapes(0, np.array(EDGE), 0)[0])
