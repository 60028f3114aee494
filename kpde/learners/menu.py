"""What a search may choose from: single terms, and groups of features under one prior."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from kpde.law import Block, Constant, Law, Part
from kpde.numerics.search import Point

Key = tuple
"""Names a term or group. Its first entry is the name of the unknown function."""

Setting = tuple[tuple, float]
"""A group's point on the lattice of its prior's shapes, and that prior's amplitude over the noise. In place
of the point, a formula has its inner constants."""

Choice = dict[Key, Setting]
"""What is in the model."""

TERM: Setting = ((), 1.0)
"""A term's entry in a choice."""
KEPT = -np.inf
"""The price of what must be in the model."""
GROUP_PRICE = 4.0
"""In log evidence: about that of a monomial of the fourth degree."""
WIDE = 10.0
"""A term's prior allows it this many times the size of the whole function."""


@dataclass(frozen=True, eq=False)
class Terms:
    """Features that enter one by one, each with a fixed prior and a price in log evidence."""

    unknown: str
    block: Block | Constant
    keys: Sequence[Key]
    prior: np.ndarray
    price: np.ndarray

    def parts(self, theta: np.ndarray, prior: np.ndarray) -> tuple[Part, ...]:
        """The law's parts for these coefficients, leaving out those with no prior."""
        return Law((Part(self.unknown, self.block, theta, prior),)).pruned().parts


@dataclass(frozen=True, eq=False)
class Group:
    """Features that enter together, with the prior amplitude × shape(point) for a point within `bounds`.

    A `last_resort` enters only when nothing else helps, and must explain much more of a correlated residual.
    """

    unknown: str
    block: Block
    key: Key
    shape: Callable[[Point], np.ndarray]
    starts: Sequence[Point]
    bounds: Sequence[tuple[int, int]]
    price: float
    last_resort: bool = False

    def parts(self, theta: np.ndarray, prior: np.ndarray) -> tuple[Part, ...]:
        return Law((Part(self.unknown, self.block, theta, prior),)).pruned().parts


Menu = Sequence[Terms | Group]


def features_of(menu: Menu) -> Law:
    """Every feature on the menu, with zero parameters."""
    return Law(tuple(Part(item.unknown, item.block, *np.zeros((2, item.block.size))) for item in menu))


def own_choice(choice: Choice, unknown: str) -> Choice:
    """The part of a choice that concerns one unknown function."""
    return {key: setting for key, setting in choice.items() if key[0] == unknown}
