"""Which models are fitted for an outline: laws with unknown functions, and state-space models.

What a law of the first order misses is seldom a nonlinear term. It is usually memory: a dead time, a sensor's
lag, a higher order.
"""

import logging
import time
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from kpde.api import Steps, one_line
from kpde.budget import BUDGETS, early_stops, until
from kpde.discovery.table import TableRow, causes_of, lacks_memory
from kpde.discovery.writing import SOURCE, Ansatz, Outline, hold_rates, problem_text
from kpde.errors import InputError
from kpde.fitting.pipeline import Prepared, cut_short, prepared, trained
from kpde.fitting.transcriptions.choice import has_weak_form
from kpde.learners import Auto
from kpde.model.fitted import Fitted
from kpde.numerics.choice import NO_SKILL, READINGS_EACH
from kpde.numerics.linalg import rms
from kpde.pairs.data import Pairs, Points, Samples
from kpde.pairs.hidden import with_hidden
from kpde.problem import Problem, parse_problem
from kpde.progress import StatusLine
from kpde.trust.misfit import POOR

if TYPE_CHECKING:
    from kpde.discovery.ansatzes import Screen
    from kpde.discovery.statespace.proposals import StateSpaceSearch
    from kpde.fitting.first_fits import FirstFits

_LOG = logging.getLogger(__name__)
_MOST_OUTPUTS, _MOST_DELAYED = 10, 3
"""The most fields of a state-space model, and of a law with delayed feedback."""
_FEWEST = 24
"""The fewest instants in the longest run that the subspace method can use."""
_SCREENED = 1200
"""The most readings of all fields on which a first law is tried."""


