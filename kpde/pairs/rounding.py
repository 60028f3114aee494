"""Undoing the rounding of an axis that was printed with few digits or stored in single precision."""

import numpy as np

from kpde.errors import InputError

Extent = tuple[float, float] | None

_DIGITS = 14
# The furthest that a point moves, as a share of the axis. Coarser digits are taken to be exact.
_TO_END = 1e-3
_TO_EVEN = 1e-4


def distinct_axis(name: str, values: np.ndarray, extent: Extent) -> tuple[np.ndarray, np.ndarray]:
    """An axis' distinct coordinates, ascending and within `extent`, and each value's index among them."""
    line, index = np.unique(values, return_inverse=True)
    noise = 4 * np.spacing(np.abs(line).max()) + 1e-13 * np.ptp(line)
    apart = np.r_[True, np.diff(line) > noise]
    line, index = line[apart], (np.cumsum(apart) - 1)[index]
    even = len(line) > 2 and np.abs(line - _even(line)).max() <= noise
    error = np.maximum(_rounding(line), noise)
    if extent is not None:
        line = _snapped(name, line, np.full_like(error, noise) if even else error, error, extent)
    if not even and len(line) > 4:
        line = _evened(line, error)
    line, merged = np.unique(line, return_inverse=True)
    return line, merged[index]


def _even(line: np.ndarray) -> np.ndarray:
    return np.linspace(line[0], line[-1], len(line))


def _rounding(line: np.ndarray) -> np.ndarray:
    """How far each value may lie from the truth, to judge by the digits that all of them use."""
    error = np.zeros_like(line)
    nonzero = np.abs(line) > 1e-200
    if not nonzero.any():
        return error
    size = np.abs(line[nonzero])
    leading = np.floor(np.log10(size))
    mantissa = np.rint(size / 10 ** (leading - _DIGITS + 1)).astype(np.int64)
    digits = np.sum([mantissa % 10**k != 0 for k in range(1, _DIGITS + 1)], axis=0)
    # The format had either a fixed number of decimals or a fixed number of significant digits.
    error[:] = 0.5 * 10 ** (leading - digits + 1).min()
    error[nonzero] = np.maximum(error[nonzero], 0.5 * 10 ** (leading - digits.max() + 1))
    if size.max() < 1e38 and np.array_equal(line.astype(np.float32), line):
        error = np.maximum(error, float(np.spacing(np.float32(size.max()))))
    return error


def _snapped(
    name: str, line: np.ndarray, inward: np.ndarray, outward: np.ndarray, extent: tuple[float, float]
) -> np.ndarray:
    """Points moved onto an end that they miss by at most `inward`, or pass by at most `outward`."""
    low, high = extent
    single = 2 * np.finfo(np.float32).eps.item() * max(abs(low), abs(high))
    reach = _TO_END * (high - low)
    inward, outward = np.minimum(inward, reach), np.minimum(np.maximum(outward, single), reach)
    if np.any((line < low - outward) | (line > high + outward)):
        raise InputError(
            f"'{name}' runs from {line[0]:.8g} to {line[-1]:.8g}, outside the problem's range "
            f"[{low:.8g}, {high:.8g}]. Check the units, widen the range, or write '{name}: data' under axes."
        )
    line = line.clip(low, high)
    if line[0] - low <= inward[0]:
        line[0] = low
    if high - line[-1] <= inward[-1]:
        line[-1] = high
    return line


def _evened(line: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The even grid between the same ends if rounding explains every difference from it."""
    even = _even(line)
    offset = np.abs(line - even)
    explained = np.all(offset <= error + np.linspace(error[0], error[-1], len(line)))
    small = offset.max() <= min(_TO_EVEN * np.ptp(line), 0.25 * (even[1] - even[0]))
    return even if explained and small else line
