"""Step (iii): solve an equation. `base.py` is what every solver promises, and `choice.py` picks one."""

from kpde.solvers.settings import Solver

__all__ = ["Solver"]
