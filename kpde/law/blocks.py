"""Blocks of features ψ(s) of an unknown function's arguments s."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import ClassVar

import numpy as np

from kpde.law.factors import Factor
from kpde.problem.expression import Dual, Expr, Value, chain, differentiate, evaluate

Arguments = Sequence[np.ndarray]
Evaluator = Callable[[Arguments], tuple[np.ndarray, dict[int, Value]]]
"""Gives ψ(s)·θ, and its slope in each argument that is not fixed."""


@dataclass(frozen=True, eq=False)
class Product:
    """Feature m is Πₐ factors[a](sₐ)[index[m, a]]."""

    factors: tuple[Factor, ...]
    index: np.ndarray

    @property
    def size(self) -> int:
        return len(self.index)

    def subset(self, keep: np.ndarray) -> "Product":
        return Product(self.factors, self.index[keep])

    @cached_property
    def used(self) -> list[int]:
        """The arguments on which the features depend."""
        return [a for a, f in enumerate(self.factors) if f.kind == "gaussian" or self.index[:, a].any()]

    def features(self, arguments: Arguments, along: int | None = None) -> np.ndarray:
        """Of shape (points, features); or their slopes in the argument `along`."""
        others = [a for a in self.used if a != along]
        result = self._product(arguments, others, self.index[:, others])
        if along is not None:
            factor, s, k = self.factors[along], arguments[along], self.index[:, along]
            result *= factor.slopes(s, factor.values(s, k.max() + 1))[k]
        return result.T

    def _product(self, arguments: Arguments, which: list[int], index: np.ndarray) -> np.ndarray:
        result = np.ones((len(index), len(arguments[0])))
        for a, k in zip(which, index.T):
            result *= self.factors[a].values(arguments[a], k.max() + 1)[k]
        return result

    def evaluator(self, theta: np.ndarray, arguments: Arguments, fixed: Sequence[bool]) -> Evaluator:
        """Sum over the `fixed` arguments once, which leaves few products to form at each solver step."""
        still, moving = ([a for a in self.used if fixed[a] == side] for side in (True, False))
        (outer, rows), (inner, columns) = (_distinct(self.index[:, which]) for which in (still, moving))
        table = np.zeros((len(inner), len(outer)))
        table[columns, rows] = theta
        weights = table @ self._product(arguments, still, outer)
        counts = inner.max(axis=0) + 1

        def value_and_slopes(s: Arguments) -> tuple[np.ndarray, dict[int, Value]]:
            families = [self.factors[a].values(s[a], count) for a, count in zip(moving, counts)]
            values = [family[k] for family, k in zip(families, inner.T)]
            before = [weights]
            for value in values:
                before.append(before[-1] * value)
            slopes: dict[int, Value] = {}
            after: Value = 1.0
            for j, a in reversed(list(enumerate(moving))):
                slope = self.factors[a].slopes(s[a], families[j])[inner[:, j]]
                slopes[a] = np.einsum("mn,mn->n", before[j] * after, slope)
                after = after * values[j]
            return before[-1].sum(axis=0), slopes

        return value_and_slopes


def _distinct(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, and the position of each row among them."""
    rows: dict[tuple, int] = {}
    positions = [rows.setdefault(tuple(row), len(rows)) for row in index.tolist()]
    return np.array(list(rows), dtype=int).reshape(len(rows), -1 if index.shape[1] else 0), np.array(
        positions
    )


@dataclass(frozen=True, eq=False)
class Dictionary:
    """Features written as expressions in the arguments, which are named _0, _1 and so on."""

    terms: tuple[Expr, ...]

    @property
    def size(self) -> int:
        return len(self.terms)

    def subset(self, keep: np.ndarray) -> "Dictionary":
        return Dictionary(tuple(self.terms[j] for j in keep))

    def features(self, arguments: Arguments) -> np.ndarray:
        names = {f"_{a}": s for a, s in enumerate(arguments)}
        return np.stack([np.broadcast_to(evaluate(t, names), len(arguments[0])) for t in self.terms], axis=1)

    def evaluator(self, theta: np.ndarray, arguments: Arguments, fixed: Sequence[bool]) -> Evaluator:
        def value_and_slopes(s: Arguments) -> tuple[np.ndarray, dict[int, Value]]:
            names = {f"_{a}": (s[a], {} if fixed[a] else {str(a): 1.0}) for a in range(len(s))}
            duals = [differentiate(term, names) for term in self.terms]  # type: ignore[arg-type]
            total = sum((weight * value for weight, (value, _) in zip(theta, duals)), np.zeros(len(s[0])))
            slopes = chain(*((weight, partials) for weight, (_, partials) in zip(theta, duals)))
            return total, {int(a): slope for a, slope in slopes.items()}

        return value_and_slopes


