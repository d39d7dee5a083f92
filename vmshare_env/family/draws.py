"""A market's random numbers. Each has a name, so that no draw depends on which others are made."""

import math
import zlib

import numpy as np

from vmshare_env.arrays import Floats
from vmshare_env.demand.uniforms import uniforms
from vmshare_env.family.ranges import CHANCES, OPTIONS, RANGES, USUAL


def rounded(value: float) -> float:
    """Three significant digits: easy to read, and the same with any library's `exp` and `log`."""
    return float(f"{value:.3g}")


class Draws:
    """The numbers of one seed. The same name always gives the same number."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def array(self, name: str, *shape: int) -> Floats:
        """Uniform on [0, 1)."""
        return uniforms(self._seed, zlib.crc32(name.encode()), math.prod(shape)).reshape(shape)

    def uniform(self, name: str, low: float, high: float) -> float:
        return rounded(low + (high - low) * self.array(name, 1).item())

    def quantity(self, name: str, best_of: int = 1) -> float:
        """A number from `RANGES`: the largest of `best_of` draws."""
        ends = RANGES[name]
        values = []
        for band, place in self.array(name, best_of, 2):
            low, high = (ends.usual_low, ends.usual_high) if band < USUAL else (ends.low, ends.high)
            values.append(low * (high / low) ** place)
        return rounded(max(values))

    def count(self, name: str, best_of: int = 1) -> int:
        return round(self.quantity(name, best_of))

    def has(self, feature: str) -> bool:
        return self.array(feature, 1).item() < CHANCES[feature]

    def option(self, name: str) -> str:
        levels = np.cumsum(list(OPTIONS[name].values()))
        return list(OPTIONS[name])[levels[:-1].searchsorted(self.array(name, 1).item(), "right")]
