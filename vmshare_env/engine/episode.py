"""An episode's users and revenue curves, which no action changes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vmshare_env.arrays import Curves, Ints, Placements, Users
from vmshare_env.checks import fits, whole
from vmshare_env.demand.table import peak_requested, stretches
from vmshare_env.engine.calls import allocate_books
from vmshare_env.kernel.curves import fill_curves
from vmshare_env.kernel.jit import chunks
from vmshare_env.kernel.lending import trade
from vmshare_env.kernel.state import Books
from vmshare_env.model.scenario import Scenario

_BLOCK_CELLS = 2**21


@dataclass(frozen=True, eq=False)
class Episode:
    """Everything in an episode that no action changes, from `env.unwrapped.episode()`.

    It holds the future, so an agent that reads it cheats. Its steps count auctions. φ_k(v) is station k's revenue
    with v VMs, in the bids' unit of money.

    Attributes:
        scenario: the market's settings.
        users: one record per stay, with the fields `station`, `vms`, `bid`, `start` and `end` (exclusive).
        start: the placement before the first step, of shape (K,).
        key: the random key of the episode, which fixes PUFF's splits.
        day: the recorded day that it replays, or 0.
    """

    scenario: Scenario
    users: Users
    start: Placements
    key: int  # of PUFF's coin flips
    day: int  # among those that a file held

    def curves(self, step: int) -> Curves:
        """The revenue curves at one step.

        Args:
            step: from 0 to the horizon.

        Returns:
            φ_k(v), of shape (K, V + 1).
        """
        step = whole("step", step, 0, self.scenario.horizon)
        return self.block(step, step + 1, self.scenario.vms + 1)[0]

    def block(self, first: int, last: int, width: int) -> Curves:
        """The revenue curves of consecutive steps.

        Args:
            first: the first step.
            last: the step after the last.
            width: the number of supplies, from v = 0 up.

        Returns:
            φ_k(v), of shape (last − first, K, width).
        """
        books = allocate_books(self.scenario, self.key, len(self.users), last)
        return self._read(books, first, last, width, resume=False)

    def blocks(self, width: int) -> Iterator[tuple[slice, Curves]]:
        """The revenue curves of the whole episode, a few steps at a time, which bounds the memory.

        Args:
            width: the number of supplies, from v = 0 up.

        Yields:
            A slice of steps, and their curves, of shape (steps, K, width).
        """
        horizon = self.scenario.horizon
        stride = max(1, _BLOCK_CELLS // (self.scenario.stations * width))
        books = allocate_books(self.scenario, self.key, len(self.users), horizon)
        for first in range(0, horizon, stride):
            last = min(first + stride, horizon)
            yield slice(first, last), self._read(books, first, last, width, resume=first > 0)

    def traded(self, first: int, last: int, width: int) -> Curves:
        """As `block`, but with `lending_cost` the traded curves, from which gains and losses are read.

        A station's traded curve is its revenue if it could sell and buy VMs at the pool's price, and pay the fee.
        """
        if self.scenario.lending_cost is None:
            return self.block(first, last, width)
        return trade(self.whole(first, last), self.scenario.vms, self.scenario.lending_cost, width)

    def whole(self, first: int, last: int) -> Curves:
        """As `block`, and so wide that all curves are flat beyond."""
        return self.block(first, last, int(self.saturation().max()) + 1)

    def saturation(self) -> Ints:
        """For each station, a supply beyond which its curve is flat at every step.

        Returns:
            Numbers of VMs, of shape (K,), each at most V.
        """
        if not self.scenario.auction_traits.levels_off:
            return np.full(self.scenario.stations, self.scenario.vms)
        peak = peak_requested(self.users, self.scenario.stations, self.scenario.horizon)
        return np.minimum(peak, self.scenario.vms)

    def _read(self, books: Books, first: int, last: int, width: int, resume: bool) -> Curves:
        cells = self.scenario.stations * whole("width", width, 1)
        fits("the revenue curves", 8 * (last - first) * cells, "lower vms or the number of stations")
        curves = np.empty((last - first, self.scenario.stations, width))
        if auction := self.scenario.own_auction:
            supplies = np.minimum(np.arange(width), self.scenario.vms).tolist()
            for k in range(self.scenario.stations):
                for begin, end, book in stretches(self.users, k, first, last):
                    curves[begin - first : end - first, k] = auction.outcomes(book, supplies)[0]
            return curves
        scratch = np.empty(width)
        for steps in chunks(len(curves), cells + len(self.users)):
            fill_curves(books, self.users, int(first) + steps.start, curves[steps], scratch, resume)
            resume = True
        return curves
