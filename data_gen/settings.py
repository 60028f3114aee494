"""A benchmark's description and the user's data options, checked and joined."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from os import PathLike
from typing import Any

from kpde.errors import InputError, suggest
from kpde.settings import check_number

MAX_PAIRS = 10_000
MAX_AXIS_POINTS = 4096
MAX_VALUES = 50_000_000
BATCH = 10
"""Pairs are solved in whole batches of this size, so that no pair depends on how many are asked for."""
OPERATORS = "operators/"
"""What the solver's name starts with in an operator-learning task."""

_BENCHMARK_KEYS = (
    "name",
    "solver",
    "parameters",
    "grid",
    "amplitude",
    "truth",
    "n_train",
    "n_test",
    "duration",
    "test_duration",
    "start",
    "process_noise",
)
_OPERATOR_KEYS = ("level", "test_start")
_DEFAULTS = {"kind": "generated", "n_train": 20, "n_test": 50, "noise": 0.0, "length": 0.2, "beta": 0.0}
_OPTIONS = (*_DEFAULTS, "grid", "amplitude", "test_amplitude", "test_length", "test_grid", "cache")


@dataclass(frozen=True)
class Split:
    """How to draw the training or the test pairs. `amplitude` is the forcing's standard deviation.

    Records from random starts have a `duration`, and forced pairs have none. An operator task's records
    lack the times before `start`.
    """

    count: int
    grid: tuple[int, ...]
    amplitude: float
    length: float
    beta: float = 0.0
    noise: float = 0.0
    duration: float | None = None
    start: float = 0.0


@dataclass(frozen=True)
class Settings:
    name: str
    solver: str
    parameters: dict[str, float | str]
    train: Split
    test: Split
    seed: int
    cache: str | None
    level: int = 1


def read_settings(axes: Sequence[str], benchmark: Mapping, options: Mapping, seed: int) -> Settings:
    """An option that is missing or None follows its default, the benchmark's value or the training value."""
    if not isinstance(benchmark, Mapping) or not {"name", "solver", "grid"} <= set(benchmark):
        raise InputError(
            "generated data needs a 'benchmark' with a name, a solver and a grid, as in conf/pde/darcy.yaml. "
            "For your own equation, give your own pairs: data=file data.train=... data.test=..."
        )
    operator = str(benchmark["solver"]).startswith(OPERATORS)
    _check_keys("benchmark", benchmark, (*_BENCHMARK_KEYS, *(_OPERATOR_KEYS if operator else ())))
    _check_keys("data", options, _OPTIONS)
    given: dict[str, Any] = _DEFAULTS | {key: value for key, value in options.items() if value is not None}
    if operator or "duration" in benchmark:
        _refuse_forcing(benchmark, given)
    duration, test_duration = _durations(benchmark)
    fewest = [3] * (len(axes) - 1) + [2 if operator and duration else 3]  # A first and a last profile.
    unit = _number("benchmark.amplitude", benchmark.get("amplitude", 1), 1e-12, 1e12)
    grid = _grid("benchmark.grid", benchmark["grid"], axes, fewest)
    train = Split(
        count=_number("data.n_train", given["n_train"], 1, MAX_PAIRS, whole=True),
        grid=_grid("data.grid", given.get("grid", grid), axes, fewest),
        amplitude=unit * _number("data.amplitude", given.setdefault("amplitude", 1), 1e-6, 1e3),
        length=_number("data.length", given["length"], 0.01, 100),
        beta=_number("data.beta", given["beta"], -1e3, 1e3),
        noise=_number("data.noise", given["noise"], 0, 10),
        duration=duration,
    )
    factor = given.get("test_amplitude", given["amplitude"])
    test = Split(
        count=_number("data.n_test", given["n_test"], 1, MAX_PAIRS, whole=True),
        grid=_grid("data.test_grid", given.get("test_grid", train.grid), axes, fewest),
        amplitude=unit * _number("data.test_amplitude", factor, 1e-6, 1e3),
        length=_number("data.test_length", given.get("test_length", train.length), 0.01, 100),
        duration=test_duration,
        start=_number("benchmark.test_start", benchmark.get("test_start", 0), 0, 1e4),
    )
    batch = 1 if duration or operator else BATCH
    values = sum((split.count + -split.count % batch) * prod(split.grid) for split in (train, test))
    if values > MAX_VALUES:
        raise InputError(
            f"the generated data would have {values:,} values for each field, and the limit is "
            f"{MAX_VALUES:,}. Lower data.grid, data.test_grid, data.n_train or data.n_test."
        )
    return Settings(
        name=str(benchmark["name"]),
        solver=str(benchmark["solver"]),
        parameters=_parameters(benchmark.get("parameters") or {}),
        train=train,
        test=test,
        seed=_number("seed", seed, 0, 2**32 - 1, whole=True),
        cache=_folder(given.get("cache")),
        level=_number("benchmark.level", benchmark.get("level", 1), 1, 32, whole=True),
    )


def _refuse_forcing(benchmark: Mapping, given: Mapping) -> None:
    for key in ("amplitude", "length", "beta", "test_amplitude", "test_length"):
        if given.get(key) != _DEFAULTS.get(key):
            raise InputError(
                f"data.{key} describes a forcing, and {benchmark['name']} has none. Leave it out."
            )


def _durations(benchmark: Mapping) -> tuple[float | None, float | None]:
    """Of the training and the test records, if the benchmark is of records from random starts."""
    if "duration" not in benchmark:
        return None, None
    duration = _number("benchmark.duration", benchmark["duration"], 1e-6, 1e4)
    return duration, _number("benchmark.test_duration", benchmark.get("test_duration", duration), 1e-6, 1e4)


def _check_keys(group: str, given: Mapping, known: Collection[str]) -> None:
    for key in given:
        if key not in known:
            raise InputError(f"{group}.{key} is not a setting. {suggest(str(key), known)}")


def _number(name: str, value: Any, low: float, high: float, whole: bool = False) -> Any:
    if value is None:
        raise InputError(f"{name} is null. Give it a value.")
    check_number(name, value, low, high, whole)
    return int(value) if whole else float(value)


def _grid(name: str, value: object, axes: Sequence[str], fewest: Sequence[int]) -> tuple[int, ...]:
    sizes = value if isinstance(value, Sequence) and not isinstance(value, str) else [value] * len(axes)
    if len(sizes) != len(axes):
        raise InputError(
            f"{name} is {value}. Give one size, or a list with one for each of: {', '.join(axes)}."
        )
    return tuple(_number(name, size, low, MAX_AXIS_POINTS, whole=True) for size, low in zip(sizes, fewest))


def _parameters(given: object) -> dict[str, float | str]:
    if not isinstance(given, Mapping):
        raise InputError(f"benchmark.parameters is {given!r}. Give names and values, as in {{k: 1}}.")
    return {
        str(key): value
        if isinstance(value, str)
        else _number(f"benchmark.parameters.{key}", value, -1e12, 1e12)
        for key, value in given.items()
    }


def _folder(value: object) -> str | None:
    if value is not None and not isinstance(value, str | PathLike):
        raise InputError(f"data.cache is {value!r}. Give the path of a folder, or null for the usual one.")
    return None if value is None else str(value)
