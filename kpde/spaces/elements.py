"""Piecewise polynomials in time, with local support, for one record after another.

A field of order m is a polynomial of degree POINTS + m − 1 on each element, with m − 1 continuous
derivatives. Its coefficients are its value and those derivatives at each edge, and its values at POINTS − m
inner points. An element's coefficients are consecutive, so every matrix is banded.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre, polynomial


def radau_roots(count: int) -> np.ndarray:
    """Radau's points on (−1, 1]: the roots of the difference Pₛ − Pₛ₋₁ of Legendre's polynomials."""
    return np.sort(legendre.legroots(np.r_[np.zeros(count - 1), -1, 1]))


POINTS = 6
"""Collocation points in an element. The error is of order 7 inside it, and of order 11 at its edges."""
_ROOTS = radau_roots(POINTS)
RADAU = (*((_ROOTS[:-1] + 1) / 2), 1 - 1e-9)
"""Radau's points, which damp stiff modes. The last stops short of the edge, where an input may jump."""
QUADRATURE = np.linalg.solve(legendre.legvander(_ROOTS, POINTS - 1).T, np.eye(POINTS)[0])

Path = Callable[[int, int, np.ndarray, int], np.ndarray]
"""(record, field, times, derivative) to values."""


@cache
def nodes_of(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Where in [0, 1] each of a field's coefficients is read, and which derivative it is."""
    inner = (legendre.leggauss(POINTS - order)[0] + 1) / 2
    edge = np.arange(order)
    return np.r_[0 * edge, inner, 1 + 0 * edge], np.r_[edge, np.zeros(len(inner), dtype=int), edge]


def _monomials(order: int, places: np.ndarray, derivative: int) -> np.ndarray:
    slopes = polynomial.polyder(np.eye(POINTS + order), derivative, scl=2)
    return polynomial.polyvander(2 * places - 1, len(slopes) - 1) @ slopes


@cache
def _dual(order: int) -> np.ndarray:
    return np.linalg.inv(np.vstack([_monomials(order, np.array([x]), d) for x, d in zip(*nodes_of(order))]))


def shapes(order: int, places: np.ndarray, derivative: int) -> np.ndarray:
    """The basis on the element [0, 1], of shape (places, POINTS + order)."""
    return _monomials(order, places, derivative) @ _dual(order)


@cache
def _shapes_at(order: int, places: tuple[float, ...], derivative: int) -> np.ndarray:
    return shapes(order, np.array(places), derivative)


@cache
def columns_of(orders: tuple[int, ...]) -> list[np.ndarray]:
    """Each field's place among an element's coefficients: left edge, inner points, right edge."""
    order, state = np.array(orders), sum(orders)
    edges, inner = np.cumsum(order) - order, state + np.cumsum(POINTS - order) - (POINTS - order)
    return [
        np.r_[e : e + m, i : i + POINTS - m, POINTS * len(orders) + e + np.arange(m)]
        for e, i, m in zip(edges, inner, orders)
    ]


def pieces_for(excess: np.ndarray) -> np.ndarray:
    """Into how many to split each element whose error is `excess` times what is allowed."""
    return np.where(excess > 1, np.clip(np.ceil((3 * excess) ** (1 / (POINTS + 1))), 2, 4), 1).astype(int)


@dataclass(frozen=True, eq=False)
class TimeMesh:
    """Elements from `left` to `right`, each in one `record`, for fields of these `orders`.

    `unit` is the time over which an error in a derivative is taken to act. Splitting leaves it as it is.
    """

    orders: tuple[int, ...]
    left: np.ndarray
    right: np.ndarray
    record: np.ndarray
    unit: np.ndarray

    @classmethod
    def of(cls, orders: tuple[int, ...], edges: list[np.ndarray]) -> "TimeMesh":
        left, right = (np.concatenate([e[part] for e in edges]) for part in (slice(-1), slice(1, None)))
        record = np.repeat(np.arange(len(edges)), [len(e) - 1 for e in edges])
        unit = np.concatenate([np.maximum(np.diff(e), np.median(np.diff(e)) / 8) for e in edges])
        return cls(orders, left, right, record, unit)

    def __len__(self) -> int:
        return len(self.left)

    @cached_property
    def widths(self) -> np.ndarray:
        return self.right - self.left

    @cached_property
    def records(self) -> list[slice]:
        """The elements of each record."""
        ends = np.searchsorted(self.record, np.arange(self.record[-1] + 2)).tolist()
        return [slice(ends[r], ends[r + 1]) for r in range(len(ends) - 1)]

    @property
    def state(self) -> int:
        """The number of coefficients at an edge."""
        return sum(self.orders)

    @property
    def stride(self) -> int:
        return POINTS * len(self.orders)

    @property
    def columns(self) -> list[np.ndarray]:
        return columns_of(self.orders)

    @cached_property
    def index(self) -> np.ndarray:
        """Each element's coefficients, of shape (elements, stride + state)."""
        first = self.stride * np.arange(len(self)) + self.state * self.record
        return first[:, None] + np.arange(self.stride + self.state)

    @property
    def size(self) -> int:
        return int(self.index[-1, -1]) + 1

    @cached_property
    def _stretches(self) -> dict[int, np.ndarray]:
        return {order: self.widths[:, None] ** nodes_of(order)[1] for order in set(self.orders)}

    def times(self, places: tuple[float, ...] = RADAU) -> np.ndarray:
        return self.left[:, None] + self.widths[:, None] * np.array(places)

    def values(
        self, states: np.ndarray, field: int, derivative: int, places: tuple[float, ...] = RADAU
    ) -> np.ndarray:
        """A derivative of a field at the same places in every element, of shape (elements, places)."""
        order = self.orders[field]
        local = states[self.index[:, self.columns[field]]] * self._stretches[order]
        return local @ _shapes_at(order, places, derivative).T / self.widths[:, None] ** derivative

    def basis(self, field: int, derivative: int, places: tuple[float, ...] = RADAU) -> np.ndarray:
        """The slopes of `values` in the field's `columns`, of shape (elements, places, columns)."""
        order = self.orders[field]
        stretch = self._stretches[order] / self.widths[:, None] ** derivative
        return stretch[:, None, :] * _shapes_at(order, places, derivative)

    def reading(
        self, record: int, field: int, times: np.ndarray, derivative: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The element of each time, and the weights of the field's `columns` there.

        A field of order 0 may jump at an edge, as its input does, and has its new value there.
        """
        span, order = self.records[record], self.orders[field]
        element = span.start + np.searchsorted(self.right[span][:-1], times, "left" if order else "right")
        width = self.widths[element]
        weights = shapes(order, (times - self.left[element]) / width, derivative)
        return element, weights * self._stretches[order][element] / width[:, None] ** derivative

    def path(self, states: np.ndarray) -> Path:
        def at(record: int, field: int, times: np.ndarray, derivative: int) -> np.ndarray:
            element, weights = self.reading(record, field, times, derivative)
            return np.sum(weights * states[self.index[element, :1] + self.columns[field]], axis=1)

        return at

    def interpolate(self, path: Path) -> np.ndarray:
        """The coefficients that follow the path."""
        states = np.zeros(self.size)
        for field, order in enumerate(self.orders):
            places, derivatives = nodes_of(order)
            times, index = self.times(tuple(places)), self.index[:, self.columns[field]]
            for record, span in enumerate(self.records):
                for d in range(max(order, 1)):
                    which = (span, derivatives == d)
                    states[index[which].ravel()] = path(record, field, times[which].ravel(), d)
        return states

    def edges(self, record: int) -> np.ndarray:
        span = self.records[record]
        return np.r_[self.left[span], self.right[span.stop - 1]]

    def split(self, pieces: np.ndarray) -> "TimeMesh":
        """Each element cut into its number of equal pieces."""
        parent = np.repeat(np.arange(len(self)), pieces)
        place = np.arange(len(parent)) - (np.cumsum(pieces) - pieces)[parent]
        left = self.left[parent] + self.widths[parent] * place / pieces[parent]
        right = np.where(place + 1 == pieces[parent], self.right[parent], np.roll(left, -1))
        return TimeMesh(self.orders, left, right, self.record[parent], self.unit[parent])
