"""Forcing on one axis as a signal: held, with jumps, smoothed or interpolated, or a formula."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import factorial

import numpy as np
import scipy

from kpde.numerics.linalg import rms
from kpde.numerics.outliers import isolated
from kpde.pairs.data import Pairs, Points, Samples
from kpde.pairs.geometry import Domain
from kpde.problem import Problem
from kpde.smoothing.cases import Formula, field_samples
from kpde.smoothing.series import smooth_series
from kpde.smoothing.smoother import Smoother, smooth_field

_KERNEL_SAMPLES = 200
"""Up to this many samples, the kernel smoother resolves whatever they hold, and interpolates best."""
_SIGNAL = 0.5
"""A smoother that calls more than this share of a forcing's spread noise has missed the signal."""
_GAP = 6.0
"""An interval this many times its neighbours is a gap, across which a spline would swing."""
SAMPLES_A_STEP = 4
"""The most samples of an input that a solver's step may pass. Its stages then see them all."""
_DEGREE = 7
_HALVINGS = 44
"""Of a piece of a formula. One that is still not smooth is as short as rounding allows, and holds a jump."""
_MOST_PIECES = 100_000


@dataclass(frozen=True, eq=False)
class Signal:
    """One pair's forcing, as a piecewise polynomial whose first and last pieces are level.

    Attributes:
        breaks: The times at which it jumps. There it has its new value.
        samples: The times at which it was sampled, if it has detail between its breaks.
        density: For each interval between samples, the variance that its error adds to its integral,
            in unit time.
        doubt: How far two interpolations differ between the samples, relative to its spread.
    """

    pieces: "scipy.interpolate.PPoly"
    breaks: np.ndarray = field(default_factory=lambda: np.empty(0))
    samples: np.ndarray = field(default_factory=lambda: np.empty(0))
    density: np.ndarray = field(default_factory=lambda: np.zeros(1))
    doubt: float = 0.0

    def at(self, times: np.ndarray, order: int) -> np.ndarray:
        return self.pieces(times, order)

    def density_at(self, times: np.ndarray) -> np.ndarray:
        return self.density[np.searchsorted(self.samples[1:-1], times)]

    @cached_property
    def from_first_sample(self) -> "Signal":
        """Before that, it keeps its first value. So it has a kink there."""
        if not len(self.samples):
            return self
        first, edges = self.samples[0], self.pieces.x[1:-1]
        pieces = _piecewise(self.at, np.r_[first, edges[edges > first]], len(self.pieces.c) - 1)
        return replace(self, pieces=pieces, breaks=np.union1d(first, self.breaks))

    def delayed(self, lag: float) -> "Signal":
        if not lag:
            return self
        early = self.from_first_sample
        pieces = scipy.interpolate.PPoly.construct_fast(early.pieces.c, early.pieces.x + lag)
        return replace(self, pieces=pieces, breaks=early.breaks + lag, samples=self.samples + lag)


def _piecewise(
    at: Callable[[np.ndarray, int], np.ndarray], edges: np.ndarray, degree: int
) -> "scipy.interpolate.PPoly":
    """From a function's derivatives just after each edge. Beyond the first and the last edge it is level."""
    taylor = np.array([at(edges[:-1], order) / factorial(order) for order in range(degree, -1, -1)])
    return _levelled(taylor, edges, at(edges[[0, -1]], 0))


def _levelled(coefficients: np.ndarray, edges: np.ndarray, ends: np.ndarray) -> "scipy.interpolate.PPoly":
    """These pieces, with the values at the `ends` before and after them. The highest power comes first."""
    padded = np.pad(coefficients, ((0, 0), (1, 1)))
    padded[-1, [0, -1]] = ends
    margin = np.ptp(edges) or abs(edges[0]) or 1.0
    return scipy.interpolate.PPoly.construct_fast(padded, np.r_[edges[0] - margin, edges, edges[-1] + margin])


def spline_signal(t: np.ndarray, values: np.ndarray, degree: int) -> Signal:
    """The spline through these values, without samples or noise."""
    spline = scipy.interpolate.make_interp_spline(t, values, min(degree, len(t) - 1))
    return Signal(_piecewise(spline, np.unique(spline.t), spline.k))


