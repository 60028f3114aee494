"""Terms that the law lacks, and that its training data could not have shown.

A simple monomial g that was not chosen may still be there, at a size that the data would just have missed.
The chosen terms take up what they can of it, so only the rest, r = g − Φb, would have shown. If the data
fixes each feature of the law to within s at some arguments, the coefficient of g has the deviation

    σ = 1 / √(mean (r / s)² + mean g² / mean P²)

over the training arguments. The second part bounds a term that the data does not see by the size of the
function P. Clean, varied data makes σ tiny, and so its formula extrapolates with a narrow band.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from kpde.law import Factor, Law, Part, Product
from kpde.numerics.linalg import rms, spaced

_DEGREE = 3
"""With squares and cubes, both an even and an odd bend of the law are allowed for."""
_CHANCE = 0.125
"""That of a missing constant. Over all the degrees, about one law in four lacks a term of that size."""
_MOST = 400
"""Monomials for one function, and points at which they are compared. More would only cost time."""
_DIRECTIONS = 12
"""The changes in the law that a solve carries. The few largest hold nearly all of the variance."""
_VISIBLE = 1e-3
"""A doubt below this share of the function is not worth another solve."""


@dataclass(frozen=True, eq=False)
class _Function:
    """One function's missing `terms`. Column j of `changes` is √(chance) σ r for term j, as a change in θ.

    The rows of `changes` are the parameters of the law, then the terms. `usual` is the mean square of all
    the changes over the training arguments, relative to that of the law's own doubt, and at least 1.
    """

    terms: Product
    changes: np.ndarray
    usual: float


@dataclass(frozen=True, eq=False)
class Unseen:
    """The law with the missing terms at zero, and `directions` in its θ that stand for them.

    `shares` has the solves that went where these terms matter more than they did in training, each with the
    share of their variance that is new. The rest is part of what the fit has measured.
    """

    law: Law
    directions: np.ndarray
    shares: dict[int, float]


def unseen_terms(
    law: Law,
    covariance_root: np.ndarray,
    training: Mapping[str, np.ndarray],
    reached: Sequence[Mapping[str, np.ndarray]],
) -> Unseen:
    """`covariance_root` is a root of θ's covariance, and `reached` has each solve's arguments of
    each function."""
    count, parts, blocks, shares = len(law.theta), [], [], dict[int, float]()
    for name, seen in training.items():
        if not (function := _missing(law, covariance_root, name, seen)):
            continue
        gram = np.zeros((function.terms.size,) * 2)
        for i, in_run in enumerate(reached):
            if name not in in_run:
                continue
            at = list(in_run[name][:, spaced(in_run[name].shape[1], _MOST // 2)])
            with np.errstate(all="ignore"):
                features, size = law.features(name, at), rms(law.evaluate(name, at)[0])
                moved = np.hstack([features, function.terms.features(at)]) @ function.changes
                extra, known = np.sum(moved**2), function.usual * np.sum((features @ covariance_root) ** 2)
            if np.inf > extra > max(2 * known, len(moved) * (_VISIBLE * size) ** 2):
                shares[i] = max(shares.get(i, 0.0), float(1 - 2 * known / extra))
                gram += moved.T @ moved / extra
        if gram.any():
            zeros = np.zeros(function.terms.size)
            parts.append(Part(name, function.terms, zeros, zeros + np.inf))
            blocks.append(function.changes @ np.linalg.eigh(gram)[1][:, ::-1])
    each = max(_DIRECTIONS // max(len(parts), 1), 1)
    wider = Law((*law.parts, *parts))
    directions = np.zeros((len(wider.theta), each * len(parts)))
    for k, (block, span) in enumerate(zip(blocks, wider.spans[len(law.parts) :])):
        columns = slice(k * each, k * each + min(each, block.shape[1]))
        directions[:count, columns], directions[span, columns] = block[:count, :each], block[count:, :each]
    return Unseen(wider, directions[:, directions.any(axis=0)], shares)


def _missing(law: Law, covariance_root: np.ndarray, name: str, seen: np.ndarray) -> _Function | None:
    """None for a function that has no doubt to scale the terms by."""
    at, (terms, chances) = list(seen), monomials(seen)
    with np.errstate(all="ignore"):
        features, size = law.features(name, at), rms(law.evaluate(name, at)[0])
        doubt = np.sum((features @ covariance_root) ** 2, axis=1)
    if not 0 < doubt.sum() < np.inf:
        return None
    values, weights = terms.features(at), (doubt + np.median(doubt[doubt > 0]))[:, None] ** -0.5
    left, singular, right = np.linalg.svd(weights * features @ covariance_root, full_matrices=False)
    # Many features would pass through all the points of the sample, so only their leading modes are used.
    rank = min(int(np.sum(singular > 1e-8 * singular[0])), 1 + len(features) // 10)
    taken = covariance_root @ (right[:rank].T / singular[:rank]) @ (left[:, :rank].T @ (weights * values))
    taken[~features.any(axis=0)] = 0  # The other functions stay as they are.
    rest = (values - features @ taken) ** 2
    shown = rank * (weights.T**2 @ rest)[0] / (weights[:, 0] ** 2 @ doubt)
    precisions = shown + np.mean(values**2, axis=0) / (size**2 + doubt.mean())
    variances = np.divide(chances, precisions, out=0 * chances, where=precisions > 0)
    changes = np.vstack([-taken, np.eye(terms.size)]) * np.sqrt(variances)
    return _Function(terms, changes, max(float(variances @ rest.sum(axis=0) / doubt.sum()), 1.0))


def monomials(seen: np.ndarray) -> tuple[Product, np.ndarray]:
    """The monomials, and the chance of each. Each degree has half the last one's, shared among its terms.

    An argument that stays far from zero is taken about its mean.
    """
    count, factors = len(seen), []
    for values in seen:
        centre = values.mean() if 1e-9 * abs(values.mean()) < values.std() < abs(values.mean()) / 4 else 0.0
        factors.append(Factor("power", centre, rms(values - centre) or 1.0))
    degrees = [d for d in range(_DEGREE + 1) if d < 2 or comb(count + d, d) <= _MOST]
    chosen = [c for d in degrees for c in combinations_with_replacement(range(count), d)]
    index = np.array([np.bincount(np.array(c, int), minlength=count) for c in chosen])
    chances = [_CHANCE / 2 ** len(c) / comb(count + len(c) - 1, len(c)) for c in chosen]
    return Product(tuple(factors), index), np.array(chances)
