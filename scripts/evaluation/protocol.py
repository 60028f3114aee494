"""The methods that are compared, the cases that they meet, and what the paper printed for them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf

from kpde.runner.settings import Settings, compose, settings_of

SEEDS = (0, 1, 2, 3, 4)
NOISE = 0.1
NAMES = {
    "pendulum": "Pendulum",
    "diffusion": "Diffusion",
    "darcy": "Darcy",
    "elliptic": "Elliptic",
    "burgers": "Burgers",
}
PAPER_EQUATIONS = ("pendulum", "diffusion", "darcy")


@dataclass(frozen=True)
class Method:
    """A choice of learner or baseline, with its colour and marker in every figure."""

    overrides: str
    label: str
    colour: str = "black"
    marker: str = "o"

    @property
    def name(self) -> str:
        return self.overrides.partition("=")[2]

    @property
    def is_baseline(self) -> bool:
        return self.overrides.startswith("baseline=")


# Black, and Paul Tol's muted palette, which is safe for colour-blind readers. † goes beyond the paper.
AUTO = Method("learner=auto", "auto †", "#000000", "*")
ARD = Method("learner=ard", "ARD", "#332288", "o")
POLY = Method("learner=poly", "Polynomial", "#117733", "s")
SINDY = Method("learner=sindy", "SINDy", "#CC6677", "D")
LARGE = Method("baseline=pod_deeponet_large", "POD-DeepONet (L)", "#44AA99", ">")
FNO = Method("baseline=fno", "FNO", "#999933", "^")
LINEAR = Method("baseline=linear", "Linear ridge †", "#AA4499", "P")
PAPER_LEARNERS = (ARD, POLY, SINDY)
NETWORKS = (
    Method("baseline=deeponet", "DeepONet", "#DDCC77", "v"),
    Method("baseline=pod_deeponet", "POD-DeepONet", "#88CCEE", "<"),
    LARGE,
    FNO,
)
METHODS = (
    AUTO,
    *PAPER_LEARNERS,
    *NETWORKS,
    LINEAR,
    Method("baseline=kernel", "Kernel ridge †", "#882255", "X"),
)


@dataclass(frozen=True)
class Case:
    """An equation and its data. A `shifted` case is tested on rougher forcing, three times as large."""

    pde: str
    pairs: int = 20
    noise: float = 0.0
    shifted: bool = False

    def __str__(self) -> str:
        return f"{NAMES[self.pde]}, {self.setting}"

    @property
    def setting(self) -> str:
        return "shifted" if self.shifted else f"{self.pairs} {'noisy ' * bool(self.noise)}pairs"

    def admits(self, method: Method) -> bool:
        """SINDy cannot run without a dictionary."""
        return method != SINDY or "dictionary" in _config(self.pde, method.overrides).pde


@dataclass(frozen=True)
class Job:
    overrides: str
    case: Case
    seed: int = 0

    def __str__(self) -> str:
        return f"{self.overrides} on {self.case}, seed {self.seed}"

    def settings(self, quick: bool) -> Settings:
        """A `quick` job is small, and many of them are the same one. Its numbers mean nothing."""
        case = self.case
        data: dict[str, Any] = {"n_train": case.pairs, "noise": case.noise}
        if case.shifted:
            data |= {"test_length": 0.1, "test_amplitude": 3.0}
        is_variant = self.overrides not in (method.overrides for method in METHODS)
        config = _config("pendulum" if quick and is_variant else case.pde, self.overrides)
        changes: dict[str, Any] = {"data": data, "seed": self.seed}
        if quick:
            noisy = case.noise > 0 and self.overrides in (AUTO.overrides, LINEAR.overrides)
            changes = {"data": {"n_train": 4, "n_test": 3, "noise": NOISE * noisy, "grid": 10}}
            if "epochs" in (config.get("baseline") or ()):
                changes["baseline"] = {"epochs": 5}
        return settings_of(DictConfig(OmegaConf.merge(config, changes)))


def jobs(methods: Iterable[Method], cases: Iterable[Case], seeds: Iterable[int] | None = None) -> list[Job]:
    """Every method on every case that admits it, on the shared seeds unless others are given."""
    cases, seeds = list(cases), list(seeds or ())
    return [
        Job(method.overrides, case, seed)
        for method in methods
        for case in cases
        if case.admits(method)
        for seed in seeds or SEEDS
    ]


def printed(case: Case) -> dict[str, list[float]]:
    """The paper's mean and bracketed figure for each method that it ran on the case."""
    setting = "noisy" if replace(case, noise=0.0) == Case(case.pde) and case.noise == NOISE else case.pairs
    if case.shifted or (case.noise and setting != "noisy"):
        return {}
    return {name: row[setting] for name, row in _paper().get(case.pde, {}).items() if setting in row}


@cache
def _paper() -> dict[str, Any]:
    return yaml.safe_load(Path(__file__).with_name("paper_values.yaml").read_text(encoding="utf-8"))


@cache
def _config(pde: str, overrides: str) -> DictConfig:
    return compose([f"pde={pde}", *overrides.split(), "figures=false"])
