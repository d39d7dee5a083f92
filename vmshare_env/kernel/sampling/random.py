"""Random numbers as pure functions of a key (SplitMix64, by Steele, Lea and Flood).

Every released episode depends on these bits, so they never change.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from vmshare_env.arrays import Keys
from vmshare_env.kernel.jit import compiled_no_alloc, inlined

Key: TypeAlias = Any  # a uint64

DEMAND_STREAM, START_STREAM, PUFF_STREAM, WAKE_STREAM = range(4)

_GAMMA = np.uint64(0x9E3779B97F4A7C15)


@inlined
def child(key: Key, index: Any) -> Key:
    """The `index`-th key derived from `key`."""
    bits = key + (np.uint64(index) + np.uint64(1)) * _GAMMA
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inlined
def unit(key: Key, index: int) -> float:
    """The `index`-th number of `key`, uniform on [0, 1)."""
    return float(np.int64(child(key, index) >> np.uint64(11))) * 2.0**-53


@inlined
def exponential(key: Key, index: int) -> float:
    return -math.log(1.0 - unit(key, index))


@compiled_no_alloc
def episode_keys(seeds: Keys, episodes: Keys, keys: Keys) -> None:
    for n in range(len(seeds)):
        keys[n] = child(child(seeds[n], 0), episodes[n])
