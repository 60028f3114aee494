"""Where the fit begins: starting values for the named constants, first laws, and the best fit from them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from math import comb

import numpy as np

from kpde.fitting.constants.draws import draws
from kpde.fitting.estimate import Estimate, Fit, converge, settle, tighten
from kpde.fitting.lags import with_feedback_near, with_held
from kpde.fitting.matching import matched
from kpde.fitting.noise import NoiseModel
from kpde.fitting.population import with_effects
from kpde.fitting.transcriptions.base import MOST_TRIALS, SmoothedData, Transcription
from kpde.library.polynomials import polynomial
from kpde.library.proposals import PROMISING, probabilities
from kpde.library.structure import Structure
from kpde.model.fitted import AlternativeLaw
from kpde.parallel import parallel_map
from kpde.problem import Problem

_DRAWS = 120
"""Of the constants that have no guess. Those that match the smoothed data best are fitted."""
_STARTS = 12
_SAME = 0.5
"""Two starts whose scores differ by less have found the same minimum, which is then believed."""
_FOLLOWS = 0.2
"""Solutions that are within this share of the readings' spread are a sound point to search from."""
_APART = 2.0
"""Times the sum of their standard errors, by which two optima differ in some constant."""
_MOST_TERMS = 40
"""In a full polynomial."""


def _flexible_degree(problem: Problem, noise: NoiseModel, degree: int) -> int:
    """Of the fullest polynomial, up to a cubic, that the readings can bear. It is zero if there is none."""
    most, sizes = (
        min(np.count_nonzero(noise.usable) / 2, _MOST_TERMS),
        list(map(len, problem.unknowns.values())),
    )
    return sum(0 < sum(comb(size + d, d) for size in sizes) <= most for d in range(1, min(degree, 3) + 1))


def plainest(problem: Problem, data: SmoothedData, noise: NoiseModel) -> Structure:
    """A linear law for every function, and the constants that a local match from their guesses gives."""
    first = next(draws(problem, noise))
    return first if data.lacks_states(problem) else matched(data, first, rough=True)[1]


def with_flexible_terms(plain: Structure, noise: NoiseModel) -> Structure:
    """What an ODE's constants are searched beside: a polynomial at zero for every function."""
    degree = max(_flexible_degree(plain.problem, noise, 3), 1)
    return polynomial(Structure(plain.problem, constants=plain.constants), degree)


def start_from(optimum: Structure, data: SmoothedData) -> Structure:
    """The constants that the search found, beside the linear law that then suits the smoothed data best."""
    problem = optimum.problem
    values = {name: float(optimum.law.theta[k]) for name, k in optimum.law.constants.items()}
    if not data.lacks_states(problem):
        lags = {name: values[name] for name in problem.lag_constants}
        held = with_held(problem, values if problem.unknowns else lags)
        optimum = matched(data, polynomial(Structure(held, constants=optimum.constants), 1), rough=True)[1]
    return replace(optimum, problem=with_feedback_near(problem, values))


