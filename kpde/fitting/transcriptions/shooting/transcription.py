"""Multiple shooting through a time stepper, behind the fit's interface."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from kpde.fitting.noise import NoiseModel
from kpde.fitting.training import Training
from kpde.fitting.transcriptions.base import JointObjective, Report, Transcription
from kpde.fitting.transcriptions.shooting.objective import Modes, ShootingObjective
from kpde.fitting.transcriptions.shooting.windows import Shot, Window, cut, plan
from kpde.fitting.transcriptions.smoothed.weak import NOISE_MARGIN, Weak
from kpde.law import Law
from kpde.numerics.linalg import rms, spaced
from kpde.numerics.minimiser import Minimum
from kpde.numerics.noise import NUMERICAL, PATTERNED, may_be_numerical
from kpde.problem.constraints import hidden_states, pressure_of
from kpde.solvers.stepping.evolution import obstacle
from kpde.solvers.stepping.growth import runs_away
from kpde.solvers.stepping.solve import reached_arguments

_TOLERANCES = (1e-6, 1e-2)
"""The stepper's relative error lies between these."""
_FOR_WHITE_NOISE = 4e-3
"""It is no more than this however noisy the readings are, unless the law itself is off by more."""
_SEARCHED = 12
"""Of over twice as many windows, the terms are chosen on so many."""
_FEW_PROFILES = 6
"""Up to this many in a run, a spline through them may have nothing to do with what happened between."""
_MODEL_ERRORS = 6
"""The independent values of the model error in one window."""


