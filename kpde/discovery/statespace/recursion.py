"""The compiled free run of a state-space model on an even grid, with its sensitivities.

    x′ = A x + B v,    w = G (x, u, 1),    φᵢ = fᵢ(wᵢ),    y = C (x, u, φ, 1),    v = (u, φ)

A search fits hundreds of such models, and the simulator would spend most of its time on their linear part.
Here that part is exact. With v linear over a step, x⁺ = Φ x + Γ₀ B mean(v) + Γ₁ B rise(v). A predictor
holds φ, and a corrector adds its change, as in ETD2RK (Cox and Matthews, 2002).

The signals are (x, u, φ, 1). A tangent has a signal's derivatives in the parameters, then zeros that fill it
up to whole vectors, then its derivatives in the initial state, and a last entry that is spare.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kpde.simulation.compiled import vectors
from kpde.simulation.compiled.caching import Compiled
from kpde.simulation.compiled.options import by_reference, jit
from kpde.simulation.compiled.vectors import accumulate

TANH, HYPERBOLA, ABS, SQUARE, CUBE = range(5)
START, END, MEAN, RISE = range(4)
"""What is kept of an input on each step."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)


class Recursion(NamedTuple):
    """A model, as the compiled code reads it. A place is a parameter's column, or −1 if it is not free.

    Attributes:
        rates: For each state, λ of a real mode, or σ and then ω of an oscillator.
        rate_slopes: Their derivatives in the first parameters.
        partner: For each state, the other one of its mode, or itself.
        matrix: B, G and C, one below the other, with a column for each signal.
        terms: The amplitude, the scale and the offset of each term of the functions.
        kinds: The function that each term is part of, and its shape.
        driven: Whether any function drives the states.
    """

    step: float
    rates: np.ndarray
    rate_slopes: np.ndarray
    partner: np.ndarray
    matrix: np.ndarray
    matrix_places: np.ndarray
    terms: np.ndarray
    term_places: np.ndarray
    kinds: np.ndarray
    inputs: int
    functions: int
    driven: bool


class Record(NamedTuple):
    """One run. It is read at the steps in `places`, and `signals` and `rows` are written there.

    Attributes:
        inputs: Of shape (steps, 4, inputs).
        weights: For each of the `readings`. They are zero where there is none.
        drifts: For each output, the decay a and the gain K of the drift d that is taken off its residuals r:
            the innovation is e = r − d, and the next drift is a (d + K e).
        rows: The weighted innovations, each in the spare entry of its prediction's tangent.
    """

    inputs: np.ndarray
    places: np.ndarray
    readings: np.ndarray
    weights: np.ndarray
    drifts: np.ndarray
    signals: np.ndarray
    rows: np.ndarray


class Buffers(NamedTuple):
    """Without derivatives, the tangents are empty.

    Attributes:
        signals: At the step's start and at its end, like the `tangents`.
        steps: Φ, Γ₀ and Γ₁, of shape (states, 3, 3, 2). The second axis has their value, and their
            derivatives in the rates of the state and of its partner. The last has the columns of those two.
        drive: For each state, itself, B mean(v) and B rise(v), which those three multiply.
    """

    signals: np.ndarray
    tangents: np.ndarray
    drifts: np.ndarray
    drift_tangents: np.ndarray
    steps: np.ndarray
    drive: np.ndarray
    scratch: np.ndarray

    @classmethod
    def of(cls, model: Recursion, outputs: int, columns: int) -> "Buffers":
        states, signals = len(model.rates), model.matrix.shape[1]
        return cls(
            signals=np.ones((2, signals)),
            tangents=np.zeros((2, signals, columns)),
            drifts=np.zeros(outputs),
            drift_tangents=np.zeros((outputs, columns)),
            steps=np.zeros((states, 3, 3, 2)),
            drive=np.zeros((states, 3)),
            scratch=np.zeros(columns),
        )


@jit
def _exponential(side: int, rate: float, other: float, t: float) -> tuple[float, float]:
    """A state's row of exp(At): its own entry and its partner's. `side` is 1 for an oscillator's first state
    and −1 for its second, where exp(At) = exp(−σt) (cosh δt + (A + σ) sinh δt / δ) and δ² = σ² − ω²."""
    if side == 0:
        return np.exp(-rate * t), 0.0
    decay, frequency = (rate, other) if side > 0 else (other, rate)
    angle = np.sqrt(abs(decay * decay - frequency * frequency)) * t + 1e-100
    even, odd = (np.cosh(angle), np.sinh(angle)) if decay > frequency else (np.cos(angle), np.sin(angle))
    fading = np.exp(-decay * t)
    odd *= side * fading * t / angle
    return fading * even + decay * odd, frequency * odd


