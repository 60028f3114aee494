"""Forecasts with the equation that PySINDy found. They share no numerics with kpde's solvers."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from kpde.baselines.sindy.system import System
from kpde.baselines.sindy.thresholds import Law
from kpde.data_gen.fourier import Torus
from kpde.errors import InputError
from kpde.pairs.data import Pair, Pairs, Prediction

RUNAWAY = 100  # A forecast has failed when it is this many times the largest value in training.
SUBSTEPS = (4, 8, 16, 32, 64, 128)
TOLERANCE = 1e-6  # Between two halvings, of which the finer is 16 times as accurate.


@dataclass(frozen=True, eq=False)
class Forecaster:
    """One law for each state. `largest` is the size of the largest training value."""

    system: System
    laws: Sequence[Law]
    largest: float
    hyperparameters: dict[str, Any]

    @property
    def equation(self) -> str:
        lines = []
        for name, law in zip(self.system.states, self.laws):
            terms = (
                f"{value:.4g}*{term.text(self.system)}".removesuffix("*1") for term, value in law.items()
            )
            lines.append(f"{name}_{self.system.time} = {' + '.join(terms).replace('+ -', '- ') or 0}")
        return "\n".join(lines)

    def predict(self, pairs: Pairs) -> Prediction:
        """A forecast that runs away has failed, and holds its last state before that."""
        paths, converged = zip(*map(self._forecast, pairs))
        values = tuple(dict(zip(self.system.states, path.reshape(len(path), -1))) for path in paths)
        return Prediction(values, converged)

    def _forecast(self, pair: Pair) -> tuple[np.ndarray, bool]:
        grid, values = self.system.arrays(pair, complete=False)
        fields = np.moveaxis(values, -1, 0)
        own = zip(fields[..., 0], self.system.starts)
        start = np.stack([first if given is None else np.full_like(first, given) for first, given in own])
        if np.isnan(start).any():
            raise InputError("baseline=pysindy forecasts from the first instant. Give all values there.")
        bound = RUNAWAY * max(self.largest, np.abs(start).max())
        with np.errstate(all="ignore"):
            if self.system.space:
                path, settled = self._field(grid, start, bound)
            else:
                path, settled = self._trajectory(grid[0], start, fields[len(start) :], bound), True
        path[..., 0] = start
        end = _lasts(path, bound)
        path[..., end:] = path[..., end - 1 : end]
        return path, settled and end == len(grid[-1])

    def _trajectory(self, t: np.ndarray, start: np.ndarray, inputs: np.ndarray, bound: float) -> np.ndarray:
        signals = [CubicSpline(t, values) for values in inputs]

        def rate(time: float, state: np.ndarray) -> list[Any]:
            fields = [*state, *(signal(time) for signal in signals)]
            return [sum(value * term.factor(fields) for term, value in law.items()) for law in self.laws]

        def room(_: float, state: np.ndarray) -> float:
            return bound - np.abs(state).max()

        room.terminal = True  # type: ignore[attr-defined]
        path = np.full((len(start), len(t)), np.nan)
        if np.isfinite(rate(t[0], start)).all():
            reached = solve_ivp(
                rate, t[[0, -1]], start, "DOP853", t, events=room, rtol=1e-12, atol=1e-15 * bound
            )
            path[:, : len(reached.t)] = reached.y
        return path

    def _field(self, grid: Sequence[np.ndarray], start: np.ndarray, bound: float) -> tuple[np.ndarray, bool]:
        """On the data's own Fourier modes, with steps that are halved until the forecast settles."""
        space, t = Torus(grid[:-1], start.shape[1:]), grid[-1]
        if not np.allclose(np.diff(t), t[1] - t[0], rtol=1e-3):
            raise InputError("baseline=pysindy forecasts a field at evenly spaced times. Give such a grid.")
        symbols = {
            term.derivative: sum(
                prod(slope**k for slope, k in zip(space.slopes, orders)) for orders in term.derivative[1]
            )
            for law in self.laws
            for term in law
            if term.derivative
        }
        linear, others = np.zeros_like(space.modes(start)), [dict(law) for law in self.laws]
        for place, law in enumerate(self.laws):
            for term in law:
                if term.derivative and term.derivative[0] == place and not term.degree:
                    linear[place] += others[place].pop(term) * symbols[term.derivative]
        needed = {term.derivative for law in others for term in law}

        def rest(modes: np.ndarray) -> np.ndarray:
            fields, rates = list(space.values(modes)), np.zeros(start.shape)
            slopes = {key: space.values(symbols[key] * modes[key[0]]) if key else 1.0 for key in needed}
            for rate, law in zip(rates, others):
                for term, value in law.items():
                    rate += value * term.factor(fields) * slopes[term.derivative]
            return space.modes(rates)

        path = space.march(linear, rest, start, t, SUBSTEPS[0])
        for substeps in SUBSTEPS[1:]:
            coarse, path = path, space.march(linear, rest, start, t, substeps)
            # Too long a step runs away sooner than a shorter one, or at once. The equation itself does not.
            if 1 < _lasts(coarse, bound) == _lasts(path, bound) < len(t):
                break
            if np.linalg.norm(path - coarse) <= TOLERANCE * np.linalg.norm(path) < np.inf:
                return path, True
        return path, False


def _lasts(path: np.ndarray, bound: float) -> int:
    """The number of times before the path first leaves the bound."""
    within = (np.abs(path) <= bound).reshape(-1, path.shape[-1]).all(axis=0)
    return len(within) if within.all() else int(np.argmin(within))
