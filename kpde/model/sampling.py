"""Random solutions: each has its own draw of the law, of its parameters and of any process noise."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from kpde.errors import InputError
from kpde.model.fitted import AlternativeLaw, Fitted
from kpde.model.prediction import posed, solved
from kpde.model.runs import for_new_run
from kpde.pairs.data import Pairs, Prediction
from kpde.smoothing.cases import Formula
from kpde.solvers.base import Question

MAX_VALUES = 200_000_000
"""Of all draws together."""
_REDRAWS = 100
"""Of parameters that fall outside their bounds. Those that still do are put on them."""

Path = tuple[dict[str, np.ndarray], bool]
"""Each field's values, and whether the solve converged."""


def sample(
    fitted: Fitted, pairs: Pairs, formulas: Mapping[str, Formula], draws: int, seed: int
) -> list[Prediction]:
    """One for each draw. The pairs are drawn independently of each other."""
    if fitted.cut_short:
        raise InputError("The fit was cut short, so its uncertainty is unknown. Give it more time.")
    values = draws * sum(pair.fields[name].points.size for pair in pairs for name in fitted.problem.solution)
    if values > MAX_VALUES:
        raise InputError(
            f"{draws:,} draws have {values:,} values, and the limit is {MAX_VALUES:,}. Draw fewer."
        )
    (fitted, question), rng, by_pair = posed(fitted, pairs, formulas), np.random.default_rng(seed), []
    for alone in (question.part([k]) for k in range(len(pairs))):
        paths = list(_paths(for_new_run(fitted, alone) if fitted.by_run else fitted, alone, draws, rng))
        by_pair.append([paths[k] for k in rng.permutation(draws)])
    return [Prediction(tuple(v for v, _ in paths), tuple(c for _, c in paths)) for paths in zip(*by_pair)]


def _paths(fitted: Fitted, question: Question, draws: int, rng: np.random.Generator) -> Iterator[Path]:
    """The chosen law's, and then each alternative's, in numbers that follow their weights."""
    rest = max(1 - sum(other.weight for other in fitted.alternatives), 0.0)
    laws = [AlternativeLaw(fitted.law, fitted.covariance_root, rest), *fitted.alternatives]
    weights = np.array([one.weight for one in laws])
    for one, count in zip(laws, rng.multinomial(draws, weights / weights.sum())):
        if not count:
            continue
        theta = _parameters(fitted, one, count, rng)
        bare = replace(fitted, law=one.law, covariance_root=one.covariance_root[:, :0])
        setup = replace(bare.setup(), glance=True)
        if fitted.problem.process_noise or one.law.disturbed:
            from kpde.solvers.ode.solve import sample_ode

            ((values, converged),) = sample_ode(setup, question, theta, rng)
            for k in range(count):
                yield {name: paths[k] for name, paths in values.items()}, bool(converged[k])
        else:
            for row in theta:
                (answer,) = solved(replace(setup, law=one.law.with_theta(row)), question)
                yield answer.values, answer.converged


def _parameters(fitted: Fitted, one: AlternativeLaw, count: int, rng: np.random.Generator) -> np.ndarray:
    """Rows from the normal distribution of θ, truncated to the bounds of the constants and the variances."""
    law, root = one.law, one.covariance_root
    low, high = np.outer([-np.inf, np.inf], np.ones(len(law.theta)))
    for name, place in law.constants.items():
        known = fitted.problem.constants[name]
        low[place], high[place] = min(known.low, law.theta[place]), max(known.high, law.theta[place])
    for place, (_, block) in law.variances.items():
        low[place] = block.least
    theta, outside = np.empty((count, len(law.theta))), np.ones(count, bool)
    for _ in range(_REDRAWS):
        theta[outside] = law.theta + rng.standard_normal((outside.sum(), root.shape[1])) @ root.T
        outside = np.any((theta < low) | (theta > high), axis=1)
    return theta.clip(low, high)
