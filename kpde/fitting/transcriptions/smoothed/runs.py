"""One pair as the weak form reads it: every field as a surface, with a replicate of its noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from scipy import fft

from kpde.law import Law
from kpde.law.sites import Site
from kpde.numerics.linalg import rms
from kpde.pairs.data import Points
from kpde.pairs.geometry import Domain
from kpde.problem import Problem
from kpde.problem.constraints import linear_part, stream_functions
from kpde.smoothing.pixels import Pixels
from kpde.smoothing.surface import Surface, interpolant

NARROWEST = 6
"""The least reach of a test function, in points."""
_OVERSAMPLING = 1.3
"""Points for each spline, so that the product of two noises does not alias onto the test functions."""
_MOST_STEP_ERROR = 2e-3
"""Between frames that are far apart, a simulation has taken several steps."""


@dataclass(frozen=True, eq=False)
class SmoothedRun:
    """`given` has the fields that have samples."""

    problem: Problem
    number: int
    domain: Domain
    given: Mapping[str, Surface]

    @cached_property
    def surfaces(self) -> dict[str, Surface]:
        """With the hidden fields that follow from those."""
        return {
            **self.given,
            **{name: self._stream(name, self.given) for name in stream_functions(self.problem)},
        }

    @cached_property
    def replicates(self) -> dict[str, Surface]:
        """A draw of each field's noise, where it has any. A stream function's follows from the others'."""
        noisy = ((k, name, s) for k, (name, s) in enumerate(self.given.items()) if s.noise and s.shows_noise)
        draws = {name: surface.noise_replicate([k]) for k, name, surface in noisy}
        for name in stream_functions(self.problem) if draws else ():
            moved = {n: _sum(s, draws[n]) if n in draws else s for n, s in self.given.items()}
            draws[name] = _sum(self._stream(name, moved), self.surfaces[name], -1.0)
        return draws

    def _stream(self, name: str, surfaces: Mapping[str, Surface]) -> Surface:
        """The solution of the field's constraint at each time, mode by mode. Its mean is zero."""
        problem, time = self.problem, self.problem.start_axis
        site, lead = Site(problem, stream_functions(problem)[name]), surfaces[problem.measured[0]]
        lines = [self.line(a) for a in range(len(problem.axes))]
        assert time is not None
        lines[time] = lead.bases[time].centres if lead.bases[time].degree else lines[time]
        grid, space = Points(tuple(lines)), problem.periodic
        values = {
            n: np.zeros(grid.size) if slot.field == name else surfaces[slot.field].at(grid, slot.orders)
            for n, slot in (site.variables | site.inputs).items()
        }
        rest = site.residual(Law(), grid.array, values).value.reshape(grid.shape)
        numbers = np.ix_(*(fft.fftfreq(len(x), self.domain.widths[a] / len(x)) for a, x in enumerate(lines)))
        symbol = np.zeros(grid.shape, complex)
        for variable, factor in (linear_part(problem, site.relation, name) or {}).items():
            powers = ((2j * np.pi * k) ** order for k, order in zip(numbers, problem.slots[variable].orders))
            symbol += factor * np.prod(np.broadcast_arrays(*powers), axis=0)
        modes = -fft.fftn(rest, axes=space) / np.where(symbol == 0, np.inf, symbol)
        periods = [float(width) * (a in space) for a, width in enumerate(self.domain.widths)]
        return interpolant(grid, fft.ifftn(modes, axes=space).real, periods)

    def span(self, names: Sequence[str], axis: int) -> tuple[float, float]:
        """The part of an axis that is not periodic on which all these fields are known."""
        bases = [basis for name in names if (basis := self.given[name].bases[axis]).size > 1]
        lower, upper = self.domain.lower[axis], self.domain.upper[axis]
        return max([lower, *(b.knots[0] for b in bases)]), min([upper, *(b.knots[-1] for b in bases)])

    def line(self, axis: int, share: float = 1.0) -> np.ndarray:
        """Even points that resolve every field, or about this share of them. Pixels keep their own."""
        problem = self.problem
        pixel_lines = [s.grid.columns[axis] for s in self.given.values() if isinstance(s, Pixels)]
        if len(finest := max(pixel_lines, key=len, default=np.empty(0))) >= 3 * NARROWEST:
            return finest[:: max(min(int(1 / share), len(finest) // (3 * NARROWEST)), 1)]
        splines = max(surface.bases[axis].size for surface in self.given.values())
        exact = axis in problem.periodic and not any(surface.shows_noise for surface in self.given.values())
        count = max(splines if exact else int(_OVERSAMPLING * splines), 64 if len(problem.axes) < 3 else 36)
        count = max(int(share * count), 3 * NARROWEST)
        lower, upper = self.domain.lower[axis], self.domain.upper[axis]
        if axis not in problem.periodic:
            lower, upper = self.span(list(self.given), axis)
        return lower + (upper - lower) * (np.arange(count) + 0.5) / count

    def inside(self, grid: Points) -> np.ndarray | float:
        """One where the grid is well within the domain, falling smoothly to zero at a cloud's boundary."""
        cloud, marks, widths = self.domain.cloud, self.domain.boundary, self.domain.widths
        if cloud is None or marks is None:
            return 1.0
        space = [a for a in range(len(widths)) if a != self.problem.start_axis]
        nearest, edge = (
            scipy.spatial.KDTree(np.unique(places[:, space], axis=0)).query(grid.array[:, space])[0]
            for places in (cloud, marks)
        )
        blurred = scipy.ndimage.gaussian_filter(
            1.0 * (nearest < edge).reshape(grid.shape), 1.5, mode="nearest"
        )
        return np.maximum(2 * blurred - 1, 0) ** 4

    @cached_property
    def frequencies(self) -> np.ndarray:
        """Along each axis, the characteristic frequency: the quickest field's derivative over its spread.

        What noise adds to those is taken out.
        """
        lines = [self.line(a) for a in range(len(self.problem.axes))]
        inner = Points(tuple(x[max(len(x) // 20, 1) : -max(len(x) // 20, 1)] for x in lines))
        frequencies = np.zeros(len(lines))
        for name in self.problem.measured:
            both = self.given[name], self.given[name].noise_replicate([0])
            signal, noise = (s.at(inner, [0] * len(lines)).var() for s in both)
            for a, orders in enumerate(np.eye(len(lines), dtype=int).tolist()):
                slope, jitter = (rms(s.at(inner, orders)) ** 2 for s in both)
                frequencies[a] = max(
                    frequencies[a],
                    max(slope - jitter, slope / 20) / (max(signal - noise, signal / 20) or 1.0),
                )
        return np.sqrt(frequencies)

    @cached_property
    def step_error(self) -> float:
        """The relative error (ω Δt)² / 6 of a simulation that took one second-order step for each frame."""
        if (time := self.problem.start_axis) is None:
            return 0.0
        frames = self.given[self.problem.measured[0]].fits[time].matrix.shape[0]
        turn = self.frequencies[time] * self.domain.widths[time] / max(frames - 1, 1)
        return float(min(turn**2 / 6, _MOST_STEP_ERROR))


def _sum(surface: Surface, other: Surface, factor: float = 1.0) -> Surface:
    return replace(surface, coefficients=surface.coefficients + factor * other.coefficients)
