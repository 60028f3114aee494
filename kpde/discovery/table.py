"""The table of models for one set of data, and the rule that chooses among them."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kpde.discovery.writing import Ansatz, StatedEquations
from kpde.model.fitted import Fitted
from kpde.numerics.choice import PLAUSIBLE, READINGS_EACH, by_preference, can_rank, plausible, segment_means
from kpde.numerics.noise import independent_readings
from kpde.pairs.data import Pairs
from kpde.printing.table import rows
from kpde.trust.verdict import GRADES, Finding

_LOG = logging.getLogger(__name__)
_SHORT_OF_STATE = {"missing_state", "misfit", "no_solution", "forecast", "free_run"}
_FLAWS = {"free_run", "edge_term"}


def causes_of(model: Fitted) -> set[str]:
    return set(model.verdict.causes if model.verdict else ())


def lacks_memory(model: Fitted) -> bool:
    return bool(causes_of(model) & _SHORT_OF_STATE)


@dataclass(frozen=True, eq=False)
class TableRow:
    """One model.

    Attributes:
        form: What its problem was written from.
        held_out: For each pair, its free runs under a law that was not fitted to them, or NaN.
        flawed: Whether it has a fault that rules it out while a sound model is near it.
        exact: Whether it is a small law that leaves white residuals.
        judge: Gives it with its verdict, which only the chosen model needs.
    """

    label: str
    form: Ansatz | StatedEquations
    model: Fitted
    held_out: Sequence[Mapping[str, np.ndarray]]
    flawed: bool
    exact: bool
    judge: Callable[[], Fitted]

    @classmethod
    def of(cls, ansatz: Ansatz, model: Fitted) -> "TableRow":
        """For a model that has its verdict."""
        forecasts = model.comparison.forecasts if model.comparison else None
        doubted = forecasts and (forecasts.approximate or forecasts.flexible or forecasts.innovations)
        exact = not (lacks_memory(model) or doubted)
        held_out = forecasts.held_out if forecasts else ()
        return cls(
            str(ansatz), ansatz, model, held_out, bool(causes_of(model) & _FLAWS), exact, lambda: model
        )

    @cached_property
    def judged(self) -> Fitted:
        return self.judge()

    @property
    def optimism(self) -> float:
        """The factor by which the choice of its terms on all of the data has lowered its held-out error."""
        return self.model.comparison.forecasts.optimism if self.model.comparison else 1.0

    @cached_property
    def size(self) -> int:
        """Its numbers and its conditions."""
        return len(rows(self.model)) + len(self.model.problem.conditions)


def chosen(table: Sequence[TableRow], pairs: Pairs) -> TableRow:
    """The smallest whose forecasts are about as good as any.

    One with a flaw gives way to a sound one that is near the best. Where forecasts cannot tell, or
    a law looks exact, it is the one that fits best.
    """
    squares = _held_out_squares(table, pairs)
    least = float(min(map(np.mean, squares.values()), default=np.inf))
    if not (squares and can_rank(least, table[0].model.problem.is_driven)) or any(
        entry.exact for entry in table
    ):
        best = table[0]
        for entry in table[1:]:
            best = entry if _fits_better(entry.judged, best.judged) else best
        _LOG.debug("By its fit to the training data, %s is chosen.", best.label)
        return best

    near, flawed = plausible(squares), list[TableRow]()
    for entry in by_preference(squares, lambda entry: entry.size, lambda entry: entry.label):
        if flawed and entry not in near:
            break
        if not entry.flawed:
            return entry
        flawed.append(entry)
    return flawed[0]


def with_doubts(best: TableRow, pairs: Pairs) -> Fitted:
    """An approximation of a driven system is only as good as the variety of the inputs that it has seen.

    Data held out of a record with few independent stretches is too like the rest to show that.
    """
    model, numbers = best.judged, len(rows(best.model))
    if best.exact or not model.verdict or not model.problem.is_driven:
        return model
    readings = (np.concatenate([pair.fields[n].values for pair in pairs]) for n in model.problem.measured)
    count = sum(map(independent_readings, readings))
    if count >= READINGS_EACH * numbers or model.verdict.grade != "good" or not _is_approximate(model):
        return model
    reason = (
        f"The record is worth about {count:.0f} independent readings, for a law with {numbers} numbers. "
        "So forecasts under other inputs may be much further off than the held-out ones."
    )
    doubt = Finding("doubtful", "short_record", reason, "Record for longer, with inputs that vary more.")
    verdict = replace(model.verdict, findings=(doubt, *model.verdict.findings))
    return replace(model, verdict=verdict, warnings=verdict.warnings)


def _is_approximate(model: Fitted) -> bool:
    return bool(model.law.disturbed or (model.comparison and model.comparison.forecasts.approximate))


def _held_out_squares(table: Sequence[TableRow], pairs: Pairs) -> dict[TableRow, np.ndarray]:
    """By segments, on the readings that all of the models have forecast."""
    entries = [entry for entry in table if entry.held_out]
    if len(entries) < 2:
        return {}
    names = list(entries[0].held_out[0])
    spreads = {n: np.nanstd(np.concatenate([pair.fields[n].values for pair in pairs])) or 1.0 for n in names}
    parts = [(run, name, pair.fields[name]) for run, pair in enumerate(pairs) for name in names]
    times = np.concatenate([readings.points.array[:, -1] for _, _, readings in parts])
    runs = np.concatenate([np.full(readings.points.size, run) for run, _, readings in parts])
    errors = {
        entry: np.concatenate(
            [(entry.held_out[run][name] - readings.values) / spreads[name] for run, name, readings in parts]
        )
        for entry in entries
    }
    if not (shared := np.isfinite(sum(errors.values()))).any():
        return {}
    return {
        entry: entry.optimism**2 * segment_means(errors[entry][shared], runs[shared], times[shared])
        for entry in entries
    }


def _fits_better(second: Fitted, first: Fitted) -> bool:
    """More freedom always fits a little better, so the misfit must halve unless its grade improves.

    Free initial rates can absorb any misfit of a few profiles, so the second must not forecast worse either.
    """
    if not (second.verdict and second.verdict.misfit and first.verdict and first.verdict.misfit):
        return False
    verdicts = second.verdict, first.verdict
    grades = [
        max((GRADES.index(f.grade) for f in v.findings if f.cause != "other"), default=0) for v in verdicts
    ]
    misfits = [max(verdict.misfit.values()) for verdict in verdicts]
    forecasts = (
        not first.held_out_error or (second.held_out_error or np.inf) < PLAUSIBLE * first.held_out_error
    )
    return forecasts and misfits[0] < (1.0 if grades[0] < grades[1] else 1 / PLAUSIBLE) * misfits[1]
