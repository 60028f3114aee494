"""The noise that readings show without any law."""

import numpy as np
import pytest
from staged import noise

from kpde.pairs.data import Points, Samples
from kpde.trust.readings import likeness, roughness

RNG = np.random.default_rng(5)
LINE = np.linspace(0, 1, 60)
LAYOUTS = {
    "even": Points((np.linspace(0, 1, 2000),)),
    "uneven": Points((np.sort(RNG.uniform(size=2000)),)),
    "logarithmic": Points((np.logspace(-6, 0, 2000),)),
    "plane": Points((LINE, LINE)),
    "long": Points((np.linspace(0, 1, 50_000),)),
    "cloud": Points(tuple(RNG.uniform(size=(2, 2000))), grid=False),
}


def smooth(points):
    return np.sin(5 * points.array.sum(axis=1))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("fault", ["none", "gaps", "spikes"])
def test_the_level_is_that_of_the_noise(layout, fault):
    points = LAYOUTS[layout]
    values = smooth(points) + 0.02 * noise(points.size)
    if fault == "gaps":
        values[noise(points.size, 1) > 0.5] = np.nan
    if fault == "spikes":
        values[::997] = -9999
    found = roughness([Samples(points, values)])
    assert found.white
    assert found.level == pytest.approx(0.02, rel=0.5 if (layout, fault) == ("cloud", "spikes") else 0.2)


def test_noise_that_grows_with_the_value_has_its_root_mean_square():
    points = LAYOUTS["even"]
    deviations = 0.05 * np.exp(-6 * points.columns[0])
    level = roughness([Samples(points, deviations * (20 + noise(2000)))]).level
    assert level == pytest.approx(np.sqrt(np.mean(deviations**2)), rel=0.15)


def test_a_coarsely_sampled_wave_is_not_white():
    t = np.arange(100.0)
    assert not roughness([Samples(Points((t,)), np.sin(1.5 * t))]).white


@pytest.mark.parametrize("layout", LAYOUTS)
def test_neighbours_show_a_smooth_part_half_as_large_as_the_noise(layout):
    points = LAYOUTS[layout]
    part = 0.5 * np.sqrt(2) * np.sin(40 * np.log(points.array + 1e-9 + (layout != "logarithmic")).sum(axis=1))
    assert likeness([Samples(points, noise(points.size))]).score < 3
    assert likeness([Samples(points, noise(points.size) + part)]).score > 3
