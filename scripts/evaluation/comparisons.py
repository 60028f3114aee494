"""Tables of methods against cases: the paper's four, the stress tables, the ablation and the headline."""

from collections.abc import Sequence

import numpy as np

from kpde.report.table import Bold, Sheet, scientific
from scripts.evaluation.protocol import (
    ARD,
    AUTO,
    FNO,
    LARGE,
    LINEAR,
    METHODS,
    NOISE,
    PAPER_EQUATIONS,
    SEEDS,
    Case,
    Method,
    jobs,
    printed,
)
from scripts.evaluation.results import Pooled, Results, TablePlan

_CLEAN = [Case(pde) for pde in PAPER_EQUATIONS]
_NOISY = [Case(pde, noise=NOISE) for pde in PAPER_EQUATIONS]
_ABLATION = (
    Method("learner=ard solver=gaussian", "ARD, Gaussian space (the paper's method)"),
    Method("learner=ard", "ARD, chosen space"),
    Method("learner=auto refine=false", "Chosen model, chosen space"),
    Method("learner=ard refine=true", "ARD, chosen space, refined"),
    Method("learner=auto solver=gaussian", "Chosen model, Gaussian space, refined"),
    Method("learner=auto", "Chosen model, chosen space, refined (auto)"),
)
_BEYOND = "† is not in the paper."
_ERRORS = "Mean relative L2 error ± its standard error over the test pairs, failed solves included."


def plans() -> dict[str, TablePlan]:
    shift = "Shifted: trained on 20 pairs, and tested on forcing of length 0.1 and three times the amplitude."
    noise = f"The training pairs have noise of {NOISE:.0%} of each field's RMS."
    better = "The paper prints only the better of ARD and polynomial, which stands here beside ARD."
    return {
        "headline": _headline(),
        **{pde: _comparison([Case(pde, 10), Case(pde, 20)]) for pde in PAPER_EQUATIONS},
        "noisy": _comparison(_NOISY, f"{noise} {better}"),
        "stress": _comparison(
            [
                *(Case(pde, 3) for pde in PAPER_EQUATIONS),
                *(Case(pde, shifted=True) for pde in PAPER_EQUATIONS),
                Case("elliptic"),
                Case("burgers"),
            ],
            shift,
        ),
        "ablation": _ablation(),
    }


def _comparison(cases: Sequence[Case], *notes: str) -> TablePlan:
    def build(results: Results) -> Sheet:
        cells = _cells(results, METHODS, cases)
        header, rows = ["Method"], [[method.label] for method in METHODS]
        for case in cases:
            one_equation = len({other.pde for other in cases}) == 1
            header += [case.setting if one_equation else str(case)] + ["Paper"] * bool(printed(case))
            for row, method, text in zip(rows, METHODS, _column(cells, METHODS, case)):
                row.append(text)
                if paper := printed(case):
                    row.append(" ± ".join(map(scientific, paper.get(method.name, ()))) or "–")
        for row, method in zip(rows, METHODS):
            row += _costs(results.pooled(jobs([method], cases)))
        protocol = (
            f"{_ERRORS} The best of our runs is bold. {len(SEEDS)} seeds of data. "
            f"Times are means for one job on one thread. {_BEYOND}"
        )
        footnotes = [protocol, *notes, _budget(results.pooled(jobs([LARGE], cases)))]
        return Sheet([*header, "Failed solves", "Fit (s)", "Predict (s)"], rows, _data(cells), footnotes)

    return TablePlan(jobs(METHODS, cases), build)


