"""The past of a delayed field, where a run starts from the data and nothing is known of what came before.

Each measured field is held to its smoothed readings for at least one lag, and is then let go. Over the last
lag before that, its path also has a correction whose coefficients are fitted with the start.
"""

from dataclasses import dataclass, field

import numpy as np

from kpde.law import Dictionary, Part
from kpde.law.sites import memory_of
from kpde.numerics.linalg import rms
from kpde.problem.expression import parse
from kpde.simulation.system import gain_of, target_of
from kpde.smoothing.series import smooth_series
from kpde.smoothing.signals import Signal, held_signal, spline_signal
from kpde.solvers.base import Setup
from kpde.solvers.ode.readings import GivenReadings

_FREE = 8
"""The most lags of readings that a free run is fitted to. More add little, and chaos would lose them."""
_BUMPS = 12
"""The most in a correction. There is one to every two readings."""
_GAIN = 1e4
"""In units of one over the step between readings."""


@dataclass(frozen=True, eq=False)
class Past:
    """The `fields` that are held, their targets and gains, and each one's correction with its prior."""

    fields: list[str] = field(default_factory=list)
    signals: dict[str, Signal] = field(default_factory=dict)
    corrections: list[Part] = field(default_factory=list)


def past_of(setup: Setup, start: float, readings: GivenReadings) -> Past:
    lag, past = memory_of(setup.problem, setup.law), Past()
    for k, (name, (order,)) in enumerate(setup.problem.orders.items()):
        t, values = readings.of_field(k)
        if not (lag and order and len(t) > 1):
            continue
        release = min(max(start + lag, t[0] + lag, readings.times[-1] - _FREE * lag), t[-1])
        series, step = smooth_series([t], [values], np.zeros(len(t), bool)), float(np.median(np.diff(t)))
        past.fields.append(name)
        past.signals[target_of(name)] = spline_signal(t, series.values if len(t) > 8 else values, 5)
        switches = np.array([t[0] - step, t[0], release])
        past.signals[gain_of(name)] = held_signal(switches, np.array([0, _GAIN / step, 0]))

        first = max(release - lag, t[0])
        count = int(np.clip((release - first) / step / 2 + 1, 2, _BUMPS))
        centres, width = np.linspace(first, release, count, retstep=True)
        bumps = tuple(parse(f"exp(-((_0 - {centre:.17g})/{1.3 * width:.17g})^2)") for centre in centres)
        noise = rms(setup.noise.get(name, series.noise).deviations(series.values))
        past.corrections.append(
            Part(target_of(name), Dictionary(bumps), np.zeros(count), np.full(count, noise))
        )
    return past
