"""Step (iii) for new pairs: solutions at the points asked for, with standard deviations and warnings.

variance = max(that of the mixture of the law and its alternatives, that with terms too small to have shown)
           + an approximation's outside its data + model error

With process noise, the model error is the variance that it gives, and the sensor's.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from kpde.law import Law
from kpde.law.sites import anchored
from kpde.model.fitted import Fitted
from kpde.model.mixture import mixed_variance
from kpde.model.runs import for_new_run
from kpde.model.signs import nonnegative_fields
from kpde.numerics.linalg import rms
from kpde.pairs.data import Pairs, Prediction
from kpde.progress import progress
from kpde.smoothing.cases import Formula, domains_of
from kpde.smoothing.signals import forcing_signals
from kpde.solvers.base import Answer, Question, Setup
from kpde.solvers.choice import choose_solver, is_simulated
from kpde.trust.approximation import beyond_range, magnification, off_the_data, truncated_series
from kpde.trust.conditions import contradictions
from kpde.trust.diagnostics import uncovered
from kpde.trust.readings import spread
from kpde.trust.solves import Width, disagreements, is_placeholder, solver_warnings, wide_bands
from kpde.trust.unseen import unseen_terms
from kpde.trust.verdict import Verdict

ROUGH = 1e-4
"""The accuracy of a solve that only measures a band or a misfit."""
_LIGHTEST = 0.01
"""An alternative of less weight could not make a band wide even if it failed."""
_MOST_ALTERNATIVES = (8, 2)
"""On one axis, and where a solve costs far more: on several axes, or along a `_LONG` record."""
_LONG = 5000

Fields = dict[str, np.ndarray]


def posed(fitted: Fitted, pairs: Pairs, formulas: Mapping[str, Formula]) -> tuple[Fitted, Question]:
    """The model on these pairs' domains, and what its solver is asked."""
    question = Question(pairs, domains_of(fitted.problem, pairs, formulas), formulas)
    fitted = replace(fitted, problem=anchored(fitted.problem, question.domains))
    if is_simulated(fitted.problem, fitted.solver, pairs):
        signals = forcing_signals(fitted.problem, pairs, question.domains, fitted.smoother, formulas)
        question = replace(question, signals=signals)
    return fitted, question


def predict(fitted: Fitted, pairs: Pairs, formulas: Mapping[str, Formula]) -> Prediction:
    fitted, question = posed(fitted, pairs, formulas)
    if not fitted.by_run:
        return _predicted(fitted, question)
    alone = [question.part([k]) for k in range(len(pairs))]
    each = [_predicted(for_new_run(fitted, one), one, varies=True) for one in alone]
    return Prediction(
        tuple(single.values[0] for single in each),
        tuple(single.converged[0] for single in each),
        tuple(band for single in each for band in single.std or ()) or None,
        tuple(dict.fromkeys(text for single in each for text in single.warnings)),
        tuple(name for name in each[0].nonnegative if all(name in single.nonnegative for single in each)),
    )


def _predicted(fitted: Fitted, question: Question, varies: bool = False) -> Prediction:
    """Where the law `varies` between runs, a wide band is the population's, and no cause for a warning."""
    pairs = question.pairs
    setup = replace(fitted.setup(), by_paths=True)
    if not fitted.solver.band:
        setup = replace(setup, directions=setup.directions[:, :0], glance=True, by_paths=False)
    answers = [answer for _, answer in zip(progress(pairs, "solving"), solved(setup, question))]
    if fitted.cut_short or not fitted.solver.band:
        return _without_bands(fitted, question, answers)
    bands, widths = [], []
    doubts = (doubt(fitted, question, answers) for doubt in (_with_alternatives, _with_unseen))
    series = truncated_series(fitted.law, fitted.covariance_root, fitted.arguments)
    for answer, mixed, unseen in zip(answers, *doubts):
        band, width = _band(fitted, answer, mixed, unseen, _unsupported(fitted, answer, series))
        bands.append(band)
        widths += width
    prediction = Prediction(
        tuple(answer.values for answer in answers),
        tuple(answer.converged for answer in answers),
        tuple(bands),
    )
    warnings = (
        *uncovered(fitted.problem, pairs, question.domains),
        *dict.fromkeys(text for answer in answers for text in answer.remarks),
        *solver_warnings(prediction.converged, _telling_errors(answers, bands)),
        *wide_bands([] if varies else widths, len(answers)),
        *_against_given(fitted, question, prediction),
    )
    return replace(prediction, warnings=warnings, nonnegative=nonnegative_fields(fitted, prediction))


