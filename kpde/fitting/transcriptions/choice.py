"""Which discretisations suit a problem and its data, the cheapest first."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from kpde.errors import InputError
from kpde.fitting import memory
from kpde.fitting.lags import feedback_lags
from kpde.fitting.noise import NoiseModel
from kpde.fitting.training import Training
from kpde.fitting.transcriptions.base import FEWEST_POINTS, Transcription
from kpde.learners import Auto
from kpde.pairs.geometry import embedded, observed
from kpde.problem.constraints import hidden_states, pressure_of
from kpde.problem.structure import has_data_condition
from kpde.smoothing import Smoother
from kpde.solvers.choice import needs_steps
from kpde.solvers.collocation.resolution import most_unknowns
from kpde.solvers.stepping.evolution import Evolution
from kpde.solvers.volumes.suitability import has_sharp_flux, why_no_volumes

if TYPE_CHECKING:
    from kpde.fitting.transcriptions.elements.records import Records

Builder = Callable[[Training], tuple[Transcription, NoiseModel]]
"""Does step (i), and gives the transcription with a first noise model."""


def builders(training: Training) -> Iterator[Builder]:
    """The next is taken only if the last one's own error is what limits its fit."""
    if training.problem.process_noise:
        yield _filter
    elif training.smoother.rows == "weak":
        _check_weak(training)
        yield _shooting
    elif _suits_elements(training):
        if _suits_trajectories(training):
            yield _trajectories
        if not training.problem.events:
            yield _elements
    elif _suits_volumes(training):
        yield _volumes if training.problem.start_axis is None else _shooting
    elif _is_window(training):
        yield _shooting
    elif not _can_shoot(training):
        yield _spectral
    elif _points_per_axis(training).min(axis=0)[_space(training)].min() < FEWEST_POINTS:
        # So few sensors show no derivative in space. One basis finds a law from which to set out.
        yield _spectral
        if training.refine:
            yield _shooting
    elif training.solver.scheme == "stepping" or training.problem.held:
        yield _shooting
    elif _points_per_axis(training)[:, training.problem.start_axis].min() < FEWEST_POINTS:
        # So few profiles show no rate, and one basis over time would be free to do anything between them.
        yield _shooting if training.refine else _spectral
    elif training.smoother != Smoother():
        yield _spectral  # The kernel smoother's settings have no meaning for splines.
    else:
        # One dense system for all of space and time is the cheaper while it can hold what the data shows.
        points = _points_per_axis(training).prod(axis=1).max()
        if clouds := [len(domain.cloud) for domain in training.domains if domain.cloud is not None]:
            points = max(clouds)
        most = most_unknowns(len(training.problem.axes), training=True)
        times = _points_per_axis(training)[:, training.problem.start_axis].max()
        # A measured boundary may change at every reading, and the basis has some √most functions of time.
        too_long = _has_measured_boundary(training) and times > 2 * most**0.5
        if points <= 2.5 * most and not too_long:
            yield _spectral
        yield _shooting


def _suits_elements(training: Training) -> bool:
    """Short records keep to the paper's three steps if the user has chosen a learner or a solver for them."""
    problem = training.problem
    if not problem.is_initial_value:
        return False
    chosen = type(training.learner) is not Auto or training.solver.collocates or not training.refine
    return needs_steps(problem, training.pairs) or bool(problem.constants) or not chosen


def _suits_trajectories(training: Training) -> bool:
    """Elements are the better at finding terms, and can leave open the past before a start from the data."""
    problem = training.problem
    if has_data_condition(problem) and feedback_lags(problem):
        return False
    return bool(problem.events or problem.per_run) or (training.refine and not problem.unknowns)


def _suits_volumes(training: Training) -> bool:
    problem, wanted = training.problem, training.solver.scheme == "volumes"
    wanted |= not training.solver.collocates and bool(training.unsmoothed or has_sharp_flux(problem))
    usable = not problem.hidden and _points_per_axis(training).min() >= FEWEST_POINTS
    return wanted and usable and not any(why_no_volumes(problem, domain) for domain in training.domains)


def _is_window(training: Training) -> bool:
    """Whether a flow is seen without its pressure and with open edges, so that it has only a weak form."""
    problem = training.problem
    if pressure_of(problem) not in problem.hidden or hidden_states(problem) or training.solver.collocates:
        return False
    return len(problem.periodic) < len(problem.axes) - 1 and _points_per_axis(training).min() >= FEWEST_POINTS


