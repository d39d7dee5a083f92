"""An auction of one's own. The baselines and the optimum play by it, and the report shows what the users got."""

import numpy as np

from vmshare_env import Sale
from vmshare_train import compare

RESERVE = 0.2


def next_price(vms: np.ndarray, bids: np.ndarray, supply: int) -> Sale:
    """The highest bids win, and all pay the highest losing bid, or the reserve price if that is higher."""
    bidder = np.repeat(np.arange(len(vms)), vms * (bids >= RESERVE))  # one entry for each VM requested
    ranked = bidder[np.argsort(-bids[bidder], kind="stable")]
    price = bids[ranked[supply]] if supply < len(ranked) else RESERVE
    return Sale.at(price, np.bincount(ranked[:supply], minlength=len(vms)))


compare("VMShare-v0", auction=next_price, episodes=50)
