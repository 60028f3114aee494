"""How far predictions are from the truth, and how often their bands hold it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kpde.pairs.data import Pair, Pairs, Prediction

BAND = 1.6448536269514722  # Standard deviations from the middle to the edge of a 90% band.


def failures(converged: Sequence[bool]) -> tuple[int, list[str]]:
    """The number of solves that failed, and a warning if there are any."""
    failed = sum(not flag for flag in converged)
    warning = f"{failed} of {len(converged)} solves did not converge, and give their last iterate."
    return failed, [warning] if failed else []


def score(pairs: Pairs, prediction: Prediction) -> tuple[dict[str, Any], list[str]]:
    """Metrics and warnings. The errors are taken at the readings, and include failed solves."""
    failed, warnings = failures(prediction.converged)
    metrics: dict[str, Any] = {"failed_solves": failed}
    errors = relative_errors(pairs, prediction)
    defined = errors[~np.isnan(errors)]
    if len(defined) < len(errors):
        zero = len(errors) - len(defined)
        warnings.append(f"{zero} test solutions are zero everywhere, so they have no relative error.")
    if len(defined):
        mean, sem = mean_and_sem(defined)
        metrics |= {"rel_l2_mean": mean, "rel_l2_sem": sem, "rel_l2": errors.tolist()}
    truths = (_truth(pair, values) for pair, values in zip(pairs, prediction.values))
    metrics["test_readings"] = sum(int(np.isfinite(true).sum()) for true in truths)
    if bands := prediction.known_std:
        metrics["coverage_90"] = _coverage(pairs, prediction.values, bands)
    return metrics, warnings


def relative_errors(pairs: Pairs, prediction: Prediction) -> np.ndarray:
    """‖predicted − true‖ / ‖true‖ for each pair, over the points where the truth is known.

    A true solution of zero gives NaN, and a prediction that is not finite gives infinity.
    """
    errors = np.full(len(pairs), np.nan)
    for i, (pair, values) in enumerate(zip(pairs, prediction.values)):
        true, predicted = _truth(pair, values), np.concatenate(list(values.values()))
        known = ~np.isnan(true)
        if scale := np.abs(true[known]).max(initial=0.0):
            with np.errstate(over="ignore", invalid="ignore"):
                residual = np.linalg.norm((predicted - true)[known] / scale)
            errors[i] = residual / np.linalg.norm(true[known] / scale) if np.isfinite(residual) else np.inf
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
            true = pair.fields[name].values
            residual, band = np.abs(mean - true), BAND * deviations[name]
            free = ~np.isnan(true) & ~(residual <= 1e-3 * band.max())
            inside += int((residual <= band)[free].sum())
            counted += int(free.sum())
    return inside / counted if counted else float("nan")
