"""The methods that are compared, the cases that they meet, and what the paper printed for them."""

from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf

from kpde.runner.settings import Settings, compose, settings_of

SEEDS = (0, 1, 2, 3, 4)
DRAWS = SEEDS[:3]
"""The seeds of the recordings, whose many cases are slow."""
UNSEEN_SEEDS = range(7320, 7330)
"""They played no part in the design. Whoever changes the code because of one must choose ten others."""
DISTURBED_SEEDS = range(7330, 7340)
"""The same, for the disturbed systems."""
NOISE = 0.1
PAPER_EQUATIONS = ("pendulum", "diffusion", "darcy")
FIELDS = {"kdv": "KdV", "kuramoto": "Kuramoto–Sivashinsky", "reaction_diffusion": "Reaction–diffusion"}
CLASSIC = {
    "classic/oscillator": "Linear oscillator",
    "classic/van_der_pol": "Van der Pol",
    "classic/duffing": "Duffing",
    "classic/damped_pendulum": "Damped pendulum",
    "classic/lotka_volterra": "Lotka–Volterra",
    "classic/sir": "SIR epidemic",
    "classic/brusselator": "Brusselator",
    "classic/fitzhugh_nagumo": "FitzHugh–Nagumo",
    "classic/gompertz": "Gompertz",
    "classic/chemostat": "Chemostat",
    "classic/lorenz": "Lorenz",
    "classic/rossler": "Rössler",
}
DISTURBED = {
    "disturbed/decay": "Disturbed decay",
    "disturbed/double_well": "Disturbed double well",
    "disturbed/van_der_pol": "Disturbed Van der Pol",
}
OPERATORS = {
    "burgers_operator": "Burgers",
    "darcy_jumps": "Darcy with jumps",
    "navier_stokes": "Navier–Stokes",
}
NAMES = {pde: pde.capitalize() for pde in (*PAPER_EQUATIONS, "elliptic", "burgers")} | FIELDS | CLASSIC
NAMES |= OPERATORS | DISTURBED


@dataclass(frozen=True)
class Method:
    """A choice of learner or baseline, with its colour and marker in every figure.

    In `overrides`, {pde} stands for the case's equation. `in_paper` is its name in paper_values.yaml.
    """

    overrides: str
    label: str
    colour: str = "black"
    marker: str = "o"
    in_paper: str = ""

    @property
    def is_baseline(self) -> bool:
        return self.overrides.startswith("baseline=")


# Black, grey and Paul Tol's muted palette, which is safe for colour-blind readers. † goes beyond the paper.
AUTO = Method("learner=auto", "auto †", "#000000", "*")
ARD = Method("learner=ard", "Our ARD †", "#777777", "h")
KNOWN = Method("pde=known/{pde}", "True equation, constants fitted †")
PAPER_ARD = Method("learner=ard protocol=paper", "ARD", "#332288", "o", "ard")
POLY = Method("learner=poly protocol=paper", "Polynomial", "#117733", "s", "poly")
SINDY = Method("learner=sindy protocol=paper", "SINDy", "#CC6677", "D", "sindy")
LARGE = Method("baseline=pod_deeponet_large", "POD-DeepONet (L)", "#44AA99", ">", "pod_deeponet_large")
FNO = Method("baseline=fno", "FNO", "#999933", "^", "fno")
LINEAR = Method("baseline=linear", "Linear ridge †", "#AA4499", "P")
SMOOTHED = Method("baseline=smoothed_linear", "Smoothed ridge †", "#EE7733", "d")
PYSINDY = Method("baseline=pysindy", "PySINDy")
AS_WRITTEN = (
    Method("learner=ard protocol=as_written data.n_test=10", "ARD, as written", in_paper="ard"),
    Method("learner=sindy protocol=as_written data.n_test=10", "SINDy, as written", in_paper="sindy"),
)
"""Many of their solves fail, which is slow, so they get fewer test pairs."""
PAPER_LEARNERS = (PAPER_ARD, POLY, SINDY)
NETWORKS = (
    Method("baseline=deeponet", "DeepONet", "#DDCC77", "v", "deeponet"),
    Method("baseline=pod_deeponet", "POD-DeepONet", "#88CCEE", "<", "pod_deeponet"),
    LARGE,
    FNO,
)
KERNEL = Method("baseline=kernel", "Kernel ridge †", "#882255", "X")
BASELINES = (*NETWORKS, LINEAR, SMOOTHED, KERNEL)
METHODS = (AUTO, ARD, *PAPER_LEARNERS, *BASELINES)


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
        if self.family in ("fields", "classic"):
            return f"{self.noise:.0%} noise"
        return "shifted" if self.shifted else f"{self.pairs} {'noisy ' * bool(self.noise)}pairs"

    @property
    def family(self) -> str:
        """Forced pairs as in the paper, an operator task, or records of fields or of classic ODEs."""
        if self.pde in OPERATORS:
            return "operators"
        return "fields" if self.pde in FIELDS else "classic" if self.pde in CLASSIC | DISTURBED else "paper"

    def admits(self, method: Method) -> bool:
        """SINDy cannot run without a dictionary."""
        return (
            "learner=sindy" not in method.overrides or "dictionary" in _config(self.pde, AUTO.overrides).pde
        )


