"""Step (iii) for new pairs: solutions at the points asked for, with standard deviations and warnings."""

from collections.abc import Mapping

import numpy as np

from kpde.model.fitted import Fitted
from kpde.numerics.linalg import rms
from kpde.pairs.data import Pairs, Prediction
from kpde.progress import progress
from kpde.smoothing.cases import Formula, domains_of
from kpde.solvers.base import Answer, Question
from kpde.solvers.choice import choose_solver
from kpde.trust.diagnostics import out_of_range, uncovered

_COARSE = 1e-3


def predict(fitted: Fitted, pairs: Pairs, formulas: Mapping[str, Formula]) -> Prediction:
    setup, question = fitted.setup(), Question(pairs, domains_of(fitted.problem, pairs, formulas), formulas)
    solves = choose_solver(setup, question)(setup, question)
    answers = [answer for _, answer in zip(progress(pairs, "solving"), solves)]
    return Prediction(
        tuple(answer.values for answer in answers),
        tuple(answer.converged for answer in answers),
        tuple(_band(fitted, answer) for answer in answers),
        (*uncovered(fitted.problem, pairs, question.domains), *_warnings(fitted, answers)),
    )


def _band(fitted: Fitted, answer: Answer) -> dict[str, np.ndarray]:
    flat = fitted.discrepancy if answer.converged else 1.0
    return {n: np.hypot(np.sqrt(answer.variance[n]), flat * rms(v)) for n, v in answer.values.items()}


def _warnings(fitted: Fitted, answers: list[Answer]) -> tuple[str, ...]:
    warnings, total = list(dict.fromkeys(text for answer in answers for text in answer.remarks)), len(answers)
    if failed := sum(not answer.converged for answer in answers):
        warnings.append(f"{failed} of {total} solves did not converge, and give their last iterate.")
    if outside := [n for a in answers if (n := out_of_range(fitted.problem, a.arguments, fitted.arguments))]:
        names = ", ".join(sorted(set().union(*outside)))
        warnings.append(
            f"{len(outside)} of {total} solves leave the range of the training features in {names}, "
            "where the equation is extrapolated."
        )
    if (worst := max((a.error for a in answers if a.converged and not a.remarks), default=0)) > _COARSE:
        warnings.append(f"The solver's own error may be {worst:.0e}. A larger solver.points may lower it.")
    return tuple(warnings)
