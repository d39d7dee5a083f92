"""One episode, apart from any play of it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vmshare_env.arrays import Array
from vmshare_env.checks import fits
from vmshare_env.demand.table import peak_requested
from vmshare_env.engine.allocate import allocate
from vmshare_env.kernel.curves import fill_curves
from vmshare_env.model.scenario import Scenario

_BLOCK_CELLS = 2**21


@dataclass(frozen=True, eq=False)
class Episode:
    """All that no action changes: the users, the start, and the key of PUFF's coin flips."""

    scenario: Scenario
    users: Array
    start: Array
    key: int
    day: int

    def curves(self, step: int) -> Array:
        """φ_k(v) at `step`, of shape (K, V + 1)."""
        return self.block(step, step + 1, self.scenario.vms + 1)[0]

    def block(self, first: int, last: int, width: int) -> Array:
        """φ_k(v) for v below `width`, at the steps from `first` up to `last`: shape (steps, K, width)."""
        shape = (last - first, self.scenario.stations, width)
        fits("the revenue curves", 8 * shape[0] * shape[1] * width, "lower vms or the number of stations")
        state = allocate(self.scenario, 1, self.scenario.horizon, len(self.users))
        state.keys[0] = self.key
        curves = np.empty(shape)
        fill_curves(state, self.users, first, curves, np.zeros(width))
        return curves

    def blocks(self, width: int) -> Iterator[tuple[slice, Array]]:
        """The curves of the whole episode, a few steps at a time."""
        horizon = self.scenario.horizon
        stride = max(1, _BLOCK_CELLS // (self.scenario.stations * width))
        for first in range(0, horizon, stride):
            last = min(first + stride, horizon)
            yield slice(first, last), self.block(first, last, width)

    def saturation(self) -> Array:
        """For each station, a supply beyond which its curve is flat at every step."""
        peak = peak_requested(self.users, self.scenario.stations, self.scenario.horizon)
        return np.minimum(peak, self.scenario.vms)
