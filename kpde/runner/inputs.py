"""The problem and the pairs that a job's settings name."""

from dataclasses import replace
from pathlib import Path

from kpde.pairs import load_configured
from kpde.pairs.data import Pairs
from kpde.problem import Problem, load_problem, parse_problem
from kpde.runner.settings import Settings


def problem_of(settings: Settings) -> Problem:
    pde = settings["pde"]
    return load_problem(str(pde["path"])) if "path" in pde else parse_problem(pde, source="the pde config")


def pairs_of(settings: Settings, problem: Problem) -> tuple[Pairs | None, Pairs | None]:
    """The training pairs and the test pairs."""
    options = settings["data"]
    if options["kind"] == "file":
        train = load_configured(options, "train", problem)
        unit = problem.time_unit or (train.time_unit if train else None)
        return train, load_configured(options, "test", replace(problem, time_unit=unit))
    from kpde.data_gen import generate

    return generate(problem, settings["pde"].get("benchmark"), options, settings["seed"])


def input_files(settings: Settings) -> dict[str, Path]:
    """The files that the job reads, by the key that names each."""
    paths = {
        "model": settings.get("model"),
        "pde.path": settings.get("pde", {}).get("path"),
        "data.train": settings["data"].get("train"),
        "data.test": settings["data"].get("test"),
    }
    return {key: Path(str(path)).expanduser() for key, path in paths.items() if path is not None}
