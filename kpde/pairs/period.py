"""Whether samples wrap around an axis, and whether they include the end that repeats the start."""

from collections.abc import Sequence

import numpy as np

_SIDE, _DEGREE = 4, 4  # Polynomials of this degree are fitted to this many points on each side of the seam.
_STRIDES = (1, 2, 4, 8)  # Noise hides a flaw in the seam at the finest scale, and curvature at the coarsest.
_ROUNDING = 1e-6
_SLIGHT = 1e-3  # of a field's spread: the flaw that a pulse's tails leave where they meet at the seam
_DECISIVE = 4.0  # a log-likelihood ratio


def period(line: np.ndarray, fields: Sequence[np.ndarray]) -> float:
    """The period of `fields` of shape (points, ...): the line's extent, or a step more if it lacks its end.

    The reading that is smoother across the seam wins. Where the values do not tell, the rounder length does.
    """
    closed = float(line[-1] - line[0])
    if len(line) < 3:
        return closed
    opened = closed + float(line[1] - line[0] + line[-1] - line[-2]) / 2
    ratios = [0.0]
    for side in (_SIDE - 1, 2 * _SIDE, 6 * _SIDE):
        if 2 * side <= len(line):
            rows = np.arange(-side, side)
            misfits = [
                _misfits(line[rows] - length * (rows < 0), rows, fields) for length in (closed, opened)
            ]
            ratios.append(sum(n / 2 * np.log(a / b) for (a, n), (b, _) in zip(*misfits)))
    if any(_ends_equal(field) for field in fields) and not any(_ends_differ(field) for field in fields):
        return closed
    if abs(ratio := max(ratios, key=abs)) > _DECISIVE:
        return opened if ratio > 0 else closed
    return opened if _digits(opened) < _digits(closed) else closed


def wraps(line: np.ndarray, fields: Sequence[np.ndarray]) -> bool:
    """Whether the fields are as smooth across the seam as beside it, at every scale."""
    if len(line) < 4 * _SIDE or np.ptp(np.diff(line)) > 1e-2 * np.diff(line).mean():
        return False
    count = len(line) - (period(line, fields) == line[-1] - line[0])
    verdicts = []
    for field in fields:
        floor = _SLIGHT**2 * np.nanvar(field)
        for stride in (stride for stride in _STRIDES if 4 * _SIDE * stride <= len(line)):
            ring = field[:count].reshape(count, -1)[np.arange(-2 * _SIDE, 2 * _SIDE) * stride]
            # Differences over up to five points: the middle ones reach across the seam.
            for order in (2, 4):
                bends = np.diff(ring, order, axis=0) ** 2
                sizes = np.nansum(bends, axis=1) / np.isfinite(bends).sum(axis=1).clip(1)
                across = slice(2 * _SIDE - order, 2 * _SIDE)
                if np.isfinite(bends[across]).any():
                    verdicts.append(sizes[across].max() <= 3 * np.delete(sizes, across).max() + floor)
    return bool(verdicts) and all(verdicts)


def _misfits(x: np.ndarray, rows: np.ndarray, fields: Sequence[np.ndarray]) -> list[tuple[float, int]]:
    """For each field, the squared misfit of polynomials through `rows`, and its degrees of freedom."""
    degree = min(_DEGREE, len(rows) - 3)
    basis = np.linalg.qr(np.vander((x - x.mean()) / np.ptp(x), degree + 1))[0]
    found = []
    for field in fields:
        values = field[rows].reshape(len(rows), -1)
        values = values[:, np.isfinite(values).all(axis=0)]
        if values.any():
            floor = values.size * _ROUNDING**2 * np.nanmean(field**2)
            misfit = np.sum((values - basis @ (basis.T @ values)) ** 2) + floor
            found.append((float(misfit), values.shape[1] * (len(rows) - degree - 1)))
    return found


def _ends_equal(field: np.ndarray) -> bool:
    """Whether the last value repeats the first, where the field is not simply flat."""
    gap, step = (np.nansum(np.abs(field[at] - field[0])) for at in (-1, 1))
    return bool(
        np.isfinite(field[[0, -1]]).all() and gap < 1e-4 * step and step > _ROUNDING * np.nanmax(abs(field))
    )


def _ends_differ(field: np.ndarray) -> bool:
    gap, step = (np.nansum(np.abs(field[at] - field[0])) for at in (-1, 1))
    return bool(gap > 0.1 * step)


def _digits(length: float) -> int:
    """The fewest significant digits that spell a length, or its multiple of pi."""
    exact = (
        digits
        for digits in range(1, 5)
        for number in (length, length / np.pi)
        if abs(float(f"{number:.{digits}g}") - number) <= _ROUNDING * number
    )
    return next(exact, 5)
