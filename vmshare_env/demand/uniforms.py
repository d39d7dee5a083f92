"""Uniform numbers for Python code, from the keys of `kernel/sampling/random.py`. No NumPy release can change them."""

import numpy as np

from vmshare_env.arrays import Floats, Keys
from vmshare_env.kernel.sampling.random import episode_keys


def keys_of(seeds: Keys, episodes: Keys) -> Keys:
    """The key of each seed's episode, which fixes all its chance."""
    keys = np.empty(len(seeds), np.uint64)
    episode_keys(seeds, episodes, keys)
    return keys


def derived_keys(key: int, stream: int, count: int) -> Keys:
    """The first `count` keys of one of `key`'s streams, which are numbered from 1 to 2**32 − 1."""
    return keys_of(np.full(count, key, np.uint64), np.uint64(stream << 32) + np.arange(count, dtype=np.uint64))


def uniforms(key: int, stream: int, count: int) -> Floats:
    """The first `count` numbers of a stream, uniform on [0, 1)."""
    return (derived_keys(key, stream, count) >> np.uint64(11)) * 2.0**-53
