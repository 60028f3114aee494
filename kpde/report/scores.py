"""How far predictions are from the truth, and how often their bands hold it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kpde.pairs.data import Pair, Pairs, Prediction

BAND = 1.6448536269514722  # Standard deviations from the middle to the edge of a 90% band.


def score(pairs: Pairs, prediction: Prediction) -> tuple[dict[str, Any], list[str]]:
    """Metrics and warnings. Errors need the whole solution of every pair, and include failed solves."""
    failed = sum(not converged for converged in prediction.converged)
    metrics: dict[str, Any] = {"failed_solves": failed}
    warnings = [f"{failed} of {len(pairs)} solves did not converge, and give their last iterate."] * bool(
        failed
    )
    errors = relative_errors(pairs, prediction)
    if errors is None:
        return metrics, warnings
    defined = errors[~np.isnan(errors)]
    if len(defined) < len(errors):
        zero = len(errors) - len(defined)
        warnings.append(f"{zero} test solutions are zero everywhere, so they have no relative error.")
    if len(defined):
        mean, sem = mean_and_sem(defined)
        metrics |= {"rel_l2_mean": mean, "rel_l2_sem": sem, "rel_l2": errors.tolist()}
    if bands := prediction.known_std:
        metrics["coverage_90"] = _coverage(pairs, prediction.values, bands)
    return metrics, warnings


def relative_errors(pairs: Pairs, prediction: Prediction) -> np.ndarray | None:
    """‖predicted − true‖ / ‖true‖ for each pair, or None if a solution is not wholly known.

    A true solution of zero gives NaN, and a prediction that is not finite gives infinity.
    """
    errors = np.full(len(pairs), np.nan)
    for i, (pair, values) in enumerate(zip(pairs, prediction.values)):
        true = _truth(pair, values)
        if np.isnan(true).any():
            return None
        if scale := np.abs(true).max():
            with np.errstate(over="ignore", invalid="ignore"):
                residual = np.linalg.norm((np.concatenate(list(values.values())) - true) / scale)
            errors[i] = residual / np.linalg.norm(true / scale) if np.isfinite(residual) else np.inf
    return errors


def mean_and_sem(values: np.ndarray) -> tuple[float, float]:
    """The mean and its standard error, which is zero for a single value."""
    with np.errstate(over="ignore", invalid="ignore"):
        spread = values.std(ddof=1) if len(values) > 1 else 0.0
    return float(values.mean()), float(spread / np.sqrt(len(values)))


def _truth(pair: Pair, values: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.concatenate([pair.fields[name].values for name in values])


def _coverage(
    pairs: Pairs, values: Sequence[Mapping[str, np.ndarray]], std: Sequence[Mapping[str, np.ndarray]]
) -> float:
    """The share of points whose truth is in the 90% band.

    Points that a condition fixes would flatter it. They are known by an error of a thousandth of the
    field's widest band or less, and are left out, along with the rare free point that is as close.
    """
    inside = counted = 0
    for pair, means, deviations in zip(pairs, values, std):
        for name, mean in means.items():
            residual, band = np.abs(mean - pair.fields[name].values), BAND * deviations[name]
            free = ~(residual <= 1e-3 * band.max())
            inside += int((residual <= band)[free].sum())
            counted += int(free.sum())
    return inside / counted if counted else float("nan")
