"""`fit` joins the three steps, and a `Model` solves, prints and saves."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import fields, replace
from textwrap import indent
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from kpde.budget import BUDGETS
from kpde.errors import InputError, suggest
from kpde.files import StrPath
from kpde.law import Law, constant_parts
from kpde.learners import ARD, Auto, Learner
from kpde.model import constants
from kpde.model.fitted import Fitted
from kpde.model.inputs import sorted_inputs
from kpde.model.linearisation import linearised
from kpde.model.prediction import predict
from kpde.model.restated import evaluate_restated, restated_arguments
from kpde.model.sampling import sample
from kpde.model.scoring import up_to_last_reading
from kpde.numerics.linalg import rms
from kpde.pairs import Pairs, Prediction, make_pairs
from kpde.pairs.data import Pair, joined
from kpde.pairs.write import prediction_arrays
from kpde.printing import table
from kpde.printing.alternatives import by_size, distinct_alternatives
from kpde.printing.anatomy import anatomies
from kpde.printing.curves import Curve, coefficient_curves, relevance, slices
from kpde.printing.describe import describe, details, learned_lines
from kpde.printing.latex import latex
from kpde.printing.printout import Printout
from kpde.problem import Problem
from kpde.settings import check_choice, check_flag, check_given, check_number
from kpde.smoothing import Smoother
from kpde.smoothing.cases import Formula
from kpde.solvers import Solver
from kpde.storage import models as storage
from kpde.trust.misfit import Comparison
from kpde.trust.verdict import Verdict

if TYPE_CHECKING:
    import pandas
    import scipy
    import sympy


class Model:
    """A problem with its unknown functions learned. `fit` and `load_model` make one; `print` shows it."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    @property
    def problem(self) -> Problem:
        return self._fitted.problem

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """What was chosen from the training pairs."""
        return deepcopy(self._fitted.hyperparameters)

    @property
    def held_out_error(self) -> float | None:
        """The mean relative error of free runs on data that the law was not fitted to, its noise included."""
        return self._fitted.held_out_error

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._fitted.warnings

    @property
    def verdict(self) -> Verdict | None:
        """Good, doubtful or poor, why, and what to try. None if nothing was fitted, or none was saved."""
        return self._fitted.verdict

    @property
    def notes(self) -> tuple[str, ...]:
        """What the fit did with the data, such as setting outliers aside. None is a doubt."""
        return self._fitted.notes

    @property
    def comparison(self) -> Comparison | None:
        """The training pairs, the fit's values there, and the readings set aside. None once loaded."""
        return self._fitted.comparison

    def predict(self, pairs: Pairs | Sequence[Pair | Pairs]) -> Prediction:
        """Solve for each pair's forcing at its points. Of its solution, only `= data` values are read."""
        pairs = _gathered(pairs, self.problem, "; solve takes arrays")
        if not pairs:
            return Prediction((), (), ())
        with threadpool_limits(self._fitted.solver.threads, "blas"):
            return predict(self._fitted, pairs, {})

    def score(self, pairs: Pairs | Sequence[Pair | Pairs]) -> float:
        """The mean over the pairs of ‖predicted − observed‖ / ‖observed‖. Lower is better.

        Gaps and hidden fields are left out. A solve that failed counts, and is issued as a `UserWarning`.
        """
        pairs = up_to_last_reading(self.problem, _gathered(pairs, self.problem))
        names = self.problem.measured
        readings = [np.concatenate([pair.fields[name].values for name in names]) for pair in pairs]
        if not readings or not all(np.any(abs(true) > 0) for true in readings):
            raise InputError(
                f"{pairs.source} has no relative error, which needs a solution other than zero in each pair. "
                "Give the measured values, or use predict."
            )
        prediction, errors = self.predict(pairs), []
        for warning in prediction.warnings:
            warnings.warn(warning, stacklevel=2)
        for true, values in zip(readings, prediction.values):
            residual, seen = np.concatenate([values[name] for name in names]) - true, ~np.isnan(true)
            errors.append(rms(residual[seen]) / rms(true[seen]))
        return float(np.mean(errors))

    def solve(self, /, **inputs: ArrayLike | Callable[..., Any]) -> dict[str, np.ndarray]:
        """Solve on the grid of the given axes, as in `solve(x=x, f=np.sin)`.

        Each forcing is an array as `make_pairs` takes it, a function of its own axes, or one number. So is
        a solution field whose values a `= data` condition needs; beside a number, give any derivative that
        it needs too, as in `u=1, u_t=0`. The result has each solution field, its standard deviation under
        a name like `u_std`, and `converged`. It has an axis of pairs if an input had one.
        What `predict` would list in its `warnings` is issued as a `UserWarning`.
        """
        pairs, formulas, stacked = _asked(self.problem, inputs)
        with threadpool_limits(self._fitted.solver.threads, "blas"):
            prediction = predict(self._fitted, pairs, formulas)
        for warning in prediction.warnings:
            warnings.warn(warning, stacklevel=2)
        return _arrays(pairs, prediction, stacked)

    def sample(
        self, /, draws: int, seed: int = 0, **inputs: ArrayLike | Callable[..., Any]
    ) -> dict[str, np.ndarray]:
        """As `solve`, with a first dimension of random solutions and without the standard deviations.

        Each has its own draw of the constants, and of any process noise. One that failed keeps its last
        values, is marked in `converged`, and is counted in a `UserWarning`.
        """
        check_given("sample", draws=draws, seed=seed)
        check_number("draws", draws, 1, 1_000_000, whole=True)
        check_number("seed", seed, 0, 2**63, whole=True)
        pairs, formulas, stacked = _asked(self.problem, inputs)
        with threadpool_limits(self._fitted.solver.threads, "blas"):
            each = [
                _arrays(pairs, one, stacked) for one in sample(self._fitted, pairs, formulas, draws, seed)
            ]
        result = {name: np.array([one[name] for one in each]) for name in each[0]}
        if failed := np.count_nonzero(~result["converged"]):
            warnings.warn(f"{failed} of {result['converged'].size} random solves failed.", stacklevel=2)
        return result

    def evaluate(self, name: str, arguments: ArrayLike) -> np.ndarray:
        """The learned function `name` at each row of `arguments`, of shape (points, its arguments)."""
        if name not in (known := {**restated_arguments(self._fitted), **self.problem.unknowns}):
            raise InputError(f"'{name}' is no unknown function. {suggest(name, known)}")
        values, count = np.asarray(arguments, dtype=float), len(known[name])
        if values.ndim != 2 or values.shape[1] != count:
            raise InputError(f"{name} takes an array of shape (points, {count}), not {values.shape}.")
        if name not in self.problem.unknowns:
            return evaluate_restated(self._fitted, name, values.T)
        return self._fitted.law.evaluate(name, list(values.T))[0]

    def coefficients(self) -> "pandas.DataFrame":
        """A row for each chosen term and each constant, with the columns name, term, value and std.

        Terms are expanded about zero. A constant has an empty `term`; one inside a term follows that
        term's row, under a name like P.k1. A term that has no formula has NaN for its numbers.
        """
        import pandas

        frame = pandas.DataFrame(table.rows(self._fitted), columns=list(table.Row._fields))
        return frame.astype({"value": float, "std": float})

    def sympy(self) -> list["sympy.Eq"]:
        """Each equation with its sides as written and its numbers unrounded. A field is such as u(x, t)."""
        from kpde.printing.symbolic import sympy_equations

        return sympy_equations(self._fitted)

    def latex(self, symbols: bool = False) -> str:
        """The equations for LaTeX's math mode, rounded as they are printed.

        With `symbols` the named constants keep their names, and a table of their values follows.
        """
        return latex(self._fitted, symbols)

    def constants_by_run(self) -> "pandas.DataFrame":
        """A row for each training run, with its own constants and, as `k_std`, their errors."""
        import pandas

        runs = self._fitted.runs if self._fitted.by_run else ()
        return pandas.DataFrame(table.by_run(self._fitted), pandas.Index(runs, name="run"))

    def correlations(self) -> "pandas.DataFrame":
        """Of the named constants that were fitted."""
        import pandas

        names, matrix = constants.correlations(self._fitted)
        return pandas.DataFrame(matrix, names, names)

    def statistics(self) -> dict[str, float]:
        """log_likelihood, aic, bic, parameters and readings.

        It is empty unless named constants were fitted, and if the fit was cut short.
        """
        if not (likelihood := self._fitted.likelihood):
            return {}
        figures = {"log_likelihood": likelihood.log, "aic": likelihood.aic, "bic": likelihood.bic}
        return figures | {"parameters": likelihood.parameters, "readings": likelihood.readings}

    def derived(self, expression: str) -> tuple[float, float]:
        """The value and the standard error of an expression in the named constants, such as "log(2)/k"."""
        return constants.derived(self._fitted, expression)

    def intervals(self, *names: str, level: float = 0.95) -> "pandas.DataFrame":
        """Profile-likelihood intervals of these constants, or of all that the runs share.

        Each takes about ten more fits of the training data, which a model that was loaded does not have.
        """
        import pandas

        from kpde.fitting.intervals import profile_intervals

        fitted, problem = self._fitted, self.problem
        check_number("level", level, 0.5, 0.9999)
        constants.check_names(fitted, names)
        shared = [n for n in constants.correlations(fitted)[0] if problem.constants[n].per_run != "free"]
        for name in (name for name in names if name not in shared):
            raise InputError(f"{name} is known, or has a value for each run. {suggest(name, shared)}")
        with threadpool_limits(fitted.solver.threads, "blas"):
            ends = profile_intervals(fitted, chosen := list(names or shared), level)
        rows = [
            (fitted.law.theta[fitted.law.constants[name]], *interval) for name, interval in zip(chosen, ends)
        ]
        return pandas.DataFrame(rows, chosen, ["value", "low", "high"])

    def with_constants(self, /, **values: float) -> "Model":
        """A copy with these values of named constants, to ask what if."""
        return Model(constants.with_constants(self._fitted, values))

    def with_solver(self, /, **settings: Any) -> "Model":
        """A copy that solves with these settings of `Solver`, such as `tolerance=1e-3, band=False`."""
        known = [setting.name for setting in fields(Solver)]
        for name in (name for name in settings if name not in known):
            raise InputError(f"The solver has no setting '{name}'. {suggest(name, known)}")
        return Model(replace(self._fitted, solver=replace(self._fitted.solver, **settings)))

    def linearised(self, /, **inputs: float) -> "scipy.signal.StateSpace":
        """An ODE about its steady state at these inputs, which are by default their means in training.

        Its inputs and outputs are the distances of the forcing and of the measured fields from that state.
        """
        return linearised(self._fitted, inputs)

    def alternatives(self) -> list["Alternative"]:
        """The other laws that fit about as well, the likeliest first. This one has the remaining weight."""
        fitted, others = self._fitted, distinct_alternatives(self._fitted)
        return [
            Alternative(Model(fitted.with_law(o.law, o.covariance_root)), float(o.weight)) for o in others
        ]

    def candidates(self) -> "pandas.DataFrame":
        """The best law of each size, the smallest first: size, equation, error, chosen and model.

        `size` is the number of rows in its `coefficients()`, and `error` its held-out error, or NaN.
        """
        import pandas

        rows = [
            (
                size,
                "\n".join(learned_lines(model)),
                model.held_out_error,
                model is self._fitted,
                self if model is self._fitted else Model(model),
            )
            for size, model in by_size(self._fitted)
        ]
        return pandas.DataFrame(rows, columns=["size", "equation", "error", "chosen", "model"]).astype(
            {"error": float}
        )

    def curves(self) -> list[Curve]:
        """Coefficients that vary, and slices of functions that have no formula, ready to plot."""
        functions = anatomies(self._fitted).values()
        return [
            curve for function in functions for curve in (*coefficient_curves(function), *slices(function))
        ]

    def relevance(self) -> dict[str, dict[str, float]]:
        """For each function with an ARD term, each argument's share of its variation."""
        return {name: shares for name, one in anatomies(self._fitted).items() if (shares := relevance(one))}

    def save(self, path: StrPath) -> None:
        """Write the model, with its problem, as plain arrays and text."""
        storage.save(self._fitted, path)

    def __str__(self) -> str:
        return describe(self._fitted)

    def __repr__(self) -> str:
        return f"<Model: {one_line(self._fitted)}>"

    def _repr_markdown_(self) -> str:
        """For notebooks. The details are an indented block, in which no text is markup."""
        block = indent("\n\n".join(details(Printout(self._fitted))), "    ")
        return f"$$\n{self.latex()}\n$$\n\n{block}"

    def _coefficients_csv(self) -> str:
        """`coefficients()` for a run's folder, without the time that pandas takes to import."""
        return table.csv_text(self._fitted)

    def _candidates_csv(self) -> str:
        """The same for `candidates()`, without its models."""
        rows = [
            (n, one_line(model), model.held_out_error, model is self._fitted)
            for n, model in by_size(self._fitted)
        ]
        return table.as_csv(("size", "equation", "error", "chosen"), rows)

    def _runs_csv(self) -> str:
        """The same for `constants_by_run()`. It is empty if no constant differs between runs."""
        columns = table.by_run(self._fitted)
        return table.as_csv(("run", *columns), zip(self._fitted.runs, *columns.values())) if columns else ""

    def _errors_by_size(self) -> dict[int, float]:
        return {
            n: model.held_out_error for n, model in by_size(self._fitted) if model.held_out_error is not None
        }

    def _size(self) -> int:
        return len(table.rows(self._fitted))


