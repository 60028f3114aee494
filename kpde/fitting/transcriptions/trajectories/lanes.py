"""Many solves of one ordinary equation side by side, each with its own run, constants, start and steps.

A step is one element of Radau's collocation, as in the marching solver. NumPy's overhead is then paid once
for all lanes, so a hundred solves cost little more than one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kpde.budget import checkpoint
from kpde.law import Law
from kpde.law.sites import Residual, Site
from kpde.smoothing.signals import Signal
from kpde.solvers.marching.equations import DEFECT, EDGE, SAMPLES_AN_ELEMENT, OdeSystem, extrapolation
from kpde.solvers.marching.events import Events, Jump
from kpde.spaces.elements import POINTS, RADAU, columns_of, nodes_of, shapes

_PLACES = np.array([*RADAU, *EDGE])
_NEWTON_STEPS = 7
_FAR = 1e5
"""A lane ends when a measured field is this many times the size of its readings."""


@dataclass(frozen=True, eq=False)
class Course:
    """One run: its span, the `times` at which it is read, its forcing, and its events."""

    start: float
    end: float
    times: np.ndarray
    signals: Mapping[str, Signal]
    jumps: Sequence[Jump]

    @property
    def stops(self) -> np.ndarray:
        """No step passes over one."""
        every = np.concatenate([[j.time for j in self.jumps], *(s.breaks for s in self.signals.values())])
        return np.unique(np.r_[every[(every > self.start) & (every < self.end)], self.end])

    @property
    def longest_step(self) -> float:
        gaps = (np.median(np.diff(s.samples)) for s in self.signals.values() if len(s.samples) > 1)
        return min([self.end - self.start, *(SAMPLES_AN_ELEMENT * float(gap) for gap in gaps)])


@dataclass(frozen=True, eq=False)
class Solutions:
    """`values` are (lanes, times, fields).

    `changes` add an axis: a law's parameters, then the free starts.
    """

    values: np.ndarray
    changes: np.ndarray
    solved: np.ndarray
    arguments: Mapping[str, list[np.ndarray]]


class Lanes:
    """`sizes` are the fields' readings', or NaN. `free` are the state's places with `= data` starts."""

    def __init__(self, system: OdeSystem, courses: Sequence[Course], sizes: np.ndarray) -> None:
        self.system, self.courses, self.sizes, self.events = system, courses, sizes, Events(system.problem)
        self.times, self.stops = (_padded([getattr(c, name) for c in courses]) for name in ("times", "stops"))
        self.longest = np.array([course.longest_step for course in courses])
        self.free = [self.events.place(next(iter(c.variables))) for c in system.conditions if c.takes_data]
        orders, self.state = system.orders, sum(system.orders)
        self.columns, width = columns_of(orders), self.state + POINTS * len(orders)
        self.powers, self.owner = np.zeros((2, width), int)
        self.taylor = np.zeros((self.state, width))
        for k, (m, own) in enumerate(zip(orders, self.columns)):
            places, self.powers[own] = nodes_of(m)
            self.owner[own] = k
            for d in range(m):  # The first guess is level, or straight if the field has a rate of its own.
                self.taylor[own[d], own] = (self.powers[own] == d) + (d == 1) * (
                    self.powers[own] == 0
                ) * places
        self.slots = {n: s for site in system.equations for n, s in site.variables.items()}
        self.derivatives = np.array([slot.orders[0] for slot in self.slots.values()], float)
        self.bases = np.zeros((len(self.slots), len(_PLACES), width))
        """From an element's coefficients to each slot's values at the places, on the unit interval."""
        for basis, slot in zip(self.bases, self.slots.values()):
            k = system.fields[slot.field]
            basis[:, self.columns[k]] = shapes(orders[k], _PLACES, slot.orders[0])

    def solve(
        self,
        law: Law,
        runs: np.ndarray,
        constants: Mapping[str, np.ndarray],
        starts: np.ndarray,
        features: Law | None,
        tolerance: float,
        steps: int,
    ) -> Solutions:
        """With the sensitivities in the parameters of `features`, if any. A lane fails after so many `steps`
        beyond those that its run's inputs call for."""
        with np.errstate(all="ignore"):
            sweep = _Sweep(self, law, runs, constants, starts, features, tolerance)
            needed = max(len(c.stops) + (c.end - c.start) / c.longest_step for c in self.courses)
            for _ in range(steps + 2 * int(needed)):
                if not len(lanes := np.flatnonzero(sweep.alive & (sweep.time < sweep.end))):
                    break
                checkpoint()
                sweep.step(lanes)
        return Solutions(
            sweep.values, sweep.changes, sweep.alive & (sweep.time >= sweep.end), sweep.arguments
        )


