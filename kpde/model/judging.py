"""The last step of every fit: its verdict."""

from dataclasses import replace

from kpde.model.fitted import Fitted
from kpde.pairs.data import Pairs
from kpde.trust.verdict import Finding, Verdict


def judged(fitted: Fitted, pairs: Pairs) -> Fitted:
    """The model with its verdict. What the route warned of becomes part of that."""
    verdict = Verdict(tuple(Finding("doubtful", "route", text) for text in fitted.warnings))
    return replace(fitted, verdict=verdict, warnings=verdict.warnings)
