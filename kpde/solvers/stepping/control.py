"""Choosing the time steps and the mesh, and estimating the error that they leave."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, compress, pairwise
from math import floor, isfinite, log2

import numpy as np

from kpde.budget import checkpoint
from kpde.law import Law
from kpde.numerics.linalg import spaced
from kpde.solvers.stepping.base import Drive, StepJacobian, Stepper, Steps
from kpde.solvers.stepping.evolution import Sources
from kpde.solvers.stepping.exponential import Exponential
from kpde.solvers.stepping.implicit import Implicit, Layout
from kpde.solvers.stepping.mesh import Mesh, SpatialMesh

_DEEPEST = 30
"""Halvings of an interval, beyond which the solution is taken to have ceased."""
_LARGEST = {True: 300_000, False: 20_000}
"""The most coefficients in a state, with Fourier modes and with splines."""
_LOOSE = 1e-4
"""The accuracy in time that is enough to see whether a mesh will do."""
_AMPLIFIED = 10.0
"""A replay that is off by this many times the sum of its steps' errors is unstable."""
_THRIFT = 20
"""Once the error is below that, no march follows one that took more of the budget than one part in this."""

Sizes = dict[str, np.ndarray]
"""Of each field, with an entry for each case."""


@dataclass(frozen=True, eq=False)
class Scheme:
    """A mesh with the problem's inputs, from which a stepper follows for any law."""

    mesh: Mesh
    sources: Sources
    _kept: dict[Law, Implicit] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.mesh, self.sources)

    @property
    def step_work(self) -> float:
        """The work of one step, in coefficients transformed. Small meshes pay mostly for the calls."""
        size = self.mesh.size
        return size + 800 if self.mesh.spectral else 3 * size * len(self.mesh.evolution.space) ** 2 + 4000

    @property
    def factor_work(self) -> float:
        """That of the matrices for a new size of step. It counts where they are not narrow bands."""
        wide = not self.mesh.spectral and len(self.mesh.evolution.space) > 1
        return 4 * self.mesh.size**0.5 * self.step_work if wide else 0.0

    def stepper(self, law: Law, state: np.ndarray, time: float, tolerance: float) -> Stepper:
        if isinstance(self.mesh, SpatialMesh) and self.mesh.spectral:
            return Exponential(self.mesh, law, self.sources, (state, time))
        stepper = self._kept.get(law) or Implicit(self.layout, law, tolerance / 30)
        if stepper.is_affine and self.layout.small:  # Its factors then serve every start.
            self._kept.clear()
            self._kept[law] = stepper
        return stepper


@dataclass(eq=False)
class Path:
    """The states at the `times` that were reached, and the `steps` that lead from each to the next.

    `drift` sums the estimated errors of the steps, relative to the fields' `sizes`, in the worst case. The
    states come from steps of half the size, which err by the share `halving` of that.
    """

    scheme: Scheme
    law: Law
    times: np.ndarray
    tolerance: float
    states: list[np.ndarray]
    sizes: Sizes
    steps: list[list[float]] = field(default_factory=list)
    drift: float = 0.0
    halving: float = 1.0
    work: float = 0.0
    lasted: float = 0.0

    @property
    def complete(self) -> bool:
        return len(self.states) == len(self.times)

    def _schedule(self) -> tuple[Steps, list[bool]]:
        """Every step, and whether it reaches one of the times."""
        steps, arrivals = list[tuple[float, float]](), []
        for time, sizes in zip(self.times.tolist(), self.steps):
            steps += zip(accumulate(sizes, initial=time), sizes)
            arrivals += [k == len(sizes) for k in range(1, len(sizes) + 1)]
        return steps, arrivals

    def replay(self, law: Law, state: np.ndarray) -> Iterator[np.ndarray]:
        """The states that the same steps give for another law and start, which vary smoothly with those."""
        stepper, (steps, arrivals) = (
            self.scheme.stepper(law, state, self.times[0], self.tolerance),
            self._schedule(),
        )
        yield state
        for end in compress(stepper.steps(state, steps), arrivals):
            checkpoint()
            yield end

    def tangents(
        self, law: Law, state: np.ndarray, drive: Drive
    ) -> Iterator[tuple[np.ndarray, StepJacobian, bool]]:
        """Each step's end and linearisation, and whether it reaches one of the times."""
        stepper, (steps, arrivals) = (
            self.scheme.stepper(law, state, self.times[0], self.tolerance),
            self._schedule(),
        )
        for (end, jacobian), arrives in zip(stepper.linear_steps(state, steps, drive), arrivals):
            checkpoint()
            yield end, jacobian, arrives

    @cached_property
    def gap(self) -> float:
        """The largest relative distance of a replay in whole steps from the states."""
        replayed = np.array(list(self.replay(self.law, self.states[0])))
        gaps = [
            _relative(self.scheme.mesh, replayed[k] - self.states[k], self.sizes) for k in _some(self.times)
        ]
        return float(np.max(np.nan_to_num(gaps, nan=np.inf)))

    def drift_within(self, tolerance: float) -> float:
        """The error of whole steps. Where their `drift` exceeds the tolerance, it is measured.

        Under diffusion the steps' errors fade, and their sum is then far too large.
        """
        return self.drift if self.drift <= tolerance else min(self.drift, self.gap)

    def stabilised(self) -> "Path":
        """With the half steps that gave the states, if a replay of whole ones would not stay with them.

        An explicit step that is accurate by itself may still amplify the errors of those before it.
        """
        if not self.scheme.mesh.spectral or self.gap <= _AMPLIFIED * (self.drift + self.tolerance):
            return self
        return replace(self, steps=[[size / 2 for size in sizes for _ in range(2)] for sizes in self.steps])