@dataclass(frozen=True, eq=False)
class Flux:
    """Feature m is div(cₘ grad u) / scale, where cₘ is a feature of `coefficient`.

    The arguments `seconds` sum to Δu, and `firsts` pairs each axis's argument with u's derivative along it.
    """

    coefficient: Product
    seconds: tuple[int, ...]
    firsts: tuple[tuple[int, int], ...]
    scale: float

    @cached_property
    def _last(self) -> dict[tuple, dict[int, np.ndarray]]:
        return {}

    @property
    def size(self) -> int:
        return self.coefficient.size

    def subset(self, keep: np.ndarray) -> "Flux":
        return replace(self, coefficient=self.coefficient.subset(keep))

    def _weights(self, arguments: Arguments) -> dict[int, np.ndarray]:
        """For each argument, what multiplies it in each feature. Pairs on the same points share these."""
        key = tuple(np.asarray(arguments[a]).tobytes() for a in {*self.coefficient.used, *dict(self.firsts)})
        if key not in self._last:
            weights = dict.fromkeys(self.seconds, self.coefficient.features(arguments) / self.scale)
            weights |= {k: self.coefficient.features(arguments, axis) / self.scale for axis, k in self.firsts}
            self._last.clear()
            self._last[key] = weights
        return self._last[key]

    def features(self, arguments: Arguments) -> np.ndarray:
        return reduce(
            np.add, (weight * arguments[a][:, None] for a, weight in self._weights(arguments).items())
        )

    def evaluator(self, theta: np.ndarray, arguments: Arguments, fixed: Sequence[bool]) -> Evaluator:
        def slopes_at(s: Arguments) -> dict[int, Value]:
            return {a: weight @ theta for a, weight in self._weights(s).items()}

        kept = slopes_at(arguments) if all(fixed[a] for a in self.coefficient.used) else None

        def value_and_slopes(s: Arguments) -> tuple[np.ndarray, dict[int, Value]]:
            slopes = kept or slopes_at(s)
            return np.sum([slope * s[a] for a, slope in slopes.items()], axis=0), slopes

        return value_and_slopes


@dataclass(frozen=True, eq=False)
class Term:
    """θ₀ · shape(s; θ₁, θ₂, …): one formula with `inner` constants, which are named _p1, _p2 and so on."""

    shape: Expr
    inner: int = 0

    @property
    def size(self) -> int:
        return 1 + self.inner

    def subset(self, keep: np.ndarray) -> "Term":
        return self

    def sensitivities(self, theta: np.ndarray, arguments: Arguments) -> np.ndarray:
        """∂value/∂θ, of shape (points, parameters)."""
        names: dict[str, Dual] = {f"_{a}": (s, {}) for a, s in enumerate(arguments)}
        names |= {f"_p{k}": (theta[k], {str(k): 1.0}) for k in range(1, self.size)}
        value, partials = differentiate(self.shape, names)
        columns = [value, *(theta[0] * partials.get(str(k), 0.0) for k in range(1, self.size))]
        return np.stack([np.broadcast_to(column, len(arguments[0])) for column in columns], axis=1)

    def evaluator(self, theta: np.ndarray, arguments: Arguments, fixed: Sequence[bool]) -> Evaluator:
        inner: dict[str, Dual] = {f"_p{k}": (theta[k], {}) for k in range(1, self.size)}
        used = [int(name[1:]) for name in self.shape.names() if name not in inner]

        def value_and_slopes(s: Arguments) -> tuple[np.ndarray, dict[int, Value]]:
            names: dict[str, Dual] = {f"_{a}": (s[a], {} if fixed[a] else {str(a): 1.0}) for a in used}
            value, partials = differentiate(self.shape, names | inner)
            return theta[0] * value, {int(a): theta[0] * slope for a, slope in partials.items()}

        return value_and_slopes


@dataclass(frozen=True)
class Constant:
    """A named constant of the problem: one parameter, and no function of anything."""

    size: ClassVar[int] = 1

    def subset(self, keep: np.ndarray) -> "Constant":
        return self


@dataclass(frozen=True)
class Variance(Constant):
    """The one parameter σ² of a field's noise, which a filter fits with the law. It is at least `least`.

    Noise of the `process` drives the field's equation, and any other is its sensor's. If it is
    `proportional`, its standard deviation is σ times the field. One that is `calibrated` was not fitted with
    the law: it stands for an approximate law's error, and is sized by its forecasts of held-out data.
    """

    process: bool
    proportional: bool = False
    least: float = 0.0
    calibrated: bool = False


Block = Product | Dictionary | Flux
"""The blocks that are linear in their parameters."""
