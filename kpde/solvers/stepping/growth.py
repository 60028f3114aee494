"""Whether a law makes ever finer ripples grow ever faster, so that no mesh can solve it."""

import numpy as np

from kpde.law import Law
from kpde.numerics.linalg import spaced
from kpde.solvers.stepping.control import Scheme

_FINE = 2000.0
"""Radians of the ripple over the domain."""
_SHARE = 0.25
"""Of the points. Noise in a start may take a coefficient through zero at a few."""


def runs_away(scheme: Scheme, law: Law, state: np.ndarray, time: float) -> bool:
    """By the growth rates of Fourier modes, with the coefficients frozen at points of this state.

    One case is enough.
    """
    evolution, components = scheme.mesh.evolution, scheme.mesh.evolution.components
    if not all(evolution.depths.values()):
        return False
    widths = evolution.domain.widths
    residuals = scheme.stepper(law, state, time, 1e-3).residuals(state, time, 1e-9 * widths[evolution.time])
    by_case = np.arange(len(residuals[0].value)).reshape(evolution.cases, -1)
    points = by_case[:, spaced(by_case.shape[1], 40)].ravel()

    def growth(axis: int, radians: float) -> np.ndarray:
        mass, stiffness = np.zeros((2, len(points), len(components), len(components)), complex)
        for row, (site, residual) in enumerate(zip(evolution.equations, residuals)):
            for name, slot in site.variables.items():
                depth, order = slot.orders[evolution.time], slot.orders[axis]
                if depth + order == sum(slot.orders):
                    top = depth == evolution.depths[slot.field]
                    slope = np.broadcast_to(residual.slopes.get(name, 0.0), len(residual.value))[points]
                    place = components.index((slot.field, depth - top))
                    (mass if top else stiffness)[:, row, place] += (
                        slope * (1j * radians / widths[axis]) ** order
                    )
        for row, c in enumerate(
            (c for c, (_, depth) in enumerate(components) if depth), len(evolution.equations)
        ):
            mass[:, row, c - 1], stiffness[:, row, c] = 1, -1
        if len(components) == 1:
            rates = -stiffness[:, 0] / mass[:, 0] * widths[evolution.time]
        else:
            rates = np.linalg.eigvals(-np.linalg.solve(mass, stiffness)) * widths[evolution.time]
        return np.max(rates.real - 1e-10 * abs(rates), axis=1)

    try:
        pairs = [(growth(axis, _FINE), growth(axis, 4 * _FINE)) for axis in evolution.space]
    except np.linalg.LinAlgError:
        return False  # The equations do not fix each rate, so the modes have no growth rates to judge by.
    growing = np.array([finer > 1.9 * np.maximum(fine, 10) for fine, finer in pairs])
    return bool(growing.reshape(len(pairs), evolution.cases, -1).mean(axis=2).max() > _SHARE)
