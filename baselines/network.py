"""A neural baseline: search a budget's recipes on held-out training pairs, then train the best on all."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib import import_module
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np

from kpde.baselines.layout import Layout, Operator, read_layout
from kpde.baselines.recipe import CHECKS, Recipe, every_recipe, one_at_a_time, recipes
from kpde.baselines.rollout import Rollout, evolves, read_steps
from kpde.baselines.search import row_weights
from kpde.baselines.smoothing import MAX_POINTS, can_smooth, smoothed
from kpde.errors import InputError
from kpde.pairs.data import Pairs
from kpde.problem import Problem
from kpde.settings import check_choice, check_given, check_number

if TYPE_CHECKING:
    from kpde.baselines.training import Trained

Trainer = Callable[[Recipe, np.ndarray, np.ndarray], "Trained"]
Rows = tuple[np.ndarray, np.ndarray]
"""Inputs and outputs."""

NOISY = 0.02
"""Pairs are noisy if smoothing moves their inputs or outputs by this share of their norm."""

ARCHITECTURES = {"deeponet": "DeepONet", "pod_deeponet": "PODDeepONet", "fno": "FNO"}
"""The class in each of these modules."""


@dataclass(frozen=True)
class Network:
    """`budgets[budget]` gives each setting that is None here, as one value or a list to search.

    Each candidate trains for `search_share` of its epochs, without the share `held_out` of the pairs.
    If the pairs are noisy, the budget's `noisy` settings, if it has any, take the place of its others, and
    the search takes one setting at a time.
    """

    architecture: str
    budgets: Mapping[str, Mapping[str, Any]]
    budget: str = "default"
    width: int | Sequence[int] | None = None
    depth: int | Sequence[int] | None = None
    activation: str | Sequence[str] | None = None
    learning_rate: float | Sequence[float] | None = None
    weight_decay: float | Sequence[float] | None = None
    scale: float | Sequence[float] | None = None
    epochs: int | Sequence[int] | None = None
    batch_size: int | Sequence[int] | None = None
    modes: int | Sequence[int] | None = None
    search_share: float | None = None
    held_out: float = 0.2
    device: str = "auto"
    threads: int = 1
    rank: int | Sequence[int] | None = None
    centre: bool | Sequence[bool] | None = None
    smooth: bool | Sequence[bool] | None = None

    def fit(self, problem: Problem, pairs: Pairs, seed: int) -> Operator | Rollout:
        self._check()
        if not pairs or not evolves(problem):
            return self._fit(problem, pairs, seed, np.arange(len(pairs)))
        steps = read_steps(problem, pairs)
        counts = [record.fields[problem.measured[0]].points.shape[-1] - 1 for record in pairs]
        records = np.repeat(np.arange(len(pairs)), counts)
        # The steps of one record resemble each other, so whole records are held out where there are several.
        groups = records if len(pairs) > 1 else np.arange(len(records))
        return Rollout(steps, self._fit(steps.problem, steps.pairs(pairs), seed, groups))

    def _fit(self, problem: Problem, pairs: Pairs, seed: int, groups: np.ndarray) -> Operator:
        """`groups` numbers the pairs from zero, and those of one number are held out together."""
        overridden = [name for name in (*CHECKS, "search_share") if getattr(self, name) is not None]
        layout, count = read_layout(problem, pairs), int(groups.max(initial=0)) + 1
        held_out = min(ceil(round(self.held_out * count, 9)), count - 1)
        measured = layout.inputs(pairs), layout.outputs(pairs)

        @cache
        def rows(smooth: bool) -> Rows:
            if smooth and not can_smooth(layout):
                raise InputError(
                    f"baseline.smooth takes up to {MAX_POINTS:,} points along each axis. Give false."
                )
            return smoothed(layout, *measured) if smooth else measured

        settings = dict(self.budgets[self.budget])
        for_noise = settings.pop("noisy", {})
        noisy = bool(for_noise) and can_smooth(layout) and _differ(measured, rows(True))
        settings |= (for_noise if noisy else {}) | {name: getattr(self, name) for name in overridden}
        options, share = recipes(settings), settings.get("search_share") or 1
        train = self._trainer(layout, seed)

        best, errors = options[0], {}
        if held_out:
            places = np.argsort(np.random.default_rng(seed).permutation(count))[groups]
            held, kept = np.split(np.argsort(places, kind="stable"), [np.sum(places < held_out)])
            score = partial(_held_out_error, train, rows, held, kept, share)
            errors = (one_at_a_time if noisy else every_recipe)(options, score)
            best = min(errors, key=errors.__getitem__)

        trained = train(best, *rows(best.smooth))
        if not np.isfinite(trained(measured[0])).all():
            raise InputError("the network's training diverged. Lower baseline.learning_rate.")
        chosen = {
            "budget": self.budget,
            "noisy": noisy,
            "overridden": overridden,
            **{name: getattr(best, name) for name in CHECKS if name in settings},
            "parameters": trained.size,
            "candidates": len(errors) or len(options),
            "held_out_pairs": held_out,
            "held_out_error": errors[best] if np.isfinite(errors.get(best, np.inf)) else None,
            "device": trained.device.type,
        }
        return Operator(layout, trained, chosen)

    def _check(self) -> None:
        check_choice("baseline.architecture", self.architecture, ARCHITECTURES)
        check_choice("baseline.budget", self.budget, list(self.budgets))
        check_choice("baseline.device", self.device, ("auto", "cpu", "cuda"))
        check_given("baseline", held_out=self.held_out, threads=self.threads)
        check_number("baseline.search_share", self.search_share, 1e-3, 1)
        check_number("baseline.held_out", self.held_out, 0, 0.9)
        check_number("baseline.threads", self.threads, 1, 1024, whole=True)

    def _trainer(self, layout: Layout, seed: int) -> Trainer:
        """The training loop for this architecture. Nothing imports torch before this."""
        try:
            import_module("torch")
        except ImportError:
            raise InputError("the neural baselines need torch. Run 'pip install torch'.") from None
        from kpde.baselines.training import find_device, train

        build = getattr(
            import_module(f"kpde.baselines.{self.architecture}"), ARCHITECTURES[self.architecture]
        )
        return partial(train, build, layout, seed=seed, device=find_device(self.device), threads=self.threads)


def _differ(measured: Rows, smooth: Rows) -> bool:
    return any(np.linalg.norm(a - b) > NOISY * np.linalg.norm(a) for a, b in zip(measured, smooth))


def _held_out_error(
    train: Trainer,
    rows: Callable[[bool], Rows],
    held: np.ndarray,
    kept: np.ndarray,
    share: float,
    recipe: Recipe,
) -> float:
    """The mean relative error on the `held` rows, after the `share` of its epochs on the `kept` ones.

    It is against the outputs as measured, so smoothing away part of the signal counts as an error.
    """
    (inputs, outputs), targets = rows(recipe.smooth), rows(False)[1][held]
    trained = train(replace(recipe, epochs=ceil(share * recipe.epochs)), inputs[kept], outputs[kept])
    error = np.mean(np.linalg.norm(trained(inputs[held]) - targets, axis=1) * row_weights(targets))
    return float(error) if np.isfinite(error) else np.inf
