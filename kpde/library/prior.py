"""The one prior over terms, and what a model structure pays beside its misfit. All is in nats.

    −log p(structure | data) ≈ n/2 · log(squares) + Σ (negative log prior + parameters · log(n)/2)

with n the effective sample size. The last part is the BIC penalty (Schwarz, 1978).
"""

from collections.abc import Sequence
from math import comb, log, log1p

from kpde.problem.expression import Expr

USERS_TERM = 1.0
"""That of a constant term: a user who names a term expects it."""
REPEATED = 0.5
"""The share of its negative log prior that a term pays where another function has it too, as a flow
between two states does."""
NUMERICAL_FEATURE = 0.5
"""For each effective parameter of a group, where a numerical misfit leaves it no Occam factor."""
_FORMULA, _FUNCTION, _ARITHMETIC = 2.0, 1.25, 0.5
"""For a term to be a formula at all, and for each of its operations."""
_GROUPS = {"varying": (4.0, 0.5), "flux": (4.0, 0.5), "kernel": (6.0, 0.75)}
"""For each kind of group, its negative log prior and the share of a smooth residual that it must explain."""


def bic_penalty(count: float) -> float:
    """For one parameter."""
    return log(max(count, 2)) / 2


def precision_penalty(noise: float) -> float:
    """What a parameter pays beyond the BIC where the relative noise is below a tenth.

    The BIC stands for a prior that is as wide as one reading's error, and a coefficient's is as wide as the
    signal. On precise data the difference would let a polynomial that interpolates beat the right law.
    """
    return max(log(0.1 / noise), 0.0)


def monomial_prior(factors: Sequence[int], orders: Sequence[int]) -> float:
    """The negative log prior of the product of the arguments `factors`, among arguments of these `orders`.

    Each degree is less likely than the last, far less so above the third, and monomials of one shape share
    its probability. A product with a derivative is rarer than one of values, and with two rarer still.
    """
    degree, distinct = len(factors), len(set(factors))
    if not degree:
        return 1.0
    alike = comb(len(orders), distinct) * comb(degree - 1, distinct - 1) * distinct
    derivatives = sum(orders[a] > 0 for a in factors)
    return degree + 1.5 * max(degree - 3, 0) + log(alike) + (degree - 1) * max(derivatives - 0.5, 0)


def formula_prior(shape: Expr, choices: int) -> float:
    """The negative log prior of a formula is its length in a code, so it knows no favourites and no units.

    Each operation adds to it, a named function more than arithmetic, since there are more of those to choose
    from. So does naming each argument that it uses, among so many `choices`. What it repeats is written once.
    """
    nodes = {node for node in shape.walk() if node.args and node.kind != "neg"}
    used = sum(name[1:].isdigit() for name in shape.names())
    length = sum(_FUNCTION if node.kind == "call" else _ARITHMETIC for node in nodes)
    return _FORMULA + length + log(comb(choices, used))


def scale_prior(value: float, low: float, high: float) -> float:
    """The negative log prior of a positive inner constant: flat within a factor of e of its usual range.

    Far beyond it a formula only imitates its own limit, as a wide tanh less a line does a cubic.
    """
    value = max(value, 1e-12 * low)
    return max(log(max(low / value, value / high)) - 1, 0.0)


def group_penalty(kind: str, count: float, correlation: float) -> float:
    """What a group of features pays beside its Occam factor. A learner's own features pay nothing.

    The evidence takes the residual for white. A flexible function absorbs a part of any smooth one, which
    is the share `correlation` of it, so that part does not count.
    """
    if kind not in _GROUPS:
        return 0.0
    neg_log_prior, absorbed = _GROUPS[kind]
    return neg_log_prior - count / 2 * log1p(-absorbed * correlation)


def kernel_penalty(freedom: float, count: float, correlation: float) -> float:
    """What kernels pay for their effective number of parameters, where the residual is smooth.

    Their Occam factor counts for little there, and they would replace formulas that can extrapolate.
    """
    return correlation * freedom * (1 + bic_penalty(count))
