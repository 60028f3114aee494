"""How far a learned equation is from the true one: in its terms, its coefficients and its values."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
import sympy

from kpde.problem.expression import evaluate, parse

Terms = Mapping[str, float]
"""A function as the coefficient of each term, which is written in the equation language."""

_PROBES = 2000


@cache
def _products(text: str) -> dict[str, float]:
    symbols = {name: sympy.Symbol(name) for name in parse(text).names()}
    products = sympy.expand(sympy.sympify(text, symbols)).as_coefficients_dict()
    return {str(term): float(factor) for term, factor in products.items()}


def expanded(terms: Terms) -> dict[str, float]:
    """The same function with its brackets multiplied out, so that equal terms have equal names."""
    total: dict[str, float] = {}
    for text, value in terms.items():
        for term, factor in _products(text).items():
            total[term] = total.get(term, 0.0) + value * factor
    return total


def compare_terms(found: Terms, truth: str) -> tuple[int, int, float]:
    """How many true terms are missing, how many are false, and the worst relative error of a true one's
    coefficient, which is 1 for a missing term."""
    own, true = expanded(found), expanded({truth: 1.0})
    worst = max(abs(own.get(term, 0.0) / value - 1) for term, value in true.items())
    return len(true.keys() - own.keys()), len(own.keys() - true.keys()), worst


def probes(states: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Points throughout the box that the states span. A record fills little of it, so a wrong term shows."""
    source = np.random.default_rng(0)
    return {name: source.uniform(values.min(), values.max(), _PROBES) for name, values in states.items()}


def values_of(terms: Terms, points: Mapping[str, np.ndarray]) -> np.ndarray:
    total = np.zeros(_PROBES)
    for text, value in terms.items():
        total += value * evaluate(parse(text), points)
    return total


def distance(found: np.ndarray, true: np.ndarray) -> float:
    """The relative L2 error. Infinite where the function that was found is not defined."""
    miss = float(np.linalg.norm(found - true) / np.linalg.norm(true))
    return miss if np.isfinite(miss) else np.inf


def wins_always(own: Sequence[float], alternative: Sequence[float]) -> bool:
    return all(a < b for a, b in zip(own, alternative, strict=True))
