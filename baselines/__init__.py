"""Baselines that regress the solution on the forcing, and learn no equation.

Each has `fit(problem, pairs, seed)`, which returns an `Operator`. Only fitting a `Network` imports torch.
"""

from kpde.baselines.kernel import Kernel
from kpde.baselines.layout import Fitted, Operator
from kpde.baselines.linear import Linear
from kpde.baselines.network import Network

__all__ = ["Fitted", "Kernel", "Linear", "Network", "Operator"]
