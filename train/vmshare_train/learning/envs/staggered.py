"""Copies of a market for a learner that needs no rewards and no infos. This needs no torch."""

import numpy as np

from vmshare_env import Scenario
from vmshare_env.arrays import Bools, Moves, Observations
from vmshare_env.engine.markets import Markets


class StaggeredMarkets:
    """Plays the episodes of `VMShareVecEnv(scenario, count, staggered=True)` after `seed(seed)`, at less cost.

    If it `is_warm`, a reset first lets a whole episode pass with no move. The copies are then spread evenly over their
    episodes from the first step on, so even a short training sees how episodes end.

    Attributes:
        true_reward: the sum of all rewards so far.
    """

    def __init__(self, scenario: Scenario, count: int, seed: int, is_warm: bool = False) -> None:
        self.scenario = scenario
        self._markets = Markets(scenario, count)
        self.true_reward = 0.0
        self._seed = seed
        self._is_warm = is_warm

    def reset(self) -> Observations:
        markets = self._markets
        markets.reset(self._seed)
        self._lengths = 1 + np.arange(markets.count) * markets.last_step // markets.count
        for _ in range(markets.last_step if self._is_warm else 0):
            self._advance(np.zeros((markets.count, 2), np.int64))
        return markets.observations()

    def step(self, moves: Moves) -> tuple[Observations, Bools]:
        """The next observations, and which copies have ended. Those have begun a new episode."""
        ended = self._advance(moves)
        return self._markets.observations(), ended

    def _advance(self, moves: Moves) -> Bools:
        markets = self._markets
        markets.step(moves)
        self.true_reward += markets.rewards.sum()
        ended = markets.steps_taken() == self._lengths
        if ended.any():
            markets.reset(which=np.flatnonzero(ended))
            self._lengths[ended] = markets.last_step
        return ended
