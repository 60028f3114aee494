"""Starting values for the named constants, spread over what each of them can be."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from kpde.fitting.constants.sizes import drawn_sizes
from kpde.fitting.lags import lag_grid
from kpde.fitting.noise import NoiseModel
from kpde.law import constant_parts
from kpde.library.polynomials import polynomial
from kpde.library.structure import Structure
from kpde.numerics.linalg import spaced
from kpde.problem import Problem
from kpde.problem.expression import Expr, differentiate
from kpde.problem.holes import exponents
from kpde.problem.structure import Range

_POSITIVE = 0.85
"""The share of draws that are positive, where no bound says."""
_PEAKS = 5
_EXPONENTS = np.array([1, 2, 0.5, 3, 1.5, 5])


class Draws:
    """Seeded values for the constants, and sizes for the hidden fields that go with them."""

    def __init__(self, problem: Problem, noise: NoiseModel) -> None:
        self._problem, self._noise, self._rng = problem, noise, np.random.default_rng(0)
        choices = _from_the_axes(problem, noise) | dict.fromkeys(exponents(problem), _EXPONENTS)
        self._choices = {name: _within(values, problem.constants[name]) for name, values in choices.items()}
        self._choices |= {name: lag_grid(problem.constants[name], noise) for name in problem.lag_constants}

    @cached_property
    def levels(self) -> dict[str, float]:
        """A typical value of each solution field."""
        levels = {name: offset or size for name, (offset, size) in self._noise.levels().items()}
        return levels | {name: float(sizes[0]) for name, sizes in self.take(1).items() if name in levels}

    def take(self, count: int, with_guesses: bool = True) -> dict[str, np.ndarray]:
        """`with_guesses`, the first draw has the user's, and the likeliest value of every other constant.

        Half of the rest lie within a decade of any guess, and a quarter anywhere between two bounds.
        """
        rng, constants = self._rng, self._problem.constants
        first, near_guess = (np.arange(count) == 0) & with_guesses, np.arange(count) % 2 == 0
        given = {
            name: np.full(count, known.low) for name, known in constants.items() if known.low == known.high
        }
        for name, choices in self._choices.items():
            if name not in given and len(choices):
                given[name] = np.where(first, choices[0], rng.choice(choices, count))
                if (guess := constants[name].guess) is not None:
                    given[name] = np.where(first | (np.arange(count) % 4 == 2), guess, given[name])
        drawn = drawn_sizes(self._problem, self._noise, given, count, rng)
        guesses = {
            name: known.guess * np.where(first, 1.0, 10 ** rng.uniform(-1, 1, count))
            for name, known in constants.items()
            if known.guess is not None and name not in given
        }
        if guesses:
            beside = drawn_sizes(self._problem, self._noise, given | guesses, count, rng)
            drawn |= {name: np.where(near_guess, sizes, drawn[name]) for name, sizes in beside.items()}
        for name, known in constants.items():
            if name not in given:
                drawn[name] = self._bounded(known, drawn[name], first)
                if name in guesses:
                    kept = near_guess if known.guess else first
                    drawn[name] = np.where(kept, guesses[name].clip(known.low, known.high), drawn[name])
        return drawn | given

    def _bounded(self, known: Range, sizes: np.ndarray, first: np.ndarray) -> np.ndarray:
        count = len(sizes)
        positive = (first | (self._rng.uniform(size=count) < _POSITIVE) | (known.low >= 0)) & (known.high > 0)
        values = np.where(positive, sizes, -sizes)
        shares = np.where(first, 0.5, self._rng.uniform(size=count))
        outside = (values <= known.low) | (values >= known.high)
        if np.isinf(known.low) or np.isinf(known.high):
            return np.where(
                outside, known.low + sizes if np.isfinite(known.low) else known.high - sizes, values
            )
        anywhere = known.low + shares * (known.high - known.low)
        if known.low > 0:
            anywhere = known.low * (known.high / known.low) ** shares
        return np.where(outside | (np.arange(count) % 4 == 3), anywhere, values)


def draws(problem: Problem, noise: NoiseModel) -> Iterator[Structure]:
    """Each beside a linear law at zero for every function. Every draw keeps the user's guesses."""
    source, linear = Draws(problem, noise), polynomial(Structure(problem), 1)
    guesses = {name: known.guess for name, known in problem.constants.items() if known.guess is not None}
    values = source.take(1)
    while True:
        for row in zip(*(values[name] for name in problem.constants)) if problem.constants else [()]:
            yield replace(linear, constants=constant_parts(dict(zip(problem.constants, row)) | guesses))
        values = source.take(32, with_guesses=False)


