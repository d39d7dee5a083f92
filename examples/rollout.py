"""A rollout agent: it tries a few moves on futures of its own, lets a baseline play on, and makes the best.

vmshare compare VMShareRoad-v0 --steps 0 --policy examples/rollout.py:Rollout --policy base=greedy
"""

import numpy as np

from vmshare_baselines import Greedy
from vmshare_env import Observation


class Rollout:
    def __init__(self, env, futures=32, depth=12):
        self.scenario = env.unwrapped.scenario
        self.base = Greedy.tuned(env)
        self.futures = futures
        self.depth = depth

    def __call__(self, observation, fork):
        envs = fork(self.futures)
        return max(self.candidates(observation), key=lambda action: self.value(envs, action))

    def candidates(self, observation):
        """The baseline's action, and each move from the station that would lose least. One of those stays."""
        seen = Observation(self.scenario, observation)
        source = np.where(seen.movable > 0, seen.losses[:, 0], np.inf).argmin()
        moves = np.array([(source, destination) for destination in range(self.scenario.stations)])
        return [self.base.predict(observation)[0], *self.scenario.actions.encode(moves)]

    def value(self, envs, action):
        """The mean return of this action, and of the baseline's after it."""
        envs.reset()  # with no seed, every action meets the same futures
        actions = np.array([action] * self.futures)
        total = 0.0
        for _ in range(self.depth):
            observations, rewards, terminated, truncated, _ = envs.step(actions)
            total += rewards.mean()
            if terminated[0] or truncated[0]:
                break
            actions, _ = self.base.predict(observations)
        return total
