"""A point of the fit to records: states, θ, noise and mesh. Its weights, its minimum and its evidence."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kpde.law import Law
from kpde.law.law import spans
from kpde.numerics.linalg import rms
from kpde.numerics.minimiser import Minimum, minimise
from kpde.numerics.noise import Noise, estimate_noise, is_apiece, isolated, pooled_worth
from kpde.paths.grid import Grid
from kpde.paths.joint import Joint, Linearised, Weights
from kpde.paths.records import Records
from kpde.spaces.elements import POINTS

TOP = 5
"""The penalty on rung k is 0.3 × 10ᵏ. Above this rung, the normal matrix would lose all its digits."""
_UNSEEN = 300.0
"""The least penalty on the equation of a field that has no readings."""
FLOOR = 1e-8
"""The least noise, relative to a field's size. Simulated data is seldom better, and rounding shows below."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """A point of the fit. `bounds` (2, parameters) are on θ, and `rung` is the penalty's on the ladder.

    `noise` has every field: an unseen one takes the others' relative noise, as a unit for its drift.
    The noise of a field that is `apiece` is in proportion to each record's own size.
    If the law is `known`, only the states and the mesh are fitted.
    """

    grid: Grid
    states: np.ndarray
    law: Law
    bounds: np.ndarray | None
    noise: tuple[Noise, ...]
    wild: Mapping[int, np.ndarray]
    rung: int = 1
    known: bool = False
    apiece: frozenset[int] = frozenset()

    @classmethod
    def first(
        cls, records: Records, law: Law, unseen: Sequence[float], bounds: np.ndarray | None = None
    ) -> "Estimate":
        """The smoothed readings, with fields that have none at their `unseen` levels."""
        grid, readings = Grid(records, records.first_mesh()), records.readings
        states = records.first_states(grid.mesh, unseen)
        noise = _completed(grid, states, {k: own.series.noise for k, own in readings.items()})
        return cls(grid, states, law, bounds, noise, {k: own.series.wild for k, own in readings.items()})

    @property
    def top(self) -> int:
        """The lowest rung at which a whole record's drift is nothing beside the noise of its mean.

        Nor need an element drift by less than a thousandth of the `FLOOR`, where rounding would show.
        """
        longest = max(span.stop - span.start for span in self.grid.mesh.records)
        readings = self.grid.records.readings
        noise = max(self.noise[k].deviations(np.array(own.size)) / own.size for k, own in readings.items())
        return min(int(np.ceil(np.log10(min(20 * longest, 1e3 * max(noise / FLOOR, 1)) / 0.3))), TOP)

    @cached_property
    def joint(self) -> Joint:
        """The objective, with the weights that this point's values and slopes give."""
        grid, lines = self.grid, self.grid.records.lines
        sizes = np.array(
            [
                np.sqrt(np.mean(noise.deviations(grid.mesh.values(self.states, k, 0)) ** 2, axis=1))
                for k, noise in enumerate(self.noise)
            ]
        )
        for k in self.apiece:
            sizes[k] *= np.repeat(
                grid.records.readings[k].shares, [s.stop - s.start for s in grid.mesh.records]
            )
        equations, penalty = grid.equations, 0.3 * 10.0**self.rung
        residuals, starts = (
            equations.residuals(self.states, self.law),
            equations.starts(self.states, self.law),
        )
        drifts = equations.squares(lines.equations, residuals, sizes) / penalty**2
        # Loose, an equation drifts by its own field's noise alone, or a noisy field would excuse the others'
        # errors. Tight, the noisier fields must count too, or the rows would outweigh their readings' digits.
        levels = np.array(
            [rms(size) / (rms(grid.mesh.values(self.states, k, 0)) or 1.0) for k, size in enumerate(sizes)]
        )
        kept = np.minimum((max(penalty / 3, 1) ** 2 * levels[lines.owners, None] / levels) ** 2, 1)
        capped = np.sum(drifts * kept * (kept < 1), axis=2)
        drifts *= kept == 1
        drifts[:, range(len(levels)), lines.owners] += capped
        # An unseen field has no readings to drift towards, and its drift would stand in for the others' laws.
        drifts[:, [k not in self.wild for k in lines.owners]] *= min(penalty / _UNSEEN, 1) ** 2
        variances = drifts.sum(axis=2) + equations.densities(residuals) / grid.mesh.widths[:, None] + 1e-300
        weights = Weights(
            {k: ~self.wild[k] / self.deviations(k, v) for k, v in grid.fitted(self.states).items()},
            variances**-0.5,
            penalty / equations.scales(lines.known, starts, sizes)
            if starts
            else np.ones((len(equations.firsts), 0)),
            sizes,
            drifts / variances[:, :, None],
        )
        return Joint(grid, self.law, weights, self.known)

    def deviations(self, field: int, values: np.ndarray) -> np.ndarray:
        """Of a field's readings, where the states have these values."""
        own = self.grid.records.readings[field]
        return self.noise[field].deviations(values) * (own.spread_shares if field in self.apiece else 1.0)

    def with_noise(self, noise: Mapping[int, Noise]) -> "Estimate":
        return replace(self, noise=_completed(self.grid, self.states, noise))

    def linearised(self, only: Sequence[int] | None = None) -> Linearised:
        return Linearised(self.joint, self.states, self.joint.misses(self.states, self.law.theta), only)

    def solved(self, law: Law | None = None, bounds: np.ndarray | None = None, steps: int = 25) -> "Solved":
        """The minimum under these weights: for this law, or for another with its own bounds."""
        law, bounds = (self.law, self.bounds) if law is None else (law, bounds)
        if self.known:
            minimum = minimise(
                self.joint, self.states, np.empty(0), np.empty(0), gain=3e-4, slack=0.1, steps=steps
            )
            return Solved(replace(self, states=minimum.states), self.joint, minimum)
        joint = self.joint if law is self.law else Joint(self.grid, law, self.joint.weights)
        minimum = minimise(
            joint, self.states, law.theta, law.prior, bounds, gain=3e-4, slack=0.1, steps=steps
        )
        return Solved(
            replace(self, states=minimum.states, law=law.with_theta(minimum.theta), bounds=bounds),
            joint,
            minimum,
        )

    @property
    def counts(self) -> dict[int, int]:
        return {k: int(np.count_nonzero(~wild)) for k, wild in self.wild.items()}

    @property
    def worth(self) -> float:
        """What a reading tells, as a share of what an independent one would."""
        return pooled_worth([self.noise[k] for k in self.counts], list(self.counts.values()))

    def misfits(self) -> dict[int, float]:
        """The root mean square of each field's misses, relative to the spread of its readings."""
        found = {}
        for k, values in self.grid.fitted(self.states).items():
            own, kept = self.grid.records.readings[k], ~self.wild[k]
            found[k] = rms((own.values - values)[kept]) / max(
                float(np.std(own.values[kept])), 1e-3 * own.size
            )
        return found

    def screened(self) -> "Estimate":
        """The estimate with the wild readings chosen anew, against these states."""
        wild = {}
        for k, values in self.grid.fitted(self.states).items():
            scaled = (self.grid.records.readings[k].values - values) / self.deviations(k, values)
            wild[k] = (isolated(scaled) | (self.wild[k] & (abs(scaled) > 6))) & (abs(scaled) > 4)
        return self if all((wild[k] == self.wild[k]).all() for k in wild) else replace(self, wild=wild)