@dataclass(frozen=True)
class Job:
    overrides: str
    case: Case
    seed: int = 0

    def __str__(self) -> str:
        return f"{self.overrides.format(pde=self.case.pde)} on {self.case}, seed {self.seed}"

    def settings(self, quick: bool) -> Settings:
        """A `quick` job is small, and many of them are the same one. Its numbers mean nothing."""
        if quick:
            return self._operator_stand_in() if self.case.family == "operators" else self._stand_in()
        case = self.case
        data: dict[str, Any] = {"n_train": case.pairs, "noise": case.noise}
        if case.shifted:
            data |= {"test_length": 0.1, "test_amplitude": 3.0}
        changes: dict[str, Any] = {"data": data, "seed": self.seed}
        if case.pde == "darcy" and "protocol=paper" in self.overrides:  # As the paper solves it.
            changes["solver"] = {"method": "lbfgs"}
        if "protocol=as_written" in self.overrides:  # A solve that fails would take minutes on more points.
            changes["solver"] = {"points": list(_config(case.pde, self.overrides).pde.benchmark.grid)}
        return _settings(case.pde, self.overrides, changes)

    def _stand_in(self) -> Settings:
        pde, family = self.case.pde, self.case.family
        noisy = self.case.noise > 0 and self.overrides in (
            AUTO.overrides,
            LINEAR.overrides,
            SMOOTHED.overrides,
        )
        data: dict[str, Any] = {"n_train": 4, "n_test": 3, "noise": NOISE * noisy, "grid": 10}
        changes: dict[str, Any] = {"data": data}
        if family == "paper" and self.overrides not in (method.overrides for method in METHODS):
            pde = "pendulum"
        elif family != "paper":
            pde, grid = ("kuramoto", [96, 21]) if family == "fields" else ("classic/oscillator", 60)
            changes["pde"] = {"benchmark": {"duration": 5.0, "test_duration": 1.0}}
            data |= {"n_train": 1, "n_test": 1, "grid": grid, "noise": 0.0}
        if self.overrides == PYSINDY.overrides:
            changes["baseline"] = {"windows": 50, "threshold": 0.01}
        elif self.overrides in (method.overrides for method in NETWORKS):
            changes["baseline"] = {"epochs": 5}
        return _settings(pde, self.overrides, changes)

    def _operator_stand_in(self) -> Settings:
        """A small Darcy flow, or for either task in time a mild Burgers flow of three frames."""
        method = self.overrides.split()[0]
        changes: dict[str, Any] = {"data": {"n_train": 2, "n_test": 2, "grid": 17}}
        if method.startswith("baseline="):
            changes["baseline"] = {"budget": "operators", "epochs": 2, "width": 4}
        if self.case.pde == "darcy_jumps":
            return _settings(self.case.pde, method, changes | {"pde": {"benchmark": {"level": 1}}})
        changes["data"]["grid"] = [128, 3]
        return _settings("burgers_operator", method, changes | {"pde": {"benchmark": {"duration": 0.2}}})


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
    return compose([f"pde={pde}", *overrides.format(pde=pde).split(), "figures=false"])


def _settings(pde: str, overrides: str, changes: dict[str, Any]) -> Settings:
    config = deepcopy(_config(pde, overrides))
    OmegaConf.set_struct(config, False)
    config.merge_with(changes)
    return settings_of(config)
