"""The fit of a state-space model to its free runs.

    minimise  Σ (innovation / σ)² · effective sample size / readings  +  ‖θ / τ‖²  +  ‖initial states / τ‖²

An innovation is a residual less its drift, which slow modes would otherwise be spent on. The effective sample
size is that of the readings themselves, since a law's error is a function of the state and changes no faster
than that. The prior shrinks the gains that the readings leave open, as they do many on a short record.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from kpde.discovery.statespace.recursion import Buffers, Record, free_run
from kpde.discovery.statespace.sampled import Sampled
from kpde.discovery.statespace.system import StateSpace
from kpde.numerics.linalg import covariance_root
from kpde.numerics.minimiser import minimise
from kpde.numerics.noise import bartlett_count
from kpde.simulation.compiled.vectors import LANES

_RATE_PRIOR, _GAIN_PRIOR = 3.0, 2.0
"""The standard deviations of a pole parameter, and of any other number, in units of the signals' spreads."""
_WHITE = 0.1
"""The drift is fitted beside white noise of this share of the variance. So the quiet high frequencies of a
smooth residual do not outweigh the low ones, which decide a long forecast."""
_LOST = 1e6
"""What stands for the error of a run that has overflowed."""
_OVERHEAD = 2e6
"""The operations that one step of the minimiser is worth, beside its free run."""


@dataclass
class Effort:
    """The operations that a search has spent. Unlike its time, they are the same on every machine."""

    spent: float = 0.0


class Weighting(NamedTuple):
    """For each reading the weight of its innovation, and each output's drift, as a `Record` has them."""

    weights: np.ndarray
    drifts: np.ndarray

    @classmethod
    def plain(cls, data: Sampled) -> "Weighting":
        return cls(np.isfinite(data.outputs).astype(float), np.zeros((data.outputs.shape[1], 2)))


