"""The search for PySINDy's threshold, library and windows, on the training data's weak rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kpde.baselines.sindy.library import FAMILIES, Candidate, Window

Law = dict[Candidate, float]

RIDGES = (1e-10, 1e-3)  # For clean data, and for columns that only noise tells apart.
# A term must cut the residual by this factor: overlapping windows share their noise, so false terms lower it
# too. Of the factors from 1.05 to 3, this was the best compromise of fields and ODEs on seeds 100 and 101.
GAIN = 1.25
EXACT = 1e-6  # Residuals below this are the quadrature's error, and a term that lowers them is false.


@dataclass(frozen=True)
class Trial:
    """What one setting finds for one equation. `residual` is relative to the rate's integrals."""

    law: Law
    window: Window
    threshold: float
    residual: float

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better. Of exact laws with as many terms, that with the least residual comes first."""
        return max(self.residual, EXACT) * GAIN ** len(self.law), self.residual


def trials(
    candidates: Sequence[Candidate],
    rows: Mapping[Window, np.ndarray],
    thresholds: Sequence[float],
) -> list[Trial]:
    """The distinct laws that `STLSQ` finds with each shape of window.

    `rows` has a matrix for each shape: the candidates' integrals, with the rate's as a last column.
    A law is judged on all shapes, by the geometric mean of its residuals, each capped at that of no law.
    On its own windows, a false term can absorb the quadrature's error, and wide ones hide a true term.
    """
    found = {}
    for window, matrix in rows.items():
        for threshold, weights in _sparse_fits(candidates, matrix, thresholds):
            law = {term: float(weight) for term, weight in zip(candidates, weights) if weight}
            misses = [min(_miss(other, weights), 1.0) for other in rows.values()]
            residual = np.prod(misses) ** (1 / len(misses))
            found[window, frozenset(law)] = Trial(law, window, threshold, residual)
    return list(found.values())


def _miss(matrix: np.ndarray, weights: np.ndarray) -> float:
    return float(np.linalg.norm(matrix @ np.append(weights, -1)) / (np.linalg.norm(matrix[:, -1]) or 1))


def _sparse_fits(
    candidates: Sequence[Candidate], matrix: np.ndarray, thresholds: Sequence[float]
) -> Iterator[tuple[float, np.ndarray]]:
    """Coefficients for each library, ridge and threshold: a term's least size, as a share of the rate's."""
    from pysindy import STLSQ

    norms = np.linalg.norm(matrix, axis=0)
    unit = matrix / np.where(norms > 0, norms, 1)
    for library in _libraries(candidates, norms > 0):
        # Least squares is the same on the triangular factor, which has far fewer rows.
        reduced = np.asarray(np.linalg.qr(unit[:, [*library, -1]], mode="r"))
        for ridge in RIDGES:
            for threshold in thresholds:
                weights = np.zeros(len(candidates))
                [shares] = STLSQ(threshold, ridge).fit(reduced[:, :-1], reduced[:, -1]).coef_
                weights[library] = shares * norms[-1] / norms[library]
                yield threshold, weights


def _libraries(candidates: Sequence[Candidate], usable: np.ndarray) -> Iterator[list[int]]:
    """Polynomials of each degree, with and without their products with derivatives, and with each family."""
    top, seen = max(term.degree for term in candidates), []
    options = [(degree, mixed, ()) for degree in range(1, top + 1) for mixed in (False, True)]
    for degree, mixed, forms in [*options, *((1, False, tuple(family)) for family in FAMILIES.values())]:
        library = [
            k
            for k, term in enumerate(candidates)
            if usable[k]
            and term.degree <= degree
            and term.form in (None, *forms)
            and (mixed or not (term.degree and term.derivative))
        ]
        if library not in seen:
            seen.append(library)
            yield library
