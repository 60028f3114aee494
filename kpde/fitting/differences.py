"""Whether the runs would each fit well with constants of their own, by a linearised fit of each."""

import numpy as np

from kpde.fitting.estimate import Fit
from kpde.fitting.observations import Portion
from kpde.numerics.linalg import orthonormal, project_out, spaced
from kpde.trust.texts import percent
from kpde.trust.verdict import Finding

_MOST_RUNS = 12
_EXPLAINED = 0.6
"""The share of the squares for each degree of freedom that constants of their own must take away."""
_WORTH = 0.8
"""One more constant is named if it leaves less than this share of what is left."""


def runs_differ(fit: Fit) -> list[Finding]:
    problem, law, observations = fit.structure.problem, fit.structure.law, fit.noise.observations
    shared = [name for name in problem.constants if name in problem.holes and name not in problem.per_run]
    if (
        len(observations.pairs) < 2
        or not shared
        or not fit.transcription.exact
        or max(fit.misfits.values()) < 0.02
    ):
        return []
    runs = spaced(len(observations.pairs), _MOST_RUNS).tolist()
    rows = [np.nan_to_num(fit.rows(Portion((run,)))) for run in runs]
    readings = np.count_nonzero(fit.objective.weights[np.isin(observations.runs, runs)])

    def squares(names: list[str]) -> float:
        places = [law.constants[name] for name in names]
        return sum(np.sum(project_out(orthonormal(run[:, places]), run[:, -1]) ** 2) for run in rows)

    def variance(names: list[str]) -> float:
        freedom = readings - len(names) * len(runs)
        return squares(names) / freedom if 2 * freedom > readings else np.inf

    if fit.is_filtered:  # Its noise is part of the model, so the score test and the BIC can judge.
        best = min(shared, key=lambda name: squares([name]))
        differ = squares([]) - squares([best]) > len(runs) * np.log(readings)
        return [_finding(f"a value of {best} for each is far likelier than one for all")] if differ else []

    names: list[str] = []
    while rest := [name for name in shared if name not in names]:
        best = min(rest, key=lambda name: variance([*names, name]))
        if not variance([*names, best]) < _WORTH * variance(names):
            break
        names.append(best)
    if not (names and (explained := 1 - variance(names) / variance([])) > _EXPLAINED):
        return []
    return [
        _finding(f"values of {', '.join(names)} for each would explain {percent(explained)} of the misfit")
    ]


def _finding(evidence: str) -> Finding:
    advice = "Give those constants 'per_run: true' or 'per_run: pooled'."
    return Finding("doubtful", "runs_differ", f"The runs seem to differ: {evidence}.", advice)
