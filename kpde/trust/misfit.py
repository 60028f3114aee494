"""The misfit of each field against its noise, and what a misfit above the noise is blamed on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kpde.numerics.linalg import rms
from kpde.numerics.noise import SMALL_MISFIT, Noise
from kpde.pairs.data import Pairs, Samples
from kpde.problem import Problem
from kpde.problem.structure import COUNT_NOISES
from kpde.smoothing.signals import moves_in_steps
from kpde.trust.innovations import InnovationTest
from kpde.trust.readings import likeness, roughness, spread
from kpde.trust.texts import percent, reading
from kpde.trust.verdict import Finding, Grade

SURE = 3.0
"""Standard errors that chance does not explain."""
_TINY_UNREFINED = 0.05
"""A misfit that is good even if it is smooth, for a law that keeps the errors of smoothed derivatives."""
POOR = 0.25
"""An error of a quarter changes what a plot says."""
_ROUGHEST_FORCING = 0.25
"""Forcing that is rougher than this share of its spread is sampled too coarsely to be called noisy."""
_NOISIEST = 0.5
"""Residuals of this share of the value come from a fit that has lost the data, and are no kind of noise."""
_MOST_SET_ASIDE = 0.2
"""A sensor that fails more often than this is less likely than a law that misses part of the data."""


@dataclass(frozen=True, eq=False)
class FreeRun:
    """The first pair as a solve from its first readings gives it. The values are NaN where it did not go.

    `reach` is how far it left the range of the readings, in units of that range. That may be after their end.
    """

    values: Mapping[str, np.ndarray]
    deviations: Mapping[str, np.ndarray]
    converged: bool
    reach: float


@dataclass(frozen=True, eq=False)
class FittedPath:
    """One run's fitted solution at many `times`, with its standard deviations."""

    times: np.ndarray
    values: Mapping[str, np.ndarray]
    deviations: Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Forecasts:
    """What free runs showed.

    Attributes:
        held_out: For each pair, the values of free runs under a law that was not fitted to them, or NaN.
        training_error: The error of the same runs under the law that was, where the held-out error is large.
        training_failed: Whether one of those failed.
        approximate: Whether the law leaves a smooth misfit.
        flexible: Whether it, or the choice that led to it, had the freedom to hide one.
        optimism: The factor by which the choice of its terms is reckoned to have lowered the held-out error.
        paths: The first runs' fitted solutions between their readings, if the fit has them.
        innovations: With process noise, the tests of each field's one-step errors. The comparison's values
            are then the forecasts one reading ahead.
    """

    held_out: Sequence[Mapping[str, np.ndarray]] = ()
    opening: FreeRun | None = None
    training_error: float | None = None
    training_failed: bool = False
    approximate: bool = False
    flexible: bool = False
    optimism: float = 1.0
    paths: Sequence[FittedPath] = ()
    innovations: Mapping[str, InnovationTest] = field(default_factory=dict)

    @property
    def unsolvable(self) -> bool:
        return self.training_failed or bool(self.opening and not self.opening.converged)


@dataclass(frozen=True, eq=False)
class Comparison:
    """Training pairs, the model's `values` at their points, and which of their readings were set aside.

    A value is NaN where the model was not solved.
    """

    pairs: Pairs
    values: Sequence[Mapping[str, np.ndarray]]
    set_aside: Sequence[Mapping[str, np.ndarray]] = ()
    forecasts: Forecasts = Forecasts()

    def outliers(self, i: int, name: str) -> np.ndarray:
        marks = self.set_aside[i] if i < len(self.set_aside) else {}
        return marks.get(name, np.zeros(len(self.pairs[i].fields[name].values), bool))

    def readings(self, name: str) -> list[Samples]:
        """Of every pair, with NaN for those set aside."""
        fields = (pair.fields[name] for pair in self.pairs)
        return [
            Samples(s.points, np.where(self.outliers(i, name), np.nan, s.values))
            for i, s in enumerate(fields)
        ]

    def without_spikes(self) -> Pairs:
        """The pairs without the outliers that stand alone. A run of them may be the law's own fault."""
        pairs = []
        for i, pair in enumerate(self.pairs):
            fields = dict(pair.fields)
            for name, outliers in self.set_aside[i].items() if i < len(self.set_aside) else ():
                alone = outliers & ~np.r_[outliers[1:], False] & ~np.r_[False, outliers[:-1]]
                fields[name] = Samples(fields[name].points, np.where(alone, np.nan, fields[name].values))
            pairs.append(replace(pair, fields=fields))
        return Pairs(tuple(pairs), self.pairs.source)

    def residuals(self, name: str) -> list[Samples]:
        """Readings minus values."""
        return [
            Samples(seen.points, np.clip(seen.values - values[name], -1e60, 1e60))
            for seen, values in zip(self.readings(name), self.values)
        ]

    # The names that version 0.2 released.
    wild = outliers
    misses = residuals


