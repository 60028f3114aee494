"""Refusing, before any work, a fit that would not fit in memory."""

import os
from pathlib import Path

from kpde.errors import InputError
from kpde.pairs.data import Pairs
from kpde.problem import Problem
from kpde.problem.holes import fixed_arguments

_BASE = 1.0e9
"""The libraries, and the work arrays whose size is capped whatever the data."""
_CLOUD_PAIR = 20e6  # The factors of one pair's own design, for each field.


def available() -> float:
    """Bytes of memory on this machine or in its container; infinite if the system does not say."""
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    container = Path("/sys/fs/cgroup/memory.max")
    if container.is_file() and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits)


def estimate(problem: Problem, pairs: Pairs, refining: bool) -> float:
    """An upper estimate of a fit's peak, in bytes.

    Refinement holds, for each observed value, its response to each parameter and to each uncertain input.
    """
    values = sum(pair.fields[name].values.size for pair in pairs for name in problem.solution)
    varying = any(any(fixed_arguments(problem, name)) for name in problem.unknowns)
    inputs = 160 * (1 + len(problem.forcing))
    columns = 2 * inputs + (700 if varying else 100) if refining else 20
    designs = {
        id(s.points): min(s.points.size / 800, 1) ** 2
        for pair in pairs
        for s in pair.fields.values()
        if not s.points.grid
    }
    return _BASE + 8 * values * columns + _CLOUD_PAIR * len(problem.fields) * sum(designs.values())


def stepped_estimate(problem: Problem, pairs: Pairs, refining: bool) -> float:
    """The same for the weak form and the stepper, whose memory does not grow with the unknowns.

    Each value has its smoothed derivatives with their noise, its weights and its misses. With two axes of
    space, refinement also keeps the slopes of one window, which may be the whole record.
    """
    sizes = [sum(samples.values.size for samples in pair.fields.values()) for pair in pairs]
    copies = 40 + 6 * len(problem.slots) / len(problem.fields)
    return _BASE + 8 * (sum(sizes) * copies + max(sizes) * 100 * (refining and len(problem.axes) > 2))


def check_memory(problem: Problem, pairs: Pairs, refining: bool, stepped: bool = False) -> None:
    needed = (stepped_estimate if stepped else estimate)(problem, pairs, refining)
    require_memory(needed, pairs.source, refining)


def require_memory(needed: float, source: str, refining: bool = False) -> None:
    """`refining` says that the bytes are refinement's, so that refine=false is a remedy too."""
    if needed > (limit := available()):
        remedy = "Train on less, through data.train_pairs, data.train_rows or data.n_train"
        raise InputError(
            f"{source}: fitting would take about {needed / 2**30:.1f} GiB, and there are "
            f"{limit / 2**30:.1f}. {remedy}{', or set refine=false' if refining else ''}."
        )
