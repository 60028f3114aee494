"""A state-space model in modal form, in units of the readings' step and of each signal's spread.

A mode is real, x′ = λ (B v − x), or an oscillator, x′ = ω (B v + [[0, 1], [−1, −2ζ]] x). An oscillator may be
overdamped, so two poles can meet on the real axis and leave it again. Its parameters are σ = ζω and ω. Each
rate is `FASTEST` times the logistic function of a parameter, so every linear part is stable.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from kpde.discovery.statespace.recursion import ABS, CUBE, HYPERBOLA, SQUARE, TANH, Recursion

FASTEST = 3.0
"""In radians to a step. At π a resonance could not be told from its alias."""
_APART = 3.0
"""Real poles whose ratio is below this share an oscillator, in which they need no gains that cancel."""
_DEGREES = {TANH: 0, HYPERBOLA: 0, ABS: 1, SQUARE: 2, CUBE: 3}


class Modes(NamedTuple):
    """x′ = diag(poles) x + drives v, and (w, y) = readouts x + …. Of a complex pair, only one is listed."""

    poles: np.ndarray
    drives: np.ndarray
    readouts: np.ndarray


@dataclass(frozen=True, eq=False)
class StateSpace:
    """See `Recursion` for `matrix`, `partner`, `terms` and `kinds`.

    Attributes:
        rates: The pole parameter of each state.
        free: The entries of the matrix that are parameters. The others are zero.
        lags: Each input's dead time, in steps.
    """

    rates: np.ndarray
    partner: np.ndarray
    matrix: np.ndarray
    free: np.ndarray
    lags: tuple[int, ...]
    terms: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    kinds: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int64))

    @classmethod
    def static(cls, lags: Sequence[int], outputs: int, direct: bool) -> "StateSpace":
        """Without states. If `direct`, the inputs act on the outputs at once."""
        free = np.tile(np.r_[np.full(len(lags), direct), True], (outputs, 1))
        return cls(np.empty(0), np.empty(0, np.int64), np.zeros(free.shape), free, tuple(lags))

    @property
    def order(self) -> int:
        return len(self.rates)

    @property
    def inputs(self) -> int:
        return len(self.lags)

    @property
    def functions(self) -> int:
        return self.matrix.shape[1] - self.order - self.inputs - 1

    @property
    def outputs(self) -> int:
        return len(self.matrix) - self.order - self.functions

    @property
    def of_inputs(self) -> slice:
        return slice(self.order, self.order + self.inputs)

    @property
    def of_functions(self) -> slice:
        return slice(self.order + self.inputs, -1)

    @cached_property
    def free_terms(self) -> np.ndarray:
        """A function's first term has the scale and the offset of its argument, and no amplitude."""
        functions = self.kinds[:, 0].tolist()
        later = [[function in functions[:k]] * 3 for k, function in enumerate(functions)]
        return np.array(later, bool).reshape(-1, 3)

    @cached_property
    def theta(self) -> np.ndarray:
        return np.concatenate([self.rates, self.matrix[self.free], self.terms[self.free_terms]])

    @property
    def size(self) -> int:
        """The numbers that the readings can fix. The scale of a mode or of a power's argument is not one,
        and nor is an oscillator's phase."""
        return (
            len(self.theta) - self.order + int(np.count_nonzero(self.lags) - np.count_nonzero(self.degrees))
        )

    def terms_of(self, function: int) -> list[int]:
        return np.flatnonzero(self.kinds[:, 0] == function).tolist()

    @cached_property
    def degrees(self) -> np.ndarray:
        """Of each function that is a power of its argument, and zero for the others."""
        return np.array([_DEGREES[self.kinds[self.terms_of(k)[0], 1]] for k in range(self.functions)], int)

    def __str__(self) -> str:
        text = f"a state-space model of order {self.order}"
        extras = ["dead times"] if any(self.lags) else []
        if self.functions:
            extras.append(("a nonlinear function", "two nonlinear functions")[self.functions - 1])
        return f"{text} with {' and '.join(extras)}" if extras else text

    def at(self, theta: np.ndarray) -> "StateSpace":
        matrix, terms, end = self.matrix.copy(), self.terms.copy(), self.order + self.free.sum()
        matrix[self.free], terms[self.free_terms] = theta[self.order : end], theta[end:]
        return replace(self, rates=theta[: self.order], matrix=matrix, terms=terms)

    def recursion(self, step: float) -> Recursion:
        """For steps of this length."""
        matrix_places, term_places = np.full(self.matrix.shape, -1), np.full(self.terms.shape, -1)
        end = self.order + self.free.sum()
        matrix_places[self.free] = np.arange(self.order, end)
        term_places[self.free_terms] = np.arange(end, len(self.theta))
        shares = expit(self.rates)
        return Recursion(
            step,
            FASTEST * shares,
            FASTEST * shares * (1 - shares),
            self.partner,
            np.ascontiguousarray(self.matrix),
            matrix_places,
            self.terms,
            term_places,
            self.kinds,
            self.inputs,
            self.functions,
            bool(self.free[: self.order, self.of_functions].any()),
        )

    def dynamics(self) -> tuple[np.ndarray, np.ndarray]:
        """A, and the factor λ or ω that each state's row of B has in its equation."""
        states, rates = np.arange(self.order), FASTEST * expit(self.rates)
        side, gain = np.sign(self.partner - states), rates[np.maximum(states, self.partner)]
        matrix = np.diag((side - 1) * rates[np.minimum(states, self.partner)])
        matrix[states, self.partner] += side * gain
        return matrix, gain

    def modes(self) -> Modes:
        matrix, gain = self.dynamics()
        drives = gain[:, None] * self.matrix[: self.order, self.order : -1]
        return diagonalised(matrix, drives, self.matrix[self.order :, : self.order])

    def with_modes(self, modes: Modes) -> "StateSpace":
        """With these in place of its own. What reads or drives any state does so for all."""
        sections = [_section(*(part[..., k] for part in _by_mode(modes))) for k in _grouped(modes.poles)]
        widths = [len(rates) for rates, _, _ in sections]
        order, ends = sum(widths), np.cumsum(widths)
        partner = np.concatenate([np.arange(end - width, end)[::-1] for end, width in zip(ends, widths)])
        matrix = np.pad(self.matrix[self.order :, self.order :], (order, 0))
        matrix[:order, order:-1] = np.vstack([drives for _, drives, _ in sections])
        matrix[order:, :order] = np.hstack([readouts for _, _, readouts in sections])
        free = np.pad(self.free[self.order :, self.order :], (order, 0))
        free[:order, order : order + self.inputs] = True
        free[:order, order + self.inputs : -1] = self.free[: self.order, self.of_functions].any(axis=0)
        arguments = self.free[self.order : self.order + self.functions, : self.order].any(axis=1)
        free[order:, :order] = np.r_[arguments, np.ones(self.outputs, bool)][:, None]
        rates = np.concatenate([rates for rates, _, _ in sections])
        parameters = logit(np.clip(rates / FASTEST, 1e-7, 0.95))
        return replace(self, rates=parameters, partner=partner, matrix=matrix * free, free=free)


