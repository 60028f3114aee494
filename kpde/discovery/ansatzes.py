"""Which ansatz suits a field that evolves, by the first laws of its weak form.

A fit under an ansatz that lacks an argument is the dearest of all, since every term absorbs a little of its
misfit. So each ansatz first gets one regression on the same smoothed fields, which takes no solve.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np

from kpde.discovery.writing import SOURCE, Ansatz, Derivatives, Outline, problem_text
from kpde.fitting.training import Training
from kpde.fitting.transcriptions.smoothed.integrals import MOST_TESTS, WeakForm
from kpde.fitting.transcriptions.smoothed.weak import Weak
from kpde.law import Law
from kpde.learners import Auto
from kpde.library.base import Library
from kpde.library.proposals import propose
from kpde.library.structure import Structure
from kpde.numerics.choice import PLAUSIBLE
from kpde.problem import parse_problem
from kpde.problem.constraints import without_pressure

_LOG = logging.getLogger(__name__)
_VALUES = 100_000
"""Runs are taken until their smoothed fields have this many coefficients."""
_NEGLIGIBLE = 3e-3
"""A share of the rate that is not worth another argument."""
_FAR_BETTER = 3.0
_GAIN = 0.7
"""What further arguments may leave of a misfit, merely by absorbing some of it."""


class _Trial(NamedTuple):
    """The likeliest polynomial of an ansatz, and the share of the rates that it leaves unexplained."""

    ansatz: Ansatz
    structure: Structure
    misfit: float


class Screen:
    def __init__(self, outline: Outline, training: Training, learner: Auto) -> None:
        runs = Weak.of(training)[0].runs
        size = prod(basis.size for basis in runs[0].given[outline.solution[0]].bases)
        self._runs = runs[: max(_VALUES // size, 1)]
        self._outline, self._learner = outline, learner
        self._chosen: dict[int, _Trial] = {}

    def likeliest(self, order: int) -> Ansatz:
        return self._of_order(order).ansatz

    def favours_second_order(self) -> bool:
        return PLAUSIBLE * self._of_order(2).misfit <= self._of_order(1).misfit

    def _of_order(self, order: int) -> _Trial:
        if order not in self._chosen:
            self._chosen[order] = self._searched(Ansatz(order))
        return self._chosen[order]

    def _searched(self, plain: Ansatz) -> _Trial:
        """The simplest whose misfit is near the least, if that is far below the `plain` one's.

        The search ends once one leaves nothing to explain.
        """
        trials = [base := self._tried(plain)]
        for kind in _kinds(self._outline, plain):
            if base.misfit > _NEGLIGIBLE:
                trials.append(self._tried(replace(plain, derivatives=kind)))
                base = trials[-1] if trials[-1].misfit < _GAIN * base.misfit else base

        if self._learner.varying and min(trial.misfit for trial in trials) > _NEGLIGIBLE:
            trials += self._with_varying_coefficients(base)

        better = [
            trial for trial in trials if trial.misfit <= max(trials[0].misfit / _FAR_BETTER, _NEGLIGIBLE)
        ]
        bar = max(PLAUSIBLE * min(trial.misfit for trial in trials), _NEGLIGIBLE)
        return next((trial for trial in better if trial.misfit <= bar), trials[0])

    def _with_varying_coefficients(self, base: _Trial) -> Iterator[_Trial]:
        """Along each axis alone, then along several. It ends once one leaves nothing to explain."""
        helpful = []
        for axis in self._outline.axes:
            yield (trial := self._tried(replace(base.ansatz, varying=(axis,)), base.structure))
            if trial.misfit <= _NEGLIGIBLE:
                return
            if trial.misfit < _GAIN * base.misfit:
                helpful.append(axis)
        # A pattern in space, such as a spot, need not show along either axis alone.
        for axes in dict.fromkeys([tuple(self._outline.space), tuple(helpful)]):
            if len(axes) > 1:
                yield (trial := self._tried(replace(base.ansatz, varying=axes), base.structure))
                if trial.misfit <= _NEGLIGIBLE:
                    return

    def _tried(self, ansatz: Ansatz, constant: Structure | None = None) -> _Trial:
        """Beside coefficients that vary, only linear terms and those of the `constant` law are offered."""
        problem = parse_problem(problem_text(self._outline, ansatz), SOURCE)
        runs = [replace(run, problem=problem) for run in self._runs]
        data = Weak(runs, WeakForm(without_pressure(problem) or problem, runs, tests=MOST_TESTS[False]))
        structure = replace(constant, problem=problem) if constant else Structure(problem)
        libraries = {}
        for table in data.tables(Law()):
            library = self._learner.library(table, problem)
            terms = [term for term in library.terms if len(term.factors) <= (1 if constant else 3)]
            libraries[table.unknown] = Library(terms, library.groups)
        changes = propose(data.regressors(Law()), libraries, structure).changes
        if changes and changes[0].excess < 0:
            structure = changes[0].structure
        misfit = _unexplained(data.form, structure.law)
        _LOG.debug("At %s, a first law leaves %.3g of the rates.", ansatz, misfit)
        return _Trial(ansatz, structure, misfit)


def _unexplained(form: WeakForm, law: Law) -> float:
    """Of the worst equation. It is zero if the noise explains most of the residual."""
    shares = []
    for relation in form.relations:
        (left,), (rate,) = (form.rows(relation, terms, Law(), [1]) for terms in (law, Law()))
        squares, noise = np.sum(left.signal**2), np.sum(left.noise**2)
        shares.append((squares - noise) / np.sum(rate.signal**2) if squares > 2 * noise else 0.0)
    return float(max(shares)) ** 0.5


def _kinds(outline: Outline, plain: Ansatz) -> list[Derivatives]:
    """Those of derivatives that the outline allows, beside the isotropic ones."""
    if len(outline.space) < 2 or outline.velocity:
        return []
    vorticity = len(outline.solution) == plain.order == 1 and len(outline.space) == len(outline.periods) == 2
    return ["stream", "anisotropic"] if vorticity else ["anisotropic"]
