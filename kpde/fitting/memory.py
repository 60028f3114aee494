"""Refusing, before any work, a fit that would not fit in memory. Each estimate is of the peak, in bytes."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from kpde.errors import InputError
from kpde.fitting.training import Training
from kpde.law.ode import orders_of
from kpde.problem.holes import fixed_arguments
from kpde.spaces.elements import POINTS

_LIBRARIES = 0.12e9
_WORK_EACH = 30e3
"""The work arrays of a search for terms, for each reading, until they reach their discretisation's cap."""
_CLOUD_PAIR = 20e6  # The factors of one pair's own design, for each field.
REMEDY = "Train on less, through data.train_pairs, data.train_rows or data.n_train"


def available(root: Path = Path("/")) -> float:
    """The least of the machine's memory, this process's limits, and those of its control groups."""
    limits = [float("inf"), *_cgroup_limits(root)]
    if hasattr(os, "sysconf"):
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        soft = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limits += [limit for limit in soft if limit != resource.RLIM_INFINITY]
    return min(limits)


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Of versions 1 and 2.

    A group is bound by its parents' limits too, and a container sees its own at the top.
    """
    mount, groups = root / "sys/fs/cgroup", {"": "", "memory": ""}
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= {name: path.lstrip("/") for name in controllers.split(",") if name in groups}
    for controller, file in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        for group in (Path(groups[controller]), *Path(groups[controller]).parents):
            with suppress(OSError, ValueError):  # "max" is no limit
                yield int((mount / controller / group / file).read_text())


def _base(training: Training, cap: float) -> float:
    """The libraries, and the work arrays that grow with small data alone. Those of step (ii) are few."""
    readings = sum(
        pair.fields[name].values.size for pair in training.pairs for name in training.problem.measured
    )
    return _LIBRARIES + min(_WORK_EACH * readings, cap if training.refine else 0.1e9)


def for_spectral(training: Training) -> float:
    """Refinement holds, for each reading, its response to each parameter and to each uncertain input."""
    problem, pairs = training.problem, training.pairs
    values = sum(pair.fields[name].values.size for pair in pairs for name in problem.solution)
    varying = any(any(fixed_arguments(problem, name)) for name in problem.unknowns)
    inputs = 160 * (1 + len(problem.forcing))
    columns = 2 * inputs + (700 if varying else 100) if training.refine or problem.hidden else 20
    designs = {
        id(s.points): min(s.points.size / 800, 1) ** 2
        for pair in pairs
        for s in pair.fields.values()
        if not s.points.grid
    }
    clouds = _CLOUD_PAIR * len(problem.fields) * sum(designs.values())
    return _base(training, cap=0.9e9) + 8 * values * columns + clouds


def for_shooting(training: Training) -> float:
    """Each reading has its smoothed derivatives with their noise, its weight and its residual.

    With two axes of space, refinement also keeps the sensitivities of one window, which may be the whole run.
    """
    problem = training.problem
    sizes = [sum(samples.values.size for samples in pair.fields.values()) for pair in training.pairs]
    copies = 40 + 6 * len(problem.slots) / len(problem.fields)
    window = 100 * max(sizes) if training.refine and len(problem.axes) > 2 else 0
    return _base(training, cap=0.15e9) + 8 * (sum(sizes) * copies + window)


def for_elements(training: Training, elements: int) -> float:
    """Eight copies of each element's block, for two steps, and 300 columns of a regression for the terms."""
    orders, readings = orders_of(training.problem), len(training.observations.values)
    width = POINTS * len(orders) + sum(orders)
    return _base(training, cap=0.3e9) + 8 * (8 * elements * width**2 + 300 * (readings + elements * POINTS))


def require(needed: float, training: Training) -> None:
    if needed > (limit := available()):
        unrefined = (
            ", or set refine=false" if training.refine and not training.problem.is_initial_value else ""
        )
        raise InputError(
            f"{training.pairs.source}: fitting would take about {needed / 2**30:.2f} GiB, and there are "
            f"{limit / 2**30:.2f}. {REMEDY}{unrefined}."
        )
