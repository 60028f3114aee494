"""u_t + Σ diff(flux, axis) + source = 0, by the central scheme of Kurganov and Tadmor (2000).

Each face has a state from either side, by minmod slopes, and the flux (F⁻ + F⁺)/2 − a (u⁺ − u⁻)/2, where a
bounds the waves' speeds. Heun's method keeps that free of oscillations. It is of second order, and unlike
sharper limiters minmod finds the entropy solution of a flux that is not convex (Kurganov, Petrova and
Popov, 2007).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kpde.budget import checkpoint
from kpde.law import Law
from kpde.law.sites import Site
from kpde.pairs.data import Points
from kpde.problem.structure import Slot
from kpde.solvers.stepping.evolution import Evolution, Sources, Station
from kpde.solvers.stepping.formula import Written

_COURANT = 0.45
_REACTION = 5.0
"""Steps in the time that a source takes to change the state by its own size."""
_NUDGE = 1e-6
"""Of a field's size, for the differences that give the speeds."""
_CALLS = 3000
"""The work of a step on no cells at all, in cells."""

Field = Callable[[Slot], np.ndarray]
"""Gives a variable's values."""


@dataclass(frozen=True, eq=False)
class _Term:
    """An expression at fixed points, plus `linear` terms, over the factor of its equation's rate."""

    written: Written | None
    station: Station | None
    linear: Sequence[tuple[Slot, float]]
    scale: float

    def __call__(self, field: Field, time: float, shape: tuple[int, ...]) -> np.ndarray:
        total = sum((weight * field(slot) for slot, weight in self.linear), np.zeros(shape))
        if self.written and self.station and not self.written.is_linear:
            slots = self.station.site.variables
            values = {name: field(slots[name]).ravel() for name in self.written.needs}
            rest = self.written.rest(self.station.known([time]) | values)
            total = total + (np.reshape(rest, shape) if np.ndim(rest) else rest)
        return total / self.scale


