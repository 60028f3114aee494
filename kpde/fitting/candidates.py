"""The law that is chosen and the best of each other size, each with its free runs on held-out data."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

from kpde.fitting.assessment import Assessed, assessed, is_approximation, is_flexible
from kpde.fitting.entries import CandidateFit, entry_for, other_sizes
from kpde.fitting.forecast_choice import chosen_by_forecasts
from kpde.fitting.identification import finds_no_law
from kpde.fitting.result import Result
from kpde.learners import Auto
from kpde.model.fitted import CandidateLaw
from kpde.numerics.choice import PLAUSIBLE
from kpde.parallel import parallel_map


def validated(result: Result) -> Iterator[Assessed]:
    """With its held-out error. Then the law that is chosen, with the others as its candidates.

    Where a small, sound law leaves white residuals, the evidence is the sharper judge, and its choice stands.
    """
    start, doubted = time.perf_counter(), is_approximation(result) or is_flexible(result)
    yield (own := assessed(result, thorough=doubted))
    seconds = time.perf_counter() - start
    searched = result.by_size and result.searched and not finds_no_law(result.searched)
    searched = searched and isinstance(result.training.learner, Auto)
    rankable = searched and own.validation and own.validation.can_choose and not own.looks_chaotic
    rankable = rankable and (doubted or not result.is_filtered)
    by_forecasts = rankable and (doubted or own.flaws)
    others = [] if by_forecasts else _other_sizes(own, seconds)
    if by_forecasts or (rankable and _is_outdone(own, others)):
        own = own if doubted else assessed(result, thorough=True)
        own, others = chosen_by_forecasts(own, seconds)
    others.sort(key=lambda entry: (entry.structure.size, entry.held_out.error or 0))
    candidates = tuple(CandidateLaw(e.structure.law, e.covariance_root, e.held_out.error) for e in others)
    yield replace(own, model=replace(own.model, candidates=candidates))


def _other_sizes(own: Assessed, seconds: float) -> list[CandidateFit]:
    found = parallel_map(lambda s: entry_for(own, s, to_choose=False), other_sizes(own.result), seconds)
    return list(filter(None, found))


def _is_outdone(own: Assessed, others: Sequence[CandidateFit]) -> bool:
    """Whether a smaller law forecasts far better, which it could not if this one were exact."""
    size, error = own.result.best.structure.size, own.held_out.error or 0.0
    smaller = (other.held_out for other in others if other.structure.size < size)
    return any(runs.error and not runs.failed and PLAUSIBLE * runs.error < error for runs in smaller)