def linear_starts(plain: Structure, data: SmoothedData, noise: NoiseModel) -> list[Structure]:
    """Starting values for the constants, the likeliest first, each beside a linear law for every function.

    They come from the smoothed data, where a solve is too dear to search by.
    """
    problem = plain.problem
    drawn = draws(problem, noise)
    guessed = all(known.guess is not None for known in problem.constants.values())
    if data.lacks_states(problem):  # It says little without them, so every other draw stays as it is.
        starts = [next(drawn) for _ in range(3 if guessed else _STARTS)]
        return [
            matched(data, s, 3, rough=True)[1] if k % 2 and not guessed else s for k, s in enumerate(starts)
        ]
    if guessed:
        return [plain]

    def match(draw: Structure) -> tuple[float, Structure]:
        return matched(data, draw, 4, rough=True)

    next(drawn)
    matches = [match(plain), *map(match, islice(drawn, 3))]
    if np.ptp([cost for cost, _ in matches]) < 1e-3:
        return [plain]  # The residuals are linear in the constants.
    matches += parallel_map(match, list(islice(drawn, _DRAWS // 2)))
    for k, draw in enumerate(islice(drawn, _DRAWS // 2)):
        # A draw seldom has all constants right, so the later ones redraw one constant of the best.
        best, j = min(matches, key=lambda match: match[0])[1], k % len(draw.constants)
        matches.append(
            match(replace(best, constants=(*best.constants[:j], draw.constants[j], *best.constants[j + 1 :])))
        )
    matches.sort(key=lambda match: match[0])
    return [matched(data, matches[0][1], rough=True)[1], *(start for _, start in matches[1:_STARTS])]


def multistart(
    transcription: Transcription,
    data: SmoothedData,
    starts: Sequence[Structure],
    noise: NoiseModel,
    degree: int,
) -> Iterator[list[Fit]]:
    """Fit from one start after another, and yield the fits so far each time, the best first.

    It ends when two agree, when what can be afforded is spent, or when there are no constants to search and
    the solutions follow the data. A polynomial of up to this `degree` is the last start.
    """
    problem, fits = starts[0].problem, list[Fit]()
    hidden = data.lacks_states(problem)
    affordable = _STARTS if hidden else max(transcription.trials * _STARTS // MOST_TRIALS, 2)
    for fit in _fits(transcription, starts, noise, degree, hidden):
        if fit.failed:
            continue
        fits.append(fit)
        # A poor start takes the data for less than it is worth, and by that standard any small law would do.
        standard = min(fits, key=lambda rival: rival.score(rival.standard) / rival.standard.share).standard
        scores = [rival.score(standard) for rival in fits]
        # Of fits that are as good, the earlier stays in front: it is the one next to the user's guess.
        ranked = [fits[k] for k in np.argsort(scores + _SAME / 5 * (np.arange(len(fits)) > 0), kind="stable")]
        yield ranked
        best = ranked[0]
        # Where a fit is dear the readings are many, and their residuals show which part is noise.
        misfits = best.misfits if transcription.trials else best.smooth_misfits
        follows = (
            best.transcription.level >= min(best.transcription.top, 2) and max(misfits.values()) < _FOLLOWS
        )
        agree = len(scores) > 1 and sorted(scores)[1] < min(scores) + _SAME
        open_ended = problem.constants and (transcription.trials or hidden)
        if (agree if open_ended else follows) or len(scores) >= affordable:
            return


def from_guesses(problem: Problem, transcription: Transcription, noise: NoiseModel) -> Fit | None:
    """The local fit by plain shooting, where all that is unknown has a guess.

    A loose penalty can lose one.
    """
    guessed = all(known.guess is not None for known in problem.constants.values())
    if problem.unknowns or not guessed or transcription.is_global:
        return None
    return from_law(
        with_effects(next(draws(problem, noise)), len(noise.observations.pairs)), transcription, noise
    )


def from_law(structure: Structure, transcription: Transcription, noise: NoiseModel) -> Fit | None:
    """The states first become this law's solutions, and only then does the law move."""
    if not (initial := transcription.initial(structure.law, noise)):
        return None
    estimate = Estimate(*initial, structure, noise)
    if transcription.levels:
        if (solved := tighten(converge(replace(estimate, known=structure.law)))).failed:
            return None
        estimate = replace(solved.estimate, known=None)
    return None if (fit := converge(estimate)).failed else fit


def other_optima(fits: Sequence[Fit]) -> list[AlternativeLaw]:
    """The fits that are about as likely as the first, with constants that its standard errors rule out.

    One that differs only in signs, as a cosine's frequency may, is the same law.
    """
    kept, scores = list(fits[:1]), [fits[0].score(fits[0].standard)]
    comparable = (fit for fit in fits[1:] if fit.transcription.exact and fit.count == fits[0].count)
    for fit in comparable if fits[0].transcription.exact else ():
        places, apart = list(fit.structure.law.constants.values()), True
        for other in kept:
            gaps = abs(abs(fit.structure.law.theta) - abs(other.structure.law.theta))
            errors = np.sum(
                [np.linalg.norm(either.covariance_root, axis=1) for either in (fit, other)], axis=0
            )
            apart &= bool(np.any(gaps[places] > _APART * errors[places]))
        if apart and (score := fit.score(fits[0].standard)) < scores[0] + PROMISING:
            kept, scores = [*kept, fit], [*scores, score]
    weights = probabilities(scores)[1:]
    return [AlternativeLaw(fit.structure.law, fit.covariance_root, w) for fit, w in zip(kept[1:], weights)]


def _fits(
    transcription: Transcription, starts: Sequence[Structure], noise: NoiseModel, degree: int, hidden: bool
) -> Iterable[Fit]:
    problem = starts[0].problem
    for draw, structure in enumerate(starts):
        if initial := transcription.initial(structure.law, noise, draw):
            estimate = Estimate(*initial, structure, noise)
            if hidden and not transcription.is_global:  # They first take the paths that this law gives them.
                estimate = replace(replace(estimate, known=structure.law).minimised().estimate, known=None)
            yield settle(converge(estimate, steps=60 if problem.constants else 25))

    # Readings that are too far apart to smooth suggest no law. A flexible one can still be fitted to them as
    # they are, if the penalty starts very loose (Jalalian et al., 2025). The search then prunes it.
    if transcription.trials == MOST_TRIALS and (top := _flexible_degree(problem, noise, degree)):
        structure = polynomial(replace(starts[0], terms=(), coefficients=(), groups=()), top)
        if found := transcription.interpolating(structure.law, noise):
            estimate = Estimate(found[0], found[1], structure, found[2])
            for level in range(estimate.transcription.level, transcription.level + 1):
                fit = replace(estimate, transcription=estimate.transcription.at_level(level)).minimised(40)
                if fit.failed or max(fit.misfits.values()) > _FOLLOWS:
                    return
                if not (adapted := fit.transcription.adapted(fit.objective, fit.minimum, fit.noise)):
                    return
                estimate = replace(fit.estimate, transcription=adapted[0], states=adapted[1])
            yield settle(converge(estimate))