def _without_bands(fitted: Fitted, question: Question, answers: Sequence[Answer]) -> Prediction:
    """None are wanted, or else they are unknown."""
    values, converged = tuple(a.values for a in answers), tuple(a.converged for a in answers)
    missed = [a.error for a in answers if a.converged and not a.remarks and a.error > fitted.tolerance]
    warnings = (
        *uncovered(fitted.problem, question.pairs, question.domains),
        *dict.fromkeys(text for answer in answers for text in answer.remarks),
        *solver_warnings(converged, missed),
    )
    if not fitted.solver.band:
        return Prediction(values, converged, None, warnings)
    unknown = tuple({name: np.nan * field for name, field in fields.items()} for fields in values)
    warning = "The fit was cut short, so the bands are unknown. Give it more time."
    return Prediction(values, converged, unknown, (warning, *warnings))


def solved(setup: Setup, question: Question) -> Iterator[Answer]:
    return choose_solver(setup, question)(setup, question)


def rough(fitted: Fitted) -> Setup:
    """For a solve that only measures a band or a misfit."""
    return replace(fitted, solver=replace(fitted.solver, tolerance=max(fitted.tolerance, ROUGH))).setup()


def _telling_errors(answers: Sequence[Answer], bands: Sequence[Fields]) -> list[float]:
    """The solver's errors that make up a good part of their band. A finer solve would not help the others."""
    return [
        answer.error
        for answer, band in zip(answers, bands)
        if answer.converged
        and not answer.remarks
        and any(3 * answer.error * rms(values) > rms(band[name]) for name, values in answer.values.items())
    ]


def _scale(fitted: Fitted, name: str, values: np.ndarray) -> float:
    """A solution's spread. One that barely moves is measured by its size, or by the training data."""
    trained = (fitted.verdict or Verdict()).spread.get(name, fitted.levels.get(name, (0.0, 0.0))[1])
    return max(spread(values), 0.05 * trained or 0.05 * rms(values), 1e-12)


def _with_alternatives(fitted: Fitted, question: Question, answers: Sequence[Answer]) -> list[Fields]:
    """Each answer's variance under the mixture of laws. The alternatives that are solved stand for all."""
    points = max(values.size for answer in answers for values in answer.values.values())
    dear = len(fitted.problem.axes) > 1 or points > _LONG
    distinct = [other for other in fitted.alternatives if _differs(fitted, other.law, answers, dear)]
    alternatives = [other for other in distinct if other.weight >= _LIGHTEST][: _MOST_ALTERNATIVES[dear]]
    if not alternatives or not any(answer.converged for answer in answers):
        return [answer.variance for answer in answers]
    doubt, weights = min(sum(r.weight for r in distinct), 1.0), np.array([r.weight for r in alternatives])
    weights = np.r_[1 - doubt, doubt * weights / weights.sum()]
    solves = [
        solved(rough(replace(fitted, law=r.law, covariance_root=r.covariance_root)), question)
        for r in alternatives
    ]
    return [_mixed(fitted, every, weights) for every in zip(answers, *solves)]


def _differs(fitted: Fitted, alternative: Law, answers: Sequence[Answer], dear: bool) -> bool:
    """Whether a rough solve could tell the two apart, by their functions where the answers went.

    A model error covers what they differ by in training, so a `dear` solve is only spent on more than that.
    """

    def gap(name: str, at: np.ndarray) -> tuple[float, float]:
        chosen, other = (law.evaluate(name, list(at))[0] for law in (fitted.law, alternative))
        return rms(chosen - other), rms(chosen)

    covered = dear and any((fitted.verdict or Verdict()).model_error.values())
    with np.errstate(all="ignore"):
        gaps = [
            (*gap(name, at), 2 * gap(name, fitted.arguments[name])[0] if covered else 0.0)
            for answer in answers
            for name, at in answer.arguments.items()
        ]
    return not (gaps and all(apart <= max(ROUGH / 100 * size, usual) for apart, size, usual in gaps))


def _mixed(fitted: Fitted, answers: Sequence[Answer], weights: np.ndarray) -> Fields:
    """An alternative that is within its rough solve's error of the first answer counts as that answer."""
    chosen, variances = answers[0], {}
    for name, values in chosen.values.items():
        blur = [3 * each.error * rms(values) if each.converged else 0.0 for each in answers]
        shown = [each if rms(each.values[name] - values) > b else chosen for each, b in zip(answers, blur)]
        variances[name] = mixed_variance(
            np.array([each.values[name] for each in shown]),
            np.array([each.variance[name] for each in shown]),
            weights,
            _scale(fitted, name, values),
        )
    return variances


