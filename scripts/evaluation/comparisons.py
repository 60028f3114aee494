"""Tables of methods against cases: the paper's four, the stress tables, the ablation and the headline."""

from collections import Counter
from collections.abc import Sequence

from kpde.report.records import Record
from kpde.report.table import Bold, Sheet, scientific
from scripts.evaluation.protocol import (
    ARD,
    AS_WRITTEN,
    AUTO,
    FNO,
    KERNEL,
    KNOWN,
    LARGE,
    LINEAR,
    METHODS,
    NAMES,
    NOISE,
    PAPER_ARD,
    PAPER_EQUATIONS,
    SEEDS,
    SINDY,
    SMOOTHED,
    Case,
    Method,
    jobs,
    printed,
)
from scripts.evaluation.results import Pooled, Results, TablePlan

_CLEAN = [Case(pde) for pde in PAPER_EQUATIONS]
_NOISY = [Case(pde, noise=NOISE) for pde in PAPER_EQUATIONS]
_ABLATION = (
    Method(ARD.overrides, "Our ARD"),
    Method("learner=ard refine=true", "Our ARD, refined"),
    Method("learner=auto refine=false", "Chosen terms"),
    Method("learner=auto learner.flux=false", "Chosen terms without the divergence form, refined"),
    Method(AUTO.overrides, "Chosen terms, refined (auto)"),
)
_BEYOND = "† is not in the paper."
_BOLD = "Bold leads every other method by more than the standard error of the difference."
_TIMES = (
    "Times are medians on one thread: the processor's for the fit, and the clock's for all test pairs, while "
    "other jobs run."
)
_ERRORS = (
    f"Mean relative L2 error, failed solves included, ± its standard error between {len(SEEDS)} seeds that "
    f"all methods share. {_BOLD}"
)


def plans() -> dict[str, TablePlan]:
    shift = "Shifted: trained on 20 pairs, and tested on forcing of length 0.1 and three times the amplitude."
    noise = (
        f"The training pairs have noise of {NOISE:.0%} of each field's RMS. The paper prints only the "
        "better of ARD and polynomial, which stands here beside ARD. The true equation is a yardstick, and "
        "no competitor."
    )
    harder = [
        *(Case(pde, 3) for pde in PAPER_EQUATIONS),
        *(Case(pde, shifted=True) for pde in PAPER_EQUATIONS),
        Case("elliptic"),
        Case("burgers"),
    ]
    return {
        "headline": _headline(),
        **{
            pde: _comparison(METHODS, [Case(pde, 10), Case(pde, 20)], first=pde == PAPER_EQUATIONS[0])
            for pde in PAPER_EQUATIONS
        },
        "noisy": _comparison((KNOWN, *METHODS), _NOISY, noise),
        "as_written": _as_written(),
        "stress": _comparison((AUTO, ARD, LARGE, FNO, LINEAR, KERNEL), harder, shift),
        "ablation": _ablation(),
    }


def _comparison(
    methods: Sequence[Method], cases: Sequence[Case], *notes: str, first: bool = False
) -> TablePlan:
    """Only the `first` of these tables says how to read them all."""

    def build(results: Results) -> Sheet:
        cells = _cells(results, methods, cases)
        header, rows = ["Method"], [[method.label] for method in methods]
        for case in cases:
            one_equation = len({other.pde for other in cases}) == 1
            header += [case.setting if one_equation else str(case)] + ["Paper"] * bool(printed(case))
            for row, method, text in zip(rows, methods, _column(cells, methods, case)):
                row.append(text)
                if paper := printed(case):
                    row.append(" ± ".join(map(scientific, paper.get(method.in_paper, ()))) or "–")
        for row, method in zip(rows, methods):
            row += _costs(results.pooled(jobs([method], cases)))
        footnotes = [*notes, *_linear_limits(cells, cases)]
        if first:
            budget = _budget(results.pooled(jobs([LARGE], cases)))
            footnotes = [f"{_ERRORS} {_TIMES} {_BEYOND}", *footnotes, budget]
        if KNOWN in methods:
            ratios = (cells[AUTO, case].error[0] / cells[KNOWN, case].error[0] for case in cases)
            listed = ", ".join(f"{ratio:.2f}" for ratio in ratios)
            footnotes.append(f"The error of auto over that of the true equation, case by case: {listed}.")
            terms = (cell for case in cases for cell in (_terms_found(results, case), "–"))
            rows.insert(methods.index(AUTO) + 1, ["Terms that auto found", *terms, *"–––"])
        return Sheet([*header, "Failed solves", "Fit (s)", "Predict (s)"], rows, _data(cells), footnotes)

    return TablePlan(jobs(methods, cases), build)


def _headline() -> TablePlan:
    """A few of the methods. Bold is judged against all of them."""
    shown, cases = (AUTO, PAPER_ARD, SINDY, LINEAR, SMOOTHED, LARGE, FNO), [*_CLEAN, *_NOISY]

    def build(results: Results) -> Sheet:
        cells = _cells(results, METHODS, cases)
        columns = [_column(cells, METHODS, case, spread=False) for case in cases]
        rows = [[method.label, *texts] for method, *texts in zip(METHODS, *columns) if method in shown]
        rows.append(["The paper's best", *(scientific(min(printed(case).values())[0]) for case in cases)])
        note = (
            f"Mean relative L2 error over {len(SEEDS)} seeds, from 20 training pairs, clean and with "
            f"{NOISE:.0%} noise. ARD and SINDy run with protocol=paper. Bold leads all {len(METHODS) - 1} "
            "other methods, those not shown too, by more than the standard error of the difference. "
            f"{_BEYOND}"
        )
        return Sheet(["Method", *map(_short_name, cases)], rows, _data(cells), [note])

    return TablePlan(jobs(METHODS, cases), build)


