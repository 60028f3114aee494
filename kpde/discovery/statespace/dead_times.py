"""Two guesses of the inputs' dead times, in steps: one for models of a low order, and one for the others."""

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from kpde.budget import checkpoint
from kpde.discovery.statespace.sampled import Sampled
from kpde.discovery.statespace.subspace import even_tables, horizon_of
from kpde.numerics.linalg import orthonormal, project_out, r_factor


def first_order_dead_times(data: Sampled) -> tuple[int, ...]:
    """On a grid, each input in turn takes the rate and the delay that explain most of what is left."""
    inputs = len(data.input_levels)
    tables = even_tables(data, (0,) * inputs)
    longest = max(map(len, tables))
    delays = np.unique(np.geomspace(4, 4 + longest / 4, 30).round().astype(int) - 4)
    decays = np.exp(-np.geomspace(2 / longest, 2, 10))
    outputs = np.vstack(tables)[:, inputs:]
    transients = scipy.linalg.block_diag(*(decays[::3] ** np.arange(len(t))[:, None] for t in tables))
    chosen = np.vstack(tables)[:, :inputs]
    lags = [0] * inputs
    varying = [j for j in range(inputs) if any(np.ptp(table[:, j]) > 1e-9 for table in tables)]
    for j in varying * min(len(varying), 2):
        checkpoint()
        responses = np.vstack([_responses(table[:, j], decays, delays) for table in tables])
        others = orthonormal(np.column_stack([np.ones(len(outputs)), transients, np.delete(chosen, j, 1)]))
        new = project_out(others, responses)
        explained = np.sum((outputs.T @ new) ** 2, axis=0) / (np.sum(new**2, axis=0) + 1e-9)
        best = int(np.argmax(explained))
        chosen[:, j], lags[j] = responses[:, best], int(delays[best // len(decays)])
    return tuple(lags)


def _responses(values: np.ndarray, decays: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """From the steady state of the first value, with a column for each delay and decay."""
    count, steps = len(values), np.arange(len(values))[:, None]
    impulses = (1 - decays) * decays ** (steps - 1.0) * (steps > 0)
    spectra = np.fft.rfft(impulses, 2 * count, axis=0) * np.fft.rfft(values - values[0], 2 * count)[:, None]
    lagged = values[0] + np.fft.irfft(spectra, axis=0)
    return lagged[np.maximum(steps - delays, 0)].reshape(count, -1)


def autoregressive_dead_times(data: Sampled) -> tuple[int, ...]:
    """In a long regression on the past (ARX), the number of each input's latest values that BIC drops."""
    inputs, horizon = len(data.input_levels), horizon_of(data)
    tables = [table for table in even_tables(data, (0,) * inputs) if len(table) > horizon]
    windows = np.concatenate([sliding_window_view(table, horizon + 1, axis=0) for table in tables])
    past, present, count = windows[..., :-1], windows[:, inputs:, -1], len(windows)
    lags = []
    for j in range(inputs):
        # The input comes last, from its oldest value on, so the last rows of R are what its latest explain.
        matrix = np.column_stack(
            [np.ones(count), np.delete(past, j, 1).reshape(count, -1), past[:, j], present]
        )
        factor = r_factor(np.vstack([matrix, 1e-6 * np.eye(matrix.shape[1])]))
        squares = np.cumsum(factor[::-1, -present.shape[1] :] ** 2, axis=0)[present.shape[1] - 1 :][
            : horizon + 1
        ]
        dropped = np.arange(horizon + 1) * present.shape[1]
        lag = int(np.argmin(count * np.log(squares).sum(axis=1) - dropped * np.log(count)))
        lags.append(lag if lag < horizon else 0)  # An input that explains nothing has no dead time.
    return tuple(lags)
