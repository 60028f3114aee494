"""What the search for state-space models offers to the table of candidates."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kpde.discovery.statespace.fitting import StateSpaceFit
from kpde.discovery.statespace.models import StateSpaceModel
from kpde.discovery.statespace.sampled import Sampled
from kpde.discovery.statespace.search import improvements, linear_models
from kpde.discovery.table import TableRow
from kpde.discovery.writing import Outline
from kpde.fitting.training import Training
from kpde.fitting.transcriptions.elements.records import Records
from kpde.numerics.linalg import rms
from kpde.numerics.noise import neighbour_correlation
from kpde.trust.signals import coarse_inputs
from kpde.trust.verdict import Finding

_SEARCHED, _FITTED = 2500, 20_000
"""The most instants on which a structure is chosen, and to which its numbers are fitted."""


class StateSpaceSearch:
    """`training` is of any problem for the outline.

    Attributes:
        linear: The best linear model of each order, from the first.
        leaders: Each model that was the best when it was found.
        failures: What the verdict must say of the search itself.
    """

    def __init__(self, outline: Outline, training: Training) -> None:
        self._noise = Records.of(training.observations, training.signals)[1]
        self._whole = Sampled.of(training.observations, self._noise.usable, training.signals)
        # At even steps, an input that changes too much between its samples to be interpolated is held.
        coarse = {name for run in training.signals for name in run if coarse_inputs({name: run[name]})}
        if coarse and self._whole.substeps == 1:
            training = replace(training, problem=replace(training.problem, held=tuple(sorted(coarse))))
            self._whole = Sampled.of(training.observations, self._noise.usable, training.signals)
        self._outline, self._training = outline, training
        self._excerpt = self._whole.thinned(_SEARCHED).first(_SEARCHED)
        self.linear: list[StateSpaceFit] = []
        self.leaders: list[StateSpaceFit] = []
        self.failures: list[Finding] = []

    def run(self) -> Iterator[StateSpaceFit]:
        """It yields each new leader, and may be left at any of them."""
        for fit in linear_models(self._excerpt):
            self.linear.append(fit)
            if not self.leaders or fit.gain_over(self.leaders[-1]) > 0:
                self.leaders.append(fit)
                yield fit
        for fit in improvements(self.leaders[-1]) if self.leaders and self._outline.forcing else ():
            self.leaders.append(fit)
            yield fit

    @property
    def misfit(self) -> float:
        """The best model's, in units of the outputs' spreads."""
        return misfit_of(self.leaders[-1])

    @property
    def optimism(self) -> float:
        """The factor by which Akaike's criterion reckons that misfit to be too small."""
        return float(np.exp(self.leaders[-1].system.size / self._excerpt.counts.sum()))

    @property
    def order_in_time(self) -> int:
        """The least order at which equations for the outputs have as many states as the best model."""
        return -(-self.leaders[-1].system.order // len(self._outline.solution))

    @property
    def leaves_noise(self) -> bool:
        """Whether the best model leaves white residuals, and no input acts on an output at once."""
        fit, system = self.leaders[-1], self.leaders[-1].system
        direct = system.free[-system.outputs :, system.of_inputs].any()
        return not direct and not any(neighbour_correlation([residuals]) for residuals in fit.residuals.T)

    def lags(self, order: int) -> dict[str, float]:
        """The dead times of the linear model that has so many states for each output."""
        system = self.linear[min(order * len(self._outline.solution), len(self.linear)) - 1].system
        return {
            name: lag * self._excerpt.step for name, lag in zip(self._outline.forcing, system.lags) if lag
        }

    def entries(self) -> Iterator[TableRow]:
        """The best model, and then the leaders before it that have at most two thirds of the last one's size.

        That ends with the first that fits far worse than the best forecasts.
        """
        size = 2.0 * self.leaders[-1].system.size + 1
        for fit in reversed(self.leaders):
            if fit.system.size < size:
                size = 2 / 3 * fit.system.size
                yield self._entry(fit)
                if misfit_of(fit) > 2 * self.misfit:
                    return

    def _entry(self, fit: StateSpaceFit) -> TableRow:
        data = self._whole.in_units_of(self._excerpt, finer=bool(fit.system.functions))
        fit = fit.on(data.first(_FITTED)).improved(10)
        found = StateSpaceModel(fit, self._outline, self._training, self._noise)
        predicted = found.held_out.predicted
        held_out = () if predicted is None else self._training.observations.by_run(predicted)
        return TableRow(
            str(fit.system),
            found.equations,
            found.model,
            held_out,
            flawed=found.held_out.failed,
            exact=False,
            judge=lambda: found.judged(self.failures),
        )


def misfit_of(fit: StateSpaceFit) -> float:
    return rms(fit.variances**0.5)