def run(
    system: StateSpace, data: Sampled, starts: np.ndarray, weighting: Weighting, derivatives: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The signals and the rows at each reading, as a `Record` has them."""
    recursion, order = system.recursion(1 / data.substeps), system.order
    columns = -(-(len(system.theta) + order + 1) // LANES) * LANES if derivatives else 0
    signals = np.empty((len(data.outputs), system.matrix.shape[1]))
    rows = np.zeros((*data.outputs.shape, columns or 1))
    for k, (inputs, places) in enumerate(zip(data.inputs(system.lags), data.places)):
        work, some = Buffers.of(recursion, system.outputs, columns), slice(*data.firsts[k : k + 2])
        work.signals[0, :order] = starts[k]
        if derivatives:
            work.tangents[0, :order, -1 - order : -1] = np.eye(order)
        readings = data.readings[some], weighting.weights[some], weighting.drifts
        free_run(recursion, work, Record(inputs, places, *readings, signals[some], rows[some]))
    return signals, rows


class _Linearised:
    """From each run's Gram matrix of [∂/∂θ, ∂/∂start, residual]. A start is eliminated with its prior."""

    def __init__(self, grams: np.ndarray, starts: np.ndarray, parameters: int) -> None:
        count = starts.shape[1]
        others = [*range(parameters), -1]
        of_start = slice(-1 - count, -1)
        self._starts, self._others = starts, grams.sum(axis=0)[np.ix_(others, others)]
        self._others[-1, -1] += np.sum(starts**2) / _GAIN_PRIOR**2
        self._square = grams[:, of_start, of_start] + np.eye(count) / _GAIN_PRIOR**2
        self._mixed = grams[:, of_start][:, :, others]
        self._mixed[:, :, -1] -= starts / _GAIN_PRIOR**2
        self._responses = self._mixed

    def rows(self, damping: float) -> np.ndarray:
        damped = self._square * (1 + (damping + 1e-13) * np.eye(self._square.shape[1]))
        if not np.isfinite(damped).all():
            return np.full(self._others.shape, np.nan)
        self._responses = np.linalg.solve(damped, self._mixed)
        gram = self._others - np.tensordot(self._mixed, self._responses, ([0, 1], [0, 1]))
        factor, failed = lapack.dpotrf(gram + np.diag(1e-13 * np.diag(self._others) + 1e-300))
        return np.nan * gram if failed else factor

    def states(self, change: np.ndarray, damping: float) -> np.ndarray:
        return self._starts + self._responses @ np.r_[-change, 1]

    def corrected(self, states: np.ndarray, theta: np.ndarray) -> None:
        """A free run solves its equations from any start."""


@dataclass(frozen=True, eq=False)
class _Objective:
    system: StateSpace
    data: Sampled
    weighting: Weighting
    effort: Effort

    def cost(self, states: np.ndarray, theta: np.ndarray) -> float:
        innovations = run(self.system.at(theta), self.data, states, self.weighting)[1]
        return float(np.sum(innovations**2) + np.sum(states**2) / _GAIN_PRIOR**2)

    def linearise(self, states: np.ndarray, theta: np.ndarray) -> _Linearised:
        system, data = self.system, self.data
        rows = run(system.at(theta), data, states, self.weighting, derivatives=True)[1]
        columns, steps = rows.shape[-1], sum(places[-1] for places in data.places)
        self.effort.spent += _OVERHEAD + steps * (columns + 50) * (2 + system.order) * (1 + system.functions)
        blocks = (rows[first:end].reshape(-1, columns) for first, end in zip(data.firsts, data.firsts[1:]))
        return _Linearised(np.array([block.T @ block for block in blocks]), states, len(theta))


@dataclass(frozen=True, eq=False)
class StateSpaceFit:
    """A model with each run's initial state."""

    system: StateSpace
    starts: np.ndarray
    data: Sampled
    effort: Effort

    @cached_property
    def signals(self) -> np.ndarray:
        return run(self.system, self.data, self.starts, Weighting.plain(self.data))[0]

    @cached_property
    def residuals(self) -> np.ndarray:
        """NaN where there is no reading."""
        values = self.signals @ self.system.matrix[-self.system.outputs :].T
        return self.data.outputs - np.nan_to_num(values, nan=_LOST).clip(-_LOST, _LOST)

    @cached_property
    def variances(self) -> np.ndarray:
        return np.nanmean(self.residuals**2, axis=0) + 1e-14

    def innovations(self, weighting: Weighting) -> np.ndarray:
        rows = run(self.system, self.data, self.starts, weighting)[1]
        return np.nan_to_num(rows[..., 0], nan=_LOST).clip(-_LOST, _LOST)

    @cached_property
    def weighting(self) -> Weighting:
        """The one that its own residuals call for."""
        drifts = np.array([_drift_of(column) for column in np.nan_to_num(self.residuals).T])
        plain = Weighting.plain(self.data)._replace(drifts=drifts)
        squares = np.sum(self.innovations(plain) ** 2, axis=0) + 1e-14 * len(plain.weights)
        return Weighting(plain.weights * np.sqrt(self.data.counts / squares), drifts)

    def aic(self, weighting: Weighting) -> float:
        """Half of Akaike's criterion and of the prior's cost, under the weighting of its rival."""
        squares = np.sum(self.innovations(weighting) ** 2, axis=0) + 1e-14
        prior = np.sum((self.system.theta / self._prior) ** 2) + np.sum((self.starts / _GAIN_PRIOR) ** 2)
        return float((self.data.counts @ np.log(squares) + prior) / 2 + self.system.size)

    def gain_over(self, other: "StateSpaceFit") -> float:
        """In half of that criterion, as a mean over the weightings of the two."""
        return sum(other.aic(fit.weighting) - self.aic(fit.weighting) for fit in (self, other)) / 2

    @cached_property
    def runs_away(self) -> bool:
        """Whether it leaves the readings far behind under other inputs: the same, reversed and larger."""
        values = self.data.outputs - self.on(replace(self.data, probing=True)).residuals
        return bool(np.nanmax(abs(values)) > 3 * np.nanmax(abs(self.data.outputs)))

    @property
    def _prior(self) -> np.ndarray:
        return np.where(np.arange(len(self.system.theta)) < self.system.order, _RATE_PRIOR, _GAIN_PRIOR)

    def improved(
        self, steps: int, weighting: Weighting | None = None, moving: np.ndarray | None = None
    ) -> "StateSpaceFit":
        """After so many steps at most. If `moving` marks some of θ, the rest is held."""
        theta = self.system.theta
        objective = _Objective(self.system, self.data, weighting or self.weighting, self.effort)
        if moving is None:
            found = minimise(objective, self.starts, theta, self._prior, gain=1e-3, steps=steps, damping=1e-4)
        else:
            bounds = np.where(moving, [[-np.inf], [np.inf]], theta)
            found = minimise(objective, self.starts, theta, self._prior, bounds, steps=steps)
        return replace(self, system=self.system.at(found.theta), starts=found.states)

    def covariance_root(self) -> np.ndarray:
        """Of θ, at the effective sample size of the innovations."""
        weights, drifts = self.weighting
        columns = zip(self.innovations(self.weighting).T, weights.T)
        counts = np.array([bartlett_count(innovations[some > 0]) for innovations, some in columns])
        weighting = Weighting(weights * np.sqrt(counts / self.data.counts), drifts)
        objective = _Objective(self.system, self.data, weighting, self.effort)
        rows = objective.linearise(self.starts, self.system.theta).rows(0.0)
        return covariance_root(np.nan_to_num(rows[:, :-1]), self._prior)

    def with_system(self, system: StateSpace) -> "StateSpaceFit":
        """Its runs start at rest, unless it has as many states."""
        same = system.order == self.system.order
        starts = self.starts if same else np.zeros((len(self.starts), system.order))
        return StateSpaceFit(system, starts, self.data, self.effort)

    def on(self, data: Sampled) -> "StateSpaceFit":
        """Runs that it has not seen start at rest."""
        starts = np.pad(self.starts, ((0, len(data.runs)), (0, 0)))[: len(data.runs)]
        return StateSpaceFit(self.system, starts, data, self.effort)


def _drift_of(residuals: np.ndarray) -> tuple[float, float]:
    """The decay and the gain on a grid that leave the least innovations, by Whittle's likelihood."""
    power = abs(np.fft.rfft(residuals)) ** 2
    edges = np.unique(np.geomspace(1, len(power), 60).astype(int)) - 1
    bands = np.add.reduceat(power + _WHITE * power.mean(), edges)[:-1]
    shift = np.exp(-1j * np.pi * (edges[:-1] + edges[1:]) / len(residuals))
    decay = 1 - np.geomspace(2 / (len(residuals) + 2), 0.7, 12)[:, None, None]
    gain = np.r_[0, np.geomspace(0.01, 1, 14)][:, None]
    squares = abs((1 - decay * shift) / (1 - decay * (1 - gain) * shift)) ** 2 @ bands
    i, j = np.unravel_index(np.argmin(squares), squares.shape)
    return decay.flat[i], gain.flat[j]
