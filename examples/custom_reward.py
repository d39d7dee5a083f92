"""Train on a reward of one's own, by a wrapper. The comparison still scores the true revenue."""

from typing import Any

import gymnasium as gym
from sb3_contrib import MaskablePPO

from vmshare_env import Observation
from vmshare_train import compare


class RevenueChange(gym.Wrapper):
    """Reward the change in revenue, less a fee for disturbing the network."""

    def reset(self, **arguments: Any) -> Any:
        observation, info = self.env.reset(**arguments)
        self.revenue = Observation(self.env, observation).revenue.sum()
        return observation, info

    def step(self, action: Any) -> Any:
        observation, _, terminated, truncated, info = self.env.step(action)
        reward = info["revenue"] - self.revenue - 0.05 * info["moved"]
        self.revenue = info["revenue"]
        return observation, reward, terminated, truncated, info


env = RevenueChange(gym.make("VMShare-v0"))
model = MaskablePPO("MlpPolicy", env, gamma=0.5, learning_rate=0.002, n_steps=512, n_epochs=4, seed=0, device="cpu")
compare("VMShare-v0", {"calm": model.learn(6000)}, episodes=50)
