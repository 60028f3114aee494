"""One solve of an ODE, with and without sensitivities, by kpde's simulator and by other solvers.

Each solver gets the loosest tolerance at which it is right to a millionth, and the best of its methods.
CasADi and pydiffsol are no dependencies of kpde, and are timed only if they are installed.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np
import sympy
from scipy.integrate import solve_ivp

import kpde
from kpde.law import Law, constant_parts
from kpde.simulation.runs import Course, Courses
from kpde.simulation.simulate import Accuracy, simulate
from kpde.simulation.tape import program_for

_ERROR = 1e-6
"""Of each field's greatest size. A sensitivity may be off by a hundred times that."""

Solve = Callable[[float], np.ndarray]
"""From a tolerance to an array (times, fields, columns): the values, and then any sensitivities."""


@dataclass(frozen=True)
class Case:
    rates: dict[str, str]
    start: list[float]
    constants: dict[str, float]
    times: np.ndarray
    stiff: bool
    least_size: float = 1.0


CASES = {
    "Lotka–Volterra": Case(
        {"x": "(a - b*y)*x", "y": "(d*x - c)*y"},
        [4, 1],
        {"a": 1, "b": 0.5, "c": 0.75, "d": 0.25},
        np.linspace(0, 20, 40),
        stiff=False,
    ),
    "Robertson (stiff)": Case(
        {"x": "b*y*z - a*x", "y": "a*x - b*y*z - c*y*y", "z": "c*y*y"},
        [1, 0, 0],
        {"a": 0.04, "b": 1e4, "c": 3e7},
        np.r_[0, np.logspace(-5, 4, 50)],
        stiff=True,
        least_size=1e-5,
    ),
}


def by_kpde(case: Case, sensitivities: bool) -> Iterator[Solve]:
    problem = kpde.parse_problem(
        {
            "axes": {"t": "data"},
            "solution": {name: ["t"] for name in case.rates},
            "constants": list(case.constants),
            "equations": [f"{name}_t = {rate}" for name, rate in case.rates.items()],
            "conditions": [f"{name} = {value} at t = min" for name, value in zip(case.rates, case.start)],
        }
    )
    law = Law(constant_parts(case.constants))
    program, runs = program_for(problem, law), Courses([Course(case.times[0], case.times[-1], case.times)])

    def solve(tolerance: float) -> np.ndarray:
        found = simulate(program, runs, law.theta, Accuracy(tolerance), sensitivities=sensitivities)
        return np.concatenate([found.values[0, ..., None], found.sensitivities[0]], axis=-1)

    yield solve


def by_scipy(case: Case, sensitivities: bool) -> Iterator[Solve]:
    """The sensitivities are further states S, with S′ = (∂f/∂y) S + ∂f/∂θ."""
    fields, constants = sympy.symbols(list(case.rates)), sympy.symbols(list(case.constants))
    states, rates = sympy.Matrix(fields), sympy.Matrix([sympy.sympify(rate) for rate in case.rates.values()])
    if sensitivities:
        further = sympy.Matrix(len(fields), len(constants), lambda i, j: sympy.Symbol(f"s{i}_{j}"))
        states, rates = (
            states.row_join(further),
            rates.row_join(rates.jacobian(fields) * further + rates.jacobian(constants)),
        )
    function = sympy.lambdify([sympy.Symbol("t"), list(states)], list(rates.subs(case.constants)), "math")
    start = np.pad(np.array(case.start, float)[:, None], ((0, 0), (0, states.cols - 1))).ravel()
    sizes = np.tile(case.least_size / np.r_[1, list(case.constants.values())][: states.cols], len(fields))
    for method in ("LSODA", "Radau" if case.stiff else "DOP853"):

        def solve(tolerance: float, method: str = method) -> np.ndarray:
            found = solve_ivp(
                function,
                case.times[[0, -1]],
                start,
                method,
                case.times,
                rtol=tolerance,
                atol=tolerance * sizes,
            )
            return found.y.T.reshape(len(case.times), *states.shape)

        yield solve


