"""The environment as our own training sees it: the same best policy, with far less noise."""

import math
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from vmshare_env.arrays import Array
from vmshare_env.checks import fits
from vmshare_env.kernel.jit import compiled
from vmshare_env.model.scenario import Scenario
from vmshare_train.learning.vec_env import VMShareVecEnv


class TrainingEnv(VMShareVecEnv):
    """With `shaping`, a move is paid at once all that it would add, discounted, if no other move followed.

    Staying is paid 0. This is potential-based shaping (Ng, Harada and Russell, 1999), where the potential is
    the discounted revenue of staying put. It reads the future of training episodes; the policy never does.
    """

    def __init__(self, scenario: Scenario, n_envs: int, gamma: float, shaping: bool) -> None:
        super().__init__(scenario, n_envs)
        self.true_reward = 0.0  # summed over all steps so far
        self._gamma, self._shaping = gamma, shaping
        self._scale = max(1 - gamma, 1 / scenario.horizon) / scenario.max_bid
        self._worth = np.zeros((self.num_envs, scenario.horizon, scenario.stations, 0), np.float32)

    def reset(self) -> Array:
        observations = super().reset()
        # First episodes end at staggered steps, so that every rollout holds all times of day.
        self._steps_left = 1 + np.arange(self.num_envs) * self.scenario.horizon // self.num_envs
        self._foresee(np.arange(self.num_envs))
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        markets = self.markets
        markets.step(self._moves)
        state = markets.state
        self.true_reward += state.money[0].sum()
        rewards = self._shaped_rewards() if self._shaping else state.money[0]
        rewards = (rewards * self._scale).astype(np.float32)

        self._steps_left -= 1
        ended = self._steps_left == 0
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if ended.any():
            which, final = np.flatnonzero(ended), markets.observations()
            for n in which:
                # Shaped rewards already hold the rest of the episode, so they are not bootstrapped.
                infos[n] = {"terminal_observation": final[n], "TimeLimit.truncated": not self._shaping}
            markets.reset(which=which)
            self._steps_left[which] = self.scenario.horizon
            self._foresee(which)
        return markets.observations(), rewards, ended, infos

    def _shaped_rewards(self) -> Array:
        state = self.markets.state
        n = np.arange(self.num_envs)[:, None]
        levels = np.minimum(state.placement[n, self._moves] + [1, 0], self._worth.shape[3] - 1)
        given_up, gained = self._worth[n, state.steps[:, None] - 1, self._moves, levels].T
        return state.moved * (gained - given_up) - state.money[2]

    def _foresee(self, which: Array) -> None:
        """`_worth[n, t, k, u]` is the discounted revenue of station k's u-th VM from step t on."""
        for n in which if self._shaping else ():
            episode = self.markets.episode(n)
            width = int(episode.saturation().max()) + 1
            if width >= self._worth.shape[3]:
                room = min(width + width // 8, self.scenario.vms + 1) + 1
                fits(
                    "reward shaping",
                    4 * room * math.prod(self._worth.shape[:3]),
                    "lower n_envs, or set shaping to false",
                )
                self._worth = np.pad(self._worth, [(0, 0)] * 3 + [(0, room - self._worth.shape[3])])
            _discount(episode.block(0, self.scenario.horizon, width), self._gamma, self._worth[n])


@compiled
def _discount(curves: Array, gamma: float, worth: Array) -> None:
    steps, stations, width = curves.shape
    later = np.zeros(worth.shape[1:])
    for t in range(steps - 1, -1, -1):
        for k in range(stations):
            for u in range(1, width):
                later[k, u] = curves[t, k, u] - curves[t, k, u - 1] + gamma * later[k, u]
            for u in range(worth.shape[2]):
                worth[t, k, u] = later[k, u]
