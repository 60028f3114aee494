"""Quick fits of an ODE's first laws, which show whether a search for terms could pay.

Loose states follow any data, so that search takes as long on a law that cannot work as on one that can.
"""

from collections.abc import Iterator
from dataclasses import replace

from kpde.fitting.constants.draws import draws
from kpde.fitting.estimate import Estimate, converge, settle
from kpde.fitting.first_law import first_laws
from kpde.fitting.identification import improved
from kpde.fitting.matching import Match
from kpde.fitting.multistart import start_from
from kpde.fitting.result import Result
from kpde.fitting.training import Training
from kpde.fitting.transcriptions.elements.records import Records
from kpde.fitting.transcriptions.trajectories.transcription import Trajectories
from kpde.progress import StatusLine

_TOLERANCE = 1e-5
"""Of single shooting, which is only for laws that are not exact."""


class FirstFits:
    """Of the law that the smoothed data suggests, and of the linear law."""

    def __init__(self, training: Training) -> None:
        records, noise = Records.of(training.observations, training.signals)
        self._shooting = replace(Trajectories.of(records, noise), tolerance=_TOLERANCE)
        data = self._shooting.smoothed(noise)
        linear = start_from(next(draws(training.problem, noise)), data)
        result = Result(training, self._shooting, data, noise, Match(data, linear))
        self._result, starts = first_laws(result, [linear])
        self._starts = list({start.keys: start for start in starts}.values())

    def may_be_exact(self) -> bool:
        """Whether the evidence tightens the penalty on some first law, and the residuals stay white.

        That needs no free run, so it also works under chaos.
        """
        noise, elements = self._result.noise, self._shooting.elements
        for start in self._starts:
            fit = converge(Estimate(*elements.initial(start.law, noise), start, noise), steps=8)
            first_level = fit.transcription.level
            fit = settle(fit, lowest=first_level)
            if not fit.failed and fit.transcription.level > first_level and not fit.is_patterned:
                return True
        return False

    def free_run(self) -> Result | None:
        """The better one by single shooting. None if neither can be solved."""
        noise, shooting = self._result.noise, self._shooting
        fits = [Estimate(*shooting.initial(s.law, noise), s, noise).minimised(steps=12) for s in self._starts]
        fits = [converge(fit.estimate, steps=4) for fit in fits if not fit.failed]
        if not (fits := [fit for fit in fits if not fit.failed]):
            return None
        standard = min(fits, key=lambda fit: max(fit.misfits.values())).standard
        return self._result.with_fit(min(fits, key=lambda fit: fit.score(standard)), alternatives=())


def continued(first: Result, status: StatusLine) -> Iterator[Result]:
    """Ever better results from a `free_run`, with the terms chosen by single shooting too."""
    assert first.fit
    yield first
    yield from improved(first, [first.fit], first.transcription, first.noise, status)