class Alternative(NamedTuple):
    """Another law for the same data, as a model that solves and prints, and its probability."""

    model: Model
    weight: float

    @property
    def equation(self) -> str:
        return "\n".join(learned_lines(self.model._fitted))


def fit(
    problem: Problem,
    pairs: Pairs | Sequence[Pair | Pairs] | None = None,
    *,
    learner: Learner | None = None,
    smoother: Smoother | None = None,
    solver: Solver | None = None,
    refine: bool | None = None,
    protocol: str = "kpde",
    budget: float | None = None,
) -> Model:
    """Learn the problem's unknown functions and constants. A problem without any needs no pairs.

    The learner is `Auto()` unless given. `refine` is on for that learner and off for the others.
    `protocol="paper"` takes the paper's three steps, with `ARD()` unless given. `"as_written"` takes them
    without the trial solves by which kpde chooses their settings.
    After `budget` seconds, or on Ctrl-C, the best model so far is returned, and its verdict says so.
    Its standard errors and bands are then unknown, and are given as NaN.
    """
    check_number("budget", budget, *BUDGETS)
    steps = Steps.of(learner, smoother, solver, refine, protocol)
    _check_kind("problem", problem, Problem, "load_problem(...) or parse_problem(...)")
    return Model(steps.fit(problem, _gathered(Pairs(()) if pairs is None else pairs, problem), budget))


