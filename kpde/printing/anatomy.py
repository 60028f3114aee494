"""A learned function's features, sorted into formulas, varying coefficients and ARD terms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count

import numpy as np

from kpde.law import Dictionary, Flux, Product, Term
from kpde.model.fitted import Fitted
from kpde.printing.monomials import (
    Monomial,
    Polynomial,
    Reader,
    add,
    argument,
    as_tree,
    monomial,
    origin,
    scaled,
    shifted,
)
from kpde.printing.notation import FLUX
from kpde.problem.expression import Dual, Expr, variable


@dataclass
class Shape:
    """A function of the arguments `of` with no formula: an ARD term if `smooth`, or else a coefficient.

    It is the sum over `pieces` of (features of a block) · θ[columns] · unit. In the equation it multiplies
    the monomial `carrier`, or with a `flux` (a field, then axes) it stands as div(c grad field), and
    `carrier` lists the second derivatives.
    """

    smooth: bool
    of: tuple[int, ...]
    carrier: Monomial = ()
    flux: tuple[Expr, ...] = ()
    pieces: list[tuple[Product, np.ndarray, float]] = field(default_factory=list)
    name: str = ""

    @property
    def used(self) -> list[int]:
        """Those of its arguments along which it varies, or else the first."""
        return [a for a in self.of if any(a in block.used for block, _, _ in self.pieces)] or [self.of[0]]

    @property
    def call(self) -> Expr:
        return Expr("unknown", tuple(map(argument, self.used)), self.name)

    @property
    def term(self) -> Expr:
        return Expr(FLUX, (self.call, *self.flux)) if self.flux else as_tree(self.carrier, self.call)

    def weights(self, arguments: Sequence[np.ndarray], parameters: int) -> np.ndarray:
        """The matrix that takes θ to the function's values."""
        weights = np.zeros((len(arguments[0]), parameters))
        for block, places, unit in self.pieces:
            alone = Product(block.factors, block.index * np.isin(range(len(arguments)), self.of))
            weights[:, places] = alone.features(arguments) * unit
        return weights


class Anatomy:
    """One unknown function. Its expressions name the arguments _0, _1, … and its inner constants _k1, …"""

    def __init__(self, fitted: Fitted, name: str) -> None:
        self.name, self.fitted = name, fitted
        self.labels, self.sample = fitted.problem.unknowns[name], fitted.arguments[name]
        axes, law = fitted.problem.axes.keys(), fitted.law
        self._still = tuple(a for a, label in enumerate(self.labels) if set(label.names()) <= axes)
        columns = (np.arange(span.start, span.stop) for span in law.spans)
        self._blocks = [
            (part.block, places) for part, places in zip(law.parts, columns) if part.unknown == name
        ]
        self.shapes = self._shapes()
        self.formula: Polynomial = {}
        self._reader = Reader()
        for term, coefficient in self._terms():
            add(self.formula, term, coefficient)

    @property
    def inner(self) -> dict[str, Dual]:
        return self._reader.inner

    @cached_property
    def smooth_arguments(self) -> list[int]:
        return sorted({a for shape in self.shapes if shape.smooth for a in shape.of})

    def written(self, tree: Expr, labels: Sequence[Expr] = ()) -> Expr:
        """The tree in the user's names, or with other `labels` for the arguments."""
        return tree.replace({argument(a): label for a, label in enumerate(labels or self.labels)})

    def _parameter(self, j: int) -> Dual:
        return self.fitted.law.theta[j], {str(j): 1.0}

    def _shapes(self) -> list[Shape]:
        found: dict[tuple, Shape] = {}
        for block, places in self._blocks:
            if isinstance(block, Flux):
                flux = self._flux(block)
                second = tuple((argument(a), 1.0) for a in block.seconds)
                shape = found.setdefault((FLUX, flux), Shape(False, self._still, second, flux))
                shape.pieces.append((block.coefficient, places, 1 / block.scale))
            elif isinstance(block, Product) and not _is_polynomial(block):
                smooth = tuple(a for a, factor in enumerate(block.factors) if factor.kind == "gaussian")
                of = smooth or self._still
                carrier, unit = _powers(block, block.index[0], of)
                shape = found.setdefault((bool(smooth), of, carrier), Shape(bool(smooth), of, carrier))
                shape.pieces.append((block, places, unit))
        return sorted(found.values(), key=lambda shape: (shape.smooth, bool(shape.flux)))

    def _flux(self, block: Flux) -> tuple[Expr, ...]:
        problem = self.fitted.problem
        slots = [problem.slot(name) for a in block.seconds for name in self.labels[a].names()]
        axes = [axis for a, axis in enumerate(problem.axes) if any(slot.orders[a] for slot in slots)]
        return tuple(map(variable, (slots[0].field, *axes)))

    def _terms(self) -> Iterator[tuple[Monomial, Dual]]:
        for block, places in self._blocks:
            if isinstance(block, Term):
                inner = {f"_p{k}": self._parameter(j) for k, j in enumerate(places)}
                yield self._reader.read(Expr("*", (variable("_p0"), block.shape)), inner)
            elif isinstance(block, Dictionary):
                for j, term in zip(places, block.terms):
                    yield self._reader.read(Expr("*", (variable("_p0"), term)), {"_p0": self._parameter(j)})
            elif isinstance(block, Product) and _is_polynomial(block):
                for row in sorted(range(block.size), key=lambda r: (block.index[r].sum(), *-block.index[r])):
                    if not self._absorbed(block.subset(np.array([row])), places[[row]]):
                        product, unit = _powers(block, block.index[row])
                        yield product, scaled(self._parameter(places[row]), unit)

    def _absorbed(self, power: Product, places: np.ndarray) -> bool:
        """Count a power as part of a shape that could hold it as well, since the split means nothing."""
        for shape in self.shapes:
            carrier, unit = _powers(power, power.index[0], shape.of)
            constant = len(carrier) == 1 and not power.index[0, list(shape.of)].any()
            if carrier == shape.carrier and (constant or not shape.flux):
                shape.pieces.append((power, places, unit))
                return True
        return False


