"""One job: fit or load, predict, score, and fill the run's folder."""

import filecmp
import platform
import sys
import time
from pathlib import Path
from typing import Any

import kpde
from kpde.api import Steps
from kpde.errors import InputError
from kpde.files import write_text
from kpde.pairs import load_configured, write_predictions
from kpde.pairs.data import Pairs
from kpde.pairs.hidden import with_hidden
from kpde.pairs.options import configured_options
from kpde.problem import Problem
from kpde.progress import announce_assumptions
from kpde.report.ownership import digests, own_record, run_files
from kpde.report.page import PAGE, write_page
from kpde.report.painter import Painter, painting
from kpde.report.records import METRICS, Record, write_record
from kpde.report.run_figures import draw_model, draw_test
from kpde.report.summary import NO_EQUATION
from kpde.runner.folder import clear_dead_stages, staged
from kpde.runner.inputs import input_files, pairs_of, problem_of
from kpde.runner.refit import PROBLEM, with_command
from kpde.runner.scoring import Predictor, tested
from kpde.runner.settings import STEPS, Settings, build

_MODEL = "model.npz"
_PREDICTIONS = {"predictions.npz", "predictions.csv", "prediction.png"}


def run_job(settings: Settings, out: Path, alone: bool = False, command: str = "") -> Record:
    """Run a job and return its metrics. `out` changes only if the job succeeds.

    A job that runs `alone`, and not in a sweep, may use a second core. The report shows its `command`.
    """
    inputs = input_files(settings)
    saved = inputs.pop("model", None)
    fit = _fit_in(out, saved) if saved else None
    kept = {name for name in fit["files"] if (out / name).is_file()} - {METRICS, PAGE} if fit else set()
    certain = {METRICS, PAGE, "equation.txt", *[PROBLEM] * ("auto" in settings.get("pde", ()))}
    certain.update([_MODEL, "equation.tex", "coefficients.csv", "candidates.csv"] * ("learner" in settings))
    stage = staged(out, inputs.values(), sorted(certain - kept), kept)
    with stage as folder, painting(alone and settings["figures"]) as painter:
        metrics, model = _run(settings, folder, out, painter, alone)
        for name in kept - _PREDICTIONS:
            (folder / name).unlink(missing_ok=True)
        if saved and saved.resolve() == (out / _MODEL).resolve() and _MODEL not in run_files(out):
            (folder / _MODEL).unlink(missing_ok=True)  # The user's own copy is in its place already.
        if fit:
            metrics["fit"] = fit.get("fit", fit)
        metrics |= {
            "seed": settings["seed"],
            "versions": _versions(),
            "settings": settings,
            "command": command,
        }
        files = {name: out / name for name in kept - _PREDICTIONS} | {f.name: f for f in folder.iterdir()}
        try:
            write_page(folder / PAGE, metrics, model._fitted if model else None, files)
        except Exception as error:  # A page is not worth a fit.
            metrics["warnings"].append(f"{PAGE} could not be written ({type(error).__name__}: {error}).")
        metrics["digests"] = digests(folder.iterdir())
        if fit:
            then = fit.get("digests") or digests(out / name for name in kept)
            metrics["digests"] = {name: then[name] for name in kept & then.keys()} | metrics["digests"]
        metrics["files"] = sorted({METRICS, *kept, *(file.name for file in folder.iterdir())})
        write_record(folder / METRICS, metrics)
    return metrics


def _fit_in(out: Path, saved: Path) -> Record | None:
    """The record of the fit in `out`, if there is one. Only its own model may add predictions to it."""
    clear_dead_stages(out)
    metrics = own_record(out / METRICS)
    if not metrics or "model" in metrics.get("fit", metrics)["settings"] or _MODEL not in run_files(out):
        return None
    if saved.is_file() and not filecmp.cmp(saved, out / _MODEL, shallow=False):
        raise InputError(f"{out} holds another fit than {saved}, which would be lost. Give another out.")
    return metrics


