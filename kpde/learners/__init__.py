"""Step (ii): learn the equation's unknown functions from the smoothed pairs."""

from kpde.learners.ard import ARD
from kpde.learners.auto import Auto
from kpde.learners.base import Learner, Proposal
from kpde.learners.poly import Poly
from kpde.learners.sindy import SINDy
from kpde.library.table import Table

__all__ = ["ARD", "Auto", "Learner", "Poly", "Proposal", "SINDy", "Table"]
