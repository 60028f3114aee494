"""The minimiser, the banded algebra, the noise model and the beam, against independent answers."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import lapack
from scipy.optimize import least_squares

from kpde.library.beam import beam_search
from kpde.numerics.linalg import solve_banded
from kpde.numerics.minimiser import Stateless, minimise
from kpde.numerics.noise import estimate_noise, is_apiece, isolated
from kpde.smoothing.series import smooth_series
from kpde.spaces.elements import POINTS, TimeMesh

T = np.linspace(0, 3, 40)


@dataclass
class Decay:
    readings: np.ndarray

    def misses(self, theta):
        return (theta[0] * np.exp(-theta[1] * T) - self.readings) / 0.01

    def cost(self, states, theta):
        return float(np.sum(self.misses(theta) ** 2))

    def linearise(self, states, theta):
        slopes = np.exp(-theta[1] * T)[:, None] * np.c_[np.ones(len(T)), -theta[0] * T] / 0.01
        return Stateless(np.c_[slopes, -self.misses(theta)])


@pytest.mark.parametrize("ceiling", [np.inf, 1.2])
@pytest.mark.parametrize("seed", range(3))
def test_the_minimiser_agrees_with_scipy(seed, ceiling):
    objective = Decay(2 * np.exp(-1.5 * T) + 0.01 * np.random.default_rng(seed).standard_normal(len(T)))
    bounds, start = np.array([[-np.inf, 0], [np.inf, ceiling]]), np.array([-20.0, 0.1])
    found = minimise(objective, None, start, np.full(2, np.inf), bounds, gain=1e-9, slack=1e-9)
    peer = least_squares(objective.misses, [1, 1], bounds=bounds)
    assert found.converged
    assert found.theta == pytest.approx(peer.x, rel=1e-5)
    assert found.covariance_root() @ found.covariance_root().T == pytest.approx(
        np.linalg.inv(peer.jac.T @ peer.jac), rel=1e-3
    )


@pytest.mark.parametrize(("reach", "size"), [(5, 50), (40, 120), (40, 333), (64, 65)])
def test_a_banded_solve_is_the_dense_one(reach, size):
    rng = np.random.default_rng(size)
    band, columns = rng.standard_normal((reach + 1, size)), rng.standard_normal((size, 10))
    band[0] = 3 * reach
    lower = sum(np.diag(band[k, : size - k], -k) for k in range(reach + 1))
    found = solve_banded(lapack.dpbtrf(band, lower=1)[0], columns)
    np.testing.assert_allclose(found, np.linalg.solve(lower + np.tril(lower, -1).T, columns), atol=1e-13)


@pytest.mark.parametrize("order", [1, 2])
def test_elements_converge_at_their_order(order):
    def error(count):
        mesh, t = TimeMesh.of((order,), [np.linspace(0, 6, count + 1)]), np.linspace(0, 6, 501)
        states = mesh.interpolate(lambda record, field, times, k: np.sin(times + k * np.pi / 2))
        return abs(mesh.path(states)(0, 0, t, 0) - np.sin(t)).max()

    assert np.log2(error(4) / error(8)) > POINTS + 0.5


@pytest.mark.parametrize("seed", range(4))
def test_the_beam_finds_what_trying_every_subset_finds(seed):
    rng = np.random.default_rng(seed)
    columns = rng.standard_normal((60, 4)) @ rng.standard_normal((4, 11)) + 0.1 * rng.standard_normal(
        (60, 11)
    )
    target, prices = (
        columns[:, [1, 5, 7]] @ [1, -1, 0.5] + 0.03 * rng.standard_normal(60),
        rng.uniform(1, 3, 11),
    )

    def cost(subset):
        squares = np.linalg.lstsq(columns[:, subset], target)[1][0]
        return 30 * np.log(squares) + np.sum(prices[subset] + np.log(60) / 2)

    best = min((list(subset) for size in range(1, 6) for subset in combinations(range(11), size)), key=cost)
    assert list(beam_search(np.c_[columns, target], 60, prices)[0].columns) == best


def test_noise_that_grows_with_the_value_is_told_from_plain_noise():
    values, draws = np.geomspace(0.01, 10, 2000), np.random.default_rng(0).standard_normal(2000)
    plain, growing = estimate_noise(values, 0.2 * draws), estimate_noise(values, 0.05 * values * draws)
    assert (plain.constant, plain.relative) == pytest.approx((0.2, 0), rel=0.05)
    assert growing.deviations(values[[500, -1]]) == pytest.approx(0.05 * values[[500, -1]], rel=0.1)
    assert estimate_noise(values, np.sin(np.arange(2000) / 50)).worth(2000) < 0.02 < plain.worth(2000)


def test_noise_in_proportion_to_each_record_is_told_from_plain_noise():
    shares, draws = np.repeat([0.5, 1, 2], 50), np.random.default_rng(0).standard_normal(150)
    assert is_apiece(shares * draws, np.ones(150), shares)
    assert not is_apiece(draws, np.ones(150), shares)


def test_a_spike_is_wild_and_a_burst_of_model_error_is_not():
    misses = np.random.default_rng(0).standard_normal(400)
    misses[50], misses[200:230] = 30, 30
    assert np.flatnonzero(isolated(misses)).tolist() == [50]


@pytest.mark.parametrize("fault", ["fill", "stuck", "spike"])
def test_smoothing_passes_over_faulty_readings(fault):
    t = np.linspace(0, 10, 300)
    readings = np.sin(t) + 0.01 * np.random.default_rng(0).standard_normal(300)
    where = slice(80, 81 if fault == "spike" else 105)
    readings[where] = {"fill": -9999, "stuck": readings[79], "spike": 4}[fault]
    series = smooth_series([t], [readings])
    assert series.wild[where].all()
    assert series.wild.sum() == where.stop - where.start
    assert abs(series.values - np.sin(t)).max() < 0.04
    assert series.noise.constant == pytest.approx(0.01, rel=0.2)
