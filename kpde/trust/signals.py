"""What a user should know about how an input was read."""

from collections.abc import Mapping, Sequence

from kpde.problem import Problem
from kpde.smoothing.signals import Signal

_COARSE = 0.02
"""An input is too coarse if its interpolation is in doubt by this share of its spread."""


def coarse_inputs(signals: Mapping[str, Signal]) -> tuple[str, ...]:
    return tuple(
        f"{name} changes so much from one sample to the next that its course between them is a guess. "
        "Sample it more finely, give it as a function, or list it under 'held' if it moves in steps."
        for name, signal in signals.items()
        if signal.doubt > _COARSE
    )


def recognised_jumps(problem: Problem, signals: Sequence[Mapping[str, Signal]]) -> tuple[str, ...]:
    counts = {name: sum(len(run_signals[name].breaks) for run_signals in signals) for name in signals[0]}
    return tuple(
        f"{name} jumps {count} time(s). Each jump is taken to happen at the first sample of its new level."
        for name, count in counts.items()
        if count and name not in problem.held
    )