def _can_shoot(training: Training) -> bool:
    if (
        len(training.problem.axes) == 1
        or training.problem.start_axis is None
        or training.smoother.rows != "auto"
    ):
        return False
    from kpde.fitting.transcriptions.shooting.transcription import why_unstepped

    needed = np.full(len(training.problem.axes), FEWEST_POINTS if len(_space(training)) > 1 else 1)
    needed[training.problem.start_axis] = 2
    return not why_unstepped(training) and bool(np.all(_points_per_axis(training) >= needed))


def _space(training: Training) -> list[int]:
    return [a for a in range(len(training.problem.axes)) if a != training.problem.start_axis]


def _has_measured_boundary(training: Training) -> bool:
    return any(site.takes_data for site in Evolution(training.problem, training.domains[0]).boundaries)


def _points_per_axis(training: Training) -> np.ndarray:
    """A row for each measured field of each pair."""
    problem = training.problem
    fields = (
        embedded(problem, name, pair.fields[name]) for pair in training.pairs for name in problem.measured
    )
    return np.array([[len(np.unique(x)) for x in observed(samples).points.columns] for samples in fields])


def has_weak_form(training: Training) -> bool:
    """Whether every field is measured on a box, at enough points for splines."""
    clouds = any(domain.cloud is not None for domain in training.domains)
    return (
        not (hidden_states(training.problem) or clouds) and _points_per_axis(training).min() >= FEWEST_POINTS
    )


def _check_weak(training: Training) -> None:
    from kpde.fitting.transcriptions.shooting.transcription import why_unstepped

    problem = training.problem
    if problem.delays or problem.events:
        feature = "a delay" if problem.delays else "events"
        raise InputError(
            f"{problem.source} has {feature}, which weak rows cannot take. Set smoother.rows=auto."
        )
    if not has_weak_form(training):
        raise InputError(
            f"smoother.rows=weak needs every field measured on a box, at {FEWEST_POINTS} or more points "
            "along each axis. Set smoother.rows=auto."
        )
    if training.refine and (reason := why_unstepped(training)):
        raise InputError(
            f"Weak rows are refined by stepping through time, and {problem.source} is not stepped: "
            f"{reason}. Set refine=false, or smoother.rows=auto."
        )


# Each imports its own modules, which a fit by another discretisation need not load.


def _spectral(training: Training) -> tuple[Transcription, NoiseModel]:
    from kpde.fitting.transcriptions.spectral.transcription import Spectral

    memory.require(memory.for_spectral(training), training)
    return Spectral.of(training)


def _shooting(training: Training) -> tuple[Transcription, NoiseModel]:
    from kpde.fitting.transcriptions.shooting.transcription import Shooting

    memory.require(memory.for_shooting(training), training)
    return Shooting.of(training)


def _volumes(training: Training) -> tuple[Transcription, NoiseModel]:
    from kpde.fitting.transcriptions.volumes import Volumes

    memory.require(memory.for_shooting(training), training)
    return Volumes.of(training)


def _records(training: Training) -> tuple["Records", NoiseModel]:
    from kpde.fitting.transcriptions.elements.records import Records

    records, noise = Records.of(training.observations, training.signals)
    memory.require(memory.for_elements(training, len(records.first_mesh())), training)
    return records, noise


def _elements(training: Training) -> tuple[Transcription, NoiseModel]:
    from kpde.fitting.transcriptions.elements.transcription import Elements

    records, noise = _records(training)
    return Elements.of(records), noise


def _trajectories(training: Training) -> tuple[Transcription, NoiseModel]:
    from kpde.fitting.transcriptions.trajectories.transcription import Trajectories

    records, noise = _records(training)
    return Trajectories.of(records, noise), noise


def _filter(training: Training) -> tuple[Transcription, NoiseModel]:
    from kpde.fitting.transcriptions.filtering.noise import InnovationNoise
    from kpde.fitting.transcriptions.filtering.transcription import Filter

    records, noise = _records(training)
    return Filter.of(records, noise), InnovationNoise.of(noise)


BUILDERS: dict[str, Builder] = {
    "filter": _filter,
    "elements": _elements,
    "trajectories": _trajectories,
    "shooting": _shooting,
    "volumes": _volumes,
    "spectral": _spectral,
}
