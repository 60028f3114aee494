"""Initial-value problems with a known law, against closed forms and SciPy."""

import numpy as np
import pytest
from recorded import distance, integrate, task

import kpde
from kpde.smoothing.cases import domains_of
from kpde.smoothing.signals import forcing_signals


def test_stiff_kinetics_over_nine_decades():
    def rates(_, y):
        made, used = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-made, made - used, used]

    t = np.r_[0, np.logspace(-5, 4, 50)]
    equations = ["a_t = 1e4*b*c - 0.04*a", "b_t = 0.04*a - 1e4*b*c - 3e7*b**2", "c_t = 3e7*b**2"]
    result = kpde.fit(task(equations, "abc", [f"{n} = {int(n == 'a')} at t = min" for n in "abc"])).solve(t=t)
    for name, true in zip("abc", integrate(rates, [1, 0, 0], t)):
        assert distance(result[name], true) < 1e-6


@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
def test_the_error_follows_the_tolerance_and_stays_within_the_band(tolerance):
    t, problem = np.linspace(0, 60, 400), task(["u_tt = -u"], "u", ["u = 1 at t = min", "u_t = 0 at t = min"])
    result = kpde.fit(problem, solver=kpde.Solver(tolerance=tolerance)).solve(t=t)
    assert distance(result["u"], np.cos(t)) < 10 * tolerance
    assert np.linalg.norm(result["u"] - np.cos(t)) < 3 * np.linalg.norm(result["u_std"])


def test_dry_friction_sticks_where_the_closed_form_does():
    """Each half swing loses 0.6 of its amplitude, and the spring cannot move the mass from within 0.3."""
    problem = task(["u_tt = -u - 0.3*sign(u_t)"], "u", ["u = 2 at t = min", "u_t = 0 at t = min"])
    result = kpde.fit(problem).solve(t=np.pi * np.arange(6))
    assert result["u"].ravel() == pytest.approx([2, -1.4, 0.8, -0.2, -0.2, -0.2], abs=2e-3)


def test_a_solution_that_blows_up_is_a_failed_solve():
    with pytest.warns(UserWarning):
        result = kpde.fit(task(["u_t = u**2"], "u", ["u = 1 at t = min"])).solve(t=np.linspace(0, 2, 41))
    assert not result["converged"].any()
    assert result["u"].ravel()[:19] == pytest.approx(1 / (1 - np.arange(19) / 20), rel=1e-6)


@pytest.mark.parametrize("declared", [{}, {"held": ["f"]}])
def test_a_square_wave_keeps_its_jumps(declared):
    t, f = np.arange(80) / 10, np.repeat([1.0, -1, 0.5, 1], 20)
    true = np.r_[0, np.convolve(f, (1 - np.exp(-0.1)) * np.exp(-t))[:79]]
    result = kpde.fit(task(["u_t = f - u"], "u", ["u = 0 at t = min"], "f", **declared)).solve(t=t, f=f)
    assert distance(result["u"], true) < 1e-7


def test_the_loud_part_of_a_swelling_input_is_not_taken_for_jumps():
    rng = np.random.default_rng(0)
    rates, phases, t = rng.uniform(0, 2.2, 40), rng.uniform(0, 7, 40), np.arange(1500.0)
    waves, lag = np.exp(t[:, None] * (1j * rates + 0.003) + 1j * phases), 1 + 1j * rates + 0.003
    true = ((waves - waves[0] * np.exp(-t[:, None])) / lag).real.sum(axis=1)
    model = kpde.fit(task(["u_t = f - u"], "u", ["u = 0 at t = min"], "f"))
    assert distance(model.solve(t=t, f=waves.real.sum(axis=1))["u"].ravel()[:-20], true[:-20]) < 5e-3


def test_a_turn_at_the_end_of_an_input_is_no_jump():
    t = np.linspace(0, 1, 30)
    problem = task(["u_t = f"], "u", ["u = 0 at t = min"], "f")
    ramp = np.linspace(0, -0.75, 26)
    for end, count in (([-0.8, -0.865, -0.85, -0.74], 0), ([-0.78, -0.81, -0.84, 1], 1)):
        pairs = kpde.make_pairs(problem, t=t, f=np.r_[ramp, end])
        (signals,) = forcing_signals(problem, pairs, domains_of(problem, pairs), kpde.Smoother())
        assert len(signals["f"].breaks) == count