def _with_unseen(fitted: Fitted, question: Question, answers: Sequence[Answer]) -> list[Fields]:
    """Each answer's variance with the terms that training could not have shown, where they matter."""
    variances = [answer.variance for answer in answers]
    reached = [answer.arguments if answer.converged else {} for answer in answers]
    unseen = unseen_terms(
        fitted.law, fitted.covariance_root, fitted.arguments if fitted.refined else {}, reached
    )
    if not unseen.shares:
        return variances
    setup = rough(fitted)
    padded = np.pad(setup.directions, ((0, len(unseen.directions) - len(setup.directions)), (0, 0)))
    setup = replace(setup, law=unseen.law, directions=np.hstack([padded, unseen.directions]))
    for (i, share), wider in zip(unseen.shares.items(), solved(setup, question.part(list(unseen.shares)))):
        if wider.converged:
            variances[i] = {n: (1 - share) * v + share * wider.variance[n] for n, v in variances[i].items()}
    return variances


def _unsupported(fitted: Fitted, answer: Answer, series: Sequence[str]) -> float:
    """The share of the law that is an approximation outside its data. `series` names truncated series."""
    seen, asked = fitted.arguments, answer.arguments
    shares = [off_the_data(seen[name], asked[name]) for name in series if name in asked]
    if not fitted.refined:
        shares.append(fitted.discrepancy * magnification(fitted.law, fitted.covariance_root, asked, seen))
    return max([beyond_range(fitted.law, asked, seen), *shares])


def _band(
    fitted: Fitted, answer: Answer, mixed: Fields, unseen: Fields, beyond: float
) -> tuple[Fields, list[Width]]:
    """The deviations, and the widest measured field. The verdict has already spoken of the model error."""
    verdict, band, widths = fitted.verdict or Verdict(), {}, []
    for name, values in answer.values.items():
        scale = _scale(fitted, name, values)
        share = verdict.model_error.get(name, max(verdict.model_error.values(), default=0.0))
        error: float | np.ndarray = max(
            fitted.discrepancy * rms(values), share * max(scale, verdict.spread.get(name, 0.0))
        )
        if answer.scatter:
            error = answer.scatter[name] ** 0.5
        variance = np.nan_to_num(np.maximum(mixed[name], unseen[name]).clip(0), nan=1e200, posinf=1e200)
        band[name] = np.hypot(
            np.sqrt(variance),
            np.hypot(error, beyond * scale) if answer.converged else max(rms(values), scale),
        )
        # A doubt that is smaller than the disturbances' scatter hardly widens the band.
        telling = len(values) and variance.mean() >= np.mean(answer.scatter.get(name, 0.0))
        if name in fitted.problem.measured and answer.converged and not answer.remarks and telling:
            of_law, total = float(np.mean(np.fmin(answer.variance[name], 1e200))), float(variance.mean())
            alternatives = float(np.clip(np.mean(np.fmin(mixed[name], 1e200)), of_law, None))
            of_law, alternatives, missing = (
                np.diff(np.minimum([0, of_law, alternatives, total], total)) / scale**2
            )
            widths.append(Width(name, of_law, alternatives, missing, beyond**2))
    return band, sorted(widths, key=lambda width: width.total)[-1:]


def _against_given(fitted: Fitted, question: Question, prediction: Prediction) -> list[str]:
    """Solution values that came with the question are not used, but they may show that it is another one."""
    problem, pairs, verdict = fitted.problem, question.pairs, fitted.verdict or Verdict()
    names = [name for name in problem.measured if not is_placeholder(problem, name, pairs[0].fields[name])]
    names = [name for name in names if any(np.isfinite(pair.fields[name].values).any() for pair in pairs)]
    if not names:
        return []
    sizes = {name: _scale(fitted, name, prediction.values[0][name]) for name in names}
    noise = {name: verdict.noise.get(name, 0.0) * verdict.spread.get(name, 0.0) for name in names}
    found = contradictions(problem, fitted.law, pairs, question.domains, noise, sizes)
    advice = "The prediction keeps the condition. To start from the data, write '= data' in it and fit again."
    return [f"{each.sentence('given values', len(pairs))} {advice}" for each in found] or disagreements(
        problem, pairs, prediction, noise
    )
