"""An unknown function that the fit has replaced by fluxes, evaluated as the user wrote it."""

import numpy as np

from kpde.law.sites import Site
from kpde.model.fitted import Fitted
from kpde.problem.expression import number, parse
from kpde.problem.relations import with_derivatives
from kpde.problem.structure import Relation


def restated_arguments(fitted: Fitted) -> dict[str, list[str]]:
    return {name: form["arguments"] for name, form in fitted.hyperparameters.get("restated", {}).items()}


def evaluate_restated(fitted: Fitted, name: str, columns: np.ndarray) -> np.ndarray:
    """With the fluxes multiplied out. A derivative that is no argument, such as a coefficient's, is zero."""
    problem, stored = fitted.problem, fitted.hyperparameters["restated"][name]
    site = Site(problem, Relation(with_derivatives(parse(stored["as"]), problem), number(0)))
    given, zeros = dict(zip(stored["arguments"], columns)), np.zeros(columns.shape[1])
    coordinates = np.column_stack([given.get(axis, zeros) for axis in problem.axes])
    return site.residual(
        fitted.law, coordinates, {n: given.get(n, zeros) for n in site.variables | site.inputs}
    ).value
