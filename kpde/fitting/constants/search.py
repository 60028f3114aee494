"""The global search for an ODE's constants: rounds of descents from the best of many draws.

It ends when several descents have reached the best optimum, or when its effort is spent. Later rounds also
set out from the best optimum with some of its constants drawn anew, since a descent that has gone wrong
mostly has a few constants right.
"""

import itertools
import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kpde.fitting.constants.descent import HOPELESS, Iterates, Space, descended
from kpde.fitting.constants.draws import Draws
from kpde.fitting.constants.landscape import Landscape, nudgeable
from kpde.fitting.lags import feedback_lags, longest_lag
from kpde.fitting.noise import FOLLOWS, NoiseModel
from kpde.fitting.transcriptions.elements.records import Records
from kpde.fitting.transcriptions.trajectories.runs import smoothed_starts
from kpde.library.structure import Structure
from kpde.problem.holes import inner_constants
from kpde.trust.verdict import Finding

_LOG = logging.getLogger(__name__)
_DESCENTS = (6, 16)
"""In a round, where solves are dear and where they are cheap. They set out from the best of 3 times as many
draws."""
_AGREEING = 3
"""Descents that must reach the best optimum. One from the user's guesses counts double."""
_RARE = 0.1
"""If a smaller share of them does, there are many small basins, and a better one may not have been met."""
_LEVEL = 0.3
"""Costs this close are as good as each other."""
_EACH = 8
"""Descents for each constant that are made even so, while the effort is `_CHEAP`."""
_CHEAP, _SPENT = 3e5, 3e7
_PATIENCE = 3
"""Rounds without a better optimum after which the search ends, and one more for each constant."""
_SAME = 10.0
"""Points whose linearised distance is below this, in squared standard errors, lie in one basin."""
_MOST_OPTIMA = 4
_EASED = (0.25, 0.06)
"""Shares of the full nudging, on the way to none."""
_JITTER = 1e-3
_CHAOTIC = 100.0
"""A run is too sensitive to shoot through, if the noise in its start could move it by so many spreads."""
_RUN_OFF = 1e4
"""A constant that is this many times beyond all of its draws has lost its term, or all the others."""
_ADVICE = "The misfit may be due to that. Give the constants bounds or guesses."


@dataclass(frozen=True, eq=False)
class Optima:
    """The distinct ones that have any weight, the best first.

    Attributes:
        starts: For each, the value of each `= data` condition in each run.
        agreeing: How many of all `descents` reached the best.
        ranges: For each constant that scales a term, the least and the greatest size that was drawn.
        input_variance: See `Landscape.input_variance`.
    """

    structures: Sequence[Structure]
    starts: Sequence[np.ndarray]
    agreeing: int
    descents: int
    ranges: dict[str, tuple[float, float]]
    input_variance: float = 0.0

    def failures(self, final: Structure) -> list[Finding]:
        """Signs that the search has missed the best constants, given those that the fit ended with."""
        values = {name: float(final.law.theta[final.law.constants[name]]) for name in self.ranges}
        lost = [
            f"{name} = {values[name]:.2g}"
            for name, (least, most) in self.ranges.items()
            if not least / _RUN_OFF < abs(values[name]) < most * _RUN_OFF
        ]
        if lost:
            reason = (
                f"kpde's search for the constants ran off to {', '.join(lost)}, far from the data's scales."
            )
        elif self.agreeing < 2:
            reason = f"Only one of kpde's {self.descents} searches for the constants reached this optimum."
        else:
            return []
        return [Finding("doubtful", "search", reason, _ADVICE)]