def _within(values: np.ndarray, known: Range) -> np.ndarray:
    return values[(values > known.low) & (values < known.high)]


def _from_the_axes(problem: Problem, noise: NoiseModel) -> dict[str, np.ndarray]:
    """For a frequency, the peaks of the readings' spectrum. For a breakpoint, places along its axis.

    Each is found in a function's argument that holds one axis and constants alone, with the others at one.
    """
    found: dict[str, np.ndarray] = {}
    for node in (node for relation in problem.relations for node in relation.residual.walk()):
        if node.kind != "call" or node.name not in ("sin", "cos", "sign", "max", "min", "abs", "tanh"):
            continue
        argument = Expr("-", node.args) if len(node.args) == 2 else node.args[0]
        names, axes = argument.names(), [axis for axis in problem.axes if axis in argument.names()]
        if (
            len(axes) != 1
            or set(names) - {*axes, *problem.constants}
            or any(n.kind == "unknown" for n in argument.walk())
        ):
            continue
        a, domain = list(problem.axes).index(axes[0]), noise.observations.domains[0]
        for name in (name for name in names if name in problem.constants):
            # The argument's slope along the axis, for two values of this constant.
            duals = {n: (np.array([1.0, 1.0 + (n == name)]), {n: 1.0}) for n in names}
            with np.errstate(all="ignore"):
                slopes = differentiate(argument, duals)[1]  # type: ignore[arg-type]
            once, twice = np.broadcast_to(slopes[axes[0]], 2)
            if node.name in ("sin", "cos") and once != twice:
                power = np.log2(abs(twice / once))
                found[name] = (_peaks(noise, a) / abs(once)) ** (1 / power)
            elif node.name not in ("sin", "cos") and once == twice == -np.ravel(slopes[name])[0]:
                found[name] = domain.lower[a] + domain.widths[a] * ((0.5 + np.arange(32) * 0.618) % 1)
    return found


def _peaks(noise: NoiseModel, axis: int) -> np.ndarray:
    """The angular frequencies of the highest peaks in the periodogram of the readings' differences, which
    stresses a quick drive beside a slow response."""
    observations = noise.observations
    x = observations.coordinates(axis)
    rows = np.flatnonzero(noise.usable)
    rows = rows[spaced(len(rows), 4000)]
    step = np.pi / 4 / np.ptp(x[rows])
    frequencies = step * np.arange(2, min(4 * len(np.unique(x[rows])), 4000))
    power = np.zeros(len(frequencies))
    for name, runs in observations.rows.items():
        for run_rows in (rows[(rows >= run.start) & (rows < run.stop)] for run in runs[:8]):
            if len(run_rows) > 3:
                window = np.sin(np.pi * (x[run_rows] - x[run_rows].min()) / (np.ptp(x[run_rows]) or 1.0)) ** 2
                values = (
                    observations.values[run_rows] - observations.values[run_rows].mean()
                ) / noise.spreads[name]
                power += abs(np.exp(1j * np.outer(frequencies, x[run_rows])) @ (window * values)) ** 2
    power *= frequencies
    tops = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    return frequencies[tops[np.argsort(-power[tops])[:_PEAKS]]]
