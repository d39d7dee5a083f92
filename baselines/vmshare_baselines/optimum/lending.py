"""What an episode with `lending_cost` earns: R, an auction's revenue after the best loans, less their fees.

R is no sum over stations, so the exact solvers ask for it by placement. The bounds read the traded curves, whose sum is
never below it.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from vmshare_env.arrays import Curves, Floats, Ints, Placements
from vmshare_env.engine.episode import Episode
from vmshare_env.kernel.jit import chunks, compiled
from vmshare_env.kernel.lending import lend

_CELL_WORK = 2**6  # a knapsack's passes over each cell of its curves, about


class Lending:
    """One episode's R and traded curves, at `fee` for each borrowed VM."""

    def __init__(self, episode: Episode, fee: float) -> None:
        self._episode = episode
        self._fee = fee
        self._width = int(episode.saturation().max()) + 1

    def along(self, landed: Placements) -> Floats:
        """R at each auction, with that auction's row of `landed`."""
        return np.concatenate([self._net(block, landed[run]) for run, block in self._episode.blocks(self._width)])

    def by_knapsack(self, landed: Placements) -> Iterator[Floats]:
        """For each auction, R of every row of `landed`."""
        for curves in self._each_auction(self._width):
            yield self._net(np.broadcast_to(curves, (len(landed), *curves.shape)), landed)

    def by_sweeps(self, placements: Ints, landings: Ints) -> Iterator[Floats]:
        """The same, far sooner, for a lattice that leaves out no placement of the pool."""
        for curves in self._each_auction(self._episode.scenario.vms + 1):
            yield _sweep(curves, placements, landings, self._fee, (0,) * len(curves))

    def traded(self, auctions: slice, lows: Ints, width: int) -> Curves:
        """As `Problem.curves`. Beyond the saturation they are straight lines, so a huge pool costs nothing."""
        supplies = lows[:, None] + np.arange(width)
        read = np.minimum(supplies, self._width)
        windows = []
        for run in chunks(auctions.stop - auctions.start, _CELL_WORK * len(lows) * self._width):
            block = self._episode.traded(auctions.start + run.start, auctions.start + run.stop, self._width + 1)
            windows.append(np.take_along_axis(block, read[None], 2) + np.diff(block[..., -2:]) * (supplies - read))
        return np.concatenate(windows)

    def _each_auction(self, width: int) -> Iterator[Curves]:
        for _, block in self._episode.blocks(width):
            yield from block

    def _net(self, curves: Curves, landed: Placements) -> Floats:
        runs = chunks(len(curves), _CELL_WORK * curves[0].size)
        return np.concatenate([lend(curves[run].copy(), landed[run], self._fee)[1] for run in runs])


@partial(compiled, fastmath={"nnan", "nsz"})
def _sweep(curves: Curves, placements: Ints, landings: Ints, fee: float, one_per_station: tuple[int, ...]) -> Floats:
    """R is a distance transform of the revenue, and a loan leads from one entry of a row of `landings` to another.

    Loans can be made in any order, so also in one whose rows first rise and then fall. Two sweeps find them all.
    """
    stations = len(one_per_station)  # a tuple's length is known to the compiler, which then unrolls the loops
    net = np.zeros(len(placements))
    for s in range(len(placements)):
        for k in range(stations):
            net[s] += curves[k, placements[s, k]]
    for visit in range(2 * len(landings)):
        i = min(visit, 2 * len(landings) - 1 - visit)  # forwards, then backwards
        best = -np.inf
        for k in range(stations):
            best = max(best, net[landings[i, k]])
        for k in range(stations):
            net[landings[i, k]] = max(net[landings[i, k]], best - fee)
    return net
