"""A job's predictions for its test pairs, and their scores."""

import time
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from kpde.model.scoring import can_score, up_to_last_reading
from kpde.numerics.linalg import rms
from kpde.pairs.data import Pairs, Prediction
from kpde.problem import Problem
from kpde.report.records import Record
from kpde.report.scores import failures, score

_FREE_RUN = (
    "It goes on past its last reading, so the predictions set out from all of its readings. The test error "
    "and prediction.png are those of a free run from the first."
)


class Predictor(Protocol):
    """What a learner and a baseline both give."""

    @property
    def hyperparameters(self) -> Any: ...

    def predict(self, pairs: Pairs) -> Prediction: ...


class Tested(NamedTuple):
    """The `prediction` that was asked for, and what was `scored`: a prediction with the pairs it is for."""

    prediction: Prediction
    scored: tuple[Pairs, Prediction]
    metrics: Record
    warnings: list[str]
    notes: list[str]


def tested(predictor: Predictor, problem: Problem, test: Pairs) -> Tested:
    start, processor = time.perf_counter(), time.process_time()
    prediction = predictor.predict(test)
    metrics: Record = {
        "predict_seconds": time.perf_counter() - start,
        "predict_cpu_seconds": time.process_time() - processor,
    }
    if not can_score(problem, test):
        metrics["failed_solves"], remarks = failures(prediction.converged)
        return Tested(prediction, (test, prediction), metrics, [*prediction.warnings, *remarks], [])

    pairs = up_to_last_reading(problem, test)
    free_run = prediction if pairs is test else predictor.predict(pairs)
    measured = tuple({name: values[name] for name in problem.measured} for values in free_run.values)
    converged = tuple(map(all, zip(prediction.converged, free_run.converged)))
    scores, remarks = score(pairs, replace(free_run, values=measured, converged=converged))
    scores["rms_error"] = _rms_errors(problem, pairs, free_run)
    warnings = [*prediction.warnings, *free_run.warnings, *remarks]
    return Tested(
        prediction, (pairs, free_run), metrics | scores, warnings, [] if pairs is test else [_FREE_RUN]
    )


def _rms_errors(problem: Problem, pairs: Pairs, prediction: Prediction) -> dict[str, float]:
    """Of each field, over all of its readings. A relative error flatters a field that is far from zero."""
    errors = {}
    for name in problem.measured:
        readings = np.concatenate([pair.fields[name].values for pair in pairs])
        predicted = np.concatenate([values[name] for values in prediction.values])
        if (known := ~np.isnan(readings)).any():
            errors[name] = rms(predicted[known] - readings[known])
    return errors
