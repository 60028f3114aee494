"""The figures in a run's folder."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kpde import Model
from kpde.pairs.data import Pairs, Prediction
from kpde.problem import Problem
from kpde.report.painter import Order, Painter


def draw_model(painter: Painter, folder: Path, model: Model) -> list[str]:
    """Order the figures of a fit. It returns a warning if what they show cannot be computed."""
    try:
        if model.comparison and model.verdict:
            shown = (folder / "fit.png", model.problem, model.comparison, model.verdict)
            painter.draw(Order("fit_figure", "draw_fit", shown))
        if curves := model.curves():
            painter.draw(Order("learned_figure", "draw_curves", (folder / "learned.png", curves)))
        if relevance := model.relevance():
            painter.draw(Order("learned_figure", "draw_relevance", (folder / "relevance.png", relevance)))
        if len(errors := model._errors_by_size()) > 1:
            sizes = (folder / "candidates.png", list(errors), list(errors.values()), model._size())
            painter.draw(Order("candidates_figure", "draw_candidates", sizes))
    except Exception as error:
        return [f"A figure could not be drawn ({type(error).__name__}: {error})."]
    return []


def draw_test(
    painter: Painter,
    folder: Path,
    problem: Problem,
    test: Pairs,
    prediction: Prediction,
    errors: Sequence[float] | None,
) -> None:
    """The measured fields come before the hidden ones, which fill any room that is left."""
    fields = {name: problem.fields[name] for name in (*problem.measured, *problem.hidden, *problem.forcing)}
    by_pair = None if errors is None else np.array(errors)
    shown = (folder / "prediction.png", fields, problem.time, test, prediction, by_pair)
    painter.draw(Order("prediction_figure", "draw_prediction", shown))
