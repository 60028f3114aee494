"""Delayed values on a mesh: of an input, whose jumps move with the lag, and of the solution's own past."""

import numpy as np
from numpy.polynomial import legendre
from scipy.sparse import csr_array

from kpde.smoothing.signals import Signal
from kpde.spaces.elements import POINTS, TimeMesh

_ON_EDGE = 1e-8
"""A jump within this share of an element's width from an edge lies on it."""


def delayed_input(
    signal: Signal, lag: float, edges: np.ndarray, places: tuple[float, ...], order: int, with_rate: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """A derivative of the input at t − lag, of shape (elements, places), and if asked its rate.

    A jump at s inside an element is replaced by its projection on the element's polynomials, which has the
    same moments and is differentiable in s. With Pₙ the Legendre polynomials on [−1, 1], the projections are

        δ(x − s) → Σₙ (n + ½) Pₙ(s) Pₙ(x),    H(x − s) → Σₙ (n + ½) ∫ₛ¹ Pₙ · Pₙ(x)
    """
    widths, late = np.diff(edges), signal.delayed(lag)
    times = edges[:-1, None] + widths[:, None] * np.array(places)
    values = late.at(times, order)
    rates = late.at(times, order + 1) if with_rate else None

    element = np.searchsorted(edges, signal.breaks + lag + _ON_EDGE * widths.min(), "right") - 1
    inside = (element >= 0) & (element < len(widths))
    if order or not inside.any():
        return values, rates
    breaks, element = signal.breaks[inside], element[inside]
    jumps = (signal.at(breaks, 0) - signal.at(np.nextafter(breaks, -np.inf), 0))[:, None]
    s = 2 * (breaks + lag - edges[element]) / widths[element] - 1
    weighted = (legendre.legvander(2 * np.array(places) - 1, POINTS - 1) * (np.arange(POINTS) + 0.5)).T
    integrals = -legendre.legvander(s, POINTS) @ legendre.legint(np.eye(POINTS), lbnd=1)
    np.add.at(values, element, jumps * (integrals @ weighted - (times[element] - lag >= breaks[:, None])))
    if rates is not None:
        np.add.at(
            rates, element, jumps * (legendre.legvander(s, POINTS - 1) @ weighted) * 2 / widths[element, None]
        )
    return values, rates


def past_matrix(mesh: TimeMesh, field: int, order: int, times: np.ndarray, records: np.ndarray) -> csr_array:
    """What takes the coefficients to a derivative of a field at these times, which are sorted by record.

    Before a record's start, the field keeps its initial value.
    """
    elements, entries = [], []
    for record, span in enumerate(mesh.records):
        record_times, start = (
            times[slice(*np.searchsorted(records, [record, record + 1]))],
            mesh.left[span.start],
        )
        element, weights = mesh.reading(record, field, np.maximum(record_times, start), order)
        elements.append(element)
        entries.append(weights * ((record_times >= start) | (order == 0))[:, None])
    columns = mesh.index[np.concatenate(elements), :1] + mesh.columns[field]
    starts = columns.shape[1] * np.arange(len(times) + 1)
    return csr_array((np.concatenate(entries).ravel(), columns.ravel(), starts), (len(times), mesh.size))