@dataclass(frozen=True, eq=False)
class Solved:
    """A minimum of the `joint` objective."""

    estimate: Estimate
    joint: Joint
    minimum: Minimum[np.ndarray]

    @cached_property
    def _squares(self) -> dict[int, tuple[float, float, float]]:
        """The weighted squares that each measured field's noise accounts for, a floor, and their freedom.

        Squares and freedom are equal at the noise with the most evidence (MacKay's rule).
        """
        readings, weights = self.estimate.grid.records.readings, self.joint.weights
        misses = self.joint.misses(self.minimum.states, self.minimum.theta)
        assert isinstance(self.minimum.linear, Linearised)
        of_readings, of_equations = self.minimum.linear.freedoms()
        unseen = np.delete(weights.shares, list(readings), axis=2).sum(axis=2) / len(readings)
        found = {}
        for (k, own), span in zip(readings.items(), spans([len(own.values) for own in readings.values()])):
            share, count = weights.shares[:, :, k] + unseen, np.count_nonzero(weights.readings[k])
            groups = (
                (count, of_readings[:, span].sum(axis=1)),
                (POINTS * share.sum(), (share * of_equations).sum(axis=(1, 2))),
            )
            freedom = max(
                sum(rows * left / (left + absorbed + 1e-300) for rows, (left, absorbed) in groups), 1e-6
            )
            floor = freedom * np.sum((FLOOR * own.size * weights.readings[k]) ** 2) / count
            squares = np.sum(misses.readings[k] ** 2) + np.sum(share * np.sum(misses.equations**2, axis=2))
            found[k] = (float(squares), float(floor), float(freedom))
        return found

    @cached_property
    def cost(self) -> float:
        """Minus the log evidence at this θ, with the states integrated out and each noise's level fitted."""
        if not isinstance(linear := self.minimum.linear, Linearised):
            return np.inf
        with np.errstate(all="ignore"):
            cost = linear.volume() + self.minimum.cost / 2
            cost -= sum(np.log(w[w > 0]).sum() for w in self.joint.weights.readings.values())
            cost += sum(n * np.log((s + floor) / n) + n - s for s, floor, n in self._squares.values()) / 2
        return float(cost) if np.isfinite(cost) else np.inf

    def renoised(self) -> Estimate:
        """The estimate with the noise that its misses show."""
        estimate, noise, apiece = self.estimate, {}, set()
        share = np.count_nonzero(np.isinf(estimate.law.prior)) / sum(estimate.counts.values())
        for k, values in estimate.grid.fitted(estimate.states).items():
            own, kept = estimate.grid.records.readings[k], ~estimate.wild[k]
            squares, floor, freedom = self._squares[k]
            misses = (own.values - values)[kept]
            # Loose states shrink the misses, so that these give the noise's shape and not its level.
            least = FLOOR * own.size * (1e-3 + (floor > squares))
            shape, shares = estimate_noise(values[kept], misses, least), own.spread_shares[kept]
            deviations = shape.deviations(values[kept])
            if is_apiece(misses, deviations, shares):
                shape = estimate_noise(values[kept] / shares, misses / shares, least)
                shape = Noise(rms(shape.deviations(values[kept] / shares)), 0.0, shape.correlation)
                deviations = shape.constant * shares
                apiece.add(k)
            ratios = deviations * self.joint.weights.readings[k][kept]
            before = rms(misses * self.joint.weights.readings[k][kept]) if squares > floor else rms(ratios)
            gain = np.sqrt((squares + floor) / (freedom * max(1 - share, 0.25))) / (before or 1.0)
            least = FLOOR * own.size
            noise[k] = Noise(
                float(max(shape.constant * gain, least)), float(shape.relative * gain), shape.correlation
            )
        return replace(estimate.with_noise(noise), apiece=frozenset(apiece))


def _completed(grid: Grid, states: np.ndarray, noise: Mapping[int, Noise]) -> tuple[Noise, ...]:
    readings = grid.records.readings
    share = np.mean([noise[k].deviations(np.array(own.size)) / own.size for k, own in readings.items()])
    return tuple(
        noise.get(k) or Noise(float(share) * (rms(grid.mesh.values(states, k, 0)) or 1.0))
        for k in range(len(grid.mesh.orders))
    )
