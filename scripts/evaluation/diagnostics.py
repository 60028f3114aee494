"""Tables that look inside the fits: what was chosen, how the bands hold, and how much the seed matters."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from kpde.report.table import Sheet, scientific
from scripts.evaluation.protocol import AUTO, METHODS, NAMES, NOISE, PAPER_EQUATIONS, SEEDS, Case, jobs
from scripts.evaluation.results import Results, TablePlan

_NOISE_SEEDS = range(40)
_OTHER_SEEDS = range(300, 305)


def plans() -> dict[str, TablePlan]:
    return {"hyperparameters": _hyperparameters(), "coverage": _coverage(), "seeds": _seeds()}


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


def _coverage() -> TablePlan:
    cases = [Case(pde, noise=NOISE) for pde in PAPER_EQUATIONS]

    def build(results: Results) -> Sheet:
        rows = []
        data: list[Mapping[str, object]] = []
        for case in cases:
            pool = results.pooled(jobs([AUTO], [case], _NOISE_SEEDS))
            shares = pool.each("coverage_90") or [np.nan]
            errors = [scientific(pool.mean(key)) for key in ("rel_l2_mean", "held_out_error")]
            spread = f"{min(shares):.0%} to {max(shares):.0%}"
            rows.append([NAMES[case.pde], pool.text(f"{np.mean(shares):.1%}"), spread, *errors])
            keys = ("coverage_90", "rel_l2_mean", "held_out_error", "failed_solves")
            data += _by_seed(results, case, _NOISE_SEEDS, keys)
        note = (
            f"How often auto's 90% band holds the truth, from 20 pairs with {NOISE:.0%} noise, "
            f"over {len(_NOISE_SEEDS)} seeds of pairs and noise. Points that a condition fixes are left out. "
            "The held-out error is the fit's own estimate, made from the noisy training pairs."
        )
        header = ["Equation", "Coverage", "Range over seeds", "Test error", "Held-out error"]
        return Sheet(header, rows, data, [note])

    return TablePlan(jobs([AUTO], cases, _NOISE_SEEDS), build)


def _seeds() -> TablePlan:
    grid = [[Case(pde, 3), Case(pde, 10), Case(pde), Case(pde, noise=NOISE)] for pde in PAPER_EQUATIONS]

    def build(results: Results) -> Sheet:
        rows = []
        data: list[Mapping[str, object]] = []
        for cases in grid:
            rows.append([NAMES[cases[0].pde]])
            for case in cases:
                pool = results.pooled(jobs([AUTO], [case], _OTHER_SEEDS))
                rows[-1].append(pool.text(scientific(max(pool.each("rel_l2_mean"), default=np.nan))))
                data += _by_seed(results, case, _OTHER_SEEDS, ("rel_l2_mean", "failed_solves"))
        note = (
            f"The worst mean relative L2 error of learner=auto over seeds {_OTHER_SEEDS[0]} to "
            f"{_OTHER_SEEDS[-1]}, which no other table uses."
        )
        return Sheet(["Equation", *(case.setting for case in grid[0])], rows, data, [note])

    return TablePlan(jobs([AUTO], [case for cases in grid for case in cases], _OTHER_SEEDS), build)


def _by_seed(
    results: Results, case: Case, seeds: range, keys: tuple[str, ...]
) -> Iterator[dict[str, object]]:
    for job in jobs([AUTO], [case], seeds):
        record = results.records[job]
        place = {"pde": case.pde, "pairs": case.pairs, "noise": case.noise, "seed": job.seed}
        yield place | {"status": record["status"]} | {key: record.get("metrics", {}).get(key) for key in keys}
