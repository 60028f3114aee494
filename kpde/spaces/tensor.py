"""Products of one-axis bases on a box."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from kpde.pairs.data import Points
from kpde.spaces.basis import Basis

_CHUNK_VALUES = 4_000_000


def outer(vectors: Sequence[np.ndarray]) -> np.ndarray:
    """The flat outer product of vectors."""
    return reduce(np.multiply.outer, vectors).ravel()


def kron_apply(matrices: Sequence[np.ndarray], columns: np.ndarray) -> np.ndarray:
    """The Kronecker product of `matrices` times `columns`, without forming the product."""
    result, done = columns, 1
    for matrix in matrices:
        result = matrix @ result.reshape(done, matrix.shape[1], -1)
        done *= len(matrix)
    return result.reshape(done, *columns.shape[1:])


def chunks(points: Points, width: int) -> Iterator[tuple[slice, Points]]:
    """Runs of the points that are short enough for a matrix of this width."""
    step = max(_CHUNK_VALUES // width, 2 * width)
    for start in range(0, points.size, step):
        rows = slice(start, start + step)
        yield rows, Points(tuple(points.array[rows].T), grid=False)


@dataclass(frozen=True, eq=False)
class TensorBasis:
    """Function m is scale[m] · Πₐ bases[a][index[a][m]](xₐ / widths[a]), on the box from 0 to `widths`."""

    bases: tuple[Basis, ...]
    widths: np.ndarray
    index: tuple[np.ndarray, ...]
    scale: np.ndarray | float = 1.0

    @classmethod
    def full(cls, bases: Sequence[Basis], widths: np.ndarray, sizes: Sequence[int]) -> "TensorBasis":
        """All products of the first `sizes` functions, in C order."""
        shape = [min(size, len(basis.norms)) for size, basis in zip(sizes, bases)]
        return cls(tuple(bases), widths, tuple(np.indices(shape).reshape(len(shape), -1)))

    @classmethod
    def leading(cls, bases: Sequence[Basis], widths: np.ndarray, count: int, floor: float) -> "TensorBasis":
        """The largest products: at most `count`, and none with a norm below `floor`."""
        full = cls.full(bases, widths, [min(count, round(4 * count ** (1 / len(bases))))] * len(bases))
        order = np.argsort(-full.norms, kind="stable")[:count]
        keep = np.sort(order[full.norms[order] > floor])
        return cls(full.bases, widths, tuple(k[keep] for k in full.index))

    @property
    def size(self) -> int:
        return len(self.index[0])

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(k.max()) + 1 for k in self.index)

    @cached_property
    def norms(self) -> np.ndarray:
        return self.scale * np.prod([basis.norms[k] for basis, k in zip(self.bases, self.index)], axis=0)

    def factors(self, points: Points, orders: Sequence[int] | None = None) -> list[np.ndarray]:
        """For each axis, the derivatives of its functions at its coordinates."""
        axes = zip(self.bases, points.columns, self.widths, orders or [0] * len(self.bases), self.shape)
        return [basis(x / width, order)[:, :size] / width**order for basis, x, width, order, size in axes]

    def matrix(self, points: Points, orders: Sequence[int] | None = None) -> np.ndarray:
        """The derivative of each function at each point, of shape (points, functions)."""
        first, *rest = (factor[:, k] for factor, k in zip(self.factors(points, orders), self.index))
        result = first * self.scale
        for factor in rest:
            result = (result[:, None] * factor).reshape(-1, self.size) if points.grid else result * factor
        return result

    def apply(
        self, coefficients: np.ndarray, points: Points, orders: Sequence[int] | None = None
    ) -> np.ndarray:
        """`matrix(points, orders) @ coefficients`, in little memory."""
        if not points.grid:
            return np.concatenate(
                [self.matrix(run, orders) @ coefficients for _, run in chunks(points, self.size)]
            )
        full = np.zeros(self.shape + coefficients.shape[1:])
        full[self.index] = (coefficients.T * self.scale).T
        return kron_apply(self.factors(points, orders), full.reshape(-1, *coefficients.shape[1:]))
