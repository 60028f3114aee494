"""Small dense linear systems. Zeros are skipped, so a sparse or banded one costs far less."""

import numpy as np

from kpde.simulation.compiled.options import jit


@jit
def copy(target: np.ndarray, source: np.ndarray, count: int) -> None:
    for k in range(count):
        target[k] = source[k]


@jit
def clear(matrix: np.ndarray, size: int) -> None:
    for row in range(size):
        for column in range(size):
            matrix[row, column] = 0.0


@jit
def _subtract_row(rows: np.ndarray, target: int, source: int, factor: float, first: int, last: int) -> None:
    changed, other = rows[target], rows[source]
    for column in range(np.uint64(first), np.uint64(last)):
        changed[column] -= factor * other[column]


@jit
def _swap_rows(rows: np.ndarray, a: int, b: int, first: int, last: int) -> None:
    if a != b:
        for column in range(first, last):
            rows[a, column], rows[b, column] = rows[b, column], rows[a, column]


@jit
def factorise(matrix: np.ndarray, pivots: np.ndarray, first: int, last: int) -> None:
    """LU with partial pivoting, in place, of the rows and columns from `first` to `last`.

    A singular matrix gives solutions that are not finite.
    """
    for k in range(first, last):
        pivot = k
        for row in range(k + 1, last):
            if abs(matrix[row, k]) > abs(matrix[pivot, k]):
                pivot = row
        pivots[k] = pivot
        _swap_rows(matrix, k, pivot, k, last)
        matrix[k, k] = 1 / matrix[k, k]
        for row in range(k + 1, last):
            if matrix[row, k] != 0:
                matrix[row, k] *= matrix[k, k]
                _subtract_row(matrix, row, k, matrix[row, k], k + 1, last)


@jit
def solve(
    matrix: np.ndarray, pivots: np.ndarray, first: int, last: int, sides: np.ndarray, columns: int
) -> None:
    """In place, for the first `columns` of the sides, with a factorised matrix."""
    for k in range(first, last):
        _swap_rows(sides, k, pivots[k], 0, columns)
        for row in range(k + 1, last):
            if matrix[row, k] != 0:
                _subtract_row(sides, row, k, matrix[row, k], 0, columns)
    for k in range(last - 1, first - 1, -1):
        for column in range(columns):
            sides[k, column] *= matrix[k, k]
        for row in range(first, k):
            if matrix[row, k] != 0:
                _subtract_row(sides, row, k, matrix[row, k], 0, columns)