@dataclass(eq=False)
class Proposer:
    """`fill` puts the models in the `table`, those with unknown functions first, and adds to the `notes`."""

    outline: Outline
    pairs: Pairs
    steps: Steps
    deadline: float
    table: list[TableRow] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    stopped: bool = False

    def fill(self) -> None:
        outline = self.outline
        if not outline.space and any(outline.forcing.values()) and (search := self._state_space_search()):
            self._fill_beside(search)
            return
        self._fit_at(Ansatz())
        if not outline.evolves or outline.velocity or not self._lacks_memory:
            return
        first = self.table[0].model
        if not self._is_worth_more_memory(first) or (not outline.space and self._have_rates()):
            return
        self._fit_at(Ansatz(2))
        if not outline.space and self._lacks_memory and "noise" not in causes_of(first):
            self._add_free_oscillations()
            self._add_feedback()

    def _fit_at(self, plain: Ansatz) -> None:
        """A field's likeliest ansatz of this order, and the plain one too unless that fit is exact."""
        ansatz = plain
        try:
            with closing(StatusLine()) as status, until((time.monotonic() + self.deadline) / 2):
                status.stage("choosing the arguments")
                ansatz = self._screen.likeliest(plain.order) if self._screen else plain
        except early_stops() as reason:
            self.stopped = isinstance(reason, KeyboardInterrupt)
        rows = len(self.table)
        if ansatz != plain:
            self._fit(ansatz)
        if len(self.table) == rows or not (self.stopped or self.table[-1].exact):
            self._fit(plain)
            self.table[rows:] = self.table[rows:][::-1]

    @cached_property
    def _screen(self) -> "Screen | None":
        """None unless a smooth field evolves on a box, and its terms are to be chosen."""
        learner = self.steps.learner
        if not (self.outline.space and self.outline.evolves and isinstance(learner, Auto)) or learner.terms:
            return None
        from kpde.discovery.ansatzes import Screen

        problem = self._problem(Ansatz())
        data = prepared(problem, with_hidden(problem, self.pairs), *self.steps)
        usable = has_weak_form(data.training) and not data.restated and self.steps.protocol == "kpde"
        return Screen(self.outline, data.training, learner) if usable else None

    @property
    def _lacks_memory(self) -> bool:
        """Whether the last model leaves a misfit, and there is time for another."""
        return not self.stopped and lacks_memory(self.table[-1].judged)

    def _bears(self, numbers: int) -> bool:
        """Whether the readings are enough for a model with so many numbers for each field."""
        fields = self.outline.solution
        readings = sum(np.isfinite(pair.fields[name].values).sum() for pair in self.pairs for name in fields)
        return bool(readings >= READINGS_EACH * numbers * len(fields))

    def _is_worth_more_memory(self, first: Fitted) -> bool:
        """For a first law that is far off, as an oscillation's is. Otherwise a field's second fit is too dear
        unless its weak form asks for it, and on few readings the second order follows any curve."""
        misfit = max(first.verdict.misfit.values(), default=np.inf) if first.verdict else np.inf
        if misfit > POOR or causes_of(first) & {"no_solution", "missing_state"}:
            return True
        if not self.outline.space:
            return self._bears(4)
        return len(self.outline.space) == 1 and (not self._screen or self._screen.favours_second_order())

    def _add_free_oscillations(self) -> None:
        """Without inputs, a state-space model is offered only for more modes than the second order has.

        Each state has a pole and an initial value, and with enough of those a sum of modes is any curve.
        """
        if any(self.outline.forcing.values()) or not self._bears(2 * 3):
            return
        if search := self._state_space_search():
            order = search.order_in_time
            if order > 2 and self._bears(2 * order):
                self.table += self._state_space_entries(search)[:1]

    def _add_feedback(self) -> None:
        """A delay can stand in for any state, so it comes last."""
        few = len(self.outline.solution) <= _MOST_DELAYED
        if few and self._lacks_memory and "missing_state" in causes_of(self.table[0].judged):
            self._fit(Ansatz(feedback=True))

    def _have_rates(self) -> bool:
        if found := hold_rates(self.pairs[0], self.outline.solution):
            self.notes.append("The fields come with their own rates, so the second order was not tried.")
        return found

    def _fill_beside(self, search: "StateSpaceSearch") -> None:
        """The state-space models are quick, and show which laws with unknown functions are worth a search."""
        entries = self._state_space_entries(search)
        try:
            with until(self.deadline):
                self._add_laws(search)
        except early_stops():
            self._stop("The search for terms was cut short.")
        if self.table and search.misfit > 2 * POOR:
            self._add_feedback()
        self.table += entries
        if not self.table:
            self._fit(Ansatz())

    def _add_laws(self, search: "StateSpaceSearch") -> None:
        """A law that may be exact gets the whole search, and one that may be as good a quick one."""
        from kpde.fitting.first_fits import FirstFits

        opening, least = _opening(self.pairs, self.outline), search.order_in_time
        for order in (1, 2):
            if order == 2 and self._have_rates():
                return
            lags = search.lags(order)
            for ansatz in [Ansatz(order), Ansatz(order, lags)] if lags else [Ansatz(order)]:
                if self.stopped or any(entry.exact for entry in self.table):
                    return
                data = prepared(self._problem(ansatz), opening, *self.steps)
                first = FirstFits(data.training)
                comparable = order == least and ansatz.lags == lags
                if search.misfit > NO_SKILL or (comparable and search.leaves_noise) or first.may_be_exact():
                    self._fit(ansatz)
                elif comparable:
                    self._shoot(ansatz, data, first, search)
                else:
                    _LOG.debug("At %s, no first law may be exact.", ansatz)

    def _shoot(self, ansatz: Ansatz, data: Prepared, first: "FirstFits", search: "StateSpaceSearch") -> None:
        """The terms are searched for if a first law's free run may draw level with the state-space model."""
        from kpde.fitting.first_fits import FirstFits, continued

        if data.pairs.items[-1] is not self.pairs.items[-1]:
            data = prepared(self._problem(ansatz), self.pairs, *self.steps)
            first = FirstFits(data.training)
        shot = first.free_run()
        misfit = rms(np.array([*shot.fit.misfits.values()])) if shot and shot.fit else np.inf
        _LOG.debug("At %s a first law misses by %.3g, against %.3g.", ansatz, misfit, search.misfit)
        if shot and misfit < search.optimism * search.misfit:
            model = trained(data, self._budget(), one_line, partial(continued, shot))
            self._enter(TableRow.of(ansatz, model))

    def _problem(self, ansatz: Ansatz) -> Problem:
        return parse_problem(problem_text(self.outline, ansatz), SOURCE)

    def _budget(self) -> float | None:
        return max(self.deadline - time.monotonic(), BUDGETS[0]) if np.isfinite(self.deadline) else None

    def _fit(self, ansatz: Ansatz) -> None:
        problem = self._problem(ansatz)
        try:
            model = self.steps.fit(problem, with_hidden(problem, self.pairs), self._budget())
        except InputError:
            if ansatz == Ansatz():
                raise
            self.notes.append(f"{str(ansatz).capitalize()} could not be fitted.")
        else:
            self._enter(TableRow.of(ansatz, model))

    def _enter(self, entry: TableRow) -> None:
        self.table.append(entry)
        if entry.model.cut_short:
            self._stop(f"The fit of {entry.label} was cut short, so nothing more was tried.")

    def _stop(self, note: str) -> None:
        self.stopped = True
        self.notes.append(note)

    def _state_space_search(self) -> "StateSpaceSearch | None":
        """It has half of the time that is left. None if it does not suit the data or the user's settings."""
        steps, outputs = self.steps, self.outline.solution
        if steps.learner != Auto() or not steps.refine or steps.protocol != "kpde" or steps.solver.collocates:
            return None
        longest = max(np.isfinite(pair.fields[name].values).sum() for pair in self.pairs for name in outputs)
        if len(outputs) > _MOST_OUTPUTS or longest < _FEWEST:
            return None
        from kpde.discovery.statespace.proposals import StateSpaceSearch  # Fields need not load numba.

        search = StateSpaceSearch(
            self.outline, prepared(self._problem(Ansatz()), self.pairs, *steps).training
        )
        try:
            with closing(StatusLine()) as status, until((time.monotonic() + self.deadline) / 2):
                for leader in search.run():
                    status.stage(f"improving on {leader.system}")
        except early_stops() as reason:
            search.failures.append(cut_short(reason))
            self._stop("The search for state-space models was cut short.")
        return search if search.leaders else None

    def _state_space_entries(self, search: "StateSpaceSearch") -> list[TableRow]:
        entries: list[TableRow] = []
        try:
            with closing(StatusLine()) as status, until(self.deadline):
                status.stage("validating state-space models")
                for entry in search.entries():
                    entries.append(entry)
                    if self.stopped:
                        break
        except early_stops():
            self._stop("The validation of state-space models was cut short.")
        return entries


def _opening(pairs: Pairs, outline: Outline) -> Pairs:
    """The start of the first few runs, or the same pairs if they are short."""
    readings = sum(pair.fields[name].points.size for pair in pairs for name in outline.solution)
    if readings <= 1.5 * _SCREENED:
        return pairs
    runs = max(len(pairs) * _SCREENED // readings, min(len(pairs), 3))
    instants, items = max(_SCREENED // runs // len(outline.solution), _FEWEST), []
    for pair in pairs.items[:runs]:
        end, fields = pair.fields[outline.solution[0]].points.columns[0][:instants][-1], dict(pair.fields)
        for name in (name for name in fields if fields[name].points.columns):
            (times,), values = fields[name].points.columns, fields[name].values
            count = np.searchsorted(times, end) + 1
            fields[name] = Samples(Points((times[:count],)), values[:count])
        items.append(replace(pair, fields=fields))
    return replace(pairs, items=tuple(items))
