"""Keeping the values of hidden fields out of training."""

from dataclasses import replace

import numpy as np

from kpde.pairs.data import Pair, Pairs, Samples
from kpde.pairs.placing import ArrayPair, RowPair
from kpde.problem import Problem


def without_hidden(problem: Problem, pairs: Pairs) -> tuple[Pairs, tuple[str, ...]]:
    """The pairs with every hidden field all NaN, and a warning if any had values."""
    given = [n for n in problem.hidden if any(np.isfinite(pair.fields[n].values).any() for pair in pairs)]
    if not given:
        return pairs, ()

    def blanked(pair: Pair) -> Pair:
        blank = {n: Samples(s.points, s.values * np.nan) for n, s in pair.fields.items() if n in given}
        return replace(pair, fields={**pair.fields, **blank})

    warning = (
        f"{pairs.source} has values of {', '.join(given)}, which the problem lists under 'hidden', so "
        "training ignored them. To use them, take the name off that list."
    )
    return replace(pairs, items=tuple(map(blanked, pairs))), (warning,)


def with_hidden(problem: Problem, pairs: Pairs) -> Pairs:
    """Pairs that were read for the measured fields alone, with the hidden ones at the first field's
    points."""
    if not problem.hidden:
        return pairs
    items, first = [], problem.measured[0]
    for pair in pairs:
        points = pair.fields[first].points
        unseen = dict.fromkeys(problem.hidden, Samples(points, np.full(points.size, np.nan)))
        pair = replace(pair, fields={**unseen, **pair.fields})
        if isinstance(pair, ArrayPair | RowPair):
            places = dict.fromkeys(problem.hidden, pair.placements[first])
            pair = replace(pair, placements={**places, **pair.placements})
        items.append(pair)
    return replace(pairs, items=tuple(items))
