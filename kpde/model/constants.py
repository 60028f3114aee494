"""What follows from a model's named constants."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real

import numpy as np

from kpde.errors import InputError, suggest
from kpde.model.fitted import Fitted
from kpde.problem.expression import Dual, differentiate, parse


def check_names(fitted: Fitted, names: Iterable[str]) -> None:
    for name in (name for name in names if name not in fitted.problem.constants):
        raise InputError(f"'{name}' is no named constant. {suggest(name, fitted.problem.constants)}")


def derived(fitted: Fitted, text: str) -> tuple[float, float]:
    """An expression's value, and its standard error by the delta method."""
    tree, law = parse(text), fitted.law
    if any(node.kind in ("unknown", "diff") for node in tree.walk()):
        raise InputError(f"'{text}' may hold only constants, numbers and known functions. Rewrite it.")
    check_names(fitted, tree.names())
    duals: dict[str, Dual] = {name: (law.theta[k], {name: 1.0}) for name, k in law.constants.items()}
    with np.errstate(all="ignore"):
        value, slopes = differentiate(tree, duals)
    rows = (slope * fitted.covariance_root[law.constants[name]] for name, slope in slopes.items())
    return float(value), fitted.stated_std(float(np.linalg.norm(sum(rows))))


def with_constants(fitted: Fitted, values: Mapping[str, float]) -> Fitted:
    """Those are then known, and the same in every run."""
    check_names(fitted, values)
    theta, root = fitted.law.theta.copy(), fitted.covariance_root.copy()
    for name, value in values.items():
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(f"{name} is {value!r}. Give a finite number.")
        if name in fitted.problem.lag_constants and value < 0:
            raise InputError(f"{name} is a delay, and cannot be negative. Give 0 or more, not {value:g}.")
        theta[fitted.law.constants[name]], root[fitted.law.constants[name]] = value, 0.0
    note = f"Set by hand, and not fitted: {', '.join(values)}. The verdict is on the fitted values."
    return replace(
        fitted.with_law(fitted.law.with_theta(theta), root),
        by_run={name: effects for name, effects in fitted.by_run.items() if name not in values},
        notes=(*fitted.notes, note),
    )


def correlations(fitted: Fitted) -> tuple[list[str], np.ndarray]:
    """Of the constants that were fitted."""
    rows = {name: fitted.covariance_root[k] for name, k in fitted.law.constants.items()}
    units = {name: row / np.linalg.norm(row) for name, row in rows.items() if row.any()}
    matrix = np.reshape(list(units.values()), (len(units), fitted.covariance_root.shape[1]))
    return list(units), fitted.stated_std(matrix @ matrix.T)
