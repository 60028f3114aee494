"""Inputs on which the march, or the fit of a record, needs its second way."""

from dataclasses import replace

import numpy as np
import pytest
from recorded import distance, fit, integrate, noisy, task, terms

import kpde
from kpde.fitting import first_law
from kpde.library.proposals import Forecast


def test_a_first_proposal_without_a_finite_cost_gives_way_to_the_next(monkeypatch):
    """P = 0 leaves no state in this equation, so that nothing says how far the states may drift."""
    propose = first_law.propose

    def empty_first(regressors, libraries, bare):
        proposals = propose(regressors, libraries, bare)
        return replace(proposals, changes=[Forecast(-1e9, bare), *proposals.changes])

    monkeypatch.setattr(first_law, "propose", empty_first)
    t = np.linspace(0, 8, 60)
    (u,) = integrate(lambda t, y: (np.cos(2 * t) - y) / 3, [1], t)
    model = fit(task(["P(u, u_t) = f"], "u", forcing="f"), t=t, u=noisy(u, 0.003), f=np.cos(2 * t))
    assert terms(model) == pytest.approx({"u": 1, "u_t": 3}, rel=0.01)


def test_an_equation_that_turns_singular_is_solved_until_then():
    """The equation is 0 = 0 from t = 1 on."""
    t, problem = (
        np.linspace(0, 2, 21),
        task(["(abs(1 - t) + 1 - t)*(u_t + u) = 0"], "u", ["u = 1 at t = min"]),
    )
    with pytest.warns(UserWarning, match="did not converge"):
        result = kpde.fit(problem).solve(t=t)
    assert distance(result["u"].ravel()[:10], np.exp(-t[:10])) < 1e-8


def test_a_singular_start_is_a_failed_solve():
    with pytest.warns(UserWarning):
        result = kpde.fit(task(["u*u_t = 1"], "u", ["u = 0 at t = min"])).solve(t=np.linspace(0, 2, 21))
    assert not result["converged"].any()
