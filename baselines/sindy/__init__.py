"""PySINDy's weak form from end to end, as a baseline that learns an equation. Only a fit imports PySINDy."""

from kpde.baselines.sindy.baseline import PySINDy

__all__ = ["PySINDy"]
