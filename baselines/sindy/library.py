"""The candidate terms, and their integrals by PySINDy's `WeakPDELibrary`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod

import numpy as np

from kpde.baselines.sindy.system import System

FAMILIES: dict[str, dict[str, Callable[[np.ndarray], np.ndarray]]] = {
    "waves": {"sin({0})": np.sin, "cos({0})": np.cos},
    "logarithms": {"log({0})": np.log, "{0}*log({0})": lambda u: u * np.log(u)},
}
_FUNCTIONS = {form: function for family in FAMILIES.values() for form, function in family.items()}


@dataclass(frozen=True)
class Candidate:
    """A monomial in the fields, or a `form` of the one field that has a power.

    It is multiplied by a `derivative`, if it has one: a field's place, and the orders along the space axes.
    """

    powers: tuple[int, ...]
    form: str | None = None
    derivative: tuple[int, tuple[int, ...]] | None = None

    @property
    def degree(self) -> int:
        return sum(self.powers)

    def factor(self, fields: Sequence[np.ndarray]) -> np.ndarray | float:
        """Its value without the derivative."""
        if self.form:
            return _FUNCTIONS[self.form](fields[self.powers.index(1)])
        return prod((field**power for field, power in zip(fields, self.powers) if power), start=1.0)

    def text(self, system: System) -> str:
        named = zip(system.fields, self.powers)
        parts = [name + f"**{power}" * (power > 1) for name, power in named if power]
        if self.form:
            parts = [self.form.format(*parts)]
        if self.derivative:
            place, orders = self.derivative
            parts.append(f"{system.fields[place]}_{''.join(a * k for a, k in zip(system.space, orders))}")
        return "*".join(parts) or "1"


def weak_rows(
    system: System,
    grid: Sequence[np.ndarray],
    values: np.ndarray,
    degree: int,
    forms: Sequence[str],
    half_width: float,
    windows: int,
) -> tuple[list[Candidate], np.ndarray, np.ndarray]:
    """The candidates, their integrals (windows, candidates), and those of the states' rates.

    `half_width` is a share of each axis. PySINDy places the windows with NumPy's global generator.
    """
    import pysindy

    count = len(system.fields)
    functions = polynomials = pysindy.PolynomialLibrary(degree, include_bias=False)
    if forms:
        functions = polynomials + pysindy.CustomLibrary([_unary(form) for form in forms])
    mesh = np.stack(np.meshgrid(*grid, indexing="ij"), axis=-1)
    library = pysindy.WeakPDELibrary(
        function_library=functions,
        derivative_order=max(map(sum, system.orders), default=0),
        spatiotemporal_grid=mesh,
        include_bias=True,
        K=windows,
        # The default, second-order differences, adds a false term even to clean KdV.
        differentiation_method=pysindy.SpectralDerivative,
        # A window needs a few points along each axis, and must fit on it.
        H_xt=np.array([np.ptp(x) * min(max(half_width, 2.5 / len(x)), 0.45) for x in grid]),
    )
    columns = np.asarray(library.fit_transform([values])[0])
    rates = library.convert_u_dot_integral(values)[:, : len(system.states)]

    # The order of PySINDy's columns.
    one, units = Candidate((0,) * count), np.eye(count, dtype=int).tolist()
    plain = [Candidate(tuple(powers)) for powers in polynomials.powers_.tolist()]
    plain += [Candidate(tuple(unit), form) for form, unit in product(forms, units)]
    slopes = [(place, tuple(orders.tolist())) for orders in library.multiindices for place in range(count)]
    candidates = [one, *plain, *(replace(one, derivative=slope) for slope in slopes)]
    candidates += [replace(term, derivative=slope) for slope, term in product(slopes, plain)]
    named = [not term.derivative or term.derivative[1] in system.orders for term in candidates]
    return [term for term, kept in zip(candidates, named) if kept], columns[:, named], rates


def _unary(form: str) -> Callable[[np.ndarray], np.ndarray]:
    """PySINDy counts a function's arguments from its code, which NumPy's own functions lack."""
    return lambda u: _FUNCTIONS[form](u)
