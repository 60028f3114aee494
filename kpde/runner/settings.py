"""A job's settings: Hydra's config as plain data, checked, and without what the job will not use."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, cast

import hydra
from omegaconf import DictConfig, OmegaConf

from kpde.budget import BUDGETS
from kpde.errors import InputError, suggest
from kpde.settings import check_number
from kpde.solvers import Solver

Settings = dict[str, Any]

STEPS = ("smoother", "learner", "solver")
GROUPS = ("pde", "data", *STEPS, "baseline", "experiment")
_KEYS = (*GROUPS, "refine", "protocol", "budget", "model", "seed", "figures", "out", "store", "skip")


def compose(overrides: Sequence[str]) -> DictConfig:
    """The config that the command line makes of `overrides`."""
    with hydra.initialize_config_module("kpde.conf", version_base="1.3"):
        return hydra.compose("config", list(overrides))


def settings_of(config: DictConfig, overrides: Sequence[str] = ()) -> Settings:
    """Jobs with equal settings give equal results, wherever they are written.

    The `overrides` that made the config show which settings the user gave, even at their defaults.
    """
    given = cast(Settings, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    _check(given)
    if given["model"] is not None:
        used: tuple[str, ...] = ("model",)
    elif given.get("baseline"):
        used = ("pde", "baseline")
    else:
        used = ("pde", *STEPS, "refine", "protocol", *(["budget"] if given.get("budget") is not None else []))
    settings = {key: given[key] for key in (*used, "data", "seed", "figures")}
    if given["model"] is not None and (changes := _solver_changes(given["solver"], overrides)):
        settings["solver"] = changes
    return settings


def _solver_changes(given: Mapping[str, Any], overrides: Sequence[str]) -> Settings:
    """Those that were typed, or that are not the defaults. For the others, a saved model keeps its own."""
    defaults = asdict(Solver()) | {"_target_": "kpde.Solver"}
    typed = {text.partition("=")[0] for text in overrides}
    return {
        key: value
        for key, value in given.items()
        if f"solver.{key}" in typed or key not in defaults or value != defaults[key]
    }


def build(options: Mapping[str, Any]) -> Any:
    """The object that a config group describes."""
    return hydra.utils.instantiate(options, _convert_="all")


def _check(given: Settings) -> None:
    for key in given:
        if key not in _KEYS:
            raise InputError(f"There is no setting '{key}'. {suggest(key, _KEYS)}")
    if type(given["seed"]) is not int or not 0 <= given["seed"] < 2**32:
        raise InputError(f"seed={given['seed']} is not a whole number from 0 to {2**32 - 1}.")
    check_number("budget", given.get("budget"), *BUDGETS)
    if given["refine"] is not None and not isinstance(given["refine"], bool):
        raise InputError(f"refine={given['refine']} is neither true nor false.")
    if not isinstance(given["figures"], bool):
        raise InputError(f"figures={given['figures']} is neither true nor false.")
    for key in ("out", "store"):
        if given[key] in (None, ""):
            raise InputError(f"{key} is empty. Give a folder, as in {key}=outputs/mine.")
    from_files = given["data"]["kind"] == "file"
    if given["model"] is not None:
        if not from_files or given["data"]["test"] is None:
            raise InputError("A saved model predicts from a file. Add data=file data.test=FILE.")
        if given["data"]["train"] is not None or given.get("baseline") or given["refine"]:
            raise InputError("A saved model is not trained again. Leave out data.train, baseline and refine.")
    elif "auto" in given["pde"]:
        if not from_files or given["data"]["train"] is None:
            raise InputError("pde=auto infers the problem from a file. Add data=file data.train=FILE.")
        if given.get("baseline"):
            raise InputError("A baseline needs a problem. Give the problem.yaml of a run as pde.path.")
    elif "path" in given["pde"]:
        if given["pde"]["path"] is None:
            raise InputError("pde=file needs a problem file. Add pde.path=FILE.")
        if not from_files:
            raise InputError(
                "Only the built-in equations have generated data. Add data=file data.train=FILE."
            )
    for key in ("inputs", "fields", "axes") if from_files and "auto" not in given["pde"] else ():
        if given["data"][key] is not None:
            raise InputError(f"data.{key} goes with pde=auto. A problem declares these itself.")
    if given.get("baseline") and given["refine"]:
        raise InputError("A baseline has no equation to refine. Leave out refine=true.")
