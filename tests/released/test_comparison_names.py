"""A model's comparison keeps the method names of version 0.2."""

import numpy as np

import kpde


def test_wild_and_misses_still_work():
    t = np.linspace(0, 5, 60)
    u = np.exp(-t) + 0.002 * np.random.default_rng(0).standard_normal(60)
    u[30] = 3.0
    comparison = kpde.discover({"t": t, "u": u}).comparison
    assert np.flatnonzero(comparison.wild(0, "u")).tolist() == [30]
    assert np.nanmax(abs(comparison.misses("u")[0].values)) < 0.01