def march(
    scheme: Scheme, law: Law, state: np.ndarray, times: np.ndarray, tolerance: float, budget: float
) -> Path:
    """Step from the first time to the last, with each step checked against two of half its size.

    Steps are an interval over a power of two, so that few sizes occur and their factors can be kept.
    An error counts by what is left of it at the interval's end, where the state is next wanted.
    """
    path = Path(scheme, law, times, tolerance, [state], field_sizes(scheme.mesh, state))
    stepper, wanted = scheme.stepper(law, state, times[0], tolerance), np.inf
    path.halving = 2.0**-stepper.order
    if not all(scheme.mesh.evolution.depths.values()):
        # A field without a rate has no start of its own, and an instant gives it one.
        instant = 1e-10 * np.ptp(times) or 1e-10
        state = path.states[0] = np.nan_to_num(next(stepper.steps(state, [(times[0], instant)])))
    for start, stop in pairwise(times.tolist()):
        done, steps = 0.0, []
        while done < 1:
            checkpoint()
            share = 2.0 ** floor(log2(min(wanted / (stop - start) * 1.001, 1.0)))
            while done % share:
                share /= 2
            time, size = start + done * (stop - start), share * (stop - start)
            path.work += 3 * scheme.step_work
            if share < 2.0**-_DEEPEST or path.work > budget:
                return path
            halves, difference = stepper.halved_step(state, time, size, (1 - done - share) * (stop - start))
            sizes = {n: np.maximum(path.sizes[n], new) for n, new in field_sizes(scheme.mesh, halves).items()}
            error = _relative(scheme.mesh, difference, sizes)
            if error <= tolerance:
                state, done, path.sizes = halves, done + share, sizes
                path.drift += error
                path.lasted += size
                steps.append(size)
            else:
                path.work += scheme.factor_work
            ratio = tolerance / max(error, 1e-300) if isfinite(error) else 0.0
            growth = min(max(0.9 * ratio ** (1 / (stepper.order + 1)), 0.25), 4)
            wanted = size * (max(growth, 1) if error <= tolerance else growth)
        path.states.append(state)
        path.steps.append(steps)
    return path


def field_sizes(mesh: Mesh, state: np.ndarray) -> Sizes:
    """The standard deviation, or a thousandth of the root mean square if that is more."""
    sizes = {}
    for name in mesh.evolution.controlled:
        rows = state[mesh.spans[name, 0]].reshape(mesh.evolution.cases, -1)
        squares = _mean_squares(rows)
        sizes[name] = np.sqrt(np.maximum(squares - (rows.sum(axis=1) / rows.shape[1]) ** 2, 1e-6 * squares))
    return sizes


def _relative(mesh: Mesh, change: np.ndarray, sizes: Sizes) -> float:
    """The largest root mean square of a change in a field, over the field's size."""
    shares = [
        _mean_squares(change[mesh.spans[name, 0]].reshape(len(size), -1)) / (size**2 + (size == 0))
        for name, size in sizes.items()
    ]
    return float(np.concatenate(shares).max()) ** 0.5


def _mean_squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("cp,cp->c", rows, rows) / rows.shape[1]


InitialCondition = Callable[[Mesh], np.ndarray]