def forcing_signals(
    problem: Problem,
    pairs: Pairs,
    domains: Sequence[Domain],
    smoother: Smoother,
    formulas: Mapping[str, Formula] | None = None,
) -> list[dict[str, Signal]]:
    """Each pair's forcing fields."""
    signals: list[dict[str, Signal]] = [{} for _ in pairs]
    for name in (name for name in problem.forcing if name not in problem.doses):
        if formula := (formulas or {}).get(name):
            found = [_written(formula, domain) for domain in domains]
        else:
            found = _sampled(problem, name, field_samples(problem, pairs, name), domains, smoother)
        for run_signals, signal in zip(signals, found):
            run_signals[name] = signal
    return signals


def _written(formula: Formula, domain: Domain) -> Signal:
    """Polynomials at Chebyshev's points, on pieces that are halved until they match the formula.

    It counts as sampled at 200 points, so that no step passes over a pulse that they would show.
    """
    samples = np.linspace(domain.lower[0], domain.upper[0], _KERNEL_SAMPLES)
    nodes = (1 - np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))) / 2
    probes = np.array([1e-9, 0.3, 0.5, 1 - 1e-9])
    to_monomials = np.linalg.inv(np.vander(nodes))

    def at(times: np.ndarray) -> np.ndarray:
        return formula.at(Points((times.ravel(),)), (0,)).reshape(times.shape)

    left, right, size = samples[:-1], samples[1:], 0.0
    edges, coefficients, breaks = [], [], np.empty(0)
    for halving in range(_HALVINGS + 1):
        widths = right - left
        values, probed = (at(left + np.outer(shares, widths)) for shares in (nodes, probes))
        size = max(size, abs(values).max())
        monomials = to_monomials @ (values - values[0])
        monomials[-1] += values[0]
        rough = abs(np.vander(probes, _DEGREE + 1) @ monomials - probed).max(axis=0) > 1e-11 * size
        if 2 * np.count_nonzero(rough) > _MOST_PIECES:
            rough[:] = False
        jumps = rough & ((halving == _HALVINGS) | (widths < 1e-14 * abs(right)))
        monomials[:-1, jumps], monomials[-1, jumps] = 0.0, at(right[jumps])
        breaks, rough = np.r_[breaks, left[jumps]], rough & ~jumps
        edges.append(left[~rough])
        coefficients.append((monomials / widths ** np.arange(_DEGREE, -1, -1)[:, None])[:, ~rough])
        if not rough.any():
            break
        middles = (left + widths / 2)[rough]
        left, right = np.r_[left[rough], middles], np.r_[middles, right[rough]]
    order = np.argsort(every := np.concatenate(edges))
    pieces = _levelled(
        np.hstack(coefficients)[:, order], np.r_[every[order], samples[-1]], at(samples[[0, -1]])
    )
    return Signal(pieces, np.sort(breaks), samples, 0 * samples)


def _sampled(
    problem: Problem, name: str, samples: Sequence[Samples], domains: Sequence[Domain], smoother: Smoother
) -> list[Signal]:
    signals: dict[int, Signal] = {}
    for i, run_samples in enumerate(samples):
        t, values = run_samples.points.columns[0], run_samples.values
        jumps = _jumps(values)
        if name in problem.held or moves_in_steps(values):
            signals[i] = held_signal(t, values)
        elif jumps.any():
            signals[i] = _with_jumps(t, values, jumps)
    rest = [i for i in range(len(samples)) if i not in signals]
    chosen = smoother.forcing_length is not None or smoother.forcing_nugget is not None
    short = [i for i in rest if samples[i].values.size <= _KERNEL_SAMPLES * (10 if chosen else 1)]
    if short:
        kernels = smooth_field(
            problem, name, [samples[i] for i in short], [domains[i] for i in short], smoother
        )
        spread = rms(np.array([np.std(samples[i].values) for i in short]))
        for i, smoothed in zip(short, kernels):
            if chosen or smoothed.noise < _SIGNAL * spread:
                t = samples[i].points.columns[0]
                fine = np.linspace(
                    min(domains[i].lower[0], t[0]), max(domains[i].upper[0], t[-1]), 8 * len(t)
                )
                spline = spline_signal(fine, smoothed.at(Points((fine,)), (0,)), _DEGREE).pieces
                plain, middles = (
                    scipy.interpolate.make_interp_spline(t, spline(t), min(7, len(t) - 1)),
                    t[:-1] + np.diff(t) / 2,
                )
                error = max(smoothed.noise, rms(spline(middles) - plain(middles)) / 4)
                signals[i] = Signal(spline, samples=t, density=error**2 * np.diff(t))
    for i in set(rest) - signals.keys():
        signals[i] = _interpolated(samples[i].points.columns[0], samples[i].values)
    return [signals[i] for i in range(len(samples))]


