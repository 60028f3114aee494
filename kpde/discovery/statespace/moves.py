"""Changes of a fitted model's structure, each as a start for a new fit."""

from collections.abc import Iterator
from dataclasses import replace
from enum import Enum, auto
from itertools import product

import numpy as np

from kpde.discovery.statespace.fitting import StateSpaceFit
from kpde.discovery.statespace.recursion import ABS, CUBE, HYPERBOLA, SQUARE, TANH
from kpde.discovery.statespace.system import FASTEST, Modes, StateSpace

_PLAINER = {TANH: (CUBE,), HYPERBOLA: (ABS, SQUARE)}
"""A function starts as an odd shape or an even one. Scaled and shifted, they come near these powers."""
_MOST_FUNCTIONS, _MOST_TERMS = 2, 3


class Wiring(Enum):
    """What a function reads and what it drives."""

    INPUT = auto()
    OUTPUT = auto()
    FEEDBACK = auto()


def from_modes(fit: StateSpaceFit, static: StateSpace, modes: Modes) -> StateSpaceFit:
    """A linear model with these poles and readouts. All else follows by least squares."""
    system = static.with_modes(modes)
    moving = np.ones(system.matrix.shape, bool)
    moving[:, : system.order] = False
    start = StateSpaceFit(system, np.zeros((len(fit.starts), system.order)), fit.data, fit.effort)
    return start.improved(1, fit.weighting, _moving(system, moving))


def _moving(system: StateSpace, entries: np.ndarray, others: bool = False) -> np.ndarray:
    """θ's mask, for these entries of the matrix. The `others` are the poles and the functions' terms."""
    return np.r_[
        np.full(system.order, others), entries[system.free], np.full(system.free_terms.sum(), others)
    ]


def _with_modes(fit: StateSpaceFit, modes: Modes) -> StateSpaceFit:
    """The initial states are those that come nearest to the old outputs."""
    system = fit.system.with_modes(modes)
    start = StateSpaceFit(system, np.zeros((len(fit.starts), system.order)), fit.data, fit.effort)
    return start.improved(1, fit.weighting, np.zeros(len(system.theta), bool))


def with_mode_added(fit: StateSpaceFit, paired: bool) -> Iterator[StateSpaceFit]:
    """Real poles from slow to fast, or oscillators where the innovations have their power."""
    system, modes = fit.system, fit.system.modes()
    if paired:
        poles = np.array([-0.05 + 1j, -0.4 + 1j]) * _frequencies(fit)[:, None]
    else:
        poles = -np.geomspace(4 / len(fit.residuals), FASTEST / 2, 4)
    rng = np.random.default_rng(system.order)
    for pole in poles.ravel():
        readout = 0.01 * rng.standard_normal((len(modes.readouts), 1))
        drive = 0.01 * abs(pole) * rng.standard_normal((1, modes.drives.shape[1]))
        larger = Modes(
            np.r_[modes.poles, pole], np.vstack([modes.drives, drive]), np.hstack([modes.readouts, readout])
        )
        yield _with_modes(fit, larger)


def _frequencies(fit: StateSpaceFit) -> np.ndarray:
    """In radians to a step, a low and a high quantile of the innovations' spectrum."""
    innovations = fit.innovations(fit.weighting)
    power = np.cumsum(np.sum(abs(np.fft.rfft(innovations, axis=0)[1:]) ** 2, axis=1))
    return 2 * np.pi * (1 + np.searchsorted(power, power[-1] * np.array([0.25, 0.75]))) / len(innovations)


def with_mode_dropped(fit: StateSpaceFit) -> Iterator[StateSpaceFit]:
    modes = fit.system.modes()
    for k in range(len(modes.poles)) if len(modes.poles) > 1 else ():
        fewer = Modes(
            np.delete(modes.poles, k), np.delete(modes.drives, k, 0), np.delete(modes.readouts, k, 1)
        )
        yield _with_modes(fit, fewer)


def with_other_lags(fit: StateSpaceFit) -> Iterator[StateSpaceFit]:
    lags = fit.system.lags
    for j in np.flatnonzero(lags):
        lag, stride = lags[j], 1 + lags[j] // 4
        for other in sorted({0, lag - stride, lag - 1, lag + 1, lag + stride}):
            yield fit.with_system(replace(fit.system, lags=(*lags[:j], other, *lags[j + 1 :])))


def with_direct_toggled(fit: StateSpaceFit) -> Iterator[StateSpaceFit]:
    system, free = fit.system, fit.system.free.copy()
    free[-system.outputs :, system.of_inputs] ^= True
    yield fit.with_system(replace(system, free=free, matrix=system.matrix * free))


