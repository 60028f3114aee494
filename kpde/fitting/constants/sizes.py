"""The likely sizes of named constants, by dimensional analysis of the equations.

The terms of a sum are of about one size, and so are an equation's two sides. The argument of exp, sin or
the like is about 1. In logarithms these are linear equations for the sizes of the constants and of the
hidden fields, given those of the data. So a change of units changes the sizes as it changes the constants.

Each draw takes its own rate of change for each field, and lets each term be some times larger or smaller.
"""

from collections.abc import Mapping

import numpy as np

from kpde.fitting.noise import NoiseModel
from kpde.numerics.linalg import rms
from kpde.problem import Problem
from kpde.problem.expression import Expr, evaluate
from kpde.problem.structure import DATA

_SCATTER = np.log(10)
"""A term is up to ten times larger or smaller than the others of its sum."""
_SLOWEST = 0.3
"""Of a field's rates of change, in units of one over the axis's length. The fastest is one per sample."""

LogSize = np.ndarray | None
"""For each draw, the weight of each unknown's logarithm and then a number. None for what has no size that
is known: a zero, or an unknown function."""


def drawn_sizes(
    problem: Problem, noise: NoiseModel, given: Mapping[str, np.ndarray], count: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """`count` draws for each hidden field, and for each constant that is not among those `given`.

    The first draw has the middle of every range.
    """
    balance = _Balance(problem, noise, given, count, rng)
    for relation in (*problem.relations, *problem.events):
        balance.size(relation.residual)
    return balance.solved()


class _Balance:
    def __init__(
        self,
        problem: Problem,
        noise: NoiseModel,
        given: Mapping[str, np.ndarray],
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._given, self._count, self._rng = problem, given, count, rng
        observations = noise.observations
        self._unknowns = [
            n for n in (*problem.constants, *problem.solution) if n not in (*given, *noise.sizes)
        ]
        self._rows: list[np.ndarray] = []

        widths = np.max([domain.widths for domain in observations.domains], axis=0)
        # A field far from zero, such as a temperature in kelvin, may act by its size or by its changes.
        self._logs = {
            n: self._between(np.log(noise.spreads[n]), np.log(size)) for n, size in noise.sizes.items()
        }
        self._logs |= {axis: np.log(width) for axis, width in zip(problem.axes, widths)}
        for name in problem.forcing:
            values = np.concatenate([pair.fields[name].values for pair in observations.pairs])
            if size := rms(values[np.isfinite(values) & (values != 0)]):
                self._logs[name] = np.log(size)
        fastest = [
            _densest(observations.coordinates(a)[noise.usable], width) for a, width in enumerate(widths)
        ]
        self._rates = {
            name: [
                self._between(np.log(_SLOWEST / width), np.log(top)) for width, top in zip(widths, fastest)
            ]
            for name in problem.fields
        }

    def _between(self, low: float, high: float) -> np.ndarray:
        shares = self._rng.uniform(size=self._count)
        shares[0] = 0.5
        return low + shares * (high - low)

    def _known(self, log: np.ndarray | float) -> np.ndarray:
        size = np.zeros((self._count, len(self._unknowns) + 1))
        size[:, -1] = log
        return size

    def _named(self, name: str) -> LogSize:
        if name in self._unknowns:
            size = self._known(0.0)
            size[:, self._unknowns.index(name)] = 1
            return size
        if name in self._given:
            return self._known(np.log(abs(self._given[name]))) if self._given[name].all() else None
        return self._known(self._logs[name]) if name in self._logs else None

    def size(self, node: Expr) -> LogSize:
        """Notes each balance inside the expression on its way."""
        if node.kind == "number":
            return self._known(np.log(abs(node.number))) if node.number else None
        if node.kind in ("name", "delay"):
            if not (slot := self._problem.slots.get(str(node))):
                return None if node.name == DATA else self._named(node.name)
            return self._times(self._named(slot.field), np.dot(slot.orders, self._rates[slot.field]))
        if node.kind in ("+", "-", "neg") or node.name in ("max", "min", "abs"):
            return self._balanced([self.size(term) for term in _terms(node)])
        sizes = [self.size(arg) for arg in node.args]
        first, last = sizes[0], sizes[-1]
        if node.kind == "diff":
            along = list(self._problem.axes).index(node.name)
            return self._times(first, self._rates[next(iter(self._problem.solution))][along])
        if node.kind == "call" and node.name != "sqrt":
            if node.name not in ("sign", "log"):
                self._balanced([first, self._known(0.0)])
            return self._known(0.0)
        if node.kind == "unknown" or first is None:
            return None
        if node.kind in ("call", "**"):
            return first * (self._exponent(node.args[1]) if node.kind == "**" else 0.5)
        return None if last is None else first + last if node.kind == "*" else first - last

    def _times(self, size: LogSize, log: np.ndarray) -> LogSize:
        return None if size is None else size + self._known(log)

    def _exponent(self, node: Expr) -> np.ndarray:
        values = {name: self._given.get(name, 1.0) for name in node.names()}
        known = not any(part.kind in ("unknown", "diff") for part in node.walk())
        return np.nan_to_num(
            np.reshape(evaluate(node, values) if known else 1.0, (-1, 1)), posinf=1, neginf=1
        )

    def _balanced(self, sizes: list[LogSize]) -> LogSize:
        terms = [size for size in sizes if size is not None]
        if len(terms) < 2:
            return terms[0] if terms else None
        mean = np.mean(terms, axis=0)
        self._rows += [term - mean + self._known(self._between(-_SCATTER, _SCATTER)) for term in terms]
        return mean

    def solved(self) -> dict[str, np.ndarray]:
        """By least squares. What the balances leave open is 1."""
        rows = np.stack([self._known(0.0), *self._rows], axis=1)
        matrices = rows[..., :-1] if np.ptp(rows[..., :-1], axis=0).any() else rows[:1, :, :-1]
        logs = -(np.linalg.pinv(matrices, 1e-8) @ rows[..., -1:])[..., 0]
        return dict(zip(self._unknowns, np.exp(logs.clip(-200, 200)).T))


def _terms(node: Expr) -> list[Expr]:
    if node.kind in ("+", "-", "neg") or (node.kind == "call" and node.name in ("max", "min", "abs")):
        return [term for arg in node.args for term in _terms(arg)]
    return [node]


def _densest(coordinates: np.ndarray, width: float) -> float:
    """Samples to a unit of an axis, where they lie closest but for chance."""
    steps = np.diff(np.unique(coordinates))
    return 1 / float(np.quantile(steps, 0.1)) if len(steps) > 3 else 10 / width