@dataclass(frozen=True, eq=False)
class Shooting(Transcription[Modes]):
    """The states solve the equations whatever they are, so there is one level.

    Attributes:
        white: Each field's noise as the smoothing found it, which owes nothing to the law.
        windows: Those in use, of `every` one.
        shots: A mesh and steps for each, which were planned for the law `planned` to this `tolerance`.
    """

    training: Training
    weak: Weak
    white: dict[str, float]
    every: Sequence[Window]
    windows: Sequence[Window]
    shots: Sequence[Shot] = ()
    planned: Law = field(default_factory=Law)
    tolerance: float = _TOLERANCES[1]
    notes: Sequence[str] = ()
    name = "shooting"
    level = top = 0
    finest = 10 * _TOLERANCES[0]

    @classmethod
    def of(cls, training: Training, fitted_starts: bool = True) -> tuple[Self, NoiseModel]:
        """A problem that cannot be stepped has no windows, and only its weak form is fitted."""
        weak, noise = Weak.of(training)
        smoother = None if fitted_starts else training.smoother
        windows = [
            window
            for run in weak.runs
            if not why_unstepped(training)
            for window in cut(training.observations, run, smoother)
        ]
        white = {name: level.constant for name, level in noise.fields.items()}
        few = (
            [windows[k] for k in spaced(len(windows), _SEARCHED)] if len(windows) > 2 * _SEARCHED else windows
        )
        return cls(training, weak, white, windows, few), noise

    def from_first_readings(self) -> tuple[Self, NoiseModel]:
        return self.of(self.training, fitted_starts=False)

    @cached_property
    def gain(self) -> float:  # type: ignore[override]
        """After a step that gains g in χ², the next gains about g times the square of the relative noise.

        That must be far less than a term's penalty, or any law that is tried next would win by one more step.
        Few readings are cheap to fit, and far from linear.
        """
        count, run = np.isfinite(self.training.observations.values).sum(), self.weak.runs[0]
        noise = max(white / (run.given[name].spread or 1.0) for name, white in self.white.items())
        return float(min(np.clip(count / 1e6, 3e-4, 1e-2), 3 / (count * noise**2)))

    @property
    def has_states(self) -> bool:
        return bool(self.every)

    @property
    def is_whole(self) -> bool:
        return len(self.windows) == len(self.every)

    def numerical_error(self, noise: NoiseModel) -> float | None:
        misfits = {name: noise.over_spread(name) for name in noise.fields}
        worst = max(misfits, key=misfits.__getitem__)
        smooth = noise.fields[worst].correlation > PATTERNED or misfits[worst] < self.finest
        white = (
            self.white[worst] / noise.spreads[worst] if self.weak.runs[0].given[worst].shows_noise else 0.0
        )
        return self.weak.form.step_error if smooth and may_be_numerical(misfits[worst], white) else None

    def most_independent(self, noise: NoiseModel) -> float:
        return np.inf if self.numerical_error(noise) is None else NUMERICAL

    def smoothed(self, noise: NoiseModel) -> Weak:
        return self.weak

    @property
    def shows_rates(self) -> bool:
        problem, surfaces = self.training.problem, self.weak.runs[0].surfaces
        time = problem.start_axis
        return (
            time is None or max(surfaces[name].bases[time].size for name in problem.measured) > _FEW_PROFILES
        )

    def diffusivities(self) -> dict[tuple[str, int], float]:
        problem, time = self.training.problem, self.training.problem.start_axis
        if time is None:
            return {}
        run, frequencies = self.weak.runs[0], self.weak.runs[0].frequencies
        space, found = [a for a in range(len(frequencies)) if a != time], dict[tuple[str, int], float]()
        for name in problem.measured:
            profiles = np.moveaxis(run.surfaces[name].coefficients, time, 0)
            # A field that grows or keeps its size gets a little diffusion, to keep the first solve smooth.
            fading = max(np.log(profiles[0].std() / (profiles[-1].std() or 1.0) + 1e-300), 0.3)
            rate = frequencies[time] if self.shows_rates else fading / run.domain.widths[time]
            found |= {(name, a): float(rate / (np.sum(frequencies[space] ** 2) or 1.0)) for a in space}
        return found

    def initial(self, law: Law, noise: NoiseModel, draw: int = 0) -> tuple[Self, Modes] | None:
        """The first plan is ten times rougher than the noise needs, or than noise of a percent does."""
        modes = [window.start.guess for window in self.windows]
        tolerance = min(10 * max(_tolerance(noise), 2e-4), _TOLERANCES[1])
        planned = self._planned(law, modes, tolerance, noise)
        return (planned, modes) if planned else None

    def _planned(self, law: Law, modes: Modes, tolerance: float, noise: NoiseModel) -> Self | None:
        miss = partial(self._miss, noise)
        return self._with(
            plan(self.windows, law, modes, tolerance, self.training.solver, miss, self.shots), law, tolerance
        )

    def _with(self, shots: Sequence[Shot] | None, law: Law, tolerance: float) -> Self | None:
        if not shots:
            return None
        for shot in shots:
            shot.path = shot.path.stabilised()
        reached = min(max(tolerance, *(shot.error for shot in shots)), 10 * tolerance)
        return replace(self, shots=shots, planned=law, tolerance=reached)

    def _miss(self, noise: NoiseModel, shot: Shot) -> float:
        """By what share of its spread the best field's solve misses the smoothed data, beyond their noise."""
        squares: dict[str, list[np.ndarray]] = {}
        for snapshot, values in shot.read(shot.path.states):
            squares.setdefault(snapshot.name, []).append((values - noise.smoothed[snapshot.rows]) ** 2)
        return min(
            max(float(np.concatenate(parts).mean()) - self.white[name] ** 2, 0.0) ** 0.5 / noise.spreads[name]
            for name, parts in squares.items()
        )

    def objective(self, states: Modes, law: Law, noise: NoiseModel) -> ShootingObjective:
        observations, reached = self.training.observations, np.full(len(noise.smoothed), np.nan)
        for seen in (s.rows for shot in self.shots for snapshots in shot.window.snapshots for s in snapshots):
            reached[seen] = noise.smoothed[seen]
        error = max(_TOLERANCES[0], *(min(shot.error, 10 * self.tolerance) for shot in self.shots))
        emphasis = dict.fromkeys(noise.stated, 1.0)
        for name, rows in observations.fields.items():
            if name in noise.stated:
                continue
            # What is beyond the white noise is model error, of which a window holds few independent values.
            white = NOISE_MARGIN * self.white[name] ** 2 + (error * noise.spreads[name]) ** 2
            excess = max((noise.level(name) * noise.sizes[name]) ** 2 / white, 1.0)
            readings = np.count_nonzero(noise.usable[rows]) / len(self.every)
            emphasis[name] = (excess + (excess - 1) * readings / _MODEL_ERRORS) ** 0.5
        # The stepper's error is relative to the spread, and a precision to the size.
        precision = error * min(noise.spreads[name] / noise.sizes[name] for name in noise.fields)
        weights = noise.weights(reached)
        return ShootingObjective(
            observations, self.shots, law, noise.responses, weights, emphasis, precision, self.numerical_error
        )

    def for_trial(
        self, objective: JointObjective[Modes], states: Modes, law: Law
    ) -> tuple[Self, JointObjective[Modes]]:
        """Implicit steps are stable under any law, and are planned anew only for one that is taken."""
        assert isinstance(objective, ShootingObjective)
        path = self.shots[0].path
        if not (path.scheme.mesh.spectral or runs_away(path.scheme, law, path.states[0], path.times[0])):
            return self, objective.with_law(law)
        shots = plan(
            self.windows, law, states, self.tolerance, self.training.solver, lambda _: 0.0, self.shots
        )
        planned = self._with(shots, law, self.tolerance) or self
        return planned, replace(objective, shots=planned.shots, law=law)

    def adapted(
        self, objective: JointObjective[Modes], minimum: Minimum[Modes], noise: NoiseModel
    ) -> tuple[Self, Modes] | None:
        """Steps that suited one law may not suit another, so they are planned again after a long way."""
        law, before, tolerance = (
            objective.law.with_theta(minimum.theta),
            self.planned.theta,
            _tolerance(noise),
        )
        errors = np.linalg.norm(minimum.covariance_root(), axis=1)
        near = len(before) == len(law.theta) and np.all(abs(law.theta - before) <= 0.3 * abs(before) + errors)
        if near and tolerance > self.tolerance / 3:
            return self, minimum.states
        planned = self._planned(law, minimum.states, tolerance, noise)
        return (planned, list(minimum.states)) if planned else None

    def enlarged(self, states: Modes, law: Law, noise: NoiseModel) -> tuple[Self, Modes] | None:
        known = dict(zip(self.windows, states))
        modes = [known.get(window, window.start.guess) for window in self.every]
        planned = replace(self, windows=self.every)._planned(law, modes, self.tolerance, noise)
        return (planned, modes) if planned else None

    def solve_error(self, laws: Sequence[Law], noise: NoiseModel, to_beat: float = np.inf) -> float:
        """The relative error in one window, from its smoothed start.

        Zero if there is none to step through.
        """
        if not self.windows:
            return 0.0
        window, tolerance = self.windows[0], float(np.clip(5 * _tolerance(noise), 1e-3, 2e-2))
        miss = partial(self._miss, noise)
        if not (
            shots := plan([window], laws[0], [window.start.guess], tolerance, self.training.solver, miss)
        ):
            return np.inf
        rows, values = map(
            np.concatenate, zip(*((s.rows, v) for s, v in shots[0].read(shots[0].path.states)))
        )
        error = rms(values - noise.smoothed[rows]) / (rms(noise.smoothed[rows]) or 1.0)
        return error if np.isfinite(error) else np.inf

    def arguments(self, states: Modes, law: Law) -> dict[str, np.ndarray]:
        reached = [reached_arguments(self.shots[k].path, law) for k in spaced(len(self.shots), 6)]
        return {
            name: np.hstack([in_window[name][:, 0] for in_window in reached if in_window])
            for name in self.training.problem.unknowns
        }

    def report(self, states: Modes | None) -> Report:
        settings: dict = {"windows": len(self.every)}
        if self.shots:
            mesh = max((shot.path.scheme.mesh for shot in self.shots), key=lambda mesh: mesh.size)
            points = list(mesh.shape(self.training.problem.measured[0]))
            on_mesh = mesh.evolution.domain.cloud is not None
            settings["solver"] = {
                "space": "fourier" if mesh.spectral else "mesh" if on_mesh else "splines",
                "points": points,
            }
        if self.training.unsmoothed:
            return Report(settings, scheme="volumes")
        return Report(
            settings,
            scheme="stepping" if self.every or pressure_of(self.training.problem) else None,
            notes=self.notes,
        )


def why_unstepped(training: Training) -> str | None:
    if training.solver.collocates:
        return "the solver's settings ask for collocation"
    if hidden_states(training.problem):
        return "it has hidden fields"
    if training.unsmoothed:
        return "its fields jump"
    return next(filter(None, (obstacle(training.problem, domain) for domain in training.domains)), None)


def _tolerance(noise: NoiseModel) -> float:
    """The stepper's error that is too small to move the fit."""
    levels = {name: noise.over_spread(name) for name in noise.fields}
    # The readings' number averages white noise away, but not the stepper's error, or a smooth misfit.
    needs = (
        max(min(levels[name] / 50, _FOR_WHITE_NOISE), levels[name] * field_noise.correlation**0.5 / 5)
        for name, field_noise in noise.fields.items()
    )
    return float(np.clip(min(needs), *_TOLERANCES))
