"""The shared factorisations, against their textbook definitions."""

import numpy as np
import pytest
import scipy.linalg

from kpde.numerics import linalg
from kpde.numerics.regression import Regression


def test_an_svd_that_does_not_converge_is_taken_by_the_other_driver(monkeypatch):
    def failing(matrix, lapack_driver="gesdd", **options):
        if lapack_driver == "gesdd":
            raise np.linalg.LinAlgError("SVD did not converge")
        return scipy.linalg.svd(matrix, lapack_driver=lapack_driver, **options)

    monkeypatch.setattr(linalg, "svd", failing)
    np.testing.assert_allclose(linalg.robust_svd(np.array([[0.0, 2.0], [3.0, 0.0]]))[1], [3, 2])


@pytest.mark.parametrize("rows", [1, 3, 20])
def test_held_out_fits_solve_the_normal_equations_of_the_other_folds(rows):
    folds, prior = np.random.default_rng(0).standard_normal((4, rows, 6)), np.array([1, 2, 0, 0.5, 3])
    for k, theta in enumerate(Regression(tuple(folds), 4 * rows).held_out(prior, 0.7)):
        others = np.vstack(np.delete(folds, k, axis=0))
        matrix = others[:, :-1] * prior
        expected = prior * np.linalg.solve(matrix.T @ matrix + 0.49 * np.eye(5), matrix.T @ others[:, -1])
        np.testing.assert_allclose(theta, expected, atol=1e-10)
