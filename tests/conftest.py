"""What every test shares: one thread, and a data cache that is not the user's."""

import os

import pytest

# Set before NumPy loads. More threads only slow the tests' small matrices down.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")


@pytest.fixture(scope="session", autouse=True)
def data_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("KPDE_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def no_progress_lines(monkeypatch):
    """They come by the clock, so a slow machine would write some where a test expects silence."""
    monkeypatch.setattr("kpde.progress._PAUSE", 1e9)
