"""Inputs on which collocation, or the fit that rests on it, needs its second way."""

import numpy as np
from manufactured import cubic, relative_error

import kpde


def test_pairs_that_cannot_be_solved_again_still_give_their_law():
    """The readings stop short of the ends, whose values a solve takes from the data."""
    task, arrays = cubic(6)
    inner = arrays | {"u": np.where(abs(arrays["x"] - 0.5) < 0.3, arrays["u"], np.nan)}
    model = kpde.fit(task, kpde.make_pairs(task, **inner), refine=False)
    assert relative_error(model.solve(**arrays)["u"], arrays["u"]) < 1e-3
