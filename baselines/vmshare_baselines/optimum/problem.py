"""The offline problem that the solvers take: an episode's revenue curves, start and network, and its windows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from vmshare_baselines.optimum.lending import Lending
from vmshare_env.arrays import Curves, Floats, Ints, Moves, Placements, Users
from vmshare_env.checks import MAX_BYTES, fits
from vmshare_env.engine.calls import allocate_books
from vmshare_env.engine.episode import Episode
from vmshare_env.kernel.books import open_books, turn_books
from vmshare_env.kernel.curves import fill_window
from vmshare_env.kernel.jit import chunks, compiled_no_alloc
from vmshare_env.kernel.state import Books
from vmshare_env.model.network import Network
from vmshare_env.model.scenario import Scenario

_BLOCK_CELLS = 2**21
_SAMPLE = 8  # the auctions and supplies that show the size of a user's revenues


class MoveLimits(NamedTuple):
    """A scenario's limits on moves, as far as they can matter to a best plan."""

    per_auction: int  # the moves before each auction that a best plan may need
    transit: int  # the auctions that a moved VM misses
    budget: int | None  # None also where it cannot run out

    @classmethod
    def of(cls, scenario: Scenario) -> "MoveLimits":
        moves = useful_moves(scenario.network, scenario.vms, scenario.moves_per_auction)
        transit = min(scenario.migration_time, scenario.horizon)
        if transit:
            moves = min(moves, scenario.vms)
        budget = scenario.move_budget
        if budget is None or budget >= moves * scenario.horizon:
            return cls(moves, transit, None)
        return cls(min(moves, max(budget, 1)), transit, budget)

    @property
    def are_plain(self) -> bool:
        """Whether moves are instant, and have no budget."""
        return not self.transit and self.budget is None

    def most_moves(self, auctions: int) -> int:
        """The most moves over that many auctions."""
        moves = auctions * self.per_auction
        return moves if self.budget is None else min(moves, self.budget)

    def most_in_transit(self, vms: int) -> int:
        return min(vms, self.most_moves(self.transit))


