"""The linearised objective as a regression on the values of one unknown function, whatever their form."""

import numpy as np

from kpde.fitting.collocation.objective import Whitening
from kpde.fitting.collocation.weighing import Weighed
from kpde.learners.shortlist import Contest, contest
from kpde.numerics.linalg import spaced
from kpde.numerics.noise import Noise

_MOST_ROWS = 2400
"""Enough for a shortlist. The choice among it is made on all of the readings."""


def formula_rows(weighed: Weighed, floor: float, unknown: str) -> Contest:
    pairs = weighed.linear.pairs
    pieces = [_piece(pair, unknown, _MOST_ROWS // len(pairs)) for pair in pairs]
    arguments, matrices, columns, misses = zip(*pieces)
    ends = np.cumsum([matrix.shape[1] for matrix in matrices])[:-1]

    def project(values: np.ndarray) -> np.ndarray:
        return np.vstack([matrix @ own for matrix, own in zip(matrices, np.split(values, ends))])

    law, miss = pairs[0].response.state.system.law, np.concatenate(misses)
    share = len(miss) / sum(len(pair.sigma) for pair in pairs)
    count = share * weighed.count * Noise(1.0, 0.0, weighed.correlation).worth(weighed.count)
    return contest(
        law, unknown, np.hstack(arguments), project, np.vstack(columns), miss, count, share * floor
    )


def _piece(pair: Whitening, unknown: str, most: int) -> tuple[np.ndarray, ...]:
    """The function's arguments, the rows' slopes in its values, the rows' slopes in θ, and their miss."""
    response, state, keep = pair.response, pair.response.state, spaced(len(pair.sigma), most)
    readings = np.vstack([state.readings(name, s.points) for name, s in response.case.observed.items()])
    slopes, law = response.tangent.sensitivities(pair(readings)[keep]), state.system.law
    calls = [
        (np.array(call.arguments), slopes[:, rows.span] * call.multiplier)
        for rows, residual in zip(state.system.collocation.rows, state.state[1])
        for call in residual.calls
        if call.name == unknown
    ]
    arguments, matrix = (np.hstack(part) for part in zip(*calls))
    return arguments, matrix, slopes @ state.law_change(law), pair(response.miss)[keep]
