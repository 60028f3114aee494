"""The table of calibration: how often a warning is right, and how often the band holds the truth."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass

import numpy as np

from kpde.report.table import Sheet
from kpde.trust.texts import CONTRADICTED
from scripts.evaluation.protocol import (
    AUTO,
    CLASSIC,
    DISTURBED,
    DISTURBED_SEEDS,
    DRAWS,
    FIELDS,
    NAMES,
    NOISE,
    PAPER_EQUATIONS,
    SEEDS,
    UNSEEN_SEEDS,
    Case,
    Job,
    jobs,
)
from scripts.evaluation.results import Results, TablePlan

_RIGHT, _WRONG = 0.05, 0.2
"""Mean relative errors. Between them neither a warning nor silence is a fault."""


@dataclass(frozen=True)
class _Outcome:
    error: float
    flagged: bool
    coverage: float

    @classmethod
    def of(cls, metrics: Mapping) -> "_Outcome":
        """A warning that needs the test's answer does not count: a user has none."""
        error, coverage = metrics["rel_l2_mean"], metrics["coverage_90"]
        flagged = any(CONTRADICTED not in warning for warning in metrics.get("warnings", ()))
        return cls(np.inf if error is None else error, flagged, np.nan if coverage is None else coverage)


def plans() -> dict[str, TablePlan]:
    seeds = (*SEEDS, *UNSEEN_SEEDS)
    noisy = {
        f"{NAMES[pde]}, {NOISE:.0%} noise": jobs([AUTO], [Case(pde, noise=NOISE)], seeds)
        for pde in PAPER_EQUATIONS
    }
    groups = noisy | {
        f"All three, {NOISE:.0%} noise": [job for own in noisy.values() for job in own],
        "All three, clean": jobs([AUTO], [Case(pde) for pde in PAPER_EQUATIONS], seeds),
        "All three, 3 clean pairs": jobs([AUTO], [Case(pde, 3) for pde in PAPER_EQUATIONS], seeds),
        "All three, shifted": jobs([AUTO], [Case(pde, shifted=True) for pde in PAPER_EQUATIONS]),
        "Classic ODEs, clean": _recordings(CLASSIC, 0.0),
        "Classic ODEs, 5% noise": _recordings(CLASSIC, 0.05),
        "Fields, clean": _recordings(FIELDS, 0.0),
        "Fields, 5% to 100% noise": _recordings(FIELDS, 0.05, 0.2, 0.5, 1.0),
    }
    groups["Every fit above"] = _distinct(groups)
    for pde, name in DISTURBED.items():
        groups[f"{name}, 5% noise"] = jobs([AUTO], [Case(pde, 1, 0.05)], DISTURBED_SEEDS)
    return {"calibration": TablePlan(_distinct(groups), lambda results: _sheet(results, groups))}


def _distinct(groups: Mapping[str, Sequence[Job]]) -> list[Job]:
    return list(dict.fromkeys(job for group in groups.values() for job in group))


def _recordings(systems: Mapping[str, str], *noises: float) -> list[Job]:
    return jobs([AUTO], [Case(pde, 1, noise) for pde in systems for noise in noises], DRAWS)


def _sheet(results: Results, groups: Mapping[str, Sequence[Job]]) -> Sheet:
    rows = []
    for label, own in groups.items():
        pool = results.pooled(own)
        outcomes = [_Outcome.of(metrics) for metrics in pool.metrics]
        right = [outcome.flagged for outcome in outcomes if outcome.error < _RIGHT]
        wrong = [not outcome.flagged for outcome in outcomes if outcome.error > _WRONG]
        if own[0].case.pde in DISTURBED:
            right = wrong = []
        rows.append([label, pool.text(str(len(own))), _count(right), _count(wrong), _coverage(outcomes)])
    data: list[Mapping[str, object]] = []
    for job, record in ((job, results.records[job]) for job in _distinct(groups)):
        figures = asdict(_Outcome.of(record["metrics"])) if record["status"] == "finished" else {}
        data.append(asdict(job.case) | {"seed": job.seed, "status": record["status"]} | figures)
    notes = [
        f"learner=auto. A fit is right if its mean relative error on the test pairs is below {_RIGHT:.0%}, "
        f"and wrong if it is above {_WRONG:.0%}. It is flagged if its verdict or any of its predictions "
        "warns, without sight of the test's solution.",
        "The band's figure is the mean share of test points inside it, ± its standard error between fits. "
        "Points that a condition fixes are left out. On clean data the band is mostly the solver's bound on "
        "its own error, which errs on the safe side.",
        "Of the disturbed systems, only Van der Pol is told that it has process noise, since its fit takes "
        "minutes otherwise. Each test run has disturbances of its own, which no forecast can know, so only "
        "the bands are judged.",
    ]
    header = ["Data", "Fits", "Right, yet flagged", "Wrong, yet unflagged", "In the 90% band"]
    return Sheet(header, rows, data, notes)


def _count(faults: Sequence[bool]) -> str:
    return f"{sum(faults)} of {len(faults)}" if faults else "–"


def _coverage(outcomes: Sequence[_Outcome]) -> str:
    shares = np.array([outcome.coverage for outcome in outcomes if np.isfinite(outcome.coverage)])
    if len(shares) < 2:
        return "–"
    return f"{shares.mean():.0%} ± {shares.std(ddof=1) / len(shares) ** 0.5:.0%}"
