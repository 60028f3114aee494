"""Tables that look inside the fits: what was chosen, and how much the seed matters."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from kpde.report.table import Sheet, scientific
from scripts.evaluation.protocol import (
    AUTO,
    METHODS,
    NAMES,
    NOISE,
    PAPER_EQUATIONS,
    SEEDS,
    UNSEEN_SEEDS,
    Case,
    jobs,
)
from scripts.evaluation.results import Results, TablePlan


def plans() -> dict[str, TablePlan]:
    return {"hyperparameters": _hyperparameters(), "seeds": _seeds()}


def _hyperparameters() -> TablePlan:
    cases = [case for pde in PAPER_EQUATIONS for case in (Case(pde, 10), Case(pde), Case(pde, noise=NOISE))]

    def build(results: Results) -> Sheet:
        rows = []
        data: list[Mapping[str, object]] = []
        for case in cases:
            for method in filter(case.admits, METHODS):
                done = results.pooled(jobs([method], [case], SEEDS[:1])).metrics
                chosen = dict(_flat(done[0]["hyperparameters"])) if done else {"job": "failed"}
                text = "; ".join(f"{name} = {value}" for name, value in chosen.items())
                rows.append([str(case), method.label, text])
                place = {
                    "pde": case.pde,
                    "pairs": case.pairs,
                    "noise": case.noise,
                    "method": method.overrides,
                }
                data += [place | {"name": name, "value": value} for name, value in chosen.items()]
        note = "For the first seed. Nothing is chosen on test pairs. † is not in the paper."
        return Sheet(["Case", "Method", "Hyperparameters"], rows, data, [note])

    return TablePlan(jobs(METHODS, cases, SEEDS[:1]), build)


def _flat(value: Any, name: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _flat(item, f"{name}.{key}" if name else key)
    else:
        yield name, _short(value)


def _short(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_short, value))}]"
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _seeds() -> TablePlan:
    grid = [[Case(pde, 3), Case(pde), Case(pde, noise=NOISE)] for pde in PAPER_EQUATIONS]

    def build(results: Results) -> Sheet:
        rows = []
        data: list[Mapping[str, object]] = []
        for cases in grid:
            rows.append([NAMES[cases[0].pde]])
            for case in cases:
                pool = results.pooled(jobs([AUTO], [case], UNSEEN_SEEDS))
                rows[-1].append(pool.text(scientific(max(pool.each("rel_l2_mean"), default=np.nan))))
                data += _by_seed(results, case, UNSEEN_SEEDS, ("rel_l2_mean", "failed_solves"))
        note = (
            f"The worst mean relative L2 error of learner=auto over seeds {UNSEEN_SEEDS[0]} to "
            f"{UNSEEN_SEEDS[-1]}, which played no part in the design."
        )
        return Sheet(["Equation", *(case.setting for case in grid[0])], rows, data, [note])

    return TablePlan(jobs([AUTO], [case for cases in grid for case in cases], UNSEEN_SEEDS), build)


def _by_seed(
    results: Results, case: Case, seeds: range, keys: tuple[str, ...]
) -> Iterator[dict[str, object]]:
    for job in jobs([AUTO], [case], seeds):
        record = results.records[job]
        place = {"pde": case.pde, "pairs": case.pairs, "noise": case.noise, "seed": job.seed}
        yield place | {"status": record["status"]} | {key: record.get("metrics", {}).get(key) for key in keys}