@dataclass(frozen=True, eq=False)
class Problem:
    """The solvers know no more of an episode than this.

    Attributes:
        curves: given auctions, `lows` and a width, the array whose `[t, k, j]` is φ_k(lows[k] + j).
        saturation: gives, for each station, a supply beyond which its curve is flat at every auction.
        never_falls: whether it is known, without a look, that one more VM never lowers a curve.
        unit: about the worth of one VM for one auction.
        lending: None without it. With it, `curves` are the traded ones, which serve only for bounds. They never fall.
            Beyond `saturation` they rise by the pool's price, which is the least that a VM adds at any station.
    """

    curves: Callable[[slice, Ints, int], Curves]
    auctions: int
    moves_per_auction: int
    limits: MoveLimits
    start: Placements
    network: Network
    saturation: Callable[[], Ints]
    never_falls: bool
    unit: float
    lending: Lending | None

    @classmethod
    def of(cls, episode: Episode) -> "Problem":
        scenario = episode.scenario
        curves = partial(_own_curves_of if scenario.own_auction else _curves_of, episode)
        lending = None if scenario.lending_cost is None else Lending(episode, scenario.lending_cost)
        return cls(
            curves=lending.traded if lending else curves,
            auctions=scenario.horizon,
            moves_per_auction=scenario.moves_per_auction,
            limits=MoveLimits.of(scenario),
            start=episode.start,
            network=scenario.network,
            saturation=episode.saturation,
            never_falls=scenario.auction_traits.never_falls or lending is not None,
            unit=_own_unit(episode) if scenario.own_auction else scenario.last_bid_scale,
            lending=lending,
        )

    @property
    def moves(self) -> int:
        """The number of moves before each auction that a best plan may need."""
        return self.limits.per_auction

    def reach(self) -> tuple[Ints, Ints]:
        """The fewest and the most VMs that each station can come to hold."""
        sent = taken = np.full(len(self.start), self.limits.most_moves(self.auctions))
        if self.network.lacks_links:
            links = np.isfinite(self.network.costs.table)
            np.fill_diagonal(links, False)
            sent = sent * links.any(1)
            taken = taken * links.any(0)
        most = self.network.most_held(int(self.start.sum()))
        return np.maximum(self.start - sent, 0), np.minimum(self.start + taken, most)

    def blocks(self, width: int, longest: int = _BLOCK_CELLS) -> list[slice]:
        """All auctions, in runs whose curves of this width are quick to read."""
        stride = max(1, min(_BLOCK_CELLS // (len(self.start) * width), longest))
        return [slice(first, min(first + stride, self.auctions)) for first in range(0, self.auctions, stride)]

    def whole_curves(self, width: int) -> Curves:
        """The curves of all auctions, from a supply of 0."""
        lows = np.zeros_like(self.start)
        return np.concatenate([self.curves(auctions, lows, width) for auctions in self.blocks(width)])

    def with_stays(self, made: Moves) -> Moves:
        """A move for each step of the episode, from a plan with only `moves` steps to an auction."""
        moves = np.zeros((self.auctions, self.moves_per_auction, 2), np.int64)
        moves[:, -self.moves :] = made.reshape(self.auctions, -1, 2)
        return moves.reshape(-1, 2)


def useful_moves(network: Network, vms: int, moves_per_auction: int) -> int:
    """The cheapest way between two placements takes each VM along one path at most, so more moves are of no use."""
    if moves_per_auction <= vms:
        return moves_per_auction
    hops = 1 if network.costs.obey_triangle_inequality() else network.stations - 1
    return min(moves_per_auction, vms * hops)


def _own_unit(episode: Episode) -> float:
    """The scale of the bids, unless a user's auction earns far more or less than that from a VM."""
    scenario = episode.scenario
    sample = episode.block(0, min(scenario.horizon, _SAMPLE), min(scenario.vms, _SAMPLE) + 1)
    margins = np.abs(np.diff(sample))
    high = float(np.quantile(margins[margins > 0], 0.9)) if margins.any() else scenario.last_bid_scale
    return scenario.last_bid_scale if 1 / 8 < high / scenario.last_bid_scale < 4 else high


def _own_curves_of(episode: Episode, auctions: slice, lows: Ints, width: int) -> Curves:
    """The kernels do not know a user's auction. It is asked of no supply that no station can hold."""
    most = episode.scenario.network.most_held(episode.scenario.vms).max()
    supplies = np.minimum(lows[:, None] + np.arange(width), most)
    asked = int(supplies.max()) + 1
    stride = max(1, _BLOCK_CELLS // (len(lows) * asked))
    firsts = range(auctions.start, auctions.stop, stride)
    blocks = (episode.block(first, min(first + stride, auctions.stop), asked) for first in firsts)
    return np.concatenate([np.take_along_axis(block, supplies[None], 2) for block in blocks])


def _curves_of(episode: Episode, auctions: slice, lows: Ints, width: int) -> Curves:
    if not lows.any():
        return episode.block(auctions.start, auctions.stop, width)
    books = allocate_books(episode.scenario, episode.key, len(episode.users), auctions.stop)
    curves = np.empty((auctions.stop - auctions.start, len(lows), width))
    sold = np.zeros(width)
    for piece in chunks(len(curves), width * (len(lows) + len(episode.users))):
        _fill_windows(books, episode.users, auctions.start + piece.start, piece.start > 0, lows, curves[piece], sold)
    return curves


@compiled_no_alloc
def _fill_windows(
    books: Books, rows: Users, first_step: int, goes_on: bool, lows: Ints, curves: Curves, sold: Floats
) -> None:
    """As `fill_curves`, but each curve from its own low supply, so that a huge pool costs nothing."""
    if not goes_on:
        open_books(books, 0, rows, first_step)
    for t in range(len(curves)):
        books.steps[0] = first_step + t
        if books.steps[0] == books.next_change[0]:
            turn_books(books, 0)
        for k in range(len(lows)):
            fill_window(books, 0, k, lows[k], curves[t, k], sold)


_VECTOR = 8  # cells that the processor takes at once: a loop over a multiple of it has no slow remainder


class Windows(NamedTuple):
    """All stations' curves end to end, a row for each auction. Cells of −∞ flank each, so that no plan leaves it.

    The curves are in the problem's `unit`, and in single precision, because reading them is what takes the time.
    """

    curves: Floats
    rounding: float  # no plan's revenue is lowered by more than this
    edges: Ints  # station k has the cells from `edges[k]` up to `edges[k + 1]`
    widths: Ints  # how many of them are holdings
    starts: Ints  # each station's cell before the first step
    gained: Floats  # at each cell, the VMs held less those at the start

    @classmethod
    def of(cls, problem: Problem) -> "Windows":
        lows, widths = holding_ranges(problem)
        sizes = (widths // _VECTOR + 1) * _VECTOR
        edges = _VECTOR + np.concatenate([[0], np.cumsum(sizes)])
        starts = edges[:-1] + problem.start - lows
        gained = np.arange(edges[-1] + _VECTOR, dtype=float)
        gained[_VECTOR:-_VECTOR] -= np.repeat(starts, sizes)
        curves = np.full((problem.auctions, len(gained)), -np.inf, np.float32)
        rounding = 0.0
        widest = int(widths.max())
        for auctions in problem.blocks(widest):
            block = problem.curves(auctions, lows, widest) / problem.unit
            rounded = block.astype(np.float32)
            rounding += (block - rounded).max(2).sum()
            for k, width in enumerate(widths):
                curves[auctions, edges[k] : edges[k] + width] = rounded[:, k, :width]
        return cls(curves, float(rounding), edges, widths, starts, gained)

    def empty_rows(self, count: int) -> Floats:
        """Rows with a number for each cell. They begin on a cache line, so that no vector straddles two."""
        room = np.zeros(count * len(self.gained) + _VECTOR)
        first = -(room.ctypes.data // room.itemsize) % _VECTOR
        return room[first : first - _VECTOR].reshape(count, -1)


def holding_ranges(problem: Problem) -> tuple[Ints, Ints]:
    """For each station, the first and the number of the holdings within which some best plan stays.

    Refuses a problem whose curves over them would not fit.
    """
    lows, highs = problem.reach()
    needed = np.minimum(highs, np.maximum(problem.saturation(), problem.start))
    # A VM above a station's peak demand earns nothing there. If curves never fall and no detour is cheaper,
    # it could as well have waited at its source and later gone straight to its next station. A capacity only
    # lowers that peak. A missing link breaks the triangle inequality. On traded curves such a VM earns the pool's
    # price, but would earn no less at its source.
    if (needed < highs).any() and problem.network.costs.obey_triangle_inequality() and _never_falls(problem):
        highs = needed
    room = highs - problem.start
    # What a station gives up, the others must hold, unless it is in transit.
    in_transit = problem.limits.most_in_transit(int(problem.start.sum()))
    lows = np.maximum(lows, problem.start - (room.sum() - room) - in_transit)
    widths = highs - lows + 1
    cell_bytes = 8 if problem.moves == 1 else 16
    fits("the bound's curves", cell_bytes * int(widths.sum()) * problem.auctions, "lower horizon or vms")
    return lows, widths


def _never_falls(problem: Problem) -> bool:
    """Whether no curve within reach falls. PUFF's fall only where its halves tie, which most episodes never see."""
    if problem.never_falls:
        return True
    lows, highs = problem.reach()
    width = max(int((np.minimum(highs, problem.saturation()) - lows).max()), 0) + 1
    if 8 * width * problem.auctions > MAX_BYTES:
        return False  # and too large in any case
    return all((np.diff(problem.curves(auctions, lows, width)) >= 0).all() for auctions in problem.blocks(width))