def with_function_added(fit: StateSpaceFit, place: Wiring) -> Iterator[StateSpaceFit]:
    """Along each direction that the linear part suggests."""
    system = fit.system
    if system.functions == _MOST_FUNCTIONS:
        return
    row, drives, is_read = (
        system.order + system.functions,
        place is not Wiring.OUTPUT,
        place is not Wiring.INPUT,
    )
    free_line = np.repeat([is_read, drives, False, True], [system.order, system.inputs, system.functions, 1])
    free_column = np.repeat([drives, False, is_read], [system.order, system.functions + 1, system.outputs])
    for direction, shape in product(_directions(system, place), _PLAINER):
        argument = fit.signals @ direction
        line = direction / (argument.std() or 1.0)
        line[-1] = -np.mean(fit.signals @ line)
        larger = replace(
            system,
            matrix=np.insert(np.insert(system.matrix, row, line, axis=0), -1, 0.0, axis=1),
            free=np.insert(np.insert(system.free, row, free_line, axis=0), -1, free_column, axis=1),
            terms=np.vstack([system.terms, [1, 1, 0]]),
            kinds=np.vstack([system.kinds, [system.functions, shape]]),
        )
        moving = np.ones(larger.matrix.shape, bool)
        moving[row] = False
        yield fit.with_system(larger).improved(1, fit.weighting, _moving(larger, moving, others=True))


def _directions(system: StateSpace, place: Wiring) -> np.ndarray:
    """Combinations of the signals: the inputs, the outputs, or those with their rates and the slow states."""
    signals = np.eye(system.matrix.shape[1])
    if place is Wiring.INPUT:
        return signals[system.of_inputs]
    matrix, gain = system.dynamics()
    outputs = system.matrix[-system.outputs :, : system.order]
    derivatives = gain[:, None] * system.matrix[: system.order]
    derivatives[:, : system.order], derivatives[:, system.of_functions] = matrix, 0.0
    states = signals[: system.order]
    if place is Wiring.OUTPUT:
        return outputs @ states
    return np.vstack([outputs @ states, outputs @ derivatives, states[:8]])


def with_term_added(fit: StateSpaceFit) -> Iterator[StateSpaceFit]:
    """To a function, with its bend at a low, a middle or a high value of the argument."""
    system = fit.system
    for function, shape in product(range(system.functions), _PLAINER):
        if system.degrees[function] or len(system.terms_of(function)) == _MOST_TERMS:
            continue
        argument = fit.signals @ system.matrix[system.order + function]
        scale = 1.5 / (argument.std() or 1.0)
        for bend in np.quantile(argument, [0.1, 0.5, 0.9]):
            terms = np.vstack([system.terms, [0, scale, -scale * bend]])
            larger = replace(system, terms=terms, kinds=np.vstack([system.kinds, [function, shape]]))
            moving = np.arange(len(larger.theta)) < len(larger.theta) - 2
            yield fit.with_system(larger).improved(1, fit.weighting, moving)


def with_functions_released(fit: StateSpaceFit) -> Iterator[StateSpaceFit]:
    """A function at the input or the output is moved into feedback."""
    system = fit.system
    for function in range(system.functions):
        free, column = system.free.copy(), system.order + system.inputs + function
        free[system.order + function, : system.order + system.inputs] = True
        free[: system.order, column] = free[-system.outputs :, column] = True
        if free.sum() > system.free.sum():
            yield fit.with_system(replace(system, free=free))


def with_plainer_shapes(fit: StateSpaceFit) -> Iterator[StateSpaceFit]:
    """A function becomes one power of its argument."""
    system = fit.system
    for function in range(system.functions):
        first, *others = system.terms_of(function)
        line = system.order + function
        for shape in _PLAINER.get(system.kinds[first, 1], ()):
            kinds, matrix = system.kinds.copy(), system.matrix.copy()
            kinds[first, 1] = shape
            matrix[line] /= (fit.signals @ matrix[line]).std() or 1.0
            matrix[:, line + system.inputs] = 0.0
            terms, kinds = np.delete(system.terms, others, axis=0), np.delete(kinds, others, axis=0)
            plainer = replace(system, matrix=matrix, terms=terms, kinds=kinds)
            moving = np.ones(matrix.shape, bool)
            moving[line] = False
            yield fit.with_system(plainer).improved(2, fit.weighting, _moving(plainer, moving, others=True))
