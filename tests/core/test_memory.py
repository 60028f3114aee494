"""A fit that would not fit in memory is refused before any work."""

import tracemalloc

import numpy as np
import pytest
from manufactured import cubic

import kpde
from kpde.fitting import memory
from kpde.fitting.training import Training
from kpde.fitting.transcriptions.spectral import transcription


def needed(task, pairs, refine):
    return memory.for_spectral(Training(task, pairs, (), kpde.Auto(), kpde.Smoother(), kpde.Solver(), refine))


@pytest.mark.parametrize("refine", [True, False])
def test_refusal_comes_first_and_names_the_settings_that_help(monkeypatch, refine):
    monkeypatch.setattr(memory, "available", lambda: 2**26)
    monkeypatch.setattr(transcription, "training_cases", lambda *_: pytest.fail("Smoothing has begun."))
    task, arrays = cubic()
    with pytest.raises(kpde.InputError, match=r"GiB, and there are 0\.06\..*data\.train_pairs") as caught:
        kpde.fit(task, kpde.make_pairs(task, **arrays), refine=refine)
    assert ("refine=false" in str(caught.value)) == refine


def test_a_small_fit_runs_in_a_small_container(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 2**28)
    task, arrays = cubic()
    assert kpde.fit(task, kpde.make_pairs(task, **arrays)).verdict.grade == "good"


def test_the_remedies_do_help():
    task, values = cubic()[0], np.ones((100, 5000))
    pairs = kpde.make_pairs(task, x=np.linspace(0, 1, 5000), u=values, f=values)
    assert max(needed(task, pairs, False), needed(task, pairs[:10], True)) < 2**31 < needed(task, pairs, True)


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": "3000"}),
        ("0::/jobs/mine", {"jobs/memory.max": "3000", "jobs/mine/memory.max": "max"}),
        ("0::/jobs/mine", {"jobs/memory.max": "9000", "jobs/mine/memory.max": "3000"}),
        ("5:cpu,cpuacct:/other\n4:memory:/jobs/mine", {"memory/jobs/memory.limit_in_bytes": "3000"}),
        ("4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": "3000"}),
    ],
)
def test_the_limit_of_any_enclosing_control_group_counts(tmp_path, groups, files):
    for name, text in {
        "proc/self/cgroup": groups,
        **{f"sys/fs/cgroup/{n}": t for n, t in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory.available(tmp_path) == 3000


def test_memory_that_runs_out_all_the_same_is_a_message(monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(transcription, "training_cases", exhausted)
    task, arrays = cubic()
    with pytest.raises(kpde.InputError, match=r"ran out of memory.*data\.train_pairs"):
        kpde.fit(task, kpde.make_pairs(task, **arrays))


def test_the_estimate_grows_at_least_as_fast_as_the_real_peak():
    def measured(count):
        task, arrays = cubic(count, points=1000)
        pairs = kpde.make_pairs(task, **arrays)
        tracemalloc.start()
        try:
            kpde.fit(task, pairs, learner=kpde.Poly(3), refine=True)
            return np.array([needed(task, pairs, True), tracemalloc.get_traced_memory()[1]])
        finally:
            tracemalloc.stop()

    estimated, real = measured(12) - measured(3)
    assert estimated > real
