"""The false bids and requests that an audit tries first."""

from collections.abc import Sequence

import numpy as np

from vmshare_env import Scenario
from vmshare_env.arrays import Array, Floats, Ints
from vmshare_env.checks import MAX_VMS
from vmshare_env.engine.replay import Bidder

BID_STEPS = 12
MOST_RIVALS = 8
_JUST = 1e-6  # how far "just above" a bid is, as a share of the highest ordinary bid


def highest_ordinary_bids(scenario: Scenario, bidders: Sequence[Bidder]) -> Floats:
    """Where each bidder's even grid ends. Where bids have a tail, the highest is too far out to grid up to."""
    return np.maximum([bidder.bid for bidder in bidders], scenario.bid_scale)


def false_bids(scenario: Scenario, bidders: Sequence[Bidder]) -> Floats:
    """Of shape (lies, bidders): an even grid, the highest bid, and just beside the rivals' bids and one's own."""
    top = scenario.demand.highest_bid
    grids = []
    for bidder, highest in zip(bidders, highest_ordinary_bids(scenario, bidders), strict=True):
        bids = np.append(_rivals_bids(bidder), bidder.bid)
        even = np.linspace(0, highest, BID_STEPS + 1)
        grid = np.concatenate([even, [top], bids - _JUST * highest, bids + _JUST * highest])
        grids.append(np.unique(grid.clip(0, top)))
    return _side_by_side(grids)


def false_requests(scenario: Scenario, bidders: Sequence[Bidder]) -> Ints:
    """Of shape (lies, bidders): one VM, half the truth, a few more or fewer, multiples, and the whole pool."""
    grids = []
    for vms in (bidder.vms for bidder in bidders):
        grid = np.clip([1, vms // 2, vms - 1, vms + 1, vms + 2, vms + 3, 2 * vms, 4 * vms, scenario.vms], 1, MAX_VMS)
        grids.append(np.setdiff1d(grid, [vms]))
    return _side_by_side(grids)


def _rivals_bids(bidder: Bidder) -> Floats:
    """The bids that the bidder meets in most auctions."""
    table = bidder.episode.users
    auctions_met = np.zeros(len(table))
    for stay in table[bidder.rows]:
        end = min(stay["end"], bidder.episode.scenario.horizon)
        overlap = np.minimum(table["end"], end) - np.maximum(table["start"], stay["start"])
        auctions_met += overlap.clip(0) * (table["station"] == stay["station"])
    auctions_met[bidder.rows] = 0
    met = auctions_met > 0
    bids, bid_of_row = np.unique(table["bid"][met], return_inverse=True)
    auctions_by_bid = np.bincount(bid_of_row, auctions_met[met])
    return bids[np.lexsort((abs(bids - bidder.bid), -auctions_by_bid))[:MOST_RIVALS]]


def _side_by_side(grids: Sequence[Array]) -> Array:
    """The grids as columns. A short one repeats, since every bidder plays in every batch."""
    longest = max(map(len, grids))
    return np.stack([np.resize(grid, longest) for grid in grids], axis=1)
