"""Choosing the terms: propose on the linearised objective, confirm on the objective itself, and repeat."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kpde.fitting.estimate import Fit, converge, settle
from kpde.fitting.outliers import rescreened
from kpde.library.base import Library
from kpde.library.proposals import HOPELESS, Forecast, Proposals, probabilities, propose
from kpde.library.structure import Structure
from kpde.library.terms import Candidate

_ROUNDS = 12
"""Each changes the structure. A search that settles takes far fewer."""
_NEEDED = 3
"""So many promising structures are fitted in a round, whatever they cost."""
_PROMISING = 4.5
"""Within this of the present score a structure would have a weight of 1%."""
NO_PROPOSALS = Proposals([], [], admissible=True)


@dataclass(frozen=True, eq=False)
class Round:
    """The best fit so far, with what the last round showed.

    Attributes:
        others: The other structures that were fitted under the same weights, with their probabilities.
        settled: Whether no proposal was better.
    """

    best: Fit
    others: Sequence[tuple[Fit, float]] = ()
    proposals: Proposals = NO_PROPOSALS
    settled: bool = False


def search(
    best: Fit, libraries: Mapping[str, Library], shortlist: Sequence[Candidate], lowest: int
) -> Iterator[Round]:
    """Yields after each round. The penalty stays at the `lowest` level or above, whatever the evidence."""
    visited: set[frozenset] = set()
    for _ in range(_ROUNDS):
        if (noise := rescreened(best.noise, best.misfit.predicted)) is not best.noise:
            again = settle(converge(replace(best.estimate, noise=noise)), lowest)
            best, visited = best if again.failed else again, set()
        if not libraries:
            yield Round(best, settled=True)
            return
        standard = best.standard
        objective = best.objective.with_law(best.structure.law)
        regressors = objective.regressors(best.estimate.states, best.noise, best.misfit, standard.share)
        proposals = propose(regressors, libraries, best.structure, shortlist, standard.occam)
        bar = best.score(standard) if proposals.admissible else np.inf

        trials = []
        for structure in _affordable(proposals.changes, best.transcription.trials):
            trial = best.with_structure(structure)
            if trial.failed:
                # A linearised step may overshoot. With its new terms at zero, a law has the present solution.
                trial = best.with_structure(best.structure.extended(structure.terms))
            trials.append((trial.score(standard), trial))
            if trials[-1][0] < bar - HOPELESS:
                break
        trials.sort(key=lambda trial: trial[0])
        visited.add(best.structure.keys)
        if trials and trials[0][0] < bar - 0.1:
            keys, winner = trials[0][1].structure.keys, trials[0][1]
            # A group's prior may be tuned again and again. Any other return to a structure is a cycle.
            if keys not in visited or keys == best.structure.keys:
                later = settle(converge(winner.estimate), lowest)
                if later.score(standard) < bar:
                    others = [(bar, best), *trials[1:]]
                    best = later
                    yield Round(best, _weighted(trials[0][0], others), proposals)
                    continue
                trials = trials[1:]
        yield Round(best, _weighted(bar, trials), proposals, settled=True)
        return


def _affordable(changes: Sequence[Forecast], trials: int) -> Iterator[Structure]:
    for k, (excess, structure) in enumerate(changes):
        if k < trials or (k < _NEEDED and excess < _PROMISING):
            yield structure


def _weighted(score: float, others: Sequence[tuple[float, Fit]]) -> list[tuple[Fit, float]]:
    """The other fits that have any weight beside one with this score, the likeliest first."""
    others = sorted((other for other in others if np.isfinite(other[0])), key=lambda other: other[0])
    weights = probabilities([score, *(own for own, _ in others)])[1:] if np.isfinite(score) else []
    return [(fit, weight) for (_, fit), weight in zip(others, weights) if weight > 1e-4]
