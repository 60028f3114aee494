"""Collocation in a kernel's space, over the whole domain at once."""

from kpde.solvers.collocation.discretisation import Discretisation
from kpde.solvers.collocation.gauss_newton import iterate
from kpde.solvers.collocation.system import Solution, System
from kpde.solvers.collocation.tangent import Tangent

__all__ = ["Discretisation", "Solution", "System", "Tangent", "iterate"]
