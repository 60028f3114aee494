"""From a file's entries to one value at each point. What a repeated point means depends on the field.

Readings are replicates, and give their mean. Doses add up. A held forcing keeps its last value.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kpde.errors import InputError
from kpde.pairs.data import Entries, Samples
from kpde.pairs.placing import Placement
from kpde.problem import Problem


def gather_fields(
    problem: Problem, placements: Mapping[str, Placement], values: Mapping[str, np.ndarray]
) -> dict[str, Samples]:
    """Every field of one pair. A solution without `values` is NaN."""
    fields = {}
    solution = placements[next(iter(problem.solution))]
    for name in problem.fields:
        placement = placements[name]
        given = values[name] if name in values else np.full(placement.index.shape, np.nan)
        if not placement.is_plain and np.any(~np.isnan(given) & (placement.index < 0)):
            raise InputError(f"'{name}' has a value at a point with no coordinates. Fill in the axes there.")
        fields[name] = _gathered(problem, name, placement, given)
        if name not in problem.forcing:
            continue
        if np.isnan(fields[name].values).all() and name not in problem.doses:
            raise InputError(f"the forcing '{name}' has no values. Fill it in, or remove the pair.")
        dropped = [axis for axis in problem.axes if axis not in problem.forcing[name]]
        if dropped and given.shape == solution.index.shape and _drifts(given, placement, solution):
            raise InputError(
                f"'{name}' varies along {' or '.join(dropped)}, but the problem declares it as "
                f"{name}: [{', '.join(problem.forcing[name])}]. Add the axis there, or correct the data."
            )
    for name, bar in problem.error_bars.items():
        if placements[name] is placements[bar]:
            fields[name], fields[bar] = _weighted_means(fields[name], fields[bar])
    return fields


def averaged_fields(problem: Problem) -> list[str]:
    """Those whose values at one point are meant to be equal, but for noise."""
    switches = problem.held if len(problem.axes) == 1 else ()
    others = {*problem.doses, *switches, *problem.error_bars.values()}
    return [name for name in problem.fields if name not in others]


def _gathered(problem: Problem, name: str, placement: Placement, values: np.ndarray) -> Samples:
    samples = placement.gather(values)
    if placement.is_plain:
        return samples
    placed = placement.index >= 0
    entries = Entries(placement.index[placed], values[placed])
    if len(entries.places) == samples.points.size:
        return samples
    if name in problem.solution:
        return replace(samples, repeats=entries)
    if name in averaged_fields(problem):
        return samples
    seen = ~np.isnan(entries.values)
    places, given, merged = entries.places[seen], entries.values[seen], samples.values.copy()
    if name in problem.doses:
        merged[places] = np.bincount(places, given)[places]
        return Samples(samples.points, merged, entries)
    distinct, last = np.unique(places[::-1], return_index=True)
    merged[distinct] = given[::-1][last]
    return Samples(samples.points, merged)


def _weighted_means(readings: Samples, bars: Samples) -> tuple[Samples, Samples]:
    """The inverse-variance mean of each point's readings, and its error bar.

    Readings that lack an error bar are left as they are, for the fit to refuse.
    """
    seen = ~np.isnan(readings.entries.values)
    places, deviations = readings.entries.places[seen], bars.entries.values[seen]
    if not readings.repeats or not np.all(deviations > 0):
        return readings, bars
    precisions = np.bincount(places, deviations**-2, readings.points.size)
    precisions = np.where(precisions > 0, precisions, np.nan)
    totals = np.bincount(places, readings.entries.values[seen] / deviations**2, readings.points.size)
    return replace(readings, values=totals / precisions), replace(bars, values=precisions**-0.5)


def _drifts(values: np.ndarray, placement: Placement, solution: Placement) -> bool:
    """Whether repeats of a forcing differ by more than noise: grossly, or smoothly between neighbours."""
    seen = ~np.isnan(values)
    residual = (values - placement.scatter(placement.gather(values).values))[seen]
    scale = np.abs(values[seen]).max()
    if np.abs(residual).max() <= 1e-5 * scale:
        return False
    group = placement.index[seen]
    order = np.lexsort((solution.index[seen], group))
    residual, neighbours = residual[order] / scale, np.diff(group[order]) == 0
    correlation = (residual[1:] * residual[:-1])[neighbours].mean() / np.mean(residual**2)
    gross = np.sum(residual**2) > 0.5 * np.sum((values[seen] / scale) ** 2)
    return bool(correlation > min(0.2 + 3 / np.sqrt(neighbours.sum()), 0.8) or gross)