def marches(
    scheme: Scheme,
    law: Law,
    start: InitialCondition,
    times: np.ndarray,
    tolerance: float,
    budget: float,
    fixed: bool,
    holds_start: bool = True,
    leeway: float = 1.0,
) -> Iterator[tuple[Path, float]]:
    """Paths on ever finer meshes with ever smaller steps, each with the relative roughness of its mesh.

    They end when the work is spent. A `fixed` mesh stays as it is. Unless it `holds_start`, it need only
    resolve the later states. The first path's steps may err by `leeway` times the usual.
    """
    mesh = for_start(scheme.mesh, start, tolerance) if holds_start and not fixed else scheme.mesh
    local, lasted, failures = leeway * max(tolerance, _LOOSE) / 4, np.inf, 0
    while True:
        scheme = scheme if mesh is scheme.mesh else Scheme(mesh, scheme.sources)
        path = march(scheme, law, start(mesh), times, local, budget)
        states = path.states[1:] if path.complete and not holds_start else path.states
        sample, sizes = np.nan_to_num([states[k] for k in spaced(len(states), 64)]), path.sizes
        if not path.complete:
            # A mesh that is far too coarse may end a solution, and the states before say what it lacks.
            sizes = {name: 1e-3 * size for name, size in field_sizes(mesh, path.states[-1]).items()}
        finer, excess = mesh.refined(sample, sizes, tolerance)
        yield path, excess * tolerance
        # A solution that a finer mesh does not prolong ceases by its own nature.
        failures += not path.complete and path.lasted < 1.05 * lasted
        budget, lasted = budget - path.work, path.lasted
        if budget < 2 * path.work or failures == 3 or finer.size > max(_LARGEST[mesh.spectral], mesh.size):
            return
        if local < max(1e-14, fixed * tolerance / 30) or finer is mesh:
            return
        # Smaller steps are wasted while the mesh is plainly what errs.
        spatial = not fixed and excess > max(10 * path.drift / tolerance, 1)
        mesh, local = (mesh if fixed else finer), local / (1 if spatial else 10)


@dataclass(frozen=True, eq=False)
class ResolvedPath:
    """The best path, the one before it, and the first that was complete.

    The relative distance of the first two is the estimate of each case's error. It includes `drift`, that of
    the best path's steps.
    """

    fine: Path
    coarse: Path
    roughest: Path
    errors: np.ndarray
    drift: float


def resolve(
    marched: Iterable[tuple[Path, float]],
    tolerance: float,
    budget: float,
    fixed: bool,
    harmless: float,
    glance: bool,
) -> ResolvedPath:
    """March until two paths agree. The roughness of a `fixed` mesh counts as error.

    No dear march is spent on an error that is `harmless`. At a `glance`, any march will do whose own signs
    of error are small.
    """
    paths, roughest, errors, drift = list[Path](), None, np.array(np.inf), 0.0
    for path, roughness in marched:
        if path.complete and glance:
            drift = path.halving * path.drift_within(
                tolerance / path.halving if roughness <= tolerance else np.inf
            )
            errors = np.array(max(roughness, drift))
        if path.complete and paths and paths[-1].complete and not (glance and errors <= tolerance):
            errors = _distances(paths[-1], path) + fixed * roughness
            spare = tolerance - errors.max()
            drift = path.halving * path.drift_within(spare / path.halving if spare > 0 else np.inf)
            errors += drift
        if not paths or len(path.states) >= len(paths[-1].states):
            paths = [*paths[-1:], path]
        if path.complete:
            roughest = roughest or path
        error = errors.max()
        if error <= tolerance or (error < max(harmless, _LOOSE) and budget < _THRIFT * path.work):
            break
    errors = np.broadcast_to(errors, path.scheme.mesh.evolution.cases)
    return ResolvedPath(paths[-1], paths[0], roughest or paths[0], errors, drift)


def for_start(mesh: Mesh, start: InitialCondition, tolerance: float) -> Mesh:
    """No march is spent on a mesh that cannot even hold the start."""
    for _ in range(5):
        state = np.nan_to_num(start(mesh))
        finer, excess = mesh.refined(state[None], field_sizes(mesh, state), max(tolerance, _LOOSE))
        if excess < 3 or 4 * finer.size > _LARGEST[mesh.spectral]:
            break
        mesh = finer
    return mesh


def _some(times: np.ndarray) -> list[int]:
    """Enough of the times after the start to compare two paths at, with the last."""
    return [*(1 + spaced(max(len(times) - 2, 0), 64)), -1]


def _distances(coarse: Path, fine: Path) -> np.ndarray:
    """In each case, after the start."""
    distances = []
    some = _some(fine.times)
    for name, size in fine.sizes.items():
        points = fine.scheme.mesh.test_points(name)
        a, b = (
            p.scheme.mesh.probe(name, points)(np.array([p.states[k] for k in some])) for p in (coarse, fine)
        )
        squares = np.mean((a - b).reshape(len(some), len(size), -1) ** 2, axis=(0, 2))
        distances.append(np.sqrt(squares) / np.where(size > 0, size, 1.0))
    return np.max(distances, axis=0)
