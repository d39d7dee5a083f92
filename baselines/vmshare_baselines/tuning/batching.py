"""Lets one agent play many trials in a batch: settings that differ by market, and common random numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from vmshare_env.arrays import Floats, Ints

Setting: TypeAlias = float | Floats  # for all markets, or for each


@dataclass(frozen=True)
class ByMarket:
    """Given in place of a setting's value: market n plays with `values[trial[n]]`."""

    values: Sequence[Any]
    trial: Ints


def setting(check: Callable[..., float], name: str, value: Any, *limits: float) -> Setting:
    """`check(name, value, *limits)`, for a value that may be `ByMarket`."""
    if isinstance(value, ByMarket):
        return np.array([check(name, one, *limits) for one in value.values])[value.trial]
    return check(name, value, *limits)


class SharedRng:
    """Given in place of a seed: market n draws what episode `episode[n]` would in a batch of all `episodes`."""

    def __init__(self, seed: int, episodes: int, episode: Ints) -> None:
        self._rng = np.random.default_rng(seed)
        self._episodes = episodes
        self._episode = episode

    def integers(self, high: int, *, size: int) -> Ints:
        return self._rng.integers(high, size=self._episodes).take(self._episode)

    def random(self, size: tuple[int, int]) -> Floats:
        return self._rng.random((self._episodes, size[1])).take(self._episode, 0)


Rng: TypeAlias = np.random.Generator | SharedRng


def rng_from(seed: int | SharedRng | None) -> Rng:
    return seed if isinstance(seed, SharedRng) else np.random.default_rng(seed)
