"""How large bids usually are, whatever a few extreme ones may be."""

import math

import numpy as np

from vmshare_env.arrays import Floats

_LEFT_OUT = 0.05  # the share of the highest bids


def bid_scale(bids: Floats, max_bid: float) -> float:
    """About the top of a uniform range that is like `bids`, and at most `max_bid`.

    It rests on the bid below which half of the money is offered: a plain median would sink to a crowd of token bids.
    """
    bids = np.sort(bids[bids > 0])
    if len(bids) > 1:
        bids = bids[: -math.ceil(_LEFT_OUT * len(bids))]
    if not len(bids):
        return max_bid
    money = bids.cumsum()
    typical = bids[np.searchsorted(money, money[-1] / 2)]
    # For a range from 0, that bid lies two thirds of the way up.
    return min(1.5 * float(typical), max_bid)
