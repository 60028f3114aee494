"""The search for order, dead times and nonlinear functions together.

Linear models of rising order come first. The best then takes one change of structure after another, since
a nonlinearity may hide what a higher order gains, and the other way round. All of this only proposes: the
models that it yields are compared on held-out data like any others.
"""

import logging
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial

import numpy as np

from kpde.discovery.statespace import moves
from kpde.discovery.statespace.dead_times import autoregressive_dead_times, first_order_dead_times
from kpde.discovery.statespace.fitting import Effort, StateSpaceFit
from kpde.discovery.statespace.sampled import Sampled
from kpde.discovery.statespace.subspace import subspaces
from kpde.discovery.statespace.system import StateSpace

_LOG = logging.getLogger(__name__)
HIGHEST_ORDER = 20
_MOST_NUMBERS = 90
"""A problem takes 100 constants, and each output's drift needs one."""
_PATIENCE = 3
"""Orders are tried until so many in a row have brought nothing. A resonance needs two."""
_EFFORT = 3e9
"""After so many operations on changes of structure, no further change is begun."""


def linear_models(data: Sampled) -> Iterator[StateSpaceFit]:
    """The best of each order, from the subspace method and from the order below."""
    outputs, undelayed = len(data.output_levels), (0,) * len(data.input_levels)
    static = StateSpace.static(undelayed, outputs, direct=False)
    best = last = StateSpaceFit(static, np.zeros((len(data.runs), 0)), data, Effort())
    found = cache(partial(subspaces, data))
    lags, shortest = first_order_dead_times(data), autoregressive_dead_times(data)
    for order in range(1, HIGHEST_ORDER + 1):
        starts = [
            moves.from_modes(last, StateSpace.static(delays, outputs, direct), subspace.modes(order))
            for delays in dict.fromkeys([undelayed, lags, shortest])
            for subspace in found(delays)
            if order <= subspace.highest
            for direct in dict.fromkeys([False, bool(undelayed)])
        ]
        starts += moves.with_mode_added(last, paired=False) if order > 1 else ()
        if not (fit := _race(starts, last)):
            return
        # At these orders a dead time also stands for the modes that are missing.
        if order <= 2 * outputs and (other := _race(moves.with_other_lags(fit), fit)):
            fit = other if other.gain_over(fit) > 0 else fit
        yield (last := fit)
        lags = fit.system.lags if any(fit.system.lags) else lags
        best = fit if order == 1 or fit.gain_over(best) > 0 else best
        if order >= best.system.order + _PATIENCE:
            return


def improvements(fit: StateSpaceFit) -> Iterator[StateSpaceFit]:
    """Ever better models. The kind of change that gained most when it was last tried goes first, as in
    Minoux's (1978) lazy greedy algorithm. It ends when no kind improves on the present model."""
    changes: list[Callable[[StateSpaceFit], Iterable[StateSpaceFit]]] = [
        _with_a_function,
        moves.with_term_added,
        moves.with_functions_released,
        partial(moves.with_mode_added, paired=False),
        partial(moves.with_mode_added, paired=True),
        moves.with_mode_dropped,
        moves.with_direct_toggled,
        moves.with_other_lags,
        moves.with_plainer_shapes,
    ]
    gains, untried = np.full(len(changes), np.inf), set(range(len(changes)))
    limit = fit.effort.spent + _EFFORT
    while untried and fit.effort.spent < limit:
        kind = max(sorted(untried), key=lambda kind: gains[kind])
        untried.remove(kind)
        if not (found := _race(changes[kind](fit), fit)):
            continue
        gains[kind] = -np.inf if found.runs_away else found.gain_over(fit)
        _LOG.debug("From %s to %s, the AIC falls by %.3g.", fit.system, found.system, 2 * gains[kind])
        if gains[kind] > 1:  # Less may be no more than a few further steps of the minimiser.
            yield (fit := found)
            untried = set(range(len(changes)))
        elif not fit.system.functions:
            return  # The linear models have been through all other changes.


def _with_a_function(fit: StateSpaceFit) -> list[StateSpaceFit]:
    """Each place has a race of its own, since a function in feedback takes longer to show its worth."""
    winners = (_race(moves.with_function_added(fit, place), fit) for place in moves.Wiring)
    return [winner for winner in winners if winner and not winner.runs_away]


def _race(starts: Iterable[StateSpaceFit], parent: StateSpaceFit) -> StateSpaceFit | None:
    """Successive halving (Jamieson and Talwalkar, 2016): the best third goes on, for twice as many steps."""
    fits = [fit for fit in starts if fit.system.size <= _MOST_NUMBERS and fit.system.order <= HIGHEST_ORDER]
    weighting, steps = parent.weighting, 2
    while len(fits) > 1:
        fits = sorted((fit.improved(steps, weighting) for fit in fits), key=lambda fit: fit.aic(weighting))
        fits, steps = fits[: -(-len(fits) // 3)], 2 * steps
    return fits[0].improved(10, weighting).improved(20) if fits else None
