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
from vmshare_env.engine.allocate import allocate_books
from vmshare_env.kernel.curves import fill_curves
from vmshare_env.kernel.pieces import pieces
from vmshare_env.kernel.state import Books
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
        books = allocate_books(self.scenario, self.key, len(self.users), last)
        return self._read(books, first, last, width, goes_on=False)

    def blocks(self, width: int) -> Iterator[tuple[slice, Curves]]:
        """The curves of the whole episode, a few steps at a time."""
        horizon = self.scenario.horizon
        stride = max(1, _BLOCK_CELLS // (self.scenario.stations * width))
        books = allocate_books(self.scenario, self.key, len(self.users), horizon)
        for first in range(0, horizon, stride):
            last = min(first + stride, horizon)
            yield slice(first, last), self._read(books, first, last, width, goes_on=first > 0)

    def saturation(self) -> Ints:
        """For each station, a supply beyond which its curve is flat at every step."""
        peak = peak_requested(self.users, self.scenario.stations, self.scenario.horizon)
        return np.minimum(peak, self.scenario.vms)

    def _read(self, books: Books, first: int, last: int, width: int, goes_on: bool) -> Curves:
        cells = self.scenario.stations * whole("width", width, 1)
        fits("the revenue curves", 8 * (last - first) * cells, "lower vms or the number of stations")
        curves = np.empty((last - first, self.scenario.stations, width))
        scratch = np.empty(width)
        for steps in pieces(len(curves), cells + len(self.users)):
            fill_curves(books, self.users, int(first) + steps.start, curves[steps], scratch, goes_on)
            goes_on = True
        return curves
