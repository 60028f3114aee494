"""Starts for linear models of every order, from one regression of the future on the past.

What the past explains of the future outputs, beside the future inputs, spans the observability matrix
(Verhaegen, 1994). Its leading singular vectors give C, and their shift gives the poles.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kpde.discovery.statespace.recursion import MEAN
from kpde.discovery.statespace.sampled import Sampled
from kpde.discovery.statespace.system import FASTEST, Modes, diagonalised
from kpde.numerics.linalg import r_factor, robust_svd
from kpde.trust.readings import memory


class Subspace:
    """Past and future are each `horizon` samples long, and the samples are `stride` steps apart."""

    def __init__(self, data: Sampled, lags: tuple[int, ...], horizon: int, stride: int = 1) -> None:
        self._inputs, self._outputs, self._stride = len(lags), data.outputs.shape[1], stride
        windows = [
            sliding_window_view(table, (2 * horizon - 1) * stride + 1, axis=0)[..., ::stride]
            for table in even_tables(data, lags, stride)
            if len(table) >= 2 * horizon * stride
        ]
        window = np.concatenate(windows).swapaxes(1, 2)
        past, future = window[:, :horizon], window[:, horizon:]
        blocks = np.ones(len(window)), future[..., : len(lags)], past, future[..., len(lags) :]
        columns = [block.reshape(len(window), -1) for block in blocks]
        _, given, explaining, end = np.cumsum([block.shape[1] for block in columns])
        # A little ridge stands in for what an input that seldom moves does not show.
        factor = r_factor(np.vstack([np.hstack(columns), 1e-6 * len(window) ** 0.5 * np.eye(end)]))
        self._vectors = robust_svd(factor[given:explaining, explaining:])[2].T

    @property
    def highest(self) -> int:
        return len(self._vectors) - self._outputs

    def modes(self, order: int) -> Modes:
        """They are stable, and nothing drives them yet."""
        observability, outputs = self._vectors[:, :order], self._outputs
        transition = np.linalg.lstsq(observability[:-outputs], observability[outputs:], rcond=None)[0]
        found = diagonalised(transition, np.zeros((order, self._inputs)), observability[:outputs])
        # A negative eigenvalue has no logarithm. It stands for a mode that is too fast to resolve.
        poles = np.log(np.where(found.poles.imag == 0, found.poles.real.clip(np.exp(-FASTEST)), found.poles))
        poles = (-abs(poles.real) + 1j * poles.imag) / self._stride
        return found._replace(poles=poles * (1 + 1e-3 * np.arange(len(poles))) - 1e-9)


def horizon_of(data: Sampled) -> int:
    """The samples of the past that a regression can bear, with six rows or more to each of its columns."""
    longest, signals = (
        max(len(run.times) for run in data.runs),
        len(data.input_levels) + data.outputs.shape[1],
    )
    return int(np.clip(min(len(data.outputs) / (6 * signals), longest / 4), 2, 30))


def subspaces(data: Sampled, lags: tuple[int, ...]) -> list[Subspace]:
    """Slow outputs get a second one, whose horizon spans their memory."""
    longest, horizon = max(len(run.times) for run in data.runs), horizon_of(data)
    stride = max(min(memory(data.outputs), longest // 4) // horizon, 1)
    return [Subspace(data, lags, horizon, each) for each in dict.fromkeys([1, stride])]


def even_tables(data: Sampled, lags: tuple[int, ...], stride: int = 1) -> list[np.ndarray]:
    """For each run, the inputs and the outputs at every step, as means over the next `stride` steps."""
    tables = []
    for run, places, inputs in zip(data.runs, data.places, data.inputs(lags)):
        columns = list(inputs[:, MEAN].T)
        for values in run.outputs.T:
            seen = np.isfinite(values)
            known = (places[seen], values[seen]) if seen.any() else ([0], [0.0])
            columns.append(np.interp(np.arange(len(inputs)), *known))
        table = np.transpose(columns)[places[0] :]
        width = min(stride * data.substeps, len(table))
        tables.append(sliding_window_view(table, width, axis=0).mean(axis=-1)[:: data.substeps])
    return tables
