"""Kernels and their features against autodiff, Bessel functions and dense matrices."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from manufactured import problem
from scipy.special import gamma, kv

import kpde
from kpde.kernels import kernel_basis
from kpde.kernels.autodiff import kernel_derivative
from kpde.kernels.functions import KERNELS
from kpde.pairs.data import Points
from kpde.smoothing import smoothed_values
from kpde.spaces.basis import chebyshev_basis
from kpde.spaces.tensor import TensorBasis, kron_apply

X = np.r_[0, np.random.default_rng(0).random(20), 1]
OFFSETS = X[:, None] - X


def matern(nu, r):
    s = np.sqrt(2 * nu) * np.maximum(abs(r), 1e-12)
    return 2 ** (1 - nu) / gamma(nu) * s**nu * kv(nu, s)


@pytest.mark.parametrize("length", [0.02, 0.3, 4.0])
@pytest.mark.parametrize("order", range(5))
def test_gaussian_closed_form_matches_autodiff(length, order):
    basis = kernel_basis("gaussian", length)
    expected = kernel_derivative(KERNELS["gaussian"], OFFSETS / length, order)
    np.testing.assert_allclose(basis(X, order) @ basis(X).T * length**order, expected, atol=1e-9)


@pytest.mark.parametrize(("name", "nu"), [("matern52", 2.5), ("matern72", 3.5), ("matern92", 4.5)])
def test_matern_features_match_the_bessel_form(name, nu):
    basis = kernel_basis(name, 0.3)
    np.testing.assert_allclose(basis(X) @ basis(X).T, matern(nu, OFFSETS / 0.3), atol=1e-8)
    above, below = (matern(nu, (OFFSETS + step) / 0.3) for step in (1e-4, -1e-4))
    np.testing.assert_allclose(basis(X, 1) @ basis(X).T, (above - below) / 2e-4, atol=1e-5)


def test_matern_derivatives_are_right_at_zero_distance():
    # The series of Matérn 5/2 begins 1 - 5 r^2 / 6 + 25 r^4 / 24.
    found = [kernel_derivative(KERNELS["matern52"], np.zeros(1), order)[0] for order in range(5)]
    np.testing.assert_allclose(found, [1, 0, -5 / 3, 0, 25], atol=1e-12)


@pytest.mark.parametrize("order", range(5))
def test_chebyshev_derivatives(order):
    expected = [np.polynomial.Chebyshev.basis(k, [0, 1]).deriv(order)(X) for k in range(9)]
    np.testing.assert_allclose(chebyshev_basis(9)(X, order).T, expected, rtol=1e-9, atol=1e-9)


def test_kronecker_products_need_not_be_formed():
    rng = np.random.default_rng(1)
    for axes in (1, 2, 3) * 4:
        matrices = [rng.standard_normal(rng.integers(1, 6, 2)) for _ in range(axes)]
        dense = reduce(np.kron, matrices)
        columns = rng.standard_normal((dense.shape[1], 3))
        np.testing.assert_allclose(kron_apply(matrices, columns), dense @ columns, atol=1e-12)


@pytest.mark.parametrize("grid", [True, False])
def test_tensor_features_give_the_mixed_derivative_of_the_product_kernel(grid):
    widths, lengths = np.array([2.0, 0.5]), np.array([0.8, 0.3])
    basis = TensorBasis.full([kernel_basis("gaussian", r) for r in lengths / widths], widths, [99, 99])
    points = Points((2 * np.sort(X[:5]), 0.5 * np.sort(X[-5:])), grid)

    def kernel(x, y, centre):
        return jnp.exp(-jnp.sum(((jnp.array([x, y]) - centre) / lengths) ** 2) / 2)

    with jax.enable_x64(True):
        mixed = jax.jit(jax.vmap(jax.grad(jax.grad(jax.grad(kernel), 1), 1), (0, 0, None)))
        expected = np.array(mixed(*points.array.T, points.array[1]))
    np.testing.assert_allclose(basis.apply(basis.matrix(points)[1], points, (1, 2)), expected, atol=1e-9)


def test_a_new_kernel_is_one_small_function(monkeypatch):
    with pytest.raises(kpde.InputError, match="no kernel is called 'cauchy'"):
        kpde.Smoother(kernel="cauchy")
    monkeypatch.setitem(KERNELS, "cauchy", lambda r: 1 / (1 + r**2))
    task, x = problem(["u_x = f"], ["u = 0 at x = 0"]), np.linspace(0, 1, 30)
    pairs = kpde.make_pairs(task, x=x, u=np.sin(5 * x), f=5 * np.cos(5 * x))
    found = smoothed_values(task, pairs, ["u_xx"], kpde.Smoother(kernel="cauchy", length=1.0))
    np.testing.assert_allclose(found["u_xx"], -25 * np.sin(5 * x), atol=0.05)
