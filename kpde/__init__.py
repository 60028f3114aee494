"""Learn a differential equation from pairs of forcing and solution, then solve it for new forcings.

The names below are the public interface. Each is imported on first use, for a fast command line.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kpde.api import Model, fit, load_model
    from kpde.discovery.search import discover
    from kpde.errors import InputError
    from kpde.learners import ARD, Auto, Poly, SINDy
    from kpde.pairs import Pairs, Prediction, load_pairs, make_pairs
    from kpde.problem import Problem, load_problem, parse_problem
    from kpde.smoothing import Smoother
    from kpde.solvers import Solver
    from kpde.trust.verdict import Verdict

# A wheel has baselines, conf and data_gen inside this folder, and a checkout has them beside it.
if not Path(__file__).with_name("conf").is_dir():
    __path__.append(str(Path(__file__).parents[1]))

__version__ = "0.4.0"
__all__ = [
    "ARD",
    "Auto",
    "InputError",
    "Model",
    "Pairs",
    "Poly",
    "Prediction",
    "Problem",
    "SINDy",
    "Smoother",
    "Solver",
    "Verdict",
    "discover",
    "fit",
    "load_model",
    "load_pairs",
    "load_problem",
    "make_pairs",
    "parse_problem",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in (
            "errors",
            "problem",
            "pairs",
            "smoothing",
            "solvers",
            "learners",
            "api",
            "discovery.search",
        ):
            if hasattr(module := import_module(f"kpde.{home}"), name):
                return getattr(module, name)
    raise AttributeError(f"module 'kpde' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
