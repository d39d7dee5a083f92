"""A new agent: write its rule for a batch and list its settings, and it is tuned as the baselines are."""

import numpy as np

from vmshare_baselines import Agent
from vmshare_train import compare


class FollowDemand(Agent):
    def __init__(self, env, gap=1):
        super().__init__(env)
        self.gap = gap

    @classmethod
    def grid(cls, scenario):
        return {"gap": [0, 1, 2, 3, 4, 6]}

    def decide(self, seen, memory):
        shortage = seen.requested - seen.held
        at_sources = np.where(seen.held > 0, shortage, np.inf)
        source = at_sources.argmin(1)
        is_worth_it = shortage.max(1) - at_sources.min(1) > self.gap
        destination = np.where(is_worth_it, shortage.argmax(1), source)
        return np.stack([source, destination], axis=1), None


compare("VMShare-v0", {"follow-demand": FollowDemand.tuned("VMShare-v0")}, episodes=50)
