import itertools

import gymnasium as gym
import numpy as np
import pytest

from vmshare_env import Sale


def test_an_auction_whose_winners_change_at_the_same_revenue_is_refused():
    calls = itertools.count()

    def by_turns(vms, bids, supply):
        allocation = np.zeros(len(vms), int)
        if supply and len(vms):
            allocation[next(calls) % len(vms)] = 1
        return Sale.at(0.1, allocation)

    with pytest.raises(ValueError, match="two results.*seed its draws"):
        gym.make("VMShare-v0", auction=by_turns).reset(seed=0)
