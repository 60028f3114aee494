"""A state-space model as equations in the user's units, with time constants, frequencies and gains.

Each mode's first state is its contribution to the output or the argument that it moves most. The second
state of an oscillator is then that contribution's free rate over ω. This fixes the scale and the phase that
the fit leaves open. Inputs enter as their distances from an operating point.
"""

from collections.abc import Sequence

import numpy as np

from kpde.discovery.statespace.recursion import ABS, CUBE, HYPERBOLA, SQUARE, TANH
from kpde.discovery.statespace.sampled import Sampled
from kpde.discovery.statespace.system import StateSpace
from kpde.discovery.writing import Names, Outline, StatedEquations

_SHAPES = {TANH: "tanh({})", HYPERBOLA: "sqrt(1 + ({})^2)", ABS: "abs({})", SQUARE: "({})^2", CUBE: "({})^3"}


class ModalForm:
    """It writes any model of the same structure as `system`, with the same choice of states.

    `drifts` has the time constant of each output that has a drift.
    """

    def __init__(
        self,
        outline: Outline,
        data: Sampled,
        system: StateSpace,
        drifts: dict[str, float],
        held: Sequence[str],
    ) -> None:
        self._outline, self._data, self._drifts, self._held = outline, data, drifts, held
        readouts = system.matrix[system.order :, : system.order] ** 2
        self._main = system.order + np.argmax(readouts + readouts[:, system.partner], axis=0)
        self._line_units = np.r_[np.ones(system.order + system.functions), data.output_levels[:, 1]][:, None]

    def transform(self, system: StateSpace) -> np.ndarray:
        """The matrix that takes the model's states to those that are written."""
        matrix, gain = system.dynamics()
        states = np.arange(system.order)
        of_mode = (states == states[:, None]) | (states == system.partner[:, None])
        rows = (self._line_units * system.matrix)[self._main, : system.order] * of_mode
        return np.where((system.partner < states)[:, None], rows @ matrix / gain[:, None], rows)

    def _in_units(self, system: StateSpace) -> np.ndarray:
        """The matrix, from the written signals to the written lines."""
        transform, order = self.transform(system), system.order
        units = np.r_[np.ones(order), self._data.input_levels[:, 1], np.ones(system.functions + 1)]
        matrix = self._line_units * system.matrix / units
        matrix[:order] = transform @ matrix[:order]
        matrix[:, :order] = matrix[:, :order] @ np.linalg.pinv(transform)
        matrix[-system.outputs :, -1] += self._data.output_levels[:, 0]
        return matrix

    def equations(self, system: StateSpace) -> StatedEquations:
        """The hidden fields come in the order of the states, the functions, the drifts and the arguments."""
        names, matrix = Names(self._outline), self._in_units(system)
        states = [names.fresh("z") for _ in range(system.order)]
        functions = [names.fresh("g") for _ in range(system.functions)]
        drifts = {output: names.fresh("r") for output in self._drifts}
        signals = [*states, *self._inputs(system), *functions, ""]

        def terms(line: int) -> list[str]:
            found = []
            for column in np.flatnonzero(system.free[line]):
                if column < system.order and self._main[column] == line:
                    found += [states[column]] if system.partner[column] >= column else []
                    continue
                stem = "b" if line < system.order else "k" if line < system.order + system.functions else "c"
                constant = names.constant(stem, matrix[line, column])
                found.append(f"{constant}*{signals[column]}" if signals[column] else constant)
            return found

        lines = [
            f"{output} = {' + '.join([*terms(line), *([drifts[output]] if output in drifts else [])])}"
            for line, output in enumerate(self._outline.solution, system.order + system.functions)
        ]
        dynamics = system.dynamics()[0] / self._data.step
        for i, (state, j) in enumerate(zip(states, system.partner)):
            if i == j:
                tau = names.constant("tau", -1 / dynamics[i, i])
                lines.append(f"{tau}*{state}_t = {' + '.join([f'-{state}', *terms(i)])}")
            elif i < j:
                w = names.constant("w", dynamics[i, j])
                zeta = names.constant("zeta", -dynamics[j, j] / (2 * dynamics[i, j]))
                restoring = f"-{state} - 2*{zeta}*{states[j]}"
                lines.append(f"{state}_t = {w}*({' + '.join([states[j], *terms(i)])})")
                lines.append(f"{states[j]}_t = {w}*({' + '.join([restoring, *terms(j)])})")
        arguments = []
        for k, function in enumerate(functions):
            argument, (first, *others) = " + ".join(terms(system.order + k)), system.terms_of(k)
            if others:
                arguments.append(names.fresh("v"))
                lines.append(f"{arguments[-1]} = {argument}")
                argument = arguments[-1]
            summands = [_SHAPES[system.kinds[first, 1]].format(argument)]
            for term in others:
                amplitude, scale, offset = (names.constant("a", number) for number in system.terms[term])
                shape = _SHAPES[system.kinds[term, 1]].format(f"{scale}*{argument} + {offset}")
                summands.append(f"{amplitude}*{shape}")
            lines.append(f"{function} = {' + '.join(summands)}")
        for output, drift in drifts.items():
            lines.append(f"{names.constant('tau', self._drifts[output])}*{drift}_t = -{drift}")
        orders = dict.fromkeys(self._outline.solution, 0) | dict.fromkeys(states, 1)
        orders |= (
            dict.fromkeys(functions, 0) | dict.fromkeys(drifts.values(), 1) | dict.fromkeys(arguments, 0)
        )
        return StatedEquations(lines, orders, names.guesses, self._held, list(drifts.values()))

    def _inputs(self, system: StateSpace) -> list[str]:
        written = []
        for name, lag, (point, _) in zip(self._outline.forcing, system.lags, self._data.input_levels):
            value = f"{name}(t - {lag * self._data.step:.12g})" if lag else name
            written.append(f"({value} {'-' if point > 0 else '+'} {abs(point):.12g})" if point else value)
        return written