def _run(
    settings: Settings, folder: Path, out: Path, painter: Painter, alone: bool
) -> tuple[Record, kpde.Model | None]:
    saved = kpde.load_model(str(settings["model"])) if "model" in settings else None
    train: Pairs | None
    fitted: Predictor
    if "auto" in settings.get("pde", ()):
        start, processor = time.perf_counter(), time.process_time()
        fitted, train, test = _discover(settings, folder, out, alone)
        problem = fitted.problem
    else:
        problem = saved.problem if saved else problem_of(settings)
        train, test = pairs_of(settings, problem)
        if alone and train:
            announce_assumptions(train.source, [*train.notes, *train.doubts])
        start, processor = time.perf_counter(), time.process_time()
        fitted = saved or _fit(settings, problem, train, test)
    metrics: Record = {
        "n_train": len(train or ()),
        "n_test": len(test or ()),
        "failed_solves": 0,
        "fit_seconds": 0.0 if saved else time.perf_counter() - start,
        "fit_cpu_seconds": 0.0 if saved else time.process_time() - processor,
        "predict_seconds": 0.0,
        "predict_cpu_seconds": 0.0,
        "hyperparameters": fitted.hyperparameters,
        "held_out_error": fitted.hyperparameters.get("held_out_error"),
        "warnings": [],
        "units": {
            name: unit for pairs in (test, train) if pairs for name, unit in pairs[0].legend.units.items()
        },
    }
    model = fitted if isinstance(fitted, kpde.Model) else None
    if model:
        model.save(folder / _MODEL)
        write_text(folder / "equation.tex", f"\\[\n{model.latex()}\n\\]\n")
        write_text(folder / "coefficients.csv", model._coefficients_csv())
        write_text(folder / "candidates.csv", model._candidates_csv())
        if model.problem.constants:
            write_text(folder / "constants.tex", f"\\[\n{model.latex(symbols=True)}\n\\]\n")
        if by_run := model._runs_csv():
            write_text(folder / "constants_by_run.csv", by_run)
        metrics |= {"statistics": model.statistics()} if model.statistics() else {}
        metrics |= {"equation": str(model), "held_out_error": model.held_out_error}
        metrics |= {"verdict": model.verdict and model.verdict.as_dict(), "notes": list(model.notes)}
        metrics["warnings"] += model.warnings
        metrics["warnings"] += draw_model(painter, folder, model) if settings["figures"] else []
    elif equation := getattr(fitted, "equation", None):
        metrics["equation"] = equation
    write_text(folder / "equation.txt", metrics.get("equation", NO_EQUATION) + "\n")

    if test:
        outcome = tested(saved.with_solver(**settings.get("solver", {})) if saved else fitted, problem, test)
        if settings["figures"]:
            draw_test(painter, folder, problem, *outcome.scored, outcome.metrics.get("rel_l2"))
        metrics |= outcome.metrics
        notes = [note for note in test.notes if note not in metrics.get("notes", ())]
        metrics["test_notes"] = [*notes, *outcome.notes]
        metrics["warnings"] = list(dict.fromkeys([*metrics["warnings"], *outcome.warnings]))
        metrics["warnings"] += [f"{test.source}: {doubt}" for doubt in test.doubts]
        write_predictions(folder, test, outcome.prediction, problem)

    metrics["warnings"] += painter.finish()
    return metrics, model


def _discover(
    settings: Settings, folder: Path, out: Path, alone: bool
) -> tuple[kpde.Model, Pairs, Pairs | None]:
    """The model of an inferred problem, which is written to the folder, and the training and test pairs."""
    from kpde.discovery.search import explore, wishes_in

    data = settings["data"]
    options = configured_options(data, "train")
    assert options is not None
    test = None

    def read_test(problem: Problem, reading: Settings) -> None:  # A flaw in it should not cost a fit.
        nonlocal test
        test = load_configured(data | reading, "test", problem)

    found = explore(
        str(data["train"]),
        wishes_in(data),
        options,
        Steps.of(**_steps(settings)),
        read_test,
        settings.get("budget"),
        alone,
    )
    write_text(folder / PROBLEM, with_command(found.text, out, data | found.settings))
    return found.model, found.pairs, test and with_hidden(found.model.problem, test)


def _fit(settings: Settings, problem: Problem, train: Pairs | None, test: Pairs | None) -> Predictor:
    if "baseline" in settings:
        if not train or not test:
            raise InputError("A baseline saves no model, so it needs both data.train and data.test.")
        return build(settings["baseline"]).fit(problem, train, settings["seed"])
    if problem.holes and not train:
        raise InputError(f"{', '.join(problem.holes)} must be learned from pairs. Add data.train=FILE.")
    if not problem.holes and not test:
        raise InputError(
            "The problem has nothing to learn. Add data.test=FILE with the forcing to solve for."
        )
    return kpde.fit(problem, train, budget=settings.get("budget"), **_steps(settings))


def _steps(settings: Settings) -> dict[str, Any]:
    built = {step: build(settings[step]) for step in STEPS}
    return built | {"refine": settings["refine"], "protocol": settings["protocol"]}


def _versions() -> dict[str, str]:
    used = (name for name in ("kpde", "numpy", "scipy", "jax", "pysindy", "torch") if name in sys.modules)
    return {"python": platform.python_version()} | {name: str(sys.modules[name].__version__) for name in used}
