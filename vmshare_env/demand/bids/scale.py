"""How large bids usually are, whatever a few extreme ones may be."""

import math

import numpy as np

from vmshare_env.arrays import Floats

_LEFT_OUT = 0.05  # the share of the highest bids


def bid_scale(bids: Floats, otherwise: float) -> float:
    """The highest bid that is at most twice a typical one: for bids from a uniform range, the highest of all.

    Typical is the bid below which half of the money is offered. A plain median would sink to a mass of tiny bids.
    """
    bids = np.sort(bids[bids > 0])
    if not len(bids):
        return otherwise
    left_out = min(math.ceil(_LEFT_OUT * len(bids)), len(bids) - 1)
    money = bids[: len(bids) - left_out].cumsum()
    typical = bids[np.searchsorted(money, money[-1] / 2)]
    return float(bids[bids <= 2 * typical][-1])
