"""The linearised objective as a regression on the values of one unknown function, whatever their form."""

import numpy as np

from kpde.fitting.collocation.objective import Whitening, outer
from kpde.fitting.collocation.weighing import Weighed
from kpde.learners.formulas import Rows
from kpde.learners.shortlist import beside, rows_beside
from kpde.numerics.linalg import spaced
from kpde.numerics.noise import Noise

_MOST_ROWS = 2400
"""Enough for a shortlist. The choice among it is made on all of the readings."""


def formula_rows(weighed: Weighed, floor: float, unknown: str) -> Rows:
    pairs = weighed.linear.pairs
    pieces = [_piece(pair, unknown, _MOST_ROWS // len(pairs)) for pair in pairs]
    arguments, matrices, others, targets = zip(*pieces)
    ends = np.cumsum([matrix.shape[1] for matrix in matrices])[:-1]

    def project(values: np.ndarray) -> np.ndarray:
        return np.vstack([matrix @ own for matrix, own in zip(matrices, np.split(values, ends))])

    target = np.concatenate(targets)
    share = len(target) / sum(len(pair.sigma) for pair in pairs)
    count = share * weighed.count * Noise(1.0, 0.0, weighed.correlation).worth(weighed.count)
    return rows_beside(
        np.vstack(others), unknown, np.hstack(arguments), project, target, count, share * floor
    )


def _piece(pair: Whitening, unknown: str, most: int) -> tuple[np.ndarray, ...]:
    """The function's arguments, the rows' slopes in its values, the other columns, and the target."""
    response, state, keep = pair.response, pair.response.state, spaced(len(pair.sigma), most)
    readings = np.vstack([state.readings(name, s.points) for name, s in response.case.observed.items()])
    slopes, law = response.tangent.sensitivities(pair(readings)[keep]), state.system.law
    calls = [
        (np.array(call.arguments), slopes[:, rows.span] * call.multiplier)
        for rows, residual in zip(state.system.collocation.rows, state.state[1])
        for call in residual.calls
        if call.name == unknown
    ]
    own = slopes @ state.law_change(law)
    arguments, matrix = (np.hstack(part) for part in zip(*calls))
    return arguments, matrix, own[:, beside(law, unknown)], pair(response.miss)[keep] + own @ outer(law)
