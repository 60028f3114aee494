"""Learned functions that only approximate the true one, and so hold only near their training arguments."""

from collections.abc import Mapping

import numpy as np

from kpde.law import Flux, Law, Part, Product
from kpde.numerics.linalg import rms, spaced
from kpde.trust.readings import spread
from kpde.trust.verdict import Finding

_CANCELLING = 30.0
"""The few terms of a true formula seldom stand in for one another to better than one part in this many."""


def truncated_series(law: Law, covariance_root: np.ndarray, training: Mapping[str, np.ndarray]) -> list[str]:
    """The functions whose formulas are a series that was cut off where the data's precision ran out.

    A term of such a series is far less certain than the sum, since the others can stand in for it. It is
    taken for one if that ratio is above its own significance, |θ| / σ. Terms that have a prior do not count:
    such a law keeps the higher terms that the data leaves loose, so its covariance has that doubt.
    """
    found, deviations = [], np.linalg.norm(covariance_root, axis=1)
    for name, seen in _formulas(law, training).items():
        with np.errstate(all="ignore"):
            features = law.features(name, list(seen))
            ratios = (
                deviations * np.linalg.norm(features, axis=0) / np.linalg.norm(features @ covariance_root)
            )
            ratios[np.isfinite(law.prior)] = 0
            # Two or three terms cancel in any formula whose arguments stay far from zero.
            if np.count_nonzero(ratios) > 3 and np.any(
                ratios > np.maximum(abs(law.theta) / deviations, _CANCELLING)
            ):
                found.append(name)
    return found


def series_findings(names: list[str]) -> list[Finding]:
    reason = (
        f"The terms of {', '.join(names)} nearly cancel, as those of a series do. Read their sum as an "
        "approximation, which holds only near the data."
    )
    return [Finding("good", "approximation", reason)] if names else []


def off_the_data(seen: np.ndarray, asked: np.ndarray) -> float:
    """The share of a truncated series that is unsupported at the arguments `asked`, of shape (arguments,
    points).

    It fades within one standard deviation of the training arguments, beyond the widest gap among them.
    """
    from scipy.spatial import KDTree

    units = np.array([[spread(values)] for values in seen])
    tree = KDTree((seen / units).T)
    gap = tree.query(tree.data, 2)[0][:, 1].max()
    asked = np.clip(np.nan_to_num(asked[:, spaced(asked.shape[1], len(tree.data))] / units), -1e9, 1e9)
    return _faded(np.maximum(tree.query(asked.T)[0] - gap, 0) ** 2)


def magnification(
    law: Law,
    covariance_root: np.ndarray,
    reached: Mapping[str, np.ndarray],
    training: Mapping[str, np.ndarray],
) -> float:
    """How many times its training error a formula gains where a solve took it, by the growth of its doubt.

    This is for a law that was not refined, whose covariance has the right shape but not the right size.
    """
    worst = 1.0
    for name in _formulas(law, training).keys() & reached.keys():
        with np.errstate(all="ignore"):
            samples = [list(a[:, spaced(a.shape[1], 200)]) for a in (training[name], reached[name])]
            doubt, later = (rms(law.features(name, at) @ covariance_root) for at in samples)
            size, grown = (rms(law.evaluate(name, at)[0]) for at in samples)
        if doubt > 0 and size > 0:
            worst = max(worst, later / doubt * size / max(size, grown))
    return worst - 1


def beyond_range(law: Law, reached: Mapping[str, np.ndarray], training: Mapping[str, np.ndarray]) -> float:
    """The share of an unknown function that is unsupported, where a solve took it outside its data.

    A kernel forgets its data within a length scale, and a coefficient that varies is held at its last value.
    Neither shows in the covariance of their few features.
    """
    worst = 0.0
    for part in law.parts:
        if not (block := _shaped(part)) or part.unknown not in reached.keys() & training.keys():
            continue
        seen, asked = training[part.unknown], reached[part.unknown]
        distance = np.zeros(asked.shape[1])
        for a in (a for a in block.used if block.factors[a].kind != "power"):
            factor = block.factors[a]
            slack = 0.1 * np.ptp(seen[a])  # The sample of arguments stops short of the data's rim.
            outside = np.maximum(seen[a].min() - slack - asked[a], asked[a] - seen[a].max() - slack)
            distance += np.clip(outside / (factor.scale * factor.length), 0, 10) ** 2
        if distance.any():
            of_part, whole = (terms.evaluate(part.unknown, list(seen))[0] for terms in (Law((part,)), law))
            worst = max(worst, min(spread(of_part) / spread(whole), 1.0) * _faded(distance))
    return worst


def _formulas(law: Law, training: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The training arguments of the functions that are formulas throughout."""
    shaped = {part.unknown for part in law.parts if _shaped(part)}
    return {name: seen for name, seen in training.items() if name not in shaped}


def _shaped(part: Part) -> Product | None:
    """The features of a kernel or of a coefficient that varies. A formula has none."""
    block = part.block.coefficient if isinstance(part.block, Flux) else part.block
    if isinstance(block, Product) and any(block.factors[a].kind != "power" for a in block.used):
        return block
    return None


def _faded(squared_distances: np.ndarray) -> float:
    return rms(-np.expm1(-squared_distances / 2))
