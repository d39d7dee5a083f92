"""One episode, apart from any play of it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vmshare_env.arrays import (
    Curves,
    Ints,
    Placements,
    Users,
)
from vmshare_env.checks import fits, whole
from vmshare_env.demand.table import peak_requested
from vmshare_env.engine.allocate import allocate
from vmshare_env.kernel.curves import fill_curves
from vmshare_env.model.scenario import Scenario

_BLOCK_CELLS = 2**21


@dataclass(frozen=True, eq=False)
class Episode:
    """All that no action changes, from `env.unwrapped.episode()`. It holds the future: an agent that reads it cheats.

    Attributes:
        users: one record per stay, with the fields `station`, `vms`, `bid`, `start` and `end` (exclusive).
        start: the placement before the first step.
    """

    scenario: Scenario
    users: Users
    start: Placements
    key: int  # of PUFF's coin flips
    day: int  # among those that a file held

    def curves(self, step: int) -> Curves:
        """φ_k(v) at `step`, of shape (K, V + 1)."""
        step = whole("step", step, 0, self.scenario.horizon)
        return self.block(step, step + 1, self.scenario.vms + 1)[0]

    def block(self, first: int, last: int, width: int) -> Curves:
        """φ_k(v) for v below `width`, at the steps from `first` up to `last`: shape (steps, K, width)."""
        shape = (last - first, self.scenario.stations, width)
        fits("the revenue curves", 8 * shape[0] * shape[1] * width, "lower vms or the number of stations")
        state = allocate(self.scenario, 1, self.scenario.horizon, len(self.users))
        state.keys[0] = self.key
        curves = np.empty(shape)
        fill_curves(state, self.users, first, curves, np.zeros(width))
        return curves

    def blocks(self, width: int) -> Iterator[tuple[slice, Curves]]:
        """The curves of the whole episode, a few steps at a time."""
        horizon = self.scenario.horizon
        stride = max(1, _BLOCK_CELLS // (self.scenario.stations * width))
        for first in range(0, horizon, stride):
            last = min(first + stride, horizon)
            yield slice(first, last), self.block(first, last, width)

    def saturation(self) -> Ints:
        """For each station, a supply beyond which its curve is flat at every step."""
        peak = peak_requested(self.users, self.scenario.stations, self.scenario.horizon)
        return np.minimum(peak, self.scenario.vms)
