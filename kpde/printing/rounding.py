"""Which terms of a learned function to show, about which point, and to how many digits.

Terms may cancel, so a term's own standard error is no guide by itself: what is left out or rounded away
must also leave the whole function, on its training arguments, within that function's own uncertainty.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kpde.law.combinations import given, std_alone
from kpde.model.fitted import Fitted
from kpde.numerics.linalg import rms
from kpde.printing.anatomy import Anatomy, by_degree
from kpde.printing.monomials import Monomial, Polynomial, as_tree, centred, expanded
from kpde.problem.expression import Dual, differentiate

SUPPORTED = 2.0
"""A term is shown if it is this many standard errors from zero."""
_FINEST = 5e-4
"""A relative change that nobody wants printed: the fourth digit."""
_COARSEST = 1e-2
"""Rounding changes no function or constant by more than this share, however uncertain it is."""


@dataclass(frozen=True)
class Quote:
    """A number, its standard error or NaN, and the shortest decimal that may stand for it."""

    value: float
    std: float
    short: float


def std_of(fitted: Fitted, estimate: Dual) -> float:
    """The standard error of a function of θ, to first order."""
    slopes = np.array(list(estimate[1].values()), dtype=float)
    return float(np.linalg.norm(slopes @ fitted.covariance_root[[int(j) for j in estimate[1]]]))


def shortest(value: float, tolerance: float) -> float:
    """The decimal with the fewest digits within `tolerance` of `value`."""
    decimals = (float(f"{value:.{digits}g}") for digits in range(1, 16))
    return next((short for short in decimals if abs(short - value) <= tolerance), value)


def named_constants(fitted: Fitted) -> dict[str, Quote]:
    """Each is rounded within half of what the data leaves open when all other parameters are held."""
    law, found = fitted.law, {}
    for name in fitted.problem.constants:
        j = law.constants[name]
        value, alone = float(law.theta[j]), std_alone(fitted.covariance_root, j)
        std = float(np.linalg.norm(fitted.covariance_root[j]))
        least = _FINEST**2 * abs(value) * (std < abs(value))
        short = shortest(value, np.clip(alone / 2, least, _COARSEST * abs(value)))
        found[name] = Quote(value, fitted.stated_std(std) if std else 0.0, short)
    return found


class Expansion:
    """The part of a learned function that has a formula, with its numbers."""

    def __init__(self, anatomy: Anatomy) -> None:
        self.anatomy, self._fitted = anatomy, anatomy.fitted
        self._names: dict[str, Dual] = {f"_{a}": (s, {}) for a, s in enumerate(anatomy.sample)}
        self._names |= {name: (value, {name: 1.0}) for name, (value, _) in anatomy.inner.items()}
        self._sampled: dict[Monomial, Dual] = {}

    @cached_property
    def about_zero(self) -> Polynomial:
        """Every term that was chosen, and those of their expansion that do not cancel."""
        whole = expanded(self.anatomy.formula, centred(self.anatomy.formula))
        shown = self._supported(whole)
        return {t: c for t, c in whole.items() if t in shown or c == self.anatomy.formula.get(t)}

    @cached_property
    def _centred(self) -> Polynomial:
        """The whole formula, about zero wherever that is no longer."""
        whole = self.anatomy.formula
        arguments = centred(whole)
        for which in [arguments, *([a] for a in arguments)] if arguments else ():
            trial = expanded(whole, which)
            if len(self._supported(trial)) <= len(self._supported(whole)):
                whole = trial
        return whole

    @cached_property
    def supported(self) -> Polynomial:
        """The terms that tell this formula from another."""
        return self._supported(self._centred)

    @cached_property
    def briefest(self) -> tuple[Polynomial, int]:
        """The terms to print, and how many are left out.

        One that was chosen for itself is printed however slight, since it may matter beyond the data.
        """
        whole = self._centred
        shown = {t: c for t, c in whole.items() if t in self.supported or self._was_chosen(t, c)}
        return shown, sum(t not in shown and c == self.anatomy.formula.get(t) for t, c in whole.items())

    def estimates(self, polynomial: Polynomial) -> dict[Monomial, Quote]:
        """The coefficients, in the order of printing."""
        ordered = sorted(polynomial, key=by_degree)
        return {term: self._estimate(polynomial[term], self._values(term)[0]) for term in ordered}

    @cached_property
    def inner(self) -> Mapping[str, Quote]:
        formula = self.anatomy.formula
        return {
            name: self._estimate(
                constant, sum(c[0] * self._values(t)[1].get(name, 0.0) for t, c in formula.items())
            )
            for name, constant in self.anatomy.inner.items()
        }

    def _values(self, term: Monomial) -> Dual:
        """At the training arguments, with the slopes in the inner constants."""
        if term not in self._sampled:
            with np.errstate(all="ignore"):
                self._sampled[term] = differentiate(as_tree(term), self._names)
        return self._sampled[term]

    @cached_property
    def _allowance(self) -> float:
        """The change in the function's values that does not matter."""
        law, name, sample = self._fitted.law, self.anatomy.name, list(self.anatomy.sample)
        whole, lines = self._fitted.covariance_root, self._fitted.problem.relations
        holes = ({*line.names, *(call.name for call in line.calls)} for line in lines)
        beside = set().union(*(names for names in holes if name in names)) - {name}
        others = np.repeat([part.unknown in beside for part in law.parts], [p.block.size for p in law.parts])
        with np.errstate(all="ignore"):
            size, features = _size(law.evaluate(name, sample)[0]), law.features(name, sample)
            # A constant or function on the same line may cancel this one, and is printed as if known.
            doubt, alone = (
                _size(np.linalg.norm(features @ root, axis=1))
                for root in (whole, given(whole, whole[others]) if others.any() else whole)
            )
        return float(np.clip(alone, _FINEST * size * (alone / doubt if doubt else 1), _COARSEST * size))

    def _estimate(self, estimate: Dual, effect: object) -> Quote:
        """`effect` is the function's slope in this number."""
        value, std = float(estimate[0]), std_of(self._fitted, estimate)
        tolerance = min(max(std / 2, _FINEST * abs(value)), self._allowance / (_size(effect) or 1e-300))
        return Quote(value, self._fitted.stated_std(std), shortest(value, tolerance))

    def _supported(self, polynomial: Polynomial) -> Polynomial:
        """Without as many of the unsupported terms as can go together, the slightest first."""
        effects = {
            term: coefficient[0] * self._values(term)[0]
            for term, coefficient in polynomial.items()
            if abs(float(coefficient[0]))
            <= max(SUPPORTED * std_of(self._fitted, coefficient), self._lost(coefficient))
        }
        doubtful = sorted(effects, key=lambda term: _size(effects[term]))
        total, dropped = np.zeros(1), 0
        for k, term in enumerate(doubtful, 1):
            total = total + effects[term]
            # A term that is SUPPORTED errors from zero is worth that many allowances, and somewhat more
            # where it resembles another.
            dropped = k if _size(total) <= SUPPORTED**2 * self._allowance else dropped
        gone = set(doubtful[:dropped])
        return {term: coefficient for term, coefficient in polynomial.items() if term not in gone}

    def _was_chosen(self, term: Monomial, coefficient: Dual) -> bool:
        """One by one, and not with all the features of a ridge regression, which share a Gaussian prior."""
        if not coefficient[0] or coefficient != self.anatomy.formula.get(term):
            return False
        return bool(np.isinf(self._fitted.law.prior[[int(j) for j in coefficient[1]]]).all())

    def _lost(self, coefficient: Dual) -> float:
        """What rounding errors leave of parameters that cancel."""
        theta = self._fitted.law.theta
        return 1e-13 * float(sum(abs(slope * theta[int(j)]) for j, slope in coefficient[1].items()))


def _size(values: object) -> float:
    array = np.atleast_1d(np.asarray(values, dtype=float))
    return rms(np.where(np.isfinite(array), array, 0.0))