def _headline() -> TablePlan:
    methods, cases = (AUTO, ARD, LINEAR, LARGE, FNO), [*_CLEAN, *_NOISY]

    def build(results: Results) -> Sheet:
        cells = _cells(results, methods, cases)
        columns = [_column(cells, methods, case, spread=False) for case in cases]
        rows = [[method.label, *texts] for method, *texts in zip(methods, *columns)]
        rows.append(["The paper's best", *(scientific(min(printed(case).values())[0]) for case in cases)])
        header = [
            "Method",
            *(str(case).replace(" 20 noisy pairs", " noisy").removesuffix(", 20 pairs") for case in cases),
        ]
        note = f"Mean relative L2 error from 20 training pairs, clean and with {NOISE:.0%} noise. {_BEYOND}"
        return Sheet(header, rows, _data(cells), [note])

    return TablePlan(jobs(methods, cases), build)


def _ablation() -> TablePlan:
    cases, seeds = [*_CLEAN, *_NOISY], SEEDS[:1]

    def build(results: Results) -> Sheet:
        cells = _cells(results, _ABLATION, cases, seeds)
        columns = [_column(cells, _ABLATION, case) for case in cases]
        rows = [
            [
                method.label,
                method.overrides,
                *texts,
                *_costs(results.pooled(jobs([method], cases, seeds)))[:2],
            ]
            for method, *texts in zip(_ABLATION, *columns)
        ]
        header = ["Method", "Settings", *map(str, cases), "Failed solves", "Fit (s)"]
        return Sheet(header, rows, _data(cells), [f"{_ERRORS} One seed of data. The best is bold."])

    return TablePlan(jobs(_ABLATION, cases, seeds), build)


_Cells = dict[tuple[Method, Case], Pooled]


def _cells(
    results: Results, methods: Sequence[Method], cases: Sequence[Case], seeds: Sequence[int] = ()
) -> _Cells:
    return {
        (method, case): results.pooled(jobs([method], [case], seeds))
        for method in methods
        for case in cases
        if case.admits(method)
    }


def _column(cells: _Cells, methods: Sequence[Method], case: Case, spread: bool = True) -> list[str]:
    """A method with a failed job is never the best, since its mean lacks that seed."""
    pools = [cells.get((method, case)) for method in methods]
    best = min((pool.error[0] for pool in pools if pool and not pool.failed_jobs), default=np.nan)
    texts = []
    for pool in pools:
        text = pool.text(" ± ".join(map(scientific, pool.error[: 1 + spread]))) if pool else "no dictionary"
        texts.append(Bold(text) if pool and pool.error[0] == best else text)
    return texts


def _costs(pool: Pooled) -> list[str]:
    if not pool.metrics:
        return ["–"] * 3
    solves = f"{pool.total('failed_solves')} of {pool.total('n_test')}"
    return [solves, f"{pool.mean('fit_seconds'):.1f}", f"{pool.mean('predict_seconds'):.2f}"]


def _budget(large: Pooled) -> str:
    width, depth = (
        " or ".join(sorted({str(job["hyperparameters"][key]) for job in large.metrics})) or "unknown"
        for key in ("width", "depth")
    )
    return (
        "The networks have the default budget, sized for two cores, and not the paper's. "
        f"POD-DeepONet (L) has width {width} and depth {depth}; the paper's has width 8192."
    )


def _data(cells: _Cells) -> list[dict[str, object]]:
    return [
        {
            "method": method.overrides,
            "pde": case.pde,
            "pairs": case.pairs,
            "noise": case.noise,
            "shifted": case.shifted,
            **dict(zip(("rel_l2_mean", "rel_l2_sem"), pool.error)),
            **dict(zip(("paper_mean", "paper_bracket"), printed(case).get(method.name, (None, None)))),
            "worst_seed_mean": max(pool.each("rel_l2_mean"), default=None),
            "seeds": len(pool.metrics),
            "failed_jobs": pool.failed_jobs,
            "solves": pool.total("n_test"),
            "failed_solves": pool.total("failed_solves"),
            "fit_seconds": round(pool.mean("fit_seconds"), 3),
            "predict_seconds": round(pool.mean("predict_seconds"), 3),
        }
        for (method, case), pool in cells.items()
    ]