@jit
def _add_step(model: Recursion, i: int, rate: float, other: float, factor: float, into: np.ndarray) -> None:
    """Φ = exp(Ah), Γ₀ = g ∫ exp(At) dt and Γ₁ = g ∫ exp(At) (½ − t/h) dt, by Gauss's rule. g is λ or ω."""
    side = np.sign(model.partner[i] - i)
    gain = factor * model.step / 2 * (other if side > 0 else rate)
    for column, entry in enumerate(_exponential(side, rate, other, model.step)):
        into[0, column] += factor * entry
    for k in range(len(_NODES)):
        for column, entry in enumerate(_exponential(side, rate, other, model.step * (1 + _NODES[k]) / 2)):
            into[1, column] += gain * _WEIGHTS[k] * entry
            into[2, column] -= gain * _WEIGHTS[k] * entry * _NODES[k] / 2


@jit
def _discretise(model: Recursion, work: Buffers) -> None:
    """The derivatives are central differences."""
    for i in range(len(model.rates)):
        j, rate, other = model.partner[i], model.rates[i], model.rates[model.partner[i]]
        _add_step(model, i, rate, other, 1.0, work.steps[i, 0])
        for change in (1e-5, -1e-5):
            if len(work.scratch):
                moved = rate + change * model.rate_slopes[i], other + change * model.rate_slopes[j]
                _add_step(model, i, moved[0], other, 0.5 / change, work.steps[i, 1])
                _add_step(model, i, rate, moved[1], 0.5 / change, work.steps[i, 2])


@jit
def _shape(kind: int, z: float) -> tuple[float, float]:
    """Its value and its slope."""
    if kind == TANH:
        value = np.tanh(z)
        return value, 1 - value * value
    if kind == HYPERBOLA:
        value = np.sqrt(1 + z * z)
        return value, z / value
    if kind == ABS:
        return abs(z), np.sign(z)
    if kind == SQUARE:
        return z * z, 2 * z
    return z * z * z, 3 * z * z


@jit
def _combine(model: Recursion, work: Buffers, at: int, line: int) -> float:
    """One line of the matrix times the signals. Its tangent is left in the scratch."""
    states, total, tangent = len(model.rates), 0.0, work.scratch
    for signal in range(model.matrix.shape[1]):
        total += model.matrix[line, signal] * work.signals[at, signal]
    if len(tangent):
        accumulate(tangent, 0.0, 0.0, tangent)
        for signal in range(model.matrix.shape[1]):
            varies = signal < states or 0 <= signal - states - model.inputs < model.functions
            if varies and model.matrix_places[line, signal] >= 0:
                accumulate(tangent, 1.0, model.matrix[line, signal], work.tangents[at, signal])
        for signal in range(model.matrix.shape[1]):
            if model.matrix_places[line, signal] >= 0:
                tangent[model.matrix_places[line, signal]] += work.signals[at, signal]
    return total


@jit
def _evaluate_functions(model: Recursion, work: Buffers, at: int) -> None:
    for function in range(model.functions):
        argument = _combine(model, work, at, len(model.rates) + function)
        signal, total, total_slope = len(model.rates) + model.inputs + function, 0.0, 0.0
        tangent = work.tangents[at, signal]
        accumulate(tangent, 0.0, 0.0, tangent)
        for term in range(len(model.terms)):
            if model.kinds[term, 0] == function:
                amplitude, scale = model.terms[term, 0], model.terms[term, 1]
                value, slope = _shape(model.kinds[term, 1], scale * argument + model.terms[term, 2])
                total += amplitude * value
                total_slope += amplitude * slope * scale
                for k, partial in enumerate((value, amplitude * slope * argument, amplitude * slope)):
                    if len(tangent) and model.term_places[term, k] >= 0:
                        tangent[model.term_places[term, k]] = partial
        work.signals[at, signal] = total
        accumulate(tangent, 1.0, total_slope, work.scratch)


@jit
def _add_drive(model: Recursion, work: Buffers, at: int, signal: int, mean: float, rise: float) -> None:
    """One entry of v, with its part of the states' derivatives in B."""
    for i in range(len(model.rates)):
        work.drive[i, 1] += model.matrix[i, signal] * mean
        work.drive[i, 2] += model.matrix[i, signal] * rise
        if len(work.scratch) and model.matrix_places[i, signal] >= 0:
            for side, line in enumerate((i, model.partner[i])):
                partial = work.steps[i, 0, 1, side] * mean + work.steps[i, 0, 2, side] * rise
                work.tangents[at, i, model.matrix_places[line, signal]] += partial


