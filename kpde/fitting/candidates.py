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
    So it does where the misfit may be a simulation's own, which a larger law would learn to forecast.
    """
    start, doubted = time.perf_counter(), is_approximation(result) or is_flexible(result)
    chosen = assessed(result, thorough=doubted)
    yield chosen
    seconds = time.perf_counter() - start

    rankable = _can_be_ranked(chosen) and (doubted or not result.is_filtered)
    numerical = bool(result.fit and result.fit.is_numerical)
    by_forecasts = rankable and ((doubted and not numerical) or bool(chosen.flaws))
    others = [] if by_forecasts else _other_sizes(chosen, seconds)
    if by_forecasts or (rankable and _is_outdone(chosen, others)):
        first = chosen if doubted else assessed(result, thorough=True)
        chosen, others = chosen_by_forecasts(first, seconds)
    others.sort(key=lambda entry: (entry.structure.size, entry.held_out.error or 0))
    candidates = tuple(CandidateLaw(e.structure.law, e.covariance_root, e.held_out.error) for e in others)
    yield replace(chosen, model=replace(chosen.model, candidates=candidates))


def _can_be_ranked(first: Assessed) -> bool:
    """Whether a search has left laws of other sizes, and free runs can tell them apart."""
    result = first.result
    if not (isinstance(result.training.learner, Auto) and result.by_size and result.searched):
        return False
    if finds_no_law(result.searched) or first.looks_chaotic:
        return False
    return first.validation is not None and first.validation.can_choose


def _other_sizes(first: Assessed, seconds: float) -> list[CandidateFit]:
    structures = other_sizes(first.result)
    found = parallel_map(lambda structure: entry_for(first, structure, to_choose=False), structures, seconds)
    return [entry for entry in found if entry]


def _is_outdone(first: Assessed, others: Sequence[CandidateFit]) -> bool:
    """Whether a smaller law forecasts far better, which it could not if the first were exact."""
    size, error = first.result.best.structure.size, first.held_out.error or 0.0
    smaller = (other.held_out for other in others if other.structure.size < size)
    return any(runs.error and not runs.failed and PLAUSIBLE * runs.error < error for runs in smaller)
