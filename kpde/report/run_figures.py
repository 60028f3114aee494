"""The figures in a run's folder."""

from pathlib import Path

from kpde import Model
from kpde.pairs.data import Pairs, Prediction
from kpde.problem import Problem
from kpde.report.fit_figure import draw_fit
from kpde.report.learned_figure import draw_curves, draw_relevance
from kpde.report.prediction_figure import draw_prediction


def draw_run(
    folder: Path, problem: Problem, model: Model | None, test: Pairs | None, prediction: Prediction | None
) -> list[str]:
    """Draw what there is to draw. A figure is not worth a fit, so a failure only gives a warning."""
    try:
        if model and model.comparison and model.verdict:
            draw_fit(folder / "fit.png", problem, model.comparison, model.verdict)
        if test and prediction:
            draw_prediction(folder / "prediction.png", problem.solution, test, prediction)
        if model and (curves := model.curves()):
            draw_curves(folder / "learned.png", curves)
        if model and (relevance := model.relevance()):
            draw_relevance(folder / "relevance.png", relevance)
    except Exception as error:
        return [f"A figure could not be drawn ({type(error).__name__}: {error})."]
    return []
