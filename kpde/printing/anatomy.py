"""A learned function's features, sorted into plain terms, varying coefficients and ARD terms."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from kpde.law import Dictionary, Flux, Product
from kpde.model.fitted import Fitted
from kpde.problem.expression import Expr, variable


def plain(expr: object) -> str:
    """An expression as people write it: u^2 and 2 u."""
    return re.sub(r"\*\*|\*", lambda match: "^" if match[0] == "**" else " ", str(expr))


@dataclass
class Coefficient:
    """A function of the arguments `axes`, which stands in the equation as `term`.

    It is the sum over `pieces` of (features of a block) · θ[columns] · unit.
    """

    name: str = ""
    term: str = ""
    axes: list[int] = field(default_factory=list)
    pieces: list[tuple[Product, np.ndarray, float]] = field(default_factory=list)


class Anatomy:
    def __init__(self, fitted: Fitted, name: str) -> None:
        self.name, self.fitted = name, fitted
        self.labels, self.sample = fitted.problem.unknowns[name], fitted.arguments[name]
        self._still = [
            a for a, arg in enumerate(self.labels) if set(arg.names()) <= fitted.problem.axes.keys()
        ]
        law = fitted.law
        columns = (np.arange(span.start, span.stop) for span in law.spans)
        self._blocks = [(part.block, own) for part, own in zip(law.parts, columns) if part.unknown == name]

    def estimate(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """weights · θ and its standard error."""
        return weights @ self.fitted.law.theta, np.linalg.norm(weights @ self.fitted.factor, axis=-1)

    def call(self, name: str, arguments: Iterable[int]) -> str:
        return f"{name}({', '.join(plain(self.labels[a]) for a in arguments)})"

    def _products(self, kind: str) -> list[tuple[Product, np.ndarray]]:
        def kind_of(block: Product) -> str:
            return next(
                (k for k in ("gaussian", "chebyshev") if any(f.kind == k for f in block.factors)), "power"
            )

        return [
            (block, own)
            for block, own in self._blocks
            if isinstance(block, Product) and kind_of(block) == kind
        ]

    def _monomial(self, block: Product, powers: np.ndarray, without: Iterable[int] = ()) -> tuple[str, float]:
        """A product of powers in the user's units, and the factor that turns its parameter into those."""
        pieces, unit = [], 1.0
        for a in np.setdiff1d(np.flatnonzero(powers), list(without)):
            factor, base = block.factors[a], plain(self.labels[a].bracketed(4))
            if factor.centre:
                base = f"({base} {'-' if factor.centre > 0 else '+'} {abs(factor.centre):.12g})"
            pieces.append(base if powers[a] == 1 else f"{base}^{powers[a]}")
            unit /= factor.scale ** powers[a]
        return " ".join(pieces), unit

    @cached_property
    def _smooth(self) -> list[tuple[tuple[int, ...], str]]:
        """The arguments of each ARD term, and the monomial that it multiplies."""
        found: dict[tuple[tuple[int, ...], str], None] = {}
        for block, _ in self._products("gaussian"):
            of = tuple(a for a, factor in enumerate(block.factors) if factor.kind == "gaussian")
            found[of, self._monomial(block, block.index[0], of)[0]] = None
        return list(found)

    @property
    def smooth_arguments(self) -> list[int]:
        return sorted({a for of, _ in self._smooth for a in of})

    @property
    def smooth_terms(self) -> list[str]:
        return [f"{self.call('ARD', of)} {carrier}" for of, carrier in self._smooth]

    @cached_property
    def coefficients(self) -> list[Coefficient]:
        """The coefficients that vary, each with the plain terms that are part of it."""
        found: dict[str, Coefficient] = defaultdict(Coefficient)
        for block, own in self._products("chebyshev"):
            carrier, unit = self._monomial(block, block.index[0], self._still)
            found[carrier].term = f"{{}} {carrier}"
            found[carrier].pieces.append((block, own, unit))
        alone = dict(found)
        for flux, own in self._blocks:
            if isinstance(flux, Flux):
                solution = self.fitted.problem.slot(self.labels[flux.firsts[0][1]].name).field
                found[f"div {solution}"].term = f"div({{}} grad {solution})"
                found[f"div {solution}"].pieces.append((flux.coefficient, own, 1 / flux.scale))
                if len(flux.seconds) == 1:
                    alone.setdefault(
                        f"constant {plain(self.labels[flux.seconds[0]].bracketed(4))}",
                        found[f"div {solution}"],
                    )
        for block, own in self._products("power"):
            for j, powers in enumerate(block.index):
                carrier, unit = self._monomial(block, powers, self._still)
                if owner := alone.get(carrier) or alone.get(f"constant {self._monomial(block, powers)[0]}"):
                    owner.pieces.append((block.subset(np.array([j])), own[[j]], unit))
        prefix = "c" if len(self.fitted.problem.unknowns) == 1 else f"{self.name}.c"
        for k, coefficient in enumerate(found.values(), 1):
            coefficient.axes = [
                a for a in self._still if any(a in piece[0].used for piece in coefficient.pieces)
            ]
            coefficient.name = self.call(f"{prefix}{k}", coefficient.axes)
            coefficient.term = coefficient.term.format(coefficient.name).strip()
        return list(found.values())

    def coefficient_weights(self, coefficient: Coefficient, arguments: list[np.ndarray]) -> np.ndarray:
        """The matrix that takes θ to the coefficient's values."""
        weights = np.zeros((len(arguments[0]), len(self.fitted.law.theta)))
        for block, own, unit in coefficient.pieces:
            in_axes = Product(block.factors, block.index * np.isin(range(len(self.labels)), self._still))
            weights[:, own] = in_axes.features(arguments) * unit
        return weights

    @cached_property
    def terms(self) -> list[tuple[str, float, float]]:
        """Each plain term with its coefficient and standard error: by degree, and the constant last.

        Powers that an ARD term could hold as well are counted as part of it, since the split means nothing.
        """
        weights: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(self.fitted.law.theta)))
        order: dict[str, tuple] = {}
        merged = {j for coefficient in self.coefficients for _, own, _ in coefficient.pieces for j in own}
        for block, own in self._products("power"):
            for j, powers in zip(own, block.index):
                if j not in merged and all(
                    self._monomial(block, powers, of)[0] != rest for of, rest in self._smooth
                ):
                    text, unit = self._monomial(block, powers)
                    weights[text][j], order[text] = unit, (powers.sum(), *-powers)
        names = {variable(f"_{a}"): label for a, label in enumerate(self.labels)}
        for part, own in self._blocks:
            for j, term in zip(own, part.terms if isinstance(part, Dictionary) else ()):
                text = "" if term == Expr("number", number=1.0) else plain(term.replace(names).bracketed(2))
                weights[text][j], order[text] = 1.0, (j,)
        estimates = {
            text: self.estimate(weights[text]) for text in sorted(weights, key=lambda t: (not t, order[t]))
        }
        return [(text, float(value), float(error)) for text, (value, error) in estimates.items()]
