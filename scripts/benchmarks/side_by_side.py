"""kpde beside a plain solver of the same problem, in one process on one core. Prints the seconds as JSON."""

import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import yaml
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from scipy.sparse.linalg import spsolve
from threadpoolctl import threadpool_limits

import kpde
from kpde.data_gen.operator_pairs import operator_grid
from kpde.data_gen.operators import darcy, navier_stokes
from kpde.data_gen.settings import read_settings
from kpde.runner.inputs import pairs_of, problem_of
from kpde.runner.settings import Settings, compose, settings_of
from scripts.benchmarks.simulator import simulator_seconds

SIZES = (85, 267)
"""Points on each axis of Darcy's grids. The second has ten times the cells."""


_SHORT_RUNS: dict[str, tuple[list[str], Callable, dict[str, float], list[float], list[float]]] = {
    "harvested growth": (
        ["u_t = a*u*(1 - u/b) - c*u/(1 + u)"],
        lambda t, u, a, b, c: a * u * (1 - u / b) - c * u / (1 + u),
        {"u": 0.5},
        [1.2, 5, 0.6],
        [1, 4, 0.5],
    ),
    "predator and prey": (
        ["u_t = a*u - b*u*v", "v_t = b*u*v - c*v"],
        lambda t, y, a, b, c: [y[0] * (a - b * y[1]), y[1] * (b * y[0] - c)],
        {"u": 2, "v": 0.5},
        [1.1, 0.8, 0.9],
        [1, 0.7, 1],
    ),
}
"""The equations, the same for SciPy, the start, the true constants, and the guesses."""


def flow_seconds() -> dict[str, float]:
    """Of the fit to one Navier–Stokes run, and of the reference solver for such a run."""
    settings = _settings("navier_stokes")
    problem = problem_of(settings)
    task = read_settings(list(problem.axes), settings["pde"]["benchmark"], settings["data"], seed=0)
    grid, parameters = operator_grid(problem, task.train), settings["pde"]["benchmark"]["parameters"]
    solve = partial(navier_stokes.solve, np.random.default_rng(0), grid, task.level, **parameters)
    train, _ = pairs_of(settings, problem)
    return {"reference": _seconds(solve, 3), "fit": _seconds(partial(kpde.fit, problem, train), 1)}


def darcy_seconds() -> dict[str, float]:
    """Of a solve with the law learned from one pair, and of `spsolve` on the assembled matrix."""
    settings = _settings("darcy_jumps")
    problem = problem_of(settings)
    model, seconds = kpde.fit(problem, pairs_of(settings, problem)[0]), dict[str, float]()
    for size in SIZES:
        line = np.linspace(0, 1, size)
        a = np.where(darcy.gaussian_field(np.random.default_rng(0), line, line) > 0, 12.0, 3.0)
        own = partial(model.solve, x=line, y=line, a=a)
        plain = partial(spsolve, darcy_matrix(a), np.ones((size - 2) ** 2))
        found, expected = own(), plain()
        miss = np.linalg.norm(found["u"][1:-1, 1:-1].ravel() - expected) / np.linalg.norm(expected)
        if not (found["converged"].all() and miss < 0.01):
            sys.exit(f"On {size} × {size} points the solve failed, or differs from SciPy's: by {miss:.1e}.")
        seconds |= {f"kpde {size}": _seconds(own, 5), f"spsolve {size}": _seconds(plain, 5)}
    return seconds


def constants_seconds() -> dict[str, float]:
    """Of a fit of three constants to 40 noisy readings from a good guess, by kpde and by a SciPy script."""
    seconds, t = dict[str, float](), np.linspace(0, 10, 40)
    for name, (equations, rates, start, truth, guess) in _SHORT_RUNS.items():

        def solution(constants: np.ndarray, rates: Callable = rates, start: dict = start) -> np.ndarray:
            first = list(start.values())
            return solve_ivp(
                rates, t[[0, -1]], first, t_eval=t, args=tuple(constants), rtol=1e-8, atol=1e-10
            ).y

        readings = solution(np.array(truth)) + np.random.default_rng(0).normal(0, 0.03, (len(start), len(t)))
        problem = kpde.parse_problem(
            yaml.safe_dump(
                {
                    "axes": {"t": "data"},
                    "solution": {field: ["t"] for field in start},
                    "constants": dict(zip("abc", guess)),
                    "equations": equations,
                    "conditions": [f"{field} = {value} at t = min" for field, value in start.items()],
                }
            )
        )
        own = partial(kpde.fit, problem, kpde.make_pairs(problem, t=t, **dict(zip(start, readings))))
        plain = partial(
            least_squares, lambda x, solve, y: (solve(x) - y).ravel(), guess, args=(solution, readings)
        )
        if not np.allclose(own().coefficients()["value"], plain().x, rtol=0.01):
            sys.exit(f"On {name}, kpde's constants differ from SciPy's.")
        seconds |= {f"kpde {name}": _seconds(own, 3), f"SciPy {name}": _seconds(plain, 3)}
    return seconds


def darcy_matrix(a: np.ndarray) -> sparse.csc_array:
    """-div(a grad u) at the inner nodes of the unit square, by five points with harmonic means."""
    down, right = 2 / (1 / a[1:] + 1 / a[:-1])[:, 1:-1], 2 / (1 / a[:, 1:] + 1 / a[:, :-1])[1:-1]
    centre = down[1:] + down[:-1] + right[:, 1:] + right[:, :-1]
    beside, below = np.pad(right[:, 1:-1], [(0, 0), (0, 1)]).ravel()[:-1], down[1:-1].ravel()
    size, row = centre.size, centre.shape[1]
    bands = [-below, -beside, centre.ravel(), -beside, -below]
    return sparse.csc_array(sparse.diags(bands, [-row, -1, 0, 1, row], (size, size))) * (len(a) - 1) ** 2


def _settings(pde: str) -> Settings:
    return settings_of(compose([f"pde={pde}", "data.n_train=1", "data.n_test=1"]))


def _seconds(work: Callable[[], object], repeats: int) -> float:
    """The least processor time."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


if __name__ == "__main__":
    if sys.platform == "linux":  # Or a fit would fork, and its workers' time and memory would go uncounted.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        cases = {"flow": flow_seconds, "darcy": darcy_seconds, "constants": constants_seconds}
        cases["simulator"] = simulator_seconds
        print(json.dumps(cases[sys.argv[1]]()))