def diagonalised(matrix: np.ndarray, drives: np.ndarray, readouts: np.ndarray) -> Modes:
    poles, vectors = np.linalg.eig(matrix)
    kept = poles.imag >= 0
    return Modes(poles[kept], (np.linalg.pinv(vectors) @ drives)[kept], (readouts @ vectors)[:, kept])


def _by_mode(modes: Modes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return modes.poles, modes.drives.T, modes.readouts


def _grouped(poles: np.ndarray) -> list[list[int]]:
    """The poles of each section, the slowest first."""
    groups, lone = [], None
    for k in np.argsort(abs(poles)):
        if poles[k].imag:
            groups.append([k])
        elif lone and poles[k].real / poles[lone[0]].real < _APART:
            lone.append(k)
            lone = None
        else:
            groups.append(lone := [k])
    return groups


def _section(
    poles: np.ndarray, drives: np.ndarray, readouts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rates, B and the readouts of one mode, with the last two of equal size."""
    drives = drives.T
    if poles[0].imag:
        poles, drives = np.r_[poles, poles.conj()], np.vstack([drives, drives.conj()])
        readouts = np.hstack([readouts, readouts.conj()])
    if len(poles) == 1:
        rates = -poles.real
        drives, readouts = drives.real / rates, readouts.real
    else:
        # The two modes are scaled to be read alike, or poles that nearly meet would leave large entries.
        main = readouts[np.argmax(abs(readouts.prod(axis=1)))] + 1e-12
        frequency = abs(poles.prod()) ** 0.5
        vectors = np.array([[1, 1], poles / frequency]) * main
        rates = np.array([-poles.sum().real / 2, frequency])
        drives, readouts = (vectors @ drives).real / frequency, (readouts @ np.linalg.pinv(vectors)).real
    sizes = np.linalg.norm(drives), np.linalg.norm(readouts)
    scale = (sizes[0] / sizes[1]) ** 0.5 if all(sizes) else sizes[0] or 1 / (sizes[1] or 1.0)
    return rates, drives / scale, readouts * scale
