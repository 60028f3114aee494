"""The noise model of a filter's fit, and the variances that it adds to a law."""

from dataclasses import dataclass, replace

import numpy as np

from kpde.fitting.noise import Misfit, NoiseModel
from kpde.fitting.transcriptions.elements.records import Records
from kpde.law import Law, Part, Variance
from kpde.numerics.linalg import rms
from kpde.numerics.noise import PATTERNED, Noise, neighbour_correlation
from kpde.problem.structure import COUNT_NOISES, RELATIVE_NOISES

_FINEST = 1e-5
"""The least noise of a sensor, relative to its field."""


@dataclass(frozen=True, eq=False)
class InnovationNoise(NoiseModel):
    """The likelihood fits the noise itself, so there is no scale to find and no correlation to allow for.

    The `fields` describe the innovations.
    """

    of_innovations = True

    @classmethod
    def of(cls, noise: NoiseModel) -> "InnovationNoise":
        fields = {name: replace(one, correlation=0.0) for name, one in noise.fields.items()}
        return cls(noise.observations, noise.smoothed, fields, noise.outliers)

    def as_stated(self) -> "InnovationNoise":
        return self

    def is_known(self, name: str) -> bool:
        return True

    def effective_share(self, capped: bool = False) -> float:
        return 1.0

    def updated(self, misfit: Misfit, weights: np.ndarray, parameters: float) -> "InnovationNoise":
        observations, fields = self.observations, dict(self.fields)
        errors = np.where(weights > 0, observations.values - misfit.predicted, np.nan)
        for name, rows in observations.fields.items():
            if size := rms(errors[rows][weights[rows] > 0]):
                correlation = neighbour_correlation(observations.grids(name, errors))
                fields[name] = Noise(size, 0.0, correlation if correlation > PATTERNED else 0.0)
        return replace(self, fields=fields)


def variance_part(name: str, block: Variance, value: float) -> Part:
    return Part(name, block, np.array([max(value, block.least)]), np.array([np.inf]))


def sensor_parts(noise: NoiseModel) -> list[Part]:
    """The variances that each sensor's kind of noise leaves open, at the values that the smoothing found.

    A noise on the logarithm is taken as proportional.
    """
    parts = []
    for name, found in noise.fields.items():
        kind = noise.observations.problem.noise.get(name, "combined" if found.relative else "constant")
        level = max(noise.level(name), 1e-2 * noise.spreads[name] / noise.sizes[name])
        if kind in ("constant", "combined"):
            block = Variance(process=False, least=(_FINEST * noise.spreads[name]) ** 2)
            parts.append(variance_part(name, block, (level * noise.sizes[name]) ** 2))
        if kind in (*RELATIVE_NOISES, "combined", "negative_binomial"):
            block = Variance(process=False, proportional=True, least=_FINEST**2 * (kind in RELATIVE_NOISES))
            parts.append(variance_part(name, block, level**2))
    return parts


def process_part(records: Records, noise: NoiseModel, name: str, level: float, proportional: bool) -> Part:
    """At a size that would explain the readings' changes without any law. From above, scoring is quick.

    Noise on the rate of order m gives m-th differences of about σ Δt^(m − ½). A hidden field at this `level`
    is taken to change, for its size, as the first measured one does.
    """
    system = records.system
    order = system.orders[system.fields[name]]
    readings = records.readings.get(system.fields[name]) or next(iter(records.readings.values()))
    values = noise.observations.values
    changes = np.concatenate([np.diff(values[rows][noise.usable[rows]], order) for rows in readings.rows])
    relative = (rms(changes) or noise.spreads[readings.name]) / noise.sizes[readings.name]
    size = 1.0 if proportional else noise.sizes.get(name, abs(level))
    variance = (relative * size) ** 2 / records.step ** (2 * order - 1)
    return variance_part(name, Variance(process=True, proportional=proportional), variance)


def sensor_noise(noise: NoiseModel, law: Law) -> dict[str, Noise]:
    """Each measured field's, from the law's variances and from what is stated."""
    found = {}
    for name, stated in noise.fields.items():
        sizes = {
            block.proportional: float(law.theta[place]) ** 0.5
            for place, (field, block) in law.variances.items()
            if field == name and not block.process
        }
        counting = float(noise.observations.problem.noise.get(name) in COUNT_NOISES)
        fitted = Noise(sizes.get(False, 0.0), sizes.get(True, 0.0), counting=counting)
        found[name] = stated if noise.is_known(name) and not counting else fitted
    return found