class Search:
    """For the constants of the `first` structure, and the coefficients of any terms that it has."""

    def __init__(self, records: Records, noise: NoiseModel, first: Structure) -> None:
        self._records, self._noise, self._first = records, noise, first
        self._problem, self._law = first.problem, first.law
        self._draws, self._rng = Draws(self._problem, noise), np.random.default_rng(0)
        self._columns = list(self._law.constants.values())
        self._table, self._errors = smoothed_starts(records, noise, self._draws.levels)
        self._landscapes: dict[float, Landscape] = {}
        self._free = self._landscape(0.0)
        self._nudged = self._landscape(1.0) if nudgeable(records) else None
        self._drawn_sizes: list[np.ndarray] = []

        starts = np.full(self._table[self._free.searched].size, np.inf)
        low, high = np.hstack([first.bounds, [-starts, starts]])
        scales, inner = np.zeros(len(low), bool), inner_constants(self._problem)
        for name, k in self._law.constants.items():
            if name in self._problem.lag_constants:
                high[k] = longest_lag(self._problem.constants[name], noise)
            else:
                scales[k] = name not in inner
        self._space = Space(low, high, scales)

    def _landscape(self, nudging: float) -> Landscape:
        if nudging not in self._landscapes:
            levels = self._draws.levels
            self._landscapes[nudging] = Landscape(self._records, self._noise, self._law, levels, nudging)
        return self._landscapes[nudging]

    def optima(self, shoot: bool) -> Optima | None:
        """None if no draw can be solved, or if the fit is to `shoot` through runs that are too sensitive.

        A fit that does not shoot needs only the optima of nudged runs. Nudging can hide that a law is
        unstable, so those of free runs still go first if they follow the readings.
        """
        if shoot or not self._nudged:
            found = self._rounds(self._free)
            return self._described(self._sound(found)) if found else None
        if (nudged := self._rounds(self._nudged)) is None:
            return None
        free = self._released(nudged, np.inf)
        return self._described(free if self._follows(free) else nudged)

    def _rounds(self, final: Landscape) -> Iterates | None:
        """Where each descent ended on this landscape."""
        count = int(np.clip(_CHEAP / 50 / final.solve_effort, *_DESCENTS))
        guessed = all(self._problem.constants[name].guess is not None for name in self._law.constants)
        found, votes, best, improved = None, np.empty(0), np.inf, 0
        for number in itertools.count():
            # Nudging to sparse or noisy readings may mislead, so every other round does without.
            landscape = self._nudged if self._nudged and number % 2 == 0 else final
            drawn = self._screened(landscape, count, with_guesses=not number)
            redrawn = self._redrawn(found, count) if found and number > 1 else drawn[:0]
            to_beat = best if landscape is final else np.inf
            points = descended(landscape.at, self._space, np.vstack([drawn, redrawn]), to_beat)
            points.cost[self._without_lag(points.x)] = np.inf
            if landscape is not final:
                if not number and self._is_chaotic(points):
                    return None
                points = self._released(points, best)
            found = found.joined(points) if found else points
            votes = np.r_[votes, np.ones(len(drawn)), np.zeros(len(redrawn))]
            votes[0] = 2 if guessed else 1

            if found.cost.min() < best - _LEVEL:
                improved = number
            best = found.cost.min()
            agreeing = votes[found.cost < best + _LEVEL].sum()
            effort = sum(each.effort for each in self._landscapes.values())
            _LOG.debug(
                "Round %d: the cost is %.2f, with %d votes, at an effort of %.2g.",
                number,
                best,
                agreeing,
                effort,
            )
            confirmed = agreeing >= max(_AGREEING, _RARE * votes.sum())
            if confirmed and (effort > _CHEAP or votes.sum() >= _EACH * len(self._columns)):
                break
            if effort > _SPENT or number >= improved + _PATIENCE + len(self._columns):
                break
        return found

    def nearest(self) -> Optima | None:
        """The optima of free runs next to the first structure, from a few draws of the runs' starts."""
        x = self._drawn(4, with_guesses=False)
        x[:, : len(self._law.theta)] = self._law.theta
        return self._described(descended(self._free.at, self._space, x, np.inf))

    def _drawn(self, count: int, with_guesses: bool) -> np.ndarray:
        """A hidden field starts at its drawn size. One that starts within its noise of zero may set the
        course from far below that, so half of the draws put it there, on the side of its readings."""
        values = self._draws.take(count, with_guesses)
        theta = np.tile(self._law.theta, (count, 1))
        theta[:, self._columns] = np.transpose([values[name] for name in self._law.constants])
        self._drawn_sizes.append(abs(theta))
        starts = np.tile(self._table[self._free.searched], (count, 1, 1))
        for k, slot in enumerate(self._records.system.free_slots):
            if slot.orders[0]:
                continue
            if slot.field in values:
                starts[..., k] = values[slot.field][:, None]
            else:
                side = np.sign(np.nanmean(self._noise.smoothed[self._noise.observations.fields[slot.field]]))
                below = side * self._errors[k] * 10 ** self._rng.uniform(-3, 0, (count, 1))
                lost = (abs(starts[..., k]) < 2 * self._errors[k]) & (starts[..., k] != 0)
                starts[..., k] = np.where(lost & (np.arange(count)[:, None] % 2 == 1), below, starts[..., k])
        return np.hstack([theta, starts.reshape(count, -1)])

    def _screened(self, landscape: Landscape, count: int, with_guesses: bool) -> np.ndarray:
        """The best of some draws. That which has the user's guesses goes first, whatever its cost."""
        x = self._drawn(3 * count, with_guesses)
        cost = landscape.at(x, slopes=False).cost
        if with_guesses:
            cost[0] = -np.inf
        return x[np.argsort(cost, kind="stable")[:count]]

    def _redrawn(self, found: Iterates, count: int) -> np.ndarray:
        """The best point, with about a quarter of its parameters drawn anew each time, and at least one."""
        x = self._drawn(count, with_guesses=False)
        anew = self._rng.uniform(size=x.shape) < 0.25
        anew[np.arange(len(x)), self._rng.choice(self._columns, len(x))] = True
        return np.where(anew, x, found.x[np.argmin(found.cost)])

    def _follows(self, points: Iterates) -> bool:
        """Whether the free runs of the best point follow the readings."""
        best = int(np.argmin(points.cost))
        return bool(np.isfinite(points.cost[best]) and self._free.misfit(points.x[best]) < FOLLOWS)

    def _is_chaotic(self, nudged: Iterates) -> bool:
        """Only shooting knows events, so with those it must go on."""
        best = nudged.x[np.argmin(nudged.cost)]
        return not self._problem.events and self._free.amplification(best, self._errors) > _CHAOTIC

    def _released(self, nudged: Iterates, to_beat: float) -> Iterates:
        """The optima of free runs that these lead to. Points in one basin share one descent.

        Nudging biases an optimum a little, so it is eased off in stages until a free run keeps in step.
        """
        leaders, basins = np.unique(_basins(nudged), return_inverse=True)
        points = nudged[leaders]
        for nudging in _EASED:
            if not self._follows(points):
                points = descended(self._landscape(nudging).at, self._space, points.x, np.inf)
        free = descended(self._free.at, self._space, points.x, to_beat)
        free.cost[self._without_lag(free.x)] = np.inf
        return free[basins]

    def _sound(self, found: Iterates) -> Iterates:
        """A rough solve may get past a near blow-up that an exact one runs into, and the fit could not even
        start from there. The best optimum is then sought again with exact solves, from points around it."""
        best, fine = found.x[np.argmin(found.cost)], self._free.finer()
        if np.isinf(found.cost.min()) or np.isfinite(fine.at(best[None], slopes=False).cost[0]):
            return found
        around = best * (1 + _JITTER * self._rng.standard_normal((_DESCENTS[1], len(best))))
        again = descended(fine.at, self._space, around.clip(self._space.low, self._space.high), np.inf)
        found.cost[np.isinf(fine.at(found.x, slopes=False).cost)] = np.inf
        return found.joined(again)

    def _without_lag(self, x: np.ndarray) -> np.ndarray:
        """As a field's lag L shrinks, u_t = (u − u(t − L)) / L holds for any data. That is no optimum."""
        names = feedback_lags(self._problem) & set(self._problem.holes) if self._problem.unknowns else ()
        columns = [self._law.constants[name] for name in names]
        return np.any(x[:, columns] <= self._space.low[columns], axis=1)

    def _described(self, found: Iterates) -> Optima | None:
        if not np.isfinite(best := found.cost.min()):
            return None
        descents, found = len(found), found[np.flatnonzero(found.cost < best + HOPELESS)]
        leaders = sorted(set(_basins(found)), key=_order(found).tolist().index)[:_MOST_OPTIMA]
        count, starts = len(self._law.theta), []
        for x in found.x[leaders]:
            starts.append(self._table.copy())
            starts[-1][self._free.searched] = x[count:].reshape(len(self._free.searched), -1)
        sizes = np.vstack(self._drawn_sizes)
        ranges = {
            name: (sizes[:, k].min(), sizes[:, k].max())
            for name, k in self._law.constants.items()
            if self._space.scales[k] and name in self._problem.holes
        }
        agreeing = int(np.count_nonzero(found.cost < best + _LEVEL))
        structures = [self._first.at(x[:count]) for x in found.x[leaders]]
        return Optima(
            structures, starts, agreeing, descents, ranges, self._free.input_variance(found.x[leaders[0]])
        )


def _order(points: Iterates) -> np.ndarray:
    """By cost. The first point, which set out from the user's guesses, goes before any that is as good."""
    return np.argsort(points.cost - _LEVEL * (np.arange(len(points)) == 0), kind="stable")


def _basins(points: Iterates) -> list[int]:
    """For each point, the best one of its basin."""
    leaders, basins = list[int](), list(range(len(points)))
    for k in _order(points).tolist():
        gaps = ((j, points.rows[j, :, :-1] @ (points.x[k] - points.x[j])) for j in leaders)
        basins[k] = next((j for j, gap in gaps if gap @ gap < _SAME), k)
        if basins[k] == k and np.isfinite(points.cost[k]):
            leaders.append(k)
    return basins
