"""Gradient matching: θ by least squares on the equations' residuals along smoothed data, with no solve."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kpde.fitting.observations import Portion
from kpde.fitting.population import population_spreads, with_spreads
from kpde.fitting.transcriptions.base import EquationRows, SmoothedData
from kpde.law import Law
from kpde.library.structure import Structure
from kpde.numerics.linalg import covariance_root, r_factor, rms
from kpde.numerics.minimiser import Stateless, minimise

_REWEIGHTINGS = 20
_SETTLED = 0.01
"""A change in the log of the residuals' size, or of a spread, that is not worth another match."""


@dataclass(frozen=True, eq=False)
class _Matching:
    """Each line's rows are multiplied by its weight."""

    data: SmoothedData
    law: Law
    weights: Sequence[float]
    rough: bool

    def _rows(self, theta: np.ndarray, columns: bool) -> np.ndarray:
        law = self.law.with_theta(theta)
        lines = self.data.equation_rows(law, law if columns else Law(), self.rough)
        return np.vstack([weight * line.matrix for weight, line in zip(self.weights, lines)])

    def cost(self, states: None, theta: np.ndarray) -> float:
        return float(np.sum(self._rows(theta, columns=False) ** 2))

    def linearise(self, states: None, theta: np.ndarray) -> Stateless:
        return Stateless(r_factor(self._rows(theta, columns=True)))


def _weights(lines: Sequence[EquationRows]) -> list[float]:
    """With these, each line's squares sum to its effective sample size."""
    return [(line.count / len(line.matrix)) ** 0.5 / (rms(line.matrix[:, -1]) or 1.0) for line in lines]


def matched(
    data: SmoothedData, structure: Structure, steps: int = 30, rough: bool = False
) -> tuple[float, Structure]:
    """The structure at its best θ, and the mean log size of the residuals that it leaves in each line."""
    law = structure.law
    weights = _weights(data.equation_rows(law, Law(), rough))
    found = minimise(
        _Matching(data, law, weights, rough),
        None,
        law.theta,
        law.prior,
        structure.bounds,
        slack=1e-12,
        steps=steps,
        ties=structure.ties,
    )
    lines = data.equation_rows(law.with_theta(found.theta), Law(), rough)
    cost = float(np.mean([np.log(rms(line.matrix) + 1e-300) for line in lines]))
    return cost if np.isfinite(cost) else np.inf, structure.at(found.theta)


@dataclass(frozen=True, eq=False)
class Match:
    """A structure whose θ comes from the smoothed data, as a `Fit`'s does from the readings."""

    data: SmoothedData
    structure: Structure

    @cached_property
    def _lines(self) -> list[EquationRows]:
        return self.data.equation_rows(self.structure.law, self.structure.law)

    def rows(self, portion: Portion | None = None) -> np.ndarray:
        """[A y] for a change in θ, from this portion of the data or from all."""
        blocks = [
            weight * (line.matrix if portion is None else line.matrix[portion.holds(line.runs, line.times)])
            for weight, line in zip(_weights(self._lines), self._lines)
        ]
        rows = np.vstack([*blocks, np.zeros(len(self.structure.law.theta) + 1)])
        return r_factor(rows[np.isfinite(rows).all(axis=1)])

    @cached_property
    def covariance_root(self) -> np.ndarray:
        low, high = self.structure.bounds
        return covariance_root(self.rows()[:, :-1], self.structure.law.prior, low < high)


def matched_by_run(data: SmoothedData, structure: Structure) -> Match:
    """With each run's effects, and the spreads of those that are pooled.

    The rows' weights follow their residuals, which fall as the effects are found. So both are iterated.
    """
    cost = np.inf
    for _ in range(_REWEIGHTINGS):
        before, (cost, structure) = cost, matched(data, structure)
        spreads = population_spreads(structure.law, Match(data, structure).rows()[:, :-1])
        structure, moved = with_spreads(structure, {name: spread for name, (spread, _) in spreads.items()})
        if max(moved, abs(cost - before)) < _SETTLED:
            break
    return Match(data, structure)