@dataclass(frozen=True)
class FieldMisfit:
    """One field's figures. All but the `spread` itself are shares of it.

    Attributes:
        total: The root mean square of the residuals.
        noise: The roughness of the readings, or of the residuals if that is less.
        unexplained: The part of `total` that is not noise, or zero if chance may explain it.
        shapeless: Whether neither the readings nor the model show a signal.
        worst_pair: The one pair among several that has most of the misfit, if there is one.
    """

    spread: float
    total: float
    noise: float
    unexplained: float
    shapeless: bool
    worst_pair: int | None


def measure(comparison: Comparison, name: str, shape: Noise | None = None) -> FieldMisfit:
    """Of the fit's own noise model only the `shape` is used: how the noise grows with the value."""
    readings = comparison.readings(name)
    everything = np.concatenate([seen.values for seen in readings])
    size, middle = spread(everything), float(np.nanmean(everything)) if np.isfinite(everything).any() else 0.0
    scaled = [Samples(seen.points, (seen.values - middle) / size) for seen in readings]
    residuals = [Samples(m.points, np.clip(m.values / size, -1e6, 1e6)) for m in comparison.residuals(name)]
    total, noise, unexplained = _split(residuals, roughness(scaled).level)
    if shape and (shape.counting or 0 < shape.relative < _NOISIEST) and total:
        # On a narrow peak such noise looks like a pattern, or is clipped like a spike.
        deviations = (shape.deviations(values[name]) for values in comparison.values)
        even, rough, left = _split([Samples(m.points, m.values / d) for m, d in zip(residuals, deviations)])
        if left / even < unexplained / total:
            noise, unexplained = max(noise, total * rough / even), total * left / even
    shapeless = total > 0.5 and noise > 0.5 and likeness(scaled).score < SURE
    sums = np.array([np.nansum(residual.values**2) for residual in residuals])
    alone = (
        sum(np.isfinite(residual.values).any() for residual in residuals) > 2
        and sums.max() > 0.8 * sums.sum()
    )
    return FieldMisfit(size, total, noise, unexplained, shapeless, int(sums.argmax()) if alone else None)


def _split(residuals: Sequence[Samples], ceiling: float = np.inf) -> tuple[float, float, float]:
    """The size of the residuals, their noise, and the rest if chance does not explain it.

    The readings' roughness is a `ceiling` on the noise. Where they are coarse, the residuals' is closer.
    """
    pooled = np.concatenate(
        [np.empty(0), *(residual.values[np.isfinite(residual.values)] for residual in residuals)]
    )
    if not (total := rms(pooled)):
        return 0.0, 0.0, 0.0
    noise, alike = min(roughness(residuals).level, ceiling, total), likeness(residuals)
    # Where the noise is uneven, its largest few values are all that fix its level.
    count = len(pooled) / np.mean((pooled / total) ** 4)
    shown = alike.score > SURE or total > noise * (1.5 + 2 * SURE / count**0.5)
    return total, noise, min(max((total**2 - noise**2) ** 0.5, alike.level), total) if shown else 0.0