def _short_name(case: Case) -> str:
    return NAMES[case.pde] + (", noisy" if case.noise else "")


def _as_written() -> TablePlan:
    """The paper's learners without kpde's additions, with them, and as the paper printed them."""
    pairs, cases = list(zip(AS_WRITTEN, (PAPER_ARD, SINDY))), [*_CLEAN, *_NOISY]
    methods = [method for pair in pairs for method in pair]

    def build(results: Results) -> Sheet:
        cells, rows = _cells(results, methods, cases), []
        for plain, full in pairs:
            for method, label in ((plain, plain.label), (full, f"{full.label}, with additions")):
                rows.append([label, *(_error_text(cells.get((method, case))) for case in cases)])
            figures = (printed(case).get(full.in_paper) for case in cases)
            rows.append([f"{full.label} in the paper", *(scientific(f[0]) if f else "–" for f in figures)])
        note = (
            f"From 20 training pairs, over {len(SEEDS)} seeds. As written is protocol=as_written, on the "
            "first 10 test pairs of each seed, by Gauss–Newton with solver.points set to the data's grid. "
            "With additions is protocol=paper."
        )
        return Sheet(["Method", *map(_short_name, cases)], rows, _data(cells), [note])

    return TablePlan(jobs(methods, cases), build)


def _ablation() -> TablePlan:
    cases = [case for case in (*_CLEAN, *_NOISY) if case.pde != "pendulum"]

    def build(results: Results) -> Sheet:
        cells = _cells(results, _ABLATION, cases)
        columns = [_column(cells, _ABLATION, case) for case in cases]
        rows = [
            [method.label, method.overrides, *texts, *_costs(results.pooled(jobs([method], cases)))[:2]]
            for method, *texts in zip(_ABLATION, *columns)
        ]
        header = ["Method", "Settings", *map(str, cases), "Failed solves", "Fit (s)"]
        return Sheet(header, rows, _data(cells))

    return TablePlan(jobs(_ABLATION, cases), build)


_Cells = dict[tuple[Method, Case], Pooled]


def _cells(results: Results, methods: Sequence[Method], cases: Sequence[Case]) -> _Cells:
    return {
        (method, case): results.pooled(jobs([method], [case]))
        for method in methods
        for case in cases
        if case.admits(method)
    }


def _column(cells: _Cells, methods: Sequence[Method], case: Case, spread: bool = True) -> list[str]:
    alternatives = {
        method: cells[method, case] for method in methods if method != KNOWN and case.admits(method)
    }
    texts = []
    for method in methods:
        text = _error_text(cells.get((method, case)), spread)
        leads = method in alternatives and all(
            alternatives[method].leads(alternatives[other]) for other in alternatives.keys() - {method}
        )
        texts.append(Bold(text) if leads else text)
    return texts


def _error_text(pool: Pooled | None, spread: bool = True) -> str:
    return pool.text(" ± ".join(map(scientific, pool.error[: 1 + spread]))) if pool else "no dictionary"


def _costs(pool: Pooled) -> list[str]:
    if not pool.metrics:
        return ["–"] * 3
    solves = f"{pool.total('failed_solves')} of {pool.total('n_test')}"
    return [solves, f"{pool.median('fit_cpu_seconds'):.1f}", f"{pool.median('predict_seconds'):.2f}"]


def _terms_found(results: Results, case: Case) -> str:
    """Each set of terms that auto chose, with the number of seeds on which it did."""
    found: Counter[str] = Counter()
    for model in filter(None, map(results.model, jobs([AUTO], [case]))):
        listed = model.coefficients()
        functions = listed[listed["term"] != ""].groupby("name")["term"]
        found["; ".join(f"{name}: {', '.join(sorted(terms))}" for name, terms in functions)] += 1
    return " or ".join(f"{terms} ({count} of {len(SEEDS)})" for terms, count in found.most_common()) or "–"


def _linear_limits(cells: _Cells, cases: Sequence[Case]) -> list[str]:
    """A note, if our ARD ever became linear."""

    def is_linear(job: Record) -> bool:
        parts = [part for part in job["hyperparameters"].values() if isinstance(part, dict)]
        flags = [part["linear_limit"] for part in parts if "linear_limit" in part]
        return bool(flags) and all(flags)

    counts = [sum(map(is_linear, cells[ARD, case].metrics)) for case in cases]
    note = f"Seeds on which our ARD became linear, case by case: {', '.join(map(str, counts))}."
    return [note] if any(counts) else []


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
            **dict(zip(("rel_l2_mean", "sem_between_seeds"), pool.error)),
            **dict(zip(("paper_mean", "paper_bracket"), printed(case).get(method.in_paper, (None, None)))),
            "by_seed": " ".join(f"{error:.3e}" for error in pool.each("rel_l2_mean")),
            "seeds": len(pool.metrics),
            "failed_jobs": pool.failed_jobs,
            "solves": pool.total("n_test"),
            "failed_solves": pool.total("failed_solves"),
            "fit_cpu_seconds": round(pool.median("fit_cpu_seconds"), 3),
            "predict_seconds": round(pool.median("predict_seconds"), 3),
        }
        for (method, case), pool in cells.items()
    ]
