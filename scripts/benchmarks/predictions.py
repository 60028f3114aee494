"""The time of one prediction in a batch, for kpde and for the FNO, in one process on one core. Prints JSON.

A network's time does not depend on its training, which takes minutes. So it is timed after one epoch, and its
errors are read from the table of the operator tasks.
"""

import csv
import json
import sys
import time
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import kpde
from kpde.pairs.data import Pairs
from kpde.problem import Problem
from kpde.runner.inputs import pairs_of, problem_of
from kpde.runner.job import Predictor
from kpde.runner.settings import build, compose, settings_of

TABLE = Path("results/tables/operators.csv")
TASKS: dict[str, tuple[int, list[dict[str, Any]]]] = {
    "burgers_operator": (200, [{"tolerance": tolerance} for tolerance in (1e-2, 1e-3, 1e-4, 1e-6)]),
    "darcy_jumps": (50, [{"points": 22}, {"points": 29}, {"points": 43}, {}]),
    "navier_stokes": (5, [*({"tolerance": 1e-2, "points": n} for n in (16, 24)), {"tolerance": 1e-3}]),
}
"""For each, the size of a batch, and the solver's settings that are timed without a band."""


@dataclass(frozen=True)
class Timing:
    """Of one prediction. `error` is the batch's mean, failed solves included."""

    method: str
    setting: str
    seconds: float
    error: float
    failed_solves: int = 0


def timings(pde: str) -> list[Timing]:
    count, ladder = TASKS[pde]
    with TABLE.open() as stream:
        networks = [row for row in csv.DictReader(stream) if (row["pde"], row["method"]) == (pde, "FNO")]
    sizes = [f"pde={pde}", "data.n_train=1", f"data.n_test={count}"]
    settings = settings_of(compose([*sizes, *networks[-1]["overrides"].split(), "baseline.epochs=1"]))
    problem = problem_of(settings)
    train, test = pairs_of(settings, problem)
    assert train and test

    model, found = kpde.fit(problem, train), []
    for options in ladder:
        text = ", ".join(f"{name}={value:g}" for name, value in options.items()) or "default"
        found.append(_timed("kpde", text, model.with_solver(band=False, **options), problem, test))
    found.append(_timed("kpde with its band", "default", model, problem, test))
    network = build(settings["baseline"]).fit(problem, train, settings["seed"])
    seconds = _timed("FNO", "", network, problem, test).seconds
    for row in networks:
        pairs = "1 pair" if row["pairs"] == "1" else f"{int(row['pairs']):,} pairs"
        found.append(Timing("FNO", pairs, seconds, float(row["error"])))
    return found


def _timed(method: str, setting: str, predictor: Predictor, problem: Problem, test: Pairs) -> Timing:
    """The least of up to seven times. A first frame that was given is no part of the error."""
    seconds, (name,) = list[float](), problem.measured
    while len(seconds) < 7 and sum(seconds) < 5:
        start = time.process_time()
        prediction = predictor.predict(test)
        seconds.append(time.process_time() - start)
    given, errors = 0 if problem.start_axis is None else 1, []
    for pair, values in zip(test, prediction.values):
        samples = pair.fields[name]
        true, found = (v.reshape(samples.points.shape)[..., given:] for v in (samples.values, values[name]))
        errors.append(np.linalg.norm(found - true) / np.linalg.norm(true))
    failed = prediction.converged.count(False)
    return Timing(method, setting, min(seconds) / len(test), float(np.mean(errors)), failed)


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        print(json.dumps([asdict(timing) for timing in timings(sys.argv[1])]))