def forcing_roughness(problem: Problem, pairs: Pairs) -> tuple[float, list[str]]:
    """The forcing's relative noise, which any solve inherits, and the fields too coarse to have one."""
    noise, coarse = 0.0, []
    for name, axes in problem.forcing.items():
        if axes and name not in (*problem.held, *problem.doses):
            records = [pair.fields[name] for pair in pairs]
            if len(problem.axes) == 1 and all(
                moves_in_steps(r.values[np.isfinite(r.values)]) for r in records
            ):
                continue
            rough = roughness(records)
            share = rough.level / spread(np.concatenate([record.values for record in records]))
            if share > _ROUGHEST_FORCING:
                coarse.append(name)
            elif rough.white:
                noise = max(noise, share)
    return noise, coarse


def grade_of(misfit: FieldMisfit, forcing_noise: float, refined: bool) -> Grade:
    """Without refinement the readings' noise passes through derivatives into the law, and is allowed for."""
    allowed = SMALL_MISFIT + forcing_noise if refined else _TINY_UNREFINED + forcing_noise + misfit.noise
    if misfit.unexplained <= allowed and misfit.unexplained < 2 * POOR:
        return "good"
    return "poor" if misfit.unexplained > POOR else "doubtful"


def misfit_findings(
    misfits: Mapping[str, FieldMisfit], grades: Mapping[str, Grade], advice: str
) -> list[Finding]:
    """The fields that show no signal, and the worst misfit of the others."""
    findings = []
    if shapeless := [name for name, misfit in misfits.items() if misfit.shapeless]:
        findings.append(
            Finding(
                "poor" if len(shapeless) == len(misfits) else "doubtful",
                "noise",
                f"The readings of {', '.join(shapeless)} look like pure noise: neighbours are unrelated, and "
                "the equation explains little of them.",
                "Check that the right columns were read, or sample faster than the system changes.",
            )
        )
    rest = {name: misfit for name, misfit in misfits.items() if name not in shapeless}
    if bad := [name for name in rest if grades[name] != "good"]:
        name = max(bad, key=lambda name: rest[name].unexplained)
        reason = f"{_figures(name, rest[name])}. The equation leaves a pattern in the data"
        if others := [other for other in bad if other != name]:
            reason += f", as it does for {', '.join(others[:5])}{' and more' * (len(others) > 5)}"
        if (pair := rest[name].worst_pair) is not None:
            reason += f". Most of it is in pair {pair + 1}"
        findings.append(Finding(grades[name], "misfit", reason + ".", advice))
    elif rest:
        name = max(rest, key=lambda name: rest[name].total)
        left = "What is left over is small" if rest[name].unexplained else "The residuals show no pattern"
        findings.append(Finding("good", "misfit", f"{_figures(name, rest[name])}. {left}."))
    return findings


def _figures(name: str, misfit: FieldMisfit) -> str:
    total, noise = percent(misfit.total), percent(misfit.noise)
    return f"The misfit of {name} is {total} of its spread, and the noise is {noise}"


def against_stated_noise(problem: Problem, comparison: Comparison) -> list[Finding]:
    """The chi-squared test of residuals whose size the user has stated, with room for a rough statement."""
    findings = []
    for name, kind in problem.noise.items():
        if comparison.values and kind in COUNT_NOISES:
            findings += _against_counts(comparison, name, kind == "poisson")
        if not comparison.values or (isinstance(kind, str) and name not in problem.error_bars):
            continue
        by_run = []
        for pair, values in zip(comparison.pairs, comparison.values):
            readings = pair.fields[name].entries
            bars = pair.fields[problem.error_bars[name]].entries.values if isinstance(kind, str) else kind
            by_run.append(np.clip(readings.values - values[name][readings.places], -1e60, 1e60) / bars)
        scores = np.concatenate(by_run)
        scores = scores[np.isfinite(scores)]
        if (ratio := rms(scores)) > 1.2 + SURE / (2 * max(len(scores), 1)) ** 0.5:
            reason = f"The residuals of {name} are {ratio:.2g} times its stated noise."
            advice = "The standard errors are then too small. Check the error bars, and the equation."
            findings.append(Finding("doubtful", "stated_noise", reason, advice))
    return findings


