"""The plain likelihood of a field whose noise is stated, in which each replicate is a reading of its own.

It is maximised by iteratively reweighted least squares (McCullagh and Nelder, 1989). At the fitted values m,
each reading y gets a working response z and a weight w such that w²(z − m) is the slope of its log likelihood
in m. The replicates at one point then act as their weighted mean.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from kpde.errors import InputError
from kpde.fitting.observations import Observations
from kpde.problem.structure import DATA, RELATIVE_NOISES

_LEAST = 1e-6
"""A fitted value counts as at least this share of the smallest reading, which keeps its error finite."""


@dataclass(frozen=True, eq=False)
class StatedReadings:
    """The readings of one field, whose `errors` are normal with a standard deviation called the level.

    Attributes:
        kind: What the problem says of the noise.
        rows: The row of the observations that each of the `values` belongs to.
        bars: Each one's stated standard deviation, or 1 where the level is to be fitted.
        left_out: The number of readings whose relative error has no meaning.
    """

    kind: str | float
    rows: np.ndarray
    values: np.ndarray
    bars: np.ndarray
    left_out: int = 0

    @classmethod
    def of(cls, observations: Observations, name: str) -> "StatedReadings":
        kind, source = observations.problem.noise[name], observations.pairs.source
        entries = [pair.fields[name].entries for pair in observations.pairs]
        rows = np.concatenate([run.start + e.places for run, e in zip(observations.rows[name], entries)])
        values = np.concatenate([e.values for e in entries])
        given = np.isfinite(values) & np.isfinite(observations.values[rows])
        bars = np.full(len(values), kind if isinstance(kind, float) else 1.0)
        if kind == DATA:
            bars = _error_bars(observations, name, given)
        left_out = 0
        if kind in RELATIVE_NOISES:
            given &= ~observations.absent[rows]
            if kind == "log" and np.any(values[given] <= 0):
                raise InputError(
                    f"{source}: the noise of {name} is 'log', but a reading is not positive. "
                    "Empty its cell, or state another noise."
                )
            given &= values != 0
            if not given.any():
                raise InputError(
                    f"{source}: {name} is zero throughout, so its noise cannot be '{kind}'. State another."
                )
            left_out = int(np.count_nonzero(np.isfinite(values) & ~given & ~observations.absent[rows]))
        return cls(kind, rows[given], values[given], bars[given], left_out)

    @property
    def is_known(self) -> bool:
        """Whether the size of the noise is given, and not only its shape."""
        return isinstance(self.kind, float) or self.kind == DATA

    @property
    def is_relative(self) -> bool:
        return self.kind in RELATIVE_NOISES

    @cached_property
    def smallest(self) -> float:
        return float(abs(self.values).min(initial=np.inf))

    def within(self, mask: np.ndarray) -> "StatedReadings":
        """Those of some rows of the observations."""
        kept = mask[self.rows]
        return StatedReadings(self.kind, self.rows[kept], self.values[kept], self.bars[kept])

    def scales(self, predicted: np.ndarray) -> np.ndarray:
        """The derivative of each reading in its error, by which its density is divided."""
        if self.kind == "log":
            return self.values
        return self._sizes(predicted) if self.kind == "proportional" else self.bars

    def errors(self, predicted: np.ndarray) -> np.ndarray:
        """The residuals in the form that the noise makes alike. Their standard deviation is the level."""
        if self.kind == "log":
            return np.log(self.values / self._sizes(predicted))
        return (self.values - predicted[self.rows]) / self.scales(predicted)

    def before_a_fit(self) -> tuple[np.ndarray, np.ndarray]:
        """The same as `working`, with each reading standing in for its own fitted value."""
        return self.values, (self.values if self.is_relative else self.bars) ** -2

    def working(self, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each reading's working response, and its squared weight for a level of 1.

        Under `log`, z = y and w² = log(r) / ((r − 1) m²) with r = y/m. Under `proportional` the variance
        tells of m too. Fisher scoring then has z = m + m (e + e² − s²) / (1 + 2s²) and w² = (1 + 2s²) / m²,
        for e = y/m − 1 and s² the mean of e².
        """
        if not self.is_relative:
            return self.values, self.bars**-2
        sizes = self._sizes(predicted)
        if self.kind == "log":
            return self.values, 1 / (sizes**2 * scipy.special.exprel(self.errors(predicted)))
        fitted = np.copysign(sizes, predicted[self.rows])
        errors = self.values / fitted - 1
        variance = np.mean(errors**2)
        information = 1 + 2 * variance
        return fitted * (1 + (errors + errors**2 - variance) / information), information / sizes**2

    def _sizes(self, predicted: np.ndarray) -> np.ndarray:
        return np.maximum(abs(predicted[self.rows]), _LEAST * self.smallest)


def _error_bars(observations: Observations, name: str, given: np.ndarray) -> np.ndarray:
    """One for each entry of the field. Those that are `given` must have one."""
    bar, found = observations.problem.error_bars[name], []
    for number, pair in enumerate(observations.pairs, 1):
        count = len(pair.fields[name].entries.values)
        needed, given = given[:count], given[count:]
        bars = pair.fields[bar].entries.values if bar in pair.fields else np.empty(0)
        if len(bars) != count or not np.all(bars[needed] > 0):
            raise InputError(
                f"{observations.pairs.source}: the noise of {name} is 'data', but pair {number} lacks a "
                f"positive {bar} for some of its readings. Give each reading one, or state another noise."
            )
        found.append(bars)
    return np.concatenate(found)
