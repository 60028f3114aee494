"""Fitting parameters that need not enter linearly to the weak form."""

import numpy as np

from kpde.fitting.fields.terms import regress
from kpde.law import Law
from kpde.learners.weak import Rows, WeakForm
from kpde.numerics.linalg import triangle
from kpde.numerics.minimiser import Fixed, minimise

_SIZES = np.outer([1, -1], 10 ** np.arange(-6, 6.1, 0.5)).ravel()
"""The values that a constant may have in any units, close enough together for Gauss–Newton to go on."""


class Integrals:
    """The weak form as an objective without states. `scales` weighs its relations."""

    def __init__(self, form: WeakForm, law: Law, width: int) -> None:
        self._form, self._law, self._width = form, law, width
        self.scales = np.ones(len(form.relations))

    def rows(self, theta: np.ndarray, menu: Law | None = None) -> list[Rows]:
        law = self._law.with_theta(theta)
        return [self._form.rows(r, law, menu or law, [self._width])[0] for r in self._form.relations]

    def reweigh(self, theta: np.ndarray) -> None:
        self.scales = np.array(
            [r.count**0.5 / (np.linalg.norm(r.signal) or 1.0) for r in self.rows(theta, Law())]
        )

    def cost(self, states: None, theta: np.ndarray) -> float:
        return float(sum(np.sum((s * r.signal) ** 2) for s, r in zip(self.scales, self.rows(theta, Law()))))

    def linearise(self, states: None, theta: np.ndarray) -> Fixed:
        return Fixed(triangle(np.vstack([s * r.signal for s, r in zip(self.scales, self.rows(theta))])))


def settled(form: WeakForm, law: Law, width: int, bounds: np.ndarray) -> tuple[Law, np.ndarray]:
    """The law's parameters by nonlinear least squares, and a square root of their covariance."""
    objective, theta, flat = Integrals(form, law, width), law.theta, np.full(len(law.theta), np.inf)
    for _ in range(2):
        objective.reweigh(theta)
        found = minimise(objective, None, theta, flat, bounds, slack=1e-6)
        theta = found.theta
    return law.with_theta(theta), found.factor()


def scanned(form: WeakForm, law: Law, width: int) -> Law:
    """A start for `settled`. A step from a poor one would cross a pole, or leave a sine's valley.

    Each constant that enters nonlinearly and has no guess is tried at every size in turn, with the
    parameters that enter linearly at their best.
    """
    objective, theta, known = Integrals(form, law, width), law.theta, form.problem.constants
    objective.reweigh(theta)
    usual, every = objective.linearise(None, theta).matrix, np.arange(len(theta))

    def is_bent(j: int) -> bool:
        moved = objective.linearise(None, theta + (every == j) * (0.1 + abs(theta) / 3)).matrix
        return not np.isclose(np.linalg.norm(moved[:, j]), np.linalg.norm(usual[:, j]), rtol=1e-6, atol=0)

    bent = {name: j for name, j in law.constants.items() if is_bent(j)}
    straight = [j for j in range(len(theta)) if j not in bent.values()]

    def projected(at: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            rows = objective.linearise(None, at).matrix
        if not (np.isfinite(rows).all() and rows.any()):
            return np.inf, at
        change = regress(rows, straight, np.full(len(at), np.inf))[0]
        return float(np.sum((rows @ np.r_[change, -1]) ** 2)), at + change

    free = [name for name in bent if known[name].guess is None]
    for name in free * min(len(free), 2):
        low, high = known[name].low, known[name].high
        values = [theta[bent[name]], *_SIZES[(low < _SIZES) & (high > _SIZES)]]
        values += list(np.linspace(low, high, 9)) if np.isfinite(high - low) else []
        starts = [np.where(every == bent[name], value, theta) for value in values]
        theta = min(starts, key=lambda at: projected(at)[0])
    return law.with_theta(projected(theta)[1])