@jit
def _add_function_tangent(
    model: Recursion, work: Buffers, at: int, signal: int, mean: float, rise: float, tangent: np.ndarray
) -> None:
    """Where a function's mean and its rise over the step have these multiples of the tangent."""
    for i in range(len(model.rates) if len(tangent) else 0):
        factor = 0.0
        for side, line in enumerate((i, model.partner[i])):
            partial = work.steps[i, 0, 1, side] * mean + work.steps[i, 0, 2, side] * rise
            factor += partial * model.matrix[line, signal]
        accumulate(work.tangents[at, i], 1.0, factor, tangent)


@jit
def _add_response(model: Recursion, work: Buffers, at: int) -> None:
    """To the drive, which is used up, with its derivatives in the rates."""
    for i in range(len(model.rates)):
        j = model.partner[i]
        for derivative in range(3 if len(work.scratch) else 1):
            total = 0.0
            for k in range(3):
                total += work.steps[i, derivative, k, 0] * work.drive[i, k]
                total += work.steps[i, derivative, k, 1] * work.drive[j, k]
            if derivative:
                work.tangents[at, i, i if derivative == 1 else j] += total
            else:
                work.signals[at, i] += total
    for i in range(len(model.rates)):
        work.drive[i, 0] = work.drive[i, 1] = work.drive[i, 2] = 0.0


@jit
def _advance(model: Recursion, work: Buffers, inputs: np.ndarray, now: int) -> None:
    states, then = len(model.rates), 1 - now
    functions = range(states + model.inputs, states + model.inputs + model.functions * model.driven)
    for i in range(states):
        work.drive[i, 0], work.signals[then, i] = work.signals[now, i], 0.0
        accumulate(work.tangents[then, i], 0.0, work.steps[i, 0, 0, 0], work.tangents[now, i])
        if model.partner[i] != i:
            accumulate(
                work.tangents[then, i], 1.0, work.steps[i, 0, 0, 1], work.tangents[now, model.partner[i]]
            )
    for k in range(model.inputs):
        _add_drive(model, work, then, states + k, inputs[MEAN, k], inputs[RISE, k])
    for signal in functions:
        _add_drive(model, work, then, signal, work.signals[now, signal], 0.0)
        _add_function_tangent(model, work, then, signal, 1.0, 0.0, work.tangents[now, signal])
    _add_response(model, work, then)
    if model.driven:
        _evaluate_functions(model, work, then)
        for signal in functions:
            change = work.signals[then, signal] - work.signals[now, signal]
            accumulate(work.tangents[then, signal], 1.0, -1.0, work.tangents[now, signal])
            _add_drive(model, work, then, signal, change / 2, change)
            _add_function_tangent(model, work, then, signal, 0.5, 1.0, work.tangents[then, signal])
        _add_response(model, work, then)


@jit
def _read(model: Recursion, work: Buffers, record: Record, now: int, place: int) -> None:
    for signal in range(record.signals.shape[1]):
        record.signals[place, signal] = work.signals[now, signal]
    for k in range(len(work.drifts)):
        value = _combine(model, work, now, len(model.rates) + model.functions + k)
        weight, decay = record.weights[place, k], record.drifts[k, 0]
        innovation = record.readings[place, k] - value - work.drifts[k]
        gain = record.drifts[k, 1] if weight else 0.0
        work.drifts[k] = decay * (work.drifts[k] + gain * innovation)
        row = record.rows[place, k]
        if len(work.scratch):
            accumulate(work.scratch, 1.0, -1.0, work.drift_tangents[k])
            accumulate(work.drift_tangents[k], decay, decay * gain, work.scratch)
            accumulate(row, 0.0, weight, work.scratch)
        row[-1] = weight * innovation


@jit
def _run(model: Recursion, work: Buffers, record: Record) -> None:
    _discretise(model, work)
    states, now, place = len(model.rates), 0, 0
    for step in range(record.places[-1] + 1):
        for k in range(model.inputs):
            work.signals[now, states + k] = record.inputs[step, START, k]
            work.signals[1 - now, states + k] = record.inputs[step, END, k]
        _evaluate_functions(model, work, now)
        while place < len(record.places) and record.places[place] == step:
            _read(model, work, record, now, place)
            place += 1
        _advance(model, work, record.inputs[step], now)
        now = 1 - now


def _closure(digest: str) -> Callable[..., None]:
    def _entry(model: Recursion, work: Buffers, record: Record) -> None:
        _ = digest
        _run(by_reference(model), by_reference(work), by_reference(record))

    return _entry


free_run = Compiled(
    _closure,
    [Path(__file__), Path(vectors.__file__)],
    "kpde is compiling its search for state-space models, which takes a few seconds.",
)
"""From the first of the buffers' signals and tangents. Their other entries, and the rows, start at 0."""
