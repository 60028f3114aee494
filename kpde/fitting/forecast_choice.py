"""The smallest law that forecasts about as well as the best.

The evidence rewards any term that absorbs a little of a smooth misfit, and a large law can whiten any
residuals. So where no law is plainly exact, laws of each size are compared by free runs on held-out data.
"""

from collections.abc import Iterator, Sequence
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
from kpde.numerics.choice import NO_SKILL, PLAUSIBLE, can_rank, is_about_as_good
from kpde.numerics.linalg import rms
from kpde.parallel import parallel_map
from kpde.trust.misfit import POOR

_BATCH = 2
"""Laws that are fitted side by side."""
_HOPELESS = 1.2
"""A law cannot forecast much better than it fits."""
_FAR = 10.0
"""A linear law that misses by this many times the search's held-out error is no place to look from."""


def chosen_by_forecasts(own: Assessed, seconds: float) -> tuple[Assessed, list[CandidateFit]]:
    """The law to take in place of the evidence's `own`, and the others. One takes about so many `seconds`."""
    entries = _entries(own, seconds)
    place, chosen = _chosen(own, entries)
    return chosen, entries[:place] + entries[place + 1 :]


def _first(own: Assessed) -> CandidateFit:
    return CandidateFit(own.result.best.structure, own.model.covariance_root, own.held_out, 0.0)