class _Sweep:
    """The lanes on their way. `slopes` are the sensitivities of each lane's `state`."""

    def __init__(
        self,
        plan: Lanes,
        law: Law,
        runs: np.ndarray,
        constants: Mapping[str, np.ndarray],
        starts: np.ndarray,
        features: Law | None,
        tolerance: float,
    ) -> None:
        self.plan, self.law, self.runs, self.constants = plan, law, runs, constants
        self.features, self.tolerance = features, tolerance
        count, fields = len(runs), len(plan.system.orders)
        self.width = len(features.theta) + len(plan.free) if features else 0
        self.time, self.end = (
            np.array([getattr(c, n) for c in plan.courses])[runs] for n in ("start", "end")
        )
        self.span, self.next = self.end - self.time, np.zeros(count, int)
        self.wanted, self.unread = self.span / 16, np.zeros(count, int)
        self.values = np.zeros((count, plan.times.shape[1], fields))
        self.changes = np.zeros((*self.values.shape, self.width))
        self.arguments: dict[str, list[np.ndarray]] = {}
        self.state, self.slopes = self._start(starts)
        self.alive = np.isfinite(self.state).all(axis=1)
        self.last = np.tile(np.nan_to_num(plan.sizes, nan=1.0), (count, 1))
        self.sizes = np.tile(1e-6 * np.nan_to_num(plan.sizes), (count, 1))
        self.first, self.first_slopes = self.state.copy(), self.slopes.copy()
        self._jump(np.arange(count))

    def _given(self, lanes: np.ndarray, times: np.ndarray, sites: Sequence[Site]) -> dict[str, np.ndarray]:
        """The constants and the forcing, flat over (lanes, times)."""
        given = {name: np.repeat(values[lanes], times.shape[1]) for name, values in self.constants.items()}
        for name, slot in {n: s for site in sites for n, s in site.inputs.items()}.items():
            if slot.field in self.plan.courses[0].signals and name not in given:
                values, runs = np.empty(times.shape), self.runs[lanes]
                for run in np.unique(runs):
                    at, signal = times[runs == run], self.plan.courses[run].signals[slot.field]
                    values[runs == run] = signal.at(at.ravel(), slot.orders[0]).reshape(at.shape)
                given[name] = values.ravel()
        return given

    def _drive(self, residual: Residual) -> np.ndarray:
        """The residual's derivative along every column of the sensitivities."""
        drive = np.zeros((len(residual.value), self.width))
        if self.features and (residual.calls or residual.by_constant):
            drive[:, : len(self.features.theta)] = residual.law_change(self.features)
        return drive

    def _start(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Newton's method on the known conditions, beside the free starts."""
        plan, count, known = self.plan, len(starts), self.plan.system.known
        state, slopes = np.zeros((count, plan.state)), np.zeros((count, plan.state, self.width))
        state[:, plan.free] = starts
        if self.features:
            slopes[:, plan.free, len(self.features.theta) + np.arange(len(plan.free))] = 1
        fixed = [k for k in range(plan.state) if k not in plan.free]
        given = self._given(np.arange(count), self.time[:, None], known)
        for _ in range(20 if known else 0):
            jacobian, sides = np.zeros((count, len(known), plan.state)), []
            for row, site in enumerate(known):
                own = {name: state[:, plan.events.place(name)] for name in site.variables}
                residual = site.residual(self.law, self.time[:, None], given | own)
                for name in own:
                    jacobian[:, row, plan.events.place(name)] = residual.slopes[name]
                sides.append(np.column_stack([residual.value, self._drive(residual)]))
            total = np.stack(sides, axis=1)
            total[..., 1:] += jacobian[..., plan.free] @ slopes[:, plan.free]
            change = _solved(jacobian[..., fixed], total)
            state[:, fixed] -= change[..., 0]
            slopes[:, fixed] = -change[..., 1:]
            if not np.any(abs(change[..., 0]) > 1e-13 * abs(state[:, fixed])):
                break
        return state, slopes

    def _jump(self, lanes: np.ndarray) -> None:
        """The events at these lanes' present times."""
        plan = self.plan
        if not plan.events.sites:
            return
        batches: dict[tuple[int, int], list[tuple[int, Jump]]] = {}
        for lane in lanes:
            due = (jump for jump in plan.courses[self.runs[lane]].jumps if jump.time == self.time[lane])
            for turn, jump in enumerate(due):
                batches.setdefault((turn, jump.number), []).append((lane, jump))
        for (_, number), batch in sorted(batches.items()):
            which = np.array([lane for lane, _ in batch])
            given = {name: values[which] for name, values in self.constants.items()}
            given |= {name: np.array([jump.inputs[name] for _, jump in batch]) for name in batch[0][1].inputs}
            state, slopes = self.state[which], self.slopes[which]
            amount = plan.events.amounts(number, self.law, self.time[which], state, given)
            plan.events.apply(number, amount, state, slopes, self._drive(amount))
            self.state[which], self.slopes[which] = state, slopes

    def _linearised(
        self, local: np.ndarray, size: np.ndarray, times: np.ndarray, given: Mapping[str, np.ndarray]
    ) -> tuple[list[Residual], np.ndarray, np.ndarray]:
        """The residuals, their values (lanes, equations, places), and their Jacobian in the coefficients."""
        plan, equations = self.plan, self.plan.system.equations
        scales = size ** -plan.derivatives[:, None]
        flat = (local @ plan.bases.swapaxes(1, 2) * scales[..., None]).reshape(len(scales), -1)
        values, residuals = dict(zip(plan.slots, flat)), []
        slopes = np.zeros((len(equations), *flat.shape))
        for site, own in zip(equations, slopes):
            names = {n: given[n] for n in site.relation.names if n in given}
            names |= {n: values[n] for n in site.variables}
            residuals.append(site.residual(self.law, times.reshape(-1, 1), names))
            for slope, name in zip(own, plan.slots):
                if name in site.variables:
                    slope[:] = residuals[-1].slopes.get(name, 0.0)
        # For each place, (lanes, equations, slots) times (slots, coefficients).
        slopes = (slopes.reshape(*slopes.shape[:2], *times.shape) * scales[..., None]).transpose(3, 2, 0, 1)
        jacobian = slopes.reshape(len(_PLACES), -1, len(scales)) @ plan.bases.swapaxes(0, 1)
        jacobian = jacobian.reshape(*slopes.shape[:3], -1).transpose(1, 2, 0, 3)
        return residuals, np.stack([r.value.reshape(times.shape) for r in residuals], axis=1), jacobian

    def step(self, lanes: np.ndarray) -> None:
        """One try for each of these lanes."""
        plan, state, time, runs = self.plan, self.plan.state, self.time[lanes], self.runs[lanes]
        stop, wanted = plan.stops[runs, self.next[lanes]], np.minimum(self.wanted[lanes], plan.longest[runs])
        pieces = np.maximum(np.ceil((stop - time) / wanted - 0.1), 1)
        size = (stop - time) / pieces
        times, stretch = time[:, None] + size[:, None] * _PLACES, size[:, None] ** plan.powers
        local = (self.state[lanes] * stretch[:, :state]) @ plan.taylor
        local = np.where(plan.taylor.any(axis=0), local, self.last[lanes][:, plan.owner])
        given, near = self._given(lanes, times, plan.system.equations), (self.tolerance / 10) ** 0.5
        for _ in range(_NEWTON_STEPS):
            residuals, values, jacobian = self._linearised(local, size, times, given)
            rows = jacobian[:, :, :POINTS].reshape(len(lanes), -1, local.shape[1])
            change = _solved(rows[..., state:], values[..., :POINTS].reshape(len(lanes), -1, 1))[..., 0]
            local[:, state:] -= change
            grown = np.stack([abs(local[:, own]).max(axis=1) for own in plan.columns], axis=1)
            sizes = np.maximum(self.sizes[lanes], np.maximum(grown, 1e-9 * grown.max(axis=1, keepdims=True)))
            moved = np.max(abs(change) / (sizes[:, plan.owner[state:]] + 1e-300), axis=1)
            if not np.any(moved > near):
                break
        left = values - (jacobian[..., state:] @ change[:, None, :, None])[..., 0]
        allowed = self.tolerance * np.einsum(
            "lec,lc->le", abs(jacobian[:, :, POINTS // 2]), sizes[:, plan.owner]
        )
        defect = DEFECT * abs(left[..., -1] - left[..., :POINTS] @ extrapolation())
        excess = np.where(
            moved <= near, np.nan_to_num(10 * defect / (allowed + 1e-300), nan=np.inf).max(axis=1), np.inf
        )
        growth = np.clip(0.8 * (excess + 1e-30) ** (-1 / (POINTS + 1)), 0.2, 4)
        good = excess <= 1
        self.wanted[lanes] = np.where(good & (pieces == 1), np.maximum(wanted, size * growth), size * growth)
        self.alive[lanes] = (self.wanted[lanes] > 1e-13 * self.span[lanes]) & ~np.any(
            good[:, None] & (grown > _FAR * plan.sizes), axis=1
        )
        if not good.any():
            return
        moves = self.slopes[lanes[good]] * stretch[good, :state, None]
        if self.width:
            drive = np.stack(
                [self._drive(r).reshape(*times.shape, -1)[good, :POINTS] for r in residuals], axis=1
            )
            pushes = drive.reshape(len(moves), -1, self.width) + rows[good, :, :state] @ moves
            moves = np.concatenate([moves, -_solved(rows[good, :, state:], pushes)], axis=1)
        else:
            moves = np.zeros((*local[good].shape, 0))
        for call in (call for residual in residuals for call in residual.calls):
            reached = np.array(np.broadcast_arrays(*call.arguments)).reshape(-1, *times.shape)[:, good, 0]
            self.arguments.setdefault(call.name, []).append(reached)
        lanes, ends = lanes[good], np.where(pieces == 1, stop, time + size)[good]
        self._read(lanes, ends, local[good], moves)
        self.state[lanes] = local[good, -state:] / stretch[good, -state:]
        self.slopes[lanes] = moves[:, -state:] / stretch[good, -state:, None]
        self.last[lanes] = local[good][:, [own[-1] for own in plan.columns]]
        self.time[lanes], self.sizes[lanes] = ends, sizes[good]
        self.next[lanes] += pieces[good] == 1
        self._jump(lanes[pieces[good] == 1])

    def _read(self, lanes: np.ndarray, ends: np.ndarray, local: np.ndarray, moves: np.ndarray) -> None:
        """The times up to these ends. One at the very start comes before any event there."""
        plan, times = self.plan, self.plan.times[self.runs[lanes]]
        which, place = np.nonzero(
            (np.arange(times.shape[1]) >= self.unread[lanes, None]) & (times <= ends[:, None])
        )
        lane = lanes[which]
        shares = (times[which, place] - self.time[lane]) / (ends[which] - self.time[lane])
        weights, at_start = {m: shapes(m, shares, 0) for m in set(plan.system.orders)}, shares <= 0
        for k, (m, own) in enumerate(zip(plan.system.orders, plan.columns)):
            self.values[lane, place, k] = np.sum(weights[m] * local[which][:, own], axis=1)
            self.changes[lane, place, k] = np.einsum("pc,pcd->pd", weights[m], moves[:, own][which])
            if m and at_start.any():
                self.values[lane[at_start], place[at_start], k] = self.first[lane[at_start], own[0]]
                self.changes[lane[at_start], place[at_start], k] = self.first_slopes[lane[at_start], own[0]]
        self.unread[lanes] += np.bincount(which, minlength=len(lanes))


def _solved(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """With NaN for each system that is singular."""
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        regular, found = np.linalg.slogdet(np.nan_to_num(matrices))[0] != 0, np.full(sides.shape, np.nan)
        found[regular] = np.linalg.solve(np.nan_to_num(matrices[regular]), sides[regular])
        return found


def _padded(rows: Sequence[np.ndarray]) -> np.ndarray:
    longest = max(1, *map(len, rows))
    return np.array([np.pad(row, (0, longest - len(row)), constant_values=np.inf) for row in rows])
