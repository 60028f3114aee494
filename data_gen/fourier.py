"""Fourier modes on a periodic box, and time stepping in them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from kpde.data_gen.stepping import exponential_step


@dataclass(frozen=True, eq=False)
class Torus:
    """Real fields on `shape` nodes of a periodic box, whose axes are the last of an array.

    `outputs` are evenly spaced points along each axis. They set the box: a period is one step more than they
    span.
    """

    outputs: Sequence[np.ndarray]
    shape: tuple[int, ...]

    @cached_property
    def periods(self) -> list[float]:
        return [len(x) * (x[-1] - x[0]) / (len(x) - 1) for x in self.outputs]

    @cached_property
    def offsets(self) -> tuple[np.ndarray, ...]:
        """The nodes' distances from the box's lower corner, ready to broadcast."""
        return np.ix_(*(period * np.arange(n) / n for period, n in zip(self.periods, self.shape)))

    @cached_property
    def slopes(self) -> tuple[np.ndarray, ...]:
        """What a derivative along each axis multiplies the modes by, ready to broadcast."""
        counts = [*(fft.fftfreq(n, 1 / n) for n in self.shape[:-1]), np.arange(self.shape[-1] // 2 + 1)]
        return np.ix_(*(2j * np.pi * count / period for count, period in zip(counts, self.periods)))

    def modes(self, values: np.ndarray) -> np.ndarray:
        if len(self.shape) == 1:  # On one short axis the general transform is mostly overhead.
            return np.fft.rfft(values)
        return fft.rfftn(values, axes=range(-len(self.shape), 0))

    def values(self, modes: np.ndarray) -> np.ndarray:
        if len(self.shape) == 1:
            return np.fft.irfft(modes, self.shape[0])
        return fft.irfftn(modes, self.shape, axes=range(-len(self.shape), 0))

    def at_outputs(self, modes: np.ndarray) -> np.ndarray:
        values = self.values(modes)
        for axis, matrix in enumerate(self._to_outputs, -len(self.shape)):
            values = np.moveaxis(np.moveaxis(values, axis, -1) @ matrix, -1, axis)
        return values

    def march(
        self,
        linear: np.ndarray,
        rest: Callable[[np.ndarray], np.ndarray],
        start: np.ndarray,
        times: np.ndarray,
        substeps: int,
    ) -> np.ndarray:
        """Solve v_t = linear · v + rest(v) for the modes v, from the values `start` at the nodes.

        `times` are evenly spaced, with `substeps` steps between them. The result is at the output points,
        with a last axis of times.
        """
        step = (times[1] - times[0]) / substeps
        advance, modes = exponential_step(step * linear, step, rest), self.modes(start)
        history = [self.at_outputs(modes)]
        for _ in times[1:]:
            for _ in range(substeps):
                modes = advance(modes)
            history.append(self.at_outputs(modes))
        return np.stack(history, axis=-1)

    @cached_property
    def _to_outputs(self) -> list[np.ndarray]:
        """For each axis, the trigonometric interpolation from its nodes to its output points."""
        matrices = []
        for x, n, period in zip(self.outputs, self.shape, self.periods):
            waves = np.exp(2j * np.pi * np.outer(fft.fftfreq(n, 1 / n), x - x[0]) / period)
            matrices.append(fft.fft(waves, axis=0).real / n)
        return matrices
