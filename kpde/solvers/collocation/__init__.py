"""Collocation in a kernel's space, over the whole domain at once."""

from kpde.solvers.collocation.engine import Engine
from kpde.solvers.collocation.system import Solution

__all__ = ["Engine", "Solution"]