def moves_in_steps(values: np.ndarray) -> bool:
    """Whether the samples mostly repeat themselves, but for jumps."""
    jumps = _jumps(values) != 0
    return (
        not np.ptp(values) or jumps.all() or bool(jumps.any() and np.mean(np.diff(values)[~jumps] == 0) > 0.5)
    )


def _jumps(values: np.ndarray) -> np.ndarray:
    """The size of the jump in each interval: a step far above the noise that neither neighbour continues."""
    steps = np.diff(values)
    if len(steps) < 4:
        return 0 * steps
    before, after = np.r_[0, steps[:-1]], np.r_[steps[1:], 0]
    bends = np.minimum(abs(steps - before), abs(steps - after))
    # Roughness is local, or the loud part of a swelling input would be all jumps.
    rough = scipy.ndimage.percentile_filter(bends, 25, min(len(bends), 101)) / 0.25
    large = abs(steps) > np.maximum(8 * np.maximum(rough, np.median(rough)), 0.02 * np.ptp(values))
    # At an end the series may only be turning round, so there the two nearest steps must both be small.
    large[[0, -1]] &= abs(steps[[0, -1]]) > 4 * abs(steps[[[1, 2], [-2, -3]]]).max(axis=1)
    jumps = large & (np.maximum(before * steps, after * steps) < 0.25 * steps**2)
    smooth = np.interp(np.arange(len(steps)), np.flatnonzero(~jumps), steps[~jumps]) if not jumps.all() else 0
    return np.where(jumps, steps - smooth, 0.0)


def held_signal(t: np.ndarray, values: np.ndarray) -> Signal:
    """Each value lasts until the next."""
    kept = np.r_[0, np.flatnonzero(np.diff(values)) + 1]
    return Signal(_levelled(values[None, kept[:-1]], t[kept], values[[0, -1]]), t[kept[1:]])


def _with_jumps(t: np.ndarray, values: np.ndarray, jumps: np.ndarray) -> Signal:
    stairs = np.r_[0, np.cumsum(jumps)]
    held, rest = held_signal(t, stairs), _interpolated(t, values - stairs)
    doubt = rest.doubt * float(np.std(values - stairs) / np.std(values))
    edges = np.union1d(rest.pieces.x[1:-1], held.breaks)
    pieces = _piecewise(lambda at, order: held.at(at, order) + rest.at(at, order), edges, _DEGREE)
    return Signal(pieces, held.breaks, t, rest.density, doubt)


def _interpolated(t: np.ndarray, values: np.ndarray) -> Signal:
    """A spline through the samples, which are smoothed first if what that removes is white noise."""
    spread, widths, noise = float(np.std(values)) or 1.0, np.diff(t), 0.0
    if len(t) > 16:
        series = smooth_series([t], [values], np.zeros(len(t), dtype=bool))
        removed, floor = rms(series.noise.deviations(series.values)), _noise_floor(values)
        noise = min(floor, removed) if min(floor, removed) < _SIGNAL * spread else 0.0
        if removed < 2 * noise and not isolated([values - series.values])[0].any():
            values = series.values
    usual = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(widths, 2, "reflect"), 5), axis=1)
    gaps = widths > _GAP * usual
    filled = np.unique(np.concatenate([t, *(np.linspace(t[k], t[k + 1], 13) for k in np.flatnonzero(gaps))]))
    values, even = np.interp(filled, t, values), np.ptp(widths) < widths.min()
    degree = min(7 if even else 5, len(filled) - 1)
    spline, lower = (
        scipy.interpolate.make_interp_spline(filled, values, max(k, 1)) for k in (degree, degree - 2)
    )
    middles = (t[:-1] + widths / 2)[~gaps]
    doubt = rms(spline(middles) - lower(middles))
    density = np.where(gaps, spread, max(noise, doubt / 4)) ** 2 * widths
    pieces = _piecewise(spline, np.r_[t[0] - widths[0], np.unique(spline.t), t[-1] + widths[-1]], spline.k)
    return Signal(pieces, samples=t, density=density, doubt=max(doubt**2 - noise**2, 0) ** 0.5 / spread)


def _noise_floor(values: np.ndarray) -> float:
    """The deviation of white noise that has the power of the highest tenth of the frequencies."""
    window = np.blackman(len(values) + 2)[1:-1] ** 2
    power = abs(np.fft.rfft(window * (values - values.mean()))) ** 2 / (window @ window)
    return float(np.median(power[-max(len(power) // 10, 4) :]) / np.log(2)) ** 0.5
