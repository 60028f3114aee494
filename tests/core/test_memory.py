"""A fit that would not fit in memory is refused before any work."""

import tracemalloc

import numpy as np
import pytest
from manufactured import cubic

import kpde
from kpde.fitting import memory
from kpde.fitting.collocation import training


@pytest.mark.parametrize("refine", [True, False])
def test_refusal_comes_first_and_names_the_settings_that_help(monkeypatch, refine):
    monkeypatch.setattr(memory, "available", lambda: 2**28)
    monkeypatch.setattr(training, "training_cases", lambda *_: pytest.fail("Smoothing has begun."))
    task, arrays = cubic()
    with pytest.raises(kpde.InputError, match=r"GiB, and there are 0\.2\..*data\.train_pairs") as caught:
        kpde.fit(task, kpde.make_pairs(task, **arrays), refine=refine)
    assert ("refine=false" in str(caught.value)) == refine


def test_the_remedies_do_help(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 2**31)
    task, values = cubic()[0], np.ones((100, 5000))
    pairs = kpde.make_pairs(task, x=np.linspace(0, 1, 5000), u=values, f=values)
    with pytest.raises(kpde.InputError):
        memory.check_memory(task, pairs, refining=True)
    memory.check_memory(task, pairs, refining=False)
    memory.check_memory(task, pairs[:10], refining=True)


def test_the_estimate_grows_at_least_as_fast_as_the_real_peak():
    def measured(count):
        task, arrays = cubic(count, points=1000)
        pairs = kpde.make_pairs(task, **arrays)
        tracemalloc.start()
        try:
            kpde.fit(task, pairs, learner=kpde.Poly(3), refine=True)
            return np.array([memory.estimate(task, pairs, True), tracemalloc.get_traced_memory()[1]])
        finally:
            tracemalloc.stop()

    estimated, real = measured(12) - measured(3)
    assert estimated > real
