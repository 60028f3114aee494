"""The sizes of the process noise and of the sensors' noise, in the fields' own units."""

from collections.abc import Iterator

import numpy as np

from kpde.model.fitted import Fitted


def process_sizes(fitted: Fitted) -> dict[str, tuple[float, float]]:
    """Each σ that was fitted with the law, and its standard error.

    That is how far σ moves when σ² rises by its own standard error, which stays finite at zero.
    """
    law, found = fitted.law, {}
    for place, (name, block) in law.variances.items():
        if block.process and not block.calibrated:
            variance, error = float(law.theta[place]), float(np.linalg.norm(fitted.covariance_root[place]))
            found[name] = variance**0.5, fitted.stated_std((variance + error) ** 0.5 - variance**0.5)
    return found


def on_noise(fitted: Fitted) -> list[str]:
    """Sentences on their sizes. There are none without process noise."""
    if not (process := list(_process_lines(fitted))):
        return []
    sensors = [f"The sensor of {name} has {_sensor(fitted, name)}." for name in fitted.noise]
    return [*process, *sensors]


def _process_lines(fitted: Fitted) -> Iterator[str]:
    problem, law, sizes = fitted.problem, fitted.law, process_sizes(fitted)
    axis = next(iter(problem.axes))
    unit = f"one {problem.time_unit.removesuffix('s')}" if problem.time_unit else f"one unit of {axis}"

    def moves(name: str, size: str) -> str:
        (order,) = problem.orders[name]
        driven = f"{name}_{axis * (order - 1)}" if order > 1 else name
        return f"moves {driven} by {size} in {unit}"

    for place, (name, block) in law.variances.items():
        size, factor = f"{law.theta[place] ** 0.5:.3g}", f" times {name}" if block.proportional else ""
        if block.calibrated:
            yield f"The band takes the law's error for process noise that {moves(name, size + factor)}."
        elif block.process:
            error = f" +- {sizes[name][1]:.2g}" if np.isfinite(sizes[name][1]) else ""
            yield f"Process noise alone {moves(name, size + error + factor)}."
    for name, stated in (problem.process_noise or {}).items():
        if isinstance(stated, float):
            yield f"Process noise alone {moves(name, f'the stated {stated:g}')}."


def _sensor(fitted: Fitted, name: str) -> str:
    noise, law = fitted.noise[name].white(), fitted.law
    at_bounds = [
        law.theta[k] <= 2 * block.least
        for k, (n, block) in law.variances.items()
        if n == name and not block.process
    ]
    if at_bounds and all(at_bounds) and not noise.counting:
        return "too little noise to show beside that"
    if not (noise.relative or noise.counting):
        return f"a standard deviation of {noise.constant:.3g}"
    terms = {f"{noise.constant:.3g}^2": noise.constant, name: noise.counting}
    terms[f"({noise.relative:.3g}*{name})^2"] = noise.relative
    return "the variance " + " + ".join(text for text, size in terms.items() if size)