def _is_polynomial(block: Product) -> bool:
    return all(factor.kind == "power" for factor in block.factors)


def _powers(block: Product, powers: np.ndarray, without: Sequence[int] = ()) -> tuple[Monomial, float]:
    """A product of powers in the user's units, and the factor that turns its parameter into those."""
    used = [
        (a, block.factors[a], int(powers[a])) for a in np.flatnonzero(powers).tolist() if a not in without
    ]
    unit = float(np.prod([np.power(factor.scale, -float(power)) for _, factor, power in used]))
    return monomial((shifted(a, factor.centre), power) for a, factor, power in used), unit


def by_degree(term: Monomial) -> tuple:
    """The order of printing: powers by their degree, then other formulas, then the constant."""
    places = [origin(atom) for atom, _ in term]
    if not all(places) or any(power < 0 for _, power in term):
        return (1,)
    powers = [(place[0], -power) for place, (_, power) in zip(places, term) if place]
    return (0, sum(power for _, power in term), powers) if term else (2,)


def anatomies(fitted: Fitted) -> dict[str, Anatomy]:
    """Each unknown function. No two shapes have one name, and none has a name of the user's."""
    problem = fitted.problem
    functions = {name: Anatomy(fitted, name) for name in problem.unknowns}
    shapes = [shape for function in functions.values() for shape in function.shapes]
    for prefix, smooth in (("c", False), ("ARD", True)):
        same = [shape for shape in shapes if shape.smooth == smooth]
        for shape, name in zip(same, free_names(fitted, prefix, bare=smooth and len(same) == 1)):
            shape.name = name
    return functions


def free_names(fitted: Fitted, prefix: str, bare: bool = False) -> Iterator[str]:
    """prefix1, prefix2 and so on, but for those that the problem has. If `bare`, the prefix comes first."""
    taken = {
        *fitted.problem.axes,
        *fitted.problem.fields,
        *fitted.problem.unknowns,
        *fitted.problem.constants,
    }
    return (name for k in count(0 if bare else 1) if (name := f"{prefix}{k or ''}") not in taken)
