"""Fourier modes in space, and the exponential Runge–Kutta method of Cox and Matthews (2002) in time.

In each mode the equations read ŷ′ = L ŷ + N(y, t). L is integrated exactly, however stiff it is.
A constraint C ŷ = 0 is differentiated in time, and each step sets out from a state that is projected onto it.
A pressure takes the place of a rate, so that L and N give it wherever they give the rates.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, reduce
from math import factorial

import numpy as np
import scipy
from scipy import fft

from kpde.law import Law
from kpde.law.law import spans
from kpde.law.sites import Residual
from kpde.problem.constraints import constraints, pressure_of
from kpde.problem.expression import Value
from kpde.solvers.stepping.base import CHUNK, INSIDE, Drive, StepJacobian, Steps
from kpde.solvers.stepping.evolution import Evolution, Sources, Station
from kpde.solvers.stepping.formula import Written
from kpde.solvers.stepping.mesh import SpatialMesh

_LEAST_LEFT = 0.03
"""Of a change in a mode that decays. The nonlinear terms pass some of it on to modes that last."""

Rate = Callable[[np.ndarray, int], np.ndarray]
"""N for some modes, at the start (0), the middle (1) or the end (2) of a step."""
Slopes = tuple[list[dict[str, Value]], list[np.ndarray]]
"""For each equation, the slopes that L lacks, and the drive."""
_Instant = tuple[np.ndarray, np.ndarray, float]
"""The modes, N and the time."""


def suits(evolution: Evolution, law: Law) -> bool:
    """Whether space is periodic, and what is solved for stands in linear terms with constant coefficients.

    That is the highest rates, a pressure, and all of a constraint.
    """
    problem, depths = evolution.problem, evolution.depths
    fixed, pressure = constraints(problem), pressure_of(problem)
    if set(evolution.space) != set(problem.periodic) or len(fixed) != list(depths.values()).count(0):
        return False
    rates = set()
    for site in evolution.equations:
        written = Written(site, law)
        if site.relation in fixed and not written.is_linear:
            return False
        for name, slot in site.variables.items():
            is_top = 0 < slot.orders[evolution.time] == depths[slot.field]
            if name in written.needs and (is_top or slot.field == pressure):
                return False
            if is_top and written.linear.get(name) and sum(slot.orders) == slot.orders[evolution.time]:
                rates.add(slot.field)
    return len(rates) == len(depths) - len(fixed)


class _Symbol:
    """A small matrix for each mode, from an array (*modes, rows, columns). Entries of zero cost nothing."""

    def __init__(self, array: np.ndarray) -> None:
        self.array, self._axes = array, array.ndim - 2
        self._rows = [
            [
                (j, np.ascontiguousarray(array[..., i, j]))
                for j in range(array.shape[-1])
                if array[..., i, j].any()
            ]
            for i in range(array.shape[-2])
        ]

    def __call__(self, modes: np.ndarray) -> np.ndarray:
        """`modes` has the shape (columns, changes, cases, *modes)."""
        if self.array.shape[-2:] == (1, 1) and self._rows[0]:
            return self._rows[0][0][1] * modes
        result = np.zeros((len(self._rows), *modes.shape[1:]), modes.dtype)
        for target, row in zip(result, self._rows):
            for j, entry in row:
                target += entry * modes[j]
        return result

    def adjoint(self) -> "_Symbol":
        return _Symbol(self.array.conj().swapaxes(-1, -2))


class Exponential:
    """If a state and its time are `typical` of those to come, each varying slope's middle goes into L."""

    order = 4

    def __init__(
        self, mesh: SpatialMesh, law: Law, sources: Sources, typical: tuple[np.ndarray, float] | None = None
    ) -> None:
        evolution, first = mesh.evolution, next(iter(mesh.lines))
        self._law, self._shape, self._count = law, mesh.shape(first), len(evolution.components)
        self._grid = (evolution.cases, *self._shape)
        self._stations = [
            Station(evolution, site, mesh.points(first), sources) for site in evolution.equations
        ]
        self._held = bool(evolution.problem.held)
        self._places = (INSIDE, 0.5, 1 - INSIDE) if self._held else (0.0, 0.5, 1.0)
        self._written = [Written(site, law) for site in evolution.equations]
        self._needs = list(dict.fromkeys(name for written in self._written for name in written.needs))
        self._slots: dict[str, tuple[int, np.ndarray]] = {}
        self._rates: dict[str, tuple[int, np.ndarray]] = {}
        for name, slot in (item for site in evolution.equations for item in site.variables.items()):
            depth = slot.orders[evolution.time]
            top = 0 < depth == evolution.depths[slot.field]
            symbol = _derivative(self._shape, evolution, slot.orders)
            place = evolution.components.index((slot.field, depth - top))
            (self._rates if top else self._slots)[name] = place, symbol
        passed = _passed(self._shape, mesh.cutoff) if mesh.cutoff else 1.0
        self._factors = {name: (self._slots[name][0], passed * self._slots[name][1]) for name in self._needs}
        """What the nonlinear terms see of their variables."""
        self._reactions = passed if mesh.cut == "reactions" else 1.0
        self._middles: list[dict[str, float]] = [{} for _ in self._written]
        pressure = pressure_of(evolution.problem)
        self._pressure = evolution.components.index((pressure, 0)) if pressure else None
        self._evolution = evolution
        self._projection = (
            _Symbol(self._linear_part(self._middles)[2]) if constraints(evolution.problem) else None
        )
        wanted = self._needs and not mesh.cutoff
        residuals = (
            self._residuals(self._modes(typical[0][None]), [typical[1]], None) if typical and wanted else []
        )
        for middles, written, residual in zip(self._middles, self._written, residuals):
            for name in written.needs:
                slope = residual.slopes.get(name, 0.0) - written.linear.get(name, 0.0)
                if not self._slots[name][1].flat[0] and np.isfinite(slope).all():
                    middles[name] = float(np.max(slope) + np.min(slope)) / 2
        self._operator, inject, _ = self._linear_part(self._middles)
        self._inject = _Symbol(inject * np.expand_dims(passed if mesh.cut == "products" else 1.0, (-1, -2)))
        self._weights: dict[float, list[_Symbol]] = {}

    def _linear_part(self, moved: Sequence[Mapping[str, float]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """L, the matrix that turns the rest of the residuals into N, and the projection onto the
        constraints. L has the linear terms, and the slopes that are `moved` there from the rest."""
        evolution = self._evolution
        modes, count = (*self._shape[:-1], self._shape[-1] // 2 + 1), len(self._written)
        mass, stiffness = np.zeros((2, *modes, self._count, self._count), complex)
        for e, (written, middles) in enumerate(zip(self._written, moved)):
            for name, weight in [*written.linear.items(), *middles.items()]:
                place, symbol = (self._slots | self._rates)[name]
                if name in evolution.problem.solution:
                    symbol = symbol * self._reactions
                (mass if name in self._rates else stiffness)[..., e, place] += weight * symbol
        links = [c - 1 for c, (_, depth) in enumerate(evolution.components) if depth]
        for row, c in enumerate(links, count):
            mass[..., row, c], stiffness[..., row, c + 1] = 1, -1
        constraint, kept = self._constrained(evolution, mass, stiffness)
        try:
            inverse = -1 / mass if self._count == 1 else -np.linalg.inv(mass)
        except np.linalg.LinAlgError:
            # The equations do not fix each rate. Every step then fails, and the solve says so.
            inverse = mass * np.nan
        projection = np.eye(self._count) + _times(inverse, constraint)
        return _times(inverse, stiffness), inverse[..., :count], kept * projection

    def _constrained(
        self, evolution: Evolution, mass: np.ndarray, stiffness: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move the constraints and the pressure into the mass matrix. Gives C, and what a projection keeps.

        Where a field without a rate is in no equation of a mode, as its mean is not, that mode of it is zero.
        """
        problem, constraint = evolution.problem, 0 * stiffness
        kept = np.ones((*mass.shape[:-1], 1))
        if not (rows := [problem.equations.index(relation) for relation in constraints(problem)]):
            return constraint, kept
        if self._pressure is not None:
            mass[..., self._pressure], stiffness[..., self._pressure] = stiffness[..., self._pressure], 0
            kept[..., self._pressure, 0] = 0
        mass[..., rows, :] = constraint[..., rows, :] = stiffness[..., rows, :]
        stiffness[..., rows, :] = 0
        columns = [c for c, (name, _) in enumerate(evolution.components) if not evolution.depths[name]]
        named = abs(mass).reshape(-1, *mass.shape[-2:]).max(axis=0)[np.ix_(rows, columns)] > 0
        for row, column in zip(*scipy.optimize.linear_sum_assignment(named, maximize=True)):
            free = ~mass[..., columns[column]].any(axis=-1)
            mass[free, rows[row]], constraint[free, rows[row]] = np.eye(self._count)[columns[column]], 0
            kept[free, columns[column]] = 0
        return constraint, kept

    def _transformed(self, states: np.ndarray) -> np.ndarray:
        return self._forward(states.reshape(len(states), self._count, *self._grid).swapaxes(0, 1))

    def _modes(self, states: np.ndarray) -> np.ndarray:
        return self._projection(self._transformed(states)) if self._projection else self._transformed(states)

    def _with_pressure(self, modes: np.ndarray, rate: Rate) -> np.ndarray:
        """At the end of a step."""
        if (p := self._pressure) is not None:
            modes[p] = rate(modes, 2)[p] + np.einsum("...j,jc...->c...", self._operator[..., p, :], modes)
        return modes

    def _states(self, modes: np.ndarray) -> np.ndarray:
        return self._back(modes).swapaxes(0, 1).reshape(modes.shape[1], -1)

    def _forward(self, values: np.ndarray) -> np.ndarray:
        return fft.rfft(values) if len(self._shape) == 1 else fft.rfftn(values, self._shape)

    def _back(self, modes: np.ndarray) -> np.ndarray:
        return fft.irfft(modes, self._shape[0]) if len(self._shape) == 1 else fft.irfftn(modes, self._shape)

    def _values(self, modes: np.ndarray, slots: dict, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Each of shape (changes, points)."""
        stack = np.empty((len(names), *modes.shape[1:]), modes.dtype)
        for target, name in zip(stack, names):
            np.multiply(modes[slots[name][0]], slots[name][1], out=target)
        return dict(zip(names, self._back(stack).reshape(len(names), modes.shape[1], -1))) if names else {}

    def _rate(self, modes: np.ndarray, time: float) -> np.ndarray:
        values = {name: value[0] for name, value in self._values(modes, self._factors, self._needs).items()}
        rests = np.empty((len(self._written), self._stations[0].size))
        for rest, station, written, middles in zip(rests, self._stations, self._written, self._middles):
            rest[:] = written.rest(station.known([time]) | values)
            for name, middle in middles.items():
                rest -= middle * values[name]
        return self._inject(self._forward(rests.reshape(-1, 1, *self._grid)))

    def _residuals(
        self, modes: np.ndarray, times: Sequence[float], rate: np.ndarray | None
    ) -> list[Residual]:
        """At one time after another. The `modes` and N have a row of changes for each."""
        values = self._values(modes, self._slots, list(self._slots))
        change = 0 * modes if rate is None else rate + np.einsum("...ij,jc...->ic...", self._operator, modes)
        values |= self._values(change, self._rates, list(self._rates))
        return [
            s.site.residual(
                self._law,
                s.coordinates(times),
                s.inputs(times) | {n: values[n].ravel() for n in s.site.variables},
            )
            for s in self._stations
        ]

    def residuals(self, state: np.ndarray, time: float, size: float) -> list[Residual]:
        modes = self._modes(state[None])
        return self._residuals(modes, [time], self._rate(modes, time))

    @cached_property
    def _damping(self) -> np.ndarray:
        """The rate at which each mode decays, beyond the slowest one, by the terms that are linear."""
        operator = np.nan_to_num(self._linear_part([{} for _ in self._written])[0])
        rates = (operator[..., 0] if self._count == 1 else np.linalg.eigvals(operator)).real.max(axis=-1)
        return np.maximum(min(rates.max(), 0.0) - rates, 0.0)

    def _left_after(self, duration: float) -> np.ndarray | float:
        """The share of a small change in each mode. Constraints tie the modes' fates together."""
        if duration <= 0 or self._projection:
            return 1.0
        return np.maximum(np.exp(-duration * self._damping), _LEAST_LEFT)

    def faded(self, state: np.ndarray, duration: float) -> np.ndarray:
        """Without what diffusion is sure to take of it in this time."""
        return self._states(self._left_after(duration) * self._transformed(state[None]))[0]

    def _weights_for(self, size: float) -> list[_Symbol]:
        key = float(f"{size:.11e}")
        if key not in self._weights:
            if len(self._weights) > 24:
                self._weights.clear()
            half, full = _phi(self._operator * size)
            first, middle, last = (
                size * (a * full[1] + b * full[2] + c * full[3])
                for a, b, c in ((1, -3, 4), (0, 2, -4), (0, -1, 4))
            )
            self._weights[key] = [*map(_Symbol, (half[0], size / 2 * half[1], full[0], first, middle, last))]
        return self._weights[key]

    def _stepped(self, modes: np.ndarray, start: np.ndarray, time: float, size: float) -> np.ndarray:
        """`start` is N at the step's start."""

        def rate(modes: np.ndarray, stage: int) -> np.ndarray:
            return self._rate(modes, time + self._places[stage] * size) if stage else start

        return self._with_pressure(_advance(modes, rate, self._weights_for(size)), rate)

    def _first_rate(self, modes: np.ndarray, time: float, size: float) -> np.ndarray:
        return self._rate(modes, time + self._places[0] * size)

    def steps(self, state: np.ndarray, steps: Steps) -> Iterator[np.ndarray]:
        for time, size in steps:
            modes = self._modes(state[None])
            state = self._states(self._stepped(modes, self._first_rate(modes, time, size), time, size))[0]
            yield state

    def halved_step(
        self, state: np.ndarray, time: float, size: float, afterwards: float
    ) -> tuple[np.ndarray, np.ndarray]:
        modes, half = self._modes(state[None]), size / 2
        start = self._first_rate(modes, time, size)
        if not np.isfinite(whole := self._stepped(modes, start, time, size)).all():
            return state * np.nan, state * np.nan
        middle = self._stepped(modes, start, time, half)
        middle = self._projection(middle) if self._projection else middle
        halves = self._stepped(middle, self._first_rate(middle, time + half, half), time + half, half)
        return self._states(halves)[0], self._states(self._left_after(afterwards) * (whole - halves))[0]

    def _slopes(self, instants: Sequence[_Instant], drive: Drive) -> list[Slopes]:
        """At each instant. They share the calls that evaluate the law."""
        modes, rates, times = zip(*instants)
        residuals = self._residuals(np.concatenate(modes, axis=1), times, np.concatenate(rates, axis=1))
        size, slopes = self._stations[0].size, []
        for residual, written, middles in zip(residuals, self._written, self._middles):
            taken = {name: written.linear.get(name, 0.0) + middles.get(name, 0.0) for name in written.needs}
            left = {name: residual.slopes.get(name, 0.0) - part for name, part in taken.items()}
            slopes.append({name: np.broadcast_to(slope, len(times) * size) for name, slope in left.items()})
        forces = [drive(residual).T for residual in residuals]
        return [
            (
                [{name: slope[span] for name, slope in of_line.items()} for of_line in slopes],
                [f[:, span] for f in forces],
            )
            for span in spans([size] * len(times))
        ]

    def linear_steps(
        self, state: np.ndarray, steps: Steps, drive: Drive
    ) -> Iterator[tuple[np.ndarray, StepJacobian]]:
        count, last = max(CHUNK // len(state), 1), None
        for first in range(0, len(steps), count):
            chunk, states, instants = steps[first : first + count], [], list[_Instant]()
            for time, size in chunk:
                # A step sets out with the slopes of the last one's end, unless an input may have jumped.
                fresh = self._held or not (last or instants)
                state, met = self._recorded_step(state, time, size)
                states.append(state)
                instants += met if fresh else met[1:]
            slopes = iter(self._slopes(instants, drive))
            for end, (_, size) in zip(states, chunk):
                start = next(slopes) if self._held or not last else last
                middle, last = next(slopes), next(slopes)
                yield end, self._jacobian([start, middle, last], self._weights_for(size))

    def _recorded_step(
        self, state: np.ndarray, time: float, size: float
    ) -> tuple[np.ndarray, list[_Instant]]:
        """The next state, and the step's start, middle and end."""
        times, stages = [time + place * size for place in self._places], []

        def recorded(modes: np.ndarray, stage: int) -> np.ndarray:
            stages.append((modes, self._rate(modes, times[stage])))
            return stages[-1][1]

        end = self._with_pressure(
            _advance(self._modes(state[None]), recorded, self._weights_for(size)), recorded
        )
        modes, rate = ((a + b) / 2 for a, b in zip(stages[1], stages[2]))
        return self._states(end)[0], [
            (*stages[0], times[0]),
            (modes, rate, times[1]),
            (end, stages[3][1], times[2]),
        ]

    def _jacobian(self, met: Sequence[Slopes], weights: Sequence[_Symbol]) -> StepJacobian:
        def push(changes: np.ndarray, driven: bool) -> np.ndarray:
            def rate(modes: np.ndarray, stage: int) -> np.ndarray:
                values = self._values(modes, self._factors, self._needs)
                rests = np.zeros((len(self._written), len(changes), self._stations[0].size))
                for rest, partials, force in zip(rests, *met[stage]):
                    for name, slope in partials.items():
                        rest += slope * values[name]
                    if driven:
                        rest[len(rest) - len(force) :] += force
                return self._inject(self._forward(rests.reshape(*rests.shape[:2], *self._grid)))

            return self._states(self._with_pressure(_advance(self._modes(changes), rate, weights), rate))

        def pull(changes: np.ndarray) -> np.ndarray:
            eject = self._inject.adjoint()

            def rate(modes: np.ndarray, stage: int) -> np.ndarray:
                rests, result = (
                    self._back(eject(modes)).reshape(len(self._written), len(changes), -1),
                    0 * modes,
                )
                for name in self._needs:
                    total = np.sum(
                        [partials.get(name, 0.0) * r for partials, r in zip(met[2 - stage][0], rests)], 0
                    )
                    place, symbol = self._factors[name]
                    result[place] += symbol.conj() * self._forward(total.reshape(-1, *self._grid))
                return result

            pulled = _advance(self._transformed(changes), rate, [w.adjoint() for w in weights])
            return self._states(self._projection.adjoint()(pulled) if self._projection else pulled)

        return StepJacobian(push, pull)


def _advance(modes: np.ndarray, rate: Rate, weights: Sequence[_Symbol]) -> np.ndarray:
    half, gather, full, first, middle, last = weights
    start, coasted = rate(modes, 0), half(modes)
    guess = coasted + gather(start)
    second = rate(guess, 1)
    third = rate(coasted + gather(second), 1)
    end = rate(half(guess) + gather(2 * third - start), 2)
    return full(modes) + first(start) + middle(second + third) + last(end)


def _derivative(shape: tuple[int, ...], evolution: Evolution, orders: Sequence[int]) -> np.ndarray:
    """The symbol of a derivative in space. The last mode is a cosine, whose odd derivatives vanish."""
    symbol = np.ones((), complex)
    for size, a in zip(shape, evolution.space):
        numbers = (fft.rfftfreq if a == evolution.space[-1] else fft.fftfreq)(size, 1 / size)
        numbers[size // 2] *= 1 - orders[a] % 2
        symbol = np.multiply.outer(symbol, (2j * np.pi * numbers / evolution.domain.widths[a]) ** orders[a])
    return symbol


def _passed(shape: tuple[int, ...], cutoff: float) -> np.ndarray:
    """One for each mode that is within this share of the highest along every axis, and otherwise zero."""
    numbers = [*(fft.fftfreq(size) for size in shape[:-1]), fft.rfftfreq(shape[-1])]
    return reduce(np.multiply.outer, [1.0 * (2 * abs(k) <= cutoff + 1e-9) for k in numbers])


def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The products of many small matrices, which is quicker than a call of BLAS for each."""
    return sum(
        (a[..., :, k, None] * b[..., None, k, :] for k in range(1, a.shape[-1])), a[..., :1] * b[..., :1, :]
    )


def _phi(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """φ₀ to φ₃ of each matrix z/2, and of z, by scaling and squaring (Skaflestad and Wright, 2009).

    The scaling follows z², which unlike z does not depend on the units of a field's rate.
    """
    eye = np.eye(z.shape[-1])
    radius = np.sqrt(np.nan_to_num(abs(np.einsum("...ij,...ji->...ij", z, z))).sum(axis=(-1, -2)))
    halvings = np.ceil(np.log2(np.clip(4 * radius, 2, 2.0**60)))
    small, phis = z / 2 ** halvings[..., None, None], [eye / factorial(13) + 0 * z]
    for k in range(12, -1, -1):
        phis = [_times(small, phis[0]) + eye / factorial(k), *phis[:3]]
    half = current = np.array(phis)
    mixing = np.array([[0, 0, 0, 0], [0, 1, 0, 0], [0, 1, 1, 0], [0, 0.5, 1, 1]])
    for left in range(int(halvings.max()), 0, -1):
        half, due = current.copy(), halvings >= left
        some = current[:, due]
        doubled = _times(some[0], some) + np.tensordot(mixing, some, 1)
        current[:, due] = doubled / 2.0 ** np.arange(4)[:, None, None, None]
    return half, current
