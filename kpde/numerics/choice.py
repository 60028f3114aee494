"""The one rule that chooses among models: the simplest whose held-out error is about as good as the best.

It is the one-standard-error rule (Breiman et al., 1984), on errors that come in segments.
"""

import logging
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

import numpy as np

Key = TypeVar("Key")

_LOG = logging.getLogger(__name__)
NO_SKILL = 0.8
"""Forecasts that miss by this share of the spread are hardly better than the mean."""
PLAUSIBLE = 2.0
"""Within this many times the best error a law is an alternative, and may replace one that has a flaw."""
READINGS_EACH = 15
"""For each number of a law. With fewer, a regression is likely to fit its noise (Harrell, 2015)."""
_NEGLIGIBLE = 0.1
"""Mean squares that differ by less than this share are as good to a user, however sure the difference is."""
_SEGMENTS = 8
_FARTHEST = 4.0
"""A forecast that is off by this many spreads is lost, and by how much more means nothing."""


def can_rank(least_square: float, forced: bool) -> bool:
    """Under chaos no law forecasts, and the right one is still wanted. A forced plant is seldom chaotic, and
    of its laws the least bad one is wanted."""
    return bool(least_square < NO_SKILL**2 or (forced and np.isfinite(least_square)))


def segment_means(errors: np.ndarray, runs: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The mean squares of errors, in units of their field's spread, over each run or equal
    stretches of each."""
    squares, order = np.clip(errors, -_FARTHEST, _FARTHEST) ** 2, np.argsort(times, kind="stable")
    by_run = [order[runs[order] == run] for run in np.unique(runs)]
    parts = (part for rows in by_run for part in np.array_split(rows, -(-_SEGMENTS // len(by_run))))
    return np.array([squares[part].mean() for part in parts if len(part)])


def is_about_as_good(squares: np.ndarray, best: np.ndarray) -> bool:
    """Whether these mean squares, one for each segment, are within a standard error of the best's.

    That error is the difference's, which cancels what both share, as noise. It is at most the best's own,
    or a law that fails on one segment would be excused by the scatter that this gives it.
    """
    scatter = min(np.std(squares - best, ddof=1), np.std(best, ddof=1)) if len(best) > 1 else 0.0
    margin = max(scatter / len(best) ** 0.5, _NEGLIGIBLE * np.mean(best))
    return bool(np.mean(squares - best) <= margin)


def plausible(squares: Mapping[Key, np.ndarray]) -> list[Key]:
    """The models whose error is within `PLAUSIBLE` times the least, the best first."""
    ranked = sorted(squares, key=lambda key: np.mean(squares[key]))
    return [key for key in ranked if np.mean(squares[key]) <= PLAUSIBLE**2 * np.mean(squares[ranked[0]])]


def by_preference(
    squares: Mapping[Key, np.ndarray], complexity: Callable[[Key], float], label: Callable[[Key], object]
) -> Iterator[Key]:
    """The model to take. A caller that finds a flaw in it asks for the next, which is chosen without it."""
    left = sorted(squares, key=lambda key: np.mean(squares[key]))
    while left:
        good = [key for key in left if is_about_as_good(squares[key], squares[left[0]])]
        choice = min(good, key=complexity)
        for key in left if _LOG.isEnabledFor(logging.DEBUG) else ():
            outcome = "is no simpler than one that is about as good" if key in good else "forecasts worse"
            _LOG.debug(
                "%s (complexity %.3g, held-out error %.3g of the spread) %s.",
                label(key),
                complexity(key),
                np.mean(squares[key]) ** 0.5,
                "is chosen" if key is choice else outcome,
            )
        yield choice
        _LOG.debug("%s has a flaw.", label(choice))
        left.remove(choice)
