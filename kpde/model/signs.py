"""Which fields cannot be negative, so that their bands end at zero."""

import numpy as np

from kpde.model.fitted import Fitted
from kpde.pairs.data import Prediction
from kpde.problem.structure import COUNT_NOISES


def nonnegative_fields(fitted: Fitted, prediction: Prediction) -> tuple[str, ...]:
    """Of those whose predictions are not negative: counts, readings with a noise on their logarithm, and
    the fields of an ODE that cannot cross zero, since neither their rate nor any noise moves them there."""
    problem, law = fitted.problem, fitted.law
    names = [name for name in problem.solution if all(np.all(one[name] >= 0) for one in prediction.values)]
    found = [name for name in names if problem.noise.get(name) in (*COUNT_NOISES, "log")]
    pushed = {name for name, size in (problem.process_noise or {}).items() if size != "proportional"}
    pushed |= {n for n, v in law.variances.values() if v.process and not (v.proportional or v.calibrated)}
    rest = [name for name in names if problem.orders[name] == (1,) and name not in (*found, *pushed)]
    if rest and problem.is_initial_value:
        from kpde.simulation.system import SemiExplicitSystem  # A PDE's solve need not load it.

        found += filter(SemiExplicitSystem(problem, law).rests_at_zero, rest)
    return tuple(found)