class Conservation:
    """The state has the shape (fields, *cells). Along a periodic axis the first cell is about its start."""

    def __init__(self, evolution: Evolution, law: Law, sources: Sources, cells: Sequence[int]) -> None:
        problem, domain = evolution.problem, evolution.domain
        self._evolution, self._law, self._fields = evolution, law, list(problem.solution)
        self.periods = [float(domain.widths[a]) * (a in problem.periodic) for a in evolution.space]
        self._widths = [domain.widths[a] / n for a, n in zip(evolution.space, cells)]
        self.lines = [
            domain.lower[a] + width * (np.arange(n) + (0 if period else 0.5))
            for a, n, width, period in zip(evolution.space, cells, self._widths, self.periods)
        ]
        self._sources: dict[int, _Term] = {}
        self._fluxes: list[dict[int, tuple[_Term, _Term]]] = [{} for _ in cells]
        for site in evolution.equations:
            self._add_equation(site, sources)
        self._boundaries: dict[tuple[int, int, int], Station] = {}
        for site in evolution.boundaries:
            ((axis, at),), slot = site.pins, next(iter(site.variables.values()))
            i = evolution.space.index(axis)
            face = Points((*self.lines[:i], np.array([domain.lower[axis] + at]), *self.lines[i + 1 :]))
            key = i, -round(at / domain.widths[axis]), self._fields.index(slot.field)
            self._boundaries.setdefault(key, Station(evolution, site, face, sources))
        self._starts = [
            Station(evolution, evolution.starts[n, 0], Points(tuple(self.lines)), sources)
            for n in self._fields
        ]
        self.work = 0.0

    def _add_equation(self, site: Site, sources: Sources) -> None:
        """A derivative in space with a constant factor is a flux, wherever it was written."""
        evolution, source = self._evolution, site.fluxes[None]
        written = Written(source, self._law)
        linear = [(source.variables[name], weight) for name, weight in written.linear.items()]
        rate = next(slot for slot in source.variables.values() if slot.orders[evolution.time])
        # A rate whose factor is no constant gives NaN, and the solve says that it failed.
        scale = (
            np.nan
            if any(source.variables[n] == rate for n in written.needs)
            else dict(linear).get(rate, np.nan)
        )
        f, linear = (
            self._fields.index(rate.field),
            [(slot, weight) for slot, weight in linear if slot != rate],
        )
        for i, a in enumerate(evolution.space):
            moved = [
                (replace(s, orders=tuple(k - (b == a) for b, k in enumerate(s.orders))), w)
                for s, w in linear
                if s.orders[a]
            ]
            linear, flux = [(s, w) for s, w in linear if not s.orders[a]], site.fluxes.get(a)
            written_flux = Written(flux, self._law) if flux else None
            moved += (
                [(flux.variables[name], weight) for name, weight in written_flux.linear.items()]
                if flux and written_flux
                else []
            )
            edges = np.r_[self.lines[i], self.lines[i][-1] + self._widths[i]] - self._widths[i] / 2
            sides = []
            for offset in (-0.25, 0.25):
                x = edges + offset * self._widths[i]
                lower, upper = evolution.domain.lower[a], evolution.domain.upper[a]
                x = lower + (x - lower) % self.periods[i] if self.periods[i] else x.clip(lower, upper)
                points = Points((*self.lines[:i], x, *self.lines[i + 1 :]))
                at = Station(evolution, flux, points, lambda _: sources(site)) if flux else None
                sides.append(_Term(written_flux, at, moved, scale))
            self._fluxes[i][f] = sides[0], sides[1]
        station = Station(evolution, source, Points(tuple(self.lines)), lambda _: sources(site))
        self._sources[f] = _Term(written, station, linear, scale)

    def start(self, time: float) -> np.ndarray:
        values = [station.meet(self._law, Law(), time)[0] for station in self._starts]
        return np.reshape(values, (-1, *map(len, self.lines)))

    def _faces(self, state: np.ndarray, i: int, time: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """On the faces across axis i, which comes last: the state from the left and the right, and
        its slope."""
        cells, width = np.moveaxis(state, i + 1, -1), self._widths[i]
        if self.periods[i]:
            padded = np.concatenate([cells[..., -2:], cells, cells[..., :2]], axis=-1)
        else:
            ends = [self._boundary(cells[..., end], i, end, time)[..., None] for end in (0, -1)]
            ghosts = 2 * ends[0] - cells[..., :1], 2 * ends[1] - cells[..., -1:]
            padded = np.concatenate([ghosts[0], ghosts[0], cells, ghosts[1], ghosts[1]], axis=-1)
        steps = padded[..., 1:] - padded[..., :-1]
        before, after = steps[..., :-1], steps[..., 1:]
        half = (np.maximum(np.minimum(before, after), 0) + np.minimum(np.maximum(before, after), 0)) / 2
        left, right = padded[..., 1:-2] + half[..., :-1], padded[..., 2:-1] - half[..., 1:]
        if not self.periods[i]:
            # A system's outer state is a mirror image, so that a wall reflects and lets nothing through.
            mirror = len(self._fields) > 1
            left[..., 0] = ends[0][..., 0] + mirror * (ends[0][..., 0] - right[..., 0])
            right[..., -1] = ends[1][..., 0] + mirror * (ends[1][..., 0] - left[..., -1])
        return left, right, steps[..., 1:-1] / width

    def _boundary(self, cells: np.ndarray, i: int, end: int, time: float) -> np.ndarray:
        """The values that meet the conditions, by one Newton step.

        A field without one has its last cell's.
        """
        values, reach = cells.copy(), self._widths[i] * (0.5 if end else -0.5)
        for f in range(len(values)):
            if station := self._boundaries.get((i, end, f)):
                slots, axis = station.site.variables, self._evolution.space[i]
                in_cells = {name: cells[f].ravel() * (not any(slot.orders)) for name, slot in slots.items()}
                residual = station.site.residual(
                    self._law, station.coordinates([time]), station.inputs([time]) | in_cells
                )
                slope = sum(residual.slopes[n] / reach ** s.orders[axis] for n, s in slots.items())
                values[f] -= np.reshape(residual.value / slope, cells[f].shape)
        return values

    def _flux(self, i: int, side: int, values: np.ndarray, slopes: np.ndarray, time: float) -> np.ndarray:
        values, slopes = (np.moveaxis(array, -1, i + 1) for array in (values, slopes))

        def field(slot: Slot) -> np.ndarray:
            f = self._fields.index(slot.field)
            return slopes[f] if slot.orders[self._evolution.space[i]] else self._derivative(values[f], slot)

        terms = (self._fluxes[i][f][side] for f in range(len(values)))
        return np.moveaxis(np.array([term(field, time, values.shape[1:]) for term in terms]), i + 1, -1)

    def _derivative(self, values: np.ndarray, slot: Slot) -> np.ndarray:
        for i, a in enumerate(self._evolution.space):
            for _ in range(slot.orders[a]):
                around = (np.roll(values, -1, i) - np.roll(values, 1, i)) / (2 * self._widths[i])
                values = around if self.periods[i] else np.gradient(values, self._widths[i], axis=i)
        return values

    def _source(self, state: np.ndarray, time: float) -> np.ndarray:
        def field(slot: Slot) -> np.ndarray:
            return self._derivative(state[self._fields.index(slot.field)], slot)

        return np.array([self._sources[f](field, time, state.shape[1:]) for f in range(len(state))])

    def _speeds(self, state: np.ndarray, time: float) -> tuple[list[np.ndarray], list[np.ndarray], float]:
        """For each axis's faces, the greatest speed and the left flux's weight; and the longest
        stable step."""
        nudges = _NUDGE * (abs(state).reshape(len(state), -1).max(axis=1) + 1e-100)
        speeds, shares, rate = [], [], 0.0
        for i, width in enumerate(self._widths):
            left, right, slopes = self._faces(state, i, time)
            # The quickest wave of a flux that is not convex may lie between the two sides' states.
            states = ((0, left), (1, right), (0, (left + right) / 2))
            by_state = [partial(self._flux, i, k, slopes=slopes, time=time) for k, _ in states]
            radii = [_radius(_jacobian(flux, u, nudges)) for flux, (_, u) in zip(by_state, states)]
            speeds.append(np.max(radii, axis=0))
            shares.append(np.array(0.5))
            if self._diffuses(i):
                by_slope = (partial(self._flux, i, k, u, time=time) for k, u in states[:2])
                both = [_jacobian(flux, slopes, nudges / width) for flux in by_slope]
                first, second = (abs(np.einsum("ff...->f...", jacobian)) + 1e-300 for jacobian in both)
                shares[-1] = second / (first + second)
                rate += max(_radius(jacobian).max() for jacobian in both) / width**2
            rate += speeds[-1].max() / width
        rate += _REACTION * _radius(_jacobian(lambda u: self._source(u, time), state, nudges)).max()
        return speeds, shares, _COURANT / rate if rate else np.inf

    def _diffuses(self, i: int) -> bool:
        terms, axis = [term for term, _ in self._fluxes[i].values()], self._evolution.space[i]
        slots = [slot for term in terms for slot, _ in term.linear]
        slots += [
            t.station.site.variables[n] for t in terms if t.written and t.station for n in t.written.needs
        ]
        return any(slot.orders[axis] for slot in slots)

    def _rate(
        self, state: np.ndarray, time: float, speeds: list[np.ndarray], shares: list[np.ndarray]
    ) -> np.ndarray:
        total = -self._source(state, time)
        for i, (speed, share, width) in enumerate(zip(speeds, shares, self._widths)):
            left, right, slopes = self._faces(state, i, time)
            flux = share * self._flux(i, 0, left, slopes, time) + (1 - share) * self._flux(
                i, 1, right, slopes, time
            )
            flux -= speed * (right - left) / 2
            total -= np.moveaxis(flux[..., 1:] - flux[..., :-1], -1, i + 1) / width
        return total

    def states(self, times: np.ndarray, budget: float) -> Iterator[np.ndarray]:
        """At each time. They end early if the solution ceases, or if the `work` passes the budget."""
        state, time = self.start(times[0]), float(times[0])
        longest = np.ptp(times) / max(map(len, self.lines))
        for stop in times:
            while time < stop:
                checkpoint()
                speeds, shares, size = self._speeds(state, time)
                self.work += state.size * len(self.lines) + _CALLS
                if self.work > budget or not size > 0:
                    return
                count = np.ceil((stop - time) / min(size, longest))
                size = (stop - time) / count
                # The inputs are read just inside the step, since a held one may jump at its ends.
                guess = state + size * self._rate(state, time + 1e-7 * size, speeds, shares)
                state = (
                    state + guess + size * self._rate(guess, time + (1 - 1e-7) * size, speeds, shares)
                ) / 2
                time = stop if count == 1 else time + size
            if not np.isfinite(state).all():
                return
            yield state


def _jacobian(function: Callable[[np.ndarray], np.ndarray], at: np.ndarray, nudges: np.ndarray) -> np.ndarray:
    """Of shape (outputs, inputs, *points)."""
    base, units = function(at), np.eye(len(at)).reshape(len(at), len(at), *[1] * (at.ndim - 1))
    return np.stack(
        [(function(at + nudge * unit) - base) / nudge for nudge, unit in zip(nudges, units)], axis=1
    )


def _radius(matrices: np.ndarray) -> np.ndarray:
    """A bound on the spectral radius, if the eigenvalues are real: the eighth root of trace(A⁸)."""
    if len(matrices) == 1:
        return abs(matrices[0, 0])
    for _ in range(3):
        matrices = np.einsum("ij...,jk...->ik...", matrices, matrices)
    return abs(np.einsum("ii...->...", matrices)) ** 0.125