def by_casadi(case: Case, sensitivities: bool) -> Iterator[Solve]:
    """SUNDIALS's CVODES. The constants are in units of their values, which suits its error control."""
    import casadi

    fields, shares = casadi.SX.sym("y", len(case.rates)), casadi.SX.sym("p", len(case.constants))
    values = np.array(list(case.constants.values()))
    rates = sympy.lambdify(
        sympy.symbols([*case.rates, *case.constants]), sympy.sympify([*case.rates.values()])
    )
    system = {"x": fields, "p": shares, "ode": casadi.vertcat(*rates(*fields.nz, *(shares * values).nz))}
    for method, iteration in (("bdf", "newton"), *([] if case.stiff else [("adams", "functional")])):
        made: dict[float, Callable] = {}

        def solve(tolerance: float, settings: tuple = (method, iteration), made: dict = made) -> np.ndarray:
            if tolerance not in made:
                options = {"reltol": tolerance, "abstol": tolerance * case.least_size}
                options |= dict(zip(("linear_multistep_method", "nonlinear_solver_iteration"), settings))
                integrator = casadi.integrator("solve", "cvodes", system, case.times[0], case.times, options)
                given = casadi.MX.sym("p", len(values))
                path = casadi.vec(integrator(x0=case.start, p=given)["xf"])
                columns = casadi.horzcat(path, casadi.jacobian(path, given)) if sensitivities else path
                made[tolerance] = casadi.Function("columns", [given], [columns])
            found = made[tolerance](np.ones(len(values))).full()
            return found.reshape(len(case.times), len(case.rates), -1) / np.r_[1, values][: found.shape[1]]

        yield solve


def by_pydiffsol(case: Case, sensitivities: bool) -> Iterator[Solve]:
    """It compiles each law to machine code, which is not timed."""
    import pydiffsol

    constants = ", ".join(f"{name} = {value}" for name, value in case.constants.items())
    start = ", ".join(f"{name} = {value}" for name, value in zip(case.rates, case.start))
    code = f"in_i {{ {constants} }} u_i {{ {start} }} F_i {{ {', '.join(case.rates.values())} }}"
    values = np.array(list(case.constants.values()), float)
    for method in (pydiffsol.bdf, pydiffsol.esdirk34 if case.stiff else pydiffsol.tsit45):
        ode = pydiffsol.Ode(code, matrix_type=pydiffsol.nalgebra_dense, ode_solver=method)

        def solve(tolerance: float, ode: pydiffsol.Ode = ode) -> np.ndarray:
            ode.rtol, ode.atol = tolerance, tolerance * case.least_size
            if not sensitivities:
                return ode.solve_dense(values, case.times).ys.T[..., None]
            found = ode.solve_fwd_sens(values, case.times)
            return np.transpose([found.ys, *found.sens])

        yield solve


SOLVERS = {"kpde": by_kpde, "solve_ivp": by_scipy, "casadi": by_casadi, "pydiffsol": by_pydiffsol}
PEERS = ("casadi", "pydiffsol")


def _seconds(solve: Solve, reference: np.ndarray) -> float:
    """The least of several times. It is infinite if no tolerance gives the accuracy."""
    allowed = _ERROR * abs(reference).max(axis=0) * np.r_[1, np.full(reference.shape[2] - 1, 100)]
    for tolerance in 10 ** -np.arange(4, 12, 0.5):
        try:
            accurate = np.all(abs(solve(tolerance) - reference) <= allowed)
        except RuntimeError:  # That is how the peers fail.
            continue
        if accurate:
            times: list[float] = []
            while sum(times) < 0.5:
                start = time.process_time()
                solve(tolerance)
                times.append(time.process_time() - start)
            return min(times)
    return np.inf


def simulator_seconds() -> dict[str, float]:
    """Under keys such as "kpde: Robertson (stiff), with sensitivities"."""
    seconds = {}
    for name, case in CASES.items():
        for sensitivities in (False, True):
            *_, exact = by_scipy(case, sensitivities)
            reference, task = exact(1e-12), f"{name}, with sensitivities" if sensitivities else name
            for solver, methods in SOLVERS.items():
                if solver not in PEERS or find_spec(solver):
                    seconds[f"{solver}: {task}"] = min(
                        _seconds(m, reference) for m in methods(case, sensitivities)
                    )
    return seconds
