"""The environment as our own training sees it: the same best policy, with far less noise."""

import math
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from vmshare_env.arrays import Curves, Floats, Ints, Observations
from vmshare_env.checks import fits
from vmshare_env.kernel.jit import compiled
from vmshare_env.model.scenario import Scenario
from vmshare_train.learning.vec_env import VMShareVecEnv

_ABOVE_HOLDING = np.array([1, 0])


class TrainingEnv(VMShareVecEnv):
    """With `shaping`, a move is paid at once all that it would add, discounted, if no other move followed.

    Staying is paid 0. This is potential-based shaping (Ng, Harada and Russell, 1999), where the potential is
    the discounted revenue of staying put. It reads the future of training episodes; the policy never does.
    """

    def __init__(self, scenario: Scenario, n_envs: int, gamma: float, shaping: bool) -> None:
        super().__init__(scenario, n_envs)
        self.true_reward = 0.0  # summed over all steps so far
        self._gamma = gamma
        self._shaping = shaping
        self.reward_scale = max(1 - gamma, 1 / scenario.horizon) / scenario.max_bid
        # `[n, t, k, u]` is the discounted revenue of station k's u-th VM from step t on. The last level is worth 0.
        self._worth = np.zeros((self.num_envs, scenario.horizon, scenario.stations, 0), np.float32)

    def reset(self) -> Observations:
        observations = super().reset()
        # First episodes end at staggered steps, so that every rollout holds all times of day.
        self._steps_left = 1 + np.arange(self.num_envs) * self.scenario.horizon // self.num_envs
        self._foresee(np.arange(self.num_envs))
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        markets = self.markets
        markets.step(self.moves)
        self.true_reward += markets.rewards.sum()
        rewards = self._shaped_rewards() if self._shaping else markets.rewards
        rewards = (rewards * self.reward_scale).astype(np.float32)

        self._steps_left -= 1
        ended = self._steps_left == 0
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if ended.any():
            which = np.flatnonzero(ended)
            final = markets.observations()
            for n in which:
                # Shaped rewards already hold the rest of the episode, so they are not bootstrapped.
                infos[n] = {"terminal_observation": final[n], "TimeLimit.truncated": not self._shaping}
            markets.reset(which=which)
            self._steps_left[which] = self.scenario.horizon
            self._foresee(which)
        return markets.observations(), rewards, ended, infos

    def _shaped_rewards(self) -> Floats:
        """What the moved VM is worth at its destination, less its worth at its source and the move's cost."""
        state = self.markets.state
        market = np.arange(self.num_envs)[:, None]
        step = state.steps[:, None] - 1
        # These hold two columns, the source's and the destination's. The move has been made,
        # so the VM was one above what the source holds now, and is the last that the destination holds.
        held = state.placement[market, self.moves]
        level = np.minimum(held + _ABOVE_HOLDING, self._worth.shape[3] - 1)
        given_up, gained = self._worth[market, step, self.moves, level].T
        return state.moved * (gained - given_up) - self.markets.costs

    def _foresee(self, which: Ints) -> None:
        """Work out the worth of every VM in the new episodes of the markets `which`."""
        if not self._shaping:
            return
        for n in which:
            episode = self.markets.episode(n)
            width = int(episode.saturation().max()) + 1
            if width >= self._worth.shape[3]:
                self._widen(width)
            curves = episode.block(0, self.scenario.horizon, width)
            _discount(curves, self._gamma, self._worth[n])

    def _widen(self, width: int) -> None:
        # Some room to spare, so that few later episodes need another copy.
        levels = min(width + width // 8, self.scenario.vms + 1) + 1
        size = self._worth.itemsize * levels * math.prod(self._worth.shape[:3])
        fits("reward shaping", size, "lower n_envs, or set shaping to false")
        added = levels - self._worth.shape[3]
        self._worth = np.pad(self._worth, [(0, 0), (0, 0), (0, 0), (0, added)])


@compiled
def _discount(curves: Curves, gamma: float, worth: Floats) -> None:
    steps, stations, width = curves.shape
    later = np.zeros(worth.shape[1:])
    for t in range(steps - 1, -1, -1):
        for k in range(stations):
            for u in range(1, width):
                margin = curves[t, k, u] - curves[t, k, u - 1]
                later[k, u] = margin + gamma * later[k, u]
            for u in range(worth.shape[2]):
                worth[t, k, u] = later[k, u]