def _against_counts(comparison: Comparison, name: str, poisson: bool) -> list[Finding]:
    """Counts that are cumulated, or that scatter more than Poisson's do.

    Neighbours among independent counts have Pearson residuals that differ by √2. A running total's hardly do.
    """
    counts, scores = [], []
    for readings, values in zip(comparison.readings(name), comparison.values):
        seen = np.isfinite(readings.values + values[name])
        counts.append(readings.values[seen])
        scores.append((counts[-1] - values[name][seen]) / np.maximum(values[name][seen], 0.5) ** 0.5)
    changes, every = np.concatenate([np.diff(run) for run in scores]), np.concatenate(scores)
    if (
        len(changes) >= 8
        and all(np.all(np.diff(run) >= 0) for run in counts)
        and np.median(abs(changes)) < 0.4
    ):
        reason = f"The counts of {name} look cumulated, so their errors are not independent."
        advice = "The standard errors are then far too small. Fit the counts of each interval instead."
        return [Finding("doubtful", "stated_noise", reason, advice)]
    if poisson and (ratio := rms(every)) > 1.2 + SURE / (2 * max(len(every), 1)) ** 0.5:
        reason = f"The counts of {name} scatter {ratio:.2g} times as much as Poisson counts would."
        advice = "The standard errors are then too small. Try negative_binomial, or process noise."
        return [Finding("doubtful", "stated_noise", reason, advice)]
    return []


def coarse_forcing(names: Sequence[str]) -> list[Finding]:
    reason = f"The samples of {', '.join(names)} are too far apart to show what happens between them."
    advice = "Sample the forcing more finely, write it into the equation as a formula, or list it under held."
    return [Finding("doubtful", "coarse_forcing", reason, advice)] if names else []


def few_readings(problem: Problem, comparison: Comparison, names: Sequence[str]) -> list[Finding]:
    """The first field that has nine tenths of its misfit in a twentieth of its readings."""
    for name in names if comparison.values else ():
        residuals = comparison.residuals(name)
        squares = np.sort(
            np.concatenate([residual.values[np.isfinite(residual.values)] ** 2 for residual in residuals])
        )
        count = int(np.sum(np.cumsum(squares) > 0.1 * squares.sum()))
        if 0 < count <= len(squares) / 20:
            i = int(np.argmax([np.nan_to_num(abs(residual.values)).max() for residual in residuals]))
            worst = reading(problem, comparison.pairs, name, i, int(np.nanargmax(abs(residuals[i].values))))
            reason = f"Nine tenths of the misfit of {name} is in {count} of its readings, such as {worst}."
            advice = "If the sensor is at fault, empty their cells. If not, the equation misses that event."
            return [Finding("doubtful", "few_readings", reason, advice)]
    return []


def _of_records(comparison: Comparison, name: str) -> list[np.ndarray]:
    """A field's outliers in each pair, if it has one axis."""
    pairs = enumerate(comparison.pairs)
    return [comparison.outliers(i, name) for i, pair in pairs if len(pair.fields[name].points.columns) == 1]


def too_many_outliers(comparison: Comparison, names: Sequence[str]) -> list[Finding]:
    """A law may seem to fit because the readings that speak against it were set aside."""
    findings = []
    for name in names:
        outliers = sum(int(comparison.outliers(i, name).sum()) for i in range(len(comparison.pairs)))
        count = sum(int(np.isfinite(pair.fields[name].values).sum()) for pair in comparison.pairs)
        if outliers > _MOST_SET_ASIDE * count:
            reason = f"{percent(outliers / count)} of the readings of {name} were set aside as outliers."
            advice = "If they are faults of the sensor, empty their cells. If not, the equation misses them."
            findings.append(Finding("doubtful", "set_aside", reason, advice))
        elif any(marks[:2].sum() == 2 for marks in _of_records(comparison, name)):
            reason = f"The first readings of {name} were set aside, so the law may miss how a run begins."
            findings.append(
                Finding("doubtful", "set_aside", reason, "If they are faults, empty their cells.")
            )
    return findings
