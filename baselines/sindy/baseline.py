"""The baseline's settings and its fit."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import product, starmap
from math import ceil

import numpy as np

from kpde.baselines.search import candidates
from kpde.baselines.sindy.forecast import Forecaster
from kpde.baselines.sindy.library import FAMILIES, Window, weak_rows
from kpde.baselines.sindy.system import System, read_system
from kpde.baselines.sindy.thresholds import Trial, trials
from kpde.errors import InputError
from kpde.pairs.data import Pairs
from kpde.problem import Problem
from kpde.settings import check_given, check_number

THRESHOLDS = tuple(np.geomspace(1e-3, 0.5, 10).tolist())
# PySINDy's default of 0.05, one for heavy noise and, for the many cycles of an ODE's record, a narrow one.
FIELD_WIDTHS, ODE_WIDTHS = (0.05, 0.15), (0.015, 0.05, 0.15)
POWERS = (4, 8, 16)  # The first is PySINDy's default.
MAX_FIELDS = 8
MIN_POINTS = 8


@dataclass(frozen=True)
class PySINDy:
    """Sequentially thresholded least squares on weak rows, with the settings searched for each equation.

    `threshold`, `half_width` and the test function's power `p` are one value or a list to search, and None is
    the usual list. `degree` is that of the largest polynomial library, and `windows` the number of weak rows.
    """

    threshold: float | Sequence[float] | None = None
    half_width: float | Sequence[float] | None = None
    degree: int = 3
    windows: int = 500
    p: int | Sequence[int] | None = None

    def fit(self, problem: Problem, pairs: Pairs, seed: int) -> Forecaster:
        check_given("baseline", degree=self.degree, windows=self.windows)
        check_number("baseline.degree", self.degree, 1, 5, whole=True)
        check_number("baseline.windows", self.windows, 20, 20_000, whole=True)
        thresholds = _listed("threshold", self.threshold, THRESHOLDS, 0, 10)
        system = read_system(problem)
        usual = FIELD_WIDTHS if system.space else ODE_WIDTHS
        widths = _listed("half_width", self.half_width, usual, 1e-6, 0.45)
        powers = candidates(
            "p", POWERS if self.p is None else self.p, partial(check_number, low=4, high=20, whole=True)
        )
        records = [system.arrays(pair, complete=True) for pair in pairs]
        if len(system.fields) > MAX_FIELDS or min(len(x) for grid, _ in records for x in grid) < MIN_POINTS:
            raise InputError(
                f"baseline=pysindy takes up to {MAX_FIELDS} fields, with at least {MIN_POINTS} points along "
                "each axis. Use a learner in its place."
            )
        forms = [] if system.space else _defined_forms(records)
        windows = ceil(self.windows / len(records))

        rows: list[dict[Window, np.ndarray]] = [{} for _ in system.states]
        with _contained(seed):
            for shape in starmap(Window, product(widths, powers)):
                parts = (weak_rows(system, x, u, self.degree, forms, shape, windows) for x, u in records)
                (terms, *_), columns, rates = zip(*parts)
                for own, rate in zip(rows, np.vstack(rates).T):
                    own[shape] = np.column_stack([np.vstack(columns), rate])
            found = [trials(terms, own, thresholds) for own in rows]

        best = [min(own, key=lambda trial: trial.rank) for own in found]
        chosen = {
            name: {
                **trial.window._asdict(),
                "threshold": trial.threshold,
                "terms": _written(system, trial),
                "tried": [_written(system, other) for other in own],
            }
            for name, trial, own in zip(system.states, best, found)
        }
        largest = max(np.abs(values).max() for _, values in records)
        return Forecaster(system, [trial.law for trial in best], largest, chosen)


def _listed(name: str, given: object, usual: Sequence[float], low: float, high: float) -> list[float]:
    return candidates(name, usual if given is None else given, partial(check_number, low=low, high=high))


def _defined_forms(records: Sequence[tuple[object, np.ndarray]]) -> list[str]:
    """The functions that are finite on all the training values."""
    with np.errstate(all="ignore"):
        return [
            form
            for family in FAMILIES.values()
            for form, function in family.items()
            if all(np.isfinite(function(values)).all() for _, values in records)
        ]


def _written(system: System, trial: Trial) -> dict[str, float]:
    return {term.text(system): value for term, value in trial.law.items()}


@contextmanager
def _contained(seed: int) -> Iterator[None]:
    """Seed NumPy's global generator, and leave it as it was. PySINDy's warnings are of no use in a search."""
    before = np.random.get_state()
    np.random.seed(seed)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        np.random.set_state(before)
