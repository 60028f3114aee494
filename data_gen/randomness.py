"""A random stream for each pair and purpose, so that no pair depends on how many others there are."""

import numpy as np

_STREAMS = {"training": 0, "test": 1, "noise": 2}


def stream(seed: int, purpose: str, index: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAMS[purpose], index)))


def noisy(values: np.ndarray, level: float, source: np.random.Generator) -> np.ndarray:
    """The values plus Gaussian noise of `level` times their own RMS."""
    return values + level * np.sqrt(np.mean(values**2)) * source.standard_normal(values.shape)