class Steps(NamedTuple):
    """The settings of a fit."""

    learner: Learner
    smoother: Smoother
    solver: Solver
    refine: bool
    protocol: str

    @classmethod
    def of(
        cls,
        learner: Learner | None = None,
        smoother: Smoother | None = None,
        solver: Solver | None = None,
        refine: bool | None = None,
        protocol: str = "kpde",
    ) -> "Steps":
        """Checked, and with the defaults of `fit`."""
        check_choice("protocol", protocol, ("kpde", "paper", "as_written"))
        if learner is None:
            learner = Auto() if protocol == "kpde" else ARD()
        smoother = Smoother() if smoother is None else smoother
        solver = Solver() if solver is None else solver
        _check_kind("learner", learner, Learner, "Auto(), ARD(), Poly() or SINDy()")
        _check_kind("smoother", smoother, Smoother, "Smoother(...)")
        _check_kind("solver", solver, Solver, "Solver(...)")
        refine = learner.refines if refine is None else refine
        check_flag("refine", refine)
        return cls(learner, smoother, solver, refine, protocol)

    def fit(self, problem: Problem, pairs: Pairs, budget: float | None) -> Fitted:
        if self.protocol != "kpde" and problem.process_noise:
            raise InputError(f"{problem.source} has process noise, which the paper lacks. Set protocol=kpde.")
        problem = self.learner.prepare(problem)
        if not problem.holes:
            law = Law(constant_parts({name: known.low for name, known in problem.constants.items()}))
            return Fitted(problem, self.smoother, self.solver, law, np.zeros((len(law.theta), 0)))
        if not pairs:
            unknown = ", ".join(problem.holes)
            raise InputError(f"{problem.source} has the unknown {unknown}. Give training pairs (data.train).")
        from kpde.fitting.pipeline import prepared, trained  # A run that only solves need not load the fit.

        with threadpool_limits(self.solver.threads, "blas"):
            return trained(prepared(problem, pairs, *self), budget, one_line)


