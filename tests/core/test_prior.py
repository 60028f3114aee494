"""The prior over a formula's inner constants."""

import numpy as np
import pytest

from kpde.library.prior import scale_prior


def test_it_is_flat_over_the_usual_range_and_falls_as_a_power_beyond():
    assert [scale_prior(value, 1, 15) for value in (0.4, 1, 15, 40)] == [0, 0, 0, 0]
    assert scale_prior(1e-3, 1, 15) - scale_prior(1e-2, 1, 15) == pytest.approx(np.log(10))
    assert scale_prior(15e3, 1, 15) == pytest.approx(scale_prior(1e-3, 1, 15))
    assert np.isfinite(scale_prior(0.0, 1, 15))