def _entries(own: Assessed, seconds: float) -> list[CandidateFit]:
    """The evidence's choice, then the laws along each path from its largest down.

    A path ends where a law misses its own training data by more than the best misses held-out data.
    """
    entries = [_first(own)]
    misfits = {own.result.best.structure.keys: 0.0}

    def next_of(path: Sequence[Structure]) -> list[Structure]:
        least = min(map(np.mean, _squares(own, entries).values()), default=np.inf) ** 0.5
        downward = path[:: -1 - len(path) // (2 * MOST_SIZES)]
        hopeful = takewhile(lambda structure: misfits.get(structure.keys, 0.0) <= _HOPELESS * least, downward)
        return [structure for structure in hopeful if structure.keys not in misfits][:_BATCH]

    for path in _paths(own):
        while batch := next_of(path):
            found = parallel_map(lambda structure: entry_for(own, structure, to_choose=True), batch, seconds)
            misfits |= {s.keys: entry.misfit if entry else 0.0 for s, entry in zip(batch, found)}
            entries += filter(None, found)
    if not fits_jointly(own.result) and 0 in (squares := _squares(own, entries)) and len(squares) > 1:
        # The others have had only the smoothed data. The nearest of them gets the same fit as the first.
        k = min(squares.keys() - {0}, key=lambda k: np.mean(squares[k]))
        if np.mean(squares[k]) < PLAUSIBLE * np.mean(squares[0]):
            entries[k] = entry_for(own, entries[k].structure, to_choose=True, jointly=True) or entries[k]
    return entries


def _paths(own: Assessed) -> Iterator[list[Structure]]:
    """Laws by size: linear ones, formulas as they look from the linear law, polynomials, and the search's
    own.

    The last alone would not do, since the largest law's residuals favour its own parts.
    """
    result, error = own.result, np.mean(_squares(own, [_first(own)]).get(0, np.inf)) ** 0.5
    best, searched = result.best.structure, result.searched
    linear = polynomial(Structure(best.problem, constants=best.constants), 1)
    # Without all of the states, the smoothed data gives the linear law no start.
    if not result.data.lacks_states(best.problem):
        linear = matched(result.data, linear, steps=3, rough=True)[1]
        terms = {name: Library(linear.only([name]).terms) for name in best.problem.unknowns}
        if not (searched and fits_jointly(result)) or (fit := refitted(searched, linear)).failed:
            yield propose(result.data.regressors(linear.law), terms, linear).by_size or [linear]
        else:
            yield proposals_at(fit, terms).by_size or [fit.structure]
            if rms(np.array([*fit.misfits.values()])) < _FAR * error:
                libraries = libraries_of(result, fit).items()
                formulas = {
                    name: Library(one.terms, grammar=one.grammar, growth=one.growth)
                    for name, one in libraries
                }
                yield [s for s in proposals_at(fit, formulas).by_size if not s.is_long]
    if searched and fits_jointly(result):
        polynomials = {name: Library(one.terms) for name, one in libraries_of(result, searched).items()}
        yield [s for s in proposals_at(searched, polynomials).by_size if not s.is_long]
    # If the largest law forecasts, those next to it may too.
    yield [s for s in other_sizes(result) if error < NO_SKILL or not s.is_long]


def _squares(own: Assessed, entries: Sequence[CandidateFit]) -> dict[int, np.ndarray]:
    """Each entry's held-out squares by segments, without the advantage that its terms were chosen with."""
    squares, optimism = _as_measured(own, entries)
    return {k: errors * (optimism[k] / min(optimism.values())) ** 2 for k, errors in squares.items()}


def _as_measured(
    own: Assessed, entries: Sequence[CandidateFit]
) -> tuple[dict[int, np.ndarray], dict[int, float]]:
    """Those squares as they are, and the factor by which each error is too small.

    The terms were the best of many on all of the data. Their negative log prior c is the log of that number,
    and such a choice lowers the error of n effective readings by a factor of about exp(c / n).
    """
    noise = own.result.noise
    forecasts = {k: e.held_out.predicted for k, e in enumerate(entries) if e.held_out.predicted is not None}
    squares = {k: segment_squares(noise, values) for k, values in forecasts.items()}
    near = PLAUSIBLE**2 * min(map(np.mean, squares.values()), default=0.0)
    counts = [effective_readings(noise, forecasts[k]) for k in squares if np.mean(squares[k]) <= near]
    return squares, {
        k: float(np.exp(entries[k].structure.penalty(1, 0.0, 0.0) / min(counts))) for k in squares
    }


def _chosen(own: Assessed, entries: Sequence[CandidateFit]) -> tuple[int, Assessed]:
    """The first entry is the evidence's choice. A law with a flaw gives way to the next that has none,
    and that follows the data."""
    searched, squares = own.result.searched, _squares(own, entries)
    least = min((np.mean(errors) for errors in squares.values()), default=np.inf)
    forced = own.model.problem.is_driven
    if 0 not in squares or not can_rank(least, forced and is_approximation(own.result)) or not searched:
        return 0, own
    near = {k for k, errors in squares.items() if np.mean(errors) <= PLAUSIBLE**2 * least}
    squares = {k: errors for k, errors in squares.items() if k in near or 0 < entries[k].misfit < POOR}
    first = None
    while squares:
        best = min(squares.values(), key=np.mean)
        good = [k for k, errors in squares.items() if is_about_as_good(errors, best)]
        k = min(good, key=lambda k: (entries[k].held_out.failed, _numbers(entries[k]), np.mean(squares[k])))
        del squares[k]
        if k and (fit := refitted(searched, entries[k].structure)).failed:
            continue
        chosen = assessed(_result_of(own.result, fit), thorough=True) if k else own
        if k or is_approximation(own.result):
            others = [entries[j] for j in sorted(near & squares.keys(), key=lambda j: np.mean(squares[j]))]
            chosen = _with_alternatives(chosen, [other for other in others if not other.held_out.failed])
        optimism = min(_as_measured(own, entries)[1][k], PLAUSIBLE)
        chosen = replace(chosen, forecasts=replace(chosen.forecasts, optimism=optimism))
        if not chosen.flaws:
            return k, chosen
        first = first or (k, chosen)
    return first or (0, own)


def _with_alternatives(chosen: Assessed, others: Sequence[CandidateFit]) -> Assessed:
    """Where no law is true, none has a posterior probability. These share a little less than half."""
    weight = 1 / (2 * len(others) + 1)
    laws = tuple(AlternativeLaw(other.structure.law, other.covariance_root, weight) for other in others)
    model = replace(chosen.model, alternatives=laws or chosen.model.alternatives)
    return replace(chosen, model=model, forecasts=replace(chosen.forecasts, flexible=True))


def _numbers(entry: CandidateFit) -> int:
    """A kernel has many."""
    return len(entry.structure.law.theta)


def _result_of(result: Result, fit: Fit) -> Result:
    *_, last = completed(result.with_fit(fit, alternatives=(), searched=fit, out_of_rounds=False))
    return last