def load_model(path: StrPath) -> Model:
    """Read a model that `Model.save` wrote. No code in the file is run."""
    return Model(storage.load(path))


def _asked(problem: Problem, inputs: Mapping[str, Any]) -> tuple[Pairs, dict[str, Formula], bool]:
    """The arrays as pairs, the fields that are numbers or functions, and whether any has an axis of pairs."""
    arrays, formulas = sorted_inputs(problem, inputs)
    sampled = replace(problem, forcing={n: axes for n, axes in problem.forcing.items() if n not in formulas})
    pairs = make_pairs(sampled, **arrays)
    dimensions = {
        name: len(pairs[0].fields[name].points.shape) for name in arrays.keys() & problem.fields.keys()
    }
    stacked = len(pairs) > 1 or any(np.ndim(arrays[name]) > count for name, count in dimensions.items())
    return pairs, formulas, stacked


def _arrays(pairs: Pairs, prediction: Prediction, stacked: bool) -> dict[str, np.ndarray]:
    result = prediction_arrays(pairs, prediction) | {"converged": np.array(prediction.converged)}
    return result if stacked else {name: array[0] for name, array in result.items()}


def one_line(fitted: Fitted) -> str:
    return "; ".join(learned_lines(fitted))


def _gathered(pairs: Any, problem: Problem, hint: str = "") -> Pairs:
    """`Pairs`, from a list of single pairs or of `Pairs` too, as splitters and comprehensions give them."""
    if isinstance(pairs, Pair):
        pairs = [pairs]
    if isinstance(pairs, list | tuple) and all(isinstance(item, Pair | Pairs) for item in pairs):
        pairs = joined(pairs)
    _check_kind("pairs", pairs, Pairs, f"load_pairs(...) or make_pairs(...){hint}")
    for name in {name for pair in pairs for name in problem.fields if name not in pair.fields}:
        raise InputError(f"{pairs.source} has no field {name}. Load or make the pairs with this problem.")
    return pairs


def _check_kind(name: str, value: Any, kind: type, makers: str) -> None:
    if not isinstance(value, kind):
        found = (
            f"is the class {value.__name__}"
            if isinstance(value, type)
            else f"has the type {type(value).__name__}"
        )
        raise InputError(f"{name} {found}. Give the result of {makers}.")
