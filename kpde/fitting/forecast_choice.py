"""The table of laws that are compared by free runs on held-out data, where none is plainly exact.

The evidence rewards any term that absorbs a little of a smooth misfit, and a large law can whiten any
residuals. So its choice is only the first row, and laws of each size are fitted beside it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np

from kpde.fitting.assessment import Assessed, assessed, effective_readings, is_approximation, segment_squares
from kpde.fitting.entries import MOST_SIZES, CandidateFit, entry_for, fits_jointly, other_sizes, refitted
from kpde.fitting.estimate import Fit
from kpde.fitting.identification import completed, libraries_of
from kpde.fitting.matching import matched
from kpde.fitting.result import Result
from kpde.fitting.search import proposals_at
from kpde.library.base import Library
from kpde.library.polynomials import polynomial
from kpde.library.proposals import propose
from kpde.library.structure import Structure
from kpde.model.fitted import AlternativeLaw
from kpde.numerics.choice import NO_SKILL, PLAUSIBLE, by_preference, can_rank, plausible
from kpde.parallel import parallel_map
from kpde.printing.describe import learned_lines
from kpde.trust.misfit import POOR

_BATCH = 2
"""Laws that are fitted side by side."""
_HOPELESS = 1.2
"""A law cannot forecast much better than it fits."""


def chosen_by_forecasts(first: Assessed, seconds: float) -> tuple[Assessed, list[CandidateFit]]:
    """The law to take in place of the `first`, and the others. Each takes about so many `seconds`."""
    table = _Table(first)
    table.fill(seconds)
    place, chosen = table.choice()
    return chosen, table.rows[:place] + table.rows[place + 1 :]


class _Table:
    """Row 0 is the evidence's choice."""

    def __init__(self, first: Assessed) -> None:
        self._first, self._result = first, first.result
        self.rows = [
            CandidateFit(first.result.best.structure, first.model.covariance_root, first.held_out, 0.0)
        ]

    def fill(self, seconds: float) -> None:
        """Each path is followed from its largest law down.

        It ends where a law misses its own training data by more than the best misses held-out data.
        """
        misfits = {self.rows[0].structure.keys: 0.0}

        def fitted(structure: Structure) -> CandidateFit | None:
            return entry_for(self._first, structure, to_choose=True)

        def next_of(path: Sequence[Structure]) -> list[Structure]:
            bar = _HOPELESS * self._least_error()
            stride = 1 + len(path) // (2 * MOST_SIZES)
            hopeful = takewhile(lambda structure: misfits.get(structure.keys, 0.0) <= bar, path[::-stride])
            return [structure for structure in hopeful if structure.keys not in misfits][:_BATCH]

        for path in self._paths():
            while batch := next_of(path):
                for structure, row in zip(batch, parallel_map(fitted, batch, seconds)):
                    misfits[structure.keys] = row.misfit if row else 0.0
                    self.rows += [row] if row else []
        if not fits_jointly(self._result):
            self._refit_nearest()

    def _paths(self) -> Iterator[list[Structure]]:
        """Laws by size: linear ones, polynomials, and those of the search, which may have formulas.

        The last alone would not do, since the largest law's residuals favour its own parts.
        """
        result, has_skill = self._result, self._least_error() < NO_SKILL
        # Without all of the states, the smoothed data gives the linear law no start.
        if not result.data.lacks_states(result.training.problem):
            yield _linear_laws(result)
        if result.searched and fits_jointly(result):
            libraries = libraries_of(result, result.searched)
            polynomials = {name: Library(library.terms) for name, library in libraries.items()}
            yield [law for law in proposals_at(result.searched, polynomials).by_size if not law.is_long]
        # If the largest law forecasts, those next to it may too.
        yield [law for law in other_sizes(result) if has_skill or not law.is_long]

    def _refit_nearest(self) -> None:
        """The other laws have had only the smoothed data. The best of them gets the same fit as the first."""
        means = {k: np.mean(squares) for k, squares in self._squares().items()}
        if 0 in means and len(means) > 1:
            k = min(means.keys() - {0}, key=means.__getitem__)
            if means[k] < PLAUSIBLE * means[0]:
                again = entry_for(self._first, self.rows[k].structure, to_choose=True, jointly=True)
                self.rows[k] = again or self.rows[k]

    def _measured(self) -> dict[int, np.ndarray]:
        """The held-out mean squares by segments, of each row that has them."""
        forecasts = (row.held_out.predicted for row in self.rows)
        noise = self._result.noise
        return {k: segment_squares(noise, values) for k, values in enumerate(forecasts) if values is not None}

    def _optimism(self, squares: Mapping[int, np.ndarray]) -> dict[int, float]:
        """The factor by which each row's error, as measured, is too small.

        Its terms were the best of many on all of the data. Their negative log prior c is the log of that
        number, and such a choice lowers the error of n effective readings by a factor of about exp(c / n).
        """
        near = (self.rows[k].held_out.predicted for k in plausible(squares))
        counts = [effective_readings(self._result.noise, values) for values in near if values is not None]
        return {k: float(np.exp(self.rows[k].structure.penalty(1, 0.0, 0.0) / min(counts))) for k in squares}

    def _squares(self) -> dict[int, np.ndarray]:
        """As measured, without the advantage that the rows' terms were chosen with."""
        measured = self._measured()
        optimism = self._optimism(measured)
        least = min(optimism.values(), default=1.0)
        return {k: squares * (optimism[k] / least) ** 2 for k, squares in measured.items()}

    def _least_error(self) -> float:
        return float(min(map(np.mean, self._squares().values()), default=np.inf) ** 0.5)

    def _complexity(self, k: int) -> float:
        """The law's description length, so that of two with as many numbers the more usual one is taken."""
        row = self.rows[k]
        if row.held_out.failed:
            return np.inf
        return row.structure.penalty(1, 0.0, 0.0) + len(row.structure.law.theta)

    def _label(self, k: int) -> str:
        row = self.rows[k]
        model = self._first.model.with_law(row.structure.law, row.covariance_root, row.held_out.error)
        return "; ".join(learned_lines(model))

    def choice(self) -> tuple[int, Assessed]:
        """A law with a flaw gives way to the next that has none, and that follows the data."""
        squares, searched = self._squares(), self._result.searched
        driven = self._first.model.problem.is_driven and is_approximation(self._result)
        if 0 not in squares or not searched or not can_rank(self._least_error() ** 2, driven):
            return 0, self._first
        near = plausible(squares)
        hopeful = {k: squares[k] for k in squares if k in near or 0 < self.rows[k].misfit < POOR}
        flawed: list[tuple[int, Assessed]] = []
        for k in by_preference(hopeful, self._complexity, self._label):
            near = [other for other in near if other != k]
            if (chosen := self._completed(k, searched, near)) and not self._misses_its_data(chosen):
                if not chosen.flaws:
                    return k, chosen
                flawed.append((k, chosen))
        return flawed[0] if flawed else (0, self._first)

    def _misses_its_data(self, chosen: Assessed) -> bool:
        """Far more than the first law does, and than any forecast. What was held out was then too easy, as
        the end of a field that fades is."""
        if not (chosen.result.fit and self._result.fit):
            return False
        misfit, first = (max(fit.misfits.values()) for fit in (chosen.result.fit, self._result.fit))
        return misfit > PLAUSIBLE * max(first, self._least_error())

    def _completed(self, k: int, searched: Fit, near: Sequence[int]) -> Assessed | None:
        """A row's law on all of the data, with those `near` it as alternatives. None if that fit fails."""
        chosen = self._first
        if k:
            if (fit := refitted(searched, self.rows[k].structure)).failed:
                return None
            start = self._result.with_fit(fit, alternatives=(), searched=fit, out_of_rounds=False)
            *_, last = completed(start)
            chosen = assessed(last, thorough=True)
        if k or is_approximation(self._result):
            chosen = _with_alternatives(
                chosen, [self.rows[j] for j in near if not self.rows[j].held_out.failed]
            )
        optimism = self._optimism(self._measured())[k]
        return replace(chosen, forecasts=replace(chosen.forecasts, optimism=optimism))


def _linear_laws(result: Result) -> list[Structure]:
    """The likeliest of each size."""
    best, searched = result.best.structure, result.searched
    linear = polynomial(Structure(best.problem, constants=best.constants), 1)
    linear = matched(result.data, linear, steps=3, rough=True)[1]
    terms = {name: Library(linear.only([name]).terms) for name in best.problem.unknowns}
    if searched and fits_jointly(result) and not (fit := refitted(searched, linear)).failed:
        return proposals_at(fit, terms).by_size or [fit.structure]
    return propose(result.data.regressors(linear.law), terms, linear).by_size or [linear]


def _with_alternatives(chosen: Assessed, others: Sequence[CandidateFit]) -> Assessed:
    """Where no law is true, none has a posterior probability. These share a little less than half."""
    weight = 1 / (2 * len(others) + 1)
    laws = tuple(AlternativeLaw(other.structure.law, other.covariance_root, weight) for other in others)
    model = replace(chosen.model, alternatives=laws or chosen.model.alternatives)
    return replace(chosen, model=model, forecasts=replace(chosen.forecasts, flexible=True))
